"""The size that a problem sets for each kind of output. A tolerance is a share of it."""

from collections.abc import Sequence

import numpy as np

from ...common.checks import Array
from ..setup.scales import potentials
from ..setup.setup import Setup


def currents(setup: Setup, *, of_all_flavours: bool = True) -> Array:
    """For each lead its own gamma, at most Gamma.

    In a steady state that keeps its particles, no more flows than the other leads can take.
    """
    flavours, last = range(len(setup.flavours)), setup.segments[-1]
    is_balanced = of_all_flavours and last.is_endless and setup.is_closed(last)
    sizes = []
    for lead in range(setup.leads):
        groups = {lead}, set(range(setup.leads)) - {lead}
        own, rest = (max(setup.strength(f, leads) for f in flavours) for leads in groups)
        sizes.append(min(filter(None, [setup.gamma, 2 * own, 2 * rest * is_balanced]), default=1.0))
    for bath in setup.bosons:  # for its heat
        sizes[bath.lead] = min(filter(None, [setup.gamma, bath.rate]), default=1.0)
    return np.array(sizes)


def noise(setup: Setup, leads: Sequence[int], *, is_static: bool = False) -> float:
    """What does not flow on still fluctuates, as far as the lead's own coupling lets it."""
    return currents(setup, of_all_flavours=is_static)[list(leads)].prod() ** 0.5


def dominant_lead(setup: Setup) -> int | None:
    """One so much stronger than the rest that its steady current is best found from theirs."""
    if setup.leads == 1 and setup.is_closed(setup.segments[-1]):
        return None if setup.is_paired else 0
    shares = currents(setup) / currents(setup, of_all_flavours=False)
    return int(shares.argmin()) if shares.min() < 0.1 else None


def energy(setup: Setup) -> float:
    """What a particle carries, counted from the leads' mu."""
    distance = abs(np.array(potentials(setup)) - setup.scales.centre).max()
    return setup.gamma + setup.boson_rate + setup.scales.energy + distance


def conductance(setup: Setup, lead: int, bias: Sequence[float]) -> float:
    """The height of a resonance, which Gamma or the temperature broadens."""
    beta = max(getattr(r.filling, "beta", np.inf) for r in setup.reservoirs) or np.inf
    return currents(setup)[lead] * np.abs(bias).sum() / max(2 * np.pi * setup.gamma, 4 / beta)


def fano(setup: Setup) -> float:
    """That of Poissonian transfer in both directions, coth(V / 2T)."""
    beta = min(getattr(r.filling, "beta", np.inf) for r in setup.reservoirs)
    return 1 / np.tanh(beta * bias / 2) if (bias := np.ptp(potentials(setup))) and beta else 1.0
