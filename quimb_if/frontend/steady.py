"""The stationary state: solved for directly, or reached by evolving beyond two flavours."""

from dataclasses import replace
from typing import Any

import numpy as np
from quimb.utils import progbar as progress

from ..common import checks
from ..common.checks import Array
from ..common.grid import Grid
from ..engine.options import SweepOptions
from ..engine.sweep import Sweep
from ..impurity.model import Impurity, addition_energies, constant_hamiltonian, energy_scale
from ..impurity.operators import occupations
from ..influence.modes.build import HORIZON, present
from ..influence.modes.influence import ModeInfluence
from ..influence.options import BuildOptions
from ..leads.lead import is_stationary, is_switched_off
from ..leads.weak_spots import bound_state
from ..results.steady import SteadyState
from ..slices.timeline import Attachment, Timeline
from ..solvers import control
from ..solvers.control import Sample
from ..solvers.guards import cured, warn_if_unphysical, watch
from ..solvers.history import History, Segment
from ..solvers.lead_list import Leads
from ..solvers.problem import Problem
from ..solvers.recording import PARTICLE, add_heat, observed
from ..solvers.steady.stationary import Stationary, resting_sweep

_LONGEST = 20.0  # horizons
_SETTLED = 1e-4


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
    progbar: bool = False,
) -> SteadyState:
    """The state that `impurity` reaches on `leads` at long times.

    One or two flavours are solved directly, with no time step. More are evolved until they
    settle; only then do `dt`, `max_state_bond` and `state_cutoff` apply. The arguments are
    those of `evolve`. `horizon` is 20 / Gamma by default, and features narrower than its
    inverse are only partly resolved.
    """
    options = BuildOptions("modes", max_bond, cutoff, horizon, progbar=progbar)
    sweep = SweepOptions(max_state_bond, state_cutoff)
    problem = Problem(impurity, leads, None, options)
    hamiltonian = _checked_hamiltonian(problem)
    evolves = len(problem.flavours) > 2
    if not evolves and (dt is not None or sweep.truncates):
        raise ValueError(
            "This steady state is solved directly: leave out dt, max_state_bond and state_cutoff"
        )
    tol, unit = control.tolerance(problem, tol, None), problem.coupling_scale()
    if problem.leads.functionals:  # only their leads and their size matter here
        options = replace(
            options, max_bond=max(mps.max_bond() or 1 for mps in problem.leads.functionals)
        )
    grid = None
    if evolves:
        step = (0.4 if tol else 0.2) / problem.fastest_rate(Grid(np.ones(1)))
        grid = Grid.uniform(step if dt is None else dt, 1)

    def solve(options: BuildOptions, sweep: SweepOptions, level: int) -> Sample[SteadyState]:
        options = options.for_energy(energy_scale(hamiltonian[None]))
        if grid is None:
            state = _solved(problem, hamiltonian, options)
        else:
            step, goal = grid.t_max / 2**level, tol / 10 if tol else _SETTLED
            state = cured(
                problem, options, lambda o: _evolved(problem, hamiltonian, o, sweep, step, goal)
            )
        problem.builder.warn()
        values = np.r_[state.rho.ravel(), state._currents[PARTICLE].sum(axis=-1) / unit]
        return Sample(
            values, state, all(g.discarded_weight < 1e-13 for g in state._end.generators), evolves
        )

    if tol is None:
        state = solve(options, sweep, 0).payload
        warn_if_unphysical(state.rho[None])
        return state
    settled = control.converge(problem, solve, sweep, tol, grid)
    fine, coarse = settled.fine, settled.coarse
    return replace(
        fine,
        rho=control.extrapolated(fine.rho, coarse.rho),
        error=settled.error,
        settings=fine.settings | {"tol": tol},
        _currents=control.extrapolated(fine._currents, coarse._currents),
    )


