"""The state between two slices, whole: one array for each combination of charge sectors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
from autoray import do, to_numpy
from quimb.tensor.contraction import array_contract_expression

from ..common.checks import Array
from ..influence.blocks import join
from ..influence.sites import NO_BOND, WIRE_CHARGE, Bond
from . import signs
from .baths import BathStep, Cast, as_is
from .gate import Gate
from .readout import Readout

Key = tuple[int, ...]
_CHUNK = 2**15  # numbers that stay in the processor's cache while several sites act on them
_WIRE_CHARGES = WIRE_CHARGE.tolist()


@dataclass(frozen=True, eq=False)
class ExactState:
    """`blocks[sectors]` has one axis per flavour, over its wire and fused bond."""

    bonds: tuple[Bond, ...]
    blocks: dict[Key, Array]
    cast: Cast = as_is
    optimize: Any = "optimal"
    discarded_weight: float = 0.0

    @classmethod
    def product(cls, wires: Array, bonds: Sequence[Bond], vectors: Sequence[Array]) -> "ExactState":
        """`wires` times one vector over the neutral states of each bond."""
        leads = np.ones(())
        for vector in vectors:
            leads = np.multiply.outer(leads, vector)
        values = signs.wire_values(len(bonds))
        pieces = {
            (tuple(values[k].tolist()), (0,) * len(bonds)): wires[k] * leads
            for k in np.flatnonzero(wires)
        }
        return cls(tuple(bonds), {})._assembled(pieces)

    def converted(self, cast: Cast, optimize: Any = "optimal") -> "ExactState":
        blocks = {key: cast(to_numpy(block).astype(complex)) for key, block in self.blocks.items()}
        return replace(self, blocks=blocks, cast=cast, optimize=optimize)

    def norm(self) -> float:
        flat = (block.reshape(-1) for block in self.blocks.values())
        return float(np.sqrt(sum(abs(complex(do("vdot", x, x))) for x in flat)))

    def read(self, readouts: Sequence[Readout]) -> Array:
        result = np.zeros([readout.size for readout in readouts], complex)
        for sectors, block in self.blocks.items():
            if all(sector in readout.parts for sector, readout in zip(sectors, readouts)):
                outputs, states, matrices = zip(*(r.parts[s] for s, r in zip(sectors, readouts)))
                block = to_numpy(block[np.ix_(*states)])
                for matrix in matrices:
                    block = block.transpose(*range(1, block.ndim), 0)
                    block = block if matrix is None else block @ matrix.T
                result[np.ix_(*outputs)] += block
        return result

    def after_baths(self, steps: Sequence[BathStep], *, backwards: bool = False) -> "ExactState":
        """`backwards` applies the transpose, for one uniform site per flavour."""
        bonds, blocks = tuple(step.right for step in steps), {}
        for sectors, block in self.blocks.items():
            if not all(bond.sector_size(sector) for bond, sector in zip(bonds, sectors)):
                continue
            if all(len(step.sites) < 2 for step in steps):
                active = tuple(f for f, step in enumerate(steps) if step.sites)
                matrices = [steps[f].block(0, sectors[f]) for f in active]
                matrices = [matrix.T for matrix in matrices] if backwards else matrices
                shapes = tuple(tuple(x.shape) for x in (block, *matrices))
                if active:
                    block = _expression(active, shapes, self.optimize)(block, *matrices)
            else:
                for step, sector in zip(steps, sectors):
                    block = _apply_to_first_axis(step, sector, block)
            blocks[sectors] = block
        return replace(self, bonds=bonds, blocks=blocks)

    def after_gate(self, gate: Gate) -> "ExactState":
        if gate.is_diagonal:
            return replace(
                self, blocks={k: x * self._phases(gate, k) for k, x in self.blocks.items()}
            )
        values, strides = signs.wire_values(len(self.bonds)), 4 ** np.arange(len(self.bonds))[::-1]
        by_charges: dict[Key, dict[Key, Array]] = {}
        for (wires, charges), piece in self._pieces():
            by_charges.setdefault(charges, {})[wires] = piece
        pieces = {}
        for charges, found in by_charges.items():
            columns = np.array(list(found)) @ strides
            rows = np.flatnonzero(gate.matrix[:, columns].any(axis=1))
            sign = signs.crossing(values, charges)
            matrix = sign[rows, None] * gate.matrix[rows][:, columns] * sign[columns]
            stacked = do("stack", list(found.values()), like=next(iter(found.values())))
            result = self.cast(matrix) @ stacked.reshape(len(found), -1)
            for wires, piece in zip(values[rows].tolist(), result):
                pieces[tuple(wires), charges] = piece.reshape(stacked.shape[1:])
        return self._assembled(pieces)

    def _phases(self, gate: Gate, sectors: Key) -> Array:
        if gate.cache.get("for") != (self.bonds, self.cast):
            gate.cache["for"], gate.cache["phases"] = (self.bonds, self.cast), {}
        if sectors not in gate.cache["phases"]:
            phases = gate.diagonal
            for axis, (bond, sector) in enumerate(zip(self.bonds, sectors)):
                phases = np.repeat(phases, [bond.size(sector - q) for q in _WIRE_CHARGES], axis)
            gate.cache["phases"][sectors] = self.cast(phases)
        return gate.cache["phases"][sectors]

    def _pieces(self) -> Iterator[tuple[tuple[Key, Key], Array]]:
        """The parts of each block with fixed wires, and so with fixed bond charges."""
        for sectors, block in self.blocks.items():
            for choice in product(*map(_filled_wires, self.bonds, sectors)):
                wires, charges, slices = zip(*choice)
                yield (wires, charges), block[slices]

    def _assembled(self, pieces: dict[tuple[Key, Key], Array]) -> "ExactState":
        by_sectors: dict[Key, dict[Key, Array]] = {}
        for (wires, charges), piece in pieces.items():
            sectors = tuple(q + _WIRE_CHARGES[w] for w, q in zip(wires, charges))
            by_sectors.setdefault(sectors, {})[wires] = piece
        return replace(self, blocks={k: self._nested(k, found) for k, found in by_sectors.items()})

    def _nested(self, sectors: Key, found: dict[Key, Array]) -> Array:
        """Join pieces axis by axis, without writing into an array, which jax forbids."""
        for axis in reversed(range(len(sectors))):
            filled = _filled_wires(self.bonds[axis], sectors[axis])
            joined = {}
            for head, sample in {wires[:-1]: piece for wires, piece in found.items()}.items():
                parts = []
                for wire, _, where in filled:
                    if (part := found.get((*head, wire))) is None:
                        shape = (
                            *sample.shape[:axis],
                            where.stop - where.start,
                            *sample.shape[axis + 1 :],
                        )
                        part = self.cast(np.zeros(shape, complex))
                    parts.append(part)
                joined[head] = join(parts, axis)
            found = joined
        return found[()]


def impurity_alone(wires: Array) -> ExactState:
    flavours = len(wires).bit_length() // 2
    return ExactState.product(wires, [NO_BOND] * flavours, [np.ones(1)] * flavours)


@lru_cache(maxsize=256)
def _filled_wires(bond: Bond, sector: int) -> list[tuple[int, int, slice]]:
    """Wire, bond charge and place of each non-empty part of a sector."""
    parts = zip(range(4), _WIRE_CHARGES, bond.wire_slices(sector))
    return [(wire, sector - q, where) for wire, q, where in parts if where.stop > where.start]


@lru_cache(maxsize=256)
def _expression(active: Key, shapes: tuple[Key, ...], optimize: Any) -> Any:
    """quimb orders the contraction of a block with its sites once for each shape."""
    axes = range(len(shapes[0]))
    inputs = [[f"in{f}" for f in axes], *([f"out{f}", f"in{f}"] for f in active)]
    output = [f"out{f}" if f in active else f"in{f}" for f in axes]
    return array_contract_expression(inputs, output, shapes=shapes, optimize=optimize)


def _apply_to_first_axis(step: BathStep, sector: int, block: Array) -> Array:
    """Advance the first axis, and move it to the end."""
    columns = block.reshape(block.shape[0], -1)
    if not isinstance(block, np.ndarray):
        return step.apply(sector, columns).T.reshape(*block.shape[1:], -1)
    width = max(16, _CHUNK // len(block))
    result = np.empty((columns.shape[1], step.right.sector_size(sector)), block.dtype)
    for k in range(0, len(result), width):
        result[k : k + width] = step.apply(sector, columns[:, k : k + width]).T
    return result.reshape(*block.shape[1:], -1)
