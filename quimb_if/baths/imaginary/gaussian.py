"""A Gaussian step of a wire and its modes, on the Fock states that the bond keeps.

The ket and the modes are *particles* p, numbered from 0; the bra and the modes' partners are
*holes* h. In normal order a site is

    exp(p^+ made h^+)  exp(p^+ (moves - 1) p + h^+ (conj(moves) - 1) h)  exp(h taken p),

where `made` and `taken` are Hermitian, and are zero outside their first row and column. The bond
holds every part of each of its states, so the three factors are exact on it.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import groupby, product

import numpy as np
import scipy.sparse as sp

from ...common import Array, require_memory
from ..modes.fock import FockBasis, State

_WORK_MATRICES = 12  # of bond x bond numbers


def require_blocks(bond: int) -> None:
    require_memory(_WORK_MATRICES * float(bond) ** 2, "This bond", "Lower max_bond")


@dataclass(frozen=True, eq=False)
class _Sector:
    """The particles and holes of each state in one sector, and the pattern of exp(h taken p).

    An entry of that is its sign times two `factors` out of (1, *taken.ravel()).
    """

    particles: Array
    holes: Array
    numbers: Array  # of the particles
    pattern: sp.csr_array  # its values number the entries
    entry_signs: Array
    factors: Array

    @cached_property
    def layers(self) -> list[tuple[Array, Array, Array, Array, Array]]:
        """The states of each number of particles, laid out on a grid of particles and holes.

        Each entry has the states, the grid's particles, their rows, its holes, and their columns.
        """
        found = []
        for members in (np.flatnonzero(self.numbers == n) for n in np.unique(self.numbers)):
            particles, rows = np.unique(self.particles[members], return_inverse=True)
            holes, columns = np.unique(self.holes[members], return_inverse=True)
            found.append((members, particles, rows, holes, columns))
        return found

    def pairs(self, matrix: Array) -> sp.csr_array:
        values = self.entry_signs * np.r_[1, matrix.ravel()][self.factors].prod(axis=0)
        entries = values[self.pattern.data - 1], self.pattern.indices, self.pattern.indptr
        return sp.csr_array(entries, shape=self.pattern.shape)


class GaussianSteps:
    """The pattern of a Gaussian site, which tells the matrix entries that each block needs."""

    def __init__(self, basis: FockBasis) -> None:
        self.bond, self.size = basis.bond, basis.mode_pairs + 1
        positions = product((0, 1), (0, 1), basis.states)
        self._states = [(_with_wire(ket, x, 0), _with_wire(bra, x, 1)) for ket, bra, x in positions]
        sets = sorted({each for state in self._states for each in state}, key=lambda x: (len(x), x))
        self._place = {each: k for k, each in enumerate(sets)}
        self._sector = cache(self._new_sector)

    @cached_property
    def _expansions(self) -> list[tuple[slice, Array, Array]]:
        """The sets of each size: where they lie, their modes, and each with one mode left out."""
        found = []
        for _, group in list((n, list(x)) for n, x in groupby(self._place, len))[1:]:
            less = [[self._place[_without(each, k)] for k in each] for each in group]
            span = slice(self._place[group[0]], self._place[group[-1]] + 1)
            found.append((span, np.array(group), np.array(less)))
        return found

    def minors(self, moves: Array) -> Array:
        """The determinants of `moves` between any two sets, by Laplace's expansion."""
        table = np.zeros((len(self._place),) * 2, moves.dtype)
        table[0, 0] = 1
        for span, modes, less in self._expansions:
            first, rest = moves[:, modes[:, 0]], table[:, less[:, 0]]
            terms = first[modes] * rest[less]
            table[span, span] = terms[:, ::2].sum(axis=1) - terms[:, 1::2].sum(axis=1)
        return table

    def block(self, sector: int, minors: Array, made: Array, taken: Array) -> Array:
        require_blocks(len(self.bond))
        own = self._sector(sector)
        middle = minors.T[own.particles].take(own.particles, 1)
        middle *= minors.conj().T[own.holes].take(own.holes, 1)
        return own.pairs(made).conj() @ np.ascontiguousarray((own.pairs(taken) @ middle).T)

    def times(self, sector: int, minors: Array, made: Array, taken: Array, vectors: Array) -> Array:
        """The block times a few vectors, for far less than it takes to make the block.

        As a matrix from the holes to the particles, a vector takes the minors from both sides.
        """
        own = self._sector(sector)
        vectors = own.pairs(taken).T @ vectors
        for members, particles, rows, holes, columns in own.layers:
            grid = np.zeros((vectors.shape[1], len(particles), len(holes)), vectors.dtype)
            grid[:, rows, columns] = vectors[members].T
            grid = (
                minors[np.ix_(particles, particles)] @ grid @ minors[np.ix_(holes, holes)].conj().T
            )
            vectors[members] = grid[:, rows, columns].T
        return own.pairs(made).conj() @ vectors

    def _new_sector(self, sector: int) -> _Sector:
        """The pattern is transposed. Its signs also move the bra in front of the bond."""
        states = [self._states[k] for k in self.bond.positions(sector)]
        index, entries = {state: k for k, state in enumerate(states)}, []
        for k, (particles, holes) in enumerate(states):
            entries.append((k, k, 1, 0, 0))
            for sign, rest, factor in self._removals(particles, holes):
                entries.append((k, index[rest], sign, factor, 0))
                # Of two pairs one holds the bra and one the ket, and their order does not matter.
                for again, last, other in self._removals(*rest):
                    if factor < other:
                        entries.append((k, index[last], sign * again, factor, other))
        full, rest, signs, *factors = np.transpose(entries)
        order = np.array([(-1) ** ((0 in h) * (len(p) - (0 in p))) for p, h in states])
        sums = sp.csr_array((1 + np.arange(len(full)), (full, rest)), shape=(len(states),) * 2)
        particles, holes = np.transpose([[self._place[each] for each in state] for state in states])
        numbers = np.array([len(p) for p, _ in states])
        return _Sector(particles, holes, numbers, sums, signs * order[full], np.array(factors))

    def _removals(
        self, particles: State, holes: State
    ) -> list[tuple[int, tuple[State, State], int]]:
        """The terms of h taken p on one state: sign, what is left, and the number of the factor."""
        found = []
        for (i, p), (j, h) in product(enumerate(particles), enumerate(holes)):
            if not (p and h):
                rest = _without(particles, p), _without(holes, h)
                found.append(((-1) ** (i + len(particles) - 1 + j), rest, 1 + h * self.size + p))
        return found


def _with_wire(filled: int, state: State, kind: int) -> State:
    return (0,) * filled + tuple(1 + mode // 2 for mode in state if mode % 2 == kind)


def _without(modes: State, mode: int) -> State:
    return tuple(k for k in modes if k != mode)
