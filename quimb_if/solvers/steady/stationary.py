"""The generator of an impurity of one or two flavours with its bonds, and its linear systems.

They are solved by GMRES in the eigenbasis of the flavours without interaction, where the
generator of that problem is diagonal and serves as the preconditioner.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, gmres

from ...common.checks import Array
from ...common.grid import Grid
from ...common.memory import COMPLEX_BYTES, available_bytes, require_memory
from ...engine.boundary import Boundary
from ...engine.charges import Grading
from ...engine.checkpoint import Checkpoint
from ...engine.options import SweepOptions
from ...engine.state import Sectors, State
from ...engine.sweep import Sweep
from ...impurity.operators import occupations
from ...influence.modes.generator import Generator
from ...influence.sites import NO_BOND, WIRE_CHARGE, WIRE_TRACE
from ...slices import signs
from ...slices.gate import Gate
from ...slices.timeline import Attachment, Timeline

Key = tuple[int, ...]
_MOST_ITERATIONS = 3000
_KRYLOV_BYTES = 2e9


class StalledError(ArithmeticError):
    """GMRES did not converge."""


class _Eigenbasis:
    """One sector of one flavour, with the bare level `level`."""

    def __init__(self, generator: Generator | None, sector: int, level: float) -> None:
        wires = (generator.bond if generator else NO_BOND).wires(sector)
        matrix = np.diag(-1j * level * WIRE_CHARGE[wires])
        if generator is not None:
            matrix += generator.matrix(sector).toarray()
        if generator is not None and sector == 0:  # real in a Hermitian basis: thrice as fast
            basis = generator.real_basis
            self.rates, vectors = scipy.linalg.eig((basis.conj().T @ (basis.T @ matrix.T).T).real)
            self.vectors = basis @ vectors
        else:
            self.rates, self.vectors = scipy.linalg.eig(matrix)
        self.inverse = np.linalg.inv(self.vectors)
        # n on the ket minus n on the bra, and their sum minus one.
        self.difference, self.total = (
            (self.inverse[:, v != 0] * v[v != 0]) @ self.vectors[v != 0]
            for v in (WIRE_CHARGE[wires], np.array([-1, 0, 0, 1])[wires])
        )


def _transformed(block: Array, matrices: Sequence[Any]) -> Array:
    block = matrices[0] @ block
    return block if len(matrices) == 1 else (matrices[1] @ block.T).T


class Stationary:
    def __init__(
        self, flavours: tuple[str, ...], hamiltonian: Array, attachments: tuple[Attachment, ...]
    ) -> None:
        self.flavours, self.hamiltonian, self.attachments = flavours, hamiltonian, attachments
        self.generators: list[Any] = [None] * len(flavours)
        for each in attachments:
            self.generators[each.flavour] = each.influence.generator  # type: ignore[attr-defined]
        self.bonds = tuple(g.bond if g else NO_BOND for g in self.generators)
        size = np.prod([len(bond.positions(0)) for bond in self.bonds], dtype=float)
        require_memory(60 * size, "The steady state at this bond", "Lower max_bond")

        # H = levels . n + repulsion (n_0 - 1/2)(n_1 - 1/2) + mixing + a constant
        energies, spins = hamiltonian.diagonal().real, 2 * occupations(len(flavours)) - 1
        self.levels = 2 * energies @ spins / len(energies)
        self.repulsion = float(energies @ spins.prod(axis=1)) if len(flavours) == 2 else 0.0
        mixing, one = hamiltonian - np.diag(hamiltonian.diagonal()), np.eye(len(energies))
        sides = (-1j * mixing, one), (one, 1j * mixing)
        self.mixing = Gate(len(flavours), sides) if mixing.any() else None
        self._boundary, self._grading = (
            Boundary(SweepOptions(), None),
            Grading.conserved_by(hamiltonian[None]),
        )
        self._eigenbases: dict[tuple[Any, int, float], _Eigenbasis] = {}

    def eigenbases(self, sectors: Key) -> list[_Eigenbasis]:
        keys = [
            (g, q, float(f"{e:.13g}")) for g, q, e in zip(self.generators, sectors, self.levels)
        ]
        for key in keys:
            if key not in self._eigenbases:
                self._eigenbases[key] = _Eigenbasis(*key)
        return [self._eigenbases[key] for key in keys]

    def _state(self, blocks: Sectors) -> State:
        homes = tuple(each.flavour for each in self.attachments)
        return State.from_sectors(self._grading, homes, tuple(self.bonds[f] for f in homes), blocks)

    def after(self, gate: Gate, blocks: Sectors) -> Sectors:
        return self._boundary.apply(self._state(blocks), gate).to_sectors()

    def vacuum_rows(self, sectors: Key) -> list[Array]:
        """For each flavour, (wire, state of the sector): the lead traced out."""
        vacua = [g.vacuum if g else np.ones(1) for g in self.generators]
        return [
            np.kron(np.eye(4), v)[:, bond.positions(q)]
            for v, bond, q in zip(vacua, self.bonds, sectors)
        ]

    def impurity_part(self, blocks: Sectors) -> Array:
        """The state with the leads traced out, as a matrix."""
        return signs.from_wires(
            np.sum([_transformed(x, self.vacuum_rows(k)) for k, x in blocks.items()], 0).ravel()
        )

    @cached_property
    def even(self) -> "System":
        return System(self, [(0,) * len(self.flavours)], with_trace=True)

    @cached_property
    def solution(self) -> Sectors:
        system = self.even
        solution = system.solve(
            system.rate * system.free_state, 0.0, 1e-10, guess=system.free_state
        )
        state = system.state(solution)
        trace = self.impurity_part(state).trace()
        return {key: block / trace for key, block in state.items()}

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(
            self.flavours, self.attachments, self._state(self.solution), None, 0, 0, 0.0
        )

    def tunnelled(self, state: Sectors, factors: Sequence[Array | None]) -> Sectors:
        """Apply the tunnelling part of the generator, with one array of factors per flavour."""
        blocks = {}
        for sectors, block in state.items():
            blocks[sectors] = np.zeros_like(block)
            for f, (generator, each) in enumerate(zip(self.generators, factors)):
                if each is not None:
                    moved = generator.tunnelling(sectors[f], each) @ block.swapaxes(0, f)
                    blocks[sectors] += moved.swapaxes(0, f)
        return blocks


class System:
    """The generator on the sectors that `seeds` lead to, acting on flat vectors.

    `with_trace` moves the eigenvalue of the steady state from 0 to `rate`.
    """

    def __init__(
        self, model: Stationary, seeds: Sequence[Key], *, with_trace: bool = False
    ) -> None:
        self.model, self.keys = model, _reachable(model, seeds)
        self.bases = {key: model.eigenbases(key) for key in self.keys}
        rates = [reduce(np.add.outer, [b.rates for b in self.bases[key]]) for key in self.keys]
        self.shapes = [each.shape for each in rates]
        self.diagonal = np.concatenate([each.ravel() for each in rates])
        self.ends = np.cumsum([each.size for each in rates])
        require_memory(40.0 * self.diagonal.size, "The steady state at this bond", "Lower max_bond")
        # The slowest decay of the free problem sets the scale on which a rate counts as zero.
        decays = [
            np.sort(abs(b.rates))[1]
            for g, b in zip(model.generators, model.eigenbases((0,) * len(model.bonds)))
            if g
        ]
        self.rate = -max(decays)
        self.trace = self.free_state = None
        if with_trace:
            traces = [WIRE_TRACE @ rows for rows in model.vacuum_rows(self.keys[0])]
            self.trace = self.vector({self.keys[0]: reduce(np.multiply.outer, traces)}, dual=True)
            self.free_state = self.trace.conj() * (abs(self.diagonal) < 1e-7 * abs(self.rate))
            self.free_state /= self.trace @ self.free_state
        first = self.bases[self.keys[0]]
        self._symmetric = (
            with_trace and len(self.keys) == 1 and len(first) == 2 and first[0] is first[1]
        )

    def _blocks(self, vector: Array) -> dict[Key, Array]:
        parts = np.split(vector, self.ends[:-1])
        return {key: part.reshape(shape) for key, part, shape in zip(self.keys, parts, self.shapes)}

    def state(self, vector: Array) -> Sectors:
        return {
            k: _transformed(x, [b.vectors for b in self.bases[k]])
            for k, x in self._blocks(vector).items()
        }

    def vector(self, state: Sectors, *, dual: bool = False) -> Array:
        """`dual` is for a row, whose product with a vector must not change."""
        parts = [
            _transformed(state[key], [b.vectors.T if dual else b.inverse for b in self.bases[key]])
            if key in state
            else np.zeros(shape, complex)
            for key, shape in zip(self.keys, self.shapes)
        ]
        return np.concatenate([part.ravel() for part in parts])

    def apply(self, vector: Array) -> Array:
        result, model = self.diagonal * vector, self.model
        if model.repulsion:
            for (key, block), out in zip(
                self._blocks(vector).items(), self._blocks(result).values()
            ):
                first, second = self.bases[key]
                if self._symmetric:  # between equal spins the state is its own transpose
                    half = first.difference @ ((block + block.T) / 2) @ second.total.T
                    out -= 0.5j * model.repulsion * (half + half.T)
                else:
                    both = (
                        first.difference @ block @ second.total.T
                        + first.total @ block @ second.difference.T
                    )
                    out -= 0.5j * model.repulsion * both
        if model.mixing is not None:
            result += self.vector(model.after(model.mixing, self.state(vector)))
        if self.trace is not None:
            result += self.rate * (self.trace @ vector) * self.free_state
        return result

    def solve(
        self, source: Array, shift: complex, rtol: float, guess: Array | None = None
    ) -> Array:
        """x with (L + shift) x = source."""
        diagonal = self.diagonal + shift
        diagonal[abs(diagonal) < 1e-7 * abs(self.rate)] = self.rate

        def preconditioned(vector: Array) -> Array:
            vector = vector / diagonal
            return self.apply(vector) + shift * vector

        room = min(_KRYLOV_BYTES, available_bytes() / 2) / (COMPLEX_BYTES * len(source))
        restart = int(np.clip(room, 20, 500))
        solution, failed = gmres(
            LinearOperator((len(source),) * 2, preconditioned, dtype=complex),
            source,
            None if guess is None else guess * diagonal,
            rtol=rtol,
            restart=restart,
            maxiter=_MOST_ITERATIONS // restart,
        )
        if failed:
            raise StalledError(
                "The stationary equations did not converge. The steady state may not be unique, "
                "or the coupling is too weak beside U: try another max_bond, or use evolve"
            )
        return solution / diagonal


def _reachable(model: Stationary, seeds: Sequence[Key]) -> list[Key]:
    moves: set[Key] = set()
    if model.mixing is not None:
        charges = WIRE_CHARGE[signs.wire_values(len(model.bonds))]
        moves = set(
            map(
                tuple,
                (
                    charges[model.mixing.entries.rows] - charges[model.mixing.entries.columns]
                ).tolist(),
            )
        )
    found = list(seeds)
    for key in found:
        for move in sorted(moves):
            other = tuple(q + step for q, step in zip(key, move))
            if other not in found and all(
                len(bond.positions(q)) for bond, q in zip(model.bonds, other)
            ):
                found.append(other)
    return found


def resting_sweep(end: Checkpoint, hamiltonian: Array) -> Sweep:
    """A sweep that stands at `end`, for reading it."""
    timeline = Timeline(end.flavours, Grid(np.ones(1)), hamiltonian[None], end.attachments)
    return Sweep(timeline, end, SweepOptions(state_cutoff=0.0))
