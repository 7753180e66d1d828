"""Telling when a state that is evolved has stopped moving."""

import numpy as np

from ...common import calibration as tuned
from ...common.checks import Array, warn
from ...engine.options import Comb
from ..setup.setup import Numerics, Setup
from ..setup.steady import longest_run

SETTLED = 1e-4  # without a tolerance


def patience(setup: Setup, numerics: Numerics) -> float:
    """The longest time to wait. A small bond may drift for ever, and gets less."""
    longest, bond = longest_run(setup), numerics.bond
    if numerics.tol and bond and bond != setup.largest_bond:
        return min(longest, max(longest * bond / tuned.PATIENT_BOND, 10 * setup.scales.relaxation))
    return longest


class Settling:
    """Is shown rho and the currents after each `interval`, of steps `dt`.

    A run may start from one that took the time `before` to settle under other numerics.
    """

    def __init__(
        self,
        setup: Setup,
        numerics: Numerics,
        comb: Comb | None,
        dt: float,
        interval: float,
        before: float = 0.0,
    ) -> None:
        self.unit, self.slowest, tol = setup.gamma, setup.scales.relaxation, numerics.tol
        self.interval, self.patience, self.marks = (
            interval,
            patience(setup, numerics),
            list[Array](),
        )
        self.is_hopeless = self.slowest > longest_run(setup) / 5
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
        """It warns if the run must end unsettled."""
        (marks := self.marks).append(np.r_[rho.ravel(), currents.ravel() / self.unit])
        # The change over the last third of the run exceeds what is left of a fast decay.
        window, time = max(-(-len(marks) // 3), self.least), (len(marks) - 1) * self.interval
        change = abs(np.array(marks[-window - 1 :]) - marks[-1]).max()
        change *= max(1, 0 if self.is_hopeless else self.slowest / (window * self.interval))
        self.change = float(change)
        has_settled = len(marks) > window + self.spare and change < self.goal
        if self.is_hopeless and (has_settled or time * self.unit > tuned.HORIZON):
            warn(slow_mode(self.slowest, "which no run of this length reaches"))
            return True
        if not has_settled and time >= max(self.patience, 3 * self.interval):
            warn(f"The state has not settled by t={time:.3g}, so it is not yet the steady state")
            return True
        return has_settled


def slow_mode(time: float, reach: str) -> str:
    if time == np.inf:
        return (
            "There is no unique steady state: a dark mode of the impurity does not couple to any "
            "lead, so it remembers its start. Use evolve"
        )
    return (
        f"A slow mode, such as a level behind a weak link, relaxes only over a time of {time:.1g}, "
        f"{reach}. Its occupation cannot be trusted: strengthen the link, or use evolve"
    )
