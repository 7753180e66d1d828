"""The local operators that a state takes. Each names the legs on which it acts.

Any of them is a matrix. They differ in the structure that makes it cheap to apply.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..common import Array
from .legs import ChargeRuns

Cast = Callable[[Array], Array]  # from numpy to the arrays that a state is held in
PARITY_LEG = "parity of the state"  # an open leg of this name is summed against that parity


class Moves(NamedTuple):
    """For each entry of an operator, the basis state of one leg after it and before it."""

    out: Array
    into: Array
    shape: tuple[int, int]


@dataclass(frozen=True, eq=False)
class SparseOp:
    """Any operator on the first legs of some sites and on neutral legs, by its nonzero entries.

    It may change the charge. `open_legs` gives each entry's place on further indices, which the
    state then carries until a later operator names them again.
    """

    values: Array
    legs: dict[str, Moves]
    open_legs: dict[str, Array] = field(default_factory=dict)
    truncates_first: bool = False  # worth it between the factors of one large operator
    cutoff_share: float = 1.0  # below one for a weak gate on neighbours, which a cut would undo

    def as_matrix(self) -> tuple[Array, Array]:
        """The row and the column of each entry, where the first leg counts slowest."""
        out, into, shapes = zip(*self.legs.values())
        rows, columns = map(np.ravel_multi_index, (out, into), zip(*shapes))
        return rows, columns

    @cached_property
    def diagonal(self) -> Array | None:
        """The diagonal with one axis for each leg, or None if there are other entries."""
        moves = self.legs.values()
        is_moved = (x.shape[0] != x.shape[1] or (x.out != x.into).any() for x in moves)
        if self.open_legs or any(is_moved):
            return None
        diagonal = np.zeros([x.shape[0] for x in moves], complex)
        np.add.at(diagonal, tuple(x.out for x in moves), self.values)
        return diagonal


class BlockMatrix(Protocol):
    """A matrix that keeps the charge, and works out its blocks only when they are needed."""

    has_factors: bool  # so that `times` is far cheaper than `matrix_on`

    def times(self, rows: Array, columns: Array, vectors: Array) -> Array:
        """The entries between these positions of a `Space`, times a few numpy columns."""

    def matrix_on(self, cast: Cast, rows: Array, columns: Array) -> Array:
        """The entries between these positions of a `Space`."""

    @property
    def real_form(self) -> tuple[Any, Array] | None:
        """A sparse unitary U and a real R, if the block of sector zero is U R U^+."""


class BlockOp(NamedTuple):
    """A matrix on the first leg of a site and on another `leg` of it, which then has `runs`."""

    leg: str
    runs: ChargeRuns
    matrix: BlockMatrix


@dataclass(frozen=True, eq=False)
class ControlledOp:
    """Applies `matrices[labels[i, j, ...]]` to a neutral leg where `controls` are i, j, ..."""

    leg: str
    controls: tuple[str, ...]
    labels: Array
    matrices: Array  # (label, out, in)

    @cached_property
    def sparse(self) -> SparseOp:
        """The same operator, for a state that holds its legs in different tensors."""
        *places, out, into = where = np.nonzero(array := self.matrices[self.labels])
        legs = {ix: Moves(x, x, (n, n)) for ix, x, n in zip(self.controls, places, array.shape)}
        return SparseOp(array[where] + 0j, legs | {self.leg: Moves(out, into, array.shape[-2:])})


LocalOp = SparseOp | BlockOp | ControlledOp
