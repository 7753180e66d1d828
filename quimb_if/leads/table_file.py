"""Reading a hybridisation on the real axis from a table."""

import os
from collections.abc import Sequence

import numpy as np

from ..common import Array, checks
from .lookalikes import refuse_imaginary_time, refuse_matsubara, refuse_swapped
from .table_text import Row, column, odd_line, read_rows, used_columns

NOISE_FLOOR = 1e-2  # wrong-signed values up to this share of the peak are noise

QUANTITIES = {
    "gamma": "gamma = -2 Im Delta",
    "-imag": "-Im Delta",
    "imag": "Im Delta",
    "delta": "Delta, complex or as a real and an imaginary column",
}
_TO_GAMMA = {"gamma": 1.0, "-imag": 2.0, "imag": -2.0, "delta": -2.0}


def read_table(
    path: str | os.PathLike[str], quantity: str | None, columns: Sequence[int] | None
) -> tuple[Array, Array]:
    """omega and gamma from the file at `path`."""
    if quantity not in QUANTITIES:
        choices = "; ".join(f"{name!r} for {meaning}" for name, meaning in QUANTITIES.items())
        raise ValueError(
            f"quantity= must say what the file holds, since a factor of 2 cannot be guessed: "
            f"{choices}. Got {quantity!r}"
        )
    try:
        rows = read_rows(path)
        omega, values = _pick(rows, quantity, columns)
        refuse_matsubara(omega, _TO_GAMMA[quantity] * values, one_sided=True)
        refuse_imaginary_time(omega, _TO_GAMMA[quantity] * values)
        return omega, _without_noise(rows, _TO_GAMMA[quantity] * values, quantity)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _pick(rows: list[Row], quantity: str, columns: Sequence[int] | None) -> tuple[Array, Array]:
    """omega and the real values (for "delta", the imaginary part) from the chosen columns."""
    used = used_columns(rows)
    allowed = (2, 3) if quantity == "delta" else (2,)
    if columns is None:
        if len(used) not in allowed:
            if line := odd_line(rows):
                raise ValueError(f"line {line} has another number of columns than the rest")
            raise ValueError(
                f"it has {len(used)} columns: choose omega and the value with columns=, "
                "counting from 0, such as columns=(0, 2)"
            )
        columns = range(len(used))
    if np.ndim(columns) != 1 or len(columns) not in allowed:
        raise ValueError(f"columns must list omega and then the value, got {columns!r}")
    if max(checks.count("columns", k, least=0) for k in columns) >= len(used):
        raise ValueError(f"columns={columns!r}, but the file's columns are 0 to {len(used) - 1}")
    omega, *others = (column(rows, used[k], k) for k in columns)
    for place, values in list(enumerate(others, 1))[::-1]:
        axis, rest = columns[place], [*columns[:place], *columns[place + 1 :]]
        orders = f"{(axis, *rest)} if Re comes before Im, or else {(axis, *rest[::-1])}"
        refuse_swapped(omega, values, f"pass columns={orders if rest[1:] else (axis, *rest)}")
    values = others[-1]
    if omega.imag.any():
        raise ValueError("its frequencies are complex, but the real axis is needed")
    if quantity == "delta" and len(columns) == 2:
        if not values.imag.any():
            raise ValueError(
                "quantity='delta' needs a complex column, or a real and an imaginary one; "
                "for Im Delta alone use quantity='imag'"
            )
        return omega.real, values.imag
    if values.imag.any():
        raise ValueError("its values are complex: use quantity='delta' with two columns")
    return omega.real, values.real


def _without_noise(rows: list[Row], gamma: Array, quantity: str) -> Array:
    if gamma.min() < -NOISE_FLOOR * gamma.max():
        raise ValueError(
            f"with quantity={quantity!r}, line {rows[gamma.argmin()][0]} gives a negative gamma "
            f"({gamma.min():g}, against a peak of {gamma.max():g}), too large for noise: check "
            "the sign convention in quantity=, and columns="
        )
    return np.maximum(gamma, 0.0)
