"""The arguments of `evolve`, its result, and the guards against growth."""

import pickle

import numpy as np
import pytest

import quimb_if as qif
from quimb_if.common import tuned
from tests import helpers as h
from tests.helpers import gap
from tests.physics.exact import Exact

DOT = qif.AndersonImpurity(U=4, eps=-1.5)
MPS = qif.influence_functional(h.WARM, 0.1, 5, max_bond=8)
PLAIN = {"t_max": 1, "dt": 0.1, "max_bond": 8}


@pytest.mark.parametrize(
    ("leads", "options", "message"),
    [
        ([h.WARM], PLAIN | {"dt": 0}, "dt must be positive"),
        ([h.WARM], PLAIN | {"dt": np.nan}, "dt must be a finite"),
        ([h.WARM], PLAIN | {"t_max": 1.04}, "not a multiple.*t_max=1 or 1.1"),
        ([h.WARM], PLAIN | {"max_bond": 0}, "max_bond must be at least 1"),
        ([h.WARM], PLAIN | {"max_bond": 8.5}, "max_bond must be an integer"),
        ([h.WARM], PLAIN | {"method": "fw"}, "'modes', 'fishman-white'"),
        ([h.WARM], PLAIN | {"times": [2]}, "beyond t_max"),
        ([h.WARM], PLAIN | {"tol": -1}, "tol must be positive"),
        ([h.WARM], PLAIN | {"tol": 1e-3, "cutoff": 0.1}, "leave cutoff out"),
        ([h.WARM], {"dt": 0.1}, "t_max is needed"),
        ([h.WARM.band], PLAIN, "leads\\[0\\] must be a Lead"),
        ([qif.Lead(h.WARM.band, beta=1, flavours=["a"])], PLAIN, "but the impurity has"),
        ([MPS, qif.influence_functional(h.WARM, 0.2, 5, max_bond=4)], {}, "different grids"),
        ([MPS], {"dt": 0.2}, "leave dt out"),
        ([MPS], {"t_max": 1}, "more steps"),
        ([MPS], {"times": [0.25]}, "off the grid"),
        ([MPS], {"max_bond": 4}, "already built"),
        ([MPS], {"tol": 1e-3}, "pass the Lead"),
        ([MPS, MPS], {"merge": True}, "influence_functional\\(\\[left"),
    ],
)
def test_bad_input_is_named(leads, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qif.evolve(DOT, leads, initial="up", **options)


def test_a_state_that_cannot_fit_either_way_is_refused(monkeypatch):
    monkeypatch.setenv("QUIMB_IF_MAX_GB", "0.05")
    options = PLAIN | {"max_bond": 128, "merge": False}
    for extra in ({}, {"state_cutoff": 0}):
        with pytest.raises(MemoryError, match="state between slices needs about"):
            qif.evolve(DOT, h.BIASED, initial="up", **options, **extra)


def test_the_result_reads_well_and_travels_light(capsys):
    result = qif.evolve(DOT, [h.WARM], initial="up", progbar=True, **PLAIN)
    assert "evolve" in capsys.readouterr().err
    assert repr(result).startswith("<Result at 11 times; at t=1: empty 0.1")
    assert (result.times.shape, result.rho.shape, result.error) == ((11,), (11, 4, 4), None)
    with pytest.raises(IndexError, match="1 leads"):
        result.current(1)
    for thing in (result, DOT, h.WARM, qif.steady_state(DOT, [h.WARM], max_bond=8)):
        assert len(data := pickle.dumps(thing)) < 20_000
        assert repr(pickle.loads(data)) == repr(thing)


def test_no_leads_is_a_closed_system():
    result = qif.evolve(h.dot_of(h.anderson(flip=0.5)), [], initial="up", t_max=1)
    assert gap(result.populations[:, 1], np.cos(0.5 * result.times) ** 2) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"merge": False}])
def test_any_times_in_any_order(options):
    times, baths = [np.pi / 3, 0.0, 1e-3, np.sqrt(0.5)], [h.LEFT, h.RIGHT]
    exact, leads = Exact(h.MIXING, baths, np.diag([0, 1.0, 0, 0])), [h.lead_of(b) for b in baths]
    result = qif.evolve(h.dot_of(h.MIXING), leads, initial="up", times=times, tol=1e-5, **options)
    assert result.times.tolist() == times
    assert gap(result.rho, [exact.reduce(exact.state(t)) for t in times]) < result.error < 1e-5


@pytest.mark.slow
def test_a_short_step_does_not_freeze_the_compressed_state():
    atom, lead = qif.Kanamori(2, 0.4), qif.Lead(qif.Lorentzian(0.1, 5), beta=1)
    options = {"initial": "a_up+b_down", "t_max": 0.05, "max_bond": 16}
    coarse, fine = (qif.evolve(atom, [lead], dt=dt, **options).rho[-1] for dt in (0.01, 0.0005))
    assert abs(coarse[0b1001, 0b0110]) > 0.01
    assert gap(coarse, fine) < 1e-4


def test_growth_is_refused(monkeypatch):
    dot, options = qif.AndersonImpurity(U=8), {"initial": "up", "t_max": 200, "dt": 0.1}
    monkeypatch.setattr(tuned, "LONG_TAU", 0.01)
    monkeypatch.setattr(tuned, "FOLDED", 1)  # a bond with states folded in stays stable
    with pytest.raises(ArithmeticError, match="unstable.*horizon="):
        qif.evolve(
            dot, [qif.influence_functional(h.COLD, 0.1, 2000, max_bond=64, horizon=200)], **options
        )


def test_the_compressed_state_follows_the_exact_one_and_reports_its_cut():
    options = {"initial": "up", "t_max": 2, "dt": 0.1, "max_bond": 16, "merge": False}
    exact, cut = (qif.evolve(DOT, h.BIASED, **options, **x) for x in ({}, {"max_state_bond": 16}))
    assert (exact.discarded_weight, exact.settings["state_bond"]) == (0, None)
    assert 0 < cut.discarded_weight < 1e-6 and cut.settings["state_bond"] <= 16
    assert gap(cut.current(0), exact.current(0)) < 1e-3 * exact.current(0).max()
