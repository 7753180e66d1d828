"""Gates, sites and closings as the fermionic tensors that act on a state."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import symmray as sr
from quimb.tensor import Tensor

from ..common.checks import Array
from ..common.memory import require_memory
from ..influence.sites import WIRE_CHARGE
from ..slices import signs
from ..slices.gate import PARITY_LEG, Entries
from ..tensors.splitting import Truncation
from ..tensors.symmetric import Symmetric, from_entries, symmetry_name
from .charges import Grading, Space
from .state import CHARGE_LEG, State, is_even

Cast = Callable[[Array], Array]  # from numpy to the arrays that a sweep works with
OUT = "'"  # marks a gate's outputs


class LegOperator:
    """A map from one leg of the state to another, which keeps the charge. It caches its blocks.

    `entries` gives the matrix between two lists of positions.
    """

    def __init__(
        self, entries: Callable[[Array, Array], Array], source: Space, target: Space
    ) -> None:
        self.entries, self.source, self.target = entries, source, target
        self._blocks: dict[int, Array] = {}
        self._latest: tuple[Any, Symmetric] = None, None

    def on(self, tensor: Tensor, name: str) -> Symmetric:
        """The matrix that fits the leg `name`, with blocks only for the charges that occur."""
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
            self._latest = (
                key,
                sr.FermionicArray((out, index.conj()), 0, blocks, symmetry=symmetry),
            )
        return self._latest[1]


def closing_entries(ends: Sequence[Array], cast: Cast) -> Callable[[Array, Array], Array]:
    """Closes the bonds of one leg, and leaves its wire, if it has one.

    The first row of each of `ends` closes a bond, and the others probe it. Output 0 closes all
    bonds; then comes each probe, with the other bonds closed.
    """
    counts, shape = [len(end) - 1 for end in ends], (4, *(end.shape[1] for end in ends))
    firsts, outputs = np.cumsum([0, *counts]), 1 + sum(counts)

    def entries(rows: Array, columns: Array) -> Array:
        wires_out, output = np.divmod(rows, outputs)
        wires, *states = np.unravel_index(columns, shape)
        matrix = wires_out[:, None] == wires
        for end, first, state in zip(ends, firsts, states):
            row = (output - first) * ((output > first) & (output < first + len(end)))
            matrix = matrix * end[row[:, None], state]
        return cast(matrix)

    return entries


@dataclass(frozen=True, eq=False)
class ChargeLeg:
    """The states of the leg `c*`, in symmray's order."""

    charges: Array
    open_legs: dict[str, Array]
    is_leg: bool

    @classmethod
    def of(cls, state: State) -> "ChargeLeg":
        if CHARGE_LEG not in (first := state.spine[0]).inds:
            return cls(np.zeros(1, int), {}, False)
        index = first.data.indices[first.inds.index(CHARGE_LEG)]
        if not state.open_legs:
            return cls(np.array(list(index.charges)), {}, True)
        # symmray drops a charge once its blocks are gone.
        legs = dict(state.open_legs)
        kept = np.isin(charges := legs.pop(CHARGE_LEG), list(index.charges))
        return cls(charges[kept], {name: values[kept] for name, values in legs.items()}, True)


