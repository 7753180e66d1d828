"""Reading formats 3 and 4, which kept no account of what fits and iterations leave open."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..baths.options import BuildOptions
from ..leads.matsubara import CONTINUATION, Matsubara
from ..leads.poles import Poles
from ..leads.rivals import fits_of
from ..leads.sampling import REACH, Frequencies
from ..solvers.setup.problem import Problem
from .format5 import READERS_5

_FREQUENCIES, _RADIUS = 100, 5.0  # of the data, which were not stored; the radius over the residual


def _problem(unknowns: Any, **own: Any) -> Problem:
    """The error of an analytic continuation is now measured."""
    return READERS_5["setup"](unknowns=tuple(x for x in unknowns if x != CONTINUATION), **own)


def _thermal(residual: float, **own: Any) -> Problem:
    """What Matsubara data left open is found from their fit, on a usual number of frequencies."""
    count, fits = len(own["flavours"]), []
    if residual:
        sampling = Frequencies(np.pi / own["beta"] * np.arange(1, 2 * _FREQUENCIES, 2))
        bath = Poles.joined(own["leads"], 2 * count)
        seen = abs(bath.energies) <= REACH * sampling.highest  # the rest are of other leads
        particles = Poles(bath.energies[seen], bath.couplings[seen, :count])
        fits.append(fits_of(sampling, particles, _RADIUS * residual, residual))
    return READERS_5["thermal"](fits=tuple(fits), **own)


READERS_4: dict[str, Callable[..., Any]] = READERS_5 | {
    "matsubara": Matsubara,
    # `closed` told the bonds of format 1, which folded nothing in, from later ones.
    "build_options": lambda closed, **own: BuildOptions(**own),
    "setup": _problem,
    "thermal": _thermal,
}
