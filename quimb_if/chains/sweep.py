"""Carrying the state of a chain and its baths through a segment.

Each wire is held in a gauge that shrinks d and d^+ by one half beside the identity, and n - 1/2 by
a quarter. A correlation of m operators then weighs 2^-m when the state is truncated, so the cut
spares what is measured: the trace, and correlations of few operators. Guha Roy and Slagle call
this reweighting.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..accuracy import policy
from ..baths.influence import Bond
from ..common import Array, limits, tuned
from ..engine.sweep import Checkpoint, onto_bonds, site_operators
from ..slices.legs import bond_leg, operator_leg, wire_leg
from ..slices.timeline import Attached, Timeline
from ..solvers.outputs.guards import GrowthError
from ..tensors.splitting import Truncation
from ..tree.layout import Demand, Layout, SweepOptions, chosen_layout
from ..tree.legs import Leg
from ..tree.line import with_charges, with_line
from ..tree.operators import ControlledOp, LocalOp, SparseOp
from ..tree.sectors import product_state
from ..tree.state import TreeState
from ..tree.workspace import Workspace
from . import starts
from .brickwork import Brickwork, OnOperator, OnWire, Piece, WireGate
from .problem import ChainProblem
from .snapshot import Snapshot

# Saved states are in this gauge, so it is part of the format. It gives 1/2 the norm one.
GAUGE = np.array([[5, 0, 0, 3], [0, 4, 0, 0], [0, 0, 4, 0], [3, 0, 0, 5]]) * 2**0.5 / 8


class ChainSweep:
    """Goes from a start or a checkpoint, step by step. One that `is_guess` may have other bonds.

    The last gates of a step wait as `pending`, so that they act as one with those of the next.
    """

    def __init__(
        self,
        problem: ChainProblem,
        timeline: Timeline,
        start: starts.Start | Checkpoint,
        options: SweepOptions,
        is_guess: bool = False,
    ) -> None:
        self.problem, self.timeline, self.start, self.step = problem, timeline, start, 0
        self.bricks, self.pending = Brickwork(problem, timeline, GAUGE), list[WireGate]()
        kept = 4 * problem.sites.count
        self._merged, self._moved = lru_cache(kept)(_merged), lru_cache(kept)(_moved)
        workspace = self._workspace(options)
        if not isinstance(start, Checkpoint):
            self.state = self._prepared(start, workspace)
        else:
            self.state = replace(start.state, discarded_weight=0.0).adopted_by(workspace)
            self.pending = [WireGate(*x) for x in start.pending or ()]
            if is_guess:
                self.state = self.state.apply(onto_bonds(timeline, start))
        self.state_bond = self.state.max_bond

    def _legs(self, bonds: Sequence[Bond]) -> dict[str, Leg]:
        legs = self.problem.grading.legs(self.timeline.flavour_of, bonds, 1, 0)
        others = enumerate(self.timeline.on_operators)
        return legs | {operator_leg(k): Leg(bath.flavour) for k, bath in others}

    def _workspace(self, options: SweepOptions) -> Workspace:
        timeline, grading = self.timeline, self.problem.grading
        alone = (x.timeline.on_operators for x in self.bricks.contacts.values())
        neutral = [math.prod(len(x.influence.widest_bond) for x in each) for each in alone]
        # The cut must stay below what a step's hops add, however fast all else turns or decays.
        rate = self.bricks.links.max() or 1 / timeline.grid.t_max
        legs, angle = (
            self._legs([x.widest_bond for x in timeline.influences]),
            rate * timeline.grid.widths.max(),
        )
        demand = Demand(grading.modulus, legs, max(neutral, default=1), True, False, lambda: angle)
        return Workspace(options, chosen_layout(options, demand))

    def _prepared(self, start: starts.Start, workspace: Workspace) -> TreeState:
        """The start beside fresh baths, with the trace one."""
        timeline, layout, modulus = self.timeline, workspace.layout, self.problem.grading.modulus
        assert layout.truncation is not None
        vectors = {bond_leg(a): x.start for a, x in enumerate(timeline.influences)}
        vectors |= {operator_leg(k): x.influence.start for k, x in enumerate(timeline.on_operators)}
        wires = list(map(wire_leg, range(len(start))))
        legs = self._legs([x.bond(0) for x in timeline.influences])
        empty = product_state(modulus, legs, vectors, layout)
        cutoff = tuned.INNER * layout.truncation.cutoff
        arrays, charges = starts.on_wires(start, GAUGE, cutoff), list(map(empty.charges, wires))
        state = with_line(empty, *with_charges(arrays, charges, modulus, cutoff))
        state = state.adopted_by(workspace)
        return state.scaled(1 / self._snapshot(state).trace)

    def _operators(self, pieces: Iterable[Piece]) -> list[LocalOp]:
        found = list[LocalOp]()
        for piece in pieces:
            if isinstance(piece, OnWire):
                site = self.timeline.influences[piece.number].site(self.step)
                found += site_operators([(piece.number, site)])
            elif isinstance(piece, OnOperator):
                found += [self._moved(op, piece.first) for op in piece.exchange.operators]  # type: ignore[arg-type]
            else:
                found.append(piece.operator)
        return found

    @property
    def _direction(self) -> int:
        """A layer is applied from the end at which the state's centre stands."""
        return 1 if 2 * self.state.centre < len(self.state.spine) else -1

    def _after(self, gates: Iterable[WireGate]) -> TreeState:
        """The state after gates on even bonds, each of which follows any on the odd ones beside."""
        width, direction = self.problem.sites.width, self._direction

        def place(gate: WireGate) -> float:
            # A gate on the first site alone is that of the bond -1.
            bond = gate.first // width if gate.first else gate.flavours[-1] // width - 1
            return direction * bond - 1.5 * (bond % 2)

        return self.state.apply(gate.operator for gate in sorted(gates, key=place))

    def advance(self) -> None:
        """Make one step."""
        waiting, early = {x.flavours: x for x in self.pending}, self.bricks.even(self.step)
        gates = [self._merged(x, waiting.pop(x.flavours, None)) for x in early]
        self.state = self._after([*waiting.values(), *gates])
        cells, halves = self.bricks.odd(self.step)
        pieces = (piece for cell in cells[:: self._direction] for piece in cell)
        self.state = self.state.apply(self._operators(pieces))
        self.pending = halves + self.bricks.even(self.step)
        self.step, self.state_bond = self.step + 1, max(self.state_bond, self.state.max_bond)
        if self.state_bond > limits.LINK and not self.state.workspace.options.max_state_bond:
            raise MemoryError(
                f"The state of this chain needs a bond beyond the limit of {limits.LINK} by "
                f"t={self.timeline.grid.times[self.step]:g}: raise tol, shorten the run or the "
                "chain, or give max_state_bond"
            )

    def insert(self, gates: Sequence[WireGate]) -> None:
        """Apply these gates between two steps."""
        self.state, self.pending = self._after(self.pending).apply(x.operator for x in gates), []

    def _snapshot(self, state: TreeState) -> Snapshot:
        return _traced(state, self.timeline, self.step)

    def snapshot(self) -> Snapshot | None:
        """The chain as it is now; None if an operator has annihilated the state."""
        state = self._after(self.pending)
        return None if state.is_zero else self._snapshot(state)

    def observed(self) -> tuple[Array, Array, float]:
        """rho of each bond, the currents as (kind, lead, flavour), and the drift of the trace."""
        sites, now = self.problem.sites, self._snapshot(self._after(self.pending))
        rho = np.array([now.reduced(sites.on_bond(k)) for k in range(sites.bonds)]) / now.trace
        if not (abs(rho).max() < 2 and now.trace.real > 0):
            raise GrowthError(
                f"The truncated state is unstable by t={self.timeline.grid.times[self.step]:g}: "
                "raise max_bond and max_state_bond, or lower state_cutoff"
            )
        currents = np.zeros((3, self.timeline.leads, len(sites.flavours)))
        earlier = self._snapshot(self.state) if self.pending and self.timeline.on_wires else now
        for contact in self.bricks.contacts.values():
            found = now.currents(contact, self.step, earlier) / now.trace.real
            currents[:, : found.shape[1], contact.flavours] = found
        return (rho + rho.conj().mT) / 2, currents, abs(now.trace - 1)

    def checkpoint(self) -> Checkpoint:
        """The present state, from which another sweep can go on."""
        pending = tuple((gate.first, gate.matrix, gate.cutoff_share) for gate in self.pending)
        end = Checkpoint.after(self.timeline, self.step, self.start, self.state)
        return replace(end, pending=pending)


