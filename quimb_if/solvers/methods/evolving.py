"""The method of last resort for a steady state: evolving until it has settled."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...accuracy import policy
from ...accuracy.axes import BondAxis, HorizonAxis, StateAxis, StepAxis
from ...accuracy.numerics import Numerics
from ...baths.modes.generator import Generator
from ...baths.modes.influence import CountingSlope
from ...common import Array, held_notes, limits, pass_on, progress, tuned
from ...engine.currents import interpreted
from ...engine.sweep import Checkpoint, Sweep
from ...slices.gate import Gate
from ..outputs import counting, sizes
from ..outputs.guards import watch
from ..outputs.recording import PARTICLE, observed
from ..setup.problem import Problem
from ..setup.scales import fastest_rate
from ..setup.stationary import longest_run
from ..stationary.time_domain import Goal, TimeDomain
from .settling import Settling, disturbance, followed_lives, patience, reachable_life, unsettled
from .steady import Steady


class Evolving(Steady):
    """Sweeps from a first guess until the state has stopped moving."""

    axes = StepAxis, BondAxis, HorizonAxis, StateAxis
    dt: float
    end: Checkpoint

    def __init__(self, problem: Problem, numerics: Numerics, near: Any = None) -> None:
        super().__init__(problem, numerics)
        if (step := self.segment.grid.widths[0]) == np.inf:
            # Turning between frames has a larger error than the impurity's own phases.
            step = (1 if problem.takes_turns else 2) * tuned.PHASE_PER_STEP
            step /= fastest_rate(problem, self.segment, longest_run(problem))
        cure = "this state must be evolved, which is too slow at so weak a coupling"
        steps = tuned.HORIZON / problem.gamma / step
        limits.at_most("Settling", steps, limits.STEPS, "steps", cure)
        self.parts = 2 ** (self.segment.halvings + numerics.halvings)
        self.dt = step / self.parts
        # By symmetry, the lives that were last measured, and on which bond.
        self._lives: dict[bool, tuple[Array, int]] = near._lives if near else {}
        is_other = near and replace(near.numerics, halvings=numerics.halvings) != numerics
        if is_other and problem.traits.is_wide:
            near = None  # it would hand on its error in the slow multiplets, and so hide ours
        guess = near.end if near and self.has_neutral_legs_of(near) else None
        self.end = problem.known_end(1, numerics) or self._settled(guess)
        self.is_compressed = bool(self.end.state.discarded_weight)
        pass_on(self.end.notes)

    def _sweep(self, steps: int, start: Checkpoint | None = None, **more: Any) -> Sweep:
        timeline = self.timeline(self.dt, steps, start, **more)
        return Sweep(timeline, start or self.problem.rho, self.options, is_guess=True)

    def _run(self, steps: int, generators: Sequence[Generator] = ()) -> Checkpoint:
        sweep = self._sweep(steps, generators=generators)
        for _ in progress.counted(sweep.walk(), "settling", steps + 1):
            watch(sweep)
        return sweep.checkpoint()

    def _settled(self, start: Checkpoint | None) -> Checkpoint:
        """Evolve until the state has stopped, even over the life of a weak link or a dark mode.

        `start` has settled under other numerics. The time that it took tells how long to watch.
        """
        problem, dt, unit = self.problem, self.dt, self.problem.gamma
        if self.numerics.shows_step:
            return self._run(2 * self.parts * int(tuned.BRIEF / unit / dt / self.parts / 2 + 1))
        stride, before = self._stride, start.elapsed if start else 0.0
        lives = self._measured_lives(symmetric=True)
        longest = patience(problem, self.numerics, max(lives.max(), problem.scales.relaxation))
        sweep = self._sweep(stride * int(longest / (stride * dt) + 4), start)
        cut = sweep.truncation
        settling = Settling(problem, self.numerics, cut, dt, stride * dt, lives, before)
        for m in sweep.walk():
            watch(sweep)
            if m % stride == 0:
                rho, currents, _ = observed(sweep.timeline, [sweep.measure()])
                if settling.is_over(rho, currents[PARTICLE]):
                    break
        watch(sweep, last=True)
        notes = settling.notes(sweep.rounding * sweep.step / sweep.timeline.grid.steps)
        return replace(sweep.checkpoint(), elapsed=max(before, sweep.step * dt), notes=notes)

    @property
    def _stride(self) -> int:
        """About 1 / Gamma. It is even, since functionals that take turns act alike in pairs."""
        return 2 * int(0.5 / self.problem.gamma / self.dt + 1)

    def _life(self, *, symmetric: bool = True) -> float:
        """The life of the slowest mode among the states that are populated."""
        is_populated = abs(self.observed[0]) > policy.decayed(self.numerics.tol)
        measured = (self._measured_lives(symmetric=symmetric) * is_populated).max()
        return float(max(measured, self.problem.scales.relaxation, 0.5 / self.problem.gamma))

    def _measured_lives(self, *, symmetric: bool) -> Array:
        """The first run measures them for all others. Long ones follow the bond as it grows."""
        problem, bond = self.problem, self.numerics.bond or 0
        usual = max(problem.scales.relaxation, tuned.HORIZON / tuned.LIFETIMES / problem.gamma)
        is_populated = np.abs(np.asarray(problem.rho)) > policy.decayed(self.numerics.tol)

        def fitted(lives: Array) -> Array:  # another run may have had other levels of the modes
            return lives if lives.shape == is_populated.shape else np.array(lives.max())

        def is_slow(lives: Array) -> bool:
            return bool((fitted(lives) * is_populated).max() > tuned.SLOW_LIFE * usual)

        if usual == np.inf:
            return np.zeros(())
        if symmetric not in self._lives:
            # A first look needs neither the whole bond nor a fine cut of the state.
            small = min(bond or tuned.LEAST_BOND, tuned.LEAST_BOND)
            rough = replace(self.numerics, bond=small, tighter=-2)
            try:
                self._lives[symmetric] = self._followed(rough, symmetric, usual), -1
            except ArithmeticError:
                self._lives[symmetric] = self._followed(self.numerics, symmetric, usual), bond
        lives, measured_on = self._lives[symmetric]
        if measured_on < bond and is_slow(lives):
            self._lives[symmetric] = self._followed(self.numerics, symmetric, usual), bond
        return fitted(self._lives[symmetric][0])

    def _followed(self, numerics: Numerics, symmetric: bool, usual: float) -> Array:
        """The lives of the entries of rho, from a run that starts from a disturbance."""
        problem, stride = self.problem, self._stride

        def go_on(sweep: Sweep) -> float:
            for _ in range(stride):
                sweep.advance()
            watch(sweep, last=True)
            return stride * self.dt

        longest = min(tuned.LIFETIMES * usual, reachable_life(problem))
        steps = stride * int(longest / (stride * self.dt) + 5)
        generators = [problem.generators(numerics)[x] for x in problem.on_wires]
        timeline = self.timeline(self.dt, steps, generators=generators)
        options = problem.sweep_options(self.segment, numerics)
        with held_notes():
            sweep = Sweep(timeline, disturbance(problem, symmetric=symmetric), options)
            return followed_lives(sweep, go_on, longest)

    @property
    def _relaxing_steps(self) -> int:
        """A good first guess lets the state settle early, but not what is derived from it."""
        if self.numerics.shows_step:
            return self.end.steps
        problem, tol = self.problem, self.numerics.tol
        time = (life := self._life()) * -np.log(policy.drift(tol))
        if time > (longest := longest_run(problem)):
            pass_on([unsettled(np.exp(-longest / life), life)])
        time = min(time, longest)
        return 2 * round(max(self.end.elapsed, time) / self.dt / 2)

    def difference(self, derivative: int, amount: float) -> Array:
        both = ({g: g.perturbed(derivative, x) for g in self.generators} for x in (amount, -amount))
        steps = self._relaxing_steps
        ends = (self._run(steps, [each[g] for g in self.generators]) for each in both)
        return np.subtract(*(self._read_end(end)[1] for end in ends)) / 2

    def _going_on(self) -> tuple[Sweep, Goal]:
        """A sweep from the steady state, and how far a kick to it is followed."""
        longest = min(5 * max(g.horizon for g in self.generators), 2 * longest_run(self.problem))
        steps = int(1.15 * longest / self.dt) + 8
        timeline = self.timeline(self.dt, steps, self.end, generators=self.end.generators)
        timeline = replace(timeline, hamiltonians=self.hamiltonian[None])
        goal = Goal(self.numerics.tol, longest, self.problem.gamma)
        return Sweep(timeline, self.end, self.options), goal

    def resolvent(self, kick: Gate) -> TimeDomain:
        sweep, goal = self._going_on()
        sweep.apply(kick)
        if not (kick.is_odd or self.numerics.shows_step):
            # An even kick may break a symmetry, and stir a mode that the state left alone.
            life = self._life(symmetric=False)
            goal = goal._replace(rate=goal.rate + self.problem.scales.energy, life=life)
        # A truncation lets a little of the steady state into the kicked one.
        rest = Sweep.standing_at(self.end, self.hamiltonian).displaced()
        rest /= rest[0].trace()
        return TimeDomain(sweep, goal, lambda x: (y := x.displaced()) - y[0].trace() * rest)

    def _later_noise(self, lead: int, other: int) -> Callable[[Array], Array]:
        """The current after the charge that one step takes from `other`, mode by mode."""
        (start, goal), transforms = self._going_on(), []

        def read(sweep: Sweep) -> Array:
            trace, currents = _flows(sweep)
            return (currents - trace * self._mean_flows(sweep.step))[lead] / self.dt

        start.enter_step()
        baths = {a: bath for a, bath in enumerate(self.problem.on_wires) if other in bath.leads}
        # The peak is a brief spike, which says nothing of the size of S.
        size = sizes.noise(self.problem, (lead, other)) / (2 * len(baths))
        goal = goal._replace(size=size, life=0.0 if self.numerics.shows_step else self._life())
        for a, bath in baths.items():
            site: Any = start.timeline.influences[a].site(0)
            (sweep := start.fork()).leave_step({a: CountingSlope(site, other - bath.first_lead)})
            sweep.advance()  # past what the fast modes hold of that very step
            transforms.append(TimeDomain(sweep, goal, read, 1.5 * self.dt))
        return lambda z: sum((each(z) for each in transforms), 0 * z)

    def _mean_flows(self, step: int) -> Array:
        """The currents of the undisturbed state. Around another mean nothing would decay."""
        sweep, flows = self._undisturbed
        while sweep.step < step:
            sweep.advance()
            trace, currents = _flows(sweep)
            flows[sweep.step] = currents / trace
        return flows[step]

    @cached_property
    def _undisturbed(self) -> tuple[Sweep, dict[int, Array]]:
        return self._going_on()[0], {}

    def _instant_noise(self, lead: int, other: int) -> float:
        """The noise that no step resolves, whose weight the cumulants tell."""
        if lead != other:
            return 0.0
        whole = self.current_and_noise(lead)[1]
        return whole - 2 * self._noises(lead, lead)(np.zeros(1, complex))[0].real

    def current_and_noise(self, lead: int) -> tuple[float, float]:
        """The slope of the cumulants over the end of the run."""
        late = 2 * (3 * (steps := self._relaxing_steps) // 8)
        values = counting.cumulants(lambda x: self._sweep(steps, counting=x), self.problem, lead)
        return tuple((values[-1, :2] - values[late, :2]) / ((steps - late) * self.dt))


def _flows(sweep: Sweep) -> tuple[float, Array]:
    """The trace, and each lead's current times that."""
    rho, currents = interpreted(sweep.timeline, [sweep.measure()])
    return rho[0].trace().real, currents[PARTICLE, 0].sum(axis=-1)
