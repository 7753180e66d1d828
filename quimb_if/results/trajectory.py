"""What a run and a periodic state share: rho and the currents at a list of times."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common import Array, checks
from ..impurity.states import state_names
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
            draw_band(
                ax, self.times[order], values[order], error, "--" if k > 2 else "-", label=label
            )
        ax.set(xlabel="time", ylabel="current into the impurity" if currents else "population")
        ax.legend(frameon=False)
        return ax
