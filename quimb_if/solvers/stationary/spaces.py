"""One flavour's bond as the stationary solver sees it: whole, or the part that a solution uses."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy.linalg
from quimb.linalg.rand_linalg import rsvd

from ...baths.influence import NO_BOND, WIRE_CHARGE, WIRE_PARITY, Bond
from ...baths.modes.generator import Generator
from ...common import Array, tuned

Bases = Mapping[int, Array]  # for each charge of the bond, orthonormal columns

WIRES = 1, 2, 3, 0  # their order in a sector: rolled, so that each parity is in one piece

_WORST_CONDITION = 1e6


class FlavourSpace:
    """The whole bond, and wire, of one flavour. Without a generator there is no bond.

    States are weighed less steeply than in a sweep, whose gauge makes projections unstable.
    """

    def __init__(self, generator: Generator | None, wires: tuple[int, ...] = WIRES) -> None:
        self.generator, self.wires = generator, wires
        self.bond = generator.bond if generator else NO_BOND
        self.gauge, self.vacuum = np.ones(1), np.ones(1, complex)
        if generator is not None:
            weights = np.minimum(generator.tau * generator.modes.hankel, tuned.HEAVIEST)
            factors = tuned.GAUGE[0] * weights ** (tuned.GAUGE[1] - 0.5) / generator.boosts
            self.gauge = generator.basis.products(factors)
            self.vacuum = generator.basis.vacuum[self.bond.charges == 0]
        self._matrices: dict[int, Array] = {}
        self._eigen: dict[int, tuple[Array, Array, Array]] = {}

    @property
    def whole(self) -> "FlavourSpace":
        return self

    def is_copy_of(self, other: "FlavourSpace") -> bool:
        """Copies share all that is worked out on either."""
        return self._matrices is other._matrices

    @cached_property
    def sizes(self) -> dict[int, int]:
        return dict(self.bond.sizes)

    def spans(self, sector: int) -> dict[int, slice]:
        """Where each value of the wire lies in a sector."""
        spans, start = {}, 0
        for wire in self.wires:
            if size := self.sizes.get(sector - WIRE_CHARGE[wire], 0):
                spans[wire] = slice(start, start := start + size)
        return spans

    def size(self, sector: int) -> int:
        return max((span.stop for span in self.spans(sector).values()), default=0)

    def by_wire_parity(self, sector: int) -> tuple[slice, slice]:
        """Where the wire is odd in a sector, and where it is even."""
        odd = sum(x.stop - x.start for wire, x in self.spans(sector).items() if WIRE_PARITY[wire])
        return slice(odd), slice(odd, None)

    def _gauge_of(self, sector: int) -> Array:
        return self.gauge[self.bond.positions(sector) % len(self.bond), None][: self.size(sector)]

    def as_swept(self, sector: int, columns: Array) -> Array:
        """Convert columns to the order and the gauge of a sweep."""
        return np.roll(columns, self.sizes.get(sector, 0), axis=0) / self._gauge_of(sector)

    def apply(self, sector: int, columns: Array, factors: Array | None = None) -> Array:
        """L times `columns`, with energies counted from zero."""
        if self.generator is None:
            return 0 * columns
        columns = self.as_swept(sector, columns)
        turned = self.generator.centre * (WIRE_CHARGE[self.bond.wires(sector), None] - sector)
        moved = self.generator.apply(sector, columns, factors) + 1j * turned * columns
        return np.roll(self._gauge_of(sector) * moved, -self.sizes.get(sector, 0), axis=0)

    def lift(self, sector: int) -> Array:
        """The isometry from this space's states of a sector to those of the whole bond."""
        return np.eye(self.size(sector), dtype=complex)

    def matrix(self, sector: int) -> Array:
        if sector not in self._matrices:
            self._matrices[sector] = self.apply(sector, self.lift(sector))
        return self._matrices[sector]

    def free(self, charge: int, columns: Array) -> Array:
        """The modes' own part of L, on the bond alone."""
        if self.generator is None:
            return 0 * columns
        mine = self.bond.charges == charge
        gauge, block = self.gauge[mine, None], self.generator.free[mine][:, mine]
        return gauge * (block @ (columns / gauge)) - 1j * charge * self.generator.centre * columns

    def eigen(self, charge: int) -> tuple[Array, Array, Array]:
        """Approximate eigenvalues of `free`, with right and left eigenvectors."""
        if charge not in self._eigen:
            self._eigen[charge] = self._diagonalised(charge)
        return self._eigen[charge]

    def _diagonalised(self, charge: int) -> tuple[Array, Array, Array]:
        free, mine = self.free(charge, np.eye(self.sizes[charge])), self.bond.charges == charge
        families = self.generator.basis.families[mine] if self.generator else np.zeros(1)
        values, vectors, inverse = np.zeros(len(free), complex), 0j * free, 0j * free
        for family in np.unique(families):
            block = np.ix_(families == family, families == family)
            found = nearly_diagonalised(free[block])
            values[families == family], vectors[block], inverse[block] = found
        return values, vectors, inverse

    def basis(self, charge: int) -> Array:
        return np.eye(self.sizes.get(charge, 0), dtype=complex)


