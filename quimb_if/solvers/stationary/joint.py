"""The steady state of any impurity, from L X = 0 on one `Hierarchy` for all its baths.

Without tunnelling, but for a mean damping, L is diagonal in the eigenstates of the impurity and of
each family. The preconditioner inverts that depth by depth, from the deepest up and back again. At
depth 0 it solves the master equation of sequential tunnelling, so that slow rates cost nothing.
"""

from collections import deque
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import cached_property, partial, reduce
from operator import matmul
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...accuracy import policy
from ...baths.base import Memo
from ...baths.quanta import Change, Quanta
from ...common import Array, require_memory, tuned
from ...engine.currents import Measurement
from ...impurity.frames import nambu
from ...impurity.liouvillian import Liouvillian, superoperator
from ...impurity.operators import eigenbasis
from ...slices import signs
from ...slices.gate import Gate
from ...slices.legs import Grading, bond_leg
from ...slices.timeline import Timeline
from .equations import UNSOLVED, Blocks, Equations
from .hierarchy import Couplings, Hierarchy, JointLayout, entries_of
from .krylov import Map, StalledError, gmres_cycle, iterated
from .terms import weak_jumps

_WORST_RESIDUAL, _DENSE_SIZE, _RECENT = 1e-6, 500, 8


class JointTerms:
    """The impurity's own part of L. Hierarchies of every size share it."""

    def __init__(self, liouvillian: Liouvillian, couplings: Couplings) -> None:
        self.liouvillian, self.couplings = liouvillian, couplings
        self.states, self.size = (
            eigenbasis(liouvillian.hamiltonian)[1],
            len(liouvillian.hamiltonian),
        )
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
        """The inverse of L + shift on depth 0, with the singles folded in."""
        entries, ends = layout.entries[layout.sector[0]], layout.hierarchy.ends
        if (key := (entries.tobytes(), shift)) in self._masters:
            return self._masters[key]
        require_memory(4.0 * len(entries) ** 2, "The master equation", "Use fewer levels")
        matrix = sum(self._block(x, entries, entries) for x in self._own)
        for (bath, modes, _, sandwiches), a, b in zip(self.couplings.kinds, ends[1:], ends[2:]):
            rates, vectors, inverse = layout.hierarchy.eigenbasis(slice(a, b))
            terms, middle = (
                self.couplings.baths[bath].terms()[:, modes],
                layout.entries[layout.sector[a]],
            )
            lives = 1 / (np.add.outer(rates, self.rates[middle]) + shift - self.damping)
            gains = np.einsum("tk,ku,ke->tue", terms[:2] @ vectors, inverse @ terms[2:].T, lives)
            turned = [(self._turned(x), self._turned(y)) for x, y in sandwiches]
            ket, bra = (self._block(x, middle, entries) for x in turned[2:])
            for sandwich, gain in zip(turned, gains[..., None]):
                matrix -= self._block(sandwich, entries, middle) @ (ket * gain[0] + bra * gain[1])
        trace = np.eye(self.size).ravel()[entries]
        matrix = (
            matrix + shift * np.eye(len(trace)) - self.damping / self.size * np.outer(trace, trace)
        )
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
        self._own = layout.on_impurity(terms.entries, layout)
        self._top = np.eye(terms.size).ravel()[layout.entries[layout.sector[0]]]
        self.trace, self.neutral = (
            np.pad(self._top, (0, self.size - len(self._top))),
            self._top.any(),
        )

    def blocks(self, vector: Array) -> Blocks:
        return {(): vector}

    def vector(self, blocks: Blocks) -> Array:
        return blocks[()]

    def apply(self, vector: Array) -> Array:
        found, top, terms = (
            self.layout.of_baths @ vector + self._own @ vector,
            self._top,
            self.terms,
        )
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
        master, (top, _, absorbing, _), levels = (
            terms.master(layout, shift),
            layout.depths[0],
            list[Any](),
        )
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

        return iterated(residual, partial(gmres_cycle, step), 0j * source if x is None else x, goal)

    def solve_again(self, name: Hashable, source: Array, goal: float) -> tuple[Array, float]:
        """Solve from the last solutions of this name on its layout, as at neighbouring gates."""
        recent, guess = self.layout.recent.setdefault(name, deque(maxlen=_RECENT)), None
        if recent:
            images = np.transpose(list(map(self.apply, recent)))
            guess = np.linalg.lstsq(images, source, rcond=1e-10)[0] @ np.array(recent)
        x, residual = self.solve(source, 0.0, goal, guess)
        recent.append(x)
        return x, residual

    @cached_property
    def _at_rest(self) -> Map:
        return self._preconditioner(0.0)


