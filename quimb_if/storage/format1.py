"""Reading format 1, which held the state between slices in blocks of another layout."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.charges import Grading
from ..engine.checkpoint import Checkpoint
from ..engine.state import State
from ..slices.timeline import Attachment
from . import format2
from .kinds import Kind, functional


def _checkpoint(
    flavours: Any, attachments: Any, blocks: Any, owed: Any, steps: int, *rest: Any
) -> Checkpoint:
    """`blocks` is a whole state by sectors, or the sites and weights of a chain."""
    homes = tuple(each.flavour for each in attachments)
    bonds = tuple(each.influence.bond(steps) for each in attachments)
    if isinstance(blocks, dict):
        state = State.from_sectors(Grading.keeping(np.array(list(blocks))), homes, bonds, blocks)
    else:
        gate = np.eye(2 ** len(flavours)) if owed is None else owed
        grading = Grading.conserved_by(len(flavours), gate[None])
        chain, weights = blocks
        # A link's label was the weighted sum of the sectors to its left.
        sites = [
            {(k, q, k + w * q): x for (k, q), x in site.items()} for site, w in zip(chain, weights)
        ]
        state = State.from_chain(grading, homes, bonds, sites)
    return Checkpoint(flavours, attachments, state, owed, steps, *rest)


# These have since gained fields at their ends, whose defaults keep the old behaviour.
_OLD_FIELDS = {"bond": 1, "generator": 8, "two_time": 2, "green_functions": 3}
_OLD_FIELDS |= {"result": 12, "steady_state": 8}
_NEXT = format2.KINDS

KINDS = (
    _NEXT
    | {
        name: replace(_NEXT[name], attributes=" ".join(_NEXT[name].fields[:count]))
        for name, count in _OLD_FIELDS.items()
    }
    | {
        "segment": format2.record(format2.SEGMENT, frames=()),
        "mode_track": _NEXT["mode_influence"],
        "stored_track": _NEXT["stored_influence"],
        "influence_functional": Kind(
            object,
            "track dt method flavours description written exponent",
            lambda *x: functional(*x, None),
        ),
        "source": Kind(object, "given", lambda influence: influence),
        "bath": Kind(Attachment, "flavour entry first_lead source"),
        "truncation": Kind(object, ""),
        "exact_state": Kind(object, "blocks", lambda blocks: blocks),
        "chain_state": Kind(object, "sites weights", lambda *parts: parts),
        "checkpoint": Kind(
            object, "flavours baths state owed steps steps_before elapsed", _checkpoint
        ),
    }
)
