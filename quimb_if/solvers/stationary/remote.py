"""Weak jumps that fill and empty the states which lie far from every band.

The modes do not know the leads' filling at such an energy, and would leave those states at any
occupation. The jumps' rate lies between the modes' errors there and the rates that matter.
"""

from collections.abc import Sequence

import numpy as np

from ...baths.base import Memo
from ...baths.modes.generator import Generator
from ...common import Array, tuned
from ...impurity.operators import annihilator, beside_modes, eigenstates
from ...leads.lead import Reservoir, present
from ...leads.quadrature import hybridisation


def weak_jumps(
    flavours: int, hamiltonian: Array, generators: Sequence[Generator | None], memo: Memo
) -> list[Array]:
    """The jumps for all remote states. They fade with the horizon, whose error covers theirs."""
    size, count = len(hamiltonian), 2**flavours
    if size > count:  # each state of the flavours, with the modes at rest beside it
        lowest = [np.linalg.eigvalsh(hamiltonian[k::count, k::count])[0] for k in range(count)]
        hamiltonian = hamiltonian[:count, :count] * (1 - np.eye(count)) + np.diag(lowest)
    (energies, states), jumps = eigenstates(hamiltonian), []
    for f, generator in enumerate(generators):
        if generator is None:
            continue
        d = states.conj().T @ annihilator(len(hamiltonian), f) @ states
        rates, allowed = np.zeros((2, *d.shape)), abs(d) > 1e-9
        omega, scale = (energies - energies[:, None])[allowed], memo.scale(generator.reservoirs)
        rates[:, allowed] = _rates(present(generator.reservoirs), scale, omega)
        out, into = d * np.sqrt(rates * tuned.HORIZON / generator.horizon)
        jumps += [states @ x @ states.conj().T for x in (out, into.conj().T) if x.any()]
    return [beside_modes(x, size) for x in jumps]


def _rates(reservoirs: list[Reservoir], scale: float, omega: Array) -> Array:
    """The rates out of and into the impurity, over Gamma. They vanish unless `omega` is remote."""
    gamma = sum(r.gamma(omega) for r in reservoirs if r.band.levels() is None)
    if np.all(gamma > tuned.FAINT * scale):
        return np.zeros((2, len(omega)))
    visits = np.array([-hybridisation(r, omega + 1j * scale).imag / scale for r in reservoirs])
    total = visits.sum(axis=0)
    filling = (visits * [r.occupation(omega) for r in reservoirs]).sum(axis=0) / total
    remote = (gamma <= tuned.FAINT * scale) & (total < tuned.VIRTUAL)
    # A jump also ends virtual visits, which shifts the other rates by about `rate * total`.
    rate = np.clip(tuned.JUMP_BIAS / abs(total), np.sqrt(abs(total)), tuned.FASTEST_JUMP)
    return remote * rate * np.clip([1 - filling, filling], 0, 1)
