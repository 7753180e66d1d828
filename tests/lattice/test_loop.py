"""The loop against Monte Carlo, free fermions, perturbation theory and its own equations."""

import numpy as np
import pytest

import quimb_if as qif
from quimb_if.lattice.mixing import accelerated
from tests.helpers import gap, reference
from tests.lattice import models

BETHE, HUBBARD = qif.Lattice.bethe(0.5), qif.AndersonImpurity(2.0)


@pytest.mark.slow
@pytest.mark.parametrize(("row", "noise"), [(0, 7e-3), (1, 1e-3)], ids=["metal", "insulator"])
def test_the_bethe_lattice_meets_cthyb(row, noise):
    U, double, *green = reference("cthyb_bethe")[row]
    found = qif.dmft(BETHE, qif.AndersonImpurity(U), beta=50)
    assert found.error < 1e-2 and found.mu == pytest.approx(U / 2, abs=1e-12)
    assert found.state.populations[3] == pytest.approx(double, abs=1e-3)
    values = found.green_matrix(1j * found.omega_n[:3])
    assert gap(values, 1j * np.multiply.outer(green, np.eye(2))) < 2.5 * noise
    assert abs(values.real).max() < 1e-12  # particles and holes stay exactly alike


@pytest.mark.slow
@pytest.mark.parametrize("sites", [1, 4])
def test_the_square_antiferromagnet_meets_monte_carlo(sites, tmp_path):
    lattice, dot = qif.Lattice.square(1.0, points=16), qif.AndersonImpurity(4.0)
    if sites == 4:
        lattice = models.from_hoppings(tmp_path, models.square_cell(), points=8)
    found, known = qif.dmft(lattice, dot, beta=10, order="neel"), models.known("square")
    signs = {1: [1, -1], 4: [1, -1, -1, 1]}[sites]
    assert gap([x.expect(dot.sz()) for x in found.states], known["S_z"] * np.array(signs)) < 3e-3
    sigma = known["real_Sigma_iw0_majority"] + 1j * known["imag_Sigma_iw0_majority"]
    z = 1j * found.omega_n[0]
    assert abs(found.self_energy_matrix(z)[0, 0] - sigma) < 3e-3
    assert found.filling == sites and found.energy / sites == pytest.approx(-0.842, abs=2e-3)
    if sites == 1:  # The other sublattice was never solved, and still has all of its outputs.
        first, second = (x.self_energy_matrix(z).diagonal() for x in found.states)
        assert gap(first, second[::-1]) < 1e-6 and abs(first[0] - sigma) < 4 * found.error


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_free_bands_have_the_fermi_sums(seed, tmp_path):
    rng, beta, field = np.random.default_rng(seed), 3.0, 0.3
    hoppings = models.random_hoppings(rng, 2 + seed, dimensions=1 + seed)
    lattice, hk = models.from_hoppings(tmp_path, hoppings, points=12), models.hk_of(hoppings, 12)
    dot = qif.AndersonImpurity(0.0, eps=7.0, field=field)
    found = qif.dmft(lattice, dot, beta=beta, filling=1.3)
    zeeman = np.kron(np.eye(2 + seed), np.diag([-field, field])) / 2
    energies = np.linalg.eigvalsh(np.kron(hk, np.eye(2)) + zeeman)
    filling, energy = models.free_filling_and_energy(energies, found.mu, beta)
    assert abs(filling - 1.3) < 1e-4 and abs(found.energy - energy) < 1e-4
    assert sum(x.expect(dot.n()) for x in found.states) == pytest.approx(1.3, abs=1e-4)
    z = 1j * np.pi / beta * np.array([1, -3, 41, 2001])
    green = models.local_green(hk, z + found.mu, zeeman)[:, :2, :2]
    assert gap(found.green_matrix(z) * z[:, None, None], green * z[:, None, None]) < 1e-5
    assert abs(found.self_energy_matrix(z)).max() < 1e-7


@pytest.mark.slow
def test_a_field_across_the_axis_turns_the_solution_with_it():
    across = qif.Impurity(HUBBARD.flavours, HUBBARD.hamiltonian() - 0.2 * HUBBARD.sy())
    along = qif.AndersonImpurity(2.0, field=0.2)
    first, second = (qif.dmft(BETHE, x, beta=4, filling=0.8) for x in (across, along))
    moment = second.state.expect(along.sz())
    assert moment > 0.1 and abs(first.state.expect(along.sy()) - moment) < first.error
    assert abs(first.mu - second.mu) + abs(first.energy - second.energy) < first.error


