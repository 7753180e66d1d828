"""Linear maps from one flavour's wire and bond to a few numbers."""

from dataclasses import dataclass

import numpy as np

from ..common.checks import Array
from ..influence.sites import WIRE_CHARGE, Bond


@dataclass(frozen=True, eq=False)
class Readout:
    """For each sector: the outputs that it feeds, the states that are read, and the matrix.

    Few states are read, so they are picked out first. No matrix means that they are the output.
    """

    size: int
    parts: dict[int, tuple[Array, Array, Array]]

    @classmethod
    def of(cls, bond: Bond, vectors: list[tuple[int, Array]]) -> "Readout":
        """Output 4 k + wire closes the bond with `vectors[k]`, given with its charge."""
        rows: dict[int, dict[int, Array]] = {}
        for k, (charge, vector) in enumerate(vectors):
            for wire, sector in enumerate((charge + WIRE_CHARGE).tolist()):
                row = np.zeros(bond.sector_size(sector), complex)
                row[bond.wire_slices(sector)[wire]] = vector
                rows.setdefault(sector, {})[4 * k + wire] = row
        parts: dict[int, tuple[Array, Array, Array]] = {}
        for sector, found in rows.items():
            matrix = np.array(list(found.values()))
            read = np.flatnonzero(matrix.any(axis=0))
            parts[sector] = np.array(list(found)), read, matrix[:, read]
        return cls(4 * len(vectors), parts)

    @classmethod
    def whole(cls, bond: Bond, sectors: list[int]) -> "Readout":
        """All states of `sectors`, one sector after another."""
        parts: dict[int, tuple[Array, Array, Array]] = {}
        size = 0
        for sector in sectors:
            states = np.arange(bond.sector_size(sector))
            parts[sector], size = (size + states, states, None), size + len(states)
        return cls(size, parts)

    @classmethod
    def trace(cls, bond: Bond, closing: Array) -> "Readout":
        _, read, matrix = cls.of(bond, [(0, closing)]).parts[0]
        return cls(1, {0: (np.zeros(1, int), read, np.sum(matrix, axis=0, keepdims=True))})
