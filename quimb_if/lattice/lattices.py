"""The lattices that a user can make."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..common import Array, checks
from .bands import ROUNDING, Bands, Bethe, Listed, Periodic
from .wannier import read_hoppings


@dataclass(frozen=True, eq=False, repr=False)
class Lattice:
    """A band structure for `dmft`, without spin. Make one with any of the methods here.

    Examples
    --------
    >>> qif.Lattice.square(1.0, levels=[0.0, 0.5])
    <Lattice of 2 orbitals, with bands from -4 to 4.5>
    """

    _bands: Bands
    _levels: Array | None = None  # of the copies of a single band; empty if they are all zero

    @staticmethod
    def bethe(hopping: float, *, levels: Any = None) -> "Lattice":
        """The Bethe lattice, where Delta = hopping^2 G. Its band has the half-width 2 hopping.

        Parameters
        ----------
        hopping
            Between neighbours, times the root of their infinite number.
        levels
            One for each orbital, which each get a copy of the band. By default all orbitals of the
            impurity are at zero.

        Returns
        -------
        The lattice.

        Examples
        --------
        >>> qif.Lattice.bethe(0.5, levels=[-0.1, 0.1])
        <Lattice of 2 orbitals, with bands from -1.1 to 1.1>
        """
        chain = _hypercubic(1, abs(checks.real("hopping", hopping)), 0.0)
        return Lattice(Bethe(*chain, None), _checked(levels))

    @staticmethod
    def square(
        hopping: float, *, next_hopping: float = 0.0, points: int | None = None, levels: Any = None
    ) -> "Lattice":
        """The square lattice: eps = -2 t (cos kx + cos ky) - 4 t' cos kx cos ky.

        Parameters
        ----------
        hopping, next_hopping
            t and t'.
        points
            The number of k along each direction, from k = 0 on. By default the lattice is infinite,
            and each frequency gets as many as it needs.
        levels
            As for `bethe`.

        Returns
        -------
        The lattice.

        Examples
        --------
        >>> cuprate = qif.Lattice.square(0.4, next_hopping=-0.1)
        """
        return Lattice(Periodic(*_hypercubic(2, hopping, next_hopping), points), _checked(levels))

    @staticmethod
    def cubic(hopping: float, *, points: int | None = None, levels: Any = None) -> "Lattice":
        """The simple cubic lattice: eps = -2 t (cos kx + cos ky + cos kz).

        Parameters
        ----------
        hopping, points, levels
            As for `square`.

        Returns
        -------
        The lattice.

        Examples
        --------
        >>> qif.Lattice.cubic(1.0, points=16)
        <Lattice of 1 orbital, with bands from -6 to 6>
        """
        return Lattice(Periodic(*_hypercubic(3, hopping, 0.0), points), _checked(levels))

    @staticmethod
    def from_dos(energies: Any, weights: Any, *, levels: Any = None) -> "Lattice":
        """A band that is known by its density of states.

        Parameters
        ----------
        energies, weights
            The share of the states at each energy; the sum is scaled to one. On an even grid that
            is the density itself, and on any other the density times the spacing.
        levels
            As for `bethe`.

        Returns
        -------
        The lattice.

        Examples
        --------
        >>> box = qif.Lattice.from_dos(np.linspace(-1, 1, 201), np.ones(201))
        """
        energies, weights = checks.points("energies", energies), checks.points("weights", weights)
        if energies.ndim != 1 or energies.shape != weights.shape:
            raise ValueError(
                "energies and weights must be two lists of one length, got the shapes "
                f"{energies.shape} and {weights.shape}"
            )
        if not weights.any() or weights.min() < 0:
            raise ValueError("weights must be zero or positive, and not all zero")
        return Lattice(
            Listed(energies[:, None, None] + 0j, weights / weights.sum()), _checked(levels)
        )

    @staticmethod
    def from_hk(hk: Any) -> "Lattice":
        """Any bands, from H(k) on a mesh that covers the whole Brillouin zone evenly.

        Parameters
        ----------
        hk
            Hermitian matrices, of the shape (k, orbitals, orbitals).

        Returns
        -------
        The lattice.

        Examples
        --------
        >>> k = np.linspace(0, 2 * np.pi, 100, endpoint=False)
        >>> chain = qif.Lattice.from_hk(-2 * np.cos(k)[:, None, None])
        """
        hk = checks.finite_array("hk", hk, complex)
        if hk.ndim != 3 or hk.shape[1] != hk.shape[2] or not hk.size:
            raise ValueError(f"hk must have the shape (k, orbitals, orbitals), got {hk.shape}")
        if (misfits := abs(hk - hk.conj().mT).max(axis=(1, 2))).max() > ROUNDING * abs(hk).max():
            raise ValueError(f"hk must be Hermitian, but hk[{misfits.argmax()}] is not")
        return Lattice(Listed((hk + hk.conj().mT) / 2, np.full(len(hk), 1 / len(hk))))

    @staticmethod
    def from_wannier90(path: str | os.PathLike[str], *, points: int | None = None) -> "Lattice":
        """The bands of a real material: H(k) = sum_R exp(i k R) H(R) / degeneracy(R).

        Parameters
        ----------
        path
            An `_hr.dat` of Wannier90.
        points
            As for `square`, along each direction that has hopping.

        Returns
        -------
        The lattice.

        Examples
        --------
        >>> rows = ["a chain", "1", "2", "1 1", "1 0 0 1 1 -1.0 0.0", "-1 0 0 1 1 -1.0 0.0"]
        >>> np.savetxt("chain_hr.dat", rows, "%s")
        >>> qif.Lattice.from_wannier90("chain_hr.dat", points=100)
        <Lattice of 1 orbital, with bands from -2 to 2>
        """
        try:
            hoppings = read_hoppings(Path(path))
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None
        return Lattice(Periodic(*hoppings, points))

    def __repr__(self) -> str:
        bands = bands_of(self, max(1, 0 if self._levels is None else len(self._levels)))
        orbitals = f"{bands.orbitals} orbital{'s' * (bands.orbitals > 1)}"
        return "<Lattice of {}, with bands from {:.3g} to {:.3g}>".format(orbitals, *bands.edges)


def bands_of(lattice: Lattice, orbitals: int) -> Bands:
    """The bands of a lattice on whose sites an impurity has so many orbitals."""
    bands, levels = lattice._bands, lattice._levels
    if levels is None and bands.orbitals % orbitals == 0:
        return bands
    if levels is not None and len(levels) in (0, orbitals):
        return bands.copies(levels if len(levels) else np.zeros(orbitals))
    raise ValueError(
        f"lattice has {bands.orbitals if levels is None else len(levels)} orbitals in a cell, but "
        f"impurity has {orbitals} on each site, apart from the spin: make the two fit"
    )


def _checked(levels: Any) -> Array:
    found = np.atleast_1d(checks.finite_array("levels", [] if levels is None else levels))
    if found.ndim > 1:
        raise ValueError(f"levels must list one number for each orbital, got {levels!r:.80}")
    return found


def _hypercubic(dimensions: int, hopping: float, next_hopping: float) -> tuple[Array, Array]:
    """The vectors to the nearest and the next sites, and the hoppings to them."""
    vectors = np.indices((3,) * dimensions).reshape(dimensions, -1).T - 1
    by_distance = [0, checks.real("hopping", hopping), checks.real("next_hopping", next_hopping), 0]
    hoppings = -np.take(by_distance, abs(vectors).sum(axis=1)) + 0j
    return np.pad(vectors, ((0, 0), (0, 3 - dimensions))), hoppings[:, None, None]
