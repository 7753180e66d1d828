"""Holding the BLAS libraries of a process to one thread while it shares the machine."""

import ctypes
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import scipy.linalg

_CONTROLS = [("MKL_Get_Max_Threads", "MKL_Set_Num_Threads")] + [
    (f"{prefix}openblas_get_num_threads{suffix}", f"{prefix}openblas_set_num_threads{suffix}")
    for prefix in ("", "scipy_")
    for suffix in ("", "64_")
]
_lock = threading.Lock()
_users, _before = 0, [0]


@cache
def _libraries() -> list[tuple[Any, Any]]:
    """The getter and setter of each OpenBLAS or MKL that numpy and scipy have loaded."""
    if hasattr(process := psutil.Process(), "memory_maps"):
        paths = {Path(region.path) for region in process.memory_maps()}
    else:  # macOS: only the libraries inside the wheels can be found
        paths = {p for module in (np, scipy) for p in Path(module.__path__[0]).glob(".dylibs/*")}
    found = []
    for path in sorted(p for p in paths if re.search("openblas|mkl_rt", p.name)):
        with suppress(OSError):
            library = ctypes.CDLL(str(path))
            found += [
                (library[get], library[put]) for get, put in _CONTROLS if hasattr(library, get)
            ][:1]
    return found


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so the last thread to leave restores it."""
    global _users, _before
    with _lock:
        if not _users:
            _before = [get() for get, _ in _libraries()]
            for _, put in _libraries():
                put(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                for (_, put), threads in zip(_libraries(), _before):
                    put(threads)
