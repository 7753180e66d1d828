"""Exact evolution on discrete leads that couple to any mode. It shares no code with the package."""

import numpy as np
import scipy.linalg

import quimb_if as qif
from tests.physics.exact import annihilators, propagator

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def value(drive, t):
    return drive(t) if callable(drive) else drive


class Shared:
    """One level in each channel."""

    def __init__(self, energy, t, channels, beta=2.0, mu=0.3, coupling=1.0, shift=0.0):
        self.hopping, self.energies = (
            np.conj(t) * np.array(channels),
            energy * np.eye(len(channels)),
        )
        self.beta, self.mu, self.coupling, self.shift, self.pairing = beta, mu, coupling, shift, 0
        couples_to = [dict(zip(("up", "down"), row)) for row in channels]
        drive = {"coupling": coupling, "shift": shift}
        self.lead = qif.Lead(
            qif.Levels([energy], [t]), beta=beta, mu=mu, couples_to=couples_to, **drive
        )


class Magnet:
    """One level for each spin along `axis`."""

    coupling, shift, pairing = 1.0, 0.0, 0

    def __init__(self, energies, amplitudes, axis, beta=2.0, mu=0.3):
        spinors = np.linalg.eigh(-np.tensordot(axis, PAULI, 1))[1]
        self.hopping = np.conj(amplitudes)[:, None] * spinors.conj().T
        self.energies, self.beta, self.mu = np.diag(energies), beta, mu
        bands = [qif.Levels([e], [t]) for e, t in zip(energies, amplitudes)]
        self.lead = qif.Lead(qif.Ferromagnet(*bands, axis=axis), beta=beta, mu=mu)


class Paired:
    """Levels `xi` with both spins, as a BCS lead."""

    mu = 0.0

    def __init__(self, xi, t, gap, phase, beta=2.0, coupling=1.0, shift=0.0):
        self.hopping = np.conj(t) * np.tile(np.eye(2), (len(xi), 1))
        self.energies, self.pairing = np.diag(np.repeat(xi, 2)), -gap * np.exp(1j * phase)
        self.beta, self.coupling, self.shift = beta, coupling, shift
        band = qif.Superconductor(qif.Levels(xi, [t] * len(xi)), gap=gap, phase=phase)
        self.lead = qif.Lead(band, beta=beta, coupling=coupling, shift=shift)


class ExactModes:
    """Two flavours. A superconductor's shift must be constant, and its pairing runs with it."""

    def __init__(self, hamiltonian, baths, rho):
        self.baths, sizes = baths, [len(bath.hopping) for bath in baths]
        c = [x.toarray() for x in annihilators(2 + sum(sizes))]
        self.d, self.c = c[:2], [c[a : a + n] for a, n in zip(2 + np.cumsum([0, *sizes]), sizes)]
        self.impurity = self.embed(hamiltonian)
        self.terms = [self._terms(bath, own) for bath, own in zip(baths, self.c)]
        exponent = sum(
            -bath.beta * (energy - bath.mu * number + pairs + pairs.conj().T)
            for bath, (energy, number, pairs, _) in zip(baths, self.terms)
        )
        self.rho = scipy.linalg.expm(exponent) @ self.embed(rho)
        self.rho /= self.rho.trace()

    def _terms(self, bath, c):
        energy = sum(e * x.T @ x for e, x in zip(bath.energies.diagonal(), c))
        pairs = sum((bath.pairing * x.T @ y.T for x, y in zip(c[::2], c[1::2])), 0 * energy)
        hops = sum(x.T @ np.tensordot(row, self.d, 1) for x, row in zip(c, bath.hopping))
        return energy, sum(x.T @ x for x in c), pairs, hops

    def embed(self, operator):
        return np.kron(np.eye(len(self.d[0]) // 4), np.asarray(operator))

    def parts(self, k, t):
        """The lead's own Hamiltonian, and the tunnelling."""
        bath, (energy, number, pairs, hops) = self.baths[k], self.terms[k]
        pairs = pairs * np.exp(-2j * value(bath.shift, t) * t)
        hops = np.conj(value(bath.coupling, t)) * hops
        return energy + value(bath.shift, t) * number + pairs + pairs.conj().T, hops + hops.conj().T

    def hamiltonian(self, t):
        return self.impurity + sum(sum(self.parts(k, t)) for k in range(len(self.baths)))

    def unitary(self, time, steps):
        dt, total = time / steps, np.eye(len(self.rho))
        for middle in dt * (np.arange(steps) + 0.5):
            a, b = (self.hamiltonian(middle + s * dt / np.sqrt(12)) for s in (-1, 1))
            total = propagator((a + b) / 2 + 1j * dt * (a @ b - b @ a) / np.sqrt(48), dt) @ total
        return total

    def reduced(self, rho):
        return np.einsum("iaib->ab", rho.reshape(len(rho) // 4, 4, -1, 4))

    def current(self, k, f, rho, t):
        tunnelling, n = self.parts(k, t)[1], self.d[f].T @ self.d[f]
        return (1j * np.trace((tunnelling @ n - n @ tunnelling) @ rho)).real

    def heat(self, k, rho, t):
        """Of a lead without a shift."""
        (own, tunnelling), number = self.parts(k, t), self.terms[k][1]
        own = own - self.baths[k].mu * number
        return (-1j * np.trace((tunnelling @ own - own @ tunnelling) @ rho)).real
