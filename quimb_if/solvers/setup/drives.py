"""Looking at a drive between the steps. Halving the step alone can miss all of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from ...common import Array, Grid, tuned
from ...impurity.model import Signal
from ...leads.piecewise import MAX_PANELS, NODES, TO_LEGENDRE, bisect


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
            rough = np.maximum(
                abs(series[:, -2:]).max(axis=(1, 2)), self._misfit(middle, half, series)
            )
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
        gained = np.cumsum(
            (weights @ values + values[:, 1] - assumed) * cells.widths[:, None], axis=0
        )
        return float(abs(gained[cells.nearest(grid.times[1:]) - 1]).max())
