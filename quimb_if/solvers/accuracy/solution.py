"""What a method gives to a study, and what a study is asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from ...common.calibration import POWER
from ...common.checks import Array
from ...engine.checkpoint import Checkpoint
from ...influence.modes.generator import Generator
from ..setup.setup import Numerics
from ..setup.warnings import slow_convergence


class Problem(Protocol):
    """What a study must know of a setup, in real or in imaginary time."""

    @property
    def unknowns(self) -> tuple[str, ...]:
        """Reasons why no error can be estimated."""

    @property
    def hidden_drive(self) -> str | None:
        """One more, which a plain run need not tell."""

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
    residue = 0.0  # what its own choices leave: single precision, or a state not quite at rest
    tail = (
        0.0  # the same in a spectrum, as a share of its size, since no decay is followed for ever
    )
    power = POWER  # of the weight left out, as which its error falls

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

    @property
    def difficulties(self) -> list[str]:
        """Why it converges badly, if that is known."""
        return slow_convergence(self.setup, self.generators)


@dataclass(frozen=True, eq=False)
class Output:
    """A tolerance is a share of `size`, which may differ between the entries of the value."""

    name: str
    read: Callable[[Any], Array]  # from a solution
    size: Array = 1.0
    precision: float = 0.0  # of the reading itself, as a share of `size`
    own_error: Callable[[Any], Array] | None = None  # more of that, from a solution
    feels_slowest: bool = True  # a slow scale, such as 1 / T_K, must be resolved for it
    is_spectrum: bool = False  # it integrates a decay, and so lacks the solution's `tail`
    is_slow: bool = False  # to converge with the bond, even without such a scale


@dataclass(frozen=True, eq=False)
class Estimate:
    """`error` has the shape and the unit of `value`. `parts` are shares of the output's size."""

    value: Array
    error: Array
    parts: dict[str, float]
    numerics: Numerics  # of the finest run
