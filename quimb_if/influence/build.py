"""Building the influence functional of one lead, or of several merged."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..common import checks
from ..common.grid import Grid
from ..common.progress import with_progbar
from ..leads.fillings import Fermi
from ..leads.lead import Driving, Lead, Reservoir, reservoir_of
from ..leads.quadrature import middle_of
from .fishman_white.build import fishman_white_influence
from .fishman_white.gaussian import GaussianInfluence
from .functional import InfluenceFunctional, assembled, lazy_arrays
from .influence import Influence
from .modes.build import ModeBuilder, present
from .modes.influence import ModeInfluence
from .options import KERNELS, BuildOptions


def build_influence(
    leads: Sequence[Lead],
    reservoirs: tuple[Reservoir | None, ...],
    grid: Grid,
    options: BuildOptions,
    builder: ModeBuilder,
) -> Influence:
    driving = Driving.of(leads, reservoirs, grid)
    if options.method == "fishman-white":
        return fishman_white_influence(reservoirs, grid, driving, options)
    strength = 1.0 if driving is None else driving.strength
    generator = builder.generator(
        reservoirs, grid.t_max, options, separate=driving is not None, strength=strength
    )
    return ModeInfluence(generator, grid, driving)


@with_progbar
def influence_functional(
    lead: Lead | Sequence[Lead],
    dt: float,
    steps: int,
    *,
    max_bond: int | None = None,
    cutoff: float | None = None,
    method: str = "modes",
    flavour: str | None = None,
    horizon: float | None = None,
    epsilon: float | None = None,
    kernel: str | None = None,
    boost: float | None = None,
    progbar: bool | None = None,
) -> InfluenceFunctional:
    """The influence functional of a lead, or the merged one of a list of leads.

    Parameters
    ----------
    dt, steps
        The time grid. `dt` must resolve the energies of the impurity, not those of the band.
    max_bond, cutoff
        The most states in the bond, and the least relative weight of one. Without `max_bond`,
        `cutoff` alone decides, and defaults to 1e-3 ("modes") or 1e-5 ("fishman-white").
    method
        "modes" (fast, one shared site tensor) or "fishman-white" (the paper's).
    flavour
        Whose functional to build, where the bands or the leads differ by flavour.
    horizon
        For "modes": the time over which the lead's memory is fitted. By default the length of
        the run, and at most 20 / Gamma.
    epsilon, kernel, boost
        For "fishman-white": the circuit's threshold (1e-12; 0 is exact); "floquet" (exact) or
        "continuum" (order dt^2); and the weight of an exchange in the truncation (1 is the
        paper's).
    """
    options = BuildOptions(method, max_bond, cutoff, horizon, epsilon, kernel, boost)
    grid, builder = Grid.uniform(dt, steps), ModeBuilder()
    leads, reservoirs = _reservoirs(lead, flavour)
    options = replace(options, centre=_own_centre(present(reservoirs)))
    influence = build_influence(leads, reservoirs, grid, options, builder)
    if isinstance(influence, ModeInfluence):
        builder.doubt_memory(influence.generator)
    builder.warn()
    description = ", ".join([*map(repr, leads), f"method={method!r}", *options.given])
    arrays, served = list(lazy_arrays(influence)), _served(leads, flavour)
    return assembled(arrays, float(dt), method, served, description, influence)


def gaussian_influence(
    lead: Lead | Sequence[Lead],
    dt: float,
    steps: int,
    *,
    kernel: str = "floquet",
    flavour: str | None = None,
) -> GaussianInfluence:
    """The uncompressed influence functional, with its `kernel`, `correlations` and `circuit`."""
    checks.choice("kernel", kernel, KERNELS)
    grid = Grid.uniform(dt, steps)
    leads, reservoirs = _reservoirs(lead, flavour)
    return GaussianInfluence(reservoirs, grid, Driving.of(leads, reservoirs, grid), kernel)


def _reservoirs(
    lead: Lead | Sequence[Lead], flavour: str | None
) -> tuple[list[Lead], tuple[Reservoir | None, ...]]:
    leads: list[Any] = list(lead) if isinstance(lead, list | tuple) else [lead]
    if not leads or not all(isinstance(each, Lead) for each in leads):
        raise TypeError(f"lead must be a Lead(band, beta=...) or a list of them, got {lead!r}")
    reservoirs = tuple(reservoir_of(each, flavour) for each in leads)
    if flavour is None and len({frozenset(each.flavours or ()) for each in leads}) > 1:
        raise ValueError("These leads serve different flavours: pass flavour= to merge them")
    if not any(reservoirs):
        raise ValueError(f"flavour={flavour!r} is not served by {lead!r}")
    return leads, reservoirs


def _own_centre(reservoirs: list[Reservoir]) -> float:
    """The zero of energy, for an impurity that is not known yet: 0, unless all lies far from it."""
    middle = middle_of(reservoirs)
    marks = [(x, width) for r in reservoirs for x, width in r.features(np.inf, 1e-2)]
    extent = max((abs(x - middle) + 2 * width for x, width in marks), default=0.0)
    fermi = [r.mu for r in reservoirs if isinstance(r.filling, Fermi) and r.filling.beta]
    is_far = abs(middle) > extent > 0 and all(abs(mu - middle) < abs(mu) for mu in fermi)
    return middle if is_far and all(r.band.levels() is None for r in reservoirs) else 0.0


def _served(leads: list[Lead], flavour: str | None) -> tuple[str, ...] | None:
    """The flavours for which these leads are the same as for `flavour`."""
    alike = len({frozenset(each.flavours or ()) for each in leads}) == 1
    if alike and not any(isinstance(each.band, dict) for each in leads):
        return leads[0].flavours
    return (str(flavour),)
