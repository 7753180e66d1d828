"""The options of a state, and the choice of its layout: one exact tensor, or a truncated tree.

This is the only file of the tree, the error control and the results that asks how many sites, and
so how many flavours, there are.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from autoray import do

from ..accuracy import policy
from ..common import Array, checks, report, require_memory, tuned
from ..common.memory import fits
from ..tensors.splitting import GRAM_FLOOR, Truncation
from .legs import Leg, grouped

BACKENDS = "numpy", "jax", "torch", "cupy"
SINGLE_ROUNDING = 3e-8  # what single precision adds to the error in each step
_COPIES, _USUAL_RANK, _USUAL_LEAF = 8, 64, 40  # for estimates of memory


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


@dataclass(frozen=True)
class Layout:
    """How a state is held: as one tensor, or with a `truncation` as one for each site."""

    truncation: Truncation | None = None
    leaves: tuple[str, ...] = ()  # the legs that hang on the spine by a tensor of their own
    has_dense_path: bool = False
    reaches: int = 1  # how many operators of four sites it takes to cover the spine


class Demand(NamedTuple):
    """What a run will ask of its state."""

    modulus: int
    legs: dict[str, Leg]  # each at its widest
    neutral: int  # the product of the sizes of the neutral legs
    mixes: bool  # operators move charge from site to site
    turns: bool  # within each step they also rotate the sites into each other
    angle: Callable[[], float]  # by which a step turns the state
    weakest: float = math.inf  # the same, for the weakest term that must not be frozen


def is_wide(sites: int) -> bool:
    """Whether a state has so many sites that it is truncated even where its legs are small."""
    return sites > 2


def chosen_layout(options: SweepOptions, demand: Demand) -> Layout:
    """The cheapest layout that the options allow. It raises if that will not fit in memory."""
    legs, groups = demand.legs, grouped(demand.legs)
    sites, bonds = len(groups), [x for _, *others in groups for x in others]
    length = {x: len(legs[x].charges) for x in bonds}
    sizes = [_neutral_size([legs[x] for x in group]) for group in groups]
    whole = math.prod(sizes)
    if demand.mixes:  # the other sectors fill too
        whole *= 8 if demand.modulus == 2 else 3 ** (sites // 2)

    limit = tuned.WHOLE_LIMIT_MANY_FLAVOURS * (sites <= 4) if is_wide(sites) else tuned.WHOLE_LIMIT
    if sites == 2 and len(bonds) <= 2 and not (demand.mixes or options.is_thermal):
        limit = tuned.WHOLE_LIMIT_ONE_FUNCTIONAL
    entries = _COPIES * whole * demand.neutral
    is_exact = options.state_cutoff == 0 and options.max_state_bond is None and sites <= 4
    is_small = whole <= limit and fits(entries) and (sites == 1 or not options.truncates)
    operators = 4.0 * sum(n**2 for n in length.values())
    if is_exact or is_small or (sites == 1 and len(bonds) < 2):
        require_memory(entries + operators, "The exact state between slices", "Set max_state_bond")
        is_simple = all(len(group) == 2 for group in groups) and len(legs) == 2 * sites <= 4
        is_simple &= options.is_on_host and not (demand.mixes or demand.turns)
        return Layout(has_dense_path=is_simple)

    crowded = tuned.LEAF_LIMIT_MANY_FLAVOURS if is_wide(sites) else tuned.LEAF_LIMIT
    if demand.modulus == 2:
        crowded = min(crowded, tuned.LEAF_LIMIT_PARITY)
    large = (x for _, *x in groups if math.prod(map(length.__getitem__, x)) > crowded)
    leaves = [x for others in large if is_wide(sites) or others[1:] for x in others]
    length |= {x: min(length[x], _USUAL_LEAF) for x in leaves}
    rank = min(options.max_state_bond or _USUAL_RANK, whole / max(sizes)) ** min(sites - 1, 2)
    widest = max(math.prod(length[x] for x in others) for _, *others in groups)
    entries = 4 * _COPIES * widest * rank * demand.neutral + operators
    cure = "Lower max_bond or max_state_bond"
    require_memory(entries, "The compressed state between slices", cure)
    return Layout(_truncation(options, demand), tuple(leaves), reaches=-(-sites // 4))


def _truncation(options: SweepOptions, demand: Demand) -> Truncation:
    """The automatic cutoff is per radian that a step turns the state.

    A fixed one would cut off all that a short step adds, and freeze the dynamics. For the same
    reason it stays below what a weak term adds: no ladder of cutoffs would show that it is missing.
    """
    groups, tol = grouped(demand.legs), options.tol
    is_crowded = any(len(group) > 2 for group in groups)
    turns = demand.turns and (tol or (demand.mixes and is_crowded))
    rule = tuned.CUTOFF_APART if is_crowded else tuned.CUTOFF_MERGED
    if is_wide(len(groups)) and (tol or not (options.truncates or turns)):
        rule = tuned.CUTOFF_MANY_FLAVOURS
    elif turns and not options.truncates:
        rule = tuned.CUTOFF_TURNED
    cutoff = options.state_cutoff
    if cutoff is None:
        rate = policy.thermal_cutoff(tol) if options.is_thermal else policy.cutoff(tol, *rule)
        cutoff = rate * min(1.0, demand.angle()) / 3**options.tighter
        if cutoff > (share := policy.weak_term(tol) / 3**options.tighter) * demand.weakest:
            cutoff = share * demand.weakest
            report(share**2, "The state's cut drops the second order of a weak term: lower tol")
        cutoff = max(cutoff, min(tuned.LOOSER * cutoff, 5 * GRAM_FLOOR))
    else:
        cutoff /= 3**options.tighter
    bond = options.max_state_bond and math.ceil(options.max_state_bond * 1.5**options.tighter)
    return Truncation(bond, max(cutoff, 1e-14))


def with_precision(options: SweepOptions, demand: Demand, steps: int) -> SweepOptions:
    """Choose single precision for one large tensor, if its rounding stays far below `tol`."""
    sizes = (len(demand.legs[x].charges) for _, *others in grouped(demand.legs) for x in others)
    pays = demand.neutral * math.prod(sizes) > tuned.SINGLE_SIZE
    is_safe = SINGLE_ROUNDING * steps < policy.negligible(options.tol or 0)
    return replace(options, dtype=options.dtype or "complex64") if pays and is_safe else options


def _neutral_size(legs: Sequence[Leg]) -> float:
    """The size of sector zero of these legs together, found without listing its states."""
    lowest = [leg.charges.min() for leg in legs]
    counts = reduce(np.convolve, (1.0 * np.bincount(x.charges - q) for x, q in zip(legs, lowest)))
    return float(counts[np.arange(len(counts)) == -sum(lowest)].sum())
