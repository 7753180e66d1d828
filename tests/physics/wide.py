"""Closed forms on wide bands. The `width` of a level is its Gamma, half of all gammas."""

import numpy as np
from scipy.special import exp1, psi

from tests.physics import free


def occupation(eps, width, beta, mu):
    """Of a level that is in equilibrium with one lead."""
    if np.isinf(beta):
        return 0.5 - np.arctan((eps - mu) / width) / np.pi
    return 0.5 - psi(0.5 + beta * (width + 1j * (eps - mu)) / (2 * np.pi)).imag / np.pi


def _edge(eps, width, beta, mu, time):
    """What a Fermi edge has given to G^<, as the integral of its memory against the level's decay.

    This is the part that is still missing at `time`: the integral from there on.
    """
    rate = width + 1j * (eps - mu)
    if np.isinf(beta):
        return exp1(rate * time).imag / np.pi
    t, roots = free.levels(np.ones_like, time * 2 ** np.arange(0, 40, 0.1), 12)
    x = np.pi * t / beta
    memory = 2 / beta * np.exp(-x) / -np.expm1(-2 * x)
    return 2 * np.pi * roots**2 @ (memory * np.exp(-rate * t)).imag


def quench(eps, gammas, beta, mus, time, start=0.0):
    """n and the current of the first lead, for a level whose occupation was `start`."""
    width = sum(gammas) / 2

    def filling(mu, t):  # towards which the lead drives the level
        return occupation(eps, width, beta, mu) - _edge(eps, width, beta, mu, t)

    shares = np.r_[0, 2 ** np.arange(-20, -1, 0.5)]
    s, roots = free.levels(np.ones_like, time * np.r_[shares, 0.5, 1 - shares[::-1]], 8)
    fed = [sum(x * filling(mu, t) for x, mu in zip(gammas, mus)) for t in s]
    n = start * np.exp(-2 * width * time)
    n += 2 * np.pi * roots**2 @ (np.exp(-2 * width * (time - s)) * fed)
    return n, gammas[0] * (filling(mus[0], time) - n)


def bethe(U):
    """chi_s of the symmetric Anderson model at T = 0 and Gamma = 1, by the Bethe ansatz."""
    u = U / np.pi
    if u < 0.3:  # where its two terms cancel, the series of Zlatic and Horvatic converges quickly
        terms = [1.0, 1.0]
        for n in range(2, 9):
            terms.append((2 * n - 1) * terms[-1] - np.pi**2 / 4 * terms[-2])
        return np.polyval(terms[::-1], u) / (2 * np.pi)
    x, roots = free.levels(np.ones_like, np.sqrt(u) * np.linspace(-9, 9, 200))
    smooth = np.exp(-(x**2) / (2 * u)) / (1 + (np.pi * u / 2 + 1j * x) ** 2)
    kondo = np.sqrt(np.pi / (2 * u)) * np.exp(np.pi**2 * u / 8 - 1 / (2 * u))
    return (kondo + np.sqrt(2 * np.pi / u) * (roots**2 @ smooth).real) / (2 * np.pi)
