"""Contracting the network one slice at a time, and reading it between slices."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from autoray import to_numpy

from ..common.checks import Array
from ..influence.modes.generator import PROBED_WIRE
from ..influence.modes.track import ModeTrack
from ..influence.sites import WIRE_TRACE, Site
from . import signs
from .baths import BathStep, Fusion, as_is, fuse
from .gate import Gate
from .readout import Readout
from .start import SweepOptions, first_state
from .timeline import Checkpoint, Insertion, Source, Timeline


class Sweep:
    """Walks along a timeline. Neighbouring half steps of the impurity act as one gate."""

    def __init__(self, timeline: Timeline, options: SweepOptions) -> None:
        self.timeline, self.step, self.cast = timeline, 0, options.cast(timeline)
        state = first_state(timeline, options)
        self.state = state.converted(self.cast, options.optimize or "optimal")
        self.owed = timeline.start.owed if isinstance(timeline.start, Checkpoint) else None
        self._gate: tuple[Any, Any, Gate] | None = None
        self._bath_step = lru_cache(2 * len(timeline.flavours) if self.is_uniform else 1)(BathStep)
        self._weights: dict[int, tuple[Array | None, Array]] = {}
        self._readouts: dict[tuple[int, bool], Readout] = {}

    @cached_property
    def is_uniform(self) -> bool:
        """Whether each functional has the same site at every step."""
        tracks = [bath.track for bath in self.timeline.baths]
        return all(isinstance(track, ModeTrack) and track.is_uniform for track in tracks)

    def fork(self) -> "Sweep":
        return copy.copy(self)

    def bath_steps(self, step: int) -> list[BathStep]:
        return [
            self._bath_step(sites, self.timeline.order(step, len(sites)), self.cast)
            for baths in self.timeline.baths_on
            for sites in [tuple(bath.track.site(step) for bath in baths)]
        ]

    def enter_step(self) -> None:
        """Apply what the impurity does before the leads act."""
        half = self.timeline.half_step(self.step)
        if self._gate is None or self._gate[0] is not half or self._gate[1] is not self.owed:
            self._gate = (
                half,
                self.owed,
                unitary_gate(half if self.owed is None else half @ self.owed),
            )
        self.state, self.owed = self.state.after_gate(self._gate[2]), None

    def leave_step(self) -> None:
        self.state = self.state.after_baths(self.bath_steps(self.step))
        self.owed = self.timeline.half_step(self.step)
        self.step += 1

    def advance(self) -> None:
        self.enter_step()
        self.leave_step()

    def walk(self, until: int | None = None) -> Iterator[int]:
        """From the start, insertions included. Pauses at every time."""
        for step in range(1 + (self.timeline.grid.steps if until is None else until)):
            if step:
                self.advance()
            self.insert(self.timeline.insertions.get(step, ()))
            yield step

    def settle(self) -> None:
        """Apply the half step that is owed."""
        if self.owed is not None:
            self.state, self.owed = self.state.after_gate(unitary_gate(self.owed)), None

    def insert(self, insertions: Sequence[Insertion]) -> None:
        for insertion in insertions:
            self.settle()
            self.state = self.state.after_gate(insertion.gate())

    def checkpoint(self) -> Checkpoint:
        timeline, start = self.timeline, self.timeline.start
        before = (
            (start.steps_before + start.steps, start.elapsed)
            if isinstance(start, Checkpoint)
            else (0, 0.0)
        )
        elapsed = before[1] + timeline.grid.times[self.step]
        state = self.state.converted(as_is)
        # Fresh tracks, so that a result does not keep the site tensors alive.
        sources = {bath.source: Source(copy.copy(bath.track)) for bath in timeline.baths}
        baths = tuple(replace(bath, source=sources[bath.source]) for bath in timeline.baths)
        return Checkpoint(timeline.flavours, baths, state, self.owed, self.step, before[0], elapsed)

    def closing(
        self, flavour: int, steps: Sequence[int] | None = None
    ) -> tuple[Fusion, list[Array]]:
        """A flavour's bonds and the vectors that close them, now or each after `steps`."""
        tracks = [bath.track for bath in self.timeline.baths_on[flavour]]
        steps = steps or [self.step] * len(tracks)
        fusion = fuse(tuple(track.bond(m) for track, m in zip(tracks, steps)))
        return fusion, [track.closing(m) for track, m in zip(tracks, steps)]

    def _readout(self, flavour: int, probed: bool) -> Readout:
        if (flavour, probed) in self._readouts:
            return self._readouts[flavour, probed]
        fusion, closings = self.closing(flavour)
        neutral = [0] * len(closings)
        vectors = [(0, fusion.product(closings, neutral))]
        for k, bath in enumerate(self.timeline.baths_on[flavour] if probed else ()):
            if (probes := bath.track.probes(self.step)) is not None:
                for row in probes.reshape(4 * bath.track.leads, -1):
                    parts = (
                        [*closings[:k], row, *closings[k + 1 :]],
                        [*neutral[:k], 1, *neutral[k + 1 :]],
                    )
                    vectors.append((1, fusion.product(*parts)))
        readout = Readout.of(fusion.bond, vectors)
        if self.is_uniform:
            self._readouts[flavour, probed] = readout
        return readout

    def _settled(self, wires: Array) -> Array:
        rho = signs.from_wires(wires)
        return rho if self.owed is None else self.owed @ rho @ self.owed.conj().T

    def rho(self) -> Array:
        """The impurity's density matrix now, not normalised."""
        readouts = [self._readout(f, False) for f in range(len(self.timeline.flavours))]
        return self._settled(self.state.read(readouts).ravel())

    def observe(self) -> tuple[Array, Array]:
        """rho, and the currents as (particle or energy, lead, flavour). Neither is normalised.

        A current is zero where its functional has no probe.
        """
        flavours = range(len(self.timeline.flavours))
        currents = np.zeros((2, self.timeline.leads, len(flavours)))
        # One reading serves two flavours; for more, its size would multiply up.
        for probed in [flavours] if len(flavours) <= 2 else [[f] for f in flavours]:
            read = self.state.read([self._readout(f, f in probed) for f in flavours])
            for f in probed:
                wires = read[tuple(slice(None if g == f else 4) for g in flavours)]
                wires = wires.reshape(4**f, -1, 4 ** (len(flavours) - f)).swapaxes(0, 1)
                wires = wires.reshape(len(wires), -1)
                found = 2 * (wires[1:] @ self._probe_weights(f)).real
                for bath in self.timeline.baths_on[f]:
                    if isinstance(bath.track, ModeTrack):
                        mine, found = found[: 4 * bath.track.leads], found[4 * bath.track.leads :]
                        slow, fast = mine.reshape(2, 2, -1, 2)
                        currents[:, bath.lead_numbers, f] = slow[..., 0] + fast[..., 1]
        return self._settled(wires[0]), currents

    def _probe_weights(self, flavour: int) -> Array:
        """Turns the wires beside a probed bond into a current, after and before the step owed."""
        if flavour not in self._weights or self._weights[flavour][0] is not self.owed:
            values = signs.wire_values(len(self.timeline.flavours))
            others = np.delete(WIRE_TRACE[values], flavour, axis=1).prod(axis=1)
            before = signs.from_wires(others * (values[:, flavour] == PROBED_WIRE))
            after = before if self.owed is None else self.owed.T @ before @ self.owed.conj()
            crossing = signs.crossing(values, np.eye(values.shape[1], dtype=int)[flavour])
            weights = signs.to_wires(np.array([after, before])) * crossing
            self._weights[flavour] = self.owed, weights.T
        return self._weights[flavour][1]

    def transfers(self, flavour: int) -> list[float]:
        """Between `enter_step` and `leave_step`: how much each functional adds to the flavour."""
        readouts = []
        for f in range(len(self.timeline.flavours)):
            fusion, closings = self.closing(f)
            vector = fusion.product(closings, [0] * len(closings))
            readouts.append(
                Readout.whole(fusion.bond, [0])
                if f == flavour
                else Readout.trace(fusion.bond, vector)
            )
        column = self.state.read(readouts).reshape(-1, 1)
        tracks = [bath.track for bath in self.timeline.baths_on[flavour]]
        steps, changes = [self.step] * len(tracks), [0.0] * len(tracks)

        def occupation() -> float:
            fusion, closings = self.closing(flavour, steps)
            vector, slices = fusion.product(closings, [0] * len(tracks)), fusion.bond.wire_slices(0)
            empty, filled = (vector @ column[slices[wire], 0] for wire in (0, 3))
            return float((filled / (empty + filled)).real)

        before = occupation()
        for k in self.timeline.order(self.step, len(tracks)):
            sites = [_Idle(track.bond(m)) for track, m in zip(tracks, steps)]
            stage = BathStep((*sites[:k], tracks[k].site(self.step), *sites[k + 1 :]), (k,))
            column = to_numpy(stage.apply(0, column))
            steps[k] += 1
            changes[k], before = (after := occupation()) - before, after
        return changes


class _Idle(Site):
    """Holds the place of a bond on which nothing acts."""

    def __init__(self, bond: Any) -> None:
        self.left = self.right = bond

    def block(self, sector: int) -> Array:
        return np.eye(self.left.sector_size(sector), dtype=complex)


def unitary_gate(unitary: Array) -> Gate:
    return Gate.sandwich(unitary, unitary.conj().T)
