"""What led up to a result, as data, so that it can be run again on other bonds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..common.checks import Array
from ..common.grid import Grid
from ..engine.checkpoint import Checkpoint
from ..engine.options import SweepOptions, loosened
from ..engine.sweep import Sweep
from ..impurity.frames import Frame
from ..influence.modes.generator import Generator
from ..influence.modes.influence import ModeInfluence
from ..leads.lead import Driving
from ..slices.gate import Gate
from ..slices.timeline import Attachment, Timeline
from .steady.stationary import Stationary

Rebuild = Callable[[Generator], Generator]


@dataclass(frozen=True, eq=False)
class Segment:
    grid: Grid
    hamiltonians: Array
    drivings: tuple[Driving | None, ...]  # one for each attachment
    insertions: dict[int, list[Gate]]
    max_state_bond: int | None
    state_cutoff: float | None
    frames: tuple[Frame | None, ...] = ()  # one for each attachment, if any has one

    @classmethod
    def of(cls, sweep: Sweep) -> "Segment":
        """As far as `sweep` has come."""
        timeline, comb, grid = sweep.timeline, sweep.boundary.comb, sweep.timeline.grid
        drivings = [getattr(each, "driving", None) for each in timeline.influences]
        shortened = {driving: driving and driving.first(sweep.step) for driving in drivings}
        return cls(
            replace(grid, widths=grid.widths[: sweep.step]),
            timeline.hamiltonians,
            tuple(shortened[driving] for driving in drivings),
            timeline.insertions,
            comb.truncation.max_bond if comb else None,
            comb.truncation.cutoff if comb else None,
            tuple(each.frame for each in timeline.attachments if timeline.frames),
        )

    def sweep(
        self,
        like: Checkpoint,
        generators: Sequence[Generator],
        start: Checkpoint | Array,
        counting: Array | None = None,
    ) -> Sweep:
        """From `start`, with a counting field for each lead if `counting` is given."""
        attachments, influences, before = [], {}, start if isinstance(start, Checkpoint) else None
        for a, (each, generator, driving) in enumerate(
            zip(like.attachments, generators, self.drivings)
        ):
            phases = before and before.influences[a].phases(before.steps)
            fields = None if counting is None else counting[each.lead_numbers]
            if (key := (generator, driving, str(fields))) not in influences:
                influences[key] = ModeInfluence(generator, self.grid, driving, phases, fields)
            frame = self.frames[a] if self.frames else None
            attachments.append(replace(each, influence=influences[key], frame=frame))
        steps = before.all_steps if before else 0
        timeline = Timeline(
            like.flavours, self.grid, self.hamiltonians, tuple(attachments), steps, self.insertions
        )
        return Sweep(timeline, start, SweepOptions(self.max_state_bond, self.state_cutoff))


@dataclass(frozen=True, eq=False)
class History:
    """An uncorrelated `rho`, or the steady state of `hamiltonian`, and the runs after it."""

    rho: Array | None
    hamiltonian: Array | None
    segments: tuple[Segment, ...] = ()

    def then(self, segment: Segment) -> "History":
        return replace(self, segments=(*self.segments, segment))

    def loosened(self) -> "History":
        """With the state between slices cut harder."""
        cuts = [loosened(each.max_state_bond, each.state_cutoff) for each in self.segments]
        segments = (replace(each, **cut) for each, cut in zip(self.segments, cuts))
        return replace(self, segments=tuple(segments))

    def replay(
        self, like: Checkpoint, rebuild: Rebuild, *, skip_last: bool = False
    ) -> Checkpoint | Array:
        """The state at the end, or before the last segment, on the rebuilt bonds of `like`."""
        generators, start = list(map(cache(rebuild), like.generators)), self.rho
        if self.hamiltonian is not None:
            attachments = on_grid(like.attachments, generators, Grid(np.ones(1)))
            start = Stationary(like.flavours, self.hamiltonian, attachments).checkpoint()
        for segment in self.segments[:-1] if skip_last else self.segments:
            sweep = segment.sweep(like, generators, start)
            for _ in sweep.walk():
                pass
            start = sweep.checkpoint()
        return start


def on_grid(
    attachments: Sequence[Attachment], generators: Sequence[Generator], grid: Grid
) -> tuple[Attachment, ...]:
    """The same places, with these generators undriven."""
    influences = {generator: ModeInfluence(generator, grid) for generator in generators}
    frames = {x.frame: x.frame and Frame(x.frame.flavours, x.frame.modes) for x in attachments}
    return tuple(
        replace(each, influence=influences[g], frame=frames[each.frame])
        for each, g in zip(attachments, generators)
    )
