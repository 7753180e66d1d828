"""The two methods for a steady state: solving for it, and evolving until it has settled."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...common import calibration as tuned
from ...common import progress
from ...common.checks import Array, warn
from ...common.grid import Grid
from ...engine.checkpoint import Checkpoint
from ...engine.sweep import Sweep
from ...influence.modes.generator import Generator
from ...slices.gate import Gate
from ...slices.timeline import Timeline
from ..accuracy.axes import Bond, Horizon, State, Step
from ..accuracy.solution import Solution
from ..outputs import counting
from ..outputs.guards import watch
from ..outputs.recording import PARTICLE, at_rest, observed
from ..outputs.sizes import dominant_lead
from ..outputs.spectra import Spectra
from ..setup.scales import fastest_rate
from ..setup.setup import Numerics, Setup
from ..setup.steady import longest_run
from ..setup.warnings import check_plain_run
from ..stationary import perturbation
from ..stationary.model import Stationary
from ..stationary.resolvent import RationalKrylov, TimeDomain

_SETTLED = 1e-4  # without a tolerance


class TooSmallBond(ValueError, ArithmeticError):
    """Bad input if the user chose it; a study goes on to a larger one."""


class Resting(Solution, ABC):
    """The end of a setup's first segment, which is endless."""

    setup: Setup
    end: Checkpoint
    dt: float | None = None
    jump_rate = 0.0

    def __init__(self, setup: Setup, numerics: Numerics, near: Any = None) -> None:
        super().__init__(setup, numerics)
        self.segment, self.generators = setup.segments[0], setup.generators(numerics)
        self.hamiltonian = self.segment.hamiltonians[0]
        self.options = setup.sweep_options(self.segment, numerics)
        if any(len(generator.bond) == 1 for generator in self.generators):
            raise TooSmallBond(
                "The bond holds no exchange with the lead, so there is no steady state: raise "
                "max_bond or horizon, or lower cutoff"
            )
        if numerics == Numerics() and len(setup.segments) == 1:
            check_plain_run(setup, self.timeline(1.0, 1))

    def timeline(self, dt: float, steps: int, start: Any = None, **more: Any) -> Timeline:
        segment = replace(self.segment, grid=Grid.uniform(dt, steps), halvings=0)
        return self.setup.timeline(segment, replace(self.numerics, halvings=0), start, **more)

    @property
    def settings(self) -> dict[str, Any]:
        bond = max(len(g.bond) for g in self.generators)
        horizon = min(g.horizon for g in self.generators)
        rare = {"rotation": self.setup.voltage, "jump_rate": self.jump_rate}
        return {"dt": self.dt, "max_bond": bond, "horizon": horizon} | {
            k: x for k, x in rare.items() if x
        }

    @cached_property
    def observed(self) -> tuple[Array, Array]:
        """rho, and the currents as the bond's probes read them."""
        return self._read(self.end)

    def _read(self, end: Checkpoint) -> tuple[Array, Array]:
        return at_rest(Sweep.resting(end, self.hamiltonian), dominant_lead(self.setup))

    @cached_property
    def spectra(self) -> Spectra:
        return Spectra(self.end, self.hamiltonian, self.resolvent)

    def response(self, derivative: int) -> Array:
        """Of the currents, to one of the changes in `numerics.derivatives`."""
        inputs = [g.modes.inputs.sum(axis=0) for g in self.generators]
        if not (change := max(np.linalg.norm(x[:, 2 + derivative]) for x in inputs)):
            return 0 * self.observed[1]
        amount = tuned.NUDGE * max(np.linalg.norm(x[:, :2]) for x in inputs) / change
        above, below = (self._read(end)[1] for end in self.nudged(derivative, float(amount)))
        return (above - below) / (2 * amount)

    @abstractmethod
    def nudged(self, derivative: int, amount: float) -> list[Checkpoint]:
        """The states after the fillings have moved by plus and minus `amount`."""

    @abstractmethod
    def resolvent(self, kick: Gate) -> RationalKrylov | TimeDomain: ...

    @abstractmethod
    def current_and_noise(self, lead: int) -> tuple[float, float]: ...


