"""Expectation values of operators at several times."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..common.progress import counted, with_progbar
from ..engine.options import SweepOptions
from ..engine.sweep import Sweep
from ..impurity.channels import Channel
from ..impurity.model import Impurity
from ..impurity.operators import parity_parts
from ..influence.options import BuildOptions
from ..slices.contour import insertions, timed_channels, timed_operators
from ..solvers import control
from ..solvers.doubts import doubt_cutoff, doubt_leads
from ..solvers.guards import cured, watch
from ..solvers.ladder import Sample, extrapolated
from ..solvers.lead_list import Leads
from ..solvers.stepping import Steps, choose_grid
from .evolve import started_problem


class Estimate(complex):
    """A complex number with an `error`, which is None unless a tolerance applied."""

    error: float | None = None


@with_progbar
def correlator(
    impurity: Impurity,
    leads: Leads,
    operators: Sequence[tuple[Any, float]],
    *,
    initial: Any,
    t_max: float | None = None,
    dt: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    cutoff: float | None = None,
    horizon: float | None = None,
    method: str = "modes",
    merge: bool | None = None,
    max_state_bond: int | None = None,
    state_cutoff: float | None = None,
    channels: Sequence[tuple[Channel, float]] = (),
    breakpoints: Sequence[float] | None = None,
    optimize: Any = None,
    backend: str | None = None,
    dtype: Any = None,
    progbar: bool | None = None,
) -> Estimate:
    """The expectation value of a product of (operator, time) pairs, from left to right.

    `[(A, 2.0), (B, 0.5)]` gives <A(2) B(0.5)>. The operators may be even or odd. Their times
    must first rise and then fall, to fit on the Keldysh contour. The other arguments are those
    of `evolve`. The value is a complex number with the attribute `error`.
    """
    options = BuildOptions(method, max_bond, cutoff, horizon)
    sweep = SweepOptions(max_state_bond, state_cutoff, optimize, backend, dtype)
    problem = started_problem(impurity, leads, initial, options, merge)
    sweep = sweep.following(problem.leads.functionals)
    operators = timed_operators(operators, impurity.dimension)
    channels = timed_channels(channels, impurity.dimension)
    times = np.array([checks.non_negative("a time", time) for _, time in (*operators, *channels)])
    if t_max is None and not problem.leads.functionals:
        # Round up, so that a time off the grid is reported as such.
        step = None if dt is None else checks.positive("dt", dt)
        end = times.max(initial=0.0)
        t_max = (
            max(1, np.ceil(end / step - 1e-6)) * step
            if step
            else end or 1 / (problem.coupling_scale() or 1)
        )
    tol = control.tolerance(problem, tol, dt)
    inserted = None if channels else [operator for operator, _ in operators]
    grid = choose_grid(problem, t_max, dt, times, tol is not None, inserted)
    products = _definite_products(operators)
    insertions(grid, [(np.eye(impurity.dimension), time) for _, time in operators], channels)
    steps = Steps(problem, grid, tol, breakpoints)

    def solve(options: BuildOptions, sweep: SweepOptions, level: int) -> Sample[complex]:
        def run(options: BuildOptions) -> Sample[complex]:
            timeline, start = problem.laid_on(steps.level(level), options)
            last = int(timeline.grid.nearest(times.max(initial=0.0)))
            placed = [insertions(timeline.grid, each, channels) for each in products]
            walkers = (Sweep(replace(timeline, insertions=each), start, sweep) for each in placed)
            traces = [_trace(walker, last) for walker in walkers]
            value, compressed = sum((t for t, _ in traces), 0j), any(c for _, c in traces)
            if compressed or len(timeline.generators) < len(timeline.attachments):
                # Truncation has cost some trace.
                value /= _trace(Sweep(timeline, start, sweep), last)[0]
            doubt_leads(problem, timeline, start, plain=not tol)
            return Sample(np.array([value]), value, timeline.left_out, compressed)

        return cured(problem, options, run)

    if tol is None:
        return Estimate(solve(options, sweep, 0).payload)
    settled = control.converge(problem, solve, sweep, tol, steps.level(0))
    estimate = Estimate(extrapolated(settled.fine, settled.coarse))
    estimate.error = settled.error
    return estimate


def _definite_products(operators: Sequence[tuple[Array, float]]) -> list[list[tuple[Array, float]]]:
    """Expand into products of even and odd factors. Those that are odd in all vanish."""
    choices = [
        [(odd, (part, time)) for odd, part in enumerate(parity_parts(matrix)) if part.any()]
        for matrix, time in operators
    ]
    return [
        [pair for _, pair in each]
        for each in product(*choices)
        if sum(odd for odd, _ in each) % 2 == 0
    ]


def _trace(sweep: Sweep, last: int) -> tuple[complex, bool]:
    """The trace after `last` steps, and whether the state was compressed."""
    allowance = 1.0
    for m in counted(sweep.walk(last), "correlator", last + 1):
        allowance *= math.prod(gate.size for gate in sweep.timeline.insertions.get(m, ()))
        watch(sweep, allowance, last=m == last)
    doubt_cutoff(sweep)
    return complex(sweep.rho().trace()), not sweep.state.is_whole
