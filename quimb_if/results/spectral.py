"""The Green's functions and spectra of a steady state."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..engine.checkpoint import Checkpoint
from ..impurity.model import addition_energies
from ..impurity.operators import flavour_index
from ..influence.modes.build import present
from ..solvers.horizon import too_slow
from ..solvers.refinement import Version
from ..solvers.steady.spectra import Spectra
from ..solvers.steady.symmetry import twin_of
from .observables import Observables, draw_band, with_error

_ACAUSAL = 1e-3


class SpectralObservables(Observables):
    _end: Checkpoint
    _hamiltonian: Array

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
