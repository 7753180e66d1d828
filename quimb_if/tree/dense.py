"""The dense path: steps of a small state that stays in sector zero and is real in some basis.

It needs no bookkeeping and no complex numbers. Each site has a first leg and one other. Its basis
has as many states, padded with zeros, for each value of the first leg. The state is then one real
array, and a step is one prepared contraction:

       e   k       f   l
       [ m0 ]      [ m1 ]       a matrix on each site
       a   |       b   |
       [---|-gate--]   |        an operator on the first legs
       c   i       d   j
       [     state     ]
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..common import Array
from .legs import FUSED
from .measure import Ends, closing_entries
from .sectors import from_sectors, to_sectors
from .state import TreeState


class DensePath:
    """The dense path of states that are `like` this one, with a sparse basis for each site."""

    def __init__(self, like: TreeState, bases: Sequence[Any]) -> None:
        self.like, self.bases, self.paths = like, bases, like.workspace.paths
        self.dtype = np.float32 if like.workspace.options.dtype == "complex64" else np.float64
        self.firsts = [len(like.charges(first)) for first, _ in like.groups]
        self.shape = tuple(x for n, y in zip(self.firsts, bases) for x in (n, y.shape[1] // n))
        sites = range(len(bases))
        a, c, e, i, k = ([f"{letter}{site}" for site in sites] for letter in "aceik")
        state, output = ([x for pair in zip(*each) for x in pair] for each in ((c, i), (e, k)))
        sizes = dict(zip(state + output, 2 * self.shape)) | dict(zip(a, self.firsts))
        self._step = self.paths.chained([a + c, state, *zip(e, k, a, i)], output, sizes)
        self._readers: dict[bool, tuple[Any, ...]] = {}

    def entered(self, state: TreeState) -> Array | None:
        """The state as a real array; or None, unless it is in sector zero and real in the bases."""
        if list(blocks := to_sectors(state)) != [(0,) * len(self.bases)]:
            return None
        (array,) = blocks.values()
        for basis in self.bases:
            array = (basis.conj().T @ array).T
        if abs(array.imag).max() > 300 * np.finfo(self.dtype).eps * abs(array.real).max():
            return None
        return np.ascontiguousarray(array.real, self.dtype).reshape(self.shape)

    def left(self, array: Array) -> TreeState:
        """The real array as a state again."""
        array, like = array.reshape([basis.shape[1] for basis in self.bases]), self.like
        for basis in self.bases:
            array = (basis @ array).T
        state = from_sectors(like.modulus, like.legs, {(0,) * len(self.bases): array})
        return state.adopted_by(like.workspace)

    def stepped(self, array: Array, gate: Array, matrices: Iterable[Array]) -> Array:
        return self._step(gate, array, *matrices)

    def measure(self, array: Array, ends: Ends) -> tuple[Array, dict[str, Array]]:
        """The same reading that `measured` gives for a tree."""
        has_probes = any(len(rows) > 1 for rows in ends.values())
        if has_probes not in self._readers or self._readers[has_probes][0] is not ends:
            self._readers[has_probes] = ends, *self._reader(ends)
        _, product, (*earlier, last), shape, where, source, spans = self._readers[has_probes]
        closed = product(array.reshape(-1, len(last)), last).view(np.result_type(last, 1j))
        for rows in earlier:
            closed = product(rows, closed)
        found = np.zeros(shape, complex)
        found.flat[where] = closed.flat[source]
        return found[0], {leg: found[span] for leg, span in spans.items()}

    def _reader(self, ends: Ends) -> tuple[Any, ...]:
        """The rows that close each site, and where their products belong in a reading."""
        rows, spans, start = [], {}, 0
        place = output = np.zeros(1, int)
        for group, basis, size in zip(self.like.groups, self.bases, self.firsts):
            end, columns = ends[group[1]], self.like.space(FUSED.join(group)).neutral
            every = np.arange(size * len(end))
            matrix = closing_entries(size, [end], np.asarray)(every, columns) @ basis
            first, own = np.divmod(used := every[matrix.any(axis=1)], len(end))
            rows.append(matrix[used].astype(np.result_type(self.dtype, np.complex64)))
            place, own = np.add.outer(size * place, first).ravel(), (own + start) * (own > 0)
            # Only one probe is read at a time.
            output = np.where(np.outer(output, own), -1, np.add.outer(output, own)).ravel()
            if len(end) > 1:
                spans[group[1]] = slice(start + 1, (start := start + len(end) - 1) + 1)
        source, shape = np.flatnonzero(output >= 0), (start + 1, math.prod(self.firsts))
        rows[-1] = np.ascontiguousarray(rows[-1].T).view(self.dtype)
        product = self.paths.chained(("ij", "jk"), "ik", dict.fromkeys("ijk", 2))
        return product, rows, shape, (output * shape[1] + place)[source], source, spans
