"""Applying a `ControlledOp` within one tensor, where its controls are only batch indices."""

import numpy as np
import symmray as sr
from autoray import get_lib_fn
from quimb.tensor import Tensor

from .legs import regrouped
from .operators import ControlledOp
from .sparse import after_sparse, with_first_legs_apart
from .tensors import AnyTree


def after_controlled(state: AnyTree, op: ControlledOp) -> AnyTree:
    """Apply the operator, block by block. The centre stays where it is."""
    place, work = state.holder(op.leg), state.workspace
    if any(state.holder(x) != place for x in op.controls):
        return after_sparse(state, op.sparse)
    tensor = state.spine[place] if state.spine[1:] else with_first_legs_apart(state)
    tensor = regrouped(tensor, *([x] for x in op.controls))
    array = tensor.data
    axes = list(map(tensor.inds.index, op.controls))
    last = tensor.inds.index(op.leg)
    order = *axes, *(k for k in range(tensor.ndim) if k not in (*axes, last)), last
    back, transpose = tuple(np.argsort(order).tolist()), get_lib_fn(array.backend, "transpose")

    known, blocks = work.kept(op, dict), {}
    for sector, block in array.blocks.items():
        if (charges := tuple(sector[axis] for axis in axes)) not in known:
            chosen = np.ix_(*(state.charges(x) == q for x, q in zip(op.controls, charges)))
            known[charges] = work.cast(op.matrices[op.labels[chosen]].mT)
        shape = (block := transpose(block, order)).shape
        moved = block.reshape(*shape[: len(axes)], -1, shape[-1]) @ known[charges]
        blocks[sector] = transpose(moved.reshape(*shape[:-1], -1), back)
    indices = list(array.indices)
    indices[last] = sr.BlockIndex({0: op.matrices.shape[1]})
    array = array.copy_with(indices=tuple(indices), blocks=blocks)
    return state.holding(place, Tensor(array, tensor.inds))
