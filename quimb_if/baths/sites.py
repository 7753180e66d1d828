"""One time step of an influence functional: a matrix for each sector of conserved charge.

A wire is 2 ket + bra of one flavour, and carries the charge ket - bra. A site maps
wire (x) left bond to wire (x) right bond and keeps their total charge, the sector. A *position*
is wire * len(bond) + state, and the states of a sector are in the order of their positions.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..common import Array

WIRE_CHARGE = np.array([0, -1, 1, 0])
WIRE_PARITY = np.array([0, 1, 1, 0])
WIRE_TRACE = np.array([1.0, 0.0, 0.0, 1.0])

# The physical index is 4 * wire_in + wire_out. This is the charge that it adds to the bond.
TRANSFER = np.subtract.outer(WIRE_CHARGE, WIRE_CHARGE).ravel()
DEPOLARISE = np.kron(WIRE_TRACE / 2, WIRE_TRACE)


def wrapped(charges: Array, modulus: int) -> Array:
    return charges % modulus if modulus else charges


@dataclass(frozen=True)
class Bond:
    """A bond, as rising (charge, number of states). `modulus` is 2 if only parity holds."""

    sizes: tuple[tuple[int, int], ...]
    modulus: int = 0

    @classmethod
    def of(cls, charges: Array, modulus: int = 0) -> "Bond":
        found, counts = np.unique(charges, return_counts=True)
        return cls(tuple(zip(found.tolist(), counts.tolist())), modulus)

    @cached_property
    def charges(self) -> Array:
        return np.repeat(*np.transpose(self.sizes))

    def __len__(self) -> int:
        return len(self.charges)

    @cached_property
    def sectors(self) -> Array:
        """The sector of each position."""
        return wrapped(np.add.outer(WIRE_CHARGE, self.charges).ravel(), self.modulus)

    @lru_cache(maxsize=1024)  # noqa: B019
    def positions(self, sector: int) -> Array:
        return np.flatnonzero(self.sectors == sector)

    def wires(self, sector: int) -> Array:
        return self.positions(sector) // len(self)


NO_BOND = Bond(((0, 1),))


class Site(ABC):
    """One step of a functional on a wire, as a matrix from the `left` bond to the `right` one."""

    left: Bond
    right: Bond

    @abstractmethod
    def block(self, sector: int) -> Array:
        """The (out, in) matrix of one sector."""

    @property
    def real_form(self) -> tuple[Any, Array] | None:
        """A sparse unitary U and a real R, if the neutral block is U R U^+."""
        return None

    def matrix(self, rows: Array, columns: Array) -> Array:
        """The entries between these positions."""
        after, before = self.right.sectors[rows], self.left.sectors[columns]
        matrix = np.zeros((len(rows), len(columns)), complex)
        for sector in set(after.tolist()) & set(before.tolist()):
            i, j = np.flatnonzero(after == sector), np.flatnonzero(before == sector)
            out = self.right.positions(sector).searchsorted(rows[i])
            into = self.left.positions(sector).searchsorted(columns[j])
            part = self.block(sector)[out[:, None], into]
            if part.shape == matrix.shape:
                return part
            matrix[i[:, None], j] = part
        return matrix

    def matrix_on(self, cast: Callable[[Array], Array], rows: Array, columns: Array) -> Array:
        """The entries between these positions, in the arrays that `cast` makes."""
        return cast(self.matrix(rows, columns))

    def dense(self, start: Array | None = None, end: Array | None = None) -> Array:
        """The (left, right, physical) array, with a bond closed where it has a vector."""
        left, right = (
            np.arange(len(bond)) if vector is None else np.flatnonzero(vector)
            for bond, vector in ((self.left, start), (self.right, end))
        )
        wires = np.arange(4)[:, None]
        matrix = self.matrix(
            (wires * len(self.right) + right).ravel(), (wires * len(self.left) + left).ravel()
        )
        array = (
            matrix.reshape(4, len(right), 4, -1).transpose(3, 1, 2, 0).reshape(len(left), -1, 16)
        )
        if start is not None:
            array = np.tensordot(start[left], array, 1)[None]
        return array if end is None else (end[right] @ array)[:, None]


@dataclass(eq=False)
class StoredSite(Site):
    """A site that holds the matrix of each sector."""

    left: Bond
    right: Bond
    matrices: dict[int, Array]

    @classmethod
    def from_dense(cls, array: Array, left: Bond, right: Bond) -> "StoredSite":
        """Cut a (left, right, physical) array into its sectors."""
        matrix = (
            array.reshape(len(left), -1, 4, 4).transpose(3, 1, 2, 0).reshape(4 * len(right), -1)
        )
        shared = np.intersect1d(left.sectors, right.sectors).tolist()
        return cls(
            left, right, {q: matrix[np.ix_(right.positions(q), left.positions(q))] for q in shared}
        )

    def block(self, sector: int) -> Array:
        return self.matrices[sector]


@dataclass(frozen=True, eq=False)
class OperatorSite:
    """One step of a bath on an operator: a matrix on the bond for each two values of O."""

    matrices: Array  # (x, y, out, in)

    def dense(self, start: Array | None = None, end: Array | None = None) -> Array:
        """The (left, right, physical) array, with a bond closed where it has a vector."""
        array = self.matrices.reshape(-1, *self.matrices.shape[2:]).T + 0j
        array = array if start is None else np.tensordot(start, array, 1)[None]
        return array if end is None else (end @ array)[:, None]


class Reversed(Site):
    """A site that acts backwards in time: its transpose, which `change` may conjugate."""

    def __init__(self, site: Site, change: Callable[[Array], Array] = np.asarray) -> None:
        self.site, self.change, self.left, self.right = site, change, site.right, site.left

    def block(self, sector: int) -> Array:
        return self.change(self.site.block(sector)).T
