"""The Laplace transform of a kicked state that can only be followed in time.

It maps complex frequencies z to int_0^inf dt exp(i z t) read(state at t). The run ends somewhere,
so the rest of the integral is estimated from the decay so far, and reported.
"""

import math
from bisect import bisect
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ...accuracy import policy
from ...common import Array, progress, report, tuned
from ...engine.sweep import Sweep

_FINER = 8  # straight pieces for each step
_BATCH = 2**20  # phases that are held at a time
_UNDECAYED = (
    "A correlation has not decayed within the time that it can be followed, so its sharp features "
    "are lost: ask for frequencies with an imaginary part, or give a longer horizon="
)


class Goal(NamedTuple):
    """How far a decay is followed."""

    tol: float | None
    longest: float  # no run lasts beyond this time
    rate: float  # the transform is taken to have at least the size of its peak over this rate
    life: float = 0.0  # of a mode that may hide beneath faster ones
    size: float | None = None  # of the transform, where that is known


class TimeDomain:
    """Follows the kicked state until the rest of the integral of what is `read` is negligible.

    The kick lies the time `first` back.
    """

    def __init__(
        self,
        sweep: Sweep,
        goal: Goal,
        read: Callable[[Sweep], Array] = Sweep.rho,
        first: float = 0.0,
    ) -> None:
        self.sweep, self.goal, self.read = sweep, goal, read
        self.samples, self.times, self.norm = [read(sweep)], [first], sweep.norm()
        self.heights = [np.abs(self.samples[0]).max()]

    def __call__(self, z: Array) -> Array:
        if not len(z):
            return np.zeros((0, *np.shape(self.samples[0])), complex)
        level, damping = policy.decayed(self.goal.tol), z.imag.min()
        self._follow(level, damping)
        # Frequencies next to each other lack the same tail.
        watched = z[np.argsort(abs(z))[:: 1 + len(z) // 200]]
        while (rest := self._rest(watched)) > policy.tail(self.goal.tol) and not self._is_over:
            for _ in range(1 + len(self.times) // 10):
                self._advance(rest, policy.tail(self.goal.tol))
        # The estimate is rough, so a run under a tolerance never claims more than it aimed at.
        report(max(rest, policy.tail(self.goal.tol) * bool(self.goal.tol)), _UNDECAYED)
        return self._integrals(z, [0.0])[0]

    @property
    def _is_over(self) -> bool:
        return len(self.times) > 4 and self.times[-1] >= self.goal.longest

    def _advance(self, left: float, goal: float) -> None:
        """What has decayed needs fewer digits, so the cutoff stays a share of the first norm."""
        sweep, layout = self.sweep, self.sweep.workspace.layout
        if (cut := layout.truncation) and (norm := sweep.norm()):
            cutoff = cut.cutoff * np.clip(self.norm / norm, 1, tuned.LOOSER)
            sweep.workspace.layout = replace(layout, truncation=replace(cut, cutoff=cutoff))
        progress.approach("spectrum", left, goal)
        try:
            sweep.advance()
        finally:
            sweep.workspace.layout = layout
        self.samples.append(self.read(sweep))
        self.times.append(self.times[-1] + sweep.timeline.grid.widths[sweep.step - 1])
        self.heights.append(np.abs(self.samples[-1]).max())

    def _highest(self, start: float, end: float) -> float:
        """The largest sample between two times, with the one just before them."""
        first, last = bisect(self.times, start), bisect(self.times, end)
        return max(self.heights[max(first - 1, 0) : last + 1])

    def _follow(self, level: float, damping: float) -> None:
        """Go on until the last fifth of the samples has fallen to this share of their peak."""
        while not self._is_over:
            now, peak = self.times[-1], max(self.heights)
            tail = self._highest(0.8 * now, now) * np.exp(-damping * now)
            if len(self.times) > 4 and tail <= level * peak:
                return
            for _ in range(1 + len(self.times) // 100):
                self._advance(tail / (peak or 1.0), level)

    def _rest(self, z: Array) -> float:
        """What the integral lacks, as a share of its size.

        That is what the last stretch of time has added, continued as a geometric series. Its ratio
        is that by which the samples have fallen, or that of the slowest mode if this is nearer 1.
        """
        goal, now = self.goal, self.times[-1]
        span = max(now / 5, min(2 * goal.life, now / 2))
        whole, *late = abs(self._integrals(z, [0.0, *(now - span * np.array([1, 2 / 3, 1 / 3]))]))
        last, before = self._highest(now - span, now), self._highest(now - 2 * span, now - span)
        if not last:
            return 0.0
        # Samples that have stopped falling are the noise of a cut, or last as long as the run.
        life = max(span / max(np.log(max(before, last) / last), span / now), goal.life)
        ratio = np.exp(-span * (1 / life + np.minimum(z.imag, 1e3 / span)))
        added = np.max(late, axis=0).reshape(len(z), -1).max(axis=1)
        least = max(self.heights) / (goal.rate + z.imag)
        size = goal.size or np.maximum(whole.max(), least)
        return float((added * ratio / np.maximum(1 - ratio, 1e-300) / size).max())

    def _integrals(self, z: Array, starts: list[float]) -> Array:
        """The integrals from each of `starts` to the end, as (start, z, ...).

        They are exact for straight lines between finer samples, so that no frequency aliases.
        """
        times, shape = np.array(self.times), np.shape(self.samples[0])
        values = np.array(self.samples).reshape(len(times), -1)
        used = np.flatnonzero(values.any(axis=0))
        fine = np.linspace(0, times[-1], _FINER * len(times))
        values, dt = CubicSpline(times, values[:, used])(fine), fine[1]
        found = np.zeros((len(starts), len(z), math.prod(shape)), complex)
        for batch in np.array_split(np.arange(len(z)), 1 + len(z) * len(fine) // _BATCH):
            x = 1j * z[batch, None] * dt
            safe = np.where(is_small := abs(x) < 1e-3, 1.0, x)
            first = np.where(is_small, 0.5 + x / 6, (np.exp(x) - 1 - x) / safe**2)
            second = np.where(is_small, 0.5 + x / 3, (np.exp(x) * (x - 1) + 1) / safe**2)
            phases = np.exp(x * np.arange(len(fine) - 1))
            for each, k in zip(found, np.searchsorted(fine, starts)):
                early, late = phases[:, k:] @ values[k:-1], phases[:, k:] @ values[k + 1 :]
                each[batch[:, None], used] = dt * (first * early + second * late)
        return found.reshape(len(starts), len(z), *shape)
