"""How a sweep holds its state: whole or as a comb, and in which arrays."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np
from autoray import do

from ..common import checks
from ..common.checks import Array
from ..common.memory import fits, require_memory
from ..influence.sites import Bond
from ..tensors.splitting import Truncation
from .charges import Grading

BACKENDS = "numpy", "jax", "torch", "cupy"
# Numbers in the state, beyond which the comb is faster.
_WHOLE_LIMIT, _WHOLE_LIMIT_ONE_FUNCTIONAL, _WHOLE_LIMIT_MANY_FLAVOURS = 1.2e6, 1.3e5, 3e4
_FAST_CUTOFF = 1.5e-7  # from here on, every split can go through the Gram matrix
# States of a flavour's bonds together, beyond which leaves are faster.
_LEAF_LIMIT, _LEAF_LIMIT_MANY_FLAVOURS = 3000, 32
_COPIES, _USUAL_RANK, _USUAL_LEAF = 8, 64, 40


@dataclass(frozen=True)
class Comb:
    truncation: Truncation
    leaves: tuple[int, ...]  # the attachments that have one


@dataclass(frozen=True)
class SweepOptions:
    max_state_bond: int | None = None
    state_cutoff: float | None = None
    optimize: Any = None
    backend: str | None = None
    dtype: Any = None
    # The automatic cutoff, per radian that the impurity turns. A fixed one would cut off all that
    # a short step adds, and freeze the dynamics as the step shrinks.
    cutoff_per_radian: float | None = None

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
            checks.choice("dtype", np.dtype(self.dtype).name, ("complex128", "complex64"))

    @property
    def truncates(self) -> bool:
        return self.max_state_bond is not None or self.state_cutoff is not None

    def following(self, networks: Sequence[Any]) -> "SweepOptions":
        """With the arrays of the first of `networks`, unless others were asked for."""
        if not networks:
            return self
        dtype = "complex64" if networks[0].dtype_name == "complex64" else "complex128"
        return replace(self, backend=self.backend or networks[0].backend, dtype=self.dtype or dtype)

    def cast(self, array: Array) -> Array:
        array = np.ascontiguousarray(array, self.dtype or complex)
        return (
            array
            if self.backend in (None, "numpy")
            else do("asarray", array.copy(), like=self.backend)
        )

    def rate(self, flavours: int, apart: bool, mixes: bool = False) -> float:
        """The automatic cutoff per radian. `apart` is for several functionals on a wire.

        If they hang on different modes, the rank grows far faster as it falls.
        """
        few = flavours <= 2 or self.truncates
        usual = (1e-3 if mixes and not self.truncates else 2e-5) if apart else 3e-6
        return self.cutoff_per_radian or (usual if few else max(usual, 2e-4))

    def comb(
        self,
        grading: Grading,
        homes: Sequence[int],
        bonds: Sequence[Bond],
        angle: Callable[[], float],
        turns: bool = False,
    ) -> Comb | None:
        """None to keep the state whole. A step has this `angle`, and `turns` between frames."""
        flavours = len(grading.weights)
        on = [tuple(a for a, home in enumerate(homes) if home == f) for f in range(flavours)]
        sizes = [_neutral_size([bonds[a] for a in each]) for each in on]
        whole, mixes = math.prod(sizes), grading != Grading.keeping(np.zeros((1, flavours), int))
        whole *= (
            (8 if grading.modulus == 2 else 3 ** (flavours // 2)) if mixes else 1
        )  # other sectors
        limit = _WHOLE_LIMIT if flavours <= 2 else _WHOLE_LIMIT_MANY_FLAVOURS * (flavours <= 4)
        if flavours == 2 and len(homes) <= 2 and not mixes:
            limit = _WHOLE_LIMIT_ONE_FUNCTIONAL
        exact = self.state_cutoff == 0 and self.max_state_bond is None and flavours <= 4
        small = whole <= limit and fits(_COPIES * whole) and (flavours == 1 or not self.truncates)
        small |= flavours == 1 and len(homes) < 2
        sites = 4.0 * sum(len(bond) ** 2 for bond in bonds)
        if exact or small:
            require_memory(
                _COPIES * whole + sites, "The exact state between slices", "Set max_state_bond"
            )
            return None

        crowded = _LEAF_LIMIT if flavours <= 2 else _LEAF_LIMIT_MANY_FLAVOURS
        leaves = [
            a
            for each in on
            if math.prod(len(bonds[a]) for a in each) > crowded and (flavours > 2 or each[1:])
            for a in each
        ]
        rank = min(self.max_state_bond or _USUAL_RANK, whole / max(sizes)) ** min(flavours - 1, 2)
        kept = [
            min(len(bond), _USUAL_LEAF) if a in leaves else len(bond)
            for a, bond in enumerate(bonds)
        ]
        entries = 4 * _COPIES * max(math.prod(kept[a] for a in each) for each in on) * rank + sites
        require_memory(
            entries, "The compressed state between slices", "Lower max_bond or max_state_bond"
        )
        if (cutoff := self.state_cutoff) is None:
            apart = len(set(homes)) < len(homes)
            cutoff = self.rate(flavours, apart, mixes and turns) * min(1.0, angle())
            cutoff = max(cutoff, min(10 * cutoff, _FAST_CUTOFF))
        return Comb(Truncation(self.max_state_bond, max(cutoff, 1e-14)), tuple(leaves))


def _neutral_size(bonds: Sequence[Bond]) -> float:
    """The size of the neutral sector of a wire with these bonds, without listing its states."""
    counts: Array = np.ones(1)
    for bond in bonds:
        counts = np.convolve(counts, np.bincount(bond.charges - bond.charges[0]))
    charges = np.arange(len(counts)) + sum(bond.charges[0] for bond in bonds)
    return float(np.dot(counts, 2 * (charges == 0) + (abs(charges) == 1)))


def loosened(max_state_bond: int | None, state_cutoff: float | None) -> dict[str, Any]:
    """The harder cut whose effect stands for the error of this one."""
    return {
        "max_state_bond": max_state_bond and max(1, 2 * max_state_bond // 3),
        "state_cutoff": state_cutoff and min(3 * state_cutoff, 0.9),
    }
