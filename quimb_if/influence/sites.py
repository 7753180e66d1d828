"""One time step of an influence functional, as blocks of conserved charge.

A wire is 2 ket + bra of one flavour, and carries the charge ket - bra. A site maps
wire (x) left bond to wire (x) right bond and keeps their total charge. Within one sector of
that total, states are ordered by wire first.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common.checks import Array
from .blocks import Blocks

WIRE_CHARGE = np.array([0, -1, 1, 0])
WIRE_PARITY = np.array([0, 1, 1, 0])
WIRE_TRACE = np.array([1.0, 0.0, 0.0, 1.0])

# The physical index is 4 * wire_in + wire_out; these are its values that add a charge to the bond.
_TRANSFER = np.subtract.outer(WIRE_CHARGE, WIRE_CHARGE).ravel()
PHYSICAL_BY_CHARGE = {charge: np.flatnonzero(_TRANSFER == charge) for charge in range(-2, 3)}


@dataclass(frozen=True)
class Bond:
    """(charge, number of states) pairs in rising order of charge."""

    sizes: tuple[tuple[int, int], ...]

    @classmethod
    def of(cls, sizes: Mapping[int, int]) -> "Bond":
        return cls(tuple(sorted((int(q), int(n)) for q, n in sizes.items() if n)))

    @cached_property
    def charges(self) -> Array:
        return np.repeat(*np.transpose(self.sizes))

    @cached_property
    def _size_of(self) -> dict[int, int]:
        return dict(self.sizes)

    def __len__(self) -> int:
        return len(self.charges)

    def size(self, charge: int) -> int:
        return self._size_of.get(charge, 0)

    def span(self, charge: int) -> slice:
        start = sum(n for q, n in self.sizes if q < charge)
        return slice(start, start + self.size(charge))

    def wire_slices(self, sector: int) -> list[slice]:
        """Where each value of the wire lies within a sector."""
        slices, start = [], 0
        for charge in (0, -1, 1, 0):
            slices.append(slice(start, start := start + self.size(sector - charge)))
        return slices

    def sector_size(self, sector: int) -> int:
        return self.wire_slices(sector)[-1].stop

    @property
    def sectors(self) -> list[int]:
        return sorted({q + shift for q, _ in self.sizes for shift in (-1, 0, 1)})


NO_BOND = Bond(((0, 1),))


class Site(ABC):
    left: Bond
    right: Bond

    @abstractmethod
    def block(self, sector: int) -> Array:
        """The (out, in) matrix of one sector."""

    def apply(self, sector: int, columns: Array) -> Array:
        return self.block(sector) @ columns

    @property
    def sectors(self) -> list[int]:
        return sorted(set(self.left.sectors) & set(self.right.sectors))

    def to_blocks(self) -> Blocks:
        """The same numbers as (left, physical, right) arrays, by left and transferred charge."""
        matrices = {sector: self.block(sector) for sector in self.sectors}

        def piece(charge: int, physical: int) -> Array:
            wire_in, wire_out = divmod(physical, 4)
            sector = charge + WIRE_CHARGE[wire_in]
            rows, columns = self.right.wire_slices(sector), self.left.wire_slices(sector)
            return matrices[sector][rows[wire_out], columns[wire_in]].T

        return {
            (charge, transfer): np.stack([piece(charge, p) for p in physical.tolist()], axis=1)
            for charge, _ in self.left.sizes
            for transfer, physical in PHYSICAL_BY_CHARGE.items()
            if self.right.size(charge + transfer)
        }

    def dense(self) -> Array:
        """The (left, right, physical) array."""
        array = np.zeros((len(self.left), len(self.right), 16), complex)
        for (charge, transfer), block in self.to_blocks().items():
            rows, columns = self.left.span(charge), self.right.span(charge + transfer)
            array[rows, columns, PHYSICAL_BY_CHARGE[transfer]] = block.transpose(0, 2, 1)
        return array


@dataclass(eq=False)
class StoredSite(Site):
    left: Bond
    right: Bond
    matrices: dict[int, Array]

    @classmethod
    def from_blocks(cls, blocks: Blocks, left: Bond, right: Bond) -> "StoredSite":
        site = cls(left, right, {})
        for sector in site.sectors:
            shape = right.sector_size(sector), left.sector_size(sector)
            site.matrices[sector] = np.zeros(shape, complex)
        for (charge, transfer), block in blocks.items():
            for k, physical in enumerate(PHYSICAL_BY_CHARGE[transfer]):
                wire_in, wire_out = divmod(physical, 4)
                sector = charge + WIRE_CHARGE[wire_in]
                rows, columns = right.wire_slices(sector), left.wire_slices(sector)
                site.matrices[sector][rows[wire_out], columns[wire_in]] = block[:, k].T
        return site

    def block(self, sector: int) -> Array:
        if sector in self.matrices:
            return self.matrices[sector]
        return np.zeros((self.right.sector_size(sector), self.left.sector_size(sector)), complex)


@dataclass(eq=False)
class CappedSite(Site):
    """`inner` with one or both bonds closed by a vector over their neutral states."""

    inner: Site
    start: Array | None
    end: Array | None

    def __post_init__(self) -> None:
        self.left = self.inner.left if self.start is None else NO_BOND
        self.right = self.inner.right if self.end is None else NO_BOND

    def block(self, sector: int) -> Array:
        matrix = self.inner.block(sector)
        if self.start is not None:
            matrix = matrix @ _cap(self.inner.left, sector, self.start).T
        return matrix if self.end is None else _cap(self.inner.right, sector, self.end) @ matrix


def _cap(bond: Bond, sector: int, vector: Array) -> Array:
    wires = np.flatnonzero(WIRE_CHARGE == sector)
    rows = np.zeros((len(wires), bond.sector_size(sector)), complex)
    for row, wire in zip(rows, wires):
        row[bond.wire_slices(sector)[wire]] = vector
    return rows
