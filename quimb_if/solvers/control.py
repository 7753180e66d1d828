"""Error control: refining the step, the bond and the state until an answer has settled.

The estimate is what Richardson's extrapolation leaves of the step's error, plus the largest of:
the bond's error, what a longer horizon changes, and what a looser state changes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Generic

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..common.grid import Grid
from ..engine.options import SweepOptions
from ..influence.options import BuildOptions
from . import ladder
from .ladder import Payload, Sample, largest
from .problem import Problem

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
    level: int  # of `coarse`
    inherited: float  # the share of `error` that came with the start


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


def largest_bond(problem: Problem, direct: bool) -> int:
    costly = problem.options.method != "modes" or (problem.is_apart and not problem.is_turned)
    default = LARGEST_STEADY_BOND if direct else _LARGEST_COSTLY_BOND if costly else LARGEST_BOND
    return problem.options.max_bond or default


def converge(
    problem: Problem, solver: Solver[Payload], sweep: SweepOptions, tol: float, grid: Grid | None
) -> Settled[Payload]:
    """`grid` is None for a solver without a step. Warns if `tol` is out of reach."""
    options, flavours, notes = problem.options, len(problem.flavours), {}
    fine = int(grid is not None)

    @cache
    def solve(*settings: Any) -> Sample[Payload]:
        with checks.held_warnings() as notes[settings]:  # only the final run's concern the user
            return solver(*settings)

    earlier, bonds = problem.continuation, ladder.bonds_up_to(largest_bond(problem, not fine), 16)
    inherited = earlier.earlier._checkpoint_error if earlier else None
    keeps_bond = bool(
        grid and earlier and inherited is not None and inherited <= tol
    ) and not earlier.needs_new_bond(grid)  # type: ignore[union-attr,arg-type]
    if flavours > 2:
        sweep = replace(sweep, cutoff_per_radian=min(tol / 5, 1e-3))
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
        level, errors = ladder.settle_step(
            lambda k: solve(cheap, tight, k).values, range(problem.most_halvings(grid)), tol / 3
        )
        step_error = largest(errors)

    target, limit = max(tol - step_error, tol / 2), ""
    if keeps_bond:
        options, bond_error = replace(options, max_bond=None), 0.0
    else:
        runs = _Runs(problem, lambda o, s: solve(o, s, level + fine), sweep, target)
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
    return Settled(best.payload, coarse, error, level, inherited or 0.0)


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
        return replace(sample, is_crude=is_crude and not sample.is_symmetric)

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
            if flavours <= 2 and not sweep.truncates:
                return np.array(10 * rate)  # this is so tight that it needs no second run
            looser = replace(
                sweep,
                cutoff_per_radian=3 * rate,
                state_cutoff=sweep.state_cutoff and min(3 * sweep.state_cutoff, 0.9),
                max_state_bond=sweep.max_state_bond and max(1, 2 * sweep.max_state_bond // 3),
            )
            error = abs(sample.values - self.at(bond, looser).values)
            if largest(error) <= self.target / 2 or sweep.truncates or rate < 1e-9:
                return error
            self.sweep = replace(sweep, cutoff_per_radian=rate / 3)
        return np.zeros(())
