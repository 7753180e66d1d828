"""One step of a chain, as gates on neighbouring sites with the baths between them.

    [ A/2 ]   [ A/2 ]   [ A/2 ]        the even bonds, for half a step
     |   |     |   |     |   |
    IF   [  B  ]   [ B/2 ]   IF        the odd bonds, and the baths
     |   |     |   IF    |   |
     |   |     |   [ B/2 ]   |         a bath halves the gate that it stands in
    [ A/2 ]   [ A/2 ]   [ A/2 ]

This is Strang's splitting, so the error is of second order. The end sites count as the odd
"bonds" -1 and sites - 1, where no other odd bond covers them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial, reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..common import Array
from ..impurity.liouvillian import Liouvillian
from ..impurity.operators import particle_number, without_noise
from ..slices import signs
from ..slices.coupling import Exchange
from ..slices.gate import Gate, MapGate, on_wires
from ..slices.legs import wire_leg
from ..slices.timeline import Timeline
from ..tree.operators import SparseOp
from .operators import Term, as_array, is_odd
from .problem import ChainProblem, on_site

_IDLE = 1e-7  # radians in a whole run: a term that turns by less may be cut away


@dataclass(frozen=True, eq=False)
class WireGate:
    """A matrix on the wires of consecutive flavours from `first` on, as in `Gate.matrix`."""

    first: int
    matrix: Array
    cutoff_share: float = 1.0  # as that of a `SparseOp`

    @property
    def flavours(self) -> range:
        return range(self.first, self.first + len(self.matrix).bit_length() // 2)

    @cached_property
    def operator(self) -> SparseOp:
        rows, columns = np.nonzero(self.matrix)
        moves = on_wires(len(self.flavours), rows, columns).values()
        legs = dict(zip(map(wire_leg, self.flavours), moves))
        return SparseOp(self.matrix[rows, columns], legs, cutoff_share=self.cutoff_share)


class OnWire(NamedTuple):
    """One step of the bath that has this number among those on wires."""

    number: int


class OnOperator(NamedTuple):
    """One step of a bath on an operator of the site whose flavours begin at `first`."""

    first: int
    exchange: Exchange


Piece = WireGate | OnWire | OnOperator


class Contact(NamedTuple):
    """A site with baths, which its `timeline` holds as if the site were the whole impurity."""

    flavours: range
    timeline: Timeline
    on_wires: list[int]  # the numbers that these baths have in the chain
    on_operators: list[int]


def _contacts(problem: ChainProblem, timeline: Timeline) -> dict[int, Contact]:
    sites, found = problem.sites, {}
    for k in sorted({x.flavour // sites.width for x in timeline.attachments}):
        own, kinds = sites.on_sites(k, k), (timeline.on_wires, timeline.on_operators)
        numbers = [[a for a, x in enumerate(kind) if x.flavour in own] for kind in kinds]
        baths = [x for x in timeline.attachments if x.flavour in own]
        frames = {x.frame: on_site(x.frame, sites, k) for x in baths}
        moved = tuple(replace(x, flavour=x.flavour - own[0], frame=frames[x.frame]) for x in baths)
        names, idle = tuple(sites.flavours[f] for f in own), np.zeros((1, *(2**sites.width,) * 2))
        alone = Timeline(names, moved, timeline.grid, idle, timeline.steps_before)
        found[k] = Contact(own, alone, *numbers)
    return found


def _on_each(gauge: Array, wires: int) -> tuple[Array, Array]:
    """The gauge on so many wires together, and its inverse."""
    whole = reduce(np.kron, [gauge] * wires)
    return whole, np.linalg.inv(whole)


class Brickwork:
    """The gates of one segment, for wires that are each held as `gauge` times their values."""

    def __init__(self, problem: ChainProblem, timeline: Timeline, gauge: Array) -> None:
        self.sites, self.timeline, self.centre = problem.sites, timeline, problem.scales.centre
        self.contacts, self._gauges = _contacts(problem, timeline), cache(partial(_on_each, gauge))
        self.hamiltonians = problem.centred(timeline)  # type: ignore[arg-type]
        self.samples = max(len(x) for x in (self.hamiltonians, timeline.jumps) if x is not None)
        self.duration, kept = problem.duration, 4 * self.sites.count
        self._flow, self._turn = lru_cache(kept)(self._exponential), lru_cache(kept)(self._turned)

    @cached_property
    def links(self) -> Array:
        """The rate at which each bond entangles its sites, which the state's cut must follow."""
        terms, jumps = self.hamiltonians, self.timeline.jumps
        if jumps is not None:
            losses = (jumps.conj().mT @ jumps).reshape(
                len(jumps), self.sites.bonds, -1, *terms.shape[2:]
            )
            terms = terms - 0.5j * losses.sum(axis=2)
        return self.sites.links(terms, _IDLE / self.duration)

    def _gauged(self, first: int, matrix: Array, out: bool = True, into: bool = True) -> WireGate:
        gauge, inverse = self._gauges(len(matrix).bit_length() // 2)
        matrix = gauge @ matrix if out else matrix
        return WireGate(first, without_noise(matrix @ inverse if into else matrix))

    def _exponential(self, bond: int, sample: int, duration: float) -> WireGate:
        """The odd bonds give back the zero of energy, which commutes with all that keeps N."""
        own, jumps = self.sites.on_bond(bond), self.timeline.jumps
        hamiltonian = self.centre * (bond % 2) * particle_number(2 ** len(own), len(own))
        if is_inner := 0 <= bond < self.sites.bonds:
            hamiltonian = hamiltonian + self.hamiltonians[sample % len(self.hamiltonians), bond]
        if is_inner and jumps is not None:
            mine = np.split(jumps[sample % len(jumps)], self.sites.bonds)[bond]
            flow = Liouvillian(len(own), hamiltonian, tuple(mine)).flow(duration)
            gate: Gate = MapGate(len(own), array=flow)
        else:
            gate = Gate.unitary(len(own), scipy.linalg.expm(-1j * duration * hamiltonian))
        share = self.links[bond] / self.links.max() if is_inner and self.links[bond] else 1.0
        return replace(self._gauged(own[0], gate.matrix), cutoff_share=float(share))

    def _gates(self, bonds: Iterable[int], step: int, share: float) -> list[WireGate]:
        """The gates of these bonds, for this `share` of a step."""
        moment = step % self.samples, share * self.timeline.grid.widths[step]
        return [self._flow(k, *moment) for k in bonds if self.centre or 0 <= k < self.sites.bonds]

    def even(self, step: int) -> list[WireGate]:
        """Half a step of the even bonds."""
        return self._gates(range(0, self.sites.bonds, 2), step, 0.5)

    def odd(self, step: int) -> tuple[list[list[Piece]], list[WireGate]]:
        """What happens on each odd bond up to the end of its baths, and the gates after those."""
        cells, halves = list[list[Piece]](), list[WireGate]()
        for bond in range(-1, self.sites.count, 2):
            contacts = [self.contacts[k] for k in (bond, bond + 1) if k in self.contacts]
            gates = self._gates([bond], step, 0.5 if contacts else 1.0)
            cells.append([*gates, *(x for each in contacts for x in self._baths(each, step))])
            halves += gates if contacts else []
        return cells, halves

    def _turned(self, first: int, gate: Gate, out: bool, into: bool) -> WireGate:
        return self._gauged(first, gate.matrix, out, into)

    def _baths(self, contact: Contact, step: int) -> Iterator[Piece]:
        """Baths act on plain wires, and on their own modes."""
        first, piece = contact.flavours[0], contact.timeline.slice(step)
        before, after = (
            [OnOperator(first, x._replace(number=contact.on_operators[x.number])) for x in each]
            for each in contact.timeline.exchanges(step)
        )
        yield self._turn(first, piece.early, False, True)
        yield from before
        for turn, layer in zip(piece.turns, piece.layers):
            yield from [self._turn(first, turn, False, False)] if turn else ()
            yield from (OnWire(contact.on_wires[a]) for a in layer)
        yield from after
        yield self._turn(first, piece.late, True, False)

    def insertion(self, term: Term, on_ket: bool, state_is_odd: bool) -> list[WireGate]:
        """The gates that multiply the state by a product, one factor after another."""
        gates = []
        for factor in term[:: -1 if on_ket else 1]:
            sides = signs.insertion(as_array(factor), 1, on_ket, state_is_odd)
            gates.append(self._gauged(factor[0], Gate.sandwich(1, *sides).matrix))
            state_is_odd ^= is_odd([factor])
        return gates
