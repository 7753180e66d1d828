"""The directions in which a run can be refined. Each measures its own error by further runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..common import Array, tuned
from . import policy
from .numerics import Numerics, Traits
from .solution import Output, Solution, largest

_MOST_DOUBLINGS, _MOST_TIGHTER, _MOST_FINER_PARTS = 3, 9, 4


@dataclass(frozen=True, eq=False)
class Runs:
    """The runs of a study as one output sees them. `values` are in units of the output's size."""

    traits: Traits
    output: Output
    tol: float
    bonds: list[int]
    has_step: bool
    solution: Callable[[Numerics], Solution]
    values: Callable[[Numerics], Array]
    extrapolated: Callable[[Numerics], Array]

    def coarse(self, numerics: Numerics) -> Numerics:
        """Return these numerics at twice the step, which shows every error but the step's own."""
        longer = self.has_step and self.traits.keeps_bond  # a circuit's truncation changes with it
        return replace(numerics, halvings=numerics.halvings - longer)

    @property
    def least_bond(self) -> int:
        """The smallest bond on which an error can be estimated at all."""
        return tuned.KONDO_BOND * (self.traits.is_slow and self.output.feels_slowest)

    def is_alike(self, numerics: Numerics, bond: int) -> bool:
        """Whether this smaller bond has the same physics, so that it shows other errors as well.

        In Coulomb blockade, for one, a small bond's errors turn the spin faster than the leads do.
        """
        best = self.coarse(numerics)
        try:
            distance = largest(self.values(replace(best, bond=bond)) - self.values(best))
        except ArithmeticError:
            return False
        return distance < max(tuned.ALIKE, self.tol / tuned.INNER)

    def cheapest_bond(self, numerics: Numerics) -> int:
        """The least bond of the ladder that `is_alike`."""
        smaller = (x for x in self.bonds if x < (numerics.bond or 0))
        return next((x for x in smaller if self.is_alike(numerics, x)), numerics.bond or 0)

    def distance(self, best: Numerics, other: Numerics) -> tuple[Array, Array]:
        """The change from a cruder run, and the error of `best` that their weights suggest."""
        change = abs(self.values(best) - self.values(other))
        ours, theirs = (self.solution(x).left_out for x in (best, other))
        is_wary = best.bond in self.bonds[:3] or best.counted or best.derivatives
        power = self.solution(best).powers[bool(is_wary)]
        power = tuned.SLOW_POWER if self.least_bond else min(power, self.output.power)
        fall = min((ours / (theirs or ours)) ** power, tuned.SLOWEST_FALL)
        return change, change * fall / (1 - fall)

    def on_cheapest_bond(self, numerics: Numerics) -> Numerics:
        """The cheapest run that still shows the error of another axis."""
        return replace(numerics, bond=self.cheapest_bond(numerics), doublings=0, tighter=0)


class Axis(ABC):
    """One approximation. It measures its own error by further runs, and knows how to lessen it."""

    name: str  # of its part of the error
    turn = 3  # The axes are measured in this order. Those that a small bond shows come before 4.
    share = 1.0  # of the tolerance, that it may use up together with the axes before it
    steadies = False  # a run that is unstable is tried again one step further along it

    def __init__(self, runs: Runs) -> None:
        self.runs = runs

    @property
    @abstractmethod
    def limit(self) -> str:
        """What to tell the user where it cannot be refined: the cause and the cure."""

    @abstractmethod
    def error(self, numerics: Numerics) -> Array:
        """Estimate this axis's error of each entry of the output, as a share of its size."""

    def finer(self, numerics: Numerics) -> Numerics | None:
        """The next finer numerics, or None if there are none."""
        return None


class HalvedStep(Axis):
    """An axis that is refined by halving the time step."""

    name = "step"

    @property
    def limit(self) -> str:
        return self.runs.traits.step_limit

    def finer(self, numerics: Numerics) -> Numerics | None:
        more = replace(numerics, halvings=numerics.halvings + 1)
        return more if more.halvings <= self.runs.traits.most_halvings else None


