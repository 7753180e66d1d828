"""Time evolution of the impurity."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..common.grid import Grid
from ..common.progress import with_progbar
from ..engine.options import SweepOptions
from ..engine.sweep import Sweep
from ..impurity.channels import Channel
from ..impurity.model import Impurity
from ..influence.options import BuildOptions
from ..results.evolution import Result
from ..slices.contour import insertions, timed_channels
from ..solvers import control
from ..solvers.doubts import doubt_cutoff, doubt_leads
from ..solvers.guards import cured, warn_if_unphysical
from ..solvers.history import History, Segment
from ..solvers.ladder import Sample, largest
from ..solvers.lead_list import Leads
from ..solvers.problem import Problem
from ..solvers.recording import PARTICLE, Recording, record, record_mean_currents
from ..solvers.refinement import Control
from ..solvers.stepping import Steps, choose_grid, grid_through, requested_times


@with_progbar
def evolve(
    impurity: Impurity,
    leads: Leads,
    *,
    initial: Any,
    t_max: float | None = None,
    dt: float | None = None,
    times: Sequence[float] | Array | None = None,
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
) -> Result:
    """Couple `impurity` to `leads` at t = 0, and follow it.

    Parameters
    ----------
    leads
        A list whose entries are each a `Lead`, an `InfluenceFunctional`, or a dict from flavour
        to `InfluenceFunctional`.
    initial
        A name such as "up", a ket or a density matrix, uncorrelated with the leads; or an
        earlier result or steady state with its correlations. The clock starts at 0 either way.
    t_max, dt, times
        The end, the step, and the times to report (by default every step). Influence
        functionals bring their own grid.
    tol
        The absolute error allowed in rho, and in the currents in units of Gamma. It picks the
        step and the bond, and `max_bond` then is a cap. Without `tol`, `max_bond` or `cutoff`
        it is 1e-3.
    max_bond, cutoff, horizon, method
        How to build each influence functional; see `influence_functional`.
    merge
        Whether all leads share one functional per flavour. By default they do with "modes".
    max_state_bond, state_cutoff
        Compress the state between slices to this rank, or to this relative singular value.
        By default only large states are compressed; `state_cutoff=0` never does.
    channels
        (Channel, time) pairs. The state is normalised after each.
    breakpoints
        Times at which a drive jumps, or a very brief pulse begins and ends. Each gets the edge of
        a step. Under `tol` most are found without this.
    progbar
        By default a bar appears on a terminal or in a notebook after a few seconds.
    optimize, backend, dtype
        quimb's path optimiser for a slice, the array library ("numpy", "jax", "torch", "cupy")
        and the precision. By default the last two follow the influence functionals.
    """
    options = BuildOptions(method, max_bond, cutoff, horizon)
    sweep = SweepOptions(max_state_bond, state_cutoff, optimize, backend, dtype)
    problem = started_problem(impurity, leads, initial, options, merge)
    channels = timed_channels(channels, impurity.dimension)
    wanted, tol = requested_times("times", times), control.tolerance(problem, tol, dt)
    grid = _grid(problem, t_max, dt, wanted, channels, tol is not None)
    wanted = grid.times if times is None else wanted
    grid.indices("times", wanted)
    steps = Steps(problem, grid, tol, breakpoints)
    return _evolved(steps, wanted, channels, sweep.following(problem.leads.functionals))


def started_problem(
    impurity: Impurity, leads: Leads, initial: Any, options: BuildOptions, merge: bool | None
) -> Problem:
    if initial is None:
        raise TypeError("initial must be a name, a ket, a density matrix or an earlier result")
    return Problem(impurity, leads, initial, options, merge)


def _grid(
    problem: Problem, t_max: Any, dt: Any, wanted: Array, channels: Sequence[Any], controlled: bool
) -> Grid:
    marks = np.r_[wanted, [checks.non_negative("a channel's time", t) for _, t in channels]]
    if (
        t_max is not None
        and wanted.size
        and wanted.max() > checks.positive("t_max", t_max) * (1 + 1e-12)
    ):
        raise ValueError(f"times reaches {wanted.max():g}, beyond t_max={t_max:g}: leave t_max out")
    if t_max is None and not wanted.any() and not problem.leads.functionals:
        raise (ValueError if wanted.size else TypeError)(
            "t_max is needed, or times= with a time later than 0"
        )
    operators = None if channels else ()
    if dt is not None and wanted.size and not problem.leads.functionals:
        end = wanted.max() if t_max is None else t_max
        steps = max(1, round(end / checks.positive("dt", dt)))
        if not Grid.uniform(dt, steps).holds(np.r_[wanted, end]):
            return grid_through(problem, np.r_[marks, end], dt)
    return choose_grid(
        problem, t_max, dt, marks if wanted.size or channels else wanted, controlled, operators
    )


def _evolved(
    steps: Steps, times: Array, channels: Sequence[tuple[Channel, float]], sweep: SweepOptions
) -> Result:
    problem, tol = steps.problem, steps.tol
    unit = (problem.coupling_scale() or 1.0) if tol else 1.0

    def solve(options: BuildOptions, sweep: SweepOptions, level: int) -> Sample[Result]:
        grid = steps.level(level)
        placed = insertions(grid, (), channels)

        def run(options: BuildOptions) -> Recording:
            timeline, start = problem.laid_on(grid, options)
            return (record_mean_currents if problem.cluster else record)(
                Sweep(replace(timeline, insertions=placed), start, sweep), grid.nearest(times)
            )

        recording = cured(problem, options, run)
        timeline, result = recording.sweep.timeline, _result(problem, recording, times)
        doubt_leads(problem, timeline, recording.sweep.start, plain=not tol)
        doubt_cutoff(recording.sweep)
        currents = result._currents[PARTICLE].sum(axis=-1) / unit
        values = np.r_[result.rho.ravel(), currents.ravel()] if tol else None
        if tol:
            result.settings["gamma"] = unit
        return Sample(values, result, timeline.left_out, bool(recording.state_bond))

    if tol is None:
        result = solve(problem.options, sweep, 0).payload
        warn_if_unphysical(result.rho)
        return result
    settled = control.converge(problem, solve, sweep, tol, steps.level(0))
    # A continuation starts from the finest run, which is not extrapolated.
    unextrapolated = largest(settled.fine.rho - settled.coarse.rho) / 3
    return Result._of(settled, _end_error=settled.error + unextrapolated)


def _result(problem: Problem, recording: Recording, times: Array) -> Result:
    sweep, timeline, end, history = recording.sweep, recording.sweep.timeline, None, None
    if len(timeline.generators) == len(timeline.attachments):
        before = problem.continuation and problem.continuation.earlier._history
        end, history = (
            sweep.checkpoint(),
            (before or History(problem.rho, None)).then(Segment.of(sweep)),
        )
    return Result(
        timeline.flavours,
        times,
        recording.rho,
        None,
        recording.trace_drift,
        sweep.state.discarded_weight,
        problem.settings(timeline) | {"state_bond": recording.state_bond},
        recording.currents,
        end,
        history,
        timeline.grid.nearest(times),
        None,
        Control(skips_far_states=bool(problem.cluster)),
    )
