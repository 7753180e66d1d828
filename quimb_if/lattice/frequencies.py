"""The few Matsubara frequencies at which a loop holds its functions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from ..common import Array, tuned
from ..leads.poles import matsubara_sum


@dataclass(frozen=True, eq=False)
class Sparse:
    """All the lowest frequencies, and then ever fewer, until far above the energy `reach`."""

    beta: float
    reach: float

    @cached_property
    def omega(self) -> Array:
        ratio, beyond = tuned.SPARSE_FREQUENCIES
        top = beyond * max(self.beta * self.reach / (2 * np.pi), 1)
        numbers = np.unique((ratio ** np.arange(np.log(top) / np.log(ratio) + 1)).round()) - 1
        return np.pi / self.beta * (2 * numbers + 1)

    def between(self, values: Array, omega: Array) -> Array:
        """Interpolate along the first axis. The tails are smooth in 1 / omega."""
        return CubicSpline(-1 / self.omega, values)(-1 / np.maximum(omega, self.omega[0]))

    @cached_property
    def _weights(self) -> Array:
        omega, weights = matsubara_sum(self.beta, self.reach)
        return 2 * weights / omega**2 @ self.between(np.diag(self.omega**2), omega)

    def summed(self, values: Array) -> Array:
        """T times the sum over the frequencies of both signs, of a function that falls as 1 / z.

        Half of that tail's coefficient must be added for an expectation value.
        """
        return np.tensordot(self._weights, values.real, 1)
