"""The slices as dense tensors. docs/networks.md lists their tags and indices."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from quimb.tensor import Tensor, TensorNetwork

from ..baths import names
from ..baths.given.functional import lazy_arrays
from ..baths.influence import DEPOLARISE
from ..common import Array, require_memory
from ..engine.sweep import Checkpoint
from ..impurity.operators import parity_parts
from ..slices import signs
from ..slices.coupling import Coupling, Exchange
from ..slices.gate import Gate
from ..slices.legs import MODE_LEGS, bond_leg, wire_leg
from ..slices.timeline import Attachment, Layer, Timeline
from ..tensors.lazy import LazyArray, LazyTensor
from ..tensors.symmetric import to_plain
from ..tree.layout import SweepOptions
from ..tree.legs import loose
from ..tree.tensors import CHARGE_LEG, ChargeLeg
from ..tree.workspace import Workspace
from .klein_string import change_of_signs, string_size, string_state
from .order import LATE_TAG

PORT, CLOSE = np.eye(16, dtype=complex).reshape(16, 4, 4), DEPOLARISE.astype(complex)
PORT.flags.writeable = CLOSE.flags.writeable = False

Legs = tuple[str, str]
_OPTIONS = {"t_max", "dt", "max_bond", "cutoff", "horizon", "method", "merge", "progbar"}


def check_options(options: dict[str, Any]) -> None:
    if unknown := options.keys() - _OPTIONS:
        raise TypeError(f"A network takes no option {unknown.pop()}: see its docstring")


class SignChange(NamedTuple):
    """What a tensor tagged SIGN is. A layer is its (flavour, attachment) pairs."""

    flavours: int
    bonds: int
    layer: tuple[tuple[int, int], ...]
    previous: tuple[tuple[int, int], ...]
    state_is_odd: bool
    levels: int  # of the impurity's modes

    def lazy(self) -> LazyArray:
        string = [size for size in [string_size(self.bonds)] if size > 1]
        wires = (4,) * self.flavours + (self.levels**2,) * (self.levels > 1)
        out, into = (wires if x else (self.levels << self.flavours,) * 2 for x in self[2:4])
        return LazyArray(partial(change_of_signs, *self), (*out, *string, *into, *string), self)


def match_arrays(tn: TensorNetwork, options: SweepOptions) -> None:
    if (options.backend or "numpy", options.dtype or "complex128") != ("numpy", "complex128"):
        done: dict[int, tuple[Array, Array]] = {}
        for tensor in tn:
            if id(data := tensor.data) not in done:
                done[id(data)] = data, options.cast(data)
            tensor.modify(data=done[id(data)][1])


def named(timeline: Timeline) -> list[tuple[str, Any]]:
    """The attachments and then the bosons, each with the flavour that its tags and indices name."""
    own = [(timeline.flavours[each.flavour], each) for each in timeline.on_wires]
    return [*own, *((names.BOSONS, each) for each in timeline.on_operators)]


def functional(attachment: Attachment, flavour: str, open_start: bool) -> TensorNetwork:
    tensors, entry, steps = [], attachment.entry, attachment.influence.steps
    for m, array in enumerate(lazy_arrays(attachment.influence, open_start=open_start)):
        sides = (k for k in (m, m + 1) if (k or open_start) and k < steps)
        bonds = [names.bond_index(flavour, entry, k) for k in sides]
        tags = names.IF_TAG, *names.site_tags(flavour, entry, m)
        tensors.append(LazyTensor(array, [*bonds, names.physical_index(flavour, entry, m)], tags))
    return TensorNetwork(tensors, virtual=True)


def line(
    timeline: Timeline,
    start: Array | Checkpoint | None,
    cuts: set[int],
    open_final: bool,
    lengths: Sequence[int],
) -> Iterator[Tensor]:
    """The impurity's tensors, with the signs and ports that join functionals of these lengths."""
    steps, dimension = timeline.grid.steps, timeline.dimension
    lazy_signs, state_is_odd, string = cache(SignChange.lazy), False, _string(timeline)
    lazy = cache(lambda gate: LazyArray(gate.dense, (dimension,) * 4, gate))
    couplings, legs, counts = cache(_lazy_coupling), _legs(0), [0] * len(timeline.on_operators)

    def coupled(m: int, exchanges: list[Exchange], legs: Legs) -> Generator[Tensor, None, Legs]:
        for number, coupling, site in exchanges:
            place = names.BOSONS, timeline.on_operators[number].entry, counts[number]
            into, legs = legs, _legs(m, f"_bath{number}")
            inds, counts[number] = [*legs, *into, names.physical_index(*place)], counts[number] + 1
            tags = "COUPLING", *names.site_tags(*place[:2], m)
            yield LazyTensor(couplings(coupling, len(site.matrices)), inds, tags)
        return legs

    for m in range(steps + 1):
        tag, inserted = names.step_tag(m), timeline.insertions.get(m, ())
        # Insertions come first, so that `ket{m}` and `bra{m}` carry their result onwards.
        stages = [_legs(m, f"_{k}") for k in range(len(inserted))]
        last = ("ket", "bra") if m == steps and open_final else _legs(m)
        stages.append(_legs(m, "_out") if m in cuts else last)
        if m == 0:
            yield from _start(timeline, start, stages[0])
        else:
            before, late = names.step_tag(m - 1), timeline.slice(m - 1).late
            yield LazyTensor(lazy(late), [*stages[0], *legs], ["GATE", LATE_TAG, before])
            if m == steps and string is not None:
                yield Tensor(string, [f"string{m}_0"], ["SIGN", LATE_TAG, before])
        for gate, into, out in zip(inserted, stages, stages[1:]):
            yield LazyTensor(lazy(gate), [*out, *into], [*gate.tags, tag])
            state_is_odd ^= gate.is_odd
        ahead = _legs(m, "_in" if m in cuts else "")
        if m < steps:
            early = lazy(timeline.slice(m).early)
            yield LazyTensor(early, [*_legs(m, "_early"), *ahead], ["GATE", "EARLY", tag])
            first, last_baths = timeline.exchanges(m) if timeline.on_operators else ([], [])
            legs = yield from coupled(m, first, _legs(m, "_early"))
            yield from _plumbing(timeline, m, legs, state_is_odd, lazy_signs, lazy, not last_baths)
            legs = _legs(m, "_late") if timeline.on_wires else legs
            legs = yield from coupled(m, last_baths, legs)
        elif not open_final:
            yield Tensor(np.eye(dimension, dtype=complex), ahead, ["TRACE", tag])
        elif m in cuts:
            identity = Gate.unitary(len(timeline.flavours), np.eye(dimension))
            yield LazyTensor(lazy(identity), ["ket", "bra", *ahead], ["FINAL", tag])
    used = [*[steps] * len(timeline.on_wires), *counts]
    for (name, each), first_unused, length in zip(named(timeline), used, lengths):
        for m in range(first_unused, length):
            inds = [names.physical_index(name, each.entry, m)]
            tags = names.site_tags(name, each.entry, m)
            yield Tensor(each.influence.idle, inds, ["CLOSE", *tags])


