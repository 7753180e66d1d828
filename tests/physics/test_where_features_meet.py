"""Cases that were wrong, or refused, although each of their features was right alone."""

import pickle

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics import free
from tests.physics.exact import Bath, Exact
from tests.physics.pairs.cases import Case
from tests.physics.pairs.trial import Trial

L = qif.Lorentzian
B = qif.Lead(L(1, 5), beta=2)
DOT = qif.AndersonImpurity(U=2)


def magnets(minority, axes, mus=(0, 0), betas=(2, 2)):
    bands = (qif.Ferromagnet(L(1, 4), L(minority, 4), axis=axis) for axis in axes)
    return [qif.Lead(x, beta=beta, mu=mu) for x, mu, beta in zip(bands, mus, betas)]


def test_the_conductance_of_parallel_magnets_does_not_depend_on_their_axis():
    """0.1369 is this package's own, for the axis z at tol=1e-4."""
    state = qif.steady_state(DOT, magnets(0.3, [(1, 0, 0)] * 2))
    value, error = state.conductance(return_error=True)
    assert abs(value - 0.1369) < error + 5e-5 < 2e-3


def test_the_response_of_opposite_magnets_is_the_slope_of_their_currents():
    """0.05510 is the slope of this package's own current, at a bias of 0.02 and bond 1024."""
    dot, axes = qif.AndersonImpurity(U=4, eps=-1), [(0, 0, 1), (0, 0, -1)]
    state = qif.steady_state(dot, magnets(0.2, axes))
    value, error = state.conductance(tol=3e-3, return_error=True)
    assert abs(value - 0.05510) < error + 1e-5 < 5e-4
    found, errors = state.linear_response(return_error=True)
    warmed = qif.steady_state(dot, magnets(0.2, axes, betas=(1 / 0.52, 1 / 0.48)), max_bond=256)
    assert abs(found.conductance - 0.05510) < errors.conductance + 1e-5
    assert abs(found.thermopower - warmed.current(0) / 0.04 / 0.05510) < errors.thermopower + 1e-3


@pytest.mark.parametrize("count", [1, 50])
def test_an_outcome_that_tells_nothing_changes_nothing(count):
    coin = qif.Channel.kraus([np.sqrt(0.5) * DOT.identity])
    run = {"initial": "up", "t_max": 1, "dt": 0.1, "max_bond": 32}
    result = qif.evolve(DOT, [B], channels=[(coin, 0.5)] * count, **run)
    assert result.cumulants(0)[-1, 1] > 0.1
    assert gap(result.cumulants(0), qif.evolve(DOT, [B], **run).cumulants(0)) < 1e-7
    assert result.trace_drift < 1e-10
    assert qif.correlator(DOT, [B], [], channels=[(coin, 0.5)] * count, **run) == pytest.approx(
        0.5**count, rel=1e-9, abs=0
    )
    later = {"initial": result, "t_max": 0.2, "dt": 0.1}
    with pytest.warns(qif.ConvergenceWarning, match="horizon"):
        assert qif.network(DOT, [B], **later).contract() == pytest.approx(1)


def test_an_impossible_outcome_is_still_refused():
    never = [(qif.Channel.kraus([DOT.n("down")]), 0.0)]
    with pytest.raises(ValueError, match="impossible outcome"):
        qif.evolve(DOT, [B], initial="up", t_max=0.2, dt=0.1, max_bond=8, channels=never)


def test_a_continuation_measures_its_own_error():
    level, lead = qif.ResonantLevel(0.5), qif.Lead(qif.FlatBand(2, 1), beta=50)
    start = qif.evolve(level, [lead], initial="empty", t_max=0.1, horizon=10.1)
    found = qif.evolve(level, [lead], initial=start, times=[10])
    omega, t = free.levels(lead.band, np.linspace(-1, 1, 21))
    (exact,) = free.occupation(0.5, omega, t, free.fermi(omega, 50, 0), [10.1], 0.0)
    assert abs(found.populations[0, 1] - exact) < found.error <= 1e-3


def test_a_short_horizon_does_not_hide_behind_a_small_error():
    lead = qif.Lead(qif.Semicircle(2, 4), beta=50, mu=0.3)
    found = qif.evolve(qif.ResonantLevel(0.2), [lead], initial="d", times=[5, 10], horizon=0.2)
    omega, t = free.levels(lead.band, -4 * np.cos(np.linspace(0, np.pi, 61)))
    exact = free.occupation(0.2, omega, t, free.fermi(omega, 50, 0.3), [5, 10])
    assert gap(found.populations[:, 1], exact) < found.error <= 1e-3


