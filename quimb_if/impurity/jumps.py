"""The Lindblad jumps that a user has given: checked, and sampled in time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..common import Array, require_memory
from ..common.checks import called
from ..common.grid import sampled
from .operators import as_matrix, parity_parts
from .space import FockSpace


class Jumps:
    """The jump operators of an impurity, each of which is a matrix or a function of t."""

    def __init__(self, given: Any, space: FockSpace) -> None:
        if not isinstance(given, list | tuple):
            raise TypeError(
                f"jumps must be a list such as [0.3 * dot.d('up')], got {type(given).__name__}"
            )
        self.dimension, self.flavours = space.dimension, len(space.flavours)
        self.given: list[Array | Callable[[float], Any]] = [
            x if callable(x) else self._checked(k, [x])[0] for k, x in enumerate(given)
        ]
        self.at(np.zeros(1))

    def __len__(self) -> int:
        return len(self.given)

    @property
    def is_constant(self) -> bool:
        return not any(map(callable, self.given))

    def at(self, times: Array) -> Array:
        """The jumps at these times, as (time, jump, row, column)."""
        shape = len(times), len(self), self.dimension, self.dimension
        require_memory(3.0 * np.prod(shape, dtype=float), "The driven jumps", "Raise dt")
        found = np.empty(shape, complex)
        for k, x in enumerate(self.given):
            if callable(x):
                x = self._checked(k, [called(f"jumps[{k}]", x, t) for t in sampled(times)])
            found[:, k] = x
        return found

    def _checked(self, k: int, operators: list[Any]) -> Array:
        stack = np.array([as_matrix(f"jumps[{k}]", x, self.dimension) for x in operators])
        even, odd = parity_parts(stack, self.flavours)
        if even.any() and odd.any():
            raise ValueError(
                f"jumps[{k}] mixes even and odd numbers of d and ddag, which fermion parity "
                "forbids: give its two parts as two jumps"
            )
        return even + odd
