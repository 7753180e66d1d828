"""Symmetries of a steady state that save work."""

from collections.abc import Hashable, Sequence

import numpy as np
import scipy.sparse as sp

from ...baths.influence import WIRE_CHARGE
from ...baths.modes.generator import Generator
from ...common import Array
from ...impurity.liouvillian import Liouvillian
from ...impurity.operators import particle_number
from ...slices.gate import Gate
from ...slices.timeline import Attached

_SAME_BATH = 1e-7


def are_twins(
    liouvillian: Liouvillian, baths: Sequence[Hashable], couplings: Sequence[Array] = ()
) -> bool:
    """Whether there are two flavours, which do not mix and have the same level, jumps and leads.

    `couplings` are the operators that bosons hang on.
    """
    if liouvillian.flavours != 2 or len(baths) != 2 or baths[0] != baths[1]:
        return False
    if liouvillian.jumps:
        matrix = sp.coo_array(Gate(2, liouvillian.dissipator.sandwiches).matrix)
        places = np.arange(matrix.shape[0]).reshape(4, 4, -1)
        swapped = places.swapaxes(0, 1).ravel()
        charges = WIRE_CHARGE[places.ravel() // places[0].size]
        kept = matrix.data * (charges[matrix.row] == charges[matrix.col])
        image = sp.coo_array((kept, (swapped[matrix.row], swapped[matrix.col])), matrix.shape)
        if abs(matrix - image).max() > 1e-13 * abs(matrix).max():
            return False
    return all(map(_treats_alike, (liouvillian.hamiltonian, *couplings)))


def _treats_alike(matrix: Array) -> bool:
    blocks = [matrix[k::4, k::4] for k in range(4)]
    same = abs(blocks[1] - blocks[2]).max() <= 1e-13 * abs(np.array(blocks) - blocks[0]).max()
    return bool(same) and np.count_nonzero(matrix) == np.count_nonzero(blocks)


def twin_of(baths: Attached, liouvillian: Liouvillian, flavour: int) -> int:
    """0 for two flavours of one level that every lead serves alike, on whatever modes."""
    entries = {each.entry for each in baths.on_wires}
    served = (
        [g for x, g in zip(baths.on_wires, baths.generators) if x.entry == k] for k in entries
    )
    couplings = [each.influence.operator for each in baths.on_operators]
    return 0 if all(are_twins(liouvillian, each, couplings) for each in served) else flavour


def has_particle_hole_symmetry(hamiltonian: Array, generators: Sequence[Generator]) -> bool:
    """Whether exchanging each d with d^+ changes nothing, with energies from the modes' centre."""
    centre = generators[0].centre
    number = particle_number(len(hamiltonian), len(hamiltonian).bit_length() - 1)
    energies = (hamiltonian - centre * number).diagonal().real
    if np.count_nonzero(hamiltonian) > np.count_nonzero(hamiltonian.diagonal()):
        return False
    slowest = min(1 / generator.horizon for generator in generators)
    if abs(energies - energies[::-1]).max() > _SAME_BATH * slowest:
        return False
    for generator in set(generators):
        if (white := np.sum(np.atleast_2d(generator.modes.white), axis=0))[0] != white[-1]:
            return False
        times = generator.horizon * np.r_[0, np.geomspace(1e-6, 1, 200)]
        empty, filled = generator.modes.correlations(times).sum(0) * np.exp(1j * centre * times)
        if abs(empty - filled.conj()).max() > _SAME_BATH * abs(empty).max():
            return False
    return True
