"""The bond: the heaviest Fock states of the modes. Mode 2k is b_k, and 2k + 1 its partner."""

import heapq
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...common import Array, tuned
from ..influence import Bond

State = tuple[int, ...]  # the filled modes, rising


def charge(state: State) -> int:
    return sum(1 - 2 * (mode % 2) for mode in state)


def with_partners(matrix: Array) -> Array:
    """Extend a matrix on the modes by its conjugate on their partners."""
    return np.kron(matrix, np.diag([1, 0])) + np.kron(matrix.conj(), np.diag([0, 1]))


def heaviest_states(weights: Array, max_bond: int, cutoff: float) -> list[State]:
    """The `max_bond` states of largest product of `weights`, above `cutoff`. Ties stay together."""
    costs = np.repeat(-np.log(weights), 2).tolist()
    limit = -np.log(cutoff) if cutoff else np.inf
    found: list[tuple[float, State]] = [(0.0, ())]
    queue: list[tuple[float, State]] = [(costs[0], (0,))] if costs else []
    while queue and len(found) <= max_bond and queue[0][0] < limit:
        found.append(heapq.heappop(queue))
        cost, state = found[-1]
        if (following := state[-1] + 1) < len(costs):
            heapq.heappush(queue, (cost + costs[following], (*state, following)))
            moved = cost - costs[following - 1] + costs[following]
            heapq.heappush(queue, (moved, (*state[:-1], following)))
    if len(found) > max_bond:
        found = [entry for entry in found if entry[0] < found[-1][0] - 1e-9]
    return sorted((state for _, state in found), key=charge)


def kept_and_folded(
    weights: Array, max_bond: int, cutoff: float
) -> tuple["FockBasis", "FockBasis | None"]:
    """The bond's states, and those together with the next heaviest, if there are any.

    Each mode that is folded in has its own state in the bond, so that currents read all of them.
    """
    heaviest = heaviest_states(weights, max_bond, cutoff)
    kept, size = FockBasis(heaviest), len(heaviest)
    if len(wider := heaviest_states(weights, tuned.FOLDED * size, 0.0)) == size:
        return kept, None
    most = int(size * tuned.MOST_SINGLES / 2)
    modes = max(kept.mode_pairs, min(FockBasis(wider).mode_pairs, most))
    folded = FockBasis(heaviest_states(weights[:modes], tuned.FOLDED * size, 0.0))
    rank = np.where(folded.sizes < 2, np.inf, folded.products(weights))
    least = np.sort(rank)[-size - 1] * (1 + 1e-9) if len(rank) > size else 0.0
    states = [state for state, x in zip(folded.states, rank) if x > least]
    return FockBasis(states), folded if len(states) < len(rank) else None


