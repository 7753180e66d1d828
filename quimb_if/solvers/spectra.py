"""The Green's functions of a steady state."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..common.checks import Array
from ..common.grid import Grid
from ..impurity.operators import FockSpace
from ..influence.modes.track import ModeTrack
from ..network import signs
from ..network.exact_state import ExactState
from ..network.gate import Gate
from ..network.sweep import Sweep, SweepOptions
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

    @cached_property
    def model(self) -> Stationary:
        return Stationary(self.end.flavours, self.hamiltonian, self.end.baths)

    def retarded(self, z: Array, flavour: int) -> Array:
        """G^R for Im z >= 0."""
        return -1j * self._probe(self._annihilator(flavour), z, flavour, lesser=False)

    def occupied(self, omega: Array, flavour: int) -> Array:
        """-i G^< / 2 pi, the occupied part of the spectral function."""
        return self._probe(self._annihilator(flavour), omega, flavour, lesser=True).real / np.pi

    def self_energy(self, z: Array, flavour: int) -> Array:
        """F / G, where F has the commutator of d with all but the flavour's own bare level."""
        d, h = self._annihilator(flavour), self.hamiltonian
        level = h[1 << flavour, 1 << flavour] - h[0, 0]
        return (
            -1j
            * self._probe(d @ h - h @ d - level * d, z, flavour, lesser=False)
            / self.retarded(z, flavour)
        )

    def _annihilator(self, flavour: int) -> Array:
        return np.asarray(FockSpace(self.end.flavours).d(self.end.flavours[flavour]))

    def _probe(self, operator: Array, z: Array, flavour: int, *, lesser: bool) -> Array:
        if (flavour, lesser) not in self._transforms:
            creator = self._annihilator(flavour).conj().T
            ket, bra = (
                Gate.sandwich(*signs.insertion(creator, side, True, False))
                for side in (True, False)
            )
            self._transforms[flavour, lesser] = self._transform(bra if lesser else ket + bra)
        return np.einsum("ij,zji->z", operator, self._transforms[flavour, lesser](z + 0j))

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
