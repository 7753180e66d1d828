"""The generator of a bath of bosons in real time, and its sites.

    L = -i a^+ Omega a - (x - y) C a + x B_0 a^+ - y B_1 a^+.

The next heaviest states are folded in as for a lead, which makes L quadratic in x and y.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import scipy.linalg

from ...common import Array, Grid, require_memory, tuned
from ...leads.lead import Reservoir
from ..influence import Bond, OperatorInfluence, OperatorSite
from ..modes.fit import Modes
from ..quanta import Change, Quanta, State
from .fock import BosonBasis

# The powers of x and of y that go with each of a generator's `terms`.
POWERS = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)


def _weights(modes: Modes, rates: Array, horizon: float) -> Array:
    """The weights of modes that act at these `rates` for as long as the first one lives."""
    life = 1 / (abs(modes.omega[:1, :1]).sum() + 4 / horizon)
    heaviest = np.clip(tuned.BOSON_TAU * rates[:1] * life, tuned.BOSON_FLOORS[0], tuned.HEAVIEST)
    return rates * heaviest / rates[:1]


@dataclass(frozen=True, eq=False)
class BosonGenerator:
    """The modes of a bath of bosons, and the Fock states of them that its bond keeps."""

    reservoir: Reservoir
    modes: Modes  # scaled, so that the norm of a state measures its effect on the impurity
    folded: BosonBasis  # the bond's states come first
    size: int
    fold_rate: float
    horizon: float
    max_bond: int
    discarded_weight: float

    @classmethod
    def truncated(
        cls,
        reservoir: Reservoir,
        modes: Modes,
        horizon: float,
        strength: float,
        max_bond: int,
        cutoff: float,
    ) -> "BosonGenerator":
        """Choose the bond's states. `strength` is the square of the size of O."""
        rates = strength * modes.hankel[: len(modes.hankel) * bool(strength)]
        weights = _weights(modes, rates, horizon)
        folded, size = BosonBasis.with_folded(weights, max_bond, cutoff)
        require_memory(10.0 * len(folded) ** 2, f"A bond of {size} for bosons", "Lower max_bond")
        modes = modes.first(folded.modes).scaled(np.sqrt(weights[: folded.modes]))
        rate = float(rates[:1].sum())
        lacking = folded.first(size).left_out(weights)
        return cls(reservoir, modes, folded, size, rate, horizon, max_bond, lacking)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def vacuum(self) -> Array:
        return np.eye(1, self.size, dtype=complex)[0]

    @cached_property
    def terms(self) -> Array:
        """The matrices that multiply each of the `POWERS` of x and y in L."""
        if self.size == 1:
            return np.zeros((len(POWERS), 1, 1), complex)
        basis, modes, kept, rest = self.folded, self.modes, slice(self.size), slice(self.size, None)
        take = basis.taking(modes.outputs[0, 0])
        ket, bra = (basis.taking(x).T for x in modes.inputs[0].T)
        parts = np.array([-1j * basis.moving(modes.omega), ket - take, take - bra])
        # A quantum may grow as fast as the fit discounts it, which must not make a resonance.
        rates = self.fold_rate + basis.table[rest].sum(axis=1) / self.horizon
        inverse = np.linalg.inv(np.diag(rates) - parts[0, rest, rest])
        returns = (parts[:, kept, rest] @ inverse)[:, None] @ parts[:, rest, kept]
        found = np.zeros((len(POWERS), self.size, self.size), complex)
        found[:3] = parts[:, kept, kept]
        for i, j in np.ndindex(3, 3):
            found[POWERS.index(tuple(np.add(POWERS[i], POWERS[j])))] += returns[i, j]
        return found

    def matrix(self, x: float, y: float) -> Array:
        return np.tensordot([x**p * y**q for p, q in POWERS], self.terms, 1)

    def _reading(self, amplitudes: Array) -> Array:
        table = self.folded.table[: self.size]
        return table @ amplitudes * (table.sum(axis=1) == 1)

    @cached_property
    def displacement(self) -> Array:
        """The row on the bond that reads X = sum_k g_k (b_k + b_k^+)."""
        return self._reading(-1j * self.modes.outputs[0, 0])

    def velocity(self, dt: float) -> tuple[Array, complex]:
        """dX/dt after a step `dt`: a row on the bond, and a factor on O.

        A mode that is faster than the step only follows O, and carries next to no heat. Its two
        large terms would not cancel after the impurity's half step, so it is left out.
        """
        omega, one = self.modes.omega, np.eye(len(self.modes.omega))
        y = 1j * tuned.BOSON_FILTER * dt * omega
        slow = -1j * self.modes.outputs[0, 0] @ np.linalg.solve((one + y) @ (one + y), one + 2 * y)
        return self._reading(-1j * slow @ omega), slow @ self.modes.inputs[0] @ [1, -1]


class BosonQuanta(Quanta):
    """The modes of a generator. Its probes read dX/dt, and then X."""

    def __init__(self, generator: BosonGenerator) -> None:
        modes, self.damping = generator.modes, generator.fold_rate
        rates = self.damping * modes.hankel / modes.hankel[:1]
        self.weights = _weights(modes, rates, generator.horizon)
        self.rates, self.charges = -1j * modes.omega, np.zeros(len(rates), int)
        self.load = float((self.weights / (1 - self.weights)).sum())
        self.outputs, self.inputs = modes.outputs[0, 0], modes.inputs[0]
        self.probes = -1j * np.array([self.outputs @ self.rates, self.outputs])

    def terms(self, change: Change | None = None) -> Array:
        return np.array([-self.outputs, self.outputs, *(self.inputs * [1, -1]).T]) * (not change)

    def on_bond(self, states: Sequence[State], generator: BosonGenerator) -> tuple[Array, Array]:
        modes, table = np.arange(len(self.weights)), generator.folded.table[: generator.size]
        known = {tuple(np.repeat(modes, row).tolist()): k for k, row in enumerate(table)}
        places = np.array([known.get(state, -1) for state in states])
        return places, 1.0 * (places >= 0)


class BosonModeInfluence(OperatorInfluence):
    """The functional with the sites exp(dt L). `dt_before` is the last step of any earlier run."""

    generator: BosonGenerator

    def __init__(
        self, generator: BosonGenerator, operator: Array, grid: Grid, dt_before: float = 0.0
    ) -> None:
        self.generator, self.operator = generator, operator
        self.grid, self.dt_before = grid, dt_before
        self.steps, self.start, self.is_uniform = grid.steps, generator.vacuum, grid.is_uniform
        self.widest_bond = Bond.neutral(generator.size)
        self.discarded_weight = generator.discarded_weight
        self._sites = lru_cache(8)(partial(_site, generator, self.values))
        self._velocity = lru_cache(1)(generator.velocity)

    def __reduce__(self) -> tuple[Any, ...]:
        return BosonModeInfluence, (self.generator, self.operator, self.grid, self.dt_before)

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
