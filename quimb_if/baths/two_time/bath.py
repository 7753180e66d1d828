"""The bath of a `TwoTimeLead`, and the error that its samples leave open."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...accuracy.axes import Axis
from ...accuracy.numerics import Numerics
from ...common import Array, tuned
from ..base import Bath, Place, Run, baths_of
from ..influence import Influence
from .influence import two_time_influence, two_time_modes
from .lead import TwoTimeLead, extends, require_length


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class TwoTimeBath(Bath):
    """A bath whose modes are made for all segments together, since a step must know its future."""

    lead: TwoTimeLead

    looks_ahead = True
    powers = tuned.WARY_POWER, tuned.WARY_POWER  # no states are folded into its bond
    mismatch = (
        "initial had another TwoTimeLead than this run. Its clock does not restart: pass the same "
        "one, or one that goes on from it on the same grid"
    )

    def influence(self, run: Run) -> Influence:
        widths = tuple(np.concatenate([x.widths for x in run.grids]).tolist())
        is_thinned = bool(run.numerics.rung(SamplesAxis.name))
        modes = run.memo(two_time_modes, self.lead, widths, is_thinned)
        first = sum(x.steps for x in run.grids[: run.segment])
        steps, options = range(first, first + run.grid.steps), self.refined(run.numerics)
        return run.shared(two_time_influence, modes, run.duration, options, steps, run.counting)

    @property
    def gamma(self) -> float:
        return self.lead._gamma

    @property
    def times(self) -> Array:
        return self.lead.times

    def require_length(self, duration: float) -> None:
        require_length(self.lead, duration)

    @property
    def axes(self) -> tuple[Callable[..., Any], ...]:
        return (SamplesAxis,)

    @property
    def bond_cap(self) -> int:
        return tuned.LARGEST_BOND // 2

    def renewed(self, now: Any) -> Bath | None:
        return replace(self, lead=now.lead) if extends(now.lead, self.lead) else None


@baths_of.register
def _of_lead(lead: TwoTimeLead, place: Place) -> list[Bath]:
    if place.options.method != "modes":
        raise ValueError("A TwoTimeLead needs method='modes'")
    bath = TwoTimeBath(lead=lead, entry=place.entry, first_lead=place.first_lead)
    return [replace(bath, flavour=f, options=place.options) for f in place.served(lead.flavours)]


class SamplesAxis(Axis):
    """A third of the change when the lead does without every other one of its times.

    Smooth data would allow a fifteenth, but a wide band has a cusp at equal times.
    """

    name, turn = "samples", 1
    limit = "The grid of a TwoTimeLead does not resolve it: give it more times"

    def error(self, numerics: Numerics) -> Array:
        cheap = self.runs.on_cheapest_bond(numerics)
        return abs(self.runs.values(cheap) - self.runs.values(cheap.moved(self.name, 1))) / 3
