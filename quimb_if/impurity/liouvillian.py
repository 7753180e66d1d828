"""What the impurity does by itself: its Hamiltonian, and the Lindblad jumps that a user gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..common import Array, require_memory
from ..common.checks import called
from ..common.grid import sampled
from .frames import Frame
from .operators import as_matrix, is_odd, parities, parity_parts
from .space import FockSpace

Sandwiches = tuple[tuple[Array, Array], ...]  # rho -> the sum of left rho right
_FLOW = "The exponential of these jumps"
_FEW_FLAVOURS = 3  # for which finding the blocks takes longer than the exponential


@dataclass(frozen=True, eq=False)
class Liouvillian:
    """rho -> -i [H, rho] + sum_k (L rho L^+ - {L^+ L, rho} / 2)."""

    flavours: int
    hamiltonian: Array
    jumps: tuple[Array, ...] = ()

    @property
    def sandwiches(self) -> Sandwiches:
        drift = -1j * self.hamiltonian - sum(x.conj().T @ x for x in self.jumps) / 2
        one = np.eye(len(drift))
        return (drift, one), (one, drift.conj().T), *kraus_sandwiches(self.jumps, self.flavours)

    @property
    def dissipator(self) -> "Liouvillian":
        return replace(self, hamiltonian=0 * self.hamiltonian)

    def seen(self, frame: Frame | None) -> "Liouvillian":
        return self if frame is None else self.mapped(frame.seen)

    def mapped(self, change: Callable[[Array], Array]) -> "Liouvillian":
        return Liouvillian(self.flavours, change(self.hamiltonian), tuple(map(change, self.jumps)))

    def adjoint(self, operators: Array) -> Array:
        """The derivatives of operators in time. An odd jump anticommutes with an odd operator."""
        return sum(right @ operators @ left for left, right in self.sandwiches)

    def flow(self, time: float) -> Array:
        """The exponential, as a matrix like that of `superoperator`."""
        if not (has_modes := len(self.hamiltonian) > 2**self.flavours):
            require_memory(8.0 * 16**self.flavours, _FLOW, "Use fewer flavours")
        matrix = time * superoperator(self.sandwiches, sparse=has_modes)
        if not has_modes and self.flavours <= _FEW_FLAVOURS:
            return scipy.linalg.expm(matrix)
        labels = connected_components(sp.csr_array(matrix != 0))[1]
        order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
        require_memory(8.0 * (sizes**2).sum(), _FLOW, "Give the modes fewer levels")
        blocks = (matrix[x][:, x] for x in np.split(order, np.cumsum(sizes)[:-1]))
        flows = [scipy.linalg.expm(x.toarray() if has_modes else x) for x in blocks]
        if has_modes:
            found = sp.block_diag(list(map(sp.coo_array, flows)), "csr")
        else:
            found = scipy.linalg.block_diag(*flows)
        return found[back := np.argsort(order)][:, back]


def kraus_sandwiches(matrices: Sequence[Array], flavours: int) -> Sandwiches:
    """sum_k K rho K^+. An odd K anticommutes with the leads, so it acts on P rho P."""
    signed = [k * (1 - 2 * parities(len(k), flavours) * is_odd(k, flavours)) for k in matrices]
    return tuple((k, k.conj().T) for k in signed)


def superoperator(sandwiches: Sandwiches, *, sparse: bool = False) -> Array:
    """The matrix of a sum of sandwiches, from (ket, bra) to (ket, bra)."""
    if sparse:
        parts = (sp.kron(sp.csr_array(x), sp.csr_array(y.T), "csr") for x, y in sandwiches)
        matrix: Array = sum(parts)
        matrix.eliminate_zeros()
        return matrix
    return sum(np.kron(left, right.T) for left, right in sandwiches)


class Jumps:
    """The jump operators of an impurity, each of which is a matrix or a function of t."""

    def __init__(self, given: Any, space: FockSpace) -> None:
        if not isinstance(given, list | tuple):
            raise TypeError(
                f"jumps must be a list such as [0.3 * dot.d('up')], got {type(given).__name__}"
            )
        self.dimension, self.flavours = space.dimension, len(space.flavours)
        checked = (x if callable(x) else self._checked(k, [x])[0] for k, x in enumerate(given))
        self.given: list[Array | Callable[[float], Any]] = list(checked)
        self.at(np.zeros(1))

    def __len__(self) -> int:
        return len(self.given)

    @property
    def is_constant(self) -> bool:
        return not any(map(callable, self.given))

    def at(self, times: Array) -> Array:
        """The jumps at these times, as (time, jump, row, column)."""
        shape = len(times), len(self), self.dimension, self.dimension
        require_memory(3.0 * np.prod(shape, dtype=float), "The driven jumps", "Raise dt")
        found = np.empty(shape, complex)
        for k, x in enumerate(self.given):
            if callable(x):
                x = self._checked(k, [called(f"jumps[{k}]", x, t) for t in sampled(times)])
            found[:, k] = x
        return found

    def _checked(self, k: int, operators: list[Any]) -> Array:
        stack = np.array([as_matrix(f"jumps[{k}]", x, self.dimension) for x in operators])
        return even_or_odd(k, stack, self.flavours)


def even_or_odd(k: int, stack: Array, flavours: int) -> Array:
    """Check that the samples of jump k have one parity, and clean them of rounding noise."""
    even, odd = parity_parts(stack, flavours)
    if even.any() and odd.any():
        raise ValueError(
            f"jumps[{k}] mixes even and odd numbers of d and ddag, which fermion parity "
            "forbids: give its two parts as two jumps"
        )
    return even + odd
