"""The bands that a shared channel and a superconductor offer to their own modes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common import Array
from .bands import BandShape
from .fillings import Fermi
from .lead import Reservoir
from .piecewise import Feature, Piecewise, graded
from .quadrature import hybridisation

_EDGE = 1e-12  # of the gap: the narrowest panel at its square-root edge
_TAIL = 1e5  # times the band's reach, for the tails that broadening gives it


@dataclass(frozen=True)
class Scaled(BandShape):
    """A band times a constant weight."""

    band: BandShape
    weight: float

    @property
    def is_piecewise_linear(self) -> bool:  # type: ignore[override]
        return self.band.is_piecewise_linear

    def density(self, omega: Array) -> Array:
        return self.weight * self.band.density(omega)

    @property
    def plateau(self) -> float:
        return self.weight * self.band.plateau

    def closed_form(self, z: Array) -> Array | None:
        return None if (found := self.band.closed_form(z)) is None else self.weight * found

    def levels(self) -> tuple[Array, Array] | None:
        return (levels := self.band.levels()) and (levels[0], self.weight * levels[1])

    def mesh(self) -> Array:
        return self.band.mesh()

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        return self.band.features(resolution, tolerance)

    def about(self, mu: float) -> BandShape:
        return Scaled(self.band.about(mu), self.weight)

    def as_rival(self, number: int) -> BandShape:
        return Scaled(self.band.as_rival(number), self.weight)


@dataclass(frozen=True)
class Paired(BandShape):
    """Delta(z) = (z + gap cos angle) / xi Delta_N(xi), xi^2 = z^2 - gap^2, z = omega + i dynes.

    `angle` is its phase, less that of the modes. A part gap sin(angle) / xi Delta_N(xi) then leads
    across, from one mode to the other's hole. It cancels between the leads that are merged, but
    carries their supercurrent.
    """

    band: BandShape
    gap: float
    dynes: float
    angle: float = 0.0

    @property
    def _along(self) -> float:
        return self.gap * float(np.cos(self.angle))

    def across(self) -> tuple["Paired", "Paired"]:
        """Two bands whose difference is the part that leads across."""
        return replace(self, angle=self.angle - np.pi / 2), replace(self, angle=np.pi / 2)

    @property
    def plateau(self) -> float:
        return self.band.plateau

    def closed_form(self, z: Array) -> Array | None:
        return self._from_normal(z) if self.plateau else None

    def _from_normal(self, z: Array) -> Array:
        """Delta, from that of the normal band."""
        z = z + 1j * self.dynes
        xi = np.sqrt(z - self.gap) * np.sqrt(z + self.gap)
        normal = hybridisation(Reservoir(self.band, Fermi(0.0, 0.0)), xi.ravel())
        return (z + self._along) / xi * normal.reshape(z.shape)

    def density(self, omega: Array) -> Array:
        if self.dynes and self.plateau:
            return np.maximum(-2 * self._from_normal(omega).imag, 0.0)
        if self.dynes:
            return np.maximum(self._broadened(omega), 0.0)
        xi = np.sqrt(np.maximum((omega - self.gap) * (omega + self.gap), 0))
        return self.band.density(xi) * abs(omega + self._along) / np.where(xi > 0, xi, np.inf)

    def levels(self) -> tuple[Array, Array] | None:
        if self.dynes or (levels := self.band.levels()) is None:
            return None
        energies = np.outer([1, -1], np.hypot(levels[0], self.gap))
        weights = (levels[1] * (1 + self._along / energies) / 2).ravel()
        _, first, owner = np.unique((energies / energies.max()).round(12).ravel(), True, True)
        return energies.ravel()[first], np.bincount(owner, weights)

    def mesh(self) -> Array:
        return self._broadened.edges if self.dynes and not self.plateau else self._mesh()

    def _mesh(self) -> Array:
        if (levels := self.levels()) is not None:
            return levels[0]
        upper = np.hypot(self.band.mesh(), self.gap)
        has_tails = bool(self.dynes and not self.plateau)
        top = upper.max() + has_tails * _TAIL * (np.median(upper) + self.dynes)
        sharp = [self.gap, *(x for x, _ in self.features(0.0, 1e-2) if x > 0 and self.dynes)]
        ladders = [graded(x, self.dynes or _EDGE * self.gap, 0.0, top) for x in sharp]
        upper = np.concatenate([upper[:: 1 + len(upper) // 200 * bool(self.dynes)], *ladders])
        return np.union1d(upper, -upper)

    @cached_property
    def _broadened(self) -> Piecewise:
        return Piecewise.sample(lambda x: -2 * self._from_normal(x).imag, self._mesh(), 1e-7)

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        own = self.band.features(resolution or self.dynes, tolerance)
        edges = [(self.gap, 0.0), *((float(np.hypot(x, self.gap)), width) for x, width in own)]
        return [(s * x, width + self.dynes) for x, width in dict.fromkeys(edges) for s in (1, -1)]
