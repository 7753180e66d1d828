"""Default calls with one input at its extremes, against exact answers. Takes two minutes.

`python benchmarks/extremes.py [seed] [count] [processes] [word ...]`. Each family has `count`
cases. With words it runs only the families whose name has one. tests/physics/extremes.py has them.
"""

from harness import patience, report, timed  # isort: skip

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import quimb_if as qif
from tests.physics.extremes import Case, seeded

PATIENCE = 180  # seconds, after which a call counts as one that gave no value


def tried(case: Case) -> tuple[float, bool] | None:
    """The true error over the stated one, and whether the call warned; None without a value."""
    label = f"{case.family} = {case.value:.3g} (seed {case.seed})"
    try:
        with patience(PATIENCE), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", qif.ConvergenceWarning)
            seconds, (ratio, error) = timed(case.run)
    except (ArithmeticError, MemoryError, TimeoutError, ValueError) as failure:
        report(f"{label}: NO VALUE, {failure!r:.300}")
        return None
    mark = ", warned" * bool(caught) + " BEYOND" * (ratio > 1)
    report(f"{label}: {seconds:.1f} s, error {error:.1e}, ratio {ratio:.2f}{mark}")
    return ratio, bool(caught)


def main(seed: int = 0, count: int = 10, processes: int = 2, *only: str) -> None:
    cases = [x for x in seeded(count, seed) if not only or any(word in x.family for word in only)]
    with ProcessPoolExecutor(processes) as pool:
        ratios, warned = np.transpose(list(filter(None, pool.map(tried, cases))))
    report(
        f"{len(ratios)} of {len(cases)} calls return a value, {warned.sum():.0f} of them with a "
        f"warning. True error over error: median {np.median(ratios):.2f}, maximum "
        f"{ratios.max():.2f}; {np.mean(ratios <= 1):.1%} are within the error"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:4]), *sys.argv[4:])
