"""From the arguments of `equilibrium` to its problem, unless the problem has no equilibrium."""

from typing import Any

import numpy as np

from ...baths.base import Bath, Place, baths_of
from ...baths.bosons.imaginary import ThermalBosons
from ...baths.bosons.spectra import BosonBath
from ...baths.imaginary.bath import poles_of, reservoirs_of
from ...baths.options import BuildOptions
from ...common import checks, limits
from ...impurity.model import Impurity, check_impurity, constant_hamiltonian, has_jumps
from ...impurity.operators import conserves_number, particle_number
from ...leads.lead import Lead, drives_of, fits_in, is_stationary
from ...leads.poles import Poles
from ...tree.layout import SweepOptions
from .circle import on_circle
from .lead_list import checked_coupling
from .levels import ModeLevels
from .problem import Problem

_MOST_FLAVOURS = 6


def listed_leads(leads: Any) -> list[Any]:
    leads = list(leads) if isinstance(leads, list | tuple) else [leads]
    if not leads or not all(isinstance(lead, Lead | BosonBath) for lead in leads):
        raise TypeError(
            f"leads must be a list of at least one Lead or BosonBath, got {leads!r:.80}. An "
            "influence functional of real time does not serve here"
        )
    return leads


def checked_flavours(impurity: Any) -> tuple[str, ...]:
    check_impurity(impurity)
    if len(flavours := impurity.flavours) > _MOST_FLAVOURS:
        raise ValueError(
            f"impurity has {len(flavours)} flavours, but equilibrium takes at most {_MOST_FLAVOURS}"
        )
    return flavours


def thermal_problem(
    impurity: Impurity,
    given: list[Any],
    tol: float | None,
    dt: float | None,
    max_bond: int | None = None,
    sweep: SweepOptions = SweepOptions(),  # noqa: B008
) -> Problem:
    """The problem on the circle. `tol` is None for a run at fixed parameters."""
    flavours = checked_flavours(impurity)
    leads = [lead for lead in given if isinstance(lead, Lead)]
    bond = None if max_bond is None else checks.count("max_bond", max_bond, least=4)
    options, bosons = BuildOptions(max_bond=bond), list[Bath]()
    for k, entry in enumerate(given):
        place = Place(flavours, options, k, k, k)
        if entry in leads:
            place.served(entry.flavours)
        else:
            in_real_time = checked_coupling(baths_of(entry, place)[0], impurity)
            bosons.append(ThermalBosons.of(entry, in_real_time))
    if has_jumps(impurity):
        raise ValueError(
            "An impurity with jumps has no thermal equilibrium: leave them out, or use steady_state"
        )
    hamiltonian = constant_hamiltonian(impurity)
    if hamiltonian is None or not all(map(is_stationary, leads)):
        raise ValueError(
            "A driven impurity or lead has no equilibrium: give constants, or use evolve"
        )
    (beta, mu), count = _temperature_and_mu(given), len(flavours)
    if mu and not conserves_number(np.array([hamiltonian, *(x.operator for x in bosons)]), count):
        raise ValueError(
            f"The impurity's pairing is a condensate at 0, so leads at mu={mu:g} are biased "
            "against it: count energies from mu, or use steady_state"
        )
    levels = ModeLevels.of(impurity, bool(tol)).at_temperature(hamiltonian, beta, tol)
    none = Poles.joined([], 2 * count)
    dt = None if dt is None else checks.positive("dt", dt)
    poles = tuple(poles_of(x, flavours, beta) if x in leads else none for x in given)
    fits = tuple(filter(None, map(fits_in, leads)))
    bare = Problem(flavours, tuple(bosons), None, largest_bond=bond if tol else None, levels=levels)
    hamiltonian = hamiltonian - mu * particle_number(len(hamiltonian), count)
    circle = {"beta": beta, "mu": mu, "leads": poles, "fits": fits, "dt": dt, "sweep": sweep}
    circle["has_plateau"] = any(
        r.plateau for x in leads for r in reservoirs_of(x, flavours)[0] if r
    )
    problem = on_circle(bare, hamiltonian, options, **circle)
    name, energy = f"The circle at beta={beta:g}", problem.scales.energy
    unit = f"radians of its largest energy, {energy:.3g}"
    cure = "lower beta, or use steady_state, which reaches T = 0"
    limits.at_most(name, beta * energy, limits.RADIANS_OF_A_CIRCLE, unit, cure)
    limits.at_most(name, beta / (dt or beta), limits.STEPS_OF_A_CIRCLE, "steps", "raise dt")
    return problem


def _temperature_and_mu(leads: list[Any]) -> tuple[float, float]:
    """The beta and the mu that all leads share. It raises if there are none."""
    elsewhere = "use steady_state or evolve, which work in real time"
    if any(lead.beta is None for lead in leads):
        raise ValueError(
            f"A lead with occupation= is not in equilibrium: give it beta=, or {elsewhere}"
        )
    betas: Any = [lead.beta for lead in leads]
    if not 0 < min(betas) <= max(betas) < np.inf:
        raise ValueError(
            f"Imaginary time needs a finite, positive beta; got {betas}. Else {elsewhere}"
        )
    mus = [float(lead.mu + drives_of(lead)[1].value) for lead in leads if isinstance(lead, Lead)]
    mus = mus or [0.0]
    if np.ptp(betas) > 1e-12 * betas[0]:
        raise ValueError(
            f"The leads differ in beta, {betas}, so there is no equilibrium: {elsewhere}"
        )
    if np.ptp(mus) > 1e-12 * (abs(mus[0]) + 1 / betas[0]):
        raise ValueError(f"The leads differ in mu + shift, {mus}, so a current flows: {elsewhere}")
    return betas[0], mus[0]
