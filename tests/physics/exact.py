"""Exact many-body evolution of an impurity on a few discrete levels. It shares no code with the
package: modes are numbered from the fastest bit, the impurity's flavours first."""

from dataclasses import dataclass
from functools import cache, partial, reduce

import numpy as np
import scipy.sparse as sp


@dataclass
class Bath:
    """Levels of one lead; each flavour in `flavours` gets a copy."""

    energies: list
    couplings: list
    beta: float = 2.0
    mu: float = 0.0
    flavours: tuple = (0, 1)
    coupling: object = lambda t: 1.0  # noqa: E731
    shift: object = lambda t: 0.0  # noqa: E731

    @property
    def fillings(self):
        return 1 / (1 + np.exp(self.beta * (np.array(self.energies) - self.mu)))


@cache
def annihilators(modes):
    lower, z, one = sp.csr_array([[0, 1.0], [0, 0]]), sp.diags_array([1.0, -1]), sp.eye_array(2)
    factors = [[one] * (modes - k - 1) + [lower] + [z] * k for k in range(modes)]
    return [sp.csr_array(reduce(partial(sp.kron, format="csr"), each)) for each in factors]


def propagator(hamiltonian, time):
    values, vectors = np.linalg.eigh(hamiltonian)
    return (vectors * np.exp(-1j * time * values)) @ vectors.conj().T


class Exact:
    """`hamiltonian` is the impurity's matrix, or a function of t that gives it."""

    def __init__(self, hamiltonian, baths, rho):
        self.impurity = hamiltonian if callable(hamiltonian) else lambda t: hamiltonian
        self.baths, self.dimension = baths, len(rho)
        flavours = self.dimension.bit_length() - 1
        modes = flavours + sum(len(b.energies) * len(b.flavours) for b in baths)
        c, self.rho = annihilators(modes), np.asarray(rho, complex)
        free = iter(c[flavours:])
        self.hops, self.energy_hops, self.energies, self.numbers = [], [], [], []
        for bath in baths:
            terms = []
            for flavour in bath.flavours:
                for energy, t, f in zip(bath.energies, bath.couplings, bath.fillings):
                    level = next(free)
                    hop, n = t * c[flavour].T @ level, level.T @ level
                    terms.append((hop, energy * hop, energy * n, n))
                    self.rho = np.kron(np.diag([1 - f, f]), self.rho)
            lists = self.hops, self.energy_hops, self.energies, self.numbers
            for store, parts in zip(lists, zip(*terms)):
                store.append(sum(parts).toarray())

    def embed(self, operator):
        return np.kron(np.eye(len(self.rho) // self.dimension), np.asarray(operator))

    def reduce(self, rho):
        rest = len(rho) // self.dimension
        return np.einsum("iaib->ab", rho.reshape(rest, self.dimension, rest, self.dimension))

    def lead_hamiltonian(self, k, t):
        hop = self.baths[k].coupling(t) * self.hops[k]
        return self.energies[k] + self.baths[k].shift(t) * self.numbers[k] + hop + hop.conj().T

    def hamiltonian(self, t):
        leads = sum(self.lead_hamiltonian(k, t) for k in range(len(self.baths)))
        return self.embed(self.impurity(t)) + leads

    def unitary(self, start, end, steps=1):
        """Fourth-order Magnus steps; one is exact for a constant Hamiltonian."""
        dt, total = (end - start) / steps, np.eye(len(self.rho))
        for middle in start + dt * (np.arange(steps) + 0.5):
            a, b = (self.hamiltonian(middle + s * dt / np.sqrt(12)) for s in (-1, 1))
            total = propagator((a + b) / 2 + 1j * dt * (a @ b - b @ a) / np.sqrt(48), dt) @ total
        return total

    def state(self, time, steps=1):
        u = self.unitary(0, time, steps)
        return u @ self.rho @ u.conj().T

    def circuit(self, dt, steps, merged=False):
        """The propagators up to each step of the Trotter circuit that the package contracts."""
        found = [np.eye(len(self.rho))]
        for m in range(steps):
            t = (m + 0.5) * dt
            half = self.embed(propagator(np.asarray(self.impurity(t)), dt / 2))
            leads = [self.lead_hamiltonian(k, t) for k in range(len(self.baths))]
            u = half
            for h in [sum(leads)] if merged else leads[:: -1 if m % 2 else 1]:
                u = propagator(h, dt) @ u
            found.append(half @ u @ found[-1])
        return found

    def product(self, pairs):
        """The expectation value of a product of (operator, propagator up to its time)."""
        heisenberg = [u.conj().T @ self.embed(operator) @ u for operator, u in pairs]
        return np.trace(reduce(np.matmul, heisenberg) @ self.rho)

    def current(self, k, rho, t=0.0):
        return 2 * np.trace(self.baths[k].coupling(t) * self.hops[k] @ rho).imag

    def energy_current(self, k, rho, t=0.0):
        hop = self.energy_hops[k] + self.baths[k].shift(t) * self.hops[k]
        return 2 * np.trace(self.baths[k].coupling(t) * hop @ rho).imag

    def cumulants(self, k, u):
        """The first four, of the particles that lead k loses between two measurements."""
        n, weights = self.numbers[k].diagonal().real, {}
        for before in np.unique(n):
            mine = n == before
            after = np.einsum("ij,ij->i", u[:, mine] @ self.rho[mine][:, mine], u[:, mine].conj())
            for left in np.unique(n):
                weights[before - left] = weights.get(before - left, 0) + after[n == left].sum().real
        x, p = np.array(list(weights)), np.array(list(weights.values()))
        mean = p @ x
        m2, m3, m4 = (p @ (x - mean) ** order for order in (2, 3, 4))
        return np.array([mean, m2, m3, m4 - 3 * m2**2])
