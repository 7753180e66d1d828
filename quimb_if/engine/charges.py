"""Packing what a run conserves into one charge for symmray, and finding states in its blocks."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import product

import numpy as np
import symmray as sr
from symmray.sparse.sparse_index import SubIndexInfo

from ..common.checks import Array
from ..impurity.operators import occupations
from ..influence.sites import WIRE_CHARGE, Bond
from ..tensors.symmetric import Place, index_of

_BASE, _MODULUS = 32, 2**42

Factor = Bond | None  # None is the wire


@dataclass(frozen=True)
class Grading:
    """A flavour's charges count with its weight, which is odd, so that they tell the parity.

    Any weights give correct results. Those that the gates conserve give the smallest blocks.
    """

    weights: tuple[int, ...]
    modulus: int

    @classmethod
    def of_parity(cls, flavours: int) -> "Grading":
        return cls((1,) * flavours, 2)

    @classmethod
    def conserved_by(cls, flavours: int, matrices: Array, jumps: Iterable[Array] = ()) -> "Grading":
        """From a stack of operators on the impurity. A jump may change a charge, by one amount."""
        filled = occupations(flavours, matrices.shape[-1])
        kept, *others = (
            np.subtract(*filled[np.argwhere(x).T]) for x in (matrices.any(axis=0), *jumps)
        )
        return cls.keeping(np.vstack([kept, *(x - x[:1] for x in others)]))

    @classmethod
    def keeping(cls, changes: Array) -> "Grading":
        """The finest in which each row of `changes`, a number for each flavour, is neutral."""
        return cls._keeping(
            changes.shape[1], frozenset(map(tuple, np.unique(changes, axis=0).tolist()))
        )

    @classmethod
    @lru_cache(maxsize=64)
    def _keeping(cls, flavours: int, rows: frozenset[tuple[int, ...]]) -> "Grading":
        changes = np.array(list(rows), int).reshape(-1, flavours)
        candidates = np.array(list(product((1, 0, -1), repeat=flavours)))
        moved = candidates @ changes.T
        numbers = candidates[~moved.any(axis=1)]
        if not len(found := list(numbers[numbers.all(axis=1)][:1])):
            return cls.of_parity(flavours)
        for number in numbers:
            if len(found) < flavours and np.linalg.matrix_rank([*found, number]) > len(found):
                found.append(number)
        weights = _BASE ** np.arange(len(found)) @ np.array(found)
        # One more parity fits, such as that of an orbital under pair hopping.
        implied = {tuple(row) for row in (numbers % 2).tolist()}
        others = [
            row for row in candidates[~(moved % 2).any(axis=1)] if tuple(row % 2) not in implied
        ]
        weights = weights + sum(others[:1], 0 * weights) * (_MODULUS // 2)
        return cls(tuple((weights % _MODULUS).tolist()), _MODULUS)

    def space(self, flavour: int, parts: Iterable[Factor]) -> "Space":
        return _space(self.weights[flavour], self.modulus, tuple(parts))


class Space:
    """One leg of the state: a flavour's wire, bonds, or several of them fused.

    A *position* counts the plain product of its parts.
    """

    def __init__(self, weight: int, modulus: int, parts: tuple[Factor, ...]) -> None:
        self.weight, self.modulus = weight, modulus
        self._own = [WIRE_CHARGE if part is None else part.charges for part in parts]
        self.charges = [weight * own % modulus for own in self._own]
        self.shape = tuple(map(len, self._own))
        self._positions: dict[tuple, Array] = {}

    def positions(self, index: sr.BlockIndex, charge: int) -> Array:
        """Of the states in one block of `index`. symmray fuses only what it has blocks for."""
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
        """The flavour's own charge at each position."""
        return reduce(np.add.outer, self._own).ravel()

    def place(self, sector: int) -> Place:
        """Where the states of a sector, by rising position, lie in `index`."""
        charge = self.weight * sector % self.modulus
        positions = self.positions(self.index, charge)
        order = np.argsort(positions)
        return charge, order[self.sectors[positions[order]] == sector]


_space = lru_cache(maxsize=512)(Space)
