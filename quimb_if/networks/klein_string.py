"""The fermionic signs of the dense network, whose plain arrays do not know a bond's parity.

They are counted with anticommuting Klein matrices, one per bond, which act on a string along
time. The last bond needs none, because the parity of the whole is known. The influence
functionals are never touched.
"""

import re
from collections.abc import Sequence
from functools import cache, reduce
from itertools import product

import numpy as np
from quimb.tensor import Tensor, TensorNetwork, tensor_contract

from ..baths.influence import WIRE_PARITY
from ..common import Array
from ..slices.signs import wire_map, wire_values

_X, _Y, _Z = np.array([[0, 1.0], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])
_BESIDE_SITES = re.compile(r"string(\d+)_([1-9]\d*)")
_LARGEST_REGION = 16


@cache
def klein_matrices(bonds: int) -> list[Array]:
    """Anticommuting square roots of one, for all bonds but the last."""
    qubits = max(bonds - 1, 0) // 2
    places = product(range(qubits), (_X, _Y))
    factors = [[_Z] * k + [pauli] + [np.eye(2)] * (qubits - k - 1) for k, pauli in places]
    one: Array = np.eye(1)
    return [reduce(np.kron, each, one) for each in [*factors, [_Z] * qubits]][: bonds - 1]


def string_size(bonds: int) -> int:
    return 2 ** (max(bonds - 1, 0) // 2)


def _layer_signs(flavours: int, layer: dict[int, int], bonds: int, state_is_odd: bool) -> Array:
    """W[wires, string out, string in]. The sites of `layer` act correctly as W sites W^+.

    `layer` maps a flavour to the number of the bond that acts on it. Bonds are numbered flavour
    by flavour.
    """
    odd = WIRE_PARITY[wire_values(flavours)]
    basis = np.tile(np.eye(string_size(bonds), dtype=complex), (len(odd), 1, 1))
    idle = np.array([flavour not in layer for flavour in range(flavours)])
    for flavour, bond in sorted(layer.items()):
        rows = odd[:, flavour] > 0
        if bond == bonds - 1:
            passed, factor = odd[:, :flavour], (-1j if state_is_odd else 1j) * basis[rows]
        else:
            passed = (odd * idle)[:, flavour + 1 :]
            factor = klein_matrices(bonds)[bond] @ basis[rows]
        basis[rows] = factor * (1 - 2 * (passed[rows].sum(axis=1) % 2))[:, None, None]
    return basis


def string_state(bond_charges: Sequence[int]) -> Array:
    """The string that goes with bonds of these charges."""
    bonds = len(bond_charges)
    string = np.eye(string_size(bonds), dtype=complex)[0]
    for matrix, charge in reversed(list(zip(klein_matrices(bonds), bond_charges))):
        string = matrix @ string if charge % 2 else string
    return string * 1j ** (sum(bond_charges[-1:]) % 2)


def change_of_signs(
    flavours: int, bonds: int, layer: tuple, previous: tuple, state_is_odd: bool, levels: int
) -> Array:
    """The change of basis from one layer of (flavour, bond) pairs to the next; () is (ket, bra)."""
    position, sign = (x.ravel() for x in wire_map(flavours, levels))
    out, into = (_layer_signs(flavours, dict(x), bonds, state_is_odd) for x in (layer, previous))
    values = (out.conj().swapaxes(1, 2) @ into)[position // levels**2]
    plain = np.arange(len(position))
    array = np.zeros((len(position), values.shape[1]) * 2, complex)
    signed = values if layer and previous else sign[:, None, None] * values
    array[position if layer else plain, :, position if previous else plain] = signed
    return array


def fixed_string_values(tn: TensorNetwork) -> dict[str, int]:
    """The string's indices that the zeros of the gates before them confine to one value.

    A network always carries the string, since the user may add a gate that mixes flavours.
    Where none does, dropping it halves the state.
    """
    places = {ix: (int(m[1]), int(m[2])) for ix in tn.ind_map if (m := _BESIDE_SITES.fullmatch(ix))}
    fixed: dict[str, int] = {}
    for index in sorted(places, key=places.__getitem__):
        # A sign tensor ends with its input. The wrong owner would give a true but weaker answer.
        owners = [tn.tensor_map[tid] for tid in tn.ind_map[index]]
        earlier = min(owners, key=lambda tensor: tensor.inds[-1] == index)
        region = _region(tn, earlier, places)
        if region is None or any(tensor.backend != "numpy" for tensor in region):
            continue
        patterns = [Tensor(1.0 * (t.data != 0), t.inds).isel(fixed) for t in region]
        possible = np.flatnonzero(tensor_contract(*patterns, output_inds=[index]).data)
        if len(possible) == 1:
            fixed[index] = int(possible[0])
    return fixed


def _region(
    tn: TensorNetwork, seed: Tensor, places: dict[str, tuple[int, int]]
) -> list[Tensor] | None:
    """The tensors between two layers of sites; None if edits have made them too many."""
    region = [seed]
    for tensor in region:
        for index in tensor.inds:
            if index not in places and not index.startswith(("wire_", "modes_")):
                others = (tn.tensor_map[tid] for tid in tn.ind_map[index])
                region += [other for other in others if all(other is not t for t in region)]
        if len(region) > _LARGEST_REGION:
            return None
    return region
