"""Cheap checks on a run's settings, which is all that a run without a tolerance has."""

from collections.abc import Sequence

import numpy as np

from ...accuracy.numerics import Numerics
from ...baths.modes.bath import lasting_memories, warn_of_memory
from ...baths.modes.generator import Generator
from ...common import Array, warn
from ...impurity.model import addition_energies
from ...leads.weak_spots import bound_state
from ...slices.timeline import Timeline
from .problem import Problem

_FAIR_SHARE = 0.1  # of Gamma


def bound_states(problem: Problem, hamiltonian: Array) -> list[str]:
    """Describe the bound states outside the band, unless an interaction lets them decay."""
    if problem.has_neutral_legs:  # and so do they
        return []
    single, found = 1 << np.arange(len(problem.flavours)), []
    empty = np.linalg.eigvalsh(hamiltonian[single[:, None], single]) - hamiltonian[0, 0].real
    for f in range(len(problem.flavours)):
        energies = addition_energies(hamiltonian, f, len(problem.flavours))
        if abs(energies[:, None] - empty).min(axis=1).max() < problem.gamma / 2:
            found.append(bound_state(list(problem.on_flavour(f).values()), energies))
    return list(filter(None, found))


def slow_convergence(problem: Problem, generators: Sequence[Generator]) -> list[str]:
    """Reasons why the bond converges badly."""
    reasons, last = lasting_memories(problem.memo, generators), problem.segments[-1]
    if problem.is_paired and problem.scales.unresolved:
        reasons.append("an Andreev level rings for longer than the horizon, unless it is damped")
    has_plain_bands = problem.knows_bands and not problem.is_turned
    if has_plain_bands and not (last.is_endless or all(g.is_complete for g in generators)):
        reasons += bound_states(problem, last.hamiltonians[-1])
    return list(dict.fromkeys(reasons))


def is_damped(problem: Problem, generators: Sequence[Generator]) -> bool:
    """Whether each flavour has a fair share of its coupling to a bath whose memory fades."""
    damped = {
        bath.flavour
        for bath, generator in zip(problem.on_wires, generators)
        if not (generator.is_complete or lasting_memories(problem.memo, [generator]))
        and problem.memo.scale(generator.reservoirs) > _FAIR_SHARE * problem.gamma
    }
    return len(damped) == len(problem.flavours) and not problem.scales.unresolved


def check_plain_run(problem: Problem, timeline: Timeline) -> None:
    """Warn where a run at fixed parameters converges badly, or cannot hold a bath at all."""
    warn_of_memory(slow_convergence(problem, timeline.generators))
    for each in timeline.influences:
        if len(each.widest_bond) < 3 and each.discarded_weight > 1e-9:
            warn(
                f"A bond of {len(each.widest_bond)} cannot hold one exchange with the lead, so "
                "the lead is gone: raise max_bond to 16 or more, or lower cutoff"
            )
    check_plain_baths(problem, timeline)


def check_plain_baths(problem: Problem, timeline: Timeline) -> None:
    """Let each bath warn of what it alone can tell."""
    run = problem.run(Numerics())
    for bath, each in zip(problem.baths, timeline.attachments):
        bath.check_plain(each.influence, run, problem.gamma, problem.scales.energy)
