"""The axes of bosons. They multiply the state, so a small bond of the leads shows their errors."""

from dataclasses import replace

import numpy as np

from ...common import calibration as tuned
from ...common import limits
from ...common.checks import Array
from ..setup.bosons import boson_bond
from ..setup.setup import Numerics
from .axes import Axis
from .solution import largest


class _BesideLeads(Axis):
    def cheap(self, numerics: Numerics) -> Numerics:
        """On the least bond of the leads that has the same physics."""
        bond = self.runs.cheapest_bond(numerics)
        return replace(self.runs.coarse(numerics), bond=bond, doublings=0, tighter=0)


class BosonBond(_BesideLeads):
    """The distance from two smaller bonds, scaled as the weight left out has fallen.

    A strong or slow bath converges more slowly than its weights. The last change is therefore also
    continued as it has fallen since the bond before.
    """

    name, limit = (
        "bosons",
        "The bond of a bath of bosons has reached the largest allowed: raise max_bond",
    )
    power = tuned.BOSON_POWER

    def _left_out(self, numerics: Numerics) -> float:
        return max(x.discarded_weight for x in self.runs.solution(numerics).bosons)

    def error(self, numerics: Numerics) -> Array:
        if not (runs := self.runs).setup.bosons:
            return 0.0
        best, changes, falls = self.cheap(numerics), [], []
        try:
            values = runs.values(best)
        except ArithmeticError:
            return np.inf
        ours = self._left_out(best)
        for fewer in (1, 2):
            other = replace(best, boson_doublings=best.boson_doublings - fewer)
            try:
                changes.append(runs.values(other) - values)
            except ArithmeticError:
                return np.inf
            falls.append((ours / self._left_out(other)) ** self.power if ours > 1e-12 else 0.0)
        last, both = changes
        before = max(largest(both - last), largest(both))  # either may be small by chance
        falls[0] = max(falls[0], tuned.BOSON_MARGIN * largest(last) / (before or np.inf))
        first, second = np.minimum(falls, tuned.SLOWEST_FALL)
        return np.fmax(abs(last) * first / (1 - first), abs(both) * second / (1 - second))

    def finer(self, numerics: Numerics) -> Numerics | None:
        now, cap = numerics.boson_doublings, self.runs.setup.largest_bond
        grows = self.runs.setup.bosons and boson_bond(now + 1, cap) > boson_bond(now, cap)
        return replace(numerics, boson_doublings=now + 1) if grows else None


class Levels(_BesideLeads):
    """The change from one rung lower, continued as it has fallen since the rung before."""

    name = "levels"
    limit = f"The top level of a mode fills: give it more levels, up to {limits.LEVELS} in all"

    def error(self, numerics: Numerics) -> Array:
        if not (runs := self.runs).setup.ladder.given.names:
            return 0.0
        best = self.cheap(numerics)
        try:
            first, second, last = (
                runs.values(replace(best, more_levels=best.more_levels - k)) for k in (2, 1, 0)
            )
        except ArithmeticError:
            return np.inf
        change, before = abs(last - second), largest(second - first)
        if largest(change) > max(before, runs.tol) and before:  # the levels show no end
            return np.inf
        fall = np.clip(largest(change) / before if before else 1.0, *tuned.LEVELS_FALL)
        return tuned.LEVELS_MARGIN * change * fall / (1 - fall)

    def finer(self, numerics: Numerics) -> Numerics | None:
        has_room = self.runs.setup.ladder.climbed(numerics.more_levels).has_room
        return replace(numerics, more_levels=numerics.more_levels + 1) if has_room else None
