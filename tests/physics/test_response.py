"""Susceptibilities and noise spectra against Wick's theorem, sum rules and other solvers."""

import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline

import quimb_if as qif
from quimb_if.accuracy.numerics import Numerics
from quimb_if.common.convergence import held_notes
from quimb_if.solvers.methods.evolving import Evolving
from quimb_if.solvers.setup.stationary import steady_problem
from tests import helpers as h
from tests.helpers import gap
from tests.physics.pairs.cases import Case
from tests.physics.pairs.gaussian import AtRest
from tests.physics.pairs.model import Dot, Side
from tests.physics.pairs.trial import FREQUENCIES, Trial

DOT, OMEGA = qif.AndersonImpurity(4.0, eps=-1.5), np.array([-1.5, 0.0, 0.7, 2.0, 4.0])


def free(flavours, beta, **options):
    """A chain with a lead at each end, under a bias of 2."""
    hops = 0.8 * np.eye(flavours, k=1)
    dot = Dot(0.3 * np.eye(flavours) + hops + hops.T, np.zeros((flavours,) * 2))
    ends = (np.eye(flavours)[:1], 1.0), (np.eye(flavours)[-1:], -1.0)
    sides = [Side("plain", "lorentzian", row, np.ones(1), 5.0, beta, mu) for row, mu in ends]
    leads = [x.lead(dot.names) for x in sides]
    return qif.steady_state(dot.impurity(), leads, **options), AtRest(dot, sides)


@pytest.mark.slow
@pytest.mark.parametrize("beta", [2, 20])
def test_a_free_level_under_bias(beta):
    state, exact = free(1, beta)
    z = np.r_[OMEGA, 0.5 + 1j]
    value, error = state.susceptibility(z, np.diag([0, 1.0]), return_error=True)
    assert gap(value, [exact.susceptibility(x, np.eye(1), np.eye(1)) for x in z]) < error.max()
    assert state.noise(omega=OMEGA) == pytest.approx([exact.noise(0, w).real for w in OMEGA], 1e-2)
    value, error = state.noise(0, omega=OMEGA, other=1, return_error=True)
    assert gap(value, [exact.noise(0, w, 1) for w in OMEGA]) < error.max() < 1e-2


@pytest.mark.slow
def test_a_state_that_was_evolved_has_them_too():
    state, exact = free(3, 1, max_bond=16, dt=0.1)
    n, first = qif.Impurity(state.flavours, 0).n("up"), np.diag([1.0, 0, 0])
    expected = [exact.susceptibility(w, first, first) for w in OMEGA]
    assert gap(state.susceptibility(OMEGA, n), expected) < 5e-3
    for other in (0, 1):
        found = state.noise(0, omega=OMEGA, other=other, max_bond=16)
        assert gap(found, [exact.noise(0, w, other) for w in OMEGA]) < 5e-3


@pytest.mark.slow
def test_the_noise_decays_in_the_brief_run_that_shows_the_error_of_the_step():
    """That state has not settled, so its mean current still moves."""
    trial = Trial(Case("shared", "steady", "two", "jumps", "cross noise", "damped", 2198))
    state = qif.steady_state(*trial.model(trial.dot, trial.sides), tol=1e-2, dtype="complex128")
    brief = next(run for numerics, run in state._study.solutions.items() if numerics.shows_step)
    with held_notes() as notes:
        noise = brief.noise(FREQUENCIES[1:], 0, 1)
    assert gap(noise, trial.by_damped()[1:]) < 1e-2
    assert max(note.share for note in notes) < 1e-2


@pytest.mark.slow
def test_the_noise_is_followed_through_a_zero_and_along_a_tail_far_below_its_peak():
    trial = Trial(Case("superconducting", "steady", "two", "none", "noise spectrum", "free", 3245))
    _, setup = steady_problem(*trial.model(trial.dot, trial.sides), tol=1e-2)
    with held_notes():
        run = Evolving(setup, Numerics(bond=8, halvings=2, tol=1e-2))
        assert gap(run.noise(abs(FREQUENCIES), 0, 0), trial.by_free()) < 1.5e-2


