"""The response of a steady state to an even operator of the impurity."""

from collections.abc import Callable

import numpy as np

from ...common import Array
from ...slices.gate import Gate

Transform = Callable[[Array], Array]


class Susceptibilities:
    """The susceptibilities of one run, from the `resolvent` of the traceless rho after a kick."""

    def __init__(self, flavours: int, resolvent: Callable[[Gate], Transform]) -> None:
        self.flavours, self.resolvent = flavours, resolvent
        self._transforms: dict[bytes, Transform] = {}

    def __call__(self, z: Array, A: Array, B: Array) -> Array:
        """Below the real axis it goes on as chi_AB(z*) = chi_{B^+ A^+}(z)*."""
        values, below = np.zeros(len(z), complex), z.imag < 0
        values[~below] = self._above(z[~below], A, B)
        values[below] = self._above(z[below].conj(), B.conj().T, A.conj().T).conj()
        return values

    def _above(self, z: Array, A: Array, B: Array) -> Array:
        one = np.eye(len(B))
        if not (len(z) and (B := B - B[0, 0] * one).any()):
            return np.zeros(len(z), complex)
        # After a Hermitian kick the state stays Hermitian, so half of the axis tells the rest.
        is_hermitian = np.array_equal(B, B.conj().T)
        mirrored = np.heaviside(-z.real, 0.5) * is_hermitian
        if (key := B.tobytes()) not in self._transforms:
            kick = Gate(self.flavours, ((1j * B, one), (one, -1j * B)))
            self._transforms[key] = self.resolvent(kick)
        rho = self._transforms[key](np.where(mirrored > 0, -z.conj(), z))[:, 0]
        direct, image = np.einsum("ij,zji->z", A, rho), np.einsum("ij,zij->z", A, rho.conj())
        return direct + mirrored * (image - direct)
