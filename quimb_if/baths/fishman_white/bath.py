"""The bath of leads under method="fishman-white"."""

from dataclasses import dataclass
from typing import Any

from ...common import tuned
from ..band_bath import BandBath
from ..base import Run
from ..influence import Influence
from .build import fishman_white_influence


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class CircuitBath(BandBath):
    """Leads whose functional is a truncated circuit, which is made anew for each grid."""

    def influence(self, run: Run) -> Influence:
        options = self.refined(run.numerics)
        return run.shared(fishman_white_influence, self.reservoirs, run.grid, run.driving, options)

    @property
    def keeps_bond(self) -> bool:
        return False

    @property
    def bond_cap(self) -> int:
        return tuned.LARGE_BOND

    def left_out(self, built: Any) -> float:
        """The weight that a circuit discards does not follow the error, but its bond does."""
        return len(built.widest_bond) ** -tuned.LOW_POWER * (built.discarded_weight > 1e-13)
