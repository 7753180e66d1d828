"""The two methods for a steady state: solving for it, and evolving until it has settled."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np

from ...common import calibration as tuned
from ...common import progress
from ...common.checks import Array, warn
from ...common.grid import Grid
from ...engine.checkpoint import Checkpoint
from ...engine.glances import interpreted
from ...engine.sweep import Sweep
from ...influence.modes.generator import Generator
from ...influence.modes.influence import CountingSlope
from ...slices.gate import Gate
from ...slices.timeline import Timeline
from ..accuracy.axes import Bond, Horizon, State, Step
from ..accuracy.boson_axes import BosonBond, Levels
from ..accuracy.solution import Solution
from ..outputs import counting, sizes
from ..outputs.guards import watch
from ..outputs.recording import PARTICLE, at_rest, boson_settings, observed
from ..outputs.spectra import Spectra
from ..outputs.susceptibility import Susceptibilities
from ..setup.scales import fastest_rate
from ..setup.setup import Numerics, Setup
from ..setup.steady import longest_run
from ..setup.warnings import check_plain_run
from ..stationary import perturbation
from ..stationary.model import Stationary
from ..stationary.resolvent import RationalKrylov, TimeDomain
from .settling import SETTLED, Settling, patience, slow_mode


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
        self.liouvillian, self.bosons = (
            setup.liouvillian(self.segment),
            setup.boson_generators(numerics),
        )
        self.hamiltonian = self.liouvillian.hamiltonian
        self._noises: dict[tuple[int, int], Callable[[Array], Array]] = {}
        self._lock = Lock()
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
        rare = {k: x for k, x in rare.items() if x} | boson_settings(self.timeline(1.0, 1))
        return {"dt": self.dt, "max_bond": bond, "horizon": horizon} | rare

    @cached_property
    def observed(self) -> tuple[Array, Array]:
        """rho, and the currents as the bond's probes read them."""
        return self._read(self.end)

    def _read(self, end: Checkpoint) -> tuple[Array, Array]:
        return at_rest(Sweep.resting(end, self.hamiltonian), sizes.dominant_lead(self.setup))

    @cached_property
    def spectra(self) -> Spectra:
        return Spectra(self.end, self.liouvillian, self.resolvent)

    @cached_property
    def susceptibility(self) -> Susceptibilities:
        return Susceptibilities(len(self.setup.flavours), self.resolvent)

    def noise(self, omega: Array, lead: int, other: int) -> Array:
        """S of two leads' currents, at frequencies from zero on."""
        with self._lock:  # the transforms grow as they are used
            for pair in {(lead, other), (other, lead)} - self._noises.keys():
                self._noises[pair] = self._later_noise(*pair)
            forth, back = (
                self._noises[pair](omega + 0j) for pair in ((lead, other), (other, lead))
            )
            return self._instant_noise(lead, other) + forth + back.conj()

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
    def resolvent(self, kick: Gate) -> RationalKrylov | TimeDomain:
        """Of rho after the kick, and then of rho under X of each bath of bosons."""

    @abstractmethod
    def _later_noise(self, lead: int, other: int) -> Callable[[Array], Array]:
        """The Laplace transform of <{dI_lead(t), dI_other}> / 2."""

    @abstractmethod
    def _instant_noise(self, lead: int, other: int) -> float:
        """What that lacks, since it takes no time."""

    @abstractmethod
    def current_and_noise(self, lead: int) -> tuple[float, float]: ...


