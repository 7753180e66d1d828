"""From correlators at a few imaginary times to all that equilibrium has to tell.

Green's functions are matrices on (d, d^+), at frequencies z = i omega from the chemical potential.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...baths.bosons.imaginary import ThermalBosons
from ...common import Array, checks, in_batches, tuned
from ...impurity.frames import mean_field, nambu
from ...leads.blocks import families_of
from ...leads.matsubara import ON_GRID
from ...leads.poles import RIDGE, SUMMED, decays, in_time, matsubara_sum, spread, tikhonov
from ...leads.rivals import NUMBERS, Fit
from ..setup.circle import Circle, circle_of
from ..setup.problem import Problem
from .arcs import Arcs

_WORK = 200  # numbers that one frequency or time takes on its way


class MatsubaraFunctions:
    """The Green's functions, susceptibilities, energy and currents of one run on the circle."""

    def __init__(
        self, problem: Problem, rho: Array, arcs: Arcs, times: Array, noise: float
    ) -> None:
        """The `arcs` give correlators at these `times`. `noise` is what truncation left in them."""
        self.circle = circle = circle_of(problem)
        self.flavours, self.hamiltonian = len(problem.flavours), circle.hamiltonians[0]
        self.rho, self.arcs, self.beta = rho, arcs, circle.beta
        pairs = zip(problem.on_operators, problem.couplings(len(rho)))
        self.bosons: list[Any] = [replace(bath, operator=operator) for bath, operator in pairs]
        # A correlator is a sum of decays, of which the faster ones are taken to be small.
        self.times = times
        self._poles = spread(self.beta, tuned.FASTEST_DECAY / times[1])
        self._ridge = RIDGE + noise
        if self.bosons:
            # The step's error is noise too, which a close fit would blow up. This term falls
            # faster than that error, so that a comparison of steps shows what it has smoothed.
            self._ridge += tuned.RIDGE_OF_STEP * (times[1] * circle.energy) ** 4
        self._fit = self._inverted(decays(times, self._poles, self.beta))

    def _inverted(self, rows: Array) -> Array:
        """The rows at both ends of the circle, and any beyond its times, are met very closely."""
        # No pole lies much nearer to zero than the temperature.
        usual = tuned.USUAL_DECAY * max(self.circle.energy, 1 / self.beta)
        prior = 1 / (1 + (self._poles / usual) ** 4)
        ends = np.full(len(rows), 1e3)
        ends[1 : len(self.times) - 1] = 1
        return prior[:, None] * tikhonov(ends[:, None] * rows * prior, self._ridge) * ends

    def _correlators(self, first: Array, second: Array, odd: bool) -> Array:
        seen = self.circle.blocks.frame.seen
        return self.arcs.correlators(seen(first), seen(second), odd=odd)

    def _weights(self, first: Array, second: Array, odd: bool) -> Array:
        return np.tensordot(self._fit, self._correlators(first, second, odd), 1)

    @cached_property
    def _components(self) -> Array:
        count = self.flavours
        return nambu(count, np.eye(2 * count), len(self.rho))

    @cached_property
    def _mean(self) -> Array:
        """h in [d, H] = h d + q, such that q has no part along any d."""
        d, adjoints = self._components, self._components.swapaxes(1, 2)
        mean = mean_field(self.hamiltonian, self.rho, d) + 0j
        for bath in self.bosons:
            moved = (d @ bath.operator - bath.operator @ d)[:, None]
            mean += self._beside_bosons(moved @ adjoints + adjoints @ moved, bath, bath.propagator)
        return mean

    def _beside_bosons(
        self, operators: Array, bath: ThermalBosons, kernel: Callable[[Array], Array]
    ) -> Array:
        """-T sum_nu kernel(nu) <A(nu) O(-nu)>, which for the bath's propagator is <A X>."""
        flat, one = operators.reshape(-1, *self.rho.shape), np.eye(len(self.rho))
        means, own = np.einsum("aij,ji->a", flat, self.rho), np.trace(self.rho @ bath.operator)
        first, second = flat - means[:, None, None] * one, bath.operator - own * one
        weights = self._weights(first, second[None], False)
        nu, shares = matsubara_sum(self.beta, self._reach, bosonic=True)
        poles = self._poles
        spectra = np.tanh(self.beta * poles / 2) * poles / (poles**2 + nu[:, None] ** 2)
        found = 2 * (shares * kernel(nu)) @ spectra @ weights[..., 0]
        return -(found + kernel(np.zeros(1)) * means * own).reshape(operators.shape[:-2])

    @cached_property
    def _motion(self) -> Array:
        """The spectra of (d, q)."""
        d, hamiltonian = self._components, self.hamiltonian
        q = d @ hamiltonian - hamiltonian @ d - np.tensordot(self._mean, d, 1)
        both = np.concatenate([d, q])
        return self._weights(both, both.conj().swapaxes(1, 2), True)

    @cached_property
    def _shaken(self) -> list[tuple[Array, Array, Array]]:
        """For each bath and each sign of energy: its poles, their g_k^2, and the matrix on d."""
        found, d = [], self._components
        for x in self.bosons:
            moved, omega = d @ x.operator - x.operator @ d, x.spectrum.energies + self.circle.energy
            first, second = moved[:, None], moved.conj().mT
            for poles, product in ((omega, first @ second), (-omega, second @ first)):
                matrix = np.einsum("abij,ji->ab", product, self.rho)
                found.append((poles, x.spectrum.weights, matrix))
        return found

    def _tail(self, z: Array) -> Array:
        """The tail of Sigma that no step resolves: `_mean`, and the bosons that d shakes off."""
        found = self._mean
        for poles, weights, matrix in self._shaken:
            found = found + np.multiply.outer(1 / (z[:, None] - poles) @ weights, matrix)
        return found

    @cached_property
    def _beyond_tail(self) -> Array:
        """The spectrum of G less that with Sigma = `_tail`, which has the same two moments."""
        d, times, energy = self._components, self.times, self.circle.energy

        def green(z: Array) -> Array:
            return np.linalg.inv(self._inverse(z, self._tail(z)))

        known = -in_time(green, times, self.beta, self._reach)
        rest = self._correlators(d, d.swapaxes(1, 2), True) - known
        rows = np.vstack([decays(times, self._poles, self.beta), self._poles / energy])
        return np.tensordot(self._inverted(rows)[:, :-1], rest, 1)

    def _sigma(self, z: Array) -> Array:
        """Sigma with H's one-particle part: h + <<q; q^+>> - <<q; d^+>> <<d; d^+>>^-1 <<d; q^+>>.

        This form has the exact tail, and is zero without interaction. Beside a bath of bosons q
        has that bath's X in it, so Sigma comes from Dyson's equation.
        """
        mean, poles = self._mean, 1 / (z[:, None] - self._poles)
        if self.bosons:
            inverse = self._inverse(z, tail := self._tail(z))
            through = inverse @ np.tensordot(poles, self._beyond_tail, 1)
            return tail + np.linalg.solve(np.eye(len(mean)) + through, through @ inverse)
        found, d = np.tensordot(poles, self._motion, 1), len(mean)
        through = found[:, d:, :d] @ np.linalg.solve(found[:, :d, :d], found[:, :d, d:])
        return mean + found[:, d:, d:] - through

    def _inverse(self, z: Array, sigma: Array) -> Array:
        return z[:, None, None] * np.eye(len(self._mean)) - self.circle.bath(z) - sigma

    def green(self, z: Array) -> Array:
        return in_batches(lambda z: np.linalg.inv(self._inverse(z, self._sigma(z))), z, _WORK)

    def self_energy(self, z: Array, row: int) -> Array:
        """Sigma as in real time: all but the bare level and the bath, among tied components."""
        hamiltonian, sigma = self.hamiltonian, in_batches(self._sigma, z, _WORK)
        inverse = self._inverse(z, sigma)
        families = families_of(self.circle.bath.samples(self.beta))
        rest = np.flatnonzero(families != families[row])
        through = np.linalg.solve(inverse[:, rest[:, None], rest], inverse[:, rest, row, None])
        level = (hamiltonian[1 << row, 1 << row] - hamiltonian[0, 0]).real
        return sigma[:, row, row] - level + (inverse[:, None, row, rest] @ through)[:, 0, 0]

    def self_energy_matrix(self, z: Array) -> Array:
        """Sigma between the flavours, less the one-particle terms of H."""
        vacuum, own = np.diag(np.arange(len(self.rho)) == 0), slice(self.flavours)
        bare = mean_field(self.hamiltonian, vacuum, self._components[own])
        return in_batches(lambda z: self._sigma(z)[:, own, own], z, _WORK) - bare

    def green_tau(self, tau: Array, row: int, column: int) -> Array:
        return in_time(self.green, tau, self.beta, self._reach)[:, row, column]

    def susceptibility(self, z: Array, first: Array, second: Array) -> Array:
        one = np.eye(len(first))
        first, second = (x - np.trace(self.rho @ x) * one for x in (first, second))
        weights = self._weights(first[None], second[None], False)[:, 0, 0]
        return np.tanh(self.beta * self._poles / 2) / (self._poles - z[:, None]) @ weights

    @property
    def _reach(self) -> float:
        baths = self.circle.bath.energies, *(x.spectrum.energies for x in self.bosons)
        return float(abs(np.concatenate([self._poles, *baths])).max())

    @cached_property
    def _summed(self) -> tuple[Array, Array, Array]:
        """Points and weights for T times a sum over the positive frequencies, and G there."""
        omega, weights = matsubara_sum(self.beta, self._reach)
        return 1j * omega, weights, self.green(1j * omega)

    def energy(self) -> float:
        """-d ln Z / d beta, which counts what the impurity changes in the leads."""
        (z, weights, green), bath = self._summed, self.circle.bath
        coupled = np.einsum("zab,zba->z", green, bath(z) + z[:, None, None] * bath(z, 2))
        found = np.trace(self.rho @ self.hamiltonian) + weights @ coupled
        for x in self.bosons:

            def kernel(nu: Array, x: ThermalBosons = x) -> Array:
                return x.propagator(nu) / 2 + nu**2 * x.propagator(nu, 2)

            found += self._beside_bosons(x.operator, x, kernel)
        return float(found.real)

    def current(self, lead: int, flavour: int | None) -> float:
        """The particles that flow from a lead into one flavour, or into all."""
        z, weights, green = self._summed
        chosen = np.ones(self.flavours) if flavour is None else np.eye(self.flavours)[flavour]
        delta, charges = self.circle.leads[lead](z), np.r_[chosen, -chosen]
        return float(weights @ np.einsum("zaa,a->z", delta @ green - green @ delta, charges).imag)

    @cached_property
    def _sizes(self) -> Array:
        """The size of G at each summed frequency, which counts as at least that of an atom.

        In a local moment the G of the two spins would cancel in their mean.
        """
        z, _, green = self._summed
        return np.maximum(abs(green).max(axis=(1, 2)), 1 / (z.imag + self.circle.energy))

    def _doubt(self, of_fit: Callable[[Fit], Array]) -> Array:
        """What the data leave open of the worst flavour, summed over the leads."""
        return sum(np.max(list(map(of_fit, fits)), axis=0) for fits in self.circle.fits)

    def _weighted(self, of_fit: Callable[[Fit], Array]) -> Array:
        """|G| times a doubt about Delta, for the frequencies of both signs that each point sums."""
        z, weights, _ = self._summed
        doubt = np.interp((self.beta * z.imag / np.pi - 1) / 2, NUMBERS, self._doubt(of_fit))
        return 2 * self.beta * weights * self._sizes * doubt

    @property
    def _noise(self) -> float:
        return self._doubt(lambda fit: fit.weight * fit.residual)

    def state_doubt(self) -> float:
        """How far the data let rho move, or G as a share of its size.

        Noise adds up as a random walk. The rest adds up in full, but far above the impurity's
        energies it moves all states alike.
        """
        z, weights, _ = self._summed
        unseen = self._weighted(lambda fit: fit.unseen) @ np.minimum(1, self.circle.energy / z.imag)
        return float(self._noise * np.sqrt(2 * self.beta * weights @ self._sizes**2) + unseen)

    def _action_doubt(self, of_fit: Callable[[Fit], Array]) -> float:
        """What noisy data leave open of the sum of G Delta over frequencies and flavours."""
        noise = 2 * self._noise * self._sizes[:SUMMED].sum()
        return float(self.flavours * (noise + self._weighted(of_fit).sum()))

    def free_energy_doubt(self) -> float:
        return self._action_doubt(lambda fit: fit.unseen) / self.beta

    def entropy_doubt(self) -> float:
        """What the data leave open of the entropy, a derivative by T that needs Delta's slope."""
        return self._action_doubt(lambda fit: fit.slopes) + self.state_doubt()


def checked_frequencies(
    z: Any, circle: Circle, elsewhere: str = "steady_state", *, even: bool = False
) -> Array:
    """Return i omega for z = mu + i omega_n, or if they are `even` for z = i nu_n."""
    beta, mu = circle.beta, 0.0 if even else circle.mu
    units = (checks.points("z", z, complex) - mu) * beta / np.pi
    nearest = 1j * (2 * np.round((units.imag - (not even)) / 2) + (not even))
    if (wrong := np.asarray(abs(units - nearest) > 1e-6 + ON_GRID * abs(nearest))).any():
        allowed = "2 pi i n / beta" if even else f"mu + (2 n + 1) pi i / beta with mu={mu:g},"
        raise ValueError(
            f"z must be {allowed} at beta={beta:g}; got {np.asarray(z)[wrong][0]:g}. For any "
            f"other frequency, the real axis included, use {elsewhere}"
        )
    return np.asarray(nearest * np.pi / beta)
