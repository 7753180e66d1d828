"""Error control: refining the step, the bond and the state until an answer has settled.

Errors do not fall monotonically with the bond and have false plateaus, so nothing is
extrapolated in it. The estimate is the largest change under: half the bond, another tau,
another horizon, a looser state; plus the error left by Richardson's extrapolation in the step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Generic, TypeVar

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..common.grid import Grid
from ..engine.options import SweepOptions
from ..influence.options import BuildOptions
from .problem import Problem

DEFAULT_TOL = 1e-3
_MOST_HALVINGS = 7
_PHASE_PER_STEP = 0.4  # where the extrapolation in the step starts
_PHASE_PER_PLAIN_STEP = 0.1

Payload = TypeVar("Payload")


@dataclass(frozen=True, eq=False)
class Sample(Generic[Payload]):
    """One run: the numbers that `tol` bounds, and whatever else came with them."""

    values: Array
    payload: Payload
    complete: bool  # a larger max_bond would give the same bond
    compressed: bool  # the state between slices was truncated


@dataclass(frozen=True, eq=False)
class Settled(Generic[Payload]):
    fine: Payload
    coarse: Payload  # at twice the step; the same if there is no step
    error: float


# Takes the two sets of options, and how often the step is halved.
Solver = Callable[[BuildOptions, SweepOptions, int], Sample[Payload]]


def extrapolated(fine: Array, coarse: Array) -> Array:
    return (4 * fine - coarse) / 3


def distance(first: Array, second: Array) -> float:
    return float(np.nanmax(abs(first - second), initial=0.0))


def tolerance(problem: Problem, tol: float | None, dt: float | None) -> float | None:
    """The tolerance that applies, or None for a plain run."""
    if tol is not None:
        if problem.leads.functionals:
            raise ValueError(
                "tol picks dt and max_bond, which an influence functional has already fixed: "
                "pass the Lead objects"
            )
        if problem.options.cutoff is not None:
            raise ValueError("tol raises the bond, which cutoff would hold back: leave cutoff out")
        return checks.positive("tol", tol)
    options = problem.options
    fixed = problem.leads.functionals or options.max_bond is not None or options.cutoff is not None
    return None if fixed or (problem.continuation and dt is not None) else DEFAULT_TOL


def choose_grid(
    problem: Problem, t_max: float | None, dt: float | None, times: Array, controlled: bool
) -> Grid:
    """The grid that the user fixed, or else one that resolves the model and holds `times`."""
    if t_max is None and times.any() and (not problem.leads.functionals):
        t_max = float(times.max())
    if problem.leads.functionals or dt is not None or t_max is None:
        return problem.leads.grid(t_max, dt)
    t_max = checks.positive("t_max", t_max)
    # A prime number of steps, so that values given per step are refused and not misread.
    rate = problem.fastest_rate(Grid.uniform(t_max / 257, 257))
    steps = t_max * rate / (_PHASE_PER_STEP if controlled else _PHASE_PER_PLAIN_STEP)
    steps = 10 * np.ceil(max(steps, 20 if times.size else 50) / 10)
    return grid_through(problem, np.r_[times[times <= t_max], t_max], t_max / steps)


def grid_through(problem: Problem, times: Array, widest: float) -> Grid:
    grid = Grid.through(times, widest)
    if not grid.is_uniform and problem.options.method != "modes":
        raise ValueError(
            f"method={problem.options.method!r} needs equal steps: give a dt that divides all times"
        )
    return grid


def converge(
    problem: Problem,
    solver: Solver[Payload],
    sweep: SweepOptions,
    tol: float,
    grid: Grid | None,
) -> Settled[Payload]:
    """`grid` is None for a solver without a step. Warns if `tol` is out of reach."""
    options, notes = problem.options, {}

    @cache
    def solve(*settings: Any) -> Sample[Payload]:
        with checks.held_warnings() as notes[settings]:  # only the final run's concern the user
            return solver(*settings)

    earlier = problem.continuation
    inherited = earlier.earlier._checkpoint_error if earlier else None
    keeps_bond = (
        grid
        and earlier
        and inherited is not None
        and inherited <= tol
        and not earlier.needs_new_bond(grid)
    )
    bonds: list[Any] = [None] if keeps_bond else _bonds(problem, direct=grid is None)
    flavours = len(problem.flavours)
    if flavours > 2:
        sweep = replace(sweep, cutoff_per_radian=min(tol / 5, 1e-3))

    level, step_error = 0, 0.0
    if grid is not None:
        # The step's error hardly depends on the bond, but a loose state would bury it in noise.
        cheap = replace(options, max_bond=bonds[0] and min(bonds[0], 32 if flavours <= 2 else 8))
        if options.method != "modes":  # its truncation changes with the step
            cheap = replace(options, max_bond=min(bonds[-1], 96))
        tight = replace(sweep, cutoff_per_radian=min(tol / 50, 1e-4)) if flavours > 2 else sweep
        level = _first_level(problem, grid)
        level, step_error = _settle_step(lambda k: solve(cheap, tight, k).values, level, tol / 3)

    if keeps_bond:
        options, bond_error, limit = replace(options, max_bond=None), inherited or 0.0, ""
    else:
        ladder = _Ladder(lambda o, s: solve(o, s, level), options, sweep, problem.is_apart)
        limit = ladder.climb(bonds, max(tol - step_error, tol / 2), flavours)
        options, sweep, bond_error = ladder.options, ladder.sweep, ladder.error
        if earlier:
            bond_error += max((inherited or 0.0) - (earlier.earlier.error or 0.0), 0.0)

    error = bond_error + step_error
    if error > tol:
        limit = (
            "the step did not settle; is a drive discontinuous?" if step_error > tol / 2 else limit
        )
        checks.warn(
            f"tol={tol:g} was not reached: the estimated error is {error:.2g} "
            f"({limit or 'the start is no better'})"
        )
    final = options, sweep, level + (grid is not None)
    settled = Settled(solve(*final).payload, solve(options, sweep, level).payload, error)
    for note in dict.fromkeys(notes[final]):
        checks.warn(note)
    return settled


def _bonds(problem: Problem, direct: bool) -> list[int]:
    """At least three bonds, each twice the last, where the cap leaves room for them."""
    options, apart = problem.options, problem.is_apart
    first, cap = (16, 256) if apart or options.method != "modes" else (32, 2048)
    cap = options.max_bond or (1024 if direct else cap)  # a direct solve is at full rank
    bonds = [cap]
    while bonds[0] > 1 and (bonds[0] // 2 >= first or len(bonds) < 3):
        bonds.insert(0, bonds[0] // 2)
    return bonds


def _first_level(problem: Problem, grid: Grid) -> int:
    phase = problem.fastest_rate(grid) * grid.widths.max()
    alternates = problem.is_apart  # only pairs of steps are alike
    return max(int(alternates), int(np.ceil(np.log2(max(phase / _PHASE_PER_STEP, 1)) - 1e-9)))


def _settle_step(values: Callable[[int], Array], first: int, target: float) -> tuple[int, float]:
    """The level whose extrapolation with the next meets `target`, and its error."""
    errors: list[float] = []
    for level in range(first, first + _MOST_HALVINGS):
        ours, better = (extrapolated(values(k + 1), values(k)) for k in (level, level + 1))
        # Twice the change also covers an error that falls only linearly, as a jump's does.
        errors.append(2 * distance(ours, better))
        stalled = len(errors) > 2 and errors[-1] > errors[-3] / 3
        if errors[-1] <= target or stalled:
            break
    return level, errors[-1] if errors[-1] <= target else max(errors[-2:])


class _Ladder:
    """Raises the bond, and tightens the state, until the answer no longer moves."""

    def __init__(
        self,
        solve: Callable[[BuildOptions, SweepOptions], Sample[Any]],
        options: BuildOptions,
        sweep: SweepOptions,
        apart: bool,
    ) -> None:
        self.solve, self.options, self.sweep = solve, options, sweep
        self.apart, self.error = apart, np.inf

    def climb(self, bonds: list[int], target: float, flavours: int) -> str:
        """Returns what stopped it short of `target`, if anything did."""
        previous, change = None, 0.0
        for rung, bond in enumerate(bonds):
            options = replace(self.options, max_bond=bond)
            try:
                sample = self.solve(options, self.sweep)
                earlier, change = (
                    change,
                    distance(sample.values, previous.values) if previous else 0.0,
                )
                # A doubling gains a factor of a few: a change that falls faster is an accident.
                # Short of the target, nothing shows that it gains at all.
                error = max(change, earlier / 4)
                error = error if error <= target else max(change, earlier)
                error = 1e-12 if sample.complete else error if previous else 1.0
                if sample.complete or bond == bonds[-1] or (rung >= 2 and error <= target):
                    state_error = self._settle_state(options, target / 2, flavours)
                    error = max(error, state_error, self._variation(options))
                    if sample.complete or error <= target:
                        self.options, self.error = options, error
                        return "the state between slices is cut too much" if error > target else ""
            except MemoryError:
                if rung < 2:
                    raise
                return f"max_bond={bond} does not fit in memory"
            except ArithmeticError:
                if bond == bonds[-1] and previous is None:
                    raise
                continue
            self.options, self.error, previous = options, error, sample
        return f"at the largest bond allowed, {bonds[-1]}; raise max_bond"

    def _variation(self, options: BuildOptions) -> float:
        sample = self.solve(options, self.sweep)
        if sample.complete or options.method != "modes":
            return 0.0
        variants = replace(options, tau_factor=1.6), replace(options, horizon_factor=0.6)
        return max(distance(sample.values, self.solve(v, self.sweep).values) for v in variants)

    def _settle_state(self, options: BuildOptions, target: float, flavours: int) -> float:
        """The change under a looser state. It is tightened unless the user has fixed it."""
        while (sample := self.solve(options, sweep := self.sweep)).compressed:
            rate = sweep.rate(flavours, self.apart)
            looser = replace(
                sweep,
                cutoff_per_radian=3 * rate,
                state_cutoff=sweep.state_cutoff and min(3 * sweep.state_cutoff, 0.9),
                max_state_bond=sweep.max_state_bond and max(1, 2 * sweep.max_state_bond // 3),
            )
            error = distance(sample.values, self.solve(options, looser).values)
            if error <= target or sweep.truncates or rate < 1e-9:
                return error
            self.sweep = replace(sweep, cutoff_per_radian=rate / 3)
        return 0.0
