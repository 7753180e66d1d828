"""The axes of imaginary time, where the bond is cut after each step and not once for all."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...accuracy.axes import BondAxis, HalvedStep, Runs, StateAxis
from ...accuracy.numerics import Numerics
from ...accuracy.solution import largest
from ...common import Array, tuned


class ImaginaryStep(HalvedStep):
    """What Richardson's extrapolation leaves, from one with steps twice as long.

    It takes the full bond, since a small one would show mostly its own error.
    """

    turn = 5

    def error(self, numerics: Numerics) -> Array:
        steps = (replace(numerics, halvings=numerics.halvings - k) for k in (2, 1, 0))
        longest, middle, shortest = map(self.runs.values, steps)
        # The change may vanish by chance, but no extrapolation gains more than its order allows.
        least = abs(shortest - middle) / 4 ** (numerics.halvings + 1)
        change = abs(4 * shortest - 5 * middle + longest) / 3
        # Beside a bath on an operator, outputs lean on the fit between times, which has no order.
        share = 1.0 if self.runs.solution(numerics).lacking else tuned.IMAGINARY_STEP_SHARE
        return np.fmax(share * change, least)


class ImaginaryBond(BondAxis):
    """The bond in imaginary time. On a shared bath its states and its error change with the step.

    Both steps must then show it, and the smallest bond, which holds too little, shows nothing.
    """

    def __init__(self, runs: Runs) -> None:
        if not runs.traits.keeps_bond:
            bonds = runs.bonds[len(runs.bonds) > 3 :]
            runs = replace(runs, values=runs.extrapolated, bonds=bonds)
        super().__init__(runs)

    def error(self, numerics: Numerics) -> Array:
        """The error as in real time, but at least half the last change, plus the steps' part."""
        runs, error = self.runs, super().error(numerics)
        if not 0 < largest(error) < runs.tol:
            return error
        best, changes = runs.coarse(numerics), []
        for each in self._smaller(best):
            with suppress(ArithmeticError):
                changes.append(runs.distance(best, each)[0])
        # On a nearly free impurity the weight left out falls far faster than the error does.
        error = np.fmax(error, np.minimum(changes[-1], runs.tol) / 2)
        steps = (replace(numerics, halvings=numerics.halvings - k) for k in (2, 1, 0))
        first, second = abs(np.diff(list(map(runs.values, steps)), axis=0))
        if largest(second) < largest(first) / 3:
            return error
        # Changes that do not fall as dt^2 may be the bond's, which more steps cut more often. If
        # so, the next smaller bond is further off at the shorter step too.
        with suppress(ArithmeticError):
            smaller = replace(numerics, bond=self._smaller(best)[-1].bond)
            most = largest(runs.extrapolated(numerics) - runs.extrapolated(smaller))
            return np.fmax(error, np.minimum(first + second * 4 / 3, most))
        return error


class ImaginaryState(StateAxis):
    """Twice the change under a gentler cut, on the smallest bond whose state is cut.

    A harder cut shows too little here: the state's few large values fall in wide steps. It is
    measured first, since a new cut makes all runs of the other axes useless.
    """

    turn, share = 3, 1 - tuned.INNER

    def error(self, numerics: Numerics) -> Array:
        runs, coarse = self.runs, self.runs.coarse(numerics)
        if runs.traits.truncates or not runs.solution(coarse).is_compressed:
            return super().error(numerics)
        ladder = (replace(coarse, bond=bond) for bond in runs.bonds)
        small = next(each for each in ladder if runs.solution(each).is_compressed)
        # Once it has been refined, the last cut is known, and a gentler one would cost the most.
        tighter, factor = (small.tighter - 1, 2 / 3) if small.tighter else (1, 2)
        return factor * abs(runs.values(small) - runs.values(replace(small, tighter=tighter)))
