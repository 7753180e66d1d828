"""The heaviest Fock states of the modes of all baths together, and where each lies in a vector.

Beside each Fock state stands a density matrix of the impurity, as in a hierarchy of equations of
motion. Only those of its entries are kept that the conserved charges allow:

    vector = [ depth 0: rho | depth 1: family, family, ... | depth 2: family, ... | ... ]

The *depth* of a state is its number of quanta. A *family* holds the states that have so many quanta
of each bath and charge. It is a matrix (state, entry), which the modes' own motion does not leave.
None of this depends on the impurity's energies, so a scan of its levels builds it once.
"""

import heapq
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby, pairwise
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ...baths.quanta import Change, Quanta, State
from ...common import Array, require_memory
from ...impurity.liouvillian import Sandwiches
from ...impurity.operators import occupations, parities
from ...slices.legs import Grading
from .spaces import nearly_diagonalised

Moves = tuple[Array, Array, Array]  # the rows, columns and values of a sparse matrix


def entries_of(sandwiches: Sandwiches) -> Moves:
    """The entries of a sum of sandwiches, on a flat density matrix."""
    parts, size = [], len(sandwiches[0][0])
    for left, right in sandwiches:
        (ket_out, ket_in), (bra_in, bra_out) = left.nonzero(), right.nonzero()
        places = np.add.outer(size * ket_out, bra_out), np.add.outer(size * ket_in, bra_in)
        parts.append((*places, np.outer(left[ket_out, ket_in], right[bra_in, bra_out])))
    rows, columns, values = (np.concatenate(x, axis=None) for x in zip(*parts))
    return rows, columns, values


@dataclass(frozen=True)
class Couplings:
    """The baths, with the operator that each hangs on and the charge that this takes away."""

    baths: tuple[Quanta, ...]
    operators: Array = field(compare=False)
    charges: tuple[int, ...]
    grading: Grading
    digest: bytes  # of the operators, so that equal couplings share their hierarchy

    @cached_property
    def entry_charges(self) -> Array:
        """The charge of each entry of a flat density matrix."""
        weights = np.array(self.grading.weights)
        charges = occupations(len(weights), self.operators.shape[-1]) @ weights
        return np.subtract.outer(charges, charges).ravel() % self.grading.modulus

    @cached_property
    def kinds(self) -> list[tuple[int, Array, int, Sandwiches]]:
        """For the modes of one bath and charge: that bath, their places, charge and four terms."""
        found, one = list[Any](), np.eye(self.operators.shape[-1])
        parity = np.diag(1.0 - 2 * parities(len(one), len(self.grading.weights)))
        for k, (bath, operator) in enumerate(zip(self.baths, self.operators)):
            for sign in sorted(set(bath.charges.tolist()), reverse=True):
                a, p = operator if sign >= 0 else operator.conj().T, parity if sign else one
                terms = (a.conj().T @ p, p), (one, a.conj().T), (p @ a, p), (one, p @ a @ p)
                found.append(
                    (k, np.flatnonzero(bath.charges == sign), sign * self.charges[k], terms)
                )
        return found


