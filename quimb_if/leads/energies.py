"""Where the leads lie on the axis of energy."""

from collections.abc import Sequence

import numpy as np

from ..common import Array
from .fillings import Fermi
from .lead import Reservoir
from .quadrature import whole_bath


def zero_of_energy(
    reservoirs: Sequence[Reservoir], energies: Array | None = None, scale: float = 0.0
) -> float:
    """The middle of the bands, unless the impurity's addition `energies` all lie far from it.

    A step's error grows with the impurity's distance from this zero, and not with the bands'. An
    impurity that is not known yet is taken to lie near 0, unless the leads plainly do not.
    """
    if any(r.plateau for r in reservoirs):  # an endless band has no middle but its Fermi level
        edges = [r.mu for r in reservoirs if isinstance(r.filling, Fermi) and r.filling.beta]
        middle = (min(edges, default=0.0) + max(edges, default=0.0)) / 2
        return middle if energies is None else _nearer(middle, energies, scale)
    if not (bath := whole_bath(reservoirs)).weights.size:
        return 0.0
    shares = np.diff(np.clip(np.cumsum(bath.weights) / bath.weights.sum(), 0.1, 0.9), prepend=0.1)
    middle = float(np.average(bath.energies, weights=shares))  # less a tenth in either tail
    middle *= bool(abs(middle) > 1e-9 * shares @ abs(bath.energies))
    discrete = [r.band.levels() is not None for r in reservoirs]
    if energies is None:
        fermi = [r.mu for r in reservoirs if isinstance(r.filling, Fermi) and r.filling.beta]
        is_far = abs(middle) > reach(reservoirs, middle, np.inf) > 0 and not any(discrete)
        return middle * (is_far and all(abs(mu - middle) < abs(mu) for mu in fermi))
    if all(discrete) and abs(middle) < 10 * max(scale, reach(reservoirs, middle, scale)):
        return 0.0
    return _nearer(middle, energies, scale)


def _nearer(middle: float, energies: Array, scale: float) -> float:
    """The `middle` of the leads, or that of the impurity's `energies` if they all lie far off."""
    own = (energies.min() + energies.max()) / 2
    return float(own if abs(own - middle) > np.ptp(energies) + 4 * scale else middle)


def reach(reservoirs: Sequence[Reservoir], centre: float, resolution: float) -> float:
    """How far from `centre` the bands have their edges, peaks and Fermi levels."""
    if any(r.plateau for r in reservoirs):
        return np.inf
    marks = [x for r in reservoirs for x in r.features(resolution, 1e-2)]
    return max((abs(x - centre) + 2 * width for x, width in marks), default=0.0)
