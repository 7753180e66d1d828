"""What `two_time` and `green_functions` return."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common import Array, checks
from .record import Record, Variable

_AXES = "time", "time_prime"


@dataclass(frozen=True, eq=False, repr=False)
class TwoTime(Record):
    """A correlator on a grid: `values[i, j]` belongs to t = `times[i]` and t' = `times[j]`."""

    times: Array
    values: Array
    error: float | None = None  # None at fixed parameters

    def plot(self, *, part: str = "real", ax: Any = None) -> Any:
        """Colour the "real" or "imag" part, or the "abs" value. Returns the axes."""
        return _plot(self.times, self.values, r"$\langle A(t) B(t') \rangle$", part, ax)

    def __repr__(self) -> str:
        return f"<TwoTime between {len(self.times)} times up to {self.times[-1]:g}>"

    def _labelled(self) -> tuple[dict[str, Variable], dict[str, Any]]:
        return {"correlator": (_AXES, self.values, self.error)}, dict.fromkeys(_AXES, self.times)


@dataclass(frozen=True, eq=False, repr=False)
class GreenFunctions(Record):
    """G^>(t, t') = -i <d(t) d^+(t')> and G^<(t, t') = i <d^+(t') d(t)>, indexed [t, t']."""

    times: Array
    greater: Array
    lesser: Array
    error: float | None = None  # of these two; None at fixed parameters

    @property
    def retarded(self) -> Array:
        """G^> - G^< for t >= t', and zero before."""
        return np.tril(self.greater - self.lesser)

    @property
    def keldysh(self) -> Array:
        return self.greater + self.lesser

    def plot(self, component: str = "retarded", *, part: str = "imag", ax: Any = None) -> Any:
        """Colour one component, as `TwoTime.plot` does."""
        symbols = {"greater": ">", "lesser": "<", "retarded": "R", "keldysh": "K"}
        checks.choice("component", component, symbols)
        title = f"$G^{symbols[component]}(t, t')$"
        return _plot(self.times, getattr(self, component), title, part, ax)

    def __repr__(self) -> str:
        return f"<GreenFunctions between {len(self.times)} times up to {self.times[-1]:g}>"

    def _labelled(self) -> tuple[dict[str, Variable], dict[str, Any]]:
        parts = {"greater": self.greater, "lesser": self.lesser}
        variables = {name: (_AXES, x, self.error) for name, x in parts.items()}
        return dict[str, Variable](variables), dict.fromkeys(_AXES, self.times)


def _plot(times: Array, values: Array, title: str, part: str, ax: Any) -> Any:
    checks.choice("part", part, ("real", "imag", "abs"))
    ax = checks.axes(ax)
    values = getattr(np, part)(values)
    top = abs(values).max() or 1.0
    signed = {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
    colours = {"cmap": "viridis"} if part == "abs" else signed
    mesh = ax.pcolormesh(times, times, values.T, shading="nearest", rasterized=True, **colours)
    ax.set(xlabel="t", ylabel="t'", aspect="equal", title=f"{part} {title}")
    ax.figure.colorbar(mesh, ax=ax)
    return ax
