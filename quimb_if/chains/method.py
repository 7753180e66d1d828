"""One run of a long chain: through each segment in time, or until it has settled."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from ..accuracy import policy
from ..accuracy.numerics import Numerics
from ..accuracy.solution import largest
from ..baths.modes.bath import lasting_memories, warn_of_memory
from ..common import Array, Grid, Note, pass_on, progress, require_memory, tuned
from ..engine.sweep import Checkpoint
from ..slices.timeline import Timeline
from ..solvers.methods.settling import unsettled
from ..solvers.methods.solved import Solved
from ..solvers.outputs.recording import Recording, settings_of
from ..solvers.setup.segment import Segment
from ..solvers.setup.warnings import check_plain_baths
from .axes import LeadAxis, LinkAxis, MemoryAxis, SplitAxis
from .problem import ChainProblem
from .snapshot import Snapshot
from .starts import Start, filled_to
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

    # What is read from it.

    def _at(
        self, sweep: ChainSweep, times: Array | None, read: Callable[[ChainSweep], Any]
    ) -> list:
        """Read a sweep at each of the times, and leave it at its end."""
        if times is None:
            return [read(sweep)]
        grid, found = sweep.timeline.grid, {}
        wanted = grid.nearest(times).tolist()
        for step in progress.counted(range(grid.steps + 1), "evolve", grid.steps + 1):
            if step:
                sweep.advance()
            if step in wanted:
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

    # The steady state.

    def _settled(self, segment: Segment, near: Any) -> Checkpoint:
        """Evolve until nothing has moved for the life of the slowest mode.

        The first run of a study measures that life, and the others go on from its end.
        """
        problem, dt = self.problem, segment.steps(self.numerics).widths[0]
        unit = problem.gamma or problem.jump_rate(segment)
        stride = 2 * int(0.5 / unit / dt + 1)  # even, since baths on one wire take turns
        longest = int(tuned.LONGEST_SETTLING * tuned.HORIZON / unit / (stride * dt))

        def swept(start: Start | Checkpoint) -> ChainSweep:
            return self._sweep(segment, start, stride * (longest + 1))

        def marks(sweep: ChainSweep) -> Array:
            for _ in range(stride):
                sweep.advance()
            rho, currents, _ = sweep.observed()
            return np.r_[rho.ravel(), currents[0].ravel() / unit]

        guess, seen = near and near.rest, list[Array]()
        if guess:
            # What a finer cut has let grow would survive a harder one, and so hide its error.
            fits = near.numerics.tighter <= self.numerics.tighter
            fits &= self.other_generators == near.other_generators
            sweep, life, notes = swept(guess if fits else problem.rho), guess.life, guess.notes[1:]
        else:
            pair = [swept(filled_to([x] * len(problem.flavours))) for x in (0.25, 0.75)]
            life, notes = _life(
                lambda: marks(pair[0]) - marks(pair[1]), stride * dt, longest, self.numerics.tol
            )
            sweep = swept(pair[0].checkpoint())
        window = int(np.clip(np.ceil(life / (stride * dt)), 2, longest / tuned.LIFETIMES))
        cut: Any = sweep.state.workspace.layout.truncation
        goal = policy.drift(self.numerics.tol, tuned.LOOSER * tuned.INNER * cut.cutoff)
        for _ in range(min(longest, window * int(tuned.LOOSER)) if not notes else window + 1):
            seen = [*seen[-window:], marks(sweep)]
            progress.approach("settling", change := largest(np.array(seen) - seen[-1]), goal)
            if len(seen) > window and change < goal:
                break
        is_news = self.numerics.tol or change > goal
        return replace(
            sweep.checkpoint(), life=life, notes=(unsettled(change * bool(is_news), life), *notes)
        )


def _life(
    difference: Callable[[], Array], interval: float, longest: int, tol: float | None
) -> tuple[float, tuple[Note, ...]]:
    """The life of the slowest mode, from how two starts come together; and a note if they do not.

    They begin half as far apart as two states can be. `difference` takes both through an interval.
    """
    goal, distances = min(policy.decayed(tol), tuned.INNER * tuned.VISIBLE), [1.0]
    while distances[-1] > goal and len(distances) <= longest:
        distances.append(2 * largest(difference()))
        progress.approach("slowest relaxation", distances[-1], goal)
    window = -(-(len(distances) - 1) // 3)
    fall = np.log(max(distances[-1 - window :]) / max(distances[-1], 1e-300))
    life = float(window * interval / max(fall, 1e-300))
    return life, () if distances[-1] <= goal else (unsettled(distances[-1], life),)
