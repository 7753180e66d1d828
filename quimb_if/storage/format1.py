"""Reading format 1, which held the state between slices in blocks of another layout."""

from typing import Any

import numpy as np
import symmray as sr
from quimb.tensor import Tensor

from ..common.checks import Array
from ..engine.charges import Grading
from ..engine.checkpoint import Checkpoint
from ..engine.state import MEMORY, State, without_idle_memory
from ..slices.timeline import Attachment
from ..tensors.symmetric import from_pieces
from .kinds import KINDS as CURRENT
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
        grading = Grading.conserved_by((np.eye(2 ** len(flavours)) if owed is None else owed)[None])
        state = _chain(State(grading, homes, bonds, ()), *blocks)
    return Checkpoint(flavours, attachments, state, owed, steps, *rest)


def _chain(
    state: State, sites: list[dict[tuple[int, int], Array]], weights: tuple[int, ...]
) -> State:
    """`sites[f][label, sector]` is (left, wire and bonds, right); a label sums weighted sectors.

    A label does not tell today's charge, so each link gets a copy of its states for every
    charge that the sites to its right can have.
    """
    modulus, spine = state.grading.modulus, list[Tensor]()
    right = {(label + weights[-1] * q, 0): np.zeros(1, int) for label, q in sites[-1]}
    right_sizes = {0: 1}
    for f in reversed(range(len(sites))):
        name = ",".join(state.parts_of(f))
        space, pieces, left, sizes = state.space(name), [], {}, dict[int, int]()
        for (label, sector), block in sites[f].items():
            place = space.place(sector)
            for (theirs, charge), columns in right.items():
                mine = (charge - place[0]) % modulus
                if theirs == label + weights[f] * sector and not (f == 0 and mine % 2):
                    if (label, mine) not in left:
                        left[label, mine] = sizes.get(mine, 0) + np.arange(len(block))
                        sizes[mine] = left[label, mine][-1].item() + 1
                    pieces.append(([(mine, left[label, mine]), place, (charge, columns)], block))
        indices = sr.BlockIndex(sizes), space.index, sr.BlockIndex(right_sizes, True)
        array, inds = (
            from_pieces(pieces, indices, modulus),
            [f"s{f - 1}" if f else MEMORY, name, f"s{f}"],
        )
        spine.insert(0, Tensor(array, inds) if spine else Tensor(array.squeeze(2), inds[:2]))
        right, right_sizes = left, sizes
    spine[0] = without_idle_memory(spine[0])
    return State(state.grading, state.homes, state.bonds, tuple(spine))


KINDS = CURRENT | {
    "bond": Kind(CURRENT["bond"].cls, "sizes"),
    "mode_track": CURRENT["mode_influence"],
    "stored_track": CURRENT["stored_influence"],
    "influence_functional": Kind(
        object, "track dt method flavours description written exponent", functional
    ),
    "source": Kind(object, "given", lambda influence: influence),
    "bath": Kind(Attachment, "flavour entry first_lead source"),
    "truncation": Kind(object, ""),
    "exact_state": Kind(object, "blocks", lambda blocks: blocks),
    "chain_state": Kind(object, "sites weights", lambda *parts: parts),
    "checkpoint": Kind(object, "flavours baths state owed steps steps_before elapsed", _checkpoint),
}
