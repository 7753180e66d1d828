"""Whether `error` is honest, and the sum rules at zero temperature. Takes 15 minutes."""

from harness import report, run_parts, timed  # isort: skip

import warnings
from typing import Any

import numpy as np

import quimb_if as qif
from tests.helpers import COLD, gap
from tests.physics import free

TIMES = [0.5, 1.0, 2.0, 3.0]


def random_case(seed: int) -> tuple[Any, list[Any], str]:
    """Gamma = 1 in all."""
    rng = np.random.default_rng(seed)
    U, beta = 10 * (seed % 6) / 5, [1, 3, 10, 50, np.inf][seed % 5]
    bias = rng.choice([0, 0, 1, 4])
    gamma, width = (1 if bias else 2), rng.uniform(8, 14)
    band = [
        qif.FlatBand(gamma, width, 0.2),
        qif.Lorentzian(gamma, width),
        qif.Semicircle(gamma, width + 2),
    ][rng.integers(3)]
    leads = [qif.Lead(band, beta=beta, mu=mu) for mu in ((bias / 2, -bias / 2) if bias else (0,))]
    dot = qif.AndersonImpurity(U=U, eps=-U / 2 + rng.uniform(-1, 1))
    return dot, leads, f"U={U:g} beta={beta:g} V={bias} {type(band).__name__}"


def observed(result: Any, leads: list[Any], unit: float) -> np.ndarray:
    currents = [np.ravel(result.current(k)) / unit for k in range(len(leads))]
    return np.concatenate([result.rho.ravel(), *currents])


def seeded_cases() -> None:
    """The truth is a run at bond 1400, extrapolated from two short steps."""
    ratios = []
    for seed in range(30):
        dot, leads, label = random_case(seed)
        tol = [1e-2, 4e-3, 2e-3][seed // 10]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            seconds, result = timed(
                lambda d=dot, x=leads, t=tol: qif.evolve(
                    d, x, initial="up", times=TIMES, tol=t, max_bond=512
                )
            )
        coarse, fine = (
            observed(
                qif.evolve(dot, leads, initial="up", times=TIMES, dt=dt, max_bond=1400), leads, 0.9
            )
            for dt in (0.1, 0.05)
        )
        true = gap(observed(result, leads, 0.9), (4 * fine - coarse) / 3)
        ratios.append(true / result.error)
        report(
            f"{label}: tol {tol:g}, bond {result.settings['max_bond']}, {seconds:.1f} s, "
            f"error {result.error:.1e}, true {true:.1e}{', warned' * bool(caught)}"
        )
    report(f"true / error: median {np.median(ratios):.2f}, largest {max(ratios):.2f}")
    report(f"{np.mean(np.array(ratios) < 2):.0%} of {len(ratios)} are below 2")


def lasting_memory() -> None:
    times, gapped = np.linspace(0, 10, 11), qif.Band(lambda w: 2.0 * (abs(w) > 1), (-8, 8))
    for label, band, eps, edges in (
        ("gap", gapped, 0.3, np.arange(-8, 9)),
        ("bound state", qif.Semicircle(2, 2), 2.5, -2 * np.cos(np.linspace(0, np.pi, 21))),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            dot, lead = qif.AndersonImpurity(U=0, eps=eps), qif.Lead(band, beta=10)
            result = qif.evolve(dot, [lead], initial="up", times=times, tol=1e-3, max_bond=512)
        omega, t = free.levels(band, edges)
        up, down = (
            free.occupation(eps, omega, t, free.fermi(omega, 10, 0), times, n) for n in (1, 0)
        )
        true = gap(
            result.populations.T,
            [(1 - up) * (1 - down), up * (1 - down), (1 - up) * down, up * down],
        )
        report(f"{label}: error {result.error:.1e}, true {true:.1e}, {len(caught)} warnings")


def friedel() -> None:
    lead = qif.Lead(qif.FlatBand(2, 10), beta=np.inf)
    for bond in (256, 512):
        for U in (2, 4, 8):
            dot = qif.AndersonImpurity(U=U)
            seconds, value = timed(
                lambda d=dot, b=bond: qif.steady_state(d, [lead], max_bond=b).spectral_function(0)
            )
            report(
                f"bond {bond}, U={U}: pi Gamma A(0) - 1 = {np.pi * value - 1:+.2%} "
                f"in {seconds:.0f} s"
            )


def long_times() -> None:
    def run(bond: int, t_max: float, **options: Any) -> np.ndarray:
        dot = qif.AndersonImpurity(U=8)
        return qif.evolve(
            dot, [COLD], initial="up", t_max=t_max, dt=0.05, max_bond=bond, **options
        ).populations

    best = run(1400, 50)
    report(f"the reference moves by {gap(best, run(1024, 50, horizon=15)):.1e} at bond 1024")
    report(f"bond 512 to t = 50: off by {gap(run(512, 50), best):.1e}")
    seconds, long = timed(lambda: run(256, 500))
    report(f"bond 256 to t = 50: off by {gap(long[:1001], best):.1e}")
    report(
        f"to t = 500 in {seconds:.0f} s: {gap(long[6000:], long[-1]):.1e} of drift after t = 300"
    )


if __name__ == "__main__":
    run_parts(seeded_cases, lasting_memory, friedel, long_times)
