"""The part of L that does not touch the bonds of the leads: the impurity, and any jumps.

A *place* counts the 16 values of two wires, of which the second may be missing; within those the
ket and the bra of the modes; and within those the bond of each bath of bosons.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...baths.base import Memo
from ...baths.bosons.generator import POWERS, BosonGenerator
from ...baths.influence import WIRE_CHARGE
from ...baths.modes.generator import Generator
from ...common import Array, require_memory, tuned
from ...impurity.liouvillian import Liouvillian
from ...impurity.operators import beside_modes, eigenbasis, eigenstates, without_noise
from ...leads.lead import Reservoir, present
from ...leads.quadrature import hybridisation
from ...slices import signs
from ...slices.gate import Gate
from ...tree.layout import SweepOptions
from .spaces import nearly_diagonalised

_DENSE_SIZE = 64


class Piece(NamedTuple):
    """L among some places, nearly its eigenvalues, and the factors that lead there and back."""

    matrix: Array
    rates: Array
    forth: list[Array]
    back: list[Array]


@dataclass(frozen=True, eq=False)
class ImpurityTerms:
    """L on the places, with the eigenbases that precondition it."""

    liouvillian: Liouvillian
    bosons: Sequence[tuple[Array, BosonGenerator]]  # each with its O
    damping: float  # a typical rate of tunnelling
    arrays: SweepOptions  # in which corrections are sought
    _pieces: dict[bytes, Piece] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        row = 40.0 + 4 * sum(g.size for _, g in self.bosons)  # of vectors, and of the matrix
        require_memory(16 * row * self.even, "The steady state", "Use fewer levels or baths")

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the state's neutral legs, which count the places beside the wires."""
        levels = len(self.liouvillian.hamiltonian) >> self.liouvillian.flavours
        return *(levels,) * 2 * (levels > 1), *(g.size for _, g in self.bosons)

    @cached_property
    def even(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def _bonds(self) -> int:
        return math.prod(g.size for _, g in self.bosons)

    @cached_property
    def _first_wire(self) -> Array:
        """Where the positions of `signs.wire_map` lie among those of two wires."""
        every = np.arange(16 * self.even // self._bonds).reshape(16, -1)
        return every[:: 4 ** (2 - self.liouvillian.flavours)].ravel()

    def on_places(self, gate: Gate, bath: int = 0, matrix: Array | None = None) -> sp.csr_array:
        """A gate, and with it any `matrix` on the bond of one bath."""
        own, size = sp.coo_array(gate.matrix), 16 * self.even // self._bonds
        own = sp.csr_array((own.data, tuple(self._first_wire[x] for x in own.coords)), (size, size))
        factors = [sp.eye_array(g.size) for _, g in self.bosons]
        if matrix is not None:
            factors[bath] = sp.csr_array(matrix)
        return reduce(lambda x, y: sp.kron(x, y, "csr"), factors, own)

    def as_places(self, rho: Array) -> Array:
        """A density matrix on the places, with all baths on operators at rest."""
        found = np.zeros((16 * self.even // self._bonds, self._bonds), complex)
        found[self._first_wire, 0] = signs.to_wires(rho, self.liouvillian.flavours)
        return found.ravel()

    def as_matrices(self, places: Array) -> Array:
        """rho, and then rho under X of each bath."""
        vacua = [g.vacuum for _, g in self.bosons]
        displacements = enumerate(g.displacement for _, g in self.bosons)
        ends = [[*vacua[:k], row, *vacua[k + 1 :]] for k, row in displacements]
        rows = np.array([reduce(np.kron, [np.ones(1), *each]) for each in (vacua, *ends)])
        wires = places.reshape(*places.shape[:-1], -1, self._bonds)[..., self._first_wire, :]
        return signs.from_wires(rows @ wires.mT, self.liouvillian.flavours)

    @cached_property
    def trace(self) -> Array:
        return self.as_places(np.eye(len(self.liouvillian.hamiltonian)))

    @cached_property
    def matrix(self) -> sp.csr_array:
        flavours = self.liouvillian.flavours
        found = self.on_places(Gate(flavours, self.liouvillian.sandwiches))
        for k, (operator, generator) in enumerate(self.bosons):
            powers = np.eye(len(operator)), operator, without_noise(operator @ operator)
            for (p, q), term in zip(POWERS, generator.terms):
                found += self.on_places(Gate.sandwich(flavours, powers[p], powers[q]), k, term)
        return found

    @cached_property
    def moves(self) -> list[tuple[int, ...]]:
        """The changes of the two wires' charges that it makes."""
        charges = np.array(list(product(WIRE_CHARGE, repeat=2)))
        wires = np.array(self.matrix.nonzero()) // self.even
        rows, columns = np.divmod(np.unique([16, 1] @ wires), 16)
        return sorted(set(map(tuple, (charges[rows] - charges[columns]).tolist())))

    @cached_property
    def _eigenbases(self) -> tuple[Array, list[sp.csr_array], list[sp.csr_array]]:
        """The eigenbases of H and of the baths' own motion, with the damping that jumps give."""
        liouvillian, flavours = self.liouvillian, self.liouvillian.flavours
        states, one = eigenbasis(liouvillian.hamiltonian)[1], np.eye(len(liouvillian.hamiltonian))
        seen = liouvillian.mapped(lambda x: states.conj().T @ x @ states)
        own = sum(np.outer(left.diagonal(), right.diagonal()) for left, right in seen.sandwiches)
        signed = own * signs.wire_map(flavours, len(one) >> flavours)[1]
        rates, forth, back = self.as_places(signed)[:: self._bonds], [], []
        if np.count_nonzero(states) > len(states):
            sides = (states.conj().T, one), (one, states)
            forth = [self.on_places(Gate.sandwich(flavours, *x)) for x in sides]
            back = [sp.csr_array(x.conj().T) for x in forth]
        for k, (_, generator) in enumerate(self.bosons):
            values, *bases = nearly_diagonalised(generator.terms[0])
            rates = np.add.outer(rates, values).ravel()
            for listed, basis in zip((back, forth), bases):
                listed.append(self.on_places(Gate.unitary(flavours, one), k, basis))
        return rates, forth, back

    def piece(self, places: Array, flips: Array) -> Piece:
        """L among some places, whose signs are changed by `flips`. Large matrices stay sparse."""

        def part(matrix: sp.csr_array) -> Array:
            found = sp.csr_array(matrix[places][:, places] * flips[:, None] * flips)
            return found.toarray() if len(places) <= _DENSE_SIZE else found

        if (key := (places * flips).tobytes()) not in self._pieces:
            rates, *factors = self._eigenbases
            forth, back = ([part(x) for x in each] for each in factors)
            if len(places) <= _DENSE_SIZE and forth:
                forth, back = ([reduce(np.matmul, each)] for each in (forth, back))
            self._pieces[key] = Piece(part(self.matrix), rates[places], forth, back)
        return self._pieces[key]

    def with_jumps(self, jumps: Sequence[Array]) -> "ImpurityTerms":
        more = replace(self.liouvillian, jumps=(*self.liouvillian.jumps, *jumps))
        return replace(self, liouvillian=more) if jumps else self


def weak_jumps(
    flavours: int, hamiltonian: Array, baths: Iterable[tuple[Array, Generator]], memo: Memo
) -> list[Array]:
    """Weak jumps that fill and empty the states which lie far from every band.

    Each of `baths` comes with the d that it hangs on. The modes do not know the leads' filling at
    such an energy. The jumps' rate lies between the modes' errors there and the rates that matter.
    They fade with the horizon, whose error covers theirs.
    """
    size, count = len(hamiltonian), 2**flavours
    if size > count:  # each state of the flavours, with the modes at rest beside it
        lowest = [np.linalg.eigvalsh(hamiltonian[k::count, k::count])[0] for k in range(count)]
        hamiltonian = hamiltonian[:count, :count] * (1 - np.eye(count)) + np.diag(lowest)
    (energies, states), jumps = eigenstates(hamiltonian), []
    omega, flows = energies - energies[:, None], np.zeros((count, count))
    seen = [(states.conj().T @ d[:count, :count] @ states, g) for d, g in baths]
    for d, generator in seen:
        bands = (r for r in present(generator.reservoirs) if r.band.levels() is None)
        flows += abs(d) ** 2 * sum(r.gamma(omega) for r in bands)
    for d, generator in seen:
        # Any bath may serve a transition, as a normal lead does within a superconductor's gap.
        scale = memo.scale(generator.reservoirs)
        is_faint = (abs(d) > 1e-9) & (flows + flows.T <= tuned.FAINT * scale * abs(d) ** 2)
        if is_faint.any():
            rates = np.zeros((2, *d.shape))
            rates[:, is_faint] = _rates(present(generator.reservoirs), scale, omega[is_faint])
            out, into = d * np.sqrt(rates * tuned.HORIZON / generator.horizon)
            jumps += [states @ x @ states.conj().T for x in (out, into.conj().T) if x.any()]
    return [beside_modes(x, size) for x in jumps]


def _rates(reservoirs: list[Reservoir], scale: float, omega: Array) -> Array:
    """The rates out of and into the impurity, over Gamma. They vanish unless `omega` is remote."""
    visits = np.array([-hybridisation(r, omega + 1j * scale).imag / scale for r in reservoirs])
    total = visits.sum(axis=0)
    filling = (visits * [r.occupation(omega) for r in reservoirs]).sum(axis=0) / total
    remote = total < tuned.VIRTUAL
    # A jump also ends virtual visits, which shifts the other rates by about `rate * total`.
    rate = np.clip(tuned.JUMP_BIAS / abs(total), np.sqrt(abs(total)), tuned.FASTEST_JUMP)
    return remote * rate * np.clip([1 - filling, filling], 0, 1)
