"""Functions of imaginary time or frequency as sums over real poles."""

import numpy as np

from ..common.checks import Array


def spread(beta: float, reach: float, density: float = 5.0) -> Array:
    """Poles up to `reach`: even within the temperature, then `density` for each factor e."""
    top = np.arcsinh(beta * reach)
    return np.sinh(np.linspace(-top, top, 2 * int(density * top) + 2)) / beta


def decays(tau: Array, poles: Array, beta: float) -> Array:
    """(tau, pole). A pole 1 / (z - pole) is minus this in imaginary time."""
    return np.exp(-np.outer(tau, poles) - np.logaddexp(0, -beta * poles))


def tikhonov(matrix: Array, ridge: float) -> Array:
    """The inverse, in which singular values below `ridge` fade out."""
    u, values, vh = np.linalg.svd(matrix, full_matrices=False)
    return (vh.conj().T * (values / (values**2 + ridge**2))) @ u.conj().T
