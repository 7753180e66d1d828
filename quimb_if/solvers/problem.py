"""An impurity, its leads and its start, ready to be laid on any grid with any bond."""

from functools import cache
from typing import Any

from ..common import checks
from ..common.checks import Array
from ..common.grid import Grid
from ..engine.checkpoint import Checkpoint
from ..impurity.model import Impurity, addition_energies, check_impurity, energy_scale, hamiltonians
from ..impurity.states import density_matrix
from ..influence.build import build_influence
from ..influence.functional import influence_of
from ..influence.influence import Influence
from ..influence.modes.build import ModeBuilder, is_complete, present
from ..influence.modes.generator import Generator
from ..influence.modes.influence import ModeInfluence
from ..influence.options import BuildOptions
from ..leads.lead import Lead, reservoir_of
from ..leads.weak_spots import bound_state
from ..slices.timeline import Attachment, Timeline
from .continuation import Continuation, Resumable
from .lead_list import LeadList, Leads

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
        self.leads, self.builder = LeadList(leads, self.flavours), ModeBuilder()
        self.rho, self.continuation, built = None, None, bool(self.leads.functionals)
        if merge is not None:
            checks.choice("merge", merge, (True, False))
        if merge and built:
            raise ValueError(
                "merge=True needs leads, not influence functionals: build the merged one with "
                "influence_functional([left, right], ...)"
            )
        self.merge = (options.method == "modes" and not built) if merge is None else merge
        if isinstance(initial, Resumable):
            if options.method != "modes":
                raise ValueError("A run that starts from a result needs method='modes'")
            self.continuation = Continuation(initial, self.leads, self.builder)
            homes = self.continuation.end.state.homes
            self.merge = len(set(homes)) == len(homes)  # the earlier run has decided
        elif initial is not None:
            self.rho = density_matrix("initial", initial, self.flavours)
        if options.given and built and not self.leads.leads:
            raise ValueError(
                f"{options.given[0]} concerns building an influence functional, and these are "
                "already built: use quimb_if.compress, or max_state_bond for the state"
            )

    @property
    def is_apart(self) -> bool:
        """Whether several functionals take turns on a wire."""
        return not self.merge and len(self.leads.entries) > 1

    def coupling_scale(self) -> float:
        """Gamma of the most strongly coupled flavour, with all its leads."""
        return max(self.builder.scale(self.leads.reservoirs(name)) for name in self.flavours)

    def fastest_rate(self, grid: Grid) -> float:
        """The largest energy that a step must resolve."""
        drives = [self.leads.driving(name, grid) for name in self.flavours]
        shifts = [abs(driving.shift).max() for driving in drives if driving]
        strength = max((driving.strength for driving in drives if driving), default=1.0)
        energy = energy_scale(hamiltonians(self.impurity, grid))
        return max(energy + max(shifts, default=0.0), 2 * strength * self.coupling_scale())

    def laid_on(
        self, grid: Grid, options: BuildOptions, *, dense: bool = False
    ) -> tuple[Timeline, Start]:
        """For the `dense` view a user's functionals stand as they were built, edited or not."""
        matrices = hamiltonians(self.impurity, grid)
        if self.continuation:
            start, attachments = self.continuation.on(grid, options)
            return Timeline(
                self.flavours, grid, matrices, tuple(attachments), start.all_steps
            ), start
        attachments = self._attached(grid, options.for_energy(energy_scale(matrices)), dense)
        return Timeline(self.flavours, grid, matrices, tuple(attachments)), self.rho

    def _attached(self, grid: Grid, options: BuildOptions, dense: bool) -> list[Attachment]:
        given = {
            id(mps): mps.built if dense else influence_of(mps) for mps in self.leads.functionals
        }

        @cache
        def built(leads: tuple[Lead, ...], reservoirs: Any) -> Influence:
            return build_influence(leads, reservoirs, grid, options, self.builder)

        def influence(flavour: str, *leads: Any) -> Influence:
            if id(leads[0]) in given:
                return given[id(leads[0])]
            return built(leads, tuple(reservoir_of(lead, flavour) for lead in leads))

        if self.merge:
            served = [name for name in self.flavours if any(name in x for x in self.leads.offers)]
            return [
                Attachment(self.flavours.index(x), 0, 0, influence(x, *self.leads.entries))
                for x in served
            ]
        attachments, first_lead = [], 0
        for k, offers in enumerate(self.leads.offers):
            found = {self.flavours.index(name): influence(name, x) for name, x in offers.items()}
            attachments += [Attachment(f, k, first_lead, each) for f, each in found.items()]
            first_lead += max(each.leads if each else 1 for each in found.values())
        return sorted(attachments, key=lambda each: each.flavour)

    def given(self, attachment: Attachment) -> Any:
        """The user's own functional behind `attachment`; None if it was built for this run."""
        offers = {} if self.continuation else self.leads.offers[attachment.entry]
        offer = offers.get(self.flavours[attachment.flavour])
        return None if isinstance(offer, Lead) else offer

    def warn(self, timeline: Timeline, start: Start) -> None:
        """Say where the bond converges badly, or has been asked for too much."""
        for f in range(len(self.flavours)):
            built = [
                getattr(self.given(x), "built", x.influence)
                for x in timeline.attachments
                if x.flavour == f
            ]
            generators = [each.generator for each in built if isinstance(each, ModeInfluence)]
            self._doubt_bound_states(generators, timeline.hamiltonians[-1], f)
            if isinstance(start, Checkpoint):
                self._check_horizon(generators, start.elapsed + timeline.grid.t_max)
        self.builder.warn()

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

    def _doubt_bound_states(
        self, generators: list[Generator], hamiltonian: Array, flavour: int
    ) -> None:
        if not all(map(is_complete, generators)):
            reservoirs = [r for generator in generators for r in present(generator.reservoirs)]
            if reason := bound_state(reservoirs, addition_energies(hamiltonian, flavour)):
                self.builder.doubts[reason] = None

    def _check_horizon(self, generators: list[Generator], elapsed: float) -> None:
        for generator in generators:
            is_short = generator.horizon * self.builder.scale(generator.reservoirs) < 10
            if is_short and elapsed > 1.001 * generator.horizon and not is_complete(generator):
                checks.warn(
                    f"This continuation runs to {elapsed:g} in all, but the leads' memory was "
                    f"fitted only up to {generator.horizon:g}: give the first run "
                    f"horizon={elapsed:g}"
                )
                return