class Hierarchy:
    """The `size` heaviest states that a steady state uses, those in between, and all singles."""

    def __init__(self, couplings: Couplings, size: int) -> None:
        self.couplings, baths = couplings, couplings.baths
        self.firsts = np.cumsum([0, *(len(x.weights) for x in baths)]).tolist()  # of each bath
        weights = np.concatenate([x.weights for x in baths])
        self.kind_of, charges = np.zeros((2, len(weights)), int)
        for kind, (bath, modes, charge, _) in enumerate(couplings.kinds):
            self.kind_of[self.firsts[bath] + modes] = kind
            charges[self.firsts[bath] + modes] = charge
        self._charges, kinds = charges.tolist(), self.kind_of.tolist()
        self._is_fermion = np.concatenate([x.charges != 0 for x in baths]).tolist()
        kept = {(k,): x for k, x in enumerate(weights)} | self._heaviest(weights, size)
        families = {x: (len(x), sorted(kinds[k] for k in x)) for x in kept}
        self.states = sorted(kept, key=lambda x: (families[x], x))
        self.charges = np.array(list(map(self._charge, self.states)))
        runs = groupby(self.states, families.__getitem__)
        self.ends = np.cumsum([0, *(len(list(run)) for _, run in runs)]).tolist()  # of families
        whole = np.expm1(np.where(self._is_fermion, np.log1p(weights), -np.log1p(-weights)).sum())
        self.left_out = max(1 - sum(x for state, x in kept.items() if state) / whole, 0.0)
        self._eigenbases: dict[bytes, tuple[Array, Array, Array]] = {}

    def _charge(self, state: Iterable[int]) -> int:
        return sum(self._charges[k] for k in state) % self.couplings.grading.modulus

    def _heaviest(self, weights: Array, size: int) -> dict[State, float]:
        """Walk through the states by falling weight. Ties stay together, as symmetries need."""
        order = np.argsort(-weights, kind="stable").tolist()
        costs, found = (-np.log(weights[order])).tolist(), {State(): 1.0}
        queue, last = [(costs[0], State([0]))], np.inf
        used = set(self.couplings.entry_charges.tolist())
        while queue and queue[0][0] < last:
            cost, ranks = heapq.heappop(queue)
            found[state := tuple(sorted(order[k] for k in ranks))] = np.exp(-cost)
            if not (size := size - (self._charge(state) in used)):
                last = min(last, cost + 1e-9)
            top = ranks[-1]
            if (further := top + self._is_fermion[order[top]]) < len(costs):
                heapq.heappush(queue, (cost + costs[further], (*ranks, further)))
            if top + 1 < len(costs):
                heapq.heappush(queue, (cost - costs[top] + costs[top + 1], (*ranks[:-1], top + 1)))
        return found

    @cached_property
    def removals(self) -> tuple[Array, Array, Array, Array]:
        """The entries of all annihilators, as arrays of mode, row, column and value."""
        index, entries = {state: k for k, state in enumerate(self.states)}, []
        for column, state in enumerate(self.states):
            sign = 1
            for k, mode in enumerate(state):
                if state[k - 1 : k] != (mode,):  # each mode once, however many bosons it holds
                    value = sign if self._is_fermion[mode] else state.count(mode) ** 0.5
                    entries.append((mode, index[state[:k] + state[k + 1 :]], column, value))
                sign *= 1 - 2 * self._is_fermion[mode]
        *places, values = np.transpose(entries)
        mode, row, column = np.array(places, int)
        return mode, row, column, values

    @cached_property
    def free(self) -> sp.csr_array:
        """The modes' own motion, sum_kl rates[k, l] a_k^+ a_l."""
        mode, row, column, values = self.removals
        rates = sp.csr_array(scipy.linalg.block_diag(*(x.rates for x in self.couplings.baths)))
        parents, parent = np.unique(row, return_inverse=True)
        shape = len(parents) * rates.shape[0], len(self.states)
        remove = sp.csr_array((values, (parent * rates.shape[0] + mode, column)), shape)
        return sp.csr_array(remove.T @ (sp.kron(sp.eye_array(len(parents)), rates, "csr") @ remove))

    def eigenbasis(self, family: slice) -> tuple[Array, Array, Array]:
        """Diagonalise `free` on one family. A truncation may leave a mode undamped, but no more."""
        free, ends = self.free, self.free.indptr[family.start : family.stop + 1]
        own, matrix = slice(ends[0], ends[-1]), np.zeros((len(ends) - 1,) * 2, complex)
        rows = np.repeat(np.arange(len(matrix)), np.diff(ends))  # far sooner than scipy's slices
        matrix[rows, free.indices[own] - family.start] = free.data[own]
        if (key := matrix.tobytes()) not in self._eigenbases:  # like spins give like families
            values, *vectors = nearly_diagonalised(matrix)
            self._eigenbases[key] = np.minimum(values.real, 0) + 1j * values.imag, *vectors
        return self._eigenbases[key]


