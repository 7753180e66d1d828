"""Impurity and leads between two slices, as quimb tensors on fermionic arrays. Plain data.

The state is a comb. Its spine has one site for each flavour, and a large bond hangs on it by an
isometric leaf, which maps it to the few states that the run uses. A small state is one tensor.

Indices: `w{f}` is a flavour's wire and `b{a}` an attachment's bond; `w0,b0` is the two fused.
`r{a}` ties a leaf to the spine, and `s{f}` a site to the next. `c*`, on the first site, makes up
for what charge the rest has, so that no array is ever odd; it also counts open legs. Beside it,
`k*` counts the directions of a `Span`. The first site also has the even legs: `m0` and `m1` for the
ket and the bra of the modes, and `e{k}` for the bond of each bath of bosons.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import symmray as sr
from quimb.tensor import Tensor

from ..common.checks import Array
from ..influence.sites import Bond
from ..slices.gate import MODE_LEGS
from ..tensors.symmetric import Place, from_pieces, symmetry_name, to_numpy
from .charges import Grading, Space

CHARGE_LEG, SPAN_LEG = "c*", "k*"
Sectors = dict[
    tuple[int, ...], Array
]  # one axis per flavour, over its wire and bonds; the even legs


def boson_leg(number: int) -> str:
    return f"e{number}"


def even_legs(levels: int, bosons: int) -> list[str]:
    return [*MODE_LEGS * (levels > 1), *map(boson_leg, range(bosons))]


def is_even(index: str) -> bool:
    return index[0] in "me"


@dataclass(frozen=True, eq=False)
class State:
    grading: Grading
    flavour_of: tuple[int, ...]  # the flavour of each attachment
    bonds: tuple[Bond, ...]
    spine: tuple[Tensor, ...]
    leaves: dict[int, Tensor] = field(default_factory=dict)
    centre_is_first: bool = True  # or else last; all other tensors are isometries
    open_legs: dict[str, Array] = field(default_factory=dict)  # their values in each state of `c*`
    discarded_weight: float = 0.0
    is_zero: bool = False  # a gate has annihilated it; the tensors then mean nothing

    @property
    def flavours(self) -> int:
        return len(self.grading.weights)

    @property
    def levels(self) -> int:
        """Of all modes together."""
        first = self.spine[0]
        return first.ind_size(MODE_LEGS[0]) if MODE_LEGS[0] in first.inds else 1

    @property
    def even(self) -> list[str]:
        """In the order of `even_legs`."""
        return even_legs(self.levels, sum(ix[0] == "e" for ix in self.spine[0].inds))

    @property
    def is_whole(self) -> bool:
        return len(self.spine) == 1 and not self.leaves

    @property
    def max_bond(self) -> int:
        """Of the spine; with one flavour, of the leaves."""
        kind = "s" if len(self.spine) > 1 else "r"
        sizes = (n for t in self.spine for ix, n in zip(t.inds, t.shape) if ix[0] == kind)
        return max(sizes, default=0)

    def norm(self) -> Any:
        return self.spine[0 if self.centre_is_first else -1].data.norm()

    def scaled(self, factor: float) -> "State":
        spine, centre = list(self.spine), 0 if self.centre_is_first else -1
        spine[centre] = spine[centre] * factor
        return replace(self, spine=tuple(spine))

    def parts_of(self, flavour: int) -> list[str]:
        return [f"w{flavour}", *(f"b{a}" for a, f in enumerate(self.flavour_of) if f == flavour)]

    def space(self, index: str) -> Space:
        parts = index.split(",")
        flavour = int(parts[0][1:]) if index[0] == "w" else self.flavour_of[int(parts[0][1:])]
        return self.grading.space(
            flavour, (None if p[0] == "w" else self.bonds[int(p[1:])] for p in parts)
        )

    @classmethod
    def empty(
        cls,
        grading: Grading,
        flavour_of: tuple[int, ...],
        bonds: Sequence[Bond],
        vectors: Sequence[Array],
        leaves: Sequence[int] | None,
        even: Mapping[str, Array],
    ) -> "State":
        """The empty impurity, with a neutral vector on each bond and on each `even` leg.

        It is whole if `leaves` is None.
        """
        flavours = range(len(grading.weights))
        spaces = [grading.space(flavour, [bond]) for flavour, bond in zip(flavour_of, bonds)]
        legs = {f"b{a}": x[spaces[a].charges[0] == 0] for a, x in enumerate(vectors)}
        legs |= {f"w{f}": np.array([1, 0j]) for f in flavours} | dict(even)

        def neutral(kets: list[str], bras: Sequence[str] = ()) -> Tensor:
            block = reduce(
                np.multiply.outer, [legs.get(ix, np.ones(1, complex)) for ix in (*kets, *bras)]
            )
            duals, blocks = [False] * len(kets) + [True] * len(bras), {(0,) * block.ndim: block}
            array = sr.FermionicArray.from_blocks(blocks, duals, 0, symmetry_name(grading.modulus))
            return Tensor(array, (*kets, *bras))

        if leaves is None:
            return cls(grading, flavour_of, tuple(bonds), (neutral(list(legs)),))
        held = [f"r{a}" if a in leaves else f"b{a}" for a in range(len(flavour_of))]
        spine = tuple(
            neutral(
                [
                    f"w{f}",
                    *(ix for ix in held if flavour_of[int(ix[1:])] == f),
                    *([f"s{f - 1}"] if f else even),
                ],
                [f"s{f}"] * (f < flavours[-1]),
            )
            for f in flavours
        )
        return cls(
            grading,
            flavour_of,
            tuple(bonds),
            spine,
            {a: neutral([f"b{a}"], [f"r{a}"]) for a in leaves},
        )

    @classmethod
    def from_sectors(
        cls,
        grading: Grading,
        flavour_of: tuple[int, ...],
        bonds: tuple[Bond, ...],
        blocks: Sectors,
        even: Sequence[str] = (),
    ) -> "State":
        """A whole state. Within a sector, states are in the order of their positions."""
        state = cls(grading, flavour_of, bonds, ())
        inds = [",".join(state.parts_of(f)) for f in range(state.flavours)]
        spaces, pieces = list(map(state.space, inds)), []
        for sectors, block in blocks.items():
            places = [space.place(sector) for space, sector in zip(spaces, sectors)]
            missing = -sum(charge for charge, _ in places) % grading.modulus
            whole, sizes = _whole_legs(block.shape[len(inds) :])
            pieces.append(([(missing, np.zeros(1, int)), *places, *whole], block[None]))
        charge_leg = sr.BlockIndex({places[0][0]: 1 for places, _ in pieces})
        array = from_pieces(
            pieces, [charge_leg, *(space.index for space in spaces), *sizes], grading.modulus
        )
        return cls(
            grading,
            flavour_of,
            bonds,
            (without_idle_charge_leg(Tensor(array, (CHARGE_LEG, *inds, *even))),),
        )

    @classmethod
    def from_chain(
        cls,
        grading: Grading,
        flavour_of: tuple[int, ...],
        bonds: tuple[Bond, ...],
        sites: Sequence[dict[tuple[int, int, int], Array]],
        even: Sequence[str] = (),
    ) -> "State":
        """`sites[f][left label, sector, right label]` is (left, states of the sector, right).

        The first site then has the `even` legs.

        A label need not tell the charge, so each link gets a copy of its states for every charge
        that the sites to its right can have.
        """
        state, spine = cls(grading, flavour_of, bonds, ()), list[Tensor]()
        right, right_sizes = {(label, 0): np.zeros(1, int) for *_, label in sites[-1]}, {0: 1}
        for f in reversed(range(len(sites))):
            name = ",".join(state.parts_of(f))
            space, pieces, left, sizes = state.space(name), [], {}, dict[int, int]()
            for (label, sector, following), block in sites[f].items():
                place, (whole, more) = space.place(sector), _whole_legs(block.shape[3:])
                for (theirs, charge), columns in right.items():
                    mine = (charge - place[0]) % grading.modulus
                    if theirs == following and not (f == 0 and mine % 2):
                        if (label, mine) not in left:
                            left[label, mine] = sizes.get(mine, 0) + np.arange(len(block))
                            sizes[mine] = left[label, mine][-1].item() + 1
                        pieces.append(
                            ([(mine, left[label, mine]), place, (charge, columns), *whole], block)
                        )
            indices = sr.BlockIndex(sizes), space.index, sr.BlockIndex(right_sizes, True), *more
            array = from_pieces(pieces, indices, grading.modulus)
            inds = [f"s{f - 1}" if f else CHARGE_LEG, name, *[f"s{f}"] * bool(spine)]
            inds += () if f else even
            spine.insert(0, Tensor(array if spine else array.squeeze(2), inds))
            right, right_sizes = left, sizes
        return cls(grading, flavour_of, bonds, (without_idle_charge_leg(spine[0]), *spine[1:]))

    def to_sectors(self) -> Sectors:
        """Undoes `from_sectors`."""
        groups = [self.parts_of(f) for f in range(self.flavours)]
        tensor, inds = regrouped(self.spine[0], *groups), [",".join(group) for group in groups]
        first, even = int(CHARGE_LEG in tensor.inds), self.even
        array = tensor.transpose(*[CHARGE_LEG] * first, *inds, *even).data.phase_sync()
        found: Sectors = {}
        for charges, block in () if self.is_zero else array.blocks.items():
            axes = []
            for ind, index, charge in zip(inds, array.indices[first:], charges[first:]):
                space = self.space(ind)
                axes.append(_by_sector(space, space.positions(index, charge)))
            block = to_numpy(block).reshape(block.shape[first:])
            for choice in product(*axes):
                sectors, sizes, theirs, ours = zip(*choice)
                if (piece := block[np.ix_(*ours)]).any():
                    found[sectors] = np.zeros(sizes + piece.shape[len(inds) :], complex)
                    found[sectors][np.ix_(*theirs)] = piece
        return found


def _whole_legs(sizes: Sequence[int]) -> tuple[list[Place], list[sr.BlockIndex]]:
    """Even legs, and the places of a piece that fills them."""
    return [(0, np.arange(n)) for n in sizes], [sr.BlockIndex({0: n}) for n in sizes]


def _by_sector(space: Space, positions: Array) -> list[tuple[int, int, Array, Array]]:
    """Each sector among `positions`: its size, and where they lie in it and among themselves."""
    found = []
    for sector in set(space.sectors[positions].tolist()):
        members, ours = np.flatnonzero(space.sectors == sector), space.sectors[positions] == sector
        found.append(
            (sector, len(members), members.searchsorted(positions[ours]), np.flatnonzero(ours))
        )
    return found


def without_idle_charge_leg(tensor: Tensor) -> Tensor:
    axis = tensor.inds.index(CHARGE_LEG)
    if tensor.data.indices[axis].chargemap != {0: 1}:
        return tensor
    return Tensor(tensor.data.squeeze(axis), [ix for ix in tensor.inds if ix != CHARGE_LEG])


def unfused(tensor: Tensor, index: str, parts: Sequence[str] = ()) -> Tensor:
    # quimb's own `unfuse` goes by sizes, which do not tell symmray's legs apart.
    axis, tensor = tensor.inds.index(index), tensor.copy()
    inds = *tensor.inds[:axis], *(parts or index.split(",")), *tensor.inds[axis + 1 :]
    tensor.modify(apply=lambda array: array.unfuse(axis), inds=inds)
    return tensor


def regrouped(tensor: Tensor, *groups: Sequence[str]) -> Tensor:
    """`tensor` with each of `groups` as one leg. Legs that hold none of their parts stay."""
    wanted = {name: group for group in groups if (name := ",".join(group)) not in tensor.inds}
    parts = {part for group in wanted.values() for part in group}
    for index in tensor.inds if wanted else ():
        if "," in index and not parts.isdisjoint(index.split(",")):
            tensor = unfused(tensor, index)
    fused = {name: group for name, group in wanted.items() if len(group) > 1}
    return tensor.fuse(fused) if fused else tensor


def loose(tensor: Tensor) -> Tensor:
    """With no leg fused."""
    return regrouped(tensor, *([part] for index in tensor.inds for part in index.split(",")))
