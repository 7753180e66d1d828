"""How a calculation tells that it has not converged: by a warning, a note or an exception.

Deep inside a run nobody knows whether the user will see its numbers, so it only leaves a note. The
error control collects the notes of its final run, and adds them to the error.
"""

import inspect
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

NOTICEABLE = 2e-3  # A run at fixed parameters warns of a note from this share on.
_PACKAGE = str(Path(__file__).parent.parent)


class ConvergenceWarning(UserWarning):
    """A result may be less accurate than its settings suggest."""


class NotConverged(ArithmeticError):
    """Nothing bounds the error of what was found, so it is not returned.

    Parameters
    ----------
    message
        The cause, and the cure.
    result
        What the call would have returned. It is kept as the attribute `result`, and its error is
        infinite.

    Examples
    --------
    >>> try:
    ...     qif.steady_state(dot, [lead], tol=1e-3, max_bond=3)
    ... except qif.NotConverged as failure:
    ...     print(failure.result.error)
    inf
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


@dataclass(frozen=True)
class Note:
    """An approximation, and the error that it leaves as a share of the size of what is read."""

    text: str
    share: float = math.inf


# While this holds a list, notes go there. Unlike `warnings.catch_warnings` it is safe in threads.
_collected: ContextVar[list[Note] | None] = ContextVar("collected_notes", default=None)


def report(share: float, text: str) -> None:
    """Leave a note of what a fit or an iteration has left undone. `text` has cause and cure."""
    share = math.inf if math.isnan(share) else share
    if (collected := _collected.get()) is not None:
        collected.append(Note(text, float(share)))
    elif share > NOTICEABLE:
        frame, level = inspect.currentframe(), 1
        # The warning should point at the user's own line.
        while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
            frame, level = frame.f_back, level + 1
        warnings.warn(text, ConvergenceWarning, stacklevel=level)


def warn(text: str) -> None:
    """Leave a note of something whose error is not known."""
    report(math.inf, text)


def pass_on(notes: Iterable[Note], prefix: str = "") -> None:
    """Report notes that were held back, each of them once."""
    for note in dict.fromkeys(notes):
        report(note.share, prefix + note.text)


@contextmanager
def held_notes() -> Iterator[list[Note]]:
    """Collect all notes in a list, so that none becomes a warning."""
    notes: list[Note] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)
