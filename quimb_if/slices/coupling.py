"""How a bath on an operator O meets the impurity: in the eigenstates of O."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..baths.influence import OperatorSite
from ..common import Array
from ..impurity.operators import eigenbasis, without_noise
from ..tree.operators import ControlledOp, LocalOp, Moves, SparseOp
from . import signs
from .gate import Gate, on_wires
from .legs import MODE_LEGS, operator_leg, wire_leg


@dataclass(frozen=True, eq=False)
class Coupling:
    """The eigenbasis of O. `turn` leads there, and `labels[level, state]` numbers O's values.

    There is one level if the modes do not matter.
    """

    flavours: int
    dimension: int
    turn: Gate | None
    labels: Array
    _latest: dict[str, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, flavours: int, operator: Array, values: Array) -> "Coupling":
        own, states = eigenbasis(operator := without_noise(operator))
        labels = abs(own[:, None] - values).argmin(axis=1).reshape(-1, 2**flavours)
        is_diagonal = np.count_nonzero(operator) == np.count_nonzero(operator.diagonal())
        turn = None if is_diagonal else Gate.unitary(flavours, states.conj().T)
        return cls(flavours, len(own), turn, labels[:1] if (labels == labels[0]).all() else labels)

    def dense(self, values: int) -> Array:
        """[ket out, bra out, ket in, bra in, physical index], for an O of so many values."""
        size = self.dimension
        has_value = np.resize(self.labels, size) == np.arange(values)[:, None]
        projectors = has_value[:, None] * np.eye(size)
        projectors = self.turn.inverse(projectors) if self.turn else projectors
        return np.einsum("xac,ydb->abcdxy", projectors + 0j, projectors).reshape(*(size,) * 4, -1)

    def operators(self, site: OperatorSite, leg: str) -> tuple[LocalOp, ...]:
        """The local operators of one step of the bath, whose bond is this `leg`."""
        if self._latest.get(leg, [None])[0] is not site:
            self._latest[leg] = site, self._operators(site, leg)
        return self._latest[leg][1]

    @cached_property
    def _controls(self) -> tuple[tuple[str, ...], Array, Array]:
        """The legs that O depends on, and the labels of ket and bra with an axis for each."""
        position = signs.wire_map(self.flavours, levels := len(self.labels))[0]
        states = np.divmod(np.argsort(position, None), len(position))
        labels = self.labels.ravel()[np.array(states)].reshape(2, 4, -1, levels**2)
        is_local = not self._is_small and (labels == labels[:, :, :1]).all()
        wires = tuple(map(wire_leg, range(1 if is_local else self.flavours)))
        shape = (4,) * len(wires) + (levels, levels) * (levels > 1)
        ket, bra = (labels[:, :, 0] if is_local else labels).reshape(2, *shape)
        return wires + MODE_LEGS * (levels > 1), ket, bra

    @property
    def _is_small(self) -> bool:
        """Whether the step and both rotations are cheaper as one operator."""
        return bool(self.turn) and self.dimension == 2**self.flavours <= 4

    def _operators(self, site: OperatorSite, leg: str) -> tuple[LocalOp, ...]:
        (controls, ket, bra), turn, shape = self._controls, self.turn, site.matrices.shape
        if turn and self._is_small:
            parts = turn.inverse.matrix, site.matrices[ket.ravel(), bra.ravel()], turn.matrix
            array = without_noise(np.einsum("ij,jab,jk->ikab", *parts, optimize=True))
            rows, columns, out, into = where = np.nonzero(array)
            legs = on_wires(self.flavours, rows, columns) | {leg: Moves(out, into, shape[2:])}
            return (SparseOp(array[where], legs),)
        matrices = site.matrices.reshape(-1, *shape[2:])
        step = ControlledOp(leg, controls, ket * shape[1] + bra, matrices)
        return (*turn.operators, step, *turn.inverse.operators) if turn else (step,)


class Exchange(NamedTuple):
    """One step of the bath that has this `number` among those on operators."""

    number: int
    coupling: Coupling
    site: OperatorSite

    @property
    def operators(self) -> tuple[LocalOp, ...]:
        return self.coupling.operators(self.site, operator_leg(self.number))
