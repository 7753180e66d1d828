"""The bond: the heaviest Fock states of modes that hold any number, and have no charge or sign."""

import heapq
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln

from ...common import Array, tuned

# A slow bath fills its heaviest mode far beyond what the weights suggest, so no state is too light.
_LEAST_WEIGHT = 1e-250
_TERMS = 60  # of one mode's series of weights


@dataclass(frozen=True, eq=False)
class BosonBasis:
    """Fock states of bosons as `table[state, mode]`. The vacuum is first, then the heaviest."""

    table: Array

    @classmethod
    def heaviest(cls, weights: Array, size: int, cutoff: float = 0.0) -> "BosonBasis":
        """The `size` states of largest prod weight^n / sqrt(n!), down to a relative `cutoff`."""
        costs, found = -np.log(weights), list[tuple[int, ...]]()
        limit = costs[:1].sum() - np.log(max(cutoff, _LEAST_WEIGHT))
        queue = [(0.0, (0,) * len(weights), 0)]
        while queue and len(found) < size and queue[0][0] < limit:
            cost, state, last = heapq.heappop(queue)
            found.append(state)
            for k in range(last, len(weights)):
                more = (*state[:k], state[k] + 1, *state[k + 1 :])
                heapq.heappush(queue, (cost + costs[k] + np.log(more[k]) / 2, more, k))
        table = np.array(found, np.int16).reshape(len(found), -1)
        return cls(table[:, : np.count_nonzero(table.any(axis=0))])

    @classmethod
    def with_folded(cls, weights: Array, size: int, cutoff: float) -> tuple["BosonBasis", int]:
        """The bond's states and then the next heaviest, and how many of them the bond has.

        Each mode that is folded in has its own state in the bond, so that probes read all of them.
        """
        kept = cls.heaviest(weights, size, cutoff)
        wider = cls.heaviest(weights, tuned.FOLDED * (size := len(kept)))
        modes = max(kept.modes, min(wider.modes, int(size * tuned.MOST_SINGLES)))
        table = cls.heaviest(weights[:modes], tuned.FOLDED * size).table
        return cls(table[np.argsort(table.sum(axis=1) > 1, kind="stable")]), size

    def __len__(self) -> int:
        return len(self.table)

    @property
    def modes(self) -> int:
        return self.table.shape[1]

    def first(self, count: int) -> "BosonBasis":
        return BosonBasis(self.table[:count])

    def left_out(self, weights: Array) -> float:
        """The share of all states' weight that it lacks. The vacuum does not count."""
        if not weights.size:
            return 0.0
        most = max(_TERMS, self.table.max(initial=0))
        series = np.cumprod(weights[:, None] / np.sqrt(np.arange(1, most + 1)), axis=1)
        each = np.c_[np.ones(len(weights)), series][np.arange(self.modes), self.table[1:]]
        whole = np.expm1(np.log1p(series.sum(axis=1)).sum())
        return float(max(1 - each.prod(axis=1).sum() / whole, 0.0))

    @cached_property
    def lower(self) -> Array:
        """The state with one quantum less, as `lower[state, mode]`; -1 where that mode is empty."""
        index = {row.tobytes(): k for k, row in enumerate(self.table)}
        less = self.table[:, None] - np.eye(self.modes, dtype=self.table.dtype)
        places = [[index.get(row.tobytes(), -1) for row in rows] for rows in less]
        return np.array(places, int).reshape(self.table.shape)

    @cached_property
    def _annihilators(self) -> sp.csr_array:
        """The annihilators of all modes, stacked one above the other."""
        states, modes = np.nonzero(self.table)
        where = modes * len(self) + self.lower[states, modes], states
        values = np.sqrt(self.table[states, modes].astype(float))
        return sp.csr_array((values, where), shape=(self.modes * len(self), len(self)))

    def taking(self, amplitudes: Array) -> Array:
        """sum_k amplitudes[k] a_k. Its transpose creates."""
        return (sp.kron(amplitudes[None], sp.eye_array(len(self))) @ self._annihilators).toarray()

    def moving(self, matrix: Array) -> Array:
        """sum_kl matrix[k, l] a_k^+ a_l."""
        stacked = self._annihilators
        return (stacked.T @ (sp.kron(matrix, sp.eye_array(len(self)), "csr") @ stacked)).toarray()

    def lifted(self, moves: Array) -> Array:
        """A map of the modes, as one of the states."""
        found, sizes = np.eye(len(self), dtype=moves.dtype), self.table.sum(axis=1)
        for size in range(1, sizes.max() + 1):
            states = np.flatnonzero(sizes == size)
            first, roots = self.table[states].argmax(axis=1), np.sqrt(self.table[states] + 0.0)
            # Expanded along one quantum of each column, as a permanent is.
            less = found[self.lower[states][..., None], self.lower[states, first]]
            summed = (roots[..., None] * less * moves[:, first]).sum(axis=1)
            found[states[:, None], states] = summed / roots.max(axis=1)
        return found

    @cached_property
    def _descents(self) -> tuple[Array, Array, Array, Array]:
        """All pairs of states of which one contains the other, their difference, and its factor."""
        index = {row.tobytes(): k for k, row in enumerate(self.table)}
        rows, columns = np.nonzero((self.table[:, None] <= self.table).all(axis=-1))
        rest = np.array([index[x.tobytes()] for x in self.table[columns] - self.table[rows]])
        logs = gammaln(self.table + 1.0).sum(axis=1)
        return rows, columns, rest, np.exp((logs[columns] - logs[rows]) / 2 - logs[rest])

    def displacing(self, amplitudes: Array) -> Array:
        """exp(sum_k amplitudes[..., k] a_k)."""
        rows, columns, rest, factors = self._descents
        found = np.zeros((*amplitudes.shape[:-1], len(self), len(self)), amplitudes.dtype)
        powers = (amplitudes[..., None, :] ** self.table).prod(axis=-1)
        found[..., rows, columns] = factors * powers[..., rest]
        return found
