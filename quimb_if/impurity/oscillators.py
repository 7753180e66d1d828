"""The impurity's own bosonic modes, and its matrices on more or fewer of their levels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.polynomial.polynomial import polyvander
from scipy.special import poch

from ..common import Array, checks, limits

_HIGHEST_POWER = 4  # of b or b^+ in an operator that is continued to more levels


@dataclass(frozen=True)
class Oscillators:
    """The impurity's bosonic modes. In its basis the flavours count fastest, then these."""

    names: tuple[str, ...] = ()
    levels: tuple[int, ...] = ()

    @classmethod
    def of(cls, bosons: Any, flavours: Sequence[str]) -> "Oscillators":
        bosons = {} if bosons is None else bosons
        if not (isinstance(bosons, Mapping) and all(isinstance(x, str) and x for x in bosons)):
            raise TypeError(
                f"bosons must give each mode's number of levels, as {{'b': 8}}; got {bosons!r:.80}"
            )
        if shared := [name for name in bosons if name in flavours]:
            raise ValueError(f"bosons has a mode named like the flavour {shared[0]!r}: rename it")
        levels = (checks.count(f"bosons[{name!r}]", n, least=2) for name, n in bosons.items())
        found, cure = cls(tuple(bosons), tuple(levels)), "give fewer levels, or use a BosonBath"
        limits.at_most("bosons", found.size, limits.LEVELS, "levels in all", cure)
        return found

    @property
    def size(self) -> int:
        return math.prod(self.levels)

    def annihilator(self, name: Any) -> Array:
        """The annihilator of one oscillator, on the oscillators alone."""
        if name not in self.names:
            raise ValueError(
                f"mode must be one of {list(self.names)}, got {name!r}. An Impurity gets modes "
                "by bosons={'b': levels}"
            )
        factors = (
            np.diag(np.sqrt(np.arange(1.0, n)), 1) if x == name else np.eye(n)
            for x, n in zip(self.names[::-1], self.levels[::-1])
        )
        return reduce(np.kron, factors)

    def climbed(self, rungs: int) -> "Oscillators":
        """Return more or fewer levels: a rung up adds a third, and one down takes a quarter."""
        levels = self.levels
        for _ in range(abs(rungs)):
            levels = tuple(
                -(-4 * n // 3) if rungs > 0 else max(n - max(n // 4, 1), 1) for n in levels
            )
        return replace(self, levels=levels)

    def at_most(self, levels: int) -> "Oscillators":
        return replace(self, levels=tuple(min(n, levels) for n in self.levels))

    def top_weight(self, rho: Array) -> float:
        """The most that a stack of density matrices puts on a mode's highest level."""
        shape = -1, *self.levels[::-1], rho.shape[-1] // self.size
        weights = np.diagonal(rho, 0, -2, -1).real.reshape(shape)
        tops = (weights.take(-1, 1 + k).reshape(len(weights), -1) for k in range(len(self.levels)))
        return max((float(x.sum(axis=1).max()) for x in tops), default=0.0)

    def operators_on(self, other: "Oscillators", matrices: Array) -> Array:
        """Crop operators to other levels; or continue one mode's as polynomials in b, b^+."""
        if other == self:
            return matrices
        fermions = matrices.shape[-1] // self.size
        if other.size > self.size:
            blocks = matrices.reshape(-1, self.size, fermions, self.size, fermions)
            grown = _continued(blocks.transpose(1, 3, 0, 2, 4), other.size).transpose(2, 0, 3, 1, 4)
            return grown.reshape(*matrices.shape[:-2], *(other.size * fermions,) * 2)
        every = np.arange(matrices.shape[-1]).reshape(*self.levels[::-1], fermions)
        kept = every[tuple(map(slice, other.levels[::-1]))].ravel()
        return matrices[..., kept[:, None], kept]

    def folding(self, other: "Oscillators", dimension: int) -> sp.csr_array:
        """The map of flat density matrices to `other`, whose top levels hold all higher ones."""
        shapes = [(*x.levels[::-1], dimension // self.size) for x in (self, other)]
        states = np.indices(shapes[0]).reshape(len(shapes[0]), -1)
        images: Array = np.ravel_multi_index(tuple(states), shapes[1], mode="clip")
        above = np.maximum(states.T + 1 - shapes[1], 0)
        ket, bra = np.nonzero((above[:, None] == above).all(axis=-1))
        size = math.prod(shapes[1])
        where = images[ket] * size + images[bra], ket * dimension + bra
        return sp.csr_array((np.ones(len(ket)), where), shape=(size**2, dimension**2))

    def states_on(self, other: "Oscillators", rho: Array) -> Array:
        if other == self:
            return rho
        folded = rho.reshape(-1, rho.shape[-1] ** 2) @ self.folding(other, rho.shape[-1]).T
        return folded.reshape(*rho.shape[:-2], *(math.isqrt(folded.shape[1]),) * 2)

    def start_on(self, other: "Oscillators", rho: Array) -> Array:
        """Take a start to other levels. A thermal tail in the top level is spread out again."""
        if other.size <= self.size or not (tails := self.thermal_tails(rho)).any():
            return self.states_on(other, rho)
        size, top, count = len(tails), self.size - 1, other.size - self.size
        shares = tails ** np.arange(count + 1)[:, None] * (1 - tails)
        shares[-1] = tails**count
        found = self.states_on(other, rho)
        spread = (shares * rho.diagonal()[-size:]).ravel()
        found[(places := np.arange(top * size, len(found))), places] = spread
        return found

    def thermal_tails(self, rho: Array) -> Array:
        """For each state of the flavours, exp(-beta omega) if it has one thermal mode; else 0.

        Such a mode is told by its populations: they fall geometrically, and the top level holds the
        sum of all from there on. Any other state is taken as it stands.
        """
        weights = rho.diagonal().real.reshape(self.size, -1)
        if len(self.levels) != 1 or self.size < 3:
            return 0 * weights[0]
        with np.errstate(all="ignore"):
            ratios = weights[-2] / weights[-3]
            is_thermal = abs(weights[-1] / (weights[-1] + weights[-2]) / ratios - 1) < 1e-9
        return np.where(is_thermal, ratios, 0.0)


def _continued(blocks: Array, levels: int) -> Array:
    """Extend (level, level, ...). What is no polynomial treats new levels as its highest."""
    known, noise = len(blocks), 1e-11 * abs(blocks).max()
    grown = np.zeros((levels, levels, *blocks.shape[2:]), blocks.dtype)
    for shift in range(1 - known, known):
        n = np.arange(levels - abs(shift))
        rows, columns, count = n + max(shift, 0), n + max(-shift, 0), known - abs(shift)
        values = blocks[rows[:count], columns[:count]].reshape(count, -1)
        if abs(values).max() <= noise:
            continue
        found = _polynomial(values, np.sqrt(poch(n + 1, abs(shift))), noise)
        if found is None or abs(shift) > _HIGHEST_POWER:
            grown[:] = 0
            grown[:known, :known] = blocks
            grown[np.arange(known, levels), np.arange(known, levels)] = blocks[-1, -1]
            return grown
        grown[rows, columns] = found.reshape(len(n), *blocks.shape[2:])
    return grown


def _polynomial(values: Array, factors: Array, noise: float) -> Array | None:
    """The rows of `values` as `factors` times a polynomial in the level, on all of its levels.

    A product of truncated operators, such as b b^+, is wrong on the last row.
    """
    for count in (len(values), len(values) - 1):
        for degree in range(min(3, max(count - 1, min(count, 2) * (count == len(values))))):
            basis = factors[:, None] * polyvander(np.arange(len(factors)), degree)
            found = basis @ np.linalg.solve(basis[: degree + 1], values[: degree + 1])
            if abs(found[:count] - values[:count]).max() <= noise < abs(found).max():
                return found
    return None