class Direct(Resting):
    """L X = 0, for one or two flavours whose leads hang on one set of modes."""

    axes = Levels, BosonBond, Bond, Horizon

    def __init__(self, setup: Setup, numerics: Numerics, near: Any = None) -> None:
        super().__init__(setup, numerics)
        timeline = self.timeline(1.0, 1)
        earlier = near.model if near and self.has_bosons_of(near) else None
        problem = setup.flavours, self.liouvillian, timeline.attachments, setup.builder
        slowest = setup.scales.relaxation
        # Bosons make an iteration dear, so it stops well before rounding errors would end it.
        harmless = bool(self.bosons) * tuned.SLOW_RESIDUAL_SHARE * (numerics.tol or 0.0)
        harmless /= max(slowest, 1 / setup.gamma)
        # Noise rests on lighter states than a current does, and no ladder shows what a part lacks.
        share = tuned.COUNTED_PART if numerics.counted else 1.0
        self.model = model = Stationary(
            *problem, self.options, earlier, timeline.bosons, harmless, share
        )
        self.end = setup.known_end(1, numerics) or model.checkpoint(*model.solution)
        self.jump_rate, self.follows_horizon = model.jump_rate, bool(model.jump_rate)
        if not model.jump_rate and slowest * max(model.residual, 1e-16 * setup.gamma) > (
            numerics.tol or 1e-3
        ):
            warn(slow_mode(slowest, "beyond what rounding errors let the solver see"))

    def nudged(self, derivative: int, amount: float) -> list[Checkpoint]:
        return perturbation.nudged_states(
            self.model, derivative, amount, self.numerics.derivatives[derivative]
        )

    def resolvent(self, kick: Gate) -> RationalKrylov:
        return RationalKrylov(self.model, *self.model.kicked(kick))

    def current_and_noise(self, lead: int) -> tuple[float, float]:
        return perturbation.current_and_noise(self.model, lead)

    def _later_noise(self, lead: int, other: int) -> RationalKrylov:
        # What a weak lead stirs up stays mostly in its own modes.
        ours, theirs = sizes.currents(self.setup, of_all_flavours=False)[[lead, other]]
        return perturbation.later_noise(self.model, lead, other, min(np.sqrt(theirs / ours), 1.0))

    def _instant_noise(self, lead: int, other: int) -> float:
        return perturbation.instant_noise(self.model, lead, other)


