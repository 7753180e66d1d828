"""Time grids, and parameters that change along them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .checks import Array, count, finite_array, positive, real
from .memory import require_memory
from .progress import counted

DriveLike = complex | Callable[[float], complex] | Sequence[complex] | np.ndarray

_ON_GRID = 1e-6  # in steps: absorbs the rounding of t / dt, and no real offset
_SAME_TIME = 1e-12  # of the run
_LARGEST, _MANY = 1e75, 5000


@dataclass(frozen=True, eq=False)
class Grid:
    """The steps of a run. They may have been cut from the steps of a `given` grid."""

    widths: Array
    given: "Grid | None" = None

    @classmethod
    def uniform(cls, dt: float, steps: int) -> "Grid":
        dt, steps = positive("dt", dt), count("steps", steps)
        require_memory(32.0 * steps, f"A grid of {steps} steps", "Raise dt")
        return cls(np.full(steps, dt))

    @classmethod
    def until(cls, t_max: float, dt: float) -> "Grid":
        t_max, dt = positive("t_max", t_max), positive("dt", dt)
        steps = round(t_max / dt)
        if steps < 1 or abs(t_max / dt - steps) > _ON_GRID:
            below = max(1, int(t_max / dt))
            raise ValueError(
                f"t_max={t_max:g} is not a multiple of dt={dt:g}: use t_max={below * dt:.12g} or "
                f"{(below + 1) * dt:.12g}, or dt={t_max / max(steps, 1):.12g}"
            )
        return cls.uniform(dt, steps)

    @classmethod
    def through(cls, times: Array, widest: float) -> "Grid":
        """Steps no wider than `widest` that end on each of `times`; uniform if that is cheap."""
        t_max = float(times.max())
        needed = int(np.ceil(t_max / widest - _ON_GRID))
        require_memory(32.0 * needed, f"A grid of {needed} steps", "Shorten the run")
        for steps in range(needed, min(3 * needed, needed + 1000) + len(times) + 20):
            positions = times * (steps / t_max)
            if abs(positions - positions.round()).max() < 1e-9:
                return cls.uniform(t_max / steps, steps)
        gaps = np.diff(np.unique(np.r_[0.0, times]))
        cuts = np.ceil(gaps / widest).astype(int)
        return cls(np.repeat(gaps / cuts, cuts))

    @property
    def steps(self) -> int:
        return len(self.widths)

    @cached_property
    def is_uniform(self) -> bool:
        return bool((self.widths == self.widths[0]).all())

    @cached_property
    def times(self) -> Array:
        if self.is_uniform:
            return np.arange(self.steps + 1) * self.widths[0]
        return np.r_[0.0, np.cumsum(self.widths)]

    @property
    def t_max(self) -> float:
        return float(self.times[-1])

    @property
    def midpoints(self) -> Array:
        return self.times[:-1] + self.widths / 2

    def refined(self, factor: int) -> "Grid":
        if factor == 1:
            return self
        steps = self.steps * factor
        require_memory(32.0 * steps, f"A grid of {steps} steps", "Shorten the run")
        return Grid(np.repeat(self.widths / factor, factor), self.given or self)

    def cut_at(self, times: Array) -> "Grid":
        """Add an edge at each of `times` that it spans. Uncut steps keep their width."""
        times = np.unique(times[(times > 0) & (times < self.t_max)])
        times = times[abs(self.times[self.nearest(times)] - times) > _SAME_TIME * self.t_max]
        if not len(times := times[np.diff(times, prepend=0.0) > _SAME_TIME * self.t_max]):
            return self
        edges = np.union1d(self.times, times)
        whole = self.widths[np.searchsorted(self.times, edges[1:]) - 1]
        # Equal widths share a site, so rounding must not tell halves and quarters apart.
        shares = np.diff(edges) / whole
        dyadic = 2.0 ** np.round(np.log2(shares))
        widths = whole * np.where(abs(shares / dyadic - 1) < 1e-9, dyadic, shares)
        return Grid(widths, self.given or self)

    def nearest(self, times: Array) -> Array:
        return np.searchsorted(self.midpoints, times)

    def holds(self, times: Array) -> bool:
        offsets = abs(self.times[self.nearest(times)] - times)
        return bool(np.all(offsets <= _ON_GRID * self.widths.min() + 1e-12 * self.t_max))

    def indices(self, name: str, times: Array) -> Array:
        if self.holds(times):
            return self.nearest(times)
        return np.array([self.index(name, t) for t in times])

    def index(self, name: str, time: float) -> int:
        time = real(name, time)
        step = int(self.nearest(time))
        if self.holds(time):
            return step
        if not 0 <= time <= self.t_max:
            raise ValueError(f"{name}={time:g} lies outside the run, which is 0 to {self.t_max:g}")
        raise ValueError(
            f"{name}={time:g} is off the grid of step dt={self.widths.max():g}: use "
            f"{self.times[step]:.12g}, or a dt that divides it"
        )


def sampled(times: Array) -> Iterable[float]:
    """The times at which to call a user's function, with a progress bar if they are many."""
    listed = np.asarray(times, float).tolist()
    return counted(listed, "sampling a drive", len(listed)) if len(listed) > _MANY else listed


