"""Laying the slices out as one quimb network. docs/networks.md lists its tags and indices."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
from autoray import do
from quimb.tensor import Tensor

from ..common.checks import Array
from ..common.memory import require_memory
from ..impurity.channels import Channel
from ..impurity.model import Impurity
from ..impurity.operators import parity_parts
from ..influence import names
from ..influence.functional import InfluenceFunctional, lazy_arrays
from ..influence.lazy import LazyArray, LazyTensor
from ..influence.options import BuildOptions
from ..influence.sites import WIRE_TRACE
from . import signs
from .baths import fuse
from .chain_state import ChainState
from .path import LATE_TAG, Network
from .problem import Leads, Problem
from .sweep import unitary_gate
from .timeline import Bath, Checkpoint, Timeline, insertions, timed_channels, timed_operators

_PORT = np.eye(16, dtype=complex).reshape(16, 4, 4)
_DEPOLARISE = np.kron(WIRE_TRACE / 2, WIRE_TRACE).astype(complex)
_PORT.flags.writeable = _DEPOLARISE.flags.writeable = False


def network(
    impurity: Impurity,
    leads: Leads,
    *,
    initial: Any = None,
    operators: Sequence[tuple[Any, float]] = (),
    channels: Sequence[tuple[Channel, float]] = (),
    open_legs: Sequence[str | float] = (),
    t_max: float | None = None,
    dt: float | None = None,
    max_bond: int | None = None,
    cutoff: float | None = None,
    horizon: float | None = None,
    method: str = "modes",
    merge: bool | None = None,
    progbar: bool = False,
) -> Network:
    """The whole network of gates and influence functionals.

    It contracts to the expectation value of `operators`, a product from left to right of
    (operator, time) pairs, or to the trace if there are none. `open_legs` lists "final" (the
    indices `ket`, `bra`), "initial" (`ket_in`, `bra_in`), and times at which to cut the
    impurity's line. The other arguments are those of `evolve`.
    """
    options = BuildOptions(method, max_bond, cutoff, horizon, progbar=progbar)
    problem = Problem(impurity, leads, initial, options, merge)
    return _assemble(problem, t_max, dt, operators, channels, open_legs, with_functionals=True)


def gates(
    impurity: Impurity,
    leads: Leads,
    *,
    initial: Any = None,
    operators: Sequence[tuple[Any, float]] = (),
    channels: Sequence[tuple[Channel, float]] = (),
    open_legs: Sequence[str | float] = (),
    t_max: float | None = None,
    dt: float | None = None,
    max_bond: int | None = None,
    cutoff: float | None = None,
    horizon: float | None = None,
    method: str = "modes",
    merge: bool | None = None,
    progbar: bool = False,
) -> Network:
    """`network` without its influence functionals. Join each as `mps.on(flavour, lead)`.

    The gates carry every fermionic sign, which is why they need to know the functionals.
    """
    options = BuildOptions(method, max_bond, cutoff, horizon, progbar=progbar)
    problem = Problem(impurity, leads, initial, options, merge)
    if problem.is_continuation:
        raise ValueError(
            "A start from a result is entangled with the functionals' first bonds, which "
            "mps.on(...) has closed: use network"
        )
    return _assemble(problem, t_max, dt, operators, channels, open_legs, with_functionals=False)


def _assemble(
    problem: Problem,
    t_max: float | None,
    dt: float | None,
    operators: Any,
    channels: Any,
    open_legs: Any,
    *,
    with_functionals: bool,
) -> Network:
    grid, dimension = problem.grid(t_max, dt), problem.impurity.dimension
    placed = insertions(
        grid, timed_operators(operators, dimension), timed_channels(channels, dimension)
    )
    open_legs = [open_legs] if isinstance(open_legs, str) else list(open_legs)
    for leg in open_legs:
        if isinstance(leg, str) and leg not in ("initial", "final"):
            raise ValueError(f"open_legs takes 'initial', 'final' and times; got {leg!r}")
    if ("initial" in open_legs) == (problem.initial is not None):
        raise ValueError("Give either initial=, or 'initial' in open_legs")
    cuts = {grid.index("open_legs", leg) for leg in open_legs if not isinstance(leg, str)}
    timeline = replace(problem.timeline(grid), insertions=placed)
    problem.warn(timeline)
    tn = Network(_Line(timeline, cuts, "final" in open_legs).tensors(), virtual=True)
    given = [bath.source.given for bath in timeline.baths]
    if like := next((g for g in given if isinstance(g, InfluenceFunctional)), None):
        _match_arrays(tn, like)
    if with_functionals:
        for bath in timeline.baths:
            tn.add(_functional(timeline, bath), virtual=True, check_collisions=False)
    return tn


def _match_arrays(tn: Network, mps: InfluenceFunctional) -> None:
    """Give the gates the backend and precision of the functional."""
    dtype = "complex64" if mps.dtype_name == "complex64" else "complex128"
    if (mps.backend, dtype) != ("numpy", "complex128"):
        done: dict[int, tuple[Array, Array]] = {}
        for tensor in tn:
            if id(data := tensor.data) not in done:
                done[id(data)] = data, do("asarray", np.array(data, dtype), like=mps.backend)
            tensor.modify(data=done[id(data)][1])


def _functional(timeline: Timeline, bath: Bath) -> Any:
    name, given = timeline.flavours[bath.flavour], bath.source.given
    if isinstance(given, InfluenceFunctional):
        return given.on(name, bath.entry)
    correlated, tensors = isinstance(timeline.start, Checkpoint), []
    for m, array in enumerate(lazy_arrays(given, open_start=correlated)):
        bonds = [k for k in (m, m + 1) if (k or correlated) and k < given.steps]
        inds = [names.bond_index(name, bath.entry, k) for k in bonds]
        inds.append(names.physical_index(name, bath.entry, m))
        tensors.append(
            LazyTensor(array, inds, [names.IF_TAG, *names.bath_tags(name, bath.entry, m)])
        )
    return Network(tensors, virtual=True)


class _Line:
    """The impurity's line of tensors, with the signs and ports that join the functionals."""

    def __init__(self, timeline: Timeline, cuts: set[int], open_final: bool) -> None:
        self.timeline, self.cuts, self.open_final = timeline, cuts, open_final
        self.flavours, self.dimension = len(timeline.flavours), 2 ** len(timeline.flavours)
        self.string = signs.string_size(len(timeline.baths))
        self.state_is_odd = False
        self._sign_array = cache(self._make_sign_array)
        self._gate_arrays: dict[int, LazyArray] = {}

    def tensors(self) -> Iterator[Tensor]:
        steps = self.timeline.grid.steps
        for m in range(steps + 1):
            legs, ahead = self._legs(m), self._legs(m, "_in" if m in self.cuts else "")
            events = self._events(m)
            # Insertions come first, so that `ket{m}` and `bra{m}` carry their result onwards.
            stages = [self._legs(m, f"_{k}") for k in range(len(events))]
            stages.append(self._legs(m, "_out") if m in self.cuts else legs)
            if m == steps and self.open_final and m not in self.cuts:
                stages[-1] = ("ket", "bra")
            yield from (self._step(m - 1, stages[0]) if m else self._start(stages[0]))
            for (array, tags), before, after in zip(events, stages, stages[1:]):
                yield LazyTensor(array, [*after, *before], [*tags, names.step_tag(m)])
            self.state_is_odd ^= (
                sum(each.odd for each in self.timeline.insertions.get(m, ())) % 2 > 0
            )
            self.ahead = ahead
        if not self.open_final:
            yield Tensor(
                np.eye(self.dimension, dtype=complex), self.ahead, ["TRACE", names.step_tag(steps)]
            )
        elif steps in self.cuts:
            one = np.eye(self.dimension)
            array = _sandwich(one, one)
            yield Tensor(array, ["ket", "bra", *self.ahead], ["FINAL", names.step_tag(steps)])
        for bath in self.timeline.baths:
            name = self.timeline.flavours[bath.flavour]
            for m in range(steps, bath.source.as_built.steps):
                index = names.physical_index(name, bath.entry, m)
                yield Tensor(_DEPOLARISE, [index], ["CLOSE", *names.bath_tags(name, bath.entry, m)])

    @staticmethod
    def _legs(time: int, suffix: str = "") -> tuple[str, str]:
        return f"ket{time}{suffix}", f"bra{time}{suffix}"

    def _events(self, time: int) -> list[tuple[Any, tuple[str, ...]]]:
        return [
            (
                self._lazy_sandwich(each.left, each.right)
                if each.channel is None
                else each.channel,
                each.tags,
            )
            for each in self.timeline.insertions.get(time, ())
        ]

    def _lazy_sandwich(self, left: Array, right: Array) -> LazyArray:
        return LazyArray(partial(_sandwich, left, right), (self.dimension,) * 4)

    def _strings(self, *labels: str) -> list[str]:
        return [f"string{label}" for label in labels] if self.string > 1 else []

    def _start(self, legs: tuple[str, str]) -> Iterator[Tensor]:
        start, tags = self.timeline.start, ["INITIAL", names.step_tag(0)]
        if isinstance(start, Checkpoint):
            array = _correlated_start(start)
            bonds = [
                names.bond_index(self.timeline.flavours[bath.flavour], bath.entry, 0)
                for bath in self.timeline.baths
            ]
            array = array if self.string > 1 else array[..., 0]
            yield Tensor(array, [*legs, *bonds, *self._strings("0_0")], tags)
            return
        if start is None:
            # Only states of even parity exist, and the signs rely on that.
            even = parity_parts(np.ones((self.dimension,) * 2))[0]
            array = np.diag(even.ravel() + 0j).reshape((self.dimension,) * 4)
            yield Tensor(array, [*legs, "ket_in", "bra_in"], tags)
        else:
            yield Tensor(start, legs, tags)
        for index in self._strings("0_0"):
            yield Tensor(
                np.eye(self.string, dtype=complex)[0], [index], ["SIGN", names.step_tag(0)]
            )

    def _step(self, m: int, end: tuple[str, str]) -> Iterator[Tensor]:
        timeline, step_tag = self.timeline, names.step_tag(m)
        half = timeline.half_step(m)
        if id(half) not in self._gate_arrays:
            self._gate_arrays[id(half)] = self._lazy_sandwich(half, half.conj().T)
        gate, legs = self._gate_arrays[id(half)], [*self._legs(m, "_early")]
        yield LazyTensor(gate, [*legs, *self.ahead], ["GATE", "EARLY", step_tag])

        depth, previous = max(map(len, timeline.baths_on)), None
        for place, k in enumerate([*timeline.order(m, depth), None] if depth else ()):
            layer = (
                None
                if k is None
                else tuple(baths[k] for baths in timeline.baths_on if k < len(baths))
            )
            wires = [f"wire_{name}_{m}_{place}" for name in timeline.flavours]
            outputs = wires if layer else [*self._legs(m, "_late")]
            strings = self._strings(f"{m}_{place + 1}" if layer else f"{m + 1}_0", f"{m}_{place}")
            inds = [*outputs, *strings[:1], *legs, *strings[1:]]
            tags = ["SIGN", step_tag] if layer else ["SIGN", LATE_TAG, step_tag]
            yield LazyTensor(self._sign_array(layer, previous, self.state_is_odd), inds, tags)
            legs, previous = list(outputs), layer
            for bath in layer or ():
                name, legs[bath.flavour] = (
                    timeline.flavours[bath.flavour],
                    f"{wires[bath.flavour]}_out",
                )
                inds = [
                    names.physical_index(name, bath.entry, m),
                    wires[bath.flavour],
                    legs[bath.flavour],
                ]
                yield Tensor(_PORT, inds, ["PORT", *names.bath_tags(name, bath.entry, m)])
        yield LazyTensor(gate, [*end, *legs], ["GATE", LATE_TAG, step_tag])
        for index in self._strings(f"{m + 1}_0") if m == timeline.grid.steps - 1 else ():
            yield Tensor(
                np.eye(self.string, dtype=complex)[0], [index], ["SIGN", LATE_TAG, step_tag]
            )

    def _make_sign_array(
        self, layer: tuple[Bath, ...] | None, previous: tuple[Bath, ...] | None, odd: bool
    ) -> LazyArray:
        baths = self.timeline.baths
        bonds = [each and {b.flavour: baths.index(b) for b in each} for each in (layer, previous)]
        string = (self.string,) if self.string > 1 else ()
        out, into = ((4,) * self.flavours if each else (self.dimension,) * 2 for each in bonds)
        make = partial(_change_of_frame, self.flavours, len(baths), bonds[0], bonds[1], odd)
        return LazyArray(make, (*out, *string, *into, *string))


