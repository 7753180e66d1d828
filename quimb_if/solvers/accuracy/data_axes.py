"""The errors that the user's data leave open. They are measured, but no run can lower them."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...common.calibration import RIVAL_MARGIN, RIVAL_SHARE
from ...common.checks import Array
from ...leads.smooth_band import RIVALS
from ..setup.setup import Numerics
from .axes import Axis
from .solution import largest


class _OfData(Axis):
    def finer(self, numerics: Numerics) -> None:
        return None


class Samples(_OfData):
    """The change when what is known only at some times is filled in another way.

    A `TwoTimeLead` does without every other time, and a third of the change counts. Smooth data
    would allow a fifteenth, but a wide band has a cusp at equal times. The drive of an earlier run
    at fixed parameters follows a spline through its samples, in place of steps. That change is the
    error itself, so twice it counts.
    """

    name = "samples"

    @property
    def limit(self) -> str:  # type: ignore[override]
        if self.runs.setup.hides_drive:
            return "A run without tol= saw its drive only once in each step: give that run a tol"
        return "The grid of a TwoTimeLead does not resolve it: give it more times"

    def error(self, numerics: Numerics) -> Array:
        runs, setup = self.runs, self.runs.setup
        if not (setup.has_two_times or setup.hides_drive):
            return 0.0
        cheap = replace(numerics, bond=runs.cheapest_bond(numerics), doublings=0, tighter=0)
        # A drive's two readings differ only between its samples, which the shorter step meets.
        read = runs.extrapolated if setup.hides_drive else runs.values
        change = abs(read(cheap) - read(replace(cheap, resampled=True)))
        return 2 * change if setup.hides_drive else change / 3


class Continuation(_OfData):
    """The spread over bands on the real axis that all fit the same Matsubara data."""

    name = "data"
    limit = (
        "Many bands fit the same Matsubara data, and differ by that much: use equilibrium, or give "
        "Delta on the real axis"
    )

    def error(self, numerics: Numerics) -> Array:
        runs, best = self.runs, self.runs.coarse(numerics)
        if not runs.setup.is_fitted:
            return 0.0
        changes = []
        for rival in range(1, 1 + RIVALS):
            # Sharp peaks may be unstable on one bond, so the next smaller ones are tried too.
            for bond in [x for x in runs.bonds if x <= (best.bond or 0)][:-4:-1]:
                with suppress(ArithmeticError):
                    ours = replace(best, bond=bond)
                    changes.append(abs(runs.values(replace(ours, rival=rival)) - runs.values(ours)))
                    break
        if not changes:
            return np.inf
        # Where both rivals happen to cross the smoothest band, a third one would not.
        spread = RIVAL_MARGIN / RIVAL_SHARE * np.max(changes, axis=0)
        return np.fmax(spread, largest(spread) / 2)


class Residual(_OfData):
    """What noise and gaps in Matsubara data leave open in equilibrium, to first order in Delta."""

    name = "data"
    limit = "The Matsubara data leave that much open: give more of them, or ones with less noise"

    def error(self, numerics: Numerics) -> Array:
        runs = self.runs
        if not (runs.setup.fits and runs.output.of_data):
            return 0.0
        return runs.output.of_data(runs.solution(runs.coarse(numerics)))
