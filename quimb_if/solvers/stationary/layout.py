"""Where the states of two flavours with their bonds lie in a flat vector.

A state is a matrix for each pair of sectors, between the wire and bond of one flavour and those
of the other, and one such for each value of the even legs.
"""

import math
from collections.abc import Iterable
from functools import cached_property
from itertools import product

import numpy as np

from ...baths.influence import WIRE_CHARGE, WIRE_PARITY
from ...common import Array, require_memory
from .equations import Blocks
from .spaces import FlavourSpace
from .terms import ImpurityTerms

Key = tuple[int, int]


class VectorLayout:
    """A flat vector on the sectors that `seeds` lead to. `neutral` states have a trace.

    If the two spaces are one object, all states are symmetric between them.
    """

    def __init__(
        self,
        terms: ImpurityTerms,
        spaces: tuple[FlavourSpace, FlavourSpace],
        seeds: Iterable[Key],
        neutral: bool,
    ) -> None:
        self.terms, self.spaces, self.seeds, self.neutral = terms, spaces, list(seeds), neutral
        self.keys = [key for key in self.seeds if spaces[0].size(key[0]) and spaces[1].size(key[1])]
        for key in self.keys:
            reached = ((key[0] + first, key[1] + second) for first, second in terms.moves)
            new = (k for k in reached if k not in self.keys)
            self.keys += [k for k in new if spaces[0].size(k[0]) and spaces[1].size(k[1])]
        self.shapes = [(terms.even, spaces[0].size(p), spaces[1].size(q)) for p, q in self.keys]
        self.ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        self.size = self.ends[-1]
        require_memory(40.0 * self.size, "The steady state at this bond", "Lower max_bond")
        self.is_symmetric = spaces[0] is spaces[1]

        found: dict[Key, dict[int, Array]] = {}
        for key, places in zip(self.keys, self.matrices(np.arange(self.size))):
            spans = (s.spans(q).items() for s, q in zip(spaces, key))
            for (w0, rows), (w1, columns) in product(*spans):
                bonds = int(key[0] - WIRE_CHARGE[w0]), int(key[1] - WIRE_CHARGE[w1])
                found.setdefault(bonds, {})[4 * w0 + w1] = places[:, rows, columns]
        # For each pair of bond charges: the places beside them, and where their entries lie.
        every = np.arange(16 * terms.even).reshape(16, -1)
        joined = {key: np.concatenate(list(x.values())) for key, x in found.items()}
        self.pieces = {key: (every[list(x)].ravel(), joined[key]) for key, x in found.items()}

    def matrices(self, vector: Array) -> list[Array]:
        parts = zip(self.ends, self.ends[1:], self.shapes)
        return [vector[a:b].reshape(shape) for a, b, shape in parts]

    def signs(self, key: Key) -> Array:
        """The signs of moving the second wire in front of the first bond."""
        return 1 - 2 * (WIRE_PARITY[self.pieces[key][0] // self.terms.even % 4] * key[0] % 2)

    def blocks(self, vector: Array) -> Blocks:
        """By the charges of the two bonds: (place, bond, bond), in that fermionic order."""
        blocks = {}
        for key, (wires, places) in self.pieces.items():
            blocks[key] = np.zeros((16 * self.terms.even, *places.shape[1:]), complex)
            blocks[key][wires] = self.signs(key)[:, None, None] * vector[places]
        return blocks

    def vector(self, blocks: Blocks) -> Array:
        """Flatten blocks, which may cover only the first states of each space."""
        vector = np.zeros(self.size, complex)
        for key in blocks.keys() & self.pieces.keys():
            (wires, places), (_, rows, columns) = self.pieces[key], blocks[key].shape
            vector[places[:, :rows, :columns]] = self.signs(key)[:, None, None] * blocks[key][wires]
        return vector

    def uncorrelated(self, wires: Array) -> Array:
        """The vector with these values on the places, and both bonds empty."""
        vector, (present, where) = np.zeros(self.size, complex), self._vacuum
        vector[where] = wires[present]
        return vector

    @cached_property
    def _vacuum(self) -> tuple[Array, Array]:
        if (0, 0) not in self.pieces:
            return np.zeros(0, int), np.zeros(0, int)
        (present, places), (first, second) = self.pieces[0, 0], self.spaces
        return present, places[:, first.vacuum.argmax(), second.vacuum.argmax()]

    def wires(self, vector: Array) -> Array:
        """The values on the places once the leads are traced out."""
        wires, (present, where) = np.zeros(16 * self.terms.even, complex), self._vacuum
        wires[present] = vector[where]
        return wires

    @cached_property
    def trace(self) -> Array:
        return self.uncorrelated(self.terms.trace)

    @cached_property
    def mixed(self) -> Array:
        """The state of infinite temperature."""
        return self.trace / self.trace.sum()
