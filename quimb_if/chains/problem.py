"""The problem of a long chain. Its baths are the usual ones, and its matrices lie on its bonds."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..accuracy import policy
from ..accuracy.numerics import Numerics, Traits
from ..baths.placement import is_paired
from ..common import Array, Grid, one_thread, tuned
from ..engine.sweep import Checkpoint
from ..impurity import model
from ..impurity.frames import Frame
from ..impurity.operators import conserves_number, occupations
from ..leads.lead import drives_of, is_stationary, is_switched_off
from ..slices.legs import Grading
from ..solvers.setup.lead_list import Leads
from ..solvers.setup.preparation import Request
from ..solvers.setup.problem import Problem, Scales
from ..solvers.setup.scales import fastest_rate
from ..solvers.setup.segment import Segment
from . import starts
from .model import DotChain, OnBonds
from .operators import NotLocal
from .sites import Sites


@dataclass(frozen=True, eq=False, kw_only=True)
class ChainProblem(Problem):
    """`rho` is a `Start`. A segment's Hamiltonians are (sample, bond, row, column).

    Its jumps are laid out as by `LocalJumps`. A bath's operator is a matrix on one site, whose
    first flavour is the bath's.
    """

    rho: starts.Start = field(kw_only=False)
    sites: Sites
    hides_slowest = False

    @cached_property
    def traits(self) -> Traits:
        return replace(super().traits, least_bond=tuned.LEAST_BOND)

    def couplings(self, dimension: int) -> Array:
        return np.array([x.operator for x in self.on_operators])

    def centred(self, segment: Segment) -> Array:
        numbers = self.sites.shares @ self.sites.numbers
        one = np.eye(self.sites.dimension)
        return segment.hamiltonians - self.scales.centre * numbers[..., None] * one

    def energy_in(self, segment: Segment, below: float = np.inf) -> float:
        """The largest addition energy on any one bond, which is what a gate turns by."""
        bonds = {x.tobytes(): x for x in self.centred(segment).swapaxes(0, 1)}
        return max(model.energy_scale(x, 2 * self.sites.width, below) for x in bonds.values())

    def addition_energies(self, hamiltonians: Array) -> Array:
        """The mean one of each flavour, over all states of its neighbours."""
        sites, found = self.sites, np.zeros(len(self.flavours))
        sides = 2 * occupations(2 * sites.width) - 1
        on_bonds = np.diagonal(hamiltonians, 0, -2, -1).real.mean(axis=0) @ sides * 2 / len(sides)
        for k, energies in enumerate(on_bonds):
            found[sites.on_bond(k)] += energies
        return found

    def jump_rate(self, segment: Segment) -> float:
        if (jumps := segment.jumps) is None:
            return 0.0
        return model.jump_rate(jumps.reshape(len(jumps) * self.sites.bonds, -1, *jumps.shape[2:]))

    def exchanged_energy(self, segment: Segment) -> float:
        return self.energy_in(segment) * bool(self.on_operators)

    def conserves_number(self, hamiltonians: Array) -> bool:
        on_sites = (conserves_number(x.operator, self.sites.width) for x in self.on_operators)
        return conserves_number(hamiltonians, 2 * self.sites.width) and all(on_sites)

    @cached_property
    def grading(self) -> Grading:
        """The finest grading, alike on all sites, that the start and all gates conserve."""
        width, count = self.sites.width, len(self.flavours)

        def changes(pattern: Array) -> Array:
            filled = occupations(2 * width, len(pattern)).reshape(-1, 2, width).sum(axis=1)
            return np.subtract(*filled[np.argwhere(pattern).T])

        kept = [x.hamiltonians.any(axis=(0, 1)) for x in self.segments]
        kept += [x.operator for x in self.on_operators]
        frames = (on_site(x.frame, self.sites, x.flavour // width) for x in self.on_wires)
        kept += [frame.unitary(2**width) for frame in frames if frame]
        # A jump may add a fixed charge, which is the same on the ket and on the bra.
        jumps = [changes(x) for s in self.segments if s.jumps is not None for x in s.jumps.any(0)]
        own = Grading.keeping(np.vstack([*map(changes, kept), *(x - x[:1] for x in jumps)]))
        finest = Grading(own.weights * self.sites.count, own.modulus)
        is_kept = starts.has_charges(self.rho, finest)
        is_kept &= not any(x.built and x.built.bond(0).modulus for x in self.on_wires)
        return finest if is_kept else Grading.of_parity(count)

    def known_end(self, segments: int, numerics: Numerics) -> Checkpoint | None:
        """Gates that break the charges of a known state would each act along all of it."""
        end = super().known_end(segments, numerics)
        return end if end and Grading.of(end.state) == self.grading else None


def on_site(frame: Frame | None, sites: Sites, site: int) -> Frame | None:
    """The part of a frame on one site, which must not mix with the others."""
    if frame is None:
        return None
    own = np.array(sites.on_sites(site, site))
    modes = frame.modes[np.ix_(own, np.r_[own, own + len(sites.flavours)])]
    if np.count_nonzero(modes) < np.count_nonzero(frame.modes[own]):
        raise NotLocal(
            f"A lead is shared by site {site} and another, but on a long chain each hangs on one "
            "site: give it flavours=chain.flavours_of(k)"
        )
    return replace(frame, flavours=tuple(sites.flavours[f] for f in own), modes=modes)


class ChainRequest(Request):
    """The checked arguments of a call on a long chain."""

    def __init__(self, chain: DotChain, leads: Leads, *arguments: Any, **options: Any) -> None:
        self.sites = chain._sites
        super().__init__(OnBonds(chain), leads, *arguments, **options)
        for bath in self.start.on_wires:
            on_site(bath.frame, self.sites, bath.flavour // self.sites.width)

    def _posed(self, *arguments: Any, **more: Any) -> Problem:
        return ChainProblem(*arguments, sites=self.sites, **more)

    def _diagnosed(self, problem: Problem) -> Scales:
        """A chain's slow scales are not sought beforehand. The study varies a cold horizon."""
        coldest = max((getattr(r.filling, "beta", np.inf) for r in problem.reservoirs), default=0)
        memory = min(problem.duration, np.inf if problem.is_paired else 2 * coldest)
        usual = self.options.horizon or tuned.HORIZON / (problem.gamma or 1e-300)
        return replace(problem.scales, is_cold=memory > usual)

    @one_thread()
    def endless(self) -> Problem:
        """The problem of a steady state."""
        leads, jumps = self.leads.leads, self.impurity._jumps
        is_driven = self.leads.signal(self.impurity, self.start.memo) or self.is_sampled
        if is_driven or not all(map(is_stationary, leads)):
            raise ValueError(
                "A driven chain or lead has no steady state: give constants, or use evolve"
            )
        if any(is_paired(x) and not drives_of(x)[1].equals(0) for x in leads):
            raise NotLocal(
                "The steady state of a long chain takes no superconductor with a shift: count all "
                "energies from it, or use evolve"
            )
        if self.leads.functionals or not all(x.is_stationary for x in self.start.baths):
            raise NotLocal("The steady state of a long chain needs Lead and BosonBath objects")
        if any(map(is_switched_off, leads)) or not (self.start.gamma or jumps):
            raise ValueError(
                "There is no unique steady state without a lead or a jump: add one, and leave out "
                "any lead with coupling=0"
            )
        look = replace(self.segment(Grid(np.ones(1))), is_endless=True)
        mixed = starts.filled_to([0.5] * len(self.sites.flavours))
        problem = replace(self.centred(look), rho=mixed)
        step = policy.phase_per_step(bool(self.tol)) / fastest_rate(problem, look, np.inf)
        return self.completed(problem, replace(look, grid=Grid(np.array([self.dt or step]))))
