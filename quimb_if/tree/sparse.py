"""Applying a `SparseOp` or a `ControlledOp`: to a few tensors at once, or zipped along the spine.

  |       |       |
[ g ]---[ g ]---[ g ]     the operator, split by sites
  |       |       |
[ 0 ]---[ 1 ]---[ 2 ]     the stretch of the spine that holds its legs
"""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np
import symmray as sr
from autoray import get_lib_fn
from quimb.tensor import Tensor, TensorNetwork, tensor_network_1d_compress

from ..common import Array, require_memory, tuned
from ..tensors.splitting import Cut, Truncation, ZeroTensorError, discarded
from ..tensors.symmetric import Symmetric, converted, from_entries
from .legs import FUSED, regrouped
from .operators import PARITY_LEG, ControlledOp, SparseOp
from .tensors import (
    CHARGE_LEG,
    AnyTree,
    ChargeLeg,
    Tree,
    centred,
    from_the_centre,
    link,
    split,
    without_idle_charge_leg,
)
from .workspace import OUT, block_pattern

_MOST_JOINED = 4  # sites, whose first legs together are no larger than a bond of their operator


def after_sparse(state: AnyTree, op: SparseOp) -> AnyTree:
    """Apply the operator. The centre ends at the far end of the sites that it touches."""
    work, is_charged = state.workspace, all(state.legs[x].weight for x in op.legs)
    if state.is_whole and is_charged and op.diagonal is not None:
        (tensor,) = state.spine
        key: Hashable = op, tuple(state.legs.values()), tensor.inds, block_pattern(tensor.data)
        factors = work.kept(key, lambda: _as_factors(state, op))
        return state.holding(0, Tensor(tensor.data * factors, tensor.inds))

    own = ChargeLeg.of(state)
    key = op, own.charges.tobytes(), own.is_leg, id(state.open_legs or None)
    # The state's open legs are kept too, so that their identity outlives the key that holds it.
    parts, _ = work.kept(key, lambda: (_Parts(state, op, own), state.open_legs))
    order, legs = from_the_centre(state, min(parts.sites), max(parts.sites)), parts.open_legs
    state = centred(state, order[0])
    # Zipping pays where the sites together would be most of the state, or have many legs.
    is_local = len(parts.sites) == len(order) <= min(_MOST_JOINED, len(state.spine) - 1)
    if order[1:]:
        state = (
            _joined(state, parts, order, op.cutoff_share)
            if is_local
            else _zipped(state, parts.split(order))
        )
    else:
        tensor = state.spine[state.centre] if state.spine[1:] else with_first_legs_apart(state)
        state = state.holding(state.centre, parts.whole @ tensor)
    is_empty = not all(state.spine[k].data.num_blocks for k in order)
    if is_empty or (work.layout.truncation and not state.norm()):
        raise ZeroTensorError
    spine = list(state.spine)
    for k in order:
        spine[k] = spine[k].reindex({ix: ix[:-1] for ix in spine[k].inds if ix[-1] == OUT})
    if not legs:
        return replace(state, spine=tuple(spine))
    if len(legs) == 1:
        spine[0], legs = without_idle_charge_leg(spine[0]), {}
    return replace(state, spine=tuple(spine), open_legs=legs)


def with_first_legs_apart(state: Tree) -> Tensor:
    """The one tensor of a spine, with an index for each first leg. Fused legs keep blocks few."""
    others = [group[1:] for group in state.groups if group[1:] and state.is_whole]
    return regrouped(state.spine[0], *(group[:1] for group in state.groups), *others)


