"""An influence functional as a run uses it: a matrix and a way to stop, for every step.

A wire is 2 ket + bra of one flavour, and carries the charge ket - bra. A site maps
wire (x) left bond to wire (x) right bond and keeps their total charge, the sector. A *position*
is wire * len(bond) + state, and the states of a sector are in the order of their positions.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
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

    @classmethod
    def neutral(cls, size: int) -> "Bond":
        return cls(((0, size),))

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


NO_BOND = Bond.neutral(1)


class Site(ABC):
    """One step of a functional on a wire, as a matrix from the `left` bond to the `right` one."""

    left: Bond
    right: Bond
    has_factors = False  # so that `block_times` is far cheaper than making a block

    @abstractmethod
    def block(self, sector: int) -> Array:
        """The (out, in) matrix of one sector."""

    def block_times(self, sector: int, vectors: Array) -> Array:
        return self.block(sector) @ vectors

    def times(self, rows: Array, columns: Array, vectors: Array) -> Array:
        """The entries between these positions, times some columns."""
        after, before = self.right.sectors[rows], self.left.sectors[columns]
        found = np.zeros((len(rows), vectors.shape[1]), vectors.dtype)
        for sector in set(after.tolist()) & set(before.tolist()):
            positions, ours = self.left.positions(sector), before == sector
            given = np.zeros((len(positions), vectors.shape[1]), vectors.dtype)
            given[positions.searchsorted(columns[ours])] = vectors[ours]
            out = self.right.positions(sector).searchsorted(rows[after == sector])
            found[after == sector] = self.block_times(sector, given)[out]
        return found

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
        left = np.arange(len(self.left)) if start is None else np.flatnonzero(start)
        right = np.arange(len(self.right)) if end is None else np.flatnonzero(end)
        wires = np.arange(4)[:, None]
        rows, columns = wires * len(self.right) + right, wires * len(self.left) + left
        matrix = self.matrix(rows.ravel(), columns.ravel()).reshape(4, len(right), 4, -1)
        array = matrix.transpose(3, 1, 2, 0).reshape(len(left), -1, 16)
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
        matrix = array.reshape(len(left), -1, 4, 4).transpose(3, 1, 2, 0)
        matrix = matrix.reshape(4 * len(right), -1)
        shared = np.intersect1d(left.sectors, right.sectors).tolist()
        blocks = {q: matrix[np.ix_(right.positions(q), left.positions(q))] for q in shared}
        return cls(left, right, blocks)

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


class Influence(ABC):
    """What a sweep absorbs, and what an `InfluenceFunctional` is the dense view of."""

    steps: int
    widest_bond = NO_BOND
    leads = 1  # how many leads are merged in it
    discarded_weight = 0.0
    start: Array = np.ones(1)  # the bath before it meets the impurity, on the first bond
    is_uniform = False  # whether one site serves every step
    operator: Array = None  # the O that it hangs on, if it does not hang on a wire
    generator: Any = None  # if its sites are exponentials of one; its energy can then be read
    basis: Any = None  # a `FockBasis`, if the bond holds states of modes; it then has probes
    driving: Any = None
    counting: Any = None  # a counting field for each lead
    circuit_depth: int | None = None

    @abstractmethod
    def site(self, step: int) -> Any:
        """The `Site` of this step, or on an operator the `OperatorSite`."""

    def bond(self, step: int) -> Bond:
        """The bond after `step` steps. By default it never changes."""
        return self.widest_bond

    def closing(self, step: int) -> Array:
        """The vector on the bond that traces the bath out after `step` steps."""
        return self.start

    def probes(self, step: int) -> Array | None:
        """Rows on the bond that read currents, if there are any; see `Generator.probes`."""
        return None

    def probe_factors(self, steps: Array) -> tuple[Array, Array]:
        """What a drive puts on the probes, as (step, slow or fast, lead); and its shifts."""
        return np.ones((len(steps), 2, self.leads)), np.zeros((len(steps), self.leads))

    def standing_at(self, step: int) -> "Influence":
        """An undriven functional whose probes at step 0 read what this one's do at `step`."""
        return self

    def carried_from(self, other: "Influence") -> Site | None:
        """A step of no duration that takes a guess from the bond of `other`, if that differs."""
        return None

    @property
    def physical(self) -> int:
        """The size of its physical index."""
        return 16

    @property
    def idle(self) -> Array:
        """The vector that closes the physical index of a step beyond the run."""
        return DEPOLARISE + 0j

    def first_alike(self, step: int) -> int:
        """The first step that has the same dense array."""
        return 1 if self.is_uniform and 0 < step < self.steps - 1 else step

    def dense(self, step: int, open_start: bool = False) -> Array:
        """The (left, right, physical) array as it stands in a matrix product state."""
        start = self.start if step == 0 and not open_start else None
        end = self.closing(step + 1) if step + 1 == self.steps else None
        return self.site(step).dense(start, end)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Influence":
        return self


class StoredInfluence(Influence):
    """A functional from any sites, which is closed early by depolarising, and keeps the trace."""

    def __init__(
        self,
        sites: Sequence[StoredSite],
        leads: int = 1,
        discarded_weight: float = 0.0,
        circuit_depth: int | None = None,
    ) -> None:
        self.sites, self.steps, self.start = list(sites), len(sites), np.ones(1, complex)
        self.leads, self.discarded_weight = leads, discarded_weight
        self.circuit_depth = circuit_depth
        self.widest_bond = max(map(self.bond, range(self.steps + 1)), key=len)
        self._closings = [self.start] * (self.steps + 1)
        for step, site in reversed(list(enumerate(self.sites))):
            after = np.kron(WIRE_TRACE, self._closings[step + 1])[site.right.positions(0)]
            before = np.zeros(4 * len(site.left), complex)
            before[site.left.positions(0)] = after @ site.block(0)
            closing = WIRE_TRACE / 2 @ before.reshape(4, -1)
            scale = np.linalg.norm(closing) if step else closing[0]
            if not 0 < abs(scale) < np.inf:
                raise ValueError(
                    "This influence functional has lost its trace (it is zero or not finite): "
                    "keep a larger bond, and compress with quimb_if.compress"
                )
            self._closings[step] = closing / scale
            if abs(scale - 1) > 1e-12:  # what was saved comes back bit for bit
                site.matrices = {sector: block / scale for sector, block in site.matrices.items()}

    def site(self, step: int) -> Site:
        return self.sites[step]

    def bond(self, step: int) -> Bond:
        return self.sites[step - 1].right if step else self.sites[0].left

    def closing(self, step: int) -> Array:
        return self._closings[step]


def values_of(operator: Array) -> Array:
    """The different eigenvalues of a Hermitian operator, in rising order."""
    values = np.linalg.eigvalsh(operator)
    return values[np.diff(values, prepend=-np.inf) > 1e-10 * abs(values).max()]


class OperatorInfluence(Influence):
    """The functional of a bath on an operator O. A subclass sets `operator` and `steps`.

    Its physical index is K x + y, where x counts O's K different values on the ket, from the lowest
    on, and y those on the bra.
    """

    @cached_property
    def values(self) -> Array:
        return values_of(self.operator)

    @property
    def physical(self) -> int:
        return len(self.values) ** 2

    @property
    def idle(self) -> Array:
        return np.eye(len(self.values), dtype=complex).ravel() / len(self.values)
