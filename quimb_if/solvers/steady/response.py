"""Derivatives and noise of the stationary currents.

Currents are differentiated in Meir and Wingreen's form, I = int gamma (f A - N) with N the
occupied part of A. At small bias it is far more accurate than the bond's own probe. Both sides
of a difference use one basis of modes, or the jump between two bases would swamp it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...common.checks import Array
from ...engine.checkpoint import Checkpoint
from ...impurity.model import addition_energies
from ...impurity.operators import occupations
from ...influence.modes.build import Reservoirs, present, variants_of
from ...influence.modes.generator import Generator
from ...leads.fillings import Fermi
from ...leads.lead import Reservoir
from ...leads.piecewise import graded
from ...leads.quadrature import gauss_legendre
from ..history import Rebuild
from .adaptive import directions, extended, solved, weight, widened
from .sides import Part, Side
from .spectra import Spectra
from .stationary import Stationary
from .system import System

_STEP = 0.05  # of the temperature, or of the modes' resolution
_NEGLIGIBLE = 1e-9

Change = Callable[[int, Fermi, float], Fermi]  # a lead's number, its filling, and an amount
Solve = Callable[[Rebuild], Spectra]


@dataclass(frozen=True)
class LinearResponse:
    """Transport coefficients for carriers of charge +1; electrons have the opposite thermopower.

    With V = mu_0 - mu_1 and dT = T_0 - T_1, the current is conductance (V + thermopower dT).
    At zero current the heat current is thermal_conductance dT.
    """

    conductance: float
    thermopower: float
    thermal_conductance: float


def _generators(end: Checkpoint) -> dict[int, Generator]:
    return dict(zip(end.state.homes, end.generators))


def thermal_reservoirs(end: Checkpoint) -> list[Reservoir]:
    reservoirs = [r for g in _generators(end).values() for r in present(g.reservoirs)]
    if not all(isinstance(r.filling, Fermi) for r in reservoirs):
        raise ValueError("Conductances need leads with beta and mu, but one has occupation=")
    return reservoirs


def _fermi(reservoir: Reservoir) -> Fermi:
    assert isinstance(reservoir.filling, Fermi)
    return reservoir.filling


def bias_response(spectra: Spectra, solve: Solve, lead: int, bias: Sequence[float]) -> Array:
    """d(particle current, heat current)/dV, when each mu moves by its `bias` times V."""
    coldest = max(_fermi(r).beta for r in thermal_reservoirs(spectra.end))
    resolution = max(2 / g.horizon for g in _generators(spectra.end).values())
    step = _STEP * max(1 / coldest if coldest else 0.0, resolution) / max(map(abs, bias))
    return _derivative(
        spectra, solve, lead, lambda k, f, x: replace(f, mu=f.mu + bias[k] * x), step
    )


def linear_response(spectra: Spectra, solve: Solve) -> LinearResponse:
    reservoirs = thermal_reservoirs(spectra.end)
    beta = _fermi(reservoirs[0]).beta
    if len({(_fermi(r).beta, r.mu) for r in reservoirs}) > 1 or not 0 < beta < np.inf:
        raise ValueError(
            "linear_response needs two leads with one mu and one finite beta; "
            "at a bias or at zero temperature use conductance()"
        )
    by_bias = bias_response(spectra, solve, 0, (0.5, -0.5))

    def warmed(k: int, filling: Fermi, amount: float) -> Fermi:
        return replace(filling, beta=1 / (1 / beta + (0.5 - k) * amount))

    by_heat = _derivative(spectra, solve, 0, warmed, _STEP / beta)
    if not by_bias[0]:
        raise ValueError("No current can flow between these leads, so there is no thermopower")
    thermopower = by_heat[0] / by_bias[0]
    return LinearResponse(
        *map(float, (by_bias[0], thermopower, by_heat[1] - by_bias[1] * thermopower))
    )


def _derivative(spectra: Spectra, solve: Solve, lead: int, change: Change, step: float) -> Array:
    generators = _generators(spectra.end)

    def changed(generator: Generator, amount: float) -> Reservoirs:
        return tuple(
            r and replace(r, filling=change(k, _fermi(r), amount))
            for k, r in enumerate(generator.reservoirs)
        )

    def flows(state: Spectra, amount: float) -> Array:
        return flux.flows(state, {f: changed(g, amount) for f, g in generators.items()})

    fine = 1e-3 * step
    flux = _Flux(
        spectra,
        lead,
        [r for g in generators.values() for x in (-fine, fine) for r in present(changed(g, x))],
    )
    # The leads' own change at a fixed spectrum, then the spectrum's change at fixed leads.
    derivative = (flows(spectra, fine) - flows(spectra, -fine)) / (2 * fine)
    if flux.feels_spectrum({f: g.reservoirs for f, g in generators.items()}):
        variants = {
            g: variants_of(g, [changed(g, step), changed(g, -step)])
            for g in set(generators.values())
        }
        above, below = (flows(solve(lambda g, k=k: variants[g][k]), 0.0) for k in (0, 1))  # type: ignore[misc]
        derivative += (above - below) / (2 * step)
    return derivative


class _Flux:
    """Meir and Wingreen's integrals for one lead, on a grid that suits `reservoirs`."""

    def __init__(self, spectra: Spectra, lead: int, reservoirs: list[Reservoir]) -> None:
        self.lead, generators = lead, _generators(spectra.end)
        meshes = [r.band.mesh() + r.shift for r in reservoirs]
        low, high = min(mesh[0] for mesh in meshes), max(mesh[-1] for mesh in meshes)
        resolution = min(2 / g.horizon for g in generators.values())
        marks = [(r.mu, min(resolution, 2 / (_fermi(r).beta or 1e-300))) for r in reservoirs]
        marks += [(r.mu, resolution) for r in reservoirs]
        marks += [
            (e, 4 * resolution)
            for f in generators
            for e in addition_energies(spectra.hamiltonian, f)
        ]
        ladders = [graded(x, width, low, high) for x, width in set(marks)]
        edges = np.unique(
            np.concatenate(ladders + [np.r_[m[:: 1 + len(m) // 200], m[-1]] for m in meshes])
        )
        half, (x, dx) = np.diff(edges)[:, None] / 2, gauss_legendre(6)
        self.omega, self.weights = (edges[:-1, None] + half * (1 + x)).ravel(), (half * dx).ravel()

        own = present(tuple(g.reservoirs[lead] for g in generators.values()))
        self.mu = own[0].mu if own else 0.0
        # The currents sum to zero, so any share of the sum may be subtracted. For proportional
        # leads one share removes N altogether.
        window = self.weights / (1 + ((self.omega - self.mu) / (10 * resolution)) ** 2)
        total = sum(
            r.gamma(self.omega) @ window for g in generators.values() for r in present(g.reservoirs)
        )
        number = occupations(len(spectra.end.flavours)).sum(axis=1)
        conserved = not spectra.hamiltonian[number[:, None] != number].any()
        self.share = conserved * sum(r.gamma(self.omega) @ window for r in own) / total

    def _kernels(self, reservoirs: Reservoirs) -> tuple[Array, Array]:
        """What multiplies A and N, zeroed where that is only rounding."""
        terms = [
            ((k == self.lead) - self.share, r.gamma(self.omega), r.occupation(self.omega))
            for k, r in enumerate(reservoirs)
            if r is not None
        ]
        noise = 1e-13 * sum(gamma for _, gamma, _ in terms)
        kernels = (
            sum(x * gamma * f for x, gamma, f in terms),
            -sum(x * gamma for x, gamma, _ in terms),
        )
        first, second = (np.where(abs(kernel) > noise, kernel, 0.0) for kernel in kernels)
        return first, second

    def feels_spectrum(self, reservoirs: dict[int, Reservoirs]) -> bool:
        return any(kernel.any() for each in reservoirs.values() for kernel in self._kernels(each))

    def flows(self, spectra: Spectra, reservoirs: dict[int, Reservoirs]) -> Array:
        flows = np.zeros(2)
        for f, each in reservoirs.items():
            twin = spectra.twin_of(f)
            parts = (
                (lambda w, f=twin: -spectra.retarded(w, f).imag / np.pi),
                (lambda w, f=twin: spectra.occupied(w, f)),
            )
            for kernel, part in zip(self._kernels(each), parts):
                if (used := abs(kernel) > _NEGLIGIBLE * abs(kernel).max()).any():
                    density = (self.weights * kernel)[used] * part(self.omega[used])
                    flows += [density.sum(), density @ (self.omega[used] - self.mu)]
        return flows


def current_and_noise(model: Stationary, lead: int) -> tuple[float, float]:
    """The first two cumulants per unit time, by perturbation theory in the counting field."""
    (system, x), step = model.solution, 1e-3
    changes = np.outer(
        np.arange(model.attachments[0].influence.leads) == lead, [0.5, -0.5, -0.5, 0.5]
    )

    def derivative(side: Side, sector: int, order: int) -> Array:
        """Of L in the counting field, times the side's states."""
        below, here, above = (
            side.whole.apply(sector, side.lift(sector), np.exp(k * step * changes))
            for k in (-1, 0, 1)
        )
        return (above - below) / (2 * step) if order == 1 else (above - 2 * here + below) / step**2

    def applied(system: System, x: Array, order: int) -> Array:
        found = np.zeros_like(x)
        for key, matrix, out in zip(system.keys, system.matrices(x), system.matrices(found)):
            first, second = (
                s.lift(q).conj().T @ derivative(s, q, order) for s, q in zip(system.sides, key)
            )
            out += first @ matrix + matrix @ second.T
        return found

    grown = system
    if isinstance(system.sides[0], Part):  # counting reaches states that the steady state lacks
        pairs = [
            widened(system, x, f, partial(derivative, side, order=1))
            for f, side in enumerate(system.sides)
        ]
        columns = [directions(*pair, f) for f, pair in enumerate(pairs)]
        grown = system.on(extended(system.sides, columns, model.accuracy * weight(*pairs[0])))
    x = grown.vector(system.blocks(x))
    current = grown.trace @ (first := applied(grown, x, 1))
    # The solve fixes the trace of the correction at zero.
    source, goal = grown.blocks(current * x - first), 1e-8 * float(np.linalg.norm(first))
    system, correction, _ = solved(grown, source, 0.0, goal, model.accuracy)
    noise = grown.trace @ applied(grown, x, 2) + 2 * system.trace @ applied(system, correction, 1)
    return float(current.real), float(noise.real)
