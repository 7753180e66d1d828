"""A linear map on the impurity's density matrix: a half step, an operator or a channel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..baths.influence import WIRE_CHARGE
from ..common import Array
from ..impurity.liouvillian import superoperator
from ..impurity.operators import beside_modes, is_odd, without_noise
from ..impurity.oscillators import Oscillators
from ..tree.operators import Moves, SparseOp
from . import signs
from .legs import MODE_LEGS, wire_leg

_HERMITIAN_WIRE = np.array([[2**0.5, 0, 0, 0], [0, 1, -1j, 0], [0, 1, 1j, 0], [0, 0, 0, 2**0.5]])


def on_wires(flavours: int, rows: Array, columns: Array) -> dict[str, Moves]:
    """The moves of entries that lie between these positions of `signs.wire_map`."""
    values = signs.wire_values(flavours).T.astype(np.int8)
    return {wire_leg(f): Moves(x[rows], x[columns], (4, 4)) for f, x in enumerate(values)}


def sparse_map(
    flavours: int, where: Sequence[Array], values: Array, shape: Sequence[int]
) -> SparseOp:
    """The operator with entries at (ket out, bra out, ket in, bra in) of an array of this shape."""
    levels, states = zip(*(np.divmod(x, 2**flavours) for x in where))
    (position, sign), out, into = signs.wire_map(flavours), states[:2], states[2:]
    legs, sizes = on_wires(flavours, position[out], position[into]), [x >> flavours for x in shape]
    for k, name in enumerate(MODE_LEGS):
        if sizes[k] > 1:
            legs[name] = Moves(levels[k], levels[k + 2], (sizes[k], sizes[k + 2]))
    return SparseOp((values * sign[out] * sign[into]).astype(complex), legs)


@dataclass(frozen=True, eq=False)
class Gate:
    """rho -> the sum of left rho right over `sandwiches`, or else the map with `given` entries."""

    flavours: int
    sandwiches: tuple[tuple[Array, Array], ...] = ()
    given: SparseOp | None = None
    tags: tuple[str, ...] = ()
    label: str | None = None  # for pictures

    @classmethod
    def sandwich(
        cls,
        flavours: int,
        left: Array,
        right: Array,
        tags: tuple[str, ...] = (),
        label: str | None = None,
    ) -> "Gate":
        return cls(flavours, ((left, right),), None, tags, label)

    @classmethod
    def unitary(cls, flavours: int, matrix: Array) -> "Gate":
        return cls.sandwich(flavours, matrix, matrix.conj().T)

    @staticmethod
    def restored(flavours: int, array: Array) -> "Gate":
        """The gate whose `stored` is this array."""
        if sp.issparse(array):
            return MapGate(flavours, array=array)
        if array.ndim == 2:
            return Gate.unitary(flavours, array)
        return MapGate(flavours, array=array.reshape(len(array) ** 2, -1))

    @property
    def stored(self) -> Array:
        """The array that stands for a half step: its unitary, or with jumps its whole map."""
        if self.sandwiches:
            return self.sandwiches[0][0]
        return self.flat if self.levels > 1 else self.dense()

    @classmethod
    def of_channel(cls, array: Array, flavours: int | None = None) -> "Gate":
        """The gate of [ket out, bra out, ket in, bra in]. By default it has no modes."""
        flavours, where = flavours or len(array).bit_length() - 1, array.nonzero()
        entries = sparse_map(flavours, where, array[where], array.shape)
        return cls(flavours, (), entries, ("CHANNEL",))

    @classmethod
    def preparing(cls, flavours: int, rho: Array) -> "Gate":
        """The gate that turns the empty impurity, whose oscillators have one level, into `rho`."""
        (ket, bra), shape = np.nonzero(rho), (*rho.shape, 2**flavours, 2**flavours)
        entries = sparse_map(flavours, (ket, bra, 0 * ket, 0 * bra), rho[ket, bra], shape)
        return cls(flavours, (), entries)

    @property
    def levels(self) -> int:
        """The levels of all oscillators together."""
        if self.given is None:
            return len(self.sandwiches[0][0]) >> self.flavours
        return leg.shape[0] if (leg := self.given.legs.get(MODE_LEGS[0])) else 1

    @cached_property
    def _sides(self) -> list[list[Array]]:
        """The left and the right factors, each cut down to the flavours if it acts only there."""
        size, sides = 2**self.flavours, []
        for side in zip(*self.sandwiches):
            own = [x[:size, :size] for x in side]
            alike = (np.array_equal(beside_modes(x, len(y)), y) for x, y in zip(own, side))
            are_idle = self.levels == 1 or all(alike)
            sides.append(own if are_idle else list(side))
        return sides

    @cached_property
    def entries(self) -> SparseOp:
        if self.given is not None:
            return self.given
        parts = []
        for left, right in zip(*self._sides):
            (ket_out, ket_in), (bra_in, bra_out) = np.nonzero(left), np.nonzero(right)
            ket, bra = np.indices((len(ket_out), len(bra_out))).reshape(2, -1)
            values = left[ket_out, ket_in][ket] * right[bra_in, bra_out][bra]
            parts.append((ket_out[ket], bra_out[bra], ket_in[ket], bra_in[bra], values))
        *where, values = map(np.concatenate, zip(*parts))
        return sparse_map(self.flavours, where, values, (len(left), len(right)) * 2)

    @cached_property
    def flat(self) -> Array:
        """The matrix from (ket, bra) to (ket, bra). It is sparse if there are oscillators."""
        if self.given is None:
            return superoperator(self.sandwiches, sparse=self.levels > 1)
        position, sign = (x.ravel() for x in signs.wire_map(self.flavours, self.levels))
        rows, columns = np.argsort(position)[np.array(self.given.as_matrix())]
        values = self.given.values * sign[rows] * sign[columns]
        matrix = sp.csr_array((values, (rows, columns)), shape=(len(position),) * 2)
        return matrix if self.levels > 1 else matrix.toarray()

    @cached_property
    def matrix(self) -> Array:
        """The matrix `flat`, with the signs and in the order of `signs.wire_map`."""
        position, sign = (x.ravel() for x in signs.wire_map(self.flavours, self.levels))
        signed, place = self.flat * sign[:, None] * sign, np.argsort(position)
        return (signed.tocsr() if self.levels > 1 else signed)[place][:, place]

    @cached_property
    def operators(self) -> tuple[SparseOp, ...]:
        """What a state applies. A dense sandwich is far sparser as its two sides, one by one."""
        if len(self.sandwiches) != 1 or (self.flavours <= 2 and self.levels == 1):
            return (self.entries,)
        (left, right), one = self.sandwiches[0], np.eye(self.levels << self.flavours)
        on_modes = all(len(x) > 2**self.flavours for (x,) in self._sides)
        is_dense = self.flavours > 2 and all(np.count_nonzero(x) > len(x) for x in (left, right))
        if not (on_modes or is_dense):
            return (self.entries,)
        ket, bra = (Gate.sandwich(self.flavours, *x).entries for x in ((left, one), (one, right)))
        return ket, replace(bra, truncates_first=True)

    @cached_property
    def selects(self) -> bool:
        """Whether it is a channel that does not keep the trace."""
        if "CHANNEL" not in self.tags:
            return False
        trace = np.eye(self.levels << self.flavours).ravel()
        return bool(abs(trace @ self.flat - trace).max() > 1e-12)

    @property
    def is_odd(self) -> bool:
        return any(is_odd(x, self.flavours) for pair in self.sandwiches for x in pair)

    @cached_property
    def size(self) -> float:
        """A bound on how much it can scale a state up, and at least one."""
        if self.given is not None:
            return float(abs(self.flat).sum(axis=1).max(initial=1.0))
        norms = ([abs(x).sum(axis=1).max() for x in pair] for pair in self.sandwiches)
        return max(1.0, float(sum(map(math.prod, norms))))

    def on(self, ours: Oscillators, other: Oscillators) -> "Gate":
        """A channel for other numbers of levels. It sees those that it lacks as its highest.

        Any other gate stays as it is.
        """
        if ours == other or "CHANNEL" not in self.tags:
            return self
        size, new = self.levels << self.flavours, other.size << self.flavours
        flat = sp.coo_array(ours.folding(other, size) @ self.flat @ other.folding(ours, new))
        where = *np.divmod(flat.row, new), *np.divmod(flat.col, new)
        return replace(self, given=sparse_map(self.flavours, where, flat.data, (new,) * 4))

    def after(self, earlier: "Gate") -> "Gate":
        if not (self.sandwiches and earlier.sandwiches):
            flat = self.flat @ earlier.flat
            return MapGate(self.flavours, array=flat if self.levels > 1 else without_noise(flat))
        pairs = product(self.sandwiches, earlier.sandwiches)
        products = ((without_noise(a @ c), without_noise(d @ b)) for (a, b), (c, d) in pairs)
        return Gate(self.flavours, tuple(products))

    @cached_property
    def inverse(self) -> "Gate":
        """The inverse of a unitary gate."""
        return Gate.sandwich(self.flavours, *self.sandwiches[0][::-1])

    def __call__(self, rho: Array) -> Array:
        """A single sandwich on plain matrices."""
        ((left, right),) = self.sandwiches
        return left @ rho @ right

    @cached_property
    def transposed(self) -> "Gate":
        return Gate(self.flavours, tuple((left.T, right.T) for left, right in self.sandwiches))

    def dense(self) -> Array:
        """[ket out, bra out, ket in, bra in]."""
        flat = self.flat.toarray() if self.levels > 1 else self.flat
        return np.array(flat, complex).reshape((self.levels << self.flavours,) * 4)


@dataclass(frozen=True, eq=False)
class MapGate(Gate):
    """A gate that is any map, such as a half step with jumps. `array` is its `flat`."""

    array: Array = None

    @property
    def levels(self) -> int:
        return math.isqrt(self.array.shape[0]) >> self.flavours

    @cached_property
    def flat(self) -> Array:
        return self.array

    @cached_property
    def entries(self) -> SparseOp:
        (rows, columns), size = self.array.nonzero(), self.levels << self.flavours
        where = *np.divmod(rows, size), *np.divmod(columns, size)
        return sparse_map(self.flavours, where, self.array[rows, columns], (size,) * 4)

    def __call__(self, rho: Array) -> Array:
        return (rho.reshape(-1, self.array.shape[0]) @ self.array.T).reshape(rho.shape)

    @cached_property
    def transposed(self) -> "Gate":
        return MapGate(self.flavours, array=self.array.T)


def real_product(dtype: Any, later: Gate, earlier: Gate | None) -> Array | None:
    """Two gates in a row, in the Hermitian basis of the wires; None if they change a charge."""
    basis, charged = _hermitian_basis(later.flavours)
    matrix = later.matrix @ earlier.matrix if earlier else later.matrix
    if abs(matrix[charged]).max() > 1e-13:
        return None
    return (basis.conj().T @ matrix @ basis).real.astype(dtype).reshape((4,) * 2 * later.flavours)


@cache
def _hermitian_basis(flavours: int) -> tuple[Array, Array]:
    """The Hermitian basis of the wires as columns, and the entries that would change a charge."""
    charges = WIRE_CHARGE[signs.wire_values(flavours)]
    basis = reduce(np.kron, [_HERMITIAN_WIRE / 2**0.5] * flavours)
    return basis, (charges[:, None] != charges).any(axis=-1)
