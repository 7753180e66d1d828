"""Absorbing gates and sites into the state. quimb does every contraction and every cut."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from quimb.tensor import Tensor, TensorNetwork, tensor_network_1d_compress
from quimb.utils import LRU

from ..common.calibration import GATE_CUTOFF, LEAF_CUTOFF, REAL_SIZE, ZIP_CUTOFF
from ..common.memory import require_memory
from ..influence.sites import Site
from ..slices.gate import Gate
from ..tensors.paths import Paths
from ..tensors.splitting import Cut, Truncation, ZeroTensorError, discarded
from ..tensors.symmetric import Symmetric, converted, on_own_backend, to_numpy
from . import operators
from .operators import OUT, ChargeLeg, LegOperator
from .options import Comb, SweepOptions
from .state import CHARGE_LEG, State, is_even, loose, regrouped, unfused, without_idle_charge_leg

Steps = Sequence[tuple[int, Site]]  # attachments with their sites, in the order in which they act

_KEPT_GATES = 16


class Boundary:
    """Turns one `State` into the next, and remembers the tensors that it made for that."""

    def __init__(self, options: SweepOptions, comb: Comb | None) -> None:
        self.cast, self.comb, self.paths = options.cast, comb, Paths(options.optimize)
        self.is_real, self.is_single = options.is_real, options.dtype == "complex64"
        self._gates = LRU(_KEPT_GATES)
        self._sites: dict[int, tuple[Site, LegOperator]] = {}

    @on_own_backend
    def adopted(self, state: State) -> State:
        """A state from elsewhere, in this sweep's arrays and shape."""
        state = with_arrays(state, lambda block: self.cast(to_numpy(block)))
        if self.comb is None:
            if state.is_whole:
                return state
            whole = self.contract([*map(loose, state.spine), *map(loose, state.leaves.values())])
            return replace(state, spine=(whole,), leaves={}, centre_is_first=True)
        if len(state.spine) == state.flavours and (state.leaves or not self.comb.leaves):
            # A gate needs each wire as a leg of its own.
            spine = [regrouped(site, [f"w{f}"]) for f, site in enumerate(state.spine)]
            return replace(state, spine=tuple(spine))
        if state.is_whole:
            spine, rest = [], state.spine[0]
            for f in range(state.flavours - 1):
                rest = regrouped(rest, *map(state.parts_of, range(f, state.flavours)))
                left = [
                    ix
                    for ix in rest.inds
                    if ix in (CHARGE_LEG, f"s{f - 1}", ",".join(state.parts_of(f))) or is_even(ix)
                ]
                site, rest = split(rest, left, f"s{f}", self.comb.truncation, [])
                spine.append(site)
            state = replace(state, spine=(*spine, rest), centre_is_first=False)
        return self.absorb(
            replace(state, spine=tuple(map(loose, state.spine))), (), self.comb.leaves
        )

    def contract(self, tensors: Sequence[Tensor]) -> Tensor:
        inputs = tuple(tensor.inds for tensor in tensors)
        every = [ix for term in inputs for ix in term]
        output = tuple(ix for ix in every if every.count(ix) == 1)
        return Tensor(self.paths.contract([t.data for t in tensors], inputs, output), output)

    def acted(self, tensor: Tensor, matrices: Mapping[str, Symmetric]) -> Tensor:
        """`tensor` after a matrix has acted on each of these legs, which keep their names."""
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

    @on_own_backend
    def apply(self, state: State, gate: Gate) -> State:
        try:
            for k, factor in enumerate(() if state.is_zero else gate.factors or [gate]):
                # A step of no sites cuts the spine back, which halves the next factor's time.
                state = self._applied(self.absorb(state, ()) if k else state, factor)
        except ZeroTensorError:
            return replace(state, is_zero=True)
        return state

    def _applied(self, state: State, gate: Gate) -> State:
        if state.is_whole and gate.diagonal is not None:
            (tensor,) = state.spine
            key: Hashable = gate, state.bonds, tensor.inds, layout(tensor.data)
            phases = self.kept(
                key, lambda: operators.diagonal_like(state, gate.diagonal, self.cast)
            )
            return replace(state, spine=(Tensor(tensor.data * phases.data, tensor.inds),))
        charge_leg, order = ChargeLeg.of(state), self._order(state)
        key = (
            gate,
            order[0],
            charge_leg.charges.tobytes(),
            charge_leg.is_leg,
            id(state.open_legs or None),
        )
        tensors, legs, _ = self.kept(key, lambda: self._gate_tensors(state, gate, charge_leg))
        if len(state.spine) == 1:
            (tensor,) = state.spine
            bonds = [parts[1:] for parts in map(state.parts_of, range(state.flavours)) if parts[1:]]
            wires = [[f"w{f}"] for f in range(state.flavours)]
            tensor = regrouped(tensor, *wires, *(bonds if state.is_whole else ()))
            state = replace(state, spine=(tensors[0] @ tensor,))
        else:
            state = self._zipped(state, dict(zip(order[::-1], tensors)))
        if not all(t.data.num_blocks for t in state.spine) or (self.comb and not state.norm()):
            raise ZeroTensorError
        spine = [t.reindex({ix: ix[:-1] for ix in t.inds if ix[-1] == OUT}) for t in state.spine]
        if not legs:
            return replace(state, spine=tuple(spine))
        if len(legs) == 1:
            spine[0], legs = without_idle_charge_leg(spine[0]), {}
        return replace(state, spine=tuple(spine), open_legs=legs)

    def _gate_tensors(self, state: State, gate: Gate, charge_leg: ChargeLeg) -> tuple[Any, ...]:
        """With the state's open legs, whose identity must outlive the key that holds it."""
        tensor, legs = operators.gate_tensor(gate.entries, state.grading, charge_leg)
        if self.is_real:  # before a split can bring phases in
            tensor = Tensor(converted(tensor.data, np.real), tensor.inds)
        cutoff = max(1e-14, GATE_CUTOFF * self.comb.truncation.cutoff) if self.comb else 0.0
        sites = operators.gate_sites(tensor, self._order(state)[::-1], cutoff)
        return [Tensor(converted(t.data, self.cast), t.inds) for t in sites], legs, state.open_legs

    def kept(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self._gates:
            self._gates[key] = make()
        return self._gates[key]

    @staticmethod
    def _order(state: State) -> range:
        """The sites of the spine, from the centre on."""
        return range(len(state.spine))[:: 1 if state.centre_is_first else -1]

    def _zipped(self, state: State, gate: dict[int, Tensor]) -> State:
        """Cut loosely, as the gauge is only nearly right. The centre moves to the other end."""
        assert self.comb is not None
        bond, cutoff, log = self.comb.truncation.max_bond, self.comb.truncation.cutoff, list[Cut]()
        entries = max(sum(math.prod(x.shape) for x in t.data.blocks.values()) for t in state.spine)
        if (entries := 4 * entries * max(max(t.shape) for t in gate.values())) > 1e7:
            require_memory(entries, "The state between slices", "Set or lower max_state_bond")
        # Between two sites the gauge is right.
        cut = (
            Truncation(bond and 2 * bond, ZIP_CUTOFF * cutoff)
            if len(gate) > 2
            else self.comb.truncation
        )
        tensors = [
            Tensor(t.data, t.inds, f"F{f}")
            for f, site in enumerate(state.spine)
            for t in (site, gate[f])
        ]
        tn = tensor_network_1d_compress(
            TensorNetwork(tensors, virtual=True),
            method="zipup",
            site_tags=[f"F{f}" for f in self._order(state)[::-1]],
            canonize=False,
            permute_arrays=False,
            optimize=self.paths,
            compress_opts=cut.options(log),
            inplace=True,
        )
        spine = [tn[f"F{f}"] for f in range(len(gate))]
        names = {ix: f"s{f}" for f, (a, b) in enumerate(zip(spine, spine[1:])) for ix in a.bonds(b)}
        return _swept(
            state, [Tensor(t.data, [names.get(ix, ix) for ix in t.inds]) for t in spine], log
        )

    @on_own_backend
    def absorb(self, state: State, steps: Steps, new_leaves: Sequence[int] = ()) -> State:
        """One step of the attachments listed."""
        if state.is_zero:
            return state
        bonds = list(state.bonds)
        for a, site in steps:
            bonds[a] = site.right
        on = [
            [step for step in steps if state.flavour_of[step[0]] == f]
            for f in range(state.flavours)
        ]
        if self.comb is None or (state.is_whole and not new_leaves):
            return replace(state, spine=(self._absorbed_whole(state, on),), bonds=tuple(bonds))
        spine = list(state.spine)
        leaves = dict(state.leaves)
        log = list[Cut]()
        order = self._order(state)
        for f in order:
            for a in (a for a in new_leaves if state.flavour_of[a] == f):
                leaves[a], spine[f] = self._leaf_cut(spine[f], [f"b{a}"], f"r{a}", log)
            for a, site in on[f]:
                if a not in leaves:
                    spine[f] = self._stepped(state, spine[f], a, site)
                    continue
                rest, part = None, regrouped(spine[f], [f"w{f}"])
                if (others := [ix for ix in part.inds if ix not in (f"w{f}", f"r{a}")])[1:]:
                    rest, part = self._leaf_cut(part, others, "q", log)  # out of the way
                grown = loose(self._stepped(state, leaves[a] @ part, a, site))
                leaves[a], part = self._leaf_cut(grown, [f"b{a}"], f"r{a}", log)
                spine[f] = part if rest is None else rest @ part
            if held := [ix for ix in state.parts_of(f)[1:] if int(ix[1:]) not in leaves]:
                spine[f] = regrouped(spine[f], [f"w{f}"], held)
            if f != order[-1]:
                link, following = f"s{min(f, f + order.step)}", f + order.step
                left = [ix for ix in spine[f].inds if ix != link]
                spine[f], carried = split(spine[f], left, "new", self.comb.truncation, log)
                spine[following] = carried @ spine[following]
                spine[f], spine[following] = (
                    spine[k].reindex_({"new": link}) for k in (f, following)
                )
        return _swept(replace(state, leaves=leaves, bonds=tuple(bonds)), spine, log)

    def _leaf_cut(
        self, tensor: Tensor, left: list[str], bond: str, log: list[Cut]
    ) -> tuple[Tensor, Tensor]:
        assert self.comb is not None
        return split(
            tensor, left, bond, Truncation(None, LEAF_CUTOFF * self.comb.truncation.cutoff), log
        )

    def _absorbed_whole(self, state: State, on: list[list[tuple[int, Site]]]) -> Tensor:
        (tensor,), alone = state.spine, {}
        for f, steps in enumerate(on):
            if len(parts := state.parts_of(f)) == 2 and steps:
                alone[",".join(parts)] = steps[0]
            elif steps:
                # Fused legs keep the blocks few. The wire stays out if the gates need it apart.
                apart = ",".join(parts[1:]) in tensor.inds
                for a, site in steps:
                    tensor = self._stepped(state, tensor, a, site)
                tensor = regrouped(tensor, parts[apart:])
        tensor = regrouped(tensor, *(name.split(",") for name in alone))
        return self.acted(
            tensor, {ix: self._site(state, *alone[ix]).on(tensor, ix) for ix in alone}
        )

    def _stepped(self, state: State, tensor: Tensor, a: int, site: Site) -> Tensor:
        """One matrix product: on the site's wire and bond, with all other legs as one."""
        pair, operator = [f"w{state.flavour_of[a]}", f"b{a}"], self._site(state, a, site)
        tensor, name = regrouped(tensor, pair[:1], pair[1:]), ",".join(pair)
        if (others := [ix for ix in tensor.inds if ix not in pair])[1:]:
            tensor = tensor.fuse({name: pair, "rest": others})
        else:
            tensor = tensor.transpose(*pair, *others).fuse({name: pair})
        moved = self._by_real_form(tensor, site, operator)
        if moved is None:
            moved = (Tensor(operator.on(tensor, name), (OUT, name)) @ tensor).reindex_({OUT: name})
        return unfused(moved, "rest", others) if others[1:] else moved

    def _by_real_form(self, tensor: Tensor, site: Site, operator: LegOperator) -> Tensor | None:
        """A large neutral state takes half the time where the site is real."""
        array, source, target = tensor.data, operator.source, operator.target
        if array.sectors != ((0, 0),) or source.modulus == 2:
            return None
        block = array.blocks[0, 0]
        if (
            len(block) < REAL_SIZE
            or (array.backend, array.dtype) != ("numpy", "complex128")
            or site.real_form is None
        ):
            return None
        (basis, real), states = site.real_form, site.left.positions(0)
        into = basis[states.searchsorted(source.positions(array.indices[0], 0))]
        rotated = np.ascontiguousarray(into.conj().T @ block).view(float)
        moved = self.paths.contract([real, rotated], ((0, 1), (1, 2)), (0, 2))
        block = basis[
            states.searchsorted(target.positions(target.index, 0))
        ] @ np.ascontiguousarray(moved).view(complex)
        return Tensor(
            array.copy_with(indices=(target.index, array.indices[1]), blocks={(0, 0): block}),
            tensor.inds,
        )

    def _site(self, state: State, a: int, site: Site) -> LegOperator:
        if a not in self._sites or self._sites[a][0] is not site:
            source, target = (
                state.grading.space(state.flavour_of[a], [None, x]) for x in (site.left, site.right)
            )
            self._sites[a] = site, LegOperator(partial(site.matrix_on, self.cast), source, target)
        return self._sites[a][1]


def layout(array: Symmetric) -> Hashable:
    return array.sectors, tuple(index.hashkey() for index in array.indices)


def with_arrays(state: State, convert: Callable[[Any], Any]) -> State:
    def cast(tensor: Tensor) -> Tensor:
        return Tensor(converted(tensor.data, convert), tensor.inds)

    leaves = {a: cast(leaf) for a, leaf in state.leaves.items()}
    return replace(state, spine=tuple(map(cast, state.spine)), leaves=leaves)


def _swept(state: State, spine: Sequence[Tensor], log: list[Cut]) -> State:
    lost = state.discarded_weight + discarded(log)
    return replace(
        state, spine=tuple(spine), centre_is_first=not state.centre_is_first, discarded_weight=lost
    )


def split(
    tensor: Tensor, left: list[str], bond: str, cut: Truncation, log: list[Cut]
) -> tuple[Tensor, Tensor]:
    """An isometry on the legs `left`, and the rest."""
    return tensor.split(left, absorb="right", bond_ind=bond, get="tensors", **cut.options(log))