def per_step(name: str, values: Array, grid: Grid) -> Array:
    """Spread values that were given one per step over `grid`."""
    given = grid.given or grid
    if len(values) != given.steps or not given.is_uniform:
        raise ValueError(
            f"{name} has {len(values)} values, but the run has {given.steps} steps: give one "
            "value per step together with dt, or a function of t"
        )
    return values[np.searchsorted(given.times, grid.midpoints) - 1]


class Drive:
    """A number, a function of t (taken at the middle of each step), or one value per step."""

    def __init__(self, name: str, value: Any, dtype: type = float) -> None:
        self.name, self.dtype = name, dtype
        self.value = value if callable(value) else self._checked(name, value)
        if not callable(value) and self.value.ndim > 1:
            raise ValueError(f"{name} must be a number, a function of t, or one value per step")

    @property
    def is_constant(self) -> bool:
        return not callable(self.value) and self.value.ndim == 0

    @property
    def is_function(self) -> bool:
        return callable(self.value)

    def equals(self, number: complex) -> bool:
        return self.is_constant and bool(self.value == number)

    def on_steps(self, grid: Grid) -> Array:
        if callable(self.value):
            return self.at(grid.midpoints)
        if self.is_constant:
            return np.full(grid.steps, self.value)
        return per_step(self.name, self.value, grid)

    def means(self, grid: Grid) -> Array:
        """The mean over each step, by Gauss's rule of two points."""
        if not callable(self.value):
            return self.on_steps(grid)
        return sum(self.at(grid.midpoints + x * grid.widths / np.sqrt(12)) for x in (-1, 1)) / 2

    def on_times(self, grid: Grid) -> Array:
        """The values between the steps, where currents are read."""
        if callable(self.value):
            return self.at(grid.times)
        padded = np.pad(self.on_steps(grid), 1, mode="edge")
        return (padded[:-1] + padded[1:]) / 2

    def at(self, times: Array) -> Array:
        """The values at these times, of a drive that is a function."""
        name = f"{self.name}(t)"
        values = self._checked(name, [self.value(t) for t in sampled(times)])
        if values.ndim != 1:
            raise ValueError(f"{name} must return one number")
        return values

    def _checked(self, name: str, values: Any) -> Array:
        if abs(array := finite_array(name, values, self.dtype)).max(initial=0) > _LARGEST:
            raise ValueError(f"{name} is so large that its square overflows: use other units")
        return array

    def __repr__(self) -> str:
        if callable(self.value):
            return "<function of t>"
        if not self.is_constant:
            return f"<{len(self.value)} values>"
        return f"{np.real_if_close(self.value).item():g}"
