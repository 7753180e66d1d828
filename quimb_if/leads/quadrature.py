"""Turning a filled band into levels, and integrating over it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_jn

from ..common import Array
from .fillings import Fermi
from .lead import Reservoir
from .measure import Measure, gauss_legendre
from .piecewise import graded

GAUSS_ORDER = 16


class _Rule(NamedTuple):
    """A Gauss rule, and where it is accurate. The many short panels of a table need few nodes."""

    order: int
    longest: float  # half length of a panel, over the length on which all else is smooth
    phase: float  # of exp(-i omega t) over half a panel
    distance: float  # of a pole from the panel's middle, in half lengths


_RULES = (
    _Rule(2, 1 / 400, 0.03, 40.0),
    _Rule(4, 1 / 32, 0.2, 4.0),
    _Rule(GAUSS_ORDER, np.inf, 8.0, 1.4),
)


def _panels(
    reservoir: Reservoir, cuts: Array
) -> Iterator[tuple[_Rule, Array, Array, Array, Array]]:
    """Each rule with its panels' middles, half lengths, nodes and (empty, filled) weights."""
    band, mesh = reservoir.band, reservoir.band.mesh()
    low, high = mesh[[0, -1]]
    marked = np.clip(np.r_[cuts, low, high], low, high)
    smooth = np.union1d(reservoir.filling.mesh(low, high), marked)
    edges = np.union1d(mesh, smooth)
    half = np.diff(edges) / 2
    enclosing = np.diff(smooth)[np.searchsorted(smooth, edges[:-1], "right") - 1]
    shares = np.where(band.is_piecewise_linear, half / enclosing, 1.0)
    choices = np.searchsorted([rule.longest for rule in _RULES], shares)
    for k in np.unique(choices):
        chosen, (x, dx) = choices == k, gauss_legendre(_RULES[k].order)
        middle = (edges[:-1] + half)[chosen]
        nodes = middle[:, None] + half[chosen, None] * x
        weights = band.density(nodes) * half[chosen, None] * dx / (2 * np.pi)
        yield _RULES[k], middle, half[chosen], nodes, _by_filling(reservoir, nodes, weights)


def _by_filling(reservoir: Reservoir, energies: Array, weights: Array) -> Array:
    filling = reservoir.filling(energies)
    return abs(reservoir.coupling) ** 2 * np.array([weights * (1 - filling), weights * filling])


def discretise(reservoir: Reservoir, cuts: Array = ()) -> tuple[Measure, Measure]:
    """The empty and the filled part, as levels that integrate what is smooth between `cuts`."""
    if (levels := reservoir.band.levels()) is not None:
        energies, weights = levels[0], _by_filling(reservoir, *levels)
    else:
        parts = list(_panels(reservoir, np.asarray(cuts) - reservoir.shift))
        energies = np.concatenate([nodes.ravel() for *_, nodes, _ in parts])
        weights = np.hstack([weights.reshape(2, -1) for *_, weights in parts])
    empty, filled = (Measure.of(energies + reservoir.shift, part) for part in weights)
    return empty, filled


def correlations(reservoir: Reservoir, times: Array) -> Array:
    """C^>(t) and C^<(t), of shape (2, times). Exact at any t: no grid recurs (Filon's rule)."""
    rotation = np.exp(-1j * reservoir.shift * times)
    if (levels := reservoir.band.levels()) is not None:
        return _by_filling(reservoir, *levels) @ np.exp(-1j * np.outer(levels[0], times)) * rotation
    total = np.zeros((2, len(times)), complex)
    for rule, middle, half, nodes, weights in _panels(reservoir, ()):
        degrees = np.arange(rule.order)
        moments = _legendre_moments(weights) * (-1j) ** degrees
        for k, time in enumerate(times):
            slow = half * time < rule.phase
            angles, plain = time * nodes.ravel(), (weights * slow[:, None]).reshape(2, -1)
            total[:, k] += plain @ np.cos(angles) - 1j * (plain @ np.sin(angles))
            bessel = spherical_jn(degrees, time * half[~slow, None])
            total[:, k] += (moments[:, ~slow] * bessel).sum(-1) @ np.exp(-1j * time * middle[~slow])
    return total * rotation


