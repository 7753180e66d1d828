"""From the arguments that every run in time shares, to its `Setup`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...common import calibration as tuned
from ...common import checks, limits
from ...common.checks import Array
from ...common.grid import Grid
from ...common.threads import one_thread
from ...engine.options import SweepOptions
from ...impurity.channels import Channel
from ...impurity.model import (
    Impurity,
    check_impurity,
    energy_scale,
    hamiltonians,
    sampled_jumps,
)
from ...impurity.states import density_matrix
from ...influence.bosons.influence import BosonInfluence
from ...influence.options import BuildOptions
from ...leads.bosons import BosonBath, memory_time
from ...leads.lead import Lead
from ...leads.two_time import TwoTimeLead, require_length
from ...slices.contour import insertions
from . import scales, stepping
from .bosons import Ladder
from .continuation import Earlier, continued, continued_leads, with_bosons
from .lead_list import LeadList, Leads
from .segment import SAMPLES, Segment
from .setup import Scales, Setup

DEFAULT_TOL = 1e-3
_BUILD_OPTIONS = {"method", "max_bond", "cutoff", "horizon"}
_SWEEP_OPTIONS = {"max_state_bond", "state_cutoff", "optimize", "backend", "dtype"}


class Request:
    """The checked arguments of a call. `tol` is None for a plain run.

    If `dense`, a user's functionals stand as they were built, edited or not.
    """

    is_periodic = False
    keeps_lead_times = False  # even under a tolerance, so that a grid can be the next bath

    def __init__(
        self,
        impurity: Impurity,
        leads: Leads,
        initial: Any,
        default_tol: float | None = DEFAULT_TOL,
        dense: bool = False,
        /,
        t_max: float | None = None,
        dt: float | None = None,
        tol: float | None = None,
        merge: bool | None = None,
        breakpoints: Sequence[float] | None = None,
        progbar: bool | None = None,
        **options: Any,
    ) -> None:
        check_impurity(impurity)
        if unknown := options.keys() - _BUILD_OPTIONS - _SWEEP_OPTIONS:
            raise TypeError(f"There is no option {unknown.pop()} here: see this call's docstring")
        build = {name: options.pop(name) for name in _BUILD_OPTIONS & options.keys()}
        self.impurity, self.options, self.breakpoints = impurity, BuildOptions(**build), breakpoints
        self.t_max = None if t_max is None else checks.positive("t_max", t_max)
        self.dt = None if dt is None else checks.positive("dt", dt)
        self.earlier = earlier = initial if isinstance(initial, Earlier) else None
        self.leads = self._listed(leads, merge)
        if self.leads.two_times and self.options.method != "modes":
            raise ValueError("A TwoTimeLead needs method='modes'")
        self.sweep = SweepOptions(**options).following(self.leads.functionals)
        self.is_rigid = bool(self.leads.functionals) or self.options.method != "modes"
        self.tol = self._tolerance(tol, None if earlier and dt else default_tol)
        bosons = self.leads.bosons(impurity, self.options, dense)
        ladder = Ladder.of(impurity, bool(self.tol))
        if earlier:
            self.rho = earlier.rho
            self.start = continued(earlier, self.leads, self.options, bool(self.tol))
            self.start = with_bosons(self.start, earlier.numerics, bosons, ladder, bool(self.tol))
        else:
            flavours = impurity.flavours
            self.rho = None if initial is None else density_matrix("initial", initial, impurity)
            if self.tol and self.rho is not None:
                ladder = ladder.warmed(ladder.given.thermal_tails(self.rho).max(), self.tol)
            self.start = Setup(flavours, self.leads.baths(self.options, dense), self.rho)
            self.start = replace(self.start, bosons=bosons, ladder=ladder)

    def _listed(self, leads: Leads, merge: bool | None) -> LeadList:
        flavours, on_modes = self.impurity.flavours, self.options.method == "modes"
        if merge is not None:
            checks.choice("merge", merge, (True, False))
        if self.earlier is None:
            found = LeadList(leads, flavours, on_modes if merge is None else merge)
        elif not on_modes:
            raise ValueError("A run that starts from a result needs method='modes'")
        elif (before := self.earlier.setup.flavours) != flavours:
            raise ValueError(
                f"initial has the flavours {list(before)}, the impurity {list(flavours)}"
            )
        else:
            found = continued_leads(self.earlier.setup, leads, merge)
        if merge and found.functionals:
            raise ValueError(
                "merge=True needs leads, not influence functionals: build the merged one with "
                "influence_functional([left, right], ...)"
            )
        is_built = not any(isinstance(x, Lead | TwoTimeLead | BosonBath) for x in found.given)
        if self.options.given and found.functionals and is_built:
            raise ValueError(
                f"{self.options.given[0]} concerns building an influence functional, and these are "
                "already built: use quimb_if.compress, or max_state_bond for the state"
            )
        return found

    def _tolerance(self, tol: float | None, default: float | None) -> float | None:
        options, built = self.options, self.leads.functionals
        if tol is None:
            return None if built or options.max_bond or options.cutoff is not None else default
        if built:
            raise ValueError(
                "tol picks dt and max_bond, which an influence functional has already fixed: "
                "pass the Lead objects"
            )
        if options.cutoff is not None:
            raise ValueError("tol raises the bond, which cutoff would hold back: leave cutoff out")
        return checks.positive("tol", tol)

    def described(self) -> dict[str, Any]:
        methods = {mps.method for mps in self.leads.functionals} or {self.options.method}
        method = " and ".join(sorted(methods))
        return {"impurity": repr(self.impurity), "leads": self.leads.described(), "method": method}

    def segment(self, grid: Grid, samples: int = 1) -> Segment:
        fine, past = grid.refined(samples), self.start.segments[-1:]
        drives = self.leads.sampled(self.start.baths, fine, past[0].frames if past else None)
        found = Segment(
            grid, hamiltonians(self.impurity, fine), *drives, self.sweep, samples=samples
        )
        return replace(
            found, jumps=sampled_jumps(self.impurity, fine), is_periodic=self.is_periodic
        )

    def centred(self, segment: Segment) -> Setup:
        """With its zero of energy. An earlier run, or a built lead, has fixed that already."""
        if self.earlier:
            return self.start
        fermionic = (
            x.built for x in self.leads.functionals if not isinstance(x.built, BosonInfluence)
        )
        if built := [getattr(each, "generator", None) for each in fermionic]:
            centre = built[0].centre if built[0] else 0.0
        else:
            centre = scales.zero_of_energy(self.start, segment.hamiltonians)
        return replace(self.start, scales=Scales(centre))

    @one_thread()
    def prepared(
        self,
        times: Array,
        channels: Sequence[tuple[Channel, float]] = (),
        operators: Sequence[Array] | None = None,
        *,
        uneven: bool = False,
    ) -> tuple[Setup, Grid]:
        """The setup, and the user's own grid, from which the setup's may be cut.

        Both hold `times`; unless `uneven`, these must be multiples of a given dt. `operators` are
        all that is inserted, if that is known.
        """
        marks = np.r_[times, [checks.non_negative("a channel's time", t) for _, t in channels]]
        self.follow_two_times(times)
        if self.dt:
            self._limit_steps((self.t_max or marks.max(initial=0)) / self.dt)
        grid, tol = self._given_grid(times, marks, uneven), self.tol
        is_free = self.dt is None and not self.leads.functionals
        look, signal = self.segment(grid), self.leads.signal(self.impurity, self.start.builder)
        setup = self.centred(look)
        if operators is not None and not channels and (tol or is_free):
            longest = stepping.longest_step(grid.t_max, signal)
            look = scales.skipping_far_states(setup, look, self.rho, operators, longest)
        # Currents beside far states are a mean over the last steps, so a few must lie in between.
        spare = 4 if tol and look.followed else 1
        usual = bool(tol and signal and not self.is_rigid)
        rate = scales.fastest_rate(setup, look, grid.t_max, usual=usual) / spare
        if tol and setup.takes_turns and not setup.is_apart:  # the steps are halved below
            rate /= 2
        if tol or is_free:
            phase = tuned.PHASE_PER_STEP if tol else tuned.PHASE_PER_PLAIN_STEP
            self._limit_steps(grid.t_max * rate / phase)
        if is_free:
            t_max = self.t_max or marks.max()
            # A period is gone through many times.
            is_dear = self.is_periodic and (setup.takes_turns or not setup.is_direct)
            widest = stepping.widest_step(t_max, rate, bool(times.size), bool(tol), is_dear)
            grid = stepping.grid_through(np.r_[marks[marks <= t_max], t_max], widest, self.is_rigid)
        grid.indices("times", times)
        placed = insertions(len(setup.flavours), grid, (), channels)
        steps = stepping.with_breakpoints(grid, self.breakpoints, self.is_rigid)
        if tol:
            steps, unknowns = stepping.resolved(steps, rate, signal, tol, self.is_rigid)
            setup = replace(setup, unknowns=setup.unknowns + unknowns)
            segment = self.segment(steps.refined(max(spare, 1 + setup.takes_turns)), SAMPLES)
        else:
            segment = look if steps is look.grid else self.segment(steps)
            energy = energy_scale(scales.centred(setup, segment), len(setup.flavours))
            energy = max(energy, scales.jump_rate(setup, segment)) * bool(setup.baths)
            energy = max(energy, scales.boson_energy(setup, segment))
            stepping.check_plain_steps(steps, energy * (not look.followed), signal)
        at = {int(segment.grid.nearest(grid.times[m])): gates for m, gates in placed.items()}
        return self.completed(setup, replace(segment, insertions=at, followed=look.followed)), grid

    def _limit_steps(self, steps: float) -> None:
        if self.is_periodic:
            cure = "for so slow a drive, scan steady_state over its values"
            limits.at_most("The period", steps, limits.STEPS_IN_A_PERIOD, "steps", cure)
        cure = "shorten t_max, or for its end use steady_state"
        limits.at_most("This run", steps, limits.STEPS, "steps", cure)

    def follow_two_times(self, times: Array) -> None:
        """A run lasts as long as they do, and a plain one takes their step, unless it is told."""
        if not (given := self.leads.two_times) or self.leads.functionals:
            return
        if self.t_max is None and not times.size:
            self.t_max = min(x.times[-1] for x in given) - self.start.duration
        for lead in given:
            require_length(
                lead, self.start.duration + max(self.t_max or times.max(), 1e-6 * lead.times[1])
            )
        steps = (self.t_max or 0.5 * given[0].times[1]) / given[0].times[1]
        follows = self.dt is None and not times.size and (self.keeps_lead_times or not self.tol)
        if follows and abs(steps - round(steps)) < 1e-6:
            self.dt = float(given[0].times[1])

    def _given_grid(self, times: Array, marks: Array, uneven: bool) -> Grid:
        """That of dt or of the functionals; or else one for a first look at the drives."""
        t_max, dt = self.t_max, self.dt
        if self.leads.functionals:
            return self.leads.grid(t_max, dt)
        if not (end := t_max or (times.size and float(marks.max()))):
            kind = ValueError if times.size else TypeError
            raise kind("t_max is needed, or times= with a time later than 0")
        if dt is None:  # a prime number, so that values given per step are refused and not misread
            return Grid.uniform(end / 257, 257)
        even = Grid.uniform(dt, max(1, int(np.ceil(end / dt - 1e-6))))
        if uneven and times.size and not even.holds(np.r_[times, end]):
            return stepping.grid_through(np.r_[marks, end], dt, self.is_rigid)
        return Grid.until(t_max, dt) if t_max else even

    def completed(self, setup: Setup, segment: Segment) -> Setup:
        """With `segment`, and with all that the problem itself decides of each bath's options."""
        setup, bosons = self._with_fermions(setup, segment), []
        life = setup.scales.relaxation
        for bath in setup.bosons:
            # Bosons remember a whole run; or else as long as the leads do, or until they forget.
            if (horizon := setup.duration) == np.inf:
                horizon = max(x.options.horizon or 0.0 for x in setup.baths)
                if bath.reservoir and (memory := memory_time(bath.reservoir, horizon)) > horizon:
                    horizon, life = memory, max(life, memory / tuned.LIFETIMES)
            asked = max(self.options.horizon or 0.0, bath.options.horizon or 0.0)
            own = max(asked, horizon) if self.tol or segment.is_endless else asked or horizon
            bosons.append(replace(bath, options=replace(bath.options, horizon=own)))
        return replace(setup, bosons=tuple(bosons), scales=replace(setup.scales, relaxation=life))

    def _with_fermions(self, setup: Setup, segment: Segment) -> Setup:
        energy, given = scales.near_energy(setup, segment), self.options.horizon
        setup = replace(
            setup,
            segments=(*setup.segments, segment),
            scales=replace(setup.scales, energy=max(energy, setup.scales.energy)),
            largest_bond=self.options.max_bond if self.tol else None,
        )
        # A power of two, so that nearby problems get the same bond.
        tau = 2.0 ** round(np.log2(tuned.TAU_RADIANS / energy)) if energy else np.inf
        inherits, baths = bool(self.earlier and not self.tol), []
        for bath, driving in zip(setup.baths, segment.drivings):
            options = bath.options
            if inherits:
                options = replace(options, separate=options.separate or bool(driving))
            elif self.earlier or not bath.built:
                tau_cap, centre = min(tau, options.tau_cap), setup.scales.centre
                options = replace(options.driven(driving), tau_cap=tau_cap, centre=centre)
            baths.append(replace(bath, options=options))
        setup = replace(setup, baths=tuple(baths))
        if (
            inherits
            or self.options.method != "modes"
            or not (self.leads.leads or segment.is_endless)
        ):
            return setup
        found, baths = scales.diagnose(setup, given), []
        for bath in setup.baths:
            if bath.two_time:
                baths.append(bath)
                continue
            default = setup.builder.default_horizon(bath.reservoirs, bath.options)
            horizon = min(setup.duration, max(default, found.horizon))
            # Under a tolerance no horizon is shorter than the default.
            asked = max(given or 0.0, bath.options.horizon or 0.0)
            horizon = max(asked, horizon) if self.tol else asked or horizon
            baths.append(replace(bath, options=replace(bath.options, horizon=horizon)))
        return replace(setup, baths=tuple(baths), scales=found)
