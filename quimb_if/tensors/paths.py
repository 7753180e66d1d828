"""Asking quimb's path optimiser once for each kind of contraction that a sweep repeats."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any

import cotengra as ctg
from quimb.tensor.contraction import array_contract_expression, array_contract_path

from ..common import Array

Terms = tuple[tuple[Hashable, ...], ...]


class Paths:
    """A cache of paths from any optimiser that quimb takes. A fixed path serves where it fits."""

    def __init__(self, optimize: Any = None, exhaustive: int = 8) -> None:
        self.exhaustive = exhaustive  # tensors, up to which the default search tries all orders
        if isinstance(optimize, str):
            try:
                ctg.interface.preset_to_optimizer(optimize)
            except (KeyError, ImportError):
                raise ValueError(
                    f"optimize={optimize!r} is no preset of quimb's, such as 'greedy'"
                ) from None
        fixed = isinstance(optimize, ctg.ContractionTree)
        self.optimize = optimize.get_path() if fixed else optimize
        self._paths: dict[Hashable, Any] = {}
        self._expressions: dict[Hashable, Any] = {}

    def __call__(self, inputs: Any, output: Any, sizes: Any, **_: Any) -> Any:
        """The interface of an optimiser, for quimb's own routines."""
        inputs, output, sizes, _path = ctg.utils.canonicalize_inputs(inputs, output, None, sizes)
        if (key := (inputs, output, _rounded(sizes.values()))) not in self._paths:
            optimize = self._optimiser(len(inputs))
            self._paths[key] = array_contract_path(inputs, output, sizes, optimize=optimize)
        return self._paths[key]

    def _optimiser(self, tensors: int) -> Any:
        """The optimiser for a contraction of so many tensors."""
        optimize = self.optimize
        if isinstance(optimize, list | tuple):
            fits = sum(len(step) - 1 for step in optimize) == tensors - 1
            optimize = optimize if fits else None
        if optimize is None:  # the preset "random-greedy" would fork a pool of processes
            few = tensors <= self.exhaustive
            return "optimal" if few else ctg.RandomGreedyOptimizer(seed=0, parallel=False)
        # These two would answer with their last problem's best.
        if isinstance(optimize, ctg.HyperOptimizer):
            optimize = copy.copy(optimize)
            optimize.best = dict.fromkeys(("score", "size", "flops"), float("inf"))
        elif isinstance(optimize, ctg.RandomGreedyOptimizer):
            optimize = copy.copy(optimize)
            optimize.best_flops, optimize.tree = float("inf"), None
        return optimize

    def chained(self, inputs: Any, output: Any, sizes: dict[str, int]) -> Any:
        """A prepared expression that takes numpy arrays in from left to right."""
        path = [(0, 1), *((0, k) for k in range(len(inputs) - 2, 0, -1))]
        return array_contract_expression(
            inputs, output, sizes, optimize=path, implementation="autoray"
        )

    def contract(
        self, arrays: Sequence[Array], inputs: Terms, output: tuple[Hashable, ...]
    ) -> Array:
        """Contract arrays by a prepared expression, which all calls of similar sizes share."""
        shapes = [array.shape for array in arrays]
        key = inputs, output, _rounded(size for shape in shapes for size in shape)
        if key not in self._expressions:
            # symmray drops empty charges, so that the two ends of a leg may differ in size.
            sizes = {ix: n for term, shape in zip(inputs, shapes) for ix, n in zip(term, shape)}
            path = self(inputs, output, sizes) if len(inputs) > 1 else "greedy"
            made = array_contract_expression(inputs, output, sizes, optimize=path, cache=False)
            self._expressions[key] = made
        return self._expressions[key](*arrays)


def _rounded(sizes: Any) -> tuple[int, ...]:
    """Round sizes to powers of two, so that similar bonds share one search for a path."""
    return tuple(int(size).bit_length() for size in sizes)
