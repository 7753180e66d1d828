"""What every layer shares: argument checks, notes, time grids, memory guards and tuned numbers."""

from . import checks, limits, progress, tuned
from .checks import Array
from .convergence import NotConverged, Note, held_notes, pass_on, report, warn
from .grid import Drive, DriveLike, Grid
from .memory import COMPLEX_BYTES, available_bytes, in_batches, require_memory
from .progress import counted, with_progbar
from .threads import one_thread

__all__ = [
    "Array",
    "COMPLEX_BYTES",
    "Drive",
    "DriveLike",
    "Grid",
    "NotConverged",
    "Note",
    "available_bytes",
    "checks",
    "counted",
    "held_notes",
    "in_batches",
    "limits",
    "one_thread",
    "pass_on",
    "progress",
    "report",
    "require_memory",
    "tuned",
    "warn",
    "with_progbar",
]