class Evolving(Resting):
    """Sweeps from a first guess until the state has stopped moving."""

    axes = Step, Levels, BosonBond, Bond, Horizon, State
    dt: float

    def __init__(self, setup: Setup, numerics: Numerics, near: Any = None) -> None:
        super().__init__(setup, numerics)
        if (step := self.segment.grid.widths[0]) == np.inf:
            # Turning between frames has a larger error than the impurity's own phases.
            step = (1 if setup.takes_turns else 2) * tuned.PHASE_PER_STEP
            step /= fastest_rate(setup, self.segment, longest_run(setup))
        self.parts = 2 ** (self.segment.halvings + numerics.halvings)
        self.dt, self.tail = step / self.parts, tuned.TAIL_SHARE * (numerics.tol or 0.0)
        if (
            near
            and len(setup.flavours) > 2
            and replace(near.numerics, halvings=numerics.halvings) != numerics
        ):
            near = None  # it would hand on its error in the slow multiplets, and so hide ours
        self.end = setup.known_end(1, numerics) or self._settled(
            near.end if near and self.has_bosons_of(near) else None
        )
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
        setup, dt, unit = self.setup, self.dt, self.setup.gamma
        if self.numerics.shows_step:
            return self._run(2 * self.parts * int(tuned.BRIEF / unit / dt / self.parts / 2 + 1))
        # An even stride, since functionals that take turns act alike only in pairs of steps.
        stride, before = 2 * int(0.5 / unit / dt + 1), start.elapsed if start else 0.0
        sweep = self._sweep(stride * int(patience(setup, self.numerics) / (stride * dt) + 4), start)
        settling = Settling(setup, self.numerics, sweep.boundary.comb, dt, stride * dt, before)
        for m in sweep.walk():
            progress.tick("settling")
            watch(sweep)
            if m % stride == 0:
                rho, currents, _ = observed(sweep.timeline, [sweep.glance()])
                if settling.is_over(rho, currents[PARTICLE]):
                    break
        watch(sweep, last=True)
        self.residue = sweep.rounding * sweep.step / sweep.timeline.grid.steps + settling.change
        return replace(sweep.checkpoint(), elapsed=max(before, sweep.step * dt))

    @property
    def _life(self) -> float:
        return max(self.setup.scales.relaxation, 0.5 / self.setup.gamma)

    @property
    def _relaxing_steps(self) -> int:
        """A good first guess lets the state settle early, but not what is derived from it."""
        if self.numerics.shows_step:
            return self.end.steps
        setup, tol = self.setup, self.numerics.tol
        time = min(self._life * np.log(10 / tol if tol else 1 / SETTLED), longest_run(setup))
        return 2 * round(max(self.end.elapsed, time) / self.dt / 2)

    def nudged(self, derivative: int, amount: float) -> list[Checkpoint]:
        both = ({g: g.nudged(derivative, x) for g in self.generators} for x in (amount, -amount))
        return [
            self._run(self._relaxing_steps, [each[g] for g in self.generators]) for each in both
        ]

    def _going_on(self) -> tuple[Sweep, float, float]:
        """From the steady state; with the level and the time to which it is followed."""
        longest = min(5 * max(g.horizon for g in self.generators), 2 * longest_run(self.setup))
        steps = int(1.02 * longest / self.dt) + 8
        timeline = self.timeline(self.dt, steps, self.end, generators=self.end.generators)
        timeline = replace(timeline, hamiltonians=self.hamiltonian[None])
        return Sweep(timeline, self.end, self.options), self.numerics.tol or tuned.DECAYED, longest

    def resolvent(self, kick: Gate) -> TimeDomain:
        sweep, decayed, longest = self._going_on()
        sweep.apply(kick)
        rest = Sweep.resting(self.end, self.hamiltonian).displaced()  # a cut lets a little of it in
        rest /= rest[0].trace()
        return TimeDomain(
            sweep, decayed, longest, lambda x: (y := x.displaced()) - y[0].trace() * rest
        )

    def _later_noise(self, lead: int, other: int) -> Callable[[Array], Array]:
        """The current after the charge that one step takes from `other`, mode by mode."""
        (start, decayed, longest), transforms = self._going_on(), []

        def read(sweep: Sweep) -> Array:
            trace, currents = _flows(sweep)
            return (currents - trace * self._mean_flows(sweep.step))[lead] / self.dt

        start.enter_step()
        baths = {a: bath for a, bath in enumerate(self.setup.baths) if other in bath.leads}
        # The peak is a brief spike. A tail that is small beside it, or that passes through zero,
        # may still add much to S.
        unit = sizes.noise(self.setup, (lead, other)) / (2 * len(baths) * self._life)
        first, quiet = 1.5 * self.dt, 2 * self._life
        for a, bath in baths.items():
            site: Any = start.timeline.influences[a].site(0)
            (sweep := start.fork()).leave_step({a: CountingSlope(site, other - bath.first_lead)})
            sweep.advance()  # past what the fast modes hold of that very step
            transforms.append(TimeDomain(sweep, decayed, longest, read, first, unit, quiet))
        return lambda z: sum((each(z) for each in transforms), 0 * z)

    def _mean_flows(self, step: int) -> Array:
        """Of the state as it goes on. Beside any other mean, a correlation would never decay."""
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
        """No step resolves it, but the cumulants tell its weight."""
        if lead != other:
            return 0.0
        return (
            self.current_and_noise(lead)[1]
            - 2 * self._noises[lead, lead](np.zeros(1, complex))[0].real
        )

    def current_and_noise(self, lead: int) -> tuple[float, float]:
        """The slope of the cumulants over the end of the run."""
        late = 2 * (3 * (steps := self._relaxing_steps) // 8)
        values = counting.cumulants(
            lambda fields: self._sweep(steps, counting=fields), self.setup, lead
        )
        return tuple((values[-1, :2] - values[late, :2]) / ((steps - late) * self.dt))


def _flows(sweep: Sweep) -> tuple[float, Array]:
    """The trace, and each lead's current times that."""
    rho, currents = interpreted(sweep.timeline, [sweep.glance()])
    return rho[0].trace().real, currents[PARTICLE, 0].sum(axis=-1)


def resting_method(setup: Setup) -> type[Resting]:
    return Direct if setup.is_direct else Evolving
