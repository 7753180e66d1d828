"""The generator L of one flavour's wire and bond. A site tensor is exp(dt L).

With the anticommuting superoperators d_L rho = d rho and d_R rho = P rho P d,

    L = -i b^+ Omega b - c (d_L^+ + d_R^+) b + b^+ (B^> d_L - B^< d_R)
        + i p^+ Omega* p + c* (d_L + d_R) p + p^+ (B^>* d_R^+ - B^<* d_L^+),

where p are the partner modes. The wire comes before the bond in the fermionic order.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...common.checks import Array
from ...leads.lead import Reservoir
from ..sites import WIRE_PARITY, Bond
from .fit import Modes
from .fock import FockBasis, heaviest_states

_D, _P, _ONE = np.array([[0, 1.0], [0, 0]]), np.diag([1.0, -1]), np.eye(2)
_D_KET, _D_BRA = np.kron(_D, _ONE), np.kron(_P, (_P @ _D).T)
_DAG_KET, _DAG_BRA = np.kron(_D.T, _ONE), np.kron(_P, (_P @ _D.T).T)
_STRING = np.diag(1.0 - 2 * WIRE_PARITY)

# The current is twice the real part of a probe, read where the wire has this value.
PROBED_WIRE = 1
_PROBE_FACTOR = -((_DAG_KET + _DAG_BRA) @ _STRING)[3, PROBED_WIRE]


@dataclass(frozen=True, eq=False)
class Generator:
    reservoirs: tuple[Reservoir | None, ...]
    modes: Modes  # scaled, so that the norm of a state measures its effect on the impurity
    basis: FockBasis
    horizon: float
    tau: float
    max_bond: int
    cutoff: float
    discarded_weight: float

    @classmethod
    def truncated(
        cls,
        reservoirs: tuple[Reservoir | None, ...],
        modes: Modes,
        horizon: float,
        tau: float,
        max_bond: int,
        cutoff: float,
    ) -> "Generator":
        weights = np.minimum(tau * modes.hankel, 0.9)
        # The vacuum would dwarf everything at weak coupling, so shares leave it out.
        basis = FockBasis(heaviest_states(weights, max_bond, cutoff * weights.max(initial=0.0)))
        pairs = np.repeat(weights, 2)
        kept = sum(pairs[list(state)].prod() for state in basis.states if state)
        lost = max(1 - kept / np.expm1(np.log1p(pairs).sum()), 0.0) if pairs.size else 0.0
        modes, scale = modes.first(basis.mode_pairs), np.sqrt(weights[: basis.mode_pairs])
        modes = replace(
            modes,
            omega=scale[:, None] * modes.omega / scale,
            inputs=modes.inputs * scale[:, None],
            outputs=modes.outputs / scale,
        )
        return cls(reservoirs, modes, basis, horizon, tau, max_bond, cutoff, float(lost))

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def bond(self) -> Bond:
        return self.basis.bond

    @property
    def is_separate(self) -> bool:
        """Whether each lead can be driven or counted by itself."""
        present = sum(reservoir is not None for reservoir in self.reservoirs)
        return present < 2 or len(self.modes.inputs) > 1

    @cached_property
    def vacuum(self) -> Array:
        return np.eye(1, len(self.bond), self.basis.states.index(()), dtype=complex)[0]

    def probes(self, dt: float) -> Array:
        """Rows that read the currents after a step `dt`, as (slow or fast, kind, lead, state).

        A slow mode is read after the impurity's half step. A mode that is faster than the step
        has already relaxed to what the impurity does, and the half step would only tilt its
        large real part into the current. The slow share is 2 / y - 2 / (e^y - 1) with
        y = i Omega dt, here as a rational function, which has no poles at resonant y.
        """
        y, outputs = 1j * dt * self.modes.omega, self.modes.outputs
        one = np.eye(len(y))
        numerator = one + y / 3 + y @ y / 12
        slow = outputs @ np.linalg.solve(one + y @ numerator / 2, numerator)
        rows = np.zeros((2, *outputs.shape[:2], len(self.bond)), complex)
        rows[..., self.basis.single_modes] = _PROBE_FACTOR * np.array([slow, outputs - slow])
        return rows

    def matrix(self, sector: int, factors: Array | None = None) -> sp.csr_array:
        """L in one charge sector.

        `factors[lead]` multiplies that lead's terms with d_L^+, d_L, d_R^+ and d_R.
        """
        if factors is None:
            factors = np.ones((len(self.reservoirs), 4))
        return self._sector(sector)[0] + self.tunnelling(sector, factors)

    def tunnelling(self, sector: int, factors: Array) -> sp.csr_array:
        """The part of L that is linear in `factors`."""
        _, rows, columns, amplitudes = self._sector(sector)
        shape = (len(self.bond.positions(sector)),) * 2
        return sp.csr_array((factors.ravel() @ amplitudes, (rows, columns)), shape=shape)

    @cached_property
    def real_basis(self) -> sp.csr_array:
        """A unitary whose columns are Hermitian states of the neutral sector. L is real in it."""
        partners, signs = self.basis.partners
        wire, state = np.divmod(self.bond.positions(0), len(self.bond))
        partner = np.searchsorted(
            self.bond.positions(0), np.array([0, 2, 1, 3])[wire] * len(self.bond) + partners[state]
        )
        own, sign = np.arange(len(partner)), signs[state]
        phase = np.where((own < partner) | ((own == partner) & (sign > 0)), 1, 1j)
        phase = phase / np.where(own == partner, 2, np.sqrt(2))
        entries = np.r_[phase, sign * phase.conj()], (np.r_[own, partner], np.r_[own, own])
        return sp.csr_array(entries)

    @cached_property
    def _sectors(self) -> dict[int, tuple[sp.csr_array, Array, Array, Array]]:
        return {}

    def _sector(self, sector: int) -> tuple[sp.csr_array, Array, Array, Array]:
        """The modes' own part, and the tunnelling entries with a row of values for each factor."""
        if sector not in self._sectors:
            members = self.bond.positions(sector)
            free = sp.kron(sp.eye_array(4), self._free_part, format="csr")[members][:, members]
            rows, columns, amplitudes = self._tunnelling_entries()
            inside = np.isin(rows, members)
            positions = (np.searchsorted(members, x[inside]) for x in (rows, columns))
            self._sectors[sector] = (sp.csr_array(free), *positions, amplitudes[:, inside])
        return self._sectors[sector]

    @cached_property
    def _free_part(self) -> sp.csr_array:
        mode, row, column, sign = self.basis.removals
        omega, size = self.modes.omega, len(self.bond)
        if not len(mode):
            return sp.csr_array((size, size), dtype=complex)
        rates = np.kron(-1j * omega, np.diag([1, 0])) + np.kron(1j * omega.conj(), np.diag([0, 1]))
        parents, parent = np.unique(row, return_inverse=True)
        shape = len(parents) * len(rates), size
        remove = sp.csr_array((sign, (parent * len(rates) + mode, column)), shape=shape)
        return remove.T @ (sp.kron(sp.eye_array(len(parents)), sp.csr_array(rates)) @ remove)

    def _tunnelling_entries(self) -> tuple[Array, Array, Array]:
        mode, lower, upper, sign = self.basis.removals
        leads, size = len(self.reservoirs), len(self.bond)
        c, inputs = self.modes.outputs[0], self.modes.inputs
        if len(inputs) < leads:  # the total input goes to the first lead that is present
            first = next((a for a, r in enumerate(self.reservoirs) if r is not None), 0)
            inputs = np.eye(leads)[first, :, None, None] * inputs
        empty, filled = inputs[..., 0], inputs[..., 1]
        terms = [  # factor, wire operator, partner mode?, amplitude to absorb, amplitude to emit
            (0, _DAG_KET, (0, -c), (1, -filled.conj())),
            (1, _D_KET, (1, c.conj()), (0, empty)),
            (2, _DAG_BRA, (0, -c), (1, empty.conj())),
            (3, _D_BRA, (1, c.conj()), (0, -filled)),
        ]
        rows, columns, values = [], [], []
        for factor, wire, absorb, emit in terms:
            for matrix, (kind, amplitude), (to, start) in (
                (wire @ _STRING, absorb, (lower, upper)),
                (_STRING @ wire, emit, (upper, lower)),
            ):
                mine = mode % 2 == kind
                for wire_out, wire_in in zip(*np.nonzero(matrix)):
                    rows.append(wire_out * size + to[mine])
                    columns.append(wire_in * size + start[mine])
                    values.append(np.zeros((leads, 4, mine.sum()), complex))
                    signs = matrix[wire_out, wire_in] * sign[mine]
                    values[-1][:, factor] = signs * amplitude[:, mode[mine] // 2]
        amplitudes = np.concatenate(values, axis=-1)
        return np.concatenate(rows), np.concatenate(columns), amplitudes.reshape(4 * leads, -1)


def tunnelling_factors(amplitudes: Array, counting: Array | float = 0.0) -> Array:
    """The factors for leads whose t_k are multiplied by `amplitudes`, with counting fields.

    A particle that enters the impurity from a lead gains exp(i counting).
    """
    half = np.exp(0.5j * np.asarray(counting))
    enter, leave = amplitudes, np.conj(amplitudes)
    return np.transpose([enter * half, leave / half, enter / half, leave * half])
