"""The named legs of a state, and where their basis states lie in symmray's blocks."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import product

import numpy as np
import symmray as sr
from quimb.tensor import Tensor
from symmray.sparse.sparse_index import SubIndexInfo

from ..common import Array
from ..tensors.symmetric import BlockPlace, index_of

ChargeRuns = tuple[tuple[int, int], ...]  # (charge, number of states), in the order of the basis
FUSED = ","  # joins the names of legs that a tensor holds as one index


@dataclass(frozen=True)
class Leg:
    """An open index of a state, which belongs to one `site` of its spine.

    symmray sees each of its charges times `weight`, which all charged legs of a site share. A leg
    of weight zero is neutral. It needs no `runs`, and an operator may change its size.
    """

    site: int
    runs: ChargeRuns = ()
    weight: int = 0

    @cached_property
    def charges(self) -> Array:
        """The charge of each basis state, before it is weighted."""
        return np.repeat(*np.transpose(self.runs))


class Space:
    """The basis of one index: a charged leg, or several legs of one site fused.

    A *position* counts the plain product of the legs, and its *sector* is their summed charge.
    """

    def __init__(self, modulus: int, legs: tuple[Leg, ...]) -> None:
        self.modulus, self.legs, self.weight = modulus, legs, legs[0].weight
        self.charges = [self.weight * leg.charges % modulus for leg in legs]
        self.shape = tuple(map(len, self.charges))
        self._positions: dict[tuple, Array] = {}

    def positions(self, index: sr.BlockIndex, charge: int) -> Array:
        """The positions of the states in one block of `index`, which may lack some."""
        key = tuple(index.subinfo.extents[charge]) if len(self.shape) > 1 else ((charge,),)
        if key not in self._positions:
            states = (
                [np.flatnonzero(leg == q) for leg, q in zip(self.charges, each)] for each in key
            )
            found = [np.ravel_multi_index(np.ix_(*each), self.shape).ravel() for each in states]
            self._positions[key] = np.concatenate(found)
        return self._positions[key]

    @cached_property
    def index(self) -> sr.BlockIndex:
        """The index that holds every state."""
        parts = tuple(map(index_of, self.charges))
        if len(parts) == 1:
            return parts[0]
        extents: dict[int, dict[tuple[int, ...], int]] = {}
        for charges in product(*(part.charges for part in parts)):
            size = math.prod(part.size_of(q) for part, q in zip(parts, charges))
            extents.setdefault(sum(charges) % self.modulus, {})[charges] = size
        sizes = {charge: sum(extent.values()) for charge, extent in extents.items()}
        return sr.BlockIndex(sizes, False, SubIndexInfo(parts, extents))

    @cached_property
    def sectors(self) -> Array:
        """The sector of each position."""
        return reduce(np.add.outer, (leg.charges for leg in self.legs)).ravel()

    @cached_property
    def neutral(self) -> Array:
        """The positions in sector zero."""
        return np.flatnonzero(self.sectors == 0)

    def place(self, sector: int) -> BlockPlace:
        """Where the states of a sector, by rising position, lie in `index`."""
        charge = self.weight * sector % self.modulus
        positions = self.positions(self.index, charge)
        order = np.argsort(positions)
        return charge, order[self.sectors[positions[order]] == sector]


space_of = lru_cache(maxsize=512)(Space)


def unfused(tensor: Tensor, index: str, parts: Sequence[str] = ()) -> Tensor:
    """Split a fused index into its `parts`, which by default its name lists."""
    # quimb's own `unfuse` goes by sizes, which do not tell symmray's legs apart.
    axis, tensor = tensor.inds.index(index), tensor.copy()
    inds = *tensor.inds[:axis], *(parts or index.split(FUSED)), *tensor.inds[axis + 1 :]
    tensor.modify(apply=lambda array: array.unfuse(axis), inds=inds)
    return tensor


def regrouped(tensor: Tensor, *groups: Sequence[str]) -> Tensor:
    """Make one index of each of `groups`. Indices that hold none of their legs stay as they are."""
    wanted = {name: group for group in groups if (name := FUSED.join(group)) not in tensor.inds}
    parts = {part for group in wanted.values() for part in group}
    for index in tensor.inds if wanted else ():
        if FUSED in index and not parts.isdisjoint(index.split(FUSED)):
            tensor = unfused(tensor, index)
    fused = {name: group for name, group in wanted.items() if len(group) > 1}
    return tensor.fuse(fused) if fused else tensor


def loose(tensor: Tensor) -> Tensor:
    """Unfuse all indices."""
    return regrouped(tensor, *([part] for index in tensor.inds for part in index.split(FUSED)))


def grouped(legs: Mapping[str, Leg]) -> list[list[str]]:
    """The names of the charged legs of each site. Every site has at least one, its first leg."""
    groups: dict[int, list[str]] = {}
    for name, leg in legs.items():
        if leg.weight:
            groups.setdefault(leg.site, []).append(name)
    return [groups[site] for site in range(len(groups))]
