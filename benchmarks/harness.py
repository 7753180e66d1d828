"""Shared by the benchmarks. Import it first: it holds BLAS to one thread."""

import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[variable] = os.environ.get("QUIMB_IF_THREADS", "1")

SEED = int(os.environ.get("QUIMB_IF_SEED", 0))
ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))  # the oracles and reference data live with the tests


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest of `repeats` wall times, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


@contextmanager
def patience(seconds: int) -> Iterator[None]:
    """Raise `TimeoutError` in a block that takes longer, so that one case cannot stall the rest."""

    def give_up(*_: object) -> None:
        raise TimeoutError(f"no answer in {seconds} s")

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(seconds)
    try:
        yield
    except SystemError:  # which is how numba hands on an exception from within its calls
        if signal.alarm(0):
            raise
        give_up()
    finally:
        signal.alarm(0)


def step_time(run: Callable[[int], Any], few: int, many: int, repeats: int = 2) -> float:
    """The time of one step, free of set-up: `run` takes a number of steps."""
    run(few)
    short, long = (timed(lambda n=n: run(n), repeats)[0] for n in (few, many))
    return (long - short) / (many - few)


def two_products(size: int) -> float:
    """The time of two complex matrix products."""
    import numpy as np

    matrix = np.random.default_rng(0).normal(size=(size, 2 * size)).view(complex)
    return timed(lambda: matrix @ matrix @ matrix, 5 if size < 1000 else 2)[0]


def peak_megabytes(*, children: bool = False) -> float:
    import resource

    peak = resource.getrusage(
        resource.RUSAGE_CHILDREN if children else resource.RUSAGE_SELF
    ).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def seeds(count: int) -> range:
    """New ones for each value of QUIMB_IF_SEED."""
    return range(first := 1200 * SEED, first + count)


def report(line: str) -> None:
    print(line, flush=True)


def run_parts(*parts: Callable[[], None]) -> None:
    """Run the parts named on the command line, or all of them."""
    by_name = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or by_name:
        if name not in by_name:
            raise SystemExit(f"Choose among: {', '.join(by_name)}")
        report(f"== {name}")
        by_name[name]()
