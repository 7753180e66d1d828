"""Runs that start from an earlier result, with its correlations."""

from dataclasses import replace

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics import free
from tests.physics.exact import Bath, Exact

DOT = qif.AndersonImpurity(U=3, eps=-1)


UP_STATE = np.diag([0, 1.0, 0, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"merge": False}, {"merge": False, "max_state_bond": 12}], ids=str
)
def test_a_run_continued_from_its_midpoint_equals_the_unbroken_run(options, tmp_path):
    leads = [qif.Lead(lead.band, beta=1, mu=lead.mu) for lead in h.BIASED]
    options = {"dt": 0.1, "max_bond": 16, "horizon": 3, **options}
    whole = qif.evolve(DOT, leads, initial="up", t_max=3, **options)
    qif.save(qif.evolve(DOT, leads, initial="up", t_max=1.5, **options), tmp_path / "half.npz")
    rest = qif.evolve(DOT, leads, initial=qif.load(tmp_path / "half.npz"), t_max=1.5, **options)
    assert gap(rest.rho, whole.rho[15:]) < 1e-10
    assert gap(rest.current(1), whole.current(1)[15:]) < 1e-10


def test_a_driven_run_hands_on_the_phase_of_its_shift():
    def run(initial, start, t_max):
        lead = qif.Lead(h.WARM.band, beta=2, shift=lambda t: np.cos(t + start))
        return qif.evolve(DOT, [lead], initial=initial, t_max=t_max, dt=0.1, max_bond=16, horizon=2)

    assert gap(run(run("up", 0, 1), 1, 1).rho, run("up", 0, 2).rho[10:]) < 1e-10


