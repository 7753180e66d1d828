"""What all methods for a steady state share: how its outputs follow from a few operations."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from ...accuracy.numerics import Numerics
from ...common import Array, Grid, tuned
from ...engine.currents import Measurement
from ...engine.sweep import Checkpoint, Sweep
from ...slices.gate import Gate
from ...slices.timeline import Timeline
from ..outputs import sizes
from ..outputs.recording import at_rest, settings_of
from ..outputs.spectra import Spectra, Susceptibilities, Transform
from ..setup.problem import Problem
from ..setup.segment import Segment
from ..setup.warnings import check_plain_run
from .solved import Solved


class TooSmallBond(ValueError, ArithmeticError):
    """Bad input if the user chose it; a study goes on to a larger one."""


class Steady(Solved, ABC):
    """The end of a problem's first segment, which is endless."""

    dt: float | None = None
    jump_rate = 0.0

    def __init__(self, problem: Problem, numerics: Numerics, near: Any = None) -> None:
        super().__init__(problem, numerics)
        self.segment, self._responses = problem.segments[0], dict[int, Array]()
        self.liouvillian = problem.liouvillian(self.segment)
        self.hamiltonian = self.liouvillian.hamiltonian
        self.options = problem.sweep_options(self.segment, numerics)
        if any(len(g.bond) == 1 and not np.any(g.modes.white) for g in self.generators):
            raise TooSmallBond(
                "The bond holds no exchange with the lead, so there is no steady state: raise "
                "max_bond or horizon, or lower cutoff"
            )
        if numerics == Numerics() and len(problem.segments) == 1:
            check_plain_run(problem, self.at_rest)

    def timeline(self, dt: float, steps: int, start: Any = None, **more: Any) -> Timeline:
        numerics = replace(self.numerics, halvings=0)
        return self.problem.timeline(self._segment(dt, steps), numerics, start, **more)

    def _segment(self, dt: float, steps: int) -> Segment:
        return replace(self.segment, grid=Grid.uniform(dt, steps), halvings=0)

    @cached_property
    def at_rest(self) -> Timeline:
        """A timeline that serves only to tell its baths."""
        return self.timeline(1.0, 1)

    @property
    def settings(self) -> dict[str, Any]:
        rare = {"rotation": self.problem.voltage, "jump_rate": self.jump_rate}
        found = settings_of(self.at_rest, self.end.state.max_bond if self.end and self.dt else 0)
        found |= {"dt": self.dt, "method": self.problem.solver}
        return found | {name: x for name, x in rare.items() if x}

    @cached_property
    def observed(self) -> tuple[Array, Array]:
        """rho, and the currents as the probes read them."""
        return self._read_end(self.checkpoint())

    def _read_end(self, end: Checkpoint) -> tuple[Array, Array]:
        sweep = Sweep.standing_at(end, self.hamiltonian)
        return self._read(sweep.timeline, sweep.measure())

    def _read(self, timeline: Timeline, seen: Measurement) -> tuple[Array, Array]:
        return at_rest(timeline, seen, sizes.dominant_lead(self.problem))

    @cached_property
    def spectra(self) -> Spectra:
        return Spectra(self.at_rest, self.liouvillian, self.resolvent)

    @cached_property
    def susceptibility(self) -> Susceptibilities:
        return Susceptibilities(len(self.problem.flavours), self.resolvent)

    @cached_property
    def _noises(self) -> Callable[[int, int], Callable[[Array], Array]]:
        return cache(self._later_noise)

    def noise(self, omega: Array, lead: int, other: int) -> Array:
        """S of two leads' currents, at frequencies from zero on."""
        forth, back = (self._noises(*pair)(omega + 0j) for pair in ((lead, other), (other, lead)))
        return self._instant_noise(lead, other) + forth + back.conj()

    def response(self, derivative: int) -> Array:
        """The derivative of the currents along one of the changes in `numerics.derivatives`."""
        inputs = [g.modes.inputs.sum(axis=0) for g in self.generators]
        if not (change := max(np.linalg.norm(x[:, 2 + derivative]) for x in inputs)):
            return 0 * self.observed[1]
        if derivative not in self._responses:
            amount = tuned.NEGLIGIBLE * max(np.linalg.norm(x[:, :2]) for x in inputs) / change
            self._responses[derivative] = self.difference(derivative, float(amount)) / amount
        return self._responses[derivative]

    @abstractmethod
    def difference(self, derivative: int, amount: float) -> Array:
        """The change of the currents to first order, if the fillings move by this `amount`."""

    @abstractmethod
    def resolvent(self, kick: Gate) -> Transform:
        """The Laplace transform of rho after a kick, and of rho under each bath's X."""

    @abstractmethod
    def _later_noise(self, lead: int, other: int) -> Callable[[Array], Array]:
        """The Laplace transform of <{dI_lead(t), dI_other}> / 2."""

    @abstractmethod
    def _instant_noise(self, lead: int, other: int) -> float:
        """What that lacks, since it takes no time."""

    @abstractmethod
    def current_and_noise(self, lead: int) -> tuple[float, float]: ...
