"""The bond of a bath of bosons, which has a ladder of its own."""

import numpy as np

from ...accuracy.axes import Axis, Runs
from ...accuracy.numerics import Numerics
from ...accuracy.solution import largest
from ...common import Array, tuned

AXIS = "bosons"


def boson_bond(doublings: int, cap: int | None) -> int:
    """The bond of a bath of bosons, after a study has doubled it so many times."""
    return min(int(tuned.BOSON_BOND * 2.0**doublings), cap or tuned.LARGEST_BOSON_BOND)


class BosonBondAxis(Axis):
    """The distance from two smaller bonds, scaled as the weight left out has fallen.

    Bosons multiply the state, so a small bond of the leads shows their error. A strong or slow bath
    converges more slowly than its weights. The last change is therefore also continued as it has
    fallen since the bond before.
    """

    name, steadies = AXIS, True
    limit = "The bond of a bath of bosons has reached the largest allowed: raise max_bond"

    def __init__(self, runs: Runs, power: float) -> None:
        super().__init__(runs)
        self.power = power

    def error(self, numerics: Numerics) -> Array:
        """The larger of the errors that the last two smaller bonds suggest."""
        runs = self.runs
        best = runs.coarse(runs.on_cheapest_bond(numerics))
        ladder = [best.moved(AXIS, -fewer) for fewer in (0, 1, 2)]
        try:
            values, *others = map(runs.values, ladder)
        except ArithmeticError:
            return np.inf
        ours, *theirs = (runs.solution(each).lacking[AXIS] for each in ladder)
        falls = [(ours / x) ** self.power if ours > 1e-12 else 0.0 for x in theirs]
        last, both = (x - values for x in others)
        before = max(largest(both - last), largest(both))  # either may be small by chance
        falls[0] = max(falls[0], tuned.MARGIN * largest(last) / (before or np.inf))
        first, second = np.minimum(falls, tuned.SLOWEST_FALL)
        return np.fmax(abs(last) * first / (1 - first), abs(both) * second / (1 - second))

    def finer(self, numerics: Numerics) -> Numerics | None:
        now, cap = numerics.rung(AXIS), self.runs.traits.given_cap
        return numerics.moved(AXIS, 1) if boson_bond(now + 1, cap) > boson_bond(now, cap) else None