class JointEquations(Equations):
    """The equation on the `size` heaviest states. `earlier` is that of this problem on others."""

    terms: JointTerms
    _physical: JointTerms  # without any weak jumps
    to_flavours: Gate | None

    def __init__(
        self,
        timeline: Timeline,
        liouvillian: Liouvillian,
        baths: tuple[Quanta, ...],
        size: int,
        memo: Memo,
        earlier: "JointEquations | None" = None,
    ) -> None:
        self.timeline, self.memo, self.centre = timeline, memo, timeline.generators[0].centre
        if earlier and earlier.terms.couplings.baths == baths:
            self._physical, self.terms, self.jump_rate = (
                earlier._physical,
                earlier.terms,
                earlier.jump_rate,
            )
            self.to_flavours = earlier.to_flavours
        else:
            self._prepare(liouvillian, baths)
        self.hierarchy = memo(Hierarchy, self.terms.couplings, size)
        self.accuracy = policy.imperceptible(self.hierarchy.left_out)

    def _prepare(self, liouvillian: Liouvillian, baths: tuple[Quanta, ...]) -> None:
        """Take all operators into the basis of the first lead, where the most is conserved."""
        timeline, size, count = self.timeline, len(liouvillian.hamiltonian), liouvillian.flavours
        frame, wires = timeline.frames[0] if timeline.frames else None, timeline.on_wires
        self.to_flavours = Gate.unitary(count, frame.unitary(size)) if frame else None
        modes = [(x.frame or timeline.plain_frame).modes[x.flavour] for x in wires]
        others = [x.influence.operator for x in timeline.on_operators]
        operators = np.array([*nambu(count, np.array(modes), size), *others])
        operators, own = frame.seen(operators) if frame else operators, liouvillian.seen(frame)
        grading = Grading.conserved_by(count, *timeline.conserving)
        charges = *(grading.weights[x.flavour] for x in wires), *[0] * len(others)
        couplings = Couplings(baths, operators, charges, grading, operators.tobytes())
        jumps = weak_jumps(count, own.hamiltonian, zip(operators, timeline.generators), self.memo)
        self.jump_rate = max((float(np.linalg.norm(x, 2) ** 2) for x in jumps), default=0.0)
        # With the mean taken out, the diagonal's differences are exact at any zero of energy.
        own = replace(own, hamiltonian=own.hamiltonian - own.hamiltonian[0, 0] * np.eye(size))
        self._physical = self.terms = JointTerms(own, couplings)
        if jumps:
            self.terms = JointTerms(replace(own, jumps=(*own.jumps, *jumps)), couplings)

    def _system(self, terms: JointTerms, totals: Iterable[int]) -> JointSystem:
        return JointSystem(terms, self.memo(JointLayout, self.hierarchy, frozenset(totals)))

    @cached_property
    def goal(self) -> float:
        """The residual, as a share of the damping. It stays below what the fit does to a rate."""
        leads = self.terms.couplings.baths[: len(self.timeline.on_wires)]
        rate = min(self.harmless, *(policy.negligible(x.misfit * x.damping) for x in leads))
        return float(np.clip(rate / self.terms.damping, 1e-13, _WORST_RESIDUAL / 10))

    def life(self, disturbance: Array) -> float:
        """The time over which a traceless change of rho, of norm one, is forgotten."""
        system = self.solution[0]
        seen = self.to_flavours.inverse(disturbance) if self.to_flavours else disturbance
        top = seen.ravel()[system.layout.entries[system.layout.sector[0]]]
        x, left = system.solve(
            np.pad(top + 0j, (0, system.size - len(top))), 0.0, policy.negligible(tuned.FINE)
        )
        return float(np.linalg.norm(x[: len(top)])) if left < tuned.FINE else np.inf

    @cached_property
    def solution(self) -> tuple[JointSystem, Array]:
        system, damping = self._system(self.terms, [0]), self.terms.damping
        source = -damping / self.terms.size * system.trace
        x, self.residual = system.solve_again("state", source + 0j, damping * self.goal)
        if not self.residual < _WORST_RESIDUAL * damping:
            raise StalledError(UNSOLVED)
        return system, x / (system.trace @ x)

    def kicked(self, gate: Gate) -> tuple[JointSystem, Blocks]:
        if self.to_flavours:
            gate = self.to_flavours.inverse.after(gate.after(self.to_flavours))
        (system, x), couplings = self.solution, self.terms.couplings
        entries = entries_of(gate.sandwiches) if gate.sandwiches else sp.find(gate.flat)
        added = couplings.entry_charges[entries[0]] - couplings.entry_charges[entries[1]]
        totals = set((added % couplings.grading.modulus).tolist()) or {0}
        # An even kick meets the zero mode, and must leave the steady state's own equation alone.
        found = self._system(self._physical if any(q % 2 for q in totals) else self.terms, totals)
        return found, found.blocks(found.layout.on_impurity(entries, system.layout) @ x)

    def changed(self, change: Change, system: JointSystem, states: Array) -> Array:
        return np.add(*(half @ states.T for half in system.layout.tunnelling(change))).T

    def _probed(self, system: JointSystem, states: Array) -> tuple[Array, list[Array]]:
        """rho, and for each bath rho under its probes, with the axes of `states` in front."""
        hierarchy = self.hierarchy
        found = system.matrices(states, slice(0, 1 + hierarchy.firsts[-1]))
        places = 1 + np.argsort(hierarchy.states[1 : found.shape[-3]], axis=None)
        singles = np.split(found[..., places, :, :], hierarchy.firsts[1:-1], axis=-3)
        pairs = zip(self.terms.couplings.baths, singles)
        return found[..., 0, :, :], [np.einsum("pk,...kij->...pij", x.probes, y) for x, y in pairs]

    def density_matrices(self, system: JointSystem, states: Array) -> Array:
        rho, probed = self._probed(system, states)
        found = np.stack([rho, *(x[:, 1] for x in probed[len(self.timeline.on_wires) :])], axis=1)
        return self.to_flavours(found) if self.to_flavours else found

    def measured(self, system: JointSystem, x: Array) -> tuple[Timeline, Measurement]:
        (rho, probed), count = self._probed(system, x), len(self.timeline.on_wires)
        rho, *probed = (signs.to_wires(y, len(self.timeline.flavours)) for y in (rho, *probed))
        rows = {bond_leg(a): y for a, y in enumerate(probed[:count])}
        velocities = {k: y[0] for k, y in enumerate(probed[count:])}
        return self.timeline, Measurement(
            0, rho, rows, self.to_flavours, self.to_flavours, velocities
        )

    def slope(
        self, system: JointSystem, source: Blocks, name: Hashable
    ) -> tuple[JointSystem, Array]:
        vector, share = system.vector(source), self.goal / tuned.FINE
        return system, system.solve_again(name, vector, share * float(np.linalg.norm(vector)))[0]