@pytest.mark.slow
def test_free_orbitals_that_mix_share_a_bath():
    hk = models.hk_of(models.random_hoppings(np.random.default_rng(1), 2, dimensions=1), 8)
    dot = qif.DoubleDot(spin=False)
    found = qif.dmft(qif.Lattice.from_hk(hk), dot, beta=3, mu=0.1)
    green = models.local_green(hk, (z := 1j * found.omega_n[:4]) + 0.1)[:, ::2, ::2]
    assert abs(green[0, 0, 1]) > 0.02 and gap(found.state.green_matrix(z), green) < 1e-5
    filling, energy = models.free_filling_and_energy(np.linalg.eigvalsh(hk), 0.1, 3)
    assert abs(found.filling - filling) < 1e-3 and abs(found.energy - energy) < 1e-4


@pytest.mark.slow
def test_unlike_sites_meet_second_order_perturbation_theory():
    hk = models.hk_of(models.random_hoppings(np.random.default_rng(3), 2, dimensions=1), 12)
    U, options = 0.02, {"beta": 5.0, "mu": 0.2}
    found = qif.dmft(qif.Lattice.from_hk(hk), qif.AndersonImpurity(U), tol=1e-4, **options)
    expected = models.second_order(hk, U, **options, frequencies=60)[:3]
    values = np.transpose([x.self_energy(1j * found.omega_n[:3]) for x in found.states])
    assert gap(*expected.real.T) > 0.01 and gap(values, expected) < 1e-5
    assert gap(values.imag / expected.imag, 1) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    "dot",
    [qif.AndersonImpurity(1.5, field=0.2), qif.AndersonHolstein(1.5, 1.0, 0.2, levels=6)],
    ids=["field", "phonon"],
)
def test_the_result_solves_the_equations_of_dmft(dot):
    hoppings = {(x, y, 0): [[-0.25 + 0.3 * abs(x * y)]] for x in (-1, 0, 1) for y in (-1, 0, 1)}
    hk = models.hk_of(hoppings | {(0, 0, 0): [[0.0]]}, 10)
    found = qif.dmft(
        qif.Lattice.square(0.25, next_hopping=-0.05, points=10), dot, beta=6, filling=0.8
    )
    z, zeeman = 1j * found.omega_n[:20], np.diag([-0.1, 0.1]) * (not dot.bosons)
    green, error = found.green_matrix(z, return_error=True)
    assert (
        gap(green, models.local_green(hk, z + found.mu, found.self_energy_matrix(z) + zeeman))
        < 1e-4
    )
    own, its_error = found.state.green_matrix(z, return_error=True)
    assert (abs(own - green) <= error + its_error).all()
    assert found.state.expect(dot.n()) == pytest.approx(0.8, abs=found.error)
    assert found.state.expect(dot.sz()) > (0.05 if zeeman.any() else -1e-3)


@pytest.mark.slow
def test_metal_and_insulator_coexist():
    def solved(U, guess=None):
        return qif.dmft(BETHE, qif.AndersonImpurity(U), beta=70, guess=guess, tol=3e-2)

    metal, insulator = solved(2.45), solved(2.45, guess=solved(3.0))
    assert metal.quasiparticle_weight > 0.05 and insulator.quasiparticle_weight < 0.02
    assert metal.state.populations[3] > insulator.state.populations[3] + 0.01


@pytest.mark.slow
def test_a_mott_insulator_without_symmetry_keeps_a_mu_in_its_gap():
    lattice, dot = qif.Lattice.square(0.25, next_hopping=-0.075), qif.AndersonImpurity(4.0)
    found = qif.dmft(lattice, dot, beta=25, filling=1)
    assert len(found.history) < 20 and 1.3 < found.mu < 2.7 and found.error < 1e-2
    assert found.state.expect(dot.n()) == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_order_comes_only_where_it_is_allowed_and_stable():
    def moment(found):
        return found.state.expect(HUBBARD.sz())

    warm = qif.dmft(BETHE, HUBBARD, beta=5, order="neel")
    cold = qif.dmft(BETHE, HUBBARD, beta=16, order="neel", guess=warm)
    plain = qif.dmft(BETHE, HUBBARD, beta=16, guess=cold)
    assert abs(moment(warm)) < warm.error + 1e-3 and moment(cold) > 0.3
    assert gap(*plain.self_energy_matrix(1j * plain.omega_n).diagonal(0, 1, 2).T) < 1e-12
    assert cold.energy < plain.energy