def test_equilibrium_and_the_fluctuation_dissipation_theorem():
    state, thermal = qif.steady_state(DOT, [h.WARM]), qif.equilibrium(DOT, [h.WARM])
    nu, flip = 1j * np.pi * np.array([0, 1, -2]), DOT.ddag("up") @ DOT.d("down")
    for pair in ([DOT.sz()], [DOT.n(), DOT.n("up") @ DOT.n("down")], [flip, flip.H]):
        (ours, error), (theirs, other) = (
            x.susceptibility(nu, *pair, return_error=True) for x in (state, thermal)
        )
        assert gap(ours, theirs) < error.max() + np.max(other) < 2e-2
    omega = np.geomspace(1e-3, 1e3, 400)
    fluctuations = state.susceptibility(omega, DOT.sz()).imag / np.tanh(omega) / np.pi
    assert simpson(fluctuations, x=omega) == pytest.approx(state.expect(DOT.sz() @ DOT.sz()), 5e-3)
    assert state.susceptibility(0.0, DOT.identity) == 0


@pytest.mark.slow
def test_the_ground_state_has_the_susceptibility_of_nrg():
    U, _, _, chi, *_ = h.reference("nrg_ground_state")[0]
    state = qif.steady_state(
        dot := qif.AndersonImpurity(U), [qif.Lead(qif.FlatBand(2, 10), beta=np.inf)]
    )
    assert state.susceptibility(0, dot.sz(), tol=3e-2) == pytest.approx(chi, 3e-2)


@pytest.mark.slow
def test_interacting_noise_meets_macdonald_and_nyquist():
    state, times = qif.steady_state(DOT, h.BIASED), np.linspace(0, 16, 161)
    variance = qif.evolve(DOT, h.BIASED, initial=state, times=times).cumulants(0)[:, 1]
    slope = CubicSpline(times, variance)(times, 1)
    waves = np.sin(np.outer(OMEGA, times)) * (slope - slope[-1])
    found = state.noise(omega=OMEGA)
    assert found == pytest.approx(slope[-1] + OMEGA * simpson(waves, x=times), 1e-2)
    assert found[1] == pytest.approx(state.noise(), 1e-3)
    state = qif.steady_state(DOT, [h.WARM] * 2)
    assert state.noise(omega=1e-9) == pytest.approx(2 * state.conductance() / h.WARM.beta, 1e-2)


@pytest.mark.slow
def test_the_noise_spectrum_is_within_its_error_where_a_part_of_the_bond_is_used():
    lead = qif.Lead(qif.Lorentzian(1, 5), beta=2)
    state = qif.steady_state(qif.AndersonImpurity(4, eps=-1), [lead] * 2)
    noise, error = state.noise(omega=1e-9, return_error=True)
    assert gap(noise, 2 * state.conductance() / lead.beta) < error < 5e-4


@pytest.mark.slow
def test_a_wide_band_has_white_noise_at_high_frequency():
    leads = [qif.Lead(qif.Lorentzian(0.6, 1e4), beta=1, mu=mu) for mu in (1, -1)]
    assert qif.steady_state(DOT, leads).noise(omega=200) == pytest.approx(2 * 0.6 / 2, 2e-2)


def test_bad_arguments_are_named():
    state = qif.steady_state(DOT, h.BIASED, max_bond=16)
    with pytest.raises(ValueError, match="must be even"):
        state.susceptibility(0, DOT.d("up"))
    with pytest.raises(ValueError, match="omega"):
        state.noise(omega=[1j])
    with pytest.raises((IndexError, ValueError), match="lead"):
        state.noise(other=2)
    assert state.susceptibility([], DOT.n()).shape == (0,)


@pytest.mark.slow
def test_the_cross_noise_of_a_very_weak_lead_keeps_its_digits():
    dot, gammas = Dot(np.array([[0.3]]), np.zeros((1, 1))), {0.7: 1.0, -0.7: 1e-6}
    sides = [
        Side("plain", "lorentzian", np.eye(1), np.full(1, g), 4.0, 0.5, mu)
        for mu, g in gammas.items()
    ]
    state = qif.steady_state(dot.impurity(), [x.lead(dot.names) for x in sides])
    expected = [AtRest(dot, sides).noise(1, w, 0) for w in OMEGA]
    assert gap(state.noise(1, omega=OMEGA, other=0), expected) < 0.05 * np.abs(expected).max()
