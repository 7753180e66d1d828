"""Steady states, spectra, conductances and noise."""

import warnings
from dataclasses import astuple

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics import free

DOT = qif.AndersonImpurity(U=3, eps=-1)
WARM_DOT = qif.AndersonImpurity(U=4, eps=-1.5)


EQUAL = (qif.Lorentzian(0.5, 5),) * 2
DIFFERENT = (qif.Lorentzian(0.8, 5, 1), qif.Lorentzian(0.3, 3))


def pair(left, right, bands=EQUAL):
    return [qif.Lead(band, beta=beta, mu=mu) for band, (beta, mu) in zip(bands, (left, right))]


def transmission(eps, bands):
    deltas = [free.lorentzian_delta(band.gamma, band.width, band.center) for band in bands]
    return free.transmission(eps, *deltas)


@pytest.fixture(scope="module")
def warm():
    return qif.steady_state(WARM_DOT, [h.WARM], max_bond=128)


@pytest.mark.slow
def test_transport_meets_heom():
    state = qif.steady_state(DOT, h.BIASED, max_bond=128)
    found = np.r_[state.populations, state.current(0), state.current(1)]
    assert gap(found, h.reference("transport_steady")) < 5e-5


def test_the_spectrum_meets_heom(warm):
    omega, expected = h.reference("warm_spectrum").T
    assert gap(warm.spectral_function(omega, flavour="up"), expected) < 5e-5
    assert isinstance(warm.spectral_function(0.5), float)


@pytest.mark.slow
def test_sum_rules_and_the_fluctuation_dissipation_relation(warm):
    x, dx = np.polynomial.legendre.leggauss(200)
    omega, weights = 3 * np.tan(np.pi * x / 2), 1.5 * np.pi * dx / np.cos(np.pi * x / 2) ** 2
    spectrum, filling = warm.spectral_function(omega), free.fermi(omega, 2, 0)
    assert spectrum @ weights == pytest.approx(1, abs=1e-4)
    assert (filling * spectrum) @ weights == pytest.approx(warm.expect(WARM_DOT.n("up")), abs=1e-4)
    assert gap(warm.lesser(omega), 2j * np.pi * filling * spectrum) < 3e-4


def test_matsubara_frequencies_sum_to_the_occupation(warm):
    z = 1j * np.pi * (2 * np.arange(4000) + 1) / 2
    assert 0.5 + warm.green(z).real.sum() == pytest.approx(warm.expect(WARM_DOT.n("up")), abs=1e-4)
    assert warm.green(-z[0]) == warm.green(z[0]).conjugate()


