"""Reading format 1, which held the state between slices in blocks of another layout."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..common import Grid
from ..engine.sweep import Checkpoint
from ..slices.legs import Grading
from ..slices.timeline import Attachment
from ..tree.sectors import from_chain, from_sectors
from .format2 import READERS_2
from .schema import READERS


def _checkpoint(
    flavours: Any, baths: Any, state: Any, owed: Any, steps: int, **rest: Any
) -> Checkpoint:
    """Convert a state that is one tensor by sectors, or the sites and weights of a chain."""
    if isinstance(state, dict):
        grading = Grading.keeping(np.array(list(state)))
    else:
        gate = np.eye(2 ** len(flavours)) if owed is None else owed
        grading = Grading.conserved_by(len(flavours), gate[None])
    legs = grading.legs([x.flavour for x in baths], [x.influence.bond(steps) for x in baths], 1, 0)
    if isinstance(state, dict):
        state = from_sectors(grading.modulus, legs, state)
    else:
        # A link's label was the weighted sum of the sectors to its left.
        pairs = zip(state.sites, state.weights)
        sites = [{(k, q, k + w * q): x for (k, q), x in site.items()} for site, w in pairs]
        state = from_chain(grading.modulus, legs, sites)
    return Checkpoint(flavours, baths, state, owed, steps, **rest)


READERS_1: dict[str, Callable[..., Any]] = READERS_2 | {
    "mode_track": READERS_2["mode_influence"],
    "stored_track": READERS_2["stored_influence"],
    "influence_functional": lambda track, **own: READERS["influence_functional"](
        built=track, **own
    ),
    "source": lambda given: given,
    "bath": lambda source, **place: Attachment(influence=source, **place),
    "truncation": SimpleNamespace,
    "grid": lambda widths, refinement: Grid(widths),
    "exact_state": lambda blocks, bonds: blocks,
    "chain_state": SimpleNamespace,
    "checkpoint": _checkpoint,
}
