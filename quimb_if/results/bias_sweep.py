"""What `bias_sweep` and `stability_diagram` return."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..accuracy.solution import largest
from ..common import Array, checks
from .record import Record, Variable, draw_band

MAP_FLOOR = 1e-4  # of a map's largest value: no pixel needs a smaller error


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
        return _on_axes(self, "bias"), {"bias": self.biases}


@dataclass(frozen=True, eq=False, repr=False)
class StabilityDiagram(Record):
    """The `current` out of the first lead and the `conductance`, shaped (`gates`, `biases`).

    `current_error` and `conductance_error` go with them. All are NaN at a pixel that failed.
    """

    gates: Array
    biases: Array
    current: Array
    conductance: Array
    current_error: Array
    conductance_error: Array

    def plot(self, quantity: str = "conductance", *, log: bool = False, ax: Any = None) -> Any:
        """Draw the "conductance" or the "current" in colour. Returns the axes.

        With `log` the colour shows the magnitude, over the four decades that a map resolves.
        """
        checks.choice("quantity", quantity, ("conductance", "current"))
        ax, across, up = checks.axes(ax), np.argsort(self.gates), np.argsort(self.biases)
        values = getattr(self, quantity)[across][:, up].T
        top = largest(values) or 1.0
        style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
        label = "dI/dV" if quantity == "conductance" else "current"
        if log:
            values, label = np.maximum(abs(values), MAP_FLOOR * top), f"|{label}|"
            style = {"norm": "log"}
        mesh = ax.pcolormesh(
            self.gates[across], self.biases[up], values, shading="nearest", **style
        )
        ax.figure.colorbar(mesh, ax=ax, label=label)
        ax.set(xlabel="gate", ylabel="bias V")
        return ax

    def __repr__(self) -> str:
        return f"<StabilityDiagram of {len(self.gates)} gates and {len(self.biases)} biases>"

    def _labelled(self) -> tuple[dict[str, Variable], dict[str, Any]]:
        return _on_axes(self, "gate", "bias"), {"gate": self.gates, "bias": self.biases}


def _on_axes(result: Any, *axes: str) -> dict[str, Variable]:
    names = "current", "conductance"
    return {x: (axes, getattr(result, x), getattr(result, f"{x}_error")) for x in names}
