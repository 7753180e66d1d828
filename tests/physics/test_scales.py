"""Slow modes, far states, the Kondo scale and the zero of energy."""

import numpy as np
import pytest
from scipy.linalg import expm

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics import free
from tests.physics.exact import Bath, Exact

BAND = qif.Lorentzian(1, 5)
BOX = [qif.Lead(qif.FlatBand(1, 10), beta=10)] * 2
GROUND = [qif.Lead(qif.FlatBand(2, 10), beta=np.inf)]


@pytest.mark.slow
@pytest.mark.parametrize("bond", [48, 64, 96, 128])
def test_the_box_band_is_right_at_every_bond(bond):
    """0.1447 is this package's own, from `equilibrium`, which works in imaginary time."""
    state = qif.steady_state(qif.AndersonImpurity(U=4), BOX, max_bond=bond)
    assert state.populations[3] == pytest.approx(0.1447, abs=2e-3)
    assert np.pi * state.spectral_function(0.0) < 1


def test_problems_that_are_hard_on_the_solver():
    soft = [qif.Lead(qif.FlatBand(1, 10, 1), beta=10)] * 2
    assert (
        0.14 < qif.steady_state(qif.AndersonImpurity(U=4), soft, max_bond=96).populations[3] < 0.15
    )
    hot = [qif.Lead(qif.FlatBand(1, 10), beta=0)]
    assert (
        gap(qif.steady_state(qif.AndersonImpurity(U=4), hot, max_bond=128).populations, 0.25) < 1e-8
    )
    exceptional = [qif.Lead(qif.Lorentzian(1, 2), beta=0)]
    assert gap(qif.steady_state(qif.AndersonImpurity(U=2), exceptional).populations, 0.25) < 1e-8


@pytest.mark.slow
def test_the_ground_state_meets_nrg():
    U, double, _, chi, _, *green = h.reference("nrg_ground_state")[0]
    state = qif.steady_state(qif.AndersonImpurity(U=U), GROUND, tol=2e-3)
    assert abs(state.populations[3] - double) < state.error + 2e-4
    found, error = state.green([0.02j, 0.1j, 0.5j], return_error=True)
    assert (abs(found.imag - green) < np.minimum(error + 3e-3, 0.02)).all()
    dot = qif.AndersonImpurity(U=U, field=0.04)
    assert qif.steady_state(dot, GROUND, tol=2e-3).expect(dot.sz()) == pytest.approx(
        0.04 * chi, rel=0.05
    )


def test_the_horizon_follows_the_kondo_scale_or_says_that_it_cannot():
    state = qif.steady_state(qif.AndersonImpurity(U=12), GROUND, max_bond=32)
    assert state.settings["horizon"] > 4 * 13.33
    state = qif.steady_state(qif.AndersonImpurity(U=20), GROUND, max_bond=32)
    with pytest.warns(qif.ConvergenceWarning, match="slowest scale"):
        state.green(0.02j)
    with pytest.warns(qif.ConvergenceWarning, match="slowest scale"):
        qif.steady_state(qif.AndersonImpurity(U=20, field=1e-4), GROUND, max_bond=32)


def test_infinite_repulsion_at_weak_coupling_gives_gibbs():
    weights = np.exp(-2 * np.array([0, 0.2, 0.2, np.inf]))
    lead = qif.Lead(qif.Lorentzian(1e-4, 5), beta=2)
    state = qif.steady_state(qif.AndersonImpurity(U=1e4, eps=0.2), [lead])
    assert gap(state.populations, weights / weights.sum()) < 2e-4


def test_a_level_behind_a_weak_link_is_solved_for():
    dot = qif.DoubleDot(hopping=1e-3, eps_a=0, eps_b=30, spin=False)
    state = qif.steady_state(dot, [qif.Lead(BAND, beta=2, flavours=["a"])])
    assert abs(state.expect(dot.n("b"))) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_weak_links_reach_the_gibbs_state(seed):
    rng = np.random.default_rng(seed)
    (eps_a, eps_b), beta = rng.uniform(-1.5, 1.5, 2), rng.uniform(0.5, 3)
    dot = qif.DoubleDot(hopping=10 ** rng.uniform(-4, -2), eps_a=eps_a, eps_b=eps_b, spin=False)
    state = qif.steady_state(dot, [qif.Lead(BAND, beta=beta, flavours=["a"])])
    assert abs(state.expect(dot.n("b")) - free.fermi(eps_b, beta, 0)) < 2 * state.error + 1e-4


