"""The generator L on the bond. A site tensor is exp(dt L).

The bond keeps the heaviest Fock states P. Dropping the next ones, Q, would take from P the damping
that they give it, so they are folded back in:

    L = L_PP + L_PQ (fold_rate - F_QQ)^-1 L_QP,

where F is the modes' own part of L. That keeps trace and Hermiticity, and no drive enters the
inverse. All energies are counted from `centre`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve

from ...common import Array, tuned
from ...leads.lead import Reservoir
from ..influence import Bond
from .fit import Modes
from .fock import FockBasis, kept_and_folded
from .terms import PROBE_FACTOR, FreeModes, Terms

_KEPT_SIZE = 1000
_COMPLETE = 1e-5  # a bond that discards less weight holds even a lasting memory


def _boosts(modes: Modes, weights: Array, tau: float, horizon: float) -> Array:
    """A very weak bath hardly moves the impurity, but a cut of the state must spare its current.

    So its modes are scaled up, though never so far that one at resonance would swamp the state.
    """
    lives = 1 / (abs(modes.omega.diagonal().imag) + 1 / horizon)
    wanted = tuned.WEAKEST_FUNCTIONAL / weights.max(initial=1e-300)
    return np.maximum(np.minimum(wanted, tuned.LONG_TAU * np.sqrt(tau / lives) / weights), 1.0)


@dataclass(frozen=True, eq=False)
class Generator:
    """The modes of some leads, and the Fock states of them that their bond keeps."""

    reservoirs: tuple[Reservoir | None, ...]
    modes: Modes  # scaled, so that the norm of a state measures its effect on the impurity
    basis: FockBasis
    horizon: float
    tau: float
    max_bond: int
    cutoff: float
    discarded_weight: float
    folded: FockBasis | None = None  # P and Q together; None where there is no Q
    fold_rate: float = 0.0
    centre: float = 0.0
    boosts: Array = 1.0  # of each mode's scale; see `_boosts`

    @classmethod
    def truncated(
        cls,
        reservoirs: tuple[Reservoir | None, ...],
        modes: Modes,
        horizon: float,
        tau: float,
        max_bond: int,
        cutoff: float,
        fold_rate: float,
        centre: float,
    ) -> "Generator":
        """Choose the bond's states by tau times the Hankel values, and scale the modes."""
        weights = np.minimum(tau * modes.hankel, tuned.HEAVIEST)
        basis, folded = kept_and_folded(weights, max_bond, cutoff * weights.max(initial=0.0))
        modes, own = modes.first(basis.mode_pairs), weights[: basis.mode_pairs]
        modes = modes.scaled(np.sqrt(own) * (boosts := _boosts(modes, own, tau, horizon)))
        settings = horizon, tau, max_bond, cutoff, basis.left_out(weights)
        return cls(reservoirs, modes, basis, *settings, folded, fold_rate, centre, boosts)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def bond(self) -> Bond:
        return self.basis.bond

    @property
    def is_complete(self) -> bool:
        return self.discarded_weight < _COMPLETE

    @property
    def is_separate(self) -> bool:
        """Whether each lead can be driven or counted by itself."""
        present = sum(reservoir is not None for reservoir in self.reservoirs)
        return present < 2 or len(self.modes.inputs) > 1

    def perturbed(self, derivative: int, amount: float) -> "Generator":
        """Return a copy whose fillings have moved by `amount` along a derivative of the fit."""
        inputs = self.modes.inputs
        inputs = inputs[..., :2] + amount * inputs[..., 2 + derivative, None] * [-1, 1]
        perturbed = replace(self, modes=replace(self.modes, inputs=inputs))
        vars(perturbed)["_fold"] = self._fold  # the fillings do not enter it
        return perturbed

    def probes(self, dt: float) -> Array:
        """Rows that read the currents after a step `dt`, as (slow or fast, kind, lead, state).

        A slow mode is read after the impurity's half step. A mode that is faster than the step
        has already relaxed to what the impurity does, and the half step would only tilt its
        large real part into the current. The slow share is 2 / y - 2 / (e^y - 1) with
        y = i Omega dt, here as a rational function, which has no poles at resonant y.
        """
        y, outputs = 1j * dt * self._omega, self.modes.outputs
        one = np.eye(len(y))
        numerator = one + y / 3 + y @ y / 12
        slow = outputs @ np.linalg.solve(one + y @ numerator / 2, numerator)
        turn = np.exp(0.5j * dt * self.centre)  # undoes what the site leaves on the wire
        rows = np.zeros((2, *outputs.shape[:2], len(self.bond)), complex)
        rows[..., self.basis.single_modes] = PROBE_FACTOR * np.array(
            [slow, (outputs - slow) * turn]
        )
        return rows

    def apply(self, sector: int, columns: Array, factors: Array | None = None) -> Array:
        """L times `columns`, in one charge sector. `factors` are those of `Terms.matrix`."""
        if factors is None and ("parts", sector) not in self._kept:
            self._kept["parts", sector] = self._parts(sector, np.ones((len(self.reservoirs), 4)))
        own, back, away = (
            self._kept["parts", sector] if factors is None else self._parts(sector, factors)
        )
        moved, folded = own @ columns, self._fold.solved(sector, away @ columns)
        return (moved.toarray() if sp.issparse(moved) else moved) + back @ folded

    def matrix(self, sector: int, factors: Array | None = None) -> Array:
        size = len(self.bond.positions(sector))
        matrix = self._kept.get(("matrix", sector)) if factors is None else None
        if matrix is None:
            matrix = self.apply(sector, sp.eye_array(size, format="csr"), factors)
        if size < _KEPT_SIZE and factors is None:  # for another step
            self._kept["matrix", sector] = matrix
        return matrix

    @cached_property
    def free(self) -> sp.csr_array:
        """F, on the bond alone."""
        return self._fold.free.matrix[self._fold.is_kept][:, self._fold.is_kept]

    @cached_property
    def _kept(self) -> dict[tuple[str, int], Any]:
        return {}

    @cached_property
    def _omega(self) -> Array:
        return self.modes.omega - self.centre * np.eye(len(self.modes.omega))

    @cached_property
    def _fold(self) -> "_Fold":
        return _Fold(self.basis, FreeModes(self._omega, self.folded or self.basis), self.fold_rate)

    @cached_property
    def _terms(self) -> Terms:
        present = tuple(reservoir is not None for reservoir in self.reservoirs)
        return Terms(self.modes, self._fold.free, present)

    def _parts(self, sector: int, factors: Array) -> tuple[Any, Any, Any]:
        """L_PP, L_PQ and L_QP."""
        bond, matrix = self._fold.free.basis.bond, self._terms.matrix(sector, factors)
        kept = self._fold.is_kept[bond.positions(sector) % len(bond)]
        rows = matrix[kept]
        return rows[:, kept], rows[:, ~kept], matrix[~kept][:, kept]


