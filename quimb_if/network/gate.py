"""A map on the impurity's wires, held as its nonzero entries."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..common.checks import Array
from ..influence import blocks
from ..influence.blocks import Truncation
from ..influence.sites import WIRE_CHARGE, WIRE_PARITY
from . import signs

# One flavour's share of a gate: (left label, charge added) -> [left, wire out, wire in, right].
# A label is the weighted charge and the parity that the gate has added to earlier flavours.
Label = tuple[int, int]
GateSite = dict[tuple[Label, int], Array]

_ADDED = np.subtract.outer(WIRE_CHARGE, WIRE_CHARGE).ravel()


@dataclass(eq=False)
class Gate:
    flavours: int
    rows: Array
    columns: Array
    values: Array
    # Cheaper gates whose product this is, first to last.
    factors: tuple["Gate", ...] = ()
    # What a state has derived from this gate, and may reuse at the next step.
    cache: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def sandwich(cls, left: Array, right: Array) -> "Gate":
        """rho -> left rho right."""
        flavours = len(left).bit_length() - 1
        gate = cls._product(flavours, left, right)
        if flavours > 2 and not gate.is_diagonal:
            one = np.eye(len(left))
            pairs = [(left, one), (one, right)]
            gate.factors = tuple(
                cls._product(flavours, *pair) for pair in pairs if not np.array_equal(*pair)
            )
        return gate

    @classmethod
    def _product(cls, flavours: int, left: Array, right: Array) -> "Gate":
        (ket_out, ket_in), (bra_in, bra_out) = np.nonzero(left), np.nonzero(right)
        values = np.outer(left[ket_out, ket_in], right[bra_in, bra_out])
        return cls._on_wires(
            flavours, (ket_out[:, None], bra_out), (ket_in[:, None], bra_in), values
        )

    @classmethod
    def from_array(cls, array: Array) -> "Gate":
        """From [ket out, bra out, ket in, bra in]."""
        where = np.nonzero(array)
        return cls._on_wires(len(array).bit_length() - 1, where[:2], where[2:], array[where])

    @classmethod
    def _on_wires(cls, flavours: int, out: Any, into: Any, values: Array) -> "Gate":
        position, sign = signs.wire_map(flavours)
        values = (values * sign[out] * sign[into]).astype(complex)
        return cls(flavours, position[out].ravel(), position[into].ravel(), values.ravel())

    def __add__(self, other: "Gate") -> "Gate":
        parts = zip(
            (self.rows, self.columns, self.values), (other.rows, other.columns, other.values)
        )
        rows, columns, values = map(np.concatenate, parts)
        return Gate(self.flavours, rows, columns, values)

    @cached_property
    def transposed(self) -> "Gate":
        return Gate(self.flavours, self.columns, self.rows, self.values)

    @cached_property
    def is_diagonal(self) -> bool:
        return bool((self.rows == self.columns).all())

    @cached_property
    def diagonal(self) -> Array:
        """With one axis per wire."""
        diagonal = np.zeros(4**self.flavours, complex)
        np.add.at(diagonal, self.rows, self.values)
        return diagonal.reshape((4,) * self.flavours)

    @cached_property
    def matrix(self) -> Array:
        matrix = np.zeros((4**self.flavours,) * 2, complex)
        np.add.at(matrix, (self.rows, self.columns), self.values)
        return matrix

    @cached_property
    def is_odd(self) -> bool:
        wires = signs.wire_values(self.flavours)[np.r_[self.rows[:1], self.columns[:1]]]
        return bool(WIRE_PARITY[wires].sum() % 2)

    def split(self, weights: Sequence[int], cutoff: float) -> list[GateSite]:
        """One site per flavour, by singular value decompositions."""
        if (key := ("split", tuple(weights), cutoff)) not in self.cache:
            self.cache[key] = self._split(weights, Truncation(None, cutoff))
        return self.cache[key]

    def _split(self, weights: Sequence[int], truncation: Truncation) -> list[GateSite]:
        wires = signs.wire_values(self.flavours)
        digits = 4 * wires[self.rows] + wires[self.columns]
        # Each entry is a word with one digit per flavour, and words are peeled from their end.
        # For each label: the distinct beginnings, and their amplitudes on the bond behind them.
        words = digits @ 16 ** np.arange(self.flavours)[::-1]
        totals = _ADDED[digits] @ np.array(weights, object)
        remaining = {
            (total, int(self.is_odd)): (words[totals == total], self.values[totals == total, None])
            for total in set(totals)
        }
        sites: list[GateSite] = []
        for flavour in reversed(range(self.flavours)):
            pieces: dict[Label, list[tuple[int, Array, Array]]] = {}
            for (charge, parity), (words, amplitudes) in remaining.items():
                for added in np.unique(_ADDED[words % 16]).tolist():
                    mine = _ADDED[words % 16] == added
                    label = charge - weights[flavour] * added, (parity - added) % 2
                    pieces.setdefault(label, []).append((added, words[mine], amplitudes[mine]))
            beginnings, matrices = {}, {}
            for label, parts in pieces.items():
                beginnings[label] = np.unique(
                    np.concatenate([words // 16 for _, words, _ in parts])
                )
                arrays = []
                for _, words, amplitudes in parts:
                    arrays.append(
                        np.zeros((16, amplitudes.shape[1], len(beginnings[label])), complex)
                    )
                    where: Any = (
                        words % 16,
                        slice(None),
                        np.searchsorted(beginnings[label], words // 16),
                    )
                    np.add.at(arrays[-1], where, amplitudes)
                matrices[label] = np.vstack([a.reshape(-1, a.shape[2]) for a in arrays])
            isometries, rests, _ = (
                blocks.split(matrices, truncation) if flavour else (matrices, {}, 0)
            )
            site: GateSite = {}
            for label, isometry in isometries.items():
                sizes = [16 * amplitudes.shape[1] for *_, amplitudes in pieces[label]]
                for (added, *_), part in zip(pieces[label], blocks.cut(isometry, sizes)):
                    site[label, added] = np.moveaxis(part.reshape(4, 4, -1, part.shape[1]), 3, 0)
            sites.append(site)
            remaining = {label: (beginnings[label], rest.T) for label, rest in rests.items()}
        return sites[::-1]
