"""What a method gives to a study, and what a study is asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from ...common.checks import Array
from ...engine.checkpoint import Checkpoint
from ...influence.modes.generator import Generator
from ..setup.setup import Numerics, Setup


class Solution:
    """One run of a setup. Each method is a subclass, whose constructor solves.

    `near` is the same run on a smaller bond, if there was one. A subclass may leave work until an
    output asks for it; the attributes here need only be right after that.
    """

    axes: ClassVar[tuple[str, ...]]  # the keys in `AXES` of all that it approximates
    end: Checkpoint | None = None  # from which another run can go on
    generators: Sequence[Generator] = ()
    is_compressed = False  # the state between slices was cut
    follows_horizon = False  # even where the leads' memory has faded by then

    def __init__(self, setup: Setup, numerics: Numerics, near: Any = None) -> None:
        self.setup, self.numerics = setup, numerics

    @property
    def left_out(self) -> float:
        """The weight that the bond lacks; zero if a larger one would be the same."""
        weight = max((generator.discarded_weight for generator in self.generators), default=0.0)
        return weight if weight > 1e-13 else 0.0


@dataclass(frozen=True, eq=False)
class Output:
    """A tolerance is a share of `size`, which may differ between the entries of the value."""

    name: str
    read: Callable[[Any], Array]  # from a solution
    size: Array = 1.0
    precision: float = 0.0  # of the reading itself, as a share of `size`
    own_error: Callable[[Any], Array] | None = None  # more of that, from a solution
    feels_slowest: bool = True  # a slow scale, such as 1 / T_K, must be resolved for it
    is_slow: bool = False  # to converge with the bond, even without such a scale


@dataclass(frozen=True, eq=False)
class Estimate:
    """`error` has the shape and the unit of `value`. `parts` are shares of the output's size."""

    value: Array
    error: Array
    parts: dict[str, float]
    numerics: Numerics  # of the finest run