@pytest.mark.parametrize("cut", [{"state_cutoff": 1e-3}, {"max_state_bond": 6}])
def test_the_error_of_a_cut_state_is_measured(cut):
    baths, run = [h.LEFT, h.RIGHT], {"initial": "up", "times": [2.0], "merge": False, "tol": 1e-4}
    exact = Exact(h.anderson(), baths, np.diag([0, 1.0, 0, 0]))
    with pytest.warns(qif.ConvergenceWarning, match="not reached"):
        found = qif.evolve(h.dot_of(h.anderson()), list(map(h.lead_of, baths)), **run, **cut)
    assert found.settings["errors"]["state"] > 1e-4
    assert gap(found.rho[0], exact.reduce(exact.state(2.0))) < found.error


def rough(t):
    return np.sin(1e7 * t)


COLD = [qif.Lead(qif.FlatBand(2, 10), beta=np.inf)]
UNKNOWN = {
    "too fast": lambda: qif.evolve(qif.ResonantLevel(rough), [], initial="d", times=[1.0]),
    "too small for the slowest": lambda: qif.steady_state(
        qif.AndersonImpurity(8, field=0.01), COLD, tol=1e-2, max_bond=32
    ),
    "slowest scale": lambda: qif.steady_state(
        qif.AndersonImpurity(20, field=1e-4), COLD, tol=1e-2, max_bond=32
    ),
}


@pytest.mark.parametrize("cause", UNKNOWN)
def test_what_cannot_be_estimated_is_raised_with_what_was_found(cause):
    with pytest.raises(qif.NotConverged, match=cause) as caught:
        UNKNOWN[cause]()
    found = pickle.loads(pickle.dumps(caught.value)).result
    assert found.error == np.inf == max(found.settings["errors"].values())
    assert np.trace(found.rho, 0, -2, -1) == pytest.approx(1)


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


def test_weak_couplings_get_the_relative_accuracy_of_strong_ones():
    leads = [qif.Lead(qif.FlatBand(1e-6, 10), beta=2)] * 2
    value, error = qif.steady_state(qif.AndersonImpurity(0), leads).conductance(
        tol=1e-3, return_error=True
    )
    assert abs(value - 5e-7) < error < 1e-3 * 5.1e-7


def test_a_weak_lead_beside_a_strong_one_has_a_relative_error():
    sides, shapes = ((2.0, 0.0), (1.0, 1.5)), ((2, 5), (1e-6, 3))
    leads = [qif.Lead(L(*x), beta=beta, mu=mu) for x, (beta, mu) in zip(shapes, sides)]
    transmitted = free.transmission(0.3, *(free.lorentzian_delta(*x) for x in shapes))
    expected = free.landauer(lambda w: 1e6 * transmitted(w), *sides[::-1]) / 1e6
    value, error = qif.steady_state(qif.ResonantLevel(0.3), leads).current(1, return_error=True)
    assert abs(value - expected) < error < 3e-3 * expected


@pytest.mark.parametrize("merge", [True, False])
def test_a_cut_of_the_state_spares_the_current_of_a_very_weak_lead(merge):
    dot, weak = qif.Impurity(["a", "b", "c"], lambda m: 0.3 * m.n()), 1e-6
    leads = [
        qif.Lead(L(1, 4), beta=1, flavours=["a", "b"]),
        qif.Lead(L(weak, 4), beta=1, flavours=["c"]),
    ]
    options = {"initial": "empty", "t_max": 1, "dt": 0.1, "max_bond": 64}
    cut = qif.evolve(dot, leads, merge=merge, state_cutoff=1e-4, **options)
    alone = qif.evolve(qif.ResonantLevel(0.3), [qif.Lead(L(weak, 4), beta=1)], **options)
    assert gap(cut.current(1), alone.current(0)) < 0.01 * weak < 0.1 * alone.current(0).max()


def test_a_response_settles_even_where_its_state_has_long_done_so():
    outcome = Trial(
        Case("very weak", "loaded", "three", "none", "linear response", "free", 130)
    ).run()
    assert outcome.true_error < outcome.error


@pytest.mark.parametrize(
    "case",
    [
        Case("very weak", "product", "two", "selected", "current", "damped", 2010),
        Case("shared", "result", "one", "reset", "energy", "levels", 2109),
    ],
)
def test_a_lone_number_that_agrees_at_two_steps_by_chance_keeps_an_honest_error(case):
    outcome = Trial(case).run()
    assert outcome.true_error < outcome.error


