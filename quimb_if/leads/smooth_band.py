"""Analytic continuation: bands on the real axis that fit a hybridisation on the imaginary one."""

from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.optimize import nnls

from ..common import Array, tuned
from .poles import spread
from .rivals import farthest
from .sampling import Frequencies

RIVALS = 2


class Continuations:
    """The piecewise linear gamma(omega) that fit a scalar `delta`. `doubt` is its own error."""

    def __init__(self, omega: Array, delta: Array, doubt: float) -> None:
        self.sampling, self.delta, self.doubt = Frequencies(omega), delta, doubt
        self.nodes = spread(np.pi / omega[0], 10 * omega[-1], 1.5 * tuned.POLE_DENSITY)
        self.half, (x, dx) = np.diff(self.nodes)[:, None] / 2, leggauss(4)
        self._energies, self._shares = self.nodes[:-1, None] + self.half * (1 + x), (1 + x) / 2
        self._weights = self.half * dx / (2 * np.pi)
        self.kernel = self._of_hats(self.sampling.poles(self._energies.ravel()))
        self.target = self.sampling.rows_of(delta[:, None, None])[:, 0, 0].real

    def _of_hats(self, of_poles: Array) -> Array:
        """Turn a function of each Gauss node into that of each triangle between three nodes."""
        panels = of_poles.reshape(-1, *self._weights.shape) * self._weights
        return (panels @ self._shares)[:, :-1] + (panels @ (1 - self._shares))[:, 1:]

    def _stiff(self, stiffness: float) -> Array:
        """Curvature counts evenly within the band's own width, and less in its tails."""
        omega, half, inner = self.sampling.points, self.half, self.nodes[1:-1, None]
        moments = -omega * self.delta.imag
        width = omega[np.argmax(moments > moments.max() / 2)]
        bends = np.diff(np.diff(np.eye(len(self.nodes)), axis=0) / (2 * half), axis=0)[:, 1:-1]
        bends *= np.hypot(inner, width) ** 1.5 / np.sqrt(half[1:] + half[:-1])
        matrix = np.vstack([self.kernel, stiffness * bends])
        return nnls(matrix, np.r_[self.target, 0 * bends[:, 0]], maxiter=10**5)[0]

    def _misfit(self, gamma: Array) -> float:
        """The misfit on all samples, so that it includes their noise."""
        weights = self._weights * np.interp(self._energies, self.nodes, np.r_[0, gamma, 0])
        omega = np.array_split(self.sampling.points, 1 + len(self.delta) // 1000)
        kernels = (self.sampling.kernel(x, self._energies[weights > 0]) for x in omega)
        values = np.concatenate([kernel @ weights[weights > 0] for kernel in kernels])
        return float(np.linalg.norm(values - self.delta))

    @cached_property
    def _closest(self) -> Array:
        return self._stiff(1e-8)

    @cached_property
    def _smoothest(self) -> Array:
        """The smoothest that fits nearly as well as any does."""
        goal = 1.02 * self._misfit(self._closest) + tuned.SMOOTH_MISFIT * abs(self.delta).max()
        for stiffness in np.logspace(0, -8, 25):
            if self._misfit(gamma := self._stiff(stiffness)) < goal + self.doubt:
                break
        return gamma

    def _rippled(self, rival: int) -> Array:
        """The smoothest band, gathered about halfway into the peaks of the farthest one that fits.

        That one is a comb, with the most or the least weight at the Fermi level, so the peaks of
        each rival lie between those of the other. On a comb itself no bond would converge.
        """
        smooth, omega = self._smoothest, self.sampling.points
        radius = float(np.linalg.norm(self.kernel @ self._closest - self.target)) + self.doubt
        near_zero = self._of_hats((1 / (1j / self.sampling.beta - self._energies.ravel())).imag)[0]
        comb = farthest(self.kernel, self._closest, (-1) ** rival * near_zero, radius)
        # Each peak stands for its share of the band's weight, in which far tails count less.
        weights = (self.half[1:] + self.half[:-1])[:, 0] / np.hypot(self.nodes[1:-1], omega[0])
        ours, theirs = (np.cumsum(x * weights) / (x @ weights) for x in (smooth, comb))
        edges = np.unique(np.r_[0, theirs[comb == 0], 1].round(12))
        phases = np.interp(ours - np.diff(ours, prepend=0) / 2, edges, np.arange(len(edges)))
        wanted = smooth * (1 - np.cos(2 * np.pi * phases))
        # The ripples are then bent until the band fits the data at least as well as before.
        allowed = radius + np.linalg.norm(self.kernel @ smooth - self.target) / 10
        scales = smooth + 1e-3 * smooth.max() * np.minimum(1, (omega[0] / self.nodes[1:-1]) ** 2)
        matrix = np.vstack([self.kernel * scales / allowed, np.eye(len(smooth))])
        targets = np.r_[self.target / allowed, wanted / scales]
        return scales * nnls(matrix, targets, maxiter=10**5)[0]

    def points(self, rival: int = 0) -> tuple[Array, Array]:
        """omega and gamma of the smoothest band, or of one of its rivals."""
        gamma = self._smoothest
        if rival:
            gamma = gamma + tuned.RIVAL_SHARE * (self._rippled(rival) - gamma)
        used = np.flatnonzero(gamma > 1e-6 * gamma.max())
        return self.nodes[used[0] : used[-1] + 3], np.r_[0, gamma[used[0] : used[-1] + 1], 0]
