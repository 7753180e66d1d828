"""Measuring a state: some legs are closed by rows, and the rest comes back as a numpy array.

`Ends` has rows for each charged leg but the first of a site. The first row, of charge zero, closes
the leg. Any further ones, of charge one, are *probes*, which are read one at a time while all other
legs are closed. What stays open are the first legs of all sites, and then the neutral legs.
"""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from autoray import do
from quimb.tensor import Tensor

from ..common import Array
from ..tensors.symmetric import converted, on_own_backend, to_entries, to_numpy, to_plain
from .legs import FUSED, Space, loose, space_of
from .operators import Cast
from .tensors import CHARGE_LEG, STACK_LEG, AnyTree, ChargeLeg, Tree
from .workspace import OUT, IndexMap, block_pattern

Ends = Mapping[str, Array]
_MOST_ENTRIES = 16_000  # of a reading, beyond which the sites are probed one at a time


def measured(state: Tree, ends: Ends) -> tuple[Array, dict[str, Array]]:
    """The open legs as one flat array, and for each leg with probes one such array for each."""
    size = math.prod(len(state.charges(group[0])) for group in state.groups)
    if state.is_zero:
        return np.zeros(size * math.prod(state.neutral.values()), complex), {}
    rounds = [[leg for leg, rows in ends.items() if len(rows) > 1]]
    if rounds[0] and size * math.prod(map(len, ends.values())) > _MOST_ENTRIES:
        rounds = [own for group in state.groups if (own := [x for x in group if x in rounds[0]])]
    found = {}
    for probed in rounds:
        array, closed = by_charge_leg(state, ends, probed)
        array = array.sum(axis=0)
        for axis, legs in enumerate(closed):
            rows, first = array[:, *(0,) * axis, :, *(0,) * (len(closed) - axis - 1)], 1
            for leg in (x for x in legs if x in probed):
                found[leg] = rows[:, first : (first := first + len(ends[leg]) - 1)].T
    return array.reshape(len(array), -1)[:, 0], found


def by_charge_leg(
    state: Tree, ends: Ends, probed: Container[str] = ()
) -> tuple[Array, list[list[str]]]:
    """The reading as (state of `c*`, open legs, outputs of each closed index, any `k*`).

    The legs that each of those indices held come with it.
    """
    tensor, spaces = _with_ends(state, ends, probed)
    own, plans = ChargeLeg.of(state), state.workspace.plans
    sizes = [len(state.charges(group[0])) for group in state.groups]
    outputs = [space.shape[-1] for space in spaces.values()]
    outputs += [tensor.ind_size(ix) for ix in tensor.inds if ix == STACK_LEG]
    shape = len(own.charges), math.prod([*sizes, *state.neutral.values()]), *outputs
    array = np.zeros(math.prod(shape), complex)
    if blocks := [block.reshape(-1) for block in tensor.data.phase_sync().blocks.values()]:
        key = tensor.inds, block_pattern(tensor.data), shape, own.charges.tobytes()
        if key not in plans:
            plans[key] = _plan(state, tensor, spaces, own)
        where, source, sign = plans[key]
        flat = blocks[0] if len(blocks) == 1 else do("concatenate", blocks, like=blocks[0])
        array[where] = sign * to_numpy(flat)[source]
    return array.reshape(shape), [[x for x in ix.split(FUSED) if x in ends] for ix in spaces]


def closed(state: AnyTree, rows: Mapping[str, Array]) -> AnyTree:
    """Contract each of these neutral legs with its row. The legs are then gone."""
    work = state.workspace
    for place in {state.holder(leg) for leg in rows}:
        tensor = state.spine[place]
        legs, array = [x for x in rows if x in tensor.inds], tensor.data.phase_sync()
        kept = [k for k, ix in enumerate(tensor.inds) if ix not in rows]
        inputs, output = (tensor.inds, *((x,) for x in legs)), tuple(tensor.inds[k] for k in kept)
        vectors = [work.cast(rows[x]) for x in legs]
        blocks = {
            tuple(sector[k] for k in kept): work.paths.contract([block, *vectors], inputs, output)
            for sector, block in array.blocks.items()
        }
        array = array.copy_with(indices=tuple(array.indices[k] for k in kept), blocks=blocks)
        state = state.holding(place, Tensor(array, output))
    return replace(state, legs={x: y for x, y in state.legs.items() if x not in rows})


def reduced(state: AnyTree, ends: Ends) -> AnyTree:
    """The state as one tensor, in which the legs that `ends` closes have the size one."""
    tensor, spaces = _with_ends(state, ends, ())
    names = {ix: ix.split(FUSED)[: len(space.shape)] for ix, space in spaces.items()}
    tensor = tensor.reindex({ix: FUSED.join(parts) for ix, parts in names.items()})
    legs = state.legs | {x: replace(state.legs[x], runs=((0, 1),)) for x in ends}
    return replace(state, spine=(tensor,), leaves={}, legs=legs, centre=0)


