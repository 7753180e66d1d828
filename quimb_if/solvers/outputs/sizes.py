"""The size that a problem sets for each kind of output. A tolerance is a share of it."""

from collections.abc import Sequence

import numpy as np

from ...common import Array
from ..setup.problem import Problem
from ..setup.scales import potentials


def currents(problem: Problem, *, of_all_flavours: bool = True) -> Array:
    """The size of each lead's current: its own gamma, and at most Gamma.

    In a steady state that keeps its particles, no more flows than the other leads can take.
    """
    flavours, last = range(len(problem.flavours)), problem.segments[-1]
    is_balanced = of_all_flavours and last.is_endless and problem.is_closed(last)
    sizes = []
    for lead in range(problem.leads):
        groups = {lead}, set(range(problem.leads)) - {lead}
        own, rest = (max(problem.strength(f, leads) for f in flavours) for leads in groups)
        bounds = problem.gamma, 2 * own, 2 * rest * is_balanced
        sizes.append(min(filter(None, bounds), default=1.0))
    for bath in problem.on_operators:  # for its heat
        sizes[bath.first_lead] = min(filter(None, [problem.gamma, bath.rate]), default=1.0)
    return np.array(sizes)


def noise(problem: Problem, leads: Sequence[int], *, is_static: bool = False) -> float:
    """What does not flow on still fluctuates, as far as the lead's own coupling lets it."""
    return currents(problem, of_all_flavours=is_static)[list(leads)].prod() ** 0.5


def dominant_lead(problem: Problem) -> int | None:
    """The lead, if any, that is so strong that its current is best found from the others'."""
    if problem.leads == 1 and problem.is_closed(problem.segments[-1]):
        return None if problem.is_paired else 0
    shares = currents(problem) / currents(problem, of_all_flavours=False)
    return int(shares.argmin()) if shares.min() < 0.1 else None


def energy(problem: Problem) -> float:
    """What a particle carries, counted from the leads' mu."""
    distance = abs(np.array(potentials(problem)) - problem.scales.centre).max()
    return problem.gamma + problem.operator_rate + problem.scales.energy + distance


def conductance(problem: Problem, lead: int, bias: Sequence[float]) -> float:
    """The height of a resonance, which Gamma or the temperature broadens."""
    beta = max(getattr(r.filling, "beta", np.inf) for r in problem.reservoirs) or np.inf
    return currents(problem)[lead] * np.abs(bias).sum() / max(2 * np.pi * problem.gamma, 4 / beta)


def fano(problem: Problem) -> float:
    """The Fano factor of Poissonian transfer in both directions, coth(V / 2T)."""
    beta = min(getattr(r.filling, "beta", np.inf) for r in problem.reservoirs)
    return 1 / np.tanh(beta * bias / 2) if (bias := np.ptp(potentials(problem))) and beta else 1.0
