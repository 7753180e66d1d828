"""Running a recognised network through the boundary state."""

import cmath
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from quimb.tensor import Tensor, tensor_contract

from ..accuracy import policy
from ..baths.influence import WIRE_CHARGE, WIRE_PARITY
from ..common import counted, one_thread, require_memory
from ..engine.sweep import opened, site_operators
from ..impurity.model import weakest_hop
from ..slices import signs
from ..slices.coupling import Exchange
from ..slices.gate import Gate, MapGate, on_wires, sparse_map
from ..slices.legs import Grading, bond_leg, operator_leg, wire_leg
from ..slices.timeline import Attached, Attachment
from ..tensors.lazy import meaning_of
from ..tensors.symmetric import on_own_backend, to_numpy
from ..tree.layout import SweepOptions
from ..tree.measure import by_charge_leg, closed
from ..tree.operators import PARITY_LEG, LocalOp, SparseOp
from ..tree.state import TreeState
from ..tree.tensors import ChargeLeg
from .assembly import Legs
from .recognition import ForeignNetwork, Recognised

_ON_THE_LINE = {"GATE", "OPERATOR", "CHANNEL", "FINAL"}


@on_own_backend
@one_thread(but_products=True)
def swept(found: Recognised, options: SweepOptions) -> Any:
    """Contract the network on a `TreeState`, to a number or a tensor of its open legs."""
    tn, flavour_of, influences = found.tn, tuple(found.flavour_of), found.influences
    options = options.following([t for t in tn if "IF" in t.tags])
    start = found.start and meaning_of(found.start)
    gates, last_legs, steps = _line_gates(found)
    flavours, own = len(found.flavours), [gate.operators[0] for gate in steps]
    turns = {x.coupling.turn.operators[0] for x in found.exchanges.values() if x.coupling.turn}
    changes = [np.zeros((1, flavours), int)]
    for op in (*own, *turns):
        moves = [op.legs[wire_leg(f)] for f in range(flavours)]
        added = [WIRE_CHARGE[x.out] - WIRE_CHARGE[x.into] for x in moves]
        changes.append(np.unique(np.transpose(added), axis=0))

    def angle() -> float:
        angles = [abs(op.values - np.equal(*op.as_matrix())).max() for op in own]
        return 2 / max(flavours, 2) * float(np.median(angles or [1.0]))

    pairs = *zip(flavour_of, influences), *((0, each) for each in found.others)
    attached = Attached(tuple(found.flavours), tuple(Attachment(f, 0, 0, x) for f, x in pairs))
    grading = Grading.keeping(np.vstack(changes))
    weakest = _weakest_angle(steps, len(found.passages))
    state = opened(attached, start, options, grading, found.levels, angle, weakest=weakest)

    def along(state: TreeState, line: Iterable[Gate | Exchange]) -> TreeState:
        return state.apply(op for each in line for op in each.operators)

    if start and start.pending is not None:
        gates[0].insert(0, Gate.restored(flavours, start.pending))
    mend = {odd: _parity_mend(flavours, flavour_of[-1], odd) for odd in (False, True)}
    for passage, before in zip(counted(found.passages, "contract", len(found.passages)), gates):
        state, operators = along(state, before), list[LocalOp]()
        is_as_assumed = (ChargeLeg.of(state).charges % 2 == passage.state_is_odd).all()
        for layer in passage.layers:
            needs_mend = len(flavour_of) - 1 in layer and not is_as_assumed
            mends = [mend[passage.state_is_odd]] * needs_mend
            sites = site_operators((a, influences[a].site(passage.step)) for a in layer)
            operators += [*mends, *sites, *mends]
        state = state.apply(operators)
    state = along(state, gates[-1])

    if state.is_zero:
        zero = options.cast(np.zeros([1, *map(tn.ind_size, tn.outer_inds())]))[0]
        return Tensor(zero, tn.outer_inds(), tn.tags) if zero.ndim else 0.0
    last, done = found.passages[-1].step + 1, Counter(x.number for x in found.exchanges.values())
    ends = {bond_leg(a): each.closing(last)[None] for a, each in enumerate(influences)}
    state = closed(state, {operator_leg(k): x.closing(done[k]) for k, x in enumerate(found.others)})
    wires = by_charge_leg(state, ends)[0]
    rho = signs.from_wires(wires.reshape(len(wires), -1), flavours)
    legs = ChargeLeg.of(state).open_legs
    array = np.zeros((*map(tn.ind_size, legs), *rho.shape[1:]), complex)
    where = np.zeros(len(rho), int), *legs.values()
    np.add.at(array[None], where, rho * cmath.exp(found.logarithm))
    rest = [Tensor(options.cast(to_numpy(t.data)), t.inds) for t in found.line.values()]
    swept = Tensor(options.cast(array), [*legs, *last_legs])
    result = tensor_contract(swept, *rest, output_inds=tn.outer_inds())
    return Tensor(result.data, result.inds, tn.tags) if isinstance(result, Tensor) else result


