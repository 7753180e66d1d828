"""The Kondo regime and the wide band, with nothing but `tol`. Takes an hour and a half."""

from harness import patience, report, run_parts, seeds, timed  # isort: skip

import warnings
from functools import partial
from typing import Any

import numpy as np
from error_control import watched

import quimb_if as qif
from tests.helpers import gap, reference
from tests.physics import free, wide

LEAD = qif.Lead(qif.FlatBand(2, 10), beta=np.inf)
# For the double occupancy and G, and for the susceptibility.
TOLERANCES = {4: (5e-4, 1e-3), 8: (5e-4, 4e-3), 12: (2e-3, 1e-2), 16: (1e-2, 1e-2)}
BETHE = {U: (chi, Z, R) for U, chi, Z, R in reference("bethe_ansatz")}
SPIN = qif.AndersonImpurity(0).sz()


def ground_state(U: float, double: float, green: list[float]) -> None:
    tol = TOLERANCES[int(U)][0]
    seconds, state, warned = watched(
        partial(qif.steady_state, qif.AndersonImpurity(U), [LEAD], tol=tol)
    )
    report(
        f"U={U:g}, tol={tol:g}: double off by {abs(state.populations[3] - double):.1e}, error "
        f"{state.error:.1e}, {seconds:.0f} s{', warned' * warned}"
    )
    z = [0.02j, 0.1j, 0.5j]
    seconds, (found, error), warned = watched(partial(state.green, z, return_error=True))
    report(
        f"  G off by {gap(found.imag, green):.1e}, error {error.max():.1e}, "
        f"{seconds:.0f} s{', warned' * warned}"
    )


def in_a_field(U: float, chi: float) -> None:
    dot, tol = qif.AndersonImpurity(U, field=(field := 0.03 / chi)), TOLERANCES[int(U)][1]
    seconds, state, warned = watched(partial(qif.steady_state, dot, [LEAD], tol=tol))
    report(
        f"  tol={tol:g}: chi off by {state.expect(dot.sz()) / field / chi - 1:+.1%}, "
        f"error {state.error / 0.03:.0%}, bond {state.settings['max_bond']}, {seconds:.0f} s"
        f"{', warned' * warned}"
    )


def against_nrg() -> None:
    for U, double, _, chi, _, *green in reference("nrg_ground_state"):
        for part in (partial(ground_state, U, double, green), partial(in_a_field, U, chi)):
            try:
                part()
            except qif.NotConverged as failure:
                report(f"  {failure!r:.130}")


def _leads(bias: float = 0.0, beta: float = np.inf, band: Any = None) -> list[qif.Lead]:
    return [qif.Lead(band or qif.WideBand(1), beta=beta, mu=x * bias) for x in (0.5, -0.5)]


def _kondo(U: float) -> float:
    return 1 / (4 * BETHE[U][0])


def _warm_up() -> None:
    """quimb loads its compiled kernels at first use."""
    with warnings.catch_warnings(action="ignore"):
        qif.steady_state(qif.AndersonImpurity(8), _leads(), max_bond=8)


def _compared(label: str, found: tuple[Any, Any], truth: Any) -> None:
    missed = abs(found[0] - np.asarray(truth))
    ratio = np.max(missed / found[1])
    report(f"  {label}: off by {missed.max():.1e}, error {np.max(found[1]):.1e}, ratio {ratio:.2f}")


