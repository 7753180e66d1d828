"""Derivatives of the stationary currents.

Both sides of a difference use one basis of modes, or the jump between two bases would swamp it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...common.checks import Array
from ...engine.checkpoint import Checkpoint
from ...influence.modes.build import Reservoirs, present, variants_of
from ...leads.fillings import Fermi
from ...leads.lead import Reservoir
from ..recording import HEAT, PARTICLE
from ..refinement import Version
from .flux import Baths, Flux, baths_of, is_turned

_STEP = 0.05  # of the temperature, or of the modes' resolution

Change = Callable[[int, Fermi, float], Fermi]  # a lead's number, its filling, and an amount


@dataclass(frozen=True)
class LinearResponse:
    """Transport coefficients for carriers of charge +1; electrons have the opposite thermopower.

    With V = mu_0 - mu_1 and dT = T_0 - T_1, the current is conductance (V + thermopower dT).
    At zero current the heat current is thermal_conductance dT.
    """

    conductance: float
    thermopower: float
    thermal_conductance: float


def thermal_reservoirs(end: Checkpoint) -> list[Reservoir]:
    reservoirs = [r for g in end.generators for r in present(g.reservoirs)]
    if not all(isinstance(r.filling, Fermi) for r in reservoirs):
        raise ValueError("Conductances need leads with beta and mu, but one has occupation=")
    return reservoirs


def _fermi(reservoir: Reservoir) -> Fermi:
    assert isinstance(reservoir.filling, Fermi)
    return reservoir.filling


def bias_response(version: Version, lead: int, bias: Sequence[float]) -> Array:
    """d(particle current, heat current)/dV, when each mu moves by its `bias` times V."""
    coldest = max(_fermi(r).beta for r in thermal_reservoirs(version.like))
    resolution = max(2 / g.horizon for g in version.generators)
    step = _STEP * max(1 / coldest if coldest else 0.0, resolution) / max(map(abs, bias))
    return _derivative(version, lead, lambda k, f, x: replace(f, mu=f.mu + bias[k] * x), step)


def common_beta(end: Checkpoint) -> float:
    reservoirs = thermal_reservoirs(end)
    beta = _fermi(reservoirs[0]).beta
    if len({(_fermi(r).beta, r.mu) for r in reservoirs}) > 1 or not 0 < beta < np.inf:
        raise ValueError(
            "linear_response needs two leads with one mu and one finite beta; "
            "at a bias or at zero temperature use conductance()"
        )
    return beta


def linear_response(version: Version) -> Array:
    """The fields of `LinearResponse`."""
    beta, by_bias = common_beta(version.like), bias_response(version, 0, (0.5, -0.5))

    def warmed(k: int, filling: Fermi, amount: float) -> Fermi:
        return replace(filling, beta=1 / (1 / beta + (0.5 - k) * amount))

    by_heat = _derivative(version, 0, warmed, _STEP / beta)
    if not by_bias[0]:
        raise ValueError("No current can flow between these leads, so there is no thermopower")
    thermopower = by_heat[0] / by_bias[0]
    return np.array([by_bias[0], thermopower, by_heat[1] - by_bias[1] * thermopower])


def _derivative(version: Version, lead: int, change: Change, step: float) -> Array:
    def changed(reservoirs: Reservoirs, amount: float) -> Reservoirs:
        return tuple(
            r and replace(r, filling=change(k, _fermi(r), amount)) for k, r in enumerate(reservoirs)
        )

    def neighbours() -> list[Version]:
        variants = {
            g: variants_of(g, [changed(g.reservoirs, step), changed(g.reservoirs, -step)])
            for g in set(version.end.generators)
        }
        return [version.varied(lambda g, k=k: variants[g][k]) for k in (0, 1)]  # type: ignore[misc]

    if is_turned(version.like):  # there the bond's own probes are read
        above, below = (x.currents[[PARTICLE, HEAT], lead].sum(axis=-1) for x in neighbours())
        return (above - below) / (2 * step)
    spectra, fine = version.spectra, 1e-3 * step
    baths = baths_of(spectra.end)
    nearby: list[Baths] = [{f: changed(x, s * fine) for f, x in baths.items()} for s in (1, -1)]
    flux, own = Flux(spectra, lead, nearby), present(tuple(x[lead] for x in baths.values()))
    mu = own[0].mu if own else 0.0
    # The leads' own change at a fixed spectrum, then the spectrum's change at fixed leads.
    derivative = np.subtract(*(flux.flows(spectra, each, mu) for each in nearby)) / (2 * fine)
    if flux.feels_spectrum(baths):
        states = (each.spectra for each in neighbours())
        derivative += np.subtract(*(flux.flows(each, baths, mu) for each in states)) / (2 * step)
    return derivative
