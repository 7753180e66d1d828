"""Weak leads get the same relative accuracy as strong ones."""

import numpy as np
import pytest

import quimb_if as qif
from tests.helpers import gap
from tests.physics import free

L = qif.Lorentzian


B = qif.Lead(L(1, 5), beta=2)


DOT = qif.AndersonImpurity(U=2)


@pytest.mark.slow
def test_weak_couplings_get_the_relative_accuracy_of_strong_ones():
    leads = [qif.Lead(qif.FlatBand(1e-6, 10), beta=2)] * 2
    value, error = qif.steady_state(qif.AndersonImpurity(0), leads).conductance(
        tol=1e-3, return_error=True
    )
    assert abs(value - 5e-7) < error < 1e-3 * 5.1e-7


def test_a_weak_lead_beside_a_strong_one_has_a_relative_error():
    sides, shapes = ((2.0, 0.0), (1.0, 1.5)), ((2, 5), (1e-6, 3))
    leads = [qif.Lead(L(*x), beta=beta, mu=mu) for x, (beta, mu) in zip(shapes, sides)]
    transmitted = free.transmission(0.3, *(free.lorentzian_delta(*x) for x in shapes))
    expected = free.landauer(lambda w: 1e6 * transmitted(w), *sides[::-1]) / 1e6
    value, error = qif.steady_state(qif.ResonantLevel(0.3), leads).current(1, return_error=True)
    assert abs(value - expected) < error < 3e-3 * expected


@pytest.mark.parametrize("merge", [True, False])
def test_a_cut_of_the_state_spares_the_current_of_a_very_weak_lead(merge):
    dot, weak = qif.Impurity(["a", "b", "c"], lambda m: 0.3 * m.n()), 1e-6
    leads = [
        qif.Lead(L(1, 4), beta=1, flavours=["a", "b"]),
        qif.Lead(L(weak, 4), beta=1, flavours=["c"]),
    ]
    options = {"initial": "empty", "t_max": 1, "dt": 0.1, "max_bond": 64}
    cut = qif.evolve(dot, leads, merge=merge, state_cutoff=1e-4, **options)
    alone = qif.evolve(qif.ResonantLevel(0.3), [qif.Lead(L(weak, 4), beta=1)], **options)
    assert gap(cut.current(1), alone.current(0)) < 0.01 * weak < 0.1 * alone.current(0).max()


@pytest.mark.slow
def test_a_lead_that_is_not_coupled_carries_nothing():
    state = qif.steady_state(DOT, [B, qif.Lead(L(0, 5), beta=2, mu=1)])
    found = [state.current(1), state.noise(1), state.conductance(1)]
    assert np.abs(found).max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("is_chain", [True, False])
def test_a_weak_hop_is_not_cut_away_beside_a_strong_one(is_chain):
    chain = qif.DotChain(5, hopping=[0, 1e-4, 0, 1])
    dot = chain if is_chain else qif.Impurity(chain.flavours, chain.hamiltonian())
    result = qif.evolve(dot, [], initial="0+1", times=[40], dt=1, max_bond=4)
    assert result.expect(chain.ddag("1") @ chain.d("2"))[0] == pytest.approx(-4e-3j, rel=0.01)


@pytest.mark.slow
def test_a_weak_hop_is_not_cut_away_in_equilibrium():
    chain = qif.DotChain(5, hopping=[0, 4e-4, 0, 0], eps=[2, 0, 0, 0, 0])
    lead = qif.Lead(qif.Levels([0], [0.1]), beta=10, flavours=["4"])
    state = qif.equilibrium(qif.Impurity(chain.flavours, chain.hamiltonian()), [lead], tol=1e-2)
    assert state.expect(chain.ddag("1") @ chain.d("2")) == pytest.approx(-1e-3, rel=0.02)


@pytest.mark.slow
def test_a_weak_hop_is_not_cut_away_in_a_network():
    chain = qif.DotChain(5, hopping=[0, 2e-5, 0, 1])
    dot, hop = qif.Impurity(chain.flavours, chain.hamiltonian()), chain.ddag("1") @ chain.d("2")
    lead = qif.Lead(qif.Levels([0], [0.1]), beta=1, flavours=["4"])
    options = {"initial": "0+1", "t_max": 20, "dt": 1, "max_bond": 4}
    tn = qif.network(dot, [lead], operators=[(hop, 20)], **options)
    assert qif.contract(tn) == pytest.approx(-4e-4j, rel=0.01)
