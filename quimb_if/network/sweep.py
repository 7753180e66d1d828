"""Contracting the network one slice at a time, and reading it between slices."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from autoray import do, to_numpy

from ..common import checks
from ..common.checks import Array
from ..common.memory import fits, require_memory
from ..impurity.model import energy_scale
from ..influence.blocks import Truncation
from ..influence.modes.generator import PROBED_WIRE
from ..influence.modes.track import ModeTrack
from ..influence.sites import WIRE_TRACE, Site
from . import signs
from .baths import BathStep, Cast, Fusion, as_is, fuse, fused_size
from .chain_state import ChainState, conserved_weights
from .exact_state import ExactState, impurity_alone
from .gate import Gate
from .readout import Readout
from .timeline import Checkpoint, Insertion, Source, State, Timeline

# Numbers in one block, beyond which the compressed state is much faster.
_EXACT_LIMIT, _EXACT_LIMIT_ONE_FUNCTIONAL = 1.2e6, 4e5
_EXACT_LIMIT_MANY_FLAVOURS = 3e4
_COPIES = 8


@dataclass(frozen=True)
class SweepOptions:
    max_state_bond: int | None = None
    state_cutoff: float | None = None
    optimize: Any = None
    backend: str | None = None
    dtype: Any = None
    # The automatic cutoff, per radian that the impurity turns. A fixed one would cut off all that
    # a short step adds, and freeze the dynamics as the step shrinks.
    cutoff_per_radian: float | None = None

    def __post_init__(self) -> None:
        if self.max_state_bond is not None:
            checks.count("max_state_bond", self.max_state_bond)
        if self.state_cutoff is not None:
            checks.fraction("state_cutoff", self.state_cutoff)
        if self.dtype is not None:
            checks.choice("dtype", np.dtype(self.dtype).name, ("complex128", "complex64"))

    @property
    def truncates(self) -> bool:
        return self.max_state_bond is not None or self.state_cutoff is not None

    def cast(self, timeline: Timeline) -> Cast:
        """To the arrays that were asked for, or else to those of the influence functionals."""
        given = [b.source.given for b in timeline.baths if b.source.given is not b.source.as_built]
        backend = self.backend or (given[0].backend if given else "numpy")
        single = bool(given) and given[0].dtype_name == "complex64"
        dtype = np.dtype(self.dtype or ("complex64" if single else "complex128"))
        if backend == "numpy" and dtype == np.complex128:
            return as_is
        return lambda array: do("asarray", np.array(array, dtype, order="C"), like=backend)


def default_cutoff_per_radian(flavours: int) -> float:
    return 3e-6 if flavours <= 2 else 2e-4


def _truncation(timeline: Timeline, options: SweepOptions) -> Truncation | None:
    """How to compress the state between slices; None to keep it whole."""
    sizes = [fused_size([bath.track.widest_bond for bath in baths]) for baths in timeline.baths_on]
    flavours, whole = len(sizes), float(np.prod(sizes, dtype=float))
    pattern = timeline.hamiltonians.any(axis=0)
    if np.triu(pattern, 1).any():
        whole *= 3 ** (flavours // 2)  # other sectors fill up
    if options.state_cutoff == 0 and options.max_state_bond is None and flavours <= 4:
        require_memory(_COPIES * whole, "The exact state between slices", "Set max_state_bond")
        return None
    limit = _EXACT_LIMIT if flavours <= 2 else _EXACT_LIMIT_MANY_FLAVOURS * (flavours <= 4)
    if flavours == 2 and len(timeline.baths) <= 2 and whole == np.prod(sizes):
        limit = _EXACT_LIMIT_ONE_FUNCTIONAL
    if flavours == 1 or (not options.truncates and whole <= limit and fits(_COPIES * whole)):
        require_memory(4 * _COPIES * sizes[0], "The state between slices", "Lower max_bond")
        return None
    rank = min(options.max_state_bond or 64, whole / max(sizes))
    entries = _COPIES * max(sizes) * (2 * rank if flavours == 2 else 4 * rank**2)
    require_memory(
        entries, "The compressed state between slices", "Lower max_bond or max_state_bond"
    )
    if (cutoff := options.state_cutoff) is None:
        rate = options.cutoff_per_radian or default_cutoff_per_radian(
            2 if options.truncates else flavours
        )
        cutoff = rate * min(1.0, energy_scale(timeline.hamiltonians) * timeline.grid.widths.max())
    return Truncation(options.max_state_bond, max(cutoff, 1e-14))


def first_state(timeline: Timeline, options: SweepOptions) -> State:
    truncation, start = _truncation(timeline, options), timeline.start
    weights = conserved_weights(timeline.hamiltonians) if truncation else ()
    if isinstance(start, Checkpoint):
        state = start.state
        if isinstance(state, ChainState):
            return replace(state, truncation=truncation) if truncation else state.exact()
        return ChainState.of(state, weights, truncation) if truncation else state
    fusions = [fuse(tuple(bath.track.bond(0) for bath in baths)) for baths in timeline.baths_on]
    vectors = [
        fusion.product([bath.track.start for bath in baths], [0] * len(baths))
        for fusion, baths in zip(fusions, timeline.baths_on)
    ]
    bonds, wires = [fusion.bond for fusion in fusions], signs.to_wires(start)
    if truncation is None:
        return ExactState.product(wires, bonds, vectors)
    return ChainState.of(impurity_alone(wires), weights, truncation).with_bonds(bonds, vectors)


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
                for row in probes.reshape(2 * bath.track.leads, -1):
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
                        mine, found = found[: 2 * bath.track.leads], found[2 * bath.track.leads :]
                        currents[:, bath.lead_numbers, f] = mine.reshape(2, -1)
        return self._settled(wires[0]), currents

    def _probe_weights(self, flavour: int) -> Array:
        """Turns the wires beside a probed bond into a current, through the half step owed."""
        if flavour not in self._weights or self._weights[flavour][0] is not self.owed:
            values = signs.wire_values(len(self.timeline.flavours))
            others = np.delete(WIRE_TRACE[values], flavour, axis=1).prod(axis=1)
            weights = signs.from_wires(others * (values[:, flavour] == PROBED_WIRE))
            if self.owed is not None:
                weights = self.owed.T @ weights @ self.owed.conj()
            crossing = signs.crossing(values, np.eye(values.shape[1], dtype=int)[flavour])
            self._weights[flavour] = self.owed, signs.to_wires(weights) * crossing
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
