"""Reading a state: its bonds closed or probed, and its wires brought back to the host."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from autoray import do
from quimb.tensor import Tensor
from quimb.utils import LRU

from ..common.checks import Array
from ..influence.sites import NO_BOND, Bond
from ..tensors.symmetric import converted, to_numpy, to_plain
from .boundary import Boundary, layout
from .operators import ChargeLeg, LegOperator, closing_entries
from .state import CHARGE_LEG, SPAN_LEG, State, loose

_MOST_OUTPUTS = 1000  # beyond which the flavours are probed one at a time
_KEPT_PLANS = 64


class Reader:
    """For each attachment, `ends` has rows on its bond: one that closes it, then any probes.

    The bonds of bosons must be closed already. The wires come with the modes, as in `wire_map`.
    """

    def __init__(self, boundary: Boundary) -> None:
        self.boundary = boundary
        self._closers: dict[Hashable, tuple[list[Array], LegOperator]] = {}
        self._plans = LRU(_KEPT_PLANS)

    def read(self, state: State, ends: Sequence[Array]) -> tuple[Array, dict[int, Array]]:
        """The wires, and for each attachment with probes the wires under each of them."""
        if state.is_zero:
            return np.zeros(4**state.flavours * state.levels**2, complex), {}
        probed = [a for a, end in enumerate(ends) if len(end) > 1]
        turns = [probed]
        if probed and state.flavours > 2 or math.prod(map(len, ends)) > _MOST_OUTPUTS:
            turns = [
                [a for a in probed if state.flavour_of[a] == f]
                for f in {state.flavour_of[a] for a in probed}
            ]
        found = {}
        for turn in turns:
            array, legs = self.by_charge_leg(state, ends, turn)
            array = array.sum(axis=0)
            for axis, members in enumerate(legs):
                rows = array[
                    (slice(None), *(0,) * axis, slice(None), *(0,) * (len(legs) - axis - 1))
                ]
                first = 1
                for a in (a for a in members if a in turn):
                    found[a] = rows[:, first : (first := first + len(ends[a]) - 1)].T
        return array.reshape(len(array), -1)[:, 0], found

    def by_charge_leg(
        self, state: State, ends: Sequence[Array], probed: Sequence[int] = ()
    ) -> tuple[Array, list[list[int]]]:
        """As (state of `c*`, wires, outputs of each closed leg, any `k*`); and the attachments."""
        tensors, spaces = self._closed(state, ends, probed, range(len(ends)))
        tensor = tensors[0] if len(tensors) == 1 else self.boundary.contract(tensors)
        charge_leg, legs = ChargeLeg.of(state), list(map(_attachments, spaces))
        shape = (
            len(charge_leg.charges),
            4**state.flavours * state.levels**2,
            *(space.shape[-1] for space in spaces.values()),
            *(tensor.ind_size(ix) for ix in tensor.inds if ix == SPAN_LEG),
        )
        array = np.zeros(math.prod(shape), complex)
        if blocks := [block.reshape(-1) for block in tensor.data.phase_sync().blocks.values()]:
            key = tensor.inds, layout(tensor.data), shape, charge_leg.charges.tobytes()
            if key not in self._plans:
                self._plans[key] = _plan(state, tensor, spaces, charge_leg)
            where, source, sign = self._plans[key]
            flat = blocks[0] if len(blocks) == 1 else do("concatenate", blocks, like=blocks[0])
            array[where] = sign * to_numpy(flat)[source]
        return array.reshape(shape), legs

    def without(self, state: State, ends: Sequence[Array], closed: Sequence[int]) -> State:
        """The whole state of all but the attachments `closed`, which keep a bond of one."""
        tensors, spaces = self._closed(state, ends, (), closed)
        tensor = tensors[0] if len(tensors) == 1 else self.boundary.contract(tensors)
        tensor = tensor.reindex(
            {ix: ",".join(ix.split(",")[: 1 + (ix[0] == "w")]) for ix in spaces}
        )
        bonds = tuple(NO_BOND if a in closed else bond for a, bond in enumerate(state.bonds))
        return replace(state, spine=(tensor,), leaves={}, bonds=bonds)

    def _closed(
        self, state: State, ends: Sequence[Array], probed: Sequence[int], closed: Sequence[int]
    ) -> tuple[list[Tensor], dict[str, Any]]:
        """The state's tensors with each leg that holds bonds closed, and what such a leg now is."""
        tensors, spaces = [], {}
        for tensor in (*state.spine, *state.leaves.values()):
            matrices = {}
            for name in (ix for ix in tensor.inds if "b" in ix and _attachments(ix)[0] in closed):
                closer = self._closer(state, name, ends, probed)
                matrices[name], spaces[name] = closer.on(tensor, name), closer.target
            tensors.append(self.boundary.acted(tensor, matrices))
        return tensors, spaces

    def _closer(
        self, state: State, name: str, ends: Sequence[Array], probed: Sequence[int]
    ) -> LegOperator:
        members = _attachments(name)
        key, mine = (name, *(a in probed for a in members)), [ends[a] for a in members]
        if key not in self._closers or any(x is not y for x, y in zip(mine, self._closers[key][0])):
            rows = [end if a in probed else end[:1] for a, end in zip(members, mine)]
            probes = sum(map(len, rows)) - len(rows)
            outputs = Bond(((0, 1), (1, probes))) if probes else NO_BOND
            target = state.grading.space(
                state.flavour_of[members[0]], [*[None] * (name[0] == "w"), outputs]
            )
            self._closers[key] = (
                mine,
                LegOperator(closing_entries(rows, self.boundary.cast), state.space(name), target),
            )
        return self._closers[key][1]


@cache
def _attachments(name: str) -> list[int]:
    return [int(part[1:]) for part in name.split(",") if part[0] == "b"]


def _plan(
    state: State, tensor: Tensor, spaces: dict[str, Any], charge_leg: ChargeLeg
) -> tuple[Array, ...]:
    """Where symmray takes each entry, and with which sign, when it puts the wires in front."""
    counter = iter(np.cumsum([1, *(math.prod(x.shape) for x in tensor.data.blocks.values())]))
    serials = converted(
        tensor.data, lambda x: next(counter) + np.arange(math.prod(x.shape)).reshape(x.shape)
    )
    names = {
        ix: ix.split(",")[0] + f",o{k}" if ix[0] == "w" else f"o{k}" for k, ix in enumerate(spaces)
    }
    legs = {CHARGE_LEG: charge_leg.charges} if charge_leg.is_leg else {}
    legs |= {f"w{f}": state.space(f"w{f}").charges[0] for f in range(state.flavours)}
    legs |= {ix: np.zeros(state.levels, int) for ix in state.even}
    legs |= {f"o{k}": space.charges[-1] for k, space in enumerate(spaces.values())}
    legs |= {ix: np.zeros(tensor.ind_size(ix), int) for ix in tensor.inds if ix == SPAN_LEG}
    ordered = loose(Tensor(serials.copy_with(phases={}), [names.get(ix, ix) for ix in tensor.inds]))
    signed = to_plain(ordered.transpose(*legs).data, list(legs.values())).real.ravel().astype(int)
    where = np.flatnonzero(signed)
    return where, abs(signed[where]) - 1, np.sign(signed[where])
