"""What every direct solver offers, so that each output is written once for all of them."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

import numpy as np

from ...baths.quanta import Change
from ...common import Array
from ...engine.currents import Measurement
from ...slices.gate import Gate
from ...slices.timeline import Timeline

Blocks = dict[Any, Array]  # a state, in a form that outlasts the growth of its system
UNSOLVED = (
    "The stationary equations have no solution that rounding errors leave intact: the steady "
    "state may not be unique. Use evolve"
)


class Equations(ABC):
    """The equation L X = 0 of one run.

    Its states are vectors of a *system*. That has `apply` for L, `solve` for (L + shift) x = b,
    the row `trace`, `blocks` with its inverse `vector`, and the `spaces` that may grow.
    """

    accuracy: float  # as a share of a state: what its solves may leave out
    centre: float  # the zero of energy
    jump_rate: float  # of the fastest of any `weak_jumps`
    harmless = np.inf  # the largest residual that the slowest mode allows
    residual = 0.0  # that the solution has left

    @property
    @abstractmethod
    def solution(self) -> tuple[Any, Array]:
        """A system, and on it the steady state, of trace one."""

    @abstractmethod
    def kicked(self, gate: Gate) -> tuple[Any, Blocks]:
        """The steady state after an operator, with the system that it then lies in."""

    @abstractmethod
    def changed(self, change: Change, system: Any, states: Array) -> Array:
        """Apply a derivative of L to each row of `states`."""

    @abstractmethod
    def density_matrices(self, system: Any, states: Array) -> Array:
        """For each row of `states`: rho, and then rho under X of each bath on an operator."""

    @abstractmethod
    def measured(self, system: Any, x: Array) -> tuple[Timeline, Measurement]:
        """All that rho and the currents of a state are found from."""

    def reaching(self, change: Change) -> Any:
        """The system of the solution, with room for what this change makes of that."""
        return self.solution[0]

    @abstractmethod
    def slope(self, system: Any, source: Blocks, name: Hashable) -> tuple[Any, Array]:
        """Solve L x = source, for the derivative of this `name`. The system may grow."""
