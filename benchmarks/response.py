"""Susceptibilities, noise spectra and periodic states, by default calls. Takes 15 minutes."""

from harness import report, run_parts, timed  # isort: skip

from functools import partial
from typing import Any

import numpy as np
from error_control import watched
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline

import quimb_if as qif
from tests.helpers import gap, reference
from tests.physics.driven_level import Contact, DrivenLevel
from tests.physics.pairs.gaussian import AtRest
from tests.physics.pairs.model import Dot, Side
from tests.physics.test_periodic import DRIVES

L = qif.Lorentzian


def compared(label: str, work: Any, truth: Any) -> None:
    seconds, (value, error), warned = watched(work)
    missed = abs(value - np.asarray(truth))
    report(
        f"{label}: off by {missed.max():.1e}, which is {np.max(missed / np.abs(truth)):.2%} and "
        f"{np.max(missed / error):.2f} of its error; {seconds:.1f} s{', warned' * warned}"
    )


def free_level(beta: float, bias: float) -> tuple[Any, AtRest]:
    dot = Dot(np.array([[0.3]]), np.zeros((1, 1)))
    sides = [
        Side("plain", "lorentzian", np.eye(1), np.ones(1), 10.0, beta, s * bias / 2)
        for s in (1, -1)
    ]
    return qif.steady_state(dot.impurity(), [x.lead(dot.names) for x in sides]), AtRest(dot, sides)


def susceptibilities() -> None:
    omega, n = np.linspace(0, 5, 11), np.diag([0.0, 1.0])
    for bias in (0, 2):
        state, exact = free_level(10, bias)
        truth = [exact.susceptibility(w, np.eye(1), np.eye(1)) for w in omega]
        compared(
            f"Wick at a bias of {bias}",
            partial(state.susceptibility, omega, n, return_error=True),
            truth,
        )
    dot, lead = qif.AndersonImpurity(4, eps=-1.5), qif.Lead(L(2, 10), beta=5)
    state, nu = qif.steady_state(dot, [lead]), 2j * np.pi * np.arange(4) / 5
    for name, operator in (("spin", dot.sz()), ("charge", dot.n())):
        truth = qif.equilibrium(dot, [lead], tol=2e-4).susceptibility(nu, operator)
        compared(
            f"{name} against equilibrium",
            partial(state.susceptibility, nu, operator, return_error=True),
            truth,
        )
        omega = np.geomspace(1e-3, 2e3, 600)
        absorbed = state.susceptibility(omega, operator).imag / np.tanh(5 * omega / 2)
        variance = state.expect(operator @ operator) - state.expect(operator) ** 2
        share = simpson(absorbed, x=omega) / np.pi / variance
        report(f"  its fluctuations miss the variance by {share - 1:+.2%}")
    for label, U, leads in (
        ("warm", 4, [qif.Lead(L(1, 5), beta=2)]),
        ("cold", 4, [qif.Lead(qif.FlatBand(2, 10), beta=50)]),
        ("biased", 6, [qif.Lead(L(1, 10), beta=10, mu=mu) for mu in (1, -1)]),
    ):
        dot, omega = qif.AndersonImpurity(U), np.linspace(-6, 6, 200)
        one, other = (qif.steady_state(dot, leads) for _ in range(2))
        spectrum = timed(partial(one.spectral_function, omega))[0]
        chi = timed(partial(other.susceptibility, omega, dot.sz()))[0]
        report(f"200 frequencies, {label}: {chi:.1f} s, {chi / spectrum:.2f} times a spectrum")


def kondo_susceptibility() -> None:
    for U, _, _, chi, *_ in reference("nrg_ground_state")[:2]:
        dot = qif.AndersonImpurity(U)
        state = qif.steady_state(dot, [qif.Lead(qif.FlatBand(2, 10), beta=np.inf)])
        compared(
            f"chi_s at U = {U:g}",
            partial(state.susceptibility, 0, dot.sz(), return_error=True),
            chi,
        )