def _as_factors(state: Tree, op: SparseOp) -> Symmetric:
    """The array that multiplies one tensor entry by entry, however its legs are fused."""
    (tensor,), diagonal, blocks = state.spine, op.diagonal, {}
    assert diagonal is not None
    firsts = [ix.split(FUSED)[0] for ix in tensor.inds]
    diagonal = diagonal.transpose([list(op.legs).index(x) for x in firsts if x in op.legs])
    diagonal = diagonal.reshape([op.legs[x].shape[0] if x in op.legs else 1 for x in firsts])
    spaces = {k: state.space(ix) for k, ix in enumerate(tensor.inds) if firsts[k] in op.legs}
    for charges in tensor.data.blocks:
        block = diagonal
        for axis, space in spaces.items():
            positions = space.positions(tensor.data.indices[axis], charges[axis])
            block = block.take(positions // math.prod(space.shape[1:]), axis)
        blocks[charges] = state.workspace.cast(block)
    return tensor.data.copy_with(blocks=blocks, phases={})


def _as_tensor(state: Tree, op: SparseOp, own: ChargeLeg) -> tuple[Tensor, dict[str, Array]]:
    """The operator as one tensor, and the open legs of the state after it.

    It acts on `c*` too, if it changes the charge or has open legs.
    """
    outputs, inputs, added, volume = [], [], np.zeros(len(op.values), int), 1.0
    for name, (out, into, shape) in op.legs.items():
        if is_charged := state.legs[name].weight:
            after = before = state.charges(name)
        else:
            after, before = (np.zeros(size, int) for size in shape)
        outputs.append((name + OUT, after, out))
        inputs.append((name, before, into))
        added = (added + after[out] - before[into]) % state.modulus
        volume *= 1.5 * shape[0] if is_charged else math.prod(shape)
    require_memory(volume, "An operator on this state", "Use fewer levels")
    values, legs = op.values, {}
    if added.any() or op.open_legs:
        known = own.open_legs | {PARITY_LEG: own.charges % 2}
        require_memory(float(len(values)) * len(own.charges), "These open legs", "Open fewer")
        meets = np.ones((len(values), len(own.charges)), bool)
        for name in known.keys() & op.open_legs.keys():
            meets &= op.open_legs[name][:, None] == known[name]
        entry, before = np.nonzero(meets)
        legs = {CHARGE_LEG: (own.charges[before] - added[entry]) % state.modulus}
        legs |= {name: x[before] for name, x in own.open_legs.items() if name not in op.open_legs}
        legs |= {name: x[entry] for name, x in op.open_legs.items() if name not in known}
        states, after = np.unique(np.array(list(legs.values())).T, axis=0, return_inverse=True)
        require_memory(len(states) * len(own.charges) * volume, "These open legs", "Open fewer")
        legs, values = dict(zip(legs, states.T)), values[entry]
        outputs, inputs = ([(ix, q, at[entry]) for ix, q, at in x] for x in (outputs, inputs))
        outputs.insert(0, (CHARGE_LEG + OUT, legs[CHARGE_LEG], after.ravel()))
        inputs[:0] = [(CHARGE_LEG, own.charges, before)] * own.is_leg
    # With the inputs in reverse, a fermionic array acts as the plain matrix.
    inds, charges, where = zip(*outputs, *inputs[::-1])
    return Tensor(from_entries(where, values, charges, len(inputs), state.modulus), inds), legs


class _Parts:
    """An operator as the tensors that states like this one take, and their open legs after it."""

    def __init__(self, state: Tree, op: SparseOp, own: ChargeLeg) -> None:
        work, (self.tensor, self.open_legs) = state.workspace, _as_tensor(state, op, own)
        if work.options.is_real:  # before a split can bring phases in
            self.tensor = Tensor(converted(self.tensor.data, np.real), self.tensor.inds)
        self.homes = {x: state.holder(x) for x in op.legs}
        self.homes |= {CHARGE_LEG: 0} if self.open_legs else {}
        self.sites, self.cast = set(self.homes.values()), work.cast
        cutoff = work.layout.truncation.cutoff if work.layout.truncation else 0.0
        self.cut = Truncation(None, max(1e-14, tuned.INNER * tuned.FINE * cutoff))
        self._splits: dict[range, dict[int, Tensor]] = {}

    def _cast(self, tensor: Tensor) -> Tensor:
        return Tensor(converted(tensor.data, self.cast), tensor.inds)

    @cached_property
    def whole(self) -> Tensor:
        return self._cast(self.tensor)

    def on(self, site: int, tensor: Tensor) -> list[str]:
        """The indices of a tensor that are legs of the operator on this site."""
        return [ix for ix in tensor.inds if self.homes.get(ix.rstrip(OUT)) == site]

    def split(self, order: range) -> dict[int, Tensor]:
        """Its tensor for each of these sites. All but the first are isometries."""
        if order not in self._splits:
            found, tensor = dict[int, Tensor](), self.tensor
            for k, site in enumerate(order[:0:-1]):
                left = [ix for ix in tensor.inds if ix in (*self.on(site, tensor), f"g{k - 1}")]
                found[site], tensor = split(tensor, left, f"g{k}", self.cut, [])
            self._splits[order] = {k: self._cast(found.get(k, tensor)) for k in order}
        return self._splits[order]


def _joined(state: AnyTree, gate: _Parts, order: range, share: float) -> AnyTree:
    """Contract the sites with the whole operator, and split them off again one by one."""
    cut, log, spine = state.workspace.layout.truncation, list[Cut](), list(state.spine)
    assert cut is not None
    cut = replace(cut, cutoff=max(share * cut.cutoff, 1e-14))
    sizes = [n for k in order for n in spine[k].shape]
    inner = math.prod(spine[k].ind_size(link(k)) for k in sorted(order)[:-1])
    require_memory(math.prod(sizes) / inner**2, "The state between slices", "Lower max_state_bond")
    rest = state.workspace.contract([*(spine[k] for k in order), gate.whole])
    if not rest.data.num_blocks:
        raise ZeroTensorError
    for k in order[:-1]:
        left = [ix for ix in rest.inds if ix in (*spine[k].inds, *gate.on(k, rest))]
        spine[k], rest = split(rest, left, link(min(k, k + order.step)), cut, log)
    spine[order[-1]], lost = rest, state.discarded_weight + discarded(log)
    return replace(state, spine=tuple(spine), centre=order[-1], discarded_weight=lost)


def _zipped(state: AnyTree, gate: dict[int, Tensor]) -> AnyTree:
    """Contract and truncate site by site. The cut is gentle, as the gauge is only nearly right."""
    cut, log = state.workspace.layout.truncation, list[Cut]()
    assert cut is not None
    sizes = (sum(math.prod(x.shape) for x in state.spine[k].data.blocks.values()) for k in gate)
    entries = 4 * max(sizes) * max(max(t.shape) for t in gate.values())
    require_memory(entries, "The state between slices", "Set or lower max_state_bond")
    if len(gate) > 2:  # between two sites the gauge is right
        cut = Truncation(cut.max_bond and 2 * cut.max_bond, tuned.ZIP_SHARE * cut.cutoff)
    sites = sorted(gate)
    tensors = [Tensor(t.data, t.inds, f"S{k}") for k in sites for t in (state.spine[k], gate[k])]
    tn = tensor_network_1d_compress(
        TensorNetwork(tensors, virtual=True),
        method="zipup",
        site_tags=[f"S{k}" for k in reversed(gate)],
        canonize=False,
        permute_arrays=False,
        optimize=state.workspace.paths,
        compress_opts=cut.options(log),
        inplace=True,
    )
    found, spine = {k: tn[f"S{k}"] for k in sites}, list(state.spine)
    names = {ix: link(k) for k in sites[:-1] for ix in found[k].bonds(found[k + 1])}
    for k, tensor in found.items():
        spine[k] = Tensor(tensor.data, [names.get(ix, ix) for ix in tensor.inds])
    lost = state.discarded_weight + discarded(log)
    return replace(
        state, spine=tuple(spine), centre=list(gate)[-1], discarded_weight=lost, has_slack=True
    )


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
