"""The slices of a run, which the sweep absorbs and the dense network shows.

A slice is: half a step of the impurity, one step of every influence functional, and the other
half. Several functionals on a wire act first to last on even steps and last to first on odd ones,
which keeps the split second order. Insertions sit between the slices.
"""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..common.checks import Array
from ..common.grid import Grid
from ..influence.influence import Influence
from ..influence.modes.generator import Generator
from ..influence.modes.influence import ModeInfluence
from .gate import Gate

Layer = tuple[int, ...]  # the attachments that act side by side, at most one on each flavour


@dataclass(frozen=True, eq=False)
class Attachment:
    """One influence functional on one flavour."""

    flavour: int
    entry: int  # its place in the user's list
    first_lead: int  # the number of the first lead that is merged in it
    influence: Influence

    @property
    def lead_numbers(self) -> slice:
        return slice(self.first_lead, self.first_lead + self.influence.leads)


class Slice(NamedTuple):
    early: Gate
    layers: tuple[Layer, ...]
    late: Gate


@dataclass(frozen=True, eq=False)
class Timeline:
    flavours: tuple[str, ...]
    grid: Grid
    hamiltonians: Array  # one for each step, or one for all
    attachments: tuple[Attachment, ...]  # flavour by flavour
    steps_before: int = 0  # of the runs that this one continues
    insertions: dict[int, list[Gate]] = field(default_factory=dict)

    @property
    def leads(self) -> int:
        return max((each.lead_numbers.stop for each in self.attachments), default=0)

    @cached_property
    def influences(self) -> list[Influence]:
        return [each.influence for each in self.attachments]

    @cached_property
    def generators(self) -> list[Generator]:
        """Of the attachments that have one."""
        return [each.generator for each in self.influences if isinstance(each, ModeInfluence)]

    @property
    def left_out(self) -> float:
        """A measure of what the bonds lack; zero if they hold all the states that there are."""
        if (weight := max((x.discarded_weight for x in self.influences), default=0.0)) < 1e-13:
            return 0.0
        # The weight that a circuit discards does not follow the error.
        return (
            weight if self.generators else max(len(x.widest_bond) for x in self.influences) ** -0.77
        )

    @cached_property
    def homes(self) -> tuple[int, ...]:
        """The flavour of each attachment."""
        return tuple(each.flavour for each in self.attachments)

    @cached_property
    def is_constant(self) -> bool:
        return len(self.hamiltonians) == 1 and self.grid.is_uniform

    def slice(self, step: int) -> Slice:
        half = self._half_step(0 if self.is_constant else step)
        return Slice(half, self._layers[:: -1 if (self.steps_before + step) % 2 else 1], half)

    @cached_property
    def _layers(self) -> tuple[Layer, ...]:
        places = [self.homes[:k].count(flavour) for k, flavour in enumerate(self.homes)]
        return tuple(
            tuple(k for k, p in enumerate(places) if p == place) for place in sorted(set(places))
        )

    @cached_property
    def _half_step(self) -> Any:
        widths = self.grid.widths[:1] if self.is_constant else self.grid.widths
        exponents = -0.5j * widths[:, None, None] * self.hamiltonians
        if np.count_nonzero(exponents) == np.count_nonzero(np.diagonal(exponents, 0, 1, 2)):
            halves = np.exp(exponents) * np.eye(exponents.shape[1])
        else:
            halves = scipy.linalg.expm(exponents)  # unlike eigh, it keeps zeros exact
        return lru_cache(2)(lambda step: Gate.unitary(halves[step]))
