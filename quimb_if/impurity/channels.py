"""Measurements, resets and dissipation, applied to the impurity at one time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..common import Array, checks, require_memory
from .liouvillian import Liouvillian, kraus_sandwiches, superoperator
from .operators import as_matrix, is_odd, parities, parity_parts, without_noise
from .space import FockSpace
from .states import density_matrix


class Channel:
    """A linear map on the impurity's density matrix. The class methods build the usual ones.

    Parameters
    ----------
    array
        [ket_out, bra_out, ket_in, bra_in], with the fermionic signs of odd operators in it, so that
        it can go straight into a network.
    flavours
        How many there are, if the impurity has bosonic modes too.

    Examples
    --------
    >>> qif.Channel(np.eye(16).reshape(4, 4, 4, 4))
    <Channel on 2 flavours>
    """

    def __init__(self, array: Any, *, flavours: int | None = None) -> None:
        self.array = checks.finite_array("array", array, complex)
        size = len(self.array) if self.array.ndim else 0
        usual = size.bit_length() - 1
        self._flavours = usual if flavours is None else checks.count("flavours", flavours)
        if not size or self.array.shape != (size,) * 4 or size % 2**self._flavours:
            raise ValueError(
                f"array must have shape (d, d, d, d) with d = 2^flavours, got {self.array.shape}. "
                "Beside bosonic modes give flavours="
            )
        parity = np.bitwise_xor.outer(*[parities(size, self._flavours)] * 2)
        if without_noise(self.array)[np.not_equal.outer(parity, parity)].any():
            raise ValueError("array changes the fermion parity of rho, so it is no channel")

    @classmethod
    def _of_kraus(cls, matrices: Sequence[Array], flavours: int) -> "Channel":
        array = superoperator(kraus_sandwiches(matrices, flavours))
        return cls(array.reshape((len(matrices[0]),) * 4), flavours=flavours)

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
        return cls._of_kraus(*_matrices("operators", operators))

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
        (matrix,), flavours = _matrices("observable", [observable])
        if not np.allclose(matrix, matrix.conj().T) or is_odd(matrix, flavours):
            raise ValueError("observable must be Hermitian and even in d and ddag")
        values, states = np.linalg.eigh(matrix)
        outcome = np.r_[0, np.cumsum(np.diff(values) > 1e-10 * abs(values).max())]
        spaces = [states[:, outcome == k] for k in np.unique(outcome)]
        return cls._of_kraus([parity_parts(x @ x.conj().T, flavours)[0] for x in spaces], flavours)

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
        rho = density_matrix("state", state, impurity)
        _check_size(len(rho))
        return cls(np.multiply.outer(rho, np.eye(len(rho))), flavours=len(impurity.flavours))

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
        matrices, flavours = _matrices("jumps", jumps)
        dissipator = Liouvillian(flavours, 0 * matrices[0], tuple(matrices))
        flow = sp.csr_array(dissipator.flow(checks.non_negative("duration", duration)))
        return cls(flow.toarray().reshape((len(matrices[0]),) * 4), flavours=flavours)

    def __repr__(self) -> str:
        return f"<Channel on {self._flavours} flavours>"


def fits(channel: Any, space: FockSpace) -> bool:
    ours = space.dimension, len(space.flavours)
    return isinstance(channel, Channel) and (len(channel.array), channel._flavours) == ours


def _check_size(dimension: int) -> None:
    require_memory(6.0 * dimension**4, "This channel", "Use fewer flavours")


def _matrices(name: str, operators: Sequence[Any]) -> tuple[list[Array], int]:
    """The checked matrices, and the number of flavours, which the impurity's own operators know."""
    if not isinstance(operators, list | tuple | np.ndarray) or np.ndim(operators) != 3:
        raise ValueError(f"{name} must be a list of operators of one size")
    matrices = [as_matrix(name, operator, np.shape(operators)[-1]) for operator in operators]
    told = [count for x in operators if (count := getattr(x, "_flavours", None))]
    if not told and len(matrices[0]).bit_count() != 1:
        raise ValueError(
            f"{name} must be of size 2^flavours. Beside bosonic modes give operators of the "
            "impurity, such as impurity.identity @ matrix"
        )
    flavours = told[0] if told else len(matrices[0]).bit_length() - 1
    if any(all(part.any() for part in parity_parts(x, flavours)) for x in matrices):
        raise ValueError(f"{name} must each be even or odd in d and ddag, not a sum of both")
    _check_size(len(matrices[0]))
    return matrices, flavours
