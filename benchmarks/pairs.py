"""Every pair of features, against independent truths. Takes about two hours.

`python benchmarks/pairs.py [seed] [count] [processes] [feature ...]`. With features it runs only
the cases that have one of them, such as `bosons` or `wide`. tests/physics/pairs/ has the oracles.
"""

from harness import patience, report, timed  # isort: skip

import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from tests.physics.pairs import bosons, wide
from tests.physics.pairs.cases import Case, all_pairs, seeded
from tests.physics.pairs.trial import Trial

PATIENCE = 600  # seconds for a case and its oracle
TRIALS = {Case: Trial, bosons.Case: bosons.Trial, wide.Case: wide.Trial}


def tried(case: Case | bosons.Case | wide.Case) -> Any:
    try:
        with patience(PATIENCE):
            seconds, outcome = timed(TRIALS[type(case)](case).run)
    except TimeoutError:
        report(f"{tuple(case)} was stopped after {PATIENCE} s")
        return "stopped"
    except BaseException:
        report(f"{tuple(case)} RAISED {traceback.format_exc(-2)}")
        return "raised"
    if outcome is None:
        report(f"{tuple(case)} is refused by name")
        return "refused"
    report(
        f"{tuple(case)} {seconds:.1f} s: error {outcome.error:.1e}, true {outcome.true_error:.1e}, "
        f"ratio {outcome.true_error / outcome.error:.2f}{', warned' * outcome.warned}"
    )
    return outcome


def summarise(label: str, outcomes: list[Any]) -> None:
    ratios = np.array([x.true_error / x.error for x in outcomes])
    report(
        f"{label}, {len(ratios)} cases: true / error has the median {np.median(ratios):.2f} and "
        f"the maximum {ratios.max():.2f}; {np.mean(ratios <= 1):.1%} are within the error, and "
        f"{np.mean([not x.warned for x in outcomes]):.1%} meet their tol"
    )


def main(seed: int = 0, count: int = 420, processes: int = 2, *only: str) -> None:
    cases = sorted(seeded(count, seed), key=lambda case: case.cost)  # faults show early
    assert all_pairs() <= set().union(*(case.pairs for case in cases))
    cases = [case for case in cases if not only or set(only) & set(case)]
    for name, more in (("bosons", bosons), ("wide", wide)):
        if not only or name in only:
            cases += sorted(more.seeded(seed), key=lambda case: case.cost)
    pairs = set().union(*(case.pairs for case in cases))
    with ProcessPoolExecutor(processes) as pool:
        outcomes = list(pool.map(tried, cases))
    solved = {case: x for case, x in zip(cases, outcomes) if not isinstance(x, str)}
    report(
        f"{len(cases)} cases cover {len(pairs)} pairs: {outcomes.count('refused')} are "
        f"refused by name, {outcomes.count('stopped')} were stopped, and "
        f"{outcomes.count('raised')} raised"
    )
    for oracle in sorted({case.oracle for case in solved}):
        summarise(oracle, [x for case, x in solved.items() if case.oracle == oracle])
    summarise("all", list(solved.values()))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:4]), *sys.argv[4:])
