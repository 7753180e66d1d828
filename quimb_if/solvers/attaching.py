"""Building a problem's influence functionals, and hanging each on its flavour."""

from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ..common.checks import Array
from ..common.grid import Grid
from ..impurity.operators import particle_number
from ..influence.build import build_influence
from ..influence.functional import influence_of
from ..influence.influence import Influence
from ..influence.modes.influence import ModeInfluence
from ..influence.options import BuildOptions
from ..leads.lead import Lead, reservoir_of
from ..slices.timeline import Attachment

if TYPE_CHECKING:
    from .problem import Problem


def attached(
    problem: "Problem", grid: Grid, options: BuildOptions, dense: bool
) -> list[Attachment]:
    """For a run on `grid`. If `dense`, a user's functionals stand as they were built."""
    given = {
        id(mps): mps.built if dense else influence_of(mps) for mps in problem.leads.functionals
    }

    @cache
    def built(leads: tuple[Lead, ...], reservoirs: Any) -> Influence:
        return build_influence(leads, reservoirs, grid, options, problem.builder)

    def influence(flavour: str, lead: Any) -> Influence:
        if id(lead) in given:
            return given[id(lead)]
        return built((lead,), (reservoir_of(lead, flavour),))

    frames = problem.leads.frames_on(grid)
    if problem.merge:
        leads = tuple(problem.leads.entries)
        return [
            Attachment(f, group, 0, built(leads, reservoirs), frames[group])
            for f, name in enumerate(problem.flavours)
            for group in sorted(frames)
            if any(reservoirs := problem.leads.in_group(name, group))
        ]
    attachments, first_lead = [], 0
    for k, offers in enumerate(problem.leads.offers):
        found = {problem.flavours.index(name): influence(name, x) for name, x in offers.items()}
        attachments += [Attachment(f, k, first_lead, each, frames[k]) for f, each in found.items()]
        first_lead += max(each.leads if each else 1 for each in found.values())
    return sorted(attachments, key=lambda each: each.flavour)


def attached_at_rest(
    problem: "Problem", hamiltonian: Array, options: BuildOptions, grid: Grid
) -> tuple[Attachment, ...]:
    """The leads merged and undriven, for a run of any length."""
    number = particle_number(len(hamiltonian))
    options = problem.completed(options, hamiltonian[None] - problem.options.centre * number)
    influence = cache(
        lambda rs: ModeInfluence(problem.builder.generator(rs, np.inf, options), grid)
    )
    frames = (
        dict(zip(problem.leads.groups, problem.leads.frames)) if problem.is_turned else {0: None}
    )
    found = [
        Attachment(f, group, 0, influence(rs), frames[group])
        for f, name in enumerate(problem.flavours)
        for group in sorted(frames)
        if problem.builder.scale(
            rs := problem.leads.in_group(name, group)
            if problem.is_turned
            else problem.leads.known_reservoirs(name)
        )
    ]
    if any(len(each.influence.widest_bond) == 1 for each in found):
        raise ValueError(
            "The bond holds no exchange with the lead, so there is no steady state: raise "
            "max_bond or horizon, or lower cutoff"
        )
    return tuple(found)
