"""The errors of outputs other than rho, against Landauer, rate equations and diagonalisation."""

import pickle

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics import free
from tests.physics.exact import Exact

DOT = qif.AndersonImpurity(U=3, eps=-1)


def holds(found, expected, slack=1e-7):
    value, error = found
    return np.shape(value) == np.shape(error) and np.all(abs(value - expected) <= 2 * error + slack)


def test_the_heat_of_a_deep_level_between_two_temperatures_is_landauers():
    leads = [qif.Lead(qif.Lorentzian(0.5, 20), beta=beta) for beta in (1, 5)]
    state, delta = qif.steady_state(qif.ResonantLevel(-3), leads), free.lorentzian_delta(0.5, 20)
    heat = free.landauer(free.transmission(-3, delta, delta), (1, 0), (5, 0), "heat")
    assert holds(state.heat_current(0, return_error=True), heat)
    assert holds(state.heat_current(1, return_error=True), -heat)
    assert state.heat_current(0) == pytest.approx(heat, rel=0.01)


def test_the_conductance_finds_a_narrow_shifted_pole():
    leads, delta = [qif.Lead(qif.Lorentzian(1, 1), beta=5, mu=30)] * 2, free.lorentzian_delta(1, 1)
    slope = free.landauer(free.transmission(30, delta, delta), (5, 30.001), (5, 29.999)) / 0.002
    assert qif.steady_state(qif.ResonantLevel(30), leads).conductance() == pytest.approx(
        slope, rel=1e-3
    )


@pytest.mark.slow
def test_cold_noise_admits_its_large_error():
    leads = [qif.Lead(qif.Lorentzian(1, 5), beta=np.inf, mu=mu) for mu in (0.1, -0.1)]
    with pytest.warns(qif.ConvergenceWarning, match="not reached for the Fano factor"):
        found = qif.steady_state(qif.ResonantLevel(0), leads).fano(max_bond=512, return_error=True)
    x, dx = np.polynomial.legendre.leggauss(8)
    passed = free.transmission(0, *[free.lorentzian_delta(1, 5)] * 2)(0.1 * x)
    assert holds(found, dx @ (passed * (1 - passed)) / (dx @ passed))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_conductance_heat_and_noise_meet_landauer_within_their_errors(seed):
    rng = np.random.default_rng(seed)
    eps, shapes = rng.uniform(-1, 1), rng.uniform([0.3, 3, -1], [1, 6, 1], (2, 3))
    sides = rng.uniform([0.3, 0.3], [1.5, 1.5]), rng.uniform([0.3, -1.5], [1.5, -0.3])
    leads = [qif.Lead(qif.Lorentzian(*x), beta=b, mu=mu) for x, (b, mu) in zip(shapes, sides)]
    transmitted = free.transmission(eps, *(free.lorentzian_delta(*x) for x in shapes))
    state = qif.steady_state(qif.ResonantLevel(eps), leads, tol=3e-3)
    current, heat, noise = (
        free.landauer(transmitted, *sides, k) for k in ("particle", "heat", "noise")
    )
    above, below = (
        free.landauer(transmitted, sides[0] + [0, x], sides[1] - [0, x]) for x in (5e-4, -5e-4)
    )
    assert holds(state.conductance(return_error=True), (above - below) / 2e-3, 1e-5)
    assert holds(state.heat_current(return_error=True), heat, 1e-5)
    assert holds(state.energy_current(return_error=True), heat + sides[0][1] * current, 1e-5)
    assert holds(state.noise(return_error=True), noise)
    assert holds(state.fano(return_error=True), noise / current)


