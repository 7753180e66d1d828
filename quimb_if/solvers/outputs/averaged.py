"""The retarded Green's function of a periodic state, averaged over the time of its kick."""

import numpy as np

from ...common import Array
from ...engine.sweep import Sweep
from ...impurity.operators import annihilator
from ...slices import signs
from ...slices.gate import Gate
from ..stationary.time_domain import Goal, TimeDomain

_FEWEST_KICKS = 4


class AveragedSpectra:
    """G^R averaged over a period. `sweep` is at its start, and kicks fall on `starts`."""

    def __init__(self, sweep: Sweep, starts: Array, goal: Goal) -> None:
        self.sweep, self.starts, self.goal = sweep, starts, goal
        self._transforms: dict[tuple[int, int], TimeDomain] = {}

    def retarded(self, z: Array, flavour: int, goal: float) -> tuple[Array, Array]:
        """G^R and its error. The kicks are doubled until that meets `goal`, or all are used."""
        count, values = _FEWEST_KICKS // 2, None
        while True:
            cruder, values = values, self._mean(z, flavour, count)
            if count >= 2 * len(self.starts) and cruder is not None:
                return values, np.zeros(len(z))
            if cruder is not None and (error := abs(values - cruder)).max(initial=0) <= goal:
                return values, error
            count *= 2

    def _mean(self, z: Array, flavour: int, count: int) -> Array:
        """The mean over so many kicks. The trapezoidal rule is exact for few harmonics."""
        times = self.sweep.timeline.grid.times[self.starts]
        middles = times[:-1] + np.diff(times) / 2
        places = np.searchsorted(middles, times[-1] * np.arange(count) / count)
        places = np.unique(places % (len(times) - 1))
        gaps = np.diff(np.r_[times[places], times[-1]])
        timeline, steps = self.sweep.timeline, self.starts[places]
        d, flavours = annihilator(timeline.dimension, flavour), len(timeline.flavours)
        sides = tuple(signs.insertion(d.T, flavours, on_ket) for on_ket in (False, True))
        kick, walker = Gate(flavours, sides), self.sweep.fork()
        for step in (m for m in steps.tolist() if (flavour, m) not in self._transforms):
            while walker.step < step:
                walker.advance()
            (kicked := walker.fork()).apply(kick)
            transform = TimeDomain(kicked, self.goal, lambda x: -1j * np.trace(d @ x.rho()))
            self._transforms[flavour, step] = transform
        weights = (gaps + np.roll(gaps, 1)) / (2 * times[-1])
        return weights @ np.array([self._transforms[flavour, m](z) for m in steps.tolist()])
