"""How a steady state changes with L: by a counting field, or with the leads' fillings."""

from collections.abc import Callable, Hashable
from functools import cache, partial
from itertools import product

import numpy as np

from ...common import Array, tuned
from ...engine.sweep import Checkpoint
from .adaptive import carried_over, directions, extended, solved, weight, widened
from .layout import Blocks
from .model import Stationary
from .resolvent import RationalKrylov
from .spaces import FlavourSpace, Subspace
from .system import System

_STEP = 2e-3

Change = Callable[[FlavourSpace, int], Array]  # of L in one sector, times the space's states


def _on_both(change: Change, system: System) -> list[Callable[[int], Array]]:
    """The change on each of the two spaces, as a cached function of the sector."""
    first, second = (cache(partial(change, space)) for space in system.spaces)
    return [first, first if system.spaces[1].is_copy_of(system.spaces[0]) else second]


def _applied(change: Change, system: System, states: Array) -> Array:
    """Apply the change to each row of `states`."""
    projected = _on_both(lambda space, q: space.lift(q).conj().T @ change(space, q), system)
    found = np.zeros_like(states)
    for x, row in zip(states, found):
        for (p, q), matrix, out in zip(system.keys, system.matrices(x), system.matrices(row)):
            out += projected[0](p) @ matrix + matrix @ projected[1](q).T
    return found


def _source(model: Stationary, change: Change) -> tuple[System, Blocks]:
    """The change times the steady state, less the part along that, and a system that holds it."""
    system, x = model.solution
    grown, blocks = system, system.blocks(x)
    if isinstance(system.spaces[0], Subspace):  # the change reaches states that it lacks
        pairs = [widened(system, x, f, each) for f, each in enumerate(_on_both(change, system))]
        columns = [directions(*pair, f) for f, pair in enumerate(pairs)]
        least = model.accuracy * max(weight(*pair) for pair in pairs)
        grown = system.on(extended(system.spaces, columns, least))
    (moved,) = _applied(change, grown, (x := grown.vector(blocks))[None])
    return grown, grown.blocks(moved - grown.trace @ moved * x)


def _first_order(model: Stationary, change: Change, name: Hashable) -> tuple[System, Array, Array]:
    """The system, the state on it, and the state's traceless derivative.

    That starts from the one of this `name` in the model that this one started from.
    """
    (grown, source), guess = _source(model, change), None
    if name in model.earlier_slopes:
        spaces, guess = carried_over(*model.earlier_slopes[name], grown.spaces, 2 * model.accuracy)
        grown = grown.on(spaces)
    goal = max(1e-8, tuned.FINE * model.accuracy) * float(np.linalg.norm(grown.vector(source)))
    system, slope, _ = solved(grown, source, 0.0, goal, model.accuracy, guess)
    model.slopes[name] = system, slope
    return system, system.vector(model.solution[0].blocks(model.solution[1])), -slope


def _by_fields(model: Stationary, *leads: int) -> Change:
    """The derivative of L by i times the counting field of each of these leads."""
    units = np.eye(model.attached.influences[0].leads)[list(leads)]

    def difference(space: FlavourSpace, sector: int) -> Array:
        lift, found = space.lift(sector), 0.0
        for steps in product((_STEP / 2, -_STEP / 2), repeat=len(leads)):
            factors = np.exp(np.outer(steps @ units, [1, -1, -1, 1]) / 2)
            found += space.whole.apply(sector, lift, factors) / np.prod(2 * np.array(steps))
        return found

    return difference


def _traces(change: Change, system: System, states: Array) -> Array:
    """The trace of the change times each row of `states`."""
    return _applied(change, system, states) @ system.trace


def current_and_noise(model: Stationary, lead: int) -> tuple[float, float]:
    """The first two cumulants per unit time, by perturbation theory in the counting field."""
    first, second = _by_fields(model, lead), _by_fields(model, lead, lead)
    system, x, derivative = _first_order(model, first, lead)
    current, slope = _traces(first, system, np.array([x, derivative])).real
    return float(current), float(_traces(second, system, x[None])[0].real + 2 * slope)


def instant_noise(model: Stationary, lead: int, other: int) -> float:
    """The part of two currents' correlation that takes no time."""
    system, x = model.solution
    return float(_traces(_by_fields(model, lead, other), system, x[None])[0].real)


def later_noise(model: Stationary, lead: int, other: int, share: float) -> RationalKrylov:
    """The Laplace transform of <{dI_lead(t), dI_other}> / 2."""
    read = partial(_traces, _by_fields(model, lead))
    return RationalKrylov(model, *_source(model, _by_fields(model, other)), read, share)


def perturbed_states(
    model: Stationary, derivative: int, amount: float, name: Hashable
) -> list[Checkpoint]:
    """The states to first order, after the fillings have moved by plus and minus `amount`."""
    amounts, baths = (amount, -amount), filter(None, model.generators)
    perturbed = {g: [FlavourSpace(g.perturbed(derivative, x)) for x in amounts] for g in baths}

    def change(space: FlavourSpace, sector: int) -> Array:
        if space.generator is None:
            return 0 * space.lift(sector)
        above, below = (x.apply(sector, space.lift(sector)) for x in perturbed[space.generator])
        return (above - below) / (2 * amount)

    system, x, shift = _first_order(model, change, name)
    return [model.checkpoint(system, x + sign * amount * shift) for sign in (1, -1)]