def test_interacting_thermoelectrics_meet_rate_equations():
    gamma, beta, (eps, U) = 1e-4, 1.5, (-0.7, 2.5)
    weights = np.exp(-beta * np.array([0, eps, 2 * eps + U])) * [1, 2, 1]
    energies = np.array([eps, eps + U])
    # Each transition carries its equilibrium rate of events through two barriers in a row.
    rates = gamma * weights[:2] / weights.sum() * [2, 1] * free.fermi(energies, beta, 0) / 2
    l0, l1, l2 = (beta * rates @ energies**n for n in range(3))
    leads = [qif.Lead(qif.FlatBand(gamma, 10), beta=beta)] * 2
    state = qif.steady_state(qif.AndersonImpurity(U=U, eps=eps), leads)
    found, error = state.linear_response(return_error=True)
    assert found.conductance == pytest.approx(l0, rel=5e-3)
    assert found.thermopower == pytest.approx(beta * l1 / l0, rel=5e-3)
    assert found.thermal_conductance == pytest.approx(beta * (l2 - l1**2 / l0), rel=1e-2)
    assert 0 < error.thermopower < 0.01


@pytest.mark.slow
def test_the_spectrum_meets_heom_within_its_error(tmp_path):
    (omega, expected), dot = h.reference("warm_spectrum").T, qif.AndersonImpurity(U=4, eps=-1.5)
    state = qif.steady_state(dot, [h.WARM])
    found = state.spectral_function(omega, return_error=True)
    assert holds(found, expected, 2e-5) and found[1].max() < 2e-3
    assert holds(
        state.lesser(omega, return_error=True),
        2j * np.pi * free.fermi(omega, 2, 0) * expected,
        1e-4,
    )
    assert state.self_energy(omega, return_error=True)[1].shape == omega.shape
    assert len(state.plot(omega).collections) == 1
    qif.save(state, tmp_path / "state")
    for again in (qif.load(tmp_path / "state"), pickle.loads(pickle.dumps(state))):
        assert gap(again.spectral_function(omega, return_error=True), found) < 5e-5


def test_flows_and_cumulants_of_a_run_meet_diagonalisation_within_their_errors(tmp_path):
    baths = [h.LEFT, h.RIGHT]
    result = qif.evolve(DOT, list(map(h.lead_of, baths)), initial="up", times=[1.0, 2.0])
    exact = Exact(h.anderson(), baths, np.diag([0, 1.0, 0, 0]))
    energy = [exact.energy_current(0, exact.state(t)) for t in (1, 2)]
    cumulants = [exact.cumulants(0, exact.unitary(0, t))[:2] for t in (1, 2)]
    qif.save(result, tmp_path / "result")
    for each in (result, qif.load(tmp_path / "result")):
        assert holds(found := each.energy_current(return_error=True), energy, 1e-5)
        assert found[1].max() < 5e-3
        assert holds(each.cumulants(return_error=True), cumulants, 1e-5)
    assert len(result.plot().collections) == 4


def test_two_time_grids_take_a_tolerance():
    exact = Exact(h.anderson(), [h.THREE_LEVELS], np.diag([0, 1.0, 0, 0]))
    found = qif.green_functions(
        DOT, [h.lead_of(h.THREE_LEVELS)], "up", initial="up", times=[0.5, 1.5], tol=1e-3
    )
    pairs = [(h.UP.T, exact.unitary(0, 0.5)), (h.UP, exact.unitary(0, 1.5))]
    assert abs(found.lesser[1, 0] - 1j * exact.product(pairs)) < 2 * found.error < 2e-3


@pytest.mark.slow
def test_a_plain_run_has_no_errors():
    state = qif.steady_state(DOT, h.BIASED, max_bond=16)
    result = qif.evolve(DOT, h.BIASED, initial="up", t_max=0.5, dt=0.1, max_bond=16)
    for output in (state.conductance, state.heat_current, result.energy_current):
        value, error = output(return_error=True)
        assert error is None and np.array_equal(value, output())
    assert state.green(1j, return_error=True)[1] is None
    run = {"initial": "up", "t_max": 0.2, "dt": 0.1}
    assert qif.two_time(DOT, h.BIASED, h.N_UP, h.N_UP, max_bond=16, **run).error is None
    assert qif.two_time(DOT, h.BIASED, h.N_UP, h.N_UP, **run).error < 1e-3


def test_a_huge_frequency_spoils_nothing():
    state = qif.steady_state(DOT, [h.WARM], max_bond=16)
    before = qif.steady_state(DOT, [h.WARM], max_bond=16).spectral_function(0.3)
    assert state.spectral_function(1e300) == 0 == state.lesser(-1e300)
    assert state.spectral_function(0.3) == pytest.approx(before, abs=1e-3)


