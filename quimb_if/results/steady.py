"""What `steady_state` returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..engine.checkpoint import Checkpoint
from ..impurity.model import addition_energies
from ..impurity.operators import flavour_index
from ..influence.modes.build import present
from ..solvers import counting
from ..solvers.history import History
from ..solvers.horizon import too_slow
from ..solvers.recording import HEAT
from ..solvers.refinement import Control, Version, unchanged
from ..solvers.steady import response
from ..solvers.steady.flux import Flux, baths_of, is_turned
from ..solvers.steady.noise import current_and_noise
from ..solvers.steady.response import LinearResponse
from ..solvers.steady.spectra import Spectra
from ..solvers.steady.symmetry import twin_of
from .observables import Observables, draw_band, is_on_pairs, with_error

_QUANTUM = 1 / (2 * np.pi)  # of conductance
_ACAUSAL = 1e-3
_NO_BIAS = (
    "A conductance cannot bias a superconductor, nor a normal lead at mu=0 that is merged with "
    "one: give the normal lead a small mu, and let bias= move only that"
)


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(Observables):
    """The stationary state: `rho`, `populations`, currents, spectra and their derivatives.

    `error` bounds the entries of `rho`, and the currents in units of Gamma, and is None unless
    a tolerance applied. The other outputs then refine themselves, and with `return_error=True`
    return `(value, error)`.
    """

    flavours: tuple[str, ...]
    rho: Array
    error: float | None
    settings: dict[str, Any]
    _currents: Array
    _end: Checkpoint
    _history: History
    _hamiltonian: Array
    _control: Control | None = None

    def _version(self) -> Version:
        return Version(self._history, self._end, unchanged, self._hamiltonian)

    def _known(self) -> dict[str, Any]:
        return super()._known() | {"end": self._end} if self._history.segments else {}

    def _distinct(self) -> list[str]:
        """The flavours that no symmetry makes equal to an earlier one."""
        return [
            x for f, x in enumerate(self.flavours) if twin_of(self._end, self._hamiltonian, f) == f
        ]

    def _index(self, flavour: str | None) -> int:
        if flavour is None and self._distinct()[1:]:
            raise ValueError(
                f"These flavours may differ: pass flavour=, one of {list(self.flavours)}"
            )
        index = 0 if flavour is None else flavour_index(self.flavours, flavour)
        return twin_of(self._end, self._hamiltonian, index)

    def _evaluate(
        self,
        name: str,
        function: Callable[..., Array],
        z: Array,
        components: tuple[int, ...],
        unit: Callable[[Array], Array] | None = None,
    ) -> tuple[Array, Array | None]:
        """Continue a matrix of the upper half plane by f(z*) = f(z)^+."""
        upper = (z.real + 1j * abs(z.imag)).ravel() - self.settings.get("rotation", 0.0)
        gamma, which = self._refiner.gamma, int(function is not Spectra.self_energy)
        self._doubt_slowest(upper)

        def measure(version: Version) -> Array:
            values = function(version.spectra, upper, *components).reshape(z.shape)
            if (z.imag < 0).any():
                swapped = function(version.spectra, upper, *components[::-1]).reshape(z.shape)
                values = np.where(z.imag < 0, swapped.conj(), values)
            return values

        values, error = self._refiner.refined(
            name,
            measure,
            unit or (lambda _: 1 / gamma),
            least_error=lambda x: x.spectra.mirrored(upper, *components)[which].reshape(z.shape),
        )
        if error is None:
            sigma, green = self._refiner.own.spectra.mirrored(upper, *components)
            if green.max(initial=0.0) * gamma > _ACAUSAL:
                checks.warn(
                    f"The {name} is not converged. Im Sigma came out positive, "
                    f"{sigma[green.argmax()] / 2:.2g} at {upper[green.argmax()].real:.3g}, which "
                    "takes the spectrum below zero or past the unitary bound. Its sign was turned, "
                    f"and that moved G by {green.max():.2g}: raise max_bond, or pass tol="
                )
        return values, error

    def _doubt_slowest(self, z: Array | None = None) -> None:
        """Symmetry may have hidden from rho what shows near the Fermi level."""
        if self._control and (wanted := self._control.slowest.unresolved):
            generators = self._end.generators
            edges = [
                r.shift + getattr(r.filling, "mu", 0) for r in present(generators[0].reservoirs)
            ]
            if z is None or (abs(z[:, None] - edges) * generators[0].horizon < 20).any():
                checks.warn(too_slow(wanted))

    def green(
        self,
        z: Any,
        flavour: str | None = None,
        *,
        other: str | None = None,
        return_error: bool = False,
    ) -> Any:
        """G(z) = <<d_flavour; d_other^+>>: retarded on the real axis, and Matsubara at i omega_n.

        By default `other` is the same flavour.
        """
        z, pair = checks.finite_array("z", z, complex), (flavour, other)
        if other is None or other == flavour:
            components: tuple[int, ...] = (self._index(flavour),)
        else:
            components = tuple(flavour_index(self.flavours, name) for name in pair)
        found = self._evaluate("Green's function", Spectra.retarded, z, components)
        return with_error(*found, return_error)

    def anomalous_green(
        self, z: Any, flavour: str, other: str, *, return_error: bool = False
    ) -> Any:
        """<<d_flavour; d_other>>(z), which pairing makes nonzero."""
        if "rotation" in self.settings:
            raise ValueError(
                "Under a shift the pair amplitude turns, so there is no anomalous_green of one "
                "frequency: count all energies from the superconductor, and leave its shift out"
            )
        row, column = (flavour_index(self.flavours, name) for name in (flavour, other))
        z, components = checks.finite_array("z", z, complex), (row, column + len(self.flavours))
        found = self._evaluate("Green's function", Spectra.retarded, z, components)
        return with_error(*found, return_error)

    def spectral_function(
        self, omega: Any, flavour: str | None = None, *, return_error: bool = False
    ) -> Any:
        """A = -Im G^R / pi of one flavour, which integrates to 1."""
        values, error = self.green(checks.finite_array("omega", omega), flavour, return_error=True)
        return with_error(
            -values.imag / np.pi, None if error is None else error / np.pi, return_error
        )

    def lesser(self, omega: Any, flavour: str | None = None, *, return_error: bool = False) -> Any:
        """G^<(omega). In equilibrium it is 2 pi i f(omega) A(omega)."""
        omega = checks.finite_array("omega", omega)
        found = self._evaluate(
            "lesser function",
            lambda spectra, z, f: 2j * np.pi * spectra.occupied(z, f),
            omega,
            (self._index(flavour),),
            lambda _: 2 / self._refiner.gamma,
        )
        return with_error(*found, return_error)

    def self_energy(self, z: Any, flavour: str | None = None, *, return_error: bool = False) -> Any:
        """Sigma in G = 1 / (z - eps - Delta - Sigma), Hartree term included.

        It comes from a ratio of two correlators, which is steadier than Dyson's equation. Where
        the bond leaves Im Sigma positive, its sign is turned. That change is part of the error,
        and a plain run warns once it moves G by 0.001 / Gamma.
        """
        z, gamma = checks.finite_array("z", z, complex), self._refiner.gamma
        found = self._evaluate(
            "self-energy",
            Spectra.self_energy,
            z,
            (self._index(flavour),),
            lambda x: (gamma + abs(x)) ** 2 / gamma,
        )
        return with_error(*found, return_error)

    def _flow_of(self, version: Version, kind: int, lead: int, flavour: str | None) -> Array:
        baths, lead = baths_of(self._end), self._check_lead(lead)
        is_discrete = any(r.band.levels() for bath in baths.values() for r in present(bath))
        if self._history.segments or is_discrete or is_turned(self._end):
            rotation = self.settings.get("rotation", 0.0) * (kind != HEAT)
            return super()._flow_of(version, kind, lead, flavour) + rotation * self.current(
                lead, flavour
            )
        alone = (
            flavour is not None
            and twin_of(self._end, self._hamiltonian, 1) != 0
            and len(self.flavours) > 1
        )
        mine = {f: x for f, x in baths.items() if flavour in (None, self.flavours[f])}
        if not (own := present(tuple(bath[lead] for bath in mine.values()))):
            return np.zeros(())
        flux = Flux(version.spectra, lead, [mine], alone=alone)
        return flux.flows(version.spectra, mine, own[0].mu if kind == HEAT else 0.0)[1]

    def conductance(
        self, lead: int = 0, *, bias: Sequence[float] | None = None, return_error: bool = False
    ) -> Any:
        """dI/dV of `lead`, when each lead's mu moves by its entry of `bias` times V.

        For two leads the default is (1/2, -1/2); beside a superconductor the normal lead takes all
        of V. One channel conducts at most 1 / 2 pi.
        """
        leads, lead = self._currents.shape[-2], self._check_lead(lead)
        fixed = np.array([is_on_pairs(self._end, k) for k in range(leads)])
        if bias is None and leads == 2:
            bias = (0.5, -0.5) if fixed[0] == fixed[1] else (0, -1) if fixed[0] else (1, 0)
        shares = checks.finite_array("bias", () if bias is None else bias)
        if shares.shape != (leads,) or not shares.any():
            raise ValueError(
                f"bias must list d mu / dV for each of the {leads} leads, got {bias!r}"
            )
        if shares[fixed].any():
            raise ValueError(_NO_BIAS)
        self._doubt_slowest()
        found = self._refiner.refined(
            "conductance",
            lambda version: response.bias_response(version, lead, shares)[0],
            lambda value: abs(value) + _QUANTUM / 10 * abs(shares).sum(),
        )
        return with_error(*found, return_error)

    def linear_response(self, *, return_error: bool = False) -> Any:
        """Conductance, thermopower and thermal conductance between two leads in equilibrium.

        The value and its error are each a `LinearResponse`.
        """
        if (leads := self._currents.shape[-2]) != 2:
            raise ValueError(f"linear_response needs two leads, but there are {leads}")
        if is_on_pairs(self._end, 0) or is_on_pairs(self._end, 1):
            raise ValueError(_NO_BIAS)
        floors = np.array([_QUANTUM / 10, 3.0, _QUANTUM / response.common_beta(self._end)])
        self._doubt_slowest()
        found = self._refiner.refined(
            "linear response", response.linear_response, lambda x: abs(x) + floors
        )
        value, error = (None if x is None else LinearResponse(*x.tolist()) for x in found)
        return with_error(value, error, return_error)

    def _counted(self, version: Version, lead: int) -> tuple[float, float]:
        """The current and the noise."""
        if not version.history.segments:
            return current_and_noise(version.model, lead)
        # Reached by evolving: the slope over the end of that run.
        values, times = (
            counting.cumulants(version, lead, 2),
            version.history.segments[-1].grid.times,
        )
        start = 3 * len(times) // 4
        return tuple((values[-1] - values[start]) / (times[-1] - times[start]))

    def noise(
        self, lead: int = 0, *, max_bond: int | None = None, return_error: bool = False
    ) -> Any:
        """Zero-frequency noise: the variance of the transferred charge per unit time.

        In equilibrium it is 2 G T. It is solved on a bond of its own, by default at least 256.
        Under a tolerance `max_bond` is a cap.
        """
        lead = self._countable(lead)
        self._doubt_slowest()
        found = self._refiner.refined(
            "noise",
            lambda version: self._counted(version, lead)[1],
            lambda value: abs(value) + self._refiner.gamma / 10,
            counted=True,
            max_bond=max_bond,
        )
        return with_error(*found, return_error)

    def fano(
        self, lead: int = 0, *, max_bond: int | None = None, return_error: bool = False
    ) -> Any:
        """The Fano factor, `noise` over the size of the current: 1 for Poissonian transfer."""
        lead = self._countable(lead)

        def ratio(version: Version) -> float:
            current, noise = self._counted(version, lead)
            if abs(current) <= 1e-6 * abs(noise):
                raise ValueError("No current flows, so there is no Fano factor: use noise()")
            return noise / abs(current)

        self._doubt_slowest()
        found = self._refiner.refined(
            "Fano factor", ratio, lambda x: 1 + abs(x), counted=True, max_bond=max_bond
        )
        return with_error(*found, return_error)

    def plot(self, omega: Any = None, *, flavour: str | None = None, ax: Any = None) -> Any:
        """Plot the spectral function of one flavour, or of all that differ. Returns the axes."""
        ax = ax or checks.plotting().subplots(layout="constrained")[1]
        indices = range(len(self.flavours))
        if omega is None:
            energies = np.concatenate([addition_energies(self._hamiltonian, f) for f in indices])
            margin = 5 * self._refiner.gamma
            omega = np.linspace(energies.min() - margin, energies.max() + margin, 401)
        distinct = self._distinct()
        for name in [flavour] if flavour else distinct:
            draw_band(
                ax, omega, *self.spectral_function(omega, name, return_error=True), label=name
            )
        ax.set(xlabel=r"$\omega$", ylabel=r"$A(\omega)$")
        if len(distinct) > 1:
            ax.legend(frameon=False)
        return ax

    def __repr__(self) -> str:
        return f"<SteadyState: {self._summary(self.populations)}>"
