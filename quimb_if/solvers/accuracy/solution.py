"""What a method gives to a study, and what a study is asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from ...common import checks
from ...common.calibration import POWER, SLOW_POWER, WARY_POWER
from ...common.checks import Array
from ...common.convergence import NotConverged
from ...engine.checkpoint import Checkpoint
from ...influence.modes.generator import Generator
from ..setup.setup import Numerics
from ..setup.warnings import is_damped, slow_convergence

Result = TypeVar("Result")


def largest(errors: Array) -> float:
    return float(np.nanmax(abs(np.asarray(errors)), initial=0.0))


class Problem(Protocol):
    """What a study must know of a setup, in real or in imaginary time."""

    @property
    def unknowns(self) -> tuple[str, ...]:
        """Reasons why no error can be estimated."""

    @property
    def too_slow(self) -> str | None:
        """One more, for outputs that feel the slowest scale."""

    @property
    def is_slow(self) -> bool:
        """Whether there is a slow scale, which a small bond misses altogether."""

    @property
    def is_on_modes(self) -> bool:
        """Whether the bond keeps the same states at any step."""

    def at(self, numerics: Numerics) -> Any:
        """With the levels that this run gives the impurity's modes."""

    def product_size(self, numerics: Numerics) -> int:
        """The bond, if a run spends its time on products of that size, or else zero."""

    @property
    def least_bond(self) -> int: ...

    @property
    def bond_cap(self) -> int: ...

    @property
    def truncates(self) -> bool:
        """Whether the user has said how to cut the state."""

    @property
    def precision(self) -> float:
        """Of its arrays."""


class Solution:
    """One run of a setup. Each method is a subclass, whose constructor solves.

    `near` is the most similar run so far, if there was one. A subclass may leave work until an
    output asks for it; the attributes here need only be right after that.
    """

    axes: ClassVar[tuple[Any, ...]]  # an `Axis` for all that it approximates, in the order of work
    end: Checkpoint | None = None  # from which another run can go on
    generators: Sequence[Generator] = ()
    bosons: Sequence[Any] = ()  # for each such bath, what has its `discarded_weight`
    is_compressed = False  # the state between slices was cut
    follows_horizon = False  # even where the leads' memory has faded by then
    part_accuracy = 0.0  # what a direct solver's part of the bond may leave out, if it took a part
    rounding = 0.0  # what single precision leaves, where the run has chosen it
    # Its error falls as this power of the weight left out: usually, and on the first few bonds.
    powers = POWER, WARY_POWER

    def __init__(self, setup: Any, numerics: Numerics, near: Any = None) -> None:
        self.setup, self.numerics = setup, numerics

    def has_bosons_of(self, other: "Solution") -> bool:
        """Whether their states have the same even legs, so that one can start from the other."""
        return self.setup.ladder.now == other.setup.ladder.now and self.bosons == other.bosons

    @property
    def left_out(self) -> float:
        """The weight that the bond lacks; zero if a larger one would be the same."""
        weight = max((generator.discarded_weight for generator in self.generators), default=0.0)
        return weight if weight > 1e-13 else 0.0

    @cached_property
    def difficulties(self) -> list[str]:
        """Why it converges badly, if that is known."""
        return slow_convergence(self.setup, self.generators)

    @property
    def rests_on_a_gap(self) -> bool:
        """Whether it is stationary on a bath whose memory does not fade, with none to damp it."""
        if not self.difficulties or self.setup.duration < np.inf:
            return False
        return not is_damped(self.setup, self.generators)


@dataclass(frozen=True, eq=False)
class Output:
    """A tolerance is a share of `size`, which may differ between the entries of the value."""

    name: str
    read: Callable[[Any], Array]  # from a solution
    size: Array = 1.0
    precision: float = 0.0  # of the reading itself, as a share of `size`
    own_error: Callable[[Any], Array] | None = None  # more of that, from a solution
    of_data: Callable[[Any], Array] | None = None  # the share that the user's data leave open
    feels_slowest: bool = True  # a slow scale, such as 1 / T_K, must be resolved for it
    power: float = POWER  # of the weight left out: its error falls no faster than that

    def slowed(self, is_slow: bool) -> "Output":
        """The same output, marked as one that converges slowly with the bond if it `is_slow`."""
        return replace(self, power=SLOW_POWER) if is_slow else self


@dataclass(frozen=True, eq=False)
class Estimate:
    """An output with its error, which has the shape and the unit of `value`.

    A run at fixed parameters has the error None. `parts` are shares of the output's size.
    """

    value: Array
    error: Array | None = None
    parts: dict[str, float] = field(default_factory=dict)
    numerics: Numerics = Numerics()  # of the finest run
    failure: str = ""  # why nothing bounds the error, if that is so

    @property
    def largest_error(self) -> float | None:
        return None if self.error is None else largest(self.error)

    def mapped(
        self, of_value: Callable[[Array], Any], of_error: Callable[[Array], Any]
    ) -> "Estimate":
        """The estimate of something that is computed from this one."""
        error = None if self.error is None else of_error(self.error)
        return replace(self, value=of_value(self.value), error=error)

    def around(self, value: Array) -> "Estimate":
        """The estimate that another `value` of the same output has, judged by this one."""
        return self.mapped(lambda _: value, lambda error: error + abs(value - self.value))

    def vouched(self, result: Result) -> Result:
        """Hand back what was made from this estimate, unless nothing bounds its error."""
        if self.failure:
            raise NotConverged(self.failure, result)
        return result

    def returned(self, return_error: bool) -> Any:
        """What a user gets: the value or (value, error), with numbers for arrays without axes."""
        checks.choice("return_error", return_error, (True, False))
        value, error = (x[()] if isinstance(x, np.ndarray) else x for x in (self.value, self.error))
        return self.vouched((value, error) if return_error else value)