def hybridisation(reservoir: Reservoir, z: Array) -> Array:
    """Delta(z) = sum_k |t_k|^2 / (z - omega_k) for Im z >= 0, right down to the real axis."""
    mesh = reservoir.band.mesh()
    # A hair above the axis picks the retarded branch, and keeps z off the edges of panels.
    z = z - reservoir.shift + 1e-13j * np.maximum(abs(z), reservoir.plateau or np.median(abs(mesh)))
    if (known := reservoir.band.closed_form(z)) is not None:
        return abs(reservoir.coupling) ** 2 * known
    if (levels := reservoir.band.levels()) is not None:
        return 1 / (z[:, None] - levels[0]) @ _by_filling(reservoir, *levels).sum(axis=0)
    total = np.zeros(len(z), complex)
    for rule, middle, half, nodes, weights in _panels(reservoir, ()):
        weights = weights.sum(axis=0)
        moments = _legendre_moments(weights)
        for chunk in np.array_split(np.arange(len(z)), 1 + len(z) * nodes.size // 500_000):
            x = (z[chunk, None] - middle) / half
            terms = (weights / (z[chunk, None, None] - nodes)).sum(axis=-1)
            # Near a panel Gauss's rule fails; Legendre's functions of the second kind are exact.
            near = np.nonzero(abs(x) < rule.distance)
            x, panel = x[near], near[1]
            second_kind = [(np.log(x + 1) - np.log(x - 1)) / 2]
            second_kind.append(x * second_kind[0] - 1)
            for n in range(1, rule.order - 1):
                following = (2 * n + 1) * x * second_kind[n] - n * second_kind[n - 1]
                second_kind.append(following / (n + 1))
            terms[near] = (moments[panel] * np.transpose(second_kind)).sum(axis=-1) / half[panel]
            total[chunk] += terms.sum(axis=1)
    return total


def _legendre_moments(weights: Array) -> Array:
    """The Legendre coefficients of the density on each panel, times the panel's length."""
    order = weights.shape[-1]
    polynomials = legendre.legvander(gauss_legendre(order)[0], order - 1)
    return weights @ polynomials * (2 * np.arange(order) + 1)


def whole_bath(reservoirs: Sequence[Reservoir], cuts: Array = ()) -> Measure:
    """All levels of all reservoirs, whatever their filling."""
    parts = [discretise(replace(r, filling=Fermi(np.inf, -np.inf)), cuts)[0] for r in reservoirs]
    return sum(parts[1:], parts[0]) if parts else Measure(np.zeros(0), np.zeros(0))


def coupling_scale(reservoirs: Sequence[Reservoir]) -> float:
    """Gamma: the largest width that the bath can give to a level.

    It solves Gamma = -Im Delta(omega + i Gamma) at the best omega, which is gamma / 2 for a wide
    band and the amplitude t for one discrete level.
    """
    if plateau := sum(r.plateau for r in reservoirs):
        return plateau / 2 + coupling_scale([r for r in reservoirs if not r.plateau])
    bath = whole_bath(reservoirs)
    if not bath.weights.size:
        return 0.0
    cumulative = np.cumsum(bath.weights)
    quantiles = np.searchsorted(cumulative, cumulative[-1] * (np.arange(9) + 0.5) / 9)
    centres, width = np.unique(bath.energies[quantiles]), float(np.sqrt(cumulative[-1]))
    low, high = bath.energies[[0, -1]]
    for _ in range(200):
        near = np.searchsorted(bath.energies, np.add.outer([-width, width], centres))
        if np.diff(near, axis=0).min() < GAUSS_ORDER:
            cuts = [graded(x, width / 2, low, high)[::2] for x in centres]
            bath = whole_bath(reservoirs, np.concatenate(cuts))
        for _ in range(3):
            distances = ((bath.energies - x) / width for x in centres)
            widths = [bath.weights @ (1 / (1 + x**2)) for x in distances]
            previous, width = width, float(max(widths) / width)
            if width > 0.99 * previous:
                return width
            width = max(np.sqrt(width * previous), previous / 4)
    return width


def late_correlation(reservoir: Reservoir, horizon: float) -> float:
    """The size of t C(t) from the horizon to somewhat beyond it, for a band that ends."""
    return horizon * float(abs(correlations(reservoir, horizon * np.sqrt([1, 1.3, 2]))).max())
