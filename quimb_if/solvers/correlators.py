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
from ..impurity.channels import Channel
from ..impurity.model import Impurity
from ..impurity.operators import parity_parts
from ..influence.modes.track import ModeTrack
from ..influence.options import BuildOptions
from ..network.chain_state import ChainState
from ..network.problem import Leads
from ..network.start import SweepOptions
from ..network.sweep import Sweep
from ..network.timeline import Timeline, insertions, timed_channels, timed_operators
from . import control
from .control import Sample
from .evolve import is_exhausted, started_problem
from .recording import cured, watch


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
    operators = timed_operators(operators, impurity.dimension)
    channels = timed_channels(channels, impurity.dimension)
    times = np.array([checks.non_negative("a time", time) for _, time in (*operators, *channels)])
    if t_max is None and not problem.functionals:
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
            timeline = problem.timeline(grid.refined(2**level), options)
            last = int(timeline.grid.nearest(times.max(initial=0.0)))
            traces = [
                _trace(
                    replace(timeline, insertions=insertions(timeline.grid, each, channels)),
                    sweep,
                    last,
                    progbar,
                )
                for each in products
            ]
            value, compressed = sum((t for t, _ in traces), 0j), any(c for _, c in traces)
            if compressed or not all(isinstance(bath.track, ModeTrack) for bath in timeline.baths):
                value /= _trace(timeline, sweep, last, progbar)[0]  # truncation has cost some trace
            problem.warn(timeline)
            return Sample(np.array([value]), value, is_exhausted(timeline), compressed)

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


def _trace(
    timeline: Timeline, options: SweepOptions, last: int, progbar: bool
) -> tuple[complex, bool]:
    """The trace after `last` steps, and whether the state was compressed."""
    sweep, allowance = Sweep(timeline, options), 1.0
    for m in progress(sweep.walk(last), total=last + 1, disable=not progbar, desc="correlator"):
        allowance *= math.prod(each.size for each in timeline.insertions.get(m, ()))
        watch(sweep, allowance)
    return complex(sweep.rho().trace()), isinstance(sweep.state, ChainState)
