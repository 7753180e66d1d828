"""Exact answers without interaction, for one flavour."""

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.special import expit


def fermi(omega, beta, mu):
    return np.heaviside(mu - omega, 0.5) if np.isinf(beta) else expit(beta * (mu - omega))


def levels(gamma, edges, order=24):
    """Gauss levels between `edges`, as energies and amplitudes."""
    (x, dx), half = np.polynomial.legendre.leggauss(order), np.diff(edges)[:, None] / 2
    omega = (np.asarray(edges)[:-1, None] + half * (1 + x)).ravel()
    return omega, np.sqrt(gamma(omega) * (half * dx).ravel() / (2 * np.pi))


def occupation(eps, energies, amplitudes, fillings, times, start=1.0):
    star = np.diag(np.r_[eps, energies])
    star[1:, 0] = amplitudes
    values, vectors = np.linalg.eigh(star)
    rows = (vectors[0] * np.exp(-1j * np.outer(times, values))) @ vectors.T
    return abs(rows) ** 2 @ np.r_[start, fillings]


def driven_occupation(eps, energies, amplitudes, fillings, time, start=1.0):
    """`energies` and `amplitudes` are functions of t. Follows d(time) back to t = 0."""

    def slope(t, row):
        hop = amplitudes(t)
        return 1j * np.r_[eps * row[0] + hop.conj() @ row[1:], hop * row[0] + energies(t) * row[1:]]

    row = np.eye(1, len(fillings) + 1, dtype=complex)[0]
    row = solve_ivp(slope, (time, 0), row, "DOP853", rtol=1e-9, atol=1e-11).y[:, -1]
    return abs(row) ** 2 @ np.r_[start, fillings]


def lorentzian_delta(gamma, width, center=0.0):
    return lambda z: gamma * width / 2 / (z - center + 1j * width)


def chain_delta(hopping, coupling):
    def delta(z):
        z = z + 0j
        root = np.sqrt(z - 2 * hopping) * np.sqrt(z + 2 * hopping)
        return coupling**2 * (z - root) / (2 * hopping**2)

    return delta


def transmission(eps, left, right):
    return lambda w: 4 * left(w).imag * right(w).imag / abs(w - eps - left(w) - right(w)) ** 2


def landauer(transmitted, left, right, kind="particle", reach=60.0):
    """Current, heat out of the left lead, or Lesovik's noise. Leads are (beta, mu)."""

    def integrand(w):
        t, a, b = transmitted(w), fermi(w, *left), fermi(w, *right)
        if kind == "noise":
            return t * (a * (1 - a) + b * (1 - b)) + t * (1 - t) * (a - b) ** 2
        return t * (a - b) * (w - left[1] if kind == "heat" else 1)

    return quad(integrand, -reach, reach, points=[left[1], right[1], 0], limit=500)[0] / (2 * np.pi)
