"""A problem as plain data, and the numbers that say how finely it is to be solved."""

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from ...common.calibration import LARGEST_BOND, LARGEST_COSTLY_BOND, LEAST_BOND
from ...common.checks import Array
from ...common.grid import Grid
from ...engine.checkpoint import Checkpoint
from ...engine.options import SweepOptions
from ...impurity.frames import Frame
from ...impurity.liouvillian import Liouvillian
from ...impurity.operators import conserves_number, particle_number
from ...influence.bosons.generator import BosonGenerator
from ...influence.bosons.influence import BosonModeInfluence
from ...influence.fishman_white.build import fishman_white_influence
from ...influence.influence import Influence
from ...influence.kernel.two_time import two_time_influence, two_time_modes
from ...influence.modes.build import ModeBuilder, Reservoirs, is_built_with, options_of, present
from ...influence.modes.fit import Derivative
from ...influence.modes.generator import Generator
from ...influence.modes.influence import ModeInfluence
from ...influence.options import BuildOptions
from ...leads.lead import Reservoir
from ...leads.two_time import TwoTimeLead, gamma_of
from ...slices.bosons import BosonAttachment
from ...slices.timeline import Attachment, Timeline
from ..stationary.symmetry import are_twins
from .bosons import Bosons, Ladder, boson_bond
from .far_states import softened
from .segment import Segment


@dataclass(frozen=True)
class Numerics:
    """All that tells one run of a setup from another. The defaults are the plain run."""

    bond: int | None = None
    halvings: int = 0  # of the step
    doublings: int = 0  # of the horizon
    tighter: int = 0  # see `SweepOptions`
    tol: float | None = None  # which the state's cutoff, and the wait for a steady state, follow
    # Not of a run but of a value: the smaller bond that lent it the step's correction.
    step_bond: int | None = field(default=None, compare=False)
    boson_doublings: int = 0  # of the bond of each bath of bosons
    more_levels: int = 0  # rungs of the `Ladder`
    finer_parts: int = 0  # how often what a direct solver's part may leave out is divided by 3
    shows_step: bool = False  # and no more: a state need not settle, nor be cut as the user asks
    resampled: bool = False  # what is known only at some times is filled in another way
    rival: int = 0  # which of the bands that fit Matsubara data; the first is the smoothest
    # What an output needs the modes to be fitted for, and a steady state to be solved for.
    counted: bool = False
    derivatives: tuple[Derivative, ...] = ()

    @property
    def made(self) -> "Numerics":
        """The finest run on the full bond that such a value rests on."""
        return replace(self, halvings=self.halvings - bool(self.step_bond), step_bond=None)


@dataclass(frozen=True, eq=False)
class Bath:
    """The leads that one influence functional stands for, placed as in an `Attachment`."""

    flavour: int
    entry: int
    first_lead: int
    frame: Frame | None
    reservoirs: Reservoirs  # none if only `built` knows them
    options: BuildOptions
    built: Influence | None = None  # serves as long as no other is asked for
    two_time: TwoTimeLead | None = None  # in place of reservoirs

    @classmethod
    def around(cls, x: Attachment) -> "Bath":
        place, built = (x.flavour, x.entry, x.first_lead, x.frame and x.frame.at_rest), x.influence
        if isinstance(built, ModeInfluence):
            return cls(*place, built.generator.reservoirs, options_of(built.generator), built)
        return cls(*place, (), BuildOptions(), built)

    def as_rival(self, number: int) -> "Bath":
        """With other bands, where they are only fits to Matsubara data."""
        others = tuple(r and replace(r, band=r.band.as_rival(number)) for r in self.reservoirs)
        return self if others == self.reservoirs else replace(self, reservoirs=others, built=None)

    @property
    def span(self) -> slice:
        """Of the numbers of its leads."""
        return slice(self.first_lead, self.first_lead + len(self.reservoirs) + bool(self.two_time))

    @property
    def leads(self) -> dict[int, Reservoir]:
        """By their numbers."""
        return {k: r for k, r in enumerate(self.reservoirs, self.first_lead) if r is not None}


@dataclass(frozen=True)
class Scales:
    """What a look at the problem has found."""

    centre: float = 0.0  # the zero of energy
    energy: float = 0.0  # the largest addition energy from there that is not far from the leads
    horizon: float = 0.0  # that the slowest scale asks for; zero where the default will do
    unresolved: float = 0.0  # the same, if it is out of reach
    is_slow: bool = False  # a mode lasts for many times 1 / Gamma
    is_cold: bool = False  # the leads' memory outlasts the default horizon
    relaxation: float = 0.0  # the life of a weak link or a dark mode, before a steady state


