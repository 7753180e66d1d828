"""Walking along a timeline, one slice at a time, and reading the state between slices."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..common.checks import Array
from ..common.grid import Grid
from ..impurity.operators import without_noise
from ..influence.influence import Influence
from ..influence.modes.influence import ModeInfluence
from ..influence.sites import WIRE_TRACE, Site
from ..slices import signs
from ..slices.gate import Gate
from ..slices.timeline import Timeline
from ..tensors.symmetric import to_numpy
from .boundary import Boundary, Steps, with_arrays
from .charges import Grading
from .checkpoint import Checkpoint
from .options import SweepOptions
from .reading import Reader
from .state import State

_CLOSED = np.ones((1, 1))


def opened(
    influences: Sequence[Influence],
    flavour_of: tuple[int, ...],
    start: Any,
    options: SweepOptions,
    grading: Grading,
    angle: Callable[[], float],
    turns: bool = False,
) -> tuple[Boundary, State]:
    """The state of `start` if that is a checkpoint, or else the empty impurity on fresh leads."""
    bonds = [each.bond(0) for each in influences]
    if isinstance(start, Checkpoint):
        grading = start.state.grading
    elif any(bond.modulus for bond in bonds):
        grading = Grading.of_parity(len(grading.weights))
    comb = options.comb(
        grading, flavour_of, [each.widest_bond for each in influences], angle, turns
    )
    if isinstance(start, Checkpoint):
        state = replace(start.state, discarded_weight=0.0)
    else:
        vectors = [each.start for each in influences]
        state = State.empty(grading, flavour_of, bonds, vectors, comb.leaves if comb else None)
    return (boundary := Boundary(options, comb)), boundary.adopted(state)


class Sweep:
    """Starts from a density matrix or a checkpoint. Neighbouring half steps act as one gate.

    If it is `conditional`, a channel that selects an outcome leaves the trace as it was, and
    `log_probability` keeps what the trace would have lost.
    """

    def __init__(
        self,
        timeline: Timeline,
        start: Array | Checkpoint,
        options: SweepOptions,
        conditional: bool = True,
    ) -> None:
        self.conditional, self.log_probability = conditional, 0.0
        self.timeline, self.start, self.options, self.step = timeline, start, options, 0
        influences, flavour_of = timeline.influences, timeline.flavour_of
        self.is_uniform = all(each.is_uniform for each in influences)
        grading, turns = Grading.conserved_by(timeline.conserving), len(timeline.frames) > 1
        self.boundary, self.state = opened(
            influences, flavour_of, start, options, grading, lambda: timeline.angle, turns
        )
        self.reader = Reader(self.boundary)
        self.pending: Gate | None = None
        self.to_flavours: Gate | None = None  # from the frame that the state is in, to the flavours
        if isinstance(start, Checkpoint):
            self.pending = None if start.pending is None else Gate.unitary(start.pending)
            self.to_flavours = (
                None if start.to_flavours is None else Gate.unitary(start.to_flavours)
            )
        else:
            first = timeline.frames and timeline.attachments[timeline.slice(0).layers[0][0]]
            if first and first.frame:
                self.pending = self.to_flavours = Gate.unitary(first.frame.unitary())
                start = without_noise(self.to_flavours.inverse(start))
            self.state = self.boundary.apply(self.state, Gate.preparing(start))
        self._joined = lru_cache(16)(Gate.after)
        self._weights: dict[int, tuple[Any, Array]] = {}
        self._ends: dict[bool, list[Array]] = {}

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
        timeline = Timeline(end.flavours, Grid(np.ones(1)), hamiltonian[None], attachments)
        return cls(timeline, end, SweepOptions(state_cutoff=1e-13))

    def fork(self) -> "Sweep":
        return copy.copy(self)

    def apply(self, gate: Gate) -> None:
        """Between two slices."""
        if (
            self.to_flavours and self.pending and gate.sandwiches
        ):  # in the frame, the charges stay sharp
            gate, self.pending = (
                self.to_flavours.inverse.after(gate.after(self.pending)),
                self.to_flavours,
            )
        else:
            self.settle()
        self.state = self.boundary.apply(self.state, gate)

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

    def leave_step(self) -> None:
        piece, influences = self.timeline.slice(self.step), self.timeline.influences
        sites: list[tuple[int, Site]] = []
        for turn, layer in zip(piece.turns, piece.layers):
            if turn:
                self.state = self.boundary.apply(self.boundary.absorb(self.state, sites), turn)
                sites = []
            sites += [(a, influences[a].site(self.step)) for a in layer]
        self.state = self.boundary.absorb(self.state, sites)
        self.pending, self.to_flavours = piece.late, piece.to_flavours
        self.step += 1

    def advance(self) -> None:
        self.enter_step()
        self.leave_step()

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
            self.pending and self.pending.sandwiches[0][0],
            self.step,
            timeline.steps_before,
            getattr(self.start, "elapsed", 0.0) + timeline.grid.times[self.step],
            self.to_flavours and self.to_flavours.sandwiches[0][0],
        )

    def ends(self, probed: bool) -> list[Array]:
        """For each attachment, the row that closes its bond now, and then its probes."""
        if not (self.is_uniform and self.step > 1 and probed in self._ends):
            rows = {}
            for each in set(self.timeline.influences):
                closing = each.closing(self.step)
                probes = each.probes(self.step) if probed else None
                rows[each] = (
                    closing[None]
                    if probes is None
                    else np.vstack([closing, probes.reshape(-1, len(closing))])
                )
            self._ends[probed] = [rows[each] for each in self.timeline.influences]
        return self._ends[probed]

    def _settled(self, wires: Array) -> Array:
        rho = signs.from_wires(wires)
        return rho if self.pending is None else self.pending(rho)

    def rho(self) -> Array:
        """The impurity's density matrix now, not normalised."""
        return self._settled(self.reader.read(self.state, self.ends(False))[0])

    def observe(self) -> tuple[Array, Array]:
        """rho, and the currents as (particle or energy, lead, flavour). Neither is normalised.

        A current is zero where its functional has no probe.
        """
        wires, probed = self.reader.read(self.state, self.ends(True))
        currents = np.zeros((2, self.timeline.leads, len(self.timeline.flavours)))
        for a, rows in probed.items():
            each = self.timeline.attachments[a]
            rows = rows.reshape(2, 2, -1, rows.shape[-1])
            currents[:, each.lead_numbers] += 2 * (rows @ self._probe_weights(a)).real.sum(axis=0)
        return self._settled(wires), currents

    def _probe_weights(self, a: int) -> Array:
        """Turns the wires beside a probed bond into currents, as (mode, kind, wires, flavour).

        Slow modes are read after the half step that is pending, and fast ones before it.
        """
        each, plain = self.timeline.attachments[a], self.timeline.plain_frame
        frame = each.frame or plain
        key = self.pending, frame.angles is not None and self.step
        if a not in self._weights or self._weights[a][0] != key:
            parts = []
            for gate, moment in (
                (self.pending, 2 * self.step),
                (self.to_flavours, max(2 * self.step - 1, 0)),
            ):
                carriers = frame.carriers(each.flavour, moment).swapaxes(-1, -2)
                parts.append(gate.transposed(carriers) if gate else carriers)
            self._weights[a] = key, signs.to_wires(np.array(parts)).swapaxes(-1, -2)
        return self._weights[a][1]

    def transfers(self, flavours: Sequence[int]) -> Array:
        """Between `enter_step` and `leave_step`: the particles that each attachment will add."""
        flavour_of, changes = self.timeline.flavour_of, np.zeros(len(self.timeline.flavour_of))
        values, closings = signs.wire_values(len(self.timeline.flavours)), self.ends(False)
        trace = WIRE_TRACE[values].prod(axis=1)
        before = trace * self.reader.read(self.state, closings)[0]
        for flavour in flavours:
            others = [a for a, f in enumerate(flavour_of) if f != flavour]
            state = self.reader.without(self.state, closings, others)
            filled = values[:, flavour] == 3
            ends = [_CLOSED if a in others else end for a, end in enumerate(closings)]
            occupation = (filled @ before / before.sum()).real
            for a, site in (step for step in self.sites() if step[0] not in others):
                state = self.boundary.absorb(state, [(a, site)])
                ends[a] = self.timeline.influences[a].closing(self.step + 1)[None]
                after = trace * self.reader.read(state, ends)[0]
                changes[a] = (filled @ after / after.sum()).real - occupation
                occupation += changes[a]
        return changes
