"""From a memory kernel to a few modes that carry it, balanced anew between any two steps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..common import Array, progress

_NOISE, _ROUNDING = 1e-9, 1e-13  # Hankel values: relative to the largest, and absolute


@dataclass(frozen=True, eq=False)
class Realisation:
    """K(m, n) = outputs[m] moves[m - 1] ... moves[n + 1] inputs[n], for m > n."""

    moves: Array  # (step, mode, mode)
    inputs: Array  # (step, mode, input)
    outputs: Array  # (step, output, mode)
    hankel: Array  # the largest weight that each mode has at any step, falling
    last_outputs: Array = None  # of the step after the last


def realise(column: Callable[[int], Array], steps: int, most: int | None = None) -> Realisation:
    """Find the modes of the first `steps` steps. `column(n)` is K(m, n) for m > n, as (m, out, in).

    Between two steps the modes are the singular vectors of the kernel from the past to the future,
    and there are at `most` so many.
    """
    _, outs, ins = (first := column(0)).shape
    future, roots, found = np.zeros(((len(first) + 1) * outs, 0)), np.zeros(0), []
    for step in progress.counted(range(steps), "memory kernel", steps):
        stacked = np.hstack([future[outs:] * roots, column(step).reshape(-1, ins)])
        u, values, vh = np.linalg.svd(stacked, full_matrices=False)
        kept = values > max(_NOISE * values[0], _ROUNDING)
        kept[most or len(kept) :] = False
        before, roots = roots, np.sqrt(values[kept])
        past = roots[:, None] * vh[kept]
        # A copy, since a view would keep the whole future of every step alive.
        outputs = future[:outs].copy()
        found.append((past[:, : len(before)] / before, past[:, len(before) :], outputs, roots))
        future = u[:, kept] * roots
    rank = max(len(roots) for *_, roots in found)
    shapes = (rank, rank), (rank, ins), (outs, rank), (rank,)
    moves, inputs, outputs, weights = (np.zeros((steps, *x), first.dtype) for x in shapes)
    for step, parts in enumerate(found):
        for whole, part in zip((moves, inputs, outputs, weights), parts):
            whole[step][tuple(map(slice, part.shape))] = part
    last = np.pad(future[:outs], ((0, 0), (0, rank - len(roots))))
    return Realisation(moves, inputs, outputs, abs(weights).max(axis=0, initial=0) ** 2, last)


def weighted(found: Realisation, wires: Array, memory: float) -> Realisation:
    """The first half of a mirrored kernel, balanced for an impurity that cannot follow fast modes.

    What a wire gives and takes at its steps, which `wires` lists, is taken to be correlated by
    `memory` ** distance.
    """
    (steps, rank, ports), count = found.inputs.shape, wires.max() + 1
    own = np.eye(count)[wires].repeat(ports, axis=1)
    inputs = np.tile(found.inputs, count) * own[:, None]
    outputs = np.tile(found.outputs.conj().mT, count) * own[:, None]
    # In the mirror image the future's Gramian is the past's, so one recursion gives both.
    moves, sources = np.r_[found.moves, found.moves[::-1].conj().mT], np.r_[inputs, outputs[::-1]]
    gramians, echo = np.zeros((2 * steps + 1, rank, rank), moves.dtype), 0 * inputs[0]
    for step, (move, source) in enumerate(zip(moves, sources)):
        echo = memory * move @ echo
        new = (echo + source / 2) @ source.conj().T
        gramians[step + 1] = move @ gramians[step] @ move.conj().T + new + new.conj().T
        echo = echo + source
    values, vectors = np.linalg.eigh(gramians * (1 - memory**count) / (1 + memory**count))
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    past, future = roots[: steps + 1], roots[: steps - 1 : -1]
    u, hankel, vh = np.linalg.svd(future.conj().mT @ past)
    scales = np.where(hankel > _NOISE * hankel.max(initial=0.0), hankel, np.inf)[:, None] ** -0.5
    into, back = (future @ u * scales).conj().mT[1:], (past @ vh.conj().mT * scales)[:-1]
    hankel = hankel.max(axis=0)
    hankel = hankel[hankel > 10 * _NOISE * hankel.max(initial=0.0)]
    return Realisation(into @ found.moves @ back, into @ found.inputs, found.outputs @ back, hankel)
