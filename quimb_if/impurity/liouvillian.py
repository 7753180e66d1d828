"""What the impurity does by itself: its Hamiltonian, and any Lindblad jumps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..common.checks import Array
from ..common.memory import require_memory
from .frames import Frame
from .operators import parities, parity_parts

Sandwiches = tuple[tuple[Array, Array], ...]  # rho -> the sum of left rho right


@dataclass(frozen=True, eq=False)
class Liouvillian:
    """rho -> -i [H, rho] + sum_k (L rho L^+ - {L^+ L, rho} / 2)."""

    hamiltonian: Array
    jumps: tuple[Array, ...] = ()

    @property
    def sandwiches(self) -> Sandwiches:
        drift = -1j * self.hamiltonian - sum(x.conj().T @ x for x in self.jumps) / 2
        one = np.eye(len(drift))
        return (drift, one), (one, drift.conj().T), *kraus_sandwiches(self.jumps)

    @property
    def dissipator(self) -> "Liouvillian":
        return Liouvillian(0 * self.hamiltonian, self.jumps)

    def seen(self, frame: Frame | None) -> "Liouvillian":
        if frame is None:
            return self
        return Liouvillian(frame.seen(self.hamiltonian), tuple(map(frame.seen, self.jumps)))

    def adjoint(self, operators: Array) -> Array:
        """Their derivatives in time. An odd jump anticommutes with an odd operator."""
        return sum(right @ operators @ left for left, right in self.sandwiches)

    def flow(self, time: float) -> Array:
        """The exponential, as [ket out, bra out, ket in, bra in]."""
        size = len(self.hamiltonian)
        require_memory(8.0 * size**4, "The exponential of these jumps", "Use fewer flavours")
        return scipy.linalg.expm(time * superoperator(self.sandwiches)).reshape((size,) * 4)


def kraus_sandwiches(matrices: Sequence[Array]) -> Sandwiches:
    """sum_k K rho K^+. An odd K anticommutes with the leads, so it acts on P rho P."""
    signed = [k * (1 - 2 * parities(len(k))) if parity_parts(k)[1].any() else k for k in matrices]
    return tuple((k, k.conj().T) for k in signed)


def superoperator(sandwiches: Sandwiches) -> Array:
    return sum(np.kron(left, right.T) for left, right in sandwiches)
