"""Applying `BlockOp`s, in one sweep along the spine that also truncates it.

Where a leg has a leaf, only the leaf and the site's first leg take part:

        x                       x                          x
        |                       |                          |
    --[site]--   -->   --[rest]-[part]    -->   --[rest]-[part']     and then rest and part'
        |                       |                          |         are one tensor again
      (leaf)                  (leaf)                     (leaf')
        |                       |                          |
        y                       y                          y
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from quimb.tensor import Tensor

from ..common import tuned
from ..tensors.paths import Paths
from ..tensors.splitting import Cut, Truncation, discarded
from .legs import FUSED, loose, regrouped, space_of, unfused
from .operators import BlockOp
from .tensors import AnyTree, Tree, centred, from_the_centre, link, split, stem
from .workspace import OUT, IndexMap


def after_blocks(state: AnyTree, ops: Sequence[BlockOp], new_leaves: Sequence[str] = ()) -> AnyTree:
    """Apply the operators in their order, and give each of `new_leaves` a leaf.

    The sweep covers the operators' sites, or the whole spine if any link has slack or there are no
    operators. It truncates every link on its way, and the centre stays where it ends.
    """
    cut, legs = state.workspace.layout.truncation, dict(state.legs)
    on: list[list[BlockOp]] = [[] for _ in state.groups]
    for op in ops:
        on[legs[op.leg].site].append(op)
        if legs[op.leg].runs != op.runs:
            legs[op.leg] = replace(legs[op.leg], runs=op.runs)
    if cut is None or (state.is_whole and not new_leaves):
        return replace(state, spine=(_on_one_tensor(state, on),), legs=legs)

    sites = [k for k, own in enumerate(on) if own or state.has_slack or not ops]
    order, log = from_the_centre(state, sites[0], sites[-1]), list[Cut]()
    state, gentle = centred(state, order[0]), Truncation(None, tuned.INNER * cut.cutoff)
    spine, leaves = list(state.spine), dict(state.leaves)
    for k in order:
        first, *others = state.groups[k]
        for leg in (x for x in others if x in new_leaves):
            leaves[leg], spine[k] = split(spine[k], [leg], stem(leg), gentle, log)
        for op in on[k]:
            if (leg := op.leg) not in leaves:
                spine[k] = _product(state, spine[k], op)
                continue
            rest, part = None, regrouped(spine[k], [first])
            if (idle := [ix for ix in part.inds if ix not in (first, stem(leg))])[1:]:
                rest, part = split(part, idle, "q", gentle, log)
            grown = loose(_product(state, leaves[leg] @ part, op))
            leaves[leg], part = split(grown, [leg], stem(leg), gentle, log)
            spine[k] = part if rest is None else rest @ part
        if held := [x for x in others if x not in leaves]:
            spine[k] = regrouped(spine[k], [first], held)
        if k != order[-1]:
            name, following = link(min(k, k + order.step)), k + order.step
            left = [ix for ix in spine[k].inds if ix != name]
            isometry, carried = split(spine[k], left, "new", cut, log)
            spine[k] = isometry.reindex_({"new": name})
            spine[following] = (carried @ spine[following]).reindex_({"new": name})
    state = replace(state, spine=tuple(spine), leaves=leaves, legs=legs, centre=order[-1])
    return replace(state, discarded_weight=state.discarded_weight + discarded(log), has_slack=False)


def _on_one_tensor(state: Tree, on: list[list[BlockOp]]) -> Tensor:
    """Sites of just two legs need no fusing back and forth, and go in one contraction."""
    (tensor,), alone = state.spine, {}
    for group, ops in zip(state.groups, on):
        if len(group) == 2 and ops and not _is_thin(state, tensor, ops[0]):
            alone[FUSED.join(group)] = ops[0]
        elif ops:
            # Fused legs keep the blocks few. The first stays out if other operators need it apart.
            is_apart = FUSED.join(group[1:]) in tensor.inds
            for op in ops:
                tensor = _product(state, tensor, op)
            tensor = regrouped(tensor, group[is_apart:])
    tensor = regrouped(tensor, *(name.split(FUSED) for name in alone))
    matrices = {ix: _index_map(state, op).on(tensor, ix) for ix, op in alone.items()}
    return state.workspace.acted(tensor, matrices)


def _product(state: Tree, tensor: Tensor, op: BlockOp) -> Tensor:
    """Apply the operator as one matrix product, with all other indices of the tensor fused."""
    pair, matrix = [state.groups[state.legs[op.leg].site][0], op.leg], _index_map(state, op)
    tensor, name = regrouped(tensor, pair[:1], pair[1:]), FUSED.join(pair)
    if (others := [ix for ix in tensor.inds if ix not in pair])[1:]:
        tensor = tensor.fuse({name: pair, "rest": others})
    else:
        tensor = tensor.transpose(*pair, *others).fuse({name: pair})
    moved = _real_product(state.workspace.paths, tensor, op, matrix)
    if moved is None and _is_thin(state, tensor, op):
        moved = _thin_product(tensor, op, matrix)
    if moved is None:
        moved = (Tensor(matrix.on(tensor, name), (OUT, name)) @ tensor).reindex_({OUT: name})
    return unfused(moved, "rest", others) if others[1:] else moved


def _is_thin(state: Tree, tensor: Tensor, op: BlockOp) -> bool:
    """Whether one long leg is nearly all of a tensor, so that the operator is best never made."""
    length = len(state.legs[op.leg].charges)
    is_long = length > tuned.WHOLE_BOND and tensor.size < length**2
    return op.matrix.has_factors and is_long and state.workspace.options.is_on_host


def _thin_product(tensor: Tensor, op: BlockOp, matrix: IndexMap) -> Tensor:
    array, source, target, blocks = tensor.data, matrix.source, matrix.target, {}
    for sector, block in array.blocks.items():
        rows = target.positions(target.index, sector[0])
        columns = source.positions(array.indices[0], sector[0])
        moved = op.matrix.times(rows, columns, block.reshape(len(block), -1))
        blocks[sector] = moved.reshape(len(rows), *block.shape[1:])
    indices = target.index, *array.indices[1:]
    return Tensor(array.copy_with(indices=indices, blocks=blocks), tensor.inds)


def _real_product(paths: Paths, tensor: Tensor, op: BlockOp, matrix: IndexMap) -> Tensor | None:
    """A large block of sector zero takes half the time in the operator's real form."""
    array, source, target = tensor.data, matrix.source, matrix.target
    if array.sectors != ((0, 0),) or source.modulus == 2:
        return None
    block, is_double = array.blocks[0, 0], (array.backend, array.dtype) == ("numpy", "complex128")
    if len(block) < tuned.REAL_SIZE or not is_double or op.matrix.real_form is None:
        return None
    basis, real = op.matrix.real_form
    into = basis[source.neutral.searchsorted(source.positions(array.indices[0], 0))]
    out = basis[source.neutral.searchsorted(target.positions(target.index, 0))]
    rotated = np.ascontiguousarray(into.conj().T @ block).view(float)
    moved = paths.contract([real, rotated], ((0, 1), (1, 2)), (0, 2))
    blocks = {(0, 0): out @ np.ascontiguousarray(moved).view(complex)}
    indices = target.index, array.indices[1]
    return Tensor(array.copy_with(indices=indices, blocks=blocks), tensor.inds)


def _index_map(state: Tree, op: BlockOp) -> IndexMap:
    def make() -> IndexMap:
        leg = state.legs[op.leg]
        first = state.legs[state.groups[leg.site][0]]
        spaces = (space_of(state.modulus, (first, x)) for x in (leg, replace(leg, runs=op.runs)))
        return IndexMap(partial(op.matrix.matrix_on, state.workspace.cast), *spaces)

    return state.workspace.latest(op.leg, [op.matrix], make)
