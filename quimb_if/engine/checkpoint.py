"""Where a run ended, so that another can start there."""

from dataclasses import dataclass

from ..common import Array, Note
from ..slices.timeline import Attached
from ..tree.state import TreeState


@dataclass(frozen=True, eq=False)
class Checkpoint(Attached):
    """The impurity and its baths together, at the end of a run."""

    state: TreeState
    pending: Array | None  # the impurity's last half step, still to be applied, as `Gate.stored`
    steps: int  # of the run that ended here
    steps_before: int
    elapsed: float
    to_flavours: Array | None = None  # the basis that `state` is in, which `pending` undoes
    notes: tuple[Note, ...] = ()  # what the search for a stationary state has left undone
    part_accuracy: float = 0.0  # what the direct solver's part of the bond may have left out
