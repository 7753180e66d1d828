"""The sites of a bath of bosons: a matrix on the bond for each two values of its operator O.

The physical index is K x + y, where x counts O's K different values on the ket, from the lowest
on, and y those on the bra.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import scipy.linalg

from ...common.checks import Array
from ...common.grid import Grid
from ...common.memory import require_memory
from ..influence import Influence
from ..sites import Bond
from .generator import BosonGenerator

_SAME_VALUE = 1e-10


def values_of(operator: Array) -> Array:
    """Its different eigenvalues, rising."""
    values = np.linalg.eigvalsh(operator)
    return values[np.diff(values, prepend=-np.inf) > _SAME_VALUE * abs(values).max()]


@dataclass(frozen=True, eq=False)
class BosonSite:
    matrices: Array  # (x, y, out, in)

    def dense(self, start: Array | None = None, end: Array | None = None) -> Array:
        """As `Site.dense`."""
        array = self.matrices.reshape(-1, *self.matrices.shape[2:]).T + 0j
        array = array if start is None else np.tensordot(start, array, 1)[None]
        return array if end is None else (end @ array)[:, None]


class BosonInfluence(Influence):
    operator: Array
    generator: BosonGenerator | None = None  # if it has one, its heat can be read
    leads = 1

    @cached_property
    def values(self) -> Array:
        return values_of(self.operator)

    @property
    def physical(self) -> int:  # type: ignore[override]
        return len(self.values) ** 2

    def bond(self, step: int) -> Bond:
        return Bond(((0, len(self.closing(step))),))

    def closing(self, step: int) -> Array:
        return self.start


class BosonModeInfluence(BosonInfluence):
    """exp(dt L). `dt_before` is the last step of the run that it continues, if that took any."""

    generator: BosonGenerator

    def __init__(
        self, generator: BosonGenerator, operator: Array, grid: Grid, dt_before: float = 0.0
    ) -> None:
        self.generator, self.operator, self.grid, self.dt_before = (
            generator,
            operator,
            grid,
            dt_before,
        )
        self.steps, self.start, self.is_uniform = grid.steps, generator.vacuum, grid.is_uniform
        self.discarded_weight = generator.discarded_weight
        self._sites = lru_cache(8)(partial(_site, generator, self.values))
        self._velocity = lru_cache(1)(generator.velocity)

    def __reduce__(self) -> tuple[Any, ...]:
        return BosonModeInfluence, (self.generator, self.operator, self.grid, self.dt_before)

    @property
    def widest_bond(self) -> Bond:
        return self.bond(0)

    def site(self, step: int) -> Any:
        return self._sites(self.grid.widths[0 if self.is_uniform else step])

    def step_before(self, step: int) -> float:
        return self.grid.widths[step - 1] if step else self.dt_before

    def velocity(self, step: int) -> tuple[Array, complex]:
        return self._velocity(self.step_before(step))


def _site(generator: BosonGenerator, values: Array, dt: float) -> BosonSite:
    entries = 3.0 * (len(values) * generator.size) ** 2
    require_memory(entries, "A step of this bath of bosons", "Lower max_bond")
    exponents = np.array([[dt * generator.matrix(x, y) for y in values] for x in values])
    return BosonSite(scipy.linalg.expm(exponents))


class StoredBosonInfluence(BosonInfluence):
    """Any (left, right, physical) arrays, closed early by a mean over equal values, and scaled to
    keep the trace."""

    def __init__(self, arrays: Sequence[Array], operator: Array, discarded_weight: float) -> None:
        self.operator, self.discarded_weight = operator, discarded_weight
        self.arrays, self.steps, self.start = list(arrays), len(arrays), np.ones(1, complex)
        self._closings, count = [self.start] * (self.steps + 1), len(self.values)
        for step, array in reversed(list(enumerate(arrays))):
            closing = array[..., :: count + 1].mean(axis=-1) @ self._closings[step + 1]
            if not 0 < abs(scale := np.linalg.norm(closing) if step else closing[0]) < np.inf:
                raise ValueError("This influence functional has lost its trace: keep a larger bond")
            self._closings[step], self.arrays[step] = closing / scale, array / scale

    def site(self, step: int) -> Any:
        array, count = self.arrays[step].T, len(self.values)
        return BosonSite(array.reshape(count, count, *array.shape[1:]))

    def closing(self, step: int) -> Array:
        return self._closings[step]
