"""A bath as its damped modes, for a solver that chooses their Fock states itself.

With a_k the modes and A the impurity's operator that they couple to, the bath adds to L

    a^+ rates a + (terms[0] A^+_ket + terms[1] A^+_bra) a + a^+ (terms[2] A_ket + terms[3] A_bra).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..common import Array

State = tuple[int, ...]  # the mode of each quantum, rising


class Change(NamedTuple):
    """A derivative of L, by i times the counting field of each of `leads`, or by the fillings."""

    leads: tuple[int, ...] = ()
    derivative: int | None = None  # its place among those that the modes were fitted for
    amount: float = 0.0  # a step along that, which is small enough for a finite difference


class Quanta(ABC):
    """The modes of one bath, scaled so that the norm of a state measures its effect."""

    rates: Array
    weights: Array  # of each mode, below one; a state weighs the product of its quanta
    charges: Array  # 1 for a mode on A = d, -1 for one on d^+, and 0 for a boson on an even A
    probes: Array  # rows on the modes that read what the probes of its functional do
    damping: float  # a typical rate at which it changes the impurity
    load: float  # about how many quanta its modes hold at a time
    misfit = 0.0  # the share by which such a rate may be off

    @abstractmethod
    def terms(self, change: Change | None = None) -> Array:
        """The coefficients of L or of a derivative, as (term, mode)."""

    def white(self, change: Change | None = None) -> Array:
        """The rates of the Lindblad jumps A and A^+ that it adds to L, or their derivatives."""
        return np.zeros(2)

    @abstractmethod
    def on_bond(self, states: Sequence[State], generator: Any) -> tuple[Array, Array]:
        """Where each state lies in the generator's bond, and its factor, which is 0 if nowhere."""
