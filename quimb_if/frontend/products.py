"""The products of operators that `correlator` takes, and the values that it returns."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import matmul
from typing import Any

import numpy as np

from ..accuracy.solution import Estimate
from ..common import Array, checks
from ..solvers.setup.stepping import requested_times


class ComplexWithError(complex):
    """A complex number with an `error`, which is None unless a tolerance applied."""

    error: float | None = None


class ArrayWithError(np.ndarray):
    """An array with an `error` for all its entries. What is computed from it has none."""

    error: float | None = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)


def with_error(estimate: Estimate, is_array: bool, return_error: bool) -> Any:
    """The value of a correlator, which carries its error."""
    found: Any = (
        estimate.value.view(ArrayWithError) if is_array else ComplexWithError(estimate.value)
    )
    found.error = estimate.largest_error
    return replace(estimate, value=found).returned(return_error)


def without_array(
    operators: Any, timed: Callable[[Any], list[Any]]
) -> tuple[list[Any], int | None, Array]:
    """The operators with one time each; and the place and the times of those that had an array.

    `timed` checks a list of (operator, time).
    """
    pairs = list(operators) if isinstance(operators, list | tuple) else []
    is_pair = [isinstance(x, list | tuple) and len(x) == 2 for x in pairs]
    places = [k for k, x in enumerate(pairs) if is_pair[k] and np.ndim(x[1])]
    if not places:
        return timed(operators), None, np.zeros(0)
    first, last, latest = places[0], places[-1], checks.finite_array("times", pairs[places[0]][1])
    requested_times("times", latest.ravel())
    are_neighbours = len(places) == last + 1 - first
    is_one = are_neighbours and all(np.array_equal(pairs[k][1], latest) for k in places)
    single = [(x[0], latest.max()) if k in places else x for k, x in enumerate(pairs)]
    found = timed(single)
    others = [checks.real("a time", time) for k, (_, time) in enumerate(found) if k not in places]
    if not is_one or max(others, default=0.0) > latest.min() * (1 + 1e-12):
        raise ValueError(
            "In operators only the latest time may be an array, and none of its entries may be "
            "earlier than another operator's time: for a grid of two times use two_time"
        )
    joined = reduce(matmul, [matrix for matrix, _ in found[first : last + 1]])
    return [*found[:first], (joined, latest.max()), *found[last + 1 :]], first, latest
