"""What `bias_sweep` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common import Array, checks
from .record import Record, Variable, draw_band


@dataclass(frozen=True, eq=False, repr=False)
class BiasSweep(Record):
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
        ax = checks.axes(ax)
        order = np.argsort(self.biases)
        values, error = (getattr(self, name)[order] for name in (quantity, f"{quantity}_error"))
        draw_band(ax, self.biases[order], values, error, label=quantity)
        ax.set(xlabel="bias V", ylabel="dI/dV" if quantity == "conductance" else "current")
        return ax

    def __repr__(self) -> str:
        span = f"{self.biases.min():g} to {self.biases.max():g}"
        return f"<BiasSweep at {len(self.biases)} biases from {span}>"

    def _labelled(self) -> tuple[dict[str, Variable], dict[str, Any]]:
        variables: dict[str, Variable] = {
            "current": (("bias",), self.current, self.current_error),
            "conductance": (("bias",), self.conductance, self.conductance_error),
        }
        return variables, {"bias": self.biases}