def noise_spectra() -> None:
    omega = np.linspace(0, 4, 9)
    for beta in (2, 20):
        state, exact = free_level(beta, 2)
        truth = [exact.noise(0, w).real for w in omega]
        compared(
            f"U = 0, beta = {beta}", partial(state.noise, omega=omega, return_error=True), truth
        )
    dot, leads = qif.AndersonImpurity(4, eps=-1), [qif.Lead(L(1, 5), beta=2, mu=m) for m in (1, -1)]
    state, times = qif.steady_state(dot, leads), np.linspace(0, 12, 241)
    run = qif.evolve(dot, leads, initial=state, times=times)
    slope = CubicSpline(times, run.cumulants(0, tol=3e-4)[:, 1])(times, 1)
    truth = slope[-1] + omega * simpson(
        np.sin(np.outer(omega, times)) * (slope - slope[-1]), x=times
    )
    compared("U = 4 against MacDonald", partial(state.noise, omega=omega, return_error=True), truth)
    state = qif.steady_state(dot, [qif.Lead(L(1, 5), beta=2)] * 2)
    compared(
        "S(0) against 2 G T",
        partial(state.noise, omega=1e-9, return_error=True),
        state.conductance(),
    )
    state = qif.steady_state(dot, [qif.Lead(L(1, 1e4), beta=2, mu=m) for m in (1, -1)])
    report(f"S(300) is {state.noise(omega=300):.4f} times gamma / 2 for each spin")


PERIOD = np.pi


def periodic() -> None:
    for name, (eps, *drives) in DRIVES.items():
        leads = [qif.Lead(L(1, 5), beta=4, **x) for x in drives]
        exact = DrivenLevel(eps, [Contact(1, 5, 4, **x) for x in drives], PERIOD)
        seconds, state = timed(
            partial(qif.periodic_state, qif.ResonantLevel(eps), leads, period=PERIOD)
        )
        n, current, mean = exact.at(state.times)
        missed = max(gap(state.populations[:, 1], n), gap(state.current(0), current))
        report(f"{name}, U = 0: off by {missed:.1e}, error {state.error:.1e}, {seconds:.1f} s")
        compared("  its mean current", partial(state.mean_current, return_error=True), mean)
        omega = np.linspace(-4, 4, 17)
        compared(
            "  its spectrum",
            partial(state.spectral_function, omega, return_error=True),
            exact.spectrum(omega),
        )
        dot, times = qif.AndersonImpurity(4, eps=eps), np.linspace(0, PERIOD, 11)
        seconds, state = timed(partial(qif.periodic_state, dot, leads, period=PERIOD, times=times))
        run = qif.evolve(dot, leads, initial="up", times=9 * PERIOD + times, tol=3e-4)
        missed = max(gap(state.rho, run.rho), gap(state.current(0), run.current(0)))
        report(f"{name}, U = 4: {missed:.1e} from evolve, error {state.error:.1e}, {seconds:.1f} s")


def pump() -> None:
    rate = 2 * np.pi / 12
    dot = qif.AndersonImpurity(U=8.0, eps=lambda t: 3 * np.cos(rate * t))
    leads = [
        qif.Lead(L(1.5, 8.0), beta=2.0, coupling=lambda t, s=s: (1 + s * np.sin(rate * t)) / 2)
        for s in (1, -1)
    ]
    seconds, (mean, error) = timed(
        lambda: qif.periodic_state(dot, leads, period=12).mean_current(return_error=True)
    )
    report(f"the pump moves {12 * mean:.4f} +- {12 * error:.4f} in a cycle; {seconds:.1f} s")


def slow_relaxation() -> None:
    """Gamma times the period is 1e-3. Without interaction there is a truth."""
    period, gamma = 1.0, 1e-3

    def eps(t: float) -> float:
        return 0.5 + 6 * np.cos(2 * np.pi * t)

    leads = [qif.Lead(L(gamma / 2, 10), beta=2, shift=x) for x in (1, -1)]
    for dot in (qif.ResonantLevel(eps), qif.AndersonImpurity(3, eps=eps)):
        seconds, state, warned = watched(partial(qif.periodic_state, dot, leads, period=period))
        report(f"{state} in {seconds:.1f} s{', warned' * warned}")
        report(f"  the golden rule is {gap(state.populations[0], golden_rule(dot)):.1e} away")


def golden_rule(dot: Any) -> np.ndarray:
    """Tien and Gordon's rates for `slow_relaxation`, which hold as Gamma goes to zero."""
    from scipy.special import expit, jv

    def odds(level: float) -> float:
        photons = np.arange(-12, 13)
        energies = level + 2 * np.pi * photons - np.array([[1], [-1]])
        rates = jv(photons, 6 / (2 * np.pi)) ** 2 / (energies**2 + 100)
        return (rates * expit(-2 * energies)).sum() / (rates * expit(2 * energies)).sum()

    weights = np.array([1, odds(0.5), odds(0.5), odds(0.5) * odds(3.5)])[: dot.dimension]
    return weights / weights.sum()


if __name__ == "__main__":
    run_parts(
        susceptibilities, kondo_susceptibility, noise_spectra, periodic, pump, slow_relaxation
    )
