"""A run on a long chain as plain tensors, with one line along time for each flavour.

Plain arrays do not know the parity of a functional's bond, which a gate needs in order to pass it.
So a flavour's line holds its wire, and then that parity for each of its functionals.
"""

from collections.abc import Iterable, Sequence
from functools import cache, reduce
from itertools import count
from typing import Any

import numpy as np
from quimb.tensor import Tensor

from ..baths import names
from ..baths.influence import TRANSFER, WIRE_PARITY, WIRE_TRACE
from ..common import Array, require_memory
from ..impurity.operators import parities
from ..networks import assembly
from ..networks.tn import Network
from ..slices.gate import Gate
from ..slices.timeline import Timeline
from . import starts
from .brickwork import Brickwork, OnOperator, OnWire, Piece, WireGate
from .operators import LocalOperator, is_odd
from .problem import ChainProblem

_Z = np.diag([1.0, -1])


class ChainNetwork:
    """Lays the tensors down in the order of time. Those of one layer can be absorbed together."""

    def __init__(self, problem: ChainProblem, timeline: Timeline) -> None:
        self.timeline, self.flavours, self.step, self.layer = timeline, problem.flavours, 0, 0
        self.bricks, self.tensors = Brickwork(problem, timeline, np.eye(4)), list[Tensor]()
        self.strings = [timeline.flavour_of.count(f) for f in range(len(self.flavours))]
        self._serials, self.state_is_odd = count(), False
        self.lines = [self._index("line") for _ in self.flavours]
        self._of_gate = cache(lambda gate: self._split(gate.flavours, gate.matrix[None]))
        self._port = cache(_port)
        self.functionals = [
            assembly.functional(x, name, False) for name, x in assembly.named(timeline)
        ]
        arrays = starts.on_wires(problem.rho, np.eye(4), 1e-12)
        trace = reduce(np.matmul, (WIRE_TRACE @ x for x in arrays)).item()
        arrays = arrays[0] / trace, *arrays[1:]
        grown = [np.kron(x, np.eye(2**n)[None, :, :1]) for x, n in zip(arrays, self.strings)]
        self._lay(0, [x[:, :, None] for x in grown], ["INITIAL"])

    def _index(self, kind: str) -> str:
        return f"{kind}{next(self._serials)}"

    def _add(self, flavour: int, array: Array, inds: Sequence[str], tags: Iterable[str]) -> None:
        place = names.step_tag(self.step), names.line_tag(flavour), names.layer_tag(self.layer)
        self.tensors.append(Tensor(array, inds, [*tags, *place]))

    def _lay(self, first: int, arrays: Sequence[Array], tags: list[str], left: str = "") -> None:
        """Put arrays (left, out, in, right) on consecutive lines. A line may begin or end there."""
        for f, array in enumerate(arrays, first):
            right = self._index("link") if f < first + len(arrays) - 1 else ""
            into, self.lines[f] = self.lines[f], self._index("line")
            inds = [left, self.lines[f] * (array.shape[1] > 1), into * (array.shape[2] > 1), right]
            kept = tuple(slice(None) if ix else 0 for ix in inds)
            self._add(f, array[kept], list(filter(None, inds)), tags)
            left = right

    def _parity(self, flavour: int) -> Array:
        """The parity of the functionals' bonds on one line."""
        return np.diag(1 - 2.0 * parities(2 ** self.strings[flavour], self.strings[flavour]))

    def _split(self, flavours: range, matrices: Array) -> list[Array]:
        """Even matrices (left, out, in) on some wires, as one array for each of their lines.

        The middle one holds the numbers. The others pass their wire's values on to it.
        """
        width, middle = len(flavours), (len(flavours) - 1) // 2
        order = 1 + np.arange(2 * width).reshape(2, -1).T.ravel()
        whole = matrices.reshape(-1, *(4,) * 2 * width).transpose(0, *order)
        found = []
        for k, f in enumerate(flavours):
            left, right = len(matrices) * 16**k, 16 ** (width - k - 1)
            array = whole if k == middle else np.eye(16 * (left if k < middle else right))
            array = array.reshape(left if k <= middle else 16 * right, 4, 4, -1)
            passed = [TRANSFER] * (k + 1 if k < middle else width - k - 1)
            odd = np.resize(reduce(np.add.outer, passed, np.zeros(1, int)) % 2, array.shape[-1])
            parity = self._parity(f)
            strings = np.where(odd, parity[..., None], abs(parity)[..., None])
            grown = np.einsum("aoib,stb->aositb", array, strings)
            found.append(grown.reshape(len(array), 4 * len(parity), 4 * len(parity), -1))
        return found

    def _functional(self, number: int) -> str:
        """Add the present site of a functional, and return its physical index."""
        bath, site = self.timeline.attachments[number], self.functionals[number].tensors[self.step]
        site.add_tag([names.line_tag(bath.flavour), names.layer_tag(self.layer)])
        self.tensors.append(site)
        return site.inds[-1]

    def _layer(self, pieces: Iterable[Piece]) -> None:
        self.layer += 1
        for piece in pieces:
            if isinstance(piece, OnWire):
                f, physical = self.timeline.flavour_of[piece.number], self._functional(piece.number)
                port = self._port(
                    self.timeline.flavour_of[: piece.number].count(f), self.strings[f]
                )
                self._lay(f, [port], ["PORT"], physical)
            elif isinstance(piece, OnOperator):
                number, coupling, site = piece.exchange
                parts = np.moveaxis(coupling.dense(len(site.matrices)), -1, 0)
                matrices = np.array([Gate.of_channel(x).matrix for x in parts])
                own = range(piece.first, piece.first + coupling.flavours)
                physical = self._functional(len(self.timeline.on_wires) + number)
                self._lay(piece.first, self._split(own, matrices), ["COUPLING"], physical)
            elif not np.array_equal(piece.matrix, np.eye(len(piece.matrix))):
                self._lay(piece.first, self._of_gate(piece), ["GATE"])

    def advance(self) -> None:
        """Lay down one step."""
        even, (cells, halves) = self.bricks.even(self.step), self.bricks.odd(self.step)
        for pieces in (even, [x for cell in cells for x in cell], halves, even):
            self._layer(pieces)
        self.step += 1

    def insert(self, operator: LocalOperator, number: int, on_ket: bool) -> None:
        """Lay down an even or an odd operator. Its links count its terms."""
        if len(odds := set(map(is_odd, terms := operator.terms or {(): 0j}))) > 1:
            raise ValueError(
                f"operators[{number}] is a sum of even and odd terms, which one network cannot "
                "hold: insert them one at a time, or use correlator"
            )
        support = operator.support or [0]
        lines = range(0 if True in odds else support[0], support[-1] + 1)
        sizes = [4 * 2 ** self.strings[f] for f in lines]
        entries = float(len(terms)) ** 2 * sum(n**2 for n in sizes)
        require_memory(entries, f"The tensors of operators[{number}]", "Give it fewer terms")
        arrays = [np.zeros((len(terms), n, n, len(terms)), complex) for n in sizes]
        for k, (term, coefficient) in enumerate(terms.items()):
            gates = self.bricks.insertion(term, on_ket, self.state_is_odd)
            for f, array in zip(lines, arrays):
                array[k, ..., k] = self._product(f, gates) * (coefficient if f == lines[0] else 1)
        arrays[0] = arrays[0].sum(axis=0, keepdims=True)
        arrays[-1] = arrays[-1].sum(axis=-1, keepdims=True)
        self.layer, self.state_is_odd = self.layer + 1, self.state_is_odd ^ (True in odds)
        self._lay(lines[0], arrays, [f"OP{number}", "KET" if on_ket else "BRA"])
        for f, tensor in zip(lines, self.tensors[-len(lines) :]):
            tensor.add_tag("OPERATOR" if f in support else "SIGN")

    def _product(self, flavour: int, gates: Sequence[WireGate]) -> Array:
        """What gates on single wires do to one line, which an odd one further on has to pass."""
        parity = self._parity(flavour)
        found = np.eye(4 * len(parity))
        for gate in gates:
            if gate.first == flavour:
                found = np.kron(gate.matrix, abs(parity)) @ found
            elif gate.first > flavour and gate.matrix.ravel()[TRANSFER % 2 == 1].any():
                found = np.kron(np.diag(1 - 2 * WIRE_PARITY), parity) @ found
        return found

    def closed(self, open_final: bool) -> Any:
        """The whole network, which ends in the trace or in the indices of the density matrix."""
        self.layer += 1
        for f, (name, line) in enumerate(zip(self.flavours, self.lines)):
            ends = np.kron(np.eye(4), np.eye(2 ** self.strings[f])[:1])
            if not open_final:
                self._add(f, WIRE_TRACE @ ends, [line], ["TRACE"])
                continue
            inds = [f"later{f}", f"ket_{name}", f"bra_{name}", line, f"later{f + 1}"]
            self._add(f, ends.T @ starts.SIGNS, inds, ["FINAL"])
            outer = {"later0": int(self.state_is_odd), f"later{len(self.lines)}": 0}
            self.tensors[-1].isel_(outer)
        last = self.step
        for number, bath in enumerate(self.timeline.attachments):
            for self.step in range(last, bath.influence.steps):
                self._add(bath.flavour, bath.influence.idle, [self._functional(number)], ["CLOSE"])
        return Network(self.tensors, virtual=True, check_collisions=False)


def _port(place: int, strings: int) -> Array:
    """Joins a line to the functional in this `place`, as (physical, out, in, no link)."""
    found = []
    for physical, transfer in enumerate(TRANSFER):
        passed = [_Z] * place + [np.eye(2)[::-1]] + [np.eye(2)] * (strings - place - 1)
        bonds = reduce(np.kron, passed) if transfer % 2 else np.eye(2**strings)
        found.append(np.kron(np.eye(16)[physical].reshape(4, 4).T, bonds))
    return np.array(found)[..., None] + 0j
