"""What a method gives to a study, and what a study is asked for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from ..common import Array, NotConverged, Note, checks, tuned
from .numerics import Numerics

Result = TypeVar("Result")


def largest(errors: Array) -> float:
    return float(np.nanmax(abs(np.asarray(errors)), initial=0.0))


class Relative(NamedTuple):
    """An error of `rtol` times the value's `magnitude` is allowed, or of `tol` times its size."""

    rtol: float
    tol: Array = 0.0
    magnitude: Callable[[Array], Array] = np.abs


Tolerance = float | Relative | None


class Solution:
    """One run of a problem. Each method is a subclass, whose constructor solves.

    `near` is the most similar run so far, if there was one. A subclass may leave work until an
    output asks for it; the attributes here need only be right after that.
    """

    axes: ClassVar[tuple[Any, ...]]  # an `Axis` for each thing that the method approximates
    left_out = 0.0  # the share of the weight that the bond lacks; zero if it is complete
    lacking: Mapping[str, float] = {}  # the same for bonds that another axis refines, by its name
    # The error falls as this power of the weight left out: usually, and on the first few bonds.
    powers = tuned.POWER, tuned.WARY_POWER
    is_compressed = False  # the state between slices was truncated
    part_accuracy = 0.0  # what a direct solver's part of the bond may leave out, if it took a part
    precision = tuned.SPECTRAL_PRECISION  # of a derivative that it gives, as a share of the size
    follows_tol = True  # it has inner tolerances, so a tighter `tol` needs new runs
    rounding = 0.0  # what single precision leaves, where the run has chosen it

    def __init__(self, problem: Any, numerics: Numerics, near: Any = None) -> None:
        self.problem, self.numerics = problem, numerics

    def difficulties(self) -> list[str]:
        """The known reasons why it converges badly."""
        return []

    def rests_on_a_gap(self) -> bool:
        """Whether it is stationary on a bath whose memory does not fade, with none to damp it."""
        return False

    def memory_beyond_horizon(self) -> float:
        """The weight of the baths' memory after the horizon; infinite if only a run can tell."""
        return 0.0


@dataclass(frozen=True, eq=False)
class Output:
    """A tolerance is a share of `size`, which may differ between the entries of the value."""

    name: str
    read: Callable[[Any], Array]  # from a solution
    size: Array = 1.0
    precision: float = 0.0  # of the reading itself, as a share of `size`
    own_error: Callable[[Any], Array] | None = None  # more of that, from a solution
    of_data: Callable[[Any], Array] | None = None  # the share that the user's data leave open
    # Errors of how the value is shown, by part. No run lowers them, and they relax nothing else.
    of_display: Callable[[Any], dict[str, Note]] = lambda solution: {}
    feels_slowest: bool = True  # a slow scale, such as 1 / T_K, must be resolved for it
    is_energy: bool = False  # it weighs particles by their energy, and so feels the bands' tails
    stirs: float = np.inf  # the lowest frequency at which it breaks a symmetry of the state
    power: float = tuned.POWER  # of the weight left out: its error falls no faster than that
    least_size: float = 0.0  # if given, `size` follows the largest value, down to this
    pooled: float = tuned.POOLED  # the least error of an entry, as a share of the largest

    def slowed(self, is_slow: bool) -> "Output":
        """The same output, marked as one that converges slowly with the bond if it `is_slow`."""
        return replace(self, power=tuned.SLOW_POWER) if is_slow else self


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
        value, error = (x[()] if type(x) is np.ndarray else x for x in (self.value, self.error))
        return self.vouched((value, error) if return_error else value)
