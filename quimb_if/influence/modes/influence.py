"""The sites that a generator gives on a grid, stationary or driven."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from ...common.checks import Array
from ...common.grid import Grid
from ...leads.lead import Driving
from ..influence import Influence
from ..sites import Bond, Site
from .generator import Generator, tunnelling_factors


class ModeSite(Site):
    """exp(dt L). Each block is computed when it is first needed."""

    def __init__(self, generator: Generator, dt: float, factors: Array | None = None) -> None:
        self.generator, self.dt, self.factors = generator, dt, factors
        self.left = self.right = generator.bond
        self._blocks: dict[int, Array] = {}
        self._is_hermitian = factors is None or np.allclose(
            factors, factors[:, ::-1].conj(), rtol=1e-14, atol=0
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return ModeSite, (self.generator, self.dt, self.factors)

    def block(self, sector: int) -> Array:
        if sector not in self._blocks:
            self._blocks[sector] = self.exponential(sector)
        return self._blocks[sector]

    @cached_property
    def real_form(self) -> tuple[Any, Array] | None:
        if not self._is_hermitian:
            return None
        basis = self.generator.real_basis
        rotated = basis.conj().T @ self.generator.matrix(0, self.factors) @ basis
        return basis, scipy.linalg.expm(self.dt * rotated.real.toarray())

    def exponential(self, sector: int) -> Array:
        if sector or self.real_form is None:
            return scipy.linalg.expm(
                self.dt * self.generator.matrix(sector, self.factors).toarray()
            )
        basis, real = self.real_form
        return basis @ (basis.conj() @ real.T).T


class ModeInfluence(Influence):
    """`phases` is each lead's integral of the shift so far; `counting` its counting field."""

    def __init__(
        self,
        generator: Generator,
        grid: Grid,
        driving: Driving | None = None,
        phases: Array | None = None,
        counting: Array | None = None,
    ) -> None:
        self.generator, self.grid, self.driving, self.counting = generator, grid, driving, counting
        self.steps, self.leads, self.start = grid.steps, len(generator.reservoirs), generator.vacuum
        self.discarded_weight = generator.discarded_weight
        self.is_uniform = driving is None and grid.is_uniform
        self.first_phases = np.zeros(self.leads) if phases is None else phases
        self._phases = np.broadcast_to(self.first_phases, (self.steps + 1, self.leads))
        if driving is not None:
            gained = np.cumsum(driving.shift * grid.widths[:, None], axis=0)
            self._phases = self._phases + np.vstack([np.zeros(self.leads), gained])
        self._probes: tuple[float, Array] | None = None
        self._latest: tuple[tuple[float, bytes], ModeSite] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.generator, self.grid, self.driving, self.first_phases, self.counting
        return ModeInfluence, parts

    @property
    def widest_bond(self) -> Bond:
        return self.generator.bond

    def phases(self, step: int) -> Array:
        return np.array(self._phases[step])

    def _amplitudes(self, step: int) -> Array:
        """What multiplies each lead's t_k during `step`."""
        amplitudes = np.exp(-0.5j * (self._phases[step] + self._phases[step + 1]))
        return amplitudes if self.driving is None else amplitudes * self.driving.coupling[step]

    def _key(self, step: int) -> tuple[float, bytes]:
        return float(self.grid.widths[step]), self._amplitudes(step).tobytes()

    def site(self, step: int) -> Site:
        latest = self._latest  # read once: threads may share one influence functional
        if latest is not None and self.is_uniform:
            return latest[1]
        key = self._key(step)
        if latest is None or latest[0] != key:
            counting = 0.0 if self.counting is None else self.counting
            factors = tunnelling_factors(self._amplitudes(step), counting)
            self._latest = latest = key, ModeSite(self.generator, key[0], factors)
        return latest[1]

    def bond(self, step: int) -> Bond:
        return self.generator.bond

    def closing(self, step: int) -> Array:
        return self.generator.vacuum

    def probes(self, step: int) -> Array:
        last = max(step - 1, 0)
        known, dt = self._probes, self.grid.widths[last]
        if known is None or known[0] != dt:
            self._probes = known = dt, self.generator.probes(dt)
        probes, now = known[1].copy(), np.exp(-1j * self._phases[step])
        if self.driving is not None:
            now *= self.driving.coupling_at_times[step]
            probes[:, 1] += self.driving.shift_at_times[step][:, None] * probes[:, 0]
        # Fast modes follow the drive as the last step had it.
        amplitudes = np.array([now, self._amplitudes(last) if step else now])
        return probes * amplitudes[:, None, :, None]
