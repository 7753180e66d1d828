"""The stationary state: solved for directly, or reached by evolving beyond two flavours."""

from dataclasses import replace
from typing import Any

import numpy as np
from quimb.utils import progbar as progress

from ..common import checks
from ..common.checks import Array
from ..common.grid import Grid
from ..impurity.model import Impurity, addition_energies, constant_hamiltonian, energy_scale
from ..impurity.operators import occupations
from ..influence.modes.build import HORIZON, present
from ..influence.modes.track import ModeTrack
from ..influence.options import BuildOptions
from ..leads.lead import Lead, is_stationary, is_switched_off
from ..leads.weak_spots import bound_state
from ..network.problem import Leads, Problem
from ..network.start import SweepOptions
from ..network.sweep import Sweep
from ..network.timeline import Bath, Source, Timeline
from . import control
from .control import Sample
from .evolve import is_exhausted, settings_of
from .history import History, Segment
from .recording import ENERGY, HEAT, PARTICLE, chemical_potentials, cured, warn_if_unphysical, watch
from .stationary import Stationary, resting_timeline
from .steady_result import SteadyState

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
    if problem.functionals:  # only their leads and their size matter here
        options = replace(options, max_bond=max(mps.max_bond() or 1 for mps in problem.functionals))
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
            values, state, is_exhausted(resting_timeline(state._end, hamiltonian)), evolves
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
    leads = [entry for entry in problem.entries if isinstance(entry, Lead)]
    if hamiltonian is None or not all(map(is_stationary, leads)):
        raise ValueError(
            "A driven impurity or lead has no steady state: give constants, or use evolve"
        )
    if any(map(is_switched_off, leads)):
        raise ValueError(
            "A lead has coupling=0, so there may be no unique steady state: leave it out"
        )
    continua = [
        tuple(r for r in present(problem.reservoirs(name)) if r.band.levels() is None)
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


def _baths(problem: Problem, options: BuildOptions, grid: Grid) -> tuple[Bath, ...]:
    sources: dict[Any, Source] = {}
    baths = []
    for f, name in enumerate(problem.flavours):
        if problem.builder.scale(reservoirs := problem.reservoirs(name)):
            if reservoirs not in sources:
                generator = problem.builder.generator(reservoirs, np.inf, options)
                if len(generator.bond) == 1:
                    raise ValueError(
                        "A bond of 1 has no steady state: raise max_bond or lower cutoff"
                    )
                sources[reservoirs] = Source(ModeTrack(generator, grid))
            baths.append(Bath(f, 0, 0, sources[reservoirs]))
    return tuple(baths)


def _solved(problem: Problem, hamiltonian: Array, options: BuildOptions) -> SteadyState:
    model = Stationary(problem.flavours, hamiltonian, _baths(problem, options, Grid(np.ones(1))))
    sweep = Sweep(resting_timeline(model.checkpoint(), hamiltonian), SweepOptions(state_cutoff=0.0))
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
    baths, start = _baths(problem, options, grid), np.eye(dimension, dtype=complex) / dimension
    timeline = Timeline(
        problem.flavours, grid, hamiltonian[None], baths, baths[0].track.leads, start
    )
    sweep, stride, marks = Sweep(timeline, state), int(1 / unit / dt) + 1, []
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
    segment = replace(Segment.of(timeline, sweep.checkpoint()), grid=Grid.uniform(dt, sweep.step))
    return _read(problem, sweep, History(start, None, (segment,)), dt)


def _read(problem: Problem, sweep: Sweep, history: History, dt: float | None) -> SteadyState:
    timeline, (rho, probed), end = sweep.timeline, sweep.observe(), sweep.checkpoint()
    currents = np.zeros((3, timeline.leads, len(timeline.flavours)))
    currents[:2] = probed / rho.trace().real
    for bath in end.baths:
        mine = currents[..., bath.flavour]
        mine[HEAT] = mine[ENERGY] - chemical_potentials(end.track(bath), 0)[0] * mine[PARTICLE]
    rho = (rho + rho.conj().T) / (2 * rho.trace().real)
    settings = settings_of(problem, timeline) | {"dt": dt}
    return SteadyState(
        timeline.flavours, rho, None, settings, currents, end, history, timeline.hamiltonians[0]
    )
