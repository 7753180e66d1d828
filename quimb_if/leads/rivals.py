"""Other baths that fit the same data on the imaginary axis, and what they leave open.

The spectral weights w >= 0 that meet the data within their noise form a convex set. A *rival* is
its farthest point in some direction: the bath with the largest slope of Delta, say.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from ..common import Array
from .measure import Measure
from .poles import Poles
from .sampling import Sampling

# The numbers n of the Matsubara frequencies at which a `Fit` lists its doubts.
NUMBERS = np.unique(np.r_[0:8, 8 * 1.5 ** np.arange(50)].round())
_SLOPES = 8  # At higher frequencies a change of the slope cancels against the next one.
_ROUNDING = 1e-10  # of the data: no fit is trusted beyond it
_ROUNDS = 3
_NOISE = 3.0  # times the residual: a change up to here is noise, and is counted as such


def farthest(columns: Array, weights: Array, direction: Array, radius: float) -> Array:
    """The weights >= 0 with the largest `direction @ w`, and `columns @ (w - weights)` in `radius`.

    One more row pulls towards a far goal, just so hard that the data can give way by `radius`. The
    goal is then brought to where the weights can follow it halfway.
    """
    norms, data = np.linalg.norm(columns, axis=0), columns @ weights
    radius = max(radius, _ROUNDING * float(np.linalg.norm(data)))
    # What the data do not see at all is not bounded by them. It is taken to be absent.
    norms[norms < _ROUNDING * norms.max()] = np.inf
    best, goal = weights, abs(direction) @ weights + radius * abs(direction / norms).max()
    for _ in range(_ROUNDS):
        pull = 2 * radius / goal
        matrix = np.vstack([columns, pull * direction]) / norms
        target = np.r_[data, pull * (direction @ weights + goal)]
        found = nnls(matrix, target, maxiter=100 * len(norms))[0] / norms
        best = max(best, found, key=lambda w: direction @ w)
        if not (move := direction @ (found - weights)) > 1e-12 * goal:
            break
        goal = 4 * goal if move > 0.7 * goal else max(np.sqrt(move * goal), 2 * move)
    return best


@dataclass(frozen=True, eq=False)
class Fit:
    """A scalar bath as `poles`, which meet its samples within `radius`, and what those leave open.

    `residual` is their noise at one frequency. The bath enters the problem times `weight`.
    """

    sampling: Sampling
    poles: Measure
    radius: float
    residual: float
    weight: float = 1.0

    @cached_property
    def unseen(self) -> Array:
        """The change of Delta beyond the noise, at the Matsubara frequencies of `NUMBERS`.

        It lies above the highest sample, or where times are too coarse for a fast pole.
        """
        values = 1 / (1j * self._omega - self._energies)
        beyond = 1 / (10j * self.sampling.highest - self._energies)
        directions = [beyond.imag]
        if not self.sampling.shows_low_frequencies:
            directions += [beyond.real, values[0].real, values[0].imag]
        change = self._spread(values, directions) - _NOISE * self.residual
        return self.weight * np.maximum(change, 0.0)

    @cached_property
    def slopes(self) -> Array:
        """The change of omega dDelta / domega there, which no sample shows."""
        slopes = self._omega / (1j * self._omega - self._energies) ** 2
        doubt = self._spread(slopes, [slopes[0].real, slopes[0].imag])
        return self.weight * doubt * (NUMBERS < _SLOPES)

    @property
    def _omega(self) -> Array:
        return np.pi / self.sampling.beta * (2 * NUMBERS[:, None] + 1)

    @property
    def _energies(self) -> Array:
        return np.r_[self.poles.energies, self.sampling.grid]

    def _spread(self, kernel: Array, directions: list[Array]) -> Array:
        """The largest change of `kernel @ weights` over the rivals at each direction's two ends."""
        columns = np.hstack([self.sampling.poles(self.poles.energies), self.sampling.on_grid])
        weights = np.r_[self.poles.weights, 0 * self.sampling.grid]
        sides = np.kron([[1], [-1]], directions)
        rivals = np.array([farthest(columns, weights, side, self.radius) for side in sides])
        return abs(kernel @ (rivals - weights).T).max(axis=1)


def fits_of(sampling: Sampling, poles: Poles, radii: Array, residual: float) -> tuple[Fit, ...]:
    """A `Fit` for each diagonal entry. Together they bound the whole matrix."""
    entries = (Measure.of(poles.energies, abs(x) ** 2) for x in poles.couplings.T)
    pairs = zip(entries, np.broadcast_to(radii, poles.couplings.shape[1]).tolist())
    return tuple(Fit(sampling, x, radius, residual) for x, radius in pairs if x.weights.size)
