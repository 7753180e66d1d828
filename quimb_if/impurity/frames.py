"""Other modes of the impurity than its flavours, on which a lead may hang."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..common import Array
from .operators import annihilator, beside_modes, occupations, without_noise


@dataclass(frozen=True, eq=False)
class Frame:
    """A basis in which the mode sum_k modes[f, k] (d, d^+)_k stands in for each flavour f.

    The modes of a superconductor run with its phase: each paired d gains exp(i angle). `angles`
    lists that at each time and in the middle of each step, by turns, and a *moment* counts them.
    """

    flavours: tuple[str, ...]
    modes: Array
    angles: Array | None = None
    shifts: Array | None = None  # at each time
    gained: float = 0.0  # the integral of the shift, by the end
    _carriers: dict[int, Array] = field(default_factory=dict, init=False)

    @classmethod
    def plain(cls, flavours: tuple[str, ...]) -> "Frame":
        return cls(flavours, np.eye(len(flavours), 2 * len(flavours), dtype=complex))

    def within(self, flavours: tuple[str, ...]) -> "Frame":
        """The same basis for an impurity that has these flavours among others."""
        places = np.array(list(map(flavours.index, self.flavours)))
        modes = self.plain(flavours).modes
        modes[np.ix_(places, np.r_[places, places + len(flavours)])] = self.modes
        return replace(self, flavours=flavours, modes=modes)

    def first(self, steps: int) -> "Frame":
        if self.angles is None or self.shifts is None:
            return self
        angles = self.angles[: 2 * steps + 1]
        gained = self.gained - float(self.angles[-1] - angles[-1])
        return replace(self, angles=angles, shifts=self.shifts[: steps + 1], gained=gained)

    @cached_property
    def at_rest(self) -> "Frame":
        return self if self.angles is None else Frame(self.flavours, self.modes)

    @cached_property
    def paired(self) -> Array:
        """Which flavours mix particles and holes."""
        return self.modes[:, len(self.flavours) :].any(axis=0)

    @cached_property
    def paired_number(self) -> Array:
        return occupations(len(self.flavours)) @ self.paired.astype(float)

    @cached_property
    def _still(self) -> Array:
        creators = nambu(len(self.flavours), self.modes).conj().transpose(0, 2, 1)
        states = np.linalg.eigh(sum(a @ a.conj().T for a in creators))[1][:, :1]
        for creator in creators[::-1]:  # the first flavour is created last, and is the fastest bit
            states = np.stack([states, creator @ states], -1).reshape(len(states), -1)
        return without_noise(states)

    def unitary(self, dimension: int, moment: int = 0) -> Array:
        """The unitary whose columns are the Fock states of the modes, beside any oscillators."""
        if self.angles is None:
            return beside_modes(self._still, dimension)
        phases = np.exp(-1j * self.angles[moment] * self.paired_number)
        return beside_modes(phases[:, None] * self._still, dimension)

    def seen(self, operators: Array) -> Array:
        """Rotate operators into the Fock states of the modes, before any phase has run."""
        still = beside_modes(self._still, operators.shape[-1])
        return without_noise(still.conj().T @ operators @ still)

    def carriers(self, slot: int, moment: int) -> Array:
        """What a lead's operator meets in a current, as (particle or energy, flavour, row, column).

        That is the part of the mode's creator on each flavour. A hole carries the opposite charge.
        """
        count = len(self.flavours)
        if self.angles is None and slot in self._carriers:
            return self._carriers[slot]
        phases = np.exp(1j * self.paired * (0.0 if self.angles is None else self.angles[moment]))
        parts = nambu(count, np.diag(self.modes[slot] * np.r_[phases, phases.conj()]))
        particle, hole = np.split(parts.conj().transpose(0, 2, 1), 2)
        self._carriers[slot] = found = np.array([particle - hole, particle + hole])
        return found


def nambu(flavours: int, rows: Array, dimension: int | None = None) -> Array:
    """The operator sum_k row[k] (d, d^+)_k of each row."""
    plain = [annihilator(dimension or 2**flavours, f) for f in range(flavours)]
    return np.tensordot(rows, [*plain, *(d.T for d in plain)], 1)


def mean_field(hamiltonian: Array, rho: Array, d: Array) -> Array:
    """The matrix h_ab = <{[d_a, H], d_b^+}> in the state `rho`: levels, Hartree and Fock."""
    moved, adjoints = d @ hamiltonian - hamiltonian @ d, d.conj().mT
    return np.einsum("aij,bji->ab", moved, adjoints @ rho + rho @ adjoints)


def same_modes(frames: Sequence[Frame | None]) -> bool:
    first, *others = frames
    if first is None:
        return not any(others)
    alike = [x for x in others if x and x.flavours == first.flavours]
    return alike == others and all(abs(x.modes - first.modes).max() < 1e-9 for x in alike)
