"""How a bath of bosons meets the impurity: in the eigenstates of its operator O."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..common.checks import Array
from ..impurity.operators import eigenbasis, without_noise
from ..influence.bosons.influence import BosonSite
from . import signs
from .gate import MODE_LEGS, Entries, EvenLeg, Gate


@dataclass(frozen=True, eq=False)
class BosonAttachment:
    entry: int  # its place in the user's list
    lead: int  # its number among the leads
    influence: Any  # a `BosonInfluence`


@dataclass(frozen=True, eq=False)
class Coupling:
    """`turn` leads to O's eigenstates, whose values `labels` counts as (level, state of flavours).

    There is one level if the modes do not matter.
    """

    flavours: int
    dimension: int
    turn: Gate | None
    labels: Array

    @classmethod
    def of(cls, flavours: int, operator: Array, values: Array) -> "Coupling":
        own, states = eigenbasis(operator := without_noise(operator))
        labels = abs(own[:, None] - values).argmin(axis=1).reshape(-1, 2**flavours)
        is_diagonal = np.count_nonzero(operator) == np.count_nonzero(operator.diagonal())
        turn = None if is_diagonal else Gate.unitary(flavours, states.conj().T)
        return cls(flavours, len(own), turn, labels[:1] if (labels == labels[0]).all() else labels)

    @cached_property
    def on_wires(self) -> tuple[Array, Array]:
        """The labels of ket and bra, with an axis for each wire and then for both `MODE_LEGS`."""
        position = signs.wire_map(self.flavours, levels := len(self.labels))[0]
        shape = *(4,) * self.flavours, levels, levels
        ket, bra = self.labels.ravel()[
            np.array(np.divmod(np.argsort(position, None), len(position)))
        ]
        return ket.reshape(shape), bra.reshape(shape)

    @property
    def is_small(self) -> bool:
        return self.dimension == 2**self.flavours <= 4

    @cached_property
    def is_local(self) -> bool:
        """Whether only the first flavour and the modes matter."""
        return bool(
            (self.labels.reshape(len(self.labels), -1, 2) == self.labels[:, None, :2]).all()
        )

    def dense(self, values: int) -> Array:
        """[ket out, bra out, ket in, bra in, physical index], for an O of so many values."""
        size = self.dimension
        projectors = (np.resize(self.labels, size) == np.arange(values)[:, None])[:, None] * np.eye(
            size
        )
        projectors = self.turn.inverse(projectors) if self.turn else projectors
        return np.einsum("xac,ydb->abcdxy", projectors + 0j, projectors).reshape(*(size,) * 4, -1)

    def gate(self, site: BosonSite, leg: str) -> Gate:
        """The site with both turns if it `is_small`, and else only what lies between them."""
        ket, bra = (x.reshape(4**self.flavours, *x.shape[-2:]) for x in self.on_wires)
        if self.turn and self.is_small:
            parts = self.turn.inverse.matrix, site.matrices[ket, bra][:, 0, 0], self.turn.matrix
            array = without_noise(np.einsum("ij,jab,jk->ikab", *parts, optimize=True))
            rows, columns, out, into = where = np.nonzero(array)
            even = {leg: EvenLeg(out, into, array.shape[-2:])}
            return Gate(self.flavours, (), Entries(rows, columns, array[where], {}, even))
        wires, *levels, out, into = where = np.nonzero(array := site.matrices[ket, bra])
        even = {leg: EvenLeg(out, into, array.shape[-2:])}
        if len(self.labels) > 1:
            even |= {name: EvenLeg(x, x, ket.shape[1:]) for name, x in zip(MODE_LEGS, levels)}
        return Gate(self.flavours, (), Entries(wires, wires, array[where] + 0j, {}, even))


class Exchange(NamedTuple):
    """One step of the bath that is this `number` among the bosons."""

    number: int
    coupling: Coupling
    site: BosonSite
