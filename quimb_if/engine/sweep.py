"""Walking along a timeline, one slice at a time, and reading the state between slices."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..common.calibration import SINGLE_ROUNDING
from ..common.checks import Array
from ..common.grid import Grid
from ..impurity.operators import occupations, without_modes, without_noise
from ..influence.bosons.influence import BosonModeInfluence
from ..influence.influence import Influence
from ..influence.modes.influence import ModeInfluence
from ..influence.modes.transfer import transfer_site
from ..influence.sites import Site
from ..slices import signs
from ..slices.bosons import Exchange
from ..slices.gate import Gate
from ..slices.timeline import Timeline
from ..tensors.symmetric import to_numpy
from .bosons import closed, exchanged
from .boundary import Boundary, Steps, with_arrays
from .charges import Grading
from .checkpoint import Checkpoint
from .glances import Glance
from .options import SweepOptions
from .reading import Reader
from .state import State, even_legs
from .stretch import Stretch

_CLOSED = np.ones((1, 1))


def opened(
    influences: Sequence[Influence],
    flavour_of: tuple[int, ...],
    start: Any,
    options: SweepOptions,
    grading: Grading,
    angle: Callable[[], float],
    turns: bool = False,
    steps: int = 0,
    levels: int = 1,
    bosons: Sequence[Influence] = (),
) -> tuple[Boundary, State]:
    """The state of `start` if that is a checkpoint, or else the empty impurity on fresh leads.

    If it knows the number of `steps`, it may choose the precision.
    """
    bonds = [each.bond(0) for each in influences]
    if isinstance(start, Checkpoint):
        grading = start.state.grading
    elif any(bond.modulus for bond in bonds):
        grading = Grading.of_parity(len(grading.weights))
    widest = [each.widest_bond for each in influences]
    even = levels**2 * math.prod(len(each.widest_bond) for each in bosons)
    comb = options.comb(grading, flavour_of, widest, angle, turns, even)
    if comb is None and steps:
        options = options.for_whole(steps, widest, even)
    if isinstance(start, Checkpoint):
        state = replace(start.state, discarded_weight=0.0)
    else:
        vectors = [each.start for each in influences]
        starts = [*[np.ones(1)] * 2 * (levels > 1), *(each.start for each in bosons)]
        legs = dict(zip(even_legs(levels, len(bosons)), starts))
        state = State.empty(
            grading, flavour_of, bonds, vectors, comb.leaves if comb else None, legs
        )
    return (boundary := Boundary(options, comb)), boundary.adopted(state)


class Sweep:
    """Starts from a density matrix or a checkpoint. Neighbouring half steps act as one gate.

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
        influences, flavour_of = timeline.influences, timeline.flavour_of
        self.is_uniform = all(each.is_uniform for each in influences)
        self._state: State | None
        self._plain: Array | None  # the state as a stretch holds it
        flavours, size = len(timeline.flavours), timeline.dimension
        grading = Grading.conserved_by(flavours, *timeline.conserving)
        # Cumulants are high derivatives by the counting field, and need every digit.
        self._counts = any(getattr(each, "counting", None) for each in influences)
        steps = 0 if self._counts or options.is_imaginary else timeline.grid.steps
        self.bosons = [each.influence for each in timeline.bosons]
        shape = len(timeline.frames) > 1, steps, size >> flavours, self.bosons
        self.boundary, self.state = opened(
            influences, flavour_of, start, options, grading, lambda: timeline.angle, *shape
        )
        self.reader = Reader(self.boundary)
        self.pending: Gate | None = None
        self.to_flavours: Gate | None = None  # from the frame that the state is in, to the flavours
        if isinstance(start, Checkpoint):
            self.pending = None if start.pending is None else Gate.restored(flavours, start.pending)
            pairs = enumerate(zip(start.generators, timeline.generators))
            moves = [(a, transfer_site(*x)) for a, x in pairs if is_guess and x[0] is not x[1]]
            self.state = self.boundary.absorb(self.state, moves) if moves else self.state
            self.to_flavours = (
                None if start.to_flavours is None else Gate.unitary(flavours, start.to_flavours)
            )
        else:
            first = timeline.frames and timeline.attachments[timeline.slice(0).layers[0][0]]
            if first and first.frame:
                self.pending = self.to_flavours = Gate.unitary(flavours, first.frame.unitary(size))
                start = without_noise(self.to_flavours.inverse(start))
            self.state = self.boundary.apply(self.state, Gate.preparing(flavours, start))
        self._owed: list[Exchange] = []  # by the bosons, between `enter_step` and `leave_step`
        self._joined = lru_cache(16)(Gate.after)
        self._ends: dict[bool, tuple[list[Any], list[Array]]] = {}
        self.stretch = self._stretch()
        self._may_stretch = bool(self.stretch)

    def _stretch(self) -> Stretch | None:
        timeline, state, flavours = self.timeline, self.state, self.state.flavours
        if not (
            self.boundary.comb is None
            and self.options.backend in (None, "numpy")
            and timeline.flavour_of in ((0,), (0, 1))[flavours - 1 : flavours]
            and len(timeline.frames) < 2
            and all(each.basis for each in timeline.influences)
            and not (self._counts or state.even)
            and state.grading == Grading.keeping(np.zeros((1, flavours), int))
        ):
            return None
        dtype = np.float32 if self.boundary.is_single else np.float64
        return Stretch(
            state,
            [each.basis for each in timeline.influences],
            self.boundary.paths,
            dtype,
            timeline.kept,
        )

    @property
    def state(self) -> State:
        if self._state is None:
            assert self.stretch is not None
            self._state = self.boundary.adopted(self.stretch.left(self._plain))
        return self._state

    @state.setter
    def state(self, state: State) -> None:
        self._state, self._plain = state, None

    @property
    def rounding(self) -> float:
        """A bound on what single precision, where it was not asked for, adds to the error."""
        is_chosen = self.boundary.is_single and not self.options.dtype
        return SINGLE_ROUNDING * self.timeline.grid.steps if is_chosen else 0.0

    @property
    def state_bond(self) -> int:
        """Zero while the state is whole."""
        return 0 if self._plain is not None or self.state.is_whole else self.state.max_bond

    def norm(self) -> float:
        return float(self.state.norm() if self._plain is None else np.linalg.norm(self._plain))

    @classmethod
    def resting(cls, end: Checkpoint, hamiltonian: Array) -> "Sweep":
        """One that stands at `end`, for reading it."""
        influences = {
            x: ModeInfluence(x.generator, x.grid, None, *x.ending(end.steps))
            for x in end.influences
        }
        attachments = tuple(
            replace(x, influence=influences[y]) for x, y in zip(end.attachments, end.influences)
        )
        grid, bosons = Grid(np.ones(1)), []
        for each in end.bosons:
            x = each.influence
            still = BosonModeInfluence(x.generator, x.operator, grid, x.step_before(end.steps))
            bosons.append(replace(each, influence=still))
        timeline = Timeline(
            end.flavours, grid, hamiltonian[None], attachments, bosons=tuple(bosons)
        )
        # The state keeps its shape, whole or not.
        return cls(timeline, end, SweepOptions(state_cutoff=0.0 if end.state.is_whole else 1e-13))

    def fork(self) -> "Sweep":
        return copy.copy(self)

    def apply(self, gate: Gate) -> None:
        """Between two slices."""
        if (
            self.to_flavours and self.pending and gate.given is None
        ):  # in the frame, the charges stay sharp
            gate, self.pending = (
                self.to_flavours.inverse.after(gate.after(self.pending)),
                self.to_flavours,
            )
        else:
            self.settle()
        self.state = self.boundary.apply(self.state, gate)
        self._may_stretch = bool(self.stretch) and not gate.is_odd

    def settle(self) -> None:
        """Apply the half step that is pending."""
        if self.pending is not None:
            self.state = self.boundary.apply(self.state, self.pending)
            self.pending = self.to_flavours = None

    def sites(self) -> Steps:
        layers, influences = self.timeline.slice(self.step).layers, self.timeline.influences
        return [(a, influences[a].site(self.step)) for layer in layers for a in layer]

    def enter_step(self) -> None:
        """Apply what the impurity does before the leads act."""
        early = self.timeline.slice(self.step).early
        gate = self._joined(early, self.pending) if self.pending else early
        self.state, self.pending = self.boundary.apply(self.state, gate), None
        if self.bosons:
            before, self._owed = self.timeline.exchanges(self.step)
            self.state = exchanged(self.boundary, self.state, before)

    def leave_step(self, other: Mapping[int, Site] | None = None) -> None:
        """With `other` sites for some attachments."""
        piece, influences = self.timeline.slice(self.step), self.timeline.influences
        sites: list[tuple[int, Site]] = []
        for turn, layer in zip(piece.turns, piece.layers):
            if turn:
                self.state = self.boundary.apply(self.boundary.absorb(self.state, sites), turn)
                sites = []
            sites += [(a, (other or {}).get(a) or influences[a].site(self.step)) for a in layer]
        self.state = self.boundary.absorb(self.state, sites)
        if self._owed:
            self.state = exchanged(self.boundary, self.state, self._owed)
        self.pending, self.to_flavours = piece.late, piece.to_flavours
        self.step += 1

    def advance(self) -> None:
        if self.timeline.is_periodic:
            self.step %= self.timeline.grid.steps
        piece, stretch, gate = self.timeline.slice(self.step), self.stretch, None
        if stretch and self._may_stretch:
            gate = stretch.gate(piece.early, self.pending)
            if gate is not None and self._plain is None:
                self._plain = stretch.entered(self.state)
                self._may_stretch = self._plain is not None
        if stretch is None or gate is None or self._plain is None:
            self.enter_step()
            return self.leave_step()
        sites = [each.site(self.step) for each in self.timeline.influences]
        self._state, self._plain = None, stretch.stepped(self._plain, gate, sites)
        self.pending, self.to_flavours = piece.late, piece.to_flavours
        self.step += 1

    def insert(self) -> None:
        for gate in self.timeline.insertions.get(self.step, ()):
            before = abs(self.rho().trace()) if self.conditional and gate.selects else None
            self.apply(gate)
            if before is not None:
                self.rescale(abs(self.rho().trace()) / before)

    def rescale(self, probability: float) -> None:
        if not probability > 1e-12:
            raise ValueError(
                f"At t={self.timeline.grid.times[self.step]:g} a channel has selected an "
                "impossible outcome, so the trace vanishes: remove it from channels"
            )
        self.state = self.state.scaled(1 / float(probability))
        self.log_probability += np.log(probability)

    def normalise(self) -> None:
        """In imaginary time, where the norm would soon overflow."""
        self.state = self.state.scaled(1 / (norm := float(self.state.norm())))
        self.log_probability += np.log(norm)

    def walk(self, until: int | None = None) -> Iterator[int]:
        """From the start, insertions included. Pauses at every time."""
        for step in range(1 + (self.timeline.grid.steps if until is None else until)):
            if step:
                self.advance()
            self.insert()
            yield step

    def checkpoint(self) -> Checkpoint:
        timeline = self.timeline
        # Fresh copies, so that a result does not keep the site tensors alive.
        copies = {each: copy.copy(each) for each in timeline.influences}
        return Checkpoint(
            timeline.flavours,
            tuple(replace(each, influence=copies[each.influence]) for each in timeline.attachments),
            with_arrays(self.state, lambda block: np.array(to_numpy(block), complex)),
            self.pending and self.pending.stored,
            self.step,
            timeline.steps_before,
            getattr(self.start, "elapsed", 0.0) + timeline.grid.times[self.step],
            self.to_flavours and self.to_flavours.sandwiches[0][0],
            tuple(replace(x, influence=copy.copy(x.influence)) for x in timeline.bosons),
            getattr(self.start, "notes", ()),
            getattr(self.start, "part_accuracy", 0.0),
        )

    def ends(self, probed: bool) -> list[Array]:
        """For each attachment, the row that closes its bond now, and then its probes."""
        influences = self.timeline.influences
        rows = [(x.closing(self.step), x.probes(self.step) if probed else None) for x in influences]
        known = self._ends.get(probed, ([(None, None)] * len(rows), []))
        if not all(a is c and b is d for (a, b), (c, d) in zip(rows, known[0])):
            ends = [
                a[None] if b is None else np.vstack([a, b.reshape(-1, len(a))]) for a, b in rows
            ]
            known = self._ends[probed] = rows, ends
        return known[1]

    def closed(self, rows: Mapping[int, Array] | None = None) -> State:
        """The state with the bosons traced out, or with these `rows` on some of their bonds."""
        ends = dict(enumerate(each.closing(self.step) for each in self.bosons)) | dict(rows or {})
        return closed(self.boundary, self.state, list(ends.values()))

    def _wires(self, rows: Mapping[int, Array]) -> Array:
        return self.reader.read(self.closed(rows), self.ends(False))[0]

    def glance(self, probed: bool = True) -> Glance:
        if self.stretch and self._plain is not None:
            read = self.stretch.read(self._plain, self.ends(probed))
        else:
            read = self.reader.read(self.closed(), self.ends(probed))
        velocities = {
            k: self._wires({k: each.velocity(self.step)[0]})
            for k, each in enumerate(self.bosons)
            if probed and each.generator
        }
        return Glance(self.step, *read, self.pending, self.to_flavours, velocities)

    def _as_matrix(self, wires: Array) -> Array:
        rho = signs.from_wires(wires, len(self.timeline.flavours))
        return rho if self.pending is None else self.pending(rho)

    def rho(self) -> Array:
        """The impurity's density matrix now, not normalised."""
        return self._as_matrix(self.glance(False).wires)

    def displaced(self) -> Array:
        """`rho`, and then that under X of each bath of bosons."""
        rows = ({k: each.generator.displacement} for k, each in enumerate(self.bosons))
        return np.array([self.rho(), *(self._as_matrix(self._wires(x)) for x in rows)])

    def transfers(self, flavours: Sequence[int]) -> Array:
        """Between `enter_step` and `leave_step`: the particles that each attachment will add."""
        flavour_of, changes = self.timeline.flavour_of, np.zeros(len(self.timeline.flavour_of))
        count, closings = len(self.timeline.flavours), self.ends(False)
        ahead = () if self._owed else enumerate(self.bosons)
        start = self.closed({k: each.closing(self.step + 1) for k, each in ahead})

        def occupied(state: State, ends: list[Array]) -> Array:
            rho = signs.from_wires(self.reader.read(state, ends)[0], count)
            weights = without_modes(rho, count).diagonal()
            return (weights @ occupations(count) / weights.sum()).real

        before = occupied(start, closings)
        for flavour in flavours:
            others = [a for a, f in enumerate(flavour_of) if f != flavour]
            state, occupation = self.reader.without(start, closings, others), before[flavour]
            ends = [_CLOSED if a in others else end for a, end in enumerate(closings)]
            for a, site in (step for step in self.sites() if step[0] not in others):
                state = self.boundary.absorb(state, [(a, site)])
                ends[a] = self.timeline.influences[a].closing(self.step + 1)[None]
                changes[a] = occupied(state, ends)[flavour] - occupation
                occupation += changes[a]
        return changes
