"""The response of a dot between magnets."""

import pytest

import quimb_if as qif

L = qif.Lorentzian


DOT = qif.AndersonImpurity(U=2)


def magnets(minority, axes, mus=(0, 0), betas=(2, 2)):
    bands = (qif.Ferromagnet(L(1, 4), L(minority, 4), axis=axis) for axis in axes)
    return [qif.Lead(x, beta=beta, mu=mu) for x, mu, beta in zip(bands, mus, betas)]


@pytest.mark.slow
def test_the_conductance_of_parallel_magnets_does_not_depend_on_their_axis():
    """0.1369 is this package's own, for the axis z at tol=1e-4."""
    state = qif.steady_state(DOT, magnets(0.3, [(1, 0, 0)] * 2))
    value, error = state.conductance(return_error=True)
    assert abs(value - 0.1369) < error + 5e-5 < 2e-3


@pytest.mark.slow
def test_the_response_of_opposite_magnets_is_the_slope_of_their_currents():
    """0.05510 is the slope of this package's own current, at a bias of 0.02 and bond 1024."""
    dot, axes = qif.AndersonImpurity(U=4, eps=-1), [(0, 0, 1), (0, 0, -1)]
    state = qif.steady_state(dot, magnets(0.2, axes))
    value, error = state.conductance(tol=3e-3, return_error=True)
    assert abs(value - 0.05510) < error + 1e-5 < 5e-4
    found, errors = state.linear_response(return_error=True)
    warmed = qif.steady_state(dot, magnets(0.2, axes, betas=(1 / 0.52, 1 / 0.48)), max_bond=256)
    assert abs(found.conductance - 0.05510) < errors.conductance + 1e-5
    assert abs(found.thermopower - warmed.current(0) / 0.04 / 0.05510) < errors.thermopower + 1e-3
