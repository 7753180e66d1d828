"""From the arguments of `equilibrium` to its setup, unless the problem has no equilibrium."""

from typing import Any

import numpy as np

from ...common import checks, limits
from ...engine.options import SweepOptions
from ...impurity.frames import Frame
from ...impurity.model import Impurity, check_impurity, constant_hamiltonian, has_jumps
from ...impurity.operators import conserves_number, particle_number
from ...influence.options import BuildOptions
from ...influence.placement import placed
from ...leads.bosons import BosonBath, oscillators_in, reservoir_of_bosons
from ...leads.derived import Scaled
from ...leads.lead import (
    Lead,
    Reservoir,
    blocks_of,
    drives_of,
    fits_in,
    is_stationary,
    is_switched_off,
    reservoir_of,
)
from ...leads.matsubara import Continued
from ...leads.measure import Measure
from ...leads.piecewise import graded
from ...leads.poles import Poles
from ...leads.quadrature import whole_bath
from .bosons import Bosons, Ladder, checked_coupling
from .thermal import Thermal, ThermalBosons

_MOST_FLAVOURS = 6
_NODES = 6  # in an octave of energies: good to 1e-9 on the imaginary axis


def listed_leads(leads: Any) -> list[Any]:
    leads = list(leads) if isinstance(leads, list | tuple) else [leads]
    if not leads or not all(isinstance(lead, Lead | BosonBath) for lead in leads):
        raise TypeError(
            f"leads must be a list of at least one Lead or BosonBath, got {leads!r:.80}. An "
            "influence functional of real time does not serve here"
        )
    return leads


def thermal_setup(
    impurity: Impurity,
    given: list[Any],
    tol: float | None,
    dt: float | None,
    max_bond: int | None,
    **options: Any,
) -> Thermal:
    check_impurity(impurity)
    if len(flavours := impurity.flavours) > _MOST_FLAVOURS:
        raise ValueError(
            f"impurity has {len(flavours)} flavours, but equilibrium takes at most {_MOST_FLAVOURS}"
        )
    leads = [lead for lead in given if isinstance(lead, Lead)]
    for k, lead in enumerate(given):
        if lead in leads and not set(lead.flavours or ()) <= set(flavours):
            raise ValueError(
                f"leads[{k}] serves the flavours {list(lead.flavours or ())}, but the impurity has "
                f"{list(flavours)}"
            )
    if has_jumps(impurity):
        raise ValueError(
            "An impurity with jumps has no thermal equilibrium: leave them out, or use steady_state"
        )
    if (hamiltonian := constant_hamiltonian(impurity)) is None or not all(
        map(is_stationary, leads)
    ):
        raise ValueError(
            "A driven impurity or lead has no equilibrium: give constants, or use evolve"
        )
    (beta, mu), count = _temperature_and_mu(given), len(flavours)
    bosons = tuple(_bosons(k, x, impurity) for k, x in enumerate(given) if x not in leads)
    if mu and not conserves_number(np.array([hamiltonian, *(x.operator for x in bosons)]), count):
        raise ValueError(
            f"The impurity's pairing is a condensate at 0, so leads at mu={mu:g} are biased "
            "against it: count energies from mu, or use steady_state"
        )
    setup = Thermal(
        flavours,
        beta,
        mu,
        hamiltonian - mu * particle_number(len(hamiltonian), count),
        tuple(_poles(lead, flavours, beta) for lead in given),
        tuple(filter(None, map(fits_in, leads))),
        None if dt is None else checks.positive("dt", dt),
        None if max_bond is None else checks.count("max_bond", max_bond, least=4),
        SweepOptions(**options),
        bosons,
        Ladder.of(impurity, bool(tol)).at_temperature(hamiltonian, beta, tol),
    )
    name, cure = (
        f"The circle at beta={beta:g}",
        "lower beta, or use steady_state, which reaches T = 0",
    )
    unit = f"radians of its largest energy, {setup.energy:.3g}"
    limits.at_most(name, beta * setup.energy, limits.RADIANS_OF_A_CIRCLE, unit, cure)
    limits.at_most(name, beta / (setup.dt or beta), limits.STEPS_OF_A_CIRCLE, "steps", "raise dt")
    return setup


def _bosons(k: int, bath: BosonBath, impurity: Impurity) -> ThermalBosons:
    operator, reservoir = checked_coupling(k, bath.couples_to, impurity), reservoir_of_bosons(bath)
    rate = Bosons(k, k, len(impurity.flavours), operator, reservoir, BuildOptions()).rate
    edges = graded(0.0, 1 / bath.beta, 0.0, bath.J.mesh()[-1])
    levels = oscillators_in(bath.J, edges)
    # The weights g^2 / omega multiply only what is smooth down to zero frequency.
    levels = Measure(levels.energies, levels.weights / levels.energies).reduced(edges, _NODES)
    return ThermalBosons(
        k, operator, Measure(levels.energies, levels.weights * levels.energies), rate
    )


def _temperature_and_mu(leads: list[Any]) -> tuple[float, float]:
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


def _poles(lead: Lead | BosonBath, flavours: tuple[str, ...], beta: float) -> Poles:
    plain, parts = Frame.plain(flavours), list[Poles]()
    if isinstance(lead, BosonBath):
        return Poles.joined(parts, 2 * len(flavours))
    if blocks := blocks_of(lead):
        strength = abs(drives_of(lead)[0].value)
        for names, band in blocks.items():
            parts.append(
                band._poles.in_nambu(strength * plain.modes[list(map(flavours.index, names))])
            )
    elif not is_switched_off(lead):
        own, frame, _ = placed([lead], flavours)[0]
        reservoirs = [reservoir_of(own, name) for name in flavours]
        poles = {r: _scalar_poles(r, beta) for r in set(reservoirs) if r}
        modes = (frame or plain).modes
        parts = [poles[r].in_nambu(mode[None]) for r, mode in zip(reservoirs, modes) if r]
    return Poles.joined(parts, 2 * len(flavours))


def _scalar_poles(reservoir: Reservoir, beta: float) -> Poles:
    """With energies from its mu, and as few as Matsubara frequencies need."""
    band, mu = reservoir.band, reservoir.mu
    band, weight = (band.band, band.weight) if isinstance(band, Scaled) else (band, 1.0)
    if isinstance(band, Continued):
        fitted = band.band._poles
        return Poles(fitted.energies, fitted.couplings * abs(reservoir.coupling) * weight**0.5)
    mesh = band.mesh() + reservoir.shift
    edges = graded(mu, 1 / beta, min(mesh[0], mu), max(mesh[-1], mu))
    levels = whole_bath([reservoir], edges).reduced(edges, _NODES)
    return Poles(levels.energies - mu, np.sqrt(levels.weights)[:, None])
