"""Imaginary time against diagonalisation, free fermions, Monte Carlo, NRG and real time."""

import numpy as np
import pytest

import quimb_if as qif
from quimb_if.common import tuned
from tests import helpers as h
from tests.helpers import gap
from tests.physics.thermal import cases
from tests.physics.thermal.gibbs import Gibbs, Sites

SLICE = [cases.seeded()[k] for k in (0, 1, 2, 5, 6, 7, 8, 12, 15, 16, 19, 25)]
DOT = qif.AndersonImpurity(U=3, eps=-1)


def matsubara(beta, n):
    return 1j * np.pi / beta * (2 * np.asarray(n) + 1)


def test_the_slice_has_every_kind_of_lead():
    assert {lead for _, lead, _ in SLICE} == set(cases.LEADS)


@pytest.mark.slow
@pytest.mark.parametrize("case", [*SLICE, *cases.seeded_with_bosons()[4:6]], ids=str)
def test_every_output_meets_diagonalisation_within_its_error(case):
    ratios, warned = cases.trial(*case)
    assert max(ratios.values()) <= 1 and not warned


@pytest.mark.slow
def test_three_orbitals_meet_diagonalisation():
    dot, hops = qif.Kanamori(2, 0.3, orbitals=3, eps=-3), 0.5 * np.eye(6)[[0, 1]]
    lead = qif.Lead(qif.Levels([0.3], [0.5]), beta=1, flavours=["a_up", "a_down"])
    state = qif.equilibrium(dot, [lead], dt=0.125, max_bond=4)
    exact, z = (
        Gibbs(np.asarray(dot.hamiltonian()), [Sites(np.full(2, 0.3), hops)], 1),
        matsubara(1, [0]),
    )
    assert gap(state.rho, exact.rho) < 2e-4 and state.error is None
    assert gap(state.green(z, "b_up"), exact.green(z, [2])[:, 0, 0]) < 2e-4


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "bound"), [(0.0, 5e-4), (1e-4, 2e-3)])
def test_la2cuo4_meets_monte_carlo(noise, bound):
    off, state = cases.la2cuo4(noise)
    assert off < bound
    assert (state.settings["errors"]["data"] > 1e-4) == bool(noise)


def test_sigma_has_its_exact_tail():
    state = qif.equilibrium(DOT, [qif.Lead(qif.FlatBand(1, 10), beta=10)])
    n, z = state.expect(DOT.n("down")), matsubara(10, [500, 2000])
    sigma = state.self_energy(z)
    assert gap(sigma.real, 3 * n) < 1e-3
    assert gap(-sigma.imag * z.imag / (9 * n * (1 - n)), 1) < 0.01
    assert gap(state.green_tau([0, 10]), [n - 1, -n]) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "lead",
    [
        qif.Lead(qif.Lorentzian(1, 5, 0.4), beta=2, mu=0.3, shift=-0.1),
        qif.Lead(
            qif.Ferromagnet(qif.Lorentzian(1, 4), qif.Lorentzian(0.3, 4), axis=(1, 1, 0)), beta=2
        ),
    ],
    ids=["shifted", "magnet"],
)
def test_it_is_the_steady_state_of_real_time(lead):
    thermal, steady = qif.equilibrium(DOT, [lead]), qif.steady_state(DOT, [lead])
    z = thermal.settings["mu"] + matsubara(2, [-1, 0, 3])
    assert gap(thermal.rho, steady.rho) < thermal.error + steady.error
    assert gap(thermal.green(z, "up", other="down"), steady.green(z, "up", other="down")) < 1e-3
    assert gap(thermal.self_energy(z, "up"), steady.self_energy(z, "up")) < 5e-3


def test_a_shared_bath_gives_the_same_from_its_factors_as_from_its_blocks(monkeypatch):
    dot, leads = qif.AndersonImpurity(U=1, eps=-0.3), cases.junction((1, 0.5), width=10, beta=4)
    from_factors = qif.equilibrium(dot, leads, max_bond=128, dt=0.5).rho
    monkeypatch.setattr(tuned, "WHOLE_BOND", 1000)
    assert gap(qif.equilibrium(dot, leads, max_bond=128, dt=0.5).rho, from_factors) < 1e-12


