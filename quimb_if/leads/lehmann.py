"""Functions of imaginary time or frequency as sums over real poles."""

import numpy as np

from ..common import Array
from .measure import gauss_legendre

SUMMED = 200  # Matsubara frequencies are summed one by one, and the rest as an integral.


def spread(beta: float, reach: float, density: float = 5.0) -> Array:
    """Poles up to `reach`: even within the temperature, then `density` for each factor e."""
    top = np.arcsinh(beta * reach)
    return np.sinh(np.linspace(-top, top, 2 * int(density * top) + 2)) / beta


def decays(tau: Array, poles: Array, beta: float) -> Array:
    """The decays as (tau, pole). A pole 1 / (z - pole) is minus this in imaginary time."""
    return np.exp(-np.outer(tau, poles) - np.logaddexp(0, -beta * poles))


def matsubara_sum(beta: float, reach: float, *, bosonic: bool = False) -> tuple[Array, Array]:
    """Points and weights for T times a sum over the Matsubara frequencies from zero on.

    The terms must fall as 1 / omega^2 beyond `reach`. A term at zero counts half.
    """
    n, (x, dx) = np.arange(not bosonic, 2 * SUMMED + 2, 2), gauss_legendre(6)
    shares = np.where(n, 1, 0.5)
    shares[-2:] = 23 / 24, 1 / 24  # Euler and Maclaurin's correction, where the integral starts
    first = np.pi * (n[-1] - 1) / beta
    edges = first * 2.0 ** np.arange(np.log2(1 + reach / first) + 30)[:, None]
    omega = np.r_[np.pi * n / beta, (edges * (3 + x) / 2).ravel()]
    return omega, np.r_[shares / beta, (edges * dx).ravel() / (4 * np.pi)]


def tikhonov(matrix: Array, ridge: float) -> Array:
    """The inverse, in which singular values below `ridge` fade out."""
    u, values, vh = np.linalg.svd(matrix, full_matrices=False)
    return (vh.conj().T * (values / (values**2 + ridge**2))) @ u.conj().T
