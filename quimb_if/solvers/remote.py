"""States of the impurity that lie far from every band, such as the doublon at a huge U.

No step can follow their phase, and no mode knows the leads' filling at their energy.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..common.checks import Array
from ..impurity.operators import annihilator, parities
from ..influence.modes.build import HORIZON, ModeBuilder, present
from ..influence.modes.generator import Generator
from ..leads.lead import Reservoir
from ..leads.quadrature import hybridisation
from ..slices.gate import Gate

_FAINT, _VIRTUAL = 2e-3, 2e-2  # gamma over Gamma, and the weight of a virtual visit
_BIAS, _FASTEST = 3e-5, 30.0


def eigenstates(hamiltonians: Array) -> tuple[Array, Array]:
    """Rising, and block by block, so that what is conserved stays exactly so."""
    linked = hamiltonians.reshape(-1, *hamiltonians.shape[-2:]).any(axis=0)
    labels = connected_components(linked)[1]
    energies, states = np.zeros(hamiltonians.shape[:-1]), np.zeros(hamiltonians.shape, complex)
    for label in np.unique(labels):
        mine = np.flatnonzero(labels == label)
        block = ..., mine[:, None], mine
        energies[..., mine], states[block] = np.linalg.eigh(hamiltonians[block])
    order = np.argsort(energies, kind="stable")
    return np.sort(energies), np.take_along_axis(states, order[..., None, :], -1)


def cluster_of(hamiltonians: Array, rho: Array, operators: Sequence[Array], gap: float) -> slice:
    """The eigenstates that `rho` and `operators` keep to, with a `gap` to all others."""
    energies, states = eigenstates(hamiltonians)
    labels = np.cumsum(np.diff(energies, prepend=energies[:, :1]) > gap, axis=1)
    weights = np.bincount(labels[0], (states[0].conj().T @ rho @ states[0]).diagonal().real)
    inside = labels[0] == weights.argmax()
    moved = [x.conj().T @ y @ x for x in states[:: 1 + len(states) // 8] for y in operators]
    leaks = max((abs(x[inside != inside[:, None]]).max(initial=0) for x in moved), default=0.0)
    if (labels != labels[0]).any() or weights.max() < 1 - 1e-4 or leaks > 1e-4:
        return slice(0, len(inside))
    return slice(inside.argmax(), inside.argmax() + inside.sum())


def softened(hamiltonians: Array, widths: Array, cluster: slice) -> Array:
    """One Hamiltonian for each step. States outside `cluster` turn by Cayley's phase, which keeps
    their virtual effect exact.

    The sudden start would leave an amplitude in them that flips its sign from step to step. Other
    phases in the first two steps put it at the fixed point a = exp(-i phase) a + 1 at once.
    """
    energies, states = eigenstates(hamiltonians)
    middle = energies[:, cluster].mean(axis=1, keepdims=True)
    phases = 2 * np.arctan((energies - middle) * widths[:, None] / 2)
    if len(widths) > 2:
        far = abs(phase := phases[2]) > 0.6
        fixed = 1 / (1 - np.exp(-1j * phase[far]))
        first = 2 * np.arccos(abs(fixed) / 2) * np.sign(phase[far])
        phases[1, far] = phase[far] - first - 2 * np.angle(fixed)
        phases[0, far] = 2 * first - phases[1, far]
    soft = middle + phases / widths[:, None]
    soft[:, cluster] = energies[:, cluster]
    return (states * soft[:, None]) @ states.conj().swapaxes(1, 2)


def thermalisation(
    hamiltonian: Array, generators: Sequence[Generator | None], builder: ModeBuilder
) -> Gate | None:
    """Weak jumps that give remote states the leads' filling, or None if there are none.

    Their rate lies between the modes' errors there and the rates that matter.
    """
    flavours, one = len(hamiltonian).bit_length() - 1, np.eye(len(hamiltonian))
    energies, states = eigenstates(hamiltonian)
    omega, parity = energies - energies[:, None], 1 - 2 * parities(len(one))
    sandwiches: list[tuple[Array, Array]] = []
    for f, generator in enumerate(generators[:flavours]):
        d = states.conj().T @ annihilator(len(one), f) @ states
        rates = np.zeros((2, *d.shape))
        if generator is not None:
            allowed = abs(d) > 1e-9
            scale = builder.scale(generator.reservoirs)
            rates[:, allowed] = _rates(present(generator.reservoirs), scale, omega[allowed])
            rates *= HORIZON / generator.horizon
        for jump in (d * np.sqrt(rates[0]), (d * np.sqrt(rates[1])).conj().T):
            if jump.any():
                jump = states @ jump @ states.conj().T
                signed, decay = jump * parity, -jump.conj().T @ jump / 2
                sandwiches += [(signed, signed.conj().T), (decay, one), (one, decay)]
    return Gate(flavours, tuple(sandwiches)) if sandwiches else None


def _rates(reservoirs: list[Reservoir], scale: float, omega: Array) -> Array:
    """Out of and into the impurity, in units of Gamma; zero where `omega` is not remote."""
    gamma = sum(r.gamma(omega) for r in reservoirs if r.band.levels() is None)
    if np.all(gamma > _FAINT * scale):
        return np.zeros((2, len(omega)))
    visits = np.array([-hybridisation(r, omega + 1j * scale).imag / scale for r in reservoirs])
    total = visits.sum(axis=0)
    filling = (visits * [r.occupation(omega) for r in reservoirs]).sum(axis=0) / total
    remote = (gamma <= _FAINT * scale) & (total < _VIRTUAL)
    # A jump also ends virtual visits, which shifts the other rates by about `rate * total`.
    rate = np.clip(_BIAS / abs(total), np.sqrt(abs(total)), _FASTEST)
    return remote * rate * np.clip([1 - filling, filling], 0, 1)
