"""The Green's functions of a steady state."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np

from ..common.checks import Array
from ..common.grid import Grid
from ..impurity.operators import FockSpace
from ..influence.modes.build import present
from ..influence.modes.generator import Generator
from ..influence.modes.track import ModeTrack
from ..leads.quadrature import hybridisation
from ..network import signs
from ..network.exact_state import ExactState
from ..network.gate import Gate
from ..network.start import SweepOptions
from ..network.sweep import Sweep
from ..network.timeline import Checkpoint, Source
from .resolvent import RationalKrylov, TimeDomain
from .stationary import Stationary, resting_timeline

_LONGEST = 5.0  # horizons, for a Green's function that is followed in time


@dataclass(eq=False)
class Spectra:
    """`dt` is the step of a state that was reached by evolving; None if it was solved for."""

    end: Checkpoint
    hamiltonian: Array
    dt: float | None = None
    _transforms: dict[tuple[int, bool], Callable[[Array], Array]] = field(default_factory=dict)
    _lock: Any = field(default_factory=Lock)
    _latest: tuple[object, Array] = None, None

    @cached_property
    def model(self) -> Stationary:
        return Stationary(self.end.flavours, self.hamiltonian, self.end.baths)

    def retarded(self, z: Array, flavour: int) -> Array:
        """G^R for Im z >= 0, from the self-energy and the exact hybridisation.

        That removes the error which the modes make in the hybridisation itself, the largest one
        at a sharp Fermi edge.
        """
        reservoirs = [r for g in self._generators(flavour) for r in present(g.reservoirs)]
        delta = sum(hybridisation(reservoir, z) for reservoir in reservoirs)
        return 1 / (z - self._level(flavour) - delta - self.self_energy(z, flavour))

    def occupied(self, omega: Array, flavour: int) -> Array:
        """-i G^< / 2 pi, the occupied part of the spectral function, improved as `retarded` is.

        It is |G^R|^2 times what the leads and the interaction feed in.
        """
        omega = omega.real
        direct = self._probe(self._annihilator(flavour), omega, flavour, lesser=True).real / np.pi
        fed = direct / abs(self._direct(omega, flavour)) ** 2
        for generator in self._generators(flavour):
            fed -= generator.modes.filled_density(omega)
            continua = [r for r in present(generator.reservoirs) if r.band.levels() is None]
            fed += sum(r.gamma(omega) * r.occupation(omega) for r in continua) / (2 * np.pi)
        return abs(self.retarded(omega, flavour)) ** 2 * fed

    def self_energy(self, z: Array, flavour: int) -> Array:
        """F / G, where F has the commutator of d with all but the flavour's own bare level."""
        d, h = self._annihilator(flavour), self.hamiltonian
        commutator = d @ h - h @ d - self._level(flavour) * d
        return -1j * self._probe(commutator, z, flavour, lesser=False) / self._direct(z, flavour)

    def _direct(self, z: Array, flavour: int) -> Array:
        return -1j * self._probe(self._annihilator(flavour), z, flavour, lesser=False)

    def _level(self, flavour: int) -> float:
        return float((self.hamiltonian[1 << flavour, 1 << flavour] - self.hamiltonian[0, 0]).real)

    def _generators(self, flavour: int) -> list[Generator]:
        return [self.end.track(b).generator for b in self.end.baths if b.flavour == flavour]

    def _annihilator(self, flavour: int) -> Array:
        return np.asarray(FockSpace(self.end.flavours).d(self.end.flavours[flavour]))

    def _probe(self, operator: Array, z: Array, flavour: int, *, lesser: bool) -> Array:
        with self._lock:  # the transforms grow as they are used
            if (flavour, lesser) not in self._transforms:
                creator = self._annihilator(flavour).conj().T
                sides = (signs.insertion(creator, on_ket, True, False) for on_ket in (True, False))
                ket, bra = (Gate.sandwich(*side) for side in sides)
                self._transforms[flavour, lesser] = self._transform(bra if lesser else ket + bra)
            if self._latest[0] != (key := (flavour, lesser, z.dtype, z.tobytes())):
                self._latest = key, self._transforms[flavour, lesser](z + 0j)
            return np.einsum("ij,zji->z", operator, self._latest[1])

    def _transform(self, kick: Gate) -> Callable[[Array], Array]:
        if self.dt is None:
            assert isinstance(self.end.state, ExactState)
            return RationalKrylov(self.model, self.end.state.after_gate(kick))
        generators = {bath.source: self.end.track(bath).generator for bath in self.end.baths}
        horizon = max(generator.horizon for generator in generators.values())
        grid = Grid.uniform(self.dt, int(_LONGEST * horizon / self.dt) + 4)
        sources = {old: Source(ModeTrack(generator, grid)) for old, generator in generators.items()}
        baths = tuple(replace(bath, source=sources[bath.source]) for bath in self.end.baths)
        sweep = Sweep(
            replace(resting_timeline(self.end, self.hamiltonian), grid=grid, baths=baths),
            SweepOptions(),
        )
        sweep.settle()
        sweep.state = sweep.state.after_gate(kick)
        return TimeDomain(sweep)

    def twin_of(self, flavour: int) -> int:
        """The first flavour that a symmetry makes equal to this one."""
        if self.dt is None and flavour == 1 and self.model.mixing is None:
            first, second = self.model.eigenbases((0, 0))
            return int(first is not second)
        return flavour
