"""The one description of a run's time slices, which networks and sweeps both read.

Step m is: half a step of the impurity, one step of every influence functional, and the other
half. Several functionals on a wire act first to last on even steps and last to first on odd ones,
which keeps the split second order. Insertions sit between the steps.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from ..common.checks import Array
from ..common.grid import Grid
from ..impurity.channels import Channel
from ..impurity.operators import as_matrix, parity_parts
from ..influence.functional import InfluenceFunctional, track_of
from ..influence.modes.generator import Generator
from ..influence.modes.track import ModeTrack
from ..influence.track import Track
from . import signs
from .chain_state import ChainState
from .exact_state import ExactState
from .gate import Gate

State = ExactState | ChainState


@dataclass(eq=False)
class Source:
    """An influence functional as the user gave it, or as it was built for this run."""

    given: InfluenceFunctional | Track

    @cached_property
    def track(self) -> Track:
        return self.given if isinstance(self.given, Track) else track_of(self.given)

    @property
    def as_built(self) -> Track:
        return self.given if isinstance(self.given, Track) else self.given.origin.track


@dataclass(frozen=True, eq=False)
class Bath:
    """One influence functional on one flavour."""

    flavour: int
    entry: int  # its place in the user's list
    first_lead: int  # the number of the first lead that is merged in it
    source: Source

    @property
    def track(self) -> Track:
        return self.source.track

    @property
    def lead_numbers(self) -> slice:
        return slice(self.first_lead, self.first_lead + self.track.leads)


@dataclass(frozen=True, eq=False)
class Insertion:
    """A channel, or rho -> left rho right."""

    channel: Array | None = None
    left: Array | None = None
    right: Array | None = None
    odd: bool = False
    tags: tuple[str, ...] = ("CHANNEL",)

    @property
    def size(self) -> float:
        """A bound on how much it can scale a state up, and at least one."""
        parts: list[Array] = [self.left, self.right]
        if self.channel is not None:
            parts = [self.channel.reshape(len(self.channel) ** 2, -1)]
        return max(1.0, math.prod(float(abs(part).sum(axis=1).max()) for part in parts))

    def gate(self) -> Gate:
        if self.channel is not None:
            return Gate.from_array(self.channel)
        return Gate.sandwich(self.left, self.right)


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """Impurity and leads together, at the end of a run on "modes" functionals."""

    flavours: tuple[str, ...]
    baths: tuple[Bath, ...]
    state: State
    owed: Array | None  # the last half step of the impurity, still to be applied
    steps: int  # of the run that ended here
    steps_before: int
    elapsed: float

    def track(self, bath: Bath) -> ModeTrack:
        assert isinstance(bath.track, ModeTrack)
        return bath.track


class Resumable(ABC):
    """A result that can be the `initial` state of another run."""

    error: float | None

    @abstractmethod
    def _checkpoint(self) -> Checkpoint: ...

    @abstractmethod
    def _solved_again(self, rebuild: Callable[[Generator], Generator]) -> Checkpoint:
        """The same state on other bonds, such as those on which merged leads can be driven."""

    @property
    def _checkpoint_error(self) -> float | None:
        return self.error


@dataclass(frozen=True, eq=False)
class Timeline:
    flavours: tuple[str, ...]
    grid: Grid
    hamiltonians: Array  # one for each step, or one for all
    baths: tuple[Bath, ...]  # flavour by flavour
    leads: int
    start: Array | Checkpoint | None
    insertions: dict[int, list[Insertion]] = field(default_factory=dict)

    @property
    def is_constant(self) -> bool:
        return len(self.hamiltonians) == 1 and self.grid.is_uniform

    @cached_property
    def _halves(self) -> list[Array]:
        widths = self.grid.widths[:1] if self.is_constant else self.grid.widths
        exponents = -0.5j * widths[:, None, None] * self.hamiltonians
        if np.count_nonzero(exponents) == np.count_nonzero(np.diagonal(exponents, 0, 1, 2)):
            return list(np.exp(exponents) * np.eye(exponents.shape[1]))
        return list(scipy.linalg.expm(exponents))  # unlike eigh, it keeps zeros exact

    def half_step(self, step: int) -> Array:
        """The impurity's propagator over half of `step`."""
        return self._halves[0 if self.is_constant else step]

    @cached_property
    def baths_on(self) -> list[list[Bath]]:
        return [[b for b in self.baths if b.flavour == f] for f in range(len(self.flavours))]

    def order(self, step: int, count: int) -> tuple[int, ...]:
        """The order in which `count` functionals on one wire act."""
        if isinstance(self.start, Checkpoint):
            step += self.start.steps_before + self.start.steps
        return tuple(range(count)[:: -1 if step % 2 else 1])


def _timed(name: str, pairs: Any, example: str) -> list[tuple[Any, float]]:
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 and np.ndim(pair[1]) == 0
        for pair in pairs
    ):
        raise TypeError(f"{name} must be a list of pairs, such as [({example}, 2.0)]")
    return list(pairs)


def timed_operators(operators: Any, dimension: int) -> list[tuple[Array, float]]:
    pairs = _timed("operators", operators, "dot.n('up')")
    return [(as_matrix("an operator", operator, dimension), time) for operator, time in pairs]


def timed_channels(channels: Any, dimension: int) -> list[tuple[Channel, float]]:
    pairs = _timed("channels", channels, "Channel.reset(dot, 'up')")
    for channel, _ in pairs:
        if not isinstance(channel, Channel) or len(channel.array) != dimension:
            raise TypeError(f"channels must hold a Channel for this impurity, got {channel!r}")
    return pairs


def insertions(
    grid: Grid, operators: Sequence[tuple[Array, float]], channels: Sequence[tuple[Channel, float]]
) -> dict[int, list[Insertion]]:
    """Lay a product on the Keldysh contour. At any one time, channels act before operators."""
    placed: dict[int, list[Insertion]] = {}
    for channel, time in channels:
        placed.setdefault(grid.index("a channel's time", time), []).append(Insertion(channel.array))
    steps = [grid.index("an operator's time", time) for _, time in operators]
    peak = int(np.argmax(steps)) if steps else 0
    if steps[:peak] != sorted(steps[:peak]) or steps[peak:] != sorted(steps[peak:], reverse=True):
        raise ValueError(
            f"operators at the times {[float(time) for _, time in operators]} do not fit on the "
            "Keldysh contour: from left to right the times must first rise and then fall"
        )
    sequence = [*range(peak), *reversed(range(peak, len(steps)))]
    state_is_odd = False
    for k in sorted(sequence, key=steps.__getitem__):
        even, odd = parity_parts(operators[k][0])
        if even.any() and odd.any():
            raise ValueError(
                f"operators[{k}] is a sum of even and odd terms, which one network cannot hold: "
                "insert them one at a time, or use correlator"
            )
        left, right = signs.insertion(even + odd, k >= peak, odd.any(), state_is_odd)
        tags = "OPERATOR", f"OP{k}", "KET" if k >= peak else "BRA"
        placed.setdefault(steps[k], []).append(Insertion(None, left, right, bool(odd.any()), tags))
        state_is_odd ^= bool(odd.any())
    return placed
