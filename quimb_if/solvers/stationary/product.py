"""The steady state of one or two flavours, from L X = 0 on the product of their bonds."""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import product

import numpy as np

from ...accuracy import policy
from ...baths.base import Memo
from ...baths.influence import WIRE_CHARGE
from ...baths.modes.generator import BY_COUNTING, Generator
from ...baths.quanta import Change
from ...common import Array, tuned
from ...engine.currents import Measurement
from ...engine.sweep import Checkpoint, Sweep
from ...impurity.liouvillian import Liouvillian
from ...impurity.operators import annihilator, parity_parts
from ...leads.lead import present
from ...slices.gate import Gate
from ...slices.legs import Grading
from ...slices.timeline import Attached, Attachment, Timeline
from ...tree.layout import SweepOptions
from ...tree.sectors import from_chain
from .adaptive import carried_over, directions, extended, solved, weight, widened
from .equations import UNSOLVED, Blocks, Equations
from .krylov import StalledError
from .layout import Key
from .spaces import WIRES, FlavourSpace, Subspace
from .symmetry import are_twins
from .system import System
from .terms import ImpurityTerms, weak_jumps

_RESIDUAL, _SLOW_RESIDUAL, _WORST_RESIDUAL = 1e-9, 1e-14, 1e-6
_FIELD = 2e-3


class ProductEquations(Equations):
    """The equation L X = 0 on one bond. It starts from the solution of `earlier`, on another.

    Parts of the bond leave out only a `share` of what they usually may.
    """

    def __init__(
        self,
        flavours: tuple[str, ...],
        liouvillian: Liouvillian,
        attachments: tuple[Attachment, ...],
        memo: Memo,
        arrays: SweepOptions | None = None,
        earlier: "ProductEquations | None" = None,
        share: float = 1.0,
    ) -> None:
        # All leads hang on one set of modes, and the state is solved for in their Fock states.
        self.attached, count = Attached(flavours, attachments), len(flavours)
        frame, others = attachments[0].frame, self.attached.on_operators
        size, self._given = len(liouvillian.hamiltonian), liouvillian.hamiltonian
        self.to_flavours = Gate.unitary(count, frame.unitary(size)) if frame else None
        operators = (x.influence.operator for x in others)
        self.couplings = [frame.seen(x) if frame else x for x in operators]
        liouvillian = liouvillian.seen(frame)
        hamiltonian, self.jumps = liouvillian.hamiltonian, liouvillian.jumps
        self.flavours, self.hamiltonian = flavours, hamiltonian
        self.arrays, self._earlier = arrays or SweepOptions(), earlier
        self.slopes: dict[Hashable, tuple[System, Array]] = {}  # derivatives of the solution
        self._perturbed = Memo()  # the bonds with moved fillings
        self.earlier_slopes = earlier.slopes if earlier else {}
        self.generators: list[Generator | None] = [None, None]
        for each in self.attached.on_wires:
            self.generators[each.flavour] = each.influence.generator
        # With the mean taken out, the diagonal's differences are exact at any zero of energy.
        centred = hamiltonian - hamiltonian[0, 0] * np.eye(len(hamiltonian))
        served = [(annihilator(size, f), g) for f, g in enumerate(self.generators) if g]
        jumps = weak_jumps(count, hamiltonian, served, memo)
        damping = np.mean([g.modes.rate for g in self.generators if g])
        self.centre = next(g.centre for g in self.generators if g)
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
            raise StalledError(UNSOLVED)
        return system, x / (system.trace @ x)

    def kicked(self, gate: Gate) -> tuple[System, Blocks]:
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

    def _on_each(self, change: Change, system: System, project: bool) -> list[Callable[..., Array]]:
        """The change times the states of each space, as a function of the sector."""

        def moved(space: FlavourSpace, sector: int) -> Array:
            found = _difference(change, space, sector, self._perturbed)
            return space.lift(sector).conj().T @ found if project else found

        first, second = (cache(partial(moved, space)) for space in system.spaces)
        return [first, first if system.spaces[1].is_copy_of(system.spaces[0]) else second]

    def changed(self, change: Change, system: System, states: Array) -> Array:
        (first, second), found = self._on_each(change, system, True), np.zeros_like(states)
        for x, row in zip(states, found):
            for (p, q), matrix, out in zip(system.keys, system.matrices(x), system.matrices(row)):
                out += first(p) @ matrix + matrix @ second(q).T
        return found

    def reaching(self, change: Change) -> System:
        system, x = self.solution
        if not isinstance(system.spaces[0], Subspace):
            return system
        maps = self._on_each(change, system, False)
        pairs = [widened(system, x, f, each) for f, each in enumerate(maps)]
        columns = [directions(*pair, f) for f, pair in enumerate(pairs)]
        least = self.accuracy * max(weight(*pair) for pair in pairs)
        return system.on(extended(system.spaces, columns, least))

    def slope(self, system: System, source: Blocks, name: Hashable) -> tuple[System, Array]:
        """The solve starts from the derivative of this name in the run that this started from."""
        accuracy, guess = self.accuracy, None
        if name in self.earlier_slopes:
            spaces, guess = carried_over(*self.earlier_slopes[name], system.spaces, 2 * accuracy)
            system = system.on(spaces)
        goal = max(1e-8, tuned.FINE * accuracy) * float(np.linalg.norm(system.vector(source)))
        self.slopes[name] = solved(system, source, 0.0, goal, accuracy, guess)[:2]
        return self.slopes[name]

    def measured(self, system: System, x: Array) -> tuple[Timeline, Measurement]:
        sweep = Sweep.standing_at(self.checkpoint(system, x), self._given)
        return sweep.timeline, sweep.measure()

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


def _moved(generator: Generator, derivative: int, amount: float) -> FlavourSpace:
    return FlavourSpace(generator.perturbed(derivative, amount))


def _difference(change: Change, space: FlavourSpace, sector: int, memo: Memo) -> Array:
    """The change times the states of one sector, by finite differences since a fold is in L."""
    lift, generator = space.lift(sector), space.generator
    if generator is None:
        return 0 * lift
    if change.derivative is not None:
        sides = (memo(_moved, generator, change.derivative, x * change.amount) for x in (1, -1))
        return np.subtract(*(x.apply(sector, lift) for x in sides)) / (2 * change.amount)
    units, found = np.eye(len(generator.reservoirs))[list(change.leads)], 0.0
    for steps in product((_FIELD / 2, -_FIELD / 2), repeat=len(change.leads)):
        factors = np.exp(np.outer(steps @ units, BY_COUNTING))
        found += space.whole.apply(sector, lift, factors) / np.prod(2 * np.array(steps))
    return found


def apart(spaces: tuple[FlavourSpace, FlavourSpace]) -> tuple[FlavourSpace, FlavourSpace]:
    """The same spaces as two objects, for states that are not symmetric."""
    return spaces[0], copy.copy(spaces[1])
