"""The two methods that solve L X = 0 for a steady state, and the table of all methods."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...accuracy import policy
from ...accuracy.axes import BondAxis, HorizonAxis, PartAxis
from ...accuracy.numerics import Numerics
from ...baths.quanta import Change
from ...common import Array, Note, held_notes, pass_on, tuned
from ...engine.sweep import Checkpoint, Sweep
from ...slices.gate import Gate
from ...slices.timeline import Attached
from ...tree.layout import SweepOptions
from ..outputs import sizes
from ..setup.problem import EVOLVING, JOINT, MODE_MPS, PRODUCT, Problem
from ..stationary import perturbation
from ..stationary.equations import Equations
from ..stationary.handover import as_checkpoint
from ..stationary.joint import JointEquations
from ..stationary.product import ProductEquations
from ..stationary.resolvent import RationalKrylov
from .evolving import Evolving
from .mode_mps import ModeMPS
from .settling import disturbance, unsettled
from .solved import FitAxis
from .steady import Steady

_LONGEST_SEEN = 1e13  # Over Gamma: rounding errors hide a longer life.


class Direct(Steady):
    """A method whose outputs all come from the linear solves of its `model`."""

    model: Equations

    def _unsettled(self) -> Note:
        """What the residual of the solution may add up to."""
        residual = max(self.model.residual, 1e-16 * self.problem.gamma)
        return unsettled(self.life * residual, self.life)

    def difference(self, derivative: int, amount: float) -> Array:
        change, name = Change((), derivative, amount), self.numerics.derivatives[derivative]
        system, x, slope = perturbation.first_order(self.model, change, name)
        return self._read(*self.model.measured(system, x + amount * slope))[1] - self.observed[1]

    def resolvent(self, kick: Gate) -> RationalKrylov:
        # An even kick reaches a blockaded spin only through cotunnelling.
        weak = self.problem.gamma / max(self.problem.gamma, self.problem.scales.energy)
        share = 1.0 if kick.is_odd else min(weak / tuned.NEGLIGIBLE, 1.0) ** 2
        return RationalKrylov(self.model, *self.model.kicked(kick), slow_share=share)

    def current_and_noise(self, lead: int) -> tuple[float, float]:
        return perturbation.current_and_noise(self.model, lead)

    def _later_noise(self, lead: int, other: int) -> RationalKrylov:
        # What a weak lead stirs up stays mostly in its own modes.
        ours, theirs = sizes.currents(self.problem, of_all_flavours=False)[[lead, other]]
        return perturbation.later_noise(self.model, lead, other, min(np.sqrt(theirs / ours), 1.0))

    def _instant_noise(self, lead: int, other: int) -> float:
        return perturbation.instant_noise(self.model, lead, other)


class Product(Direct):
    """One bond for each of one or two flavours, whose leads hang on one set of modes."""

    axes = BondAxis, PartAxis, FitAxis, HorizonAxis
    model: ProductEquations

    def __init__(self, problem: Problem, numerics: Numerics, near: Any = None) -> None:
        super().__init__(problem, numerics)
        near = near if isinstance(near, Product) else None
        earlier = near.model if near and self.has_neutral_legs_of(near) else None
        given = problem.flavours, self.liouvillian, self.at_rest.attachments, problem.memo
        # Noise rests on lighter states than a current does.
        share = (tuned.INNER if numerics.counted else 1.0) / 3**numerics.finer_parts
        self.model = model = ProductEquations(*given, self.options, earlier, share)
        self.jump_rate, self.follows_horizon = model.jump_rate, bool(model.jump_rate)
        self.life = self._slowest_life(near)
        model.harmless = policy.harmless_residual(numerics.tol, self.life)
        self.end = end = problem.known_end(1, numerics) or self._solved()
        self.part_accuracy = end.part_accuracy
        pass_on(end.notes)

    def _slowest_life(self, near: Any) -> float:
        """A small bond measures it for all runs, unless it is long: then each whole bond does."""
        problem, model = self.problem, self.model
        least = max(problem.scales.relaxation, 1 / problem.gamma)
        usual = max(least, tuned.HORIZON / tuned.LIFETIMES / problem.gamma)
        if least == np.inf or not (problem.flavours[1:] or problem.has_neutral_legs):
            return least
        if near and (near.life <= tuned.SLOW_LIFE * usual or model.has_parts):
            return near.life
        if not model.has_parts:
            life = model.relaxation_time(symmetric=True)
            return float(np.clip(life, least, _LONGEST_SEEN / problem.gamma))
        with suppress(ArithmeticError), held_notes():
            return Product(problem, replace(self.numerics, bond=tuned.PROBE_BOND)).life
        return least

    @cached_property
    def stirred_life(self) -> float:
        return self.model.relaxation_time() if self.model.has_twins else self.life

    def _solved(self) -> Checkpoint:
        end, model = self.model.checkpoint(*self.model.solution), self.model
        accuracy = model.accuracy * model.has_parts
        return replace(end, notes=(self._unsettled(),), part_accuracy=accuracy, life=self.life)


class Joint(Direct):
    """One hierarchy for all baths of any impurity. Its size follows the bond."""

    axes = BondAxis, FitAxis, HorizonAxis
    follows_tol, keeps_modes, precision = False, True, 0.0
    model: JointEquations

    def __init__(self, problem: Problem, numerics: Numerics, near: Any = None) -> None:
        super().__init__(problem, numerics)
        run, bond = problem.run(numerics), max(g.max_bond for g in self.generators)
        baths: Any = tuple(x.quanta(run, problem.gamma) for x in problem.baths)
        earlier = near.model if isinstance(near, Joint) and near.problem is problem else None
        size = tuned.JOINT_STATES * len(problem.on_wires) * bond
        given = self.at_rest, self.liouvillian, baths, size, problem.memo
        self.model = model = JointEquations(*given, earlier)
        self.jump_rate, self.follows_horizon = model.jump_rate, bool(model.jump_rate)
        self.left_out = model.hierarchy.left_out
        least = max(problem.scales.relaxation, 1 / problem.gamma)
        model.harmless = policy.harmless_residual(policy.WIDE_TOL, near.life if earlier else least)
        self.observed = self._read(*model.measured(*model.solution))
        # A small hierarchy measures the life for all, unless that is long.
        is_known = earlier and near.life * problem.gamma < tuned.HORIZON
        self.life = near.life if is_known else max(least, model.life(disturbance(problem)))
        pass_on([self._unsettled()])

    @cached_property
    def stirred_life(self) -> float:
        return self.model.life(disturbance(self.problem, symmetric=False))

    @property
    def attached(self) -> Attached:
        return self.at_rest

    def checkpoint(self) -> Checkpoint:
        """Only a run that goes on from here needs the state as a tree, which takes time."""
        problem, numerics = self.problem, self.numerics
        # The modes were fitted here, and may have other phases than those from a file.
        baths = *(replace(x, built=None) for x in problem.on_wires), *problem.on_operators
        segment, cutoff = self._segment(1.0, 1), policy.handover_cutoff(numerics.tol)
        own = replace(problem, baths=baths).timeline(segment, replace(numerics, halvings=0))
        end = as_checkpoint(self.model, own, cutoff)
        end = replace(end, notes=(self._unsettled(),), life=self.life, left_out=self.left_out)
        if own.generators == self.generators:
            return end
        exact = SweepOptions(state_cutoff=1e-13)
        return Sweep(self.at_rest, end, exact, is_guess=True).checkpoint()


def steady_method(problem: Problem) -> type[Steady]:
    methods = {PRODUCT: Product, JOINT: Joint, MODE_MPS: ModeMPS, EVOLVING: Evolving}
    return methods[problem.solver]
