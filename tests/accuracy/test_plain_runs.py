"""What a run at fixed parameters warns of."""

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h

DOT = qif.AndersonImpurity(U=3, eps=-1)
RUN = {"initial": "up", "t_max": 2, "dt": 0.05, "max_bond": 32}


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"dt": 1.0}, "does not resolve the impurity"),
        ({"max_bond": 2}, "the lead is gone"),
        ({"horizon": 1e-9}, "lost its memory"),
        ({"state_cutoff": 0.3}, "freezes"),
    ],
)
def test_settings_that_lose_the_physics_are_named(options, cause):
    with pytest.warns(qif.ConvergenceWarning) as caught:
        qif.evolve(DOT, [h.WARM], **RUN | options)
    assert any(cause in str(each.message) for each in caught)


def test_a_tiny_horizon_is_named_in_a_steady_state_too():
    with pytest.warns(qif.ConvergenceWarning, match="lost its memory"):
        qif.steady_state(DOT, [h.WARM], max_bond=32, horizon=1e-9)
    with pytest.raises(ValueError, match="max_bond"):
        qif.steady_state(DOT, [h.WARM], max_bond=2)


def test_a_functional_built_for_a_slower_impurity_is_named():
    mps = qif.influence_functional(
        qif.Lead(qif.FlatBand(0.002, 10), beta=2), 0.1, 2000, max_bond=16
    )
    with pytest.warns(qif.ConvergenceWarning, match="too long for this impurity"):
        qif.evolve(DOT, [mps], initial="up", times=[1.0])


def test_an_acausal_self_energy_is_turned_and_named():
    omega = np.linspace(-3, 3, 601)
    band = qif.Tabulated(omega, np.sqrt(np.clip(1 - (abs(omega) - 1.75) ** 2, 0, None)) / 2)
    with pytest.warns(qif.ConvergenceWarning) as caught:
        state = qif.steady_state(qif.AndersonImpurity(3.5), [qif.Lead(band, beta=50)], max_bond=64)
        assert state.self_energy(omega[::10]).imag.max() <= 0
    assert any("unitary bound" in str(each.message) for each in caught)


def dephased(alpha, **options):
    """With the coherence of the independent-boson model at T = 0."""
    spin, start = qif.AndersonImpurity(U=0.0, field=1.0), np.array([0, 1, 1, 0]) / 2**0.5
    bath = qif.BosonBath(qif.Ohmic(alpha, 5.0), beta=np.inf, couples_to=2 * spin.sz())
    result = qif.evolve(spin, [bath], initial=start, t_max=300.0, **options)
    return result, (1 + (5 * result.times) ** 2) ** -alpha / 2


@pytest.mark.slow
def test_plain_runs_that_lose_the_physics_say_so():
    with pytest.warns(qif.ConvergenceWarning, match="cannot hold the bosons' memory"):
        assert dephased(0.05, max_bond=32)[0].error is None
    dot = qif.AndersonImpurity(U=6.0, field=0.05)
    lead = qif.Lead(qif.Levels([-1, 0, 1.0], [0.4, 0.3, 0.4]), beta=100.0)
    with pytest.warns(qif.ConvergenceWarning) as caught:
        qif.equilibrium(dot, [lead], max_bond=128, dt=2.0).entropy()
    for cause in ("does not resolve the impurity", "can move the entropy"):
        assert any(cause in str(each.message) for each in caught)
