"""The stationary state: solved for directly where that is possible, or else reached by evolving."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..common.checks import Array, held_warnings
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
from ..solvers.steady import rotating, uniqueness
from ..solvers.steady.settling import Settling, first_guess, longest_run
from ..solvers.steady.stationary import Stationary, resting_sweep
from ..solvers.stepping import PHASE_PER_STEP

_MANY_FLAVOURS_TOL = 1e-2  # the state's rank grows too fast for the usual one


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
    default, or longer where the problem has a slower scale such as 1 / T_K. From four flavours
    on, `tol` is 1e-2 by default.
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
    default = _MANY_FLAVOURS_TOL if len(problem.flavours) > 3 else control.DEFAULT_TOL
    tol = control.tolerance(problem, tol, None, default)
    problem.follow_slowest(once, np.inf)
    options = problem.options
    if given := problem.leads.functionals:  # only their leads and their size matter here
        options = replace(options, max_bond=max(mps.max_bond() or 1 for mps in given))

    solver = (
        _Evolving(problem, hamiltonian, tol, dt) if evolves else _Direct(problem, hamiltonian, tol)
    )

    def solve(options: BuildOptions, sweep: SweepOptions, level: int) -> Sample[SteadyState]:
        sample = solver.sample(options, sweep, level)
        if rotation:
            sample.payload.settings.update(described, rotation=rotation)
        for generator in sample.payload._end.generators:
            problem.builder.doubt_memory(generator)
            doubt_horizon(problem, generator, np.inf, False)
        return sample

    if tol is None:
        state = solve(options, sweep, 0).payload
        problem.builder.warn()
        warn_if_unphysical(state.rho[None])
        return state
    return SteadyState._of(control.converge(problem, solve, sweep, tol, solver.grid, solver.brief))


class _Direct:
    """Each bond starts from the solution on the last."""

    grid = brief = None

    def __init__(self, problem: Problem, hamiltonian: Array, tol: float | None) -> None:
        self.problem, self.hamiltonian, self.tol = problem, hamiltonian, tol
        self.slowest = uniqueness.slowest_time(problem, hamiltonian, False)
        self.latest: dict[float, Stationary] = {}

    def sample(self, options: BuildOptions, arrays: SweepOptions, _: int) -> Sample[SteadyState]:
        problem, hamiltonian = self.problem, self.hamiltonian
        earlier = self.latest.get(options.horizon_factor)
        model = problem.stationary(hamiltonian, options, arrays=arrays, earlier=earlier)
        resting = resting_sweep(model.checkpoint(), hamiltonian)
        uniqueness.doubt_solution(problem, model, self.slowest, self.tol)
        self.latest[options.horizon_factor] = model
        sample = _read(problem, resting, History(None, hamiltonian), hamiltonian, None)
        sample.payload._refiner.own.knowing(model=model, arrays=arrays)
        return replace(
            sample, is_symmetric=model.has_twins, has_remote_states=model.has_remote_states
        )


class _Evolving:
    def __init__(
        self, problem: Problem, hamiltonian: Array, tol: float | None, dt: float | None
    ) -> None:
        self.problem, self.hamiltonian = problem, hamiltonian
        start = first_guess(problem, hamiltonian)
        long = Grid(np.full(1, longest_run(problem)))
        if tol or dt is None:
            problem.skip_far_states(long, rho=start)
        # Under `tol` this is the longer of two steps, and is checked. Turning between frames has
        # a larger error than the impurity's own phases.
        share = 0.5 if tol is None else 1 if problem.has_several_frames else 2
        step = share * PHASE_PER_STEP / problem.fastest_rate(long)
        self.grid = Grid.uniform(step if dt is None else dt, 1)
        slowest = uniqueness.slowest_time(problem, hamiltonian, True)
        self.settling = Settling(problem, start, slowest, tol)

    def brief(self, options: BuildOptions, state: SweepOptions, level: int) -> Array:
        run = partial(self.settling.begun, state=state, dt=self.grid.t_max, level=level)
        with held_warnings():
            return _values(self.problem, *at_rest(cured(self.problem, options, run)))

    def sample(self, options: BuildOptions, state: SweepOptions, level: int) -> Sample[SteadyState]:
        problem, step = self.problem, self.grid.t_max / 2**level
        resting = cured(problem, options, partial(self.settling.settled, state=state, dt=step))
        doubt_cutoff(resting)
        problem.slowest.warn()
        history = History(self.settling.start, None, (Segment.of(resting),))
        return _read(problem, resting, history, self.hamiltonian, step)


def _values(problem: Problem, rho: Array, currents: Array) -> Array:
    """What a tolerance bounds."""
    return np.r_[rho.ravel(), currents[PARTICLE].sum(axis=-1) / problem.coupling_scale()]


def _read(
    problem: Problem, sweep: Sweep, history: History, hamiltonian: Array, dt: float | None
) -> Sample[SteadyState]:
    timeline = sweep.timeline
    rho, currents = at_rest(sweep)
    settings = problem.settings(timeline) | {"dt": dt}
    state = SteadyState(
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
    return Sample(_values(problem, rho, currents), state, timeline.left_out, dt is not None)
