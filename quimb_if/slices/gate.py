"""A linear map on the impurity's density matrix: a half step, an operator or a channel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..common.checks import Array
from ..impurity.operators import parity_parts, without_noise
from . import signs

# A leg of this name is the parity of the state that a gate acts on.
PARITY_LEG = "parity of the state"


@dataclass(frozen=True, eq=False)
class Entries:
    """The nonzero entries between the wires. `legs` gives each one's place on further legs."""

    rows: Array
    columns: Array
    values: Array
    legs: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, flavours: int, where: Sequence[Array], values: Array, **legs: Array) -> "Entries":
        """`where` is (ket out, bra out, ket in, bra in)."""
        (position, sign), out, into = signs.wire_map(flavours), tuple(where[:2]), tuple(where[2:])
        values = (values * sign[out] * sign[into]).astype(complex)
        return cls(position[out].ravel(), position[into].ravel(), values.ravel(), legs)


@dataclass(frozen=True, eq=False)
class Gate:
    """rho -> the sum of left rho right over `sandwiches`, or else the map with `given` entries."""

    flavours: int
    sandwiches: tuple[tuple[Array, Array], ...] = ()
    given: Entries | None = None
    tags: tuple[str, ...] = ()
    label: str | None = None  # for pictures

    @classmethod
    def sandwich(
        cls, left: Array, right: Array, tags: tuple[str, ...] = (), label: str | None = None
    ) -> "Gate":
        return cls(len(left).bit_length() - 1, ((left, right),), None, tags, label)

    @classmethod
    def unitary(cls, matrix: Array) -> "Gate":
        return cls.sandwich(matrix, matrix.conj().T)

    @staticmethod
    def restored(array: Array) -> "Gate":
        """Undoes `stored`."""
        return Gate.unitary(array) if array.ndim == 2 else DenseGate.of(array)

    @property
    def stored(self) -> Array:
        """Of what the impurity does by itself: a unitary, or else the whole map."""
        return self.sandwiches[0][0] if self.sandwiches else self.dense()

    @classmethod
    def of_channel(cls, array: Array) -> "Gate":
        """From [ket out, bra out, ket in, bra in]."""
        flavours, where = len(array).bit_length() - 1, np.nonzero(array)
        return cls(flavours, (), Entries.of(flavours, where, array[where]), ("CHANNEL",))

    @classmethod
    def preparing(cls, rho: Array) -> "Gate":
        """Turns the empty impurity into `rho`."""
        flavours, (ket, bra) = len(rho).bit_length() - 1, np.nonzero(rho)
        return cls(flavours, (), Entries.of(flavours, (ket, bra, 0 * ket, 0 * bra), rho[ket, bra]))

    @cached_property
    def entries(self) -> Entries:
        if self.given is not None:
            return self.given
        parts = []
        for left, right in self.sandwiches:
            (ket_out, ket_in), (bra_in, bra_out) = np.nonzero(left), np.nonzero(right)
            values = np.outer(left[ket_out, ket_in], right[bra_in, bra_out])
            part = Entries.of(
                self.flavours, (ket_out[:, None], bra_out, ket_in[:, None], bra_in), values
            )
            parts.append((part.rows, part.columns, part.values))
        rows, columns, values = map(np.concatenate, zip(*parts))
        return Entries(rows, columns, values)

    @cached_property
    def matrix(self) -> Array:
        """Between the wires, as a dense matrix."""
        position, sign = (x.ravel() for x in signs.wire_map(self.flavours))
        matrix = np.empty((len(position),) * 2, complex)
        matrix[position[:, None], position] = (
            sign[:, None] * self.dense().reshape(-1, len(sign)) * sign
        )
        return matrix

    @cached_property
    def factors(self) -> tuple["Gate", ...]:
        """Sparser gates whose product this is, if there are any."""
        if self.flavours <= 2 or len(self.sandwiches) != 1:
            return ()
        (left, right), one = self.sandwiches[0], np.eye(2**self.flavours)
        if any(np.count_nonzero(x) <= len(x) for x in (left, right)):
            return ()
        return Gate.sandwich(left, one), Gate.sandwich(one, right)

    @cached_property
    def diagonal(self) -> Array | None:
        """With one axis per wire; None unless that is all of the gate."""
        entries, diagonal = self.entries, np.zeros(4**self.flavours, complex)
        if entries.legs or (entries.rows != entries.columns).any():
            return None
        np.add.at(diagonal, entries.rows, entries.values)
        return diagonal.reshape((4,) * self.flavours)

    @cached_property
    def selects(self) -> bool:
        """Whether it is a channel that does not keep the trace."""
        if "CHANNEL" not in self.tags:
            return False
        return bool(abs(self.dense().trace() - np.eye(2**self.flavours)).max() > 1e-12)

    @property
    def is_odd(self) -> bool:
        return any(bool(parity_parts(x)[1].any()) for pair in self.sandwiches for x in pair)

    @cached_property
    def size(self) -> float:
        """A bound on how much it can scale a state up, and at least one."""
        if self.given is not None:
            return float(np.bincount(self.given.rows, abs(self.given.values)).max(initial=1.0))
        norms = ([abs(x).sum(axis=1).max() for x in pair] for pair in self.sandwiches)
        return max(1.0, float(sum(map(math.prod, norms))))

    def after(self, earlier: "Gate") -> "Gate":
        if not (self.sandwiches and earlier.sandwiches):
            return DenseGate.of(without_noise(np.tensordot(self.dense(), earlier.dense(), 2)))
        products = (
            (without_noise(left @ first_left), without_noise(first_right @ right))
            for left, right in self.sandwiches
            for first_left, first_right in earlier.sandwiches
        )
        return Gate(self.flavours, tuple(products))

    @cached_property
    def inverse(self) -> "Gate":
        """Of a unitary."""
        return Gate.sandwich(*self.sandwiches[0][::-1])

    def __call__(self, rho: Array) -> Array:
        """A single sandwich on plain matrices."""
        ((left, right),) = self.sandwiches
        return left @ rho @ right

    @cached_property
    def transposed(self) -> "Gate":
        return Gate(self.flavours, tuple((left.T, right.T) for left, right in self.sandwiches))

    def dense(self) -> Array:
        """[ket out, bra out, ket in, bra in]."""
        if self.given is None:
            return sum(
                np.einsum("ac,db->abcd", left + 0j, right) for left, right in self.sandwiches
            )
        position, sign = (x.ravel() for x in signs.wire_map(self.flavours))
        rows, columns = (np.argsort(position)[x] for x in (self.given.rows, self.given.columns))
        array = np.zeros((len(position),) * 2, complex)
        array[rows, columns] = self.given.values * sign[rows] * sign[columns]
        return array.reshape((2**self.flavours,) * 4)


@dataclass(frozen=True, eq=False)
class DenseGate(Gate):
    """Any map, as [ket out, bra out, ket in, bra in], such as a half step with jumps."""

    array: Array = None

    @classmethod
    def of(cls, array: Array) -> "DenseGate":
        return cls(len(array).bit_length() - 1, array=array)

    @cached_property
    def entries(self) -> Entries:
        return Entries.of(self.flavours, where := np.nonzero(self.array), self.array[where])

    def __call__(self, rho: Array) -> Array:
        flat = rho.reshape(*rho.shape[:-2], -1)
        return (flat @ self.array.reshape(flat.shape[-1], -1).T).reshape(rho.shape)

    @cached_property
    def transposed(self) -> "Gate":
        return DenseGate.of(self.array.transpose(2, 3, 0, 1))

    def dense(self) -> Array:
        return self.array
