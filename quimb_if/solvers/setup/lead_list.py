"""The user's list of leads, checked and turned into baths. Only this file reads its entries."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np

from ...baths.base import Bath, Memo, OperatorBath, Place, baths_of
from ...baths.bosons.spectra import BosonBath
from ...baths.fishman_white.bath import CircuitBath
from ...baths.given.bath import is_on_operator
from ...baths.given.functional import InfluenceFunctional, is_as_built
from ...baths.modes.bath import ModeBath
from ...baths.options import BuildOptions
from ...baths.placement import Placed, is_paired, placed, running
from ...baths.two_time.lead import TwoTimeLead
from ...common import Array, Drive, Grid
from ...impurity.frames import Frame
from ...impurity.model import Impurity, Signal, signals_of
from ...impurity.operators import is_odd, without_noise
from ...impurity.space import FockSpace
from ...leads.lead import Driving, Lead, drives_of, reservoir_of

Entry = Lead | TwoTimeLead | BosonBath | InfluenceFunctional | Mapping[str, InfluenceFunctional]
Leads = Sequence[Entry | Bath] | Entry | Bath
BATH_OF_METHOD: dict[str, type[Bath]] = {"modes": ModeBath, "fishman-white": CircuitBath}


class LeadList:
    """Holds the `baths` that a list of leads stands for, and the drives that go with them.

    Leads that hang on the same modes share one bath on each flavour, if `merge` allows it. Every
    other entry makes its own. `joining` goes on to `placed`, and `as_built` is that of a `Place`.
    """

    def __init__(
        self,
        leads: Leads,
        impurity: FockSpace,
        options: BuildOptions,
        merge: bool,
        as_built: bool = False,
        joining: tuple[Any, ...] = (),
    ) -> None:
        self.given: list[Any] = list(leads) if isinstance(leads, list | tuple) else [leads]
        self.flavours = impurity.flavours
        self.leads = [x for x in self.given if isinstance(x, Lead)]
        inner = (x.values() if isinstance(x, Mapping) else [x] for x in self.given)
        offered = {id(x): x for each in inner for x in each}.values()
        self.functionals: list[Any] = [x for x in offered if isinstance(x, InfluenceFunctional)]
        self.merge = merge and not self.functionals
        first = Place(self.flavours, options, as_built=as_built)
        for k, lead in ((k, x) for k, x in enumerate(self.given) if isinstance(x, Lead)):
            first._replace(number=k).served(lead.flavours)

        found = self._placed(joining)
        self.entries: list[Any] = [each.lead for each in found]  # each lead as a plain one
        self._numbers: list[int] = []  # for the number of each lead, its place in the list
        baths = self._merged(found, options) if self.merge else []
        for k, (entry, frame, group) in enumerate(found):
            place = first._replace(number=k, entry=group, first_lead=len(self._numbers))
            if isinstance(entry, Lead):
                own = [] if self.merge else self._alone(entry, frame, place)
            else:
                own = [checked_coupling(bath, impurity) for bath in baths_of(entry, place)]
            self._numbers += [k] * max((x.span.stop - x.span.start for x in own), default=1)
            baths += own
        # A functional's frame may run, which is a matter of the segment and not of the bath.
        self._frames = {x.entry: x.frame for x in baths if x.operator is None}
        baths.sort(key=lambda x: (0, x.flavour, x.entry) if x.operator is None else (1,))
        self.baths = tuple(replace(x, frame=x.frame and x.frame.at_rest) for x in baths)

    def _placed(self, joining: tuple[Any, ...]) -> list[Placed]:
        """Each entry on its own modes, with the number of the group that it is merged in."""
        together = iter(placed(self.leads, self.flavours, *joining) if self.merge else ())
        found = []
        for k, entry in enumerate(self.given):
            is_alone = isinstance(entry, Lead) and not self.merge
            alone = placed([entry], self.flavours)[0] if is_alone else None
            is_merged, own = isinstance(entry, Lead) and self.merge, alone or Placed(entry, None, 0)
            found.append(next(together) if is_merged else own._replace(group=len(self.given) + k))
        # A network names each functional by its group, so those count without gaps.
        groups = sorted({each.group for each in found})
        return [each._replace(group=groups.index(each.group)) for each in found]

    def _merged(self, found: list[Placed], options: BuildOptions) -> list[Bath]:
        frames, baths = {x.group: x.frame for x in found if isinstance(x.lead, Lead)}, []
        for (f, name), (group, frame) in product(enumerate(self.flavours), frames.items()):
            reservoirs = tuple(reservoir_of(x, name) if k == group else None for x, _, k in found)
            if any(reservoirs):
                kind = partial(BATH_OF_METHOD[options.method], options=options)
                baths.append(kind(entry=group, flavour=f, frame=frame, reservoirs=reservoirs))
        return baths

    def _alone(self, lead: Lead, frame: Frame | None, place: Place) -> list[Bath]:
        kind = partial(BATH_OF_METHOD[place.options.method], options=place.options, frame=frame)
        kind = partial(kind, entry=place.entry, first_lead=place.first_lead)
        served = {f: reservoir_of(lead, self.flavours[f]) for f in place.served(lead.flavours)}
        return [kind(flavour=f, reservoirs=(reservoir,)) for f, reservoir in served.items()]

    @property
    def lead_functionals(self) -> list[Any]:
        """The functionals that hang on wires."""
        return [x for x in self.functionals if not is_on_operator(x)]

    def functional(self, entry: int, flavour: str) -> InfluenceFunctional | None:
        """The user's own functional for this entry and flavour, if there is one."""
        given = self.given[entry] if self.functionals else None
        found = given[flavour] if isinstance(given, Mapping) else given
        return found if isinstance(found, InfluenceFunctional) else None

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
            is_plain = mps.built and mps.built.generator and mps.built.driving is None
            if not (is_plain and is_as_built(mps)) or any(self._frames.values()):
                raise ValueError(
                    "A steady state or a start from a result needs the leads, or stationary "
                    "'modes' influence functionals of plain leads as they were built: pass the "
                    "Lead objects"
                )

    def sampled(
        self, baths: Sequence[Bath], grid: Grid, before: Sequence[Frame | None] | None
    ) -> tuple[tuple[Driving | None, ...], tuple[Frame | None, ...]]:
        """The driving and the frame of each bath on a wire. `before` has the earlier frames."""
        drivings: list[Any] = []
        driving, frames = cache(Driving.of), dict[int, Any]()
        for a, bath in enumerate(baths):
            if not bath.reservoirs or (bath.built and before is None):  # it brings its own drive
                own, frame = bath.built and bath.built.driving, self._frames.get(bath.entry)
                drivings.append(own and own.first(grid.steps))
                frames.setdefault(bath.entry, frame and frame.first(grid.steps))
                continue
            mine = zip(map(self.entries.__getitem__, self._numbers[bath.span]), bath.reservoirs)
            leads = tuple(x if isinstance(x, Lead) else r for x, r in mine)
            drivings.append(driving(leads, bath.reservoirs, grid))
            if bath.entry not in frames:
                frames[bath.entry], past = bath.frame, before and before[a]
                for lead in filter(is_paired, (self.given[self._numbers[k]] for k in bath.leads)):
                    gained = past.gained if past else 0.0
                    frames[bath.entry] = bath.frame and running(bath.frame, lead, grid, gained)
        return tuple(drivings), tuple(frames[bath.entry] for bath in baths)

    def signals(self, impurity: Impurity, memo: Memo) -> dict[str, Signal]:
        """All that is given as a function of t, by name, in units of energy."""
        parts = signals_of(impurity)
        for number, (given, lead) in enumerate(zip(self.given, self.entries)):
            for k, drive in enumerate(drives_of(given) if isinstance(lead, Lead) else ()):
                if drive.is_function:
                    gamma = max(memo.scale([reservoir_of(lead, x)]) for x in self.flavours)
                    name = f"the {drive.name} of leads[{number}]"
                    parts[name] = partial(_scaled, drive, 1.0 if k else 2 * gamma)
        return parts

    def signal(self, impurity: Impurity, memo: Memo) -> Signal | None:
        parts = self.signals(impurity, memo).values()
        return (lambda times: np.hstack([part(times) for part in parts])) if parts else None

    def described(self) -> list[str]:
        return [
            repr({k: v.description for k, v in entry.items()})
            if isinstance(entry, Mapping)
            else getattr(entry, "description", None) or repr(entry)
            for entry in self.given
        ]


def checked_coupling(bath: Any, impurity: FockSpace) -> Any:
    """The bath, once any operator that it hangs on has been checked against the impurity."""
    if not isinstance(bath, OperatorBath):
        return bath
    flavours, matrix = impurity._placed(name := f"couples_to of leads[{bath.entry}]", bath.operator)
    if is_odd(matrix, len(flavours)):
        raise ValueError(
            f"{name} must be even in d and ddag, since its bath keeps the fermion parity"
        )
    if abs(matrix - matrix.conj().T).max() > 1e-10 * abs(matrix).max():
        raise ValueError(f"{name} is not Hermitian: add the adjoint of each term (term.H)")
    return replace(
        bath, operator=without_noise(matrix), near=2 ** len(flavours), flavour=flavours[0]
    )


def _scaled(drive: Drive, scale: float, times: Array) -> Array:
    return scale * (drive.at(times)[:, None] + 0j).view(float)
