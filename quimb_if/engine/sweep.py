"""Walking along a timeline, one slice at a time, and reading the state between slices."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from autoray import to_numpy

from ..common.checks import Array
from ..impurity.model import energy_scale
from ..influence.modes.terms import PROBED_WIRE
from ..influence.sites import WIRE_TRACE
from ..slices import signs
from ..slices.gate import Gate
from ..slices.timeline import Timeline
from .boundary import Boundary, Steps, with_arrays
from .charges import Grading
from .checkpoint import Checkpoint
from .options import SweepOptions
from .reading import Reader
from .state import State

_CLOSED = np.ones((1, 1))


class Sweep:
    """Starts from a density matrix or a checkpoint. Neighbouring half steps act as one gate."""

    def __init__(
        self, timeline: Timeline, start: Array | Checkpoint, options: SweepOptions
    ) -> None:
        self.timeline, self.start, self.options, self.step = timeline, start, options, 0
        influences, homes = timeline.influences, timeline.homes
        self.is_uniform = all(each.is_uniform for each in influences)
        if isinstance(start, Checkpoint):
            grading = start.state.grading
        elif any(each.bond(0).modulus for each in influences):
            grading = Grading.of_parity(len(timeline.flavours))
        else:
            grading = Grading.conserved_by(timeline.hamiltonians)

        def angle() -> float:
            return energy_scale(timeline.hamiltonians) * timeline.grid.widths.max()

        comb = options.comb(grading, homes, [each.widest_bond for each in influences], angle)
        self.boundary = Boundary(options, comb)
        self.reader, self.owed = Reader(self.boundary), None
        if isinstance(start, Checkpoint):
            self.state = self.boundary.adopted(replace(start.state, discarded_weight=0.0))
            self.owed = None if start.owed is None else Gate.unitary(start.owed)
        else:
            bonds, vectors = (
                [each.bond(0) for each in influences],
                [each.start for each in influences],
            )
            empty = State.empty(grading, homes, bonds, vectors, comb.leaves if comb else None)
            self.state = self.boundary.apply(self.boundary.adopted(empty), Gate.preparing(start))
        self._joined: tuple[Any, ...] = None, None, None
        self._weights: dict[int, tuple[Gate | None, Array]] = {}
        self._ends: dict[bool, list[Array]] = {}

    def fork(self) -> "Sweep":
        return copy.copy(self)

    def apply(self, gate: Gate) -> None:
        """Between two slices."""
        self.settle()
        self.state = self.boundary.apply(self.state, gate)

    def settle(self) -> None:
        """Apply the half step that is owed."""
        if self.owed is not None:
            self.state, self.owed = self.boundary.apply(self.state, self.owed), None

    def sites(self) -> Steps:
        layers, influences = self.timeline.slice(self.step).layers, self.timeline.influences
        return [(a, influences[a].site(self.step)) for layer in layers for a in layer]

    def enter_step(self) -> None:
        """Apply what the impurity does before the leads act."""
        early = self.timeline.slice(self.step).early
        if self._joined[:2] != (early, self.owed):
            self._joined = early, self.owed, early.after(self.owed) if self.owed else early
        self.state, self.owed = self.boundary.apply(self.state, self._joined[2]), None

    def leave_step(self) -> None:
        self.state = self.boundary.absorb(self.state, self.sites())
        self.owed = self.timeline.slice(self.step).late
        self.step += 1

    def advance(self) -> None:
        self.enter_step()
        self.leave_step()

    def insert(self) -> None:
        for gate in self.timeline.insertions.get(self.step, ()):
            self.apply(gate)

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
            self.owed and self.owed.sandwiches[0][0],
            self.step,
            timeline.steps_before,
            getattr(self.start, "elapsed", 0.0) + timeline.grid.times[self.step],
        )

    def ends(self, probed: bool) -> list[Array]:
        """For each attachment, the row that closes its bond now, and then its probes."""
        if not (self.is_uniform and self.step > 1 and probed in self._ends):
            rows = {}
            for each in set(self.timeline.influences):
                closing, probes = (
                    each.closing(self.step),
                    each.probes(self.step) if probed else None,
                )
                rows[each] = (
                    closing[None]
                    if probes is None
                    else np.vstack([closing, probes.reshape(-1, len(closing))])
                )
            self._ends[probed] = [rows[each] for each in self.timeline.influences]
        return self._ends[probed]

    def _settled(self, wires: Array) -> Array:
        rho = signs.from_wires(wires)
        return rho if self.owed is None else self.owed(rho)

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
            slow, fast = 2 * (rows @ self._probe_weights(each.flavour)).real.reshape(2, 2, -1, 2)
            currents[:, each.lead_numbers, each.flavour] = slow[..., 0] + fast[..., 1]
        return self._settled(wires), currents

    def _probe_weights(self, flavour: int) -> Array:
        """Turns the wires beside a probed bond into a current, after and before the step owed."""
        if flavour not in self._weights or self._weights[flavour][0] is not self.owed:
            values = signs.wire_values(len(self.timeline.flavours))
            others = np.delete(WIRE_TRACE[values], flavour, axis=1).prod(axis=1)
            before = signs.from_wires(others * (values[:, flavour] == PROBED_WIRE))
            after = before if self.owed is None else self.owed.transposed(before)
            self._weights[flavour] = self.owed, signs.to_wires(np.array([after, before])).T
        return self._weights[flavour][1]

    def transfers(self, flavours: Sequence[int]) -> Array:
        """Between `enter_step` and `leave_step`: the particles that each attachment will add."""
        homes, changes = self.timeline.homes, np.zeros(len(self.timeline.homes))
        values, closings = signs.wire_values(len(self.timeline.flavours)), self.ends(False)
        trace = WIRE_TRACE[values].prod(axis=1)
        before = trace * self.reader.read(self.state, closings)[0]
        for flavour in flavours:
            others = [a for a, home in enumerate(homes) if home != flavour]
            state, filled = (
                self.reader.without(self.state, closings, others),
                values[:, flavour] == 3,
            )
            ends = [_CLOSED if a in others else end for a, end in enumerate(closings)]
            occupation = (filled @ before / before.sum()).real
            for a, site in (step for step in self.sites() if step[0] not in others):
                state = self.boundary.absorb(state, [(a, site)])
                ends[a] = self.timeline.influences[a].closing(self.step + 1)[None]
                after = trace * self.reader.read(state, ends)[0]
                changes[a] = (filled @ after / after.sum()).real - occupation
                occupation += changes[a]
        return changes
