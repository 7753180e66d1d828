"""Who does the work of a sweep, and a user's own network through it. Takes three minutes."""

from harness import peak_megabytes, report, run_parts, timed  # isort: skip

import signal
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import quimb.tensor as qtn

import quimb_if as qif

DOT, BAND = qif.AndersonImpurity(U=8), qif.FlatBand(1, 10, 0.1)
PAIR = [qif.Lead(BAND, beta=10, mu=mu) for mu in (1, -1)]


def users_network() -> None:
    """First, so that the peak is its own."""
    functionals = [qif.influence_functional(x, 0.05, 100, max_bond=64) for x in PAIR]
    operators = [(DOT.d("up"), 4.0), (DOT.ddag("up"), 1.0)]
    tn = qif.network(DOT, functionals, initial="up", operators=operators, open_legs=["final"])
    weights = np.diag(np.random.default_rng(0).uniform(0.5, 1.5, 4))
    tn &= qtn.Tensor(weights, tn.outer_inds())
    seconds, value = timed(lambda: qif.contract(tn))
    peak = peak_megabytes()
    expected = qif.correlator(DOT, functionals, [(weights, 5.0), *operators], initial="up")
    report(f"{seconds:.0f} s, {abs(value - expected):.1e} from correlator, peak {peak:.0f} MB")


def sampled(work: Callable[[], Any]) -> Counter[str]:
    """The time spent under each package, from a look at the stack every millisecond."""
    spent, last = Counter[str](), [time.perf_counter()]

    def look(_: int, frame: Any) -> None:
        packages, elapsed = {"all"}, time.perf_counter() - last[0]
        while frame:
            packages |= {*Path(frame.f_code.co_filename).parts} & {"quimb", "cotengra", "symmray"}
            frame = frame.f_back
        if packages & {"quimb", "cotengra"}:
            packages = {"all", "quimb"}
        spent.update(dict.fromkeys(packages, elapsed))
        last[0] = time.perf_counter()
        signal.setitimer(signal.ITIMER_REAL, 1e-3)

    signal.signal(signal.SIGALRM, look)
    signal.setitimer(signal.ITIMER_REAL, 1e-3)
    work()
    signal.signal(signal.SIGALRM, signal.SIG_IGN)
    return spent


def share_of_quimb() -> None:
    built = partial(qif.influence_functional, dt=0.05, steps=100)
    for name, dot, functionals, initial in (
        ("two at bond 256", DOT, [built(PAIR, max_bond=256)], "up"),
        ("four at bond 48", DOT, [built(x, max_bond=48) for x in PAIR], "up"),
        ("two orbitals", qif.Kanamori(4, 4 / 6), [built(PAIR, max_bond=128)], "a_up+b_up"),
    ):
        run = partial(qif.evolve, dot, functionals, initial=initial)
        run(t_max=0.5)  # builds the sites
        spent = sampled(run)
        report(
            f"{name}: {spent['quimb'] / spent['all']:.0%} under quimb or cotengra, "
            f"{spent['symmray'] / spent['all']:.0%} in symmray alone, of {spent['all']:.1f} s"
        )


if __name__ == "__main__":
    run_parts(users_network, share_of_quimb)
