"""The equations (L + shift) x = source on a `Hierarchy`, and their preconditioner.

Without tunnelling, but for a mean damping, L is diagonal in the eigenstates of the impurity and of
each family. The preconditioner inverts that depth by depth, from the deepest up and back again. At
depth 0 it solves the master equation of sequential tunnelling, so that slow rates cost nothing.
"""

from collections import deque
from collections.abc import Hashable
from functools import cached_property, partial, reduce
from operator import matmul
from typing import Any

import numpy as np

from ...common import Array, require_memory
from ...impurity.liouvillian import Liouvillian, superoperator
from ...impurity.operators import eigenbasis
from .equations import Blocks
from .hierarchy import Couplings, JointLayout, entries_of
from .krylov import Map, gmres_cycle, iterated

_DENSE_SIZE = 500  # entries of rho
_RECENT = 8  # solutions that are kept as guesses


class JointTerms:
    """The impurity's own part of L. Hierarchies of every size share it."""

    def __init__(self, liouvillian: Liouvillian, couplings: Couplings) -> None:
        self.liouvillian, self.couplings = liouvillian, couplings
        self.states = eigenbasis(liouvillian.hamiltonian)[1]
        self.size = len(self.states)
        self.is_diagonal = np.count_nonzero(self.states) == self.size
        self.damping = sum(x.damping for x in couplings.baths)
        self._own = liouvillian.mapped(self._turned).sandwiches
        self.rates = np.ravel(sum(np.outer(x.diagonal(), y.diagonal()) for x, y in self._own))
        self.entries = entries_of(liouvillian.sandwiches)
        self._turns: dict[bytes, tuple[list[Array], list[Array]]] = {}
        self._masters: dict[Hashable, Map] = {}

    def _turned(self, operator: Array) -> Array:
        return self.states.conj().T @ operator @ self.states

    def _block(self, sandwich: tuple[Array, Array], rows: Array, columns: Array) -> Array:
        """The matrix of a sandwich between these entries of rho. A large one is sparse."""
        if max(len(rows), len(columns)) > _DENSE_SIZE:
            return superoperator((sandwich,), sparse=True)[rows][:, columns]
        (ket, bra), (old_ket, old_bra) = np.divmod(rows, self.size), np.divmod(columns, self.size)
        return sandwich[0][ket][:, old_ket] * sandwich[1].T[bra][:, old_bra]

    def turns(self, entries: Array) -> tuple[list[Array], list[Array]]:
        """The factors that take rows of these entries into the eigenstates, and those back."""
        if (key := entries.tobytes()) not in self._turns:
            states, one = self.states, np.eye(self.size)
            sides = [(states, one), (one, states.conj().T)] * (not self.is_diagonal)
            back = [self._block(x, entries, entries).T for x in sides]
            back = [back[0] @ back[1]] if back and len(entries) <= _DENSE_SIZE else back
            self._turns[key] = [x.conj().T for x in back], back
        return self._turns[key]

    def master(self, layout: JointLayout, shift: complex) -> Map:
        """The inverse of L + shift on depth 0, with the singles folded in.

        That is Redfield's equation: a quantum is emitted, lives in an eigenstate of its family
        beside an entry of rho between eigenstates, and is absorbed again.
        """
        entries, ends = layout.entries[layout.sector[0]], layout.hierarchy.ends
        if (key := (entries.tobytes(), shift)) in self._masters:
            return self._masters[key]
        require_memory(4.0 * len(entries) ** 2, "The master equation", "Use fewer levels")
        matrix = sum(self._block(x, entries, entries) for x in self._own)
        for (bath, modes, _, sandwiches), a, b in zip(self.couplings.kinds, ends[1:], ends[2:]):
            rates, vectors, inverse = layout.hierarchy.eigenbasis(slice(a, b))
            terms = self.couplings.baths[bath].terms()[:, modes]
            middle = layout.entries[layout.sector[a]]
            lives = 1 / (np.add.outer(rates, self.rates[middle]) + shift - self.damping)
            gains = np.einsum("tk,ku,ke->tue", terms[:2] @ vectors, inverse @ terms[2:].T, lives)
            turned = [(self._turned(x), self._turned(y)) for x, y in sandwiches]
            ket, bra = (self._block(x, middle, entries) for x in turned[2:])
            for sandwich, gain in zip(turned, gains[..., None]):
                matrix -= self._block(sandwich, entries, middle) @ (ket * gain[0] + bra * gain[1])
        trace = np.eye(self.size).ravel()[entries]
        lifting = self.damping / self.size * np.outer(trace, trace)
        matrix = matrix + shift * np.eye(len(trace)) - lifting
        forth, back = self.turns(entries)
        found = partial(_through, [*forth, np.linalg.inv(matrix).T, *back])
        return found if shift else self._masters.setdefault(key, found)


