"""The method of a periodic state: the fixed point of one period's sweep."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ...accuracy import policy
from ...accuracy.axes import BondAxis, HorizonAxis, StateAxis, StepAxis
from ...accuracy.numerics import Numerics
from ...common import (
    COMPLEX_BYTES,
    Array,
    Note,
    available_bytes,
    held_notes,
    pass_on,
    progress,
    tuned,
)
from ...engine.sweep import Checkpoint, Sweep
from ...slices.timeline import Timeline
from ...tree.layout import SINGLE_ROUNDING, SweepOptions
from ...tree.sectors import Sectors, from_sectors, to_sectors
from ...tree.state import TreeState
from ..outputs.guards import watch
from ..outputs.recording import PARTICLE, Recording, record
from ..outputs.spectra import AveragedSpectra
from ..setup.problem import Problem
from ..setup.warnings import check_plain_run
from ..stationary.time_domain import Goal
from .settling import Settling, disturbance, followed_lives, unsettled
from .solved import FitAxis, Solved

_MOST_ROUNDS, _LONGEST_CYCLE = 12, 150
_SHOWN = 1000  # A period of more steps has a progress bar of its own.


class Periodic(Solved):
    """The end of a problem's first segment, which is periodic. One timeline serves every period.

    A state that is cut has no sums, so it is repeated until it settles. A whole one is solved for.
    """

    axes = StepAxis, BondAxis, FitAxis, HorizonAxis, StateAxis
    end: Checkpoint

    def __init__(self, problem: Problem, numerics: Numerics, near: Any = None) -> None:
        super().__init__(problem, numerics)
        segment = problem.segments[0]
        self.timeline = timeline = problem.timeline(segment, numerics)
        self.period = timeline.grid.t_max
        if numerics == Numerics() and len(problem.segments) == 1:
            check_plain_run(problem, timeline)
        # The strongest lead remembers for about four lives of the slowest mode. A weak one has a
        # longer horizon, although its flavour may relax through the others.
        horizon = min(g.horizon for g in self.generators) / 2**numerics.doublings
        self.usual_life = max(problem.scales.relaxation, horizon / tuned.LIFETIMES)
        self.life = self._slowest_life(near)
        self.pace = min(1.0, self.period / self.life)  # what a period removes of a displacement
        self.goal = policy.fixed_point(numerics.tol, self.pace)
        self.options = self._options(self.pace)
        if SINGLE_ROUNDING * timeline.grid.steps > self.goal:
            self.options = replace(self.options, dtype=self.options.dtype or "complex128")
        if known := problem.known_end(1, numerics):
            self.end = known
        else:
            self._solve(near.end if near and self.has_neutral_legs_of(near) else None)
        self.is_compressed = bool(self.end.state.discarded_weight)
        pass_on(self.end.notes)

    def _options(self, pace: float) -> SweepOptions:
        """A slow state is kept whole where that is possible, so that GMRES can find it."""
        options = self.problem.sweep_options(self.problem.segments[0], self.numerics)
        is_whole = pace < tuned.VISIBLE and self.problem.is_compact and not options.truncates
        return replace(options, state_cutoff=0.0) if is_whole else options

    def _slowest_life(self, near: Any) -> float:
        """A small bond measures it for all runs, unless it is long: then it follows the bond."""
        problem, usual = self.problem, self.usual_life
        if usual == np.inf:
            return usual
        if near:
            life, bond = near.life, near.numerics.bond or 0
        else:
            bond = min(tuned.LEAST_BOND, *(g.max_bond for g in self.generators))
            small = replace(self.numerics, bond=bond, halvings=0, doublings=0)
            with held_notes():
                life = self._measured_life(problem.timeline(problem.segments[0], small), usual)
        if life > tuned.SLOW_LIFE * usual and bond < max(g.max_bond for g in self.generators):
            life = self._measured_life(self.timeline, life)
        return max(life, usual)

    def _measured_life(self, timeline: Timeline, expected: float) -> float:
        """The life of the slowest mode, from how a disturbance of the populations decays."""
        options = replace(self._options(self.period / expected), dtype="complex128")
        sweep = Sweep(timeline, disturbance(self.problem), options)

        def go_on(sweep: Sweep) -> float:
            _advance(sweep, np.inf)
            return self.period

        if sweep.truncation or self.usual_life < self.period:
            return followed_lives(sweep, go_on, tuned.LIFETIMES * self.usual_life).max()
        # The sum over all periods is the slowest part of the disturbance, times its life.
        _fill_sectors(sweep)
        _fill_sectors(rest := Sweep(timeline, self.problem.rho, options))
        flat = _Flat(sweep.state, to_sectors(sweep.state) | to_sectors(rest.state))
        source, start = (flat.vector(to_sectors(x.state)) for x in (sweep, rest))
        goal = tuned.NEGLIGIBLE * tuned.VISIBLE * np.linalg.norm(first := sweep.rho())
        summed = _correction(sweep, flat, source, start, goal)
        sweep.state = flat.state(sweep, summed)
        overlap = abs(np.vdot(first, summed := sweep.rho()))
        # The overlap with what is no slow mode may cancel that of the slow one.
        overlap = max(overlap, tuned.VISIBLE * np.linalg.norm(first) * np.linalg.norm(summed))
        return self.period * np.linalg.norm(summed) ** 2 / overlap if overlap else 0.0

    def sweep(self, start: Checkpoint | None) -> Sweep:
        return Sweep(self.timeline, start or self.problem.rho, self.options, is_guess=True)

    def _solve(self, guess: Checkpoint | None) -> None:
        sweep, before = self.sweep(guess), guess.elapsed if guess else 0.0
        rounding = sweep.rounding / max(self.pace, 1e-300)
        if sweep.truncation:
            time, notes = self._repeat(sweep, before, rounding)
        else:
            left = self._iterate(sweep, is_warm=bool(guess))
            time, notes = 0.0, (unsettled(left + rounding, self.life),)
        self.end = replace(self.end, elapsed=max(before, time), notes=notes, life=self.life)

    def _recorded(self, sweep: Sweep) -> Recording:
        """Record one period, at the end of each step. Its start is the same as its end."""
        sweep.step, steps = 0, self.timeline.grid.steps
        return record(sweep, np.r_[steps, 1 : steps + 1])

    def _go_round(self, sweep: Sweep) -> None:
        """Record one period, and keep the state from before it, which gives it again."""
        sweep.step = self.timeline.grid.steps
        self.end, self.recording = sweep.checkpoint(), self._recorded(sweep)
        sweep.state = sweep.state.scaled(1 / abs(sweep.rho().trace()))

    @cached_property
    def recording(self) -> Recording:
        return self._recorded(self.sweep(self.end))

    def recorded(self, times: Array) -> Recording:
        found, steps = self.recording, self.timeline.grid.nearest(times)
        return found._replace(rho=found.rho[steps], currents=found.currents[:, steps])

    @property
    def mean_currents(self) -> Array:
        currents, grid = self.recording.currents, self.timeline.grid
        return np.trapezoid(currents, grid.times, axis=1) / self.period

    @cached_property
    def spectra(self) -> AveragedSpectra:
        starts = np.arange(self.problem.segments[0].grid.steps + 1)
        starts *= self.timeline.grid.steps // starts[-1]
        goal = Goal(self.numerics.tol, tuned.HORIZON * self.usual_life, self.problem.gamma)
        return AveragedSpectra(self.sweep(self.end), starts, goal)

    def _repeat(
        self, sweep: Sweep, before: float, rounding: float
    ) -> tuple[float, tuple[Note, ...]]:
        """Repeat the period until the state stops. Returns that time, and how far it may yet go."""
        dt, periods, cut = self.timeline.grid.widths.max(), 0, sweep.truncation
        # Periods are too dear for lives that the leads' memory only suggests.
        life = self.life * (self.life > self.usual_life)
        settling = Settling(self.problem, self.numerics, cut, dt, self.period, life, before)
        while True:
            self._go_round(sweep)
            periods += 1
            if settling.is_over(self.recording.rho, self.recording.currents[PARTICLE]):
                return periods * self.period, settling.notes(rounding)

    def _iterate(self, sweep: Sweep, is_warm: bool) -> float:
        """Repeat the period as long as that gains a digit each time, and then go on by GMRES.

        Returns how far the state may be from the periodic one.
        """
        if not is_warm:
            _fill_sectors(sweep)
        change, rounding = np.inf, policy.imperceptible(self.options.precision)
        goal = max(self.goal, rounding)
        for _ in range(_MOST_ROUNDS):
            before = to_sectors(sweep.state)
            self._go_round(sweep)
            flat = _Flat(sweep.state, to_sectors(sweep.state) | before)
            residual = flat.vector(to_sectors(sweep.state)) - (start := flat.vector(before))
            earlier, change = change, float(np.linalg.norm(residual))
            progress.approach("periodic state", change, goal)
            if change < goal:
                break
            if self.pace < 0.5 or change > tuned.NEGLIGIBLE * earlier:
                correction = _correction(sweep, flat, residual, start, goal / 2)
                sweep.state = flat.state(sweep, start + correction)
        return max(change, rounding) / self.pace if self.pace else np.inf


def _correction(sweep: Sweep, flat: "_Flat", residual: Array, start: Array, goal: float) -> Array:
    """x with (1 - P) x = residual and no trace. A multiple of `start` lifts the zero mode."""

    def apply(x: Array) -> Array:
        if not x.any():
            return x
        sweep.state = flat.state(sweep, x)
        _advance(sweep, allowance=np.inf)
        return x - flat.vector(to_sectors(sweep.state)) + sweep.rho().trace().real * start

    def show(share: float) -> None:
        progress.approach("periodic state", share * float(np.linalg.norm(residual)), goal)

    room = available_bytes() / (2 * COMPLEX_BYTES * len(residual))
    operator = LinearOperator((len(residual),) * 2, apply, dtype=float)
    cycle = {"restart": int(np.clip(room, 5, _LONGEST_CYCLE)), "maxiter": 1}
    shown = {"callback": show, "callback_type": "pr_norm"}
    return gmres(operator, residual, rtol=1e-6, atol=goal, **cycle, **shown)[0]


def _fill_sectors(sweep: Sweep) -> None:
    """Repeat the period until the state has reached all its sectors."""
    while True:
        known = to_sectors(sweep.state).keys()
        _advance(sweep)
        if to_sectors(sweep.state).keys() <= known:
            return


def _advance(sweep: Sweep, allowance: float = 1.0) -> None:
    sweep.step, steps = 0, sweep.timeline.grid.steps
    walk = progress.counted(sweep.walk(), "period", steps + 1) if steps > _SHOWN else sweep.walk()
    for _ in walk:
        pass
    watch(sweep, allowance, last=True)


class _Flat:
    """A whole state as real numbers, so that their sums keep it Hermitian."""

    def __init__(self, like: TreeState, blocks: Sectors) -> None:
        self.like, self.shapes = like, {key: block.shape for key, block in blocks.items()}

    def vector(self, blocks: Sectors) -> Array:
        parts = (blocks.get(key, np.zeros(shape, complex)) for key, shape in self.shapes.items())
        return np.concatenate([part.ravel() for part in parts]).view(float)

    def state(self, sweep: Sweep, vector: Array) -> TreeState:
        ends = np.cumsum([np.prod(shape) for shape in self.shapes.values()])[:-1]
        parts = zip(self.shapes.items(), np.split(np.ascontiguousarray(vector).view(complex), ends))
        blocks, like = {key: x.reshape(shape) for (key, shape), x in parts}, self.like
        return from_sectors(like.modulus, like.legs, blocks).adopted_by(sweep.workspace)
