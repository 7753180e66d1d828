"""Expectation values of operators at several times."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from quimb.utils import progbar as progress

from ..common import checks
from ..common.checks import Array
from ..engine.options import SweepOptions
from ..engine.sweep import Sweep
from ..impurity.channels import Channel
from ..impurity.model import Impurity
from ..impurity.operators import parity_parts
from ..influence.options import BuildOptions
from ..slices.contour import insertions, timed_channels, timed_operators
from ..solvers import control
from ..solvers.control import Sample
from ..solvers.guards import cured, watch
from ..solvers.lead_list import Leads
from .evolve import started_problem


class Estimate(complex):
    """A complex number with an `error`, which is None unless a tolerance applied."""

    error: float | None = None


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
    optimize: Any = None,
    backend: str | None = None,
    dtype: Any = None,
    progbar: bool = False,
) -> Estimate:
    """The expectation value of a product of (operator, time) pairs, from left to right.

    `[(A, 2.0), (B, 0.5)]` gives <A(2) B(0.5)>. The operators may be even or odd. Their times
    must first rise and then fall, to fit on the Keldysh contour. The other arguments are those
    of `evolve`. The value is a complex number with the attribute `error`.
    """
    options = BuildOptions(method, max_bond, cutoff, horizon, progbar=progbar)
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
    grid = control.choose_grid(problem, t_max, dt, times, tol is not None)
    products = _definite_products(operators)
    insertions(grid, [(np.eye(impurity.dimension), time) for _, time in operators], channels)

    def solve(options: BuildOptions, sweep: SweepOptions, level: int) -> Sample[complex]:
        def run(options: BuildOptions) -> Sample[complex]:
            timeline, start = problem.laid_on(grid.refined(2**level), options)
            last = int(timeline.grid.nearest(times.max(initial=0.0)))
            placed = [insertions(timeline.grid, each, channels) for each in products]
            walkers = (Sweep(replace(timeline, insertions=each), start, sweep) for each in placed)
            traces = [_trace(walker, last, progbar) for walker in walkers]
            value, compressed = sum((t for t, _ in traces), 0j), any(c for _, c in traces)
            if compressed or len(timeline.generators) < len(timeline.attachments):
                # Truncation has cost some trace.
                value /= _trace(Sweep(timeline, start, sweep), last, progbar)[0]
            problem.warn(timeline, start)
            return Sample(np.array([value]), value, timeline.is_exhausted, compressed)

        return cured(problem, options, run)

    if tol is None:
        return Estimate(solve(options, sweep, 0).payload)
    settled = control.converge(problem, solve, sweep, tol, grid)
    estimate = Estimate(control.extrapolated(settled.fine, settled.coarse))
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


def _trace(sweep: Sweep, last: int, progbar: bool) -> tuple[complex, bool]:
    """The trace after `last` steps, and whether the state was compressed."""
    allowance = 1.0
    for m in progress(sweep.walk(last), total=last + 1, disable=not progbar, desc="correlator"):
        allowance *= math.prod(gate.size for gate in sweep.timeline.insertions.get(m, ()))
        watch(sweep, allowance, last=m == last)
    return complex(sweep.rho().trace()), not sweep.state.is_whole
