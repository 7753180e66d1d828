"""The bath of leads under method="modes", and the choice of its horizon and its weights."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...accuracy import policy
from ...accuracy.numerics import Numerics
from ...common import COMPLEX_BYTES, available_bytes, require_memory, tuned, warn
from ...leads.endless import Window
from ...leads.lead import Reservoirs, present
from ...leads.quadrature import late_correlation
from ...leads.weak_spots import lasting_memory
from ..band_bath import BandBath
from ..base import Bath, Memo, Place, Run, baths_of
from ..influence import Influence
from ..options import BuildOptions
from .fit import Derivative, Modes, fit_modes
from .generator import Generator
from .influence import ModeInfluence
from .quanta import LeadQuanta

_WORK_MATRICES = 8  # of bond x bond numbers, for the exponential and the state
_LONG_TAU = 50.0  # radians of the impurity, from which a user's functional gets a warning


def default_horizon(memo: Memo, reservoirs: Reservoirs, options: BuildOptions) -> float:
    """A fixed multiple of 1 / Gamma, at the strongest coupling that any drive reaches."""
    scale = options.strength * memo.scale(reservoirs)
    return tuned.HORIZON / scale if scale else np.inf


def fitted_modes(memo: Memo, *arguments: Any) -> Modes:
    """Call `fit_modes` once for all runs, and report its misfit to each of them."""
    (modes := memo(fit_modes, *arguments)).report_misfit()
    return modes


def _modes(
    memo: Memo,
    reservoirs: Reservoirs,
    options: BuildOptions,
    derivatives: tuple[Derivative, ...],
    is_fine: bool,
) -> Modes:
    separate = options.separate and len(present(reservoirs)) > 1
    window = Window(options.centre, options.reach) if options.reach else None
    return fitted_modes(memo, reservoirs, options.horizon, separate, derivatives, is_fine, window)


def with_window(
    options: BuildOptions, reservoirs: Reservoirs, energy: float, time: float, tol: float | None
) -> BuildOptions:
    """Let the window of any endless bands reach well beyond their own features.

    It must also hold the impurity's `energy`, and its own echo must be over within `time`.
    """
    if not (endless := [r for r in present(reservoirs) if r.plateau]):
        return options
    width = options.strength * sum(r.plateau for r in endless) / 2
    marks = (x for r in endless for x in r.features(width, 1e-2))
    own = max((abs(x - options.centre) + 2 * sharp for x, sharp in marks), default=0.0)
    reach = policy.window(tol) * max(width + max(energy, own), tuned.WINDOW / time)
    # In steps, so that nearby problems share their fit.
    return replace(options, reach=max(2 ** float(np.ceil(2 * np.log2(reach)) / 2), options.reach))


def built_generator(
    memo: Memo,
    reservoirs: Reservoirs,
    options: BuildOptions,
    derivatives: tuple[Derivative, ...] = (),
    is_fine: bool = False,
) -> Generator:
    """Fit the modes and choose the bond's states. `options` must have a horizon."""
    if options.max_bond is not None:
        _check_size(options.max_bond, reservoirs)
    modes = _modes(memo, reservoirs, options, derivatives, is_fine)
    options = replace(options, separate=len(modes.inputs) > 1)
    return memo(_truncated, reservoirs, modes, options, default_horizon(memo, reservoirs, options))


def lasting_memories(memo: Memo, generators: Iterable[Generator]) -> list[str]:
    """The reasons why these converge badly with the bond, if they do."""
    baths = dict.fromkeys((g.reservoirs, g.horizon) for g in generators if not g.is_complete)
    found = (
        memo(lasting_memory, tuple(present(x)), horizon, memo.scale(x)) for x, horizon in baths
    )
    return list(filter(None, found))


def _truncated(
    reservoirs: Reservoirs, modes: Modes, options: BuildOptions, usual: float
) -> Generator:
    """Choose tau and the rate of the fold, and truncate the modes' Fock space."""
    horizon = options.horizon or usual
    share = float(np.interp(horizon / usual, [1 / 4, 1], [tuned.TAU, tuned.LONG_TAU]))
    tau = min(_tau(modes, share, horizon, options.strength), options.tau_cap)
    limit = int(np.sqrt(available_bytes() / COMPLEX_BYTES / _WORK_MATRICES)) + 2
    size = options.max_bond or limit, options.cutoff_or(1e-3, 1e-14)
    rate = tuned.FOLD_RATE * share / tau
    generator = Generator.truncated(reservoirs, modes, horizon, tau, *size, rate, options.centre)
    if options.max_bond is not None:
        return generator
    if len(generator.bond) > 0.9 * limit:
        _check_size(limit, ())
    return replace(generator, max_bond=len(generator.bond))


def warn_of_memory(reasons: Iterable[str]) -> None:
    for reason in dict.fromkeys(reasons):
        warn(
            f"The influence functional converges badly here, because {reason}, so the lead's "
            "memory does not fade. Errors of some percent can persist at a large max_bond: "
            "check with tol=, or keep the run short"
        )


