"""What `bias_sweep` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common import checks
from ..common.checks import Array
from .studied import draw_band


@dataclass(frozen=True, eq=False, repr=False)
class BiasSweep:
    """The current out of the first lead and dI/dV at each of `biases`, with their errors.

    All are NaN at a point that failed.
    """

    biases: Array
    current: Array
    conductance: Array
    current_error: Array
    conductance_error: Array

    def plot(self, quantity: str = "conductance", *, ax: Any = None) -> Any:
        """Plot the "conductance" or the "current", with its error as a band. Returns the axes."""
        checks.choice("quantity", quantity, ("conductance", "current"))
        ax, order = (
            ax or checks.plotting().subplots(layout="constrained")[1],
            np.argsort(self.biases),
        )
        values, error = (getattr(self, name)[order] for name in (quantity, f"{quantity}_error"))
        draw_band(ax, self.biases[order], values, error, label=quantity)
        ax.set(xlabel="bias V", ylabel="dI/dV" if quantity == "conductance" else "current")
        return ax

    def __repr__(self) -> str:
        span = f"{self.biases.min():g} to {self.biases.max():g}"
        return f"<BiasSweep at {len(self.biases)} biases from {span}>"