@pytest.mark.slow
def test_equal_orbitals_that_do_not_interact_are_copies_of_one():
    U = np.zeros((4,) * 4)
    for a, b in ((0, 1), (1, 0), (2, 3), (3, 2)):
        U[a, b, a, b] = 2.0
    pair = qif.Impurity.from_tensors(qif.Kanamori(1, 0).flavours, np.zeros((4, 4)), U)
    one, two = (qif.dmft(BETHE, x, beta=3, mu=0.7) for x in (HUBBARD, pair))
    z, error = 1j * one.omega_n[:9], one.error + two.error
    assert gap(np.kron(np.eye(2), one.self_energy_matrix(z)), two.self_energy_matrix(z)) < error
    assert abs(two.energy - 2 * one.energy) < error and abs(two.filling - 2 * one.filling) < error


@pytest.mark.slow
def test_a_mode_that_the_plain_iteration_overshoots_is_damped():
    """An attraction answers a staggered moment with a larger one of the other sign."""
    lattice, dot = qif.Lattice.square(0.25, next_hopping=-0.06), qif.AndersonImpurity(-1.05)
    found = qif.dmft(lattice, dot, beta=29, filling=0.8, order="neel")
    assert abs(found.state.expect(dot.sz())) < 1e-3 and len(found.history) < 20


def test_the_mixing_solves_a_slow_mode_and_leaves_an_unstable_one():
    def step(x):
        return np.array([0.95 * x[0] + 0.05, x[1] + 0.2 * x[1] * (1 - x[1] ** 2)])

    inputs = [np.array([0.0, 0.01 + 0j])]
    for _ in range(25):
        aim = accelerated(inputs[-5:], list(map(step, inputs[-5:])), np.ones(2))
        inputs.append(inputs[-1] + np.clip((aim - inputs[-1]).real, -0.3, 0.3))
    assert gap(inputs[-1], [1, 1]) < 1e-6


@pytest.mark.slow
def test_the_spectrum_has_the_matsubara_function_as_its_transform():
    lattice = qif.Lattice.square(0.25, next_hopping=-0.05)
    found = qif.dmft(lattice, qif.AndersonImpurity(1.5), beta=5, filling=0.85)
    omega, z = np.linspace(-4, 4, 161), 1j * found.omega_n[:3]
    local, error = found.spectral_function(omega, return_error=True)
    assert error.max() < 0.1 * local.max() and local.min() >= 0
    transform = np.trapezoid(local / (z[:, None] - omega), omega)
    assert gap(transform, found.green_matrix(z)[:, 0, 0]) < 5e-3
    k = 2 * np.pi / 24 * np.indices((24, 24)).T
    resolved = found.spectral_function(omega, k)
    assert resolved.shape == (24, 24, 161) and gap(resolved.mean(axis=(0, 1)), local) < 5e-3
    assert omega[resolved[0, 0].argmax()] < 0 < omega[resolved[12, 12].argmax()]


@pytest.mark.slow
def test_the_spectrum_of_an_antiferromagnet_has_its_moment():
    found = qif.dmft(BETHE, HUBBARD, beta=11, order="neel")
    omega = np.linspace(-4, 4, 321)
    up, down = (found.spectral_function(omega, flavour=x, tol=0.1) for x in HUBBARD.flavours)
    moment = np.trapezoid((up - down) / (1 + np.exp(11 * omega)), omega) / 2
    assert moment > 0.15 and moment == pytest.approx(found.state.expect(HUBBARD.sz()), abs=0.03)
    # In the Hubbard bands the levels are so wide that a few energies sum to the local spectrum.
    energies, weights = np.cos(x := np.pi / 50 * np.arange(50)), np.sin(x) ** 2 / 25
    resolved = found.spectral_function(omega[100:110], energies, tol=0.1)
    assert gap(weights @ resolved, (up + down)[100:110] / 2) < 1e-3
