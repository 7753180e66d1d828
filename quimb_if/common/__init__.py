"""What every layer shares: argument checks, notes, time grids, memory guards and tuned numbers."""

from . import checks, limits, progress, tuned
from .checks import Array
from .convergence import NotConverged, Note, held_notes, pass_on, report, warn
from .grid import Drive, DriveLike, Grid
from .memory import COMPLEX_BYTES, available_bytes, in_batches, require_memory
from .progress import counted, with_progbar
from .threads import one_thread
