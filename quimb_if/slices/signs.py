"""From the density matrix to its wires: the two signs that symmray cannot know.

The state of impurity and leads is a graded product of one wire per flavour, and then one bond
per influence functional. From there on symmray moves the factors past each other.
"""

from functools import cache

import numpy as np

from ..common.checks import Array
from ..impurity.operators import occupations, parities


@cache
def wire_map(flavours: int) -> tuple[Array, Array]:
    """Position among the wires (flavour 0 slowest) and sign, of each rho[ket, bra]."""
    ket, bra = occupations(flavours)[:, None], occupations(flavours)[None, :]
    position = (2 * ket + bra) @ 4 ** np.arange(flavours)[::-1]
    earlier_bras = np.cumsum(bra, axis=-1) - bra
    return position, 1 - 2 * ((earlier_bras * (ket + bra)).sum(axis=-1) % 2)


@cache
def wire_values(flavours: int) -> Array:
    """`wire_values(n)[position, flavour]`."""
    return np.indices((4,) * flavours).reshape(flavours, -1).T


def to_wires(rho: Array) -> Array:
    """(..., ket, bra) to (..., wires)."""
    position, sign = wire_map(rho.shape[-1].bit_length() - 1)
    wires = np.empty((*rho.shape[:-2], position.size), complex)
    wires[..., position] = sign * rho
    return wires


def from_wires(wires: Array) -> Array:
    position, sign = wire_map(wires.shape[-1].bit_length() // 2)
    return sign * wires[..., position]


def insertion(operator: Array, on_ket: bool, odd: bool, state_is_odd: bool) -> tuple[Array, Array]:
    """`left` and `right` such that left rho right multiplies the whole state by `operator`."""
    one, parity = np.eye(len(operator)), np.diag(1.0 - 2 * parities(len(operator)))
    if on_ket:
        return operator, one
    if not odd:
        return one, operator
    return (-parity if state_is_odd else parity), parity @ operator
