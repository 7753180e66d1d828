"""What `evolve` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..engine.checkpoint import Checkpoint
from ..impurity.states import state_names
from ..solvers import counting
from ..solvers.history import History
from ..solvers.refinement import Control, Version, unchanged
from .observables import Observables, draw_band, with_error


@dataclass(frozen=True, eq=False, repr=False)
class Result(Observables):
    """The impurity's state at `times`.

    Attributes
    ----------
    times, rho, populations
        Of shapes (n,), (n, d, d) and (n, d).
    error
        The estimated error of the entries of `rho`, and of the currents in units of Gamma.
        None unless a tolerance applied.
    trace_drift
        How far the trace strayed from 1 before `rho` was normalised.
    discarded_weight
        The weight cut from the state between slices, summed over steps. Not an error estimate.
    settings
        The model and the options that the run finally used.
    """

    flavours: tuple[str, ...]
    times: Array
    rho: Array
    error: float | None
    trace_drift: float
    discarded_weight: float
    settings: dict[str, Any]
    _currents: Array
    _end: Checkpoint | None
    _history: History | None
    _steps: Array  # where `times` lie on the grid of the last run
    _end_error: float | None
    _control: Control | None = None

    def _version(self) -> Version:
        assert self._history is not None and self._end is not None
        skips = bool(self._control and self._control.skips_far_states)
        return Version(self._history, self._end, unchanged, None, self._steps, skips)

    @property
    def _checkpoint_error(self) -> float | None:
        return self._end_error

    def _last_rho(self) -> Array:
        return self.rho[self.times.argmax()]

    def cumulants(
        self,
        lead: int = 0,
        *,
        order: int = 2,
        max_bond: int | None = None,
        return_error: bool = False,
    ) -> Any:
        """Cumulants 1 to `order` of the charge that `lead` has given since t = 0, as (n, order).

        This runs the evolution three more times with a counting field, on a bond of at least
        256 for merged leads. Under a tolerance `max_bond` is a cap.
        """
        if checks.count("order", order) > counting.MAX_ORDER:
            raise ValueError(f"order must be at most {counting.MAX_ORDER}, got {order}")
        lead = self._countable(lead)
        found = self._refiner.refined(
            "list of cumulants",
            lambda version: counting.cumulants(version, lead, order)[version.steps],
            lambda values: 1 + abs(values[:, :2]).max(),
            counted=True,
            max_bond=max_bond,
        )
        return with_error(*found, return_error)

    def plot(self, *, ax: Any = None, currents: bool = False) -> Any:
        """Plot the populations or the currents, with `error` as a band. Returns the axes."""
        ax = ax or checks.plotting().subplots(layout="constrained")[1]
        names = state_names(self.flavours)
        if currents:
            curves = {f"lead {k}": self.current(k) for k in range(self._currents.shape[-2])}
        else:
            shown = sorted(np.argsort(-self.populations.max(axis=0))[:8])
            curves = {names[k]: self.populations[:, k] for k in shown}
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

    def __repr__(self) -> str:
        last = self.times.argmax()
        return (
            f"<Result at {len(self.times)} times; at t={self.times[last]:g}: "
            f"{self._summary(self.populations[last])}>"
        )