@pytest.mark.slow
def test_the_supercurrent_between_unequal_gaps_meets_nrg():
    """NRG's 0.1825 is the ground state's, and beta = 40 is not quite that cold."""
    dot, leads = qif.AndersonImpurity(U=1, eps=-0.5), cases.junction((1, 0.5), beta=40)
    value, error = qif.equilibrium(dot, leads, tol=1e-2).current(0, return_error=True)
    assert abs(value + 0.1825) < error < 5e-3


@pytest.mark.slow
def test_a_guess_lends_its_numerics_and_no_value():
    lead, z = qif.Lead(qif.Semicircle(1, 1), beta=10), 1j * np.pi / 10
    earlier = qif.equilibrium(qif.AndersonImpurity(3), [lead], tol=1e-2)
    earlier.green(z, tol=1e-4)
    dot = qif.AndersonImpurity(2, eps=-0.6)
    fresh, guided = (qif.equilibrium(dot, [lead], tol=1e-2, guess=x) for x in (None, earlier))
    assert guided.error < fresh.error / 3
    assert gap(fresh.rho, guided.rho) < fresh.error + guided.error
    with pytest.raises(TypeError, match="guess must be"):
        qif.equilibrium(dot, [lead], guess=earlier.rho)


@pytest.mark.slow
def test_the_supercurrent_meets_nrg_once_it_is_cold():
    """NRG's -0.2146 is the singlet's. At beta = 30 the doublet has a weight of 1.4% already."""
    dot = qif.AndersonImpurity(U=1, eps=-0.5)
    cold, warm = (qif.equilibrium(dot, cases.junction(beta=beta)) for beta in (60, 30))
    assert abs(cold.current(0) + 0.2146) < 3e-4
    assert abs(cold.current(0) + cold.current(1)) < 1e-3
    value, error = warm.green_tau(1.0, return_error=True)  # the spins are alike, so it needs none
    assert abs(value - warm.green_tau(1.0, "down")) < error / 10
    assert 2e-3 < warm.current(0) - cold.current(0) < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize(("gaps", "dynes"), [((1, 0.5), 0.0), ((1, 1), 0.1)])
def test_a_free_junction_meets_the_matsubara_sum(gaps, dynes):
    leads = cases.junction(gaps, dynes=dynes)
    state = qif.equilibrium(qif.AndersonImpurity(0, eps=0.2), leads, tol=1e-2)
    assert abs(state.current(0) - cases.free_supercurrent(0.2, gaps, dynes=dynes)) < 1e-5


def test_the_supercurrent_changes_sign_at_large_u():
    state = qif.equilibrium(qif.AndersonImpurity(5), cases.junction(width=20, beta=15), tol=1e-2)
    value, error = state.current(0, return_error=True)
    assert value > 3 * error


@pytest.mark.slow
def test_a_bond_that_is_too_small_for_the_kondo_scale_says_so():
    dot, lead = qif.AndersonImpurity(8), qif.Lead(qif.FlatBand(2, 10), beta=200)
    with pytest.warns(qif.ConvergenceWarning, match="raise max_bond"):
        state = qif.equilibrium(dot, [lead], max_bond=64, tol=1e-2)
        value, error = state.susceptibility(0, dot.sz(), return_error=True)
    assert 1 < abs(value - h.reference("nrg_ground_state")[1, 3]) < error


def test_an_uncoupled_impurity_is_the_atom():
    state = qif.equilibrium(DOT, [qif.Lead(h.WARM.band, beta=2, coupling=0)])
    weights = np.exp(-2 * np.array([0, -1, -1, 1]))
    assert gap(state.populations, weights / weights.sum()) < 1e-12
    assert abs(state.free_energy() + np.log(weights.sum()) / 2) < 1e-12
    assert state.current(0) == 0


def test_units_and_the_zero_of_energy_do_not_matter():
    def solved(unit, zero):
        dot = qif.AndersonImpurity(3 * unit, eps=(zero - 1) * unit)
        band = qif.Semicircle(unit, 2 * unit, zero * unit)
        state = qif.equilibrium(dot, [qif.Lead(band, beta=5 / unit, mu=zero * unit)], tol=1e-2)
        green = unit * state.green(unit * (zero + matsubara(5, 0)))
        return [state.populations[3], green, state.entropy(), state.free_energy() / unit]

    assert gap(solved(1e-6, 0), solved(1, 0)) < 1e-6 > gap(solved(1e5, 300), solved(1, 0))
