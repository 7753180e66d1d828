"""The current and the conductance against the bias."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.physics import free

DOT = qif.AndersonImpurity(3.0, eps=-1.0)


def junction(shift=0.0, coupling=1.0):
    left, right = (
        qif.Superconductor(qif.Levels([0.0], [t]), gap=1, phase=x)
        for t, x in ((0.5, 0.9), (0.3, -2))
    )
    return [qif.Lead(left, beta=2, coupling=0.9j * coupling), qif.Lead(right, beta=2, shift=shift)]


def test_a_bias_sweep_meets_landauer(tmp_path):
    leads, biases = [qif.Lead(h.WARM.band, beta=2, mu=0.1)] * 2, np.array([1.0, -0.5, 0.0, 1.0])
    transmitted = free.transmission(0.3, *[free.lorentzian_delta(1, 5)] * 2)

    def currents(biases):
        pairs = (((2, 0.1 + x / 2), (2, 0.1 - x / 2)) for x in biases)
        return np.array([free.landauer(transmitted, *pair) for pair in pairs])

    with ThreadPoolExecutor(2) as pool:
        found = qif.bias_sweep(qif.ResonantLevel(0.3), leads, biases, executor=pool)
    qif.save(found, tmp_path / "sweep.npz")
    found, slopes = (
        qif.load(tmp_path / "sweep.npz"),
        currents(biases + 5e-3) - currents(biases - 5e-3),
    )
    assert (abs(found.current - currents(biases)) < found.current_error).all()
    assert (abs(found.conductance - 100 * slopes) < found.conductance_error).all()
    assert found.plot("current").lines[0].get_xdata()[0] == -0.5


@pytest.mark.parametrize(
    ("leads", "biases", "message"),
    [
        ([h.WARM], [1], "two Lead objects"),
        ([h.WARM] * 2, [], "biases must be a list"),
        (junction(), [1], "a superconductor"),
        ([h.WARM, qif.Lead(h.WARM.band, beta=1, shift=np.sin)], [1], "no steady state"),
    ],
)
def test_a_bad_bias_sweep_is_named(leads, biases, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qif.bias_sweep(DOT, leads, biases)
