"""The lattice's half of the loop: from a self-energy to mu, the local G and the Weiss fields.

Functions on the sites have the shape (site, z, flavour, flavour). The sites are those of the
magnetic cell, which for an antiferromagnet may be two of the lattice's cells.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from scipy.optimize import brentq

from ..accuracy import policy
from ..common import Array
from ..impurity.model import (
    Impurity,
    energy_scale,
    with_hamiltonian,
)
from ..impurity.operators import occupations
from .bands import ROUNDING, Bands, Counts
from .frequencies import Sparse
from .lattices import Lattice, bands_of
from .site import Site

_FILLED = 1e-8  # electrons; in a gap any mu meets the filling this well, and the last one stays


@dataclass(frozen=True, eq=False)
class Model:
    """The arguments of `dmft` that fix its solution. One of `filling` and `mu` is None."""

    lattice: Lattice
    impurity: Impurity
    beta: float
    filling: float | None
    mu: float | None
    order: str | None

    @cached_property
    def _labels(self) -> tuple[Array, Array]:
        """The orbital of each flavour, and its spin as 1 or -1; or 0 if they come in no pairs."""
        flavours = self.impurity.flavours
        stems = [
            x.removesuffix("up") if x.endswith("up") else x.removesuffix("down") for x in flavours
        ]
        if sorted(flavours) != sorted(x + spin for x in set(stems) for spin in ("up", "down")):
            return np.arange(len(flavours)), np.zeros(len(flavours), int)
        orbitals = np.array(list(map(list(dict.fromkeys(stems)).index, stems)))
        return orbitals, np.array([1 if x.endswith("up") else -1 for x in flavours])

    @property
    def spins(self) -> Array:
        return self._labels[1]

    @property
    def one(self) -> Array:
        """The identity on the flavours of a site."""
        return np.eye(len(self.spins))

    @property
    def orbitals(self) -> int:
        """On one site."""
        return int(self._labels[0].max()) + 1

    def _with_spin(self, matrices: Array, flavours: Any = slice(None)) -> Array:
        """Matrices on the orbitals of some sites, as they act on these flavours of each."""
        sites = matrices.shape[-1] // self.orbitals
        orbitals, spins = (x[flavours] for x in self._labels)
        rows = (np.arange(sites)[:, None] * self.orbitals + orbitals).ravel()
        return matrices[..., rows[:, None], rows] * np.tile(spins[:, None] == spins, (sites, sites))

    @cached_property
    def replaced(self) -> Array:
        """The part of the impurity's one-particle terms that both spins share, on its orbitals."""
        orbitals, spins = self._labels
        members = np.eye(self.orbitals)[orbitals]
        levels = Site(self.impurity).mean_field(0.0) * (spins[:, None] == spins)
        return members.T @ levels @ members * self.orbitals / len(spins)

    @cached_property
    def site(self) -> Site:
        """The interaction and any field, without the levels that the lattice replaces."""
        given = Site(self.impurity)
        hamiltonian = given.hamiltonian - given.operator(self._with_spin(self.replaced))
        return Site(with_hamiltonian(self.impurity, hamiltonian))

    @cached_property
    def field(self) -> Array:
        return self.site.mean_field(0.0)

    @cached_property
    def bands(self) -> Bands:
        return bands_of(self.lattice, self.orbitals)

    @cached_property
    def _sublattices(self) -> tuple[Array, Bands | None]:
        if self.order:
            return self.bands.sublattices(self.orbitals)
        return np.zeros(self.bands.orbitals // self.orbitals), None

    @property
    def cells(self) -> int:
        """How many of the lattice's cells make the magnetic one."""
        return 1 if self._sublattices[1] is None else 2

    @property
    def signs(self) -> Array:
        """The sublattice of each site, as 1 or -1; or 0 without order."""
        return np.kron([1, -1][: self.cells], self._sublattices[0])

    @property
    def half_width(self) -> float:
        return float(np.ptp(self.bands.edges)) / 2

    @cached_property
    def frequencies(self) -> Sparse:
        energy = energy_scale(self.site.hamiltonian[None], len(self.spins))
        outside = 0.0 if self.mu is None else abs(self.mu - np.mean(self.bands.edges))
        return Sparse(self.beta, 2 * self.half_width + energy + outside)

    def on_cell(self, of_bands: Callable[[Bands], Array]) -> Array:
        """H of the magnetic cell, where the hoppings that change sign under Q join its halves."""
        hk, shifted = of_bands(self.bands), self._sublattices[1]
        if shifted is None:
            return hk
        within = (hk + of_bands(shifted)) / 2
        return np.block([[within, hk - within], [hk - within, within]])

    @cached_property
    def _meshes(self) -> dict[Counts, tuple[Array, Array]]:
        return {}

    def _mesh(self, counts: Counts) -> tuple[Array, Array]:
        """The weights and H of a mesh, in which the points of equal H count as one."""
        if counts not in self._meshes:
            hk = self.on_cell(lambda bands: bands.mesh(counts)[1])
            mixture = np.random.default_rng(0).normal(size=2 * hk[0].size) / self.half_width
            keys = (hk.reshape(len(hk), -1).view(float) @ mixture).round(12)
            _, first, owner = np.unique(keys, return_index=True, return_inverse=True)
            self._meshes[counts] = np.bincount(owner, self.bands.mesh(counts)[0]), hk[first]
        return self._meshes[counts]

    @cached_property
    def levels(self) -> Array:
        """The lattice's own on each site, as (site, flavour, flavour)."""
        mean = np.tensordot(*self._mesh(self.bands.counts(np.inf)), 1)
        return self._of_sites(self._with_spin(mean))

    def _of_sites(self, matrices: Array) -> Array:
        """The block of each site, along a new first axis."""
        sites, size = len(self.signs), matrices.shape[-1] // len(self.signs)
        blocks = matrices.reshape(*matrices.shape[:-2], sites, size, sites, size)
        return np.einsum("...iaib->i...ab", blocks)

    @cached_property
    def _blocks(self) -> list[Array]:
        """The flavours of each spin; or all of them, if the impurity turns spins."""
        hamiltonian, spins = self.site.hamiltonian, self.spins
        moment = occupations(len(spins), len(hamiltonian)) @ spins
        labels = spins * (not hamiltonian[moment[:, None] != moment].any())
        return [np.flatnonzero(labels == x) for x in np.unique(labels)]

    def dressed(self, hk: Array, sigma: Array) -> Iterator[tuple[list[Array], Array]]:
        """H(k) + Sigma at one frequency, for each spin. Spins that are alike come together.

        Here `sigma` includes the impurity's field.
        """
        parts = [sigma[:, x[:, None], x] for x in self._blocks]
        are_alike = np.allclose(parts[0], parts[-1], 0, 1e-12 * self.half_width)
        are_alike &= np.array_equal(*(self._labels[0][self._blocks[k]] for k in (0, -1)))
        for blocks, part in zip(
            [self._blocks] if are_alike else [[x] for x in self._blocks], parts
        ):
            yield blocks, self._with_spin(hk, blocks[0]) + scipy.linalg.block_diag(*part)

    def green(self, z: Array, sigma: Array, meshes: list[Counts] | None = None) -> Array:
        """The local G at z = i omega + mu, by default on the meshes that each omega needs."""
        found = np.zeros(sigma.shape, complex)
        for n, counts in enumerate(meshes or map(self.bands.counts, abs(z.imag))):
            weights, hk = self._mesh(counts)
            for blocks, matrices in self.dressed(hk, sigma[:, n]):
                inverses = np.linalg.inv(z[n] * np.eye(matrices.shape[-1]) - matrices)
                for x in blocks:
                    found[:, n, x[:, None], x] = self._of_sites(np.tensordot(weights, inverses, 1))
        return found

    def on_real_axis(self, omega: Array, sigma: Array, density: float = 1.0) -> tuple[Array, Array]:
        """z = omega + i eta, and the local G there. eta widens levels that no mesh resolves."""
        bands, widths = self.bands.infinite, -sigma.diagonal(0, 2, 3).imag.max(axis=(0, 2))
        added = np.maximum(bands.resolution / density - widths, 0)
        rounded = 2 ** np.floor(np.log2(widths + added))  # so that a few meshes serve all
        meshes = [bands.counts(width, density) for width in rounded]
        return omega + 1j * added, self.green(omega + 1j * added, sigma, meshes)

    def chemical_potential(self, sigma: Array, last: float) -> float:
        """The given mu, or else the one near the `last` that gives the filling."""
        if self.filling is None:
            return last
        omega, poles = self.frequencies.omega, []
        for n, counts in enumerate(map(self.bands.counts, omega)):
            weights, hk = self._mesh(counts)
            spins = ((len(x), np.linalg.eigvals(y)) for x, y in self.dressed(hk, sigma[:, n]))
            poles.append([(copies * weights, 1j * omega[n] - x) for copies, x in spins])

        def excess(mu: float) -> float:
            traces = [sum((weights @ (1 / (x + mu))).sum() for weights, x in y) for y in poles]
            filled = self.frequencies.summed(np.array(traces)) + sigma[:, 0, 0].size / 2
            return float(filled / self.cells - (self.filling or 0))

        if abs(first := excess(last)) < _FILLED:
            return last
        step = -np.sign(first) * min(abs(first), 1) * self.half_width
        while excess(last + step) * first > 0:
            last, step = last + step, 2 * step
        return float(brentq(excess, last, last + step, xtol=1e-12 * self.half_width))

    def is_gapped(self, green: Array, filling: float, tol: float) -> bool:
        """Whether G falls towards zero, and the sites hold the whole number of electrons wanted."""
        first, second = abs(green[:, :2].diagonal(0, 2, 3).imag).swapaxes(0, 1)
        wanted = (self.filling or np.nan) * self.cells
        is_met = max(abs(filling * self.cells - wanted), wanted % 1) < policy.negligible(tol)
        return bool(is_met and (first < second).all())

    def surroundings(self, sigma: Array, mu: float) -> tuple[Array, Array, Array]:
        """The local G of each site, its levels counted from mu, and its Delta."""
        z, one = 1j * self.frequencies.omega + mu, self.one
        green = self.green(z, sigma)
        delta = z[:, None, None] * one - self.levels[:, None] - sigma - np.linalg.inv(green)
        return green, self.levels - mu * one, delta

    def sizes(self, sigma: Array, green: Array | None = None) -> Array:
        """What the error of each entry of Sigma is a share of; given `green`, of G's error too.

        The last frequency must be the model's highest, where only the static part is left.
        """
        own = np.maximum(abs((sigma - sigma[:, -1:]).diagonal(0, 2, 3)), self.half_width)
        own = own if green is None else np.minimum(own, 1 / abs(green.diagonal(0, 2, 3)))
        return np.sqrt(own[..., None] * own[..., None, :])

    def hartree(self) -> tuple[Array, float]:
        """A first Sigma and mu, from the mean field on a band that is taken to be flat."""
        level, centre = self.levels.diagonal(0, 1, 2).real.mean(), self.site.centre[0, 0]
        if self.mu is None:
            share = (self.filling or 0) * self.cells / self.levels[..., 0].size
        else:
            share = (1 + (self.mu - level - centre) / (self.half_width + abs(centre))) / 2
        sigma = self.site.mean_field(np.clip(share, 0, 1))
        mu = level + sigma.diagonal().real.mean() if self.mu is None else self.mu
        return np.tile(sigma, (len(self.signs), len(self.frequencies.omega), 1, 1)), float(mu)

    def is_like(self, other: "Model") -> bool:
        """Whether another model has the same solution."""

        def described(x: Model) -> list[Any]:
            bands = (getattr(x.bands, each.name) for each in fields(x.bands))
            return [x.beta, x.filling, x.mu, x.order, x.site.hamiltonian, type(x.bands), *bands]

        return all(map(np.array_equal, described(self), described(other)))

    @property
    def loses_hopping(self) -> bool:
        """Whether the impurity has a hopping between orbitals that the lattice does not join."""
        ours, theirs = (
            abs(x) > ROUNDING * self.half_width
            for x in (self._with_spin(self.replaced), self.levels[0])
        )
        return bool((ours & ~theirs & (self.one == 0)).any())
