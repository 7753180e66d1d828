"""The sites of a drive, interpolated between a few exact ones.

A site is smooth in the leads' amplitudes. A pivoted QR of smooth functions of those picks the steps
that tell the most, and gives Newton's basis on them. Each further exact site checks the
interpolation so far, at the step where it is least certain.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import scipy.linalg

from ...common import Array
from ...common.memory import fits

_FUNCTIONS, _FEWEST_STEPS = 96, 8
_FINEST = 1e-12


class Blend:
    """An interpolation over `points`, one row for each step, whose unit changes a site fully."""

    def __init__(self, points: Array) -> None:
        points, self.steps, rows = np.unique(points, True, True, axis=0)
        self.rows = rows.ravel()
        self._tables: dict[Hashable, Array | None] = {}
        self.nodes = np.zeros(0, int)
        if len(points) >= _FEWEST_STEPS:
            rng = np.random.default_rng(0)
            slopes = rng.normal(size=(_FUNCTIONS, points.shape[1]))
            values = np.sin(slopes @ points.T + 2 * np.pi * rng.random((_FUNCTIONS, 1)))
            changes = values[:, 1:] - values[:, :1]
            triangle, order = scipy.linalg.qr(changes, mode="r", pivoting=True)
            triangle = triangle[: np.count_nonzero(triangle.diagonal())]
            # The first function is the constant, so a blend keeps the trace as the sites do.
            self.nodes = np.r_[0, 1 + order[: len(triangle)]]
            self.weights = np.zeros((len(points), 1 + len(triangle)))
            self.weights[:, 0], self.weights[1 + order, 1:] = 1, triangle.T / triangle.diagonal()

    def at(self, step: int, key: Hashable, exact: Callable[[int], Array], dtype: Any) -> Array:
        """Approximate `exact(step)` to the precision of `dtype`. `key` names that function."""
        if key not in self._tables:
            self._tables[key] = self._table(exact, dtype)
        if (table := self._tables[key]) is None:
            return exact(step).astype(dtype, copy=False)
        weights = self.weights[self.rows[step], : len(table)].astype(table.real.dtype)
        flat = table.reshape(len(table), -1).view(weights.dtype)
        return (weights @ flat).view(dtype).reshape(table.shape[1:])

    def _table(self, exact: Callable[[int], Array], dtype: Any) -> Array | None:
        """Newton's coefficients. None if the drive takes too many shapes for them."""
        goal, found, settled = max(_FINEST, np.finfo(dtype).eps / 4), list[Array](), 0
        for node in self.nodes:
            rest = np.array(exact(self.steps[node]), order="C")
            for weight, earlier in zip(self.weights[node], found):
                rest -= weight * earlier
            found.append(rest)
            settled = (settled + 1) * (abs(rest).max(initial=0) < goal)
            if settled == 2 or len(found) == len(self.steps):
                return np.array(found, dtype)
            if not fits(4.0 * len(found) * rest.size):
                break
        return None
