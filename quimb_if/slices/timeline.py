"""The slices of a run, which the sweep absorbs and the dense network shows.

A slice is: half a step of the impurity, one step of every influence functional, and the other
half. Several functionals on a wire act first to last on even steps and last to first on odd ones,
which keeps the split second order. Insertions sit between the slices. Where a functional hangs on
other modes than the flavours, the gates on either side of it also turn the impurity there and back.
Baths on operators take part in that order, after all leads.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import count, pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..common import Array, Grid
from ..impurity.frames import Frame
from ..impurity.liouvillian import Liouvillian
from ..impurity.model import energy_scale, jump_rate, weakest_hop
from ..impurity.operators import beside_modes, without_noise
from .coupling import Coupling, Exchange
from .gate import Gate, MapGate

Layer = tuple[int, ...]  # the attachments that act side by side, at most one on each flavour
_KEPT_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class Attachment:
    """One influence functional, in the place of its `Bath`."""

    flavour: int
    entry: int
    first_lead: int
    influence: Any  # an `Influence`
    frame: Frame | None = None  # one for a whole entry

    @property
    def lead_numbers(self) -> slice:
        return slice(self.first_lead, self.first_lead + self.influence.leads)


@dataclass(frozen=True, eq=False)
class Attached:
    """An impurity with its functionals: first those on wires, flavour by flavour, then the rest."""

    flavours: tuple[str, ...]
    attachments: tuple[Attachment, ...]

    @cached_property
    def on_wires(self) -> tuple[Attachment, ...]:
        return tuple(x for x in self.attachments if x.influence.operator is None)

    @cached_property
    def on_operators(self) -> tuple[Attachment, ...]:
        return self.attachments[len(self.on_wires) :]

    @cached_property
    def influences(self) -> list[Any]:
        """The functionals on wires."""
        return [each.influence for each in self.on_wires]

    @cached_property
    def generators(self) -> list[Any]:
        """The generators of those functionals, where they have one."""
        return [each.generator for each in self.influences if each.generator]


class Slice(NamedTuple):
    """One step: half a step of the impurity, layers of sites, and the other half."""

    early: Gate
    layers: tuple[Layer, ...]
    late: Gate
    turns: tuple[Gate | None, ...]  # before each layer, from the frame of the last
    to_flavours: Gate | None  # from the last layer's frame to the flavours; `late` begins with it


@dataclass(frozen=True, eq=False)
class Timeline(Attached):
    """All that happens to a state in one segment of a run, step by step."""

    grid: Grid
    hamiltonians: Array  # one for each step, or one for all
    steps_before: int = 0  # of the runs that this one continues
    insertions: dict[int, list[Gate]] = field(default_factory=dict)
    jumps: Array | None = None  # as (step or one for all, jump, row, column)
    is_periodic: bool = False  # a sweep may go round it again and again
    _couplings: dict[int, list[Coupling]] = field(default_factory=dict, init=False)

    @property
    def leads(self) -> int:
        return max((x.lead_numbers.stop for x in self.attachments), default=0)

    @property
    def dimension(self) -> int:
        return self.hamiltonians.shape[-1]

    @cached_property
    def linking(self) -> Array:
        """The Hamiltonians, and the operators that bosons hang on."""
        operators = [x.influence.operator[None] for x in self.on_operators]
        return np.concatenate([self.hamiltonians, *operators]) if operators else self.hamiltonians

    @cached_property
    def flavour_of(self) -> tuple[int, ...]:
        """The flavour of each attachment."""
        return tuple(each.flavour for each in self.on_wires)

    @cached_property
    def is_constant(self) -> bool:
        runs = any(frame.angles is not None for frame in self.frames)
        runs |= self.jumps is not None and len(self.jumps) > 1
        return len(self.hamiltonians) == 1 and self.grid.is_uniform and not runs

    @property
    def angle(self) -> float:
        """The angle by which a step turns the impurity. Leads in several bases add to it."""
        rates = [2 * g.modes.rate for g in self.generators if self.frames[1:]]
        generators = (x.influence.generator for x in self.on_operators)
        rates += [g.fold_rate for g in generators if g]
        rates += [energy_scale(self.hamiltonians, len(self.flavours)), jump_rate(self.jumps)]
        return max(rates) * self.grid.widths.max()

    def weakest_angle(self, negligible: float) -> float:
        """The angle of a step under the weakest hop, of those that a whole run cannot neglect."""
        return weakest_hop(self.hamiltonians, negligible / self.grid.t_max) * self.grid.widths.max()

    @cached_property
    def plain_frame(self) -> Frame:
        return Frame.plain(self.flavours)

    @cached_property
    def frames(self) -> list[Frame]:
        """The different bases that functionals hang on. Empty if they all hang on the flavours."""
        if not any(each.frame for each in self.on_wires):
            return []
        return list(dict.fromkeys(each.frame or self.plain_frame for each in self.on_wires))

    @cached_property
    def conserving(self) -> tuple[Array, list[Array]]:
        """Matrices that together link the same states as the gates do, and one for each jump."""
        each = [] if self.jumps is None else list(self.jumps.swapaxes(0, 1))
        if not self.frames:
            return self.linking, [x.any(axis=0) for x in each]
        first, size = self.frames[0], self.dimension
        pattern = [frame.seen(self.linking).any(axis=0) for frame in self.frames]
        for frame in self.frames:
            pattern.append(without_noise(first.unitary(size).conj().T @ frame.unitary(size)))
            if frame.angles is not None:
                pattern.append(beside_modes(frame.seen(np.diag(frame.paired_number)), size))
        return np.array(pattern), [f.seen(x).any(axis=0) for f in self.frames for x in each]

    @property
    def kept(self) -> int:
        """How many slices to remember: all of a period, if they are small."""
        is_small = self.grid.steps * self.dimension**4 <= _KEPT_ENTRIES
        return self.grid.steps + 1 if self.is_periodic and is_small else 2

    def slice(self, step: int) -> Slice:
        return self._slices(step % 2 if self.is_constant else step)

    def exchanges(self, step: int) -> tuple[list[Exchange], list[Exchange]]:
        """The steps of the baths on operators, before the layers of a slice and after."""
        frame = self.on_wires[self._layers[-1][0]].frame if self.on_wires else None
        moment = 2 * step + 1 if frame and frame.angles is not None else 0
        if moment not in self._couplings:
            self._couplings.clear()
            self._couplings[moment] = self._coupled(frame and frame.unitary(self.dimension, moment))
        sites = (x.influence.site(step) for x in self.on_operators)
        found = list(map(Exchange, count(), self._couplings[moment], sites))
        return (found[::-1], []) if (self.steps_before + step) % 2 else ([], found)

    def _coupled(self, states: Array | None) -> list[Coupling]:
        """The coupling of each bath on an operator, in the basis of these `states`."""
        found = []
        for influence in (x.influence for x in self.on_operators):
            operator = influence.operator
            seen = operator if states is None else states.conj().T @ operator @ states
            found.append(Coupling.of(len(self.flavours), seen, influence.values))
        return found

    @cached_property
    def _slices(self) -> Callable[[int], Slice]:
        """The function that gives the slice of a step, and remembers the last few."""
        # No reference to itself, which would keep its sites alive until the next collection.
        layers, half_step, before = self._layers, self._half_step, self.steps_before
        frames = [self.on_wires[layer[0]].frame for layer in layers]
        is_constant, plain = self.is_constant, self.plain_frame
        flavours, size = len(self.flavours), self.dimension

        @lru_cache(self.kept)
        def made(step: int) -> Slice:
            half, order = half_step(0 if is_constant else step), -1 if (before + step) % 2 else 1
            if not any(frames):
                return Slice(half, layers[::order], half, (None,) * len(layers), None)
            ours = frames[::order]
            gates = [Gate.unitary(flavours, (x or plain).unitary(size, 2 * step + 1)) for x in ours]
            changes = zip(pairwise(ours), pairwise(gates))
            turns = [None if a is b else new.inverse.after(old) for (a, b), (old, new) in changes]
            early, late = gates[0].inverse.after(half), half.after(gates[-1])
            return Slice(early, layers[::order], late, (None, *turns), gates[-1])

        return made

    @cached_property
    def _layers(self) -> tuple[Layer, ...]:
        places = [self.flavour_of[:k].count(flavour) for k, flavour in enumerate(self.flavour_of)]
        if self.frames:
            places = [each.entry for each in self.on_wires]
        layers = ([k for k, p in enumerate(places) if p == place] for place in sorted(set(places)))
        return tuple(map(tuple, layers))

    @cached_property
    def _half_step(self) -> Any:
        """The function that gives the impurity's own half step in each step."""
        widths = self.grid.widths[: 1 if self.grid.is_uniform else None]
        flavours = len(self.flavours)
        if (jumps := self.jumps) is not None:
            parts = widths, self.hamiltonians, jumps

            def half_step(step: int) -> Gate:
                width, hamiltonian, now = (x[step % len(x)] for x in parts)
                flow = Liouvillian(flavours, hamiltonian, tuple(now)).flow(width / 2)
                return MapGate(flavours, array=flow)

            return lru_cache(2)(half_step)
        exponents = -0.5j * widths[:, None, None] * self.hamiltonians
        if np.count_nonzero(exponents) == np.count_nonzero(np.diagonal(exponents, 0, 1, 2)):
            halves = np.exp(exponents) * np.eye(exponents.shape[1])
        else:
            halves = scipy.linalg.expm(exponents)  # unlike eigh, it keeps zeros exact
        return lru_cache(2)(lambda step: Gate.unitary(flavours, halves[step % len(halves)]))