def _tau(modes: Modes, share: float, horizon: float, strength: float) -> float:
    """The time over which a mode acts, which turns its Hankel value into a weight."""
    if not modes.rate or not strength:
        return horizon
    # At weak coupling the run ends before the coupling's own time.
    return float(min(share / modes.rate, tuned.TAU_CAP * strength * horizon))


def _check_size(max_bond: int, reservoirs: Reservoirs) -> None:
    levels = [reservoir.band.levels() for reservoir in present(reservoirs)]
    if levels and all(each is not None for each in levels):
        max_bond = min(max_bond, 4 ** sum(len(each[0]) for each in levels if each))
    entries = _WORK_MATRICES * float(max_bond) ** 2
    require_memory(entries, f"A bond of {max_bond}", "Lower max_bond, or raise cutoff")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ModeBath(BandBath):
    """Leads as a few damped modes, whose heaviest Fock states make the bond."""

    is_stationary = True

    @classmethod
    def around(cls, built: ModeInfluence, **place: Any) -> "ModeBath":
        """The bath of a functional that has been built already."""
        g = built.generator
        return cls(reservoirs=g.reservoirs, options=_options_of(g), built=built, **place)

    def generator(self, run: Run) -> Generator:
        options, built = self.refined(run.numerics), self.built and self.built.generator
        derivatives, is_fine = self._fitted_for(run.numerics)
        if built and _is_built_with(built, options) and not (derivatives or is_fine):
            built.modes.report_misfit()
            return built
        return built_generator(run.memo, self.reservoirs, options, derivatives, is_fine)

    def _fitted_for(self, numerics: Numerics) -> tuple[tuple[Derivative, ...], bool]:
        return tuple(each[self.span] for each in numerics.derivatives), bool(numerics.rung("fit"))

    def quanta(self, run: Run, gamma: float) -> LeadQuanta | None:
        """A weak bath is weighed as a stronger one, or no state would hold its cotunnelling."""
        options, more = self.refined(run.numerics), self._fitted_for(run.numerics)
        modes = _modes(run.memo, self.reservoirs, options, *more)
        share = np.clip(run.memo.scale(self.reservoirs) / gamma, tuned.WEAKEST_LEAD, 1)
        weight = tuned.JOINT_WEIGHT * share
        if not modes.hankel.size:
            return None
        return run.memo(LeadQuanta, self.reservoirs, self.first_lead, modes, weight)

    def influence(self, run: Run) -> Influence:
        if self.built and run.is_as_given:
            return self.built
        past = run.past[0].ending(run.past[1]) if run.past else (None, 0.0)
        generator = run.generator or self.generator(run)
        return run.shared(ModeInfluence, generator, run.grid, run.driving, *past, run.counting)

    @property
    def used_options(self) -> BuildOptions:
        return _options_of(self.built.generator)

    def memory_beyond(self, generator: Any, memo: Memo, gamma: float) -> float:
        distinct = set(present(self.reservoirs))
        late = sum(memo(late_correlation, r, generator.horizon) for r in distinct)
        return late / (memo.scale(self.reservoirs) or 1.0)

    def check_plain(self, influence: Any, run: Run, gamma: float, energy: float) -> None:
        """Warn of a horizon or a tau that does not suit this run."""
        super().check_plain(influence, run, gamma, energy)
        generator, duration = influence.generator, run.duration
        if not (scale := run.memo.scale(self.reservoirs)):
            return
        horizon = generator.horizon
        if run.grids[1:]:
            if horizon < min(10 / scale, duration / 1.001) and not generator.is_complete:
                warn(
                    f"This continuation runs to {duration:g} in all, but the leads' memory was "
                    f"fitted only up to {horizon:g}: give the first run horizon={duration:g}, or "
                    "pass tol="
                )
        elif horizon < 0.1 * min(duration, 1 / scale):
            warn(
                f"horizon={horizon:g} is so short that the lead has lost its memory, and with it "
                f"its effect: leave it out, or give at least {min(duration, 5 / scale):.2g}"
            )
        elif generator.tau * energy > _LONG_TAU and not generator.is_complete:
            warn(
                "This influence functional was built for exchanges that last "
                f"tau={generator.tau:.2g}, too long for this impurity's energies, so its bond "
                "holds the wrong states: pass the Lead itself, or give it a much larger max_bond"
            )


def _options_of(generator: Generator) -> BuildOptions:
    """The options that build this generator again."""
    size = BuildOptions(max_bond=generator.max_bond, horizon=generator.horizon)
    separate = len(generator.modes.inputs) > 1
    size = replace(size, reach=generator.modes.reach)
    return replace(size, tau_cap=generator.tau, centre=generator.centre, separate=separate)


def _is_built_with(generator: Generator, options: BuildOptions) -> bool:
    names = "max_bond", "cutoff", "horizon"
    alike = all(getattr(options, name) in (None, getattr(generator, name)) for name in names)
    alike &= options.reach == generator.modes.reach
    return alike and generator.is_separate >= options.separate and generator.tau <= options.tau_cap


@baths_of.register
def _of_built(built: ModeInfluence, place: Place) -> list[Bath]:
    return [ModeBath.around(built)]
