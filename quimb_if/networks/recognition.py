"""Finding the slices again in a dense network that a user may have edited.

A tensor that nobody has written to still knows what it is a view of. Signs and ports must be
ours up to a factor. All else belongs to a functional or to the impurity's line.
"""

import cmath
import math
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from quimb.tensor import Tensor, TensorNetwork, tensor_contract

from ..baths import names
from ..baths.given.functional import influence_from
from ..baths.influence import Influence
from ..common import Array
from ..engine.sweep import Checkpoint
from ..slices.coupling import Coupling, Exchange
from ..tensors.lazy import meaning_of
from ..tensors.symmetric import on_own_backend, to_numpy
from .assembly import CLOSE, PORT, Legs, SignChange
from .klein_string import string_size
from .order import sweep_path, times_of

_WIRE = re.compile(r"wire_(.+)_(\d+)_(\d+)")


class ForeignNetwork(Exception):
    def __init__(self, what: str) -> None:
        super().__init__(f"In this network {what}, so it can only be contracted densely.")


class Passage(NamedTuple):
    """Layers of sites between two places on the impurity's line."""

    step: int
    entry: Legs
    layers: list[tuple[int, ...]]
    exit: Legs
    state_is_odd: bool  # as its signs assume


@dataclass(eq=False)
class Recognised:
    """The slices that have been found in a network so far, and the tensors that are left."""

    tn: TensorNetwork
    line: dict[int, Tensor]  # what has not been recognised
    times: dict[int, int]
    logarithm: complex  # of the factor on the whole
    flavours: list[str] = field(default_factory=list)
    flavour_of: list[int] = field(default_factory=list)
    influences: list[Influence] = field(default_factory=list)
    passages: list[Passage] = field(default_factory=list)
    start: Tensor | None = None  # a correlated one
    levels: int = 1  # of the impurity's modes
    others: list[Influence] = field(default_factory=list)  # those on operators
    exchanges: dict[int, Exchange] = field(default_factory=dict)  # by their tensors on the line
    _factors: dict[Any, tuple[Array, complex | None]] = field(default_factory=dict)

    def take(self, index: str) -> Tensor:
        """Remove the tensor on the far side of `index` from the line."""
        if len(found := [tid for tid in self.tn.ind_map.get(index, ()) if tid in self.line]) != 1:
            raise ForeignNetwork(f"the index {index} is open or has been rewired")
        return self.line.pop(found[0])

    def accepts(self, tensor: Tensor, expected: Array | SignChange) -> bool:
        """Whether `tensor` is `expected` times a factor, which is then noted."""
        lazy = isinstance(expected, SignChange)
        if (meaning := meaning_of(tensor)) is not None:
            return lazy and meaning == expected
        if (key := (id(tensor.data), expected if lazy else id(expected))) not in self._factors:
            ours: Array = expected.lazy().dense() if isinstance(expected, SignChange) else expected
            theirs = to_numpy(tensor.data)
            has_shape = ours.shape == theirs.shape
            factor = np.vdot(ours, theirs) / np.vdot(ours, ours) if has_shape else 0
            precision = 10 * np.finfo(np.result_type(theirs, np.float16)).eps * abs(factor)
            same = factor and abs(theirs - factor * ours).max() <= precision
            self._factors[key] = tensor.data, cmath.log(factor) if same else None
        self.logarithm += (logarithm := self._factors[key][1]) or 0
        return logarithm is not None

    def require(self, tensor: Tensor, expected: Array) -> None:
        if not self.accepts(tensor, expected):
            raise ForeignNetwork(f"the tensor tagged {', '.join(tensor.tags)} has been changed")


