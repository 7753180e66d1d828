"""How a sweep holds its state: whole or compressed, in which arrays, and its first value."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from autoray import do

from ..common import checks
from ..common.memory import fits, require_memory
from ..impurity.model import energy_scale
from ..influence.blocks import Truncation
from ..influence.functional import InfluenceFunctional
from . import signs
from .baths import Cast, as_is, fuse, fused_size
from .chain_state import ChainState, conserved_weights
from .exact_state import ExactState, impurity_alone
from .timeline import Checkpoint, State, Timeline

# Numbers in one block, beyond which the compressed state is much faster.
_EXACT_LIMIT, _EXACT_LIMIT_ONE_FUNCTIONAL = 1.2e6, 4e5
_EXACT_LIMIT_MANY_FLAVOURS = 3e4
_COPIES = 8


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
        if self.dtype is not None:
            checks.choice("dtype", np.dtype(self.dtype).name, ("complex128", "complex64"))

    @property
    def truncates(self) -> bool:
        return self.max_state_bond is not None or self.state_cutoff is not None

    def cast(self, timeline: Timeline) -> Cast:
        """To the arrays that were asked for, or else to those of the influence functionals."""
        given = [b.source.given for b in timeline.baths]
        like = next((each for each in given if isinstance(each, InfluenceFunctional)), None)
        backend = self.backend or ("numpy" if like is None else like.backend)
        single = like is not None and like.dtype_name == "complex64"
        dtype = np.dtype(self.dtype or ("complex64" if single else "complex128"))
        if backend == "numpy" and dtype == np.complex128:
            return as_is
        return lambda array: do("asarray", np.array(array, dtype, order="C"), like=backend)


def default_cutoff_per_radian(flavours: int) -> float:
    return 3e-6 if flavours <= 2 else 2e-4


def _truncation(timeline: Timeline, options: SweepOptions) -> Truncation | None:
    """How to compress the state between slices; None to keep it whole."""
    sizes = [fused_size([bath.track.widest_bond for bath in baths]) for baths in timeline.baths_on]
    flavours, whole = len(sizes), float(np.prod(sizes, dtype=float))
    pattern = timeline.hamiltonians.any(axis=0)
    if np.triu(pattern, 1).any():
        whole *= 3 ** (flavours // 2)  # other sectors fill up
    if options.state_cutoff == 0 and options.max_state_bond is None and flavours <= 4:
        require_memory(_COPIES * whole, "The exact state between slices", "Set max_state_bond")
        return None
    limit = _EXACT_LIMIT if flavours <= 2 else _EXACT_LIMIT_MANY_FLAVOURS * (flavours <= 4)
    if flavours == 2 and len(timeline.baths) <= 2 and whole == np.prod(sizes):
        limit = _EXACT_LIMIT_ONE_FUNCTIONAL
    if flavours == 1 or (not options.truncates and whole <= limit and fits(_COPIES * whole)):
        require_memory(4 * _COPIES * sizes[0], "The state between slices", "Lower max_bond")
        return None
    rank = min(options.max_state_bond or 64, whole / max(sizes))
    entries = _COPIES * max(sizes) * (2 * rank if flavours == 2 else 4 * rank**2)
    require_memory(
        entries, "The compressed state between slices", "Lower max_bond or max_state_bond"
    )
    if (cutoff := options.state_cutoff) is None:
        rate = options.cutoff_per_radian or default_cutoff_per_radian(
            2 if options.truncates else flavours
        )
        cutoff = rate * min(1.0, energy_scale(timeline.hamiltonians) * timeline.grid.widths.max())
    return Truncation(options.max_state_bond, max(cutoff, 1e-14))


def first_state(timeline: Timeline, options: SweepOptions) -> State:
    truncation, start = _truncation(timeline, options), timeline.start
    weights = conserved_weights(timeline.hamiltonians) if truncation else ()
    if isinstance(start, Checkpoint):
        state = start.state
        if isinstance(state, ChainState):
            return replace(state, truncation=truncation) if truncation else state.exact()
        return ChainState.of(state, weights, truncation) if truncation else state
    fusions = [fuse(tuple(bath.track.bond(0) for bath in baths)) for baths in timeline.baths_on]
    vectors = [
        fusion.product([bath.track.start for bath in baths], [0] * len(baths))
        for fusion, baths in zip(fusions, timeline.baths_on)
    ]
    bonds, wires = [fusion.bond for fusion in fusions], signs.to_wires(start)
    if truncation is None:
        return ExactState.product(wires, bonds, vectors)
    return ChainState.of(impurity_alone(wires), weights, truncation).with_bonds(bonds, vectors)
