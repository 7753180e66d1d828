"""Reaching a steady state by evolving, where it cannot be solved for."""

from dataclasses import dataclass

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
from ..attaching import attached_at_rest
from ..guards import watch
from ..problem import Problem
from ..recording import PARTICLE
from ..remote import eigenstates
from .uniqueness import slow_mode

_LONGEST = 20.0  # horizons
_PATIENT_BOND = 320  # smaller ones get that much less time
_BRIEF = 2.0  # times 1 / Gamma
_SETTLED = 1e-4
_NOISE = 0.3  # of all the cutoffs within a time 1 / Gamma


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


@dataclass(frozen=True, eq=False)
class Settling:
    """Runs from the density matrix `start`. `slowest` is the life of a weak link or dark mode."""

    problem: Problem
    start: Array
    slowest: float
    tol: float | None

    def sweep(self, options: BuildOptions, state: SweepOptions, grid: Grid) -> Sweep:
        problem = self.problem
        attachments = attached_at_rest(
            problem, problem.hamiltonians(Grid(np.ones(1)))[0], options, grid
        )
        timeline = Timeline(problem.flavours, grid, problem.followed(grid), attachments)
        return Sweep(timeline, self.start, state)

    def begun(self, options: BuildOptions, state: SweepOptions, dt: float, level: int) -> Sweep:
        """Only long enough to show the error of the step, `dt` halved `level` times."""
        steps = 2 * int(_BRIEF / self.problem.coupling_scale() / dt / 2 + 1)
        sweep = self.sweep(options, state, Grid.uniform(dt / 2**level, steps * 2**level))
        for _ in sweep.walk():
            progress.tick("choosing the step")
            watch(sweep)
        return sweep

    def _patience(self, bond: int | None) -> float:
        """A bond that is too small may drift for ever, and under `tol` a larger one follows."""
        longest = longest_run(self.problem)
        if self.tol is None or bond is None or bond == self.problem.options.max_bond:
            return longest
        return min(longest, max(longest * bond / _PATIENT_BOND, 10 * self.slowest))

    def settled(self, options: BuildOptions, state: SweepOptions, dt: float) -> Sweep:
        """A sweep whose state has stopped moving, even over the `slowest` time."""
        unit, slowest = self.problem.coupling_scale(), self.slowest
        grid = Grid.uniform(dt, 2 * int(self._patience(options.max_bond) / dt / 2 + 1))
        sweep, goal = self.sweep(options, state, grid), self.tol / 10 if self.tol else _SETTLED
        if comb := sweep.boundary.comb:  # a state that is cut in every step never comes to rest
            goal = max(goal, comb.truncation.cutoff * max(1, _NOISE / (dt * unit)))
        # An even stride, since functionals that take turns act alike only in pairs of steps.
        stride, marks = 2 * int(0.5 / unit / dt + 1), []
        hopeless = slowest > longest_run(self.problem) / 5
        for m in sweep.walk():
            progress.tick("settling")
            watch(sweep)
            if m % stride:
                continue
            rho, currents = sweep.observe()
            marks.append(np.r_[rho.ravel(), currents[PARTICLE].ravel() / unit] / rho.trace())
            # The change over the last third of the run exceeds what is left of a fast decay.
            change = abs(np.array(marks[2 * len(marks) // 3 - 1 :]) - marks[-1]).max()
            if (
                len(marks) > 4
                and change * max(1, 3 * slowest / (m * dt) if not hopeless else 0) < goal
            ):
                break
            if hopeless and m * dt * unit > HORIZON:
                break
        else:
            warn(
                f"The state has not settled by t={grid.t_max:g}, so it is not yet the steady state"
            )
        if hopeless:
            warn(slow_mode(slowest, "which no run of this length reaches"))
        return sweep
