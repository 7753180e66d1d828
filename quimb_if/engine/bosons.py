"""The steps of a bath of bosons, on its even leg of the state; and closing that leg."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import symmray as sr
from autoray import get_lib_fn
from quimb.tensor import Tensor

from ..common.checks import Array
from ..slices.bosons import Exchange
from ..slices.gate import MODE_LEGS
from ..tensors.symmetric import on_own_backend
from .boundary import Boundary
from .state import State, boson_leg, regrouped


@on_own_backend
def exchanged(boundary: Boundary, state: State, exchanges: Sequence[Exchange]) -> State:
    for exchange in exchanges:
        number, coupling, site = exchange
        turn = None if coupling.is_small else coupling.turn
        state = boundary.apply(state, turn) if turn else state
        if state.is_zero:
            break
        if turn is coupling.turn and (len(state.spine) == 1 or coupling.is_local):
            state = replace(state, spine=(_stepped(boundary, state, exchange), *state.spine[1:]))
        else:
            gate = boundary.kept(exchange, partial(coupling.gate, site, boson_leg(number)))
            state = boundary.apply(state, gate)
        state = boundary.apply(state, turn.inverse) if turn else state
    return state


def _stepped(boundary: Boundary, state: State, exchange: Exchange) -> Tensor:
    """The first site. The wires and modes only choose the matrix, so they are batch indices."""
    (number, coupling, site), flavours = exchange, state.flavours
    wires = [f"w{f}" for f in range(flavours if len(state.spine) == 1 else 1)]
    bonds = [parts[1:] for parts in map(state.parts_of, range(flavours)) if parts[1:]]
    tensor = regrouped(state.spine[0], *([ix] for ix in wires), *(bonds * state.is_whole))
    array, leg, modes = tensor.data, boson_leg(number), MODE_LEGS * (len(coupling.labels) > 1)
    axes = [tensor.inds.index(ix) for ix in (*wires, *modes)]
    last = tensor.inds.index(leg)
    order = *axes, *(k for k in range(tensor.ndim) if k not in (*axes, last)), last
    back, transpose = tuple(np.argsort(order).tolist()), get_lib_fn(array.backend, "transpose")

    def matrices(charges: tuple[int, ...]) -> Array:
        values = [state.space(ix).charges[0] == q for ix, q in zip(wires, charges)]
        chosen = np.ix_(*values, *[[0]] * (flavours - len(wires)))
        ket, bra = (x[chosen] for x in coupling.on_wires)
        shape = ket.shape[: len(wires)] + ket.shape[-2:] * bool(modes)
        return boundary.cast(site.matrices[ket.reshape(shape), bra.reshape(shape)].mT)

    known, blocks = boundary.kept((exchange, len(wires)), dict), {}
    for sector, block in array.blocks.items():
        if (charges := tuple(sector[axis] for axis in axes[: len(wires)])) not in known:
            known[charges] = matrices(charges)
        shape = (block := transpose(block, order)).shape
        moved = block.reshape(*shape[: len(axes)], -1, shape[-1]) @ known[charges]
        blocks[sector] = transpose(moved.reshape(*shape[:-1], -1), back)
    size = sr.BlockIndex({0: site.matrices.shape[2]})
    indices = tuple(size if ix == leg else x for ix, x in zip(tensor.inds, array.indices))
    return Tensor(array.copy_with(indices=indices, blocks=blocks), tensor.inds)


@on_own_backend
def closed(boundary: Boundary, state: State, rows: Sequence[Array]) -> State:
    """Without the bonds of bosons, each of which is contracted with its row."""
    if not rows:
        return state
    first, legs = state.spine[0], tuple(map(boson_leg, range(len(rows))))
    kept = [k for k, ix in enumerate(first.inds) if ix not in legs]
    inputs, output = (first.inds, *((ix,) for ix in legs)), tuple(first.inds[k] for k in kept)
    array, vectors = first.data.phase_sync(), list(map(boundary.cast, rows))
    blocks = {
        tuple(sector[k] for k in kept): boundary.paths.contract([block, *vectors], inputs, output)
        for sector, block in array.blocks.items()
    }
    array = array.copy_with(indices=tuple(array.indices[k] for k in kept), blocks=blocks)
    return replace(state, spine=(Tensor(array, output), *state.spine[1:]))