def test_the_self_energy_is_causal_and_tends_to_hartree(warm):
    assert warm.self_energy(np.linspace(-8, 8, 33)).imag.max() < 0
    assert warm.self_energy(1e4j).real == pytest.approx(4 * warm.expect(WARM_DOT.n("up")), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("U", [2, 4])
def test_friedel_sum_rule(U):
    lead = qif.Lead(qif.FlatBand(2, 10), beta=np.inf)
    state = qif.steady_state(qif.AndersonImpurity(U=U), [lead], max_bond=256)
    assert np.pi * state.spectral_function(0.0) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("gamma", [1e-4, 1e-7])
def test_weak_coupling_gives_the_gibbs_state(gamma):
    weights = np.exp(-2 * np.array([0, -1, -1, 1]))
    state = qif.steady_state(DOT, [qif.Lead(qif.FlatBand(gamma, 10), beta=2)], max_bond=128)
    assert gap(state.populations, weights / weights.sum()) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("direction", [(0, 0, 1), (1, 0, 0), (0.3, -0.8, 0.5)])
def test_a_long_evolution_ends_at_the_steady_state(direction):
    x, y, z = direction
    dot = qif.Impurity(
        DOT.flavours, lambda m: DOT.hamiltonian() - x * m.sx() - y * m.sy() - z * m.sz()
    )
    state = qif.steady_state(dot, h.BIASED, max_bond=32)
    late = qif.evolve(dot, h.BIASED, initial="up", t_max=45, dt=0.05, max_bond=32)
    assert gap(late.rho[-1], state.rho) < 3e-4
    assert late.current(0)[-1] == pytest.approx(state.current(0), abs=3e-4)
    # The bond is cut flavour by flavour, so rotations hold only to its accuracy.
    spin = [state.expect(s) for s in (dot.sx(), dot.sy(), dot.sz())]
    assert gap(spin / np.linalg.norm(spin), direction / np.linalg.norm(direction)) < 5e-3


def test_the_green_function_with_spin_flips_and_pairing_meets_free_fermions():
    hamiltonian, z = h.anderson(U=0, eps=0.3, flip=0.5j, pair=0.4), np.array([-1, 0.2, 0.5 + 1j])
    delta = free.lorentzian_delta(1, 5)(z)
    nambu = np.array(
        [[0.3, 0.5j, 0, -0.4], [-0.5j, 0.3, 0.4, 0], [0, 0.4, -0.3, 0.5j], [-0.4, 0, -0.5j, -0.3]]
    )
    expected = [np.linalg.inv(x * np.eye(4) - nambu)[0, 0] for x in z - delta]
    state = qif.steady_state(h.dot_of(hamiltonian), [h.WARM], max_bond=64)
    assert gap(state.green(z, "up"), expected) < 1e-3


@pytest.mark.slow
def test_current_and_noise_meet_landauer_and_lesovik():
    left, right, transmitted = (1.0, 0.8), (3.0, -0.8), transmission(0.4, DIFFERENT)
    state = qif.steady_state(qif.ResonantLevel(0.4), pair(left, right, DIFFERENT), max_bond=512)
    current, noise = (free.landauer(transmitted, left, right, k) for k in ("particle", "noise"))
    assert state.current(0) == pytest.approx(current, rel=1e-3)
    assert state.noise(0) == pytest.approx(noise, rel=2e-2)
    assert state.fano(1) == pytest.approx(noise / current, rel=2e-2)
    above, below = (free.landauer(transmitted, (1, 0.8 + x), (3, -0.8 - x)) for x in (5e-4, -5e-4))
    assert state.conductance() == pytest.approx((above - below) / 2e-3, rel=5e-3)


def over_heoms_spectrum(weight):
    """Of both spins of the dot on the warm lead, whose gamma is part of the weight."""
    omega, spectrum = h.reference("warm_spectrum").T
    return 2 * np.trapezoid(weight(omega) * h.WARM.band(omega) * spectrum, omega)


@pytest.mark.slow
@pytest.mark.parametrize("bond, is_right", [(128, True), (4, False)])
def test_interacting_linear_response_meets_the_moments_of_heoms_spectrum(bond, is_right):
    l0, l1, l2 = (over_heoms_spectrum(lambda w, n=n: w**n / np.cosh(w) ** 2 / 8) for n in range(3))
    with warnings.catch_warnings(action="error" if is_right else "ignore"):
        found = qif.steady_state(WARM_DOT, pair((2, 0), (2, 0)), max_bond=bond).linear_response()
    misses = np.array(astuple(found)) / [l0, 2 * l1 / l0, 2 * (l2 - l1**2 / l0)] - 1
    assert (abs(misses).max() < 5e-3) == is_right


@pytest.mark.slow
@pytest.mark.parametrize("bond, is_right", [(256, True), (4, False)])
def test_heat_and_conductance_of_a_weak_tip_meet_heoms_spectrum(bond, is_right):
    tip = qif.Lead(qif.Lorentzian(1e-5, 5), beta=1.5, mu=0.7)
    heat = over_heoms_spectrum(
        lambda w: (w - 0.7) * (free.fermi(w, 1.5, 0.7) - free.fermi(w, 2, 0))
    )
    slope = over_heoms_spectrum(lambda w: 1.5 / 4 / np.cosh(1.5 * (w - 0.7) / 2) ** 2)
    with warnings.catch_warnings(action="error" if is_right else "ignore"):
        state = qif.steady_state(WARM_DOT, [h.WARM, tip], max_bond=bond)
        found = np.array([state.heat_current(1), state.conductance(1, bias=(0, 1))])
    assert ((abs(found / [1e-5 * heat, 1e-5 * slope] - 1) < 5e-3) == is_right).all()


@pytest.mark.slow
def test_the_interacting_conductance_is_the_slope_of_the_current():
    def state(bias):
        return qif.steady_state(DOT, pair((1, bias / 2), (1, -bias / 2)), max_bond=128)

    slope = (state(2.1).current(0) - state(1.9).current(0)) / 0.2
    assert state(2.0).conductance() == pytest.approx(slope, rel=5e-3)


@pytest.mark.slow
def test_energy_is_conserved_and_entropy_produced():
    state = qif.steady_state(DOT, pair((0.5, 0.4), (2.0, -0.2)), max_bond=256)
    assert abs(state.energy_current(0) + state.energy_current(1)) < 5e-3 * abs(
        state.energy_current(0)
    )
    assert -0.5 * state.heat_current(0) - 2.0 * state.heat_current(1) > 0.01


@pytest.mark.slow
def test_equilibrium_noise_is_twice_conductance_times_temperature():
    state = qif.steady_state(DOT, pair((2.0, 0), (2.0, 0)), max_bond=256)
    assert state.noise() == pytest.approx(2 * state.conductance() / 2.0, rel=0.03)


@pytest.mark.slow
def test_a_constant_shift_moves_band_and_mu_together():
    leads = [qif.Lead(qif.Lorentzian(2.0, 5), beta=1, shift=v, coupling=0.5j) for v in (1.5, -1.5)]
    found, expected = (qif.steady_state(DOT, each, max_bond=32) for each in (leads, h.BIASED))
    assert gap(found.rho, expected.rho) < 1e-8
    assert found.heat_current(0) == pytest.approx(expected.heat_current(0), abs=1e-7)


@pytest.mark.parametrize(
    "lead",
    [
        qif.Lead(qif.FlatBand(0, 5), beta=1),
        qif.Lead(qif.FlatBand(1, 5), beta=1, flavours=["up"]),
        qif.Lead(qif.FlatBand(1, 5), beta=1, coupling=0),
        qif.Lead(qif.Levels([0.0], [1.0]), beta=1),
    ],
    ids=repr,
)
def test_no_unique_steady_state_is_refused(lead):
    with pytest.raises(ValueError, match="no unique steady state"):
        qif.steady_state(DOT, [lead], max_bond=16)


def test_a_bound_state_is_named():
    with pytest.warns(qif.ConvergenceWarning) as caught:
        qif.steady_state(
            qif.ResonantLevel(3), [qif.Lead(qif.Semicircle(1, 2), beta=1)], max_bond=64
        )
    assert any(
        "no unique steady state" in str(w.message) and "bound" in str(w.message) for w in caught
    )


def test_free_fermions_have_their_exact_distribution_at_any_bond():
    left, right, omega = (20.0, 0.8), (3.0, -0.8), np.linspace(-3, 3, 25)
    state = qif.steady_state(qif.ResonantLevel(0.4), pair(left, right, DIFFERENT), max_bond=12)
    deltas = [free.lorentzian_delta(x.gamma, x.width, x.center)(omega) for x in DIFFERENT]
    fed = sum(-2 * x.imag * free.fermi(omega, *each) for x, each in zip(deltas, (left, right)))
    assert gap(state.lesser(omega), 1j * fed / abs(omega - 0.4 - sum(deltas)) ** 2) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("centre", "changes", "is_symmetric"),
    [
        (0.0, {}, True),
        (2.5, {}, True),
        (0.0, {"eps": 0.1}, False),
        (0.0, {"field": 0.1}, False),
        (0.0, {"mu": 0.1}, False),
        (0.0, {"center": 0.5}, False),
    ],
)
def test_only_a_symmetric_spectrum_is_solved_on_half_of_the_axis(centre, changes, is_symmetric):
    def state(detuning):
        eps, mu, middle = (centre + changes.get(name, 0) for name in ("eps", "mu", "center"))
        dot = qif.AndersonImpurity(4, eps=eps - 2 + detuning, field=changes.get("field", 0))
        return qif.steady_state(
            dot, [qif.Lead(qif.Lorentzian(1, 5, middle), beta=2, mu=mu)], max_bond=48
        )

    found, detuned, z = state(0.0), state(1e-5), centre + np.array([-2, -0.3 + 0.2j, 0, 1, -1 - 1j])
    folded = [x._study.solution(x._numerics).spectra._is_half_filled for x in (found, detuned)]
    assert folded == [is_symmetric, False]
    for output, points in (("self_energy", z), ("green", z), ("lesser", z.real)):
        assert gap(*(getattr(x, output)(points, "up") for x in (found, detuned))) < 2e-3


@pytest.mark.parametrize("U", [4, 1e4])
def test_corrections_in_single_precision_cost_no_accuracy(U):
    dot = qif.AndersonImpurity(U, eps=-1, field=0.2)
    mixed, double = (qif.steady_state(dot, [h.WARM], max_bond=96, dtype=x) for x in (None, complex))
    assert gap(mixed.rho, double.rho) < 1e-9
