"""Reading formats 3 and 4, which kept no account of what fits and iterations leave open.

A kind may lack its last fields there, which then take their defaults.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..influence.options import BuildOptions
from ..leads.matsubara import CONTINUATION, Matsubara
from ..leads.poles import Poles
from ..leads.rivals import fits_of
from ..leads.sampling import REACH, Frequencies
from ..results.evolution import Result
from ..results.steady import SteadyState
from ..solvers.setup.setup import Numerics, Setup
from ..solvers.setup.thermal import Thermal
from .kinds import KINDS as CURRENT
from .kinds import Kind

_FREQUENCIES, _RADIUS = 100, 5.0  # of the data, which were not stored; the radius over the residual


def _build_options(*fields: Any) -> BuildOptions:
    """The ninth field told the bonds of format 1, which folded nothing in, from later ones."""
    return BuildOptions(*fields[:8], *fields[9:])


def _setup(*fields: Any) -> Setup:
    """The error of an analytic continuation is now measured."""
    setup = Setup(*fields)
    return replace(setup, unknowns=tuple(x for x in setup.unknowns if x != CONTINUATION))


def _thermal(*fields: Any) -> Thermal:
    """What Matsubara data left open is found from their fit, on a usual number of frequencies."""
    without_fits: Any = *fields[:5], (), *fields[6:]
    setup, residual = Thermal(*without_fits), fields[5]
    if not residual:
        return setup
    sampling = Frequencies(np.pi / setup.beta * np.arange(1, 2 * _FREQUENCIES, 2))
    seen = abs(setup.bath.energies) <= REACH * sampling.highest  # the rest are of other leads
    particles = Poles(setup.bath.energies[seen], setup.bath.couplings[seen, : len(setup.flavours)])
    return replace(setup, fits=(fits_of(sampling, particles, _RADIUS * residual, residual),))


def _with_numerics(name: str, cls: type) -> Kind:
    """A result that came from format 1 had none, since it could not be refined."""
    return replace(CURRENT[name], build=lambda *x: cls(*x[:-1], x[-1] or Numerics()))


KINDS = CURRENT | {
    "matsubara": Kind(Matsubara, "omega_n delta"),
    "build_options": Kind(
        BuildOptions,
        "method max_bond cutoff horizon epsilon kernel boost tau_cap closed centre "
        "strength separate",
        _build_options,
    ),
    "setup": replace(CURRENT["setup"], build=_setup),
    "thermal": Kind(Thermal, CURRENT["thermal"].attributes.replace("fits", "residual"), _thermal),
    "result": _with_numerics("result", Result),
    "steady_state": _with_numerics("steady_state", SteadyState),
}
