"""The method of every run in time: one sweep through each segment."""

from typing import Any

from ...accuracy.axes import BondAxis, HorizonAxis, PartAxis, StateAxis, StepAxis
from ...accuracy.numerics import Numerics
from ...common import Array, Grid, pass_on
from ...engine.sweep import Sweep
from ...slices.timeline import Timeline
from ..outputs.guards import warn_if_full, watch
from ..outputs.recording import Recording, record, record_mean_currents, settings_of
from ..setup.problem import Problem
from ..setup.warnings import check_plain_run
from .direct import steady_method
from .periodic import Periodic
from .solved import FitAxis, Solved


class Sweeping(Solved):
    """A run in time. It goes through all segments but the last, which each output sweeps itself."""

    axes = StepAxis, BondAxis, PartAxis, FitAxis, HorizonAxis, StateAxis
    _recording: Recording | None = None

    def __init__(self, problem: Problem, numerics: Numerics, near: Any = None) -> None:
        super().__init__(problem, numerics)
        earlier, self.rest = problem.segments[:-1], None
        known = problem.known_end(len(earlier), numerics) if earlier else None
        self.start = known or problem.rho
        self.is_compressed = bool(known and known.state.discarded_weight)
        pass_on(known.notes if known else ())
        for segment in () if known else earlier:
            if segment.is_endless or segment.is_periodic:
                method = Periodic if segment.is_periodic else steady_method(problem)
                self.rest = method(problem, numerics, near and near.rest)
                self.start, self.is_compressed = self.rest.checkpoint(), self.rest.is_compressed
                self.follows_horizon = self.rest.follows_horizon
                continue
            timeline = problem.timeline(segment, numerics, self.start)
            sweep = Sweep(timeline, self.start, problem.sweep_options(segment, numerics))
            for step in sweep.walk():
                watch(sweep, last=step == timeline.grid.steps)
            self.start = sweep.checkpoint()
            self._note(sweep)
        self.life = getattr(self.start, "life", 0.0)

    @property
    def part_accuracy(self) -> float:  # type: ignore[override]
        return getattr(self.start, "part_accuracy", 0.0)

    def _note(self, sweep: Sweep) -> None:
        self.is_compressed |= sweep.truncation is not None
        self.rounding = max(self.rounding, sweep.rounding)

    @property
    def grid(self) -> Grid:
        return self.problem.segments[-1].steps(self.numerics)

    def timeline(self, counting: Array | None = None) -> Timeline:
        """The slices of the last segment."""
        problem = self.problem
        last = problem.segments[-1]
        timeline = problem.timeline(last, self.numerics, self.start, counting=counting)
        if self.numerics.tol is None:
            check_plain_run(problem, timeline)
        self.weigh(timeline)
        self.left_out = max(self.left_out, getattr(self.start, "left_out", 0.0))
        self.settings = settings_of(timeline, 0)
        return timeline

    def sweep(self, timeline: Timeline, *, conditional: bool = True) -> Sweep:
        options = self.problem.sweep_options(self.problem.segments[-1], self.numerics)
        self._note(sweep := Sweep(timeline, self.start, options, conditional))
        return sweep

    def check_levels(self) -> None:
        """Warn of a full top level, in a run at fixed parameters that shows no rho."""
        if self.numerics.tol is None and self.problem.levels.given.names:
            warn_if_full(self.problem.levels, self.recorded(self.grid.times).rho)

    def recorded(self, times: Array) -> Recording:
        """The recording at the `times` of the result, which all its outputs share."""
        if self._recording is None:
            timeline = self.timeline()
            run = record_mean_currents if self.problem.segments[-1].followed else record
            self._recording = run(sweep := self.sweep(timeline), timeline.grid.nearest(times))
            self.end = sweep.checkpoint() if self.problem.traits.keeps_bond else None
        return self._recording
