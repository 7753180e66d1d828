"""What `steady_state` returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..common.grid import Grid
from ..engine.checkpoint import Checkpoint
from ..impurity.model import addition_energies
from ..impurity.operators import flavour_index
from ..influence.modes.build import HORIZON
from ..solvers import counting
from ..solvers.history import History, Rebuild, on_grid
from ..solvers.steady import response
from ..solvers.steady.response import LinearResponse
from ..solvers.steady.spectra import Spectra
from ..solvers.steady.stationary import Stationary
from .observables import Observables


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(Observables):
    """The stationary state: `rho`, `populations`, currents, spectra and their derivatives.

    `error` bounds the entries of `rho`, and the currents in units of Gamma, and is None unless
    a tolerance applied. Spectra, conductances and noise converge more slowly, and are not
    covered by it.
    """

    flavours: tuple[str, ...]
    rho: Array
    error: float | None
    settings: dict[str, Any]
    _currents: Array
    _end: Checkpoint
    _history: History
    _hamiltonian: Array

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _spectra(self) -> Spectra:
        return Spectra(self._end, self._hamiltonian, self.settings.get("dt"))

    def _keep(self, model: Stationary) -> None:
        self._spectra.__dict__["model"] = model

    def _with(self, **changes: Any) -> "SteadyState":
        changed = replace(self, **changes)
        changed.__dict__["_spectra"] = self._spectra
        return changed

    def _spectra_on(self, rebuild: Rebuild) -> Spectra:
        return Spectra(self._solved_again(rebuild), self._hamiltonian, self.settings.get("dt"))

    def _evaluate(
        self, function: Callable[[Array, int], Array], z: Array, flavour: str | None
    ) -> Any:
        """Continue a function of the upper half plane by f(z*) = f(z)*."""
        if flavour is None and any(map(self._spectra.twin_of, range(len(self.flavours)))):
            raise ValueError(
                f"These flavours may differ: pass flavour=, one of {list(self.flavours)}"
            )
        index = 0 if flavour is None else flavour_index(self.flavours, flavour)
        values = function((z.real + 1j * abs(z.imag)).ravel(), self._spectra.twin_of(index))
        values = values.reshape(z.shape)
        return np.where(z.imag < 0, values.conj(), values)[()]

    def green(self, z: Any, flavour: str | None = None) -> Any:
        """G(z): retarded on the real axis, and Matsubara at z = i omega_n."""
        return self._evaluate(self._spectra.retarded, checks.finite_array("z", z, complex), flavour)

    def spectral_function(self, omega: Any, flavour: str | None = None) -> Any:
        """A = -Im G^R / pi of one flavour, which integrates to 1."""
        return -self.green(checks.finite_array("omega", omega), flavour).imag / np.pi

    def lesser(self, omega: Any, flavour: str | None = None) -> Any:
        """G^<(omega). In equilibrium it is 2 pi i f(omega) A(omega)."""
        omega = checks.finite_array("omega", omega)
        return 2j * np.pi * self._evaluate(self._spectra.occupied, omega, flavour)

    def self_energy(self, z: Any, flavour: str | None = None) -> Any:
        """Sigma in G = 1 / (z - eps - Delta - Sigma), Hartree term included.

        It comes from a ratio of two correlators, which is steadier than Dyson's equation.
        """
        z = checks.finite_array("z", z, complex)
        values = self._evaluate(self._spectra.self_energy, z, flavour)
        # Times |G| it is the relative error that the wrong sign makes in G.
        wrong = np.where(z.imag < 0, -values.imag, values.imag)
        if np.max(wrong * abs(self.green(z, flavour)), initial=0.0) > 1e-3:
            checks.warn(
                f"The self-energy is not converged: Im Sigma reaches {wrong.max():.2g}, but "
                "cannot be positive. Raise max_bond"
            )
        return values

    def conductance(self, lead: int = 0, *, bias: Sequence[float] | None = None) -> float:
        """dI/dV of `lead`, when each lead's mu moves by its entry of `bias` times V.

        For two leads the default is (1/2, -1/2). One channel conducts at most 1 / 2 pi.
        """
        leads = self._currents.shape[-2]
        if bias is None and leads == 2:
            bias = 0.5, -0.5
        shares = checks.finite_array("bias", () if bias is None else bias)
        if shares.shape != (leads,) or not shares.any():
            raise ValueError(
                f"bias must list d mu / dV for each of the {leads} leads, got {bias!r}"
            )
        return float(
            response.bias_response(self._spectra, self._spectra_on, self._check_lead(lead), shares)[
                0
            ]
        )

    def linear_response(self) -> LinearResponse:
        """Conductance, thermopower and thermal conductance between two leads in equilibrium."""
        if (leads := self._currents.shape[-2]) != 2:
            raise ValueError(f"linear_response needs two leads, but there are {leads}")
        return response.linear_response(self._spectra, self._spectra_on)

    def _counted(self, lead: int, max_bond: int | None) -> tuple[float, float]:
        lead = self._check_lead(lead)
        if self._history.segments:  # reached by evolving: the slope over the end of that run
            values = counting.cumulants(self._history, self._end, lead, 2, max_bond)
            times = self._history.segments[-1].grid.times
            start = 3 * len(times) // 4
            return tuple((values[-1] - values[start]) / (times[-1] - times[start]))
        generators = list(map(counting.counting_bond(max_bond), self._end.generators))
        model = Stationary(
            self.flavours,
            self._hamiltonian,
            on_grid(self._end.attachments, generators, Grid(np.ones(1))),
        )
        return response.current_and_noise(model, lead)

    def noise(self, lead: int = 0, *, max_bond: int | None = None) -> float:
        """Zero-frequency noise: the variance of the transferred charge per unit time.

        In equilibrium it is 2 G T. It is solved on a bond of its own, by default at least 256.
        """
        return float(self._counted(lead, max_bond)[1])

    def fano(self, lead: int = 0, *, max_bond: int | None = None) -> float:
        """The Fano factor, `noise` over the size of the current: 1 for Poissonian transfer."""
        current, noise = self._counted(lead, max_bond)
        if abs(current) <= 1e-6 * abs(noise):
            raise ValueError("No current flows, so there is no Fano factor: use noise()")
        return float(noise / abs(current))

    def plot(self, omega: Any = None, *, flavour: str | None = None, ax: Any = None) -> Any:
        """Plot the spectral function of one flavour, or of all that differ. Returns the axes."""
        ax = ax or checks.plotting().subplots(layout="constrained")[1]
        indices = range(len(self.flavours))
        if omega is None:
            energies = np.concatenate([addition_energies(self._hamiltonian, f) for f in indices])
            margin = 5 * HORIZON / self.settings["horizon"]
            omega = np.linspace(energies.min() - margin, energies.max() + margin, 401)
        distinct = [self.flavours[f] for f in indices if self._spectra.twin_of(f) == f]
        for name in [flavour] if flavour else distinct:
            ax.plot(omega, self.spectral_function(omega, name), label=name)
        ax.set(xlabel=r"$\omega$", ylabel=r"$A(\omega)$")
        if len(distinct) > 1:
            ax.legend(frameon=False)
        return ax

    def __repr__(self) -> str:
        return f"<SteadyState: {self._summary(self.populations)}>"
