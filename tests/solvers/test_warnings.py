"""What a run without a tolerance warns of, and errors that name their cause."""

import io
import os
import sys

import numpy as np
import pytest
import scipy.linalg

import quimb_if as qif
from quimb_if.common import progress
from quimb_if.solvers.stationary import halves
from tests import helpers as h
from tests.helpers import gap

DOT = qif.AndersonImpurity(U=3, eps=-1)
RUN = {"initial": "up", "t_max": 2, "dt": 0.05, "max_bond": 32}


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"dt": 1.0}, "does not resolve the impurity"),
        ({"max_bond": 2}, "the lead is gone"),
        ({"horizon": 1e-9}, "lost its memory"),
        ({"state_cutoff": 0.3}, "freezes"),
    ],
)
def test_settings_that_lose_the_physics_are_named(options, cause):
    with pytest.warns(qif.ConvergenceWarning) as caught:
        qif.evolve(DOT, [h.WARM], **RUN | options)
    assert any(cause in str(each.message) for each in caught)


def test_a_tiny_horizon_is_named_in_a_steady_state_too():
    with pytest.warns(qif.ConvergenceWarning, match="lost its memory"):
        qif.steady_state(DOT, [h.WARM], max_bond=32, horizon=1e-9)
    with pytest.raises(ValueError, match="max_bond"):
        qif.steady_state(DOT, [h.WARM], max_bond=2)


def test_a_functional_built_for_a_slower_impurity_is_named():
    mps = qif.influence_functional(
        qif.Lead(qif.FlatBand(0.002, 10), beta=2), 0.1, 2000, max_bond=16
    )
    with pytest.warns(qif.ConvergenceWarning, match="too long for this impurity"):
        qif.evolve(DOT, [mps], initial="up", times=[1.0])


def test_an_acausal_self_energy_is_turned_and_named():
    omega = np.linspace(-3, 3, 601)
    band = qif.Tabulated(omega, np.sqrt(np.clip(1 - (abs(omega) - 1.75) ** 2, 0, None)) / 2)
    with pytest.warns(qif.ConvergenceWarning) as caught:
        state = qif.steady_state(qif.AndersonImpurity(3.5), [qif.Lead(band, beta=50)], max_bond=64)
        assert state.self_energy(omega[::10]).imag.max() <= 0
    assert any("unitary bound" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    "call, name",
    [
        (lambda: qif.Lead(h.WARM.band, beta=1, coupling=1e200), "coupling"),
        (lambda: qif.Chain(1, 1, 10**9), "length"),
        (lambda: qif.network(DOT, [h.WARM], open_legs=3, **RUN), "open_legs"),
        (lambda: qif.sweep_path(None), "network"),
        (lambda: qif.evolve(DOT, [h.WARM], backend="x", **RUN), "backend"),
        (lambda: qif.evolve(DOT, [h.WARM], initial="up", times=[0]), "t_max"),
    ],
)
def test_bad_arguments_are_named(call, name):
    with pytest.raises((TypeError, ValueError), match=name):
        call()


def test_saving_keeps_the_mode_of_a_file(tmp_path):
    (path := tmp_path / "private.npz").touch(0o600)
    qif.save(qif.influence_functional(h.WARM, 0.1, 4, max_bond=8), path)
    assert os.stat(path).st_mode & 0o777 == 0o600


def test_the_mode_fit_has_a_second_driver(monkeypatch):
    expected, svd = qif.evolve(DOT, [h.WARM], **RUN).rho, scipy.linalg.svd

    def failing(*args, lapack_driver="gesdd", **options):
        if lapack_driver == "gesdd":
            raise np.linalg.LinAlgError("SVD did not converge")
        return svd(*args, lapack_driver=lapack_driver, **options)

    monkeypatch.setattr(scipy.linalg, "svd", failing)
    assert gap(qif.evolve(DOT, [h.WARM], **RUN).rho, expected) < 1e-8


def test_an_interrupted_scan_hands_over_its_finished_points():
    def point(x):
        if x == 2:
            raise KeyboardInterrupt
        return 10 * x

    with pytest.raises(KeyboardInterrupt) as caught:
        qif.scan(point, [0, 1, 2, 3])
    assert list(caught.value.results[:2]) == [0, 10]


@pytest.mark.parametrize(
    "terminal, progbar, shown",
    [(True, None, True), (True, False, False), (False, None, False), (False, True, True)],
)
def test_long_work_shows_a_bar_on_a_terminal(monkeypatch, terminal, progbar, shown):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda _: terminal})()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    qif.evolve(DOT, [h.WARM], progbar=progbar, **RUN)
    assert ("evolve" in screen.getvalue()) == shown
    qif.steady_state(DOT, [h.WARM], max_bond=16, progbar=progbar)
    assert ("stationary" in screen.getvalue()) == shown
    monkeypatch.setattr(progress, "PATIENCE", 60.0)
    assert qif.scan(lambda _: "scan" in screen.getvalue(), [0], progbar=progbar) == [shown]


@pytest.mark.parametrize("backend", ["numpy", "jax", "torch", "cupy"])
def test_steady_states_on_other_arrays(backend):
    pytest.importorskip(backend)
    expected = qif.steady_state(DOT, h.BIASED, max_bond=16)
    found = qif.steady_state(DOT, h.BIASED, max_bond=16, backend=backend, dtype="complex64")
    assert gap(found.rho, expected.rho) < 1e-7
    assert found.green(0.3) == pytest.approx(expected.green(0.3), abs=1e-3)
    controlled = qif.steady_state(DOT, h.BIASED, tol=1e-2, backend=backend)
    controlled.conductance()
    assert {x.model.arrays.backend for x in controlled._study.solutions.values()} == {backend}


def test_single_precision_stays_single(monkeypatch):
    cycle, seen = halves.gmres_cycle, set()

    def watched(step, unit, *options):
        seen.update(x.dtype.name for x in step(unit))
        return cycle(step, unit, *options)

    expected = qif.steady_state(DOT, h.BIASED, max_bond=96).green(0.3)
    monkeypatch.setattr(halves, "gmres_cycle", watched)
    found = qif.steady_state(DOT, h.BIASED, max_bond=96, dtype="complex64").green(0.3)
    assert seen == {"complex64"}
    assert found == pytest.approx(expected, abs=1e-4)
