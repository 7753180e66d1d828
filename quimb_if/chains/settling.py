"""Evolving a long chain until it has forgotten its start, and nothing moves any more."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..accuracy import policy
from ..accuracy.solution import largest
from ..common import Array, Note, limits, progress, tuned
from ..engine.sweep import Checkpoint
from ..solvers.methods.settling import unsettled
from .starts import Start, filled_to
from .sweep import ChainSweep


class Settling:
    """Looks at a chain after each interval of about 1 / `rate`, which is that of its damping.

    `swept` gives a sweep of so many steps `dt` from a start.
    """

    def __init__(
        self,
        swept: Callable[[Start | Checkpoint, int], ChainSweep],
        rate: float,
        dt: float,
        tol: float | None,
    ) -> None:
        longest = tuned.LONGEST_SETTLING * tuned.HORIZON / rate
        cure = "this state must be evolved, which is too slow at so weak a coupling"
        limits.at_most("Settling", longest / dt, limits.STEPS, "steps", cure)
        self.rate, self.tol = rate, tol
        self.stride = 2 * int(0.5 / rate / dt + 1)  # even, since baths on one wire take turns
        self.interval = self.stride * dt
        self.looks = int(longest / self.interval)
        self._swept = lambda start: swept(start, self.stride * (self.looks + 1))

    def _look(self, sweep: ChainSweep) -> Array:
        """Go through one interval, and return rho of the bonds and the currents."""
        for _ in range(self.stride):
            sweep.advance()
        rho, currents, _ = sweep.observed()
        return np.r_[rho.ravel(), currents[0].ravel() / self.rate]

    def forgetting(self, flavours: int) -> Checkpoint:
        """Evolve two starts until they meet, which tells the `life` of the slowest mode.

        They are about half as far apart as two states can be, in charge and in spin.
        """
        fillings = np.full(flavours, 0.75), np.resize([0.15, 0.35], flavours)
        first, second = (self._swept(filled_to(x.tolist())) for x in fillings)
        goal, distances = min(policy.decayed(self.tol), tuned.INNER * tuned.VISIBLE), [1.0]
        while distances[-1] > goal and len(distances) <= self.looks:
            distances.append(2 * largest(self._look(first) - self._look(second)))
            progress.approach("slowest relaxation", distances[-1], goal)
        window = -(-(len(distances) - 1) // 3)
        fall = np.log(max(distances[-1 - window :]) / max(distances[-1], 1e-300))
        life = float(window * self.interval / max(fall, 1e-300))
        notes = () if distances[-1] <= goal else (unsettled(distances[-1], life),)
        return replace(first.checkpoint(), life=life, notes=notes)

    def at_rest(
        self, start: Start | Checkpoint, life: float, notes: tuple[Note, ...]
    ) -> Checkpoint:
        """Evolve until nothing has moved for one `life`. What is still moving is the first note.

        If `notes` tell that the start is not forgotten, waiting for longer would not help.
        """
        sweep, seen = self._swept(start), list[Array]()
        window = int(np.clip(np.ceil(life / self.interval), 2, self.looks / tuned.LIFETIMES))
        cut: Any = sweep.state.workspace.layout.truncation
        goal = policy.drift(self.tol, noise=tuned.LOOSER * tuned.INNER * cut.cutoff)
        for _ in range(window + 1 if notes else min(self.looks, window * int(tuned.LOOSER))):
            seen = [*seen[-window:], self._look(sweep)]
            progress.approach("settling", change := largest(np.array(seen) - seen[-1]), goal)
            if len(seen) > window and change < goal:
                break
        # At fixed parameters, the noise of the cut is no news.
        left = unsettled(change if self.tol or change > goal else 0.0, life)
        return replace(sweep.checkpoint(), life=life, notes=(left, *notes))
