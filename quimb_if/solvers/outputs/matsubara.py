"""From correlators at a few imaginary times to all that equilibrium has to tell.

Green's functions are matrices on (d, d^+), at frequencies z = i omega from the chemical potential.
"""

from functools import cached_property

import numpy as np

from ...common import calibration as tuned
from ...common.checks import Array
from ...impurity.frames import nambu
from ...leads.blocks import families_of
from ...leads.lehmann import decays, spread, tikhonov
from ...leads.quadrature import gauss_legendre
from ..setup.thermal import Thermal
from .arcs import Arcs

_SUMMED = 200  # frequencies; the rest of a sum is an integral


class MatsubaraFunctions:
    def __init__(self, setup: Thermal, rho: Array, arcs: Arcs, noise: float) -> None:
        """`noise` is what truncation has left in the correlators."""
        self.setup, self.rho, self.arcs, self.beta = setup, rho, arcs, setup.beta
        # A correlator is a sum of decays, of which the faster ones are taken to be small.
        times = arcs.times
        self._poles = spread(self.beta, tuned.FASTEST_DECAY / times[1])
        prior = 1 / (1 + (self._poles / (tuned.USUAL_DECAY * setup.energy)) ** 4)
        ridge = tuned.RIDGE + noise
        ends = np.where(times % self.beta > 1e-9 * self.beta, 1, 1e3)
        fit = tikhonov(ends[:, None] * decays(times, self._poles, self.beta) * prior, ridge)
        self._fit = prior[:, None] * fit * ends

    def _weights(self, first: Array, second: Array, odd: bool) -> Array:
        seen = self.setup.blocks.frame.seen
        return np.tensordot(self._fit, self.arcs.correlators(seen(first), seen(second), odd=odd), 1)

    @cached_property
    def _motion(self) -> tuple[Array, Array]:
        """h in [d, H] = h d + q, such that q has no part along any d; and the spectra of (d, q)."""
        count, hamiltonian = len(self.setup.flavours), self.setup.hamiltonian
        d = nambu(count, np.eye(2 * count))
        moved, adjoints = d @ hamiltonian - hamiltonian @ d, d.swapaxes(1, 2)
        mean = np.einsum("aij,bji->ab", moved, adjoints @ self.rho + self.rho @ adjoints)
        both = np.concatenate([d, moved - np.tensordot(mean, d, 1)])
        return mean, self._weights(both, both.conj().swapaxes(1, 2), True)

    def _sigma(self, z: Array) -> Array:
        """With the one-particle part of H: h + <<q; q^+>> - <<q; d^+>> <<d; d^+>>^-1 <<d; q^+>>.

        This form has the exact tail, and is zero without interaction.
        """
        mean, weights = self._motion
        found, d = np.tensordot(1 / (z[:, None] - self._poles), weights, 1), len(mean)
        through = found[:, d:, :d] @ np.linalg.solve(found[:, :d, :d], found[:, :d, d:])
        return mean + found[:, d:, d:] - through

    def _inverse(self, z: Array, sigma: Array) -> Array:
        return z[:, None, None] * np.eye(len(self._motion[0])) - self.setup.bath(z) - sigma

    def green(self, z: Array) -> Array:
        return np.linalg.inv(self._inverse(z, self._sigma(z)))

    def self_energy(self, z: Array, row: int) -> Array:
        """As in real time: all but the bare level and the bath, among the components it ties."""
        hamiltonian, sigma = self.setup.hamiltonian, self._sigma(z)
        inverse = self._inverse(z, sigma)
        families = families_of(self.setup.bath.samples(self.beta))
        rest = np.flatnonzero(families != families[row])
        through = np.linalg.solve(inverse[:, rest[:, None], rest], inverse[:, rest, row, None])
        level = (hamiltonian[1 << row, 1 << row] - hamiltonian[0, 0]).real
        return sigma[:, row, row] - level + (inverse[:, None, row, rest] @ through)[:, 0, 0]

    def green_tau(self, tau: Array, row: int, column: int) -> Array:
        """Through poles that fit `green`, as far out as the bands reach."""
        poles = spread(self.beta, 10 * self._reach)
        n = np.unique(np.geomspace(1, 10 * self.beta * poles[-1], 2 * len(poles)).astype(int)) - 1
        z = 1j * np.pi * (2 * n + 1) / self.beta
        green, z = self.green(z), np.r_[z, -z]
        values = np.r_[green[:, row, column], green[:, column, row].conj()] * z
        fit = tikhonov(z[:, None] / (z[:, None] - poles), tuned.RIDGE)
        return -decays(tau, poles, self.beta) @ (fit @ values)

    def susceptibility(self, z: Array, first: Array, second: Array) -> Array:
        one = np.eye(len(first))
        first, second = (x - np.trace(self.rho @ x) * one for x in (first, second))
        weights = self._weights(first[None], second[None], False)[:, 0, 0]
        return np.tanh(self.beta * self._poles / 2) / (self._poles - z[:, None]) @ weights

    @property
    def _reach(self) -> float:
        return max(abs(self.setup.bath.energies).max(initial=0.0), self._poles[-1])

    @cached_property
    def _summed(self) -> tuple[Array, Array, Array]:
        """Points and weights for T times a sum over the positive frequencies, and G there."""
        first, (x, dx) = 2 * np.pi * _SUMMED / self.beta, gauss_legendre(6)
        edges = first * 2.0 ** np.arange(np.log2(1 + self._reach / first) + 30)[:, None]
        omega = np.r_[
            np.pi * np.arange(1, 2 * _SUMMED, 2) / self.beta, (edges * (3 + x) / 2).ravel()
        ]
        weights = np.r_[np.full(_SUMMED, 1 / self.beta), (edges * dx).ravel() / (4 * np.pi)]
        return 1j * omega, weights, self.green(1j * omega)

    def energy(self) -> float:
        """-d ln Z / d beta, which counts what the impurity changes in the leads."""
        (z, weights, green), bath = self._summed, self.setup.bath
        coupled = np.einsum("zab,zba->z", green, bath(z) + z[:, None, None] * bath(z, 2))
        return float((np.trace(self.rho @ self.setup.hamiltonian) + weights @ coupled).real)

    def current(self, lead: int) -> float:
        z, weights, green = self._summed
        delta, charges = self.setup.leads[lead](z), np.repeat([1, -1], len(self.setup.flavours))
        return float(weights @ np.einsum("zaa,a->z", delta @ green - green @ delta, charges).imag)

    def response(self) -> float:
        """How much the state changes with a rough change of Delta: the root of the sum of |G|^2."""
        _, weights, green = self._summed
        return float(np.sqrt(2 * self.beta * weights @ abs(green).max(axis=(1, 2)) ** 2))

    def entropy_response(self) -> float:
        """The same for the entropy, in which the misfits of Delta and of its slope add up."""
        return float(2 * abs(np.diagonal(self._summed[2][:_SUMMED], 0, 1, 2)).sum())
