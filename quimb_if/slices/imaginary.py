"""The slices of imaginary time: half a step of exp(-dt H) on ket and bra, the sites, and the rest.

Where a bath serves several modes, a step has a slice for each, and the gates swap that mode onto
the wire on which the functional hangs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from ..baths.imaginary.kernel import turn_of
from ..common import Array
from ..impurity.operators import eigenstates, without_noise
from .coupling import Exchange
from .gate import Gate
from .timeline import Slice, Timeline


@dataclass(frozen=True, eq=False, kw_only=True)
class ImaginaryTimeline(Timeline):
    """The slices of the circle. `hamiltonians` holds all that the functionals do not."""

    swaps: Array  # a unitary for each slice of a step
    rate: float  # the largest energy that a step must resolve
    offset: float  # the energy that was taken out of `hamiltonians`

    @property
    def dt(self) -> float:
        return len(self.swaps) * float(self.grid.widths[0])

    @property
    def angle(self) -> float:
        return self.rate * self.dt

    @cached_property
    def conserving(self) -> tuple[Array, list[Array]]:
        return np.concatenate([self.linking, self.swaps]), []

    def slice(self, step: int) -> Slice:
        return self._slices(step % (2 * len(self.swaps)))

    def exchanges(self, step: int) -> tuple[list[Exchange], list[Exchange]]:
        """Baths on operators act once in a whole step, beside the slice of the last mode."""
        whole, turns = step // len(self.swaps), len(self.swaps)
        if turn_of(step, turns) != turns - 1:
            return [], []
        if not self._couplings:
            self._couplings[0] = self._coupled(self.swaps[-1].conj().T)
        sites = (x.influence.site(whole) for x in self.on_operators)
        found = list(map(Exchange, count(), self._couplings[0], sites))
        return (found[::-1], []) if whole % 2 else ([], found)

    @cached_property
    def _slices(self) -> Callable[[int], Slice]:
        energies, states = eigenstates(self.hamiltonians[0])
        half = without_noise((states * np.exp(-self.dt * energies / 2)) @ states.conj().T)
        found, turns, one = [], len(self.swaps), np.eye(len(half))
        for step in range(2 * turns):
            swap = self.swaps[turn_of(step, turns)]
            early = Gate.unitary(len(self.flavours), swap @ (one if step % turns else half))
            late = Gate.unitary(
                len(self.flavours), (one if (step + 1) % turns else half) @ swap.conj().T
            )
            found.append(Slice(early, self._layers, late, (None,) * len(self._layers), None))
        return (found if turns > 1 else found[:1] * 2).__getitem__
