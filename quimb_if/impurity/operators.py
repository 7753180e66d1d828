"""Operators on the impurity's Fock space, where flavour 0 is the fastest bit."""

import numbers
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..common import checks
from ..common.checks import Array

MAX_FLAVOURS = 8


def occupations(flavours: int) -> Array:
    """`occupations(n)[state, flavour]` is 0 or 1."""
    return (np.arange(2**flavours)[:, None] >> np.arange(flavours)) & 1


def parities(dimension: int) -> Array:
    return np.bitwise_count(np.arange(dimension)).astype(int) & 1


@cache
def annihilator(dimension: int, flavour: int) -> Array:
    bit, states = 1 << flavour, np.arange(dimension)
    filled, matrix = states[states & bit > 0], np.zeros((dimension, dimension))
    matrix[filled ^ bit, filled] = 1 - 2 * parities(dimension)[filled & (bit - 1)]
    matrix.flags.writeable = False
    return matrix


def particle_number(dimension: int) -> Array:
    return np.diag(np.bitwise_count(np.arange(dimension)).astype(float))


def conserves_number(matrices: Array) -> bool:
    number = particle_number(matrices.shape[-1]).diagonal()
    return not matrices[..., number[:, None] != number].any()


def even_pair(A: Any, B: Any, dimension: int) -> list[Array]:
    """The two operators of a susceptibility."""
    pair = [as_matrix(name, A if x is None else x, dimension) for name, x in zip("AB", (A, B))]
    if any(parity_parts(x)[1].any() for x in pair):
        raise ValueError("A and B must be even in d and ddag: for odd operators use green")
    return pair


def without_noise(matrix: Array) -> Array:
    """So that what a product conserves shows in its zeros."""
    size = abs(matrix)
    return np.where(size > 1e-14 * size.max(initial=0), matrix, 0)


def parity_parts(matrix: Array) -> tuple[Array, Array]:
    """The even and the odd part, less what is only rounding noise."""
    parity = parities(matrix.shape[-1])
    odd = parity[:, None] != parity
    matrix = without_noise(matrix)
    return matrix * ~odd, matrix * odd


def eigenstates(hamiltonians: Array) -> tuple[Array, Array]:
    """Rising, and block by block, so that what is conserved stays exactly so."""
    linked = hamiltonians.reshape(-1, *hamiltonians.shape[-2:]).any(axis=0)
    labels = connected_components(linked)[1]
    energies, states = np.zeros(hamiltonians.shape[:-1]), np.zeros(hamiltonians.shape, complex)
    for label in np.unique(labels):
        mine = np.flatnonzero(labels == label)
        block = ..., mine[:, None], mine
        energies[..., mine], states[block] = np.linalg.eigh(hamiltonians[block])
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

    def __init__(self, matrix: Any) -> None:
        self._matrix = np.array(matrix, dtype=complex)
        self._matrix.flags.writeable = False

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._matrix, dtype=dtype, copy=copy)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._matrix.shape

    @property
    def H(self) -> "Operator":
        """The adjoint."""
        return Operator(self._matrix.conj().T)

    def _operand(self, other: Any) -> Array:
        if np.ndim(other) == 0:
            return complex(other) * np.eye(len(self._matrix))
        return as_matrix("the other operand", other, len(self._matrix))

    def __add__(self, other: Any) -> "Operator":
        return Operator(self._matrix + self._operand(other))

    __radd__ = __add__

    def __neg__(self) -> "Operator":
        return Operator(-self._matrix)

    def __sub__(self, other: Any) -> "Operator":
        return Operator(self._matrix - self._operand(other))

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __mul__(self, number: Any) -> "Operator":
        if np.ndim(number):
            raise TypeError("* scales an operator by a number; multiply operators with @")
        return Operator(self._matrix * complex(number))

    __rmul__ = __mul__

    def __truediv__(self, number: Any) -> "Operator":
        return self * (1 / number)

    def __pow__(self, power: int) -> "Operator":
        return Operator(np.linalg.matrix_power(self._matrix, power))

    def __matmul__(self, other: Any) -> Any:
        if np.ndim(other) == 1:
            return self._matrix @ other
        return Operator(self._matrix @ self._operand(other))

    def __rmatmul__(self, other: Any) -> Any:
        if np.ndim(other) == 1:
            return other @ self._matrix
        return Operator(self._operand(other) @ self._matrix)

    def __repr__(self) -> str:
        return f"Operator(\n{np.real_if_close(self._matrix)}\n)"


