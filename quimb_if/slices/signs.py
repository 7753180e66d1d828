"""From the density matrix to its wires: the two signs that symmray cannot know.

The state of impurity and leads is a graded product of one wire per flavour, and then one bond
per influence functional. From there on symmray moves the factors past each other.
"""

import math
from functools import cache

import numpy as np

from ..common import Array
from ..impurity.operators import is_odd, occupations, parities


@cache
def wire_map(flavours: int, levels: int = 1) -> tuple[Array, Array]:
    """Position and sign of each rho[ket, bra].

    The wires count slowest, from flavour 0 on; then come the modes' ket and their bra.
    """
    dimension = levels << flavours
    ket, bra = occupations(flavours, dimension)[:, None], occupations(flavours, dimension)[None, :]
    position = (2 * ket + bra) @ 4 ** np.arange(flavours)[::-1]
    level = np.arange(dimension) >> flavours
    earlier_bras = np.cumsum(bra, axis=-1) - bra
    sign = 1 - 2 * ((earlier_bras * (ket + bra)).sum(axis=-1) % 2)
    return (position * levels + level[:, None]) * levels + level, sign


@cache
def wire_values(flavours: int) -> Array:
    """The value of each wire, as [position, flavour]."""
    return np.indices((4,) * flavours).reshape(flavours, -1).T


def to_wires(rho: Array, flavours: int) -> Array:
    """Flatten density matrices from (..., ket, bra) to (..., position), with their signs."""
    position, sign = wire_map(flavours, rho.shape[-1] >> flavours)
    wires = np.empty((*rho.shape[:-2], position.size), complex)
    wires[..., position] = sign * rho
    return wires


def from_wires(wires: Array, flavours: int) -> Array:
    position, sign = wire_map(flavours, math.isqrt(wires.shape[-1]) >> flavours)
    return sign * wires[..., position]


def insertion(
    operator: Array, flavours: int, on_ket: bool, state_is_odd: bool = False
) -> tuple[Array, Array]:
    """The `left` and `right` for which left rho right multiplies the whole state by `operator`."""
    one, parity = np.eye(len(operator)), np.diag(1.0 - 2 * parities(len(operator), flavours))
    if on_ket:
        return operator, one
    if not is_odd(operator, flavours):
        return one, operator
    return (-parity if state_is_odd else parity), parity @ operator