def _weakest_angle(gates: list[Gate], steps: int) -> float:
    """The angle of a step under the weakest hop, from the generators of a few unitary gates."""
    unitaries = [x.sandwiches[0][0] for x in gates[:: 1 + len(gates) // 4] if x.sandwiches]
    if not unitaries:
        return math.inf
    forms = (scipy.linalg.schur(x, "complex") for x in unitaries)
    generators = [(x * np.angle(values.diagonal())) @ x.conj().T for values, x in forms]
    return weakest_hop(np.array(generators), policy.negligible(None) / steps)


def _line_gates(found: Recognised) -> tuple[list[list[Any]], Legs, list[Gate]]:
    """The gates before each passage and after the last, the legs then, and the steps among them.

    Exchanges with bosons stand among the gates.
    """
    tn, known, flavours = found.tn, {}, len(found.flavours)
    own_gates: set[Gate] = set()
    steps: dict[Gate, None] = {}

    def walk(legs: Legs | None, near: slice, far: slice) -> tuple[list[Any], Any]:
        gates: list[Any] = []
        while legs and (tids := [k for k in tn.ind_map[legs[0]] if k in found.line]):
            tensor = found.line[tids[0]]
            if tids[0] in found.exchanges and tensor.inds[near] == legs:
                gates.append(found.exchanges[tids[0]])
                legs = found.line.pop(tids[0]).inds[far]
                continue
            square = tensor.shape == (found.levels << flavours,) * 4
            if not (square and tensor.inds[near] == legs and _ON_THE_LINE & set(tensor.tags)):
                break
            if not isinstance(gate := meaning_of(tensor), Gate):
                if id(tensor.data) not in known:
                    known[id(tensor.data)] = Gate.of_channel(to_numpy(tensor.data), flavours)
                gate = known[id(tensor.data)]
            if "GATE" in tensor.tags:
                own_gates.add(gate)
            gates.append(gate)
            legs = found.line.pop(tids[0]).inds[far]
        return gates, legs

    inputs, outputs = slice(2, 4), slice(0, 2)
    exits = [found.start.inds[:2] if found.start else None, *(each.exit for each in found.passages)]
    forward = [walk(legs, inputs, outputs) for legs in exits]
    backward = [walk(each.entry, outputs, inputs) for each in found.passages]
    if found.line.keys() & found.exchanges.keys():
        raise ForeignNetwork("a coupling to bosons has been rewired")
    pending, lines, product = sorted(found.line, key=found.times.__getitem__), [], _Products()
    for passage, (first, into), (last, out) in zip(found.passages, forward, backward):
        later = (k for k, tid in enumerate(pending) if found.times[tid] > passage.step)
        count = next(later, len(pending))
        own, pending = [found.line.pop(tid) for tid in pending[:count]], pending[count:]
        middle = [_between(own, into, out, flavours, found.levels)] if own or into != out else []
        lines.append(product(line := [*first, *middle, *last[::-1]]))
        is_own = own_gates.issuperset(x for x in line if isinstance(x, Gate))
        if lines[1:] and is_own:  # their products stay in the leads' frames
            steps |= dict.fromkeys(x for x in lines[-1] if isinstance(x, Gate))
    return [*lines, forward[-1][0]], forward[-1][1], list(steps or own_gates)


class _Products(dict[tuple[Gate, Gate], Gate]):
    """Joins neighbouring sandwiches, and gives the same pair the same product."""

    def __call__(self, gates: list[Any]) -> list[Any]:
        joined = gates[:1]
        for gate in gates[1:]:
            sides = gate, joined[-1]
            if all(len(getattr(x, "sandwiches", ())) == 1 or isinstance(x, MapGate) for x in sides):
                pair = joined.pop(), gate
                gate = self.get(pair) or self.setdefault(pair, gate.after(pair[0]))
            joined.append(gate)
        return joined


def _between(
    tensors: list[Tensor], into: Legs | None, out: Legs, flavours: int, levels: int
) -> Gate:
    """Contract any tensors to one gate. A leg of the line that they do not hold is an open one."""
    tensors = [Tensor(to_numpy(t.data), t.inds) for t in tensors] or [Tensor()]
    counts = Counter(ix for t in tensors for ix in t.inds)
    sizes = {ix: size for t in tensors for ix, size in zip(t.inds, t.shape) if counts[ix] == 1}
    entries = 4.0 * math.prod(sizes.values())
    require_memory(entries, "Your tensors at one time", "Tag them with their steps")
    tensor = tensor_contract(*tensors, preserve_tensor=True, optimize="greedy")
    pattern = tensor.data[None] if tensor.data.any() else np.ones((1,) * (tensor.ndim + 1))
    where = np.nonzero(pattern)
    values, legs = tensor.data[None][where], dict(zip(tensor.inds, where[1:]))
    line, dimension = [*out, *(into or ())], levels << flavours
    missing = [ix for ix in dict.fromkeys(line) if ix not in legs]
    for index in missing:
        legs = {ix: np.repeat(x, dimension) for ix, x in legs.items()}
        legs[index] = np.tile(np.arange(dimension), len(values))
        values = np.repeat(values, dimension)
    places = [*(legs[ix] for ix in line), *[np.zeros(len(values), int)] * (4 - len(line))]
    dangling = [ix for ix in missing if line.count(ix) == 1]
    further = {ix: x for ix, x in legs.items() if ix not in line or ix in dangling}
    shape = dimension, dimension, *(dimension if into else 2**flavours,) * 2
    gate = sparse_map(flavours, places, values, shape)
    return Gate(flavours, (), replace(gate, open_legs=further))


def _parity_mend(flavours: int, flavour: int, assumed_odd: bool) -> SparseOp:
    """The dense signs take the state's parity as known. This is what they do where it is not."""
    wires = np.tile(np.arange(4**flavours), 2)
    parity = np.repeat([0, 1], 4**flavours)
    flipped = WIRE_PARITY[signs.wire_values(flavours)[wires, flavour]] * (parity != assumed_odd)
    return SparseOp(1 - 2 * flipped + 0j, on_wires(flavours, wires, wires), {PARITY_LEG: parity})
