"""What a run and a periodic state share: rho and the currents at a list of times."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..engine.checkpoint import Checkpoint
from ..impurity.states import state_names
from ..solvers.accuracy.study import Study
from ..solvers.setup.preparation import Request
from ..solvers.setup.setup import Numerics, Setup
from .observables import Observables
from .real_time import first_fields, settings_of
from .studied import draw_band


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Observables):
    flavours: tuple[str, ...]
    times: Array
    rho: Array
    error: float | None
    trace_drift: float
    discarded_weight: float
    settings: dict[str, Any]
    _currents: Array
    _end: Checkpoint | None
    _setup: Setup | None
    _numerics: Numerics

    @classmethod
    def _from_study(cls, study: Study[Setup], times: Array, request: Request) -> Self:
        estimate, found = first_fields(
            study, lambda solution: solution.recorded(times)[:2], request.tol
        )
        numerics = found["_numerics"]
        *_, drift, discarded, used = study.solution(numerics.made).recorded(times)
        found["settings"] = request.described() | settings_of(used, numerics) | found["settings"]
        result = cls(times=times, trace_drift=drift, discarded_weight=discarded, **found)
        return estimate.vouched(result._keeping(study))

    def _observe(self, solution: Any) -> tuple[Array, Array]:
        return solution.recorded(self.times)[:2]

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
        ax = ax or checks.plotting().subplots(layout="constrained")[1]
        names = state_names(self.flavours)
        if currents:
            curves = {f"lead {k}": self.current(k) for k in range(self._currents.shape[-2])}
        else:
            populations = self._of_flavours(self.populations)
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