@pytest.mark.slow
def test_weak_links_with_spin_and_dark_modes_are_named():
    lead = qif.Lead(BAND, beta=2, flavours=["a_up", "a_down"])
    with pytest.warns(qif.ConvergenceWarning, match="weak link"):
        qif.steady_state(qif.DoubleDot(hopping=3e-3, eps_b=1), [lead], max_bond=8, dt=0.2)
    # Solved directly, the weak link brings the second level to the lead's temperature.
    pair = qif.DoubleDot(hopping=3e-3, eps_b=1)
    found = qif.steady_state(pair, [lead]).expect(pair.n("b_up"))
    assert found == pytest.approx(1 / (1 + np.exp(2)), abs=1e-3)

    def fork(m):
        hop = m.ddag("a") @ (m.d("b") + m.d("c"))
        return hop + hop.H + 0.5 * (m.n("b") + m.n("c"))

    with pytest.warns(qif.ConvergenceWarning, match="dark mode"):
        qif.steady_state(
            qif.Impurity(list("abc"), fork), [qif.Lead(BAND, beta=2, flavours=["a"])], max_bond=8
        )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_zero_of_energy_changes_neither_answers_nor_settings(seed):
    rng = np.random.default_rng(seed)
    U, eps, beta = rng.uniform(1, 5), rng.uniform(-2, 0), rng.uniform(1, 4)
    band = [qif.Semicircle, qif.Lorentzian][seed % 2]

    def solved(c):
        model = qif.AndersonImpurity(U, eps=c + eps), [qif.Lead(band(1, 6, c), beta=beta, mu=c)]
        plain = qif.evolve(*model, initial="up", t_max=2, dt=0.05, max_bond=32)
        controlled = qif.evolve(*model, initial="up", t_max=2, tol=3e-3)
        steady = qif.steady_state(*model, max_bond=32)
        numbers = plain.rho, plain.current(), controlled.rho, steady.rho, steady.green(c + 0.3)
        return np.concatenate(list(map(np.ravel, numbers))), controlled.settings

    (here, ours), (there, theirs) = solved(0.0), solved(10.0 ** (1 + seed))
    assert gap(here, there) < 1e-5
    assert (ours["dt"], ours["max_bond"]) == (theirs["dt"], theirs["max_bond"])


@pytest.mark.slow
def test_a_weak_cold_lead_raises_no_false_alarm():
    band, times = qif.FlatBand(0.05, 5), np.linspace(0, 200, 41)
    lead = qif.Lead(band, beta=np.inf)
    result = qif.evolve(qif.ResonantLevel(0.05), [lead], initial="full", times=times)
    omega, t = free.levels(band, np.linspace(-5, 5, 61))
    exact = free.occupation(0.05, omega, t, free.fermi(omega, np.inf, 0), times)
    assert gap(result.populations[:, 1], exact) < 2 * result.error < 2e-3


@pytest.mark.slow
def test_an_interaction_lets_a_bound_state_decay():
    state = qif.steady_state(qif.AndersonImpurity(2), [qif.Lead(qif.Semicircle(1, 1), beta=20)])
    assert state.error < 1e-3


def test_a_far_state_that_starts_empty_needs_no_short_steps():
    levels = qif.Levels([-0.5, 0.6], [0.5, 0.4])
    dot = qif.AndersonImpurity(U=1e4, eps=0.2)
    result = qif.evolve(dot, [qif.Lead(levels, beta=2)], initial="up", times=[2.0])
    exact = Exact(h.anderson(1e4, 0.2), [Bath([-0.5, 0.6], [0.5, 0.4])], np.diag([0, 1, 0, 0]))
    u = expm(-2j * exact.hamiltonian(0))
    assert gap(result.rho[0], exact.reduce(u @ exact.rho @ u.conj().T)) < 2 * result.error + 1e-4
    assert result.settings["dt"] > 1e-3


L = qif.Lorentzian


B = qif.Lead(L(1, 5), beta=2)


def test_settings_show_the_weak_jumps():
    far, near = (
        qif.steady_state(qif.AndersonImpurity(U, eps=-1), [B], max_bond=32) for U in (1e4, 2)
    )
    assert far.settings["jump_rate"] > 0 and "jump_rate" not in near.settings


@pytest.mark.slow
def test_a_drive_at_the_frequency_of_a_far_state_populates_it():
    dots = qif.DoubleDot(hopping=lambda t: np.cos(200 * t), eps_b=200, spin=False)
    lead = qif.Lead(qif.Levels([0.1], [0.3]), beta=1, flavours=["a"])
    found = qif.evolve(dots, [lead], initial="a", times=[1.0])
    exact = Exact(dots.hamiltonian, [Bath([0.1], [0.3], 1, flavours=(0,))], np.diag([0, 1.0, 0, 0]))
    assert gap(found.rho[0], exact.reduce(exact.state(1.0, 2000))) < found.error < 1e-3
    assert found.populations[0, 2] > 0.2
