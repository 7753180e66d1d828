"""One run of a long chain: through each segment in time, or until it has settled."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ..accuracy.numerics import Numerics
from ..baths.modes.bath import lasting_memories, warn_of_memory
from ..common import Array, Grid, pass_on, progress, require_memory
from ..engine.sweep import Checkpoint
from ..slices.timeline import Timeline
from ..solvers.methods.solved import Solved
from ..solvers.outputs.recording import Recording, settings_of
from ..solvers.setup.segment import Segment
from ..solvers.setup.warnings import check_plain_baths
from .axes import LeadAxis, LinkAxis, MemoryAxis, SplitAxis
from .problem import ChainProblem
from .settling import Settling
from .snapshot import Snapshot
from .starts import Start
from .sweep import ChainSweep, at_the_end


class ChainRun(Solved):
    """It goes through all segments but the last, which each output sweeps itself.

    An endless segment is always gone through, from where that of a `near` run has ended.
    """

    axes = LinkAxis, LeadAxis, MemoryAxis, SplitAxis
    problem: ChainProblem
    is_compressed = True
    rest: Any = None  # the end of an endless segment
    _recording: Recording | None = None

    def __init__(self, problem: ChainProblem, numerics: Numerics, near: Any = None) -> None:
        super().__init__(problem, numerics)
        self.segment = problem.segments[-1]
        earlier = problem.segments[: None if self.segment.is_endless else -1]
        known = problem.known_end(len(earlier), numerics) if earlier else None
        self.start: Any = known or problem.rho
        for segment in () if known else earlier:
            if segment.is_endless:
                self.rest = self._settled(segment, near)
                self.start = self.rest
                continue
            sweep = self._sweep(segment, self.start)
            for _ in progress.counted(range(steps := sweep.timeline.grid.steps), "evolve", steps):
                sweep.advance()
            self.start = sweep.checkpoint()
        pass_on(getattr(self.start, "notes", ()))

    def timeline(self, segment: Segment, start: Start | Checkpoint, steps: int = 1) -> Timeline:
        """The baths and the terms of a segment. An endless one is given so many `steps`."""
        problem, numerics, is_last = self.problem, self.numerics, segment is self.segment
        if segment.is_endless:
            grid = Grid.uniform(segment.steps(numerics).widths[0], steps)
            segment, numerics = (
                replace(segment, grid=grid, halvings=0),
                replace(numerics, halvings=0),
            )
        self.weigh(timeline := problem.timeline(segment, numerics, start))
        if is_last and numerics.tol is None:
            warn_of_memory(self.difficulties())
            check_plain_baths(problem, timeline)
        return timeline

    def _sweep(self, segment: Segment, start: Start | Checkpoint, steps: int = 1) -> ChainSweep:
        options = self.problem.sweep_options(segment, self.numerics)
        timeline = self.timeline(segment, start, steps)
        return ChainSweep(self.problem, timeline, start, options, is_guess=segment.is_endless)

    def sweep(self) -> ChainSweep:
        """A sweep through the last segment, or one that stands at the steady state."""
        return self._sweep(self.segment, self.start)

    def difficulties(self) -> list[str]:
        return lasting_memories(self.problem.memo, self.generators)

    def _at(
        self, sweep: ChainSweep, times: Array | None, read: Callable[[ChainSweep], Any]
    ) -> list:
        """Read a sweep at each of the times, and leave it at its end."""
        if times is None:
            return [read(sweep)]
        grid, found = sweep.timeline.grid, {}
        marks = set(wanted := grid.nearest(times).tolist())
        for step in progress.counted(range(grid.steps + 1), "evolve", grid.steps + 1):
            if step:
                sweep.advance()
            if step in marks:
                found[step] = read(sweep)
        return [found[step] for step in wanted]

    def recorded(self, times: Array | None) -> Recording:
        """rho of each bond and the currents: at the `times` of the result, or in a steady state."""
        if self._recording is None:
            sites, sweep = self.problem.sites, self.sweep()
            each = sites.bonds * sites.dimension**2 + 2 * self.problem.leads * len(sites.flavours)
            count = 1 if times is None else len(times)
            require_memory(8.0 * count * each, f"This chain at {count} times", "Give fewer times=")
            rho, currents, drifts = map(np.array, zip(*self._at(sweep, times, ChainSweep.observed)))
            rho, currents = (
                (rho[0], currents[0]) if times is None else (rho, currents.swapaxes(0, 1))
            )
            end = self.start if times is None else sweep.checkpoint()
            self.end = end if self.problem.traits.keeps_bond else None
            settings = settings_of(sweep.timeline, sweep.state_bond)
            settings |= {"method": self.problem.solver} if times is None else {}
            self._recording = Recording(
                rho, currents, drifts.max(), end.state.discarded_weight, settings
            )
        return self._recording

    def read(self, times: Array | None, read: Callable[[Snapshot], Array]) -> Array:
        """Any other reading of the chain. Unless it is wanted only at the end, that is a run."""

        def normalised(snapshot: Any) -> Array:
            return read(snapshot) / snapshot.trace

        if times is None:
            return normalised(at_the_end(self.start, self.numerics.tol))
        if self.end and (times >= self.segment.grid.t_max * (1 - 1e-12)).all():
            return np.array([normalised(at_the_end(self.end, self.numerics.tol))] * len(times))
        return np.array(self._at(self.sweep(), times, lambda x: normalised(x.snapshot())))

    @property
    def observed(self) -> tuple[Array, Array]:
        return self.recorded(None)[:2]

    @property
    def spectra(self) -> NoReturn:
        raise ValueError(
            "On a WideBand, energy and heat currents need the spectrum, which a long chain does "
            "not give: use a FlatBand or a Lorentzian"
        )

    def _settled(self, segment: Segment, near: Any) -> Checkpoint:
        """The first run of a study measures the slowest life. The others go on from its end."""
        problem, numerics = self.problem, self.numerics
        rate, dt = problem.gamma or problem.jump_rate(segment), segment.steps(numerics).widths[0]
        settling = Settling(partial(self._sweep, segment), rate, dt, numerics.tol)
        if not (guess := near and near.rest):
            start = settling.forgetting(len(problem.flavours))
            return settling.at_rest(start, start.life, start.notes)
        # What a finer cut has let grow would survive a harder one, and so hide its error.
        fits = near.numerics.tighter <= numerics.tighter
        fits &= self.other_generators == near.other_generators
        return settling.at_rest(guess if fits else problem.rho, guess.life, guess.notes[1:])
