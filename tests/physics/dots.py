"""Several dots between leads, and the scattering theory of those without interaction."""

import numpy as np

import quimb_if as qif
from tests.physics import free

BLOCKADED = qif.DoubleDot(hopping=0.2, eps_a=-2, eps_b=-6, U=6, V=2)
WIDTH = 20.0


def in_series(dots, gamma, beta, mus, ends="ab"):
    """One lead on each end."""
    served = ([x for x in dots.flavours if x.split("_")[0] == end] for end in ends)
    band = qif.Lorentzian(gamma, WIDTH)
    return [qif.Lead(band, beta=beta, mu=mu, flavours=x) for mu, x in zip(mus, served)]


def kitaev_chain(sites, eps, hopping, pairing, V=0.0):
    names = list("abcdef"[:sites])

    def hamiltonian(m):
        found = sum(eps * m.n(x) for x in names)
        for a, b in zip(names, names[1:]):
            link = hopping * m.ddag(a) @ m.d(b) + pairing * m.d(a) @ m.d(b)
            found = found + link + link.H + V * m.n(a) @ m.n(b)
        return found

    return qif.Impurity(names, hamiltonian)


def kitaev_conductances(sites, eps, hopping, pairing, gamma, beta, mu):
    """dI/dV of both ends by the mu of the first, from the Bogoliubov-de Gennes equations."""
    above = np.eye(sites, k=1)
    levels, pairs = eps * np.eye(sites) + hopping * (above + above.T), pairing * (above.T - above)
    omega = mu + np.linspace(-25, 25, 2001) / beta
    delta, ends = (
        free.lorentzian_delta(gamma, WIDTH),
        np.diag(np.isin(range(sites), [0, sites - 1])),
    )
    sigma = np.array([np.kron(np.diag([delta(w), -np.conj(delta(-w))]), ends) for w in omega])
    one, roots = np.eye(2 * sites), np.sqrt(-2 * sigma.imag + 0.0)
    inverse = omega[:, None, None] * one - np.block([[levels, pairs], [pairs.T, -levels]]) - sigma
    odds = abs(one - 1j * roots @ np.linalg.inv(inverse) @ roots)[..., 0] ** 2
    # An electron comes from the first lead, and leaves through either as an electron or a hole.
    gained = (one[0] - odds)[:, [0, sites - 1]] + odds[:, [sites, -1]]
    window = beta / 4 / np.cosh(beta * (omega - mu) / 2) ** 2
    return np.trapezoid(window[:, None] * gained, omega, axis=0) / (2 * np.pi)


def triple_dot(levels, hopping, U):
    def hamiltonian(m):
        spins = [(m.n(f"{x}_up"), m.n(f"{x}_down")) for x in "abc"]
        found = sum(eps * (up + down) + U * up @ down for eps, (up, down) in zip(levels, spins))
        for a, b, spin in ((*link, s) for link in ("ab", "bc") for s in ("up", "down")):
            hop = hopping * m.ddag(f"{a}_{spin}") @ m.d(f"{b}_{spin}")
            found = found + hop + hop.H
        return found

    return qif.Impurity([f"{x}_{spin}" for x in "abc" for spin in ("up", "down")], hamiltonian)


def chain_current(levels, hopping, gamma, beta, mus):
    """Landauer's current through free levels in series, for one spin."""
    size, delta = len(levels), free.lorentzian_delta(gamma, WIDTH)
    matrix = np.diag(levels) + hopping * (np.eye(size, k=1) + np.eye(size, k=-1))
    omega = np.linspace(min(mus) - 25 / beta, max(mus) + 25 / beta, 20001)[:, None, None]
    ends = np.diag(np.isin(range(size), [0, size - 1]))
    across = np.linalg.inv(omega * np.eye(size) - matrix - delta(omega) * ends)[:, 0, -1]
    omega = omega.ravel()
    window = free.fermi(omega, beta, mus[0]) - free.fermi(omega, beta, mus[1])
    return np.trapezoid(abs(2 * delta(omega).imag * across) ** 2 * window, omega) / (2 * np.pi)
