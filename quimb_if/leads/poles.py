"""A hybridisation matrix as a sum of poles, which is all that the imaginary axis can tell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..common import Array, in_batches
from .blocks import spanning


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
