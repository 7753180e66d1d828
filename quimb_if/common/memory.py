"""Refusing a job that cannot fit, before it starts."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil

from .checks import Array

LIMIT_VARIABLE = "QUIMB_IF_MAX_GB"
COMPLEX_BYTES = 16
_TRIFLE = 1e6  # numbers, which are not worth asking the system about

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> float:
    if override := os.environ.get(LIMIT_VARIABLE):
        try:
            return float(override) * 1e9
        except ValueError:
            raise ValueError(f"{LIMIT_VARIABLE} must be a number of GB, got {override!r}") from None
    limits = [float(psutil.virtual_memory().available)]
    for path in map(Path, _CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(float(text))
    return min(limits)


def fits(entries: float) -> bool:
    """Whether this many complex numbers fit in memory."""
    if entries < _TRIFLE and LIMIT_VARIABLE not in os.environ:
        return True
    return entries * COMPLEX_BYTES <= available_bytes()


def require_memory(entries: float, job: str, cure: str) -> None:
    if not fits(entries):
        raise MemoryError(
            f"{job} needs about {entries * COMPLEX_BYTES / 1e9:.3g} GB, but "
            f"{available_bytes() / 1e9:.3g} GB is available. {cure}, or set the environment "
            f"variable {LIMIT_VARIABLE} to override the limit."
        )


def in_batches(function: Callable[[Array], Array], points: Array, entries: int) -> Array:
    """Evaluate `function` batch by batch, where it needs this many `entries` for each point."""
    batches = np.array_split(points, 1 + int(len(points) * entries / _TRIFLE))
    return np.concatenate([function(batch) for batch in batches if len(batch) or not len(points)])
