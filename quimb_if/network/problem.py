"""Checking what the user passed, and attaching leads or functionals to flavours."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..common.grid import Grid
from ..impurity.model import Impurity, addition_energies, check_impurity, energy_scale, hamiltonians
from ..impurity.states import density_matrix
from ..influence.build import build_track
from ..influence.functional import InfluenceFunctional, is_as_built
from ..influence.modes.build import ModeBuilder, is_built_with, is_complete, present
from ..influence.modes.track import ModeTrack
from ..influence.options import BuildOptions
from ..leads.lead import Driving, Lead, Reservoir, reservoir_of
from ..leads.weak_spots import bound_state
from .timeline import Bath, Checkpoint, Resumable, Source, Timeline

Entry = Lead | InfluenceFunctional | Mapping[str, InfluenceFunctional]
Leads = Sequence[Entry] | Entry


class Problem:
    """An impurity, its leads and its start, ready to be laid on any grid with any bond."""

    def __init__(
        self,
        impurity: Impurity,
        leads: Leads,
        initial: Any,
        options: BuildOptions,
        merge: bool | None = None,
    ) -> None:
        check_impurity(impurity)
        self.impurity, self.flavours, self.options = impurity, impurity.flavours, options
        self.entries: list[Any] = list(leads) if isinstance(leads, list | tuple) else [leads]
        self._sources: dict[int, Source] = {}
        self._served = [self._check_entry(k, entry) for k, entry in enumerate(self.entries)]
        self.initial = initial
        if initial is not None and not isinstance(initial, Resumable):
            self.initial = density_matrix("initial", initial, self.flavours)
        if merge is not None:
            checks.choice("merge", merge, (True, False))
        if merge and self._sources:
            raise ValueError(
                "merge=True needs leads, not influence functionals: build the merged one with "
                "influence_functional([left, right], ...)"
            )
        self.merge = (options.method == "modes" and not self._sources) if merge is None else merge
        if isinstance(initial, Resumable):  # the earlier run has decided
            baths = initial._checkpoint().baths
            self.merge = len({bath.flavour for bath in baths}) == len(baths)
        if options.given and self._sources and not any(isinstance(e, Lead) for e in self.entries):
            raise ValueError(
                f"{options.given[0]} concerns building an influence functional, and these are "
                "already built: use quimb_if.compress, or max_state_bond for the state"
            )
        self.builder = ModeBuilder()
        self._restart: tuple[Any, Any] = None, None

    @property
    def functionals(self) -> list[Any]:
        return [source.given for source in self._sources.values()]

    @property
    def is_continuation(self) -> bool:
        return isinstance(self.initial, Resumable)

    def _check_entry(self, k: int, entry: Any) -> dict[str, Any]:
        """What the entry offers to each flavour that it serves."""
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
        if not isinstance(entry, Lead):
            self._sources |= {
                id(mps): self._sources.get(id(mps), Source(mps)) for mps in served.values()
            }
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

    def reservoirs(self, flavour: str) -> tuple[Reservoir | None, ...]:
        """What each lead offers to `flavour`."""
        return tuple(reservoir for _, reservoir in self._flat_leads(flavour))

    def coupling_scale(self) -> float:
        """Gamma of the most strongly coupled flavour, with all its leads."""
        return max(self.builder.scale(self.reservoirs(name)) for name in self.flavours)

    def fastest_rate(self, grid: Grid) -> float:
        """The largest energy that a step must resolve."""
        drives = [self._driving_of(name, grid) for name in self.flavours]
        shifts = [abs(driving.shift).max() for driving in drives if driving]
        strength = max((driving.strength for driving in drives if driving), default=1.0)
        energy = energy_scale(hamiltonians(self.impurity, grid))
        return max(energy + max(shifts, default=0.0), 2 * strength * self.coupling_scale())

    def _driving_of(self, flavour: str, grid: Grid) -> Driving | None:
        flat = self._flat_leads(flavour)
        return Driving.of([a or b for a, b in flat], [b for _, b in flat], grid) if flat else None

    def timeline(self, grid: Grid, options: BuildOptions | None = None) -> Timeline:
        matrices = hamiltonians(self.impurity, grid)
        if isinstance(self.initial, Resumable):
            start, baths = self._continued(grid, options or self.options)
        else:
            options = (options or self.options).for_energy(energy_scale(matrices))
            start, baths = self.initial, self._attached(grid, options)
        leads = max((bath.first_lead + bath.source.as_built.leads for bath in baths), default=0)
        return Timeline(self.flavours, grid, matrices, tuple(baths), leads, start)

    def _attached(self, grid: Grid, options: BuildOptions) -> list[Bath]:
        built: dict[tuple[Any, ...], Source] = {}

        def source(leads: list[Lead], flavour: str) -> Source:
            reservoirs = tuple(reservoir_of(lead, flavour) for lead in leads)
            if (key := (*map(id, leads), *reservoirs)) not in built:
                built[key] = Source(build_track(leads, reservoirs, grid, options, self.builder))
            return built[key]

        baths, first_lead = [], 0
        if self.merge:
            served = [
                (f, n) for f, n in enumerate(self.flavours) if any(n in s for s in self._served)
            ]
            return [Bath(f, 0, 0, source(self.entries, name)) for f, name in served]
        for k, offers in enumerate(self._served):
            sources = {
                name: source([offer], name) if isinstance(offer, Lead) else self._sources[id(offer)]
                for name, offer in offers.items()
            }
            baths += [Bath(self.flavours.index(n), k, first_lead, s) for n, s in sources.items()]
            first_lead += max(each.as_built.leads for each in sources.values())
        return sorted(baths, key=lambda bath: bath.flavour)

    def needs_new_bond(self, grid: Grid) -> bool:
        """Whether a merged lead of the earlier result is driven now, which its bond cannot do."""
        start = self.initial._checkpoint()
        self._check_continuation(start)
        return any(
            self._driving(bath, start, grid) and not start.track(bath).generator.is_separate
            for bath in start.baths
        )

    def _continued(self, grid: Grid, options: BuildOptions) -> tuple[Checkpoint, list[Bath]]:
        """The earlier run's modes and bond, under the drive of the leads as they are now."""
        separate, start = self.needs_new_bond(grid), self.initial._checkpoint()
        drivings = [self._driving(bath, start, grid) for bath in start.baths]
        if separate or not all(
            is_built_with(start.track(b).generator, options) for b in start.baths
        ):
            if self._restart[0] != options:
                rebuild = partial(self.builder.rebuilt, options=options, separate=separate)
                self._restart = options, self.initial._solved_again(rebuild)
            start = self._restart[1]
        sources: dict[int, Source] = {}
        for bath, driving in zip(start.baths, drivings):
            if id(bath.source) not in sources:
                old = start.track(bath)
                track = ModeTrack(old.generator, grid, driving, old.phases(start.steps))
                sources[id(bath.source)] = Source(track)
        return start, [replace(bath, source=sources[id(bath.source)]) for bath in start.baths]

    def _check_continuation(self, start: Checkpoint) -> None:
        if start.flavours != self.flavours:
            raise ValueError(
                f"initial is a result for the flavours {list(start.flavours)}, but the impurity "
                f"has {list(self.flavours)}"
            )
        if self.options.method != "modes":
            raise ValueError("A run that starts from a result needs method='modes'")
        for f, name in enumerate(self.flavours):
            before = {
                bath.first_lead + k: reservoir
                for bath in start.baths
                for k, reservoir in enumerate(start.track(bath).generator.reservoirs)
                if bath.flavour == f and reservoir is not None
            }
            now = {k: r for k, (_, r) in enumerate(self._flat_leads(name)) if r is not None}
            if before.keys() != now.keys():
                raise ValueError(
                    f"initial had the leads {list(before)} on flavour {name!r}, and this run has "
                    f"{list(now)}: pass the same leads, in the same order"
                )
            for k, reservoir in now.items():
                if changed := before[k].difference(reservoir):
                    raise ValueError(
                        f"Lead {k} has another {changed} than in initial. A correlated start "
                        "holds that lead's own state, so its band, beta and mu cannot change. "
                        "For a bias step, keep the leads and add shift=+V/2 and shift=-V/2"
                    )

    def _flat_leads(self, flavour: str) -> list[tuple[Lead | None, Reservoir | None]]:
        """Every lead by its number, with those inside a functional spelled out."""
        flat: list[tuple[Lead | None, Reservoir | None]] = []
        for entry, offers in zip(self.entries, self._served):
            if isinstance(entry, Lead):
                flat.append((entry, reservoir_of(entry, flavour)))
                continue
            mps = offers.get(flavour, next(iter(offers.values())))
            track = mps.origin.track
            if not (isinstance(track, ModeTrack) and track.driving is None and is_as_built(mps)):
                raise ValueError(
                    "A steady state or a start from a result needs the leads, or stationary "
                    "'modes' influence functionals as they were built: pass the Lead objects"
                )
            flat += [(None, r if flavour in offers else None) for r in track.generator.reservoirs]
        return flat

    def _driving(self, bath: Bath, start: Checkpoint, grid: Grid) -> Driving | None:
        reservoirs = start.track(bath).generator.reservoirs
        now = self._flat_leads(self.flavours[bath.flavour])[bath.first_lead :][: len(reservoirs)]
        return Driving.of([lead or reservoir for lead, reservoir in now], reservoirs, grid)

    def warn(self, timeline: Timeline) -> None:
        """Say where the bond converges badly, or has been asked for too much."""
        for f, baths in enumerate(timeline.baths_on):
            tracks = [bath.source.as_built for bath in baths]
            generators = [track.generator for track in tracks if isinstance(track, ModeTrack)]
            self.doubt_bound_states(generators, timeline.hamiltonians[-1], f)
            if isinstance(start := timeline.start, Checkpoint):
                self._check_horizon(generators, start.elapsed + timeline.grid.t_max)
        self.builder.warn()

    def doubt_bound_states(self, generators: list[Any], hamiltonian: Array, flavour: int) -> None:
        if not all(map(is_complete, generators)):
            reservoirs = [r for generator in generators for r in present(generator.reservoirs)]
            if reason := bound_state(reservoirs, addition_energies(hamiltonian, flavour)):
                self.builder.doubts[reason] = None

    def _check_horizon(self, generators: list[Any], elapsed: float) -> None:
        for generator in generators:
            is_short = generator.horizon * self.builder.scale(generator.reservoirs) < 10
            if is_short and elapsed > 1.001 * generator.horizon and not is_complete(generator):
                checks.warn(
                    f"This continuation runs to {elapsed:g} in all, but the leads' memory was "
                    f"fitted only up to {generator.horizon:g}: give the first run "
                    f"horizon={elapsed:g}"
                )
                return
