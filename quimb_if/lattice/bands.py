"""A one-particle Hamiltonian H(k), and the points k on which it is summed."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np

from ..common import Array, checks, limits, tuned

ROUNDING = 2e-5  # of the bands' width: what a file with six decimals leaves of a symmetry
_LEAST, _FINEST = 1e3, 1e6  # numbers in H(k), between which a mesh is refined by itself
_REAL_AXIS = 1e5  # there, where many more frequencies need the finest one
Counts = tuple[int, ...]  # the points of a mesh along each direction


@dataclass(frozen=True, eq=False)
class Bands(ABC):
    """H(k) of the orbitals in one cell."""

    @property
    @abstractmethod
    def orbitals(self) -> int: ...

    @abstractmethod
    def copies(self, levels: Array) -> Self:
        """A copy of this single band at each of the levels."""

    @abstractmethod
    def at(self, k: Any) -> Array:
        """H at the points that a user has named."""

    @abstractmethod
    def mesh(self, counts: Counts) -> tuple[Array, Array]:
        """The weight of each point of a mesh, and H there."""

    @abstractmethod
    def sublattices(self, orbitals: int) -> tuple[Array, Self | None]:
        """A sign for each site of so many orbitals, which is opposite across the strongest bonds.

        If it also alternates from cell to cell, as exp(i Q R), then H(k + Q) comes with it.
        """

    def counts(self, width: float, density: float = 1.0) -> Counts:
        """The mesh for levels of this `width`, or with a lower `density` a coarser one."""
        return ()

    @property
    def infinite(self) -> Self:
        """The same bands without the user's own mesh, where any k can be had."""
        return self

    @property
    @abstractmethod
    def resolution(self) -> float:
        """The least width of the levels at which the finest mesh still looks like a continuum."""

    @cached_property
    def edges(self) -> tuple[float, float]:
        """The lowest and the highest energy."""
        weights, hk = self.mesh(self.counts(np.inf))
        energies = np.linalg.eigvalsh(hk[weights > 0])
        return float(energies.min()), float(energies.max())


@dataclass(frozen=True, eq=False)
class Periodic(Bands):
    """H(k) = sum_R exp(i k R) hoppings[R], on a mesh of `points` or on one without end."""

    vectors: Array
    hoppings: Array
    points: int | None

    def __post_init__(self) -> None:
        if self.points is not None:
            size = checks.count("points", self.points) ** self._dimensions
            cure = "give fewer points, or leave points out"
            limits.at_most("H(k)", size * self.orbitals**2, limits.MESH, "numbers", cure)

    @property
    def orbitals(self) -> int:
        return self.hoppings.shape[-1]

    @cached_property
    def _speeds(self) -> list[float]:
        """A bound on the velocity along each direction."""
        return (np.linalg.norm(self.hoppings, 2, (1, 2)) @ abs(self.vectors)).tolist()

    @property
    def _dimensions(self) -> int:
        return sum(map(bool, self._speeds))

    def _points(self, numbers: float) -> float:
        """The points along each direction of a mesh on which H(k) has so many numbers."""
        return (numbers / self.orbitals**2) ** (1 / max(self._dimensions, 1))

    @property
    def infinite(self) -> Self:
        return replace(self, points=None)

    @property
    def resolution(self) -> float:
        return tuned.MESH_DECAYS * max(self._speeds) / self._points(_REAL_AXIS) / self._dimensions

    def counts(self, width: float, density: float = 1.0) -> Counts:
        """A mesh of N points is a ring of N cells, round which G has decayed by N width / speed."""
        reach, speeds = abs(self.vectors).max(axis=0), np.array(self._speeds)
        decays = np.arcsinh(width / np.maximum(speeds, 1e-300 + 1e-12 * speeds.max()))
        needed = np.clip(
            2 * reach + 1 + tuned.MESH_DECAYS / decays, self._points(_LEAST), self._points(_FINEST)
        )
        even = 2 * np.ceil(density * needed / 2).astype(int)
        return tuple(np.where(speeds > 0, self.points or even, 1).tolist())

    def mesh(self, counts: Counts) -> tuple[Array, Array]:
        ring = np.zeros((*counts, self.orbitals, self.orbitals), complex)
        np.add.at(ring, tuple((self.vectors % counts).T), self.hoppings)
        hk = np.fft.ifftn(ring, axes=(0, 1, 2), norm="forward").reshape(-1, *ring.shape[3:])
        return np.full(len(hk), 1 / len(hk)), (hk + hk.conj().mT) / 2

    def at(self, k: Any) -> Array:
        k, least = checks.points("k", k), np.flatnonzero(self._speeds)[-1] + 1
        if not (k.ndim and least <= k.shape[-1] <= 3):
            raise ValueError(f"k must have {least} components on its last axis, got {k.shape}")
        return np.tensordot(np.exp(1j * k @ self.vectors.T[: k.shape[-1]]), self.hoppings, 1)

    def copies(self, levels: Array) -> Self:
        hoppings = np.r_[self.hoppings * np.eye(len(levels)), [np.diag(levels)]]
        return replace(self, vectors=np.r_[self.vectors, [[0, 0, 0]]], hoppings=hoppings)

    def sublattices(self, orbitals: int) -> tuple[Array, Self | None]:
        bonds = _between_sites(abs(self.hoppings) ** 2, orbitals)
        bonds[~self.vectors.any(axis=1)] *= 1 - np.eye(bonds.shape[-1])
        for q in product((0, 1), repeat=3):
            phases = (1 - 2 * (self.vectors @ q % 2))[:, None, None]
            if (signs := _alternating(phases * bonds)) is not None:
                return signs, replace(self, hoppings=phases * self.hoppings) if any(q) else None
        raise ValueError(_NOT_BIPARTITE)


