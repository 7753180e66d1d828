"""The bosons of a problem: its baths, and the levels that a run gives the impurity's modes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...common import calibration as tuned
from ...common import limits
from ...common.checks import Array
from ...impurity.model import Impurity, oscillators_of
from ...impurity.operators import as_matrix, is_odd, without_noise
from ...impurity.oscillators import Oscillators
from ...influence.options import BuildOptions
from ...leads.bosons import dephasing_rate
from ...leads.lead import Reservoir

_FEWEST_LEVELS = 6  # on which a study may begin


@dataclass(frozen=True)
class Ladder:
    """The user's matrices have the `given` levels. A run has those `rung` rungs above."""

    given: Oscillators = Oscillators()
    may_grow: bool = False
    rung: int = 0

    @classmethod
    def of(cls, impurity: Impurity, is_studied: bool) -> "Ladder":
        """Modes that may grow have levels to spare, so a study begins below those."""
        given, may_grow = oscillators_of(impurity)
        rungs = range(-tuned.SPARE_RUNGS * (may_grow and is_studied), 0)
        rung = next((k for k in rungs if given.climbed(k).size >= _FEWEST_LEVELS), 0)
        return cls(given, may_grow, rung)

    @property
    def now(self) -> Oscillators:
        return self.given.climbed(self.rung)

    @property
    def has_room(self) -> bool:
        return self.may_grow and self.climbed(1).now.size <= limits.LEVELS

    def warmed(self, ratio: float, tol: float) -> "Ladder":
        """With enough levels for a thermal mode whose populations fall by `ratio` for each."""
        if not self.may_grow or not ratio:
            return self
        ladder, needed = self, np.log(tol) / np.log(min(ratio, 1 - 1e-15))
        while ladder.now.size < needed and ladder.has_room:
            ladder = ladder.climbed(1)
        if ladder.now.size < needed:
            raise ValueError(
                f"The mode is too hot: it holds about {ratio / (1 - ratio + 1e-15):.3g} quanta, so "
                f"it needs {needed:.3g} levels, beyond the limit of {limits.LEVELS}. Raise beta or "
                "tol, or put the mode into a BosonBath"
            )
        return ladder

    def at_temperature(self, hamiltonian: Array, beta: float, tol: float | None) -> "Ladder":
        """With enough levels for a mode that may grow to be thermal, under a tolerance."""
        if not (self.may_grow and tol):
            return self
        first = len(hamiltonian) // self.given.size  # one quantum, and no fermion
        return self.warmed(
            np.exp(-beta * (hamiltonian[first, first] - hamiltonian[0, 0]).real), tol
        )

    def climbed(self, rungs: int) -> "Ladder":
        return replace(self, rung=self.rung + rungs)

    def operators(self, matrices: Array) -> Array:
        """From the user's levels to the run's."""
        return self.given.operators_on(self.now, matrices)

    def start(self, rho: Array) -> Array:
        """From the user's levels to the run's."""
        return (
            self.given.start_on(self.now, rho)
            if self.may_grow
            else self.given.states_on(self.now, rho)
        )

    def shown(self, rho: Array) -> Array:
        """From the run's levels to the user's."""
        return self.now.states_on(self.given, rho)

    def hidden(self, rho: Array) -> float:
        """The most weight that `shown` moves down to the user's top level."""
        weights = np.diagonal(rho, 0, -2, -1).real
        above = weights[..., self.given.size * rho.shape[-1] // self.now.size :]
        return max(float(above.sum(axis=-1).max()), 0.0)


@dataclass(frozen=True, eq=False)
class Bosons:
    """A bath of bosons, placed as in a `BosonAttachment`. Its operator has the user's levels."""

    entry: int
    lead: int
    flavours: int
    operator: Array
    reservoir: Reservoir | None  # none if only `built` knows it
    options: BuildOptions
    built: Any = None  # serves as long as no other is asked for

    @cached_property
    def size(self) -> float:
        """Of O, near the vacuum of any modes."""
        return float(np.linalg.norm(self.operator[:, : 2**self.flavours], 2))

    @cached_property
    def spread(self) -> float:
        return min(float(np.ptp(np.linalg.eigvalsh(self.operator))), 2 * self.size)

    @cached_property
    def rate(self) -> float:
        return dephasing_rate(self.reservoir, self.spread) if self.reservoir else 0.0


def checked_coupling(k: int, operator: Array, impurity: Any) -> Array:
    """`impurity` needs only its `flavours` and its `dimension`."""
    name = f"couples_to of leads[{k}]"
    if is_odd(matrix := as_matrix(name, operator, impurity.dimension), len(impurity.flavours)):
        raise ValueError(f"{name} must be even in d and ddag, since bosons keep the fermion parity")
    return without_noise(matrix)


def boson_bond(doublings: int, cap: int | None) -> int:
    """That of a study."""
    return min(int(tuned.BOSON_BOND * 2.0**doublings), cap or tuned.LARGEST_BOSON_BOND)
