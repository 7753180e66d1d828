"""Reaching a steady state by evolving, where it cannot be solved for."""

import numpy as np

from ...common import progress
from ...common.checks import Array, warn
from ...common.grid import Grid
from ...engine.options import SweepOptions
from ...engine.sweep import Sweep
from ...impurity.operators import particle_number
from ...influence.modes.build import HORIZON
from ...influence.options import BuildOptions
from ...leads.fillings import Fermi
from ...slices.timeline import Timeline
from ..guards import watch
from ..problem import Problem
from ..recording import PARTICLE
from ..remote import eigenstates
from .uniqueness import slow_mode

_LONGEST = 20.0  # horizons


def longest_run(problem: Problem) -> float:
    return _LONGEST * HORIZON / problem.coupling_scale()


def first_guess(problem: Problem, hamiltonian: Array) -> Array:
    """A Gibbs state, in which the modes that relax slowly are already nearly right."""
    thermal = [r for r in problem.reservoirs if isinstance(r.filling, Fermi)]
    potentials = [r.mu for r in thermal] or [problem.options.centre]
    hottest = min((r.filling.beta for r in thermal), default=0.0)  # type: ignore[union-attr]
    beta = min(hottest, 4 / max(problem.coupling_scale(), np.ptp(potentials)))
    energies, states = eigenstates(
        hamiltonian - np.mean(potentials) * particle_number(len(hamiltonian))
    )
    weights = np.exp(-beta * (energies - energies[0]))
    return (states * weights / weights.sum()) @ states.conj().T


def settled(
    problem: Problem,
    start: Array,
    options: BuildOptions,
    state: SweepOptions,
    dt: float,
    goal: float,
    slowest: float,
) -> Sweep:
    """A sweep whose state moves by less than `goal`, even over the `slowest` time."""
    unit, hamiltonian = problem.coupling_scale(), problem.hamiltonians(Grid(np.ones(1)))[0]
    grid = Grid.uniform(dt, int(longest_run(problem) / dt) + 1)
    attachments = problem.at_rest(hamiltonian, options, grid)
    sweep = Sweep(
        Timeline(problem.flavours, grid, problem.followed(grid), attachments), start, state
    )
    if comb := sweep.boundary.comb:  # a state that is cut in every step never comes to rest
        goal = max(goal, comb.truncation.cutoff)
    # An even stride, since functionals that take turns act alike only in pairs of steps.
    stride, marks, hopeless = 2 * int(0.5 / unit / dt + 1), [], slowest > grid.t_max / 5
    for m in sweep.walk():
        progress.tick("settling")
        watch(sweep)
        if m % stride == 0:
            rho, currents = sweep.observe()
            marks.append(np.r_[rho.ravel(), currents[PARTICLE].ravel() / unit] / rho.trace())
            # The change over the last third of the run exceeds what is left of a fast decay.
            change = abs(np.array(marks[2 * len(marks) // 3 - 1 :]) - marks[-1]).max()
            if (
                len(marks) > 4
                and change * (1 if hopeless else max(1, 3 * slowest / (m * dt))) < goal
            ):
                break
            if hopeless and m * dt * unit > HORIZON:
                break
    else:
        warn(f"The state has not settled by t={grid.t_max:g}, so it is not yet the steady state")
    if hopeless:
        warn(slow_mode(slowest, "which no run of this length reaches"))
    return sweep
