"""Every fermionic sign of the package. Influence functionals are never touched.

The density matrix is a graded product of one wire per flavour and one bond per influence
functional, and a site acts on its wire and bond as if they were neighbours.

* A sweep knows the parity of every bond state. It orders the factors as wire 0, bonds of
  flavour 0, wire 1, ... and pays `crossing` whenever a gate reaches past a bond.
* A network does not. It counts the same signs with anticommuting Klein matrices, one per bond,
  which act on a string along time. The last bond needs none, because the parity of the whole
  is known.
"""

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np

from ..common.checks import Array
from ..impurity.operators import occupations, parities
from ..influence.sites import WIRE_PARITY

_X, _Y, _Z = np.array([[0, 1.0], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])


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


def crossing(wires: Array, bond_charges: Sequence[int] | Array) -> Array:
    """The sign of moving all `wires[..., flavour]` in front of the bonds of earlier flavours."""
    charges = np.asarray(bond_charges)
    earlier = np.cumsum(charges, axis=-1) - charges
    return 1 - 2 * ((WIRE_PARITY[wires] * earlier).sum(axis=-1) % 2)


def reaching_past(wires: Array, bond_charge: Array | int) -> Array:
    """The sign that a wire pays to meet a later bond of its own flavour, beyond another one."""
    return 1 - 2 * (WIRE_PARITY[wires] * bond_charge % 2)


def carried_past(odd_change: int, bond_charge: int) -> int:
    """The sign of a gate that changes the parity of later wires, as it passes one bond."""
    return 1 - 2 * (odd_change * bond_charge % 2)


@cache
def klein_matrices(bonds: int) -> list[Array]:
    """Anticommuting square roots of one, for all bonds but the last."""
    qubits = max(bonds - 1, 0) // 2
    factors = [
        [_Z] * k + [pauli] + [np.eye(2)] * (qubits - k - 1)
        for k in range(qubits)
        for pauli in (_X, _Y)
    ]
    one: Array = np.eye(1)
    return [reduce(np.kron, each, one) for each in [*factors, [_Z] * qubits]][: bonds - 1]


def string_size(bonds: int) -> int:
    return 2 ** (max(bonds - 1, 0) // 2)


def layer_frame(flavours: int, layer: dict[int, int], bonds: int, state_is_odd: bool) -> Array:
    """W[wires, string out, string in]. The sites of `layer` act correctly as W sites W^+.

    `layer` maps a flavour to the number of the bond that acts on it. Bonds are numbered flavour
    by flavour.
    """
    odd = WIRE_PARITY[wire_values(flavours)]
    frame = np.tile(np.eye(string_size(bonds), dtype=complex), (len(odd), 1, 1))
    idle = np.array([flavour not in layer for flavour in range(flavours)])
    for flavour, bond in sorted(layer.items()):
        rows = odd[:, flavour] > 0
        if bond == bonds - 1:
            passed, factor = odd[:, :flavour], (-1j if state_is_odd else 1j) * frame[rows]
        else:
            passed, factor = (
                (odd * idle)[:, flavour + 1 :],
                klein_matrices(bonds)[bond] @ frame[rows],
            )
        frame[rows] = factor * (1 - 2 * (passed[rows].sum(axis=1) % 2))[:, None, None]
    return frame


def string_state(bond_charges: Sequence[int]) -> Array:
    """The string that goes with bonds of these charges."""
    bonds = len(bond_charges)
    string = np.eye(string_size(bonds), dtype=complex)[0]
    for matrix, charge in reversed(list(zip(klein_matrices(bonds), bond_charges))):
        string = matrix @ string if charge % 2 else string
    return string * 1j ** (bond_charges[-1] % 2)