class JointLayout:
    """A flat vector of the entries whose charge, with that of their Fock state, is in `totals`."""

    def __init__(self, hierarchy: Hierarchy, totals: frozenset[int]) -> None:
        self.hierarchy, couplings = hierarchy, hierarchy.couplings
        charges, self.sector = np.unique(hierarchy.charges, return_inverse=True)
        summed = np.add.outer(charges, couplings.entry_charges) % couplings.grading.modulus
        self.is_kept = np.isin(summed, list(totals))  # as (sector, entry)
        self.entries = list(map(np.flatnonzero, self.is_kept))
        self.places = self.is_kept.cumsum(axis=1) - 1
        self.starts = np.r_[0, self.is_kept.sum(axis=1)[self.sector].cumsum()]  # of each state
        self.size, self._tunnelling = int(self.starts[-1]), dict[Change | None, list[Array]]()
        self.recent: dict[Hashable, Any] = {}  # solutions, from which the next may start
        require_memory(100.0 * self.size, "The steady state at this bond", "Lower max_bond")

    def lifted(self, entries: Moves, moves: Moves, start: "JointLayout") -> sp.coo_array:
        """A map of the density matrix times one of the Fock states, on the vectors of `start`."""
        out, into, values = entries
        move, entry = sp.csr_array(start.is_kept[:, into])[start.sector[moves[1]]].nonzero()
        rows, columns, factors = (x[move] for x in moves)
        rows = self.starts[rows] + self.places[self.sector[rows], out[entry]]
        columns = start.starts[columns] + start.places[start.sector[columns], into[entry]]
        return sp.coo_array((factors * values[entry], (rows, columns)), (self.size, start.size))

    def on_impurity(self, entries: Moves, start: "JointLayout") -> sp.coo_array:
        every = np.arange(len(self.sector))
        return self.lifted(entries, (every, every, np.ones(len(every))), start)

    def tunnelling(self, change: Change | None = None) -> list[sp.csr_array]:
        """The terms of L, or of a derivative, that absorb a quantum, and those that emit one."""
        if change not in self._tunnelling:
            hierarchy, halves = self.hierarchy, (list[sp.coo_array](), list[sp.coo_array]())
            mode, fewer, more, values = hierarchy.removals
            terms = np.hstack([x.terms(change) for x in hierarchy.couplings.baths])
            for kind, (*_, sandwiches) in enumerate(hierarchy.couplings.kinds):
                for k, sandwich in enumerate(sandwiches):
                    mine = (hierarchy.kind_of[mode] == kind) & (terms[k, mode] != 0)
                    rows, columns = (fewer, more) if k < 2 else (more, fewer)
                    moves = rows[mine], columns[mine], values[mine] * terms[k, mode[mine]]
                    halves[k // 2].append(self.lifted(entries_of((sandwich,)), moves, self))
            self._tunnelling[change] = list(map(_summed, halves))
        return self._tunnelling[change]

    @cached_property
    def of_baths(self) -> sp.csr_array:
        """All of L but the impurity's own terms."""
        free = sp.coo_array(self.hierarchy.free)
        one = np.eye(self.hierarchy.couplings.operators.shape[-1])
        own = self.lifted(entries_of(((one, one),)), (free.row, free.col, free.data), self)
        return sum(self.tunnelling(), sp.csr_array(own))

    @cached_property
    def depths(self) -> list[tuple[slice, list[tuple], sp.csr_array, sp.csr_array]]:
        """For each depth: its part of a vector, its families, and its rows of `tunnelling`.

        A family is its part of a vector, its sector, and its `eigenbasis`.
        """
        found, states = [], self.hierarchy.states
        for _, ends in groupby(pairwise(self.hierarchy.ends), lambda x: len(states[x[0]])):
            parts = [(slice(*self.starts[[a, b]].tolist()), a, b) for a, b in ends]
            families = [
                (part, int(self.sector[a]), *self.hierarchy.eigenbasis(slice(a, b)))
                for part, a, b in parts
                if part.stop > part.start
            ]
            rows = slice(parts[0][0].start, parts[-1][0].stop)
            absorbing, emitting = (x[rows] for x in self.tunnelling())
            found.append((rows, families, absorbing, emitting))
        return found


def _summed(matrices: list[sp.coo_array]) -> sp.csr_array:
    values, *places = map(np.concatenate, zip(*((x.data, x.row, x.col) for x in matrices)))
    return sp.csr_array((values, tuple(places)), matrices[0].shape)
