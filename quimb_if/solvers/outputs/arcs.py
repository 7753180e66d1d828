"""Correlators of any two operators in imaginary time, from the two arcs of the circle.

    <A(tau) B> = Tr[exp(-(beta - tau) H) A exp(-tau H) B] = Tr[long^+ A short B],

where `long` and `short` are the states of one sweep after beta - tau and after tau.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ...common import Array, require_memory
from ...engine.sweep import Sweep
from ...impurity.operators import parities
from ...slices import signs
from ...slices.gate import Gate
from ...slices.legs import MODE_LEGS, wire_leg
from ...tree.measure import overlap

_NEGLIGIBLE = 1e-3  # of the state's cutoff; where little is conserved, most entries are smaller
_WORK = 6.0  # numbers for each entry, at worst

# Is called at each cut of the circle, with the short arc's share of it, the short and the long arc.
Visitor = Callable[[float, Sweep, Sweep], None]


class _Cut(NamedTuple):
    tau: float
    joined: sp.csr_array  # from the operator on the bras to that on the kets
    pending: tuple[Array, Array]  # the half steps that the long and the short arc still lack


class Arcs:
    """Joins the arcs with the places of A and B open, so that one sweep serves all operators."""

    def __init__(self, beta: float, flavours: int) -> None:
        self.beta, self.flavours, self._cuts = beta, flavours, list[_Cut]()

    def add(self, share: float, short: Sweep, long: Sweep) -> None:
        """The short arc is this `share` of the circle."""
        size = long.timeline.dimension
        entries = _WORK * size**4 / (1 if size == 2**self.flavours else 2**self.flavours)
        require_memory(entries, "The correlators of this impurity", "Use fewer flavours")
        first, second = (x.pending.stored if x.pending else np.eye(size) for x in (long, short))
        joined = self._joined(short, long, open_modes=True)
        self._cuts.insert(0, _Cut(share * self.beta, joined, (first, second)))

    def _joined(self, short: Sweep, long: Sweep, *, open_modes: bool) -> sp.csr_array:
        levels = long.timeline.dimension >> self.flavours if open_modes else 1
        position, sign = signs.wire_map(self.flavours, levels)
        size, place = len(position), np.argsort(position.ravel()).astype(np.int32)
        legs = [*map(wire_leg, range(self.flavours)), *MODE_LEGS * (levels > 1)]
        rows, columns, values = overlap(long.state, short.state, legs)
        cutoff = long.truncation.cutoff if long.truncation else 0.0
        kept = abs(values) > _NEGLIGIBLE * cutoff * abs(values).max()
        kets, bras = np.divmod(place[[rows[kept], columns[kept]]], size)
        values = values[kept] * sign[kets, bras].prod(axis=0)
        where = kets[0] * size + kets[1], bras[1] * size + bras[0]
        return sp.csr_array((values, where), shape=(size**2,) * 2)

    def correlators(self, first: Array, second: Array, *, odd: bool) -> Array:
        """<first[a](tau) second[b]> as (time, a, b), at the times of the cuts and their images."""
        near, far = (self._near(*pair, odd) for pair in ((first, second), (second, first)))
        return np.concatenate([near, far[-2::-1].swapaxes(1, 2)])

    def _near(self, first: Array, second: Array, odd: bool) -> Array:
        one = np.eye(first.shape[-1])[None]
        parity = 1 - 2 * odd * parities(first.shape[-1], self.flavours)
        first, second = np.vstack([one, first * parity]), np.vstack([one, parity[:, None] * second])
        found = []
        for cut in self._cuts:
            kets, bras = self._as_rows(cut, first, second)
            values = kets @ (cut.joined @ bras.T)
            found.append(values[1:, 1:] / values[0, 0])
        return np.array(found)

    def _as_rows(self, cut: _Cut, first: Array, second: Array) -> tuple[Array, Array]:
        long, short = cut.pending
        kets, bras = long.conj().T @ first @ short, short.conj().T @ second @ long
        return kets.reshape(len(kets), -1), bras.reshape(len(bras), -1)


class ArcsBesideModes(Arcs):
    """Arcs for an oscillator of many levels, where open places for A and B would take levels^4.

    Only the flavours' places do. On the modes the operators are sums over a few matrices, and each
    pair of those is inserted by itself. `sweep` goes round the circle again for any others.
    """

    def __init__(self, beta: float, flavours: int, sweep: Callable[[Visitor], object]) -> None:
        super().__init__(beta, flavours)
        self._sweep, self._basis = sweep, np.zeros((0, 0, 0))

    def _on_modes(self, operators: Array) -> Array:
        """Regroup operators as (operator, entry on the flavours, entry on the oscillators)."""
        size, levels = 2**self.flavours, operators.shape[-1] >> self.flavours
        blocks = operators.reshape(-1, levels, size, levels, size)
        return blocks.transpose(0, 2, 4, 1, 3).reshape(-1, size**2, levels**2)

    def correlators(self, first: Array, second: Array, *, odd: bool) -> Array:
        levels = first.shape[-1] >> self.flavours
        parts = self._on_modes(np.concatenate([first, second])).reshape(-1, levels**2)
        known = self._basis.reshape(-1, levels**2)
        # The basis is real, since a real problem is swept in real numbers.
        wanted = np.vstack([known, np.eye(levels).ravel(), parts.real, parts.imag])
        wanted = wanted[wanted.any(axis=1)]
        basis = scipy.linalg.orth((wanted.T / np.linalg.norm(wanted, axis=1)), 1e-10).T
        if len(basis) > len(known):
            self._basis, self._cuts = basis.reshape(-1, levels, levels), []
            self._sweep(self.add)
        return super().correlators(first, second, odd=odd)

    def add(self, share: float, short: Sweep, long: Sweep) -> None:
        (short := short.fork()).settle()
        (long := long.fork()).settle()
        inserted = [np.kron(x, np.eye(2**self.flavours)) for x in self._basis]

        def block(on_ket: Array, on_bra: Array) -> sp.csr_array:
            (kicked := short.fork()).apply(Gate.sandwich(self.flavours, on_ket, on_bra))
            return self._joined(kicked, long, open_modes=False)

        joined = sp.block_array([[block(x, y) for y in inserted] for x in inserted], format="csr")
        self._cuts.insert(0, _Cut(share * self.beta, joined, (None, None)))

    def _as_rows(self, cut: _Cut, first: Array, second: Array) -> tuple[Array, Array]:
        basis = self._basis.reshape(len(self._basis), -1)
        kets, bras = ((basis @ self._on_modes(x).mT).reshape(len(x), -1) for x in (first, second))
        return kets, bras
