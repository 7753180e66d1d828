"""Drives that a grid would not see, against an exact ODE."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import quimb_if as qif
from tests.helpers import gap
from tests.physics import free

SPIN = ["up", "down"]
NONE = [qif.Lead(qif.Lorentzian(1e-9, 5), beta=0)]


def turned(field):
    return qif.Impurity(SPIN, lambda m, t: field(t) * m.sx())


@pytest.mark.slow
def test_a_jump_between_the_steps():
    dot = turned(lambda t: 2.0 * (t > 1.01))
    result = qif.evolve(dot, NONE, initial="up", t_max=10)
    assert result.populations[-1, 1] == pytest.approx(np.cos(8.99) ** 2, abs=1e-5)
    value = qif.correlator(dot, NONE, [(dot.n("up"), 10.0)], initial="up")
    assert value == pytest.approx(np.cos(8.99) ** 2, abs=1e-5)


def test_a_box_between_the_times_asked_for():
    dot = turned(lambda t: 3.0 * (0.51 < t < 1))
    result = qif.evolve(dot, NONE, initial="up", times=np.linspace(0, 2, 21))
    assert result.expect(dot.sz())[-1] == pytest.approx(np.cos(1.47) / 2, abs=1e-5)


@pytest.mark.slow
def test_a_brief_pi_pulse():
    dot = turned(lambda t: np.sqrt(np.pi / 2) / 0.01 * np.exp(-((t - 4.321) ** 2) / 2e-4))
    assert qif.evolve(dot, NONE, initial="up", t_max=10).populations[-1, 2] > 1 - 1e-5


def test_breakpoints_serve_a_plain_run_which_otherwise_warns():
    dot, options = turned(lambda t: 2.0 * (t > 1.03)), {"t_max": 2, "dt": 0.1, "max_bond": 8}
    result = qif.evolve(dot, NONE, initial="up", breakpoints=[1.03], **options)
    assert result.populations[-1, 1] == pytest.approx(np.cos(0.97) ** 2, abs=1e-6)
    assert len(result.times) == 21
    with pytest.warns(qif.ConvergenceWarning, match="does not resolve a drive"):
        qif.evolve(dot, NONE, initial="up", **options)


def test_a_coupling_that_vanishes_on_every_whole_and_half_time():
    lead = qif.Lead(qif.Lorentzian(0.1, 100), beta=0, coupling=lambda t: np.sin(2 * np.pi * t))
    result = qif.evolve(qif.ResonantLevel(0), [lead], initial="full", times=[10.0])
    golden_rule = 0.5 + 0.5 * np.exp(-0.5 / (1 + (2 * np.pi / 100) ** 2))
    assert abs(result.populations[-1, 1] - golden_rule) < 2 * result.error + 1e-4


def test_a_jump_in_a_coupling():
    def coupling(t):
        return 1.0 * (t > 0.513)

    energies, amplitudes = np.array([-0.7, 0.4]), np.array([0.8, 0.6])
    lead = qif.Lead(qif.Levels(energies, amplitudes), beta=1, coupling=coupling)
    result = qif.evolve(qif.ResonantLevel(0.3), [lead], initial="full", times=[2.0])
    exact = free.occupation(0.3, energies, amplitudes, free.fermi(energies, 1, 0), [1.487])
    assert gap(result.populations[:, 1], exact) < 2 * result.error < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(9))
def test_random_jumps_pulses_and_frequencies(seed):
    rng = np.random.default_rng(seed)
    at, width, size = rng.uniform(0.5, 3), 10 ** rng.uniform(-2, -0.5), rng.uniform(1, 3)
    omega = 2 * np.pi * rng.choice([1, 2, 5, 10])
    field = [
        lambda t: size * (at < t < at + 3 * width) / width**0.5,
        lambda t: size / width * np.exp(-(((t - at) / width) ** 2)),
        lambda t: 2 * size * np.sin(omega * t) ** 2,
    ][seed % 3]
    dot = qif.Impurity(SPIN, lambda m, t: field(t) * m.sx() + 1.3 * m.sz())
    result = qif.evolve(dot, NONE, initial="up", times=[4.0])

    def slope(t, ket):
        return -0.5j * np.array([[1.3, field(t)], [field(t), -1.3]]) @ ket

    ket = np.array([1, 0j])
    for span in zip([0, at, at + 3 * width], [at, at + 3 * width, 4]):
        ket = solve_ivp(slope, span, ket, "DOP853", rtol=1e-10, atol=1e-12, max_step=width).y[:, -1]
    assert gap(result.rho[0, 1:3, 1:3], np.outer(ket, ket.conj())) < 2 * result.error + 1e-6
    assert result.error < 1e-3
