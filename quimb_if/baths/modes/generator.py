"""The generator L of a wire and its bond. A site tensor is exp(dt L).

With the anticommuting superoperators d_L rho = d rho and d_R rho = P rho P d,

    L = -i b^+ Omega b - c (d_L^+ + d_R^+) b + b^+ (B^> d_L - B^< d_R)
        + i p^+ Omega* p + c* (d_L + d_R) p + p^+ (B^>* d_R^+ - B^<* d_L^+),

where p are the partner modes. The wire comes before the bond in the fermionic order.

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
from scipy.linalg import expm, lu_factor, lu_solve

from ...common import Array, tuned
from ...leads.lead import Reservoir, Reservoirs
from ..influence import WIRE_PARITY, Bond
from .fit import Modes
from .fock import FockBasis, kept_and_folded, with_partners

_D, _P, _ONE = np.array([[0, 1.0], [0, 0]]), np.diag([1.0, -1]), np.eye(2)
_D_KET, _D_BRA = np.kron(_D, _ONE), np.kron(_P, (_P @ _D).T)
_DAG_KET, _DAG_BRA = np.kron(_D.T, _ONE), np.kron(_P, (_P @ _D.T).T)
WIRE_OPERATORS = np.array([_DAG_KET, _D_KET, _DAG_BRA, _D_BRA])
STRING = np.diag(1.0 - 2 * WIRE_PARITY)

# The current is twice the real part of a probe, read where the wire has this value.
PROBED_WIRE = 1
PROBE_FACTOR = -((_DAG_KET + _DAG_BRA) @ STRING)[3, PROBED_WIRE]
BY_COUNTING = (
    np.array([1, -1, -1, 1]) / 2
)  # the slopes of `tunnelling_factors` by i times the field
_KEPT_SIZE = 1000
_COMPLETE = 1e-5  # a bond that discards less weight holds even a lasting memory


class FreeModes:
    """The modes' own part of L."""

    def __init__(self, omega: Array, basis: FockBasis) -> None:
        self.omega, self.basis, self._sectors = omega, basis, dict[int, sp.csr_array]()

    @cached_property
    def matrix(self) -> sp.csr_array:
        """The matrix of F on the bond alone."""
        mode, row, column, sign = self.basis.removals
        omega, size = self.omega, len(self.basis.bond)
        if not len(mode):
            return sp.csr_array((size, size), dtype=complex)
        rates = with_partners(-1j * omega)
        parents, parent = np.unique(row, return_inverse=True)
        shape = len(parents) * len(rates), size
        remove = sp.csr_array((sign, (parent * len(rates) + mode, column)), shape=shape)
        return remove.T @ (sp.kron(sp.eye_array(len(parents)), sp.csr_array(rates)) @ remove)

    def in_sector(self, sector: int) -> sp.csr_array:
        if sector not in self._sectors:
            members = self.basis.bond.positions(sector)
            every = sp.csr_array(sp.kron(sp.eye_array(4), self.matrix, "csr"))
            self._sectors[sector] = every[members][:, members]
        return self._sectors[sector]


def coefficients(c: Array, empty: Array, filled: Array) -> Array:
    """The coefficients of d_L^+, d_L, d_R^+ and d_R, each of which absorbs or emits a mode."""
    return np.array([-c, -filled.conj(), c.conj(), empty, -c, empty.conj(), c.conj(), -filled])


def coefficients_by_lead(reservoirs: Reservoirs, outputs: Array, inputs: Array) -> Array:
    """The `coefficients` as (term, lead, mode). A total input goes to the first lead present."""
    if len(inputs) < len(present := [r is not None for r in reservoirs]):
        inputs = np.eye(len(present))[np.argmax(present), :, None, None] * inputs
    return coefficients(outputs, inputs[..., 0], inputs[..., 1])


