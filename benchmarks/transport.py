"""The paper's four-functional network (bond 32, 600 steps), and Landauer. Takes 15 minutes."""

from harness import peak_megabytes, report, run_parts, timed  # isort: skip

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
from speed import dense_step_time

import quimb_if as qif
from tests.helpers import BIASED, gap, reference
from tests.physics import free

GAMMA, DT, STEPS = 0.1, 0.07, 600
LEADS = [qif.Lead(qif.Chain(1, 0.2236), beta=np.inf, mu=s * 7.4 * GAMMA) for s in (1, -1)]
DOT = qif.AndersonImpurity(U=2 * GAMMA)


def current(leads: list[Any], **options: Any) -> np.ndarray:
    return qif.evolve(DOT, leads, initial="empty", t_max=DT * STEPS, dt=DT, **options).current(0)


def four_functionals() -> None:
    # In a process of its own, so that its 16 x 32^4 numbers stay out of the peak below.
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        dense = STEPS * pool.submit(dense_step_time, 32, 4).result()
    report(f"dense sweep: {dense / STEPS:.2f} s a step")
    best = current(LEADS, max_bond=512)
    for method in ("modes", "fishman-white"):
        building, functionals = timed(
            lambda m=method: [
                qif.influence_functional(x, DT, STEPS, max_bond=32, method=m) for x in LEADS
            ]
        )
        report(f"{method}: bond {functionals[0].max_bond()}, built in {building:.1f} s")
        seconds, exact = timed(lambda f=functionals: current(f, state_cutoff=0))
        error = gap(exact, best) / best.max()
        report(
            f"  exact in sectors: {seconds:.1f} s, ratio {dense / seconds:.0f}, off by {error:.2%}"
        )
        for rank in (24, 32):
            seconds, cut = timed(lambda f=functionals, r=rank: current(f, max_state_bond=r))
            error = gap(cut, exact) / best.max()
            report(
                f"  rank {rank}: {seconds:.1f} s, ratio {dense / seconds:.0f}, "
                f"{error:.3%} from exact"
            )
    for bond in (64, 128, 256):
        seconds, merged = timed(lambda b=bond: current(LEADS, max_bond=b))
        error = gap(merged, best) / best.max()
        report(
            f"merged, bond {bond}: {seconds:.1f} s, ratio {dense / seconds:.0f}, off by {error:.2%}"
        )
    report(f"peak memory {peak_megabytes():.0f} MB")


def accuracy() -> None:
    table, delta = reference("transport"), free.chain_delta(1, 0.2236)
    for options in ({"max_bond": 128}, {"max_bond": 64, "merge": False}):
        dot = qif.AndersonImpurity(U=3, eps=-1)
        result = qif.evolve(dot, BIASED, initial="empty", times=table[:, 0], dt=0.025, **options)
        error = gap(np.c_[result.populations, result.current(0), result.current(1)], table[:, 1:])
        report(f"{options}: {error:.1e} from HEOM")
    for bias in (0.2, 0.8, 1.48):
        leads = [qif.Lead(qif.Chain(1, 0.2236), beta=np.inf, mu=s * bias / 2) for s in (1, -1)]
        sides = (np.inf, bias / 2), (np.inf, -bias / 2)
        expected = free.landauer(free.transmission(0, delta, delta), *sides)
        for bond, merge in ((128, True), (256, True), (512, True), (64, False), (128, False)):
            options = {"max_bond": bond, "merge": merge, "t_max": 80, "dt": 0.1}
            found = qif.evolve(qif.ResonantLevel(), leads, initial="empty", **options).current(0)[
                -1
            ]
            report(
                f"V={bias}, bond {bond}, merge={merge}: {found / expected - 1:+.2%} from Landauer"
            )


if __name__ == "__main__":
    run_parts(four_functionals, accuracy)
