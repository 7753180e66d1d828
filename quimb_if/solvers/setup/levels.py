"""How many levels a run gives the impurity's oscillators, and the error that this leaves."""

from dataclasses import dataclass, replace

import numpy as np

from ...accuracy.axes import Axis, Runs
from ...accuracy.numerics import Numerics
from ...accuracy.solution import largest
from ...common import Array, Note, limits, tuned
from ...impurity.model import Impurity, oscillators_of
from ...impurity.oscillators import Oscillators

_LOOKED_DOWN = 2  # rungs below a run, which `LevelsAxis` compares it with
_FEWEST_LEVELS = 6  # on which a study may begin


@dataclass(frozen=True)
class ModeLevels:
    """The user's matrices have the `given` levels. A run has those `rung` rungs above."""

    given: Oscillators = Oscillators()
    may_grow: bool = False
    rung: int = 0

    @classmethod
    def of(cls, impurity: Impurity, is_studied: bool) -> "ModeLevels":
        """Modes that may grow have levels to spare, so a study begins below those."""
        given, may_grow = oscillators_of(impurity)
        rungs = range(-_LOOKED_DOWN * (may_grow and is_studied), 0)
        rung = next((k for k in rungs if given.climbed(k).size >= _FEWEST_LEVELS), 0)
        return cls(given, may_grow, rung)

    @property
    def now(self) -> Oscillators:
        return self.given.climbed(self.rung)

    @property
    def has_room(self) -> bool:
        return self.may_grow and self.climbed(1).now.size <= limits.LEVELS

    def warmed(self, ratio: float, tol: float) -> "ModeLevels":
        """Add levels for a thermal mode whose populations fall by `ratio` from each to the next."""
        if not self.may_grow or not ratio:
            return self
        levels, needed = self, np.log(tol) / np.log(min(ratio, 1 - 1e-15))
        while levels.now.size < needed and levels.has_room:
            levels = levels.climbed(1)
        if levels.now.size < needed:
            raise ValueError(
                f"The mode is too hot: it holds about {ratio / (1 - ratio + 1e-15):.3g} quanta, so "
                f"it needs {needed:.3g} levels, beyond the limit of {limits.LEVELS}. Raise beta or "
                "tol, or put the mode into a BosonBath"
            )
        return levels

    def at_temperature(self, hamiltonian: Array, beta: float, tol: float | None) -> "ModeLevels":
        """Add the levels that a thermal mode needs, if it may grow and there is a `tol`."""
        if not (self.may_grow and tol):
            return self
        first = len(hamiltonian) // self.given.size  # one quantum, and no fermion
        quantum = (hamiltonian[first, first] - hamiltonian[0, 0]).real
        return self.warmed(np.exp(-beta * quantum), tol)

    def climbed(self, rungs: int) -> "ModeLevels":
        return replace(self, rung=self.rung + rungs)

    def operators(self, matrices: Array) -> Array:
        """Take operators from the user's levels to the run's."""
        return self.given.operators_on(self.now, matrices)

    def start(self, rho: Array) -> Array:
        """Take a start from the user's levels to the run's."""
        convert = self.given.start_on if self.may_grow else self.given.states_on
        return convert(self.now, rho)

    def shown(self, rho: Array) -> Array:
        """Take density matrices from the run's levels to the user's."""
        return self.now.states_on(self.given, rho)

    def hidden(self, rho: Array) -> dict[str, Note]:
        """The most weight that `shown` moves down to the top level, as a part of the error."""
        weights = np.diagonal(rho, 0, -2, -1).real
        weight = weights[..., self.given.size * rho.shape[-1] // self.now.size :].sum(axis=-1).max()
        text = (
            f"The top level of the mode fills: in rho it also holds the weight {weight:.2g} of "
            "higher ones, which is part of the error. Give the impurity more levels"
        )
        return {LevelsAxis.name: Note(text, float(weight))} if weight > 0 else {}


class LevelsAxis(Axis):
    """The change from one rung lower, continued as it has fallen since the rung before.

    The levels multiply the state, so a small bond shows their error.
    """

    name, turn = "levels", 2
    limit = f"The top level of a mode fills: give it more levels, up to {limits.LEVELS} in all"

    def __init__(self, runs: Runs, levels: ModeLevels) -> None:
        super().__init__(runs)
        self.levels = levels

    def error(self, numerics: Numerics) -> Array:
        runs = self.runs
        best = runs.coarse(runs.on_cheapest_bond(numerics))
        try:
            ladder = (best.moved(self.name, -k) for k in range(_LOOKED_DOWN, -1, -1))
            first, second, last = map(runs.values, ladder)
        except ArithmeticError:
            return np.inf
        change, before = abs(last - second), largest(second - first)
        if largest(change) > max(before, runs.tol) and before:  # the levels show no end
            return np.inf
        fall = largest(change) / before if before else 1.0
        fall = np.clip(fall, 1 - tuned.SLOWEST_FALL, tuned.SLOWEST_FALL)
        return tuned.MARGIN * change * fall / (1 - fall)

    def finer(self, numerics: Numerics) -> Numerics | None:
        has_room = self.levels.climbed(numerics.rung(self.name)).has_room
        return numerics.moved(self.name, 1) if has_room else None
