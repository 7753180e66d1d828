"""How a sweep holds its state: whole or as a comb, and in which arrays."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np
from autoray import do

from ..common import calibration as tuned
from ..common import checks
from ..common.checks import Array
from ..common.memory import fits, require_memory
from ..influence.sites import Bond
from ..tensors.splitting import Truncation
from .charges import Grading

BACKENDS = "numpy", "jax", "torch", "cupy"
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
    tol: float | None = None  # which the automatic cutoff follows
    tighter: int = 0  # how often the cutoff is divided by 3, and the rank raised by half
    is_imaginary: bool = False  # of time
    is_real: bool = False  # all gates and sites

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
            name = (
                np.dtype(name).name
                if name in np.sctypeDict or name in np.typecodes["All"]
                else name
            )
            checks.choice("dtype", name, ("complex128", "complex64"))
            object.__setattr__(self, "dtype", name)

    @property
    def truncates(self) -> bool:
        return self.max_state_bond is not None or self.state_cutoff is not None

    @property
    def precision(self) -> float:
        return 1e-5 if self.dtype == "complex64" else 1e-12

    def for_whole(self, steps: int, bonds: Sequence[Bond], even: int) -> "SweepOptions":
        """In single precision where that saves time, and its rounding stays far below `tol`."""
        pays = even * math.prod(map(len, bonds)) > tuned.SINGLE_STATES
        is_safe = tuned.SINGLE_ROUNDING * steps < (self.tol or 0) / 10
        return replace(self, dtype=self.dtype or "complex64") if pays and is_safe else self

    def following(self, networks: Sequence[Any]) -> "SweepOptions":
        """With the arrays of the first of `networks`, unless others were asked for."""
        if not networks:
            return self
        dtype = "complex64" if networks[0].dtype_name == "complex64" else "complex128"
        return replace(self, backend=self.backend or networks[0].backend, dtype=self.dtype or dtype)

    def cast(self, array: Array) -> Array:
        dtype = np.dtype(self.dtype or complex)
        if self.is_real:
            array, dtype = np.real(array), np.finfo(dtype).dtype
        array = np.ascontiguousarray(array, dtype)
        return (
            array
            if self.backend in (None, "numpy")
            else do("asarray", array.copy(), like=self.backend)
        )

    def _truncation(self, flavours: int, apart: bool, turns: bool, angle: float) -> Truncation:
        """The automatic cutoff is per radian that a step turns the impurity.

        A fixed one would cut off all that a short step adds, and freeze the dynamics.
        """
        rule = tuned.CUTOFF_APART if apart else tuned.CUTOFF_MERGED
        if flavours > 2 and (self.tol or not self.truncates) and (self.tol or not turns):
            rule = tuned.CUTOFF_MANY_FLAVOURS
        elif turns and not self.truncates:
            rule = tuned.CUTOFF_TURNED
        rate = min(rule[1] * self.tol, rule[2]) if self.tol else rule[0]
        if self.is_imaginary:  # ln Z feels a cut in second order; G in first
            rate = tuned.CUTOFF_IMAGINARY * np.sqrt(self.tol or 1e-3)
        cutoff = rate * min(1.0, angle) / 3**self.tighter
        cutoff = max(cutoff, min(10 * cutoff, tuned.GRAM_CUTOFF))
        if self.state_cutoff is not None:
            cutoff = self.state_cutoff / 3**self.tighter
        bond = self.max_state_bond and math.ceil(self.max_state_bond * 1.5**self.tighter)
        return Truncation(bond, max(cutoff, 1e-14))

    def comb(
        self,
        grading: Grading,
        flavour_of: Sequence[int],
        bonds: Sequence[Bond],
        angle: Callable[[], float],
        turns: bool = False,
        even: int = 1,
    ) -> Comb | None:
        """None to keep the state whole. A step has this `angle`, and `turns` between frames.

        The `even` states of the bosons multiply either shape.
        """
        flavours = len(grading.weights)
        on = [
            tuple(a for a, flavour in enumerate(flavour_of) if flavour == f)
            for f in range(flavours)
        ]
        sizes = [_neutral_size([bonds[a] for a in each]) for each in on]
        whole, mixes = math.prod(sizes), grading != Grading.keeping(np.zeros((1, flavours), int))
        whole *= (
            (8 if grading.modulus == 2 else 3 ** (flavours // 2)) if mixes else 1
        )  # other sectors
        limit = (
            tuned.WHOLE_LIMIT
            if flavours <= 2
            else tuned.WHOLE_LIMIT_MANY_FLAVOURS * (flavours <= 4)
        )
        if flavours == 2 and len(flavour_of) <= 2 and not (mixes or self.is_imaginary):
            limit = tuned.WHOLE_LIMIT_ONE_FUNCTIONAL
        exact = self.state_cutoff == 0 and self.max_state_bond is None and flavours <= 4
        small = (
            whole <= limit
            and fits(_COPIES * whole * even)
            and (flavours == 1 or not self.truncates)
        )
        small |= flavours == 1 and len(flavour_of) < 2
        sites = 4.0 * sum(len(bond) ** 2 for bond in bonds)
        if exact or small:
            require_memory(
                _COPIES * whole * even + sites,
                "The exact state between slices",
                "Set max_state_bond",
            )
            return None

        crowded = tuned.LEAF_LIMIT if flavours <= 2 else tuned.LEAF_LIMIT_MANY_FLAVOURS
        if grading.modulus == 2:
            crowded = min(crowded, tuned.LEAF_LIMIT_PARITY)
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
        entries = (
            4 * _COPIES * max(math.prod(kept[a] for a in each) for each in on) * rank * even + sites
        )
        require_memory(
            entries, "The compressed state between slices", "Lower max_bond or max_state_bond"
        )
        apart = len(set(flavour_of)) < len(flavour_of)
        turns = turns and (bool(self.tol) or (mixes and apart))
        return Comb(self._truncation(flavours, apart, turns, angle()), tuple(leaves))


def _neutral_size(bonds: Sequence[Bond]) -> float:
    """The size of the neutral sector of a wire with these bonds, without listing its states."""
    counts: Array = np.ones(1)
    for bond in bonds:
        counts = np.convolve(counts, np.bincount(bond.charges - bond.charges[0]))
    charges = np.arange(len(counts)) + sum(bond.charges[0] for bond in bonds)
    return float(np.dot(counts, 2 * (charges == 0) + (abs(charges) == 1)))
