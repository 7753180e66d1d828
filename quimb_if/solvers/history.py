"""What led up to a result, as data, so that it can be run again on other bonds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..common.checks import Array
from ..common.grid import Grid
from ..influence.modes.generator import Generator
from ..influence.modes.track import ModeTrack
from ..leads.lead import Driving
from ..network.start import SweepOptions
from ..network.sweep import Sweep
from ..network.timeline import Bath, Checkpoint, Insertion, Source, Timeline
from .stationary import Stationary

Rebuild = Callable[[Generator], Generator]


@dataclass(frozen=True, eq=False)
class Segment:
    grid: Grid
    hamiltonians: Array
    drivings: tuple[Driving | None, ...]  # one for each bath
    insertions: dict[int, list[Insertion]]
    max_state_bond: int | None
    state_cutoff: float | None

    @classmethod
    def of(cls, timeline: Timeline, end: Checkpoint) -> "Segment":
        steps, cut = timeline.grid.steps, getattr(end.state, "truncation", None)
        drivings = [getattr(bath.track, "driving", None) for bath in timeline.baths]
        shortened = {id(driving): driving and driving.first(steps) for driving in drivings}
        return cls(
            timeline.grid,
            timeline.hamiltonians,
            tuple(shortened[id(driving)] for driving in drivings),
            timeline.insertions,
            cut and cut.max_bond,
            cut and cut.cutoff,
        )


@dataclass(frozen=True, eq=False)
class History:
    """An uncorrelated `rho`, or the steady state of `hamiltonian`, and the runs after it."""

    rho: Array | None
    hamiltonian: Array | None
    segments: tuple[Segment, ...] = ()

    def then(self, segment: Segment) -> "History":
        return replace(self, segments=(*self.segments, segment))

    def replay(
        self, like: Checkpoint, rebuild: Rebuild, *, skip_last: bool = False
    ) -> Checkpoint | Array:
        """The state at the end, or before the last segment, on the rebuilt bonds of `like`."""
        generators = rebuilt_generators(like, rebuild)
        start = self.rho
        if self.hamiltonian is not None:
            start = Stationary(
                like.flavours, self.hamiltonian, resting(like.baths, generators)
            ).checkpoint()
        for segment in self.segments[:-1] if skip_last else self.segments:
            sweep = sweep_over(segment, like, generators, start)
            for _ in sweep.walk():
                pass
            start = sweep.checkpoint()
        return start


def rebuilt_generators(like: Checkpoint, rebuild: Rebuild) -> list[Generator]:
    olds = [like.track(bath).generator for bath in like.baths]
    news = {old: rebuild(old) for old in dict.fromkeys(olds)}
    return [news[old] for old in olds]


def resting(baths: Sequence[Bath], generators: Sequence[Generator]) -> tuple[Bath, ...]:
    """The baths with these generators, for a state that takes no steps."""
    sources = {g: Source(ModeTrack(g, Grid(np.ones(1)))) for g in generators}
    return tuple(replace(bath, source=sources[g]) for bath, g in zip(baths, generators))


def sweep_over(
    segment: Segment,
    like: Checkpoint,
    generators: Sequence[Generator],
    start: Checkpoint | Array,
    counting: Array | None = None,
) -> Sweep:
    """A sweep from `start`, with a counting field for each lead if `counting` is given."""
    baths, sources = [], {}
    for k, (bath, generator, driving) in enumerate(zip(like.baths, generators, segment.drivings)):
        phases = (
            start.track(start.baths[k]).phases(start.steps)
            if isinstance(start, Checkpoint)
            else None
        )
        fields = None if counting is None else counting[bath.lead_numbers]
        if (key := (generator, driving, str(fields))) not in sources:
            sources[key] = Source(ModeTrack(generator, segment.grid, driving, phases, fields))
        baths.append(replace(bath, source=sources[key]))
    leads = max((bath.first_lead + bath.track.leads for bath in baths), default=0)
    timeline = Timeline(
        like.flavours,
        segment.grid,
        segment.hamiltonians,
        tuple(baths),
        leads,
        start,
        segment.insertions,
    )
    return Sweep(timeline, SweepOptions(segment.max_state_bond, segment.state_cutoff))
