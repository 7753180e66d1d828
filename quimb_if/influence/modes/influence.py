"""The sites that a generator gives on a grid, stationary or driven."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import scipy.linalg
from autoray import do

from ...common.checks import Array
from ...common.grid import Grid
from ...leads.lead import Driving
from ..influence import Influence
from ..sites import WIRE_CHARGE, Bond, Site
from .generator import Generator
from .terms import tunnelling_factors

_KEPT_ENTRIES = 2**22  # in the squared bonds of the sites that are kept


class ModeSite(Site):
    """exp(dt L). Each block is computed when it is first needed."""

    def __init__(self, generator: Generator, dt: float, factors: Array | None = None) -> None:
        self.generator, self.dt, self.factors = generator, dt, factors
        self.left = self.right = generator.bond
        self._blocks: dict[Any, Array] = {}
        self._is_hermitian = factors is None or np.allclose(
            factors, factors[:, ::-1].conj(), rtol=1e-14, atol=0
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return ModeSite, (self.generator, self.dt, self.factors)

    def block(self, sector: int) -> Array:
        if sector not in self._blocks:
            self._blocks[sector] = self.exponential(sector)
        return self._blocks[sector]

    def _turn(self, sector: int) -> Array:
        """Half a step of the level `centre`, which L includes and the impurity's gates undo."""
        added = WIRE_CHARGE[self.left.wires(sector)] - sector
        return np.exp(0.5j * self.dt * self.generator.centre * added)

    @cached_property
    def real_form(self) -> tuple[Any, Array] | None:
        if not self._is_hermitian:
            return None
        basis, matrix = self.generator.real_basis, self.generator.matrix(0, self.factors)
        real = scipy.linalg.expm(self.dt * (basis.conj().T @ (basis.T @ matrix.T).T).real)
        if self.generator.centre:
            turn = (basis.conj().T @ (basis * self._turn(0)[:, None])).real
            real = turn @ (turn.T @ real.T).T
        return basis, real

    def exponential(self, sector: int, cast: Callable[[Array], Array] | None = None) -> Array:
        if cast is None and sector == 0 and self.real_form is not None:
            basis, real = self.real_form
            return basis @ (basis.conj() @ real.T).T
        cast, turn = cast or np.asarray, self._turn(sector)
        exponent = cast(self.dt * self.generator.matrix(sector, self.factors))
        return do("scipy.linalg.expm", exponent) * cast(np.outer(turn, turn))

    def matrix_on(self, cast: Callable[[Array], Array], rows: Array, columns: Array) -> Array:
        """The exponential is the costly part, so the other library takes it."""
        sector, *others = set(self.left.sectors[np.r_[rows, columns]].tolist())
        if others or isinstance(cast(np.zeros(1)), np.ndarray):
            return super().matrix_on(cast, rows, columns)
        if (key := (sector, cast)) not in self._blocks:
            self._blocks[key] = self.exponential(sector, cast)
        out, into = map(self.left.positions(sector).searchsorted, (rows, columns))
        return self._blocks[key][out][:, into]


def _site(
    generator: Generator, counting: Array, dt: float, amplitudes: tuple[complex, ...]
) -> Site:
    factors = tunnelling_factors(np.array(amplitudes), counting)
    return ModeSite(generator, dt, None if (factors == 1).all() else factors)


class ModeInfluence(Influence):
    """`phases` is each lead's integral of the shift so far; `counting` its counting field.

    `dt_before` is the last step of the run that it continues, if that took any.
    """

    def __init__(
        self,
        generator: Generator,
        grid: Grid,
        driving: Driving | None = None,
        phases: Array | None = None,
        dt_before: float = 0.0,
        counting: Array | None = None,
    ) -> None:
        self.generator, self.grid, self.driving, self.counting = generator, grid, driving, counting
        self.dt_before = dt_before
        self.steps, self.leads, self.start = grid.steps, len(generator.reservoirs), generator.vacuum
        self.discarded_weight = generator.discarded_weight
        self.is_uniform = driving is None and grid.is_uniform
        self.first_phases = np.zeros(self.leads) if phases is None else np.array(phases)
        self._phases = np.broadcast_to(self.first_phases, (self.steps + 1, self.leads))
        if driving is not None:
            gained = np.cumsum(driving.shift * grid.widths[:, None], axis=0)
            self._phases = self._phases + np.vstack([np.zeros(self.leads), gained])
        # Uneven steps come back to a few widths.
        kept = (
            int(np.clip(_KEPT_ENTRIES // len(generator.bond) ** 2, 1, 16)) if driving is None else 1
        )
        self._sites = lru_cache(kept)(
            partial(_site, generator, 0.0 if counting is None else counting)
        )
        self._probes = lru_cache(1)(generator.probes)

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.generator, self.grid, self.driving, self.first_phases, self.dt_before
        return ModeInfluence, (*parts, self.counting)

    @property
    def widest_bond(self) -> Bond:
        return self.generator.bond

    def ending(self, step: int) -> tuple[tuple[float, ...], float]:
        """The `phases` and `dt_before` of a run that goes on from `step`."""
        return tuple(self._phases[step]), self.grid.widths[step - 1] if step else self.dt_before

    def _amplitudes(self, step: int) -> Array:
        """What multiplies each lead's t_k during `step`."""
        amplitudes = np.exp(-0.5j * (self._phases[step] + self._phases[step + 1]))
        return amplitudes if self.driving is None else amplitudes * self.driving.coupling[step]

    def site(self, step: int) -> Site:
        step *= not self.is_uniform
        return self._sites(float(self.grid.widths[step]), tuple(self._amplitudes(step)))

    def bond(self, step: int) -> Bond:
        return self.generator.bond

    def closing(self, step: int) -> Array:
        return self.generator.vacuum

    def probes(self, step: int) -> Array:
        last = max(step - 1, 0)
        probes = self._probes(self.grid.widths[last] if step else self.dt_before).copy()
        now = np.exp(-1j * self._phases[step])
        if self.driving is not None:
            now *= self.driving.coupling_at_times[step]
            probes[:, 1] += self.driving.shift_at_times[step][:, None] * probes[:, 0]
        # Fast modes hold the drive as the last step had it, and are scaled to what it is now.
        fast = self._amplitudes(last) if step else now
        if self.driving is not None:
            fast = fast * np.minimum(abs(now) / (abs(fast) + 1e-300), 3) ** 2
        amplitudes = np.array([now, fast])
        return probes * amplitudes[:, None, :, None]