class Subspace(FlavourSpace):
    """The span of `bases` in a whole space. The first neutral state is the vacuum."""

    def __init__(
        self, whole: FlavourSpace, bases: Bases, earlier: "Subspace | None" = None
    ) -> None:
        """The columns of `earlier` come first in `bases`, and need no second product with L."""
        self._whole, self.bases = whole, {q: x for q, x in sorted(bases.items()) if x.size}
        self.generator, self.wires = whole.generator, whole.wires
        self.bond = Bond(tuple((q, x.shape[1]) for q, x in self.bases.items()))
        self.vacuum = np.eye(1, self.sizes[0], dtype=complex)[0]
        self._matrices, self._eigen = {}, {}
        self._images: dict[tuple[int, int], Array] = dict(earlier._images) if earlier else {}

    @classmethod
    def least(cls, whole: FlavourSpace) -> "Subspace":
        """The vacuum, and what it couples to."""
        spans, vacuum = whole.spans(0), cls(whole, {0: whole.vacuum[:, None]})
        image = vacuum.image(0)
        reached = {-WIRE_CHARGE[w]: image[spans[w]] for w in (1, 2) if w in spans}
        return vacuum.grown(reached, 1e-12 * abs(image).max())

    @property
    def whole(self) -> FlavourSpace:
        return self._whole

    def basis(self, charge: int) -> Array:
        return self.bases.get(charge, np.zeros((self.whole.sizes.get(charge, 0), 0), complex))

    def lift(self, sector: int) -> Array:
        return scipy.linalg.block_diag(*(self.basis(sector - WIRE_CHARGE[w]) for w in self.wires))

    def image(self, sector: int) -> Array:
        """L times `lift`."""
        for wire, span in self.whole.spans(sector).items():
            basis = self.basis(sector - WIRE_CHARGE[wire])
            none = np.zeros((self.whole.size(sector), 0), complex)
            known = self._images.setdefault((sector, wire), none)
            if missing := basis.shape[1] - known.shape[1]:
                columns = np.zeros((len(known), missing), complex)
                columns[span] = basis[:, -missing:]
                self._images[sector, wire] = np.hstack([known, self.whole.apply(sector, columns)])
        return np.hstack([self._images[sector, wire] for wire in self.whole.spans(sector)])

    def matrix(self, sector: int) -> Array:
        if sector not in self._matrices:
            self._matrices[sector] = self.lift(sector).conj().T @ self.image(sector)
        return self._matrices[sector]

    def remainder(self, sector: int) -> Array:
        """What `image` has outside this part."""
        return self.image(sector) - self.lift(sector) @ self.matrix(sector)

    def _diagonalised(self, charge: int) -> tuple[Array, Array, Array]:
        basis = self.bases[charge]
        return nearly_diagonalised(basis.conj().T @ self.whole.free(charge, basis))

    def grown(
        self, columns: Mapping[int, Array], least: float, most: int | None = None
    ) -> "Subspace":
        """Add up to `most` new directions of each charge, from those heavier than `least`."""
        bases, rng = dict(self.bases), np.random.default_rng(0)
        for charge, new in columns.items():
            basis = self.basis(charge)
            new = new - basis @ (basis.conj().T @ new)
            if most and min(new.shape) > 3 * most:  # the heaviest directions, by a random sketch
                start = rng.normal(size=(min(new.shape), 2 * most))
                vectors, values, _ = rsvd(new, 2 * most, q=1, G0=start)
                new = vectors * values
            elif new.shape[1] > len(new):  # no more directions than states
                new = np.transpose(np.linalg.qr(new.T, "r"))
            squares, mixtures = np.linalg.eigh(new.conj().T @ new)
            heavy = mixtures[:, squares > max(least**2, 1e-14 * squares.max(initial=0))]
            new = new @ heavy[:, ::-1][:, :most]
            for _ in range(2):
                new = np.linalg.qr(new - basis @ (basis.conj().T @ new))[0]
            bases[charge] = np.hstack([basis, new[:, : len(basis) - basis.shape[1]]])
        part = Subspace(self.whole, bases, self)
        return self if part.sizes == self.sizes else part


def nearly_diagonalised(matrix: Array) -> tuple[Array, Array, Array]:
    """Diagonalise for a preconditioner, so at an exceptional point a nearby matrix will do."""
    nearby = matrix
    for share in (0.0, 1e-4, 1e-2):
        if share:
            size = share * np.median(abs(matrix.diagonal())) / np.sqrt(len(matrix))
            nearby = matrix + size * np.random.default_rng(0).normal(size=matrix.shape)
        values, vectors = scipy.linalg.eig(nearby)
        is_singular = np.linalg.slogdet(vectors)[0] == 0
        inverse = (np.linalg.pinv if is_singular else np.linalg.inv)(vectors)
        if abs(inverse).max() < _WORST_CONDITION:
            break
    return values, vectors, inverse
