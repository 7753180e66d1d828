"""The circle of imaginary time as a dense quimb network."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...accuracy.numerics import Numerics
from ...baths.given.functional import IMAGINARY, InfluenceFunctional, assembled, lazy_arrays
from ...baths.names import BOSONS
from ...baths.options import BuildOptions
from ...common import Array, checks
from ...engine.sweep import Sweep
from ...impurity.space import FockSpace
from ...networks import assembly
from ...networks.tn import Network
from ...slices.contour import insertions, timed_operators
from ...slices.timeline import Timeline
from ..setup.circle import Circle, circle_of
from ..setup.problem import Problem

_MOST_STEPS = 2000  # that are added to meet the operators' times


def checked_times(name: str, tau: Any, beta: float) -> Array:
    tau = checks.points(name, tau)
    if (abs(tau / beta - 0.5) > 0.5 + 1e-12).any():
        raise ValueError(f"{name} must lie between 0 and beta={beta:g}, got {tau!r:.80}")
    return tau


def _steps(circle: Circle, dt: float, times: Array) -> int:
    least = circle.steps_of(dt)
    for steps in range(least, least + _MOST_STEPS, 2):
        places = times * 2 * steps / circle.beta
        if abs(places - places.round()).max(initial=0) < 1e-6:
            return steps
    raise ValueError(
        f"No step near dt={dt:g} divides both beta={circle.beta:g} and the operators' times "
        f"{times.tolist()}: round these to simple fractions of beta"
    )


def _timeline(
    problem: Problem, times: Array, numerics: Numerics, dt: float, bond: int | None
) -> Timeline:
    """The slices at this step, on the bonds of `numerics` or else all on one given `bond`."""
    circle = replace(circle_of(problem), fixed_steps=_steps(circle_of(problem), dt, times))
    if bond:
        baths = (replace(x, options=BuildOptions(max_bond=bond)) for x in problem.baths)
        problem, numerics = replace(problem, baths=tuple(baths)), Numerics()
    return problem.timeline(circle, numerics)


def functionals(problem: Problem, *resolution: Any) -> dict[str, InfluenceFunctional]:
    """The functional of each bath, by its name in a network. See `_timeline` for `resolution`."""
    circle = circle_of(problem)
    timeline = _timeline(problem, np.zeros(0), *resolution)
    found = {}
    served = [(problem.flavours[x.flavour], "all leads", x.influence) for x in timeline.on_wires]
    served += [
        (f"{BOSONS}{x.entry}", f"leads[{x.entry}]", x.influence) for x in timeline.on_operators
    ]
    for name, what, influence in served:
        bond, width = len(influence.widest_bond), circle.beta / (2 * influence.steps)
        description = f"{what} in imaginary time, beta={circle.beta:g}, max_bond={bond}"
        arrays = list(lazy_arrays(influence))
        found[name] = assembled(arrays, width, IMAGINARY, (name,), description, None)
    return found


def network(problem: Problem, operators: Any, *resolution: Any) -> Network:
    """The whole network, whose gates are scaled so that without operators it contracts to one."""
    circle = circle_of(problem)
    given = problem.levels.given
    space = FockSpace(problem.flavours, dict(zip(given.names, given.levels)))
    operators = timed_operators(operators, space.dimension)
    times = checked_times("an operator's time", [time for _, time in operators], circle.beta)
    if (np.diff(times) > 0).any():
        raise ValueError(
            f"operators must have times that fall from left to right, got {times.tolist()}"
        )
    timeline, one = _timeline(problem, times, *resolution), np.eye(space.dimension)
    seen = circle.blocks.frame.seen
    folded = [(seen(x), min(time, abs(circle.beta - time))) for x, time in operators]
    labels = [space._name_of(operator) for operator, _ in operators]
    on_bra = int((times > circle.beta / 2).sum())
    placed = insertions(len(problem.flavours), timeline.grid, folded, (), labels, on_bra)
    sweep = Sweep(timeline, one, problem.sweep_options(circle, Numerics()))
    for _ in sweep.walk():
        sweep.normalise()
    logarithm = sweep.log_probability + np.log(sweep.rho().trace().real)
    shifted = timeline.hamiltonians + logarithm / circle.beta * one
    timeline = replace(timeline, hamiltonians=shifted, insertions=placed)
    functionals = [assembly.functional(x, name, False) for name, x in assembly.named(timeline)]
    lengths = [each.num_tensors for each in functionals]
    tn = Network(assembly.line(timeline, one + 0j, set(), False, lengths), virtual=True)
    for functional in functionals:
        tn.add(functional, virtual=True, check_collisions=False)
    return tn
