"""Turning a filled band into levels, and integrating over it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_jn

from ..common.checks import Array
from .lead import Reservoir
from .piecewise import graded

GAUSS_ORDER = 16
_SHORT_ORDER = 4  # for the many short panels of a table

gauss_legendre = cache(legendre.leggauss)


@dataclass(frozen=True)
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
        panel = np.searchsorted(edges, self.energies)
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


def _panels(reservoir: Reservoir, cuts: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Middles, half lengths, Gauss nodes and (empty, filled) weights, for each order of rule."""
    band, mesh = reservoir.band, reservoir.band.mesh()
    low, high = mesh[[0, -1]]
    smooth = np.union1d(
        reservoir.filling.mesh(low, high), np.clip(np.r_[cuts, low, high], low, high)
    )
    edges = np.union1d(mesh, smooth)
    half = np.diff(edges) / 2
    enclosing = np.diff(smooth)[np.searchsorted(smooth, edges[:-1], "right") - 1]
    short = (half < enclosing / 32) & band.is_piecewise_linear
    for chosen, order in ((~short, GAUSS_ORDER), (short, _SHORT_ORDER)):
        x, dx = gauss_legendre(order)
        middle = (edges[:-1] + half)[chosen]
        nodes = middle[:, None] + half[chosen, None] * x
        weights = band.density(nodes) * half[chosen, None] * dx / (2 * np.pi)
        yield middle, half[chosen], nodes, _by_filling(reservoir, nodes, weights)


def _by_filling(reservoir: Reservoir, energies: Array, weights: Array) -> Array:
    filling = reservoir.filling(energies)
    return abs(reservoir.coupling) ** 2 * np.array([weights * (1 - filling), weights * filling])


def discretise(reservoir: Reservoir, cuts: Array = ()) -> tuple[Measure, Measure]:
    """The empty and the filled part, as levels that integrate what is smooth between `cuts`."""
    if (levels := reservoir.band.levels()) is not None:
        energies, weights = levels[0], _by_filling(reservoir, *levels)
    else:
        parts = list(_panels(reservoir, np.asarray(cuts) - reservoir.shift))
        energies = np.concatenate([nodes.ravel() for _, _, nodes, _ in parts])
        weights = np.hstack([weights.reshape(2, -1) for *_, weights in parts])
    empty, filled = (Measure.of(energies + reservoir.shift, part) for part in weights)
    return empty, filled


def correlations(reservoir: Reservoir, times: Array) -> Array:
    """C^>(t) and C^<(t), of shape (2, times). Exact at any t: no grid recurs (Filon's rule)."""
    rotation = np.exp(-1j * reservoir.shift * times)
    if (levels := reservoir.band.levels()) is not None:
        return _by_filling(reservoir, *levels) @ np.exp(-1j * np.outer(levels[0], times)) * rotation
    total = np.zeros((2, len(times)), complex)
    for middle, half, nodes, weights in _panels(reservoir, ()):
        order = nodes.shape[1]
        degrees = np.arange(order)
        moments = weights @ legendre.legvander(gauss_legendre(order)[0], order - 1)
        moments = moments * (2 * degrees + 1) * (-1j) ** degrees
        for k, time in enumerate(times):
            slow = half * time < (0.2 if order == _SHORT_ORDER else 8.0)
            phases = np.exp(-1j * time * nodes[slow])
            total[:, k] += weights[:, slow].reshape(2, -1) @ phases.ravel()
            bessel = spherical_jn(degrees, time * half[~slow, None])
            total[:, k] += (moments[:, ~slow] * bessel).sum(-1) @ np.exp(-1j * time * middle[~slow])
    return total * rotation


def whole_bath(reservoirs: Sequence[Reservoir], cuts: Array = ()) -> Measure:
    """All levels of all reservoirs, whatever their filling."""
    parts = [part for reservoir in reservoirs for part in discretise(reservoir, cuts)]
    return sum(parts[1:], parts[0])


def coupling_scale(reservoirs: Sequence[Reservoir]) -> float:
    """Gamma: the largest width that the bath can give to a level.

    It solves Gamma = -Im Delta(omega + i Gamma) at the best omega, which is gamma / 2 for a wide
    band and the amplitude t for one discrete level.
    """
    bath = whole_bath(reservoirs)
    if not bath.weights.size:
        return 0.0
    cumulative = np.cumsum(bath.weights)
    quantiles = np.searchsorted(cumulative, cumulative[-1] * (np.arange(9) + 0.5) / 9)
    centres, width = np.unique(bath.energies[quantiles]), float(np.sqrt(cumulative[-1]))
    low, high = bath.energies[[0, -1]]
    for _ in range(200):
        cuts = np.concatenate([graded(x, 4 * width, low, high)[::2] for x in centres])
        bath = whole_bath(reservoirs, cuts)
        for _ in range(3):
            offsets = (bath.energies - centres[:, None]) / width
            previous, width = width, float(((1 / (1 + offsets**2)) @ bath.weights).max() / width)
            if width > 0.99 * previous:
                return width
            width = max(np.sqrt(width * previous), previous / 4)
    return width
