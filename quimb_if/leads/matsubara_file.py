"""The columns in which DMFT codes write a hybridisation on the imaginary axis."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..common import Array, checks
from .table_file import column, odd_line, read_rows, used_columns

LAYOUTS = {
    "columns": "omega_n, then Re and Im for each orbital",
    "iqist": "the orbital from 1, omega_n, Re, Im and perhaps two errors",
    "w2dynamics": "omega_n, then Re and Im for each orbital and spin",
    "edipack": "omega_n, Im, fitted Im, Re, fitted Re",
    "alps": "the step from 0, then Delta(tau) for each flavour",
}


def read_layout(
    path: str | os.PathLike[str], layout: str, beta: float | None, flavours: Sequence[str] | None
) -> tuple[Array, dict[Any, Array]]:
    """The frequencies, or for "alps" the times, and Delta by flavour."""
    checks.choice("layout", layout, LAYOUTS)
    if layout == "alps" and beta is None:
        raise ValueError("beta= is needed, since the file does not hold it")
    beta = None if beta is None else checks.positive("beta", beta)
    if Path(path).name.startswith("fit_weiss"):
        raise ValueError(
            "by its name it holds the Weiss field G0, and not Delta. Run EDIpack with "
            "CG_SCHEME=delta, which writes fit_delta*, or give Matsubara the array "
            "i omega_n + mu - eps - 1 / G0"
        )
    if line := odd_line(rows := read_rows(path)):
        raise ValueError(f"line {line} has another number of columns than the rest")
    parts = [column(rows, position, k) for k, position in enumerate(used_columns(rows))]
    # A complex column stands for its real and its imaginary part.
    table = np.array([x for each in parts for x in (each.real, each.imag)[: 1 + each.imag.any()]])
    _refuse_matrices(layout, table)
    fits = {"iqist": len(table) in (4, 6), "edipack": len(table) == 5, "alps": True}
    if not fits.get(layout, len(table) % 2):
        raise ValueError(f"it has {len(table)} columns, but should hold {LAYOUTS[layout]}")
    points, functions = table[0], table[1:-1:2] + 1j * table[2::2]
    if layout == "alps":
        if points[0] or not np.allclose(np.diff(points), points[-1] / max(len(points) - 1, 1), 0.1):
            raise ValueError(
                f"its first column does not count evenly; it should hold {LAYOUTS[layout]}"
            )
        points, functions = np.linspace(0, beta or 0, len(points)), table[1:]
    elif layout == "edipack":
        functions = [table[3] + 1j * table[1]]
    elif layout == "w2dynamics":  # it holds Delta(-i omega_n)
        functions = functions.conj()
    elif layout == "iqist":
        orbitals = [table[:, points == k + 1] for k in range(len(np.unique(points)))]
        if any(not x.size or not np.array_equal(x[1], orbitals[0][1]) for x in orbitals):
            raise ValueError(
                f"its orbitals do not share their frequencies; it should hold {LAYOUTS[layout]}"
            )
        points, functions = orbitals[0][1], [x[2] + 1j * x[3] for x in orbitals]
        # Up to iQIST 0.6.0 the last two columns hold spin down. Errors are never negative.
        if len(table) == 6 and table[5].sum() < 0:
            functions += [x[4] + 1j * x[5] for x in orbitals]
    names = _names(layout, len(functions)) if flavours is None else checks.flavour_names(flavours)
    if len(names) != len(functions):
        raise ValueError(f"flavours lists {len(names)} names, for {len(functions)} functions")
    return points, dict(zip(names, functions))


def _refuse_matrices(layout: str, table: Array) -> None:
    """Refuse a file with off-diagonal entries, which has a line with row and column for each."""
    if len(table) != 5 or layout not in ("alps", "w2dynamics"):
        return
    indices = table[1:3] if layout == "alps" else table[:2]
    if (indices == indices.round()).all() and indices.min() >= 0:
        raise ValueError(
            "it holds a matrix, with a row and a column in each line, which this layout does not "
            "read. Load it with numpy, and give Matsubara or Matsubara.from_tau an array of shape "
            "(n, k, k)"
        )


def _names(layout: str, count: int) -> Sequence[Any]:
    if layout == "columns" or count % 2:
        return range(count)
    stems = [f"{chr(ord('a') + k)}_" * (count > 2) for k in range(count // 2)]
    if layout == "iqist":
        return [stem + spin for spin in ("up", "down") for stem in stems]
    spins = ("down", "up") if layout == "w2dynamics" else ("up", "down")
    return [stem + spin for stem in stems for spin in spins]
