"""Stationary currents in Meir and Wingreen's form, I = int gamma (f A - N).

N is the occupied part of A. For energy, and at small bias, this is far more accurate than the
bond's own probe.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from ...common import Array, tuned
from ...impurity.model import addition_energies
from ...impurity.operators import conserves_number
from ...leads.lead import Reservoir
from ...leads.measure import gauss_legendre
from ...leads.piecewise import bisect, graded
from ..setup.problem import PRODUCT, Problem
from .recording import HEAT, PARTICLE, flow
from .spectra import Spectra

_NEGLIGIBLE = 1e-9

Leads = Mapping[int, Reservoir]  # of one bath, by their numbers
ByBath = Mapping[int, Leads]  # by the bath's place among those on wires


def has_flux(problem: Problem) -> bool:
    """Whether these integrals are the best way to energies: on plain continuous bands.

    A hierarchy's own probes are as good, unless a band is endless.
    """
    continuous = all(r.band.levels() is None for r in problem.reservoirs)
    is_plain = continuous and not (problem.is_turned or problem.on_operators)
    return is_plain and (problem.solver == PRODUCT or problem.has_plateau)


def is_proportional(problem: Problem) -> bool:
    """Whether each lead has the same share of gamma at every energy, and on every flavour."""
    edges = np.unique(np.concatenate([r.band.mesh() + r.shift for r in problem.reservoirs]))
    omega = (edges[:-1] + 0.37 * np.diff(edges))[:: 1 + len(edges) // 2000]
    baths = (x.reservoirs for x in problem.on_wires)
    gammas = np.hstack([[r.gamma(omega) if r else 0 * omega for r in x] for x in baths])
    shares = gammas.sum(axis=1, keepdims=True) / gammas.sum()
    is_alike = (abs(gammas - shares * gammas.sum(axis=0)) <= 1e-12 * gammas.sum(axis=0)).all()
    return bool(is_alike) and problem.is_closed(problem.segments[0])


class Flux:
    """The integrals for one lead, on a grid that suits each of `variants` and the spectrum.

    They must hold all the flavours, unless `alone`.
    """

    def __init__(
        self, spectra: Spectra, lead: int, variants: Sequence[ByBath], *, alone: bool = False
    ) -> None:
        self.spectra, self.lead, baths, self.share = spectra, lead, variants[0], 0.0
        reservoirs = {r for each in variants for bath in each.values() for r in bath.values()}
        meshes = [r.band.mesh() + r.shift for r in reservoirs]
        low, high = min(mesh[0] for mesh in meshes), max(mesh[-1] for mesh in meshes)
        self.origin = spectra.attached.generators[0].centre
        # What flows on an endless band dies out well within the window in which it was fitted.
        if reach := max(g.modes.reach for g in spectra.attached.generators) / 2:
            low, high = max(low, self.origin - reach), min(high, self.origin + reach)
            meshes = [np.unique(mesh.clip(low, high)) for mesh in meshes]
        resolution = min(2 / g.horizon for g in spectra.attached.generators)
        marks = {
            (x + r.shift, width)
            for r in reservoirs
            for x, own in r.filling.features(resolution, 1e-2)
            for width in (resolution, min(resolution, 2 * own))
        }
        count = len(spectra.attached.flavours)
        energies = (
            e for f in range(count) for e in addition_energies(spectra.hamiltonian, f, count)
        )
        marks |= {(e, 4 * resolution) for e in energies}
        ladders = [graded(x, width, low, high) for x, width in marks]
        thinned = [np.r_[m[:: 1 + len(m) // 200], m[-1]] for m in meshes]
        edges = np.unique(np.concatenate(ladders + thinned))
        self._lay(edges)
        # The currents sum to zero, so any share of the sum may be subtracted. For proportional
        # leads one share removes N altogether.
        is_paired = any(x.frame and x.frame.paired.any() for x in spectra.attached.on_wires)
        is_open = spectra.liouvillian.jumps or spectra.attached.on_operators or is_paired
        if conserves_number(spectra.hamiltonian, count) and not (alone or is_open):
            window = self.weights / (1 + ((self.omega - self.origin) / (10 * resolution)) ** 2)
            numbered = (x for bath in baths.values() for x in bath.items())
            rates = [(k == lead, r.gamma(self.omega) @ window) for k, r in numbered]
            self.share = sum(rate for own, rate in rates if own) / sum(rate for _, rate in rates)
        self._lay(self._resolving(spectra, variants, edges))

    def _lay(self, edges: Array) -> None:
        half, (x, dx) = np.diff(edges)[:, None] / 2, gauss_legendre(tuned.FLUX_ORDER)
        self.omega, self.weights = (edges[:-1, None] + half * (1 + x)).ravel(), (half * dx).ravel()

    def _resolving(self, spectra: Spectra, variants: Sequence[ByBath], edges: Array) -> Array:
        """Halves panels until G is smooth on them. Its slow tails betray the narrowest pole."""
        x, dx = gauss_legendre(tuned.FLUX_ORDER)
        highest = legendre.legvander(x, len(x) - 1)[:, -2:] * dx[:, None] * len(x)

        def size(omega: Array, bath: int) -> Array:
            return sum(abs(k) for each in variants for k in self._kernels(each[bath], omega))

        least = {f: _NEGLIGIBLE * size(self.omega, f).max() for f in variants[0]}

        def too_long(middle: Array, half: Array) -> Array:
            nodes, rough = middle[:, None] + half[:, None] * x, np.zeros(len(middle), bool)
            for f in least:
                if (used := size(nodes, f).max(axis=1) > least[f]).any():
                    green = spectra.of_bath(nodes[used].ravel(), f).reshape(-1, len(x))
                    # Not for G near a zero or a band's edge, where the panel holds no weight.
                    wiggle = abs(green @ highest).max(axis=1)
                    is_rough = wiggle > tuned.FLUX_SMOOTH * abs(green).max(axis=1)
                    rough[used] |= is_rough & (wiggle * half[used] > 1e-5)
            return rough

        return bisect(edges, too_long)

    def _kernels(self, leads: Leads, omega: Array) -> tuple[Array, Array]:
        """What multiplies A and N, zeroed where that is only rounding."""
        shares = (((k == self.lead) - self.share, r) for k, r in leads.items())
        terms = [(x, r.gamma(omega), r.occupation(omega)) for x, r in shares]
        noise = sum((1e-15 + 1e-13 * abs(x)) * gamma for x, gamma, _ in terms)
        of_spectrum = sum(x * gamma * f for x, gamma, f in terms)
        kernels = of_spectrum, -sum(x * gamma for x, gamma, _ in terms)
        first, second = (np.where(abs(kernel) > noise, kernel, 0.0) for kernel in kernels)
        return first, second

    def flows(self, baths: ByBath, origin: float) -> Array:
        """The currents of particles, and of energy counted from `origin`."""
        flows, spectra = np.zeros(2), self.spectra
        for k, each in baths.items():
            parts = (
                (lambda w, k=k: -spectra.of_bath(w, k).imag / np.pi),
                (lambda w, k=k: spectra.of_bath(w, k, occupied=True)),
            )
            for kernel, part in zip(self._kernels(each, self.omega), parts):
                if (used := abs(kernel) > _NEGLIGIBLE * abs(kernel).max()).any():
                    density = (self.weights * kernel)[used] * part(self.omega[used])
                    flows += [density.sum(), density @ (self.omega[used] - origin)]
        return flows


def energy_flow(solution: Any, kind: int, lead: int, flavour: int | None) -> Array:
    """The stationary energy or heat current: by these integrals if they apply, or from the bond.

    On an endless band the bond's probe cannot read energies at all.
    """
    problem, currents = solution.problem, solution.observed[1]
    # Energies are counted from the condensate of any superconductors.
    moved = (kind != HEAT) * problem.voltage * flow(currents, PARTICLE, lead, flavour)
    is_fermionic = all(x.first_lead != lead for x in problem.on_operators)
    if not (has_flux(problem) or (problem.has_plateau and is_fermionic)):
        return flow(currents, kind, lead, flavour) + moved
    baths = {k: x.leads for k, x in enumerate(problem.on_wires) if flavour in (None, x.flavour)}
    if not (reservoirs := [each[lead] for each in baths.values() if lead in each]):
        return np.zeros(())
    spectra = solution.spectra
    alone = flavour is not None and any(map(spectra.twin_of, range(len(problem.flavours))))
    flux = Flux(spectra, lead, [baths], alone=alone)
    return flux.flows(baths, reservoirs[0].mu if kind == HEAT else 0.0)[1] + moved


def require_finite_energy(problem: Problem, lead: int, flavour: int | None) -> None:
    """Refuse the energy currents that an endless band makes infinite, or hides."""
    last, own = problem.segments[-1], [x.leads[lead] for x in problem.on_wires if lead in x.leads]
    if not (problem.has_plateau and own):
        return
    if not last.is_endless and any(r.plateau for r in own):
        raise ValueError(
            "Energy and heat currents diverge when a WideBand is coupled suddenly, and are offered "
            "on it only in a steady state: use steady_state, or a FlatBand or a Lorentzian"
        )
    if last.is_endless and last.jumps is not None:
        raise ValueError(
            "Jumps feed a WideBand at all energies, so energy and heat currents diverge: use a "
            "FlatBand or a Lorentzian"
        )
    has_phase = any(getattr(r.band, "angle", 0.0) for r in own)
    if last.is_endless and (has_phase or (flavour is not None and problem.is_turned)):
        raise ValueError(
            "Beside a WideBand, energy currents are not resolved by flavour on a lead that mixes "
            "flavours, nor by superconductor in a junction: leave flavour out, or use a FlatBand"
        )
