"""Starting from an earlier result: its setup, under the leads as they are now."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from ...common.checks import Array
from ...engine.checkpoint import Checkpoint
from ...impurity.frames import Frame, same_modes
from ...influence.modes.build import options_of
from ...influence.options import BuildOptions
from ...leads.derived import Paired
from ...leads.lead import Driving, Reservoir
from ...leads.two_time import TwoTimeLead, extends
from .bosons import Bosons, Ladder
from .lead_list import LeadList, Leads
from .segment import Segment
from .setup import Bath, Numerics, Setup


@dataclass(frozen=True, eq=False)
class Earlier:
    """What a result hands on: how its last run was made, and where each of its runs ended."""

    setup: Setup
    numerics: Numerics
    ends: dict[Numerics, Checkpoint]
    rho: Array
    finest: Callable[[], Checkpoint]  # the end of that run, which it may yet have to make


def continued_leads(earlier: Setup, leads: Leads, merge: bool | None) -> LeadList:
    """Merged as they were, unless `merge` says otherwise."""
    was_merged = _is_merged(earlier.baths)
    merge = was_merged if merge is None else merge
    found = LeadList(leads, earlier.flavours, merge, earlier.voltage, not earlier.is_apart)
    # Superconductors that share a functional must have been alike all along.
    if (now := _junctions(found.baths(BuildOptions()))) and now != _junctions(earlier.baths):
        found = LeadList(leads, earlier.flavours, merge, None)
    found.require_stationary_functionals()
    return found


def _is_merged(baths: Sequence[Bath]) -> bool:
    count = max((x.span.stop for x in baths), default=0)
    return all(len(x.reservoirs) == count for x in baths if x.reservoirs)


def _two_times(before: Sequence[Bath], now: Sequence[Bath]) -> dict[tuple[int, int], TwoTimeLead]:
    """Those of now, by flavour and number. They may be longer than they were."""
    old, new = (
        {(x.flavour, x.first_lead): x.two_time for x in each if x.two_time}
        for each in (before, now)
    )
    if old.keys() != new.keys() or not all(extends(new[key], old[key]) for key in old):
        raise ValueError(
            "initial had another TwoTimeLead than this run. Its clock does not restart: pass the "
            "same one, or one that goes on from it on the same grid"
        )
    return new


def _junctions(baths: Sequence[Bath]) -> list[list[tuple[int, float, complex]]]:
    """The superconductors that are merged with others: their numbers, angles and couplings."""
    merged = (
        [(k, r.band.angle, r.coupling) for k, r in x.leads.items() if isinstance(r.band, Paired)]
        for x in baths
    )
    return [each for each in merged if each[1:]]


def continued(earlier: Earlier, leads: LeadList, options: BuildOptions, controlled: bool) -> Setup:
    """Its segments, on baths that suit `leads` and `options`.

    A plain run goes on from the finest run so far, and a study from the coarser of its two.
    """
    setup, last = earlier.setup, earlier.numerics
    now = leads.baths(options)
    _check_leads(setup, now)
    halvings = max(last.halvings - controlled, 0)
    segments = [replace(each, halvings=each.halvings + halvings) for each in setup.segments]
    ends = {replace(k, halvings=k.halvings - halvings): x for k, x in earlier.ends.items()}
    if controlled:
        baths = list(setup.baths)
    else:
        ends = {} if setup.has_two_times else {Numerics(): earlier.finest()}
        baths = [_overridden(bath, options) for bath in setup.baths]
    if two_times := _two_times(baths, now):  # their modes look ahead to the run's end, which moves
        baths, ends = (
            [replace(x, two_time=x.two_time and two_times[x.flavour, x.first_lead]) for x in baths],
            {},
        )
    frames = {k: x.frame for x in now for k in x.leads}
    stays = all(same_modes([x.frame, frames[k]]) for x in baths for k in x.leads if k in frames)
    stays &= _junctions(baths) == _junctions(now)
    was_merged = _is_merged(baths)
    if not stays or (leads.merge != was_merged and not leads.functionals and leads.given[1:]):
        moved = [_moved(bath, baths) for bath in now]
        segments, baths, ends = [_regrouped(x, baths, moved) for x in segments], moved, {}
    known = {(len(segments), numerics): end for numerics, end in ends.items()}
    return replace(setup, baths=tuple(baths), segments=tuple(segments), ends=known)


def with_bosons(
    setup: Setup, last: Numerics, now: Sequence[Bosons], ladder: Ladder, controlled: bool
) -> Setup:
    """They must be the ones that it had. A plain run keeps the bonds and levels of the last."""
    if (given := setup.ladder.given) != ladder.given:
        raise ValueError(
            f"initial has the bosons {dict(zip(given.names, given.levels))}, and the impurity "
            "others: give both the same modes and levels"
        )
    if [x.lead for x in setup.bosons] != [x.lead for x in now] or any(
        not new.reservoir
        or old.reservoir.difference(new.reservoir)  # type: ignore[union-attr]
        or abs(old.operator - new.operator).max() > 1e-12 * old.size
        for old, new in zip(setup.bosons, now)
    ):
        raise ValueError(
            "initial had other baths of bosons than this run. A correlated start holds their "
            "state: pass them in the same places, with the same J, beta and couples_to"
        )
    ladder = replace(setup.ladder, may_grow=setup.ladder.may_grow and ladder.may_grow)
    if controlled:
        return replace(setup, ladder=ladder)
    bosons = []
    for old, new in zip(setup.bosons, now):
        built, options = old.built.generator, new.options
        bond = options.max_bond or (None if options.cutoff else built.max_bond)
        options = replace(options, max_bond=bond, horizon=built.horizon)
        bosons.append(replace(old, options=options))
    return replace(setup, bosons=tuple(bosons), ladder=ladder.climbed(last.more_levels))


def _overridden(bath: Bath, given: BuildOptions) -> Bath:
    """With the settings that the user gives now, and those of its last run for the rest."""
    built: Any = bath.built
    own = (
        replace(bath.options, max_bond=len(built.widest_bond))
        if bath.two_time
        else options_of(built.generator)
    )
    bond = given.max_bond or (None if given.cutoff else own.max_bond)
    own = replace(own, max_bond=bond, cutoff=given.cutoff, horizon=given.horizon or own.horizon)
    return replace(bath, options=own)


def _moved(bath: Bath, before: Sequence[Bath]) -> Bath:
    """A newly placed bath, with the constant coupling and shift that its leads began with."""
    began = {k: r for each in before for k, r in each.leads.items()}
    reservoirs = tuple(
        r and replace(r, coupling=began.get(k, r).coupling, shift=began.get(k, r).shift)
        for k, r in enumerate(bath.reservoirs, bath.first_lead)
    )
    alike = (x for x in before if bool(x.two_time) == bool(bath.two_time))
    return replace(bath, reservoirs=reservoirs, options=next(alike).options)


def _regrouped(segment: Segment, before: Sequence[Bath], now: Sequence[Bath]) -> Segment:
    """The same drives, for other baths of the same leads."""
    columns, running = {}, {}
    for bath, driving, frame in zip(before, segment.drivings, segment.frames):
        for k, r in bath.leads.items():
            if driving:
                columns[k] = [x[:, k - bath.first_lead] for x in vars(driving).values()]
            if isinstance(r.band, Paired):
                running[k] = frame

    @cache
    def driving_of(first: int, count: int) -> Driving | None:
        leads = range(first, first + count)
        if (some := next((columns[k] for k in leads if k in columns), None)) is None:
            return None
        idle = [np.full_like(x, value) for x, value in zip(some, (1, 0, 1, 0))]
        return Driving(*map(np.transpose, zip(*(columns.get(k, idle) for k in leads))))

    drivings = tuple(driving_of(x.first_lead, len(x.reservoirs)) for x in now)
    frames = {
        x.entry: replace(running[k], modes=x.frame.modes)  # type: ignore[type-var]
        for x in now
        for k in x.leads
        if k in running and x.frame
    }
    return replace(
        segment, drivings=drivings, frames=tuple(frames.get(x.entry, x.frame) for x in now)
    )


def _on_own_mode(reservoir: Reservoir, mode: Array) -> tuple[Reservoir, Array]:
    """A superconductor as it would be alone."""
    if not isinstance(band := reservoir.band, Paired):
        return reservoir, mode
    turn = np.repeat(np.exp([-0.5j * band.angle, 0.5j * band.angle]), len(mode) // 2)
    return replace(reservoir, band=replace(band, angle=0.0)), mode * turn


def _check_leads(setup: Setup, now: Sequence[Bath]) -> None:
    """However the leads are placed, each band must be on the modes that it was on."""
    plain, count = Frame.plain(setup.flavours), len(setup.flavours)
    before, after = (
        [
            (k, *_on_own_mode(r, (x.frame or plain).modes[x.flavour]))
            for x in baths
            for k, r in x.leads.items()
            if setup.builder.scale([r])
        ]
        for baths in (setup.baths, now)
    )
    if (numbers := sorted(x[0] for x in before)) != sorted(x[0] for x in after):
        raise ValueError(
            f"initial had the leads {sorted(set(numbers))}, on other flavours or in another number "
            "than this run: pass the same leads, in the same order"
        )
    for k, reservoir, mode in before:
        changes = [(reservoir.difference(r), other) for j, r, other in after if j == k]
        if not (modes := [other for changed, other in changes if not changed]):
            raise ValueError(
                f"Lead {k} has another {changes[0][0]} than in initial. A correlated start holds "
                "that lead's own state, so its band, beta and mu cannot change. For a bias step, "
                "keep the leads and add shift=+V/2 and shift=-V/2"
            )
        if not isinstance(reservoir.band, Paired):  # it serves the holes of its modes too
            modes += [np.roll(other.conj(), count) for other in modes]
        rest = mode - mode @ np.linalg.pinv(modes) @ modes
        if abs(rest).max() > 1e-8:
            raise ValueError(
                f"Lead {k} hangs on other modes than in initial: its flavours, couples_to, axis "
                "and phase cannot change"
            )
