"""What `evolve` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..engine.checkpoint import Checkpoint
from ..impurity.states import state_names
from ..solvers.accuracy.solution import Output
from ..solvers.methods.sweeping import Sweeping
from ..solvers.outputs import counting, sizes
from ..solvers.setup.setup import Numerics, Setup
from .observables import Observables
from .studied import draw_band, with_error


@dataclass(frozen=True, eq=False, repr=False)
class Result(Observables):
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
        "state_bond" are those of the finest run. Under a tolerance there are also "tol", "gamma"
        (Gamma) and "errors", the parts of `error`: "step", "bond", "horizon", "state", "solver",
        and "unknown", which is infinite if something could not be estimated.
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
    _setup: Setup | None
    _numerics: Numerics | None

    def _method(self, setup: Setup) -> type[Sweeping]:
        return Sweeping

    def _observe(self, solution: Sweeping) -> tuple[Array, Array]:
        return solution.recorded(self.times)[:2]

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
        lead, setup = self._check_lead(lead), self._study.setup

        def read(solution: Sweeping) -> Array:
            values = counting.cumulants(lambda x: solution.sweep(solution.timeline(x)), setup, lead)
            return values[solution.grid.nearest(self.times), :order]

        size = sizes.currents(setup)[lead] * self.times.max() or 1.0
        output = Output("the cumulants", read, size, precision=10.0 ** (order - 8))
        return with_error(*self._counted(output, tol, lead, max_bond), return_error)

    def plot(self, *, ax: Any = None, currents: bool = False) -> Any:
        """Plot the populations, with `error` as a band.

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