@pytest.mark.slow
def test_a_part_of_the_bond_keeps_the_current_at_zero_temperature():
    band = qif.FlatBand(1, 10, 0.2)
    leads = [qif.Lead(band, beta=np.inf, mu=mu) for mu in (0.5, -0.5)]
    state = qif.steady_state(qif.AndersonImpurity(0, eps=-0.4), leads)

    def delta(w):
        edges = np.linspace(-16, 16, 65)
        energies, amplitudes = free.levels(band, edges)
        smooth = (amplitudes**2 * (1 - band(w) / band(energies)) / (w - energies)).sum()
        return smooth + band(w) * (np.log((16 + w) / (16 - w)) / (2 * np.pi) - 0.5j)

    x, dx = np.polynomial.legendre.leggauss(20)
    exact = dx @ list(map(free.transmission(-0.4, delta, delta), x / 2)) / (2 * np.pi)
    assert abs(state.current(0) - exact) < state.error


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [None, "complex128"], ids=["joint", "evolving"])
def test_each_of_three_flavours_carries_landauers_current(dtype):
    levels, sides = {"a": -0.5, "b": 0.2, "c": 1.0}, ((1, 1.0), (1, -1.0))
    three = qif.Impurity(list(levels), lambda m: sum(eps * m.n(x) for x, eps in levels.items()))
    leads = [qif.Lead(qif.Lorentzian(0.5, 5), beta=beta, mu=mu) for beta, mu in sides]
    state = qif.steady_state(three, leads, tol=1e-2, dtype=dtype)
    delta = free.lorentzian_delta(0.5, 5)
    for name, eps in levels.items():
        value, error = state.current(0, name, return_error=True)
        current = free.landauer(free.transmission(eps, delta, delta), *sides)
        assert abs(value - current) < error < 0.1 * current


def within(found, truth, at_most):
    value, error = found
    return np.all(abs(value - truth) <= error) and np.max(error) < at_most


def test_the_heat_of_a_transient_is_within_its_error():
    """The reference is this package's own, at a thirty times smaller tolerance."""
    leads = [
        qif.Lead(qif.Lorentzian(0.8, 4.0, center=0.2), beta=1.5, mu=0.7),
        qif.Lead(qif.Semicircle(0.5, 6.0), beta=1.0, mu=-0.4),
    ]
    dot = qif.AndersonImpurity(3.0, eps=-1.1, field=0.3)
    result = qif.evolve(dot, leads, initial="up", t_max=1.0, tol=3e-3, horizon=2.0)
    heat, errors = result.heat_current(0, return_error=True)
    assert within((heat[-1], errors[-1]), -0.1136, 1e-2) and abs(heat[-1] + 0.1136) < 2e-3


@pytest.mark.slow
def test_a_susceptibility_below_the_kondo_scale_in_reach_is_not_returned():
    dot, lead = qif.AndersonImpurity(24.0), qif.Lead(qif.Semicircle(2.0, 14.0), beta=np.inf)
    state = qif.steady_state(dot, [lead], tol=3e-2)
    with pytest.raises(qif.NotConverged, match="1 / T_K.*raise the temperature"):
        state.susceptibility(0, dot.sz())


def test_asking_for_the_error_does_not_change_the_value():
    dot, run = qif.AndersonImpurity(3, eps=-1), {"initial": "up", "t_max": 2.0}
    for result in (qif.evolve(dot, h.BIASED, **run), qif.steady_state(dot, h.BIASED)):
        for output, argument in [(result.current, 0), (result.expect, dot.n("up"))]:
            plain, (value, error) = output(argument), output(argument, return_error=True)
            assert np.array_equal(plain, value) and 0 < np.max(error) < 2e-3
    product = [(dot.n("up"), 1.0), (dot.n("down"), 0.5)]
    value, error = qif.correlator(dot, h.BIASED, product, initial="up", return_error=True)
    assert value == qif.correlator(dot, h.BIASED, product, initial="up") and 0 < error < 1e-3