class StepAxis(HalvedStep):
    """What Richardson's extrapolation leaves. A small bond shows that as well as a large one."""

    turn, share = 0, 0.5
    applied = 0.0  # the change that the value was corrected for, scaled to no halvings

    def error(self, numerics: Numerics) -> Array:
        """The change of the extrapolation under half the step, on the cheapest fit bond."""
        runs, traits = self.runs, self.runs.traits
        is_further = tuned.INNER * runs.tol > (numerics.tol or 0)  # an output beyond the first
        if traits.is_wide and is_further and numerics.bond in runs.bonds[2:]:
            # A further output needs these two runs anyway, and a small bond is no cheaper.
            change = abs(runs.values(runs.coarse(numerics)) - runs.values(numerics))
            if largest(change) < policy.negligible(runs.tol):
                return change
        if not traits.keeps_bond:
            bond = min(runs.bonds[-1], tuned.PROBE_BOND)
        elif (bond := runs.cheapest_bond(numerics)) == runs.bonds[0]:
            bond = min(bond, tuned.LEAST_BOND // (1 + traits.is_costly))
        # A state that is cut near the tolerance would bury the step's error in noise.
        tighter = 2 * (traits.is_wide and not is_further)
        shows_step = traits.truncates or traits.settles
        cheap = replace(numerics, bond=bond, doublings=0, tighter=tighter, shows_step=shows_step)
        coarse, finer = (replace(cheap, halvings=cheap.halvings + k) for k in (-1, 1))
        change = abs(runs.values(coarse) - runs.values(cheap))
        # A brief run, or a small bond, may feel the step less than the value itself has.
        applied = self.applied / 4**numerics.halvings
        applied *= applied > 2 * largest(change)
        # A lone number may agree at two steps by chance.
        is_small = max(largest(change), applied) < policy.negligible(runs.tol)
        if is_small and (change.size > 1 or cheap.shows_step):
            return np.fmax(change, applied)  # so small that a third run is not worth its time
        # Twice the change also covers an error that falls only linearly.
        left = 2 * abs(runs.extrapolated(cheap) - runs.extrapolated(finer))
        return np.fmax(left, applied * min(largest(left) / (largest(change) or 1e-300), 1.0))

    def _is_cut(self, numerics: Numerics, bond: int) -> bool:
        with suppress(ArithmeticError):
            self.runs.values(coarse := self.runs.coarse(replace(numerics, bond=bond)))
            return self.runs.solution(coarse).is_compressed
        return True

    def corrected(self, numerics: Numerics, room: float) -> tuple[Numerics, Array]:
        """Choose the bond that lends the correction for the step. Returns that, and the error."""
        numerics, borrowed = self._borrowed(numerics, room)
        runs = self.runs
        if runs.traits.keeps_bond and not runs.traits.truncates:  # a cut would pass for the step
            correction = runs.extrapolated(numerics) - runs.values(runs.coarse(numerics))
            self.applied = 0.75 * largest(correction) * 4**numerics.halvings
        return numerics, self.error(replace(numerics, step_bond=None)) + borrowed

    def _borrowed(self, numerics: Numerics, room: float) -> tuple[Numerics, Array]:
        """Find the least bond that corrects the step to within `room`, and the error of doing so.

        The full bond then needs no run at the shorter step, which would cost the most of all.
        """
        runs, before = self.runs, None
        if runs.traits.truncates or not runs.traits.keeps_bond:
            return numerics, 0.0
        smaller = [x for x in runs.bonds if x < (numerics.bond or 0)]
        if runs.traits.is_costly:
            # A state that is cut costs about the same on all but far larger bonds.
            far = [x for x in smaller if 8 * x <= (numerics.bond or 0) >= tuned.LARGE_BOND]
            smaller = [x for x in smaller if x in far or not self._is_cut(numerics, x)]
        for bond in (x for x in smaller if runs.is_alike(numerics, x)):
            small = replace(numerics, bond=bond)
            try:
                correction = runs.extrapolated(small) - runs.values(runs.coarse(small))
            except ArithmeticError:
                continue
            if before is None:  # a lone number may be small by chance, so it needs a second bond
                before = 0.0 if correction.size > 1 else np.inf
            # Two bonds may agree by chance, but no better than the weight that they lack.
            least = abs(correction) * runs.solution(small).left_out
            if largest(error := np.fmax(abs(correction - before), least)) <= room:
                return replace(numerics, step_bond=bond), error
            before = correction
        return numerics, 0.0


class BondAxis(Axis):
    """The distance from the last smaller bonds, scaled as the weight left out has fallen."""

    name, turn = "bond", 4

    @property
    def limit(self) -> str:
        bond, least = self.runs.bonds[-1], self.runs.least_bond
        if bond < least:
            return f"max_bond={bond} is too small for the slowest scale, such as 1 / T_K; raise it"
        return f"The bond has reached the largest allowed, {bond}: raise max_bond"

    def error(self, numerics: Numerics) -> Array:
        """The largest error that any of the last three smaller bonds suggests."""
        runs, best, distances = self.runs, self.runs.coarse(numerics), []
        for each in self._smaller(best):  # first, so that each run can start from the last
            with suppress(ArithmeticError):
                runs.values(each)
                if not runs.solution(each).left_out:
                    break  # the next ones would repeat it
        runs.values(best)
        if not runs.solution(best).left_out:
            return 0.0
        for each in self._smaller(best):
            with suppress(ArithmeticError):
                distances.append(runs.distance(best, each))
        if len(distances) < 2 or (best.bond or 0) < runs.least_bond:
            return np.inf
        change, error = np.fmax.reduce(distances)
        if len(distances) == 3 and self._drifts(best):
            error = np.fmax(error, distances[-1][0])
        if best.derivatives:  # A derivative may gain nothing from one bond to the next.
            *cruder, before = self._smaller(best)
            for each in cruder:
                with suppress(ArithmeticError):
                    error = np.fmax(error, np.minimum(runs.distance(before, each)[1], runs.tol / 2))
        if not runs.solution(best).rests_on_a_gap():
            return error
        # A state within a gap is filled and emptied by the bond's errors, and the ratio of two such
        # rates does not fall with them. So a large change counts in full.
        error = np.fmax(error, change * min(largest(change) / tuned.VISIBLE, 1.0))
        return error if largest(error) < tuned.UNSETTLED else np.inf

    def _drifts(self, best: Numerics) -> bool:
        """Whether the last three changes have not fallen, although the weight left out has."""
        if self.runs.solution(best).is_compressed:  # such changes are the noise of the state's cut
            return False
        ladder = [self.runs.values(each) for each in (*self._smaller(best), best)]
        *earlier, last = map(largest, np.diff(ladder, axis=0))
        return last > tuned.SLOWEST_FALL * max(earlier)

    def _smaller(self, run: Numerics) -> list[Numerics]:
        return [replace(run, bond=x) for x in self.runs.bonds if x < (run.bond or 0)][-3:]

    def finer(self, numerics: Numerics) -> Numerics | None:
        larger = (x for x in self.runs.bonds if x > (numerics.bond or 0))
        return next((replace(numerics, bond=x) for x in larger), None)


class HorizonAxis(Axis):
    """The change under twice the horizon, on the next smaller bond.

    A change within that bond's own error may be the bond's. It counts as that of any cruder run
    does, and only a larger bond can tell more.
    """

    name, turn = "horizon", 6
    limit = "The leads' memory outlasts the horizon; give a longer horizon="
    stands_out = False

    def error(self, numerics: Numerics) -> Array:
        """The part of the change under a longer horizon that the bond's error does not explain."""
        runs, best = self.runs, self.runs.coarse(numerics)
        solution, self.stands_out = runs.solution(best), False
        smaller = [x for x in runs.bonds if x < (best.bond or 0)]
        if not (solution.lacking or (solution.left_out and smaller)):
            return 0.0
        if (memory := solution.memory_beyond_horizon()) < policy.imperceptible(runs.tol):
            return memory
        bond_error = BondAxis(runs).error(numerics)
        try:
            if not (solution.left_out and smaller):  # only other bonds are truncated
                self.stands_out, longer = True, replace(best, doublings=best.doublings + 1)
                return abs(runs.values(best) - runs.values(longer))
            # Warm leads remember only their band's edges, which a yet smaller bond shows.
            lower = replace(best, bond=smaller[-1] if memory == np.inf else smaller[-2:][0])
            noise = largest(runs.distance(best, lower)[0]) + largest(bond_error)
            change, scaled = runs.distance(best, replace(lower, doublings=best.doublings + 1))
        except ArithmeticError:
            return np.inf
        self.stands_out = largest(change) > 2 * noise
        return change if self.stands_out else np.fmax(scaled - np.nan_to_num(bond_error), 0.0)

    def finer(self, numerics: Numerics) -> Numerics | None:
        if not self.stands_out:
            return BondAxis(self.runs).finer(numerics)
        more = replace(numerics, doublings=numerics.doublings + 1)
        return more if more.doublings <= _MOST_DOUBLINGS else None


class PartAxis(Axis):
    """What the direct solver loses by solving on a part of the bond.

    Where that is alike on every bond, no ladder of bonds shows it. It is taken from a finer part of
    the least bond that has parts. It is unrelated to the bond's own error, so their squares add.
    """

    name, turn = "part", 5
    limit = "The direct solver's part of the bond does not converge: try another max_bond"

    def error(self, numerics: Numerics) -> Array:
        if not self.runs.solution(self.runs.coarse(numerics)).part_accuracy:
            return 0.0
        bond = np.nan_to_num(BondAxis(self.runs).error(numerics), posinf=0.0)
        return np.hypot(bond, self._alone(numerics)) - bond

    def _alone(self, numerics: Numerics) -> Array:
        runs, best = self.runs, self.runs.coarse(numerics)
        if (accuracy := runs.solution(best).part_accuracy) < policy.negligible(runs.tol):
            return accuracy
        for bond in (x for x in runs.bonds if tuned.WHOLE_BOND < x <= (best.bond or 0)):
            small = replace(best, bond=bond)
            with suppress(ArithmeticError):
                if runs.is_alike(numerics, bond) and (theirs := runs.solution(small).part_accuracy):
                    finer = replace(small, finer_parts=small.finer_parts + 1)
                    # An error in proportion to the accuracy is 3 / 2 of this change.
                    change = 1.5 * abs(runs.values(small) - runs.values(finer))
                    return change * min(accuracy / theirs, 1.0)
        return accuracy

    def finer(self, numerics: Numerics) -> Numerics | None:
        more = replace(numerics, finer_parts=numerics.finer_parts + 1)
        return more if more.finer_parts <= _MOST_FINER_PARTS else None


class StateAxis(Axis):
    """The change when the state between slices is cut three times as hard, or as gently."""

    name, turn = "state", 7
    limit = "The state between slices is cut too much; lower state_cutoff or raise max_state_bond"

    def error(self, numerics: Numerics) -> Array:
        runs, coarse = self.runs, self.runs.coarse(numerics)
        if not runs.solution(coarse).is_compressed:
            return 0.0
        if not runs.traits.truncates:  # an error in proportion to the cutoff is half of this change
            looser = replace(coarse, tighter=coarse.tighter - 1)
            return abs(runs.values(coarse) - runs.values(looser)) / 2
        # The user's cut may be so hard that a harder one changes little. It acts at every step.
        ours, better = map(runs.extrapolated, (numerics, replace(numerics, tighter=1)))
        return 2 * abs(ours - better)

    def finer(self, numerics: Numerics) -> Numerics | None:
        more = replace(numerics, tighter=numerics.tighter + 1)
        return None if self.runs.traits.truncates or more.tighter > _MOST_TIGHTER else more


class DataAxis(Axis):
    """What noise and gaps in the user's data leave open, as far as the output itself can tell."""

    name, turn = "data", 8
    limit = "The Matsubara data leave that much open: give more of them, or ones with less noise"

    def error(self, numerics: Numerics) -> Array:
        runs, of_data = self.runs, self.runs.output.of_data
        return of_data(runs.solution(runs.coarse(numerics))) if of_data else 0.0
