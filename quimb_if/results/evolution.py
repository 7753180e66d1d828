"""What `evolve` and `periodic_state` return: rho and the currents at a list of times."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..accuracy import policy
from ..accuracy.solution import Estimate, Output
from ..common import Array, checks, tuned
from ..impurity.operators import flavour_index
from ..impurity.states import state_names
from ..solvers.methods.periodic import Periodic
from ..solvers.methods.sweeping import Sweeping
from ..solvers.outputs import counting, sizes
from ..solvers.outputs.flux import require_finite_energy
from ..solvers.outputs.recording import HEAT, PARTICLE, flow
from ..solvers.setup.problem import Problem
from ..solvers.stationary.symmetry import twin_of
from .real_time import InRealTime
from .record import Variable, draw_band


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trajectory(InRealTime):
    """The state at each of `times`."""

    times: Array
    trace_drift: float
    discarded_weight: float

    @staticmethod
    def _observed(solution: Any, **own: Any) -> tuple[Array, Array]:
        return solution.recorded(own["times"])[:2]

    @staticmethod
    def _details(solution: Any, **own: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        *_, drift, discarded, used = solution.recorded(own["times"])
        return used, {"trace_drift": drift, "discarded_weight": discarded}

    def _observe(self, solution: Any) -> tuple[Array, Array]:
        return self._observed(solution, times=self.times)

    def _labelled(self) -> tuple[dict[str, Variable], dict[str, Any]]:
        variables, labels = super()._labelled()
        return variables, labels | {"time": self.times}

    def plot(self, *, ax: Any = None, currents: bool = False) -> Any:
        """Plot the populations of the flavours, with `error` as a band.

        Parameters
        ----------
        ax, currents
            The axes to draw on; by default new ones. With `currents`, those in place of the
            populations.

        Returns
        -------
        The axes.

        Examples
        --------
        >>> ax = result.plot()
        """
        ax = checks.axes(ax)
        names = state_names(self.flavours)
        if currents:
            curves = {f"lead {k}": self.current(k) for k in range(self._currents.shape[-2])}
        else:
            populations = self._of_flavours
            shown = sorted(np.argsort(-populations.max(axis=0))[:8])
            curves = {names[k]: populations[:, k] for k in shown}
        order, error = np.argsort(self.times), self.error
        if error and currents:
            error *= self.settings.get("gamma", 1.0)
        for k, (label, values) in enumerate(curves.items()):
            # Dashes keep curves that coincide by symmetry visible.
            style = "--" if k > 2 else "-"
            draw_band(ax, self.times[order], values[order], error, style, label=label)
        ax.set(xlabel="time", ylabel="current into the impurity" if currents else "population")
        ax.legend(frameon=False)
        return ax


class Result(Trajectory):
    """The impurity's state at `times`.

    Attributes
    ----------
    times, rho, populations
        Of shapes (n,), (n, d, d) and (n, d).
    error
        The estimated error of the entries of `rho`, and of each current as a share of its size,
        which is at most Gamma. It is no bound. None unless a tolerance applied.
    trace_drift
        How far the trace strayed from 1 before `rho` was normalised.
    discarded_weight
        The weight cut from the state between slices, summed over steps. Not an error estimate.
    settings
        "impurity", "leads" and "method" describe the model. "dt", "max_bond", "horizon" and
        "state_bond" are those of the finest run, or None where it has no such thing. Under a
        tolerance there are also "tol", "gamma" (Gamma) and "errors", the parts of `error`: "step",
        "bond", "horizon", "state", "solver", and "unknown", which is infinite if something could
        not be estimated. Oscillators, and some kinds of bath, add settings and parts of their own.
    """

    def _method(self, problem: Problem) -> type[Sweeping]:
        return Sweeping

    def cumulants(
        self,
        lead: int = 0,
        *,
        order: int = 2,
        tol: float | None = None,
        max_bond: int | None = None,
        return_error: bool = False,
    ) -> Any:
        """Cumulants of the charge that a lead has given since t = 0, from three more runs.

        Parameters
        ----------
        lead, tol, return_error
            As for `current`.
        order
            The highest, at most 4.
        max_bond
            Of those runs; by default at least 256 for merged leads. Under a tolerance a cap.

        Returns
        -------
        An array (time, order).

        Examples
        --------
        >>> result.cumulants(0, max_bond=16).shape
        (11, 2)
        """
        if checks.count("order", order) > counting.MAX_ORDER:
            raise ValueError(f"order must be at most {counting.MAX_ORDER}, got {order}")
        lead, problem = self._lead(lead), self._study.problem

        def read(run: Sweeping) -> Array:
            values = counting.cumulants(lambda x: run.sweep(run.timeline(x)), problem, lead)
            return values[run.grid.nearest(self.times), :order]

        size = sizes.currents(problem)[lead] * self.times.max() or 1.0
        output = Output("the cumulants", read, size, precision=10.0 ** (order - 8))
        return self._counted(output, tol, [lead], max_bond).returned(return_error)

    def __repr__(self) -> str:
        last = self.times.argmax()
        summary = self._summary(self._of_flavours[last])
        return f"<Result at {len(self.times)} times; at t={self.times[last]:g}: {summary}>"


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
        if kind == HEAT:
            require_finite_energy(problem, lead, None)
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
