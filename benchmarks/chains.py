"""Chains between leads, with nothing but `tol`. Takes an hour and a half."""

from harness import ROOT, patience, peak_megabytes, report, run_parts, seeds, step_time, timed  # isort: skip

import re
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from error_control import watched
from explicit_leads import with_explicit_leads

import quimb_if as qif
from tests.helpers import gap, reference
from tests.physics import chains

BIAS = 0.5, -0.5


def _warm_up() -> None:
    """quimb loads its compiled kernels at first use."""
    chain = qif.DotChain(5)
    qif.evolve(chain, chains.between(chain, 1), initial="0", t_max=0.2, dt=0.1, max_bond=16)


def _dephased(sites: int, rate: float) -> qif.DotChain:
    chain = qif.DotChain(sites)
    return chain.with_jumps([rate**0.5 * chain.n(f) for f in chain.flavours] if rate else [])


def on_levels() -> None:
    """Four and six interacting sites on discrete leads, against diagonalisation."""
    for spin, sites, (pairing, driven) in product((False, True), (4, 6), ((0, False), (0.4, True))):
        case = sites, spin, pairing, driven, 1e-2 if spin else 1e-3
        seconds, found = timed(partial(chains.against_diagonalisation, *case, end=1 - spin / 2))
        report(
            f"{sites} sites, spin {spin}, pairing and a drive {driven}: off by at most "
            f"{max(x for x, _ in found.values()):.1e}, largest ratio to the error "
            f"{max(x / error for x, error in found.values()):.2f}, {seconds:.0f} s in all"
        )


def long_on_levels() -> None:
    """Eight and ten interacting sites, for long enough that the state's cut matters."""
    for case in (
        (8, False, 0, False, 1e-2),
        (8, False, 0.4, True, 1e-2),
        (10, False, 0, False, 3e-2),
    ):
        seconds, found = timed(partial(chains.against_diagonalisation, *case, end=4))
        listed = ", ".join(f"{name} {x:.1e} of {error:.1e}" for name, (x, error) in found.items())
        report(f"{case}: {listed}; {seconds:.0f} s")


def _free(sites: int, end: float, beta: float, rate: float = 0.0, tol: float = 1e-2) -> None:
    chain = _dephased(sites, rate)
    leads = chains.between(chain, beta, BIAS)
    call = partial(qif.evolve, chain, leads, initial="empty", t_max=end, tol=tol)
    seconds, result, warned = watched(call)
    memory = peak_megabytes()
    profile, currents = chains.flows(
        chains.between_chains(sites, result.times, beta, BIAS, 0, rate)
    )
    report(
        f"{sites} sites, beta = {beta}, dephasing {rate}, t = {end}: n off by "
        f"{gap(result.profile(), profile):.1e}, currents by "
        f"{gap(chains.to_the_right(result), currents):.1e}, error {result.error:.1e}, bonds "
        f"{result.settings['max_bond']} and {result.settings['state_bond']}, {seconds:.0f} s, "
        f"{memory:.0f} MB{', warned' * warned}"
    )


def free_sites() -> None:
    _warm_up()
    _free(10, 10, 5)


def cold_sites() -> None:
    _warm_up()
    for sites, end in ((10, 10), (10, 20), (20, 10)):
        _free(sites, end, np.inf)


def dephased_sites() -> None:
    _warm_up()
    _free(32, 20, 1, rate=0.5)


def length() -> None:
    """The time of a step at a fixed bond, from a start that fills that bond everywhere."""
    _warm_up()
    times = []
    for sites in (32, 320):
        chain = _dephased(sites, 0.5)
        options = {"initial": "+".join(chain.flavours[::2]), "max_bond": 16, "max_state_bond": 24}

        def run(steps: int, chain: qif.DotChain = chain, options: Any = options) -> Any:
            return qif.evolve(chain, chains.between(chain, 1), times=[steps / 5], dt=0.2, **options)

        whole = timed(partial(run, 12))[0]
        times.append((step_time(run, 4, 12, 1), whole))
        report(f"{sites} sites: {times[-1][0]:.2f} s for a step, {whole:.1f} s for a run of 12")
    report("ten times the sites: {:.1f} and {:.1f} times the time".format(*np.divide(*times[::-1])))


def resonant_level() -> None:
    _warm_up()
    chain, scale = qif.DotChain(3, hopping=0.3, V=2, eps=[-1, -2, -1]), 3.2 * 0.3 ** (4 / 3)
    for ratio, truth in reference("resonant_level"):
        leads = chains.between(chain, np.inf, np.multiply(BIAS, ratio * scale))
        seconds, state, warned = watched(partial(qif.steady_state, chain, leads, tol=1e-2))
        value, error = (
            2 * np.pi / scale * np.array([state.current(0), state.error * state.settings["gamma"]])
        )
        report(
            f"V = {ratio:g} V_c, {state.settings['method']}: off by {value / truth - 1:+.1%}, "
            f"error {error / truth:.1%}, {seconds:.1f} s{', warned' * warned}"
        )


