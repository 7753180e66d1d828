"""Error control: refining the step, the bond and the state until an answer has settled.

The estimate is what Richardson's extrapolation leaves of the step's error, plus the largest of:
the bond's error, what a longer horizon changes, and what a looser state changes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Generic

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..common.grid import Grid
from ..engine.options import SweepOptions, loosened
from ..influence.options import BuildOptions
from . import ladder
from .ladder import Payload, Sample, largest
from .problem import Problem
from .refinement import Control, Settings

DEFAULT_TOL = 1e-3
LARGEST_BOND, LARGEST_STEADY_BOND, _LARGEST_COSTLY_BOND = 2048, 4096, 256

_RIPPLE = "the currents ripple at the frequency of a far state: move it further, or much nearer"

# Takes the two sets of options, and how often the step is halved.
Solver = Callable[[BuildOptions, SweepOptions, int], Sample[Payload]]


@dataclass(frozen=True, eq=False)
class Settled(Generic[Payload]):
    fine: Payload
    coarse: Payload  # at twice the step; the same if there is no step
    error: float
    control: Control
    runs: dict[Settings, Payload]  # all that were made with these two steps


def tolerance(
    problem: Problem, tol: float | None, dt: float | None, default: float = DEFAULT_TOL
) -> float | None:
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
    return None if fixed or (problem.continuation and dt is not None) else default


def largest_bond(problem: Problem, direct: bool) -> int:
    costly = problem.options.method != "modes" or (problem.is_apart and not problem.is_turned)
    default = LARGEST_STEADY_BOND if direct else _LARGEST_COSTLY_BOND if costly else LARGEST_BOND
    default //= 2 if problem.is_apart and not costly else 1
    return problem.options.max_bond or default


def converge(
    problem: Problem,
    solver: Solver[Payload],
    sweep: SweepOptions,
    tol: float,
    grid: Grid | None,
    brief: Callable[[BuildOptions, SweepOptions, int], Array] | None = None,
) -> Settled[Payload]:
    """`grid` is None for a solver without a step. Warns if `tol` is out of reach.

    `brief` gives the values of a cheaper run than `solver`'s, from which to settle the step.
    """
    options, flavours, notes = problem.options, len(problem.flavours), {}
    fine, samples = int(grid is not None), dict[Any, Sample[Payload]]()

    def solve(*settings: Any) -> Sample[Payload]:
        if settings not in samples:
            with checks.held_warnings() as notes[settings]:  # only the final run's matter
                samples[settings] = solver(*settings)
        return samples[settings]

    earlier, bonds = problem.continuation, ladder.bonds_up_to(largest_bond(problem, not fine), 16)
    inherited = earlier.earlier._checkpoint_error if earlier else None
    keeps_bond = bool(
        grid and earlier and inherited is not None and inherited <= tol
    ) and not earlier.needs_new_bond(grid)  # type: ignore[union-attr,arg-type]
    if flavours > 2:
        sweep = replace(sweep, cutoff_per_radian=_rounded(min(tol / 5, 1e-3)))
    elif problem.has_several_frames and not sweep.truncates:
        sweep = replace(sweep, cutoff_per_radian=_rounded(min(tol / 2, 3e-3)))
    elif not sweep.truncates:
        sweep = replace(
            sweep, cutoff_per_radian=min(sweep.rate(flavours, problem.is_apart), tol / 100)
        )

    level, step_error = 0, 0.0
    if grid is not None:
        # The step's error hardly depends on the bond, but a loose state would bury it in noise.
        bond = None if keeps_bond else min(bonds[0], 8 if flavours > 2 or problem.is_apart else 16)
        if options.method != "modes":  # its truncation changes with the step
            bond = min(bonds[-1], 96)
        cheap = replace(options, max_bond=bond)
        tight = replace(sweep, cutoff_per_radian=min(tol / 50, 1e-4)) if flavours > 2 else sweep
        values = cache(partial(brief or (lambda *each: solve(*each).values), cheap, tight))
        level, errors = ladder.settle_step(values, range(problem.most_halvings(grid)), tol / 2)
        step_error = largest(errors)

    target, limit = max(tol - step_error, tol / 2), ""
    if keeps_bond:
        options, bond_error = replace(options, max_bond=None), 0.0
    else:
        # Nor does the error of a bond of modes depend on the step, so the longer one will do.
        climbed = level if options.method == "modes" else level + fine
        runs = _Runs(problem, lambda o, s: solve(o, s, climbed), sweep, target)
        rung = ladder.climb(runs.at, bonds, lambda _: target, runs.variation)
        options, sweep = replace(options, max_bond=rung.bond), runs.sweep
        bond_error, limit = largest(rung.error), rung.limit
        if earlier:  # it was run again on this bond, but with its own steps
            inherited = max((inherited or 0.0) - (earlier.earlier.error or 0.0), 0.0)

    best, error = solve(options, sweep, level + fine), bond_error + step_error + (inherited or 0.0)
    if error > tol:
        if step_error > tol / 2:
            limit = _RIPPLE if problem.cluster else "the step did not settle; give a shorter dt"
        causes = "".join(f". It converges badly because {x}" for x in problem.builder.doubts)
        checks.warn(
            f"tol={tol:g} was not reached: the estimated error is {error:.2g} "
            f"({limit or 'the start is no better'}){causes}"
        )
    for note in dict.fromkeys(notes[options, sweep, level + fine]):
        checks.warn(note)
    coarse = solve(options, sweep, level).payload
    made = {
        Settings(o.max_bond, False, o.horizon_factor > 1, k < level + fine, s != sweep): x.payload
        for (o, s, k), x in samples.items()
        if o.max_bond and k in (level, level + fine) and s in (sweep, _looser(problem, sweep))
    }
    slowest = problem.slowest
    remembered = Control(
        tol,
        max(largest_bond(problem, False), options.max_bond or 0),
        None,
        replace(slowest, outlasts_horizon=slowest.outlasts_horizon or best.has_remote_states),
        bool(problem.cluster),
        best.compressed and (flavours > 2 or sweep.truncates or problem.has_several_frames),
    )
    return Settled(best.payload, coarse, error, remembered, made)


def _looser(problem: Problem, sweep: SweepOptions) -> SweepOptions:
    rate = _rounded(3 * sweep.rate(len(problem.flavours), problem.is_apart))
    return replace(
        sweep, cutoff_per_radian=rate, **loosened(sweep.max_state_bond, sweep.state_cutoff)
    )


def _rounded(rate: float) -> float:
    """So that a third of it, times three, is recognised."""
    return float(np.float32(rate))


@dataclass(eq=False)
class _Runs:
    """The runs at one step, and what changes when their other settings do."""

    problem: Problem
    solve: Callable[[BuildOptions, SweepOptions], Sample[Any]]
    sweep: SweepOptions
    target: float

    def at(self, bond: int, sweep: SweepOptions | None = None, **changes: Any) -> Sample[Any]:
        options = replace(self.problem.options, max_bond=bond, **changes)
        sample = self.solve(options, sweep or self.sweep)
        is_crude = self.problem.slowest.needs_more_than(bond) and sample.left_out > 0
        is_slow = self.problem.slowest.is_slow and not sample.is_symmetric
        return replace(sample, is_crude=is_crude and is_slow, is_slow=is_slow)

    def variation(self, bond: int, lower: int) -> Array:
        error = self._state_error(bond)
        best = self.at(bond)
        if best.left_out and (best.has_remote_states or self.problem.slowest.outlasts_horizon):
            longer = self.at(lower, horizon_factor=2.0)
            error = np.fmax(error, ladder.bond_error(best, [longer]))
        return error

    def _state_error(self, bond: int) -> Array:
        """The change under a looser state. It is tightened unless the user has fixed it."""
        flavours = len(self.problem.flavours)
        while (sample := self.at(bond)).compressed:
            rate = (sweep := self.sweep).rate(flavours, self.problem.is_apart)
            if flavours <= 2 and not (sweep.truncates or self.problem.has_several_frames):
                return np.array(10 * rate)  # this is so tight that it needs no second run
            error = abs(sample.values - self.at(bond, _looser(self.problem, sweep)).values)
            if largest(error) <= self.target / 2 or sweep.truncates or rate < 1e-9:
                return error
            self.sweep = replace(sweep, cutoff_per_radian=rate / 3)
        return np.zeros(())
