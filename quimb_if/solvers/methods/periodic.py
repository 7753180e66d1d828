"""The method of a periodic state: the fixed point of one period's sweep."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ...common import calibration as tuned
from ...common import progress
from ...common.checks import Array, warn
from ...common.memory import COMPLEX_BYTES, available_bytes
from ...engine.checkpoint import Checkpoint
from ...engine.state import Sectors, State
from ...engine.sweep import Sweep
from ..accuracy import axes
from ..accuracy.boson_axes import BosonBond, Levels
from ..accuracy.solution import Solution
from ..outputs.averaged import AveragedSpectra
from ..outputs.guards import watch
from ..outputs.recording import PARTICLE, Recording, record
from ..setup.setup import Numerics, Setup
from ..setup.warnings import check_plain_run
from .settling import SETTLED, Settling, slow_mode

_MOST_ROUNDS, _LONGEST_CYCLE = 12, 150


class Periodic(Solution):
    """The end of a setup's first segment, which is periodic. One timeline serves every period.

    A state that is cut has no sums, so it is repeated until it settles. A whole one is solved for.
    """

    axes = axes.Step, Levels, BosonBond, axes.Bond, axes.Horizon, axes.State
    setup: Setup
    end: Checkpoint

    def __init__(self, setup: Setup, numerics: Numerics, near: Any = None) -> None:
        super().__init__(setup, numerics)
        segment = setup.segments[0]
        self.timeline = timeline = setup.timeline(segment, numerics)
        self.generators, self.period = timeline.generators, timeline.grid.t_max
        self.bosons = setup.boson_generators(numerics)
        if numerics == Numerics() and len(setup.segments) == 1:
            check_plain_run(setup, timeline)
        # The leads remember for about four lives of the slowest mode.
        horizon = max(g.horizon for g in self.generators) / 2**numerics.doublings
        self.life = max(setup.scales.relaxation, horizon / tuned.LIFETIMES)
        self.pace = min(1.0, self.period / self.life)  # what a period removes of a displacement
        self.goal = (numerics.tol or SETTLED) * tuned.PERIODIC_SHARE * self.pace
        self.tail = tuned.TAIL_SHARE * (numerics.tol or 0.0)
        self.options = options = setup.sweep_options(segment, numerics)
        if tuned.SINGLE_ROUNDING * timeline.grid.steps > self.goal:
            self.options = replace(self.options, dtype=options.dtype or "complex128")
        if self.pace < tuned.SLOW_PACE and setup.is_direct and not options.truncates:
            self.options = replace(self.options, state_cutoff=0.0)
        if known := setup.known_end(1, numerics):
            self.end = known
        else:
            self._solve(near.end if near and self.has_bosons_of(near) else None)
        self.is_compressed = bool(self.end.state.discarded_weight)

    def sweep(self, start: Checkpoint | None) -> Sweep:
        return Sweep(self.timeline, start or self.setup.rho, self.options, is_guess=True)

    def _solve(self, guess: Checkpoint | None) -> None:
        sweep, before = self.sweep(guess), guess.elapsed if guess else 0.0
        if sweep.boundary.comb:
            before = max(before, self._repeat(sweep, before))
        else:
            self._iterate(sweep, is_warm=bool(guess))
        self.residue += sweep.rounding / self.pace if sweep.rounding else 0.0
        self.end = replace(self.end, elapsed=before)

    def _recorded(self, sweep: Sweep) -> Recording:
        """At the end of each step. The period's start is the same as its end."""
        sweep.step, steps = 0, self.timeline.grid.steps
        return record(sweep, np.r_[steps, 1 : steps + 1])

    def _go_round(self, sweep: Sweep) -> None:
        """It keeps the state from before, which then gives this very recording again."""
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
        starts = np.arange(self.setup.segments[0].grid.steps + 1)
        starts *= self.timeline.grid.steps // starts[-1]
        decayed = self.numerics.tol or tuned.DECAYED
        return AveragedSpectra(
            self.sweep(self.end), starts, decayed, 5 * self.life * tuned.LIFETIMES
        )

    def _repeat(self, sweep: Sweep, before: float) -> float:
        """Returns the time that it took."""
        dt, periods = self.timeline.grid.widths.max(), 0
        settling = Settling(self.setup, self.numerics, sweep.boundary.comb, dt, self.period, before)
        while True:
            self._go_round(sweep)
            periods += 1
            if settling.is_over(self.recording.rho, self.recording.currents[PARTICLE]):
                self.residue = settling.change
                return periods * self.period

    def _iterate(self, sweep: Sweep, is_warm: bool) -> None:
        """By plain repetition as long as that gains a digit in each period, and then by GMRES."""
        while not is_warm:  # until the state has reached all its sectors
            known = sweep.state.to_sectors().keys()
            _advance(sweep)
            is_warm = sweep.state.to_sectors().keys() <= known
        change = np.inf
        for _ in range(_MOST_ROUNDS):
            before = sweep.state.to_sectors()
            self._go_round(sweep)
            flat = _Flat(sweep.state, sweep.state.to_sectors() | before)
            residual = flat.vector(sweep.state.to_sectors()) - (start := flat.vector(before))
            earlier, change = change, float(np.linalg.norm(residual))
            if change < max(self.goal, self.options.precision / 100):
                break
            if self.pace < 0.5 or change > earlier / 10:
                sweep.state = flat.state(
                    sweep, start + self._correction(sweep, flat, residual, start)
                )
        else:
            warn("The periodic state has not converged: try another max_bond, or use evolve")
        self.residue = change / self.pace if self.pace else np.inf
        if self.options.precision / 100 / (self.pace or 1e-300) > (self.numerics.tol or 1e-3):
            warn(slow_mode(self.life, "beyond what rounding errors let the solver see"))

    def _correction(self, sweep: Sweep, flat: "_Flat", residual: Array, start: Array) -> Array:
        """x with (1 - P) x = residual and no trace. A multiple of `start` lifts the zero mode."""

        def apply(x: Array) -> Array:
            if not x.any():
                return x
            sweep.state = flat.state(sweep, x)
            _advance(sweep, allowance=np.inf)
            return x - flat.vector(sweep.state.to_sectors()) + sweep.rho().trace().real * start

        length = int(
            np.clip(available_bytes() / (2 * COMPLEX_BYTES * len(residual)), 5, _LONGEST_CYCLE)
        )
        operator = LinearOperator((len(residual),) * 2, apply, dtype=float)
        return gmres(operator, residual, rtol=1e-6, atol=self.goal / 2, restart=length, maxiter=1)[
            0
        ]


def _advance(sweep: Sweep, allowance: float = 1.0) -> None:
    sweep.step = 0
    for _ in sweep.walk():
        progress.tick("periodic state")
    watch(sweep, allowance, last=True)


class _Flat:
    """A whole state as real numbers, so that their sums keep it Hermitian."""

    def __init__(self, like: State, blocks: Sectors) -> None:
        self.like, self.shapes = like, {key: block.shape for key, block in blocks.items()}

    def vector(self, blocks: Sectors) -> Array:
        parts = (blocks.get(key, np.zeros(shape, complex)) for key, shape in self.shapes.items())
        return np.concatenate([part.ravel() for part in parts]).view(float)

    def state(self, sweep: Sweep, vector: Array) -> State:
        ends = np.cumsum([np.prod(shape) for shape in self.shapes.values()])[:-1]
        parts = zip(self.shapes.items(), np.split(np.ascontiguousarray(vector).view(complex), ends))
        blocks, like = {key: x.reshape(shape) for (key, shape), x in parts}, self.like
        return sweep.boundary.adopted(
            State.from_sectors(like.grading, like.flavour_of, like.bonds, blocks, like.even)
        )