class FockSpace:
    """Named fermionic flavours and their operators."""

    def __init__(self, flavours: Sequence[str]) -> None:
        self.flavours = checks.flavour_names(flavours)
        if len(self.flavours) > MAX_FLAVOURS:
            raise ValueError(
                f"flavours lists {len(self.flavours)} names, but gates on more than "
                f"{MAX_FLAVOURS} do not fit in memory"
            )

    @property
    def dimension(self) -> int:
        return 2 ** len(self.flavours)

    @property
    def identity(self) -> Operator:
        return Operator(np.eye(self.dimension))

    def d(self, flavour: str) -> Operator:
        """The annihilator.

        Parameters
        ----------
        flavour
            Its name.

        Returns
        -------
        An operator: `@` multiplies, `.H` is the adjoint, and `np.asarray` gives the matrix.

        Examples
        --------
        >>> dot.d("up").shape
        (4, 4)
        """
        return Operator(annihilator(self.dimension, flavour_index(self.flavours, flavour)))

    def ddag(self, flavour: str) -> Operator:
        """The creator.

        Parameters
        ----------
        flavour
            Its name.

        Returns
        -------
        An operator.

        Examples
        --------
        >>> np.allclose(dot.ddag("up") @ dot.d("up"), dot.n("up"))
        True
        """
        return self.d(flavour).H

    def n(self, flavour: str | None = None) -> Operator:
        """The occupation.

        Parameters
        ----------
        flavour
            Its name; by default all are summed.

        Returns
        -------
        An operator.

        Examples
        --------
        >>> print(np.diag(dot.n()).real)
        [0. 1. 1. 2.]
        """
        filled = occupations(len(self.flavours))
        if flavour is None:
            return Operator(np.diag(filled.sum(axis=1)))
        return Operator(np.diag(filled[:, flavour_index(self.flavours, flavour)]))

    def sx(self, orbital: str | None = None) -> Operator:
        """Spin x.

        Parameters
        ----------
        orbital
            That of the flavours "<orbital>_up" and "<orbital>_down"; by default all are summed.

        Returns
        -------
        An operator.

        Examples
        --------
        >>> print(np.asarray(dot.sx())[1, 2].real)
        0.5
        """
        raising = self._spin_flip(orbital)
        return (raising + raising.H) / 2

    def sy(self, orbital: str | None = None) -> Operator:
        """Spin y.

        Parameters
        ----------
        orbital
            As for `sx`.

        Returns
        -------
        An operator.

        Examples
        --------
        >>> print(np.asarray(dot.sy())[2, 1].imag)
        0.5
        """
        raising = self._spin_flip(orbital)
        return (raising - raising.H) / 2j

    def sz(self, orbital: str | None = None) -> Operator:
        """Spin z.

        Parameters
        ----------
        orbital
            As for `sx`.

        Returns
        -------
        An operator.

        Examples
        --------
        >>> print(np.diag(dot.sz()).real)
        [ 0.   0.5 -0.5  0. ]
        """
        raising = self._spin_flip(orbital)
        return (raising @ raising.H - raising.H @ raising) / 2

    def _name_of(self, operator: Array) -> str | None:
        """A short name, if the operator is one of those above."""
        named = {"n": self.n()}
        for flavour in self.flavours:
            arrow = re.sub(r"(^|_)up$", "↑", re.sub(r"(^|_)down$", "↓", flavour))
            mark = "" if self.flavours == ("d",) else arrow if arrow in "↑↓" else f"({arrow})"
            named |= {
                f"d{mark}": self.d(flavour),
                f"d{mark}†": self.ddag(flavour),
                f"n{mark}": self.n(flavour),
            }
        with suppress(ValueError):
            named |= {"Sx": self.sx(), "Sy": self.sy(), "Sz": self.sz()}
        return next((name for name, known in named.items() if np.allclose(known, operator)), None)

    def _spin_flip(self, orbital: str | None) -> Operator:
        stems = [name.removesuffix("up") for name in self.flavours if name.endswith("up")]
        stems = [stem for stem in stems if f"{stem}down" in self.flavours]
        if orbital is not None:
            stems = [stem for stem in stems if stem.rstrip("_") == orbital]
        if not stems:
            prefix = "" if orbital is None else f"{orbital}_"
            raise ValueError(
                f"Spin operators need flavours named '{prefix}up' and '{prefix}down', but this "
                f"impurity has {list(self.flavours)}"
            )
        pairs = [
            [annihilator(self.dimension, self.flavours.index(stem + s)) for s in ("up", "down")]
            for stem in stems
        ]
        return Operator(sum(up.T @ down for up, down in pairs))


def flavour_index(flavours: Sequence[str], flavour: Any) -> int:
    if isinstance(flavour, numbers.Integral) or flavour not in flavours:
        raise ValueError(f"flavour must be one of {list(flavours)}, got {flavour!r}")
    return flavours.index(flavour)