def _sandwich(left: Array, right: Array) -> Array:
    return np.einsum("ac,db->abcd", left, right).astype(complex)


def _change_of_frame(
    flavours: int, bonds: int, layer: Any, previous: Any, state_is_odd: bool
) -> Array:
    """From the frame of one layer of sites to that of the next. None is plain (ket, bra)."""
    position, sign = (x.ravel() for x in signs.wire_map(flavours))
    out, into = (
        signs.layer_frame(flavours, x or {}, bonds, state_is_odd) for x in (layer, previous)
    )
    values = (out.conj().swapaxes(1, 2) @ into)[position]
    plain = np.arange(len(position))
    array = np.zeros((len(position), values.shape[1]) * 2, complex)
    signed = values if layer and previous else sign[:, None, None] * values
    array[position if layer else plain, :, position if previous else plain] = signed
    return array


def _correlated_start(start: Checkpoint) -> Array:
    """The state of a finished run as (ket, bra, bond, bond, ..., string)."""
    flavours = len(start.flavours)
    bonds = [bath.track.bond(0) for bath in start.baths]
    shape = [len(bond) for bond in bonds]
    entries = 4.0**flavours * np.prod(shape, dtype=float) * signs.string_size(len(bonds))
    require_memory(4 * entries, "The correlated start as one tensor", "Use evolve or correlator")
    state = start.state.exact() if isinstance(start.state, ChainState) else start.state
    if start.owed is not None:
        state = state.after_gate(unitary_gate(start.owed))
    fusions = [
        fuse(tuple(bond for bond, bath in zip(bonds, start.baths) if bath.flavour == f))
        for f in range(flavours)
    ]
    sizes = [len(fusion.bond) for fusion in fusions]
    dense = np.zeros([4 * size for size in sizes], complex)
    for sectors, block in state.blocks.items():
        states = [fusion.states(sector) for fusion, sector in zip(fusions, sectors)]
        dense[np.ix_(*(wire * size + flat for (wire, flat), size in zip(states, sizes)))] = block
    dense = dense.reshape([n for size in sizes for n in (4, size)])
    dense = np.moveaxis(dense, range(0, 2 * flavours, 2), range(-flavours, 0)).reshape(*shape, -1)

    array = np.zeros((*shape, signs.string_size(len(bonds)), dense.shape[-1]), complex)
    owners = [bath.flavour for bath in start.baths]
    for parities in product((0, 1), repeat=len(bonds)):
        where = np.ix_(*(np.flatnonzero(b.charges % 2 == p) for b, p in zip(bonds, parities)))
        sign = signs.crossing(
            signs.wire_values(flavours), np.bincount(owners, parities, flavours).astype(int)
        )
        array[where] = (dense[where] * sign)[..., None, :] * signs.string_state(parities)[:, None]
    return np.moveaxis(signs.from_wires(array), (-2, -1), (0, 1))