class Tunnelling:
    """Where each of the eight terms has its entries, between the positions of a wire and bond."""

    def __init__(self, basis: FockBasis) -> None:
        self.basis, self._sectors = basis, dict[int, tuple[Array, ...]]()

    @cached_property
    def pattern(self) -> tuple[Array, ...]:
        """The row, column, sign, term and mode of each entry."""
        (mode, lower, upper, sign), size, parts = self.basis.removals, len(self.basis.bond), []
        for factor, wire in enumerate(WIRE_OPERATORS):
            both = (wire @ STRING, lower, upper), (STRING @ wire, upper, lower)
            for emits, (matrix, to, start) in enumerate(both):
                mine = mode % 2 == (factor + emits) % 2
                for out, into in zip(*np.nonzero(matrix)):
                    places = out * size + to[mine], into * size + start[mine]
                    signs, term = int(matrix[out, into]) * sign[mine], 2 * factor + emits
                    parts.append([*places, signs, term + 0 * signs, mode[mine] // 2])
        return tuple(np.hstack(parts))

    def entries(self, sector: int, terms: Array) -> tuple[Array, Array, Array]:
        """The rows, columns and values in one sector, from `coefficients` of one lead."""
        if sector not in self._sectors:
            bond = self.basis.bond
            inside = bond.sectors[self.pattern[0]] == sector
            rows, columns, *rest = (x[inside] for x in self.pattern)
            place = bond.positions(sector).searchsorted
            self._sectors[sector] = place(rows), place(columns), *rest
        rows, columns, signs, term, mode = self._sectors[sector]
        return rows, columns, signs * terms[term, mode]


def white_terms(white: Array, factors: Array) -> Array:
    """The Lindblad term of endless bands on the wire, with each lead's `tunnelling_factors`.

    It is what a mode and its partner would leave behind if they were infinitely fast.
    """
    found = np.zeros((4, 4), complex)
    for (empty, filled), own in zip(white / 2, factors):
        dag_ket, d_ket, dag_bra, d_bra = own[:, None, None] * WIRE_OPERATORS
        found += (d_ket + d_bra) @ (empty * dag_bra - filled * dag_ket)
        found -= (dag_ket + dag_bra) @ (empty * d_ket - filled * d_bra)
    return found


def tunnelling_factors(amplitudes: Array, counting: Array | float = 0.0) -> Array:
    """What multiplies each lead's terms with d_L^+, d_L, d_R^+ and d_R.

    Its t_k are multiplied by `amplitudes`, and a particle that it gives gains exp(i counting).
    """
    half = np.exp(0.5j * np.asarray(counting))
    enter, leave = amplitudes, np.conj(amplitudes)
    return np.transpose([enter * half, leave / half, enter / half, leave * half])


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
        denominator = one + y @ numerator / 2
        if self.modes.reach:
            # An endless band has modes at every y, where that would leave an error of first order.
            joined = expm(np.block([[-y, one], [0 * y, 0 * y]]))
            decay, mean = np.hsplit(joined[: len(y)], 2)  # exp(-y), and (1 - exp(-y)) / y
            numerator = numerator + 2 * (mean - denominator @ decay)
        slow = outputs @ np.linalg.solve(denominator, numerator)
        turn = np.exp(0.5j * dt * self.centre)  # undoes what the site leaves on the wire
        rows = np.zeros((2, *outputs.shape[:2], len(self.bond)), complex)
        both = np.array([slow, (outputs - slow) * turn])
        rows[..., self.basis.single_modes] = PROBE_FACTOR * both
        return rows

    def apply(self, sector: int, columns: Array, factors: Array | None = None) -> Array:
        """L times `columns`, in one charge sector. `factors` are `tunnelling_factors`."""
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
    def _tunnelling(self) -> tuple[Tunnelling, Array]:
        """The pattern of the tunnelling on P and Q, and its coefficients as (term, lead, mode)."""
        terms = coefficients_by_lead(self.reservoirs, self.modes.outputs[0], self.modes.inputs)
        return Tunnelling(self._fold.free.basis), terms

    def _parts(self, sector: int, factors: Array) -> tuple[Any, Any, Any]:
        """The blocks L_PP, L_PQ and L_QP of one sector."""
        (pattern, terms), own = self._tunnelling, self._fold.free.in_sector(sector)
        summed = np.einsum("lt,tlm->tm", np.repeat(factors, 2, axis=1), terms)
        out, into, values = pattern.entries(sector, summed)
        bond, matrix = pattern.basis.bond, own + sp.csr_array((values, (out, into)), own.shape)
        if np.any(self.modes.white):
            white = sp.kron(white_terms(self.modes.white, factors), sp.eye_array(len(bond)), "csr")
            matrix = matrix + white[(members := bond.positions(sector))][:, members]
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
            found = lu_solve((factors, pivots.copy()), part[:, used], check_finite=False)
            solved[rows[:, None], used] = found
        return solved
