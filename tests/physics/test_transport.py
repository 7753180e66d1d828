"""Currents on the merged and on the four-functional route."""

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics import free
from tests.physics.exact import Exact

ROUTES = {
    "merged": {"max_bond": 64},
    "apart": {"max_bond": 4, "merge": False},
    "compressed": {"max_bond": 4, "merge": False, "state_cutoff": 1e-10},
    "fishman-white": {"max_bond": 16, "method": "fishman-white"},
}


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("baths", [[h.LEFT, h.RIGHT], [h.LEFT, h.RIGHT, h.THIRD]], ids=["2", "3"])
@pytest.mark.parametrize(
    "hamiltonian", [h.anderson(), h.anderson(flip=0.4j)], ids=["plain", "flip"]
)
def test_currents_meet_exact_diagonalisation_at_second_order(route, baths, hamiltonian):
    dot, leads = h.dot_of(hamiltonian), [h.lead_of(bath) for bath in baths]
    exact = Exact(hamiltonian, baths, np.diag([0, 1.0, 0, 0]))
    states, errors = [exact.state(t) for t in (0.4, 0.8)], []
    for dt in (0.04, 0.02):
        result = qif.evolve(dot, leads, initial="up", dt=dt, times=[0.4, 0.8], **ROUTES[route])
        expected = [[exact.current(k, rho) for rho in states] for k in range(len(baths))]
        errors.append(gap([result.current(k) for k in range(len(baths))], expected))
    assert gap(result.rho, [exact.reduce(rho) for rho in states]) < 1e-4
    assert errors[1] < 1e-3
    assert errors[0] / errors[1] > 3.6  # first order would give 2


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"max_bond": 64}, {"max_bond": 16, "merge": False}])
def test_the_currents_add_up_to_the_change_of_charge(options):
    dot = qif.AndersonImpurity(U=3, eps=-1, field=0.5)
    result = qif.evolve(dot, h.BIASED, initial="empty", t_max=1, dt=0.01, **options)
    for flavour in ("up", "down", None):
        slope = np.gradient(result.expect(dot.n(flavour)), 0.01, edge_order=2)
        assert gap(result.current(0, flavour) + result.current(1, flavour), slope) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "bound"),
    [
        ({"max_bond": 128, "dt": 0.025}, 2e-4),
        ({"max_bond": 64, "dt": 0.025, "merge": False, "max_state_bond": 24}, 3e-3),
    ],
)
def test_transport_meets_heom(options, bound):
    expected, dot = h.reference("transport"), qif.AndersonImpurity(U=3, eps=-1)
    result = qif.evolve(dot, h.BIASED, initial="empty", times=expected[:, 0], **options)
    found = np.c_[result.populations, result.current(0), result.current(1)]
    assert gap(found, expected[:, 1:]) < bound


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"max_bond": 256}, {"max_bond": 128, "merge": False}])
def test_long_time_current_between_chains_meets_landauer(options):
    leads = [qif.Lead(qif.Chain(1, 0.2236), beta=np.inf, mu=mu) for mu in (0.4, -0.4)]
    result = qif.evolve(qif.ResonantLevel(), leads, initial="empty", t_max=50, dt=0.1, **options)
    delta = free.chain_delta(1, 0.2236)
    expected = free.landauer(free.transmission(0, delta, delta), (np.inf, 0.4), (np.inf, -0.4))
    assert result.current(0)[-1] == pytest.approx(expected, rel=5e-3)
    assert result.current(1)[-1] == pytest.approx(-expected, rel=5e-3)


def test_a_merged_functional_counts_its_leads_in_order():
    dot, leads = h.dot_of(h.anderson()), [h.lead_of(bath) for bath in (h.LEFT, h.RIGHT, h.THIRD)]
    merged = h.exact_functional(leads[:2], 0.01, 50)
    found = qif.evolve(dot, [merged, leads[2]], initial="up", max_bond=4)
    expected = qif.evolve(dot, leads, initial="up", t_max=0.5, dt=0.01, max_bond=64)
    assert max(gap(found.current(k), expected.current(k)) for k in range(3)) < 1e-4


def test_a_changed_merged_functional_refuses_its_currents():
    mps = qif.compress(qif.influence_functional(h.BIASED, 0.1, 5, max_bond=16), 8)
    result = qif.evolve(qif.AndersonImpurity(U=3), [mps], initial="empty")
    with pytest.raises(ValueError, match="merge=False"):
        result.current(0)
