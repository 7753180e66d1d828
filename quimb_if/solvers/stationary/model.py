"""The steady state of one or two flavours, from L X = 0."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...accuracy import policy
from ...baths.base import Memo
from ...baths.influence import WIRE_CHARGE
from ...baths.modes.generator import Generator
from ...common import Array, tuned
from ...engine.sweep import Checkpoint
from ...impurity.liouvillian import Liouvillian
from ...impurity.operators import parity_parts
from ...leads.lead import present
from ...slices.gate import Gate
from ...slices.legs import Grading
from ...slices.timeline import Attached, Attachment
from ...tree.layout import SweepOptions
from ...tree.sectors import from_chain
from .adaptive import carried_over, solved
from .krylov import StalledError
from .layout import Blocks, Key
from .spaces import WIRES, FlavourSpace, Subspace
from .symmetry import are_twins
from .system import System
from .terms import ImpurityTerms, weak_jumps

_RESIDUAL, _SLOW_RESIDUAL, _WORST_RESIDUAL = 1e-9, 1e-14, 1e-6


class Stationary:
    """The equation L X = 0 on one bond. It starts from the solution of `earlier`, on another.

    Parts of the bond leave out only a `share` of what they usually may.
    """

    harmless = np.inf  # the largest residual that the slowest mode allows

    def __init__(
        self,
        flavours: tuple[str, ...],
        liouvillian: Liouvillian,
        attachments: tuple[Attachment, ...],
        memo: Memo,
        arrays: SweepOptions | None = None,
        earlier: "Stationary | None" = None,
        share: float = 1.0,
    ) -> None:
        # All leads hang on one set of modes, and the state is solved for in their Fock states.
        self.attached, count = Attached(flavours, attachments), len(flavours)
        frame, others = attachments[0].frame, self.attached.on_operators
        size = len(liouvillian.hamiltonian)
        self.to_flavours = Gate.unitary(count, frame.unitary(size)) if frame else None
        operators = (x.influence.operator for x in others)
        self.couplings = [frame.seen(x) if frame else x for x in operators]
        liouvillian = liouvillian.seen(frame)
        hamiltonian, self.jumps = liouvillian.hamiltonian, liouvillian.jumps
        self.flavours, self.hamiltonian = flavours, hamiltonian
        self.arrays, self._earlier = arrays or SweepOptions(), earlier
        self.slopes: dict[Hashable, tuple[System, Array]] = {}  # derivatives of the solution
        self.earlier_slopes = earlier.slopes if earlier else {}
        self.generators: list[Generator | None] = [None, None]
        for each in self.attached.on_wires:
            self.generators[each.flavour] = each.influence.generator
        # With the mean taken out, the diagonal's differences are exact at any zero of energy.
        centred = hamiltonian - hamiltonian[0, 0] * np.eye(len(hamiltonian))
        jumps = weak_jumps(count, hamiltonian, self.generators, memo)
        damping = np.mean([g.modes.hankel[0] for g in self.generators if g])
        self.centre, self.residual = next(g.centre for g in self.generators if g), 0.0
        baths = [(operator, x.influence.generator) for operator, x in zip(self.couplings, others)]
        own = replace(liouvillian, hamiltonian=centred)
        self._physical = ImpurityTerms(own, baths, float(damping), self.arrays)
        self.terms = self._physical.with_jumps(jumps)
        self.jump_rate = max((float(np.linalg.norm(x, 2) ** 2) for x in jumps), default=0.0)
        self.has_twins = are_twins(liouvillian, [g for g in self.generators if g], self.couplings)
        self.accuracy = share * self._accuracy([g for g in self.generators if g], float(damping))

    def _accuracy(self, generators: list[Generator], damping: float) -> float:
        """What a part of the bond may leave out: less than the bond itself does."""
        lacking = max(g.discarded_weight for g in generators)
        slowness = max(g.horizon for g in generators) * damping / tuned.HORIZON
        fillings = {(r.filling, r.shift) for g in generators for r in present(g.reservoirs)}
        tol = (self.arrays.tol or policy.DEFAULT_TOL) if len(fillings) > 1 else None
        bond = max(len(g.bond) for g in generators)
        return policy.part_accuracy(lacking, bond, None if self.has_twins else slowness, tol)

    def density_matrices(self, system: System, states: Array) -> Array:
        """Rows of states as density matrices in the flavours; see `ImpurityTerms.as_matrices`."""
        found = self.terms.as_matrices(np.array(list(map(system.wires, states))))
        return self.to_flavours(found) if self.to_flavours else found

    @property
    def has_parts(self) -> bool:
        """Whether the bonds are so large that the equations are solved on parts of them."""
        bonds = [len(g.bond) for g in self.generators if g]
        return len(bonds) == 2 and max(bonds) > tuned.WHOLE_BOND

    def spaces(self, *, symmetric: bool) -> tuple[FlavourSpace, FlavourSpace]:
        first = FlavourSpace(self.generators[0])
        second = FlavourSpace(self.generators[1], WIRES if self.flavours[1:] else (0,))
        alike = self.generators[0] is self.generators[1]
        if self.has_parts:
            first, second = Subspace.least(first), second if alike else Subspace.least(second)
        if symmetric and self.has_twins:
            return first, first
        return apart((first, first)) if alike else (first, second)

    @cached_property
    def solution(self) -> tuple[System, Array]:
        """The system on the parts that the steady state needs, and that state, of trace one."""
        spaces, guess, accuracy = self.spaces(symmetric=True), None, self.accuracy
        if self._earlier is not None:
            spaces, guess = carried_over(*self._earlier.solution, spaces, 2 * accuracy)
            self._earlier = None
        system, damping = System(self.terms, spaces, [(0, 0)], True), self.terms.damping
        source = system.blocks(-damping * system.mixed)
        # These usually have no slow mode, so a looser residual will do unless one was measured.
        is_one_beside_modes = not self.flavours[1:] and self.terms.even > 1
        is_plain = self.has_twins or isinstance(spaces[0], Subspace) or is_one_beside_modes
        goal = damping * (_RESIDUAL if is_plain and not self.jump_rate else _SLOW_RESIDUAL)
        if isinstance(spaces[0], Subspace) and not self.jump_rate:
            goal = max(goal, damping * min(tuned.FINE * accuracy, _WORST_RESIDUAL / 2))
        if self.couplings:  # they make an iteration dear, so it stops well before rounding would
            goal = max(goal, min(self.harmless, damping * _WORST_RESIDUAL / 2))
        goal = min(goal, max(100 * self.harmless, damping * _SLOW_RESIDUAL))
        system, x, self.residual = solved(system, source, 0.0, goal, accuracy, guess)
        if not self.residual < _WORST_RESIDUAL * damping:
            raise StalledError(
                "The stationary equations have no solution that rounding errors leave intact: "
                "the steady state may not be unique. Use evolve"
            )
        return system, x / (system.trace @ x)

    def kicked(self, gate: Gate) -> tuple[System, Blocks]:
        """The steady state after an operator, with the system that it then lies in."""
        if self.to_flavours:
            gate = self.to_flavours.inverse.after(gate.after(self.to_flavours))
        (system, x), matrix = self.solution, self.terms.on_places(gate)
        before = system.blocks(x).items()
        blocks = {key: (matrix @ y.reshape(len(y), -1)).reshape(y.shape) for key, y in before}
        seeds: set[Key] = {
            (first + int(WIRE_CHARGE[wires // 4]), second + int(WIRE_CHARGE[wires % 4]))
            for (first, second), block in blocks.items()
            for wires in np.flatnonzero(block.reshape(16, -1).any(axis=1))
        }
        # An even kick meets the zero mode, and must leave the steady state's own equation alone.
        terms = self._physical if any(sum(key) % 2 for key in seeds) else self.terms
        found = System(terms, apart(system.spaces), sorted(seeds), False)
        neutral = (0, 0) in found.keys
        return System(terms, found.spaces, found.seeds, True) if neutral else found, blocks

    def relaxation_time(self, *, symmetric: bool = False) -> float:
        """The life of the slowest mode, by inverse iteration on the impurity's traceless states.

        If `symmetric`, only modes count that treat two like flavours alike.
        """
        system = System(self.terms, self.spaces(symmetric=symmetric), [(0, 0)], True)
        rng, size, time = np.random.default_rng(0), len(self.hamiltonian), 0.0
        matrix = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
        matrix = parity_parts(matrix, len(self.flavours))[0]
        for _ in range(2):
            matrix = matrix + matrix.conj().T
            traceless = matrix - matrix.trace() / size * np.eye(size)
            source = system.uncorrelated(self.terms.as_places(traceless))
            source = system.host.symmetrised(source)
            x, residual = system.solve(source / np.linalg.norm(source), 0.0, 1e-3)
            if residual > 1e-2:
                return np.inf
            matrix = self.terms.as_matrices(system.wires(x))[0]
            time = max(time, float(np.linalg.norm(matrix)))
        return time

    def checkpoint(self, system: System, x: Array) -> Checkpoint:
        """A solution as a `TreeState`, from which a sweep can go on."""
        sites: Sequence[dict] = {}, {}
        for (first, second), matrix in zip(system.keys, system.matrices(x)):
            pairs = zip(system.spaces, (first, second))
            left, right = (s.whole.as_swept(q, s.lift(q)) for s, q in pairs)
            isometry, rest = np.linalg.qr(right)
            block = np.moveaxis(left @ matrix @ rest.T, 0, -1)
            sites[0][0, first, second] = block.reshape(1, *block.shape[:2], *self.terms.shape)
            sites[1][second, second, 0] = isometry.T[..., None]
        count, own = len(self.flavours), self.attached.on_wires
        linking = np.array([self.hamiltonian, *self.couplings])
        grading = Grading.conserved_by(count, linking, self.jumps)
        bonds, levels = [x.influence.bond(0) for x in own], len(self.hamiltonian) >> count
        legs = grading.legs([x.flavour for x in own], bonds, levels, len(self.couplings))
        state = from_chain(grading.modulus, legs, sites[:count])
        turn = self.to_flavours and self.to_flavours.sandwiches[0][0]
        return Checkpoint(self.flavours, self.attached.attachments, state, turn, 0, 0, 0.0, turn)


def apart(spaces: tuple[FlavourSpace, FlavourSpace]) -> tuple[FlavourSpace, FlavourSpace]:
    """The same spaces as two objects, for states that are not symmetric."""
    return spaces[0], copy.copy(spaces[1])
