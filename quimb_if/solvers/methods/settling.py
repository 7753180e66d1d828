"""Telling when a state that is evolved has stopped moving."""

import numpy as np

from ...common import calibration as tuned
from ...common import progress
from ...common.checks import Array
from ...common.convergence import Note
from ...engine.options import Comb
from ..setup.setup import Numerics, Setup
from ..setup.steady import longest_run
from .relaxation import unsettled

SETTLED = 1e-4  # without a tolerance


def reachable_life(setup: Setup) -> float:
    """The longest life of a mode that a run can wait out."""
    return longest_run(setup) / 5


def patience(setup: Setup, numerics: Numerics, life: float) -> float:
    """The longest time to wait. A small bond may drift for ever, and gets less.

    Where no run would outlast the `life` of the slowest mode, only the others are waited for.
    """
    longest, bond = longest_run(setup), numerics.bond
    if life > reachable_life(setup):
        return tuned.HORIZON / setup.gamma
    if numerics.tol and bond and bond != setup.largest_bond:
        return min(longest, max(longest * bond / tuned.PATIENT_BOND, 10 * life))
    return longest


class Settling:
    """Is shown rho and the currents after each `interval`, of steps `dt`.

    `lives` has that of the slowest mode in each entry of rho. A run may start from one that took
    the time `before` to settle under other numerics.
    """

    def __init__(
        self,
        setup: Setup,
        numerics: Numerics,
        comb: Comb | None,
        dt: float,
        interval: float,
        lives: Array,
        before: float = 0.0,
    ) -> None:
        self.unit, self.tol = setup.gamma, (tol := numerics.tol)
        self.reach = reachable_life(setup)
        self.least_life = setup.scales.relaxation
        self.lives = np.maximum(lives, self.least_life)
        self.life = float(self.lives.max())
        self.interval, self.patience = interval, patience(setup, numerics, self.life)
        self.marks: list[Array] = []
        self.goal = tol / 10 if tol else SETTLED
        if comb:  # a state that is cut in every step never comes to rest
            noise = comb.truncation.cutoff * max(1, tuned.CUT_NOISE / (dt * self.unit))
            is_rung = (numerics.bond or 0) < min(4 * setup.least_bond, setup.bond_cap / 2)
            # A small bond serves only to be compared with larger ones.
            self.goal = max(self.goal, noise, tol / 3 if tol and is_rung else 0)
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
        is_populated = abs(rho) > (self.tol or tuned.DECAYED)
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
