"""The Green's functions of a steady state."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np

from ...common.checks import Array
from ...common.grid import Grid
from ...engine.checkpoint import Checkpoint
from ...engine.options import SweepOptions
from ...engine.sweep import Sweep
from ...impurity.model import energy_scale
from ...impurity.operators import FockSpace
from ...influence.modes.build import present
from ...influence.modes.generator import Generator
from ...leads.quadrature import hybridisation
from ...slices import signs
from ...slices.gate import Gate
from ...slices.timeline import Timeline
from ..history import on_grid
from .resolvent import RationalKrylov, TimeDomain
from .stationary import Stationary

_FAR = 1e6  # times the largest energy
_LONGEST = 5.0  # horizons, for a Green's function that is followed in time


@dataclass(eq=False)
class Spectra:
    """Of a state that `model` solved for, or else one that was reached in steps of `dt`."""

    end: Checkpoint
    hamiltonian: Array
    model: Stationary | None = None
    dt: float = 0.0
    _transforms: dict[tuple[int, bool], Callable[[Array], Array]] = field(default_factory=dict)
    _lock: Any = field(default_factory=Lock)
    _latest: tuple[object, Array] = None, None

    @cached_property
    def _far(self) -> tuple[float, float]:
        """The zero of energy, and the distance from it beyond which Sigma is constant."""
        centre = self.end.generators[0].centre
        modes = max(
            abs(g.modes.omega - centre * np.eye(len(g.modes.omega))).max(initial=0)
            for g in self.end.generators
        )
        return centre, _FAR * (modes + energy_scale(self.hamiltonian[None]) + abs(centre))

    def retarded(self, z: Array, flavour: int) -> Array:
        """G^R for Im z >= 0, from the self-energy and the exact hybridisation.

        That removes the error which the modes make in the hybridisation itself, the largest one
        at a sharp Fermi edge.
        """
        return 1 / (
            z - self._level(flavour) - self.delta(z, flavour) - self.self_energy(z, flavour)
        )

    def delta(self, z: Array, flavour: int) -> Array:
        reservoirs = Counter(r for g in self._generators(flavour) for r in present(g.reservoirs))
        return sum(
            (n * hybridisation(r, self._within_reach(z)) for r, n in reservoirs.items()), 0j * z
        )

    def occupied(self, omega: Array, flavour: int) -> Array:
        """-i G^< / 2 pi, the occupied part of the spectral function, improved as `retarded` is.

        It is |G^R|^2 times what the leads and the interaction feed in.
        """
        wanted, omega = omega.real, self._within_reach(omega.real).real
        direct = self._probe(self._annihilator(flavour), omega, flavour, lesser=True).real / np.pi
        fed = direct / abs(self._direct(omega, flavour)) ** 2
        for generator in self._generators(flavour):
            fed -= generator.modes.filled_density(omega)
            continua = [r for r in present(generator.reservoirs) if r.band.levels() is None]
            fed += sum(r.gamma(omega) * r.occupation(omega) for r in continua) / (2 * np.pi)
        return abs(self.retarded(wanted, flavour)) ** 2 * fed

    def self_energy(self, z: Array, flavour: int) -> Array:
        """A positive Im Sigma is mirrored, which takes it nearer to any causal value."""
        sigma = self._ratio(z, flavour)
        return sigma.real - 1j * abs(sigma.imag)

    def mirrored(self, z: Array, flavour: int) -> tuple[Array, Array]:
        """How far `self_energy` has moved Sigma, and G with it."""
        sigma = self._ratio(z, flavour)
        if not (moved := 2 * np.maximum(sigma.imag, 0)).any():
            return moved, moved
        inverse = z - self._level(flavour) - self.delta(z, flavour)
        return moved, moved / abs((inverse - sigma) * (inverse - sigma.conj()))

    def _ratio(self, z: Array, flavour: int) -> Array:
        """F / G, where F has the commutator of d with all but the flavour's own bare level."""
        d, h = self._annihilator(flavour), self.hamiltonian
        commutator = d @ h - h @ d - self._level(flavour) * d
        return -1j * self._probe(commutator, z, flavour, lesser=False) / self._direct(z, flavour)

    def _direct(self, z: Array, flavour: int) -> Array:
        return -1j * self._probe(self._annihilator(flavour), z, flavour, lesser=False)

    def _level(self, flavour: int) -> float:
        return float((self.hamiltonian[1 << flavour, 1 << flavour] - self.hamiltonian[0, 0]).real)

    def _generators(self, flavour: int) -> list[Generator]:
        return [g for home, g in zip(self.end.state.homes, self.end.generators) if home == flavour]

    def _annihilator(self, flavour: int) -> Array:
        return np.asarray(FockSpace(self.end.flavours).d(self.end.flavours[flavour]))

    def _probe(self, operator: Array, z: Array, flavour: int, *, lesser: bool) -> Array:
        with self._lock:  # the transforms grow as they are used
            if (flavour, lesser) not in self._transforms:
                creator = self._annihilator(flavour).conj().T
                sides = [signs.insertion(creator, on_ket, True, False) for on_ket in (False, True)]
                kick = Gate(len(self.end.flavours), tuple(sides[: 2 - lesser]))
                self._transforms[flavour, lesser] = self._transform(kick)
            if self._latest[0] != (key := (flavour, lesser, z.dtype, z.tobytes())):
                self._latest = key, self._transforms[flavour, lesser](self._within_reach(z))
            return np.einsum("ij,zji->z", operator, self._latest[1])

    def _within_reach(self, z: Array) -> Array:
        centre, far = self._far
        beyond = abs(z - centre) > far
        return np.where(beyond, centre + far * np.exp(1j * np.angle(z - centre)), z)

    def _transform(self, kick: Gate) -> Callable[[Array], Array]:
        if self.model:
            return RationalKrylov(self.model, kick)
        horizon = max(generator.horizon for generator in self.end.generators)
        grid = Grid.uniform(self.dt, int(_LONGEST * horizon / self.dt) + 4)
        attachments = on_grid(self.end.attachments, self.end.generators, grid)
        timeline = Timeline(self.end.flavours, grid, self.hamiltonian[None], attachments)
        sweep = Sweep(timeline, self.end, SweepOptions())
        sweep.apply(kick)
        return TimeDomain(sweep)

    def twin_of(self, flavour: int) -> int:
        """The first flavour that a symmetry makes equal to this one."""
        return 0 if self.model and self.model.has_twins else flavour
