"""One progress bar for each public call, whatever runs inside it."""

import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from quimb.utils import progbar as new_bar

PATIENCE = 3.0  # seconds before a bar appears unasked

Item = TypeVar("Item")
Options = ParamSpec("Options")


class _Bar:
    """A bar that appears once the user has waited, and shows whichever task is running."""

    def __init__(self, wanted: bool | None) -> None:
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        delay = 0.0 if wanted else PATIENCE if wanted is None and watched else float("inf")
        self.due, self.stays, self.stage = time.monotonic() + delay, bool(wanted), ""
        self.shown: Any = None
        self.task: object = None
        self.farthest: tuple[object, float] = None, 0.0  # an iteration, and its digits to go

    def show(self, task: object, name: str, done: int, total: int) -> None:
        if time.monotonic() < self.due:
            return
        if self.shown is None:
            self.shown = new_bar(desc=name, total=total, leave=self.stays, miniters=0)
        if task != self.task:
            self.task, self.shown.total = task, total
            self.shown.set_description(name + self.stage, refresh=False)
            self.shown.reset()
        self.shown.update(done - self.shown.n)


_BAR: ContextVar[_Bar | None] = ContextVar("progress_bar", default=None)


@contextmanager
def showing(wanted: bool | None) -> Iterator[None]:
    """Let the work inside show a bar. By default a call within another shares that one's bar."""
    if wanted is None and _BAR.get() is not None:
        yield
        return
    token = _BAR.set(bar := _Bar(wanted))
    try:
        yield
    finally:
        _BAR.reset(token)
        if bar.shown is not None:
            bar.shown.close()


def with_progbar(call: Callable[Options, Item]) -> Callable[Options, Item]:
    """Make a public function honour its keyword `progbar`."""

    @wraps(call)
    def shown(*args: Options.args, **options: Options.kwargs) -> Item:
        with showing(options.get("progbar")):  # type: ignore[arg-type]
            return call(*args, **options)

    return shown


def counted(items: Iterable[Item], name: str, total: int, *, slow: bool = False) -> Iterator[Item]:
    """A `slow` item may outlast the user's patience, so its bar does not wait."""
    bar, task = _BAR.get(), object()
    if bar is not None and slow:
        bar.due -= PATIENCE
        bar.show(task, name, 0, total)
    for done, item in enumerate(items, 1):
        yield item
        if bar is not None:
            bar.show(task, name, done, total)


def approach(name: str, left: float, goal: float) -> None:
    """Show an iteration that brings `left` down to `goal`, as the share of its digits gained."""
    if (bar := _BAR.get()) is not None:
        task, digits = (name, bar.stage, goal), math.log10(max(left / max(goal, 1e-300), 1.0))
        if bar.farthest[0] != task or not digits <= bar.farthest[1] < math.inf:
            bar.farthest = task, digits
        gained = 1 - digits / bar.farthest[1] if 0 < bar.farthest[1] < math.inf else 0.0
        bar.show(task, name, round(100 * gained), 100)


def stage(bond: int | None) -> None:
    if (bar := _BAR.get()) is not None:
        bar.stage = f" at bond {bond}" if bond else ""
