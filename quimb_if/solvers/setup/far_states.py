"""States far from every band, such as the doublon at a huge U, whose phase no step can follow."""

from collections.abc import Sequence

import numpy as np

from ...common import Array, require_memory
from ...impurity.operators import eigenstates


def followed_states(
    hamiltonians: Array, rho: Array, operators: Sequence[Array], gap: float
) -> tuple[int, int] | None:
    """The range of eigenstates that `rho` and `operators` keep to, with a `gap` to all others."""
    energies, states = eigenstates(hamiltonians)
    labels = np.cumsum(np.diff(energies, prepend=energies[:, :1]) > gap, axis=1)
    weights = np.bincount(labels[0], (states[0].conj().T @ rho @ states[0]).diagonal().real)
    inside = labels[0] == weights.argmax()
    moved = [x.conj().T @ y @ x for x in states[:: 1 + len(states) // 8] for y in operators]
    leaks = max((abs(x[inside != inside[:, None]]).max(initial=0) for x in moved), default=0.0)
    if inside.all() or (labels != labels[0]).any() or weights.max() < 1 - 1e-4 or leaks > 1e-4:
        return None
    return int(inside.argmax()), int(inside.argmax() + inside.sum())


def softened(hamiltonians: Array, offset: Array, widths: Array, followed: tuple[int, int]) -> Array:
    """One Hamiltonian for each step. States that are not `followed` turn by Cayley's phase, which
    keeps their virtual effect exact. `offset` is the zero of energy times the particle number.

    The sudden start would leave an amplitude in them that flips its sign from step to step. Other
    phases in the first two steps put it at the fixed point a = exp(-i phase) a + 1 at once.
    """
    require_memory(4.0 * len(widths) * hamiltonians[0].size, "The Hamiltonians", "Shorten the run")
    near = slice(*followed)
    energies, states = eigenstates(hamiltonians - offset)
    middle = energies[:, near].mean(axis=1, keepdims=True)
    phases = 2 * np.arctan((energies - middle) * widths[:, None] / 2)
    if len(widths) > 2:
        far = abs(phase := phases[2]) > 0.6
        fixed = 1 / (1 - np.exp(-1j * phase[far]))
        first = 2 * np.arccos(abs(fixed) / 2) * np.sign(phase[far])
        phases[1, far] = phase[far] - first - 2 * np.angle(fixed)
        phases[0, far] = 2 * first - phases[1, far]
    soft = middle + phases / widths[:, None]
    soft[:, near] = energies[:, near]
    return (states * soft[:, None]) @ states.conj().swapaxes(1, 2) + offset
