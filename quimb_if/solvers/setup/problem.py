"""A problem as plain data, which can be run at any accuracy.

It is an impurity with its baths, on a contour of segments: runs in real time, an endless or a
periodic segment that leads to a stationary state, or the folded circle of imaginary time.
"""

import math
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import Any

import numpy as np

from ...accuracy.axes import Axis
from ...accuracy.numerics import Numerics, Traits
from ...baths.base import Bath, Memo, OperatorBath, Run
from ...common import Array, tuned
from ...engine.sweep import Checkpoint
from ...impurity.liouvillian import Liouvillian
from ...impurity.model import addition_energies, energy_scale, jump_rate, transition_energies
from ...impurity.operators import conserves_number, particle_number
from ...leads.lead import Reservoir, present
from ...slices.timeline import Attached, Attachment, Timeline
from ...tree.layout import SweepOptions, is_wide
from ..stationary.symmetry import are_twins
from .levels import LevelsAxis, ModeLevels
from .segment import DriveAxis, Segment

PRODUCT, JOINT, EVOLVING = "direct-product", "direct-joint", "evolving"
MODE_MPS = "direct-mps"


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
class Problem:
    """The impurity starts uncorrelated, as `rho`, and goes through `segments`.

    A continuation is the same problem with one more segment. Its matrices have the user's levels,
    until `at` gives them those of a run.
    """

    flavours: tuple[str, ...]
    baths: tuple[Bath, ...]  # first those on wires, flavour by flavour, then those on operators
    rho: Array | None
    segments: tuple[Segment, ...] = ()
    scales: Scales = Scales()
    largest_bond: int | None = None  # the user's cap under a tolerance
    voltage: float = 0.0  # an endless segment counts energies from this condensate
    unknowns: tuple[str, ...] = ()  # reasons why no error can be estimated
    levels: ModeLevels = ModeLevels()
    is_joint: bool = False  # its steady state is solved on one hierarchy for all baths
    is_mps: bool = False  # it is solved as a matrix product state over the modes
    # These only save work. `ends` has states from earlier calls, after so many segments.
    ends: dict[tuple[int, Numerics], Checkpoint] = field(default_factory=dict)
    memo: Memo = field(default_factory=Memo)

    # What a study asks of it.

    @cached_property
    def traits(self) -> Traits:
        """The facts that the error control may use."""
        if self.is_mps:  # it finds the slow scale itself, and has no step
            cap = self.largest_bond or 2 * tuned.LARGE_BOND
            return Traits(self.unknowns, bond_cap=cap, given_cap=self.largest_bond)
        first, wide = self.segments[0], is_wide(len(self.flavours))
        settles, least = first.is_endless and self.solver == EVOLVING, tuned.LEAST_BOND
        if settles:  # a tiny bond settles far sooner; but a wide state on it drifts for long
            least = 2 * least if wide else least // 2
        caps = [x.bond_cap for x in self.baths]
        if self.is_apart:
            caps.append(tuned.LARGEST_BOND // 2 if self.is_turned else tuned.LARGE_BOND)
        return Traits(
            unknowns=self.unknowns,
            too_slow=self._too_slow(),
            is_slow=self.scales.is_slow,
            keeps_bond=all(x.keeps_bond for x in self.baths),
            least_bond=least,
            bond_cap=self.largest_bond or min(caps, default=tuned.LARGEST_BOND),
            given_cap=self.largest_bond,
            truncates=any(each.options.truncates for each in self.segments),
            precision=self.segments[-1].precision,
            is_wide=wide,
            is_costly=wide or self.is_apart,
            settles=settles,
            **self._step_limit(),
        )

    def _too_slow(self) -> str | None:
        # An Andreev level that outlasts the horizon shows in the ladders, as 1 / T_K does not.
        if not (wanted := self.scales.unresolved) or self.is_paired:
            return None
        lasts = f"needs a horizon near {wanted:.1g}" if wanted < math.inf else "has no end in sight"
        return (
            f"The slowest scale of this problem, such as 1 / T_K, {lasts}, which is beyond the one "
            "used. The result is that of a warmer state: raise the temperature, or give that "
            "horizon= and a large max_bond. The steady state of one orbital on WideBand leads "
            "reaches far lower scales"
        )

    def _step_limit(self) -> dict[str, Any]:
        """Far states can be skipped only while a step is far longer than their period."""
        skipping = [x for x in self.segments if x.followed and not x.is_endless]
        most = [np.log2(self.energy_in(x) * x.grid.widths.max() / 2) - x.halvings for x in skipping]
        limit = "The currents ripple at the frequency of a far state: move it further away"
        halvings = int(np.clip(min(most, default=0), 1, Traits.most_halvings))
        return {"most_halvings": halvings, "step_limit": limit} if most else {}

    @property
    def axes(self) -> list[Callable[..., Axis]]:
        found = [axis for bath in self.baths for axis in bath.axes]
        found += [partial(LevelsAxis, levels=self.levels)] * bool(self.levels.given.names)
        return found + [DriveAxis] * any(each.hides_drive for each in self.segments)

    def at(self, numerics: Numerics) -> "Problem":
        """The problem as one run sees it: with its baths, and its levels of the oscillators."""
        baths = tuple(bath.at(numerics) for bath in self.baths)
        if not self.levels.given.names:
            return self if baths == self.baths else replace(self, baths=baths)
        levels = self.levels.climbed(numerics.rung(LevelsAxis.name))
        segments = tuple(each.on(levels.given, levels.now) for each in self.segments)
        rho = None if self.rho is None else levels.start(self.rho)
        return replace(self, baths=baths, rho=rho, segments=segments, levels=levels)

    def product_size(self, numerics: Numerics) -> int:
        if self.traits.is_costly or self.is_turned or self.is_mps:
            return 0
        on_modes = (x for x in self.on_wires if x.options.method == "modes")
        return max((numerics.bond or x.options.max_bond or 0 for x in on_modes), default=0)

    # Its baths.

    @cached_property
    def on_wires(self) -> tuple[Bath, ...]:
        return tuple(x for x in self.baths if not isinstance(x, OperatorBath))

    @cached_property
    def on_operators(self) -> tuple[OperatorBath, ...]:
        return tuple(x for x in self.baths if isinstance(x, OperatorBath))

    @property
    def leads(self) -> int:
        """How many entries a list of currents has."""
        return max((x.span.stop for x in self.baths), default=0)

    @cached_property
    def reservoirs(self) -> list[Reservoir]:
        return list(dict.fromkeys(r for bath in self.baths for r in present(bath.reservoirs)))

    def on_flavour(self, flavour: int) -> dict[int, Reservoir]:
        return {k: r for x in self.baths if x.flavour == flavour for k, r in x.leads.items()}

    @cached_property
    def gamma(self) -> float:
        """Gamma of the most strongly coupled flavour, with all its leads."""
        return max(self.strength(f, range(self.leads)) for f in range(len(self.flavours)))

    def strength(self, flavour: int, leads: Container[int]) -> float:
        """Gamma of some leads together, on one flavour."""
        own = (x.gamma for x in self.baths if x.flavour == flavour and x.first_lead in leads)
        bands = (r for k, r in self.on_flavour(flavour).items() if k in leads)
        return self.memo.scale(bands) + sum(own)

    @property
    def operator_rate(self) -> float:
        return sum(x.rate for x in self.on_operators)

    @property
    def knows_bands(self) -> bool:
        """Whether every bath on a wire has bands, which tell how far in energy it reaches."""
        return all(x.reservoirs for x in self.on_wires)

    @property
    def has_plateau(self) -> bool:
        """Whether any band is endless."""
        return any(r.plateau for r in self.reservoirs)

    @property
    def has_neutral_legs(self) -> bool:
        """Whether there are oscillators, or baths on operators."""
        return bool(self.on_operators or self.levels.given.names)

    @property
    def is_apart(self) -> bool:
        """Whether the leads have functionals of their own."""
        return len({x.entry for x in self.on_wires}) > 1

    @property
    def takes_turns(self) -> bool:
        """Whether the order of functionals alternates, so that only pairs of steps are alike."""
        return len({x.entry for x in self.on_wires}) + len(self.on_operators) > 1

    @property
    def is_turned(self) -> bool:
        """Whether any lead hangs on other modes than the flavours."""
        return any(x.frame for x in self.baths)

    @property
    def is_paired(self) -> bool:
        return any(x.frame and x.frame.paired.any() for x in self.baths)

    def is_on_pairs(self, lead: int) -> bool:
        """Whether this lead's functional hangs on modes that mix particles and holes."""
        return any(x.frame and x.frame.paired[x.flavour] and lead in x.leads for x in self.baths)

    @property
    def is_compact(self) -> bool:
        """Whether it has one or two flavours with one bond each, so that its state is small."""
        return not (is_wide(len(self.flavours)) or self.is_apart)

    @property
    def solver(self) -> str:
        """The name of the method for its steady state."""
        if self.is_mps:
            return MODE_MPS
        return JOINT if self.is_joint else PRODUCT if self.is_compact else EVOLVING

    @property
    def hides_slowest(self) -> bool:
        """Whether symmetry keeps the slow spin of a steady state out of rho and the currents."""
        (first, *later), baths = self.segments, [x.reservoirs for x in self.on_wires]
        operators = [x.operator for x in self.on_operators]
        is_plain = first.is_endless and not (later or self.is_turned)
        return is_plain and are_twins(self.liouvillian(first), baths, operators)

    # Its impurity.

    @property
    def duration(self) -> float:
        return sum(each.duration for each in self.segments)

    def couplings(self, dimension: int) -> Array:
        """The operators that baths hang on, at the user's levels or at those of this run."""
        if not self.on_operators:
            return np.zeros((0, dimension, dimension))
        found = np.array([x.operator for x in self.on_operators])
        return found if dimension == found.shape[-1] else self.levels.operators(found)

    def centred(self, segment: Segment) -> Array:
        """The Hamiltonians of a segment, with energies counted from the problem's zero."""
        number = particle_number(segment.hamiltonians.shape[-1], len(self.flavours))
        return segment.hamiltonians - self.scales.centre * number

    def energy_in(self, segment: Segment, below: float = np.inf) -> float:
        """The largest addition energy in a segment, counted from the problem's zero."""
        return energy_scale(self.centred(segment), len(self.flavours), below)

    def addition_energies(self, hamiltonians: Array) -> Array:
        """Those of all flavours, under each of these Hamiltonians."""
        count = len(self.flavours)
        return np.hstack(
            [addition_energies(h, f, count) for h in hamiltonians for f in range(count)]
        )

    def jump_rate(self, segment: Segment) -> float:
        """The rate of the jumps on low oscillator levels. High ones are stepped exactly anyway."""
        if segment.jumps is None:
            return 0.0
        return jump_rate(segment.jumps[..., : 2 << len(self.flavours)])

    def exchanged_energy(self, segment: Segment) -> float:
        """The largest that the impurity exchanges with a bath of bosons."""
        sample = segment.hamiltonians[:: 1 + len(segment.hamiltonians) // 4]
        count, pairs = len(self.flavours), zip(self.on_operators, self.couplings(sample.shape[-1]))
        operators = [x / bath.size for bath, x in pairs if bath.rate]
        found = (abs(transition_energies(h, x, count)).max() for x in operators for h in sample)
        return float(max(found, default=0.0))

    def conserves_number(self, hamiltonians: Array) -> bool:
        stacks = hamiltonians, *(x.operator for x in self.on_operators)
        return all(conserves_number(x, len(self.flavours)) for x in stacks)

    def is_closed(self, segment: Segment) -> bool:
        """Whether the impurity keeps its particles and its energy, apart from the leads."""
        return segment.jumps is None and self.conserves_number(segment.hamiltonians)

    def liouvillian(self, segment: Segment, sample: int = -1) -> Liouvillian:
        stacks = segment.hamiltonians, [()] if segment.jumps is None else segment.jumps
        hamiltonian, jumps = (x[sample % len(x)] for x in stacks)
        return Liouvillian(len(self.flavours), hamiltonian, tuple(jumps))

    # Its runs.

    def run(self, numerics: Numerics) -> Run:
        """What all its baths are told about the run at these numerics."""
        grids = tuple(each.steps(numerics) for each in self.segments)
        return Run(grids[-1], numerics, self.memo, Memo(), self.duration, grids, self.largest_bond)

    def generators(self, numerics: Numerics) -> dict[Bath, Any]:
        """The generator of each bath that has one."""
        run = self.run(numerics)
        return {bath: found for bath in self.baths if (found := bath.generator(run))}

    def known_end(self, segments: int, numerics: Numerics) -> Checkpoint | None:
        """The state after so many segments, if an earlier call has left it on the same bonds."""
        if not (end := self.ends.get((segments, numerics))):
            return None
        theirs = [x.influence.generator for x in end.attachments if x.influence.generator]
        return end if theirs == list(self.generators(numerics).values()) else None

    def sweep_options(self, segment: Segment, numerics: Numerics) -> SweepOptions:
        options = replace(segment.sweep_options(self), tol=numerics.tol, tighter=numerics.tighter)
        uncut = replace(options, max_state_bond=None, state_cutoff=None)
        return uncut if numerics.shows_step else options

    def timeline(
        self,
        segment: Segment,
        numerics: Numerics,
        start: Checkpoint | Array | None = None,
        *,
        counting: Array | None = None,
        generators: Sequence[Any] = (),
    ) -> Timeline:
        """The slices of one segment, in the run at these numerics.

        `counting` has a field for each lead. `generators` replace those of the baths on wires.
        """
        before, laid = start if isinstance(start, Checkpoint) else None, segment.laid(numerics)
        is_first = numerics == Numerics() and counting is None and len(self.segments) == 1
        number = self.segments.index(segment) if segment in self.segments else 0
        is_as_given = is_first and segment.duration < math.inf
        run = replace(self.run(numerics), grid=laid.grid, segment=number, is_as_given=is_as_given)
        operators, attachments = [*[None] * len(self.on_wires), *laid.couplings(self)], []
        parts = zip_longest(self.baths, operators, laid.drivings, laid.frames, generators)
        for a, (bath, operator, driving, frame, generator) in enumerate(parts):
            fields = None if counting is None else tuple(counting[bath.span])
            past = (before.attachments[a].influence, before.steps) if before else None
            own = replace(run, operator=operator, driving=driving, generator=generator)
            own = replace(own, counting=fields, past=past)
            place = bath.flavour, bath.entry, bath.first_lead
            attachments.append(Attachment(*place, bath.influence(own), frame))
        steps = before.steps_before + before.steps if before else 0
        return laid.timeline(self, tuple(attachments), steps)

    @property
    def attached(self) -> Attached:
        """The functionals that it has kept by `ending_on` them."""
        places = ((x.flavour, x.entry, x.first_lead, x.built, x.frame) for x in self.baths)
        return Attached(self.flavours, tuple(Attachment(*each) for each in places))

    def ending_on(self, end: Attached) -> "Problem":
        """The problem as a result keeps it: with the functionals of its last run, and no others."""
        baths = tuple(replace(x, built=y.influence) for x, y in zip(self.baths, end.attachments))
        return replace(self, baths=baths, ends={}, memo=Memo())


def merged(baths: Sequence[Bath]) -> tuple[Bath, ...]:
    """One bath for each flavour, from baths on wires that all hang on one set of modes."""
    leads, found = max(x.span.stop for x in baths), []
    for f in sorted({x.flavour for x in baths}):
        mine = [x for x in baths if x.flavour == f]
        reservoirs = tuple(map({k: r for x in mine for k, r in x.leads.items()}.get, range(leads)))
        found.append(replace(mine[0], entry=0, first_lead=0, reservoirs=reservoirs, built=None))
    return tuple(found)
