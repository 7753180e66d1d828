"""The bath of leads under method="modes"."""

from dataclasses import dataclass
from typing import Any

from ...common import warn
from ...leads.lead import present
from ...leads.quadrature import late_correlation
from ..band_bath import BandBath
from ..base import Bath, Memo, Place, Run, baths_of
from ..influence import Influence
from ..options import BuildOptions
from .build import built_generator
from .generator import Generator
from .influence import ModeInfluence

_LONG_TAU = 50.0  # radians of the impurity, from which a user's functional gets a warning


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
        if built and _is_built_with(built, options) and not run.numerics.derivatives:
            built.modes.report_misfit()
            return built
        derivatives = tuple(each[self.span] for each in run.numerics.derivatives)
        return built_generator(run.memo, self.reservoirs, options, derivatives)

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
        late = sum(late_correlation(r, generator.horizon) for r in set(present(self.reservoirs)))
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
    return BuildOptions(
        max_bond=generator.max_bond,
        horizon=generator.horizon,
        tau_cap=generator.tau,
        centre=generator.centre,
        separate=len(generator.modes.inputs) > 1,
    )


def _is_built_with(generator: Generator, options: BuildOptions) -> bool:
    names = "max_bond", "cutoff", "horizon"
    return (
        all(getattr(options, name) in (None, getattr(generator, name)) for name in names)
        and generator.is_separate >= options.separate
        and generator.tau <= options.tau_cap
    )


@baths_of.register
def _of_built(built: ModeInfluence, place: Place) -> list[Bath]:
    return [ModeBath.around(built)]
