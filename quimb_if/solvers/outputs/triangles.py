"""Correlators on a grid of two times, one triangle at a time."""

import math
from contextlib import suppress

import numpy as np

from ...accuracy import policy
from ...baths.influence import Reversed
from ...common import Array, counted
from ...common.memory import fits
from ...engine.sweep import Sweep, site_operators
from ...impurity.operators import without_noise
from ...slices import signs
from ...slices.gate import Gate
from ...slices.legs import wire_leg
from ...tensors.splitting import Truncation, ZeroTensorError
from ...tensors.symmetric import on_own_backend
from ...tree.layout import Layout
from ...tree.measure import by_charge_leg, closed
from ...tree.sectors import Sectors, product_state, to_sectors
from ...tree.stack import as_stack, spanned, stacked
from .guards import watch

_CUT_EVERY = 8  # new directions
# An operator read at the later time; one inserted at the earlier time; and whether on the ket.
Triangle = tuple[Array, Array, bool]


class Span:
    """State j is the sum of `weights[j, k]` times direction k. The weights are an isometry.

    The directions are one stack of states, so a step moves all of them at once.
    """

    def __init__(self, cutoff: float) -> None:
        self.truncation, self.weights = Truncation(None, cutoff), np.zeros((0, 0), complex)
        self.sweep: Sweep | None = None
        self._uncut = 0

    def advance(self) -> None:
        if self.sweep:
            self.sweep.advance()

    def add(self, sweep: Sweep) -> None:
        """Add the state of a sweep that has just made the span's step. That uses the sweep up."""
        self.weights = np.pad(self.weights, ((0, 1), (0, 0)))
        if sweep.state.is_zero:
            return
        self.weights = np.c_[self.weights, np.eye(1, len(self.weights), len(self.weights) - 1).T]
        if self.sweep is None:
            self.sweep, sweep.state, sweep.dense_path = sweep, as_stack(sweep.state), None
            return
        self.sweep.state = stacked(self.sweep.state, sweep.state)
        self._uncut = (self._uncut + 1) % _CUT_EVERY
        if not self._uncut:
            with suppress(ZeroTensorError):
                self.sweep.state, weights = spanned(self.sweep.state, self.truncation)
                self.weights = self.weights @ weights

    @on_own_backend
    def traces(self, reading: Array) -> Array:
        """Tr(reading rho) in each state."""
        if (sweep := self.sweep) is None:
            return np.zeros(len(self.weights), complex)
        state = closed(sweep.state, sweep.closings())
        wires = by_charge_leg(state, sweep.ends(False))[0].sum(axis=0)
        rho = signs.from_wires(wires.reshape(len(wires), -1).T, len(state.groups))
        rho = sweep.pending(rho) if sweep.pending else rho
        return self.weights @ np.einsum("ij,kji->k", reading, rho)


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
        sides = (signs.insertion(x, flavours, on_ket) for _, x, on_ket in triangles)
        self.kicks = [Gate.sandwich(flavours, *each) for each in sides]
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
    sectors = 3**flavours if early.entries.diagonal is None else 1
    if not fits(2.0 * copies * lags * bonds * sectors):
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