def wide_band() -> None:
    """Closed forms at U = 0, and at U = 4 Lorentzians that are extrapolated in 1 / width."""
    level, times, omega = qif.ResonantLevel(0.7), [0.1, 0.5, 1.0, 3.0], np.linspace(-3, 3, 7)
    for beta in (1, np.inf):
        report(f"U = 0, beta = {beta}")
        run = qif.evolve(level, _leads(2, beta), initial="empty", times=times)
        n, flow = np.transpose([wide.quench(0.7, (1, 1), beta, (1, -1), t) for t in times])
        _compared("n(t)", (run.populations[:, 1], run.error), n)
        _compared("I(t)", run.current(0, return_error=True), flow)
        state, sides = qif.steady_state(level, _leads(2, beta)), ((beta, 1), (beta, -1))
        for kind, output in (("particle", state.current), ("noise", state.noise)):
            truth = free.landauer(lambda w: 1 / ((w - 0.7) ** 2 + 1), *sides, kind)
            _compared(kind, output(0, return_error=True), truth)
        _compared("G", state.green(omega, return_error=True), 1 / (omega - 0.7 + 1j))
    dot = qif.AndersonImpurity(4, eps=-1.3)
    calls = {
        "quench": lambda x: qif.evolve(dot, _leads(1, 3, x), initial="up", times=[1, 2], tol=3e-4),
        "steady state": lambda x: qif.steady_state(dot, _leads(1, 3, x), tol=3e-4),
        "equilibrium": lambda x: qif.equilibrium(dot, _leads(0, 3, x), tol=3e-4),
    }
    for name, call in calls.items():
        seconds, ours = timed(partial(call, qif.WideBand(1)))
        runs = [timed(partial(call, qif.Lorentzian(1, width))) for width in (100, 200, 400)]
        gaps = ", ".join(f"{gap(ours.rho, x.rho):.1e} in {taken:.1f} s" for taken, x in runs)
        report(f"U = 4, {name}: {seconds:.1f} s; the widths 100, 200 and 400 differ by {gaps}")
        (_, wider), (_, widest) = runs[1:]
        error = ours.error + 2 * widest.error + wider.error
        _compared("their limit", (ours.rho, error), 2 * widest.rho - wider.rho)


def _chi(U: float, tol: float, leads: list[qif.Lead]) -> str:
    state = qif.steady_state(qif.AndersonImpurity(U), leads, tol=tol)
    value, error = np.array(state.susceptibility(0, SPIN, tol=tol, return_error=True)).real
    return f"chi_s off by {value / BETHE[U][0] - 1:+.2%}, error {error / BETHE[U][0]:.2%}"


def bethe(cases: Any = ((4, 0.01), (8, 0.01), (12, 0.02), (16, 0.05))) -> None:
    _warm_up()
    for U, tol in cases:
        seconds, text, warned = watched(partial(_chi, U, tol, _leads()))
        report(f"U = {U}, tol = {tol}: {text}, {seconds:.1f} s{', warned' * warned}")


def deepest() -> None:
    bethe([(20, 0.1)])


def beside_a_lorentzian() -> None:
    """The product of two bonds, beside `bethe`. A width of 50 moves chi_s itself."""
    for U in (8, 12):
        try:
            with patience(120):
                leads = _leads(band=qif.Lorentzian(1, 50))
                seconds, text, warned = watched(partial(_chi, U, 0.02, leads))
            report(f"U = {U} on a Lorentzian: {text}, {seconds:.0f} s{', warned' * warned}")
        except (TimeoutError, qif.NotConverged) as failure:
            report(f"U = {U} on a Lorentzian: {failure!r:.150}")


def under_bias() -> None:
    _warm_up()
    for U, rtol in ((12, 0.01), (16, 0.03)):

        def current(U: float = U, rtol: float = rtol) -> Any:
            state = qif.steady_state(qif.AndersonImpurity(U), _leads(_kondo(U)), tol=rtol)
            return np.array(state.current(0, rtol=rtol, return_error=True)) * np.pi / _kondo(U)

        seconds, (value, error) = timed(current)
        report(f"U = {U}: 2 pi I / V = {value:.4f} +- {error:.4f} for one spin, {seconds:.0f} s")


def _conductance(leads: list[qif.Lead], tol: float, field: float = 0.0) -> tuple[Any, Any, Any]:
    state = qif.steady_state(qif.AndersonImpurity(12, field=field), leads, tol=0.01)
    return state, *(np.pi * x for x in state.conductance(rtol=tol, return_error=True))


def fermi_liquid() -> None:
    """The coefficient c of G / G_0 = 1 - c x^2 + d x^4 at U = 12, with x in units of T_K."""
    kondo, (_, Z, R) = _kondo(12), BETHE[12]
    for name, top, rtol, leads, truth in (
        ("V", 0.4, 0.04, lambda x: _leads(bias=x), (1 + 5 * (R - 1) ** 2) / 4),
        ("T", 0.1, 0.01, lambda x: _leads(beta=1 / x), (1 + 2 * (R - 1) ** 2) * np.pi**2 / 3),
    ):
        x = top * np.array([0.5, 0.75, 1.0])
        seconds, found = timed(lambda: [_conductance(leads(y * kondo), rtol)[1:] for y in x])  # noqa: B023
        values, errors = np.transpose(found)
        c, truth = np.linalg.lstsq(np.c_[x**2, -(x**4)], 1 - values)[0][0], truth * (kondo / Z) ** 2
        report(f"G({name}) = {values.round(4)} +- {errors.max():.4f}, {seconds:.0f} s")
        report(f"  c = {c:.3f} for {truth:.3f}, off by {c / truth - 1:+.0%}")


