"""How a band is filled: thermally, or by any function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from ..common import Array
from .bands import BandShape
from .piecewise import Feature, Piecewise, graded, vectorised

_FARTHEST = 1e8  # times gamma of an endless band: where a filling may still vary


@dataclass(frozen=True)
class Fermi:
    """The Fermi function."""

    beta: float
    mu: float

    def __call__(self, omega: Array) -> Array:
        if np.isinf(self.beta):
            return np.heaviside(self.mu - omega, 0.5)
        return expit(self.beta * (self.mu - omega))

    def slope(self, omega: Array, mu: float, temperature: float) -> Array:
        """The derivative of the filling, when mu and the temperature change at these rates."""
        x = self.beta * (omega - self.mu)
        return self.beta * expit(x) * expit(-x) * (mu + temperature * x)

    def mesh(self, low: float, high: float) -> Array:
        return graded(self.mu, 2 / self.beta if self.beta else 0.0, low, high)

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        return [(self.mu, 1 / self.beta)] if self.beta else []


@dataclass(frozen=True, eq=False)
class SampledFilling:
    """A filling that is known only through its values."""

    curve: Piecewise

    @classmethod
    def of(cls, function: Callable[..., Any], bands: Sequence[BandShape]) -> "SampledFilling":
        """Sample a user's function over these bands, and check that it is a filling."""
        if not callable(function):
            raise TypeError(f"occupation must be a function of omega, got {function!r}")
        evaluate = vectorised("occupation(omega)", function)

        def occupation(omega: Array) -> Array:
            values = evaluate(omega)
            if (excess := abs(values - 0.5)).max() > 0.5 + 1e-12:
                worst = excess.argmax()
                raise ValueError(
                    f"occupation(omega) must lie between 0 and 1, but it is "
                    f"{values.flat[worst]:g} at omega={omega.flat[worst]:g}"
                )
            return values

        edges = np.unique(np.concatenate([band.mesh() for band in bands]))
        if all(band.levels() is not None for band in bands):
            # Only the levels' own values matter, and a step may sit right on one.
            edges = np.r_[edges, np.nextafter(edges[-1], np.inf) + abs(edges[-1])]
            return cls(Piecewise(edges, occupation(edges[:-1])[None]))
        if unit := max(band.plateau for band in bands):
            edges = _until_constant(occupation, edges, unit)
        cuts = max(1, 512 // len(edges))
        positions = np.arange(cuts * (len(edges) - 1) + 1) / cuts
        edges = np.unique(np.interp(positions, np.arange(len(edges)), edges))
        return cls(Piecewise.sample(occupation, edges))

    def __call__(self, omega: Array) -> Array:
        return np.clip(self.curve(np.clip(omega, *self.curve.edges[[0, -1]])), 0.0, 1.0)

    def mesh(self, low: float, high: float) -> Array:
        return np.unique(np.clip(self.curve.edges, low, high))

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        return self.curve.features(resolution, tolerance)


def _until_constant(occupation: Callable[[Array], Array], edges: Array, unit: float) -> Array:
    """The edges of an endless band, up to where the filling has reached its two limits."""
    points = np.linspace(edges[:-1], edges[1:], 65).T.ravel()
    values = occupation(points)
    varying = abs(values - np.where(points < 0, values[0], values[-1])) > 1e-6
    reach = 2 * abs(points[varying]).max(initial=unit)
    if reach > _FARTHEST * unit:
        raise ValueError(
            "On a WideBand, occupation(omega) must become constant at both ends, but it still "
            f"varies at |omega|={reach / 2:.1g}: use a FlatBand, or let it settle sooner"
        )
    return np.unique(edges.clip(-reach, reach))


Filling = Fermi | SampledFilling


def thermal(filling: Filling, coldest: float = np.inf) -> Fermi:
    """The same filling, with a beta of at most `coldest`."""
    if not isinstance(filling, Fermi):
        raise ValueError("This needs leads with beta and mu, but one has occupation=")
    return Fermi(min(filling.beta, coldest), filling.mu)