class Bethe(Periodic):
    """A chain whose k have the weight sin^2 k, which makes its density of states a semicircle."""

    def mesh(self, counts: Counts) -> tuple[Array, Array]:
        weights, hk = super().mesh(counts)
        return 2 * weights * np.sin(2 * np.pi * np.arange(len(hk)) / len(hk)) ** 2, hk

    def at(self, k: Any) -> Array:
        """It has no momentum, so `k` is the energy in the band."""
        levels = self.hoppings[~self.vectors.any(axis=1)].sum(axis=0)
        sign = -np.sign(self.hoppings[0].real)  # which is turned in the band at k + Q
        return levels + checks.points("k", k)[..., None, None] * sign


@dataclass(frozen=True, eq=False)
class Listed(Bands):
    """H at a list of points, each with its weight."""

    hk: Array
    weights: Array

    def __post_init__(self) -> None:
        limits.at_most("H(k)", self.hk.size, limits.MESH, "numbers", "give it at fewer k")

    @property
    def orbitals(self) -> int:
        return self.hk.shape[-1]

    @cached_property
    def resolution(self) -> float:
        energies = np.unique(np.linalg.eigvalsh(self.hk[self.weights > 0]).round(12))
        return float(np.quantile(np.diff(energies), 1 - tuned.VISIBLE))

    def mesh(self, counts: Counts) -> tuple[Array, Array]:
        return self.weights, self.hk

    def at(self, k: Any) -> Array:
        if not np.isin(k := checks.points("k", k), range(len(self.hk))).all():
            raise ValueError(
                f"k must be places in this lattice's list, from 0 to {len(self.hk) - 1}"
            )
        return self.hk[k.astype(int)]

    def copies(self, levels: Array) -> Self:
        return replace(self, hk=self.hk * np.eye(len(levels)) + np.diag(levels))

    def sublattices(self, orbitals: int) -> tuple[Array, Self | None]:
        """Its k are unknown, so a single site needs -H(k) among its H(k), less their mean."""
        bonds = _between_sites(np.tensordot(self.weights, abs(self.hk) ** 2, 1)[None], orbitals)
        if (
            bonds.size > 1
            and (signs := _alternating(bonds * (1 - np.eye(bonds.shape[-1])))) is not None
        ):
            return signs, None
        hops = self.hk - np.tensordot(self.weights, self.hk, 1)
        mixture = np.random.default_rng(0).normal(size=2 * self.orbitals**2)
        values = hops.reshape(len(hops), -1).view(float) @ mixture
        odd = np.sin(np.outer(range(1, 9), values / abs(values).max())) @ self.weights
        if bonds.size > 1 or abs(odd).max() > tuned.LOOSER * ROUNDING:
            raise ValueError(_NOT_BIPARTITE)
        return np.ones(1), replace(self, hk=self.hk - 2 * hops)


_NOT_BIPARTITE = (
    "order='neel' needs a lattice whose strongest hoppings join two sublattices. From from_dos or "
    "from_hk it must also have two sites in its cell, or else a symmetric band"
)


def _between_sites(squares: Array, orbitals: int) -> Array:
    """Sum matrices over the orbitals of each site."""
    sites = squares.shape[-1] // orbitals
    return squares.reshape(-1, sites, orbitals, sites, orbitals).sum(axis=(2, 4))


def _alternating(bonds: Array) -> Array | None:
    """Signs of the sites under which the strongest of these bonds are all negative, if any are."""
    signs = np.where(np.linalg.eigh(bonds.sum(axis=0))[1][:, 0] < 0, -1.0, 1.0)
    is_met = (bonds * signs * signs[:, None]).max() < (1 - tuned.VISIBLE) * abs(bonds).max()
    return signs * signs[0] if is_met else None
