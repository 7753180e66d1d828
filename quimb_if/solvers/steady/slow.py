"""How slowly a problem relaxes, found on a small bond. A small residual does not show that."""

import numpy as np
import scipy.linalg

from ...common.checks import Array
from ...engine.charges import Grading
from ...impurity.operators import occupations, parity_parts
from .stationary import Stationary
from .system import System

_LARGEST_LINDBLAD = 1300  # rows


def relaxation_time(model: Stationary, *, symmetric: bool, rtol: float) -> float:
    """By inverse iteration on the impurity's traceless states. It sees rates down to `rtol`."""
    system = System(model.setting, model.sides(symmetric=symmetric), [(0, 0)], True)
    rng, size, time = np.random.default_rng(0), len(model.hamiltonian), 0.0
    matrix = parity_parts(rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size)))[0]
    for _ in range(2):
        matrix = matrix + matrix.conj().T
        source = system.uncorrelated(model.as_wires(matrix - matrix.trace() / size * np.eye(size)))
        source = system.host.symmetrised(source)
        x, residual = system.solve(source / np.linalg.norm(source), 0.0, rtol)
        if residual > 1e-2:
            return np.inf
        matrix = model.as_matrix(system.wires(x))
        time = max(time, float(np.linalg.norm(matrix)))
    return time


def hot_relaxation_time(hamiltonian: Array, modes: list[Array], rates: list[float]) -> float:
    """On wide and hot leads, where Lindblad's equation is exact. It finds weak links and dark
    modes for any number of flavours. `modes` are the annihilators that the leads hang on."""
    flavours, one = len(hamiltonian).bit_length() - 1, np.eye(len(hamiltonian))
    grading = Grading.conserved_by(np.array([hamiltonian, *(x.conj().T @ x for x in modes)]))
    charges = occupations(flavours) @ np.array(grading.weights) % grading.modulus
    ket, bra = np.nonzero(charges[:, None] == charges)
    if len(ket) > _LARGEST_LINDBLAD:
        return _one_particle_time(hamiltonian, modes, rates)

    def sandwich(left: Array, right: Array) -> Array:
        return left[ket[:, None], ket] * right.T[bra[:, None], bra]

    matrix = -1j * (sandwich(hamiltonian, one) - sandwich(one, hamiltonian))
    for d, rate in zip(modes, rates):
        matrix += rate * (sandwich(d, d.conj().T) + sandwich(d.conj().T, d) - sandwich(one, one))
    return _inverse(np.sort(-scipy.linalg.eigvals(matrix).real)[1], abs(matrix).max())


def _one_particle_time(hamiltonian: Array, modes: list[Array], rates: list[float]) -> float:
    """The same for one particle in the empty impurity."""
    single = 1 << np.arange(len(hamiltonian).bit_length() - 1)
    damped = hamiltonian - 1j * sum(rate * d.conj().T @ d for d, rate in zip(modes, rates))
    values = scipy.linalg.eigvals(damped[single[:, None], single])
    return _inverse(-2 * values.imag.max(), abs(damped).max())


def _inverse(rate: float, scale: float) -> float:
    return 1 / rate if rate > 1e-14 * scale else np.inf
