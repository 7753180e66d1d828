"""Walking along a timeline, one slice at a time, and measuring the state between slices.

The state holds the impurity's density matrix and the bond of each functional. A step is

    late    [ half a step of the impurity ]
                 |         |          |
    sites      [IF]-b0   [IF]-b1    (O)-e0
                 |         |          |
    early   [ half a step of the impurity ]

where `late` waits as `pending`, so that it acts as one gate with the next `early`.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from ..accuracy import policy
from ..baths.influence import Bond, Site
from ..common import Array, Grid, Note
from ..impurity.operators import occupations, without_modes, without_noise
from ..slices import signs
from ..slices.coupling import Exchange
from ..slices.gate import Gate, real_product
from ..slices.legs import MODE_LEGS, Grading, bond_leg, operator_leg, wire_leg
from ..slices.timeline import Attached, Timeline
from ..tensors.splitting import Truncation
from ..tensors.symmetric import on_own_backend
from ..tree.dense import DensePath
from ..tree.layout import SINGLE_ROUNDING, Demand, SweepOptions, chosen_layout, with_precision
from ..tree.legs import Leg
from ..tree.measure import Ends, closed, reduced
from ..tree.operators import BlockOp, LocalOp
from ..tree.sectors import product_state
from ..tree.state import TreeState
from ..tree.workspace import Workspace
from .currents import Measurement

_CLOSED = np.ones((1, 1))


@dataclass(frozen=True, eq=False)
class Checkpoint(Attached):
    """The impurity and its baths together, at the end of a run."""

    state: TreeState
    pending: Array | None  # the impurity's last half step, still to be applied, as `Gate.stored`
    steps: int  # of the run that ended here
    steps_before: int
    elapsed: float
    to_flavours: Array | None = None  # the basis that `state` is in, which `pending` undoes
    notes: tuple[Note, ...] = ()  # what the search for a stationary state has left undone
    part_accuracy: float = 0.0  # what the direct solver's part of the bond may have left out
    life: float = 0.0  # of the slowest mode of a stationary state that it goes back to
    left_out: float = 0.0  # the weight that such a state has lacked, if its bonds do not tell

    @classmethod
    def after(cls, timeline: Timeline, steps: int, start: Any, state: TreeState) -> "Checkpoint":
        """The `state` so many steps from a `start`, with nothing pending."""
        fresh = cache(copy.copy)  # copies keep no site tensors alive
        baths = tuple(replace(x, influence=fresh(x.influence)) for x in timeline.attachments)
        own = timeline.flavours, baths, state.detached(), None, steps, timeline.steps_before
        if not isinstance(start, Checkpoint):
            return cls(*own, timeline.grid.times[steps])
        inherited = start.notes, start.part_accuracy, start.life, start.left_out
        return cls(*own, start.elapsed + timeline.grid.times[steps], None, *inherited)


def opened(
    attached: Attached,
    start: Any,
    options: SweepOptions,
    grading: Grading,
    levels: int,
    angle: Callable[[], float],
    turns: bool = False,
    steps: int = 0,
    weakest: float = math.inf,
) -> TreeState:
    """The state of `start` if that is a checkpoint, or else the empty impurity on fresh baths.

    `angle`, `turns` and `weakest` are those of a `Demand`. Given the `steps`, it may choose the
    precision.
    """
    influences, others = attached.influences, [x.influence for x in attached.on_operators]
    if isinstance(start, Checkpoint):
        grading = Grading.of(start.state)
    elif any(each.bond(0).modulus for each in influences):
        grading = Grading.of_parity(len(grading.weights))

    def legs(bonds: list[Bond]) -> dict[str, Leg]:
        return grading.legs([x.flavour for x in attached.on_wires], bonds, levels, len(others))

    widest = legs([each.widest_bond for each in influences])
    neutral = levels**2 * math.prod(len(each.widest_bond) for each in others)
    demand = Demand(grading.modulus, widest, neutral, grading.mixes, turns, angle, weakest)
    layout = chosen_layout(options, demand)
    if layout.truncation is None and steps:
        options = with_precision(options, demand, steps)
    if isinstance(start, Checkpoint):
        return replace(start.state, discarded_weight=0.0).adopted_by(Workspace(options, layout))
    vectors = {bond_leg(a): each.start for a, each in enumerate(influences)}
    vectors |= {wire_leg(f): np.eye(4)[0] for f in range(len(grading.weights))}
    vectors |= dict.fromkeys(MODE_LEGS * (levels > 1), np.ones(1))
    vectors |= {operator_leg(k): each.start for k, each in enumerate(others)}
    empty = product_state(grading.modulus, legs([x.bond(0) for x in influences]), vectors, layout)
    return empty.adopted_by(Workspace(options, layout))


def site_operators(sites: Iterable[tuple[int, Site]]) -> list[BlockOp]:
    """The operators of these sites, each of which comes with the number of its attachment."""
    return [BlockOp(bond_leg(a), site.right.sizes, site) for a, site in sites]


def onto_bonds(baths: Attached, guess: Attached) -> list[BlockOp]:
    """The operators that take a state from the bonds of a `guess` to those of these baths."""
    pairs = enumerate(zip(baths.influences, guess.influences))
    moves = ((a, ours.carried_from(theirs)) for a, (ours, theirs) in pairs)
    return site_operators((a, site) for a, site in moves if site)


class Sweep:
    """Carries a state along a timeline, from a density matrix or a checkpoint.

    If it is `conditional`, a channel that selects an outcome leaves the trace as it was, and
    `log_probability` keeps what the trace would have lost. A checkpoint that `is_guess` may lie on
    other bonds.
    """

    def __init__(
        self,
        timeline: Timeline,
        start: Array | Checkpoint,
        options: SweepOptions,
        conditional: bool = True,
        is_guess: bool = False,
    ) -> None:
        self.conditional, self.log_probability = conditional, 0.0
        self.timeline, self.start, self.options, self.step = timeline, start, options, 0
        self.others = [each.influence for each in timeline.on_operators]
        self.pending: Gate | None = None
        self.to_flavours: Gate | None = None  # from the basis that the state is in, to the flavours
        self._state: TreeState | None
        self._dense: Array | None  # the state as the dense path holds it
        self._owed: list[Exchange] = []  # between `enter_step` and `leave_step`
        self._joined = lru_cache(16)(Gate.after)
        self._ends: dict[bool, tuple[list[Any], Ends]] = {}

        flavours, size = len(timeline.flavours), timeline.dimension
        grading = Grading.conserved_by(flavours, *timeline.conserving)
        # Cumulants are high derivatives by the counting field, and need every digit.
        counts = any(each.counting for each in timeline.influences)
        steps = 0 if counts or options.is_thermal else timeline.grid.steps
        demand = size >> flavours, lambda: timeline.angle, len(timeline.frames) > 1, steps
        weakest = timeline.weakest_angle(policy.negligible(options.tol))
        self.state = opened(timeline, start, options, grading, *demand, weakest)
        self.workspace = self.state.workspace
        if isinstance(start, Checkpoint):
            self._resume(start, is_guess)
        else:
            self._prepare(start)

        self.dense_path: DensePath | None = None
        bases = [each.basis for each in timeline.influences]
        if self.workspace.layout.has_dense_path and all(bases) and not counts:
            self.dense_path = DensePath(self.state, [each.padded_basis for each in bases])
            self._real_gate = lru_cache(timeline.kept)(partial(real_product, self.dense_path.dtype))
        self._may_be_dense = bool(self.dense_path)

    def _prepare(self, rho: Array) -> None:
        timeline, flavours = self.timeline, len(self.timeline.flavours)
        first = timeline.frames and timeline.on_wires[timeline.slice(0).layers[0][0]]
        if first and first.frame:
            self.pending = self.to_flavours = Gate.unitary(flavours, first.frame.unitary(len(rho)))
            rho = without_noise(self.to_flavours.inverse(rho))
        self.state = self.state.apply(Gate.preparing(flavours, rho).operators)

    def _resume(self, start: Checkpoint, is_guess: bool) -> None:
        flavours = len(start.flavours)
        if start.pending is not None:
            self.pending = Gate.restored(flavours, start.pending)
        if start.to_flavours is not None:
            self.to_flavours = Gate.unitary(flavours, start.to_flavours)
        if is_guess:
            self.state = self.state.apply(onto_bonds(self.timeline, start))

    @classmethod
    def standing_at(cls, end: Checkpoint, hamiltonian: Array) -> "Sweep":
        """A sweep that serves only to measure this checkpoint."""
        still = cache(lambda influence: influence.standing_at(end.steps))
        attachments = tuple(replace(x, influence=still(x.influence)) for x in end.attachments)
        timeline = Timeline(end.flavours, attachments, Grid(np.ones(1)), hamiltonian[None])
        # The state keeps its layout.
        return cls(timeline, end, SweepOptions(state_cutoff=0.0 if end.state.is_whole else 1e-13))

    @property
    def state(self) -> TreeState:
        if self._state is None:
            assert self.dense_path is not None
            self._state = self.dense_path.left(self._dense)
        return self._state

    @state.setter
    def state(self, state: TreeState) -> None:
        self._state, self._dense = state, None

    @property
    def truncation(self) -> Truncation | None:
        """How the state is truncated, or None if it is exact."""
        return self.workspace.layout.truncation

    @property
    def rounding(self) -> float:
        """A bound on what single precision, where it was not asked for, adds to the error."""
        is_chosen = self.workspace.options.dtype != self.options.dtype
        return SINGLE_ROUNDING * self.timeline.grid.steps if is_chosen else 0.0

    @property
    def state_bond(self) -> int:
        """The largest bond within the state, which is zero while that is one tensor."""
        return 0 if self._dense is not None else self.state.max_bond

    def norm(self) -> float:
        return float(self.state.norm() if self._dense is None else np.linalg.norm(self._dense))

    def fork(self) -> "Sweep":
        """A copy that goes on by itself."""
        return copy.copy(self)

    def apply(self, gate: Gate) -> None:
        """Apply a gate between two slices."""
        if self.to_flavours and self.pending and gate.given is None:
            # In the baths' own basis the charges stay sharp.
            gate = self.to_flavours.inverse.after(gate.after(self.pending))
            self.pending = self.to_flavours
        else:
            self.settle()
        self.state = self.state.apply(gate.operators)
        self._may_be_dense = bool(self.dense_path) and not gate.is_odd

    def settle(self) -> None:
        """Apply the half step that is pending."""
        if self.pending is not None:
            self.state = self.state.apply(self.pending.operators)
            self.pending = self.to_flavours = None

    def sites(self) -> list[tuple[int, Site]]:
        """The sites of the next step in the order in which they act, with their attachments."""
        layers, influences = self.timeline.slice(self.step).layers, self.timeline.influences
        return [(a, influences[a].site(self.step)) for layer in layers for a in layer]

    def enter_step(self) -> None:
        """Apply what happens in the next step before the baths on wires act."""
        early = self.timeline.slice(self.step).early
        gate = self._joined(early, self.pending) if self.pending else early
        operators = list[LocalOp](gate.operators)
        if self.others:
            before, self._owed = self.timeline.exchanges(self.step)
            operators += [op for each in before for op in each.operators]
        self.state, self.pending = self.state.apply(operators), None

    def leave_step(self, other: Mapping[int, Site] | None = None) -> None:
        """Apply the rest of that step, with `other` sites for some attachments."""
        piece, sites = self.timeline.slice(self.step), dict(self.sites()) | dict(other or {})
        operators = list[LocalOp]()
        for turn, layer in zip(piece.turns, piece.layers):
            operators += turn.operators if turn else ()
            operators += site_operators((a, sites[a]) for a in layer)
        state = self.state.apply(operators) if operators else self.state.truncate()
        self.state = state.apply(op for each in self._owed for op in each.operators)
        self.pending, self.to_flavours = piece.late, piece.to_flavours
        self.step += 1

    def advance(self) -> None:
        """Make one step, on the dense path if the state and the gates allow it."""
        if self.timeline.is_periodic:
            self.step %= self.timeline.grid.steps
        piece, path, gate = self.timeline.slice(self.step), self.dense_path, None
        if path and self._may_be_dense:
            gate = self._real_gate(piece.early, self.pending)
            if gate is not None and self._dense is None:
                self._dense = path.entered(self.state)
                self._may_be_dense = self._dense is not None
        if path is None or gate is None or self._dense is None:
            self.enter_step()
            return self.leave_step()
        sites = [each.site(self.step).padded(path.dtype) for each in self.timeline.influences]
        self._state, self._dense = None, path.stepped(self._dense, gate, sites)
        self.pending, self.to_flavours = piece.late, piece.to_flavours
        self.step += 1

    def insert(self) -> None:
        """Apply the operators and channels that stand at the present time."""
        for gate in self.timeline.insertions.get(self.step, ()):
            before = abs(self.rho().trace()) if self.conditional and gate.selects else None
            self.apply(gate)
            if before is not None:
                self._rescale(abs(self.rho().trace()) / before)

    def _rescale(self, probability: float) -> None:
        if not probability > 1e-12:
            raise ValueError(
                f"At t={self.timeline.grid.times[self.step]:g} a channel has selected an "
                "impossible outcome, so the trace vanishes: remove it from channels"
            )
        self.state = self.state.scaled(1 / float(probability))
        self.log_probability += np.log(probability)

    def normalise(self) -> None:
        """Move the norm into `log_probability`. In imaginary time it would soon overflow."""
        self.state = self.state.scaled(1 / (norm := self.norm()))
        self.log_probability += np.log(norm)

    def walk(self, until: int | None = None) -> Iterator[int]:
        """Go from the start to the end, insertions included, and pause at every time."""
        for step in range(1 + (self.timeline.grid.steps if until is None else until)):
            if step:
                self.advance()
            self.insert()
            yield step

    def checkpoint(self) -> Checkpoint:
        """The present state, from which another sweep can go on."""
        end = Checkpoint.after(self.timeline, self.step, self.start, self.state)
        to_flavours = self.to_flavours and self.to_flavours.sandwiches[0][0]
        return replace(end, pending=self.pending and self.pending.stored, to_flavours=to_flavours)

    def ends(self, probed: bool) -> Ends:
        """For the bond of each bath on a wire, the row that closes it now, and then its probes."""
        influences = self.timeline.influences
        rows = [(x.closing(self.step), x.probes(self.step) if probed else None) for x in influences]
        known = self._ends.get(probed, ([(None, None)] * len(rows), {}))
        if not all(a is c and b is d for (a, b), (c, d) in zip(rows, known[0])):
            ends = (
                a[None] if b is None else np.vstack([a, b.reshape(-1, len(a))]) for a, b in rows
            )
            known = self._ends[probed] = rows, {bond_leg(a): x for a, x in enumerate(ends)}
        return known[1]

    def closings(self, ahead: int = 0) -> dict[str, Array]:
        """The rows that trace out the baths on operators, now or so many steps `ahead`."""
        return {operator_leg(k): x.closing(self.step + ahead) for k, x in enumerate(self.others)}

    def _wires_under(self, number: int, row: Array) -> Array:
        closings = self.closings() | {operator_leg(number): row}
        return self.state.measure(self.ends(False), closings)[0]

    def measure(self, probed: bool = True) -> Measurement:
        """Read the wires, and if `probed` all that the currents need."""
        if self.dense_path and self._dense is not None:
            read = self.dense_path.measure(self._dense, self.ends(probed))
        else:
            read = self.state.measure(self.ends(probed), self.closings())
        known = {k: x for k, x in enumerate(self.others) if probed and x.generator}
        velocities = {k: self._wires_under(k, x.velocity(self.step)[0]) for k, x in known.items()}
        return Measurement(self.step, *read, self.pending, self.to_flavours, velocities)

    def _as_matrix(self, wires: Array) -> Array:
        rho = signs.from_wires(wires, len(self.timeline.flavours))
        return rho if self.pending is None else self.pending(rho)

    def rho(self) -> Array:
        """The impurity's density matrix now, not normalised."""
        return self._as_matrix(self.measure(False).wires)

    def displaced(self) -> Array:
        """`rho`, and then rho under the coordinate X of each bath on an operator."""
        rows = (each.generator.displacement for each in self.others)
        wires = (self._wires_under(k, row) for k, row in enumerate(rows))
        return np.array([self.rho(), *map(self._as_matrix, wires)])

    @on_own_backend
    def transfers(self, flavours: Sequence[int]) -> Array:
        """The particles that each bath on a wire is about to add. Call this after `enter_step`."""
        flavour_of, count = self.timeline.flavour_of, len(self.timeline.flavours)
        start, closings = closed(self.state, self.closings(not self._owed)), self.ends(False)

        def occupied(state: TreeState, ends: Ends) -> Array:
            rho = signs.from_wires(state.measure(ends)[0], count)
            weights = without_modes(rho, count).diagonal()
            return (weights @ occupations(count) / weights.sum()).real

        before, changes = occupied(start, closings), np.zeros(len(flavour_of))
        for flavour in flavours:
            others = {x: row for (x, row), f in zip(closings.items(), flavour_of) if f != flavour}
            state, occupation = reduced(start, others), before[flavour]
            ends = dict(closings) | dict.fromkeys(others, _CLOSED)
            for a, site in (step for step in self.sites() if flavour_of[step[0]] == flavour):
                state = state.apply(site_operators([(a, site)]))
                ends[bond_leg(a)] = self.timeline.influences[a].closing(self.step + 1)[None]
                changes[a] = occupied(state, ends)[flavour] - occupation
                occupation += changes[a]
        return changes
