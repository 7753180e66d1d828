"""Reading a table of numbers from a text file as people save it, and a band from that table."""

import codecs
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..common import Array, checks, limits
from .lookalikes import refuse_imaginary_time, refuse_matsubara, refuse_swapped

MAX_BYTES = 100_000_000

_COMMENT = re.compile(r"(#|!|%|//).*")
_MISSING = re.compile(r"#(DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?)|\b(n/a|N/A|NA|null|None)\b")
_BRACKETED = re.compile(r"\(([^()]*)\)")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)|(?<=\d)(?=[+-]\d{3}$)")
_COMMA_NUMBER = re.compile(r"[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?")
_UNSIGNED = re.compile(r"[\d.]+([eE][+-]?\d+)?")
_STARTS_AS_NUMBER = re.compile(r"""[\s,;|"'(]*[+-]?[.,]?\d""")

Row = tuple[int, list[complex | None]]  # line number and cells; None is no number
NOISE_FLOOR = 1e-2  # wrong-signed values up to this share of the peak are noise

QUANTITIES = {
    "gamma": "gamma = -2 Im Delta",
    "-imag": "-Im Delta",
    "imag": "Im Delta",
    "delta": "Delta, complex or as a real and an imaginary column",
}
_TO_GAMMA = {"gamma": 1.0, "-imag": 2.0, "imag": -2.0, "delta": -2.0}


def read_rows(path: str | os.PathLike[str]) -> list[Row]:
    return _rows(text_of(Path(path)))


def text_of(path: Path) -> str:
    """The text of a table's file, which is refused if it is too large or no text."""
    too_large = f"larger than the limit of {MAX_BYTES / 1e6:g} MB: keep fewer rows or columns"
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(too_large)
    with path.open("rb") as file:
        raw = file.read(MAX_BYTES + 1)  # a pipe has no size to check
    if len(raw) > MAX_BYTES:
        raise ValueError(too_large)
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw:
        raise ValueError("this is a binary file: export the table as text or CSV")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _rows(text: str) -> list[Row]:
    """The numeric rows, without the titles above them."""
    filled = sum(1 for line in text.splitlines() if line.strip())
    limits.at_most("it", filled, limits.POINTS, "lines", "keep fewer of them")
    text = _MISSING.sub("nan", unicodedata.normalize("NFKC", text))
    text = text.replace("\u2212", "-").replace("\ufeff", "").replace("\x1a", "")
    uncommented = enumerate((_COMMENT.sub("", line) for line in text.splitlines()), 1)
    lines = [(number, _BRACKETED.sub(_as_one_word, line)) for number, line in uncommented]
    lines = [(number, line) for number, line in lines if line.strip(" \t\xa0,;|\"'")]
    numeric = [line for _, line in lines if _STARTS_AS_NUMBER.match(line)]
    separator = _separator(numeric[len(numeric) // 2 :])
    rows = [(n, [number_in(cell) for cell in _cells(line, separator)]) for n, line in lines]
    counts = [sum(cell is not None for cell in cells) for _, cells in rows]
    if not any(count >= 2 for count in counts):
        raise ValueError("found no rows of two or more numbers")
    usual = max(2, int(np.median([count for count in counts if count >= 2])))
    width = np.median([len(cells) for (_, cells), count in zip(rows, counts) if count >= usual])
    # A title may hold numbers too, as in "U = 2.0 beta = 50".
    full = (i for i, count in enumerate(counts) if count >= usual)
    first = next(
        i for i in full if len(rows[i][1]) <= width or _STARTS_AS_NUMBER.match(lines[i][1])
    )
    # A damaged first row must be reported, not taken for a title such as "beta 50".
    while first and len(cells := rows[first - 1][1]) == len(rows[first][1]):
        leading = next(a for a, b in zip(cells, rows[first][1]) if b is not None)
        starts_so = counts[first - 1] and _STARTS_AS_NUMBER.match(lines[first - 1][1])
        leads_with_number = leading is not None or bool(starts_so)
        if not leads_with_number and counts[first - 1] < max(2, usual - 1):
            break
        first -= 1
    _refuse_mixed_marks([x for x, count in zip(lines[first:], counts[first:]) if count], separator)
    # Lines without any number are repeated headers and footers.
    return [row for row, count in zip(rows[first:], counts[first:]) if count]


def _refuse_mixed_marks(lines: list[tuple[int, str]], separator: str | None) -> None:
    """Refuse numbers with both marks, where one of the two would have to group thousands."""
    comma = re.compile(r'"[^",]*\d,\d[^"]*"' if separator == "," else r"\d,\d")
    point = re.compile(r"\d\.\d")
    found = [next((n for n, line in lines if mark.search(line)), None) for mark in (comma, point)]
    if None not in found:
        raise ValueError(
            f"line {found[0]} has a comma within a number and line {found[1]} a point: use one "
            "decimal mark, and no separator for thousands"
        )


def _as_one_word(match: re.Match[str]) -> str:
    """Python's (1 - 2j) and Fortran's (1, -2) become 1-2j, and a spreadsheet's (0.5) is -0.5."""
    inside = match[1].replace(" ", "")
    if _UNSIGNED.fullmatch(inside):
        return f"-{inside}"
    if inside.count(",") == 1 and not inside.endswith(("j", "i")):
        real, imag = inside.split(",")
        return f"{real}{'' if imag.startswith(('+', '-')) else '+'}{imag}j"
    return inside


def _separator(lines: list[str]) -> str | None:
    """The separator of cells; None for white space. Any other comma is a decimal comma."""
    for separator in ";|":
        if lines and all(separator in line for line in lines):
            return separator
    if not any("," in line for line in lines):
        return "\t" if lines and all("\t" in x and " " not in x for x in lines) else None
    words = [line.replace('"', "").split() for line in lines]
    if all(len(row) > 1 and all(map(_COMMA_NUMBER.fullmatch, row)) for row in words):
        return None
    return "\t" if all("\t" in line.strip() and ",\t" not in line for line in lines) else ","


def _cells(line: str, separator: str | None) -> list[str]:
    line = re.sub(r'"([^"]*)"', lambda quoted: quoted[1].replace(",", "."), line)
    if separator != ",":
        line = line.replace(",", ".")
    return line.split(separator)


def number_in(cell: str) -> complex | None:
    """The number that a cell holds, as Python, Fortran or a spreadsheet writes it."""
    cell = cell.strip().strip("'")
    if cell.endswith("-") and _UNSIGNED.fullmatch(cell[:-1]):
        cell = f"-{cell[:-1]}"
    try:
        return float(cell)
    except ValueError:
        pass
    try:
        return complex(re.sub(r"i$", "j", _FORTRAN_EXPONENT.sub("e", cell)))
    except ValueError:
        return None


def used_columns(rows: list[Row]) -> list[int]:
    width = max(len(cells) for _, cells in rows)
    return [k for k in range(width) if any(k < len(c) and c[k] is not None for _, c in rows)]


def odd_line(rows: list[Row]) -> int | None:
    counts = [sum(cell is not None for cell in cells) for _, cells in rows]
    usual = sorted(counts)[len(counts) // 2]
    return next((line for (line, _), count in zip(rows, counts) if count != usual), None)


def column(rows: list[Row], position: int, name: int) -> Array:
    values = np.array([c[position] if position < len(c) else None for _, c in rows], complex)
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        raise ValueError(
            f"line {rows[bad[0]][0]} has no finite number in column {name}: mend or remove it"
        )
    return values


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
