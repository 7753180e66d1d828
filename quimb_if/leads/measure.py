"""Weighted points on a line, and Gauss's rules that stand in for many of them."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.legendre import leggauss

from ..common import Array

gauss_legendre = cache(leggauss)


@dataclass(frozen=True, eq=False)
class Measure:
    """Levels in rising order, with weights |t_k|^2."""

    energies: Array
    weights: Array

    @classmethod
    def of(cls, energies: Array, weights: Array) -> "Measure":
        order = np.argsort(energies)
        order = order[weights[order] > 0]
        return cls(energies[order], weights[order])

    def __add__(self, other: "Measure") -> "Measure":
        return Measure.of(np.r_[self.energies, other.energies], np.r_[self.weights, other.weights])

    def where(self, keep: Array) -> "Measure":
        return Measure(self.energies[keep], self.weights[keep])

    def reduced(self, edges: Array, order: int) -> "Measure":
        """Replace the levels of each crowded panel by their own Gauss rule of `order` nodes."""
        panel: Array = np.searchsorted(edges, self.energies)
        crowded = np.bincount(panel, minlength=1)[panel] > order
        if not crowded.any():
            return self
        return self.where(~crowded) + _gauss_rules(self.where(crowded), panel[crowded], order)


def _gauss_rules(measure: Measure, panel: Array, order: int) -> Measure:
    """Golub-Welsch on all panels at once."""
    _, starts, owner = np.unique(panel, return_index=True, return_inverse=True)
    low, high = measure.energies[starts], np.maximum.reduceat(measure.energies, starts)
    length = np.where(high > low, high - low, 1.0)
    x = (measure.energies - low[owner]) / length[owner]
    mass = np.add.reduceat(measure.weights, starts)
    vector, previous = np.sqrt(measure.weights / mass[owner]), np.zeros_like(x)
    jacobi, norm = np.zeros((len(starts), order + 1, order + 1)), np.zeros(len(starts))
    for k in range(order):
        jacobi[:, k, k] = np.add.reduceat(x * vector**2, starts)
        residual = (x - jacobi[owner, k, k]) * vector - norm[owner] * previous
        norm = np.sqrt(np.add.reduceat(residual**2, starts))
        norm[norm < 1e-12] = 0.0  # fewer distinct levels than nodes
        jacobi[:, k + 1, k] = norm
        previous, vector = vector, residual / np.where(norm > 0, norm, np.inf)[owner]
    nodes, vectors = np.linalg.eigh(jacobi[:, :order, :order])
    energies = low[:, None] + length[:, None] * nodes
    return Measure.of(energies.ravel(), (mass[:, None] * vectors[:, 0] ** 2).ravel())
