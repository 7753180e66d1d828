"""Where a hybridisation is sampled, on Matsubara frequencies or in imaginary time.

A fit sees the samples only through a few real numbers, the *rows*: as many as can tell two baths
apart. Independent noise on the samples stays independent, and of the same size, in the rows.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from ..common import Array, tuned
from .measure import Measure
from .poles import decays, spread

REACH = 100.0  # times the largest frequency: a band may be that much wider than the data show
_BIN = 0.05  # samples this near to each other, relatively, tell nothing apart
_NODES = 5  # of Gauss's rule, which stand in for all samples of a bin


class Sampling(ABC):
    """Where data are given: at frequencies or times, `points`, which resolve up to `highest`."""

    highest: float
    shows_low_frequencies = False  # directly, so that no fast pole can move them unseen

    def __init__(self, points: Array, beta: float) -> None:
        self.points, self.beta = points, beta

    @abstractmethod
    def kernel(self, points: Array, energies: Array, slope: bool = False) -> Array:
        """What a pole of weight one gives, as (point, energy); or its `slope` in the energy."""

    @abstractmethod
    def _edges(self) -> Array:
        """The edges of the bins."""

    @abstractmethod
    def as_frequencies(self, values: Array) -> tuple[Array, Array]:
        """Matsubara frequencies, and what these values at the points amount to there."""

    @cached_property
    def grid(self) -> Array:
        """The energies that a fit chooses from."""
        return spread(self.beta, REACH * self.highest, tuned.POLE_DENSITY)

    @cached_property
    def _bins(self) -> tuple[Array, sp.csr_array, sp.csr_array]:
        """Gauss nodes, and the sums over each bin: of the samples, and of a kernel at the nodes."""
        edges = self._edges()
        nodes = Measure(self.points, np.ones(len(self.points))).reduced(edges, _NODES)
        bins = np.searchsorted(edges, self.points)
        labels, owner, counts = np.unique(bins, return_inverse=True, return_counts=True)
        theirs: Array = np.searchsorted(labels, np.searchsorted(edges, nodes.energies))
        of_samples = sp.csr_array((counts[owner] ** -0.5, (owner, range(len(owner)))))
        shares = nodes.weights * counts[theirs] ** -0.5
        return nodes.energies, of_samples, sp.csr_array((shares, (theirs, range(len(theirs)))))

    def _binned(self, energies: Array, slope: bool = False) -> Array:
        nodes, _, sums = self._bins
        kernel = sums @ self.kernel(nodes, energies, slope)
        return np.vstack([kernel.real, kernel.imag])

    @cached_property
    def _rows(self) -> Array:
        kernel = self._binned(self.grid)
        kernel /= np.maximum(np.linalg.norm(kernel, axis=0), 1e-300)
        u, values, _ = np.linalg.svd(kernel, full_matrices=False)
        return u.T[values > 1e-10 * values[0]]

    def rows_of(self, values: Array) -> Array:
        """The rows of sampled matrices, each of which is a Hermitian matrix."""
        flat = values.reshape(len(self.points), -1)
        binned = (self._bins[1] @ flat).reshape(-1, *values.shape[1:])
        adjoint = binned.conj().swapaxes(1, 2)
        parts = np.concatenate([binned + adjoint, (binned - adjoint) / 1j])
        return np.tensordot(self._rows, parts, 1) / 2

    def poles(self, energies: Array, slope: bool = False) -> Array:
        """The rows of `kernel`."""
        return self._rows @ self._binned(energies, slope)

    @cached_property
    def on_grid(self) -> Array:
        return self.poles(self.grid)


class Frequencies(Sampling):
    """Data at Matsubara frequencies."""

    shows_low_frequencies = True

    def __init__(self, omega_n: Array) -> None:
        super().__init__(omega_n, float(np.pi / omega_n[0]))
        self.highest = float(omega_n[-1])

    def kernel(self, points: Array, energies: Array, slope: bool = False) -> Array:
        return (1j * points[:, None] - energies) ** -(1 + slope)

    def _edges(self) -> Array:
        return np.exp(np.arange(np.log(self.points[0]) // _BIN, np.log(self.highest) / _BIN) * _BIN)

    def as_frequencies(self, values: Array) -> tuple[Array, Array]:
        return self.points, values


class Times(Sampling):
    """Data at imaginary times."""

    def __init__(self, tau: Array, beta: float) -> None:
        super().__init__(tau, beta)
        self._nearest = np.minimum(tau, beta - tau)  # to either end, where fast poles show
        self.highest = float(1 / self._nearest[self._nearest > 1e-12 * beta].min())

    def kernel(self, points: Array, energies: Array, slope: bool = False) -> Array:
        values = -decays(points, energies, self.beta)
        return values * (self.beta * expit(-self.beta * energies) - points[:, None]) ** slope

    def _edges(self) -> Array:
        half = np.exp(np.arange(np.log(0.5 / self.highest), np.log(self.beta / 2), _BIN))
        return np.r_[half, self.beta - half[::-1]]

    def as_frequencies(self, values: Array) -> tuple[Array, Array]:
        """Transform to frequencies by the trapezoidal rule, which will do for a fit's noise."""
        numbers = np.unique(np.geomspace(1, max(len(self.points) // 4, 4), 40).astype(int))
        omega, gaps = np.pi / self.beta * (2 * numbers - 1), np.gradient(self.points)
        sums = [np.tensordot(np.exp(1j * x * self.points) * gaps, values, 1) for x in omega]
        return omega, np.array(sums)
