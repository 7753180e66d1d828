"""Coulomb blockade, in which the spin relaxes far more slowly than the charge."""

import numpy as np
import pytest
from scipy.special import expit

import quimb_if as qif

BAND = qif.Lorentzian(1.0, 5.0)


BLOCKADE = {"U": 10.0, "field": 0.3}


def within(found, truth, at_most):
    value, error = found
    return np.all(abs(value - truth) <= error) and np.max(error) < at_most


def cotunnelling(beta, mus):
    """The weight of spin up in a blockaded dot on Lorentzians of width 10, by the golden rule."""
    into, changes = np.linspace(-3, 3, 6001), BLOCKADE["field"] * np.array([[1], [-1]])
    out, half = into - changes, BLOCKADE["U"] / 2 + changes / 2
    amplitudes, bands = 1 / (out + half) - 1 / (into - half), 1 / (100 + into**2) / (100 + out**2)
    fillings = sum(expit(beta * (a - into)) * expit(beta * (out - b)) for a in mus for b in mus)
    rates = (amplitudes**2 * bands * fillings).sum(axis=1)
    return rates[1] / rates.sum()


@pytest.mark.slow
def test_a_periodic_state_in_blockade_waits_for_the_spin():
    """The drive is so weak that the flips which it assists are 1e-5 of all."""
    leads = [qif.Lead(qif.Lorentzian(1e-3, 10.0), beta=10, mu=mu) for mu in (0.5, -0.5)]
    dot = qif.AndersonImpurity(eps=lambda t: -5 + 1e-4 * np.cos(2 * np.pi * t), **BLOCKADE)
    cycle = qif.periodic_state(dot, leads, period=1.0, tol=1e-2)
    assert within((cycle.populations[0, 1], cycle.error), cotunnelling(10, (0.5, -0.5)), 1e-2)


@pytest.mark.slow
def test_a_blockaded_spin_that_is_out_of_reach_of_evolution_is_not_returned():
    dot = qif.AndersonImpurity(**BLOCKADE)
    three = qif.Impurity(["up", "down", "x"], np.kron(np.eye(2), dot.hamiltonian()))
    leads = [qif.Lead(qif.Lorentzian(0.1, 10), beta=10, mu=mu) for mu in (0.5, -0.5)]
    with pytest.raises(qif.NotConverged, match="blockaded spin"):
        qif.steady_state(three, leads, tol=1e-2, dtype="complex128")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::quimb_if.ConvergenceWarning")
@pytest.mark.parametrize("tol", [1e-2, 1e-3], ids=["joint", "product"])
@pytest.mark.parametrize("gamma", [1e-3, 1e-4, 1e-5])
def test_the_error_of_a_blockaded_spin_covers_the_fit_of_the_leads(gamma, tol):
    leads = [qif.Lead(qif.Lorentzian(gamma, 10), beta=10, mu=mu) for mu in (0.5, -0.5)]
    state = qif.steady_state(qif.AndersonImpurity(**BLOCKADE), leads, tol=tol)
    assert within((state.populations[1], state.error), cotunnelling(10, (0.5, -0.5)), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-2, 1e-3], ids=["joint", "product"])
def test_a_spin_that_turns_more_slowly_than_the_fit_resolves_is_not_returned(tol):
    leads, dot = [qif.Lead(qif.Lorentzian(1e-7, 10), beta=10)], qif.AndersonImpurity(10.0)
    with pytest.raises(qif.NotConverged, match="fit of the leads"):
        qif.steady_state(qif.AndersonImpurity(**BLOCKADE), leads, tol=tol)
    state = qif.steady_state(dot, leads, tol=tol)  # which symmetry protects
    with pytest.raises(qif.NotConverged, match="fit of the leads"):
        state.susceptibility(0, dot.sz())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::quimb_if.ConvergenceWarning")
@pytest.mark.parametrize("tol", [1e-2, 1e-3], ids=["joint", "product"])
def test_a_blockaded_spin_follows_curies_law(tol):
    dot = qif.AndersonImpurity(10.0)
    state = qif.steady_state(dot, [qif.Lead(qif.Lorentzian(3e-4, 10), beta=10)], tol=tol)
    assert within(state.susceptibility(0, dot.sz(), return_error=True), 10 / 4, 0.15)


@pytest.mark.slow
def test_the_static_susceptibility_of_a_slow_spin_on_three_flavours_is_that_of_equilibrium():
    dot, leads = qif.AndersonImpurity(4.0), [qif.Lead(BAND, beta=2)]
    three = qif.Impurity(["up", "down", "x"], np.kron(np.eye(2), dot.hamiltonian()))
    spin = (three.n("up") - three.n("down")) / 2
    found = qif.steady_state(three, leads, tol=1e-2).susceptibility(0, spin, return_error=True)
    truth = qif.equilibrium(dot, leads).susceptibility(0, dot.sz())
    assert within(found, truth, 0.2 * abs(truth))
