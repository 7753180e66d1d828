"""Operators and channels, checked and laid between the slices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..common import Array, Grid
from ..impurity.channels import Channel, fits
from ..impurity.operators import as_matrix, parity_parts
from ..impurity.space import FockSpace
from . import signs
from .gate import Gate


def timed_pairs(name: str, pairs: Any, example: str) -> list[tuple[Any, float]]:
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 and np.ndim(pair[1]) == 0
        for pair in pairs
    ):
        raise TypeError(f"{name} must be a list of pairs, such as [({example}, 2.0)]")
    return list(pairs)


def timed_operators(operators: Any, dimension: int) -> list[tuple[Array, float]]:
    pairs = timed_pairs("operators", operators, "dot.n('up')")
    return [(as_matrix("an operator", operator, dimension), time) for operator, time in pairs]


def timed_channels(channels: Any, space: FockSpace) -> list[tuple[Channel, float]]:
    pairs = timed_pairs("channels", channels, "Channel.reset(dot, 'up')")
    for channel, _ in pairs:
        if not fits(channel, space):
            raise TypeError(
                f"channels must hold a Channel for this impurity, made from its own operators; got "
                f"{channel!r}"
            )
    return pairs


def in_order(
    grid: Grid, times: Sequence[float], on_bra: int | None = None
) -> list[tuple[int, int, bool]]:
    """The factors of a product in the order in which they act: (number, step, whether on the ket).

    The first `on_bra` of them act on the bra; by default those before the latest.
    """
    steps = [grid.index("an operator's time", time) for time in times]
    peak = int(np.argmax(steps)) if steps else 0
    peak = peak if on_bra is None else on_bra
    if steps[:peak] != sorted(steps[:peak]) or steps[peak:] != sorted(steps[peak:], reverse=True):
        raise ValueError(
            f"operators at the times {list(map(float, times))} do not fit on the Keldysh contour: "
            "from left to right the times must first rise and then fall"
        )
    sequence = [*range(peak), *reversed(range(peak, len(steps)))]
    return [(k, steps[k], k >= peak) for k in sorted(sequence, key=steps.__getitem__)]


def insertions(
    flavours: int,
    grid: Grid,
    operators: Sequence[tuple[Array, float]],
    channels: Sequence[tuple[Channel, float]],
    labels: Sequence[str | None] = (),
    on_bra: int | None = None,
) -> dict[int, list[Gate]]:
    """Lay a product on the Keldysh contour. At any one time, channels act before operators."""
    placed: dict[int, list[Gate]] = {}
    gates = {channel: Gate.of_channel(channel.array, flavours) for channel in dict(channels)}
    for channel, time in channels:
        placed.setdefault(grid.index("a channel's time", time), []).append(gates[channel])
    state_is_odd = False
    for k, step, on_ket in in_order(grid, [time for _, time in operators], on_bra):
        even, odd = parity_parts(operators[k][0], flavours)
        if even.any() and odd.any():
            raise ValueError(
                f"operators[{k}] is a sum of even and odd terms, which one network cannot hold: "
                "insert them one at a time, or use correlator"
            )
        left, right = signs.insertion(even + odd, flavours, on_ket, state_is_odd)
        tags = "OPERATOR", f"OP{k}", "KET" if on_ket else "BRA"
        gate = Gate.sandwich(flavours, left, right, tags, labels[k] if labels else None)
        placed.setdefault(step, []).append(gate)
        state_is_odd ^= bool(odd.any())
    return placed
