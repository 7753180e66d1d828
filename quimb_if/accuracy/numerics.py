"""What a study can vary from run to run, and all that it may know of the problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from ..common import tuned


@dataclass(frozen=True)
class Numerics:
    """All that tells one run of a problem from another. The defaults fix no parameter."""

    bond: int | None = None
    halvings: int = 0  # of the time step
    doublings: int = 0  # of the horizon, and of the window in which an endless band is fitted
    tighter: int = 0  # how often the cutoff of the state is divided by 3
    tol: float | None = None  # which all inner tolerances follow; None for a run with no error
    # This belongs to a value and not to a run: the smaller bond that corrected it for the step.
    step_bond: int | None = field(default=None, compare=False)
    finer_parts: int = 0  # how often what a direct solver's part may leave out is divided by 3
    rungs: tuple[tuple[str, int], ...] = ()  # how far any other axis has moved, by its name
    shows_step: bool = False  # and no more: a state need not settle, nor be cut as the user asks
    # What an output needs the baths to be fitted for, and a steady state to be solved for.
    counted: bool = False
    derivatives: tuple[Any, ...] = ()

    @property
    def made(self) -> "Numerics":
        """The finest run on the full bond that a value at these numerics rests on."""
        return replace(self, halvings=self.halvings - bool(self.step_bond), step_bond=None)

    def rung(self, axis: str) -> int:
        return dict(self.rungs).get(axis, 0)

    def moved(self, axis: str, by: int) -> "Numerics":
        """Return these numerics, so many rungs further along an axis that has no field here."""
        rungs = dict(self.rungs) | {axis: self.rung(axis) + by}
        return replace(self, rungs=tuple(sorted(x for x in rungs.items() if x[1])))


@dataclass(frozen=True)
class Traits:
    """The facts about a problem that decide how its errors are measured."""

    unknowns: tuple[str, ...] = ()  # reasons why no error can be estimated
    too_slow: str | None = None  # one more, which holds only for outputs that feel a slow scale
    is_slow: bool = False  # there is a slow scale, which a small bond misses altogether
    keeps_bond: bool = True  # the bond holds the same states whatever the time step
    least_bond: int = tuned.LEAST_BOND
    bond_cap: int = tuned.LARGEST_BOND
    given_cap: int | None = None  # the user's own, which holds for every kind of bond
    truncates: bool = False  # the user has said how to truncate the state
    precision: float = 0.0  # of its arrays and its input
    is_wide: bool = False  # its state is truncated even on a small bond
    is_costly: bool = False  # its state is truncated on all but the smallest bonds
    settles: bool = False  # each run is evolved until it is stationary
    most_halvings: int = 7
    step_limit: str = "The step did not settle; give a shorter dt"  # what to say after those


class Refinable(Protocol):
    """What a study asks of a problem."""

    @property
    def traits(self) -> Traits: ...

    @property
    def axes(self) -> Sequence[Callable[..., Any]]:
        """The approximations that the problem brings along, beside those of the method."""

    def at(self, numerics: Numerics) -> Any:
        """The problem as the run at these numerics sees it."""

    def product_size(self, numerics: Numerics) -> int:
        """The bond, if a run spends its time on matrix products of that size, or else zero."""
