"""Building the influence functional of one lead, or of several merged."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..baths.base import Memo, OperatorBath, Place, Run, baths_of
from ..baths.bosons.spectra import BosonBath
from ..baths.fishman_white.gaussian import GaussianInfluence
from ..baths.given.functional import InfluenceFunctional, assembled, lazy_arrays
from ..baths.modes.bath import default_horizon, lasting_memories, warn_of_memory, with_window
from ..baths.options import KERNELS, BuildOptions
from ..baths.placement import is_paired, placed, running
from ..baths.two_time.lead import TwoTimeLead
from ..common import Grid, checks, one_thread, warn, with_progbar
from ..impurity.frames import Frame
from ..leads.energies import zero_of_energy
from ..leads.lead import Driving, Lead, Reservoir, is_fitted, is_plain, present, reservoir_of
from ..leads.matsubara import CONTINUATION
from ..solvers.setup.lead_list import BATH_OF_METHOD

_ALONE = TwoTimeLead, BosonBath, OperatorBath


@with_progbar
@one_thread()
def influence_functional(
    lead: Lead | TwoTimeLead | BosonBath | Sequence[Lead],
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
) -> Any:
    """The influence functional of a lead, or the merged one of a list of leads.

    A magnet, or channels of unequal strength, have several: without `flavour` they come as a dict,
    which goes into a list of leads as it is. Each remembers the mode that it hangs on.

    Parameters
    ----------
    lead
        A `Lead`, a list of them, a `TwoTimeLead` or a `BosonBath`.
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

    Returns
    -------
    An `InfluenceFunctional`, or a dict of them by flavour.

    Examples
    --------
    >>> qif.influence_functional([left, right], dt=0.1, steps=20, max_bond=16).steps
    20
    """
    options = BuildOptions(method, max_bond, cutoff, horizon, epsilon, kernel, boost)
    grid, memo = Grid.uniform(dt, steps), Memo()
    (first, *others) = lead if isinstance(lead, list | tuple) and lead else [lead]
    if isinstance(first, _ALONE) and not others:
        return _alone(first, grid, options, flavour)
    given = _listed(lead)
    leads, frame = _on_own_modes(given, grid)
    description = ", ".join([*map(repr, given), f"method={method!r}", *options.given])

    def built(flavour: str | None, served: tuple[str, ...] | None) -> InfluenceFunctional:
        reservoirs = _reservoirs(leads, flavour)
        centre = 0.0 if frame and frame.paired.any() else zero_of_energy(present(reservoirs))
        driving = Driving.of(leads, reservoirs, grid)
        own = replace(options, centre=centre).driven(driving)
        own = with_window(own, reservoirs, 0.0, float(dt), None)
        if method == "modes" and not horizon:
            own = replace(own, horizon=min(grid.t_max, default_horizon(memo, reservoirs, own)))
        bath = BATH_OF_METHOD[method](reservoirs=reservoirs, options=own)
        influence = bath.influence(Run(grid, memo=memo, driving=driving))
        warn_of_memory(lasting_memories(memo, filter(None, [influence.generator])))
        arrays = list(lazy_arrays(influence))
        return assembled(arrays, float(dt), method, served, description, influence, frame)

    if flavour is not None or all(map(is_plain, given)):
        return built(flavour, _served(leads, flavour))
    alike: dict[Any, list[str]] = {}
    for name in dict.fromkeys(name for each in leads for name in each.flavours or _names(given)):
        alike.setdefault(_reservoirs(leads, name), []).append(name)
    made = [built(names[0], tuple(names)) for names in alike.values()]
    return {name: mps for mps in made for name in mps.flavours} if made[1:] else made[0]


def gaussian_influence(
    lead: Lead | Sequence[Lead],
    dt: float,
    steps: int,
    *,
    kernel: str = "floquet",
    flavour: str | None = None,
) -> GaussianInfluence:
    """The uncompressed influence functional, as a Gaussian state.

    Parameters
    ----------
    lead, dt, steps, kernel, flavour
        As for `influence_functional`.

    Returns
    -------
    An object with its `kernel`, its `correlations` and its `circuit(epsilon)`.

    Examples
    --------
    >>> qif.gaussian_influence(lead, dt=0.1, steps=5).correlations.shape
    (20, 20)
    """
    checks.choice("kernel", kernel, KERNELS)
    grid = Grid.uniform(dt, steps)
    leads, _ = _on_own_modes(given := _listed(lead), grid)
    if flavour is None and any(map(is_paired, given)):  # both modes have the same
        flavour = next(each.flavours[0] for each in given if each.flavours and is_paired(each))
    reservoirs = _reservoirs(leads, flavour)
    return GaussianInfluence(reservoirs, grid, Driving.of(leads, reservoirs, grid), kernel)


def _alone(entry: Any, grid: Grid, options: BuildOptions, flavour: str | None) -> Any:
    """The functional of a bath that merges with nothing."""
    name, served = type(entry).__name__, getattr(entry, "flavours", ())
    if options.method != "modes":
        raise ValueError(f"A {name} needs method='modes'")
    if flavour is not None and served is not None and flavour not in served:
        raise ValueError(f"flavour={flavour!r} is not served by {entry!r}: leave it out")
    bath = baths_of(entry, Place(served or ("any",), options))[0]
    operator = None if bath.operator is None else np.asarray(bath.operator)
    bath = replace(bath, operator=operator, options=replace(bath.options, horizon=options.horizon))
    run = Run(grid, duration=grid.t_max, grids=(grid,), operator=bath.operator)
    influence = bath.influence(run)
    described = served or None, ", ".join([repr(entry), *options.given])
    arrays = list(lazy_arrays(influence))
    return assembled(arrays, float(grid.widths[0]), "modes", *described, influence)


def _listed(lead: Any) -> list[Lead]:
    leads: list[Any] = list(lead) if isinstance(lead, list | tuple) else [lead]
    for each in (x for x in leads if isinstance(x, _ALONE)):
        raise ValueError(
            f"A {type(each).__name__} merges with nothing: give it to influence_functional alone"
        )
    if not leads or not all(isinstance(each, Lead) for each in leads):
        raise TypeError(f"lead must be a Lead(band, beta=...) or a list of them, got {lead!r}")
    if any(map(is_fitted, leads)):
        warn(CONTINUATION)
    return leads


def _names(leads: list[Lead]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for each in leads for name in each.flavours or ()))


def _on_own_modes(leads: list[Lead], grid: Grid) -> tuple[list[Lead], Frame | None]:
    found = placed(leads, _names(leads))
    if len({each.group for each in found}) > 1:
        raise ValueError(
            "These leads hang on different modes, so they cannot be merged: build one influence "
            "functional for each"
        )
    frame = found[0].frame
    for lead in filter(is_paired, leads):
        frame = frame and running(frame, lead, grid)
    return [each.lead for each in found], frame


def _reservoirs(leads: list[Lead], flavour: str | None) -> tuple[Reservoir | None, ...]:
    reservoirs = tuple(reservoir_of(each, flavour) for each in leads)
    if flavour is None and len({frozenset(each.flavours or ()) for each in leads}) > 1:
        raise ValueError("These leads serve different flavours: pass flavour= to merge them")
    if not any(reservoirs):
        raise ValueError(f"flavour={flavour!r} is not served by {leads!r}")
    return reservoirs


def _served(leads: list[Lead], flavour: str | None) -> tuple[str, ...] | None:
    """The flavours for which these leads are the same as for `flavour`."""
    alike = len({frozenset(each.flavours or ()) for each in leads}) == 1
    if alike and not any(isinstance(each.band, dict) for each in leads):
        return leads[0].flavours
    return (str(flavour),)
