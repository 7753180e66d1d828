"""What Matsubara data leave open is part of the error."""

import numpy as np
import pytest
from scipy.special import expit

import quimb_if as qif
from tests.physics.thermal.gibbs import Gibbs, Sites

may_miss_tol = pytest.mark.filterwarnings("ignore:tol=.* was not reached")


def within(found, truth, at_most):
    value, error = found
    return np.all(abs(value - truth) <= error) and np.max(error) < at_most


@pytest.mark.slow
@may_miss_tol
@pytest.mark.parametrize(
    ("half_width", "count", "noise", "at_most"),
    [(10.0, 100, 1e-6, 0.3), (1.0, 200, 1e-5, 0.15), (1.0, 200, 0.0, 0.02)],
)
def test_the_entropy_admits_what_matsubara_data_leave_open(half_width, count, noise, at_most):
    """The truth is that of free fermions, on a semicircle that is a Gauss rule of 1500 levels."""
    angles, beta = np.pi * np.arange(1, 1501) / 1501, 10.0
    energies, weights = half_width * np.cos(angles), half_width / 3002 * np.sin(angles) ** 2
    rng, omega = np.random.default_rng(0), np.pi / beta * np.arange(1, 2 * count, 2)
    delta = 1 / (1j * omega[:, None] - energies) @ weights
    delta += noise * rng.normal(size=count) + 1j * noise * rng.normal(size=count)
    lead = qif.Lead(qif.Matsubara(omega, delta), beta=beta)
    star = np.diag(np.r_[0.3, energies])
    star[1:, 0] = weights**0.5
    whole, alone = (
        np.sum(np.logaddexp(0, -x) + x * expit(-x))
        for x in (beta * np.linalg.eigvalsh(star), beta * energies)
    )
    found = qif.equilibrium(qif.ResonantLevel(0.3), [lead]).entropy(return_error=True)
    assert within(found, whole - alone, at_most)


@pytest.mark.slow
@may_miss_tol
def test_a_fast_level_between_the_times_of_delta_tau_is_in_the_free_energy():
    beta, energies, hops = 20.0, np.array([-1, 0.2, 8.0]), np.array([0.5, 0.3, 2.0])
    tau, dot = np.linspace(0, beta, 41), qif.AndersonImpurity(U=2.0, eps=-0.8)
    delta = -np.exp(-np.outer(tau, energies)) @ (hops**2 * expit(beta * energies))
    state = qif.equilibrium(dot, [qif.Lead(qif.Matsubara.from_tau(tau, delta), beta=beta)])
    sites = [Sites(energies, np.outer(hops, spin)) for spin in np.eye(2)]
    truth = Gibbs(np.asarray(dot.hamiltonian()), sites, beta).free_energy
    assert within(state.free_energy(return_error=True), truth, 2e-3)
