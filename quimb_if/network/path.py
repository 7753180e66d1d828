"""A network that finds its own contraction order from its step tags."""

import math
import re
from collections import deque
from functools import lru_cache, partialmethod
from typing import Any

from cotengra import RandomGreedyOptimizer
from quimb.tensor import TensorNetwork
from quimb.tensor.contraction import array_contract_tree

from ..common.memory import require_memory
from .klein_string import fixed_string_values

LATE_TAG = "LATE"
_STEP = re.compile(r"STEP(\d+)")
_OPTIMAL_SIZE = 16  # tensors in a slice that an exhaustive search orders in well under a second


def _slices(tn: TensorNetwork) -> list[list[int]]:
    """Tensor ids by step. An untagged tensor goes with its nearest tagged neighbour."""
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
    slices: dict[int, list[int]] = {}
    for tid in tn.tensor_map:
        slices.setdefault(place.get(tid, 0), []).append(tid)
    return [slices[step] for step in sorted(slices)]


@lru_cache(maxsize=256)
def _order_slice(
    inputs: tuple[tuple[int, ...], ...], output: tuple[int, ...], sizes: tuple[int, ...]
) -> tuple[tuple[int, ...], ...]:
    # The preset "random-greedy" would fork a pool of processes.
    small = len(inputs) <= _OPTIMAL_SIZE
    optimize = "optimal" if small else RandomGreedyOptimizer(seed=0, parallel=False)
    shapes = [tuple(sizes[index] for index in term) for term in inputs]
    return tuple(
        array_contract_tree(inputs, output, shapes=shapes, optimize=optimize).get_ssa_path()
    )


def sweep_path(tn: TensorNetwork) -> list[tuple[int, int]]:
    """A contraction path for `optimize=` that runs along time.

    It reads the tags STEP0, STEP1, ... and lets quimb's optimiser order each slice. The path
    holds for `tn` as it is now: derive it again after an edit.
    """
    return _sweep(tn)[0]


def _sweep(tn: TensorNetwork) -> tuple[list[tuple[int, int]], float]:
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
        number = {
            index: k for k, index in enumerate(dict.fromkeys(ix for term in terms for ix in term))
        }
        front = [index for index in number if unseen[index] or len(tn.ind_map[index]) == 1]
        # Rounded sizes let slices with slightly different bonds share one search.
        rounded = tuple(1 << (sizes[index] - 1).bit_length() for index in number)
        inputs = tuple(tuple(map(number.__getitem__, term)) for term in terms)
        output = tuple(map(number.__getitem__, front))
        for pair in _order_slice(inputs, output, rounded) if len(nodes) > 1 else ():
            first, second = sorted(alive.index(nodes[k]) for k in pair)
            del alive[second], alive[first]
            path.append((first, second))
            nodes.append(object())
            alive.append(nodes[-1])
        state, widest = nodes[-1:], max(widest, math.prod(float(sizes[ix]) for ix in front))
    return path, widest


class Network(TensorNetwork):
    """A `TensorNetwork` whose default contraction runs along time. It survives `&` and `|`."""

    def combine(self, other: Any, **options: Any) -> "Network":
        return super().combine(other, **options).view_as_(Network)

    def __rand__(self, other: Any) -> "Network":
        return Network((other, self))

    def __ror__(self, other: Any) -> "Network":
        return Network((other, self), virtual=True)

    def _checked_path(self) -> Any:
        path, widest = _sweep(self)
        arrays = {id(s): t.size for t in self if (s := getattr(t, "source", None)) is not None}
        require_memory(
            4 * widest + sum(arrays.values()),
            "Contracting this network densely",
            "Use evolve or correlator, which work in charge sectors, or a smaller max_bond",
        )
        return path or None

    def contract(
        self, tags: Any = ..., output_inds: Any = None, optimize: Any = None, **options: Any
    ) -> Any:
        if optimize is None and (tags is all or tags is ...) and options.get("max_bond") is None:
            if options.get("get") is not None:
                return super().contract(tags, output_inds, sweep_path(self), **options)
            if not options.get("inplace") and (fixed := fixed_string_values(self)):
                smaller = self.isel(fixed)
                return smaller.contract(tags, output_inds, smaller._checked_path(), **options)
            optimize = self._checked_path()
        return super().contract(tags, output_inds, optimize, **options)

    contract_ = partialmethod(contract, inplace=True)

    def contract_compressed(self, optimize: Any = None, **options: Any) -> Any:
        if optimize is None:
            optimize = sweep_path(self)
            options = {"tree_gauge_distance": 0, "compress_late": False} | options
        return super().contract_compressed(optimize, **options)

    contract_compressed_ = partialmethod(contract_compressed, inplace=True)

    def contraction_tree(self, optimize: Any = None, *args: Any, **options: Any) -> Any:
        return super().contraction_tree(self._or_sweep(optimize), *args, **options)

    def contraction_path(self, optimize: Any = None, *args: Any, **options: Any) -> Any:
        return super().contraction_path(self._or_sweep(optimize), *args, **options)

    def contraction_info(self, optimize: Any = None, *args: Any, **options: Any) -> Any:
        return super().contraction_info(self._or_sweep(optimize), *args, **options)

    def _or_sweep(self, optimize: Any) -> Any:
        return sweep_path(self) if optimize is None else optimize