@on_own_backend
def recognised(tn: TensorNetwork) -> Recognised:
    """Find the slices of a network, or raise `ForeignNetwork`."""
    if any(len(tids) > 2 for tids in tn.ind_map.values()):
        raise ForeignNetwork("an index joins more than two tensors")
    found = Recognised(tn, dict(tn.tensor_map), times_of(tn), complex(tn.exponent) * math.log(10))
    layers: dict[tuple[int, int], dict[tuple[str, int], Tensor]] = {}
    for tid in list(tn.tag_map.get("PORT", ())):
        found.require(port := found.line.pop(tid), PORT)
        if (lead := _lead_of(port)) is None or not (wire := _WIRE.fullmatch(port.inds[1])):
            raise ForeignNetwork("a port has been renamed")
        layers.setdefault((int(wire[2]), int(wire[3])), {})[wire[1], lead] = port
    if not layers:
        raise ForeignNetwork("no port leads to a functional")
    layers = dict(sorted(layers.items()))
    first = next(iter(layers))
    entering = next(iter(layers[first].values())).inds[1]
    signs = next(tn.tensor_map[k] for k in tn.ind_map[entering] if k in found.line)
    found.flavours = [wire[1] for ix in signs.inds if (wire := _WIRE.fullmatch(ix))]
    sizes = (n for ix, n in zip(signs.inds, signs.shape) if ix.startswith("modes_"))
    found.levels = math.isqrt(next(sizes, 1))
    places = {place for ports in layers.values() for place in ports}
    if any(name not in found.flavours for name, _ in places):
        raise ForeignNetwork("the signs have been rewired")
    attached = sorted(places, key=lambda place: (found.flavours.index(place[0]), place[1]))
    found.flavour_of = [found.flavours.index(name) for name, _ in attached]
    for tid, tensor in tn.tensor_map.items():
        if isinstance(meaning_of(tensor), Checkpoint):
            found.start = found.line.pop(tid)
    _follow_signs(found, layers, attached)
    for a, place in enumerate(attached):
        physical = [ports[place].inds[0] for ports in layers.values() if place in ports]
        if len(physical) != found.passages[-1].step + 1:
            raise ForeignNetwork("a step is missing")
        first_bond = found.start.inds[2 + a] if found.start else None
        found.influences.append(_functional(found, physical, first_bond))
    _follow_couplings(found)
    return found


def _follow_couplings(found: Recognised) -> None:
    """Find the baths on operators, and the tensors by which they meet the impurity's line."""
    by_lead: dict[int, list[int]] = {}
    for tid in sorted(found.tn.tag_map.get("COUPLING", ()), key=found.times.__getitem__):
        lead = _lead_of(tensor := found.tn.tensor_map[tid])
        if lead is None or not isinstance(meaning_of(tensor), Coupling):
            raise ForeignNetwork("a coupling to bosons has been changed")
        by_lead.setdefault(lead, []).append(tid)
    for number, lead in enumerate(sorted(by_lead)):
        couplings = {tid: found.line.pop(tid) for tid in by_lead[lead]}
        start = found.start.inds[number - len(by_lead)] if found.start else None
        physical = [tensor.inds[-1] for tensor in couplings.values()]
        if (built := _as_built(_hanging(found, physical, start), physical)) is None:
            raise ForeignNetwork("a functional of bosons has been changed")
        found.others.append(built)
        found.line |= couplings
        for m, (tid, tensor) in enumerate(couplings.items()):
            found.exchanges[tid] = Exchange(number, meaning_of(tensor), built.site(m))


def _lead_of(tensor: Tensor) -> int | None:
    return next((int(tag[4:]) for tag in tensor.tags if re.fullmatch(r"LEAD\d+", tag)), None)


def _follow_signs(
    found: Recognised,
    layers: dict[tuple[int, int], dict[tuple[str, int], Tensor]],
    attached: list[tuple[str, int]],
) -> None:
    """Check the sign tensors around each layer of ports, and note each passage through them."""
    counts, size = (len(found.flavours), len(attached)), string_size(len(attached))
    beyond = found.start.inds[2 + len(attached) :] if found.start else ()
    string: tuple[str, ...] | None = beyond[: size > 1] if found.start else None

    def cross(
        tensor: Tensor, layer: Any, previous: Any, legs: Any, odd: bool | None
    ) -> tuple[Any, Any, bool]:
        """Check a SIGN tensor. Returns its outputs, its inputs and the parity that it assumes."""
        nonlocal string
        now, before = (tuple((found.flavour_of[a], a) for a in each) for each in (layer, previous))
        change = SignChange(*counts, now, before, False, found.levels)
        outputs = counts[0] + (found.levels > 1) if layer else 2
        out, into = tensor.inds[: outputs + (size > 1)], tensor.inds[outputs + (size > 1) :]
        inputs = into[: len(into) - (size > 1)]
        if string is None and size > 1:
            found.require(found.take(into[-1]), np.eye(size)[0])
        for guess in (False, True) if odd is None else (odd,):
            fits = legs in (None, inputs) and string in (None, into[len(inputs) :])
            if fits and found.accepts(tensor, change._replace(state_is_odd=guess)):
                string = out[outputs:]
                return out[:outputs], inputs, guess
        raise ForeignNetwork("the signs have been changed")

    passed: list[tuple[int, ...]] = []
    legs = None
    for (step, _), ports in layers.items():
        layer = tuple(sorted(map(attached.index, ports)))
        if not passed:
            signs, entry, odd = found.take(ports[attached[layer[0]]].inds[1]), None, None
        # Only the last bond's signs depend on the parity.
        known = len(attached) - 1 in layer
        wires, inputs, guess = cross(signs, layer, passed[-1] if passed else (), legs, None)
        entry, odd, outs = entry or inputs, guess if known else odd, list(wires)
        for a in layer:
            if (port := ports[attached[a]]).inds[1] != wires[found.flavour_of[a]]:
                raise ForeignNetwork("a port has been rewired")
            outs[found.flavour_of[a]] = port.inds[2]
        passed.append(layer)
        signs, legs = found.take(outs[0]), tuple(outs)
        if not _WIRE.fullmatch(signs.inds[0]):
            exit_, _, _ = cross(signs, (), layer, legs, odd if known else None)
            found.passages.append(Passage(step, entry, passed, exit_, bool(odd)))
            passed, legs = [], None
    if size > 1 and string:
        found.require(found.take(string[0]), np.eye(size)[0])