@on_own_backend
def overlap(bra: Tree, ket: Tree, legs: Sequence[str]) -> tuple[Array, Array, Array]:
    """The sum of conj(bra[i, rest]) ket[j, rest], where i and j count the states of `legs`.

    Returns the rows i, the columns j and the values of all entries that its blocks hold.
    """

    def mirrored(tensor: Tensor) -> Tensor:
        inds = [ix if ix in bra.legs and ix not in legs else ix + OUT for ix in tensor.inds]
        return Tensor(tensor.data.conj(), inds)

    def joined(sites: range) -> Tensor:
        kets, bras = (list(map(loose, _tensors_on(state, sites))) for state in (ket, bra))
        return bra.workspace.contract([*kets, *map(mirrored, bras)])

    # A search over all tensors at once can find a path that takes gigabytes more than two halves.
    sites = range(len(ket.spine))
    halves = [joined(x) for x in (sites[: len(sites) // 2], sites[len(sites) // 2 :]) if x]
    whole = bra.workspace.contract(halves).transpose(*(x + OUT for x in legs[::-1]), *legs)
    charges = list(map(ket.charges, legs))
    places, values = to_entries(whole.data, [*charges[::-1], *charges])
    shape, (rows, columns) = list(map(len, charges)), np.split(places, 2)
    rows, columns = (np.ravel_multi_index(tuple(x), shape) for x in (rows[::-1], columns))
    return rows, columns, values


def _tensors_on(state: Tree, sites: range) -> list[Tensor]:
    leaves = (leaf for leg, leaf in state.leaves.items() if state.holder(leg) in sites)
    return [*(state.spine[k] for k in sites), *leaves]


def closing_entries(first: int, ends: Sequence[Array], cast: Cast) -> Callable[..., Array]:
    """The entries of the map that closes the legs of one index, but for a `first` of this size.

    Its output 0 closes them all. Then comes each probe, with the other legs closed.
    """
    counts, shape = [len(end) - 1 for end in ends], (first, *(end.shape[1] for end in ends))
    starts, outputs = np.cumsum([0, *counts]), 1 + sum(counts)

    def entries(rows: Array, columns: Array) -> Array:
        after, output = np.divmod(rows, outputs)
        before, *states = np.unravel_index(columns, shape)
        matrix = after[:, None] == before
        for end, start, state in zip(ends, starts, states):
            row = (output - start) * ((output > start) & (output < start + len(end)))
            matrix = matrix * end[row[:, None], state]
        return cast(matrix)

    return entries


def _with_ends(state: Tree, ends: Ends, probed: Container[str]) -> tuple[Tensor, dict[str, Space]]:
    """The state contracted with `ends`, and the space that each index which held them now has."""
    tensors, spaces = [], {}
    for tensor in state.tensors:
        matrices = {}
        for index in tensor.inds:
            if legs := [x for x in index.split(FUSED) if x in ends]:
                key, mine = (index, *(x in probed for x in legs)), [ends[x] for x in legs]
                make = partial(_closer, state, index, dict(zip(legs, mine)), probed)
                closer = state.workspace.latest(key, mine, make)
                matrices[index], spaces[index] = closer.on(tensor, index), closer.target
        tensors.append(state.workspace.acted(tensor, matrices))
    return state.workspace.contract(tensors), spaces


def _closer(state: Tree, index: str, ends: Ends, probed: Container[str]) -> IndexMap:
    rows, source = [x if leg in probed else x[:1] for leg, x in ends.items()], state.space(index)
    first, probes = source.legs[: -len(rows)], sum(map(len, rows)) - len(rows)
    outputs = replace(source.legs[-1], runs=((0, 1), (1, probes))[: 1 + bool(probes)])
    entries = closing_entries(source.shape[0] if first else 1, rows, state.workspace.cast)
    return IndexMap(entries, source, space_of(state.modulus, (*first, outputs)))


def _plan(
    state: Tree, tensor: Tensor, spaces: dict[str, Space], own: ChargeLeg
) -> tuple[Array, ...]:
    """Where symmray takes each entry, and with which sign, when it puts the open legs in front."""
    counter = iter(np.cumsum([1, *(math.prod(x.shape) for x in tensor.data.blocks.values())]))
    serials = converted(
        tensor.data, lambda x: next(counter) + np.arange(math.prod(x.shape)).reshape(x.shape)
    )
    names = {
        ix: FUSED.join([*ix.split(FUSED)[: len(space.shape) - 1], f"output{k}"])
        for k, (ix, space) in enumerate(spaces.items())
    }
    legs = {CHARGE_LEG: own.charges} if own.is_leg else {}
    legs |= {x: state.charges(x) for x in (*(group[0] for group in state.groups), *state.neutral)}
    legs |= {f"output{k}": space.charges[-1] for k, space in enumerate(spaces.values())}
    legs |= {ix: np.zeros(tensor.ind_size(ix), int) for ix in tensor.inds if ix == STACK_LEG}
    ordered = loose(Tensor(serials.copy_with(phases={}), [names.get(ix, ix) for ix in tensor.inds]))
    signed = to_plain(ordered.transpose(*legs).data, list(legs.values())).real.ravel().astype(int)
    where = np.flatnonzero(signed)
    return where, abs(signed[where]) - 1, np.sign(signed[where])
