"""The Anderson quench against exact diagonalisation, HEOM and free fermions."""

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics import free
from tests.physics.exact import Exact

UP_STATE = np.diag([0, 1.0, 0, 0])
CASES = {
    "drive": (lambda t: h.anderson(3 + np.sin(2 * t), -1 + 0.5 * t), UP_STATE),
    "transverse field": (h.anderson(flip=0.6), UP_STATE),
    "pairing": (h.anderson(pair=0.5j), np.diag([1.0, 0, 0, 0])),
    "coherent start": (h.anderson(), h.random_state(np.random.default_rng(0))),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_error_against_exact_diagonalisation_falls_as_dt_squared(case):
    hamiltonian, rho = CASES[case]
    exact = Exact(hamiltonian, [h.THREE_LEVELS], rho)
    expected = exact.reduce(exact.state(1.0, 20 if callable(hamiltonian) else 1))
    dot, lead = h.dot_of(hamiltonian), h.lead_of(h.THREE_LEVELS)
    errors = [
        gap(qif.evolve(dot, [lead], initial=rho, t_max=1.0, dt=dt, max_bond=64).rho[-1], expected)
        for dt in (0.04, 0.02, 0.01)
    ]
    assert errors[-1] < 1e-4
    assert np.allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_network_and_gates_give_the_numbers_of_evolve(case):
    hamiltonian, rho = CASES[case]
    dot, mps = h.dot_of(hamiltonian), h.exact_functional(h.lead_of(h.THREE_LEVELS), 0.1, 6)
    result = qif.evolve(dot, [mps], initial=rho)
    whole = qif.network(dot, [mps], initial=rho, open_legs=["final"]).contract()
    gates = qif.gates(dot, [mps], initial=rho, open_legs=["final"])
    by_hand = (gates & mps.on("up") & mps.on("down")).contract()
    assert whole.inds == by_hand.inds == ("ket", "bra")
    assert gap(whole.data, result.rho[-1]) < 1e-12
    assert gap(by_hand.data, result.rho[-1]) < 1e-12
    closed = qif.network(dot, [mps], initial=rho, operators=[(dot.n("up"), 0.4)])
    assert closed.contract() == pytest.approx(result.expect(dot.n("up"))[4], abs=1e-12)


def test_warm_quench_meets_heom():
    dot = qif.AndersonImpurity(U=4, eps=-1.5)
    result = qif.evolve(dot, [h.WARM], initial="up", t_max=5, dt=0.0125, max_bond=128)
    assert gap(result.populations[::8], h.reference("warm_quench")[:, 1:]) < 1e-4
    assert result.trace_drift < 1e-10


def test_cold_quench_meets_the_reference():
    dot = qif.AndersonImpurity(U=8)
    result = qif.evolve(dot, [h.COLD], initial="up", t_max=5, dt=0.025, max_bond=256)
    assert gap(result.populations[::4], h.reference("cold_quench")[:, 1:]) < 1e-3
    assert result.trace_drift < 1e-10


def test_cold_quench_meets_the_exact_chain_evolution_in_its_reference():
    """The values are those in the header of cold_quench.csv."""
    times, exact = [0.2, 0.4, 0.6, 0.8, 1], [0.8341, 0.7593, 0.7621, 0.7532, 0.7414]
    result = qif.evolve(qif.AndersonImpurity(U=8), [h.COLD], initial="up", times=times, tol=2e-4)
    assert gap(result.populations[:, 1], exact) < 2e-4 + result.error


@pytest.mark.parametrize("seed", range(4))
def test_trace_and_hermiticity_hold_at_any_bond(seed):
    """On the network, whose rho nothing normalises or symmetrises."""
    rng = np.random.default_rng(seed)
    lead = qif.Lead(
        qif.Semicircle(rng.uniform(0.5, 2), 8), beta=rng.uniform(1, 50), mu=rng.normal()
    )
    mps = qif.influence_functional(lead, 0.1, 20, max_bond=int(rng.integers(2, 40)))
    dot = h.dot_of(h.anderson(*rng.normal(size=4)))
    rho = qif.network(dot, [mps], initial=h.random_state(rng), open_legs=["final"]).contract().data
    assert abs(rho.trace() - 1) < 1e-10
    assert gap(rho, rho.conj().T) < 1e-10


TAILS = np.geomspace(30, 1e5, 25)
CORE = np.linspace(-30, 30, 25)
FREE_CASES = {  # band, beta, mu, edges of the oracle's panels
    "hard edges, zero temperature": (qif.FlatBand(1, 5), np.inf, 0, np.linspace(-5, 5, 5)),
    "infinite temperature": (qif.Semicircle(1, 4), 0, 0, -4 * np.cos(np.linspace(0, np.pi, 21))),
    "mu outside the band": (qif.FlatBand(1, 5), 1, 6, np.linspace(-5, 5, 5)),
    "Lorentzian tails": (qif.Lorentzian(1, 3), np.inf, 0, np.r_[-TAILS[:0:-1], CORE, TAILS[1:]]),
    "narrow peak far from mu": (
        qif.Lorentzian(20, 0.01, 12),
        5,
        0,
        12 + np.r_[-np.geomspace(100, 1e-3, 25), np.geomspace(1e-3, 100, 25)],
    ),
    "tiny coupling": (qif.FlatBand(1e-9, 5), 3, 0, np.linspace(-5, 5, 5)),
    "scalar function": (
        qif.Band(lambda w: 1.0 if w > 1 else 0.5, (-6, 6)),
        4,
        0.5,
        np.linspace(-6, 6, 13),
    ),
    "table": (qif.Tabulated([-6, 0, 1, 6], [0, 2, 1, 0]), 4, 0, np.linspace(-6, 6, 13)),
    "chain": (qif.Chain(2, 0.8), 4, 0, -4 * np.cos(np.linspace(0, np.pi, 21))),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", FREE_CASES)
def test_every_kind_of_band_meets_free_fermions_without_a_warning(case):
    band, beta, mu, edges = FREE_CASES[case]
    lead = qif.Lead(band, beta=beta, mu=mu)
    result = qif.evolve(qif.ResonantLevel(0.4), [lead], initial="d", t_max=3, dt=0.02, max_bond=256)
    omega, t = free.levels(band, edges)
    expected = free.occupation(0.4, omega, t, free.fermi(omega, beta, mu), result.times)
    assert gap(result.populations[:, 1], expected) < 1e-3 * np.ptp(expected) + 1e-15


def test_a_very_wide_band_decays_exponentially():
    lead = qif.Lead(qif.FlatBand(1.0, 1e5), beta=0)
    result = qif.evolve(qif.ResonantLevel(0.5), [lead], initial="d", t_max=3, dt=0.02, max_bond=256)
    assert gap(result.populations[:, 1], (1 + np.exp(-result.times)) / 2) < 2e-3
    assert gap(result.current(0)[1:], -np.exp(-result.times[1:]) / 2) < 5e-3


@pytest.mark.parametrize("shift", [0.0, lambda t: 2.0], ids=["still", "driven"])
def test_the_current_holds_when_the_step_does_not_resolve_the_band(shift):
    dot, lead = (
        qif.AndersonImpurity(U=4, eps=1),
        qif.Lead(qif.Lorentzian(1, 1e4), beta=1, shift=shift),
    )
    result = qif.evolve(dot, [lead], initial="up", t_max=1, dt=0.05, max_bond=128)
    slope = np.gradient(result.expect(dot.n()), 0.05)  # itself rough in the first steps
    assert gap(result.current(0)[8:-1], slope[8:-1]) < 5e-3


def test_any_filling_and_a_band_for_each_spin():
    def filling(w):
        return 0.8 if w < -1 else 0.3 if w < 2 else 0.0

    bands = {"up": qif.FlatBand(1, 5), "down": qif.FlatBand(0.3, 4)}
    dot, lead = qif.AndersonImpurity(U=0, eps=0.2), qif.Lead(bands, occupation=filling)
    result = qif.evolve(dot, [lead], initial="up", t_max=2, dt=0.05, max_bond=128)
    for start, (flavour, band) in zip((1, 0), bands.items()):
        omega, t = free.levels(band, np.arange(-5, 6))
        expected = free.occupation(0.2, omega, t, list(map(filling, omega)), result.times, start)
        assert gap(result.expect(dot.n(flavour)), expected) < 5e-4


@pytest.mark.parametrize("unit", [1e-23, 1e12])
def test_the_unit_of_energy_does_not_matter(unit):
    def run(u):
        band = qif.Band(qif.FlatBand(2 * u, 10 * u, 0.1 * u), (-15 * u, 15 * u))
        dot, lead = qif.AndersonImpurity(U=8 * u), qif.Lead(band, beta=5 / u, mu=0.3 * u)
        result = qif.evolve(dot, [lead], initial="up", t_max=2 / u, dt=0.1 / u, max_bond=64)
        return np.c_[result.populations, result.current(0) / u]

    assert gap(run(unit), run(1.0)) < 1e-6


@pytest.mark.parametrize("options", [{}, {"cutoff": 1e-4, "dt": 0.1}], ids=["tol", "cutoff"])
def test_a_vanishing_coupling_still_carries_its_current(options):
    def current(gamma):
        lead = qif.Lead(qif.Lorentzian(gamma, 5), beta=2)
        result = qif.evolve(qif.ResonantLevel(1), [lead], initial="d", times=[10.0], **options)
        return result.current(0)[0] / gamma

    golden_rule = -qif.Lorentzian(1, 5)(1) * (1 - free.fermi(1, 2, 0))
    assert current(1e-20) == pytest.approx(golden_rule, rel=5e-3)


def test_discrete_levels_stay_exact_far_beyond_the_horizon():
    bath = h.THREE_LEVELS
    result = qif.evolve(
        qif.ResonantLevel(),
        [qif.Lead(qif.Levels(bath.energies, bath.couplings), beta=bath.beta)],
        initial="d",
        t_max=300,
        dt=0.5,
        max_bond=64,
    )
    expected = free.occupation(0, bath.energies, bath.couplings, bath.fillings, result.times)
    assert gap(result.populations[:, 1], expected) < 1e-8


def test_zero_coupling_leaves_the_dot_to_precess():
    dot, lead = h.dot_of(h.anderson(flip=0.5)), qif.Lead(qif.FlatBand(0, 5), beta=1)
    result = qif.evolve(dot, [lead], initial="up", t_max=2, dt=0.1, max_bond=16)
    assert gap(result.populations[:, 1], np.cos(0.5 * result.times) ** 2) < 1e-12
    assert not result.current(0).any()


@pytest.mark.parametrize(
    ("band", "eps", "reason"),
    [
        (qif.Band(lambda w: 2.0 * (abs(w) > 1), (-8, 8)), 0.0, "gap"),
        (qif.Semicircle(2, 2), 2.5, "bound state"),
        (qif.Levels(np.arange(8) - 3.5, [0.5] * 8), 0.0, "discrete levels"),
    ],
)
def test_lasting_memory_is_named_in_a_warning(band, eps, reason):
    with pytest.warns(qif.ConvergenceWarning) as caught:
        lead = qif.Lead(band, beta=10)
        qif.evolve(qif.ResonantLevel(eps), [lead], initial="d", t_max=10, dt=0.1, max_bond=32)
    assert any(reason in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_the_cold_quench_does_not_drift_at_long_times():
    dot = qif.AndersonImpurity(U=8)
    result = qif.evolve(dot, [h.COLD], initial="up", t_max=300, dt=0.1, max_bond=64)
    assert gap(result.populations[-1], result.populations[2000]) < 1e-4
    assert result.populations[-1, 1] == pytest.approx(result.populations[-1, 2], abs=1e-4)
