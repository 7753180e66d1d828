"""Laying down the steps of a run, so that they resolve the impurity and its drives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..common.grid import Grid
from ..impurity.model import energy_scale
from .drives import Scrutiny
from .problem import Problem

PHASE_PER_STEP = 0.4  # where the extrapolation in the step starts
_PHASE_PER_PLAIN_STEP, _WORST_PLAIN_PHASE = 0.1, 1.5
_PROBES, _PLAIN_PROBES = 2048, 128
_NEGLIGIBLE = 1e-3  # of the tolerance, in each step
_MISSED_PHASE = 0.03


def requested_times(name: str, times: Any) -> Array:
    if times is None:
        return np.zeros(0)
    wanted = np.atleast_1d(checks.finite_array(name, times))
    if wanted.ndim != 1 or (not wanted.size and name == "times") or wanted.min(initial=0) < 0:
        raise ValueError(f"{name} must be a list of times from 0 on, got {times!r:.80}")
    return wanted


def choose_grid(
    problem: Problem,
    t_max: float | None,
    dt: float | None,
    times: Array,
    controlled: bool,
    operators: Sequence[Array] | None = None,
) -> Grid:
    """The grid that the user fixed, or else one that resolves the model and holds `times`.

    `operators` are all that is inserted, if that is known.
    """
    if t_max is None and times.any() and (not problem.leads.functionals):
        t_max = float(times.max())
    if problem.leads.functionals or dt is not None or t_max is None:
        grid = problem.leads.grid(t_max, dt)
        if controlled and operators is not None:
            problem.skip_far_states(grid, operators)
        return grid
    t_max = checks.positive("t_max", t_max)
    # A prime number of steps, so that values given per step are refused and not misread.
    sample = Grid.uniform(t_max / 257, 257)
    if operators is not None:
        problem.skip_far_states(sample, operators)
    rate = problem.fastest_rate(sample, usual=controlled)
    steps = t_max * rate / (PHASE_PER_STEP if controlled else _PHASE_PER_PLAIN_STEP)
    steps /= 4 if controlled and problem.cluster else 1
    steps = 10 * np.ceil(max(steps * (1 - 1e-9), 20 if times.size else 50) / 10)
    return grid_through(problem, np.r_[times[times <= t_max], t_max], t_max / steps)


def grid_through(problem: Problem, times: Array, widest: float) -> Grid:
    grid = Grid.through(times, widest)
    if not grid.is_uniform and problem.options.method != "modes":
        raise ValueError(
            f"method={problem.options.method!r} needs equal steps: give a dt that divides all times"
        )
    return grid


@dataclass(eq=False)
class Steps:
    """The user's `grid`, cut as finely as the problem needs. `tol` is None for a plain run."""

    problem: Problem
    grid: Grid
    tol: float | None
    breakpoints: Any = None

    def __post_init__(self) -> None:
        problem, jumps = self.problem, requested_times("breakpoints", self.breakpoints)
        self._is_rigid = bool(problem.leads.functionals) or problem.options.method != "modes"
        self._levels = [self.grid.cut_at(jumps)]
        if self._is_rigid and self._levels[0] is not self.grid:
            raise ValueError(
                "breakpoints lie between the steps of an influence functional that needs equal "
                "ones: use a dt that divides them, or the Lead objects with method='modes'"
            )
        if self.tol is None:
            self._check_plain()
        else:
            self._levels = [self._resolved(self._levels[0], self.tol)]

    def level(self, halvings: int) -> Grid:
        while len(self._levels) <= halvings:
            self._levels.append(self._levels[-1].refined(2))
        return self._levels[halvings]

    @cached_property
    def _scrutiny(self) -> Scrutiny | None:
        signal, probes = self.problem.signal(), _PLAIN_PROBES if self.tol is None else _PROBES
        return signal and Scrutiny(signal, self.grid.t_max, probes)

    def _resolved(self, grid: Grid, tol: float) -> Grid:
        phase = self.problem.fastest_rate(grid, usual=not self._is_rigid) * grid.widths.max()
        halvings = int(np.ceil(np.log2(max(phase / PHASE_PER_STEP, 1)) - 1e-9))
        spare = 2 * bool(self.problem.cluster)  # currents are then a mean over the last steps
        grid = grid.refined(2 ** max(halvings - spare, 0))
        if self._scrutiny is not None:
            resolved = None if self._is_rigid else self._scrutiny.resolved(grid, _NEGLIGIBLE * tol)
            if resolved is not None:
                grid = resolved
            elif not self._is_rigid or self._misses(grid, 20 * tol):
                checks.warn(
                    "A drive jumps or varies too fast for these steps, and `error` does not cover "
                    "that. Smooth it, or with method='fishman-white' put each jump on a step's edge"
                )
        # Functionals that take turns on a wire act alike only in pairs of steps.
        return grid.refined(2 ** max(spare, self.problem.is_apart))

    def _misses(self, grid: Grid, phase: float) -> bool:
        """A smooth drive's share falls fourfold with half the step."""
        assert self._scrutiny is not None
        coarse, fine = (self._scrutiny.missed_phase(x) for x in (grid, grid.refined(2)))
        return abs(4 * fine - coarse) > phase

    def _check_plain(self) -> None:
        grid, problem = self._levels[0], self.problem
        energy = energy_scale(problem.centred(grid))
        if (
            problem.leads.entries
            and not problem.cluster
            and (phase := energy * grid.widths.max()) > _WORST_PLAIN_PHASE
        ):
            checks.warn(
                f"dt={grid.widths.max():g} does not resolve the impurity, which turns by "
                f"{phase:.2g} radians in a step: use dt={PHASE_PER_STEP / energy:.1g} or less, "
                "or pass tol="
            )
        elif self._scrutiny and (phase := self._scrutiny.missed_phase(grid)) > _MISSED_PHASE:
            checks.warn(
                f"dt={grid.widths.max():g} does not resolve a drive, and misses a phase of "
                f"{phase:.2g}: shorten it, list the jumps in breakpoints=, or pass tol="
            )
