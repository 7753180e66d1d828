"""How a steady state changes with L: by a counting field, or with the leads' fillings."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from ...baths.quanta import Change
from ...common import Array
from .equations import Blocks, Equations
from .resolvent import RationalKrylov


def _source(model: Equations, change: Change) -> tuple[Any, Blocks]:
    """The change times the steady state, less the part along that, and a system that holds it."""
    (system, x), grown = model.solution, model.reaching(change)
    (moved,) = model.changed(change, grown, (x := grown.vector(system.blocks(x)))[None])
    return grown, grown.blocks(moved - grown.trace @ moved * x)


def first_order(model: Equations, change: Change, name: Hashable) -> tuple[Any, Array, Array]:
    """A system, the state on it, and the state's traceless derivative, which has this `name`."""
    system, slope = model.slope(*_source(model, change), name)
    return system, system.vector(model.solution[0].blocks(model.solution[1])), -slope


def _traces(model: Equations, leads: tuple[int, ...], system: Any, states: Array) -> Array:
    """The trace of each row of `states`, under the derivative of L by the fields of `leads`."""
    return model.changed(Change(leads), system, states) @ system.trace


def current_and_noise(model: Equations, lead: int) -> tuple[float, float]:
    """The first two cumulants per unit time, by perturbation theory in the counting field."""
    system, x, derivative = first_order(model, Change((lead,)), lead)
    current, slope = _traces(model, (lead,), system, np.array([x, derivative])).real
    return float(current), float(_traces(model, (lead, lead), system, x[None])[0].real + 2 * slope)


def instant_noise(model: Equations, lead: int, other: int) -> float:
    """The part of two currents' correlation that takes no time."""
    system, x = model.solution
    return float(_traces(model, (lead, other), system, x[None])[0].real)


def later_noise(model: Equations, lead: int, other: int, share: float) -> RationalKrylov:
    """The Laplace transform of <{dI_lead(t), dI_other}> / 2."""
    read = partial(_traces, model, (lead,))
    return RationalKrylov(model, *_source(model, Change((other,))), read, share)