def in_a_wide_field() -> None:
    for field in np.array([0.5, 2.0]) * _kondo(12):
        seconds, (state, value, error) = timed(partial(_conductance, _leads(), 0.02, field))
        spin, doubt = state.expect(SPIN, tol=0.01, return_error=True)
        report(
            f"B = {field / _kondo(12):g} T_K: G = {value:.4f} +- {error:.4f} in {seconds:.0f} s; "
            f"<S_z> = {spin:.4f} +- {doubt:.4f} gives {np.cos(np.pi * spin) ** 2:.4f}"
        )


def kondo_peak() -> None:
    """Friedel's sum rule, Z from G at a fifth of T_K, and the spectrum."""
    kondo, state = _kondo(12), qif.steady_state(qif.AndersonImpurity(12), _leads())
    omega = kondo * np.sinh(np.linspace(-4, 4, 100))
    spectrum = partial(state.spectral_function, tol=0.05)
    seconds, (A, error) = timed(partial(spectrum, omega, return_error=True))
    report(f"A at 100 frequencies, up to 27 T_K: error {np.pi * error.max():.1%}, {seconds:.0f} s")
    some = [60, 75, 90]
    _compared("three of them, solved for singly", (A[some], error[some]), spectrum(omega[some]))
    seconds, (A, error) = timed(partial(state.spectral_function, 0.0, tol=0.02, return_error=True))
    report(f"pi Gamma A(0) = {np.pi * A:.4f} +- {np.pi * error:.4f}, {seconds:.0f} s")
    # Near the Fermi level, 1 / G = omega / Z + i Gamma.
    point = 0.2 * kondo
    seconds, (green, error) = timed(partial(state.green, point, tol=6e-3, return_error=True))
    Z = point / (1 / green).real
    doubt = error / abs(green) ** 2 * Z / point
    report(f"Z off by {Z / BETHE[12][1] - 1:+.1%}, error {doubt:.1%}, {seconds:.0f} s")


def honest_errors() -> None:
    """Seeded dots on wide leads, against this same solver on a larger bond."""
    ratios = []
    for seed in seeds(8):
        rng = np.random.default_rng(seed)
        U, share = rng.uniform(5, 11), rng.uniform(0.2, 0.8)
        bias, warmth, field = (
            0.1 * 10 ** rng.uniform(-1, 0.7, 3) * (rng.random(3) < [0.6, 0.5, 0.3])
        )
        dot = qif.AndersonImpurity(U, eps=-U * rng.uniform(0.35, 0.5), field=field)
        sides = (share, bias / 2), (1 - share, -bias / 2)
        beta = 3 / warmth if warmth else np.inf
        leads = [qif.Lead(qif.WideBand(2 * x), beta=beta, mu=mu) for x, mu in sides]
        name, read = [
            ("chi_s", lambda x, **own: x.susceptibility(0, SPIN, **own)),
            ("conductance", lambda x, **own: x.conductance(**own)),
            ("G", lambda x, **own: x.green(0.05, "up", **own)),
            ("rho", lambda x, **own: (x.rho, x.error) if own else x.rho),
        ][seed % 4]
        state = qif.steady_state(dot, leads)
        seconds, (value, error) = timed(partial(read, state, return_error=True))
        truth = read(qif.steady_state(dot, leads, max_bond=100))
        ratios.append(np.max(abs(value - truth) / error))
        report(
            f"seed {seed}, {name}, {state.settings['method']}: {seconds:.0f} s, error "
            f"{np.max(error):.1e}, ratio {ratios[-1]:.2f}"
        )
    report(f"{len(ratios)} cases: median {np.median(ratios):.2f}, largest {max(ratios):.2f}")


if __name__ == "__main__":
    on_wide_leads = bethe, under_bias, fermi_liquid, in_a_wide_field, kondo_peak, honest_errors
    run_parts(against_nrg, wide_band, *on_wide_leads, beside_a_lorentzian, deepest)
