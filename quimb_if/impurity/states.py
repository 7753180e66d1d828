"""Initial states of the impurity, from a name, a ket or a density matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..common import Array, checks
from .operators import eigenstates, occupations, parity_parts
from .space import FockSpace

_TOLERANCE = 1e-8


def state_names(flavours: Sequence[str]) -> list[str]:
    """A name for each state of the flavours."""
    if tuple(flavours) == ("up", "down"):
        return ["empty", "up", "down", "double"]
    filled = occupations(len(flavours))
    return ["+".join(np.compress(row, flavours)) or "empty" for row in filled]


def thermal_state(
    name: Any, flavours: Sequence[str], hamiltonian: Array, beta: float, is_endless: bool
) -> Array:
    """A named state beside thermal modes. The top level of an endless mode holds all above it."""
    if not isinstance(name, str):
        raise TypeError(f"name must name a state of the flavours, such as 'empty'; got {name!r}")
    size = 2 ** len(flavours)
    energies, states = eigenstates(hamiltonian[::size, ::size])
    gaps = energies - energies[0]
    weights = np.exp(-min(beta, 1e13 / (gaps[-1] or 1)) * gaps)
    if is_endless:
        if weights[1] == 1:
            raise ValueError("beta must be positive: a mode has no infinite temperature")
        weights[-1] /= 1 - weights[1]
    modes = (states * weights / weights.sum()) @ states.conj().T
    return np.kron(modes, np.diag(np.eye(size)[_named("name", name, flavours)]))


def density_matrix(name: str, state: Any, space: FockSpace) -> Array:
    """Check a state and return its density matrix. A name leaves oscillators in their vacuum."""
    flavours, dimension = space.flavours, space.dimension
    if isinstance(state, str):
        state = np.eye(dimension)[_named(name, state, flavours)]
    rho = checks.finite_array(name, state, complex)
    if rho.shape in ((dimension,), (dimension, 1)):
        rho = np.outer(rho, rho.conj())
    if rho.shape != (dimension, dimension):
        raise ValueError(
            f"{name} must be a name, a ket of length {dimension} or a {dimension}x{dimension} "
            f"density matrix, got shape {rho.shape}"
        )
    if abs(rho - rho.conj().T).max() > _TOLERANCE:
        raise ValueError(f"{name} is not Hermitian, so it is no density matrix")
    if abs(rho.trace() - 1) > _TOLERANCE:
        raise ValueError(f"{name} has trace {rho.trace().real:.9g}: normalise it to 1")
    if (lowest := np.linalg.eigvalsh(rho)[0]) < -_TOLERANCE:
        raise ValueError(f"{name} has the negative eigenvalue {lowest:.3g}, so it is no state")
    even, odd = parity_parts((rho + rho.conj().T) / (2 * rho.trace().real), len(flavours))
    if abs(odd).max() > _TOLERANCE:
        raise ValueError(
            f"{name} superposes even and odd particle numbers, which fermion parity forbids: "
            "use a mixture of the two"
        )
    return even


def _named(name: str, state: str, flavours: Sequence[str]) -> int:
    names = state_names(flavours)
    if state in names:
        return names.index(state)
    if state == "full":
        return len(names) - 1
    filled = {part.strip() for part in state.split("+")}
    if filled <= set(flavours):
        return sum(1 << flavours.index(flavour) for flavour in filled)
    raise ValueError(
        f"{name}={state!r} names no state: use one of {names[:4]}, 'full', or the filled flavours "
        f"out of {list(flavours)} joined by '+'"
    )
