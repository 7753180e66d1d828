"""Laying down the steps of a run, so that they resolve the impurity and its drives."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from ...accuracy import policy
from ...common import Array, Grid, checks, tuned, warn
from ...impurity.model import Signal
from ...leads.piecewise import MAX_PANELS, NODES, TO_LEGENDRE, bisect

_PROBES, _PLAIN_PROBES = 2048, 128
_NEGLIGIBLE = 1e-3  # of the tolerance, in each step
_WORST_PLAIN_PHASE, _MISSED_PHASE = 1.5, 0.03
_TOO_FAST = (
    "A drive jumps or varies too fast for these steps. Smooth it, or with method='fishman-white' "
    "put each jump on a step's edge"
)
_EVEN_STEPS = "an influence functional, or method='fishman-white', needs equal steps"


@dataclass(frozen=True, eq=False)
class DriveProbe:
    """Watches a drive at so many `probes`, times that share no period with any grid."""

    signal: Signal
    t_max: float
    probes: int

    @cached_property
    def times(self) -> Array:
        cells = np.arange(self.probes)
        return (cells + 0.25 + cells**2 * 0.6180339887 % 1 / 2) * self.t_max / self.probes

    @cached_property
    def values(self) -> Array:
        return self.signal(self.times)

    def resolved(self, grid: Grid, negligible: float) -> Grid | None:
        """Cut the grid at each jump, and into short steps where the drive is fast or strong.

        None if that takes too many. A `negligible` phase may be missed in each step.
        """
        usual = np.median(self.values, axis=0)

        def too_long(middle: Array, half: Array) -> Array:
            # A hair inside the step, so that a jump on its edge does no harm.
            nodes = middle[:, None] + half[:, None] * NODES * (1 - 1e-7)
            values = self.signal(nodes.ravel()).reshape(*nodes.shape, -1)
            series = TO_LEGENDRE @ values
            tail = abs(series[:, -2:]).max(axis=(1, 2))
            rough = np.maximum(tail, self._misfit(middle, half, series))
            curved = abs(series[:, 3:]).sum(axis=1) - tuned.CURVED * np.ptp(values, axis=1)
            is_rough = np.maximum(rough, curved.max(axis=1)) * 2 * half > negligible
            is_strong = abs(values - usual).max(axis=(1, 2)) * 2 * half > 2 * tuned.PHASE_PER_STEP
            middle[is_rough] = self._jumps(nodes[is_rough], values[is_rough], middle[is_rough])
            return (is_rough | is_strong) & (half > 1e-11 * self.t_max)

        edges = bisect(grid.times, too_long)
        return grid.cut_at(edges) if len(edges) - grid.steps < MAX_PANELS else None

    def _misfit(self, middle: Array, half: Array, series: Array) -> Array:
        """How far the probes within each step lie from its polynomial."""
        step: Array = np.searchsorted(middle - half, self.times) - 1
        inside = (step >= 0) & (self.times < (middle + half)[step])
        step, misfit = step[inside], np.zeros(len(middle))
        x = (self.times[inside] - middle[step]) / half[step]
        fitted = np.einsum("pk,pkc->pc", legendre.legvander(x, len(NODES) - 1), series[step])
        np.maximum.at(misfit, step, abs(fitted - self.values[inside]).max(axis=1))
        return misfit

    def _jumps(self, nodes: Array, values: Array, otherwise: Array) -> Array:
        """Bisect each step's largest change, for as long as it does not melt away."""
        changes, rows = abs(np.diff(values, axis=1)).max(axis=2), np.arange(len(nodes))
        pairs = rows[:, None], changes.argmax(axis=1)[:, None] + np.arange(2)
        ends, at_ends, first = nodes[pairs], values[pairs], changes.max(axis=1)
        alive = rows[first > 0]
        for _ in range(42):
            if not len(alive):
                break
            at_middle = self.signal(middle := ends[alive].mean(axis=1))
            distances = abs(at_ends[alive] - at_middle[:, None]).max(axis=2)
            nearer = distances.argmin(axis=1)
            ends[alive, nearer], at_ends[alive, nearer] = middle, at_middle
            alive = alive[distances.max(axis=1) > 0.2 * first[alive]]
        return np.where(np.isin(rows, alive), ends.mean(axis=1), otherwise)

    def missed_phase(self, grid: Grid) -> float:
        """The most by which the integral of the drive leaves the sum over the steps' midpoints.

        A jump or a pulse shows at once. A drive that the grid aliases shows as it adds up.
        """
        x, weights = np.array([-1, 0, 1]) * np.sqrt(0.6), np.array([5, -10, 5]) / 18
        cells = grid.cut_at(self.times)
        if grid.steps > self.probes:
            cells = grid
        nodes = cells.midpoints[:, None] + cells.widths[:, None] / 2 * x
        values = self.signal(nodes.ravel()).reshape(*nodes.shape, -1)
        assumed = self.signal(grid.midpoints)[np.searchsorted(grid.times, cells.midpoints) - 1]
        missed = (weights @ values + values[:, 1] - assumed) * cells.widths[:, None]
        gained = np.cumsum(missed, axis=0)
        return float(abs(gained[cells.nearest(grid.times[1:]) - 1]).max())


