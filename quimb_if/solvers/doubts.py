"""Cheap checks on a run's settings, which is all that a run without a tolerance has."""

import numpy as np

from ..common.checks import Array, warn
from ..engine.checkpoint import Checkpoint
from ..engine.sweep import Sweep
from ..impurity.model import addition_energies, energy_scale
from ..influence.influence import Influence
from ..influence.modes.build import is_complete, present
from ..influence.modes.generator import Generator
from ..influence.modes.influence import ModeInfluence
from ..leads.lead import Reservoir
from ..leads.weak_spots import bound_state
from ..slices.timeline import Timeline
from .problem import Problem, Start

_LONG_TAU = 8.0  # times what the impurity would have been built with
_FREEZING, _FROZEN = 0.03, 0.02


def doubt_leads(problem: Problem, timeline: Timeline, start: Start, *, plain: bool) -> None:
    """Where the bond converges badly, or cannot hold the lead at all.

    An error estimate shows the first, so under a tolerance it is only noted as a likely cause.
    """
    duration = timeline.grid.t_max + (start.elapsed if isinstance(start, Checkpoint) else 0.0)
    for f in range(len(timeline.flavours)):
        mine = [x for x in timeline.attachments if x.flavour == f]
        built = [getattr(problem.given(x), "built", None) or x.influence for x in mine]
        generators = [each.generator for each in built if isinstance(each, ModeInfluence)]
        for generator in generators:
            problem.builder.doubt_memory(generator)
            doubt_horizon(problem, generator, duration, isinstance(start, Checkpoint))
        if not (all(map(is_complete, generators)) or timeline.frames):
            reservoirs = [r for generator in generators for r in present(generator.reservoirs)]
            scale = problem.coupling_scale()
            if reason := free_bound_state(reservoirs, timeline.hamiltonians[-1], f, scale):
                problem.builder.doubts[reason] = None
        for each, influence in zip(mine, built) if plain else ():
            if influence is not None:
                doubt_bond(influence)
            if problem.given(each) is not None and isinstance(influence, ModeInfluence):
                _doubt_tau(problem, influence.generator, timeline)
    problem.slowest.warn()
    if plain:
        problem.builder.warn()


def free_bound_state(
    reservoirs: list[Reservoir], hamiltonian: Array, flavour: int, scale: float
) -> str | None:
    """An interaction lets a state outside the band decay, by several particles at once."""
    energies = addition_energies(hamiltonian, flavour)
    empty = np.linalg.eigvalsh(_one_particle(hamiltonian))
    interaction = abs(energies[:, None] - empty).min(axis=1).max()
    return bound_state(reservoirs, energies) if interaction < scale / 2 else None


def _one_particle(hamiltonian: Array) -> Array:
    single = 1 << np.arange(len(hamiltonian).bit_length() - 1)
    return hamiltonian[single[:, None], single] - hamiltonian[0, 0] * np.eye(len(single))


def doubt_bond(influence: Influence) -> None:
    if len(influence.widest_bond) < 3 and influence.discarded_weight > 1e-9:
        warn(
            f"A bond of {len(influence.widest_bond)} cannot hold one exchange with the lead, so "
            "the lead is gone: raise max_bond to 16 or more, or lower cutoff"
        )


def doubt_horizon(problem: Problem, generator: Generator, duration: float, continued: bool) -> None:
    if not (scale := problem.builder.scale(generator.reservoirs)):
        return
    if generator.horizon < 0.1 * min(duration, 1 / scale) and not continued:
        warn(
            f"horizon={generator.horizon:g} is so short that the lead has lost its memory, and "
            f"with it its effect: leave it out, or give at least {min(duration, 5 / scale):.2g}"
        )
    is_short = generator.horizon * scale < 10 and duration > 1.001 * generator.horizon
    if continued and is_short and not is_complete(generator):
        warn(
            f"This continuation runs to {duration:g} in all, but the leads' memory was fitted only "
            f"up to {generator.horizon:g}: give the first run horizon={duration:g}"
        )


def _doubt_tau(problem: Problem, generator: Generator, timeline: Timeline) -> None:
    suited = problem.completed(problem.options, problem.centred(timeline.grid)).tau_cap
    if generator.tau > _LONG_TAU * suited and not is_complete(generator):
        warn(
            f"This influence functional was built for exchanges that last tau={generator.tau:.2g}, "
            f"too long for this impurity's energies ({suited:.2g}), so its bond holds the wrong "
            "states: pass the Lead itself, or build it with a much larger max_bond"
        )


def doubt_cutoff(sweep: Sweep) -> None:
    """A cutoff above what one step adds to the state removes it in every step."""
    if (state_cutoff := sweep.options.state_cutoff) and sweep.boundary.comb:
        angle = energy_scale(sweep.timeline.hamiltonians) * sweep.timeline.grid.widths.max()
        lost = np.sqrt(sweep.state.discarded_weight * sweep.step)
        if state_cutoff > _FREEZING * min(angle, 1.0) and lost > _FROZEN:
            warn(
                f"state_cutoff={state_cutoff:g} cuts off much of what a step adds, which freezes "
                f"the dynamics: leave it out, or give about {_FREEZING / 10 * min(angle, 1.0):.1g}"
            )
