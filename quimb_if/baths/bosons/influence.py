"""The sites of a bath of bosons in real time."""

from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy.linalg

from ...common import Array, Grid, require_memory
from ..influence import OperatorInfluence
from ..sites import Bond, OperatorSite
from .generator import BosonGenerator


class BosonModeInfluence(OperatorInfluence):
    """The functional with the sites exp(dt L). `dt_before` is the last step of any earlier run."""

    generator: BosonGenerator

    def __init__(
        self, generator: BosonGenerator, operator: Array, grid: Grid, dt_before: float = 0.0
    ) -> None:
        self.generator, self.operator = generator, operator
        self.grid, self.dt_before = grid, dt_before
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

    def standing_at(self, step: int) -> "BosonModeInfluence":
        return BosonModeInfluence(self.generator, self.operator, self.grid, self.step_before(step))


def _site(generator: BosonGenerator, values: Array, dt: float) -> OperatorSite:
    entries = 3.0 * (len(values) * generator.size) ** 2
    require_memory(entries, "A step of this bath of bosons", "Lower max_bond")
    exponents = np.array([[dt * generator.matrix(x, y) for y in values] for x in values])
    return OperatorSite(scipy.linalg.expm(exponents))
