"""The terms of the generator L of one flavour's wire and bond, on any set of Fock states.

With the anticommuting superoperators d_L rho = d rho and d_R rho = P rho P d,

    L = -i b^+ Omega b - c (d_L^+ + d_R^+) b + b^+ (B^> d_L - B^< d_R)
        + i p^+ Omega* p + c* (d_L + d_R) p + p^+ (B^>* d_R^+ - B^<* d_L^+),

where p are the partner modes. The wire comes before the bond in the fermionic order.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...common import Array
from ..influence import WIRE_PARITY
from .fit import Modes
from .fock import FockBasis, with_partners

_D, _P, _ONE = np.array([[0, 1.0], [0, 0]]), np.diag([1.0, -1]), np.eye(2)
_D_KET, _D_BRA = np.kron(_D, _ONE), np.kron(_P, (_P @ _D).T)
_DAG_KET, _DAG_BRA = np.kron(_D.T, _ONE), np.kron(_P, (_P @ _D.T).T)
_STRING = np.diag(1.0 - 2 * WIRE_PARITY)

# The current is twice the real part of a probe, read where the wire has this value.
PROBED_WIRE = 1
PROBE_FACTOR = -((_DAG_KET + _DAG_BRA) @ _STRING)[3, PROBED_WIRE]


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


class Terms:
    """The entries of L for some modes, on the Fock states of `free`."""

    def __init__(self, modes: Modes, free: FreeModes, present: tuple[bool, ...]) -> None:
        """`present` tells for each lead whether it is part of this bath."""
        self.free, self.tunnelling, inputs = free, Tunnelling(free.basis), modes.inputs
        if len(inputs) < len(present):  # the total input goes to the first lead that is present
            inputs = np.eye(len(present))[np.argmax(present), :, None, None] * inputs
        self.coefficients = coefficients(modes.outputs[0], inputs[..., 0], inputs[..., 1])

    def matrix(self, sector: int, factors: Array) -> sp.csr_array:
        """The matrix of L in one sector of charge: the modes' own part, and the tunnelling.

        `factors[lead]` multiplies that lead's terms with d_L^+, d_L, d_R^+ and d_R.
        """
        terms = np.einsum("lt,tlm->tm", np.repeat(factors, 2, axis=1), self.coefficients)
        rows, columns, values = self.tunnelling.entries(sector, terms)
        own = self.free.in_sector(sector)
        tunnelling = sp.csr_array((values, (rows, columns)), shape=own.shape)
        tunnelling.eliminate_zeros()
        return tunnelling + own


def coefficients(c: Array, empty: Array, filled: Array) -> Array:
    """The coefficients of d_L^+, d_L, d_R^+ and d_R, each of which absorbs or emits a mode."""
    return np.array([-c, -filled.conj(), c.conj(), empty, -c, empty.conj(), c.conj(), -filled])


class Tunnelling:
    """Where each of the eight terms has its entries, between the positions of a wire and bond."""

    def __init__(self, basis: FockBasis) -> None:
        self.basis, self._sectors = basis, dict[int, tuple[Array, ...]]()

    @cached_property
    def pattern(self) -> tuple[Array, ...]:
        """The row, column, sign, term and mode of each entry."""
        (mode, lower, upper, sign), size, parts = self.basis.removals, len(self.basis.bond), []
        for factor, wire in enumerate((_DAG_KET, _D_KET, _DAG_BRA, _D_BRA)):
            for emits, (matrix, to, start) in enumerate(
                ((wire @ _STRING, lower, upper), (_STRING @ wire, upper, lower))
            ):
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
            rows, columns, *rest = (
                x[bond.sectors[self.pattern[0]] == sector] for x in self.pattern
            )
            self._sectors[sector] = (
                *map(bond.positions(sector).searchsorted, (rows, columns)),
                *rest,
            )
        rows, columns, signs, term, mode = self._sectors[sector]
        return rows, columns, signs * terms[term, mode]


def tunnelling_factors(amplitudes: Array, counting: Array | float = 0.0) -> Array:
    """The factors for leads whose t_k are multiplied by `amplitudes`, with counting fields.

    A particle that enters the impurity from a lead gains exp(i counting).
    """
    half = np.exp(0.5j * np.asarray(counting))
    enter, leave = amplitudes, np.conj(amplitudes)
    return np.transpose([enter * half, leave / half, enter / half, leave * half])
