"""What all methods share: how a run of a `Problem` describes itself to the study."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...accuracy import policy
from ...accuracy.axes import Axis, BondAxis
from ...accuracy.numerics import Numerics
from ...accuracy.solution import Solution
from ...baths.base import Bath
from ...common import Array, tuned
from ...engine.sweep import Checkpoint
from ...slices.timeline import Attached, Timeline
from ..setup.problem import Problem
from ..setup.warnings import is_damped, slow_convergence


class Solved(Solution):
    """A run whose errors follow from the weights that the bonds of its baths leave out."""

    problem: Problem
    end: Checkpoint | None = None  # from which another run can go on
    life = 0.0  # of the slowest mode of a stationary state that it has solved for
    keeps_modes = False  # it has all the modes of the leads on every bond
    follows_horizon = False  # its values change with the horizon, even where the memory has faded

    def __init__(self, problem: Problem, numerics: Numerics, near: Any = None) -> None:
        super().__init__(problem, numerics)
        self._generators = found = problem.generators(numerics)
        self.generators = [found[x] for x in problem.on_wires if x in found]
        self.other_generators = [found[x] for x in problem.on_operators if x in found]
        self.powers = min((x.powers for x in problem.on_wires), default=self.powers)
        if problem.is_joint:  # its ladder is uneven, and most of all on the first rungs
            is_early = (numerics.bond or 0) <= 4 * tuned.LEAST_BOND
            self.powers = (tuned.SLOW_POWER if is_early else tuned.LOW_POWER,) * 2
        self._weigh(found.items())

    @property
    def attached(self) -> Attached | None:
        """The functionals that another run can go on from, if it can."""
        return self.end

    def checkpoint(self) -> Checkpoint:
        """The state on them."""
        assert self.end is not None
        return self.end

    @cached_property
    def stirred_life(self) -> float:
        """The `life`, if a mode counts even where a symmetry keeps it out of the state."""
        return self.life

    def weigh(self, timeline: Timeline) -> None:
        """Take the weights from these functionals, for baths that have no generator."""
        self._weigh(zip(self.problem.baths, (x.influence for x in timeline.attachments)))

    def _weigh(self, built: Iterable[tuple[Bath, Any]]) -> None:
        lacking: dict[str, float] = {}
        for bath, each in built:
            lacking[bath.bond_axis] = max(lacking.get(bath.bond_axis, 0.0), bath.left_out(each))
        weight = lacking.pop(BondAxis.name, 0.0)
        self.left_out, self.lacking = weight if weight > 1e-13 else 0.0, lacking

    def has_neutral_legs_of(self, other: "Solved") -> bool:
        """Whether the two states have the same neutral legs, so that one can start the other."""
        has_levels = self.problem.levels.now == other.problem.levels.now
        return has_levels and self.other_generators == other.other_generators

    def difficulties(self) -> list[str]:
        return self._difficulties

    @cached_property
    def _difficulties(self) -> list[str]:
        return slow_convergence(self.problem, self.generators)

    def rests_on_a_gap(self) -> bool:
        if self.problem.duration < np.inf or not self.difficulties():
            return False
        return not is_damped(self.problem, self.generators)

    def memory_beyond_horizon(self) -> float:
        problem, found = self.problem, {g: bath for bath, g in self._generators.items()}
        if any(g.modes.reach and g.modes.hankel.size for g in self.generators):
            return np.inf  # a longer horizon also widens the window of an endless band
        short = {g: bath for g, bath in found.items() if g.horizon < problem.duration * (1 - 1e-9)}
        if (self.follows_horizon or problem.scales.is_cold) and set(self.generators) & short.keys():
            return np.inf
        weights = (bath.memory_beyond(g, problem.memo, problem.gamma) for g, bath in short.items())
        return max(weights, default=0.0)


class FitAxis(Axis):
    """What the fit of the leads' modes does to a slow rate or to energies. No ladder shows that."""

    name, turn = "fit", 5
    limit = (
        "The fit of the leads does not resolve the slowest mode, such as a blockaded spin or a "
        "dark state, or else the energy in a band's tails. Strengthen the coupling, or without a "
        "bias use equilibrium"
    )
    reads_tails = False

    def error(self, numerics: Numerics) -> Array:
        runs, best = self.runs, self.runs.coarse(numerics)
        solution: Any = runs.solution(best)
        self.reads_tails = runs.output.is_energy and solution.keeps_modes
        if not self.reads_tails:
            return self._of_slow_rate(numerics)
        change = self._change(replace(best, bond=runs.cheapest_bond(numerics)))
        of_tails = change * (tuned.INNER if numerics.rung(self.name) else 2)
        return np.fmax(self._of_slow_rate(numerics), of_tails)

    def finer(self, numerics: Numerics) -> Numerics | None:
        can_help = self.reads_tails and not numerics.rung(self.name)
        return numerics.moved(self.name, 1) if can_help else None

    def _change(self, run: Numerics) -> Array:
        """The distance between the usual fit and the fine one."""
        other = run.moved(self.name, -1 if run.rung(self.name) else 1)
        return abs(self.runs.values(run) - self.runs.values(other))

    def _of_slow_rate(self, numerics: Numerics) -> Array:
        """The misfit over the slowest rate; where that is large, the change under a fine fit."""
        runs, best = self.runs, self.runs.coarse(numerics)
        solution: Any = runs.solution(best)
        life, frequency = solution.life, runs.output.stirs
        if frequency < np.inf:
            probe: Any = runs.solution(replace(best, bond=min(runs.bonds[:3][-1], best.bond or 0)))
            life = max(life, 1 / (1 / probe.stirred_life + frequency + 1e-300))
        usual = tuned.LONGEST_HORIZON * tuned.HORIZON / (solution.problem.gamma or 1.0)
        if solution.life == np.inf or life < usual:
            return 0.0  # the notes of the run tell of these
        fits = (g.modes for g in solution.generators)
        bound = life * max(min(x.misfit, tuned.GOOD_FIT) * x.rate for x in fits)
        # A weak link slows the false rates down as much as the true ones.
        link = max(solution.problem.scales.relaxation * solution.problem.gamma, 1.0)
        if bound > link * tuned.UNSETTLED:  # the life may be that of a false rate, in both fits
            return np.inf
        if bound < policy.negligible(runs.tol):
            return bound
        return 2 * self._change(best)
