"""What a user and a study can say about how a state is held and truncated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np
from autoray import do

from ..common import Array, checks

BACKENDS = "numpy", "jax", "torch", "cupy"
SINGLE_ROUNDING = 3e-8  # what single precision adds to the error in each step


@dataclass(frozen=True)
class SweepOptions:
    """The first five are the arguments of `evolve` that have these names."""

    max_state_bond: int | None = None
    state_cutoff: float | None = None
    optimize: Any = None
    backend: str | None = None
    dtype: Any = None
    tol: float | None = None  # which the automatic cutoff follows
    tighter: int = 0  # how often the cutoff is divided by 3, and the rank raised by half
    is_thermal: bool = False  # the state is no density matrix but a share of a partition function
    is_real: bool = False  # so is every operator

    def __post_init__(self) -> None:
        if self.max_state_bond is not None:
            checks.count("max_state_bond", self.max_state_bond)
        if self.state_cutoff is not None:
            checks.fraction("state_cutoff", self.state_cutoff)
        if self.backend not in (None, "numpy"):
            checks.choice("backend", self.backend, BACKENDS)
            if find_spec(str(self.backend)) is None:
                raise ImportError(
                    f"backend={self.backend!r} is not installed: install it, or leave backend out"
                )
        if self.dtype is not None:
            name = str(getattr(self.dtype, "__name__", self.dtype)).removeprefix("torch.")
            is_known = name in np.sctypeDict or name in np.typecodes["All"]
            name = np.dtype(name).name if is_known else name
            checks.choice("dtype", name, ("complex128", "complex64"))
            object.__setattr__(self, "dtype", name)

    @property
    def truncates(self) -> bool:
        return self.max_state_bond is not None or self.state_cutoff is not None

    @property
    def precision(self) -> float:
        return 1e-5 if self.dtype == "complex64" else 1e-12

    def following(self, networks: Sequence[Any]) -> "SweepOptions":
        """Take over the arrays of the first of `networks`, unless others were asked for."""
        if not networks:
            return self
        dtype = "complex64" if networks[0].dtype_name == "complex64" else "complex128"
        return replace(self, backend=self.backend or networks[0].backend, dtype=self.dtype or dtype)

    @property
    def is_on_host(self) -> bool:
        """Whether the arrays are numpy's."""
        return self.backend in (None, "numpy")

    def cast(self, array: Array) -> Array:
        """Convert a numpy array to the library and the type that the state is held in."""
        dtype = np.dtype(self.dtype or complex)
        if self.is_real:
            array, dtype = np.real(array), np.finfo(dtype).dtype
        array = np.ascontiguousarray(array, dtype)
        return array if self.is_on_host else do("asarray", array.copy(), like=self.backend)
