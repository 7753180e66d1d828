"""The base of every result: its `settings`, and its values as labelled arrays."""

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ..accuracy.solution import Estimate
from ..common import Array, checks

Variable = tuple[tuple[str, ...], Array, Array | None]  # its axes, its values, and their error


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Record(ABC):
    """What a call returns."""

    settings: dict[str, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @abstractmethod
    def _labelled(self) -> tuple[dict[str, Variable], dict[str, Any]]:
        """The values that it holds, and the labels along each of their axes."""

    def to_xarray(self) -> Any:
        """The values that this result holds, with labelled axes and errors. It needs xarray.

        Returns
        -------
        An `xarray.Dataset`, whose attributes are the `settings`. Each variable has a partner such
        as `current_error`, which is NaN if no tolerance applied. netCDF has no complex numbers, so
        `rho`, for one, comes as `rho_real` and `rho_imag`.

        Examples
        --------
        >>> result.to_xarray().current.dims
        ('time', 'lead')
        """
        (variables, labels), data = self._labelled(), dict[str, Any]()
        for name, (axes, values, error) in variables.items():
            is_complex = np.iscomplexobj(values)
            parts = {"_real": values.real, "_imag": values.imag} if is_complex else {"": values}
            parts["_error"] = np.zeros(values.shape) + (np.nan if error is None else error)
            data |= {name + suffix: (axes, np.array(x)) for suffix, x in parts.items()}
        known = {name: x for name, x in self.settings.items() if x is not None}
        attrs = {k: json.dumps(x) if isinstance(x, list | dict) else x for k, x in known.items()}
        return checks.optional("xarray", "xarray").Dataset(data, labels, attrs)


def settings_from(
    estimate: Estimate, used: dict[str, Any], tol: float | None, gamma: float
) -> dict[str, Any]:
    """The numerical settings of a result, from those `used` by its finest run on the full bond."""
    if estimate.numerics.step_bond:  # a smaller bond has taken a yet shorter step
        used = used | {"dt": used["dt"] / 2}
    return used | ({"tol": tol, "errors": estimate.parts, "gamma": gamma or 1.0} if tol else {})


def draw_band(ax: Any, x: Array, values: Array, error: Any, *style: str, label: str) -> None:
    """Plot a curve, and its error as a band around it."""
    (line,) = ax.plot(x, values, *style, label=label)
    if error is not None and np.isfinite(error).all():
        ax.fill_between(x, values - error, values + error, color=line.get_color(), alpha=0.25, lw=0)
