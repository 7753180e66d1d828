"""What `evolve` returns: rho and the currents at a list of times."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..accuracy.solution import Output
from ..common import Array, checks
from ..impurity.states import state_names
from ..solvers.methods.sweeping import Sweeping
from ..solvers.outputs import counting, sizes
from ..solvers.setup.problem import Problem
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
        return (
            f"<Result at {len(self.times)} times; at t={self.times[last]:g}: "
            f"{self._summary(self._of_flavours[last])}>"
        )
