"""The influence functional before compression: a Gaussian state of four modes per step."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg

from ...common import Array, Grid, checks, require_memory
from ...leads.lead import Driving, Reservoir
from .circuit import Circuit, find_circuit
from .scattering import continuum_scattering, floquet_scattering

DEFAULT_EPSILON = 1e-12

# Modes in which an idle step is a product state. Without them the bonds inside a step would
# need up to four times the states of those between steps.
_IDLE = np.array([[1, 0, 1, 0], [1, 0, -1, 0], [0, 1, 0, 1], [0, 1, 0, -1]]) / np.sqrt(2)
# Mixtures of those in which the state of a bath with particle-hole symmetry is real.
_REAL = np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, 1j, -1j, 0], [1j, 0, 0, -1j]]) / np.sqrt(2)


def step_modes(boost: float) -> Array:
    """The circuit's four modes of a step. `boost` raises the weight of leaving the idle state."""
    return boost ** np.array([[-1.0], [1], [1], [-1]]) * _IDLE


def cheapest_circuit(
    state: "GaussianInfluence", epsilon: float, boost: float
) -> tuple[Circuit, Array]:
    """The circuit, in real numbers if possible, and the four modes of a step that it acts on."""
    if abs((projector := state._projector(modes := _REAL @ step_modes(boost))).imag).max() < 1e-10:
        return find_circuit(projector.real, epsilon), modes
    return state.circuit(epsilon, boost=boost), step_modes(boost)


class GaussianInfluence:
    """Build it with `gaussian_influence`.

    The modes of a step are: in ket, in bra, out ket, out bra.
    """

    def __init__(
        self,
        reservoirs: Sequence[Reservoir | None],
        grid: Grid,
        driving: Driving | None,
        kernel: str,
    ) -> None:
        entries = 5 * (4.0 * grid.steps) ** 2
        require_memory(entries, f"The Gaussian state of {grid.steps} steps", "Use fewer steps")
        self.dt, self.steps = float(grid.widths[0]), grid.steps
        one, zero = np.eye(self.steps), np.zeros((self.steps,) * 2)
        # With in ket and out bra taken as holes, the state fills two orbitals per step.
        if kernel == "floquet":
            u, f = floquet_scattering(reservoirs, grid, driving)
            rows = [[one, zero], [one, -u.conj().T], [u, f], [-u, one - f]]
        else:
            u, f = continuum_scattering(reservoirs, grid, driving)
            greater = 2 * one - u - u.conj().T - f
            rows = [[one, zero], [greater, -u.conj().T - f], [u + f, f], [zero, one]]
        self._orbitals = np.stack([np.hstack(row) for row in rows], axis=1)

    @cached_property
    def kernel(self) -> Array:
        """The antisymmetric B. An entry of the IF is, up to a sign and a norm, a Pfaffian of it."""
        holes = np.vstack([self._orbitals[:, 0], self._orbitals[:, 3]])
        kernel = np.zeros((4 * self.steps,) * 2, complex)
        for mode in (1, 2):
            pairs = scipy.linalg.solve(holes.T, self._orbitals[:, mode].T).T
            kernel[mode::4, 0::4] = -pairs[:, : self.steps]
            kernel[mode::4, 3::4] = pairs[:, self.steps :]
        return kernel - kernel.T

    @cached_property
    def correlations(self) -> Array:
        """Lambda_ij = <c_j^+ c_i>, with in ket and out bra taken as holes. A projector."""
        return self._projector(np.eye(4))

    def circuit(self, epsilon: float = DEFAULT_EPSILON, *, boost: float = 1.0) -> Circuit:
        """The Fishman-White circuit at threshold `epsilon`; 0 is exact."""
        modes = step_modes(checks.positive("boost", boost))
        return find_circuit(self._projector(modes), checks.fraction("epsilon", epsilon))

    def _projector(self, modes: Array) -> Array:
        orbitals = (modes @ self._orbitals).reshape(4 * self.steps, -1)
        orthonormal = scipy.linalg.qr(orbitals, mode="economic", overwrite_a=True)[0]
        return orthonormal @ orthonormal.conj().T

    def __repr__(self) -> str:
        return f"<GaussianInfluence of {self.steps} steps, dt={self.dt:g}>"