@dataclass(frozen=True, eq=False)
class Setup:
    """The impurity starts uncorrelated, as `rho`, and goes through `segments`.

    A continuation is the same setup with one more segment. Its matrices have the user's levels,
    until `at` gives them those of a run.
    """

    flavours: tuple[str, ...]
    baths: tuple[Bath, ...]  # flavour by flavour
    rho: Array | None
    segments: tuple[Segment, ...] = ()
    scales: Scales = Scales()
    largest_bond: int | None = None  # the user's cap under a tolerance
    voltage: float = 0.0  # an endless segment counts energies from this condensate
    unknowns: tuple[str, ...] = ()  # reasons why no error can be estimated
    bosons: tuple[Bosons, ...] = ()
    ladder: Ladder = Ladder()
    # These only save work. `ends` has states from earlier calls, after so many segments.
    ends: dict[tuple[int, Numerics], Checkpoint] = field(default_factory=dict)
    builder: ModeBuilder = field(default_factory=ModeBuilder)

    def at(self, numerics: Numerics) -> "Setup":
        """The problem as one run sees it: with its bands, and its levels of the modes."""
        if numerics.rival:
            baths = tuple(bath.as_rival(numerics.rival) for bath in self.baths)
            return replace(self, baths=baths).at(replace(numerics, rival=0))
        if not self.ladder.given.names:
            return self
        ladder = self.ladder.climbed(numerics.more_levels)
        segments = tuple(each.on(ladder.given, ladder.now) for each in self.segments)
        rho = None if self.rho is None else ladder.start(self.rho)
        return replace(self, rho=rho, segments=segments, ladder=ladder)

    def couplings(self, dimension: int) -> Array:
        """The operators that bosons hang on, at the user's levels or at those of this run."""
        given = self.ladder.given.size << len(self.flavours)
        found = np.reshape([x.operator for x in self.bosons], (-1, given, given))
        if dimension == given:
            return found
        return self.ladder.operators(found) if self.bosons else np.zeros((0, dimension, dimension))

    def conserves_number(self, hamiltonians: Array) -> bool:
        stacks = hamiltonians, *(x.operator for x in self.bosons)
        return all(conserves_number(x, len(self.flavours)) for x in stacks)

    def is_closed(self, segment: Segment) -> bool:
        """Whether the impurity keeps its particles and its energy, apart from the leads."""
        return segment.jumps is None and self.conserves_number(segment.hamiltonians)

    def liouvillian(self, segment: Segment, sample: int = -1) -> Liouvillian:
        stacks = segment.hamiltonians, [()] if segment.jumps is None else segment.jumps
        hamiltonian, jumps = (x[sample % len(x)] for x in stacks)
        return Liouvillian(len(self.flavours), hamiltonian, tuple(jumps))

    @property
    def has_bosons(self) -> bool:
        """Baths or modes."""
        return bool(self.bosons or self.ladder.given.names)

    @property
    def boson_rate(self) -> float:
        return sum(x.rate for x in self.bosons)

    @property
    def duration(self) -> float:
        return sum(each.duration for each in self.segments)

    @property
    def hides_drive(self) -> bool:
        return any(each.hides_drive for each in self.segments)

    @property
    def too_slow(self) -> str | None:
        # An Andreev level that outlasts the horizon shows in the ladders, as 1 / T_K does not.
        if not (wanted := self.scales.unresolved) or self.is_paired:
            return None
        lasts = f"needs a horizon near {wanted:.1g}" if wanted < math.inf else "has no end in sight"
        return (
            f"The slowest scale of this problem, such as 1 / T_K, {lasts}, which is beyond the one "
            "used. The result is that of a warmer state: raise the temperature, or give that "
            "horizon= and a large max_bond"
        )

    @property
    def is_slow(self) -> bool:
        return self.scales.is_slow

    @property
    def least_bond(self) -> int:
        """Where the state is evolved until it settles, a tiny bond does so far sooner on two
        flavours. On more it saves nothing, and drifts for long."""
        if self.is_direct or not self.segments[0].is_endless:
            return LEAST_BOND
        return LEAST_BOND // 2 if len(self.flavours) <= 2 else 2 * LEAST_BOND

    @property
    def bond_cap(self) -> int:
        if not self.is_on_modes or (self.is_apart and not self.is_turned):
            return self.largest_bond or LARGEST_COSTLY_BOND
        return self.largest_bond or LARGEST_BOND // (1 + (self.is_apart or self.has_two_times))

    @property
    def precision(self) -> float:
        return self.segments[-1].options.precision

    @property
    def leads(self) -> int:
        ends = [x.span.stop for x in self.baths] + [x.lead + 1 for x in self.bosons]
        return max(ends, default=0)

    @cached_property
    def reservoirs(self) -> list[Reservoir]:
        return list(dict.fromkeys(r for bath in self.baths for r in present(bath.reservoirs)))

    def on_flavour(self, flavour: int) -> dict[int, Reservoir]:
        return {k: r for x in self.baths if x.flavour == flavour for k, r in x.leads.items()}

    @cached_property
    def gamma(self) -> float:
        """Of the most strongly coupled flavour, with all its leads."""
        return max(self.strength(f, range(self.leads)) for f in range(len(self.flavours)))

    def strength(self, flavour: int, leads: Container[int]) -> float:
        """Gamma of some leads together, on one flavour."""
        given = (x for x in self.baths if x.flavour == flavour and x.first_lead in leads)
        reservoirs = (r for k, r in self.on_flavour(flavour).items() if k in leads)
        return self.builder.scale(reservoirs) + sum(gamma_of(x.two_time) for x in given)

    @property
    def is_fitted(self) -> bool:
        """Whether any band is known only on the imaginary axis."""
        return any(r.band.as_rival(1) != r.band for r in self.reservoirs)

    @property
    def has_two_times(self) -> bool:
        return any(x.two_time for x in self.baths)

    @property
    def is_on_modes(self) -> bool:
        known = [
            *(x.reservoirs or x.two_time for x in self.baths),
            *(x.reservoir for x in self.bosons),
        ]
        return all(known) and all(x.options.method == "modes" for x in self.baths)

    @property
    def is_apart(self) -> bool:
        """Whether the leads have functionals of their own."""
        return len({x.entry for x in self.baths}) > 1

    @property
    def takes_turns(self) -> bool:
        """Whether the order of functionals alternates, so that only pairs of steps are alike."""
        return len({x.entry for x in self.baths}) + len(self.bosons) > 1

    @property
    def is_turned(self) -> bool:
        """Whether any lead hangs on other modes than the flavours."""
        return any(x.frame for x in self.baths)

    @property
    def is_paired(self) -> bool:
        return any(x.frame and x.frame.paired.any() for x in self.baths)

    @property
    def truncates(self) -> bool:
        """Whether the user has said how to cut the state."""
        return any(each.options.truncates for each in self.segments)

    @property
    def is_direct(self) -> bool:
        """Whether a steady state can be solved for, and need not be reached by evolving."""
        return len(self.flavours) <= 2 and not self.is_apart

    @property
    def hides_slowest(self) -> bool:
        """Whether symmetry keeps the slow spin of a steady state out of rho and the currents."""
        (first, *later), baths = self.segments, [x.reservoirs for x in self.baths]
        is_plain = first.is_endless and not (later or self.is_turned)
        return is_plain and are_twins(
            self.liouvillian(first), baths, [x.operator for x in self.bosons]
        )

    def product_size(self, numerics: Numerics) -> int:
        if self.is_apart or self.is_turned or len(self.flavours) > 2 or not self.is_on_modes:
            return 0
        return numerics.bond or max((x.options.max_bond or 0 for x in self.baths), default=0)

    def generators(self, numerics: Numerics) -> list[Generator]:
        return [self._generator(bath, numerics) for bath in self.baths if not bath.two_time]

    def _options(self, bath: Bath, numerics: Numerics) -> BuildOptions:
        options = bath.options
        if numerics.bond:
            options = replace(options, max_bond=numerics.bond, cutoff=None)
        horizon = options.horizon and options.horizon * 2**numerics.doublings
        return replace(options, horizon=horizon, separate=options.separate or numerics.counted)

    def _generator(self, bath: Bath, numerics: Numerics) -> Generator:
        options, built = self._options(bath, numerics), getattr(bath.built, "generator", None)
        if built and is_built_with(built, options) and not numerics.derivatives:
            built.modes.report_misfit()
            return built
        derivatives = tuple(each[bath.span] for each in numerics.derivatives)
        return self.builder.generator(bath.reservoirs, options, derivatives)

    def boson_generators(self, numerics: Numerics) -> list[BosonGenerator]:
        found = []
        for bath in (x for x in self.bosons if x.reservoir):
            options, built = bath.options, bath.built and bath.built.generator
            if numerics.tol:
                bond = boson_bond(numerics.boson_doublings, self.largest_bond)
                options = replace(options, max_bond=bond, cutoff=None)
            if options.horizon and options.horizon < self.duration * (1 - 1e-9):
                options = replace(options, horizon=options.horizon * 2**numerics.doublings)
            wanted = options.max_bond, options.horizon, options.cutoff
            if not (built and wanted == (built.max_bond, built.horizon, None)):
                reservoir: Any = bath.reservoir
                built = self.builder.boson_generator(reservoir, bath.size * bath.spread, options)
            found.append(built)
        return found

    def known_end(self, segments: int, numerics: Numerics) -> Checkpoint | None:
        end = self.ends.get((segments, numerics))
        if not end or end.boson_generators != self.boson_generators(numerics):
            return None
        return end if end.generators == self.generators(numerics) else None

    def sweep_options(self, segment: Segment, numerics: Numerics) -> SweepOptions:
        options = replace(segment.options, tol=numerics.tol, tighter=numerics.tighter)
        uncut = replace(options, max_state_bond=None, state_cutoff=None)
        return uncut if numerics.shows_step else options

    def timeline(
        self,
        segment: Segment,
        numerics: Numerics,
        start: Checkpoint | Array | None = None,
        *,
        counting: Array | None = None,
        generators: Sequence[Generator] = (),
    ) -> Timeline:
        """Of one segment. `counting` has a field for each lead; `generators` replace the usual."""
        place_in_time, segment = (
            self.segments.index(segment) if self.has_two_times else 0,
            segment.halved(numerics.halvings, smoothed=numerics.resampled),
        )
        kernels = cache(partial(self._two_time, place_in_time, numerics))
        before = start if isinstance(start, Checkpoint) else None
        grid, hamiltonians = segment.grid, segment.hamiltonians
        is_first = numerics == Numerics() and counting is None and len(self.segments) == 1
        circuit, modes, attachments = cache(fishman_white_influence), cache(ModeInfluence), []
        for a, (bath, driving) in enumerate(zip(self.baths, segment.drivings)):
            fields = None if counting is None else tuple(counting[bath.span])
            if bath.two_time:
                influence: Any = kernels(bath.two_time, self._options(bath, numerics), fields)
            elif not bath.reservoirs or (bath.built and is_first and segment.duration < math.inf):
                influence = bath.built
            elif bath.options.method != "modes":
                influence = circuit(bath.reservoirs, grid, driving, self._options(bath, numerics))
            else:
                generator = generators[a] if generators else self._generator(bath, numerics)
                past = before.influences[a].ending(before.steps) if before else (None, 0.0)
                influence = modes(generator, grid, driving, *past, fields)
            place = bath.flavour, bath.entry, bath.first_lead
            attachments.append(Attachment(*place, influence, segment.frames[a]))
        if segment.followed:
            number = particle_number(hamiltonians.shape[-1], len(self.flavours))
            offset = self.scales.centre * number
            hamiltonians = softened(hamiltonians, offset, grid.widths, segment.followed)
        steps, bosons = before.all_steps if before else 0, self._attached(numerics, grid, before)
        more = segment.insertions, segment.jumps, segment.is_periodic, bosons
        return Timeline(self.flavours, grid, hamiltonians, tuple(attachments), steps, *more)

    def _attached(
        self, numerics: Numerics, grid: Grid, before: Checkpoint | None
    ) -> tuple[BosonAttachment, ...]:
        generators, found = iter(self.boson_generators(numerics)), []
        for k, bath in enumerate(self.bosons):
            influence, operator = bath.built, self.ladder.operators(bath.operator)
            if bath.reservoir:
                past = before.bosons[k].influence.step_before(before.steps) if before else 0.0
                influence = BosonModeInfluence(next(generators), operator, grid, past)
            found.append(BosonAttachment(bath.entry, bath.lead, influence))
        return tuple(found)

    def _two_time(
        self,
        segment: int,
        numerics: Numerics,
        lead: TwoTimeLead,
        options: BuildOptions,
        fields: Any,
    ) -> Influence:
        """Its modes are made for all segments together, since each step must know its future."""
        grids = [x.grid.refined(2 ** (x.halvings + numerics.halvings)) for x in self.segments]
        widths, first = (
            np.concatenate([x.widths for x in grids]),
            sum(x.steps for x in grids[:segment]),
        )
        modes = self.builder.remembered(
            two_time_modes, lead, tuple(widths.tolist()), numerics.resampled
        )
        steps = slice(first, first + grids[segment].steps)
        return two_time_influence(modes, self.duration, options, steps, fields)

    def ending_on(self, end: Checkpoint) -> "Setup":
        """As a result keeps it: with the functionals of its last run, and nothing of any other."""
        baths = tuple(replace(bath, built=x) for bath, x in zip(self.baths, end.influences))
        bosons = tuple(replace(x, built=y.influence) for x, y in zip(self.bosons, end.bosons))
        return replace(self, baths=baths, bosons=bosons, ends={}, builder=ModeBuilder())


def merged(baths: Sequence[Bath]) -> tuple[Bath, ...]:
    """One bath for each flavour. They must hang on one set of modes."""
    leads, found = max(x.span.stop for x in baths), []
    for f in sorted({x.flavour for x in baths}):
        mine = [x for x in baths if x.flavour == f]
        reservoirs = tuple(map({k: r for x in mine for k, r in x.leads.items()}.get, range(leads)))
        found.append(Bath(f, 0, 0, mine[0].frame, reservoirs, mine[0].options))
    return tuple(found)
