"""The legs that the impurity and its baths give a `TreeState`, and the charges that they carry.

Each flavour is a site. Its first leg is its wire, the Liouville index 2 ket + bra, and the bonds of
the baths that it tunnels to come after that. The ket and the bra of the impurity's oscillators, and
the bonds of baths on operators, are neutral legs of site 0.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from ..baths.influence import WIRE_CHARGE, Bond
from ..common import Array
from ..impurity.operators import occupations
from ..tree.legs import Leg
from ..tree.tensors import Tree

_BASE, _MODULUS = 32, 2**42  # several conserved numbers are the digits of one charge
_WIRE_RUNS = tuple((charge, 1) for charge in WIRE_CHARGE.tolist())
MODE_LEGS = "m0", "m1"


def wire_leg(flavour: int) -> str:
    return f"w{flavour}"


def bond_leg(number: int) -> str:
    """The leg of the bath that has this place among those on wires."""
    return f"b{number}"


def operator_leg(number: int) -> str:
    """The leg of the bath that has this place among those on operators."""
    return f"e{number}"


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
        """The finest grading that these matrices conserve. A jump may add a fixed charge."""
        filled = occupations(flavours, matrices.shape[-1])
        patterns = matrices.any(axis=0), *jumps
        kept, *others = (np.subtract(*filled[np.argwhere(x).T]) for x in patterns)
        return cls.keeping(np.vstack([kept, *(x - x[:1] for x in others)]))

    @classmethod
    def keeping(cls, changes: Array) -> "Grading":
        """The finest in which each row of `changes`, a number for each flavour, is neutral."""
        rows = frozenset(map(tuple, np.unique(changes, axis=0).tolist()))
        return cls._keeping(changes.shape[1], rows)

    @classmethod
    @lru_cache(maxsize=64)
    def _keeping(cls, flavours: int, rows: frozenset[tuple[int, ...]]) -> "Grading":
        """Search the sums of occupations, with weights 1, 0 and -1, that no row changes."""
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
        parities = candidates[~(moved % 2).any(axis=1)]
        others = [row for row in parities if tuple(row % 2) not in implied]
        weights = weights + sum(others[:1], 0 * weights) * (_MODULUS // 2)
        return cls(tuple((weights % _MODULUS).tolist()), _MODULUS)

    @classmethod
    def of(cls, state: Tree) -> "Grading":
        return cls(tuple(state.legs[first].weight for first, *_ in state.groups), state.modulus)

    @property
    def mixes(self) -> bool:
        """Whether it conserves less than the number of each flavour."""
        return self != self.keeping(np.zeros((1, len(self.weights)), int))

    def legs(
        self, flavour_of: Sequence[int], bonds: Sequence[Bond], levels: int, on_operators: int
    ) -> dict[str, Leg]:
        """The legs of a state with these `bonds` on wires, `levels`, and baths `on_operators`."""
        legs = {wire_leg(f): Leg(f, _WIRE_RUNS, x) for f, x in enumerate(self.weights)}
        for a, (f, bond) in enumerate(zip(flavour_of, bonds)):
            legs[bond_leg(a)] = Leg(f, bond.sizes, self.weights[f])
        neutral = *MODE_LEGS * (levels > 1), *map(operator_leg, range(on_operators))
        return legs | dict.fromkeys(neutral, Leg(0))
