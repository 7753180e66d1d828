"""The axes of bosons. They multiply the state, so a small bond of the leads shows their errors."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...common import calibration as tuned
from ...common.checks import Array
from ..setup.bosons import boson_bond
from ..setup.setup import Numerics
from .axes import Axis, largest


class _BesideLeads(Axis):
    def cheap(self, numerics: Numerics) -> Numerics:
        """On the least bond that can be solved."""
        runs, numerics = self.runs, replace(self.runs.coarse(numerics), doublings=0, tighter=0)
        for bond in (x for x in runs.bonds if x < (numerics.bond or 0)):
            with suppress(ArithmeticError):
                runs.values(small := replace(numerics, bond=bond))
                return small
        return numerics


class BosonBond(_BesideLeads):
    """The distance from two smaller bonds, scaled as the weight left out has fallen."""

    name, limit = "bosons", "at the largest bond allowed for a bath of bosons; raise max_bond"
    power = tuned.BOSON_POWER

    def _left_out(self, numerics: Numerics) -> float:
        return max(x.discarded_weight for x in self.runs.solution(numerics).bosons)

    def error(self, numerics: Numerics) -> Array:
        if not (runs := self.runs).setup.bosons:
            return 0.0
        best, errors = self.cheap(numerics), []
        try:
            values = runs.values(best)
        except ArithmeticError:
            return np.inf
        if (ours := self._left_out(best)) < 1e-12:
            return 0.0
        for fewer in (1, 2):
            other = replace(best, boson_doublings=best.boson_doublings - fewer)
            with suppress(ArithmeticError):
                change = abs(runs.values(other) - values)
                fall = min((ours / self._left_out(other)) ** self.power, tuned.SLOWEST_FALL)
                errors.append(change * fall / (1 - fall))
        return np.fmax.reduce(errors) if errors[1:] else np.inf

    def finer(self, numerics: Numerics) -> Numerics | None:
        now, cap = numerics.boson_doublings, self.runs.setup.largest_bond
        grows = self.runs.setup.bosons and boson_bond(now + 1, cap) > boson_bond(now, cap)
        return replace(numerics, boson_doublings=now + 1) if grows else None


class Levels(_BesideLeads):
    """The change from one rung lower, continued as it has fallen since the rung before."""

    name, limit = "levels", "the top level of a mode fills; give it more levels"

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
        fall = np.clip(largest(change) / before if before else 1.0, *tuned.LEVELS_FALL)
        return tuned.LEVELS_MARGIN * change * fall / (1 - fall)

    def finer(self, numerics: Numerics) -> Numerics | None:
        has_room = self.runs.setup.ladder.climbed(numerics.more_levels).has_room
        return replace(numerics, more_levels=numerics.more_levels + 1) if has_room else None