def _lazy_coupling(coupling: Coupling, values: int) -> LazyArray:
    shape = *(coupling.dimension,) * 4, values**2
    return LazyArray(partial(coupling.dense, values), shape, coupling)


def _legs(time: int, suffix: str = "") -> Legs:
    return f"ket{time}{suffix}", f"bra{time}{suffix}"


def _string(timeline: Timeline) -> Array | None:
    """What the Klein string begins and ends with, if there is one."""
    size = string_size(len(timeline.on_wires))
    return np.eye(size, dtype=complex)[0] if size > 1 else None


def _start(timeline: Timeline, start: Array | Checkpoint | None, legs: Legs) -> Iterator[Tensor]:
    """The tensors with which the impurity's line begins: a state, or open legs."""
    tags, string = ["INITIAL", names.step_tag(0)], _string(timeline)
    dimension = timeline.dimension
    if isinstance(start, Checkpoint):
        inds = [names.bond_index(name, x.entry, 0) for name, x in named(timeline)]
        shape = [dimension, dimension, *(len(x.influence.start) for x in timeline.attachments)]
        if string is not None:
            inds.insert(len(timeline.on_wires), "string0_0")
            shape.insert(2 + len(timeline.on_wires), len(string))
        entangled = LazyArray(partial(_correlated, start), tuple(shape), start)
        yield LazyTensor(entangled, [*legs, *inds], tags)
        return
    if start is None:
        # Only states of even parity exist, and the signs rely on that.
        even = parity_parts(np.ones((dimension,) * 2), len(timeline.flavours))[0]
        projector = np.diag(even.ravel() + 0j).reshape((dimension,) * 4)
        yield Tensor(projector, [*legs, "ket_in", "bra_in"], tags)
    else:
        yield Tensor(start, legs, tags)
    if string is not None:
        yield Tensor(string, ["string0_0"], ["SIGN", names.step_tag(0)])


