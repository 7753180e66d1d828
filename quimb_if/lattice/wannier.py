"""Reading the `_hr.dat` of Wannier90.

It has a comment, the number of orbitals, the number of lattice vectors R, the degeneracy of each,
and then for each R in turn the rows `R1 R2 R3 m n Re Im`, which give H_mn(R).
"""

import re
from pathlib import Path

import numpy as np

from ..common import Array
from ..leads.table_file import number_in, text_of

Line = tuple[int, list[str]]  # its number in the file, and its words
_ROUNDING = 1e-4  # of the largest hopping; the files have six decimals


def read_hoppings(path: Path) -> tuple[Array, Array]:
    """The vectors R, and H(R) over its degeneracy. A fault of the file is named with its line."""
    numbered = enumerate(text_of(path).splitlines(), 1)
    lines = [(n, re.findall(r"[^\s,;|\"]+", re.split("[#!]", x)[0])) for n, x in numbered]
    lines = [line for line in lines if line[1]]
    start = next((k for k, (_, x) in enumerate(lines[:-1]) if " ".join(x).isdecimal()), None)
    if start is None:
        raise ValueError("no line has the number of orbitals, which follows the comment in line 1")
    rest = iter(lines[start:])
    (orbitals,), (count,) = (_counts(next(rest), 1, x) for x in ("orbitals", "lattice vectors"))
    degeneracies: list[int] = []
    while len(degeneracies) < count and (line := next(rest, None)):
        degeneracies += _counts(line, count - len(degeneracies), "times that each vector counts")
    numbers = [(line[0], _row(line, orbitals)) for line in rest]
    if len(numbers) != (size := count * orbitals**2):
        raise ValueError(
            f"it ends in line {lines[-1][0]} after {len(numbers)} rows, but {orbitals} orbitals "
            f"and {count} vectors need {size}: it is cut short, or rows were added or removed"
        )
    places, rows = map(np.array, zip(*numbers))
    return _assembled(places, rows, np.array(degeneracies), orbitals)


def _counts(line: Line, most: int, what: str) -> list[int]:
    number, words = line
    if len(words) > most or not all(word.isdecimal() and int(word) for word in words):
        raise ValueError(
            f"line {number} should have the number of {what}, in at most {most} positive "
            f"integers, but reads {' '.join(words)!r:.80}"
        )
    return list(map(int, words))


def _row(line: Line, orbitals: int) -> Array:
    number, words = line
    row = np.array(list(map(number_in, words)), complex).real
    if len(row) != 7 or not np.isfinite(row).all() or (row[:5] % 1).any():
        raise ValueError(
            f"line {number} should have the five integers R1 R2 R3 m n, and Re and Im with a "
            f"decimal point, but reads {' '.join(words)!r:.80}"
        )
    if not 1 <= row[3:5].min() <= row[3:5].max() <= orbitals:
        raise ValueError(f"line {number} has an orbital that is not among 1 to {orbitals}")
    return row


def _assembled(
    numbers: Array, rows: Array, degeneracies: Array, orbitals: int
) -> tuple[Array, Array]:
    """Put each row in its place, and check that H(k) is whole and Hermitian."""
    vectors, (m, n) = rows[:, :3].astype(int), rows[:, 3:5].astype(int).T - 1
    listed = list(map(tuple, vectors.tolist()))
    places = {vector: k for k, vector in enumerate(dict.fromkeys(listed))}
    own = np.array(list(map(places.get, listed)))
    is_first = np.zeros(len(rows), bool)
    is_first[np.unique((own * orbitals + m) * orbitals + n, return_index=True)[1]] = True
    if (wrong := ~is_first | (own >= len(degeneracies))).any():
        raise ValueError(f"line {numbers[wrong][0]} repeats an entry, or has a vector too many")
    # One more matrix, of zeros, stands for a vector that the file lacks.
    hoppings = np.zeros((len(places) + 1, orbitals, orbitals), complex)
    hoppings[own, m, n] = values = (rows[:, 5] + 1j * rows[:, 6]) / degeneracies[own]
    opposite = [places.get((-x, -y, -z), -1) for x, y, z in listed]
    misfits = abs(values - hoppings[opposite, n, m].conj())
    if misfits.max() > _ROUNDING * abs(values[vectors.any(axis=1) | (m != n)]).max(initial=0.0):
        raise ValueError(
            f"line {numbers[misfits.argmax()]} is not the conjugate of the entry for -R, n, m, so "
            "H(k) is not Hermitian: give both directions of each hopping, with equal degeneracies"
        )
    return np.array(list(places)), hoppings[:-1]
