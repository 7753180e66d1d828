"""Piecewise polynomials that stand in for functions which the user supplies.

Sampling once turns a function into plain data, which can be pickled, saved and compared, and
whose sharp features can be found.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy.interpolate import PPoly

from ..common import Array
from ..common.checks import finite_array

Feature = tuple[float, float]  # position and width; a jump has width 0

_ORDER = 12
MAX_PANELS = 20_000
# Chebyshev points, a hair inside the panel: a jump cannot hide beside an edge, and a function
# that diverges on an edge is never called there.
NODES = -np.cos(np.pi * np.arange(_ORDER) / (_ORDER - 1)) * (1 - 1e-9)
TO_LEGENDRE = np.linalg.inv(legendre.legvander(NODES, _ORDER - 1))
_LEGENDRE_TO_POWERS = np.linalg.solve(
    polynomial.polyvander((1 + NODES) / 2, _ORDER - 1), legendre.legvander(NODES, _ORDER - 1)
)


def graded(point: float, width: float, low: float, high: float) -> Array:
    """Panel edges on [low, high] that double in length with the distance from `point`."""
    reach = max(abs(high - point), abs(low - point))
    octaves = int(np.log2(reach / width)) + 2 if 0 < width < reach else 0
    offsets = width * 2.0 ** np.arange(octaves)
    return np.unique(np.clip(np.r_[low, high, point, point - offsets, point + offsets], low, high))


def bisect(edges: Array, too_long: Callable[[Array, Array], Array]) -> Array:
    """Cut panels until `too_long(middles, half_lengths)` marks none. It may move the middles."""
    found, low, high = [edges], edges[:-1], edges[1:]
    while len(low) and sum(map(len, found[1:])) < MAX_PANELS:
        middle, half = (low + high) / 2, (high - low) / 2
        split = too_long(middle, half) & (half > 64 * np.spacing(abs(middle)))
        found.append(middle := middle[split])
        low, high = np.sort(np.r_[low[split], middle]), np.sort(np.r_[middle, high[split]])
    return np.unique(np.concatenate(found))


def vectorised(name: str, function: Callable[..., Array]) -> Callable[[Array], Array]:
    """Wrap `function` so that it takes arrays of any shape, even if it takes only scalars."""

    def evaluate(omega: Array) -> Array:
        flat = omega.ravel()
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(function(flat))
            except Exception:  # a real fault shows again on the first scalar
                values = np.empty(0)
            if values.shape != flat.shape:
                values = np.asarray([function(float(x)) for x in flat])
        if values.shape != flat.shape:
            raise ValueError(
                f"{name} must return one number per frequency. A matrix would be a bath that "
                "mixes flavours, which is given as Lead(band, couples_to=...)"
            )
        return finite_array(name, values).reshape(omega.shape)

    return evaluate


def _fit(function: Callable[[Array], Array], middle: Array, half: Array) -> Array:
    reach = np.maximum(half - 4 * np.spacing(abs(middle) + half), 0)  # the hair survives rounding
    return function(middle[:, None] + reach[:, None] * NODES) @ TO_LEGENDRE.T


def _misfit(coefficients: Array) -> Array:
    return abs(coefficients[:, -2:]).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A piecewise polynomial. `powers[k, i]` multiplies x^k on panel i, where 0 < x < 1."""

    edges: Array
    powers: Array

    @classmethod
    def linear(cls, x: Array, y: Array) -> "Piecewise":
        keep = np.diff(x) > 0  # a repeated point is a step
        return cls(np.r_[x[:-1][keep], x[-1]], np.array([y[:-1][keep], np.diff(y)[keep]]))

    @classmethod
    def sample(
        cls, function: Callable[[Array], Array], edges: Array, precision: float = 1e-10
    ) -> "Piecewise":
        """Refine the panels between `edges` until they match `function`."""
        lengths = np.diff(edges)
        means = abs(_fit(function, edges[:-1] + lengths / 2, lengths / 2)[:, 0])
        peak = np.quantile(means[means > 0], 0.9) if means.any() else 0.0
        negligible = 1e-15 * peak * np.median(lengths)

        def too_long(middle: Array, half: Array) -> Array:
            fit = _fit(function, middle, half)
            misfit = _misfit(fit)
            is_poor = misfit > precision * np.maximum(peak, abs(fit[:, 0]))
            return is_poor & (misfit * half > negligible)

        edges = bisect(edges, too_long)
        half = np.diff(edges) / 2
        return cls(edges, _LEGENDRE_TO_POWERS @ _fit(function, edges[:-1] + half, half).T)

    def __call__(self, omega: Array) -> Array:
        inside = np.clip(omega, self.edges[0], self.edges[-1])
        panel = np.clip(np.searchsorted(self.edges, inside, "right") - 1, 0, len(self.edges) - 2)
        x = (inside - self.edges[panel]) / (self.edges[panel + 1] - self.edges[panel])
        values = polynomial.polyval(x, self.powers.take(panel, 1), False)
        return np.where(inside == omega, values, 0.0)

    @cached_property
    def _panel_integrals(self) -> PPoly:
        # In the panel's number as the variable, so that no unit of energy can overflow.
        scaled = self.powers[::-1] * np.diff(self.edges)
        return PPoly(scaled, np.arange(len(self.edges), dtype=float)).antiderivative()

    def integral(self, omega: Array) -> Array:
        return self._panel_integrals(np.interp(omega, self.edges, np.arange(len(self.edges))))

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        """Where the function is sharp, down to `resolution`, the strongest places first.

        The test is on the integral, in which no spike can hide between two samples.
        """
        probes = self.edges[:: 1 + len(self.edges) // 512]
        weight = np.max(self.integral(probes + resolution) - self.integral(probes - resolution))
        noise = 1e-13 * float(self.integral(self.edges[-1]))

        def too_long(middle: Array, half: Array) -> Array:
            misfit = _misfit(_fit(self.integral, middle, half))
            return (misfit > max(tolerance * weight, noise)) & (half > resolution / 2)

        # A fixed offset keeps the cuts off round numbers, where a kink would pass for an edge.
        low, high = self.edges[[0, -1]]
        ends = np.array([low - 0.0137 * (high - low), high + 0.0291 * (high - low)])
        edges = bisect(ends, too_long)
        half = np.diff(edges) / 2
        neighbours = np.pad(half, 1, constant_values=np.inf)
        shortest = half < 1.5 * np.minimum(neighbours[:-2], neighbours[2:])
        middle, half = (edges[:-1] + half)[shortest], half[shortest]
        order = np.argsort(-_misfit(_fit(self.integral, middle, 3 * half)) / half, kind="stable")
        return list(zip(middle[order], half[order] / 4))