class Direct(Resting):
    """L X = 0, for one or two flavours whose leads hang on one set of modes."""

    axes = Bond, Horizon

    def __init__(self, setup: Setup, numerics: Numerics, near: Any = None) -> None:
        super().__init__(setup, numerics)
        attachments, earlier = self.timeline(1.0, 1).attachments, near and near.model
        self.model = model = Stationary(
            setup.flavours, self.hamiltonian, attachments, setup.builder, self.options, earlier
        )
        self.end = setup.known_end(1, numerics) or model.checkpoint(*model.solution)
        self.jump_rate, self.follows_horizon = model.jump_rate, bool(model.jump_rate)
        slowest = setup.scales.relaxation
        if not model.jump_rate and slowest * max(model.residual, 1e-16 * setup.gamma) > (
            numerics.tol or 1e-3
        ):
            warn(_slow_mode(slowest, "beyond what rounding errors let the solver see"))

    def nudged(self, derivative: int, amount: float) -> list[Checkpoint]:
        return perturbation.nudged_states(self.model, derivative, amount)

    def resolvent(self, kick: Gate) -> RationalKrylov:
        return RationalKrylov(self.model, kick)

    def current_and_noise(self, lead: int) -> tuple[float, float]:
        return perturbation.current_and_noise(self.model, lead)


