"""Where a run ended, so that another can start there."""

from dataclasses import dataclass

from ..common.checks import Array
from ..common.convergence import Note
from ..influence.bosons.generator import BosonGenerator
from ..influence.modes.generator import Generator
from ..influence.modes.influence import ModeInfluence
from ..slices.bosons import BosonAttachment
from ..slices.timeline import Attachment
from .state import State


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """Impurity and leads together, at the end of a run on "modes" functionals."""

    flavours: tuple[str, ...]
    attachments: tuple[Attachment, ...]
    state: State
    pending: Array | None  # the last half step of the impurity, still to be applied: `Gate.stored`
    steps: int  # of the run that ended here
    steps_before: int
    elapsed: float
    to_flavours: Array | None = (
        None  # the Fock states of the frame that `state` is in; `pending` undoes it
    )
    bosons: tuple[BosonAttachment, ...] = ()
    notes: tuple[Note, ...] = ()  # what the search for a stationary state has left undone
    part_accuracy: float = 0.0  # what the direct solver's part of the bond may have left out

    @property
    def influences(self) -> list[ModeInfluence]:
        return [each.influence for each in self.attachments]  # type: ignore[misc]

    @property
    def generators(self) -> list[Generator]:
        return [each.generator for each in self.influences if isinstance(each, ModeInfluence)]

    @property
    def all_steps(self) -> int:
        return self.steps_before + self.steps

    @property
    def boson_generators(self) -> list[BosonGenerator]:
        return [each.influence.generator for each in self.bosons]
