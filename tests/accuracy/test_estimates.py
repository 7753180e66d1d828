"""The error of rho and the currents covers each approximation, or the call raises."""

import pickle

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics import extremes, free
from tests.physics.exact import Exact
from tests.physics.pairs.cases import Case
from tests.physics.pairs.trial import Trial


@pytest.mark.slow
def test_a_current_that_drifts_with_the_bond_meets_its_tol():
    """On this wide band it moves by 1e-3 of its size at each doubling from bond 64 to 512."""
    current, _, landauer = extremes.biased_level(np.random.default_rng(257711286), width=2390)
    assert current == pytest.approx(landauer, rel=1e-3)


def test_a_short_horizon_does_not_hide_behind_a_small_error():
    lead = qif.Lead(qif.Semicircle(2, 4), beta=50, mu=0.3)
    found = qif.evolve(qif.ResonantLevel(0.2), [lead], initial="d", times=[5, 10], horizon=0.2)
    omega, t = free.levels(lead.band, -4 * np.cos(np.linspace(0, np.pi, 61)))
    exact = free.occupation(0.2, omega, t, free.fermi(omega, 50, 0.3), [5, 10])
    assert gap(found.populations[:, 1], exact) < found.error <= 1e-3


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("cause", UNKNOWN)
def test_what_cannot_be_estimated_is_raised_with_what_was_found(cause):
    with pytest.raises(qif.NotConverged, match=cause) as caught:
        UNKNOWN[cause]()
    found = pickle.loads(pickle.dumps(caught.value)).result
    assert found.error == np.inf == max(found.settings["errors"].values())
    assert np.trace(found.rho, 0, -2, -1) == pytest.approx(1)


@pytest.mark.slow
def test_a_response_settles_even_where_its_state_has_long_done_so():
    outcome = Trial(
        Case("very weak", "loaded", "three", "none", "linear response", "free", 130)
    ).run()
    assert outcome.true_error < outcome.error


@pytest.mark.slow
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


DOT = qif.AndersonImpurity(U=4, eps=-1.5)


@pytest.mark.parametrize("tol", [None, 1e-4])
def test_the_error_bounds_the_distance_from_heom(tol):
    table = h.reference("warm_quench")
    result = qif.evolve(DOT, [h.WARM], initial="up", times=table[:, 0], tol=tol)
    assert gap(result.populations, table[:, 1:]) < result.error <= (tol or 1e-3)


@pytest.mark.slow
def test_tol_on_a_correlator_a_steady_state_and_a_continuation():
    exact = Exact(h.anderson(4, -1.5), [h.THREE_LEVELS], np.diag([0, 1.0, 0, 0]))
    pairs = [(h.UP.T, 1.3), (h.UP, np.sqrt(0.2))]
    value = qif.correlator(DOT, [h.lead_of(h.THREE_LEVELS)], pairs, initial="up", tol=1e-5)
    assert (
        abs(value - exact.product([(x, exact.unitary(0, t)) for x, t in pairs]))
        < value.error
        < 1e-5
    )
    dot = qif.AndersonImpurity(U=3, eps=-1)
    state = qif.steady_state(dot, h.BIASED)
    assert gap(state.populations, h.reference("transport_steady")[:4]) < state.error < 1e-3
    later = qif.evolve(dot, h.BIASED, initial=state, t_max=1)
    assert gap(later.rho, state.rho) < state.error <= later.error < 1e-3


@pytest.mark.slow
def test_tol_with_the_papers_builder():
    table = h.reference("warm_quench")[:4]
    result = qif.evolve(
        DOT, [h.WARM], initial="up", t_max=0.3, dt=0.1, tol=1e-2, method="fishman-white"
    )
    assert gap(result.populations, table[:, 1:]) < max(result.error, 1e-5)


def test_a_tolerance_out_of_reach_warns_and_reports_what_it_reached():
    table = h.reference("cold_quench")
    with pytest.warns(qif.ConvergenceWarning, match="not reached.*raise max_bond"):
        dot = qif.AndersonImpurity(U=8)
        result = qif.evolve(dot, [h.COLD], initial="up", times=table[:, 0], tol=1e-3, max_bond=48)
    assert 1e-3 < gap(result.populations, table[:, 1:]) < 2 * result.error