def test_the_thermal_conductance_beside_jumps_counts_the_current_at_rest():
    outcome = Trial(Case("plain", "steady", "one", "jumps", "linear response", "free", 3)).run()
    assert outcome.true_error < outcome.error


def test_a_parameter_with_a_default_is_the_time_only_if_it_is_named_t():
    driven = qif.Impurity(["up", "down"], lambda m, t=0.0: 2 * np.cos(t) * m.sx())
    found = qif.evolve(driven, [], initial="up", times=[2.0], tol=1e-5)
    assert found.expect(driven.sz())[0] == pytest.approx(np.cos(2 * np.sin(2)) / 2, abs=1e-4)
    fixed = qif.Impurity(["up", "down"], lambda m, U=3.0: U * m.n("up") @ m.n("down"))
    assert np.asarray(fixed.hamiltonian(7.0))[3, 3] == 3


def test_a_plain_run_on_broadened_superconductors_warns():
    bands = (qif.Superconductor(L(0.5, 10), gap=1, phase=x * np.pi / 4, dynes=0.1) for x in (1, -1))
    dot, junction = qif.AndersonImpurity(0), [qif.Lead(band, beta=20) for band in bands]
    with pytest.warns(qif.ConvergenceWarning, match="converges badly.*gap"):
        qif.evolve(dot, junction, initial="up", t_max=4, dt=0.5, max_bond=8)
    with pytest.warns(qif.ConvergenceWarning, match="converges badly.*gap"):
        qif.steady_state(dot, junction[:1], max_bond=32)


def test_settings_show_the_weak_jumps():
    far, near = (
        qif.steady_state(qif.AndersonImpurity(U, eps=-1), [B], max_bond=32) for U in (1e4, 2)
    )
    assert far.settings["jump_rate"] > 0 and "jump_rate" not in near.settings


def test_a_steady_state_at_a_common_shift_goes_on_with_its_own_leads():
    paired = qif.Superconductor(L(1, 5), gap=1.0)
    dot, leads = (
        qif.AndersonImpurity(2, eps=-0.2),
        [qif.Lead(x, beta=2, shift=0.4) for x in (B.band, paired)],
    )
    state = qif.steady_state(dot, leads, max_bond=32)
    later = qif.evolve(dot, leads, initial=state, t_max=1, dt=0.02)
    assert gap(later.populations, state.populations) < 1e-4
    pair = state.expect(h.DOWN @ h.UP)
    assert abs(pair) > 0.01
    assert gap(later.expect(h.DOWN @ h.UP), pair * np.exp(-0.8j * later.times)) < 1e-4
    assert gap(later.energy_current(0), state.energy_current(0)) < 1e-3


def test_a_drive_at_the_frequency_of_a_far_state_populates_it():
    dots = qif.DoubleDot(hopping=lambda t: np.cos(200 * t), eps_b=200, spin=False)
    lead = qif.Lead(qif.Levels([0.1], [0.3]), beta=1, flavours=["a"])
    found = qif.evolve(dots, [lead], initial="a", times=[1.0])
    exact = Exact(dots.hamiltonian, [Bath([0.1], [0.3], 1, flavours=(0,))], np.diag([0, 1.0, 0, 0]))
    assert gap(found.rho[0], exact.reduce(exact.state(1.0, 2000))) < found.error < 1e-3
    assert found.populations[0, 2] > 0.2


def test_what_ended_in_a_raw_exception_is_named():
    with pytest.raises(ValueError, match="raise max_bond"):
        qif.steady_state(DOT, [B, B], max_bond=16).noise(0, max_bond=1)
    lead = qif.Lead(B.band, beta=2, coupling=lambda t: 1e200)
    with pytest.raises(ValueError, match=r"coupling\(t\).*other units"):
        qif.evolve(DOT, [lead], initial="up", t_max=1)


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
    result = qif.evolve(DOT, [B], dtype="complex64", **run)
    calls.clear()
    single, double = (
        result.cumulants(),
        qif.evolve(DOT, [B], **run | {"optimize": None}).cumulants(),
    )
    assert calls and 1e-9 < gap(single, double) < 1e-2


def test_a_lead_that_is_not_coupled_carries_nothing():
    state = qif.steady_state(DOT, [B, qif.Lead(L(0, 5), beta=2, mu=1)])
    found = [state.current(1), state.noise(1), state.conductance(1)]
    assert np.abs(found).max() < 1e-9
