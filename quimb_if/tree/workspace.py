"""The arrays, contraction paths and operator tensors that the states of one run share."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from operator import is_not
from typing import Any

import symmray as sr
from quimb.tensor import Tensor
from quimb.utils import LRU

from ..common import Array
from ..tensors.paths import Paths
from ..tensors.symmetric import Symmetric, symmetry_name
from .layout import Layout, SweepOptions
from .legs import Space

OUT = "'"  # marks the outputs of an operator
_KEPT_OPERATORS, _KEPT_PLANS = 16, 64


class Workspace:
    """Holds the options and the layout of a run, and remembers the tensors that it has made."""

    def __init__(self, options: SweepOptions | None = None, layout: Layout | None = None) -> None:
        self.options, self.layout = options or SweepOptions(), layout or Layout()
        self.cast, self.paths = self.options.cast, Paths(self.options.optimize)
        self.plans = LRU(_KEPT_PLANS)  # of measurements
        self._kept = LRU(_KEPT_OPERATORS * self.layout.reaches)
        self._latest: dict[Hashable, tuple[Sequence[Any], IndexMap]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace, (self.options, self.layout)

    def kept(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Return what `make` gives, or gave for this `key` a short while ago."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def latest(
        self, key: Hashable, sources: Sequence[Any], make: Callable[[], "IndexMap"]
    ) -> "IndexMap":
        """Return the one map that is kept under `key`, made anew if its `sources` have changed."""
        if key not in self._latest or any(map(is_not, sources, self._latest[key][0])):
            self._latest[key] = sources, make()
        return self._latest[key][1]

    def contract(self, tensors: Sequence[Tensor]) -> Tensor:
        """Sum over all indices that these tensors share."""
        if len(tensors) == 1:
            return tensors[0]
        inputs = tuple(tensor.inds for tensor in tensors)
        every = [ix for term in inputs for ix in term]
        output = tuple(ix for ix in every if every.count(ix) == 1)
        return Tensor(self.paths.contract([t.data for t in tensors], inputs, output), output)

    def acted(self, tensor: Tensor, matrices: Mapping[str, Symmetric]) -> Tensor:
        """Apply a matrix to each of these indices of a tensor. They keep their names."""
        if not matrices:
            return tensor
        array, axes = tensor.data, list(map(tensor.inds.index, matrices))
        inputs = tensor.inds, *((ix + OUT, ix) for ix in matrices)
        output = tuple(ix + OUT * (ix in matrices) for ix in tensor.inds)
        if array.num_blocks == 1:  # most runs stay in one sector, and need no bookkeeping
            ((sector, block),) = array.blocks.items()
            parts = [each.blocks.get((sector[k],) * 2) for k, each in zip(axes, matrices.values())]
            if all(part is not None for part in parts):
                indices = list(array.indices)
                for axis, matrix in zip(axes, matrices.values()):
                    indices[axis] = matrix.indices[0]
                blocks = {sector: self.paths.contract([block, *parts], inputs, output)}
                return Tensor(array.copy_with(indices=tuple(indices), blocks=blocks), tensor.inds)
        return Tensor(self.paths.contract([array, *matrices.values()], inputs, output), tensor.inds)


class IndexMap:
    """A map from one `Space` to another, which keeps the charge. It caches its blocks.

    `entries` gives the matrix between two lists of positions.
    """

    def __init__(
        self, entries: Callable[[Array, Array], Array], source: Space, target: Space
    ) -> None:
        self.entries, self.source, self.target = entries, source, target
        self._blocks: dict[int, Array] = {}
        self._latest: tuple[Any, Symmetric] = None, None

    def on(self, tensor: Tensor, name: str) -> Symmetric:
        """The matrix that fits the index `name`, with blocks only for the charges that occur."""
        index = tensor.data.indices[axis := tensor.inds.index(name)]
        charges = {sector[axis] for sector in tensor.data.blocks}
        if self._latest[0] != (key := (index.hashkey(), charges)):
            out, blocks = self.target.index, {}
            for charge in charges & out.charges:
                columns = self.source.positions(index, charge)
                if id(columns) not in self._blocks:
                    rows = self.target.positions(out, charge)
                    self._blocks[id(columns)] = self.entries(rows, columns)
                blocks[charge, charge] = self._blocks[id(columns)]
            symmetry = symmetry_name(self.source.modulus)
            array = sr.FermionicArray((out, index.conj()), 0, blocks, symmetry=symmetry)
            self._latest = key, array
        return self._latest[1]


def block_pattern(array: Symmetric) -> Hashable:
    """A key that two arrays share if their blocks lie alike."""
    return array.sectors, tuple(index.hashkey() for index in array.indices)
