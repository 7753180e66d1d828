"""The order in which a dense network contracts: along time, by its step tags."""

import math
import re
from collections import deque
from typing import Any

from cotengra.pathfinders.path_basic import linear_to_ssa
from quimb.tensor import TensorNetwork

from ..tensors.paths import Paths

LATE_TAG = "LATE"
_STEP = re.compile(r"STEP(\d+)")
_PATHS = Paths(exhaustive=16)  # which takes well under a second


def times_of(tn: TensorNetwork) -> dict[int, int]:
    """The step of each tensor, by its id. One without a tag goes with its nearest neighbour."""
    place = {}
    for tid, tensor in tn.tensor_map.items():
        if steps := [int(found[1]) for tag in tensor.tags if (found := _STEP.fullmatch(tag))]:
            # The small tensors that end a step merge best with those that begin the next.
            place[tid] = max(steps) + (LATE_TAG in tensor.tags)
    queue = deque(sorted(place, key=place.__getitem__, reverse=True))
    while queue and len(place) < tn.num_tensors:
        tid = queue.popleft()
        for index in tn.tensor_map[tid].inds:
            for other in tn.ind_map[index]:
                if other not in place:
                    place[other] = place[tid]
                    queue.append(other)
    return {tid: place.get(tid, 0) for tid in tn.tensor_map}


def _slices(tn: TensorNetwork) -> list[list[int]]:
    slices: dict[int, list[int]] = {}
    for tid, step in times_of(tn).items():
        slices.setdefault(step, []).append(tid)
    return [slices[step] for step in sorted(slices)]


def sweep_path(tn: TensorNetwork) -> list[tuple[int, int]]:
    """A contraction path that runs along time, and lets quimb's optimiser order each slice.

    Parameters
    ----------
    tn
        A network with the tags STEP0, STEP1, ...

    Returns
    -------
    A path for `optimize=`. It holds for `tn` as it is now: derive it again after an edit.

    Examples
    --------
    >>> tn = qif.network(dot, [mps], initial="up")
    >>> print(f"{tn.contract(optimize=qif.sweep_path(tn)).real:.2f}")
    1.00
    """
    if not isinstance(tn, TensorNetwork):
        raise TypeError(f"tn must be a TensorNetwork, such as network(...) gives; got {tn!r:.80}")
    return path_and_width(tn)[0]


def path_and_width(tn: TensorNetwork) -> tuple[list[tuple[int, int]], float]:
    """The path, and the size of the largest state between slices."""
    sizes, unseen = tn.ind_sizes(), {index: len(tids) for index, tids in tn.ind_map.items()}
    alive: list[Any] = list(tn.tensor_map)
    path, widest = [], 0.0
    front: list[str] = []  # the open indices of all that has been contracted
    state: list[Any] = []  # its node, once there is one
    for tids in _slices(tn):
        terms = [tn.tensor_map[tid].inds for tid in tids]
        for index in (index for term in terms for index in term):
            unseen[index] -= 1
        nodes: list[Any] = [*tids, *state]
        if state:
            terms.append(tuple(front))
        inds = dict.fromkeys(ix for term in terms for ix in term)
        front = [index for index in inds if unseen[index] or len(tn.ind_map[index]) == 1]
        found = _PATHS(terms, front, {ix: sizes[ix] for ix in inds}) if len(nodes) > 1 else ()
        for pair in linear_to_ssa(found, len(nodes)):
            first, second = sorted(alive.index(nodes[k]) for k in pair)
            del alive[second], alive[first]
            path.append((first, second))
            nodes.append(object())
            alive.append(nodes[-1])
        state, widest = nodes[-1:], max(widest, math.prod(float(sizes[ix]) for ix in front))
    return path, widest
