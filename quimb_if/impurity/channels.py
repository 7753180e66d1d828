"""Measurements, resets and dissipation, applied to the impurity at one time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..common.memory import require_memory
from .liouvillian import Liouvillian, kraus_sandwiches, superoperator
from .operators import FockSpace, as_matrix, parity_parts
from .states import density_matrix


class Channel:
    """A linear map on the impurity's density matrix. The class methods build the usual ones.

    Parameters
    ----------
    array
        [ket_out, bra_out, ket_in, bra_in], with the fermionic signs of odd operators in it, so that
        it can go straight into a network.

    Examples
    --------
    >>> qif.Channel(np.eye(16).reshape(4, 4, 4, 4))
    <Channel on 2 flavours>
    """

    def __init__(self, array: Any) -> None:
        self.array = checks.finite_array("array", array, complex)
        size = len(self.array) if self.array.ndim else 0
        if self.array.shape != (size,) * 4 or size.bit_count() != 1:
            raise ValueError(
                f"array must have shape (d, d, d, d) with d = 2^flavours, got {self.array.shape}"
            )
        if parity_parts(self.array.reshape(size**2, -1))[1].any():
            raise ValueError("array changes the fermion parity of rho, so it is no channel")

    @classmethod
    def kraus(cls, operators: Sequence[Any]) -> "Channel":
        """rho -> sum_k K rho K^+.

        Parameters
        ----------
        operators
            The K, each even or odd. One projector is one outcome of a measurement.

        Returns
        -------
        A `Channel`.

        Examples
        --------
        >>> found_up = qif.Channel.kraus([dot.n("up")])
        """
        matrices = _matrices("operators", operators)
        return cls(superoperator(kraus_sandwiches(matrices)).reshape((len(matrices[0]),) * 4))

    @classmethod
    def measure(cls, observable: Any) -> "Channel":
        """A projective measurement whose outcome is not kept.

        Parameters
        ----------
        observable
            A Hermitian, even operator.

        Returns
        -------
        A `Channel`.

        Examples
        --------
        >>> dephasing = qif.Channel.measure(dot.sz())
        """
        (matrix,) = _matrices("observable", [observable])
        if not np.allclose(matrix, matrix.conj().T) or parity_parts(matrix)[1].any():
            raise ValueError("observable must be Hermitian and even in d and ddag")
        values, states = np.linalg.eigh(matrix)
        outcome = np.r_[0, np.cumsum(np.diff(values) > 1e-10 * abs(values).max())]
        spaces = [states[:, outcome == k] for k in np.unique(outcome)]
        return cls.kraus([parity_parts(space @ space.conj().T)[0] for space in spaces])

    @classmethod
    def reset(cls, impurity: FockSpace, state: Any) -> "Channel":
        """Discard the impurity and prepare `state`. The leads keep their memory.

        Parameters
        ----------
        impurity, state
            The state is a name, a ket or a density matrix.

        Returns
        -------
        A `Channel`.

        Examples
        --------
        >>> emptying = qif.Channel.reset(dot, "empty")
        """
        rho = density_matrix("state", state, impurity.flavours)
        _check_size(len(rho))
        return cls(np.multiply.outer(rho, np.eye(len(rho))))

    @classmethod
    def lindblad(cls, jumps: Sequence[Any], duration: float) -> "Channel":
        """exp(duration D) with D rho = sum_k L rho L^+ - {L^+ L, rho} / 2.

        Parameters
        ----------
        jumps, duration
            The L, each even or odd, and how long they act. For jumps that act all the time, use
            `Impurity.with_jumps`.

        Returns
        -------
        A `Channel`.

        Examples
        --------
        >>> leak = qif.Channel.lindblad([0.3 * dot.d("up")], duration=0.1)
        """
        matrices = _matrices("jumps", jumps)
        dissipator = Liouvillian(0 * matrices[0], tuple(matrices))
        return cls(dissipator.flow(checks.non_negative("duration", duration)))

    def __repr__(self) -> str:
        return f"<Channel on {len(self.array).bit_length() - 1} flavours>"


def _check_size(dimension: int) -> None:
    require_memory(6.0 * dimension**4, "This channel", "Use fewer flavours")


def _matrices(name: str, operators: Sequence[Any]) -> list[Array]:
    if not isinstance(operators, list | tuple | np.ndarray) or np.ndim(operators) != 3:
        raise ValueError(f"{name} must be a list of operators of one size")
    matrices = [as_matrix(name, operator, np.shape(operators)[-1]) for operator in operators]
    if any(all(part.any() for part in parity_parts(matrix)) for matrix in matrices):
        raise ValueError(f"{name} must each be even or odd in d and ddag, not a sum of both")
    _check_size(len(matrices[0]))
    return matrices
