"""The bath of a `BosonBath` in real time, and the ladder of its bond."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.linalg

from ...accuracy.axes import Axis, Runs
from ...accuracy.numerics import Numerics
from ...accuracy.solution import largest
from ...common import Array, tuned, warn
from ...leads.lead import Reservoir
from ...leads.quadrature import late_correlation
from ..base import Bath, Memo, OperatorBath, Place, Run, baths_of, check_plain_bond
from ..influence import Influence
from ..modes.bath import fitted_modes
from ..options import BuildOptions
from .generator import BosonGenerator, BosonModeInfluence, BosonQuanta
from .spectra import BosonBath, dephasing_exponent, dephasing_rate, memory_time, reservoir_of_bosons

AXIS = "bosons"
_FALSE_DEPHASING = 0.05  # of a coherence, by which a bond may be off without a warning
_COHERENT = 5.0  # over Gamma: for so long the leads leave a coherence alone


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


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BosonModes(OperatorBath):
    """The modes of a lead's fit, which here hold any number of quanta."""

    reservoir: Reservoir

    is_stationary, bond_axis = True, AXIS
    mismatch = (
        "initial had other baths of bosons than this run. A correlated start holds their state: "
        "pass them in the same places, with the same J, beta and couples_to"
    )

    def generator(self, run: Run) -> BosonGenerator:
        """The generator on this run's bond. The one that was built last serves if it fits."""
        options, numerics, built = self.options, run.numerics, self.built and self.built.generator
        if numerics.tol:
            bond = boson_bond(numerics.rung(AXIS), run.largest_bond)
            options = replace(options, max_bond=bond, cutoff=None)
        if (horizon := options.horizon or run.duration) < run.duration * (1 - 1e-9):
            horizon *= 2**numerics.doublings
        wanted = options.max_bond, horizon, options.cutoff
        if built and (built.max_bond, built.horizon, None) == wanted:
            return built
        modes = fitted_modes(run.memo, (self.reservoir,), horizon, False, ())
        size = options.max_bond or tuned.LARGEST_BOSON_BOND, options.cutoff_or(1e-3, 0.0)
        problem = self.reservoir, modes, horizon, self.size * self.spread
        return run.memo(BosonGenerator.truncated, *problem, *size)

    def quanta(self, run: Run, gamma: float) -> BosonQuanta:
        return run.memo(BosonQuanta, self.generator(run))

    def influence(self, run: Run) -> Influence:
        before = run.past[0].step_before(run.past[1]) if run.past else 0.0
        return BosonModeInfluence(self.generator(run), run.operator, run.grid, before)

    @cached_property
    def rate(self) -> float:
        return dephasing_rate(self.reservoir, self.spread)

    def memory_time(self, shortest: float) -> float:
        return memory_time(self.reservoir, shortest)

    @property
    def axes(self) -> tuple[Callable[..., Any], ...]:
        return (partial(BosonBondAxis, power=tuned.WARY_POWER),)

    def memory_beyond(self, generator: Any, memo: Memo, gamma: float) -> float:
        late = late_correlation(self.reservoir, generator.horizon)
        return late * self.size * self.spread / (gamma or 1.0)

    def check_plain(self, influence: Any, run: Run, gamma: float, energy: float) -> None:
        if check_plain_bond(influence, "a bath of bosons"):
            return
        generator, time = influence.generator, min(run.duration, _COHERENT / (gamma or 1e-300))
        if (miss := _false_dephasing(generator, influence.values, time)) > _FALSE_DEPHASING:
            warn(
                f"A bond of {generator.size} cannot hold the bosons' memory for this long: a "
                f"coherence is off by {miss:.1g} at t={time:g}. Raise max_bond, or pass tol="
            )
        elif 2 * generator.horizon < run.duration < np.inf:
            warn(
                f"This run lasts {run.duration:g} in all, but the bosons' memory was fitted only "
                f"up to {generator.horizon:g}: give the first run a longer horizon=, or pass tol="
            )

    @property
    def used_options(self) -> BuildOptions:
        generator = self.built.generator
        return BuildOptions(max_bond=generator.max_bond, horizon=generator.horizon)

    def renewed(self, now: Any) -> Bath | None:
        is_moved = abs(self.operator - now.operator).max() > 1e-12 * self.size
        return None if is_moved or self.reservoir.difference(now.reservoir) else self


@baths_of.register
def _of_bath(bath: BosonBath, place: Place) -> list[Bath]:
    """A `BosonBath` is always built from modes, whatever the method of the leads."""
    options = BuildOptions("modes", place.options.max_bond, place.options.cutoff)
    reservoir = reservoir_of_bosons(bath)
    found = BosonModes(operator=bath.couples_to, reservoir=reservoir, options=options)
    return baths_of(found, place)


@baths_of.register
def _of_built(built: BosonModeInfluence, place: Place) -> list[Bath]:
    found = BosonModes(operator=built.operator, reservoir=built.generator.reservoir, built=built)
    return [replace(found, options=found.used_options)]


def _false_dephasing(generator: BosonGenerator, values: Array, time: float) -> float:
    """How far the bond misses pure dephasing between O's outer values, which is known exactly."""
    times, step = time * 2.0 ** np.arange(-4, 1), time / 16 * generator.matrix(*values[[0, -1]])
    flows = accumulate(times[1:], lambda x, _: x @ x, initial=scipy.linalg.expm(step))
    exact = np.exp(-(np.ptp(values) ** 2) * dephasing_exponent(generator.reservoir, times))
    return float(abs(abs(np.array([x[0, 0] for x in flows])) - exact).max())