def gate_tensor(
    entries: Entries, grading: Grading, charge_leg: ChargeLeg
) -> tuple[Tensor, dict[str, Array]]:
    """A gate as one tensor, and the open legs of the state after it.

    It acts on `c*` too, if it changes the charge or has legs. Those that the state has are summed.
    """
    flavours, modulus = len(grading.weights), grading.modulus
    out, into = (signs.wire_values(flavours)[x] for x in (entries.rows, entries.columns))
    added = (WIRE_CHARGE[out] - WIRE_CHARGE[into]) @ np.array(grading.weights) % modulus
    wires = [(f"w{f}", grading.space(f, [None]).charges[0]) for f in range(flavours)]
    outputs = [(name + OUT, leg, at) for (name, leg), at in zip(wires, out.T)]
    inputs = [(name, leg, at) for (name, leg), at in zip(wires, into.T)]
    for name, (after, before, shape) in entries.even.items():
        outputs.append((name + OUT, np.zeros(shape[0], int), after))
        inputs.append((name, np.zeros(shape[1], int), before))
    values, legs = entries.values, {}
    if added.any() or entries.legs:
        known = charge_leg.open_legs | {PARITY_LEG: charge_leg.charges % 2}
        require_memory(
            float(len(values)) * len(charge_leg.charges), "These open legs", "Open fewer"
        )
        meets = np.ones((len(values), len(charge_leg.charges)), bool)
        for name in known.keys() & entries.legs.keys():
            meets &= entries.legs[name][:, None] == known[name]
        entry, before = np.nonzero(meets)
        legs = {CHARGE_LEG: (charge_leg.charges[before] - added[entry]) % modulus}
        legs |= {
            name: x[before] for name, x in charge_leg.open_legs.items() if name not in entries.legs
        }
        legs |= {name: x[entry] for name, x in entries.legs.items() if name not in known}
        states, after = np.unique(np.array(list(legs.values())).T, axis=0, return_inverse=True)
        require_memory(
            len(states) * len(charge_leg.charges) * 8.0**flavours / 3,
            "These open legs",
            "Open fewer",
        )
        legs, values = dict(zip(legs, states.T)), values[entry]
        outputs, inputs = (
            [(name, leg, at[entry]) for name, leg, at in x] for x in (outputs, inputs)
        )
        outputs.insert(0, (CHARGE_LEG + OUT, legs[CHARGE_LEG], after.ravel()))
        inputs[:0] = [(CHARGE_LEG, charge_leg.charges, before)] * charge_leg.is_leg
    if entries.even:
        size = math.prod(math.prod(leg.shape) for leg in entries.even.values())
        require_memory(size * 6.0**flavours, "A gate on these bosons", "Use fewer levels")
    # With the inputs in reverse, a fermionic array acts as the plain matrix.
    inds, charges, where = zip(*outputs, *inputs[::-1])
    return Tensor(from_entries(where, values, charges, len(inputs), modulus), inds), legs


def gate_sites(tensor: Tensor, flavours: Sequence[int], cutoff: float) -> list[Tensor]:
    """One tensor for each flavour, all isometries but that of the last listed."""
    sites, options = list[Tensor](), Truncation(None, cutoff).options([])
    for flavour in flavours[:-1]:
        first = [CHARGE_LEG, *filter(is_even, tensor.inds)]
        names = product([f"w{flavour}", *first * (flavour == 0)], ("", OUT))
        mine = {name + mark for name, mark in names} | {f"g{len(sites) - 1}"}
        left = [ix for ix in tensor.inds if ix in mine]
        site, tensor = tensor.split(
            left, absorb="right", bond_ind=f"g{len(sites)}", get="tensors", **options
        )
        sites.append(site)
    return [*sites, tensor]


def diagonal_like(state: State, diagonal: Array, cast: Cast) -> Tensor:
    """What multiplies a whole state entry by entry, however its legs are fused."""
    (tensor,) = state.spine
    wires = [
        (int(ix.split(",")[0][1:]), axis) for axis, ix in enumerate(tensor.inds) if ix[0] == "w"
    ]
    diagonal, blocks = diagonal.transpose([flavour for flavour, _ in wires]), {}
    diagonal = diagonal.reshape([4 if ix[0] == "w" else 1 for ix in tensor.inds])
    for charges in tensor.data.blocks:
        block = diagonal
        for _, axis in wires:
            space = state.space(tensor.inds[axis])
            positions = space.positions(tensor.data.indices[axis], charges[axis])
            block = block.take(positions // (len(space.sectors) // 4), axis)
        blocks[charges] = cast(block)
    return Tensor(tensor.data.copy_with(blocks=blocks, phases={}), tensor.inds)
