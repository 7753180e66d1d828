"""The stationary state: solved for directly where that is possible, or else reached by evolving."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..common.checks import Array
from ..common.grid import Grid
from ..common.progress import with_progbar
from ..engine.options import SweepOptions
from ..engine.sweep import Sweep
from ..impurity.model import Impurity
from ..influence.options import BuildOptions
from ..results.steady import SteadyState
from ..solvers import control
from ..solvers.doubts import doubt_cutoff, doubt_horizon
from ..solvers.guards import cured, warn_if_unphysical
from ..solvers.history import History, Segment
from ..solvers.ladder import Sample
from ..solvers.lead_list import Leads
from ..solvers.problem import Problem
from ..solvers.recording import PARTICLE, at_rest
from ..solvers.refinement import Control
from ..solvers.steady import rotating, settling, uniqueness
from ..solvers.steady.stationary import Stationary, resting_sweep
from ..solvers.stepping import PHASE_PER_STEP

_SETTLED = 1e-4


@with_progbar
def steady_state(
    impurity: Impurity,
    leads: Leads,
    *,
    tol: float | None = None,
    max_bond: int | None = None,
    cutoff: float | None = None,
    horizon: float | None = None,
    dt: float | None = None,
    max_state_bond: int | None = None,
    state_cutoff: float | None = None,
    backend: str | None = None,
    dtype: Any = None,
    progbar: bool | None = None,
) -> SteadyState:
    """The state that `impurity` reaches on `leads` at long times.

    One or two flavours are solved directly, with no time step, if all leads hang on one set of
    modes. Otherwise the state is evolved until it settles; only then do `dt`, `max_state_bond`
    and `state_cutoff` apply. The arguments are those of `evolve`. `horizon` is 20 / Gamma by
    default, or longer where the problem has a slower scale such as 1 / T_K.
    """
    sweep = SweepOptions(max_state_bond, state_cutoff, None, backend, dtype)
    problem = Problem(impurity, leads, None, BuildOptions("modes", max_bond, cutoff, horizon))
    described = {"impurity": repr(impurity), "leads": problem.leads.described()}
    if rotation := rotating.voltage(problem):
        problem = rotating.at_rest(problem, rotation)
    hamiltonian, once = uniqueness.checked_hamiltonian(problem), Grid(np.ones(1))
    evolves = len(problem.flavours) > 2 or problem.has_several_frames
    if not evolves and (dt is not None or sweep.truncates):
        raise ValueError(
            "This steady state is solved directly: leave out dt, max_state_bond and state_cutoff"
        )
    tol = control.tolerance(problem, tol, None)
    problem.follow_slowest(once, np.inf)
    options = problem.options
    if given := problem.leads.functionals:  # only their leads and their size matter here
        options = replace(options, max_bond=max(mps.max_bond() or 1 for mps in given))

    grid = None
    if evolves:
        start = settling.first_guess(problem, hamiltonian)
        long = Grid(np.full(1, settling.longest_run(problem)))
        if tol or dt is None:
            problem.skip_far_states(long, rho=start)
        step = PHASE_PER_STEP / (1 if tol else 2) / problem.fastest_rate(long)
        grid = Grid.uniform(step if dt is None else dt, 1)
    slowest, latest = (
        uniqueness.slowest_time(problem, hamiltonian, evolves),
        dict[Any, Stationary](),
    )

    def solve(options: BuildOptions, sweep: SweepOptions, level: int) -> Sample[SteadyState]:
        if grid is None:
            earlier = latest.get(options.horizon_factor)
            model = problem.stationary(hamiltonian, options, arrays=sweep, earlier=earlier)
            resting, history = (
                resting_sweep(model.checkpoint(), hamiltonian),
                History(None, hamiltonian),
            )
            uniqueness.doubt_solution(problem, model, slowest, tol)
            latest[options.horizon_factor] = model
            state = _read(problem, resting, history, hamiltonian, None)
            state._refiner.own.knowing(model=model)
            traits = {"is_symmetric": model.has_twins, "has_remote_states": model.has_remote_states}
        else:
            step, goal = grid.t_max / 2**level, tol / 10 if tol else _SETTLED
            resting = cured(
                problem,
                options,
                lambda o: settling.settled(problem, start, o, sweep, step, goal, slowest),
            )
            doubt_cutoff(resting)
            problem.slowest.warn()
            state = _read(
                problem, resting, History(start, None, (Segment.of(resting),)), hamiltonian, step
            )
            traits = {}
        if rotation:
            state.settings.update(described, rotation=rotation)
        for generator in state._end.generators:
            problem.builder.doubt_memory(generator)
            doubt_horizon(problem, generator, np.inf, False)
        currents = state._currents[PARTICLE].sum(axis=-1) / problem.coupling_scale()
        values = np.r_[state.rho.ravel(), currents]
        return Sample(values, state, resting.timeline.left_out, evolves, **traits)

    if tol is None:
        state = solve(options, sweep, 0).payload
        problem.builder.warn()
        warn_if_unphysical(state.rho[None])
        return state
    return SteadyState._of(control.converge(problem, solve, sweep, tol, grid))


def _read(
    problem: Problem, sweep: Sweep, history: History, hamiltonian: Array, dt: float | None
) -> SteadyState:
    timeline = sweep.timeline
    rho, currents = at_rest(sweep)
    settings = problem.settings(timeline) | {"dt": dt}
    return SteadyState(
        timeline.flavours,
        rho,
        None,
        settings,
        currents,
        sweep.checkpoint(),
        history,
        hamiltonian,
        Control(slowest=problem.slowest),
    )
