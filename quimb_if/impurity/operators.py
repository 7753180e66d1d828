"""Operators on the impurity's Fock space, where flavour 0 is the fastest bit.

Any bosonic modes count slowest. A matrix does not show where they begin, so what needs the parity
is told the number of `flavours`.
"""

import numbers
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..common import Array, checks


def occupations(flavours: int, dimension: int | None = None) -> Array:
    """The occupation, 0 or 1, as [state, flavour]."""
    return (np.arange(dimension or 2**flavours)[:, None] >> np.arange(flavours)) & 1


@cache
def parities(dimension: int, flavours: int) -> Array:
    return occupations(flavours, dimension).sum(axis=1) & 1


@cache
def annihilator(dimension: int, flavour: int) -> Array:
    bit, states = 1 << flavour, np.arange(dimension)
    filled, matrix = states[states & bit > 0], np.zeros((dimension, dimension))
    matrix[filled ^ bit, filled] = 1 - 2 * parities(dimension, flavour)[filled]
    matrix.flags.writeable = False
    return matrix


def particle_number(dimension: int, flavours: int) -> Array:
    return np.diag(occupations(flavours, dimension).sum(axis=1).astype(float))


def conserves_number(matrices: Array, flavours: int) -> bool:
    number = particle_number(matrices.shape[-1], flavours).diagonal()
    return not matrices[..., number[:, None] != number].any()


def beside_modes(matrix: Array, dimension: int) -> Array:
    """Extend a matrix on the flavours to the whole impurity, with its oscillators."""
    levels = dimension // matrix.shape[-1]
    return np.kron(np.eye(levels), matrix) if levels > 1 else matrix


def without_modes(rho: Array, flavours: int) -> Array:
    """Trace the oscillators out of a density matrix."""
    if (levels := rho.shape[-1] >> flavours) == 1:
        return rho
    return np.trace(rho.reshape(*rho.shape[:-2], *(levels, 2**flavours) * 2), 0, -4, -2)


def even_pair(A: Any, B: Any, dimension: int, flavours: int) -> list[Array]:
    """The two operators of a susceptibility."""
    pair = [as_matrix(name, A if x is None else x, dimension) for name, x in zip("AB", (A, B))]
    if any(is_odd(x, flavours) for x in pair):
        raise ValueError("A and B must be even in d and ddag: for odd operators use green")
    return pair


def without_noise(matrix: Array) -> Array:
    """Set rounding noise to zero, so that what a product conserves shows in its zeros."""
    size = abs(matrix)
    return np.where(size > 1e-14 * size.max(initial=0), matrix, 0)


def parity_parts(matrix: Array, flavours: int) -> tuple[Array, Array]:
    """The even and the odd part, less what is only rounding noise."""
    parity = parities(matrix.shape[-1], flavours)
    odd = parity[:, None] != parity
    matrix = without_noise(matrix)
    return matrix * ~odd, matrix * odd


def is_odd(matrix: Array, flavours: int) -> bool:
    """Whether it has an odd part."""
    return bool(parity_parts(matrix, flavours)[1].any())


def eigenbasis(hamiltonians: Array) -> tuple[Array, Array]:
    """Diagonalise block by block, so that each eigenstate keeps its conserved numbers."""
    linked = hamiltonians.reshape(-1, *hamiltonians.shape[-2:]).any(axis=0)
    labels = connected_components(linked)[1]
    energies, states = np.zeros(hamiltonians.shape[:-1]), np.zeros(hamiltonians.shape, complex)
    for label in np.unique(labels):
        mine = np.flatnonzero(labels == label)
        block = ..., mine[:, None], mine
        energies[..., mine], states[block] = np.linalg.eigh(hamiltonians[block])
    return energies, states


def eigenstates(hamiltonians: Array) -> tuple[Array, Array]:
    """The energies and states of `eigenbasis`, sorted by rising energy."""
    energies, states = eigenbasis(hamiltonians)
    order = np.argsort(energies, kind="stable")
    return np.sort(energies), np.take_along_axis(states, order[..., None, :], -1)


def as_matrix(name: str, operator: Any, dimension: int) -> Array:
    matrix = checks.finite_array(name, operator, complex)
    if matrix.shape != (dimension, dimension):
        raise ValueError(
            f"{name} must be a {dimension}x{dimension} matrix for this impurity, got shape "
            f"{matrix.shape}"
        )
    return matrix


class Operator:
    """A matrix with the algebra of operators: `@` multiplies, and a number is a multiple of 1.

    Plain arrays mix in freely, and `np.asarray` gives the matrix.
    """

    __array_ufunc__ = None  # so that `array + operator` comes here

    def __init__(self, matrix: Any, flavours: int | None = None) -> None:
        self._matrix, self._flavours = np.array(matrix, dtype=complex), flavours
        self._matrix.flags.writeable = False

    def _like(self, matrix: Array) -> "Operator":
        return Operator(matrix, self._flavours)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._matrix, dtype=dtype, copy=copy)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._matrix.shape

    @property
    def H(self) -> "Operator":
        """The adjoint."""
        return self._like(self._matrix.conj().T)

    def _operand(self, other: Any) -> Array:
        if np.ndim(other) == 0:
            return complex(other) * np.eye(len(self._matrix))
        return as_matrix("the other operand", other, len(self._matrix))

    def __add__(self, other: Any) -> "Operator":
        return self._like(self._matrix + self._operand(other))

    __radd__ = __add__

    def __neg__(self) -> "Operator":
        return self._like(-self._matrix)

    def __sub__(self, other: Any) -> "Operator":
        return self._like(self._matrix - self._operand(other))

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __mul__(self, number: Any) -> "Operator":
        if np.ndim(number):
            raise TypeError("* scales an operator by a number; multiply operators with @")
        return self._like(self._matrix * complex(number))

    __rmul__ = __mul__

    def __truediv__(self, number: Any) -> "Operator":
        return self * (1 / number)

    def __pow__(self, power: int) -> "Operator":
        return self._like(np.linalg.matrix_power(self._matrix, power))

    def __matmul__(self, other: Any) -> Any:
        if np.ndim(other) == 1:
            return self._matrix @ other
        return self._like(self._matrix @ self._operand(other))

    def __rmatmul__(self, other: Any) -> Any:
        if np.ndim(other) == 1:
            return other @ self._matrix
        return self._like(self._operand(other) @ self._matrix)

    def _as_coupling(self) -> Any:
        """Check it as the O of a bath, and return it as the bath keeps it."""
        matrix = checks.finite_array("couples_to", self._matrix, complex)
        if matrix.ndim != 2 or matrix.shape != matrix.T.shape:
            raise ValueError(
                f"couples_to must be an operator such as dot.n(), got shape {matrix.shape}"
            )
        if abs(matrix - matrix.conj().T).max() > 1e-10 * abs(matrix).max():
            raise ValueError("couples_to is not Hermitian: add the adjoint of each term (term.H)")
        return (matrix + matrix.conj().T) / 2

    def __repr__(self) -> str:
        return f"Operator(\n{np.real_if_close(self._matrix)}\n)"


def flavour_index(flavours: Sequence[str], flavour: Any) -> int:
    if isinstance(flavour, numbers.Integral) or flavour not in flavours:
        raise ValueError(f"flavour must be one of {list(flavours)}, got {flavour!r}")
    return flavours.index(flavour)
