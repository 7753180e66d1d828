"""The user's list of leads and influence functionals, checked and read flavour by flavour."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from ...common.checks import Array
from ...common.grid import Drive, Grid
from ...impurity.frames import Frame, same_modes
from ...impurity.model import Impurity, Signal, signals_of
from ...influence.bosons.influence import BosonInfluence
from ...influence.functional import (
    InfluenceFunctional,
    influence_of,
    is_as_built,
    require_real_time,
)
from ...influence.modes.build import ModeBuilder
from ...influence.modes.influence import ModeInfluence
from ...influence.options import BuildOptions
from ...influence.placement import Placed, is_paired, placed, running
from ...leads.bosons import BosonBath, reservoir_of_bosons
from ...leads.lead import Driving, Lead, drives_of, reservoir_of
from ...leads.two_time import TwoTimeLead
from ...slices.timeline import Attachment
from .bosons import Bosons, checked_coupling
from .setup import Bath

Entry = Lead | TwoTimeLead | BosonBath | InfluenceFunctional | Mapping[str, InfluenceFunctional]
Leads = Sequence[Entry] | Entry


class LeadList:
    """In `entries` every lead is a plain one, on the modes of its entry in `frames`.

    Entries of one number in `groups` can be merged. `joining` goes on to `placed`.
    """

    def __init__(self, leads: Leads, flavours: tuple[str, ...], merge: bool, *joining: Any) -> None:
        self.flavours = flavours
        self.given: list[Any] = list(leads) if isinstance(leads, list | tuple) else [leads]
        offers = [self._checked(k, entry) for k, entry in enumerate(self.given)]
        served = [*(x for each in offers for x in each.values()), *filter(_is_bosonic, self.given)]
        offered = {id(x): x for x in served}.values()
        self.functionals: list[Any] = [x for x in offered if isinstance(x, InfluenceFunctional)]
        self.two_times = [x for x in self.given if isinstance(x, TwoTimeLead)]
        for mps in self.functionals:
            require_real_time(mps, "This call")
        self.leads: list[Lead] = [entry for entry in self.given if isinstance(entry, Lead)]
        self.merge = merge and not self.functionals
        if self.merge:
            merged, first = iter(placed(self.leads, flavours, *joining)), len(self.given)
            found = [
                next(merged) if isinstance(x, Lead) else Placed(x, None, first + k)
                for k, x in enumerate(self.given)
            ]
            # A network names each functional by its group, so those count without gaps.
            groups = sorted({each.group for each in found})
            found = [each._replace(group=groups.index(each.group)) for each in found]
        else:
            found = [self._alone(k, each) for k, each in enumerate(offers)]
        self.entries: list[Any] = [each.lead for each in found]
        self.frames, self.groups = [each.frame for each in found], [each.group for each in found]
        # What each entry offers to each flavour that it serves.
        self.offers = [self._checked(k, entry) for k, entry in enumerate(self.entries)]

    def _alone(self, k: int, offers: dict[str, Any]) -> Placed:
        if isinstance(entry := self.given[k], Lead):
            return placed([entry], self.flavours)[0]._replace(group=k)
        frames: list[Any] = [getattr(mps, "frame", None) for mps in offers.values()]
        if not any(frames):
            return Placed(entry, None, k)
        if not same_modes(frames) or any(name not in mps.flavours for name, mps in offers.items()):
            raise ValueError(
                f"leads[{k}] mixes influence functionals that hang on different modes: keep "
                "each under the name that it was built for, and each lead in an entry of its own"
            )
        if missing := set(frames[0].flavours) - set(self.flavours):
            raise ValueError(f"leads[{k}] couples to {sorted(missing)}, which the impurity lacks")
        return Placed(entry, frames[0].within(self.flavours), k)

    def _checked(self, k: int, entry: Any) -> dict[str, Any]:
        served: dict[str, Any]
        if _is_bosonic(entry):
            return {}
        if isinstance(entry, Lead | TwoTimeLead | InfluenceFunctional):
            served = dict.fromkeys(entry.flavours or self.flavours, entry)
        elif isinstance(entry, Mapping) and all(
            isinstance(x, InfluenceFunctional) and not _is_bosonic(x) for x in entry.values()
        ):
            served = dict(entry)
        else:
            raise TypeError(
                f"leads[{k}] must be a Lead(band, beta=...), a TwoTimeLead, a BosonBath, an "
                f"InfluenceFunctional, or a dict of those by flavour; got {entry!r:.80}"
            )
        if not served or any(flavour not in self.flavours for flavour in served):
            raise ValueError(
                f"leads[{k}] serves the flavours {list(served)}, but the impurity has "
                f"{list(self.flavours)}"
            )
        return served

    def grid(self, t_max: float | None, dt: float | None) -> Grid:
        """The grid that the arguments, or else the functionals, lay down."""
        if not (given := self.functionals):
            if t_max is None or dt is None:
                raise TypeError(
                    f"{'t_max' if t_max is None else 'dt'} is needed to build the leads"
                )
            return Grid.until(t_max, dt)
        first = given[0]
        for mps in given:
            if mps.steps != first.steps or not np.isclose(mps.dt, first.dt, 1e-10, 0):
                raise ValueError(
                    f"The influence functionals lie on different grids (dt={first.dt:g} with "
                    f"{first.steps} steps, dt={mps.dt:g} with {mps.steps}): build them alike"
                )
        if dt is not None and not np.isclose(dt, first.dt, 1e-10, 0):
            raise ValueError(
                f"dt={dt:g}, but the influence functional has dt={first.dt:g}: leave dt out"
            )
        grid = Grid.uniform(first.dt, first.steps) if t_max is None else Grid.until(t_max, first.dt)
        if grid.steps > first.steps:
            raise ValueError(
                f"t_max={t_max:g} lies beyond the influence functional, which ends at "
                f"{first.dt * first.steps:g}: build it with more steps"
            )
        return grid

    def require_stationary_functionals(self) -> None:
        for mps in self.functionals:
            is_plain = isinstance(mps.built, ModeInfluence) and mps.built.driving is None
            is_plain |= _is_bosonic(mps) and bool(mps.built.generator)
            if not (is_plain and is_as_built(mps)) or any(self.frames):
                raise ValueError(
                    "A steady state or a start from a result needs the leads, or stationary "
                    "'modes' influence functionals of plain leads as they were built: pass the "
                    "Lead objects"
                )

    def baths(self, options: BuildOptions, dense: bool = False) -> tuple[Bath, ...]:
        """If `dense`, functionals stand as they were built, edited or not."""
        frames, baths, first = dict(zip(self.groups, self.frames)), [], 0
        for f, name in enumerate(self.flavours if self.merge else ()):
            for group in sorted(frames):
                pairs = zip(self.entries, self.groups)
                if _is_bosonic(x := self.entries[number := self.groups.index(group)]):
                    continue
                if isinstance(x, TwoTimeLead):
                    baths += [Bath(f, group, number, None, (), options, None, x)] * (
                        name in self.offers[number]
                    )
                    continue
                reservoirs = tuple(reservoir_of(x, name) if k == group else None for x, k in pairs)
                baths += [Bath(f, group, 0, frames[group], reservoirs, options)] * any(reservoirs)
        built = {id(mps): mps.built if dense else influence_of(mps) for mps in self.functionals}
        for k, offers in enumerate(() if self.merge else self.offers):
            for name, x in offers.items():
                place = self.flavours.index(name), k, first
                if isinstance(x, Lead):
                    baths.append(Bath(*place, frames[k], (reservoir_of(x, name),), options))
                elif isinstance(x, TwoTimeLead):
                    baths.append(Bath(*place, None, (), options, None, x))
                else:
                    baths.append(Bath.around(Attachment(*place, built[id(x)], frames[k])))
            first += _leads_in(offers)
        return tuple(sorted(baths, key=lambda bath: bath.flavour))

    def bosons(
        self, impurity: Any, options: BuildOptions, dense: bool = False
    ) -> tuple[Bosons, ...]:
        """As `baths`. Any method builds these from modes."""
        own, found = BuildOptions("modes", options.max_bond, options.cutoff), []
        for k, x in ((k, x) for k, x in enumerate(self.given) if _is_bosonic(x)):
            place = k, sum(map(_leads_in, self.offers[:k])), len(self.flavours)
            if isinstance(x, BosonBath):
                operator = checked_coupling(k, x.couples_to, impurity)
                found.append(Bosons(*place, operator, reservoir_of_bosons(x), own))
                continue
            built: Any = x.built if dense else influence_of(x)
            operator, g = checked_coupling(k, built.operator, impurity), built.generator
            made = BuildOptions(max_bond=g.max_bond, horizon=g.horizon) if g else own
            found.append(Bosons(*place, operator, g and g.reservoir, made, built))
        return tuple(found)

    def sampled(
        self, baths: Sequence[Bath], grid: Grid, before: Sequence[Frame | None] | None
    ) -> tuple[tuple[Driving | None, ...], tuple[Frame | None, ...]]:
        """The driving and the frame of each bath. `before` has the frames of the last segment."""
        numbered = [
            (given, entry)
            for given, entry, offers in zip(self.given, self.entries, self.offers)
            for _ in range(_leads_in(offers))
        ]
        drivings: list[Any] = []
        driving, frames = cache(Driving.of), dict[int, Frame | None]()
        for a, bath in enumerate(baths):
            mine = numbered[bath.span]
            if bath.two_time:
                drivings.append(frames.setdefault(bath.entry, None))
                continue
            if before is None and (bath.built or not mine):  # a functional brings its own drive
                own, frame = getattr(bath.built, "driving", None), self.frames[bath.entry]
                drivings.append(own and own.first(grid.steps))
                frames.setdefault(bath.entry, frame and frame.first(grid.steps))
                continue
            leads = tuple(
                x if isinstance(x, Lead) else r for (_, x), r in zip(mine, bath.reservoirs)
            )
            drivings.append(driving(leads, bath.reservoirs, grid))
            if bath.entry not in frames:
                frames[bath.entry] = bath.frame
                for k in (k for k in bath.leads if is_paired(numbered[k][0]) and bath.frame):
                    gained = before[a].gained if before else 0.0  # type: ignore[union-attr]
                    frames[bath.entry] = running(bath.frame, numbered[k][0], grid, gained)  # type: ignore[arg-type]
        return tuple(drivings), tuple(frames[bath.entry] for bath in baths)

    def signals(self, impurity: Impurity, builder: ModeBuilder) -> dict[str, Signal]:
        """All that is given as a function of t, by name, in units of energy."""
        parts = signals_of(impurity)
        for number, (given, lead) in enumerate(zip(self.given, self.entries)):
            for k, drive in enumerate(drives_of(given) if isinstance(lead, Lead) else ()):
                if drive.is_function:
                    gamma = max(builder.scale([reservoir_of(lead, x)]) for x in self.flavours)
                    name = f"the {drive.name} of leads[{number}]"
                    parts[name] = partial(_scaled, drive, 1.0 if k else 2 * gamma)
        return parts

    def signal(self, impurity: Impurity, builder: ModeBuilder) -> Signal | None:
        parts = self.signals(impurity, builder).values()
        return (lambda times: np.hstack([part(times) for part in parts])) if parts else None

    def described(self) -> list[str]:
        return [
            repr({k: v.description for k, v in entry.items()})
            if isinstance(entry, Mapping)
            else getattr(entry, "description", None) or repr(entry)
            for entry in self.given
        ]


def _is_bosonic(entry: Any) -> bool:
    return isinstance(entry, BosonBath) or isinstance(getattr(entry, "built", 0), BosonInfluence)


def _leads_in(offers: dict[str, Any]) -> int:
    return max((getattr(getattr(x, "built", 0), "leads", 1) for x in offers.values()), default=1)


def _scaled(drive: Drive, scale: float, times: Array) -> Array:
    return scale * (drive.at(times)[:, None] + 0j).view(float)
