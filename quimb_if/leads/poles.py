"""Functions of Matsubara frequency and imaginary time, as sums over real poles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..common import Array, in_batches
from .blocks import spanning
from .measure import gauss_legendre

SUMMED = 200  # Matsubara frequencies are summed one by one, and the rest as an integral.
RIDGE = 1e-7  # the noise that rounding leaves in a fit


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


def in_time(green: Callable[[Array], Array], tau: Array, beta: float, reach: float) -> Array:
    """Transform matrices from frequency to tau, through poles well beyond the energy `reach`."""
    poles = spread(beta, 10 * reach)
    n = np.unique(np.geomspace(1, 10 * beta * poles[-1], 2 * len(poles)).astype(int)) - 1
    z = 1j * np.pi * (2 * n + 1) / beta
    values, z = np.concatenate([above := green(z), above.conj().mT]), np.r_[z, -z]
    weights = -np.tensordot(tikhonov(z[:, None] / (z[:, None] - poles), RIDGE) * z, values, 1)
    return in_batches(lambda x: np.tensordot(decays(x, poles, beta), weights, 1), tau, len(poles))


@dataclass(frozen=True, eq=False)
class Poles:
    """Delta_ab(z) = sum_j conj(couplings[j, a]) couplings[j, b] / (z - energies[j])."""

    energies: Array
    couplings: Array

    @classmethod
    def joined(cls, parts: Sequence["Poles"], size: int) -> "Poles":
        energies = np.concatenate([np.zeros(0), *(each.energies for each in parts)])
        return cls(energies, np.vstack([np.zeros((0, size)), *(each.couplings for each in parts)]))

    def __call__(self, z: Array, power: int = 1) -> Array:
        """Delta as (z, a, b). With `power=2` it is minus the derivative."""
        residues = self.couplings.conj()[:, :, None] * self.couplings[:, None]

        def summed(z: Array) -> Array:
            return np.tensordot((1 / (z[:, None] - self.energies)) ** power, residues, 1)

        return in_batches(summed, z, len(self.energies))

    def in_nambu(self, modes: Array) -> "Poles":
        """The same bath on (d, d^+), if it hangs on the `modes` that are these rows."""
        couplings = self.couplings @ modes
        images = np.roll(couplings.conj(), modes.shape[1] // 2, axis=1)
        return Poles(np.r_[self.energies, -self.energies], np.vstack([couplings, images]))

    def on(self, space: Array) -> "Poles":
        """The block on these orthonormal columns. A single column gets one pole for each energy."""
        couplings = self.couplings @ space
        kept = abs(couplings).max(axis=1) > 1e-9 * abs(self.couplings).max(axis=1)
        energies, couplings = self.energies[kept], couplings[kept]
        if space.shape[1] == 1:
            energies, owner = np.unique(energies, return_inverse=True)
            return Poles(energies, np.sqrt(np.bincount(owner, abs(couplings[:, 0]) ** 2))[:, None])
        largest = np.take_along_axis(couplings, abs(couplings).argmax(axis=1)[:, None], 1)
        return Poles(energies, np.real_if_close(couplings * abs(largest) / largest, 1e4))

    def samples(self, beta: float) -> Array:
        """Hermitian matrices that span all values of Delta."""
        octaves = np.log2(1 + beta * abs(self.energies).max(initial=0.0))
        return spanning(self(1j * np.pi / beta * 2.0 ** np.arange(octaves + 1)))

    def scale(self, beta: float) -> float:
        """Gamma = |Delta(i Gamma)|, or |Delta| at the first Matsubara frequency if that is less."""
        octaves = np.log2(1 + beta * np.linalg.norm(self.couplings))
        omega = np.pi / beta * 2.0 ** np.arange(0, octaves + 1, 1 / 8)
        return float(np.minimum(np.linalg.norm(self(1j * omega), 2, (1, 2)), omega).max())
