"""Correlators on a grid of two times, one triangle at a time."""

import math
from dataclasses import dataclass

import numpy as np

from ...common.checks import Array
from ...common.memory import fits
from ...common.progress import counted
from ...engine.state import Sectors, State
from ...engine.sweep import Sweep
from ...impurity.operators import parity_parts, without_noise
from ...influence.sites import Site
from ...slices import signs
from ...slices.gate import Gate
from .guards import watch

# An operator read at the later time; one inserted at the earlier time; and whether on the ket.
Triangle = tuple[Array, Array, bool]


def triangle_values(sweep: Sweep, triangles: list[Triangle], steps: Array) -> list[Array]:
    """For each triangle, [i, j] with the insertion at `steps[j]` and the reading at `steps[i]`."""
    place = {int(step): j for j, step in enumerate(steps)}
    values = [np.zeros((len(steps),) * 2, complex) for _ in triangles]
    futures = [
        _futures(sweep, reading, int(np.ptp(steps)), len(triangles)) for reading, _, _ in triangles
    ]
    kicks = [
        Gate.sandwich(*signs.insertion(operator, on_ket, parity_parts(operator)[1].any(), False))
        for _, operator, on_ket in triangles
    ]
    traces = np.ones(len(steps), complex)
    for m in counted(sweep.walk(steps[-1]), "two times", steps[-1] + 1):
        watch(sweep, last=m == steps[-1])
        if (j := place.get(m)) is None:
            continue
        traces[j] = sweep.rho().trace()
        for (reading, _, _), kick, future, result in zip(triangles, kicks, futures, values):
            row = sweep.fork()
            row.apply(kick)
            if future is not None:
                for key, block in row.state.to_sectors().items():
                    if key in future:
                        result[j:, j] += (future[key][: steps[-1] - m + 1] @ block.ravel())[
                            steps[j:] - m
                        ]
                continue
            for i in range(j, len(steps)):
                while row.step < steps[i]:
                    row.advance()
                result[i, j] = np.trace(reading @ row.rho())
    return [result / traces[:, None] for result in values]


@dataclass(eq=False)
class _Transposed(Site):
    site: Site

    def __post_init__(self) -> None:
        self.left, self.right = self.site.right, self.site.left

    def block(self, sector: int) -> Array:
        return self.site.block(sector).T


def _futures(sweep: Sweep, reading: Array, lags: int, copies: int) -> Sectors | None:
    """The backward environments of Tr[reading rho], as one row per lag for each sector.

    None unless every step is alike, so that they depend on the lag alone.
    """
    timeline, state, boundary = sweep.timeline, sweep.state, sweep.boundary
    early, layers, late, _, to_flavours = timeline.slice(0)
    if not (timeline.is_constant and sweep.is_uniform and len(layers) < 2 and state.is_whole):
        return None
    if to_flavours:  # the state stays in its frame
        early, late = early.after(to_flavours), to_flavours.inverse.after(late)
        reading = without_noise(to_flavours.inverse(reading))
    if not fits(
        2.0
        * copies
        * lags
        * math.prod(map(len, state.bonds))
        * (1 if early.diagonal is not None else 3**state.flavours)
    ):
        return None
    closings = [end[0] for end in sweep.ends(False)]
    future = boundary.adopted(
        State.empty(state.grading, state.flavour_of, state.bonds, closings, None)
    )
    future = boundary.apply(future, Gate.preparing(reading.T))
    sites, rows = [(a, _Transposed(site)) for a, site in sweep.sites()], {}
    for lag in range(lags + 1):
        if lag:
            future = boundary.absorb(boundary.apply(future, late.transposed), sites)
            future = boundary.apply(future, early.transposed)
        for key, block in future.to_sectors().items():
            if key not in rows:
                rows[key] = np.zeros((lags + 1, block.size), complex)
            rows[key][lag] = block.ravel()
    return rows
