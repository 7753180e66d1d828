"""Running a circuit on a chain of U(1) blocks, with every gate at the orthogonality centre."""

import numpy as np
from quimb.utils import progbar as progress

from ...common.checks import Array
from .. import blocks
from ..blocks import Blocks, Truncation
from .circuit import Circuit


def apply_gate(
    first: Blocks, second: Blocks, gate: Array, truncation: Truncation
) -> tuple[Blocks, Blocks, float]:
    """Apply a Givens gate to two modes, and leave the centre on the second.

    A block's label counts the particles to its left.
    """
    rows = {q: block.shape[0] for (q, _), block in first.items()}
    columns = {q + n: block.shape[2] for (q, n), block in second.items()}
    middles = {q + n for q in rows for n in (0, 1)} & {q - n for q in columns for n in (0, 1)}
    pairs = {
        q: np.zeros(
            (rows.get(q, 0) + rows.get(q - 1, 0), columns.get(q, 0) + columns.get(q + 1, 0)),
            complex,
        )
        for q in middles
    }

    def part(q: int, n: int, m: int) -> Array:
        """The view for q particles to the left, and n and m in the two modes."""
        row, column = rows.get(q + n, 0), columns.get(q + n, 0)
        pair = pairs[q + n][row:] if n else pairs[q + n][:row]
        return pair[:, column:] if m else pair[:, :column]

    for (q, n), left in first.items():
        for m in (0, 1):
            if (right := second.get((q + n, m))) is None:
                continue
            product = left[:, 0] @ right[:, 0]
            if n == m:
                part(q, n, m)[:] = product
            else:
                part(q, 1, 0)[:] += gate[0, m] * product
                part(q, 0, 1)[:] += gate[1, m] * product

    isometries, rests, discarded = blocks.split(pairs, truncation)
    first, second = {}, {}
    for q, isometry in isometries.items():
        row, column, rest = rows.get(q, 0), columns.get(q, 0), rests[q]
        first |= {(q, 0): isometry[:row, None], (q - 1, 1): isometry[row:, None]}
        second |= {(q, 0): rest[:, None, :column], (q, 1): rest[:, None, column:]}
    first, second = ({k: b for k, b in site.items() if b.size} for site in (first, second))
    return first, second, discarded


def run_circuit(
    circuit: Circuit, truncation: Truncation, progbar: bool
) -> tuple[list[Blocks], float]:
    """The right-canonical chain that `circuit` prepares, and the weight discarded on the way."""
    particles = np.r_[0, np.cumsum(circuit.occupations)].tolist()
    chain = [{key: np.ones((1, 1, 1), complex)} for key in zip(particles, circuit.occupations)]
    centre, discarded = 0, 0.0
    for first in progress(range(len(chain))[::-1], disable=not progbar, desc="circuit"):
        # Mode `first` is still a product, so the centre may stop beside it.
        blocks.right_canonicalise(chain, centre, first + 1)
        for j, gate in enumerate(circuit.stairs[first], first):
            chain[j], chain[j + 1], lost = apply_gate(chain[j], chain[j + 1], gate, truncation)
            discarded += lost
        centre = first + len(circuit.stairs[first])
    blocks.right_canonicalise(chain, centre)
    return chain, discarded
