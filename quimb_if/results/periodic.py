"""What `periodic_state` returns."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..accuracy import policy
from ..accuracy.solution import Estimate, Output
from ..common import Array, checks, tuned
from ..impurity.operators import flavour_index
from ..solvers.methods.periodic import Periodic
from ..solvers.outputs import sizes
from ..solvers.outputs.recording import HEAT, PARTICLE, flow
from ..solvers.setup.problem import Problem
from ..solvers.stationary.symmetry import twin_of
from .evolution import Trajectory


class PeriodicState(Trajectory):
    """The state over one period, and its means. As `initial` it is the state at t = 0.

    Attributes
    ----------
    times, rho, populations, error, trace_drift, discarded_weight, settings
        As in a `Result`.
    """

    def _method(self, problem: Problem) -> type[Periodic]:
        return Periodic

    def _mean(self, kind: int, lead: int, flavour: str | None, tol: float | None) -> Estimate:
        problem, which = self._study.problem, self._flow(kind, lead, flavour)
        size = sizes.currents(problem)[lead] * (sizes.energy(problem) if kind == HEAT else 1.0)
        name = "the mean heat current" if kind == HEAT else "the mean current"
        output = Output(name, lambda x: flow(x.mean_currents, *which), size)
        output = replace(output, power=tuned.LOW_POWER) if kind == HEAT else output
        return self._found(output, tol)

    def mean_current(
        self,
        lead: int = 0,
        flavour: str | None = None,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """The mean of `current` over the period.

        Parameters
        ----------
        lead, flavour, tol, return_error
            As for `current`.

        Returns
        -------
        A number.

        Examples
        --------
        >>> print(f"{cycle.mean_current(1):.1f}")
        -0.1
        """
        return self._mean(PARTICLE, lead, flavour, tol).returned(return_error)

    def mean_heat_current(
        self,
        lead: int = 0,
        flavour: str | None = None,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """The mean of `heat_current` over the period.

        Parameters
        ----------
        lead, flavour, tol, return_error
            As for `current`.

        Returns
        -------
        A number.

        Examples
        --------
        >>> print(cycle.mean_heat_current(0) + cycle.mean_heat_current(1) < 0)
        True
        """
        return self._mean(HEAT, lead, flavour, tol).returned(return_error)

    def spectral_function(
        self,
        omega: Any,
        flavour: str | None = None,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """-Im / pi of the integral of exp(i omega s) G^R(t + s, t) over s, averaged over t.

        Parameters
        ----------
        omega, flavour, tol, return_error
            As for `SteadyState.spectral_function`.

        Returns
        -------
        An array like `omega`. It integrates to 1.

        Examples
        --------
        >>> print(f"{cycle.spectral_function(0.0):.1f}")
        0.2
        """
        omega, problem = checks.points("omega", omega), self._study.problem
        index, size = self._index(flavour), 1 / (np.pi * problem.gamma)
        usual = self._looser * (self._numerics.tol or policy.DEFAULT_TOL)
        goal = checks.positive("tol", tol or usual)

        def found(solution: Periodic) -> tuple[Array, ...]:
            pair = solution.spectra.retarded(omega.ravel() + 0j, index, goal / 4 / problem.gamma)
            return tuple(x.reshape(omega.shape) / np.pi for x in pair)

        def read(solution: Periodic) -> Array:
            return -found(solution)[0].imag

        output = Output("the spectrum", read, size, tuned.SPECTRAL_PRECISION, lambda x: found(x)[1])
        return self._found(output, tol).returned(return_error)

    def _index(self, flavour: str | None) -> int:
        if flavour is not None:
            return flavour_index(self.flavours, flavour)
        assert self._end is not None
        problem, (segment,) = self._study.problem, self._study.problem.segments
        samples = max(len(segment.hamiltonians), 0 if segment.jumps is None else len(segment.jumps))
        moments = (problem.liouvillian(segment, k) for k in range(samples))
        if any(twin_of(self._end, x, len(self.flavours) - 1) for x in moments):
            raise ValueError(
                f"These flavours may differ: pass flavour=, one of {list(self.flavours)}"
            )
        return 0

    def __repr__(self) -> str:
        mean = self._summary(self._of_flavours.mean(axis=0))
        return f"<PeriodicState at {len(self.times)} times; their mean: {mean}>"