class _Fold:
    """Tells P from Q among the states of `free`, and solves on Q."""

    def __init__(self, kept: FockBasis, free: FreeModes, rate: float) -> None:
        self.free, self.rate, self._factors = free, rate, dict[int, Any]()
        self.is_kept = free.basis.places_in(kept) >= 0

    def solved(self, sector: int, columns: Any) -> Array:
        """(rate - F_QQ)^-1 times `columns`. F keeps the numbers of modes and of partners."""
        basis, solved = self.free.basis, np.zeros(columns.shape, complex)
        wires, states = np.divmod(basis.bond.positions(sector), len(basis.bond))
        wires, states = wires[~self.is_kept[states]], states[~self.is_kept[states]]
        for wire, family in set(zip(wires.tolist(), basis.families[states].tolist())):
            rows = np.flatnonzero((wires == wire) & (basis.families[states] == family))
            if family not in self._factors:
                block = self.free.matrix[states[rows]][:, states[rows]].toarray()
                self._factors[family] = lu_factor(self.rate * np.eye(len(rows)) - block)
            part = columns[rows].toarray() if sp.issparse(columns) else columns[rows]
            used = np.flatnonzero(part.any(axis=0))
            # scipy shifts the pivots in place during a solve, so threads must not share them.
            factors, pivots = self._factors[family]
            solved[rows[:, None], used] = lu_solve(
                (factors, pivots.copy()), part[:, used], check_finite=False
            )
        return solved
