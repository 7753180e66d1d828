"""How a steady state changes with L: by a counting field, or with the leads' fillings."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...common.calibration import RESIDUAL_SHARE
from ...common.checks import Array
from ...engine.checkpoint import Checkpoint
from .adaptive import directions, extended, solved, weight, widened
from .model import Stationary
from .spaces import FlavourSpace, Subspace
from .system import System

_STEP = 1e-3

Change = Callable[[FlavourSpace, int], Array]  # of L in one sector, times the space's states


def _applied(change: Change, system: System, x: Array) -> Array:
    found = np.zeros_like(x)
    for key, matrix, out in zip(system.keys, system.matrices(x), system.matrices(found)):
        first, second = (s.lift(q).conj().T @ change(s, q) for s, q in zip(system.spaces, key))
        out += first @ matrix + matrix @ second.T
    return found


def _first_order(model: Stationary, change: Change) -> tuple[System, Array, Array]:
    """The system, the state on it, and the state's traceless derivative."""
    system, x = model.solution
    grown, blocks = system, system.blocks(x)
    if isinstance(
        system.spaces[0], Subspace
    ):  # the change reaches states that the steady state lacks
        pairs = [widened(system, x, f, partial(change, s)) for f, s in enumerate(system.spaces)]
        columns = [directions(*pair, f) for f, pair in enumerate(pairs)]
        least = model.accuracy * max(weight(*pair) for pair in pairs)
        grown = system.on(extended(system.spaces, columns, least))
    moved = _applied(change, grown, x := grown.vector(blocks))
    source = grown.blocks(grown.trace @ moved * x - moved)
    goal = max(1e-8, 10 * RESIDUAL_SHARE * model.accuracy) * float(np.linalg.norm(moved))
    system, derivative, _ = solved(grown, source, 0.0, goal, model.accuracy)
    return system, system.vector(blocks), derivative


def current_and_noise(model: Stationary, lead: int) -> tuple[float, float]:
    """The first two cumulants per unit time, by perturbation theory in the counting field."""
    fields = np.outer(np.arange(model.attachments[0].influence.leads) == lead, [1, -1, -1, 1]) / 2

    def difference(weights: tuple[float, ...], space: FlavourSpace, sector: int) -> Array:
        lift, factors = space.lift(sector), (np.exp(k * _STEP * fields) for k in (-1, 0, 1))
        return sum(w * space.whole.apply(sector, lift, x) for w, x in zip(weights, factors) if w)

    first = partial(difference, (-0.5 / _STEP, 0, 0.5 / _STEP))
    second = partial(difference, (_STEP**-2, -2 * _STEP**-2, _STEP**-2))
    system, x, derivative = _first_order(model, first)
    noise = system.trace @ (_applied(second, system, x) + 2 * _applied(first, system, derivative))
    return float((system.trace @ _applied(first, system, x)).real), float(noise.real)


def nudged_states(model: Stationary, derivative: int, amount: float) -> list[Checkpoint]:
    """To first order, after the fillings have moved by plus and minus `amount`."""
    nudged = {
        g: [FlavourSpace(g.nudged(derivative, x)) for x in (amount, -amount)]
        for g in model.generators
        if g
    }

    def change(space: FlavourSpace, sector: int) -> Array:
        if space.generator is None:
            return 0 * space.lift(sector)
        above, below = (x.apply(sector, space.lift(sector)) for x in nudged[space.generator])
        return (above - below) / 2

    system, x, shift = _first_order(model, change)
    return [model.checkpoint(system, x + sign * shift) for sign in (1, -1)]
