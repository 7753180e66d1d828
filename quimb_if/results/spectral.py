"""The Green's functions, spectra and susceptibilities of a steady state."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..accuracy.solution import Estimate, Output
from ..common import Array, checks, tuned, warn
from ..impurity.model import addition_energies
from ..impurity.operators import conserves_number
from ..solvers.methods.steady import Steady
from ..solvers.outputs.spectra import Spectra
from ..solvers.setup.scales import potentials
from ..solvers.stationary.symmetry import twin_of
from .real_time import InRealTime
from .stationary import StationaryState

_ACAUSAL = 1e-3  # over Gamma: by so much making Sigma causal may move G without a warning


def _warn_if_acausal(name: str, z: Array, sigma: Array, green: Array, gamma: float) -> None:
    if green.max(initial=0.0) * gamma > _ACAUSAL:
        warn(
            f"{name} is not converged. Im Sigma came out positive, {sigma[green.argmax()] / 2:.2g} "
            f"at {z[green.argmax()].real:.3g}, which takes the spectrum below zero or past the "
            f"unitary bound. Its sign was turned, and that moved G by {green.max():.2g}: raise "
            "max_bond, or pass tol="
        )


class SteadySpectra(StationaryState, InRealTime):
    """The functions of frequency that the resolvent of a steady state gives."""

    def _twin(self, flavour: int) -> int:
        problem = self._problem
        return twin_of(problem.attached, problem.liouvillian(problem.segments[0]), flavour)

    def _distinct(self) -> list[str]:
        return [name for f, name in enumerate(self.flavours) if self._twin(f) == f]

    def _evaluate(
        self,
        name: str,
        function: Callable[..., Array],
        z: Any,
        components: tuple[int, ...],
        tol: float | None,
    ) -> Estimate:
        """Continue a matrix of the upper half plane by f(z*) = f(z)^+."""
        z = checks.points("z", z, complex)
        if len(set(components)) == 1:
            components = (self._twin(components[0]),)
        problem, is_green = self._study.problem, function is not Spectra.self_energy
        upper = (z.real + 1j * abs(z.imag)).ravel() - problem.voltage

        def read(solution: Steady) -> Array:
            values = function(solution.spectra, upper, *components).reshape(z.shape)
            if (z.imag < 0).any():
                swapped = function(solution.spectra, upper, *components[::-1]).reshape(z.shape)
                values = np.where(z.imag < 0, swapped.conj(), values)
            if solution.numerics.tol is None:
                moved = solution.spectra.mirrored(upper, *components)
                _warn_if_acausal(name, upper, *moved, problem.gamma)
            return values

        def mirrored(solution: Steady) -> Array:
            return solution.spectra.mirrored(upper, *components)[is_green].reshape(z.shape)

        size = 1 / (width := problem.gamma + abs(z.imag))
        if not is_green:  # the change of Sigma that moves G by that much
            sigma = self._peek(lambda x: function(x.spectra, upper, *components))
            size = (width + abs(sigma).reshape(z.shape)) ** 2 / width
        # Symmetry may have hidden from rho what shows near the Fermi level.
        near = abs(upper[:, None] - potentials(problem)) * self.settings["horizon"] < tuned.HORIZON
        feels = near.any() or not problem.hides_slowest
        output = Output(name, read, size, tuned.SPECTRAL_PRECISION, mirrored, feels_slowest=feels)
        return self._found(output.slowed(problem.scales.is_slow), tol)

    def _green(self, z: Any, row: int, column: int, tol: float | None) -> Estimate:
        if self._problem.voltage and column >= len(self.flavours):
            raise ValueError(
                "Under a shift the pair amplitude turns, so there is no anomalous_green of one "
                "frequency: count all energies from the superconductor, and leave its shift out"
            )
        return self._evaluate("G", Spectra.retarded, z, (row, column), tol)

    def _self_energy(self, z: Any, row: int, tol: float | None) -> Estimate:
        return self._evaluate("Sigma", Spectra.self_energy, z, (row,), tol)

    def _susceptibility(self, z: Any, pair: list[Array], tol: float | None) -> Estimate:
        """The retarded susceptibility, whose size is its largest value here."""
        z, problem = checks.points("z", z, complex), self._problem
        if problem.voltage and not conserves_number(np.array(pair), len(self.flavours)):
            raise ValueError(
                "Under a shift the pair amplitude turns, so it has no susceptibility of one "
                "frequency: count all energies from the superconductor, and leave its shift out"
            )

        def read(solution: Steady) -> Array:
            lifted = map(solution.problem.levels.operators, pair)
            return solution.susceptibility(z.ravel(), *lifted).reshape(z.shape)

        least = np.linalg.norm(pair, 2, (1, 2)).prod() / (problem.gamma + problem.scales.energy)
        size, lowest = float(least) or 1.0, abs(z).min(initial=np.inf)
        output = Output("the susceptibility", read, size, tuned.SPECTRAL_PRECISION, stirs=lowest)
        # On cold leads whatever the bond lacks acts as heat, which a free spin feels at once.
        is_slow = problem.scales.is_slow or problem.scales.is_cold
        return self._found(replace(output, least_size=size).slowed(is_slow), tol)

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
        found = self._green(checks.points("omega", omega), *self._components(flavour), tol)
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
        omega, index = checks.points("omega", omega), self._components(flavour)
        half = self._evaluate("G^<", lambda *x: np.pi * Spectra.occupied(*x), omega, index, tol)
        return half.mapped(lambda x: 2j * x, lambda x: 2 * x).returned(return_error)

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
        if omega is None:
            hamiltonian, count = self._problem.segments[0].hamiltonians[0], len(self.flavours)
            energies = np.hstack([addition_energies(hamiltonian, f, count) for f in range(count)])
            margin = 5 * self._study.problem.gamma
            omega = np.linspace(energies.min() - margin, energies.max() + margin, 401)
        ax = self._plot(ax, omega, self.spectral_function, flavour)
        ax.set(xlabel=r"$\omega$", ylabel=r"$A(\omega)$")
        return ax
