"""Steps of a Hermitian state that stays in one block, which need no bookkeeping and no complex
numbers.

Each flavour's wire and bond are written in their Hermitian basis, as four groups of equal length.
The state is then a real array (wire, bond, wire, bond), and a step is one prepared contraction.
"""

from collections.abc import Sequence
from functools import cache, lru_cache, partial, reduce
from typing import Any

import numpy as np

from ..common.checks import Array
from ..influence.modes.fock import FockBasis
from ..influence.sites import WIRE_CHARGE
from ..slices import signs
from ..slices.gate import Gate
from ..tensors.paths import Paths
from .operators import closing_entries
from .state import State

_HERMITIAN_WIRE = np.array([[2**0.5, 0, 0, 0], [0, 1, -1j, 0], [0, 1, 1j, 0], [0, 0, 0, 2**0.5]])
_ROUNDING = 1e-13


@cache
def _wire_basis(flavours: int) -> tuple[Array, Array]:
    """Its columns as flat density matrices, and which entries of a gate would change a charge."""
    basis = reduce(np.kron, [_HERMITIAN_WIRE / 2**0.5] * flavours)
    charges = WIRE_CHARGE[signs.wire_values(flavours)]
    return basis, (charges[:, None] != charges).any(axis=-1)


class Stretch:
    """For one or two flavours, each with one bond of modes. `like` lends its grading and bonds.

    It remembers `kept` gates.
    """

    def __init__(
        self, like: State, bonds: Sequence[FockBasis], paths: Paths, dtype: Any, kept: int
    ) -> None:
        self.like, self.paths, self.dtype = like, paths, dtype
        self.bases = [each.padded_basis for each in bonds]
        self.shape = tuple(n for basis in self.bases for n in (4, basis.shape[1] // 4))
        terms: Any = ("ac", "ci", "ekai"), "ek"
        if bonds[1:]:
            terms = ("abcd", "cidj", "ekai", "flbj"), "ekfl"
        sizes = dict(zip("cidj", self.shape)) | dict(zip("ekfl", self.shape)) | {"a": 4, "b": 4}
        self._step = paths.chained(terms[0], terms[1], sizes)
        self._readers: dict[bool, tuple[Any, ...]] = {}
        self.gate = lru_cache(kept)(partial(_real_gate, dtype))

    def entered(self, state: State) -> Array | None:
        """None unless the state is neutral in each flavour, and Hermitian."""
        if list(blocks := state.to_sectors()) != [(0,) * len(self.bases)]:
            return None
        (array,) = blocks.values()
        for basis in self.bases:
            array = (basis.conj().T @ array).T
        if abs(array.imag).max() > 300 * np.finfo(self.dtype).eps * abs(array.real).max():
            return None
        return np.ascontiguousarray(array.real, self.dtype).reshape(self.shape)

    def left(self, array: Array) -> State:
        array, like = array.reshape([basis.shape[1] for basis in self.bases]), self.like
        for basis in self.bases:
            array = (basis @ array).T
        blocks = {(0,) * len(self.bases): array}
        return State.from_sectors(like.grading, like.flavour_of, like.bonds, blocks)

    def stepped(self, array: Array, gate: Array, sites: Sequence[Any]) -> Array:
        return self._step(gate, array, *(site.padded(self.dtype) for site in sites))

    def read(self, array: Array, ends: Sequence[Array]) -> tuple[Array, dict[int, Array]]:
        """As `Reader.read`."""
        if (key := len(ends[0]) > 1) not in self._readers or self._readers[key][0] is not ends:
            self._readers[key] = ends, *self._reader(ends)
        _, product, rows, where, source = self._readers[key]
        closed = product(array.reshape(-1, len(rows[-1])), rows[-1]).view(rows[0].dtype)
        closed = product(rows[0], closed) if rows[2:] else closed
        found = np.zeros((sum(map(len, ends)) - len(ends) + 1, 4 ** len(ends)), complex)
        found.flat[where] = closed.flat[source]
        probed = found[1 : len(ends[0])], found[len(ends[0]) :]
        return found[0], {a: x for a, x in enumerate(probed) if len(x)}

    def _reader(self, ends: Sequence[Array]) -> tuple[Any, ...]:
        """The rows that close each flavour, and where their products belong in a reading."""
        rows, wires, outputs, first = [], [], [], 0
        for bond, basis, end in zip(self.like.bonds, self.bases, ends):
            every = np.arange(4 * len(end))
            matrix = closing_entries([end], np.asarray)(every, bond.positions(0)) @ basis
            wire, output = np.divmod(used := every[matrix.any(axis=1)], len(end))
            rows.append(matrix[used].astype(np.result_type(self.dtype, np.complex64)))
            wires.append(wire), outputs.append((output + first) * (output > 0))  # type: ignore[func-returns-value]
            first += len(end) - 1
        wire, output = wires[0], outputs[0]
        if ends[1:]:  # one probe at a time
            wire = np.add.outer(4 * wire, wires[1]).ravel()
            output = np.where(np.outer(*outputs), -1, np.add.outer(*outputs)).ravel()
        source = np.flatnonzero(output >= 0)
        rows.append(np.ascontiguousarray(rows[-1].T).view(self.dtype))
        product = self.paths.chained(("ij", "jk"), "ik", dict.fromkeys("ijk", 2))
        return product, rows, (output * 4 ** len(ends) + wire)[source], source


def _real_gate(dtype: Any, later: Gate, earlier: Gate | None) -> Array | None:
    """Two gates in a row on the Hermitian wires; None if they lead out of the block."""
    basis, charged = _wire_basis(later.flavours)
    matrix = later.matrix @ earlier.matrix if earlier else later.matrix
    if abs(matrix[charged]).max() > _ROUNDING:
        return None
    real = (basis.conj().T @ matrix @ basis).real
    return real.astype(dtype).reshape((4,) * 2 * later.flavours)