def _through(matrices: list[Array], rows: Array) -> Array:
    return reduce(matmul, matrices, rows)


class JointSystem:
    """The linear system. Among `neutral` states the eigenvalue 0 is moved to minus the damping."""

    spaces = ()  # it has no parts that could grow

    def __init__(self, terms: JointTerms, layout: JointLayout) -> None:
        self.terms, self.layout, self.size = terms, layout, layout.size
        self._own = layout.on_impurity(terms.entries, layout).tocsr()
        self._top = np.eye(terms.size).ravel()[layout.entries[layout.sector[0]]]
        self.trace = np.pad(self._top, (0, self.size - len(self._top)))
        self.neutral = self._top.any()

    def blocks(self, vector: Array) -> Blocks:
        return {(): vector}

    def vector(self, blocks: Blocks) -> Array:
        return blocks[()]

    def apply(self, vector: Array) -> Array:
        return self.layout.of_baths @ vector + self._of_impurity(vector)

    def _of_impurity(self, vector: Array) -> Array:
        """Apply the part of L that changes with the impurity's energies."""
        top, terms, found = self._top, self.terms, self._own @ vector
        found[: len(top)] -= terms.damping / terms.size * (top @ vector[: len(top)]) * top
        return found

    def matrices(self, vectors: Array, states: slice) -> Array:
        """The density matrices beside some Fock states, as (..., state, ket, bra)."""
        layout = self.layout
        is_kept = layout.is_kept[layout.sector[states]]
        found = np.zeros((*vectors.shape[:-1], *is_kept.shape), complex)
        found[..., is_kept] = vectors[..., layout.starts[states.start] : layout.starts[states.stop]]
        return found.reshape(*found.shape[:-1], self.terms.size, self.terms.size)

    def _preconditioner(self, shift: complex) -> Map:
        """Symmetric Gauss-Seidel over the depths."""
        terms, layout = self.terms, self.layout
        master, levels = terms.master(layout, shift), list[Any]()
        top, _, absorbing, _ = layout.depths[0]
        rates = [terms.rates[x] + shift - terms.damping for x in layout.entries]
        turns = list(map(terms.turns, layout.entries))
        for rows, families, *tunnelling in layout.depths[1:]:
            each = [
                (at, 1 / np.add.outer(own, rates[q]), *turns[q], *x) for at, q, own, *x in families
            ]
            levels.append((rows, each, *tunnelling))

        def invert(source: Array, families: list[tuple], into: Array) -> None:
            for part, factors, forth, back, vectors, inverse in families:
                x = _through(forth, inverse @ source[part].reshape(factors.shape)) * factors
                into[part] = (vectors @ _through(back, x)).ravel()

        def roughly(source: Array) -> Array:
            x, left = np.zeros(self.size, complex), source.copy()
            for rows, families, down, _ in levels[::-1]:
                left[rows] -= down @ x
                invert(left, families, x)
            x[top] = master(left[top] - absorbing @ x)
            for rows, families, _, up in levels:
                left[rows] -= up @ x
                invert(left, families, x)
            return x

        return roughly

    def solve(
        self, source: Array, shift: complex, goal: float, guess: Array | None = None
    ) -> tuple[Array, float]:
        """x with (L + shift) x = source, and the norm of its residual, which may miss `goal`."""
        roughly, x = self._preconditioner(shift) if shift else self._at_rest, guess

        def step(vector: Array) -> tuple[Array, Array]:
            return (y := roughly(vector)), self.apply(y) + shift * y

        def residual(y: Array) -> Array:
            return source - self.apply(y) - shift * y

        cycle = partial(gmres_cycle, step, is_quick=True)
        return iterated(residual, cycle, 0j * source if x is None else x, goal)

    def solve_again(self, name: Hashable, source: Array, goal: float) -> tuple[Array, float]:
        """Solve from the last solutions of this name on its layout, as at neighbouring gates."""
        recent, guess = self.layout.recent.setdefault(name, deque(maxlen=_RECENT)), None
        if recent:
            images = np.transpose([moved + self._of_impurity(x) for x, moved in recent])
            guess = np.linalg.lstsq(images, source, rcond=1e-10)[0] @ [x for x, _ in recent]
        x, residual = self.solve(source, 0.0, goal, guess)
        recent.append((x, self.layout.of_baths @ x))
        return x, residual

    @cached_property
    def _at_rest(self) -> Map:
        return self._preconditioner(0.0)
