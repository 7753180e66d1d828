"""From the arguments that every run in time shares, to its `Problem`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...accuracy import policy
from ...baths.base import Bath, Memo
from ...baths.modes.bath import default_horizon, with_window
from ...baths.options import BuildOptions
from ...common import Array, Grid, checks, limits, one_thread, tuned
from ...impurity.channels import Channel
from ...impurity.model import Impurity, check_impurity, hamiltonians, sampled_jumps
from ...slices.contour import insertions
from ...tree.layout import SweepOptions
from . import scales, stepping
from .continuation import Earlier, continued, continued_leads
from .lead_list import LeadList, Leads
from .levels import ModeLevels
from .problem import Problem, Scales
from .segment import SAMPLES, Segment

_BUILD_OPTIONS = {"method", "max_bond", "cutoff", "horizon"}
_SWEEP_OPTIONS = {"max_state_bond", "state_cutoff", "optimize", "backend", "dtype"}


class Request:
    """The checked arguments of a call. `tol` is None for a plain run.

    If `as_built`, a user's functionals stand as they were built, edited or not. Calls with one
    `memo` share their fits.
    """

    is_periodic = False
    shortest = np.inf  # of the intervals between the start, the channels and the times reported
    keeps_lead_times = False  # even under a tolerance, so that a grid can be the next bath

    def __init__(
        self,
        impurity: Impurity,
        leads: Leads,
        initial: Any,
        default_tol: float | None = policy.DEFAULT_TOL,
        as_built: bool = False,
        memo: Memo | None = None,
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
        self.leads = self._listed(leads, merge, as_built)
        self.sweep = SweepOptions(**options).following(self.leads.functionals)
        self.is_rigid = bool(self.leads.functionals) or self.options.method != "modes"
        self.tol = self._tolerance(tol, None if earlier and dt else default_tol)
        levels = ModeLevels.of(impurity, bool(self.tol))
        if earlier:
            self.rho = earlier.rho
            self.start = continued(earlier, self.leads, levels, self.options, bool(self.tol))
        else:
            self.rho = None if initial is None else impurity._start(initial)
            if self.tol and levels.may_grow and self.rho is not None:
                levels = levels.warmed(levels.given.thermal_tails(self.rho).max(), self.tol)
            start = self._posed(impurity.flavours, self.leads.baths, self.rho, levels=levels)
            self.start = replace(start, memo=memo or start.memo)

    def _posed(self, *arguments: Any, **more: Any) -> Problem:
        return Problem(*arguments, **more)

    def _diagnosed(self, problem: Problem) -> Scales:
        return scales.diagnose(problem, self.options.horizon)

    def _listed(self, leads: Leads, merge: bool | None, as_built: bool) -> LeadList:
        """Turn the list of leads into baths, and check that the options suit them."""
        flavours, on_modes = self.impurity.flavours, self.options.method == "modes"
        if merge is not None:
            checks.choice("merge", merge, (True, False))
        if self.earlier is None:
            wanted = on_modes if merge is None else merge
            found = LeadList(leads, self.impurity, self.options, wanted, as_built)
        elif not on_modes:
            raise ValueError("A run that starts from a result needs method='modes'")
        elif (before := self.earlier.problem.flavours) != flavours:
            raise ValueError(
                f"initial has the flavours {list(before)}, the impurity {list(flavours)}"
            )
        else:
            found = continued_leads(self.earlier.problem, leads, self.impurity, self.options, merge)
        if merge and found.functionals:
            raise ValueError(
                "merge=True needs leads, not influence functionals: build the merged one with "
                "influence_functional([left, right], ...)"
            )
        if self.options.given and found.functionals and all(x.built for x in found.baths):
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

    @property
    def is_sampled(self) -> bool:
        """Whether any bath is known only at some times."""
        return any(x.times is not None for x in self.start.baths)

    def reported(self, times: Any) -> Array:
        """Check the times that a run is to report."""
        wanted, t_max = stepping.requested_times("times", times), self.t_max
        if t_max and wanted.max(initial=0) > t_max * (1 + 1e-12):
            raise ValueError(
                f"times reaches {wanted.max():g}, beyond t_max={t_max:g}: leave t_max out"
            )
        return wanted

    def allow_no_time(self, times: Array) -> None:
        """Give a run some length, even if all that is asked of it stands at the time 0."""
        if not (times.any() or self.t_max or self.leads.functionals):
            self.t_max = self.dt or 1 / (self.start.gamma or 1)

    def described(self) -> dict[str, Any]:
        methods = {mps.method for mps in self.leads.functionals} or {self.options.method}
        method = " and ".join(sorted(methods))
        return {"impurity": repr(self.impurity), "leads": self.leads.described(), "method": method}

    def segment(self, grid: Grid, samples: int = 1) -> Segment:
        fine, past = grid.refined(samples), self.start.segments[-1:]
        drives = self.leads.sampled(self.start.on_wires, fine, past[0].frames if past else None)
        matrices, jumps = hamiltonians(self.impurity, fine), sampled_jumps(self.impurity, fine)
        found = Segment(grid, matrices, *drives, self.sweep, samples=samples)
        return replace(found, jumps=jumps, is_periodic=self.is_periodic)

    def centred(self, segment: Segment) -> Problem:
        """The start with its zero of energy, unless an earlier run or a functional fixed it."""
        if self.earlier:
            return self.start
        if built := [x.built and x.built.generator for x in self.leads.lead_functionals]:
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
    ) -> tuple[Problem, Grid]:
        """The problem, and the user's own grid, from which the problem's may be cut.

        Both hold `times`; unless `uneven`, these must be multiples of a given dt. `operators` are
        all that is inserted, if that is known.
        """
        marks = np.r_[times, [checks.non_negative("a channel's time", t) for _, t in channels]]
        self.follow_samples(times)
        if self.dt:
            self._limit_steps((self.t_max or marks.max(initial=0)) / self.dt)
        grid, tol = self._given_grid(times, marks, uneven), self.tol
        is_free = self.dt is None and not self.leads.functionals
        look, signal = self.segment(grid), self.leads.signal(self.impurity, self.start.memo)
        problem = self.centred(look)
        if operators is not None and not channels and (tol or is_free):
            longest = stepping.longest_step(grid.t_max, signal)
            look = scales.skipping_far_states(problem, look, self.rho, operators, longest)
        # Currents beside far states are a mean over the last steps, so a few must lie in between.
        spare = 4 if tol and look.followed else 1
        usual = bool(tol and signal and not self.is_rigid)
        rate = scales.fastest_rate(problem, look, grid.t_max, usual=usual) / spare
        if tol and problem.takes_turns and not problem.is_apart:  # the steps are halved below
            rate /= 2
        if tol or is_free:
            self._limit_steps(grid.t_max * rate / policy.phase_per_step(bool(tol)))
        if is_free:
            t_max = self.t_max or marks.max()
            # A period is gone through many times.
            is_dear = self.is_periodic and (problem.takes_turns or not problem.is_compact)
            widest = stepping.widest_step(t_max, rate, bool(times.size), bool(tol), is_dear)
            grid = stepping.grid_through(np.r_[marks[marks <= t_max], t_max], widest, self.is_rigid)
        grid.indices("times", times)
        if not self.is_periodic:  # which has no sudden start
            gaps = np.diff(np.unique(np.r_[0, marks] if times.size else grid.times))
            self.shortest = max(gaps.min(initial=np.inf), tuned.NEGLIGIBLE * grid.widths.max())
        placed = insertions(len(problem.flavours), grid, (), channels)
        steps = stepping.with_breakpoints(grid, self.breakpoints, self.is_rigid)
        if tol:
            steps, unknowns = stepping.resolved(steps, rate, signal, tol, self.is_rigid)
            problem = replace(problem, unknowns=problem.unknowns + unknowns)
            segment = self.segment(steps.refined(max(spare, 1 + problem.takes_turns)), SAMPLES)
        else:
            segment = look if steps is look.grid else self.segment(steps)
            energy = problem.energy_in(segment)
            energy = max(energy, problem.jump_rate(segment)) * bool(problem.on_wires)
            energy = max(energy, problem.exchanged_energy(segment))
            stepping.check_plain_steps(steps, energy * (not look.followed), signal)
        at = {int(segment.grid.nearest(grid.times[m])): gates for m, gates in placed.items()}
        segment = replace(segment, insertions=at, followed=look.followed)
        return self.completed(problem, segment), grid

    def _limit_steps(self, steps: float) -> None:
        if self.is_periodic:
            cure = "for so slow a drive, scan steady_state over its values"
            limits.at_most("The period", steps, limits.STEPS_IN_A_PERIOD, "steps", cure)
        cure = "shorten t_max, or for its end use steady_state"
        limits.at_most("This run", steps, limits.STEPS, "steps", cure)

    def follow_samples(self, times: Array) -> None:
        """Take the run's default length from any bath that is known only at some times.

        A run at fixed parameters also takes its step.
        """
        given = [x.times for x in self.start.baths if x.times is not None]
        if self.leads.functionals or not given:
            return
        step, before = float(given[0][1]), self.start.duration
        if self.t_max is None and not times.size:
            self.t_max = min(x[-1] for x in given) - before
        for bath in self.start.baths:
            bath.require_length(before + max(self.t_max or times.max(), 1e-6 * step))
        steps = (self.t_max or 0.5 * step) / step
        follows = self.dt is None and not times.size and (self.keeps_lead_times or not self.tol)
        if follows and abs(steps - round(steps)) < 1e-6:
            self.dt = step

    def _given_grid(self, times: Array, marks: Array, uneven: bool) -> Grid:
        """The grid of dt or of the functionals; or else one for a first look at the drives."""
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

    def completed(self, problem: Problem, segment: Segment) -> Problem:
        """Add `segment`, and all that the problem itself decides of its baths' options."""
        energy = scales.near_energy(problem, segment)
        problem = replace(
            problem,
            baths=(*self._weighted(problem, segment, energy), *problem.on_operators),
            segments=(*problem.segments, segment),
            scales=replace(problem.scales, energy=max(energy, problem.scales.energy)),
            largest_bond=self.options.max_bond if self.tol else None,
        )
        is_fitted_anew = self.options.method == "modes" and (self.tol or not self.earlier)
        if is_fitted_anew and (self.leads.leads or segment.is_endless):
            problem = self._with_horizons_of_leads(problem)
        return self._with_horizons_of_others(problem)

    def _weighted(self, problem: Problem, segment: Segment, energy: float) -> Iterator[Bath]:
        """The baths on wires, with options that weigh their modes for this impurity and drive."""
        # A power of two, so that nearby problems get the same bond.
        tau = 2.0 ** round(np.log2(tuned.TAU_RADIANS / energy)) if energy else np.inf
        for bath, driving in zip(problem.on_wires, segment.drivings):
            options = bath.options
            if self.earlier and not self.tol:
                options = replace(options, separate=options.separate or bool(driving))
            elif self.earlier or not bath.built:
                tau_cap, centre = min(tau, options.tau_cap), problem.scales.centre
                options = replace(options.driven(driving), tau_cap=tau_cap, centre=centre)
                if problem.has_plateau:
                    rate = scales.fastest_rate(problem, segment, np.inf)
                    rate = max(rate, policy.phase_per_step(True) / segment.grid.widths.max())
                    options = with_window(options, bath.reservoirs, rate, self.shortest, self.tol)
            yield replace(bath, options=options)

    def _with_horizon(self, bath: Bath, needed: float, is_least: bool) -> Bath:
        """A horizon that the user has given holds, unless the `needed` one `is_least`."""
        asked = max(self.options.horizon or 0.0, bath.options.horizon or 0.0)
        horizon = max(asked, needed) if is_least else asked or needed
        return replace(bath, options=replace(bath.options, horizon=horizon))

    def _with_horizons_of_leads(self, problem: Problem) -> Problem:
        found, baths = self._diagnosed(problem), list(problem.baths)
        for a, bath in ((a, x) for a, x in enumerate(problem.baths) if x.reservoirs):
            usual = default_horizon(problem.memo, bath.reservoirs, bath.options)
            needed = min(problem.duration, max(usual, found.horizon))
            baths[a] = self._with_horizon(bath, needed, bool(self.tol))
        return replace(problem, baths=tuple(baths), scales=found)

    def _with_horizons_of_others(self, problem: Problem) -> Problem:
        """Baths on operators remember a whole run, or as long as they or the leads need."""
        life, baths = problem.scales.relaxation, list(problem.on_wires)
        for bath in problem.on_operators:
            if (needed := problem.duration) == np.inf:
                usual = max(x.options.horizon or 0.0 for x in problem.on_wires)
                if (needed := bath.memory_time(usual)) > usual:
                    life = max(life, needed / tuned.LIFETIMES)
            is_least = bool(self.tol) or problem.segments[-1].is_endless
            baths.append(self._with_horizon(bath, needed, is_least))
        return replace(problem, baths=tuple(baths), scales=replace(problem.scales, relaxation=life))