def requested_times(name: str, times: Any) -> Array:
    if times is None:
        return np.zeros(0)
    wanted = np.atleast_1d(checks.finite_array(name, times))
    if wanted.ndim != 1 or (not wanted.size and name == "times") or wanted.min(initial=0) < 0:
        raise ValueError(f"{name} must be a list of times from 0 on, got {times!r:.80}")
    return wanted


def grid_through(times: Array, widest: float, is_rigid: bool) -> Grid:
    if not (grid := Grid.through(times, widest)).is_uniform and is_rigid:
        raise ValueError(f"Give a dt that divides all times, since {_EVEN_STEPS}")
    return grid


def widest_step(
    t_max: float, rate: float, has_times: bool, controlled: bool, is_dear: bool
) -> float:
    """The widest step that gives a round number. A run that reports all has enough to be plotted.

    Fewer have to do for that where each step `is_dear`.
    """
    steps = t_max * rate / policy.phase_per_step(controlled) * (1 - 1e-9)
    if controlled and has_times and steps < 20:
        return t_max / max(np.ceil(steps), 4)
    return t_max / (10 * np.ceil(max(steps, 20 if has_times or is_dear else 50) / 10))


def with_breakpoints(grid: Grid, breakpoints: Any, is_rigid: bool) -> Grid:
    if (cut := grid.cut_at(requested_times("breakpoints", breakpoints))) is not grid and is_rigid:
        raise ValueError(f"breakpoints must be multiples of dt, since {_EVEN_STEPS}")
    return cut


def longest_step(t_max: float, signal: Signal | None) -> float:
    """The longest step that the drives allow everywhere."""
    grid = Grid(np.array([t_max]))
    found = DriveProbe(signal, t_max, _PLAIN_PROBES).resolved(grid, 1e-4) if signal else grid
    return found.widths.min() if found else 0.0


def resolved(
    grid: Grid, rate: float, signal: Signal | None, tol: float, is_rigid: bool
) -> tuple[Grid, tuple[str, ...]]:
    """Cut until the steps follow `rate` and the drives; and a warning if they cannot."""
    phase = max(rate * grid.widths.max() / tuned.PHASE_PER_STEP, 1)
    grid = grid.refined(2 ** int(np.ceil(np.log2(phase) - 1e-9)))
    if signal is None:
        return grid, ()
    probe, even = DriveProbe(signal, grid.t_max, _PROBES), map(grid.refined, (1, 2, 4, 8))
    if is_rigid:
        found = next((x for x in even if probe.resolved(x, tol) is x), None)
    else:
        found = probe.resolved(grid, _NEGLIGIBLE * tol)
    return (found, ()) if found else (grid, (_TOO_FAST,))


def check_plain_phase(dt: float, energy: float) -> bool:
    """Warn of a step that is too long for the impurity's `energy`, and say whether it is."""
    if is_long := energy * dt > _WORST_PLAIN_PHASE:
        warn(
            f"dt={dt:g} does not resolve the impurity, which turns by {energy * dt:.2g} radians in "
            f"a step: use dt={tuned.PHASE_PER_STEP / energy:.1g} or less, or pass tol="
        )
    return is_long


def check_plain_steps(grid: Grid, energy: float, signal: Signal | None) -> None:
    dt = grid.widths.max()
    if check_plain_phase(dt, energy) or not signal:
        return
    if (phase := DriveProbe(signal, grid.t_max, _PLAIN_PROBES).missed_phase(grid)) > _MISSED_PHASE:
        warn(
            f"dt={dt:g} does not resolve a drive, and misses a phase of {phase:.2g}: shorten it, "
            "list the jumps in breakpoints=, or pass tol="
        )
