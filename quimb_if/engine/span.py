"""Many states on the same bonds, carried along as the few directions that they span."""

from dataclasses import replace

import numpy as np
from quimb.tensor import Tensor

from ..common.checks import Array
from ..slices import signs
from ..tensors.splitting import Truncation, ZeroTensorError
from ..tensors.symmetric import converted, direct_sum, on_own_backend, to_numpy
from .boundary import Boundary, split
from .state import CHARGE_LEG, SPAN_LEG, State, loose
from .sweep import Sweep

_CUT_EVERY = 8  # new directions


class Span:
    """State j is the sum of `weights[j, k]` times direction k. The weights are an isometry.

    The directions are one state with the open leg `SPAN_LEG`, so a step moves all of them at once.
    """

    def __init__(self, cutoff: float) -> None:
        self.truncation, self.weights = Truncation(None, cutoff), np.zeros((0, 0), complex)
        self.sweep: Sweep | None = None
        self._uncut = 0

    def advance(self) -> None:
        if self.sweep:
            self.sweep.advance()

    @on_own_backend
    def add(self, sweep: Sweep) -> None:
        """It must have just made the step that the span has, and is used up."""
        self.weights = np.pad(self.weights, ((0, 1), (0, 0)))
        if (state := sweep.state).is_zero:
            return
        self.weights = np.c_[self.weights, np.eye(1, len(self.weights), len(self.weights) - 1).T]
        state = replace(state, spine=(_with_legs(state.spine[0]), *state.spine[1:]))
        if self.sweep is None:
            self.sweep, sweep.state, sweep.stretch = sweep, state, None
            return
        self.sweep.state, self._uncut = (
            _joined(sweep.boundary, self.sweep.state, state),
            self._uncut + 1,
        )
        if self._uncut >= _CUT_EVERY:
            self._cut(self.sweep)

    def _cut(self, sweep: Sweep) -> None:
        state, self._uncut = sweep.state, 0
        for _ in range(0 if state.is_whole else 1 + state.centre_is_first):
            state = sweep.boundary.absorb(state, ())  # which brings the centre to the open leg
        try:
            isometry, rest = split(state.spine[0], [SPAN_LEG], "new", self.truncation, [])
        except ZeroTensorError:
            return
        self.weights = self.weights @ to_numpy(isometry.data.phase_sync().blocks[0, 0])
        rest = rest.reindex({"new": SPAN_LEG})
        sweep.state = replace(state, spine=(rest, *state.spine[1:]))

    def traces(self, reading: Array) -> Array:
        """Tr(reading rho) in each state."""
        if (sweep := self.sweep) is None:
            return np.zeros(len(self.weights), complex)
        wires = sweep.reader.by_charge_leg(sweep.closed(), sweep.ends(False))[0].sum(axis=0)
        rho = signs.from_wires(wires.reshape(len(wires), -1).T, sweep.state.flavours)
        return self.weights @ np.einsum(
            "ij,kji->k", reading, sweep.pending(rho) if sweep.pending else rho
        )


def _with_legs(tensor: Tensor) -> Tensor:
    for name in (ix for ix in (CHARGE_LEG, SPAN_LEG) if ix not in tensor.inds):
        tensor = Tensor(tensor.data.expand_dims(0, dual=False), (name, *tensor.inds))
    return tensor


def _joined(boundary: Boundary, first: State, second: State) -> State:
    """The direct sum, on the open leg and on all that ties a comb together."""
    if not first.is_whole:
        # Each sweep turns the spine's links around, so both states must come from the same one.
        first = (
            boundary.absorb(first, ()) if first.centre_is_first != second.centre_is_first else first
        )

    def summed(ours: Tensor, theirs: Tensor) -> Tensor:
        fused = [
            {ix: x.hashkey() for ix, x in zip(t.inds, t.data.indices) if "," in ix}
            for t in (ours, theirs)
        ]
        if fused[0] != fused[1]:
            ours, theirs = loose(ours), loose(theirs)
        axes = [k for k, ix in enumerate(ours.inds) if ix == SPAN_LEG or ix[0] in "rs"]
        array = direct_sum(ours.data, theirs.transpose(*ours.inds).data, axes)
        return Tensor(converted(array, boundary.cast), ours.inds)

    spine = list(map(summed, (_with_legs(first.spine[0]), *first.spine[1:]), second.spine))
    leaves = {a: summed(leaf, second.leaves[a]) for a, leaf in first.leaves.items()}
    for a, leaf in leaves.items():  # side by side they are no isometry
        leaves[a], rest = split(leaf, [f"b{a}"], "new", Truncation(None, 1e-7), [])
        f = first.flavour_of[a]
        spine[f] = rest @ spine[f]
        leaves[a], spine[f] = (x.reindex({"new": f"r{a}"}) for x in (leaves[a], spine[f]))
    return replace(first, spine=tuple(spine), leaves=leaves)
