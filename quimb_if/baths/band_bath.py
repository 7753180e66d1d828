"""What the baths of `Lead`s share in real time, whichever builder makes their functional."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..accuracy.axes import Axis
from ..accuracy.numerics import Numerics
from ..accuracy.solution import largest
from ..common import Array, tuned, warn
from ..leads.lead import present
from ..leads.matsubara import CONTINUATION
from ..leads.smooth_band import RIVALS
from .base import Bath, Run


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BandBath(Bath):
    """Leads with a band and a filling each. A band may be only a fit to Matsubara data."""

    @property
    def is_fitted(self) -> bool:
        return any(r.band.as_rival(1) != r.band for r in present(self.reservoirs))

    @property
    def axes(self) -> tuple[Callable[..., Any], ...]:
        return (ContinuationAxis,) * self.is_fitted

    def at(self, numerics: Numerics) -> Bath:
        if not ((rival := numerics.rung(ContinuationAxis.name)) and self.is_fitted):
            return self
        others = tuple(r and replace(r, band=r.band.as_rival(rival)) for r in self.reservoirs)
        return replace(self, reservoirs=others, built=None)

    def check_plain(self, influence: Any, run: Run, gamma: float, energy: float) -> None:
        if self.is_fitted:
            warn(CONTINUATION)


class ContinuationAxis(Axis):
    """The spread over bands on the real axis that all fit the same Matsubara data."""

    name, turn = "data", 8
    limit = (
        "Many bands fit the same Matsubara data, and differ by that much: use equilibrium, or give "
        "Delta on the real axis"
    )

    def error(self, numerics: Numerics) -> Array:
        """The spread of the output over the rival bands."""
        runs, best = self.runs, self.runs.coarse(numerics)
        changes = []
        for rival in range(1, 1 + RIVALS):
            # Sharp peaks may be unstable on one bond, so the next smaller ones are tried too.
            for bond in [x for x in runs.bonds if x <= (best.bond or 0)][:-4:-1]:
                with suppress(ArithmeticError):
                    ours = replace(best, bond=bond)
                    theirs = ours.moved(self.name, rival)
                    changes.append(abs(runs.values(theirs) - runs.values(ours)))
                    break
        if not changes:
            return np.inf
        # Where both rivals happen to cross the smoothest band, a third one would not.
        spread = tuned.RIVAL_MARGIN / tuned.RIVAL_SHARE * np.max(changes, axis=0)
        return np.fmax(spread, largest(spread) / 2)
