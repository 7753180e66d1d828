"""The zero-frequency noise of a steady state that was solved for."""

from functools import partial

import numpy as np

from ...common.checks import Array
from .adaptive import directions, extended, solved, weight, widened
from .sides import Part, Side
from .stationary import Stationary
from .system import System


def current_and_noise(model: Stationary, lead: int) -> tuple[float, float]:
    """The first two cumulants per unit time, by perturbation theory in the counting field."""
    (system, x), step = model.solution, 1e-3
    changes = np.outer(
        np.arange(model.attachments[0].influence.leads) == lead, [0.5, -0.5, -0.5, 0.5]
    )

    def derivative(side: Side, sector: int, order: int) -> Array:
        """Of L in the counting field, times the side's states."""
        below, here, above = (
            side.whole.apply(sector, side.lift(sector), np.exp(k * step * changes))
            for k in (-1, 0, 1)
        )
        return (above - below) / (2 * step) if order == 1 else (above - 2 * here + below) / step**2

    def applied(system: System, x: Array, order: int) -> Array:
        found = np.zeros_like(x)
        for key, matrix, out in zip(system.keys, system.matrices(x), system.matrices(found)):
            first, second = (
                s.lift(q).conj().T @ derivative(s, q, order) for s, q in zip(system.sides, key)
            )
            out += first @ matrix + matrix @ second.T
        return found

    grown = system
    if isinstance(system.sides[0], Part):  # counting reaches states that the steady state lacks
        pairs = [
            widened(system, x, f, partial(derivative, side, order=1))
            for f, side in enumerate(system.sides)
        ]
        columns = [directions(*pair, f) for f, pair in enumerate(pairs)]
        grown = system.on(extended(system.sides, columns, model.accuracy * weight(*pairs[0])))
    x = grown.vector(system.blocks(x))
    current = grown.trace @ (first := applied(grown, x, 1))
    # The solve fixes the trace of the correction at zero.
    source, goal = grown.blocks(current * x - first), 1e-8 * float(np.linalg.norm(first))
    system, correction, _ = solved(grown, source, 0.0, goal, model.accuracy)
    noise = grown.trace @ applied(grown, x, 2) + 2 * system.trace @ applied(system, correction, 1)
    return float(current.real), float(noise.real)
