"""The energies of a problem: where their zero lies, and the fastest that a step must resolve."""

from collections.abc import Sequence

import numpy as np

from ..common.checks import Array
from ..impurity.model import addition_energies
from ..impurity.operators import conserves_number
from ..leads.lead import Reservoir
from ..leads.quadrature import middle_of


def zero_of_energy(hamiltonians: Array, reservoirs: Sequence[Reservoir], scale: float) -> float:
    """The middle of the bands, unless the impurity lies far from it and in one place.

    A step's error grows with the impurity's distance from this zero, and not with the bands'.
    """
    if not reservoirs or not conserves_number(hamiltonians):
        return 0.0
    sample = hamiltonians[:: 1 + len(hamiltonians) // 4]
    flavours = range(hamiltonians.shape[-1].bit_length() - 1)
    energies = np.concatenate([addition_energies(h, f) for h in sample for f in flavours])
    own, middle = (energies.min() + energies.max()) / 2, middle_of(reservoirs)
    if all(r.band.levels() is not None for r in reservoirs) and abs(middle) < 10 * reach(
        reservoirs, middle, scale
    ):
        return 0.0
    is_far = abs(own - middle) > np.ptp(energies) + 4 * scale
    return float(own if is_far else middle)


def reach(reservoirs: Sequence[Reservoir], centre: float, scale: float) -> float:
    """How far from `centre` the bands have their edges, peaks and Fermi levels."""
    marks = [x for r in reservoirs for x in r.features(scale, 1e-2) if scale]
    return max([scale, *(abs(x - centre) + 2 * width for x, width in marks)])


def beyond_tails(
    reservoirs: Sequence[Reservoir], centre: float, rate: float, t_max: float
) -> float:
    """A rate at whose steps the bands' tails, aliased onto a far state, pump little into it."""
    continua, alias = [r for r in reservoirs if r.band.levels() is None], np.array([-8.0, 8.0])
    while t_max * sum(r.gamma(centre + alias * rate).sum() for r in continua) > 0.3:
        rate *= 2**0.5
    return rate
