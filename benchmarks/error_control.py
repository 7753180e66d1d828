"""Whether `error` is honest, and errors fall steadily with the bond. Takes 20 minutes."""

from harness import report, run_parts, seeds, timed  # isort: skip

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import quimb_if as qif
from tests.helpers import COLD, gap, reference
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


def watched(work: Callable[[], Any]) -> tuple[float, Any, bool]:
    """The time, the result, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds, result = timed(work)
    return seconds, result, bool(caught)


def summarise(label: str, ratios: list[float]) -> None:
    report(
        f"{label}: true / error of {len(ratios)} has the median {np.median(ratios):.2f} and the "
        f"maximum {max(ratios):.2f}; {np.mean(np.array(ratios) < 2):.1%} are below 2"
    )


def seeded_quenches() -> None:
    """The truth is this package at bond 1400, extrapolated from two short steps."""
    ratios: dict[str, list[float]] = {"loose": [], "default": []}
    for seed in seeds(30):
        dot, leads, label = random_case(seed)
        run = partial(qif.evolve, dot, leads, initial="up", times=TIMES)
        coarse, fine = (observed(run(dt=dt, max_bond=1400), leads, 0.9) for dt in (0.05, 0.025))
        for name, tol in (("loose", [1e-2, 4e-3, 2e-3][seed // 10 % 3]), ("default", None)):
            seconds, result, warned = watched(partial(run, tol=tol))
            true = gap(observed(result, leads, 0.9), (4 * fine - coarse) / 3)
            ratios[name].append(true / result.error)
            report(
                f"{label}: tol {tol}, bond {result.settings['max_bond']}, {seconds:.1f} s, "
                f"error {result.error:.1e}, true {true:.1e}{', warned' * warned}"
            )
    for name, found in ratios.items():
        summarise(name, found)


def seeded_steady_states() -> None:
    """The truth is this package at bond 3000."""
    ratios = []
    for seed in seeds(110)[100:]:
        dot, leads, label = random_case(seed)
        seconds, state, warned = watched(partial(qif.steady_state, dot, leads))
        best = qif.steady_state(dot, leads, max_bond=3000)
        true = gap(observed(state, leads, 0.9), observed(best, leads, 0.9))
        ratios.append(true / state.error)
        report(
            f"{label}: bond {state.settings['max_bond']}, {seconds:.1f} s, "
            f"error {state.error:.1e}, true {true:.1e}{', warned' * warned}"
        )
    summarise("steady", ratios)


def evolved_steady_states() -> None:
    """A free third flavour and a `dtype` have the state evolved. The truth lacks that flavour."""
    ratios = []
    for seed in [x for x in seeds(116)[100:] if x % 5 < 3]:  # beta up to 10
        dot, leads, label = random_case(seed)
        three = qif.Impurity(["up", "down", "x"], np.kron(np.eye(2), dot.hamiltonian()))
        seconds, state, warned = watched(
            partial(qif.steady_state, three, leads, tol=1e-2, dtype="complex128")
        )
        best, found = qif.steady_state(dot, leads, max_bond=1024), state.populations
        true = max(  # each of these sums two entries
            gap(found[:4] + found[4:], best.populations) / 2,
            abs(state.current(0, "up") - best.current(0, "up")),
        )
        ratios.append(true / state.error)
        report(
            f"{label}: bond {state.settings['max_bond']}, {seconds:.1f} s, "
            f"error {state.error:.1e}, true {true:.1e}{', warned' * warned}"
        )
    summarise("evolved", ratios)


def every_bond() -> None:
    box, bonds = [qif.Lead(qif.FlatBand(1, 10), beta=10)] * 2, range(48, 257, 16)
    truth = qif.equilibrium(qif.AndersonImpurity(U=4), box, tol=5e-5).populations[3]
    states = (qif.steady_state(qif.AndersonImpurity(U=4), box, max_bond=b) for b in bonds)
    errors = [abs(state.populations[3] - truth) for state in states]
    report(f"box band: {' '.join(f'{x:.1e}' for x in errors)}; at most {max(errors):.1e}")
    table, errors = reference("cold_quench"), []
    run = partial(qif.evolve, qif.AndersonImpurity(U=8), [COLD], initial="up", times=table[:, 0])
    for bond in bonds[3:]:
        coarse, fine = (run(dt=dt, max_bond=bond).populations for dt in (0.05, 0.025))
        errors.append(gap((4 * fine - coarse) / 3, table[:, 1:]))
    report(f"cold quench: {' '.join(f'{x:.1e}' for x in errors)}; at most {max(errors):.1e}")


def no_stalls() -> None:
    times, failed = [], 0
    for seed in seeds(200):
        rng = np.random.default_rng(seed)
        U, width = 10 ** rng.uniform(-1, 4), 10 ** rng.uniform(0.5, 1.7)
        omega = np.linspace(-width, width, 41)
        band = [
            qif.FlatBand(1, width, rng.choice([0, 0.1, 1])),
            qif.Lorentzian(1, width),
            qif.Semicircle(1, width),
            qif.Chain(width / 2, width**0.5 / 2),
            qif.Tabulated(omega, 1 + 0.5 * np.sin(3 * omega / width)),
        ][seed % 5]
        beta, bias = rng.choice([0, 0.3, 2, 10, 100, np.inf]), rng.choice([0, 0.5, 3])
        dot = qif.AndersonImpurity(U, eps=rng.uniform(-2, 1), field=rng.choice([0, 0, 0.3]))
        leads = [qif.Lead(band, beta=beta, mu=mu) for mu in (bias / 2, -bias / 2)]
        bond = int(rng.choice([32, 48, 64, 96, 128, 256]))
        try:
            times.append(watched(partial(qif.steady_state, dot, leads, max_bond=bond))[0])
        except ArithmeticError as error:
            failed += 1
            report(f"seed {seed}: {error}")
    report(f"{failed} of 200 stalled; median {np.median(times):.2f} s, longest {max(times):.1f} s")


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
    run_parts(
        seeded_quenches,
        seeded_steady_states,
        evolved_steady_states,
        every_bond,
        no_stalls,
        lasting_memory,
        long_times,
    )