def _checked_hamiltonian(problem: Problem) -> Array:
    """The Hamiltonian, if there is a steady state and only one."""
    hamiltonian = constant_hamiltonian(problem.impurity)
    leads = problem.leads.leads
    if hamiltonian is None or not all(map(is_stationary, leads)):
        raise ValueError(
            "A driven impurity or lead has no steady state: give constants, or use evolve"
        )
    if any(map(is_switched_off, leads)):
        raise ValueError(
            "A lead has coupling=0, so there may be no unique steady state: leave it out"
        )
    continua = [
        tuple(r for r in present(problem.leads.reservoirs(name)) if r.band.levels() is None)
        for name in problem.flavours
    ]
    isolated = [not problem.builder.scale(reservoirs) for reservoirs in continua]
    filled = occupations(len(problem.flavours))[:, isolated]
    rows, columns = np.nonzero(hamiltonian)
    changes = np.vstack([filled[rows] - filled[columns], np.zeros(sum(isolated))])
    if all(isolated) or (any(isolated) and np.linalg.matrix_rank(changes) < sum(isolated)):
        names = np.compress(isolated, problem.flavours).tolist()
        raise ValueError(
            f"There is no unique steady state: the flavours {names} have zero coupling to any "
            "continuous band, so they remember their start. Use evolve"
        )
    for f, reservoirs in enumerate(continua):
        if reason := bound_state(reservoirs, addition_energies(hamiltonian, f)):
            checks.warn(
                f"There may be no unique steady state, because {reason}. Its occupation depends "
                "on the start, so this result cannot be trusted: use evolve"
            )
            break
    return hamiltonian


def _attached(problem: Problem, options: BuildOptions, grid: Grid) -> tuple[Attachment, ...]:
    influences: dict[Any, ModeInfluence] = {}
    attachments = []
    for f, name in enumerate(problem.flavours):
        if problem.builder.scale(reservoirs := problem.leads.reservoirs(name)):
            if reservoirs not in influences:
                generator = problem.builder.generator(reservoirs, np.inf, options)
                if len(generator.bond) == 1:
                    raise ValueError(
                        "A bond of 1 has no steady state: raise max_bond or lower cutoff"
                    )
                influences[reservoirs] = ModeInfluence(generator, grid)
            attachments.append(Attachment(f, 0, 0, influences[reservoirs]))
    return tuple(attachments)


def _solved(problem: Problem, hamiltonian: Array, options: BuildOptions) -> SteadyState:
    model = Stationary(problem.flavours, hamiltonian, _attached(problem, options, Grid(np.ones(1))))
    sweep = resting_sweep(model.checkpoint(), hamiltonian)
    return _read(problem, sweep, History(None, hamiltonian), None)


def _evolved(
    problem: Problem,
    hamiltonian: Array,
    options: BuildOptions,
    state: SweepOptions,
    dt: float,
    goal: float,
) -> SteadyState:
    unit, dimension = problem.coupling_scale(), len(hamiltonian)
    grid = Grid.uniform(dt, int(_LONGEST * HORIZON / unit / dt) + 1)
    timeline = Timeline(
        problem.flavours, grid, hamiltonian[None], _attached(problem, options, grid)
    )
    start = np.eye(dimension, dtype=complex) / dimension
    sweep, stride, marks = Sweep(timeline, start, state), int(1 / unit / dt) + 1, []
    for m in progress(sweep.walk(), disable=not options.progbar, desc="settling"):
        watch(sweep)
        if m % stride == 0:
            rho, currents = sweep.observe()
            marks.append(np.r_[rho.ravel(), currents[PARTICLE].ravel() / unit] / rho.trace())
            # The change over the last third of the run exceeds what is left of a slow decay.
            if (
                len(marks) > 4
                and abs(np.array(marks[2 * len(marks) // 3 - 1 :]) - marks[-1]).max() < goal
            ):
                break
    else:
        checks.warn(
            f"The state has not settled by t={grid.t_max:g}, so it is not yet the steady state"
        )
    return _read(problem, sweep, History(start, None, (Segment.of(sweep),)), dt)


def _read(problem: Problem, sweep: Sweep, history: History, dt: float | None) -> SteadyState:
    timeline = sweep.timeline
    currents = np.zeros((3, 1, timeline.leads, len(timeline.flavours)))
    rho, currents[:2, 0], _ = observed(sweep)
    add_heat(timeline, currents, np.zeros(1, int))
    settings, hamiltonian = problem.settings(timeline) | {"dt": dt}, timeline.hamiltonians[0]
    return SteadyState(
        timeline.flavours,
        rho,
        None,
        settings,
        currents[:, 0],
        sweep.checkpoint(),
        history,
        hamiltonian,
    )
