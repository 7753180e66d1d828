"""All the influence functionals on one flavour's wire, seen as one with a fused bond."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import numpy as np

from ..common.checks import Array
from ..influence.blocks import join
from ..influence.sites import WIRE_CHARGE, Bond, Site
from . import signs

Cast = Callable[[Array], Array]  # from numpy to the arrays that a sweep works with
Group = tuple[int, int]  # charge of the idle bonds, and parity of those before the active one


def as_is(array: Array) -> Array:
    return array


class Fusion:
    """Several bonds as one. States of equal charge keep their order in the plain product."""

    def __init__(self, bonds: tuple[Bond, ...]) -> None:
        self.bonds = bonds
        self._charges = reduce(
            np.add.outer, [bond.charges for bond in bonds], np.zeros(1, int)
        ).ravel()
        self.bond = Bond.of(dict(zip(*np.unique(self._charges, return_counts=True))))
        self._layouts: dict[tuple[int, int], tuple[Array, dict[Group, tuple[int, int]]]] = {}

    def members(self, charge: int) -> Array:
        return np.flatnonzero(self._charges == charge)

    def states(self, sector: int) -> tuple[Array, Array]:
        """The wire, and the position in the plain product, of each state of a sector."""
        members = [self.members(sector - charge) for charge in WIRE_CHARGE]
        return np.repeat(np.arange(4), list(map(len, members))), np.concatenate(members)

    def product(self, vectors: Sequence[Array], charges: Sequence[int]) -> Array:
        """The fused vector of one vector per bond, each over the states of one charge."""
        padded = []
        for bond, vector, charge in zip(self.bonds, vectors, charges):
            padded.append(np.zeros(len(bond), complex))
            padded[-1][bond.span(charge)] = vector
        return reduce(np.multiply.outer, padded, np.ones(1, complex)).ravel()[
            self.members(sum(charges))
        ]

    def layout(self, active: int, sector: int) -> tuple[Array, dict[Group, tuple[int, int]]]:
        """An order of the sector in which bond `active` meets one matrix product per group.

        Each group has its first position and its number of idle states, which run fastest.
        """
        if (active, sector) not in self._layouts:
            wires, flat = self.states(sector)
            indices = np.unravel_index(flat, [len(bond) for bond in self.bonds])
            charges = np.array([bond.charges[index] for bond, index in zip(self.bonds, indices)])
            idle, before = charges.sum(axis=0) - charges[active], charges[:active].sum(axis=0) % 2
            order = np.lexsort((flat, indices[active], wires, before, idle))
            groups, start = {}, 0
            for group, size in sorted(Counter(zip(idle.tolist(), before.tolist())).items()):
                groups[group] = start, size // self.bonds[active].sector_size(sector - group[0])
                start += size
            self._layouts[active, sector] = order, groups
        return self._layouts[active, sector]


fuse = lru_cache(maxsize=32)(Fusion)


def fused_size(bonds: Sequence[Bond]) -> int:
    """The size of the neutral sector of a wire with these bonds, without listing its states."""
    counts: Array = np.ones(1)
    for bond in bonds:
        counts = np.convolve(counts, np.bincount(bond.charges - bond.charges[0]))
    charges = np.arange(len(counts)) + sum(bond.charges[0] for bond in bonds)
    return int(np.dot(counts, 2 * (charges == 0) + (abs(charges) == 1)))


def _grouped_product(products: list[tuple[Array, int, int]], columns: Array) -> Array:
    """Each (block, start, idle) acts on its rows of `columns`; the results are stacked."""
    width = columns.shape[1]
    pairs = [
        (block, columns[start : start + block.shape[1] * idle].reshape(-1, idle * width))
        for block, start, idle in products
    ]
    if not isinstance(columns, np.ndarray):
        return join([(block @ part).reshape(-1, width) for block, part in pairs] or [columns[:0]])
    # Writing in place saves a pass over memory, which is a fifth of the time.
    result = np.empty((sum(len(block) * idle for block, _, idle in products), width), columns.dtype)
    flat, start = result.reshape(-1), 0
    for block, part in pairs:
        end = start + len(block) * part.shape[1]
        np.matmul(block, part, out=flat[start:end].reshape(len(block), -1))
        start = end
    return result


@dataclass(eq=False)
class BathStep:
    """One step of a flavour's `sites`. Those that `order` lists act, in that order."""

    sites: tuple[Site, ...]
    order: tuple[int, ...]
    cast: Cast = as_is

    def __post_init__(self) -> None:
        self._blocks: dict[tuple[int, int, int], Array] = {}
        self._plans: dict[int, tuple[list[tuple[Array, list[tuple]]], Array]] = {}

    @cached_property
    def right(self) -> Bond:
        return fuse(tuple(site.right for site in self.sites)).bond

    def block(self, position: int, sector: int, parity_before: int = 0) -> Array:
        if (key := (position, sector, parity_before)) not in self._blocks:
            site = self.sites[position]
            block = site.block(sector)
            if parity_before:
                out, into = (
                    signs.reaching_past(fuse((bond,)).states(sector)[0], 1)
                    for bond in (site.right, site.left)
                )
                block = out[:, None] * block * into
            self._blocks[key] = self.cast(block)
        return self._blocks[key]

    def apply(self, sector: int, columns: Array) -> Array:
        """Advance each column, a vector over one sector."""
        if not self.sites:
            return columns
        if len(self.sites) == 1:
            if self.cast is as_is:
                return self.sites[0].apply(sector, columns)
            return self.block(0, sector) @ columns
        stages, last_order = self._plan(sector)
        for order, products in stages:
            columns = _grouped_product(products, columns[order])
        return columns[last_order]

    def _stages(self) -> list[tuple[int, Fusion, Fusion]]:
        bonds, stages = [site.left for site in self.sites], []
        for position in self.order:
            before = fuse(tuple(bonds))
            bonds[position] = self.sites[position].right
            stages.append((position, before, fuse(tuple(bonds))))
        return stages

    def _plan(self, sector: int) -> tuple[list[tuple[Array, list[tuple]]], Array]:
        if sector not in self._plans:
            stages, places = [], None
            for position, before, after in self._stages():
                order, groups_in = before.layout(position, sector)
                order_out, groups_out = after.layout(position, sector)
                products = [
                    (
                        self.block(position, sector - group[0], group[1]),
                        groups_in.get(group, (0,))[0],
                        idle,
                    )
                    for group, (_, idle) in groups_out.items()
                ]
                stages.append((order if places is None else places[order], products))
                places = np.argsort(order_out)
            self._plans[sector] = stages, places
        return self._plans[sector]
