"""Warm oscillators in the impurity, and baths of bosons with a long memory."""

import numpy as np
import pytest

import quimb_if as qif
from tests.physics import free
from tests.physics.thermal.gibbs import Gibbs, Sites

hides_levels = pytest.mark.filterwarnings("ignore:The top level of the mode fills")


BAND = qif.Lorentzian(1.0, 5.0)


def within(found, truth, at_most):
    value, error = found
    return np.all(abs(value - truth) <= error) and np.max(error) < at_most


def test_a_level_beside_a_warm_mode_follows_the_independent_boson_formula():
    molecule, t = qif.AndersonHolstein(0.0, 0.2, 0.05, eps=0.3, spin=False), 15.0
    product, start = (
        [(molecule.d("d"), t), (molecule.ddag("d"), 0)],
        molecule.state("empty", beta=1),
    )
    found = qif.correlator(molecule, [], product, initial=start, return_error=True)
    cloud = (1 - np.cos(0.2 * t)) / np.tanh(0.1) + 1j * np.sin(0.2 * t)
    assert within(found, np.exp(-1j * (0.3 - 0.05**2 / 0.2) * t - cloud / 16), 1e-3)


@pytest.mark.slow
@hides_levels
def test_a_thermal_start_has_boses_number_of_quanta():
    molecule = qif.AndersonHolstein(0.0, 0.2, 0.01, eps=0.3, spin=False)
    start = molecule.state("empty", beta=1.0)
    result = qif.evolve(molecule, [qif.Lead(BAND, beta=1.0)], initial=start, t_max=2.0)
    quanta, errors = result.expect(molecule.n("b"), return_error=True)
    assert within((quanta[0], errors[0]), 1 / np.expm1(0.2), 1e-2)


@pytest.mark.slow
@hides_levels
def test_a_warm_mode_in_equilibrium_has_them_too_and_shifts_the_level():
    """The coupling is so weak that its square hardly shows."""
    molecule, beta = qif.AndersonHolstein(0.0, 0.2, 0.002, eps=0.3, spin=False), 1.0
    state, z = qif.equilibrium(molecule, [qif.Lead(BAND, beta=beta)]), 1j * np.pi / beta
    quanta, error = state.expect(molecule.n("b"), return_error=True)
    assert within((quanta, error + (0.002 / 0.2) ** 2), 1 / np.expm1(0.2 * beta), 2e-2)
    assert abs(state.green(z) - 1 / (z - 0.3 - free.lorentzian_delta(1, 5)(z))) < 1e-4


def test_correlators_beside_a_mode_of_many_levels_meet_diagonalisation():
    molecule, beta = qif.AndersonHolstein(0.0, 1.5, 0.5, eps=0.3, spin=False, levels=24), 2.0
    state = qif.equilibrium(molecule, [qif.Lead(qif.Levels([0.4], [0.6]), beta=beta)])
    number, z = np.diag([0.0, 1.0]), 1j * np.pi / beta * np.array([1, 3])
    exact = Gibbs(0.3 * number, [Sites([0.4], np.array([[0.6]]))], beta, (1.5, 0.5 * number))
    assert within(state.green(z, return_error=True), exact.green(z, [0])[:, 0, 0], 1e-3)
    truth = exact.susceptibility(np.zeros(1), number, number)[0]
    assert within(state.susceptibility(0, molecule.n(), return_error=True), truth, 1e-2)


@pytest.mark.slow
def test_a_slow_bath_of_bosons_gives_the_state_of_equilibrium():
    level = qif.ResonantLevel(1.2)
    bath = qif.BosonBath(qif.Drude(1.0, 0.01), beta=5.0, couples_to=level.n())
    state = qif.steady_state(level, leads := [qif.Lead(BAND, beta=5.0), bath])
    assert within((state.rho, state.error), qif.equilibrium(level, leads, tol=5e-5).rho, 1e-3)


may_miss_tol = pytest.mark.filterwarnings("ignore:tol=.* was not reached")


def dephased(alpha, **options):
    """With the coherence of the independent-boson model at T = 0."""
    spin, start = qif.AndersonImpurity(U=0.0, field=1.0), np.array([0, 1, 1, 0]) / 2**0.5
    bath = qif.BosonBath(qif.Ohmic(alpha, 5.0), beta=np.inf, couples_to=2 * spin.sz())
    result = qif.evolve(spin, [bath], initial=start, t_max=300.0, **options)
    return result, (1 + (5 * result.times) ** 2) ** -alpha / 2


@pytest.mark.slow
@may_miss_tol
def test_long_dephasing_is_within_its_error():
    result, truth = dephased(0.02)
    assert within((abs(result.rho[:, 1, 2]), result.error), truth, 2e-3)