def test_nothing_moves_in_a_steady_state_beyond_the_step_error():
    state = qif.steady_state(DOT, h.BIASED, max_bond=64)
    moved = [
        gap(qif.evolve(DOT, h.BIASED, initial=state, t_max=2, dt=dt).rho, state.rho)
        for dt in (0.04, 0.02)
    ]
    assert moved[1] < 5e-5
    assert moved[0] / moved[1] == pytest.approx(4, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("merge", [True, False])
def test_a_quench_and_a_bias_step_from_a_correlated_state(merge):
    before = [h.LEFT, h.RIGHT]
    after = [replace(bath, shift=lambda t, v=v: v) for bath, v in zip(before, (0.8, -0.8))]
    first, second = Exact(h.anderson(), before, UP_STATE), Exact(h.MIXING, after, UP_STATE)
    second.rho = first.state(0.75)
    options = {"dt": 0.01, "max_bond": 16, "merge": merge}
    start = qif.evolve(DOT, [h.lead_of(b) for b in before], initial="up", t_max=0.75, **options)
    dot, leads = h.dot_of(h.MIXING), [h.lead_of(bath, driven=True) for bath in after]
    result = qif.evolve(dot, leads, initial=start, t_max=0.6, dt=0.01)
    assert gap(result.rho[-1], second.reduce(second.state(0.6))) < 1e-4
    assert result.current(1)[-1] == pytest.approx(second.current(1, second.state(0.6)), abs=1e-4)

    expected = second.product([(h.UP.T, second.unitary(0, 0)), (h.DOWN, second.unitary(0, 0.3))])
    options = {"initial": start, "operators": [(h.UP.T, 0.0), (h.DOWN, 0.3)], "dt": 0.01}
    assert abs(qif.correlator(dot, leads, **options) - expected) < 1e-4
    assert abs(qif.network(dot, leads, t_max=0.3, **options).contract() - expected) < 1e-4


@pytest.mark.slow
def test_a_bias_step_from_equilibrium_ends_at_the_biased_steady_state():
    def leads(bias):
        return [qif.Lead(qif.Lorentzian(0.5, 5), beta=1, shift=s * bias / 2) for s in (1, -1)]

    equilibrium = qif.steady_state(DOT, leads(0), max_bond=128)
    result = qif.evolve(DOT, leads(3), initial=equilibrium, t_max=14, dt=0.05)
    assert gap(result.rho[0], equilibrium.rho) < 1e-3
    assert abs(result.current(0)[0]) < 1e-6
    found = np.r_[result.populations[-1], result.current(0)[-1], result.current(1)[-1]]
    assert gap(found, h.reference("transport_steady")) < 1e-3


@pytest.mark.slow
def test_equilibrium_correlators_in_time_match_the_spectrum():
    state = qif.steady_state(DOT, [h.WARM], max_bond=48)
    green = qif.green_functions(DOT, [h.WARM], "up", initial=state, t_max=8, dt=0.04)
    assert gap(green.lesser[20:, 20:], green.lesser[:-20, :-20]) < 2e-4
    z = 0.7 + 1.5j
    transform = np.trapezoid(green.retarded[:, 0] * np.exp(1j * z * green.times), green.times)
    assert abs(transform - state.green(z)) < 1e-3


@pytest.mark.parametrize(
    ("lead", "named"),
    [
        (qif.Lead(h.WARM.band, beta=3), "beta"),
        (qif.Lead(h.WARM.band, beta=2, mu=0.1), "mu"),
        (qif.Lead(qif.Lorentzian(1.1, 5), beta=2), "band"),
    ],
)
def test_a_changed_lead_is_refused_with_the_cure(lead, named):
    state = qif.steady_state(DOT, [h.WARM], max_bond=16)
    with pytest.raises(ValueError, match=f"another {named}.*shift="):
        qif.evolve(DOT, [lead], initial=state, t_max=1, dt=0.1)


def test_outrunning_a_short_horizon_warns():
    start = qif.evolve(DOT, [h.WARM], initial="up", t_max=0.5, dt=0.1, max_bond=8)
    with pytest.warns(qif.ConvergenceWarning, match="horizon="):
        qif.evolve(DOT, [h.WARM], initial=start, t_max=2, dt=0.1)


L = qif.Lorentzian


B = qif.Lead(L(1, 5), beta=2)


HALF_FILLED = qif.AndersonImpurity(U=2)


def test_a_continuation_measures_its_own_error():
    level, lead = qif.ResonantLevel(0.5), qif.Lead(qif.FlatBand(2, 1), beta=50)
    start = qif.evolve(level, [lead], initial="empty", t_max=0.1, horizon=10.1)
    found = qif.evolve(level, [lead], initial=start, times=[10])
    omega, t = free.levels(lead.band, np.linspace(-1, 1, 21))
    (exact,) = free.occupation(0.5, omega, t, free.fermi(omega, 50, 0), [10.1], 0.0)
    assert abs(found.populations[0, 1] - exact) < found.error <= 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:tol=0.001 was not reached.*only once in each step")
@pytest.mark.parametrize("dt", [0.05, 0.25])
def test_a_drive_that_an_earlier_run_saw_once_in_each_step_has_a_finite_error(dt):
    def hamiltonian(t):
        return h.anderson(flip=np.cos(2 * t))

    leads, start = [h.lead_of(h.LEFT)], np.diag([0, 1.0, 0, 0])
    first = qif.evolve(h.dot_of(hamiltonian), leads, initial=start, t_max=1, dt=dt, max_bond=8)
    found = qif.evolve(h.dot_of(hamiltonian(1.0)), leads, initial=first, times=[0.5])
    exact = Exact(lambda t: hamiltonian(min(t, 1.0)), [h.LEFT], start)
    assert gap(found.rho[0], exact.reduce(exact.state(1.5, 60))) < found.error < dt**2


@pytest.mark.slow
@pytest.mark.parametrize("merges", [(True, False), (False, True)])
def test_a_continuation_follows_merge(merges):
    baths = [Bath([-0.8], [0.55], 1.5, 0.6, shift=lambda t: 0.4), h.RIGHT]
    exact, leads = (
        Exact(h.anderson(), baths, np.diag([0, 1.0, 0, 0])),
        [h.lead_of(x, driven=True) for x in baths],
    )
    dot, run = h.dot_of(h.anderson()), {"t_max": 0.4, "dt": 0.02, "max_bond": 16}
    start = qif.evolve(dot, leads, initial="up", merge=merges[0], **run)
    found = qif.evolve(dot, leads, initial=start, merge=merges[1], **run)
    assert found.settings["max_bond"] == (16 if merges[1] else 4)
    assert gap(found.rho[-1], exact.reduce(exact.state(0.8))) < 2e-4


def test_a_replay_keeps_the_options_of_its_result():
    calls = []

    def optimize(inputs, output, sizes, **_):
        calls.append(len(inputs))
        return [(0, 1)] * (len(inputs) - 1)

    run = {"initial": "up", "t_max": 0.3, "dt": 0.1, "max_bond": 8, "optimize": optimize}
    result = qif.evolve(HALF_FILLED, [B], dtype="complex64", **run)
    calls.clear()
    single, double = (
        result.cumulants(),
        qif.evolve(HALF_FILLED, [B], **run | {"optimize": None}).cumulants(),
    )
    assert calls and 1e-9 < gap(single, double) < 1e-2
