"""The wide band, against closed forms and against ever wider bands."""

import numpy as np
import pytest

import quimb_if as qif
from quimb_if.leads.endless import fading
from tests.helpers import gap
from tests.physics import extremes, free, wide
from tests.physics.pairs import wide as pairs
from tests.physics.pairs.cases import Case

PRECISION = 1e-7  # of the quadratures in the truths
LEVEL, DOT = qif.ResonantLevel(0.7), qif.AndersonImpurity(4, eps=-1.3)


def biased(beta, band=None, bias=2):
    return [qif.Lead(band or qif.WideBand(1), beta=beta, mu=x * bias) for x in (0.5, -0.5)]


def within(found, truth, at_most):
    value, error = found
    return np.all(abs(value - truth) <= error + PRECISION) and np.max(error) < at_most


def test_the_fading_of_the_filling_has_no_leading_errors():
    x = np.geomspace(1e-3, 1e8, 20_000)
    w = fading(x)
    moments = [(1 - w**2) / x, (1 - w) / x**2, (1 - w**2) / x**3]
    assert abs(np.trapezoid(moments, np.log(x))).max() < 5e-3 and w.min() > 0


@pytest.mark.parametrize("beta", [0, 1, pytest.param(np.inf, marks=pytest.mark.slow)])
def test_a_free_level_follows_its_closed_form(beta):
    run = qif.evolve(LEVEL, biased(beta), initial="empty", times=[0.1, 1.0], tol=3e-3)
    truth = [wide.quench(0.7, (1, 1), beta or 1e-9, (1, -1), t) for t in run.times]
    n, flow = np.transpose(truth)
    assert within((run.populations[:, 1], run.error), n, 3e-3)
    assert within(run.current(0, return_error=True), flow, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("tol", "method"), [(1e-3, "direct-product"), (1e-2, "direct-joint")])
def test_a_steady_level_meets_landauer(tol, method):
    leads = biased(1, qif.WideBand(0.2))
    state = qif.steady_state(LEVEL, leads, tol=tol)
    assert state.settings["method"] == method
    outputs = {"particle": state.current, "noise": state.noise, "heat": state.heat_current}
    for kind, output in outputs.items():
        truth = free.landauer(lambda w: 0.04 / ((w - 0.7) ** 2 + 0.04), (1, 1), (1, -1), kind)
        assert within(output(0, tol=1e-2, return_error=True), truth, 1e-2)
    assert state.green(0.3) == pytest.approx(1 / (0.2j - 0.4))


@pytest.mark.slow
@pytest.mark.parametrize(
    "solved",
    [
        lambda band: qif.evolve(DOT, biased(3, band, 1), initial="up", times=[1.0]),
        lambda band: qif.steady_state(DOT, biased(3, band, 1)),
        lambda band: qif.equilibrium(DOT, biased(3, band, 0)),
    ],
    ids=["quench", "steady state", "equilibrium"],
)
def test_an_interacting_dot_is_the_limit_of_wider_bands(solved):
    ours, wider, widest = map(solved, [qif.WideBand(1), *(qif.Lorentzian(1, x) for x in (50, 100))])
    assert gap(ours.rho, 2 * widest.rho - wider.rho) < ours.error < gap(ours.rho, widest.rho)


def test_the_papers_builder_takes_it():
    mps = qif.influence_functional(biased(1)[0], 0.1, 5, max_bond=16, method="fishman-white")
    found = qif.evolve(LEVEL, [mps], initial="empty").populations[-1, 1]
    assert found == pytest.approx(wide.quench(0.7, [1], 1, [1], 0.5)[0], abs=1e-3)


def test_an_even_filling_is_lindblads_equation():
    lead = qif.Lead(qif.WideBand(0.8), occupation=lambda w: 0.3 + 0 * w)
    run = qif.evolve(LEVEL, [lead], initial="full", times=[1.5])
    assert run.populations[0, 1] == pytest.approx(0.3 + 0.7 * np.exp(-1.2), abs=1e-6)
    assert run.current(0)[0] == pytest.approx(-0.56 * np.exp(-1.2), abs=1e-6)


def test_two_steps_in_the_filling_act_as_two_cold_leads():
    lead = qif.Lead(qif.WideBand(2), occupation=lambda w: 0.5 * (w < -1) + 0.5 * (w < 1))
    state = qif.steady_state(LEVEL, [lead], tol=3e-3)
    truth = np.mean([wide.occupation(0.7, 1, np.inf, mu) for mu in (1, -1)])
    assert within((state.populations[1], state.error), truth, 3e-3)
    with pytest.raises(ValueError, match="must become constant"):
        qif.Lead(qif.WideBand(2), occupation=lambda w: np.cos(w) ** 2)


def test_what_diverges_is_refused_by_name_even_after_loading(tmp_path):
    leads, plain = biased(1, bias=0), {"max_bond": 8}
    lossy = LEVEL.with_jumps([LEVEL.d("d")])
    qif.save(qif.equilibrium(LEVEL, leads, **plain), tmp_path / "thermal.npz")
    run = qif.evolve(LEVEL, leads, initial="full", t_max=0.2, dt=0.1, **plain)
    paired = qif.Lead(qif.Superconductor(qif.WideBand(1), gap=1), beta=1)
    for call in (
        qif.load(tmp_path / "thermal.npz").free_energy,
        run.energy_current,
        run.heat_current,
        qif.steady_state(lossy, leads, **plain).heat_current,
        qif.steady_state(lossy, leads, **plain).linear_response,
        lambda: qif.gaussian_influence(paired, 0.1, 2),
    ):
        with pytest.raises(ValueError, match="WideBand"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        extremes.Case("gamma, a wide equilibrium", 0.8, 936647623),
        extremes.Case("duration, a wide quench", 7.24e-3, 8103476),
    ],
    ids=lambda x: x.family,
)
def test_an_extreme_input_is_within_its_error(case):
    assert case.run()[0] <= 1


@pytest.mark.slow
def test_the_heat_between_magnets_meets_free_fermions():
    case = Case("tilted", "loaded", "two", "none", "steady heat", "free", seed=1)
    outcome = pairs.Trial(pairs.Case("wide", case)).run()
    assert outcome.true_error <= outcome.error and not outcome.warned


@pytest.mark.slow
def test_a_supercurrent_meets_the_matsubara_sum():
    leads = [qif.Lead(qif.Superconductor(qif.WideBand(1), 1, phase=x), beta=3) for x in (0.5, -0.5)]
    value, error = qif.equilibrium(qif.AndersonImpurity(0), leads).current(0, return_error=True)
    omega = np.pi / 3 * np.arange(1, 20_000, 2)
    root = np.hypot(omega, 1)
    terms = np.sin(1) / root**2 / ((omega * (1 + 1 / root)) ** 2 + (np.cos(0.5) / root) ** 2)
    assert within((abs(value), error), 2 / 3 * terms.sum(), 1e-3)
