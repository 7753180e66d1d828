"""The Green's functions and spectra of a steady state."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..common import checks
from ..common.calibration import SPECTRAL_PRECISION
from ..common.checks import Array
from ..common.convergence import warn
from ..engine.checkpoint import Checkpoint
from ..impurity.liouvillian import Liouvillian
from ..impurity.model import addition_energies
from ..impurity.operators import flavour_index
from ..solvers.accuracy.solution import Estimate, Output
from ..solvers.methods.resting import Resting
from ..solvers.outputs.spectra import Spectra
from ..solvers.setup.scales import potentials
from ..solvers.stationary.symmetry import twin_of
from .observables import Observables
from .studied import draw_band

_ACAUSAL = 1e-3


def _warn_if_acausal(name: str, z: Array, sigma: Array, green: Array, gamma: float) -> None:
    if green.max(initial=0.0) * gamma > _ACAUSAL:
        warn(
            f"{name} is not converged. Im Sigma came out positive, {sigma[green.argmax()] / 2:.2g} "
            f"at {z[green.argmax()].real:.3g}, which takes the spectrum below zero or past the "
            f"unitary bound. Its sign was turned, and that moved G by {green.max():.2g}: raise "
            "max_bond, or pass tol="
        )


class SpectralObservables(Observables):
    _end: Checkpoint

    @property
    def _liouvillian(self) -> Liouvillian:
        return (setup := self._study.setup).liouvillian(setup.segments[0])

    def _distinct(self) -> list[str]:
        """The flavours that no symmetry makes equal to an earlier one."""
        return [
            x for f, x in enumerate(self.flavours) if twin_of(self._end, self._liouvillian, f) == f
        ]

    def _index(self, flavour: str | None) -> int:
        if flavour is None and self._distinct()[1:]:
            raise ValueError(
                f"These flavours may differ: pass flavour=, one of {list(self.flavours)}"
            )
        index = 0 if flavour is None else flavour_index(self.flavours, flavour)
        return twin_of(self._end, self._liouvillian, index)

    def _evaluate(
        self,
        name: str,
        function: Callable[..., Array],
        z: Array,
        components: tuple[int, ...],
        tol: float | None,
    ) -> Estimate:
        """Continue a matrix of the upper half plane by f(z*) = f(z)^+."""
        setup, is_green = self._study.setup, function is not Spectra.self_energy
        upper = (z.real + 1j * abs(z.imag)).ravel() - setup.voltage

        def read(solution: Resting) -> Array:
            values = function(solution.spectra, upper, *components).reshape(z.shape)
            if (z.imag < 0).any():
                swapped = function(solution.spectra, upper, *components[::-1]).reshape(z.shape)
                values = np.where(z.imag < 0, swapped.conj(), values)
            if solution.numerics.tol is None:
                _warn_if_acausal(
                    name, upper, *solution.spectra.mirrored(upper, *components), setup.gamma
                )
            return values

        def mirrored(solution: Resting) -> Array:
            return solution.spectra.mirrored(upper, *components)[is_green].reshape(z.shape)

        size = 1 / (width := setup.gamma + abs(z.imag))
        if not is_green:  # the change of Sigma that moves G by that much
            sigma = self._peek(lambda x: function(x.spectra, upper, *components))
            size = (width + abs(sigma).reshape(z.shape)) ** 2 / width
        # Symmetry may have hidden from rho what shows near the Fermi level.
        near = abs(upper[:, None] - potentials(setup)) * self._end.generators[0].horizon < 20
        feels = near.any() or not setup.hides_slowest
        output = Output(name, read, size, SPECTRAL_PRECISION, mirrored, feels_slowest=feels)
        return self._found(output.slowed(setup.scales.is_slow), tol)

    def green(
        self,
        z: Any,
        flavour: str | None = None,
        *,
        other: str | None = None,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """G(z) = <<d_flavour; d_other^+>>.

        Parameters
        ----------
        z
            Any complex frequencies: G is retarded on the real axis, and Matsubara's at i omega_n.
        flavour, other
            `flavour` may be left out where all are alike. By default `other` is the same.
        tol, return_error
            As for `current`.

        Returns
        -------
        An array like `z`.

        Examples
        --------
        >>> print(f"{state.green(1j).imag:.2f}")
        -0.37
        """
        z, pair = checks.points("z", z, complex), (flavour, other)
        if other is None or other == flavour:
            components: tuple[int, ...] = (self._index(flavour),)
        else:
            components = tuple(flavour_index(self.flavours, name) for name in pair)
        return self._evaluate("G", Spectra.retarded, z, components, tol).returned(return_error)

    def anomalous_green(
        self,
        z: Any,
        flavour: str,
        other: str,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """<<d_flavour; d_other>>(z), which pairing makes nonzero.

        Parameters
        ----------
        z, flavour, other, tol, return_error
            As for `green`.

        Returns
        -------
        An array like `z`.

        Examples
        --------
        >>> print(abs(state.anomalous_green(1j, "up", "down")))
        0.0
        """
        if self._study.setup.voltage:
            raise ValueError(
                "Under a shift the pair amplitude turns, so there is no anomalous_green of one "
                "frequency: count all energies from the superconductor, and leave its shift out"
            )
        row, column = (flavour_index(self.flavours, name) for name in (flavour, other))
        z, components = checks.points("z", z, complex), (row, column + len(self.flavours))
        return self._evaluate("G", Spectra.retarded, z, components, tol).returned(return_error)

    def spectral_function(
        self,
        omega: Any,
        flavour: str | None = None,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """A = -Im G^R / pi of one flavour, which integrates to 1.

        Parameters
        ----------
        omega, flavour, tol, return_error
            As for `green`, at real frequencies.

        Returns
        -------
        An array like `omega`.

        Examples
        --------
        >>> print(f"{state.spectral_function(0.0):.2f}")
        0.17
        """
        omega = checks.points("omega", omega)
        found = self._evaluate("G", Spectra.retarded, omega, (self._index(flavour),), tol)
        return found.mapped(lambda x: -x.imag / np.pi, lambda x: x / np.pi).returned(return_error)

    def lesser(
        self,
        omega: Any,
        flavour: str | None = None,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """G^<(omega). In equilibrium it is 2 pi i f(omega) A(omega).

        Parameters
        ----------
        omega, flavour, tol, return_error
            As for `green`, at real frequencies.

        Returns
        -------
        An array like `omega`.

        Examples
        --------
        >>> print(f"{state.lesser(0.0).imag:.2f}")
        0.55
        """
        omega, index = checks.points("omega", omega), (self._index(flavour),)
        half = self._evaluate("G^<", lambda *x: np.pi * Spectra.occupied(*x), omega, index, tol)
        return half.mapped(lambda x: 2j * x, lambda x: 2 * x).returned(return_error)

    def self_energy(
        self,
        z: Any,
        flavour: str | None = None,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """Sigma in G = 1 / (z - eps - Delta - Sigma), Hartree term included.

        Where the bond leaves Im Sigma positive, its sign is turned. That change is part of the
        error, and a plain run warns once it moves G by 0.001 / Gamma.

        Parameters
        ----------
        z, flavour, tol, return_error
            As for `green`.

        Returns
        -------
        An array like `z`.

        Examples
        --------
        >>> print(f"{state.self_energy(1j).real:.2f}")
        2.00
        """
        z, index = checks.points("z", z, complex), (self._index(flavour),)
        return self._evaluate("Sigma", Spectra.self_energy, z, index, tol).returned(return_error)

    def plot(self, omega: Any = None, *, flavour: str | None = None, ax: Any = None) -> Any:
        """Plot the spectral function, with its error as a band.

        Parameters
        ----------
        omega, flavour, ax
            By default around all resonances, of all flavours that differ, and on new axes.

        Returns
        -------
        The axes.

        Examples
        --------
        >>> ax = state.plot(np.linspace(-5, 5, 21))
        """
        ax = ax or checks.plotting().subplots(layout="constrained")[1]
        indices = range(len(self.flavours))
        if omega is None:
            energies = np.concatenate(
                [addition_energies(self._liouvillian.hamiltonian, f, len(indices)) for f in indices]
            )
            margin = 5 * self._study.setup.gamma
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
