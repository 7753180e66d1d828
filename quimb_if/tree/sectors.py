"""Making a `TreeState` from plain numpy blocks, and taking it apart into them again."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
import symmray as sr
from quimb.tensor import Tensor

from ..common import Array, require_memory
from ..tensors.symmetric import BlockPlace, from_pieces, symmetry_name, to_numpy
from .layout import Layout
from .legs import FUSED, Leg, Space, regrouped
from .state import TreeState
from .tensors import CHARGE_LEG, Tree, link, stem, without_idle_charge_leg

# For each site the sector of its legs; and a block with an axis for each site and each neutral leg.
Sectors = dict[tuple[int, ...], Array]


def product_state(
    modulus: int, legs: dict[str, Leg], vectors: Mapping[str, Array], layout: Layout
) -> TreeState:
    """The product of one vector of charge zero on each leg."""
    state = TreeState(modulus, legs)
    parts = {x: y[state.charges(x) == 0] if legs[x].weight else y for x, y in vectors.items()}

    def tensor(kets: list[str], bras: Sequence[str] = ()) -> Tensor:
        factors = [parts.get(ix, np.ones(1)) + 0j for ix in (*kets, *bras)]
        blocks = {(0,) * len(factors): reduce(np.multiply.outer, factors)}
        duals = [False] * len(kets) + [True] * len(bras)
        array = sr.FermionicArray.from_blocks(blocks, duals, 0, symmetry_name(modulus))
        return Tensor(array, (*kets, *bras))

    if layout.truncation is None:
        return replace(state, spine=(tensor(list(parts)),))
    spine, last = [], len(state.groups) - 1
    for k in range(last + 1):
        own = [stem(x) if x in layout.leaves else x for x, leg in legs.items() if leg.site == k]
        spine.append(tensor(own + [link(k - 1)] * (k > 0), [link(k)] * (k < last)))
    leaves = {x: tensor([x], [stem(x)]) for x in layout.leaves}
    return replace(state, spine=tuple(spine), leaves=leaves)


def from_sectors(modulus: int, legs: dict[str, Leg], blocks: Sectors) -> TreeState:
    """A state of one tensor. Within a sector, basis states are in the order of their positions."""
    state = TreeState(modulus, legs)
    inds, neutral = list(map(FUSED.join, state.groups)), [x for x in legs if not legs[x].weight]
    spaces, pieces = list(map(state.space, inds)), []
    for sectors, block in blocks.items():
        places = [space.place(sector) for space, sector in zip(spaces, sectors)]
        missing = -sum(charge for charge, _ in places) % modulus
        whole, sizes = _neutral_legs(block.shape[len(inds) :])
        pieces.append(([(missing, np.zeros(1, int)), *places, *whole], block[None]))
    charge_leg = sr.BlockIndex({places[0][0]: 1 for places, _ in pieces})
    array = from_pieces(pieces, [charge_leg, *(x.index for x in spaces), *sizes], modulus)
    tensor = Tensor(array, (CHARGE_LEG, *inds, *neutral))
    return replace(state, spine=(without_idle_charge_leg(tensor),))


def from_chain(
    modulus: int, legs: dict[str, Leg], sites: Sequence[dict[tuple[int, int, int], Array]]
) -> TreeState:
    """A spine, from `sites[k][left label, sector, right label]`.

    Each such block is (left, states of the sector, right, the site's neutral legs). A label need
    not tell the charge, so a link gets a copy of its states for every charge that the sites to its
    right can have.
    """
    state, spine = TreeState(modulus, legs), list[Tensor]()
    right, right_sizes = {(label, 0): np.zeros(1, int) for *_, label in sites[-1]}, {0: 1}
    for k in reversed(range(len(sites))):
        name = FUSED.join(state.groups[k])
        space, pieces, left, sizes = state.space(name), [], {}, dict[int, int]()
        for (label, sector, following), block in sites[k].items():
            place, (whole, more) = space.place(sector), _neutral_legs(block.shape[3:])
            for (theirs, charge), columns in right.items():
                mine = (charge - place[0]) % modulus
                if theirs == following and not (k == 0 and mine % 2):
                    if (label, mine) not in left:
                        left[label, mine] = sizes.get(mine, 0) + np.arange(len(block))
                        sizes[mine] = left[label, mine][-1].item() + 1
                    places = [(mine, left[label, mine]), place, (charge, columns), *whole]
                    pieces.append((places, block))
        indices = sr.BlockIndex(sizes), space.index, sr.BlockIndex(right_sizes, True), *more
        array = from_pieces(pieces, indices, modulus)
        inds = [link(k - 1) if k else CHARGE_LEG, name, *[link(k)] * bool(spine)]
        inds += [x for x, leg in legs.items() if leg.site == k and not leg.weight]
        spine.insert(0, Tensor(array if spine else array.squeeze(2), inds))
        right, right_sizes = left, sizes
    return replace(state, spine=(without_idle_charge_leg(spine[0]), *spine[1:]))


def from_sparse(
    modulus: int, legs: dict[str, Leg], shape: list[int], table: Array, values: Array, cutoff: float
) -> TreeState:
    """A spine, from the few entries of a state of charge zero, by one SVD for each link.

    A row of `table` has the index on each neutral leg, whose sizes are `shape`, and then the
    position on each site. The whole tensor would be far too large, so only used rows are held.
    """
    state, least = TreeState(modulus, legs), cutoff * np.linalg.norm(values)
    rest, sites = {0: (table, values[:, None])}, list[dict]()  # by the charge of the link
    for group in state.groups[::-1]:
        space, pieces = state.space(FUSED.join(group)), defaultdict(list)
        for right, (rows, matrix) in rest.items():
            for sector, size, places, mine in _by_sector(space, rows[:, -1]):
                left = (right + space.place(sector)[0]) % modulus
                pieces[left].append((sector, right, size, places, rows[mine, :-1], matrix[mine]))
        rest, site = {}, {}
        for left, parts in pieces.items():
            rows, where = np.unique(np.vstack([x[4] for x in parts]), False, True, axis=0)
            blocks, used = [], [np.unique(x[3], return_inverse=True) for x in parts]
            for (*_, matrix), (kept, column) in zip(parts, used):
                blocks.append(np.zeros((len(rows), len(kept), matrix.shape[1]), complex))
                blocks[-1][where.ravel()[: len(matrix)], column], where = (
                    matrix,
                    where[len(matrix) :],
                )
            matrix = np.hstack([x.reshape(len(rows), -1) for x in blocks])
            if group != state.groups[0]:
                u, s, matrix = np.linalg.svd(matrix, full_matrices=False)
                if not len(matrix := matrix[s > least]):
                    continue
                rest[left] = rows, (u * s)[:, s > least]
            for (sector, right, size, *_), (kept, _), x in zip(parts, used, blocks):
                own, matrix = np.hsplit(matrix, [x[0].size])
                require_memory(3.0 * len(own) * size * x.shape[2], "This start", "Lower max_bond")
                block = np.zeros((len(own), size, x.shape[2]), complex)
                block[:, kept] = own.reshape(len(own), *x.shape[1:])
                if group == state.groups[0]:  # its rows are those of the neutral legs
                    whole = np.zeros((*shape, *block.shape[1:]), complex)
                    whole[tuple(rows.T)] = block if shape else block[0]
                    block = np.moveaxis(whole, (-2, -1), (0, 1))[None]
                site[left, sector, right] = block
        sites.insert(0, site)
    return from_chain(modulus, legs, sites)


def to_sectors(state: Tree) -> Sectors:
    """The blocks of a state of one tensor, as `from_sectors` takes them."""
    tensor, inds = regrouped(state.spine[0], *state.groups), list(map(FUSED.join, state.groups))
    first, found = int(CHARGE_LEG in tensor.inds), Sectors()
    array = tensor.transpose(*[CHARGE_LEG] * first, *inds, *state.neutral).data.phase_sync()
    for charges, block in () if state.is_zero else array.blocks.items():
        listed = zip(map(state.space, inds), array.indices[first:], charges[first:])
        axes = [_by_sector(space, space.positions(index, q)) for space, index, q in listed]
        block = to_numpy(block).reshape(block.shape[first:])
        for choice in product(*axes):
            sectors, sizes, theirs, ours = zip(*choice)
            if (piece := block[np.ix_(*ours)]).any():
                found[sectors] = np.zeros(sizes + piece.shape[len(inds) :], complex)
                found[sectors][np.ix_(*theirs)] = piece
    return found


def _neutral_legs(sizes: Sequence[int]) -> tuple[list[BlockPlace], list[sr.BlockIndex]]:
    """The places of a piece that fills neutral legs of these sizes, and their indices."""
    return [(0, np.arange(n)) for n in sizes], [sr.BlockIndex({0: n}) for n in sizes]


def _by_sector(space: Space, positions: Array) -> list[tuple[int, int, Array, Array]]:
    """Each sector among `positions`: its size, and where they lie in it and among themselves."""
    found = []
    for sector in set(space.sectors[positions].tolist()):
        members = np.flatnonzero(space.sectors == sector)
        ours = np.flatnonzero(space.sectors[positions] == sector)
        found.append((sector, len(members), members.searchsorted(positions[ours]), ours))
    return found
