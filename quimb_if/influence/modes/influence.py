"""The sites that a generator gives on a grid, stationary or driven."""

from collections.abc import Callable
from functools import cached_property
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
        counting: Array | None = None,
        dt_before: float = 0.0,
    ) -> None:
        self.generator, self.grid, self.driving, self.counting = generator, grid, driving, counting
        self.dt_before = dt_before
        self.steps, self.leads, self.start = grid.steps, len(generator.reservoirs), generator.vacuum
        self.discarded_weight = generator.discarded_weight
        self.is_uniform = driving is None and grid.is_uniform
        self.first_phases = np.zeros(self.leads) if phases is None else phases
        self._phases = np.broadcast_to(self.first_phases, (self.steps + 1, self.leads))
        if driving is not None:
            gained = np.cumsum(driving.shift * grid.widths[:, None], axis=0)
            self._phases = self._phases + np.vstack([np.zeros(self.leads), gained])
        self._probes: tuple[float, Array] | None = None
        self._sites: dict[tuple[float, bytes], ModeSite] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.generator, self.grid, self.driving, self.first_phases, self.counting
        return ModeInfluence, (*parts, self.dt_before)

    @property
    def widest_bond(self) -> Bond:
        return self.generator.bond

    def phases(self, step: int) -> Array:
        return np.array(self._phases[step])

    def continued(self, step: int, grid: Grid, driving: Driving | None) -> "ModeInfluence":
        dt = self.grid.widths[step - 1] if step else self.dt_before
        return ModeInfluence(self.generator, grid, driving, self.phases(step), None, dt)

    def _amplitudes(self, step: int) -> Array:
        """What multiplies each lead's t_k during `step`."""
        amplitudes = np.exp(-0.5j * (self._phases[step] + self._phases[step + 1]))
        return amplitudes if self.driving is None else amplitudes * self.driving.coupling[step]

    def _key(self, step: int) -> tuple[float, bytes]:
        return float(self.grid.widths[step]), self._amplitudes(step).tobytes()

    def site(self, step: int) -> Site:
        key = (self.grid.widths[0], b"") if self.is_uniform else self._key(step)
        if (site := self._sites.get(key)) is None:
            counting = 0.0 if self.counting is None else self.counting
            factors = tunnelling_factors(self._amplitudes(step), counting)
            site = ModeSite(
                self.generator, float(key[0]), None if (factors == 1).all() else factors
            )
            # Uneven steps come back to a few widths. A new dict, since threads may share this one.
            kept = _KEPT_ENTRIES // len(site.left) ** 2 if self.driving is None else 0
            self._sites = dict(
                [*list(self._sites.items())[-min(kept, 16) :] * (kept > 0), (key, site)]
            )
        return site

    def bond(self, step: int) -> Bond:
        return self.generator.bond

    def closing(self, step: int) -> Array:
        return self.generator.vacuum

    def probes(self, step: int) -> Array:
        last = max(step - 1, 0)
        known, dt = self._probes, self.grid.widths[last] if step else self.dt_before
        if known is None or known[0] != dt:
            self._probes = known = dt, self.generator.probes(dt)
        probes, now = known[1].copy(), np.exp(-1j * self._phases[step])
        if self.driving is not None:
            now *= self.driving.coupling_at_times[step]
            probes[:, 1] += self.driving.shift_at_times[step][:, None] * probes[:, 0]
        # Fast modes hold the drive as the last step had it, and are scaled to what it is now.
        fast = self._amplitudes(last) if step else now
        if self.driving is not None:
            fast = fast * np.minimum(abs(now) / (abs(fast) + 1e-300), 3) ** 2
        amplitudes = np.array([now, fast])
        return probes * amplitudes[:, None, :, None]
