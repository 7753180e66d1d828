"""A result can be shared by threads, and is none the worse for an interrupt."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count

import numpy as np
import pytest

import quimb_if as qif
from quimb_if.common import progress
from tests import helpers as h
from tests.helpers import gap

DOT = qif.AndersonImpurity(U=2.0, eps=-0.6)
DRIVEN = qif.AndersonImpurity(U=2.0, eps=lambda t: np.cos(2 * np.pi * t) - 0.6)


@pytest.mark.slow
def test_threads_that_ask_one_state_get_what_one_thread_does():
    frequencies, alone = [0.5, 2.0, 1.0, 3.0], qif.steady_state(DOT, h.BIASED, tol=1e-2)
    expected, errors = np.transpose([alone.noise(omega=x, return_error=True) for x in frequencies])
    for _ in range(3):
        state = qif.steady_state(DOT, h.BIASED, tol=1e-2)
        with ThreadPoolExecutor(2) as pool:
            found = list(pool.map(lambda x, state=state: state.noise(omega=x), frequencies))
        assert (abs(found - expected) < errors).all()


def interrupted(call, after, monkeypatch):
    """Raise KeyboardInterrupt where the call reports its progress for that time."""
    reports = count()

    def show(*_):
        if next(reports) == after:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(progress._Bar, "show", show)
        call()
    return caught.value


@pytest.mark.slow
@pytest.mark.parametrize("after", [0, 1, 4, 9])
def test_a_spectrum_that_was_interrupted_is_right_when_asked_again(after, monkeypatch):
    whole, cut = (
        qif.periodic_state(DRIVEN, h.BIASED, period=1.0, max_bond=16, dt=0.1) for _ in range(2)
    )
    interrupted(lambda: cut.spectral_function(0.0), after, monkeypatch)
    assert cut.spectral_function(0.0) == pytest.approx(whole.spectral_function(0.0), abs=1e-12)


@pytest.mark.slow
def test_an_interrupted_bias_sweep_hands_over_its_finished_points(monkeypatch):
    level, biases = qif.ResonantLevel(0.3), np.linspace(0.1, 2, 40)
    stop = interrupted(lambda: qif.bias_sweep(level, [h.WARM] * 2, biases), 400, monkeypatch)
    done = np.isfinite(stop.results.current)
    assert 0 < done.sum() < len(biases)
    expected = qif.bias_sweep(level, [h.WARM] * 2, biases[done])
    assert gap(stop.results.current[done], expected.current) < 1e-12


def test_an_interrupted_map_hands_over_its_finished_pixels(monkeypatch):
    leads, gates = [qif.Lead(qif.Lorentzian(0.2, 5), beta=2)] * 2, np.linspace(-1, 1, 20)
    call = partial(qif.stability_diagram, qif.ResonantLevel, leads, biases=[0.5])
    found = interrupted(lambda: call(gates), 100, monkeypatch).results
    done = np.isfinite(found.current[:, 0])
    assert 0 < done.sum() < len(gates)
    assert gap(found.current[done], call(gates[done]).current) < 1e-6


def test_a_result_on_matsubara_data_can_go_to_another_process():
    tau = np.linspace(0, 2, 101)
    band = qif.Matsubara.from_tau(tau, -0.1 * np.exp(-0.3 * tau) - 0.1 * np.exp(tau - 2))
    state = qif.equilibrium(DOT, [qif.Lead(band, beta=2)], tol=1e-2)
    found, expected = (
        x.free_energy(return_error=True) for x in (pickle.loads(pickle.dumps(state)), state)
    )
    assert gap(found, expected) < 1e-12
