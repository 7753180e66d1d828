"""Derivatives of the stationary currents, by the leads' mu and temperature."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...accuracy.numerics import Numerics
from ...baths.modes.fit import Derivative
from ...common import Array, checks
from ...leads.fillings import Fermi, thermal
from ...leads.lead import Reservoir
from ..setup.problem import Problem
from .flux import Flux, has_flux, is_proportional
from .recording import HEAT, PARTICLE

BY_BIAS, BY_HEAT = ((0.5, 0.0), (-0.5, 0.0)), ((0.0, 0.5), (0.0, -0.5))


@dataclass(frozen=True)
class LinearResponse:
    """Transport coefficients for carriers of charge +1; electrons have the opposite thermopower.

    With V = mu_0 - mu_1 and dT = T_0 - T_1, the current is conductance (V + thermopower dT).
    At zero current the heat current is thermal_conductance dT.
    """

    conductance: float
    thermopower: float
    thermal_conductance: float


def fermionic(problem: Problem) -> list[int]:
    """The numbers of the leads that are no bosons."""
    return sorted(set(range(problem.leads)) - {x.first_lead for x in problem.on_operators})


def of_all_leads(problem: Problem, derivative: Derivative) -> Derivative:
    """Extend a change of each lead of fermions to all leads."""
    own = dict(zip(fermionic(problem), derivative))
    return tuple(own.get(k, (0.0, 0.0)) for k in range(problem.leads))


def by_bias(problem: Problem, shares: Array) -> Derivative:
    """The change of all leads, if the mu of those of fermions move by these `shares` of V."""
    return of_all_leads(problem, tuple((x, 0.0) for x in shares.tolist()))


def fitted_for(problem: Problem, *derivatives: Derivative) -> tuple[Derivative, ...]:
    """The changes that the modes must know. There are none if the spectrum gives the response."""
    fillings = {(thermal(r.filling).beta, r.mu) for r in problem.reservoirs}
    is_spectral = len(fillings) == 1 and has_flux(problem) and is_proportional(problem)
    # The modes of an MPS give a conductance for free, but cannot read heat.
    is_spectral &= not problem.is_mps or any(dT for each in derivatives for _, dT in each)
    return () if is_spectral else derivatives


def response(solution: Any, lead: int, derivative: Derivative) -> Array:
    """The derivatives of a lead's particle current and heat current along one change."""
    if fitted := solution.numerics.derivatives:
        return solution.response(fitted.index(derivative))[[PARTICLE, HEAT], lead].sum(axis=-1)
    first = solution.problem.reservoirs[0]
    temperature = 1 / beta if (beta := thermal(first.filling).beta) else np.inf
    resolution = max(2 / g.horizon for g in solution.generators)
    step = 2e-3 * (max(temperature, resolution) if beta else resolution) / np.abs(derivative).max()

    def moved(r: Reservoir, k: int, x: float) -> Reservoir:
        dmu, dT = derivative[k]
        inverse = 1 / (temperature + x * dT) if dT else beta
        return replace(r, filling=Fermi(inverse, r.mu - r.shift + x * dmu))

    on_wires = list(enumerate(solution.problem.on_wires))
    baths = [
        {a: {k: moved(r, k, x) for k, r in bath.leads.items()} for a, bath in on_wires}
        for x in (step, -step)
    ]
    flux = Flux(solution.spectra, lead, baths)
    return np.subtract(*(flux.flows(each, first.mu) for each in baths)) / (2 * step)


def common_beta(problem: Problem) -> float:
    (beta, _), *others = {(thermal(r.filling).beta, r.mu) for r in problem.reservoirs}
    baths: Any = problem.on_operators
    if others or any(x.reservoir.filling.beta != beta for x in baths) or not 0 < beta < np.inf:
        raise ValueError(
            "linear_response needs two leads with one mu and one finite beta, which any bosons "
            "share; at a bias or at zero temperature use conductance()"
        )
    return beta


def linear_response(solution: Any) -> Array:
    """Compute the conductance, the thermopower and the thermal conductance of one run."""
    first, changes = fermionic(solution.problem)[0], (BY_BIAS, BY_HEAT)
    derivatives = (of_all_leads(solution.problem, x) for x in changes)
    by_mu, by_heat = (response(solution, first, x) for x in derivatives)
    if not by_mu[0]:
        raise ValueError("No current can flow between these leads, so there is no thermopower")
    if len(solution.liouvillian.jumps):  # they draw a current at rest, whose heat moves with mu
        by_mu[1] -= BY_BIAS[0][0] * solution.observed[1][PARTICLE, first].sum()
    thermopower = by_heat[0] / by_mu[0]
    return np.array([by_mu[0], thermopower, by_heat[1] - by_mu[1] * thermopower])


def bias_shares(problem: Problem, bias: Sequence[float] | None) -> Array:
    """d mu / dV of each lead of fermions, checked; by default as `conductance` describes."""
    if len(leads := fermionic(problem)) == 2 and bias is None:
        first, second = map(problem.is_on_pairs, leads)
        bias = (0.5, -0.5) if first == second else (0, -1) if first else (1, 0)
    return checked_shares(bias, len(leads))


def checked_shares(bias: Sequence[float] | None, leads: int) -> Array:
    shares = checks.finite_array("bias", () if bias is None else bias)
    if shares.shape != (leads,) or not shares.any():
        raise ValueError(
            f"bias must list d mu / dV for each of the {leads} leads of fermions, got {bias!r}"
        )
    return shares


def for_response(problem: Problem, numerics: Numerics, *changes: Derivative) -> Numerics:
    """The numerics whose modes know how the fillings follow these changes."""
    if any(problem.is_on_pairs(k) and any(x) for each in changes for k, x in enumerate(each)):
        raise ValueError(
            "A conductance cannot bias a superconductor, nor a normal lead at mu=0 that is merged "
            "with one: give the normal lead a small mu, and let bias= move only that"
        )
    return replace(numerics, derivatives=fitted_for(problem, *changes))