class FockBasis:
    """States in rising order of charge, with the vacuum first among the neutral ones."""

    def __init__(self, states: list[State]) -> None:
        self.states = states
        self.bond = Bond.of(np.array(list(map(charge, states))))
        self.mode_pairs = max(max(state, default=-1) for state in states) // 2 + 1

    @property
    def table(self) -> Array:
        """One row of filled modes per state, padded with -1."""
        width = max(map(len, self.states))
        return np.array([state + (-1,) * (width - len(state)) for state in self.states], np.int16)

    @cached_property
    def sizes(self) -> Array:
        """The number of filled modes in each state."""
        return np.array(list(map(len, self.states)))

    @cached_property
    def vacuum(self) -> Array:
        return (self.sizes == 0) + 0j

    @cached_property
    def families(self) -> Array:
        """A label for the numbers of modes and of partners."""
        return self.sizes * 256 + self.bond.charges

    def products(self, weights: Array) -> Array:
        """For each state, the product of the `weights` of its filled modes."""
        return np.r_[np.repeat(weights, 2), 1.0][self.table].prod(axis=1)

    def left_out(self, weights: Array) -> float:
        """The share of all states' weight that it lacks.

        The vacuum would dwarf everything at weak coupling, so it does not count.
        """
        kept, whole = self.products(weights)[self.sizes > 0].sum(), 2 * np.log1p(weights).sum()
        return float(max(1 - kept / np.expm1(whole), 0.0)) if weights.size else 0.0

    def places_in(self, other: "FockBasis") -> Array:
        """Where each state lies in `other`; -1 if nowhere."""
        return np.array([other._index.get(state, -1) for state in self.states])

    @classmethod
    def from_table(cls, table: Array) -> "FockBasis":
        return cls([tuple(mode for mode in row if mode >= 0) for row in table.tolist()])

    def __reduce__(self) -> tuple[Any, ...]:
        return FockBasis.from_table, (self.table,)

    @cached_property
    def _index(self) -> dict[State, int]:
        return {state: i for i, state in enumerate(self.states)}

    @cached_property
    def removals(self) -> tuple[Array, Array, Array, Array]:
        """The entries of all annihilators, as arrays of mode, row, column and sign."""
        entries = [
            (mode, self._index[state[:k] + state[k + 1 :]], column, (-1) ** k)
            for column, state in enumerate(self.states)
            for k, mode in enumerate(state)
        ]
        mode, row, column, sign = np.array(entries, int).reshape(-1, 4).T
        return mode, row, column, sign

    @cached_property
    def single_modes(self) -> Array:
        """Where each b_k^+ |vacuum> lies."""
        return np.array([self._index[(2 * k,)] for k in range(self.mode_pairs)], int)

    @cached_property
    def partners(self) -> tuple[Array, Array]:
        """Each state with modes and partners swapped, and the sign of Hermitian conjugation."""
        swapped = [tuple(sorted(mode ^ 1 for mode in state)) for state in self.states]
        full_pairs = np.array([len(s) - len({mode // 2 for mode in s}) for s in self.states])
        filled = np.array([len(state) for state in self.states])
        signs = (-1) ** (full_pairs + filled * (filled - 1) // 2)
        return np.array([self._index[state] for state in swapped]), signs

    @cached_property
    def real_basis(self) -> sp.csr_array:
        """A unitary whose columns are Hermitian states of the neutral sector. L is real in it."""
        partners, signs = self.partners
        wire, state = np.divmod(self.bond.positions(0), len(self.bond))
        images = np.array([0, 2, 1, 3])[wire] * len(self.bond) + partners[state]
        partner = np.searchsorted(self.bond.positions(0), images)
        own, sign = np.arange(len(partner)), signs[state]
        phase = np.where((own < partner) | ((own == partner) & (sign > 0)), 1, 1j)
        phase = phase / np.where(own == partner, 2, np.sqrt(2))
        # The real and the imaginary part of a state on wire 1 get the same place in their groups.
        columns = np.where(wire == 2, partner + (wire == 1).sum(), own)
        phase = np.where(wire == 2, sign * phase, phase)
        entries = np.r_[phase, sign * phase.conj()], (np.r_[own, partner], np.r_[columns, columns])
        return sp.csr_array(entries)

    @cached_property
    def slots(self) -> tuple[Array, int]:
        """The places of `real_basis` once all wire values are padded to one length, and that."""
        counts = np.bincount(self.bond.wires(0), minlength=4)
        return np.flatnonzero(np.arange(counts.max()) < counts[:, None]), int(counts.max())

    @cached_property
    def padded_basis(self) -> sp.csr_array:
        slots, length = self.slots
        return self.real_basis @ sp.eye_array(4 * length, format="csr")[slots]

    @cached_property
    def padded_pair(self) -> tuple[sp.csr_array, sp.csr_array]:
        """The transpose and the adjoint of `padded_basis`."""
        return sp.csr_array(self.padded_basis.T), sp.csr_array(self.padded_basis.conj().T)

    @cached_property
    def _expansions(self) -> dict[int, tuple[Array, Array, Array]]:
        """For each family: its states, their modes, and the states with one of those left out."""
        found = {}
        for family in np.unique(self.families[self.sizes > 0]):
            places = np.flatnonzero(self.families == family)
            states = [self.states[k] for k in places]
            less = [[self._index[x[:k] + x[k + 1 :]] for k in range(len(x))] for x in states]
            found[family] = places, np.array(states), np.array(less)
        return found

    def lifted(self, moves: Array, start: "FockBasis") -> Array:
        """Lift a map of single modes to one from the Fock states of `start` to these.

        Its entries are minors of the map, which Laplace's expansion builds from smaller ones.
        """
        both, table = with_partners(moves), np.outer(self.vacuum, start.vacuum)
        for family in sorted(self._expansions.keys() & start._expansions.keys()):
            rows, modes, less = self._expansions[family]
            columns, filled, rest = start._expansions[family]
            terms = both[modes[..., None], filled[:, 0]] * table[less[..., None], rest[:, 0]]
            table[rows[:, None], columns] = terms[:, ::2].sum(axis=1) - terms[:, 1::2].sum(axis=1)
        return table
