"""Starting from an earlier result: its problem, under the leads as they are now."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ...accuracy.numerics import Numerics
from ...baths.base import Bath
from ...baths.options import BuildOptions
from ...common import Array
from ...engine.sweep import Checkpoint
from ...impurity.frames import Frame, same_modes
from ...impurity.space import FockSpace
from ...leads.derived import Paired
from ...leads.lead import Driving, Reservoir
from .lead_list import LeadList, Leads
from .levels import LevelsAxis, ModeLevels
from .problem import Problem
from .segment import Segment


@dataclass(frozen=True, eq=False)
class Earlier:
    """What a result hands on: how its last run was made, and where each of its runs ended."""

    problem: Problem
    numerics: Numerics
    ends: dict[Numerics, Checkpoint]
    rho: Array
    finest: Callable[[], Checkpoint]  # the end of that run, which it may yet have to make


def continued_leads(
    earlier: Problem, leads: Leads, impurity: FockSpace, options: BuildOptions, merge: bool | None
) -> LeadList:
    """The leads of a continuation, which are merged as they were unless `merge` says otherwise."""
    merge = _is_merged(earlier.on_wires) if merge is None else merge
    joining = earlier.voltage, not earlier.is_apart
    found = LeadList(leads, impurity, options, merge, joining=joining)
    # Superconductors that share a functional must have been alike all along.
    if (now := _junctions(found.baths)) and now != _junctions(earlier.baths):
        found = LeadList(leads, impurity, options, merge, joining=(None,))
    found.require_stationary_functionals()
    return found


def _is_merged(baths: Sequence[Bath]) -> bool:
    count = max((x.span.stop for x in baths), default=0)
    return all(len(x.reservoirs) == count for x in baths if x.reservoirs)


def _renewed(before: Sequence[Bath], now: Sequence[Bath]) -> list[Bath]:
    """The baths to go on with. Each that has no bands must be there again, and judges its match."""
    old = {(x.flavour, x.first_lead, type(x)): x for x in before if not x.reservoirs}
    new = {(x.flavour, x.first_lead, type(x)): x for x in now if not x.reservoirs}
    found = {x: x.renewed(new[key]) for key, x in old.items() if key in new}
    for key, bath in (new | old).items():
        if key not in old or found.get(bath) is None:
            raise ValueError(bath.mismatch)
    return [found.get(x) or x for x in before]


def _junctions(baths: Sequence[Bath]) -> list[list[tuple[int, float, complex]]]:
    """The superconductors that are merged with others: their numbers, angles and couplings."""
    merged = (
        [(k, r.band.angle, r.coupling) for k, r in x.leads.items() if isinstance(r.band, Paired)]
        for x in baths
    )
    return [each for each in merged if each[1:]]


def continued(
    earlier: Earlier, leads: LeadList, levels: ModeLevels, options: BuildOptions, controlled: bool
) -> Problem:
    """The earlier problem, on baths that suit `leads` and `options`.

    A run at fixed parameters goes on from the finest run so far, with its bonds and its levels.
    A study goes on from the coarser of its two steps.
    """
    problem, last = earlier.problem, earlier.numerics
    _check_leads(problem, leads.baths)
    levels = _continued_levels(problem.levels, levels)
    halvings = max(last.halvings - controlled, 0)
    segments = [replace(each, halvings=each.halvings + halvings) for each in problem.segments]
    baths = _renewed(problem.baths, leads.baths)
    if not controlled:
        baths = [_overridden(bath, options) for bath in baths]
        levels = levels.climbed(last.rung(LevelsAxis.name))
    before, others = baths[: len(problem.on_wires)], baths[len(problem.on_wires) :]

    now = [x for x in leads.baths if x.operator is None]
    frames = {k: x.frame for x in now for k in x.leads}
    stays = all(same_modes([x.frame, frames[k]]) for x in before for k in x.leads if k in frames)
    stays &= _junctions(before) == _junctions(now)
    stays &= leads.merge == _is_merged(before) or bool(leads.functionals or not leads.given[1:])
    if not stays:
        moved = [_moved(bath, before) for bath in now]
        segments, before = [_regrouped(x, before, moved) for x in segments], moved
    if not stays or any(x.looks_ahead for x in baths):
        ends = {}
    elif controlled:
        ends = {replace(k, halvings=k.halvings - halvings): x for k, x in earlier.ends.items()}
    else:
        ends = {Numerics(): earlier.finest()}
    known = {(len(segments), numerics): end for numerics, end in ends.items()}
    problem = replace(problem, baths=(*before, *others), segments=tuple(segments))
    return replace(problem, levels=levels, ends=known)


def _continued_levels(before: ModeLevels, now: ModeLevels) -> ModeLevels:
    if (given := before.given) != now.given:
        raise ValueError(
            f"initial has the bosons {dict(zip(given.names, given.levels))}, and the impurity "
            "others: give both the same modes and levels"
        )
    return replace(before, may_grow=before.may_grow and now.may_grow)


def _overridden(bath: Bath, given: BuildOptions) -> Bath:
    """The bath with the settings that the user gives now, and otherwise those of its last run."""
    own = bath.used_options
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
    alike = (x for x in before if type(x) is type(bath))
    return replace(bath, reservoirs=reservoirs, options=next(alike).options)


def _regrouped(segment: Segment, before: Sequence[Bath], now: Sequence[Bath]) -> Segment:
    """Move a segment's drives to other baths of the same leads."""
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
    placed = tuple(frames.get(x.entry, x.frame) for x in now)
    return replace(segment, drivings=drivings, frames=placed)


def _on_own_mode(reservoir: Reservoir, mode: Array) -> tuple[Reservoir, Array]:
    """A superconductor as it would be alone."""
    if not isinstance(band := reservoir.band, Paired):
        return reservoir, mode
    turn = np.repeat(np.exp([-0.5j * band.angle, 0.5j * band.angle]), len(mode) // 2)
    return replace(reservoir, band=replace(band, angle=0.0)), mode * turn


def _check_leads(problem: Problem, now: Sequence[Bath]) -> None:
    """However the leads are placed, each band must be on the modes that it was on."""
    plain, count = Frame.plain(problem.flavours), len(problem.flavours)
    before, after = (
        [
            (k, *_on_own_mode(r, (x.frame or plain).modes[x.flavour]))
            for x in baths
            for k, r in x.leads.items()
            if problem.memo.scale([r])
        ]
        for baths in (problem.baths, now)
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


def require_end(problem: Problem | None) -> Problem:
    """Raise for a result that could not keep its problem, nor the state at its end."""
    if problem is None:
        raise ValueError(
            "This needs the leads' state at the end of the run, which only 'modes' functionals "
            "keep, as they were built: run with the Lead objects and method='modes'. For an "
            "uncorrelated start use initial=result.rho[-1]"
        )
    return problem
