"""The circle of imaginary time as a dense quimb network."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...common import checks
from ...common.checks import Array
from ...engine.sweep import Sweep
from ...impurity.operators import FockSpace
from ...influence.functional import IMAGINARY, InfluenceFunctional, assembled, lazy_arrays
from ...networks import assembly
from ...networks.tn import Network
from ...slices.contour import insertions, timed_operators
from ..setup.setup import Numerics
from ..setup.thermal import Thermal

_MOST_STEPS = 2000  # that are added to meet the operators' times


def checked_times(name: str, tau: Any, setup: Thermal) -> Array:
    tau = checks.finite_array(name, tau)
    if (abs(tau / setup.beta - 0.5) > 0.5 + 1e-12).any():
        raise ValueError(f"{name} must lie between 0 and beta={setup.beta:g}, got {tau!r:.80}")
    return tau


def _steps(setup: Thermal, dt: float, times: Array) -> int:
    least = setup.steps_of(dt)
    for steps in range(least, least + _MOST_STEPS, 2):
        places = times * 2 * steps / setup.beta
        if abs(places - places.round()).max(initial=0) < 1e-6:
            return steps
    raise ValueError(
        f"No step near dt={dt:g} divides both beta={setup.beta:g} and the operators' times "
        f"{times.tolist()}: round these to simple fractions of beta"
    )


def functionals(setup: Thermal, dt: float, bond: int) -> dict[str, InfluenceFunctional]:
    timeline, found = setup.timeline(_steps(setup, dt, np.zeros(0)), bond), {}
    for each in timeline.attachments:
        name, arrays = setup.flavours[each.flavour], list(lazy_arrays(each.influence))
        description = f"all leads in imaginary time, beta={setup.beta:g}, max_bond={bond}"
        width = float(timeline.grid.widths[0])
        found[name] = assembled(arrays, width, IMAGINARY, (name,), description, None)
    return found


def network(setup: Thermal, operators: Any, dt: float, bond: int) -> Network:
    """Its gates are scaled so that without operators it contracts to one."""
    operators, space = timed_operators(operators, len(setup.hamiltonian)), FockSpace(setup.flavours)
    times = checked_times("an operator's time", [time for _, time in operators], setup)
    if (np.diff(times) > 0).any():
        raise ValueError(
            f"operators must have times that fall from left to right, got {times.tolist()}"
        )
    timeline, one = setup.timeline(_steps(setup, dt, times), bond), np.eye(space.dimension)
    folded = [
        (setup.blocks.frame.seen(operator), min(time, abs(setup.beta - time)))
        for operator, time in operators
    ]
    labels = [space._name_of(operator) for operator, _ in operators]
    placed = insertions(timeline.grid, folded, (), labels, int((times > setup.beta / 2).sum()))
    sweep = Sweep(timeline, one, setup.sweep_options(Numerics()))
    for _ in sweep.walk():
        sweep.normalise()
    logarithm = sweep.log_probability + np.log(sweep.rho().trace().real)
    shifted = timeline.hamiltonians + logarithm / setup.beta * one
    timeline = replace(timeline, hamiltonians=shifted, insertions=placed)
    lengths = [timeline.grid.steps] * len(timeline.attachments)
    tn = Network(assembly.line(timeline, one + 0j, set(), False, lengths), virtual=True)
    for each in timeline.attachments:
        functional = assembly.functional(each, setup.flavours[each.flavour], False)
        tn.add(functional, virtual=True, check_collisions=False)
    return tn