def _traced(state: TreeState, baths: Attached, step: int) -> Snapshot:
    rows = {bond_leg(a): x.closing(step) for a, x in enumerate(baths.influences)}
    rows |= {operator_leg(k): x.influence.closing(step) for k, x in enumerate(baths.on_operators)}
    return Snapshot(state, rows, GAUGE)


def at_the_end(end: Checkpoint, tol: float | None) -> Snapshot:
    """The chain at a checkpoint. The gates that are pending there are applied nearly exactly."""
    layout = Layout(Truncation(None, policy.imperceptible(tol or policy.DEFAULT_TOL)))
    state = replace(end.state, workspace=Workspace(layout=layout))
    return _traced(state.apply(WireGate(*x).operator for x in end.pending or ()), end, end.steps)


def _merged(later: WireGate, earlier: WireGate | None) -> WireGate:
    return replace(later, matrix=later.matrix @ earlier.matrix) if earlier else later


def _moved(op: SparseOp | ControlledOp, first: int) -> SparseOp:
    """An operator on the wires of a site alone, on those that the site has in the chain."""
    sparse = op.sparse if isinstance(op, ControlledOp) else op
    names = {wire_leg(f): wire_leg(first + f) for f in range(2)}
    return replace(sparse, legs={names.get(leg, leg): x for leg, x in sparse.legs.items()})
