"""The steady state of any impurity, from L X = 0 on one `Hierarchy` for all its baths."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...accuracy import policy
from ...baths.base import Memo
from ...baths.quanta import Change, Quanta
from ...common import Array, tuned
from ...engine.currents import Measurement
from ...impurity.frames import nambu
from ...impurity.liouvillian import Liouvillian, kraus_sandwiches
from ...slices import signs
from ...slices.gate import Gate
from ...slices.legs import Grading, bond_leg
from ...slices.timeline import Timeline
from .equations import UNSOLVED, Blocks, Equations
from .hierarchy import Couplings, Hierarchy, JointLayout, entries_of
from .joint_system import JointSystem, JointTerms
from .krylov import StalledError
from .terms import weak_jumps

_WORST_RESIDUAL = 1e-6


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
            self._physical, self.terms = earlier._physical, earlier.terms
            self.jump_rate, self.to_flavours = earlier.jump_rate, earlier.to_flavours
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
        pairs = (zip(x.white(), (a, a.conj().T)) for x, a in zip(baths, operators))
        white = [np.sqrt(rate) * a for each in pairs for rate, a in each if rate]
        own = replace(own, jumps=(*own.jumps, *white))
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
        source = np.pad(top + 0j, (0, system.size - len(top)))
        x, left = system.solve(source, 0.0, policy.negligible(tuned.FINE))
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
        layout, couplings = system.layout, self.terms.couplings
        found = np.add(*(half @ states.T for half in layout.tunnelling(change)))
        for bath, a in zip(couplings.baths, couplings.operators):
            if (rates := bath.white(change)).any():
                jumps = kraus_sandwiches([a, a.conj().T], len(self.timeline.flavours))
                entries = entries_of(
                    tuple((x * left, right) for x, (left, right) in zip(rates, jumps))
                )
                found += layout.on_impurity(entries, layout) @ states.T
        return found.T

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
        turn = self.to_flavours
        return self.timeline, Measurement(0, rho, rows, turn, turn, velocities)

    def slope(
        self, system: JointSystem, source: Blocks, name: Hashable
    ) -> tuple[JointSystem, Array]:
        vector, share = system.vector(source), self.goal / tuned.FINE
        return system, system.solve_again(name, vector, share * float(np.linalg.norm(vector)))[0]
