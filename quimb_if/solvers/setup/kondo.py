"""The slow scale of one orbital on wide leads, and whether a state over its modes suits it."""

import numpy as np

from ...baths.modes.edges import Resolution
from ...common import tuned
from ...leads.fillings import Fermi, thermal
from ...slices.gate import Gate
from ..stationary.mps.arms import ADDED
from .problem import Problem
from .scales import potentials


def resolution(problem: Problem, error: float) -> Resolution:
    """The scales that the modes must resolve. They enter no value, but the floor of its error.

    The slowest is Haldane's T_K, or Korringa's rate of a spin that a bias, a field or heat frees.
    """
    mus, centre = np.array(potentials(problem)), problem.scales.centre
    widths = [problem.strength(f, range(problem.leads)) for f in (0, 1)]
    energies = problem.segments[0].hamiltonians[0].diagonal().real - mus.mean() * np.r_[0, 1, 1, 2]
    # Under an attraction the two even states take the part of the spin.
    pair, others = sorted((energies[[1, 2]], energies[[0, 3]]), key=np.sum)
    gaps, slowest = others - pair.min(), min(widths)
    if gaps.min() > 0:
        width = np.sqrt(np.prod(widths))
        exchange = 2 * width / np.pi * (1 / gaps).sum()
        kondo = np.sqrt(gaps.sum() * width / 2) * np.exp(-1 / exchange)
        warmth = max(1 / thermal(r.filling).beta for r in problem.reservoirs)
        korringa = exchange**2 * max(np.pi * warmth, np.ptp(mus), np.ptp(pair))
        slowest = min(slowest, max(kondo, korringa))
    energy = max(widths) + max(problem.scales.energy, *abs(mus - centre))
    return Resolution(max(slowest, 1e-7 * energy), energy, centre, error)


def suits_an_mps(problem: Problem) -> bool:
    """Whether the modes can be kept apart, and a truncated Fock bond would converge more slowly.

    That needs two flavours that keep their own charges, on flat and endless thermal leads.
    """
    leads = [problem.on_flavour(f) for f in range(len(problem.flavours))]
    if len(leads) != 2 or not all(leads) or problem.is_turned or problem.has_neutral_legs:
        return False
    if not all(
        r.is_flat and isinstance(r.filling, Fermi) and r.filling.beta for r in problem.reservoirs
    ):
        return False
    entries = Gate(2, problem.liouvillian(problem.segments[0]).sandwiches).matrix.reshape(
        4, 4, 4, 4
    )
    keeps_charges = not (entries * (abs(ADDED[:, None, :, None]) + abs(ADDED[:, None]))).any()
    is_slow = resolution(problem, 0.0).slowest < tuned.KONDO_SCALE * problem.gamma
    return keeps_charges and is_slow and problem.scales.is_cold
