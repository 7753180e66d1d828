"""Starting from an earlier result: its modes and bond, under the leads as they are now."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ..common.checks import Array
from ..common.grid import Grid
from ..engine.checkpoint import Checkpoint
from ..impurity.frames import same_modes
from ..influence.modes.build import ModeBuilder, is_built_with
from ..influence.modes.generator import Generator
from ..influence.options import BuildOptions
from ..leads.lead import Driving
from ..slices.timeline import Attachment
from .history import History
from .lead_list import LeadList


class Resumable(ABC):
    """A result that can be the `initial` state of another run."""

    error: float | None
    _history: History | None

    @abstractmethod
    def _checkpoint(self) -> Checkpoint: ...

    @abstractmethod
    def _last_rho(self) -> Array: ...

    def _solved_again(self, rebuild: Callable[[Generator], Generator]) -> Checkpoint:
        """The same state on other bonds, such as those on which merged leads can be driven."""
        end = self._checkpoint()
        assert self._history is not None
        return self._history.replay(end, rebuild)

    @property
    def _checkpoint_error(self) -> float | None:
        return self.error


class Continuation:
    def __init__(self, earlier: Resumable, leads: LeadList, builder: ModeBuilder) -> None:
        self.earlier, self.leads, self.builder = earlier, leads, builder
        self.end = earlier._checkpoint()
        self._restart: tuple[BuildOptions, Checkpoint] | None = None
        self._check_leads()

    def _drivings(self, grid: Grid) -> list[Driving | None]:
        return [
            self.leads.driving(
                self.leads.flavours[each.flavour], grid, each.first_lead, g.reservoirs
            )
            for each, g in zip(self.end.attachments, self.end.generators)
        ]

    def needs_new_bond(self, grid: Grid) -> bool:
        """Whether a merged lead of the earlier result is driven now, which its bond cannot do."""
        pairs = zip(self._drivings(grid), self.end.generators)
        return any(driving and not generator.is_separate for driving, generator in pairs)

    def on(self, grid: Grid, options: BuildOptions) -> tuple[Checkpoint, list[Attachment]]:
        separate, start = self.needs_new_bond(grid), self.end
        if separate or not all(is_built_with(generator, options) for generator in start.generators):
            if self._restart is None or self._restart[0] != options:
                rebuild = partial(self.builder.rebuilt, options=options, separate=separate)
                self._restart = options, self.earlier._solved_again(rebuild)
            start = self._restart[1]
        following = {
            old: old.continued(start.steps, grid, driving)
            for old, driving in zip(start.influences, self._drivings(grid))
        }
        pairs = zip(start.attachments, start.influences)
        gained = {each.entry: each.frame.gained for each in start.attachments if each.frame}
        frames = self.leads.frames_on(grid, gained)
        return start, [
            replace(each, influence=following[old], frame=each.frame and frames[each.entry])
            for each, old in pairs
        ]

    def _check_leads(self) -> None:
        if self.end.flavours != self.leads.flavours:
            raise ValueError(
                f"initial is a result for the flavours {list(self.end.flavours)}, but the impurity "
                f"has {list(self.leads.flavours)}"
            )
        for each, generator in zip(self.end.attachments, self.end.generators):
            for k, reservoir in enumerate(generator.reservoirs, each.first_lead):
                now = self.leads.frames[k] if k < len(self.leads.frames) else None
                if reservoir and not same_modes([each.frame, now]):
                    raise ValueError(
                        f"Lead {k} hangs on other modes than in initial: its couples_to, axis or "
                        "phase cannot change. Nor can a drive begin where a normal lead at mu=0 "
                        "was merged with a superconductor: give the first run merge=False, or in "
                        "a steady state give that lead a small mu"
                    )
        for f, name in enumerate(self.end.flavours):
            before = {
                each.first_lead + k: reservoir
                for each, generator in zip(self.end.attachments, self.end.generators)
                for k, reservoir in enumerate(generator.reservoirs)
                if each.flavour == f and reservoir is not None
            }
            after = {k: r for k, r in enumerate(self.leads.reservoirs(name)) if r is not None}
            if before.keys() != after.keys():
                raise ValueError(
                    f"initial had the leads {list(before)} on flavour {name!r}, and this run has "
                    f"{list(after)}: pass the same leads, in the same order"
                )
            for k, reservoir in after.items():
                if changed := before[k].difference(reservoir):
                    raise ValueError(
                        f"Lead {k} has another {changed} than in initial. A correlated start "
                        "holds that lead's own state, so its band, beta and mu cannot change. "
                        "For a bias step, keep the leads and add shift=+V/2 and shift=-V/2"
                    )
