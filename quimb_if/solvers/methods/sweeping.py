"""The method of every run in time: one sweep through each segment."""

from typing import Any

from ...common.calibration import CIRCUIT_POWER, WARY_POWER
from ...common.checks import Array
from ...common.convergence import pass_on
from ...common.grid import Grid
from ...engine.sweep import Sweep
from ...slices.timeline import Timeline
from ..accuracy.axes import Bond, Horizon, Part, State, Step
from ..accuracy.boson_axes import BosonBond, Levels
from ..accuracy.data_axes import Continuation, Samples
from ..accuracy.solution import Solution
from ..outputs.guards import warn_if_full, watch
from ..outputs.recording import Recording, record, record_mean_currents
from ..setup.setup import Numerics, Setup
from ..setup.warnings import check_plain_run
from .periodic import Periodic
from .resting import resting_method


class Sweeping(Solution):
    """It goes through all segments but the last, which each output sweeps in its own way."""

    axes = Step, Samples, Levels, BosonBond, Bond, Part, Horizon, State, Continuation
    setup: Setup
    _recording: Recording | None = None
    _own_weight = 0.0

    def __init__(self, setup: Setup, numerics: Numerics, near: Any = None) -> None:
        super().__init__(setup, numerics)
        self.generators = setup.generators(numerics) if setup.is_on_modes else []
        self.bosons = setup.boson_generators(numerics)
        earlier, self.rest = setup.segments[:-1], None
        known = setup.known_end(len(earlier), numerics) if earlier else None
        self.start = known or setup.rho
        self.is_compressed = bool(known and known.state.discarded_weight)
        pass_on(known.notes if known else ())
        for segment in () if known else earlier:
            if segment.is_endless or segment.is_periodic:
                method = Periodic if segment.is_periodic else resting_method(setup)
                self.rest = method(setup, numerics, near and near.rest)
                self.start, self.is_compressed = self.rest.end, self.rest.is_compressed
                self.follows_horizon = self.rest.follows_horizon
                continue
            timeline = setup.timeline(segment, numerics, self.start)
            sweep = Sweep(timeline, self.start, setup.sweep_options(segment, numerics))
            for step in sweep.walk():
                watch(sweep, last=step == timeline.grid.steps)
            self.start = sweep.checkpoint()
            self._note(sweep)

    @property
    def part_accuracy(self) -> float:  # type: ignore[override]
        return getattr(self.start, "part_accuracy", 0.0)

    def _note(self, sweep: Sweep) -> None:
        self.is_compressed |= sweep.boundary.comb is not None
        self.rounding = max(self.rounding, sweep.rounding)

    @property
    def left_out(self) -> float:
        return self._own_weight or super().left_out

    @property
    def grid(self) -> Grid:
        last = self.setup.segments[-1]
        return last.grid.refined(2 ** (last.halvings + self.numerics.halvings))

    def timeline(self, counting: Array | None = None) -> Timeline:
        """Of the last segment."""
        setup = self.setup
        timeline = setup.timeline(setup.segments[-1], self.numerics, self.start, counting=counting)
        if self.numerics.tol is None:
            check_plain_run(setup, timeline)
        if setup.has_two_times:  # their bonds are not closed, as in imaginary time
            self.powers = WARY_POWER, WARY_POWER
            lacking = max(x.discarded_weight for x in timeline.influences)
            self._own_weight = lacking if lacking > 1e-13 else 0.0
        elif (
            self.numerics.tol
            and not setup.is_on_modes
            and max(x.discarded_weight for x in timeline.influences) > 1e-13
        ):
            # The weight that a circuit discards does not follow the error.
            bond = max(len(x.widest_bond) for x in timeline.influences)
            self._own_weight = bond**-CIRCUIT_POWER
        return timeline

    def sweep(self, timeline: Timeline, *, conditional: bool = True) -> Sweep:
        options = self.setup.sweep_options(self.setup.segments[-1], self.numerics)
        self._note(sweep := Sweep(timeline, self.start, options, conditional))
        return sweep

    def check_levels(self) -> None:
        """For a plain run whose output does not show rho. That takes one more sweep."""
        if self.numerics.tol is None and self.setup.ladder.given.names:
            warn_if_full(self.setup.ladder, self.recorded(self.grid.times).rho)

    def recorded(self, times: Array) -> Recording:
        """At the `times` of the result, which all its outputs share."""
        if self._recording is None:
            timeline = self.timeline()
            run = record_mean_currents if self.setup.segments[-1].followed else record
            self._recording = run(sweep := self.sweep(timeline), timeline.grid.nearest(times))
            self.end = sweep.checkpoint() if self.setup.is_on_modes else None
        return self._recording
