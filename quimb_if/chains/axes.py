"""The errors of a run on a long chain, where the state costs far more than the leads' bonds.

So the cut of the state is settled first, on the cheapest bond, and the step last. All errors but
the step's own are measured at the longest step.
"""

from dataclasses import replace

import numpy as np

from ..accuracy import policy
from ..accuracy.axes import Axis, BondAxis, HalvedStep, HorizonAxis, Runs, StateAxis
from ..accuracy.numerics import Numerics
from ..accuracy.solution import largest
from ..common import Array, tuned


class _AtLongestStep(Runs):
    def coarse(self, numerics: Numerics) -> Numerics:
        return replace(numerics, halvings=0) if self.traits.keeps_bond else numerics


class _Coarse(Axis):
    """An axis whose runs all take the longest step."""

    def __init__(self, runs: Runs) -> None:
        super().__init__(_AtLongestStep(**vars(runs)))


class LinkAxis(_Coarse, StateAxis):
    """The changes when the state is cut three and nine times as hard.

    The error falls about in proportion to the cutoff, but unevenly. It is taken to fall by half.
    """

    turn, share = 1, 0.5

    def error(self, numerics: Numerics) -> Array:
        runs = self.runs
        if runs.traits.truncates:
            return super().error(numerics)
        cheap = runs.coarse(replace(numerics, bond=runs.cheapest_bond(numerics), doublings=0))
        best, looser, loosest = (replace(cheap, tighter=cheap.tighter - k) for k in range(3))
        value = runs.values(best)
        changes = abs(value - runs.values(looser)), abs(value - runs.values(loosest)) / 5
        # What grows more slowly than the cutoff is missing from all three runs alike.
        unseen = policy.cutoff(cheap.tol, *tuned.CUTOFF_MANY_FLAVOURS) / 3**cheap.tighter
        return np.fmax(np.fmax(*changes), unseen)


class LeadAxis(_Coarse, BondAxis):
    """The bond of the leads."""


class MemoryAxis(_Coarse, HorizonAxis):
    """The horizon of the leads."""


class SplitAxis(HalvedStep):
    """What Richardson's extrapolation leaves of the splitting."""

    turn = 9

    def error(self, numerics: Numerics) -> Array:
        """A third run is the dearest of all. It is spared if the last is nearly right as it is."""
        runs = self.runs
        change = abs(runs.values(numerics) - runs.values(runs.coarse(numerics))) / 2
        if largest(change) < tuned.INNER * runs.tol:
            return change
        cheap = replace(numerics, bond=runs.cheapest_bond(numerics), doublings=0)
        finer = replace(cheap, halvings=cheap.halvings + 1)
        return tuned.MARGIN * abs(runs.extrapolated(cheap) - runs.extrapolated(finer))
