"""Levels beside and within a gap, where the leads' memory does not fade."""

import numpy as np
import pytest

import quimb_if as qif
from quimb_if.accuracy.numerics import Numerics
from quimb_if.solvers.methods.solved import Solved
from quimb_if.solvers.setup.stationary import steady_problem
from tests.helpers import gap

BAND = qif.Lorentzian(1.0, 5.0)


def within(found, truth, at_most):
    value, error = found
    return np.all(abs(value - truth) <= error) and np.max(error) < at_most


def gapped():
    omega = np.linspace(-3, 3, 601)
    band = qif.Tabulated(omega, np.sqrt(np.clip(1 - (abs(omega) - 1.75) ** 2, 0, None)) / 2)
    return qif.Lead(band, beta=20)


def test_levels_beside_a_gap_get_a_finite_error_and_no_warning():
    dot, leads = qif.AndersonImpurity(3.5, eps=-1.3), [gapped()]
    state = qif.steady_state(dot, leads, tol=1e-2)
    assert within((state.rho, state.error), qif.equilibrium(dot, leads).rho, 1e-2)


def test_a_normal_lead_damps_the_states_within_a_gap():
    def rests_on_a_gap(gamma):
        normal = qif.Lead(qif.Lorentzian(gamma, 5), beta=2, mu=0.6)
        leads = [normal, qif.Lead(qif.Superconductor(BAND, gap=1.0), beta=2)]
        _, problem = steady_problem(qif.AndersonImpurity(0, eps=0.2), leads, tol=1e-2)
        return Solved(problem, Numerics(bond=16)).rests_on_a_gap()

    assert rests_on_a_gap(0.01) and not rests_on_a_gap(1.0)


@pytest.mark.slow
def test_levels_within_a_gap_admit_that_their_ladder_does_not_fall():
    dot, leads = qif.AndersonImpurity(1.0), [gapped()]
    with pytest.warns(qif.ConvergenceWarning, match="not reached.*has a gap"):
        state = qif.steady_state(dot, leads, tol=1e-2, max_bond=1024)
    assert gap(state.rho, qif.equilibrium(dot, leads).rho) < state.error


@pytest.mark.slow
def test_an_andreev_level_that_outlasts_the_horizon_has_an_error_where_the_ladders_converge():
    paired, dot = qif.Superconductor(BAND, gap=0.1), qif.AndersonImpurity(1, eps=-0.2)
    leads = [qif.Lead(x, beta=3) for x in (paired, qif.Lorentzian(0.01, 5))]
    state = qif.steady_state(dot, leads, tol=3e-2)
    assert within((state.rho, state.error), qif.equilibrium(dot, leads).rho, 3e-2)
