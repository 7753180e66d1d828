"""The paper's builder against the exact circuit, free fermions and the other builder."""

from dataclasses import replace

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics.exact import Exact

FW = "fishman-white"
DRIVEN = replace(h.THREE_LEVELS, coupling=lambda t: (1 + t) ** 1j * np.cos(2 * t), shift=np.sin)


@pytest.mark.slow
@pytest.mark.parametrize("bath", [h.THREE_LEVELS, DRIVEN], ids=["stationary", "driven"])
@pytest.mark.parametrize("boost", [None, 1.0])
def test_untruncated_it_equals_the_trotter_circuit_at_every_step(bath, boost):
    rho, lead = h.random_state(np.random.default_rng(1)), h.lead_of(bath, driven=bath is DRIVEN)
    mps = qif.influence_functional(
        lead, 0.2, 8, method=FW, epsilon=0, cutoff=1e-14, max_bond=256, boost=boost
    )
    exact = Exact(h.MIXING, [bath], rho)
    expected = [exact.reduce(u @ exact.rho @ u.conj().T) for u in exact.circuit(0.2, 8)]
    assert gap(qif.evolve(h.dot_of(h.MIXING), [mps], initial=rho).rho, expected) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    "band",
    [
        qif.FlatBand(2, 10),
        qif.Lorentzian(1, 5),
        qif.Semicircle(1, 6, 0.5),
        qif.Chain(3, 1, length=40),
        qif.Tabulated([-6, 0, 1, 6], [0, 2, 1, 0]),
        qif.Band(lambda w: np.exp(-(w**2) / 20), (-np.inf, np.inf)),
        qif.FlatBand(0, 1),
    ],
    ids=repr,
)
def test_the_builders_agree_on_every_band(band):
    options = {"initial": "up", "t_max": 0.8, "dt": 0.1}
    dot, lead = qif.AndersonImpurity(U=4, eps=-1), qif.Lead(band, beta=np.inf, mu=0.3)
    ours = qif.evolve(dot, [lead], method=FW, max_bond=96, **options)
    assert gap(ours.rho, qif.evolve(dot, [lead], max_bond=200, **options).rho) < 1e-4


@pytest.mark.slow
def test_the_continuum_kernel_approaches_the_exact_one():
    def distance(dt):
        exact, second = (
            qif.gaussian_influence(h.COLD, dt, 6, kernel=kernel).kernel
            for kernel in ("floquet", "continuum")
        )
        return gap(exact, second) / dt**2

    assert distance(0.002) < 0.02
    assert distance(0.004) > 1.9 * distance(0.002)
    dot, lead = h.dot_of(h.anderson()), h.lead_of(DRIVEN, driven=True)
    results = [
        qif.evolve(
            dot,
            [qif.influence_functional(lead, 0.02, 25, method=FW, max_bond=32, kernel=k)],
            initial="up",
        )
        for k in ("floquet", "continuum")
    ]
    assert 0 < gap(results[0].rho, results[1].rho) < 2e-3


def test_the_kernel_generates_the_entries_of_the_functional():
    gaussian = qif.gaussian_influence(h.lead_of(h.THREE_LEVELS), 0.3, 2)
    dense = h.exact_functional(h.lead_of(h.THREE_LEVELS), 0.3, 2).to_dense().ravel()
    for entry in range(256):
        bits = np.array([int(bit) for bit in f"{entry:08b}"], bool)
        squared_pfaffian = np.linalg.det(gaussian.kernel[np.ix_(bits, bits)])
        assert (dense[entry] / dense[0]) ** 2 == pytest.approx(squared_pfaffian, abs=1e-10)


def test_correlations_are_a_half_filled_projector():
    correlations = qif.gaussian_influence(h.COLD, 0.1, 10).correlations
    assert gap(correlations @ correlations, correlations) < 1e-12
    assert correlations.trace().real == pytest.approx(20)


def test_the_circuit_network_prepares_a_state_with_the_entanglement_of_the_functional():
    lead = h.lead_of(h.THREE_LEVELS)
    tn = qif.gaussian_influence(lead, 0.3, 3).circuit(0.0).network()
    state = tn.to_dense([f"k{j}" for j in range(4)], [f"k{j}" for j in range(4, 12)])
    weights = np.linalg.svd(state, compute_uv=False) ** 2
    assert weights.sum() == pytest.approx(1)
    entropy = -weights[weights > 0] @ np.log2(weights[weights > 0])
    assert h.exact_functional(lead, 0.3, 3).temporal_entanglement()[0] == pytest.approx(entropy)


def test_the_depth_grows_like_the_logarithm_of_the_time():
    depths = [qif.gaussian_influence(h.COLD, 0.05, m).circuit(1e-10).depth for m in (25, 50, 100)]
    assert 0 < depths[1] - depths[0] <= 8
    assert 0 < depths[2] - depths[1] <= 8
