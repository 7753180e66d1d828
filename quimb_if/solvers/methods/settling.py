"""Telling when a state that is evolved has stopped moving."""

import numpy as np

from ...accuracy import policy
from ...accuracy.numerics import Numerics
from ...common import Array, Note, progress, tuned
from ...tensors.splitting import Truncation
from ..setup.problem import Problem
from ..setup.steady import longest_run
from .relaxation import unsettled


def reachable_life(problem: Problem) -> float:
    """The longest life of a mode that a run can wait out."""
    return longest_run(problem) / 5


def patience(problem: Problem, numerics: Numerics, life: float) -> float:
    """The longest time to wait. A small bond may drift for ever, and gets less.

    Where no run would outlast the `life` of the slowest mode, only the others are waited for.
    """
    longest, bond = longest_run(problem), numerics.bond
    if life > reachable_life(problem):
        return tuned.HORIZON / problem.gamma
    if numerics.tol and bond and bond != problem.largest_bond:
        return min(longest, max(longest * bond / tuned.LARGE_BOND, 10 * life))
    return longest


class Settling:
    """Judges rho and the currents of a run, which it is shown after each `interval` of steps `dt`.

    `lives` has that of the slowest mode in each entry of rho. A run may start from one that took
    the time `before` to settle under other numerics.
    """

    def __init__(
        self,
        problem: Problem,
        numerics: Numerics,
        cut: Truncation | None,
        dt: float,
        interval: float,
        lives: Array,
        before: float = 0.0,
    ) -> None:
        self.unit, self.tol = problem.gamma, (tol := numerics.tol)
        self.reach = reachable_life(problem)
        self.least_life = problem.scales.relaxation
        self.lives = np.maximum(lives, self.least_life)
        self.life = float(self.lives.max())
        self.interval, self.patience = interval, patience(problem, numerics, self.life)
        self.marks: list[Array] = []
        self.goal = policy.drift(tol)
        if cut:  # a state that is truncated in every step never comes to rest
            noise, traits = cut.cutoff * max(1, tuned.INNER / (dt * self.unit)), problem.traits
            is_rung = (numerics.bond or 0) < min(4 * traits.least_bond, traits.bond_cap / 2)
            self.goal = policy.drift(tol, noise, is_rung)
        fewest = 1 if interval * self.unit > 4 else 2
        self.least = max(fewest, round(tuned.WARM_WINDOW * before / interval))
        self.spare = 0 if before or fewest == 1 else 2

    def is_over(self, rho: Array, currents: Array) -> bool:
        """Whether the run has settled, or must end all the same."""
        (marks := self.marks).append(np.r_[rho.ravel(), currents.ravel() / self.unit])
        # The change over the last third of the run exceeds what is left of a fast decay.
        window, time = max(-(-len(marks) // 3), self.least), (len(marks) - 1) * self.interval
        changes = abs(np.array(marks[-window - 1 :]) - marks[-1]).max(axis=0)
        lives = np.r_[(self.lives + 0 * rho.real).ravel(), np.full(currents.size, self.least_life)]
        moved = changes > 0
        factors = np.maximum(1, lives[moved] / (window * self.interval))
        self.change = float((changes[moved] * factors).max(initial=0.0))
        if marks[1:]:
            progress.approach("settling", self.change, self.goal)
        self.has_settled = len(marks) > window + self.spare and self.change < self.goal
        is_populated = abs(rho) > policy.decayed(self.tol)
        # The errors of the run outweigh so slow a mode, so its drift does not tell where it ends.
        self.is_hopeless = ((self.lives > self.reach) & is_populated).any()
        return self.has_settled or time >= max(self.patience, 3 * self.interval)

    def notes(self, rounding: float) -> tuple[Note, ...]:
        """What the run has left of the way. At fixed parameters, the noise of a cut is no news."""
        if self.is_hopeless:
            return (unsettled(np.inf, self.life),)
        if self.has_settled and not self.tol:
            return ()
        return (unsettled(self.change + rounding, self.life),)
