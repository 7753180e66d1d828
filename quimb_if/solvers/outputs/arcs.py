"""Correlators of any two operators in imaginary time, from the two arcs of the circle."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...common.checks import Array
from ...common.memory import require_memory
from ...engine.overlap import overlap
from ...engine.sweep import Sweep
from ...impurity.operators import parities
from ...slices import signs

_NEGLIGIBLE = 1e-3  # of the state's cutoff; where little is conserved, most entries are smaller
_WORK = 6.0  # numbers for each entry, at worst


class _Cut(NamedTuple):
    tau: float
    joined: sp.csr_array  # from the operator on the bras to that on the kets
    pending: tuple[Array, Array]  # the half steps that the long and the short arc still lack


class Arcs:
    """<A(tau) B> = Tr[exp(-(beta - tau) H) A exp(-tau H) B], with the places of A and B open."""

    def __init__(self, beta: float, flavours: int) -> None:
        self.beta, self.flavours, self._cuts = beta, flavours, list[_Cut]()

    def add(self, share: float, short: Sweep, long: Sweep) -> None:
        """The short arc is this `share` of the circle."""
        position, sign = signs.wire_map(self.flavours, long.state.levels)
        size, place = len(position), np.argsort(position.ravel()).astype(np.int32)
        entries = _WORK * size**4 / (1 if long.state.levels == 1 else 2**self.flavours)
        require_memory(entries, "The correlators of this impurity", "Use fewer flavours or levels")
        joined = overlap(long.boundary, long.state, short.state)
        cutoff = long.boundary.comb.truncation.cutoff if long.boundary.comb else 0.0
        kept = abs(joined.values) > _NEGLIGIBLE * cutoff * abs(joined.values).max()
        kets, bras = np.divmod(place[[joined.rows[kept], joined.columns[kept]]], size)
        values = joined.values[kept] * sign[kets, bras].prod(axis=0)
        where = kets[0] * size + kets[1], bras[1] * size + bras[0]
        first, second = (
            x.pending.sandwiches[0][0] if x.pending else np.eye(size) for x in (long, short)
        )
        matrix = sp.csr_array((values, where), shape=(size**2,) * 2)
        self._cuts.insert(0, _Cut(share * self.beta, matrix, (first, second)))

    @property
    def times(self) -> Array:
        near = np.array([cut.tau for cut in self._cuts])
        return np.r_[near, self.beta - near[-2::-1]]

    def correlators(self, first: Array, second: Array, *, odd: bool) -> Array:
        """<first[a](tau) second[b]> as (`times`, a, b)."""
        near, far = (self._near(*pair, odd) for pair in ((first, second), (second, first)))
        return np.concatenate([near, far[-2::-1].swapaxes(1, 2)])

    def _near(self, first: Array, second: Array, odd: bool) -> Array:
        one = np.eye(first.shape[-1])[None]
        parity = 1 - 2 * odd * parities(first.shape[-1], self.flavours)
        first, second = np.vstack([one, first * parity]), np.vstack([one, parity[:, None] * second])
        found = []
        for _, joined, (long, short) in self._cuts:
            kets, bras = long.conj().T @ first @ short, short.conj().T @ second @ long
            values = kets.reshape(len(kets), -1) @ (joined @ bras.reshape(len(bras), -1).T)
            found.append(values[1:, 1:] / values[0, 0])
        return np.array(found)
