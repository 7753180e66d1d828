"""The circle of imaginary time as a dense quimb network."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...common import checks
from ...common.checks import Array
from ...engine.sweep import Sweep
from ...impurity.space import FockSpace
from ...influence.functional import IMAGINARY, InfluenceFunctional, assembled, lazy_arrays
from ...influence.names import BOSONS
from ...networks import assembly
from ...networks.tn import Network
from ...slices.contour import insertions, timed_operators
from ..setup.setup import Numerics
from ..setup.thermal import Thermal

_MOST_STEPS = 2000  # that are added to meet the operators' times


def checked_times(name: str, tau: Any, setup: Thermal) -> Array:
    tau = checks.points(name, tau)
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


def functionals(setup: Thermal, dt: float, *bonds: int) -> dict[str, InfluenceFunctional]:
    timeline, found = setup.timeline(_steps(setup, dt, np.zeros(0)), *bonds), {}
    served = [(setup.flavours[x.flavour], "all leads", x.influence) for x in timeline.attachments]
    served += [(f"{BOSONS}{x.lead}", f"leads[{x.lead}]", x.influence) for x in timeline.bosons]
    for name, what, influence in served:
        bond, width = len(influence.widest_bond), setup.beta / (2 * influence.steps)
        description = f"{what} in imaginary time, beta={setup.beta:g}, max_bond={bond}"
        arrays = list(lazy_arrays(influence))
        found[name] = assembled(arrays, width, IMAGINARY, (name,), description, None)
    return found


def network(setup: Thermal, operators: Any, dt: float, *bonds: int) -> Network:
    """Its gates are scaled so that without operators it contracts to one."""
    space = FockSpace(
        setup.flavours, dict(zip(setup.ladder.given.names, setup.ladder.given.levels))
    )
    operators = timed_operators(operators, space.dimension)
    times = checked_times("an operator's time", [time for _, time in operators], setup)
    if (np.diff(times) > 0).any():
        raise ValueError(
            f"operators must have times that fall from left to right, got {times.tolist()}"
        )
    timeline, one = setup.timeline(_steps(setup, dt, times), *bonds), np.eye(space.dimension)
    folded = [
        (setup.blocks.frame.seen(operator), min(time, abs(setup.beta - time)))
        for operator, time in operators
    ]
    labels = [space._name_of(operator) for operator, _ in operators]
    on_bra = int((times > setup.beta / 2).sum())
    placed = insertions(len(setup.flavours), timeline.grid, folded, (), labels, on_bra)
    sweep = Sweep(timeline, one, setup.sweep_options(Numerics()))
    for _ in sweep.walk():
        sweep.normalise()
    logarithm = sweep.log_probability + np.log(sweep.rho().trace().real)
    shifted = timeline.hamiltonians + logarithm / setup.beta * one
    timeline = replace(timeline, hamiltonians=shifted, insertions=placed)
    functionals = [
        assembly.functional(each, name, False) for name, each in assembly.named(timeline)
    ]
    lengths = [each.num_tensors for each in functionals]
    tn = Network(assembly.line(timeline, one + 0j, set(), False, lengths), virtual=True)
    for functional in functionals:
        tn.add(functional, virtual=True, check_collisions=False)
    return tn