def _hanging(found: Recognised, physical: list[str], start: str | None) -> dict[int, list[Tensor]]:
    """Take all tensors that hang on these indices off the line, and return them by step."""
    tn = found.tn
    touching = (tid for ix in physical for tid in tn.ind_map[ix] if tid in found.line)
    tids = list(dict.fromkeys(touching))
    seen = set(tids)
    for tid in tids:
        near = {k for ix in found.line[tid].inds for k in tn.ind_map[ix] if k in found.line} - seen
        tids += near
        seen |= near
    by_step: dict[int, list[Tensor]] = {}
    for tid in tids:
        by_step.setdefault(found.times[tid], []).append(found.line.pop(tid))
    members = [t for each in by_step.values() for t in each]
    whole = TensorNetwork(members, virtual=True, check_collisions=False)
    if set(whole.outer_inds()) != {*physical, *[start] * bool(start)}:
        raise ForeignNetwork("a functional is missing, or is tied to something else")
    return by_step


def _functional(found: Recognised, physical: list[str], start: str | None) -> Influence:
    """Take the functional that hangs on these ports off the line, and find its charge sectors."""
    by_step, steps = _hanging(found, physical, start), len(physical)
    if (built := _as_built(by_step, physical)) is not None:
        return built
    if start:
        raise ForeignNetwork("a functional has been changed after a correlated start")
    for m in range(max(by_step), steps - 1, -1):  # what lies beyond the run only closes it
        by_step.setdefault(m - 1, []).append(tensor_contract(*by_step.pop(m), preserve_tensor=True))
    groups = (by_step.get(m, [Tensor()]) for m in range(steps))
    sites = [tensor_contract(*each, preserve_tensor=True) for each in groups]
    for m, (site, index) in enumerate(zip(sites, physical)):
        beside = (other for other in sites[max(m - 1, 0) : m + 2] if other is not site)
        neighbours = {ix for other in beside for ix in other.inds}
        if set(site.inds) - neighbours != {index}:
            raise ForeignNetwork("a tensor on a functional spans several steps")
    try:
        influence = influence_from(sites, physical, None, strict=True)
    except ValueError as error:
        raise ForeignNetwork(f"a functional has no charge sectors ({error})") from None
    # Its sectors are scaled to keep the trace, which the tensors need not.
    arrays = (to_numpy(t.data).astype(complex) for t in sites)
    dense = [Tensor(x, t.inds, names.step_tag(m)) for m, (x, t) in enumerate(zip(arrays, sites))]
    closed = TensorNetwork(dense + [Tensor(CLOSE, [index]) for index in physical])
    mantissa, exponent = closed.contract(optimize=sweep_path(closed), strip_exponent=True)
    found.logarithm += cmath.log(mantissa) + exponent * math.log(10)
    return influence


def _as_built(by_step: dict[int, list[Tensor]], physical: list[str]) -> Influence | None:
    """The builder's own functional, if these tensors are still an unchanged view of it."""
    meaning = next(filter(None, map(meaning_of, by_step.get(0, ()))), None)
    influence: Any = meaning[0] if isinstance(meaning, tuple) else None
    if influence is None or sorted(by_step) != list(range(influence.steps)):
        return None
    bond = None
    for m in range(influence.steps):
        site, *others = sorted(by_step[m], key=lambda tensor: meaning_of(tensor) is None)
        if m < len(physical):
            joined = not others and site.inds[-1] == physical[m]
        else:
            joined = len(others) == 1 and others[0].inds == site.inds[-1:]
            joined = joined and np.array_equal(to_numpy(others[0].data), influence.idle)
        is_own = meaning_of(site) == (influence, influence.first_alike(m))
        if not (joined and is_own) or (m and site.inds[0] != bond):
            return None
        bond = site.inds[-2:][0]
    return influence
