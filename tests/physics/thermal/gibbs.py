"""The Gibbs state of an impurity on a few levels, by diagonalisation. It shares no code with the
package. Energies are counted from mu."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from tests.physics.exact import annihilators


@dataclass
class Sites:
    """c^+ energies c + (c^+ hops d + pair c_0^+ c_1^+ + h.c.)."""

    energies: np.ndarray
    hops: np.ndarray
    pair: complex = 0.0

    def nambu(self, z):
        """Its Delta(z) on (d, d^+)."""
        pairs, zero = np.zeros((len(self.energies),) * 2, complex), 0 * self.hops
        if self.pair:
            pairs[0, 1], pairs[1, 0] = self.pair, -self.pair
        own = np.block([[np.diag(self.energies), pairs], [pairs.conj().T, -np.diag(self.energies)]])
        hops = np.block([[self.hops, zero], [zero, -self.hops.conj()]])
        return hops.conj().T @ np.linalg.solve(z * np.eye(len(own)) - own, hops)


def diagonalised(hamiltonian):
    labels = connected_components(abs(hamiltonian) > 0)[1]
    order = np.argsort(labels, kind="stable")
    blocks = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    energies, states = zip(*(np.linalg.eigh(hamiltonian[k][:, k].toarray()) for k in blocks))
    return np.concatenate(energies), sp.block_diag(states, "csr")[np.argsort(order)].toarray()


class Gibbs:
    """`mode` is the frequency of one mode of bosons and the operator that displaces it."""

    def __init__(self, hamiltonian, leads, beta, mode=None):
        self.hamiltonian, self.leads, self.beta = hamiltonian, leads, beta
        self.count = count = len(hamiltonian).bit_length() - 1
        c = annihilators(count + sum(len(x.energies) for x in leads))
        lowering = np.diag(np.sqrt(np.arange(1, 8 if mode else 1)), 1)
        b = sp.kron(lowering, sp.eye_array(c[0].shape[0]), "csr")
        c = [sp.kron(np.eye(len(lowering)), x, "csr") for x in c]
        self.d, rest, self.hops, alone = c[:count], iter(c[count:]), [], 0
        omega, force = mode or (0, 0 * hamiltonian)
        for lead in leads:
            own = [next(rest) for _ in lead.energies]
            pair = lead.pair * own[0].T @ own[-1].T
            alone += sum(e * x.T @ x for e, x in zip(lead.energies, own)) + pair + pair.conj().T
            self.hops.append(sum(t * own[j].T @ c[a] for (j, a), t in np.ndenumerate(lead.hops)))
        alone += omega * b.T @ b
        whole = self.lifted(hamiltonian) + alone + sum(x + x.conj().T for x in self.hops)
        whole += self.lifted(force) @ (b + b.T)
        self.energies, self.states = diagonalised(sp.csr_array(whole))
        self.log_z = logsumexp(-beta * self.energies)
        self.weights = np.exp(-beta * self.energies - self.log_z)
        lone = diagonalised(sp.csr_array(alone)[:: 2**count, :: 2**count])[0]
        log_lone = logsumexp(-beta * lone)
        self.free_energy = (log_lone - self.log_z) / beta
        energy = self.weights @ self.energies - np.exp(-beta * lone - log_lone) @ lone
        self.entropy = beta * (energy - self.free_energy)
        roots = (self.states * self.weights**0.5).reshape(-1, 2**count, len(self.weights))
        self.rho = np.einsum("bik,bjk->ij", roots, roots.conj(), optimize=True)

    def lifted(self, operator):
        return sp.kron(sp.eye_array(self.d[0].shape[0] >> self.count), np.asarray(operator), "csr")

    def seen(self, operator):
        return self.states.conj().T @ (operator @ self.states)

    def mean(self, operator):
        return np.sum(self.states.conj() * (operator @ self.states), axis=0) @ self.weights

    def current(self, lead):
        return 2 * (1j * self.mean(self.hops[lead])).real

    def component(self, k):
        return self.seen(self.d[k] if k < self.count else self.d[k - self.count].T)

    def green(self, z, rows, columns=None):
        """Between components of (d, d^+), as (z, row, column)."""
        p, gaps = self.weights, self.energies[:, None] - self.energies
        columns = rows if columns is None else columns
        seen = {k: self.component(k) for k in {*rows, *columns}}
        kernels = [(p[:, None] + p) / (x + gaps) for x in z]
        return np.array(
            [[[np.vdot(seen[b], k * seen[a]) for b in columns] for a in rows] for k in kernels]
        )

    def green_tau(self, tau, row, column):
        product = self.component(row) * self.component(column).conj()
        energies = self.energies + self.log_z / self.beta
        return [-np.exp((t - self.beta) * energies) @ product @ np.exp(-t * energies) for t in tau]

    def self_energy(self, z, row):
        deltas = np.array([sum(lead.nambu(x) for lead in self.leads) for x in z])
        families = connected_components(abs(deltas).max(axis=0) > 1e-12)[1]
        tied = np.flatnonzero(families == families[row]).tolist()
        level = self.hamiltonian[2**row, 2**row] - self.hamiltonian[0, 0]
        inverse = np.linalg.inv(self.green(z, tied))[:, tied.index(row), tied.index(row)]
        return z - level - deltas[:, row, row] - inverse

    def matrices(self, z):
        """G and Sigma = 1 / G_0 - 1 / G between the flavours."""
        green, single = self.green(z, range(2 * self.count)), 2 ** np.arange(self.count)
        inverse = [
            x * np.eye(len(y)) - sum(lead.nambu(x) for lead in self.leads) for x, y in zip(z, green)
        ]
        levels = self.hamiltonian[np.ix_(single, single)] - self.hamiltonian[0, 0] * np.eye(
            self.count
        )
        own = np.s_[:, : self.count, : self.count]
        return green[own], (inverse - np.linalg.inv(green))[own] - levels

    def susceptibility(self, z, first, second):
        first, second = self.lifted(first), self.lifted(second)
        p, gaps = self.weights, self.energies[:, None] - self.energies
        product, found = self.seen(first) * self.seen(second).T, []
        for x in z:
            still = abs(x + gaps) < 1e-8
            kernel = np.where(still, self.beta * p, (p - p[:, None]) / np.where(still, 1, x + gaps))
            found.append(
                np.sum(product * kernel)
                - (x == 0) * self.beta * self.mean(first) * self.mean(second)
            )
        return np.array(found)
