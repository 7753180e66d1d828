"""Symmetries of a steady state that save work."""

from collections.abc import Hashable, Sequence

import numpy as np

from ...common.checks import Array
from ...engine.checkpoint import Checkpoint
from ...impurity.liouvillian import Liouvillian
from ...impurity.operators import particle_number
from ...influence.modes.generator import Generator
from ...influence.sites import WIRE_CHARGE
from ...slices.gate import Gate

_SAME_BATH = 1e-7


def are_twins(liouvillian: Liouvillian, baths: Sequence[Hashable]) -> bool:
    """Whether there are two flavours, which do not mix and have the same level, jumps and leads."""
    if len(hamiltonian := liouvillian.hamiltonian) != 4 or len(baths) != 2 or baths[0] != baths[1]:
        return False
    if liouvillian.jumps:
        matrix = Gate(2, liouvillian.dissipator.sandwiches).matrix.reshape(4, 4, 4, 4)
        mixes = np.subtract.outer(WIRE_CHARGE, WIRE_CHARGE)[:, None, :, None] != 0
        if abs(matrix - matrix.transpose(1, 0, 3, 2) * ~mixes).max() > 1e-13 * abs(matrix).max():
            return False
    energies = hamiltonian.diagonal()
    same = abs(energies[1] - energies[2]) <= 1e-13 * abs(energies - energies[0]).max()
    return bool(same) and np.count_nonzero(hamiltonian) == np.count_nonzero(energies)


def twin_of(end: Checkpoint, liouvillian: Liouvillian, flavour: int) -> int:
    """0 for two flavours of one level that every lead serves alike, on whatever modes."""
    entries = {each.entry for each in end.attachments}
    served = ([g for x, g in zip(end.attachments, end.generators) if x.entry == k] for k in entries)
    return 0 if all(are_twins(liouvillian, each) for each in served) else flavour


def has_particle_hole_symmetry(hamiltonian: Array, generators: Sequence[Generator]) -> bool:
    """Whether exchanging each d with d^+ changes nothing, with energies from the modes' centre."""
    centre = generators[0].centre
    energies = (hamiltonian - centre * particle_number(len(hamiltonian))).diagonal().real
    if np.count_nonzero(hamiltonian) > np.count_nonzero(hamiltonian.diagonal()):
        return False
    slowest = min(1 / generator.horizon for generator in generators)
    if abs(energies - energies[::-1]).max() > _SAME_BATH * slowest:
        return False
    for generator in set(generators):
        times = generator.horizon * np.r_[0, np.geomspace(1e-6, 1, 200)]
        empty, filled = generator.modes.correlations(times).sum(0) * np.exp(1j * centre * times)
        if abs(empty - filled.conj()).max() > _SAME_BATH * abs(empty).max():
            return False
    return True
