"""Correlators on a grid of two times, one triangle at a time."""

import math

import numpy as np

from ...accuracy import policy
from ...baths.sites import Reversed
from ...common import Array, counted
from ...common.memory import fits
from ...engine.span import Span
from ...engine.sweep import Sweep, site_operators
from ...impurity.operators import without_noise
from ...slices import signs
from ...slices.gate import Gate
from ...slices.legs import wire_leg
from ...tree.layout import Layout
from ...tree.sectors import Sectors, product_state, to_sectors
from .guards import watch

# An operator read at the later time; one inserted at the earlier time; and whether on the ket.
Triangle = tuple[Array, Array, bool]


def triangle_values(sweep: Sweep, triangles: list[Triangle], steps: Array) -> list[Array]:
    """For each triangle, [i, j] with the insertion at `steps[j]` and the reading at `steps[i]`."""
    values = np.zeros((len(triangles), len(steps), len(steps)), complex)
    alike: dict[bytes, list[int]] = {}
    for k, (reading, _, _) in enumerate(triangles):
        alike.setdefault(reading.tobytes(), []).append(k)
    readers = [
        _Reader(sweep, [triangles[k] for k in each], [values[k] for k in each], steps, len(alike))
        for each in alike.values()
    ]
    place, traces = {int(step): j for j, step in enumerate(steps)}, np.ones(len(steps), complex)
    for m in counted(sweep.walk(steps[-1]), "two times", steps[-1] + 1):
        watch(sweep, last=m == steps[-1])
        for reader in readers:
            reader.follow()
        if (j := place.get(m)) is not None:
            traces[j] = sweep.rho().trace()
            for reader in readers:
                reader.kick(sweep, j)
    values /= traces[:, None]
    return list(values)


class _Reader:
    """Fills the `values` of triangles that read the same operator.

    If every step is alike, one backward sweep serves all kicks. Otherwise they go on as a span.
    """

    def __init__(
        self,
        sweep: Sweep,
        triangles: list[Triangle],
        values: list[Array],
        steps: Array,
        copies: int,
    ) -> None:
        self.reading, self.values, self.steps = triangles[0][0], values, steps
        flavours = len(sweep.timeline.flavours)
        self.kicks = [
            Gate.sandwich(flavours, *signs.insertion(x, flavours, on_ket))
            for _, x, on_ket in triangles
        ]
        self.futures = _futures(sweep, self.reading, int(np.ptp(steps)), copies)
        lacking = max((x.influence.discarded_weight for x in sweep.timeline.attachments), default=0)
        self.span, self.fresh = Span(policy.span_cutoff(sweep.options.tol, lacking)), list[Sweep]()

    def follow(self) -> None:
        """The step that the sweep has just made."""
        self.span.advance()
        for row in self.fresh:
            row.advance()
            self.span.add(row)
        self.fresh = []

    def kick(self, sweep: Sweep, j: int) -> None:
        earlier = self.span.traces(self.reading).reshape(-1, len(self.kicks))
        lags, settled = self.steps[j:] - self.steps[j], sweep.fork()
        _ = settled.state  # so that its forks need not each leave a stretch
        for kick, values, column in zip(self.kicks, self.values, earlier.T):
            (row := settled.fork()).apply(kick)
            if self.futures is None:
                values[j, : j + 1] = np.r_[column, np.trace(self.reading @ row.rho())]
                self.fresh.append(row)
                continue
            for key, block in to_sectors(row.state).items():
                if key in self.futures:
                    values[j:, j] += (self.futures[key][: lags[-1] + 1] @ block.ravel())[lags]


def _futures(sweep: Sweep, reading: Array, lags: int, copies: int) -> Sectors | None:
    """The backward environments of Tr[reading rho], as one row per lag for each sector.

    None unless every step is alike, so that they depend on the lag alone.
    """
    timeline, state, flavours = sweep.timeline, sweep.state, len(sweep.timeline.flavours)
    early, layers, late, _, to_flavours = timeline.slice(0)
    is_uniform = timeline.is_constant and all(each.is_uniform for each in timeline.influences)
    if not (is_uniform and len(layers) < 2 and state.is_whole) or state.neutral:
        return None
    if to_flavours:  # the state stays in its frame
        early, late = early.after(to_flavours), to_flavours.inverse.after(late)
        reading = without_noise(to_flavours.inverse(reading))
    bonds = math.prod(len(each.widest_bond) for each in timeline.influences)
    if not fits(
        2.0 * copies * lags * bonds * (3**flavours if early.entries.diagonal is None else 1)
    ):
        return None
    vectors = {leg: rows[0] for leg, rows in sweep.ends(False).items()}
    vectors |= {wire_leg(f): np.eye(4)[0] for f in range(flavours)}
    future = product_state(state.modulus, state.legs, vectors, Layout()).adopted_by(state.workspace)
    future = future.apply(Gate.preparing(flavours, reading.T).operators)
    sites, rows = site_operators((a, Reversed(site)) for a, site in sweep.sites()), {}
    for lag in range(lags + 1):
        if lag:
            future = future.apply([*late.transposed.operators, *sites, *early.transposed.operators])
        for key, block in to_sectors(future).items():
            if key not in rows:
                rows[key] = np.zeros((lags + 1, block.size), complex)
            rows[key][lag] = block.ravel()
    return rows
