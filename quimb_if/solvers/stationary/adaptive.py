"""Solving on small parts of large bonds, which grow from what the solution leaves unexplained."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...baths.modes.influence import transfer
from ...common import Array, tuned
from .equations import Blocks
from .krylov import StalledError
from .spaces import FlavourSpace, Subspace
from .system import System

_MOST_ROUNDS = 40


def solved(
    system: System,
    source: Blocks,
    shift: complex,
    goal: float,
    accuracy: float,
    guess: Blocks | None = None,
) -> tuple[System, Array, float]:
    """The system on grown parts, x with (L + shift) x = source, and the residual on those parts.

    `goal` is for that residual. A part grows until nothing outside it would change x by more than
    `accuracy` of its norm.
    """
    change = float(any(isinstance(space, Subspace) for space in system.spaces))
    for _ in range(_MOST_ROUNDS):
        vector = system.vector(source)
        # While the parts still grow, a rough solution shows where to.
        rough = max(goal, tuned.FINE * min(change, 0.1) * float(np.linalg.norm(vector)))
        start = None if guess is None else system.vector(guess)
        x, residual = system.solve(vector, shift, rough, start)
        if not change or not x.any():
            return system, x, residual
        spaces, change = _grown(system, x, shift, accuracy)
        guess = system.blocks(x)
        size, system = system.size, system if spaces is None else system.on(spaces)
        if system.size < (1 + tuned.NEGLIGIBLE) * size:
            change = 0.0
    raise StalledError(
        "The stationary equations did not converge, which happens where the truncated leads are "
        "unstable: try another max_bond or a shorter horizon, or use evolve"
    )


def _grown(
    system: System, x: Array, shift: complex, accuracy: float
) -> tuple[tuple[FlavourSpace, FlavourSpace] | None, float]:
    """The spaces with the directions that a step of the preconditioner adds, and their weight."""
    wanted, size = [], weight(system, x)
    for f, space in enumerate(system.spaces[: 2 - system.is_symmetric]):
        assert isinstance(space, Subspace)
        wide, outside = widened(system, x, f, space.remainder)
        wanted.append(directions(wide, wide.roughly(outside, shift), f))
    change = max(float(np.linalg.norm(x)) for each in wanted for x in each.values()) / size
    least = accuracy * size
    spaces = extended(system.spaces, wanted, least, tuned.NEW_STATES, together=system.neutral)
    is_same = [s.sizes for s in spaces] == [s.sizes for s in system.spaces]
    return None if is_same else spaces, change


def extended(
    spaces: tuple[Any, Any],
    columns: Sequence[dict[int, Array]],
    least: float,
    most: int | None = None,
    *,
    together: bool = True,
) -> tuple[FlavourSpace, FlavourSpace]:
    """Grow both parts. Two spins grow `together`, or their difference would act as a field."""
    first, second = spaces
    if not (first is second or (together and first.is_copy_of(second))):
        return first.grown(columns[0], least, most), second.grown(columns[1], least, most)
    joined = {q: np.hstack([each[q] for each in columns if q in each]) for q in columns[0]}
    grown = first.grown(joined, least, most)
    return grown, (grown if first is second else copy.copy(grown))


def weight(system: System, x: Array) -> float:
    """The norm of `x` where a bond is charged. At weak coupling the vacuum would dwarf that.

    At infinite temperature there is only the vacuum.
    """
    charged = [np.linalg.norm(x[at]) for key, (_, at) in system.pieces.items() if any(key)]
    return float(max(np.linalg.norm(charged), 1e-7 * np.linalg.norm(x)))


def widened(
    system: System, x: Array, flavour: int, maps: Callable[[int], Array]
) -> tuple[System, Array]:
    """Map `x` from each sector of one space to the same sector of that space's whole bond."""
    first, second = system.spaces
    wide = system.on((first, second.whole) if flavour else (first.whole, second))
    moved = np.zeros(wide.size, complex)
    targets = dict(zip(wide.keys, wide.matrices(moved)))
    for key, matrix in zip(system.keys, system.matrices(x)):
        targets[key][:] = matrix @ maps(key[1]).T if flavour else maps(key[0]) @ matrix
    return wide, moved


def directions(system: System, x: Array, flavour: int) -> dict[int, Array]:
    """For each charge of one bond, `x` as columns on it."""
    found: dict[int, list[Array]] = {}
    for key, (_, places) in system.pieces.items():
        piece = np.moveaxis(x[places], 1 + flavour, 0)
        found.setdefault(key[flavour], []).append(piece.reshape(len(piece), -1))
    return {charge: np.hstack(parts) for charge, parts in found.items()}


def carried_over(
    system: System, x: Array, spaces: tuple[FlavourSpace, FlavourSpace], accuracy: float
) -> tuple[tuple[FlavourSpace, FlavourSpace], Blocks]:
    """Carry `x` to other bonds, whose parts are grown to hold it."""
    embedded, used = [_embedded(system.spaces[0], spaces[0])] * 2, []
    if not all(first.is_copy_of(second) for first, second in (system.spaces, spaces)):
        embedded[1] = _embedded(system.spaces[1], spaces[1])
    for f, bases in enumerate(embedded):
        columns = directions(system, x, f).items()
        spans: Array = ((q, np.linalg.qr(y.T, "r")) for q, y in columns if bases[q].size)
        used.append({q: bases[q] @ triangle.T for q, triangle in spans})
    if isinstance(spaces[0], Subspace):
        needed = used[: 1 + (spaces[0] is not spaces[1])]
        spaces = extended(spaces, needed, accuracy * weight(system, x))
    pairs = zip(spaces, embedded)
    first, second = ({q: s.basis(q).conj().T @ y for q, y in each.items()} for s, each in pairs)
    return spaces, {(p, q): first[p] @ y @ second[q].T for (p, q), y in system.blocks(x).items()}


def _embedded(old: FlavourSpace, new: FlavourSpace) -> dict[int, Array]:
    """For each charge, the states of `old` as columns on the whole of `new`."""
    moved = sp.eye_array(1).tocsr()
    if old.generator and new.generator:
        moved = transfer(old.generator, new.generator)
    moved = sp.csr_array(moved * new.whole.gauge[:, None] / old.whole.gauge)
    rows, columns = new.whole.bond.charges, old.whole.bond.charges
    return {q: moved[rows == q][:, columns == q] @ old.basis(q) for q in old.sizes}
