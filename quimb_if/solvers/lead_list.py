"""The user's list of leads and influence functionals, checked and read flavour by flavour."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..common import checks
from ..common.grid import Grid
from ..impurity.frames import Frame, same_modes
from ..influence.functional import InfluenceFunctional, is_as_built
from ..influence.modes.influence import ModeInfluence
from ..influence.placement import Placed, is_paired, placed, running
from ..leads.lead import Driving, Lead, Reservoir, reservoir_of

Entry = Lead | InfluenceFunctional | Mapping[str, InfluenceFunctional]
Leads = Sequence[Entry] | Entry


class LeadList:
    """In `entries` every lead is a plain one, on the modes of its entry in `frames`.

    Entries of one number in `groups` can be merged. See `placed` for `joined`.
    """

    def __init__(
        self, leads: Leads, flavours: tuple[str, ...], merge: bool, joined: bool = True
    ) -> None:
        self.flavours = flavours
        self.given: list[Any] = list(leads) if isinstance(leads, list | tuple) else [leads]
        offers = [self._checked(k, entry) for k, entry in enumerate(self.given)]
        offered = {id(x): x for each in offers for x in each.values()}.values()
        self.functionals: list[Any] = [x for x in offered if not isinstance(x, Lead)]
        self.leads: list[Lead] = [entry for entry in self.given if isinstance(entry, Lead)]
        self.merge = merge and not self.functionals
        if self.merge:
            found = placed(self.leads, flavours, joined=joined)
        else:
            found = [self._alone(k, each) for k, each in enumerate(offers)]
        self.entries: list[Any] = [each.lead for each in found]
        self.frames, self.groups = [each.frame for each in found], [each.group for each in found]
        # What each entry offers to each flavour that it serves.
        self.offers = [self._checked(k, entry) for k, entry in enumerate(self.entries)]

    def _alone(self, k: int, offers: dict[str, Any]) -> Placed:
        if isinstance(entry := self.given[k], Lead):
            return placed([entry], self.flavours)[0]._replace(group=k)
        frames = [mps.frame for mps in offers.values()]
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

    def frames_on(self, grid: Grid, gained: Mapping[int, float] = {}) -> dict[int, Frame | None]:
        """Of each group. `gained` has the phases of earlier runs."""
        frames = dict(zip(self.groups, self.frames))
        for lead, frame, group in zip(self.given, self.frames, self.groups):
            if frame and is_paired(lead):
                frames[group] = running(frame, lead, grid, gained.get(group, 0.0))
        return frames

    def in_group(self, flavour: str, group: int) -> tuple[Reservoir | None, ...]:
        """What each lead offers to the mode in `flavour`'s place; None in other groups."""
        if not any(self.frames):
            return self.reservoirs(flavour)
        return tuple(
            r if own == group else None for r, own in zip(self.reservoirs(flavour), self.groups)
        )

    def _checked(self, k: int, entry: Any) -> dict[str, Any]:
        served: dict[str, Any]
        if isinstance(entry, Lead | InfluenceFunctional):
            served = dict.fromkeys(entry.flavours or self.flavours, entry)
        elif isinstance(entry, Mapping) and all(
            isinstance(mps, InfluenceFunctional) for mps in entry.values()
        ):
            served = dict(entry)
        else:
            raise TypeError(
                f"leads[{k}] must be a Lead(band, beta=...), an InfluenceFunctional, or a dict "
                f"from flavour to InfluenceFunctional; got {entry!r:.80}"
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
        if dt is not None and not np.isclose(checks.positive("dt", dt), first.dt, 1e-10, 0):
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

    def numbered(self, flavour: str) -> list[tuple[Lead | None, Reservoir | None]]:
        """Every lead by its number, with those inside a functional spelled out."""
        flat: list[tuple[Lead | None, Reservoir | None]] = []
        for entry, offers in zip(self.entries, self.offers):
            if isinstance(entry, Lead):
                flat.append((entry, reservoir_of(entry, flavour)))
                continue
            built = (mps := offers.get(flavour, next(iter(offers.values())))).built
            if not (
                isinstance(built, ModeInfluence) and built.driving is None and is_as_built(mps)
            ) or any(self.frames):
                raise ValueError(
                    "A steady state or a start from a result needs the leads, or stationary "
                    "'modes' influence functionals of plain leads as they were built: pass the "
                    "Lead objects"
                )
            flat += [(None, r if flavour in offers else None) for r in built.generator.reservoirs]
        return flat

    def reservoirs(self, flavour: str) -> tuple[Reservoir | None, ...]:
        """What each lead offers to `flavour`."""
        return tuple(reservoir for _, reservoir in self.numbered(flavour))

    def known_reservoirs(self, flavour: str) -> tuple[Reservoir | None, ...]:
        """The same, less the functionals that do not tell."""
        found: list[Reservoir | None] = []
        for entry, offers in zip(self.entries, self.offers):
            if isinstance(entry, Lead):
                found.append(reservoir_of(entry, flavour))
            elif flavour in offers and isinstance(offers[flavour].built, ModeInfluence):
                found += offers[flavour].built.generator.reservoirs
        return tuple(found)

    def driving(
        self, flavour: str, grid: Grid, first: int = 0, base: Sequence[Reservoir | None] = ()
    ) -> Driving | None:
        """Of the leads from number `first` on, relative to `base` or to their own constants."""
        now = self.numbered(flavour)[first:][: len(base) or None]
        return (
            Driving.of([a or b for a, b in now], base or [b for _, b in now], grid) if now else None
        )

    def described(self) -> list[str]:
        return [
            repr({k: v.description for k, v in entry.items()})
            if isinstance(entry, Mapping)
            else getattr(entry, "description", None) or repr(entry)
            for entry in self.given
        ]
