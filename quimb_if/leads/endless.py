"""An endless band as white noise, which has no memory, and a remainder that modes can carry.

At high energies such a band has the constant `plateau`, and on average over both ends an even
filling. That white part gives C(t) a delta function, which is a Lindblad term. Of a flat band only
the Fermi edge then remains, whose C(t) is -i gamma / (2 beta sinh(pi t / beta)).

Each octave of that 1 / t would cost a mode. So the filling is faded into the even one beyond a
`Window`, by a factor w(x) that overshoots on its way down. To leading orders the fading changes
any result by the integrals of (1 - w^2) / x^2, (1 - w) / x^3 and (1 - w^2) / x^4, and w makes all
three vanish.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..common import Array
from .bands import BandShape, WideBand
from .fillings import Fermi, SampledFilling
from .lead import Reservoir
from .piecewise import Feature, Piecewise, graded
from .quadrature import correlations

_NUMERATOR = 1, 6, 15.93019256, -6.85752878, 64.70516095  # of w, in powers of x^2
_TAILS = 1e4  # times the reach of a window: where the quadrature of a remainder stops

Signed = list[tuple[float, Reservoir]]  # a sum of reservoirs, each with its sign


class Window(NamedTuple):
    """The energies, within about `reach` of `centre`, at which a filling is kept as it is."""

    centre: float
    reach: float


def fading(x: Array) -> Array:
    """The factor w, at a distance of x times the reach."""
    return polyval(x**2, _NUMERATOR) / (1 + x**2) ** 6


@dataclass(frozen=True)
class Faded(BandShape):
    """A band times the `fading` of a window."""

    band: BandShape
    window: Window

    def density(self, omega: Array) -> Array:
        return self.band.density(omega) * fading((omega - self.window.centre) / self.window.reach)

    def mesh(self) -> Array:
        (centre, reach), own = self.window, self.band.mesh()
        edges = graded(centre, reach / 4, centre - _TAILS * reach, centre + _TAILS * reach)
        return np.union1d(edges, own[(edges[0] < own) & (own < edges[-1])])

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        centre, reach = self.window
        return [*self.band.features(resolution, tolerance), (centre, reach / 4), (centre, reach)]


def far_filling(reservoir: Reservoir) -> float:
    """The mean of the fillings at the two ends of a band."""
    if isinstance(reservoir.filling, Fermi):
        return 0.5
    return float(reservoir.filling(reservoir.band.mesh()[[0, -1]]).mean())


def white_rates(reservoir: Reservoir | None) -> Array:
    """The rates at which the white part empties the impurity, and fills it."""
    if reservoir is None or not reservoir.plateau:
        return np.zeros(2)
    return reservoir.plateau * np.array([1 - (filling := far_filling(reservoir)), filling])


def remainder(reservoir: Reservoir, window: Window | None) -> Signed:
    """All of a reservoir but its white part. Only the first term depends on mu and T."""
    if not (window and reservoir.plateau):
        return [(1.0, reservoir)]
    band, own = reservoir.band, window._replace(centre=window.centre - reservoir.shift)
    even = SampledFilling(Piecewise(band.mesh()[[0, -1]], np.full((1, 1), far_filling(reservoir))))
    faded = replace(reservoir, band=Faded(band, own))
    found = [(1.0, faded), (-1.0, replace(faded, filling=even))]
    if not reservoir.is_flat:  # such a band departs from its plateau at all energies
        own = own._replace(reach=_TAILS * own.reach)
        for sign, each in ((1.0, band), (-1.0, WideBand(band.plateau))):
            found.append((sign, replace(reservoir, band=Faded(each, own), filling=even)))
    return found


def memory(parts: Signed, times: Array) -> Array:
    """C^>(t) and C^<(t) of a sum of reservoirs."""
    return sum(factor * correlations(part, times) for factor, part in parts)
