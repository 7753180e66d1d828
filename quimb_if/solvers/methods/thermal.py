"""The method of equilibrium: one sweep that takes the identity to exp(-beta H)."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from ...accuracy.axes import DataAxis
from ...accuracy.numerics import Numerics
from ...baths.given.functional import IMAGINARY
from ...baths.imaginary.axes import ImaginaryBond, ImaginaryState, ImaginaryStep
from ...common import progress, tuned, warn
from ...engine.sweep import Sweep
from ..outputs.arcs import Arcs, ArcsBesideModes, Visitor
from ..outputs.guards import warn_if_full
from ..outputs.matsubara import MatsubaraFunctions
from ..outputs.recording import settings_of
from ..setup.circle import circle_of
from ..setup.problem import Problem
from ..setup.stepping import check_plain_phase
from ..setup.warnings import check_plain_baths
from .solved import Solved

METHOD = IMAGINARY
_OF_STEP = 0.02  # the error of an energy, over Gamma, at a step of one radian
_RUINED = 0.3  # the error of an entropy from which a run at fixed parameters warns
_MOST_OPEN = 40  # The correlators of all operators are kept up to this dimension of the impurity.


class Thermal(Solved):
    """The states after m and after M - m steps close the circle, which gives all correlators."""

    axes = ImaginaryBond, ImaginaryStep, ImaginaryState, DataAxis

    def __init__(self, problem: Problem, numerics: Numerics, near: Any = None) -> None:
        super().__init__(problem, numerics)
        self.circle = circle = circle_of(problem)
        beta, steps, count = circle.beta, circle.steps(numerics).steps, len(problem.flavours)
        near = beta / steps * np.array(sorted(_cuts(steps // 2)))
        self.times = np.r_[near, beta - near[-2::-1]]  # of its correlators
        if (size := circle.hamiltonians.shape[-1]) > max(_MOST_OPEN, 2**count):
            self.arcs: Arcs = ArcsBesideModes(beta, count, partial(_swept, problem, numerics))
            sweep, state_bond = _swept(problem, numerics, None)
        else:
            self.arcs = Arcs(beta, count)
            sweep, state_bond = _swept(problem, numerics, self.arcs.add)
        timeline: Any = sweep.timeline
        rho, unitary = sweep.rho(), circle.blocks.frame.unitary(size)
        logarithm = sweep.log_probability + np.log(trace := rho.trace().real)
        self.rho = unitary @ (rho + rho.conj().T) @ unitary.conj().T / (2 * trace)
        logarithm += sum(each.kernel.log_factor for each in timeline.influences)
        self.free_energy = timeline.offset - logarithm / beta
        self.weigh(timeline)
        self.is_compressed = bool(sweep.state.discarded_weight)
        self._cutoff = sweep.truncation.cutoff if sweep.truncation else 0.0
        self.settings = settings_of(timeline, state_bond) | {"dt": timeline.dt}
        if numerics.tol is None:
            warn_if_full(problem.levels, self.rho)
            check_plain_phase(timeline.dt, circle.energy)
            check_plain_baths(problem, timeline)

    def entropy(self) -> float:
        """The entropy. It is beta times a difference of energies, so small errors ruin it."""
        circle = self.circle
        share = self.left_out + _OF_STEP * (self.settings["dt"] * circle.energy) ** 2
        doubt = circle.beta * self.problem.gamma * share
        if self.numerics.tol is None and doubt > _RUINED:
            warn(
                f"At beta={circle.beta:g} this step and bond can move the entropy by about "
                f"{doubt:.1g}: shorten dt and raise max_bond, or pass tol="
            )
        return circle.beta * (self.functions.energy() - self.free_energy)

    def difficulties(self) -> list[str]:
        return []

    @cached_property
    def functions(self) -> MatsubaraFunctions:
        noise = tuned.NEGLIGIBLE * self._cutoff + tuned.FINE * self.left_out
        return MatsubaraFunctions(self.problem, self.rho, self.arcs, self.times, noise)


def _swept(problem: Problem, numerics: Numerics, visit: Visitor | None) -> tuple[Sweep, int]:
    """Go round the circle. Returns the sweep at its end, and the largest bond of its state."""
    circle = circle_of(problem)
    timeline, steps = problem.timeline(circle, numerics), circle.steps(numerics).steps
    sweep = Sweep(timeline, np.eye(timeline.dimension), problem.sweep_options(circle, numerics))
    cuts, waiting, state_bond = _cuts(steps // 2), {}, 0
    for site in progress.counted(sweep.walk(), "equilibrium", timeline.grid.steps + 1):
        m, turn = divmod(site, circle.blocks.turns)
        state_bond = max(state_bond, sweep.state_bond)
        if site % 4 == 0:
            sweep.normalise()
        if visit and not turn and m in cuts:
            waiting[m] = sweep.fork()
        if visit and not turn and steps - m in cuts:
            visit(1 - m / steps, waiting.pop(steps - m), sweep)
    return sweep, state_bond


def _cuts(middle: int) -> set[int]:
    """Correlators are sums of exponentials, so they need few points far from both ends."""
    count = int(np.log(middle) / np.log(tuned.CUT_RATIO)) + 2
    return {0, *np.geomspace(1, middle, count).round().astype(int).tolist()}