class Evolving(Resting):
    """Sweeps from a first guess until the state has stopped moving."""

    axes = Step, Bond, Horizon, State
    dt: float

    def __init__(self, setup: Setup, numerics: Numerics, near: Any = None) -> None:
        super().__init__(setup, numerics)
        if (step := self.segment.grid.widths[0]) == np.inf:
            # Turning between frames has a larger error than the impurity's own phases.
            step = (1 if setup.is_apart else 2) * tuned.PHASE_PER_STEP
            step /= fastest_rate(setup, self.segment, longest_run(setup))
        self.parts = 2 ** (self.segment.halvings + numerics.halvings)
        self.dt = step / self.parts
        if (
            near
            and len(setup.flavours) > 2
            and replace(near.numerics, halvings=numerics.halvings) != numerics
        ):
            near = None  # it would hand on its error in the slow multiplets, and so hide ours
        self.end = setup.known_end(1, numerics) or self._settled(near and near.end)
        self.is_compressed = bool(self.end.state.discarded_weight)

    def _sweep(self, steps: int, start: Checkpoint | None = None, **more: Any) -> Sweep:
        timeline = self.timeline(self.dt, steps, start, **more)
        return Sweep(timeline, start or self.setup.rho, self.options, is_guess=True)

    def _run(self, steps: int, generators: Sequence[Generator] = ()) -> Checkpoint:
        sweep = self._sweep(steps, generators=generators)
        for _ in progress.counted(sweep.walk(), "settling", steps + 1):
            watch(sweep)
        return sweep.checkpoint()

    def _settled(self, start: Checkpoint | None) -> Checkpoint:
        """Even over the life of a weak link or a dark mode.

        `start` has settled under other numerics. The time that it took tells how long to watch.
        """
        setup, dt, tol, bond = self.setup, self.dt, self.numerics.tol, self.numerics.bond
        unit, slowest, patience = setup.gamma, setup.scales.relaxation, longest_run(setup)
        if self.numerics.shows_step:
            return self._run(2 * self.parts * int(tuned.BRIEF / unit / dt / self.parts / 2 + 1))
        hopeless, goal = slowest > patience / 5, tol / 10 if tol else _SETTLED
        if tol and bond and bond != setup.largest_bond:  # a small bond may drift for ever
            patience = min(patience, max(patience * bond / tuned.PATIENT_BOND, 10 * slowest))
        sweep = self._sweep(2 * int(patience / dt / 2 + 1), start)
        if comb := sweep.boundary.comb:  # a state that is cut in every step never comes to rest
            goal = max(goal, comb.truncation.cutoff * max(1, tuned.CUT_NOISE / (dt * unit)))
            if tol and (bond or 0) < min(4 * setup.least_bond, setup.bond_cap / 2):
                goal = max(goal, tol / 3)  # it serves only to be compared with larger bonds
        # An even stride, since functionals that take turns act alike only in pairs of steps.
        stride, marks = 2 * int(0.5 / unit / dt + 1), []
        before = start.elapsed if start else 0.0
        least = max(2, round(tuned.WARM_WINDOW * before / (stride * dt)))
        for m in sweep.walk():
            progress.tick("settling")
            watch(sweep)
            if m % stride:
                continue
            rho, currents, _ = observed(sweep.timeline, [sweep.glance()])
            marks.append(np.r_[rho.ravel(), currents[PARTICLE].ravel() / unit])
            # The change over the last third of the run exceeds what is left of a fast decay.
            window = max(-(-len(marks) // 3), least)
            change = abs(np.array(marks[-window - 1 :]) - marks[-1]).max()
            share = 0 if hopeless else slowest / (window * stride * dt)
            if len(marks) > window + (2 if start is None else 0) and change * max(1, share) < goal:
                break
            if hopeless and m * dt * unit > tuned.HORIZON:
                break
        else:
            warn(f"The state has not settled by t={patience:g}, so it is not yet the steady state")
        if hopeless:
            warn(_slow_mode(slowest, "which no run of this length reaches"))
        watch(sweep, last=True)
        return replace(sweep.checkpoint(), elapsed=max(before, sweep.step * dt))

    @property
    def _relaxing_steps(self) -> int:
        """A good first guess lets the state settle early, but not what is derived from it."""
        if self.numerics.shows_step:
            return self.end.steps
        setup, tol = self.setup, self.numerics.tol
        life = max(setup.scales.relaxation, 0.5 / setup.gamma)
        time = min(life * np.log(10 / tol if tol else 1 / _SETTLED), longest_run(setup))
        return 2 * round(max(self.end.elapsed, time) / self.dt / 2)

    def nudged(self, derivative: int, amount: float) -> list[Checkpoint]:
        both = ({g: g.nudged(derivative, x) for g in self.generators} for x in (amount, -amount))
        return [
            self._run(self._relaxing_steps, [each[g] for g in self.generators]) for each in both
        ]

    def resolvent(self, kick: Gate) -> TimeDomain:
        longest = min(5 * max(g.horizon for g in self.generators), 2 * longest_run(self.setup))
        steps = int(longest / self.dt) + 4
        timeline = self.timeline(self.dt, steps, self.end, generators=self.end.generators)
        sweep = Sweep(
            replace(timeline, hamiltonians=self.hamiltonian[None]), self.end, self.options
        )
        sweep.apply(kick)
        return TimeDomain(sweep, max(tuned.DECAYED, self.numerics.tol or 0))

    def current_and_noise(self, lead: int) -> tuple[float, float]:
        """The slope of the cumulants over the end of the run."""
        late = 2 * (3 * (steps := self._relaxing_steps) // 8)
        values = counting.cumulants(
            lambda fields: self._sweep(steps, counting=fields), self.setup, lead
        )
        return tuple((values[-1, :2] - values[late, :2]) / ((steps - late) * self.dt))


def resting_method(setup: Setup) -> type[Resting]:
    return Direct if setup.is_direct else Evolving


def _slow_mode(time: float, reach: str) -> str:
    if time == np.inf:
        return (
            "There is no unique steady state: a dark mode of the impurity does not couple to any "
            "lead, so it remembers its start. Use evolve"
        )
    return (
        f"A slow mode, such as a level behind a weak link, relaxes only over a time of {time:.1g}, "
        f"{reach}. Its occupation cannot be trusted: strengthen the link, or use evolve"
    )
