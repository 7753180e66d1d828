"""An impurity, its leads and its start, ready to be laid on any grid with any bond."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..common.grid import Drive, Grid
from ..common.memory import require_memory
from ..impurity.model import (
    Impurity,
    Signal,
    check_impurity,
    energy_scale,
    hamiltonians,
    signal_of,
)
from ..impurity.operators import particle_number
from ..impurity.states import density_matrix
from ..influence.modes.build import ModeBuilder, present
from ..influence.options import BuildOptions
from ..influence.placement import is_paired
from ..leads.lead import Lead, Reservoir, drives_of, reservoir_of
from ..slices.timeline import Attachment, Timeline
from . import remote, scales
from .attaching import attached, attached_at_rest
from .continuation import Continuation, Resumable
from .horizon import Slowest, slowest
from .lead_list import LeadList, Leads
from .steady.stationary import Stationary

_MOST_HALVINGS = 7
_FAR, _UNFOLLOWED = 10.0, 80.0  # times the bands' reach

Start = Any  # a density matrix, a checkpoint, or None where the network leaves it open


class Problem:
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
        self.rho, self.continuation, self.builder = None, None, ModeBuilder()
        if merge is not None:
            checks.choice("merge", merge, (True, False))
        wanted, joined = options.method == "modes" if merge is None else merge, True
        if isinstance(initial, Resumable):
            if options.method != "modes":
                raise ValueError("A run that starts from a result needs method='modes'")
            before = initial._checkpoint().attachments  # the earlier run has decided
            wanted, joined = not any(x.first_lead for x in before), not any(x.entry for x in before)
        self.leads = LeadList(leads, self.flavours, wanted, joined)
        self.merge, built = self.leads.merge, bool(self.leads.functionals)
        if merge and built:
            raise ValueError(
                "merge=True needs leads, not influence functionals: build the merged one with "
                "influence_functional([left, right], ...)"
            )
        if isinstance(initial, Resumable):
            self.continuation = Continuation(initial, self.leads, self.builder)
        elif initial is not None:
            self.rho = density_matrix("initial", initial, self.flavours)
        self.hamiltonians = lru_cache(8)(partial(hamiltonians, impurity))
        self._is_placed = self._is_probed = False
        self.cluster: slice | None = None  # the eigenstates whose phases the steps follow
        self.slowest = Slowest()
        if options.given and built and not self.leads.leads:
            raise ValueError(
                f"{options.given[0]} concerns building an influence functional, and these are "
                "already built: use quimb_if.compress, or max_state_bond for the state"
            )

    @property
    def is_apart(self) -> bool:
        """Whether several functionals take turns on a wire."""
        if self.continuation:
            return len(set(homes := self.continuation.end.state.homes)) < len(homes)
        return len(set(self.leads.groups)) > 1

    @property
    def is_turned(self) -> bool:
        """Whether any lead hangs on other modes than the flavours."""
        return any(self.leads.frames)

    @property
    def has_several_frames(self) -> bool:
        """Whether the impurity is turned between one lead and the next."""
        return self.is_turned and self.is_apart

    @property
    def is_paired(self) -> bool:
        return any(frame and frame.paired.any() for frame in self.leads.frames)

    def coupling_scale(self) -> float:
        """Gamma of the most strongly coupled flavour, with all its leads."""
        return max(self.builder.scale(self.leads.known_reservoirs(x)) for x in self.flavours)

    @cached_property
    def reservoirs(self) -> list[Reservoir]:
        found = (r for name in self.flavours for r in present(self.leads.known_reservoirs(name)))
        return list(dict.fromkeys(found))

    def place(self, grid: Grid) -> None:
        """Fix the zero of energy, once, from a look at the run. A built lead has its own."""
        if self._is_placed:
            return
        built = [getattr(mps.built, "generator", None) for mps in self.leads.functionals]
        if self.is_paired:
            centre = 0.0
        elif built or self.continuation:
            first = self.continuation.end.generators[:1] if self.continuation else built
            centre = first[0].centre if first and first[0] else 0.0
        else:
            centre = scales.zero_of_energy(
                self.hamiltonians(grid), self.reservoirs, self.coupling_scale()
            )
        self.options, self._is_placed = replace(self.options, centre=centre), True

    def centred(self, grid: Grid) -> Array:
        """The Hamiltonians, from the zero of energy."""
        self.place(grid)
        return self.hamiltonians(grid) - self.options.centre * particle_number(
            self.impurity.dimension
        )

    @cached_property
    def _reach(self) -> float:
        return scales.reach(self.reservoirs, self.options.centre, self.coupling_scale())

    def near_energy(self, matrices: Array) -> float:
        """The largest addition energy of `centred` Hamiltonians that is not far from the leads."""
        energy = energy_scale(matrices)
        if (
            not self.reservoirs
            or energy < _FAR * self.coupling_scale()
            or energy < _FAR * self._reach
        ):
            return energy
        return energy_scale(matrices, _FAR * self._reach) or energy

    def skip_far_states(
        self, grid: Grid, operators: Sequence[Array] = (), rho: Array = None
    ) -> None:
        """Let the steps ignore the phases of far states, if nothing ever populates them."""
        matrices, rho = self.centred(grid), self.rho if rho is None else rho
        if self.leads.functionals or not 0 < _FAR * self.coupling_scale() < energy_scale(matrices):
            return
        if self.continuation:
            rho = self.continuation.earlier._last_rho()
        cluster = remote.cluster_of(matrices, rho, operators, _UNFOLLOWED * self._reach)
        self.cluster = cluster if cluster.stop - cluster.start < matrices.shape[-1] else None

    def fastest_rate(self, grid: Grid, *, usual: bool = False) -> float:
        """The largest energy that a step must resolve; if `usual`, apart from brief pulses."""
        drives = [self.leads.driving(name, grid) for name in self.flavours]
        shifts = [abs(driving.shift).max() for driving in drives if driving]
        shifts += [
            abs(drives_of(x)[1].on_steps(grid)).max() for x in self.leads.leads if is_paired(x)
        ]
        strength = max((driving.strength for driving in drives if driving), default=1.0)
        matrices, rate = self.centred(grid), 2 * strength * self.coupling_scale()
        energy = energy_scale(matrices) + max(shifts, default=0.0)
        if self.cluster is not None:
            energy = energy_scale(matrices, _UNFOLLOWED * self._reach) + max(shifts, default=0.0)
            return max(
                energy,
                rate,
                scales.beyond_tails(self.reservoirs, self.options.centre, self._reach, grid.t_max),
            )
        if usual and len(matrices) > 1 and signal_of(self.impurity):
            typical = matrices[np.argsort(abs(matrices).sum(axis=(1, 2)))[3 * len(matrices) // 4]]
            energy = min(energy, 2 * energy_scale(typical[None]) + max(shifts, default=0.0))
        return max(energy, rate)

    def most_halvings(self, grid: Grid) -> int:
        """Far states can be skipped only while a step is far longer than their period."""
        if self.cluster is None:
            return _MOST_HALVINGS
        phase = energy_scale(self.centred(grid)) * grid.widths.max()
        return int(np.clip(np.log2(phase / 2), 1, _MOST_HALVINGS))

    def signal(self) -> Signal | None:
        """All that is given as a function of t."""
        parts = list(filter(None, [signal_of(self.impurity)]))
        for given, lead in zip(self.leads.given, self.leads.entries):
            if not isinstance(lead, Lead):
                continue
            coupling, shift = drives_of(given)
            if coupling.is_function:
                scale = 2 * max(self.builder.scale((reservoir_of(lead, x),)) for x in self.flavours)
                parts.append(partial(_scaled, coupling, scale))
            if shift.is_function:
                parts.append(partial(_scaled, shift, 1.0))
        return (lambda times: np.hstack([part(times) for part in parts])) if parts else None

    def follow_slowest(self, grid: Grid, duration: float) -> None:
        """Lengthen the horizon to the slowest scale, if a run of this `duration` can reach it."""
        self.place(grid)
        if not (self._is_probed or self.continuation or self.options.method != "modes"):
            self._is_probed = True
            self.slowest = slowest(self, self.hamiltonians(grid)[-1], duration)
            self.options = replace(self.options, slow_horizon=self.slowest.horizon)

    def followed(self, grid: Grid) -> Array:
        """The Hamiltonians that the steps follow."""
        matrices, centred = self.hamiltonians(grid), self.centred(grid)
        if self.cluster is None:
            return matrices
        require_memory(
            4.0 * grid.steps * matrices[0].size, "The Hamiltonian of each step", "Shorten the run"
        )
        return remote.softened(centred, grid.widths, self.cluster) + (matrices - centred)

    def laid_on(
        self, grid: Grid, options: BuildOptions, *, dense: bool = False
    ) -> tuple[Timeline, Start]:
        """For the `dense` view a user's functionals stand as they were built, edited or not."""
        if self.leads.leads:
            self.follow_slowest(grid, grid.t_max)
        matrices = self.followed(grid)
        if self.continuation:
            start, attachments = self.continuation.on(grid, options)
            return Timeline(
                self.flavours, grid, matrices, tuple(attachments), start.all_steps
            ), start
        attachments = attached(self, grid, self.completed(options, self.centred(grid)), dense)
        return Timeline(self.flavours, grid, matrices, tuple(attachments)), self.rho

    def completed(self, options: BuildOptions, centred: Array) -> BuildOptions:
        """With what the problem itself decides."""
        own = replace(options, centre=self.options.centre, slow_horizon=self.options.slow_horizon)
        return own.for_energy(self.near_energy(centred))

    def stationary(self, hamiltonian: Array, options: BuildOptions, **more: Any) -> Stationary:
        attachments = attached_at_rest(self, hamiltonian, options, Grid(np.ones(1)))
        return Stationary(self.flavours, hamiltonian, attachments, builder=self.builder, **more)

    def given(self, attachment: Attachment) -> Any:
        """The user's own functional behind `attachment`; None if it was built for this run."""
        offers = {} if self.continuation or self.merge else self.leads.offers[attachment.entry]
        offer = offers.get(self.flavours[attachment.flavour])
        return None if isinstance(offer, Lead) else offer

    def settings(self, timeline: Timeline) -> dict[str, Any]:
        methods = {mps.method for mps in self.leads.functionals} or {self.options.method}
        return {
            "impurity": repr(self.impurity),
            "leads": self.leads.described(),
            "method": " and ".join(sorted(methods)),
            "dt": float(timeline.grid.widths.max()),
            "max_bond": max((len(each.widest_bond) for each in timeline.influences), default=1),
            "horizon": min((generator.horizon for generator in timeline.generators), default=None),
        }


def _scaled(drive: Drive, scale: float, times: Array) -> Array:
    return scale * (drive.at(times)[:, None] + 0j).view(float)
