"""The impurity's flavours and modes by name, and the operators that a user builds from them."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..common import Array, checks, require_memory
from .operators import Operator, annihilator, as_matrix, flavour_index, occupations
from .oscillators import Oscillators

MAX_FLAVOURS = 8


class FockSpace:
    """Named fermionic flavours and bosonic modes, and their operators."""

    _oscillators = Oscillators()

    def __init__(self, flavours: Sequence[str], bosons: Mapping[str, int] | None = None) -> None:
        self.flavours = checks.flavour_names(flavours)
        if len(self.flavours) > MAX_FLAVOURS:
            raise ValueError(
                f"flavours lists {len(self.flavours)} names, but gates on more than "
                f"{MAX_FLAVOURS} do not fit in memory"
            )
        self._oscillators = Oscillators.of(bosons, self.flavours)
        require_memory(20.0 * self.dimension**2, "This impurity", "Give its bosons fewer levels")

    @property
    def bosons(self) -> dict[str, int]:
        """The number of levels of each mode."""
        return dict(zip(self._oscillators.names, self._oscillators.levels))

    @property
    def dimension(self) -> int:
        return 2 ** len(self.flavours) * self._oscillators.size

    def _operator(self, matrix: Array) -> Operator:
        return Operator(matrix, len(self.flavours))

    def _placed(self, name: str, operator: Any) -> tuple[range, Array]:
        """The flavours that a bath's operator is a matrix on, and that matrix."""
        return range(len(self.flavours)), as_matrix(name, operator, self.dimension)

    @property
    def identity(self) -> Operator:
        return self._operator(np.eye(self.dimension))

    def d(self, flavour: str) -> Operator:
        """The operator that annihilates a particle of one flavour.

        Parameters
        ----------
        flavour
            Its name.

        Returns
        -------
        An operator: `@` multiplies, `.H` is the adjoint, and `np.asarray` gives the matrix.

        Examples
        --------
        >>> dot.d("up").shape
        (4, 4)
        """
        return self._operator(annihilator(self.dimension, flavour_index(self.flavours, flavour)))

    def ddag(self, flavour: str) -> Operator:
        """The operator that creates a particle of one flavour.

        Parameters
        ----------
        flavour
            Its name.

        Returns
        -------
        An operator.

        Examples
        --------
        >>> np.allclose(dot.ddag("up") @ dot.d("up"), dot.n("up"))
        True
        """
        return self.d(flavour).H

    def b(self, mode: str) -> Operator:
        """The annihilator of a bosonic mode.

        Parameters
        ----------
        mode
            Its name.

        Returns
        -------
        An operator.

        Examples
        --------
        >>> qif.AndersonHolstein(4.0, 1.0, 0.3, levels=5).b("b").shape
        (20, 20)
        """
        one = np.eye(2 ** len(self.flavours))
        return self._operator(np.kron(self._oscillators.annihilator(mode), one))

    def bdag(self, mode: str) -> Operator:
        """The creator of a bosonic mode.

        Parameters
        ----------
        mode
            Its name.

        Returns
        -------
        An operator.

        Examples
        --------
        >>> molecule = qif.AndersonHolstein(4.0, 1.0, 0.3)
        >>> np.allclose(molecule.bdag("b") @ molecule.b("b"), molecule.n("b"))
        True
        """
        return self.b(mode).H

    def n(self, flavour: str | None = None) -> Operator:
        """The number operator of one flavour, of one oscillator, or of all flavours.

        Parameters
        ----------
        flavour
            The name of a flavour or a mode; by default all flavours are summed.

        Returns
        -------
        An operator.

        Examples
        --------
        >>> print(np.diag(dot.n()).real)
        [0. 1. 1. 2.]
        """
        if flavour is not None and flavour in self._oscillators.names:
            return self._operator(np.round(np.asarray(self.bdag(flavour) @ self.b(flavour))))
        filled = occupations(len(self.flavours), self.dimension)
        if flavour is None:
            return self._operator(np.diag(filled.sum(axis=1)))
        return self._operator(np.diag(filled[:, flavour_index(self.flavours, flavour)]))

    def sx(self, orbital: str | None = None) -> Operator:
        """The operator of the spin along x.

        Parameters
        ----------
        orbital
            That of the flavours "<orbital>_up" and "<orbital>_down"; by default all are summed.

        Returns
        -------
        An operator.

        Examples
        --------
        >>> print(np.asarray(dot.sx())[1, 2].real)
        0.5
        """
        raising = self._spin_flip(orbital)
        return (raising + raising.H) / 2

    def sy(self, orbital: str | None = None) -> Operator:
        """The operator of the spin along y.

        Parameters
        ----------
        orbital
            As for `sx`.

        Returns
        -------
        An operator.

        Examples
        --------
        >>> print(np.asarray(dot.sy())[2, 1].imag)
        0.5
        """
        raising = self._spin_flip(orbital)
        return (raising - raising.H) / 2j

    def sz(self, orbital: str | None = None) -> Operator:
        """The operator of the spin along z.

        Parameters
        ----------
        orbital
            As for `sx`.

        Returns
        -------
        An operator.

        Examples
        --------
        >>> print(np.diag(dot.sz()).real)
        [ 0.   0.5 -0.5  0. ]
        """
        parts = (self.n(up) - self.n(down) for up, down in self._spins(orbital))
        return sum(parts, 0 * self.identity) / 2

    def _name_of(self, operator: Array) -> str | None:
        """A short name, if the operator is one of those above."""
        named = {"n": self.n()}
        for flavour in self.flavours:
            arrow = re.sub(r"(^|_)up$", "↑", re.sub(r"(^|_)down$", "↓", flavour))
            mark = "" if self.flavours == ("d",) else arrow if arrow in "↑↓" else f"({arrow})"
            named |= {f"d{mark}": self.d(flavour), f"d{mark}†": self.ddag(flavour)}
            named[f"n{mark}"] = self.n(flavour)
        for mode in self._oscillators.names:
            named |= {mode: self.b(mode), f"{mode}†": self.bdag(mode), f"n({mode})": self.n(mode)}
        with suppress(ValueError):
            named |= {"Sx": self.sx(), "Sy": self.sy(), "Sz": self.sz()}
        return next((name for name, known in named.items() if np.allclose(known, operator)), None)

    def _spin_flip(self, orbital: str | None) -> Operator:
        """The operator S^+ of one orbital, or summed over all."""
        parts = (self.ddag(up) @ self.d(down) for up, down in self._spins(orbital))
        return sum(parts, 0 * self.identity)

    def _spins(self, orbital: str | None) -> list[tuple[str, str]]:
        """The two flavours of one orbital, or of each."""
        stems = [name.removesuffix("up") for name in self.flavours if name.endswith("up")]
        stems = [stem for stem in stems if f"{stem}down" in self.flavours]
        if orbital is not None:
            stems = [stem for stem in stems if stem.rstrip("_") == orbital]
        if not stems:
            prefix = "" if orbital is None else f"{orbital}_"
            raise ValueError(
                f"Spin operators need flavours named '{prefix}up' and '{prefix}down', but this "
                f"impurity has {list(self.flavours)}"
            )
        return [(f"{stem}up", f"{stem}down") for stem in stems]