def beside_explicit_leads() -> None:
    """Eight sites at V = 1 fill up from two leads. The truth is ours, at a tighter tol."""
    _warm_up()
    chain, times = qif.DotChain(8, V=1.0, eps=[-0.5, *[-1] * 6, -0.5]), np.arange(2.0, 21, 2)
    leads = chains.between(chain, 5, BIAS)
    ours = partial(qif.evolve, chain, leads, initial="empty", times=times)
    (slow, truth), (seconds, result) = (timed(partial(ours, tol=tol)) for tol in (3e-3, 2e-2))
    goal = gap(result.profile(), truth.profile())
    report(f"truth: error {truth.error:.1e}, {slow:.0f} s")
    report(f"tol=0.02: n off by {goal:.1e}, error {result.error:.1e}, {seconds:.0f} s")
    for bond in (32, 64, 128):
        taken, profile = timed(partial(with_explicit_leads, 8, 1.0, 5, BIAS, times, 0.25, bond))
        missed = gap(profile, truth.profile())
        report(
            f"TEBD, bond {bond}: off by {missed:.1e}, {taken:.0f} s, ratio {taken / seconds:.1f}"
        )
        if missed < goal:
            break


def manual() -> None:
    """The manual's own TEBD, against a run with an error."""
    names: dict[str, Any] = {}
    page = (ROOT / "docs" / "chains.md").read_text(encoding="utf-8")
    for block in (x for x in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "import" in x):
        seconds = timed(partial(exec, block, names))[0]
    truth = qif.evolve(
        qif.DotChain(8, V=1.0), [names["left"]], initial="1+3+5+7", times=[1], tol=2e-4
    )
    report(
        f"off by {gap(names['profile'], truth.profile()):.1e} +- {truth.error:.1e}, {seconds:.1f} s"
    )


def pairs() -> None:
    """A chain beside each other feature, on an even and on an odd bond."""
    ratios = [np.divide(*chains.with_feature(x, k, 1e-2)) for x in chains.FEATURES for k in (0, 1)]
    report(f"{len(ratios)} cases: median {np.median(ratios):.2f}, largest {max(ratios):.2f}")


def honest_errors() -> None:
    """Seeded free chains in time and at rest, over their length, leads, start and dephasing."""
    ratios = []
    for seed in seeds(24):
        rng = np.random.default_rng(seed)
        sites, end, is_steady = int(rng.integers(5, 13)), rng.uniform(1, 6), seed % 6 == 5
        beta, coupling = rng.choice([0.3, 2, 10, np.inf]), 10 ** rng.uniform(-0.7, 0.1)
        rate, tol = rng.choice([0, 0, 0.3, 2.0]), rng.choice([3e-2, 1e-2, 3e-3])
        mus, start = rng.uniform(-2, 2, 2), rng.random(sites) < rng.choice([0, 0.5])
        if is_steady:
            sites, coupling, beta, tol, start, end = 7, 1.0, min(beta, 2), max(tol, 1e-2), 0.5, 150
        chain = _dephased(sites, rate)
        leads = chains.between(chain, beta, mus, qif.Chain(1, coupling))
        if is_steady:
            call = partial(qif.steady_state, chain, leads, tol=tol)
        else:
            name = "+".join(np.compress(start, chain.flavours)) or "empty"
            call = partial(qif.evolve, chain, leads, initial=name, times=[end / 3, end], tol=tol)
        with patience(900):
            seconds, result, warned = watched(call)
        times = [end] if is_steady else result.times
        exact = chains.between_chains(sites, times, beta, mus, 1.0 * start, rate, coupling)
        profile, currents = chains.flows(exact, coupling)
        sizes = np.r_[result.settings["gamma"], [2] * (sites - 1), result.settings["gamma"]]
        missed = max(
            gap(result.profile(), profile),
            gap(chains.to_the_right(result) / sizes, currents / sizes),
        )
        ratios.append(missed / result.error)
        report(
            f"seed {seed}, {'steady' if is_steady else f't = {end:.1f}'}, {sites} sites, "
            f"beta {beta}, dephasing {rate}: error {result.error:.1e}, ratio {ratios[-1]:.2f}, "
            f"{seconds:.0f} s{', warned' * warned}"
        )
    report(f"{len(ratios)} cases: median {np.median(ratios):.2f}, largest {max(ratios):.2f}")


if __name__ == "__main__":
    in_time = free_sites, cold_sites, dephased_sites, length, beside_explicit_leads
    run_parts(*in_time, on_levels, long_on_levels, resonant_level, manual, pairs, honest_errors)
