"""The terms of the generator L of one flavour's wire and bond, on any set of Fock states.

With the anticommuting superoperators d_L rho = d rho and d_R rho = P rho P d,

    L = -i b^+ Omega b - c (d_L^+ + d_R^+) b + b^+ (B^> d_L - B^< d_R)
        + i p^+ Omega* p + c* (d_L + d_R) p + p^+ (B^>* d_R^+ - B^<* d_L^+),

where p are the partner modes. The wire comes before the bond in the fermionic order.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...common.checks import Array
from ..sites import WIRE_CHARGE, WIRE_PARITY
from .fit import Modes
from .fock import FockBasis

_D, _P, _ONE = np.array([[0, 1.0], [0, 0]]), np.diag([1.0, -1]), np.eye(2)
_D_KET, _D_BRA = np.kron(_D, _ONE), np.kron(_P, (_P @ _D).T)
_DAG_KET, _DAG_BRA = np.kron(_D.T, _ONE), np.kron(_P, (_P @ _D.T).T)
_STRING = np.diag(1.0 - 2 * WIRE_PARITY)

# The current is twice the real part of a probe, read where the wire has this value.
PROBED_WIRE = 1
PROBE_FACTOR = -((_DAG_KET + _DAG_BRA) @ _STRING)[3, PROBED_WIRE]


@dataclass(frozen=True, eq=False)
class Terms:
    modes: Modes
    basis: FockBasis
    present: tuple[bool, ...]  # for each lead

    def matrix(self, sector: int, factors: Array) -> sp.csr_array:
        """In one charge sector: the modes' own part, and the tunnelling.

        `factors[lead]` multiplies that lead's terms with d_L^+, d_L, d_R^+ and d_R.
        """
        own, rows, columns, amplitudes = self._sector(sector)
        tunnelling = sp.csr_array((factors.ravel() @ amplitudes, (rows, columns)), shape=own.shape)
        tunnelling.eliminate_zeros()
        return tunnelling + own

    @cached_property
    def _sectors(self) -> dict[int, tuple[sp.csr_array, Array, Array, Array]]:
        return {}

    def _sector(self, sector: int) -> tuple[sp.csr_array, Array, Array, Array]:
        """The modes' own part, and the tunnelling entries with a row of values for each factor."""
        if sector not in self._sectors:
            bond = self.basis.bond
            members = bond.positions(sector)
            spans = [bond.charges == sector - q for q in WIRE_CHARGE]
            own = sp.block_diag([self.free[span][:, span] for span in spans], format="csr")
            rows, columns, amplitudes = self._tunnelling_entries
            inside = bond.sectors[rows] == sector
            positions = (np.searchsorted(members, x[inside]) for x in (rows, columns))
            self._sectors[sector] = (sp.csr_array(own), *positions, amplitudes[:, inside])
        return self._sectors[sector]

    @cached_property
    def free(self) -> sp.csr_array:
        """The modes' own part, on the bond alone."""
        mode, row, column, sign = self.basis.removals
        omega, size = self.modes.omega, len(self.basis.bond)
        if not len(mode):
            return sp.csr_array((size, size), dtype=complex)
        rates = np.kron(-1j * omega, np.diag([1, 0])) + np.kron(1j * omega.conj(), np.diag([0, 1]))
        parents, parent = np.unique(row, return_inverse=True)
        shape = len(parents) * len(rates), size
        remove = sp.csr_array((sign, (parent * len(rates) + mode, column)), shape=shape)
        return remove.T @ (sp.kron(sp.eye_array(len(parents)), sp.csr_array(rates)) @ remove)

    @cached_property
    def _tunnelling_entries(self) -> tuple[Array, Array, Array]:
        mode, lower, upper, sign = self.basis.removals
        leads, size = len(self.present), len(self.basis.bond)
        c, inputs = self.modes.outputs[0], self.modes.inputs
        if len(inputs) < leads:  # the total input goes to the first lead that is present
            first = int(np.argmax(self.present))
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