def _plumbing(
    timeline: Timeline,
    m: int,
    into: Legs,
    state_is_odd: bool,
    lazy: Callable[..., LazyArray],
    lazy_gate: Callable[[Gate], LazyArray],
    ends_step: bool,
) -> Iterator[Tensor]:
    """The signs and ports of one step, between the early gate and the late one."""
    piece, legs, previous = timeline.slice(m), [*into], tuple[tuple[int, int], ...]()
    # An empty layer leads back to ket and bra, where a turn or the late gate acts.
    stages: list[tuple[Layer, Gate | None]] = []
    for turn, layer in zip(piece.turns, piece.layers):
        stages += [((), turn)] * bool(turn) + [(layer, None)]
    counts = (len(timeline.flavours), len(timeline.on_wires))
    strings, levels = _string(timeline) is not None, timeline.dimension >> counts[0]
    for place, (layer, turn) in enumerate([*stages, ((), None)] if stages else ()):
        wires = [names.wire_index(name, m, place) for name in timeline.flavours]
        wires += [names.modes_index(m, place)] * (levels > 1)
        outputs = wires if layer else [*_legs(m, f"_turn{place}" if turn else "_late")]
        string = f"string{m}_{place + 1}" if layer or turn else f"string{m + 1}_0"
        inds = [*outputs, *[string] * strings, *legs, *[f"string{m}_{place}"] * strings]
        pairs = tuple((timeline.flavour_of[a], a) for a in layer)
        tags = ["SIGN", *[LATE_TAG] * (ends_step and not (layer or turn)), names.step_tag(m)]
        change = SignChange(*counts, pairs, previous, state_is_odd, levels)
        yield LazyTensor(lazy(change), inds, tags)
        legs, previous = list(outputs), pairs
        if turn:
            legs = [*_legs(m, f"_turned{place}")]
            turn_tags = ["GATE", "TURN", names.step_tag(m)]
            yield LazyTensor(lazy_gate(turn), [*legs, *outputs], turn_tags)
        for f, a in pairs:
            site = (timeline.flavours[f], timeline.on_wires[a].entry, m)
            legs[f] = f"{wires[f]}_out"
            joined = [names.physical_index(*site), wires[f], legs[f]]
            yield Tensor(PORT, joined, ["PORT", *names.site_tags(*site)])


def _correlated(start: Checkpoint) -> Array:
    """The state of a finished run as (ket, bra, bond, bond, ..., string, bonds of bosons)."""
    state, flavours = start.state, len(start.flavours)
    own = list(map(bond_leg, range(len(start.on_wires))))
    bonds, neutral = [state.legs[x] for x in own], state.neutral
    shape, levels = [len(x.charges) for x in bonds], neutral.get(MODE_LEGS[0], 1)
    size = 4**flavours * math.prod(neutral.values())
    entries = 4.0 * size * math.prod(shape) * string_size(len(bonds))
    require_memory(entries, "The correlated start as one tensor", "Use quimb_if.contract")
    state = state.adopted_by(Workspace())
    if start.pending is not None:
        state = state.apply(Gate.restored(flavours, start.pending).operators)
    tensor, inds = loose(state.spine[0]), [*map(wire_leg, range(flavours)), *neutral, *own]
    legs = list(map(state.charges, inds))
    if CHARGE_LEG in tensor.inds:
        inds = [CHARGE_LEG, *inds]
        legs = [ChargeLeg.of(state).charges, *legs]
    dense = to_plain(tensor.transpose(*inds).data, legs).reshape(-1, size, *shape).sum(axis=0)
    array = np.zeros((*shape, string_size(len(bonds)), len(dense)), complex)
    for parities in product((0, 1), repeat=len(bonds)):
        where = np.ix_(*(np.flatnonzero(b.charges % 2 == p) for b, p in zip(bonds, parities)))
        entries = np.moveaxis(dense, 0, -1)[where]
        array[where] = entries[..., None, :] * string_state(parities)[:, None]
    array = array.reshape(*array.shape[:-1], 4**flavours * levels**2, -1)
    return np.moveaxis(signs.from_wires(array.mT, flavours), (-2, -1), (0, 1))
