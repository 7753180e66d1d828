"""What is approximated before the error control starts, or left undone in a run, is in `error`."""

import numpy as np
import pytest
from quimb_if.solvers.setup.steady import steady_problem
from scipy.special import expit

import quimb_if as qif
from quimb_if.accuracy.numerics import Numerics
from quimb_if.accuracy.solution import Solution
from tests import helpers as h
from tests.helpers import gap
from tests.physics import extremes, free
from tests.physics.thermal.gibbs import Gibbs, Sites

may_miss_tol = pytest.mark.filterwarnings("ignore:tol=.* was not reached")
hides_levels = pytest.mark.filterwarnings("ignore:The top level of the mode fills")
BAND = qif.Lorentzian(1.0, 5.0)
BLOCKADE = {"U": 10.0, "field": 0.3}


def within(found, truth, at_most):
    value, error = found
    return np.all(abs(value - truth) <= error) and np.max(error) < at_most


def test_a_level_beside_a_warm_mode_follows_the_independent_boson_formula():
    molecule, t = qif.AndersonHolstein(0.0, 0.2, 0.05, eps=0.3, spin=False), 15.0
    product, start = (
        [(molecule.d("d"), t), (molecule.ddag("d"), 0)],
        molecule.state("empty", beta=1),
    )
    found = qif.correlator(molecule, [], product, initial=start, return_error=True)
    cloud = (1 - np.cos(0.2 * t)) / np.tanh(0.1) + 1j * np.sin(0.2 * t)
    assert within(found, np.exp(-1j * (0.3 - 0.05**2 / 0.2) * t - cloud / 16), 1e-3)


@hides_levels
def test_a_thermal_start_has_boses_number_of_quanta():
    molecule = qif.AndersonHolstein(0.0, 0.2, 0.01, eps=0.3, spin=False)
    start = molecule.state("empty", beta=1.0)
    result = qif.evolve(molecule, [qif.Lead(BAND, beta=1.0)], initial=start, t_max=2.0)
    quanta, errors = result.expect(molecule.n("b"), return_error=True)
    assert within((quanta[0], errors[0]), 1 / np.expm1(0.2), 1e-2)


@hides_levels
def test_a_warm_mode_in_equilibrium_has_them_too_and_shifts_the_level():
    """The coupling is so weak that its square hardly shows."""
    molecule, beta = qif.AndersonHolstein(0.0, 0.2, 0.002, eps=0.3, spin=False), 1.0
    state, z = qif.equilibrium(molecule, [qif.Lead(BAND, beta=beta)]), 1j * np.pi / beta
    quanta, error = state.expect(molecule.n("b"), return_error=True)
    assert within((quanta, error + (0.002 / 0.2) ** 2), 1 / np.expm1(0.2 * beta), 2e-2)
    assert abs(state.green(z) - 1 / (z - 0.3 - free.lorentzian_delta(1, 5)(z))) < 1e-4


def test_correlators_beside_a_mode_of_many_levels_meet_diagonalisation():
    molecule, beta = qif.AndersonHolstein(0.0, 1.5, 0.5, eps=0.3, spin=False, levels=24), 2.0
    state = qif.equilibrium(molecule, [qif.Lead(qif.Levels([0.4], [0.6]), beta=beta)])
    number, z = np.diag([0.0, 1.0]), 1j * np.pi / beta * np.array([1, 3])
    exact = Gibbs(0.3 * number, [Sites([0.4], np.array([[0.6]]))], beta, (1.5, 0.5 * number))
    assert within(state.green(z, return_error=True), exact.green(z, [0])[:, 0, 0], 1e-3)
    truth = exact.susceptibility(np.zeros(1), number, number)[0]
    assert within(state.susceptibility(0, molecule.n(), return_error=True), truth, 1e-2)


@may_miss_tol
@pytest.mark.parametrize(
    ("half_width", "count", "noise", "at_most"),
    [(10.0, 100, 1e-6, 0.3), (1.0, 200, 1e-5, 0.15), (1.0, 200, 0.0, 0.02)],
)
def test_the_entropy_admits_what_matsubara_data_leave_open(half_width, count, noise, at_most):
    """The truth is that of free fermions, on a semicircle that is a Gauss rule of 1500 levels."""
    angles, beta = np.pi * np.arange(1, 1501) / 1501, 10.0
    energies, weights = half_width * np.cos(angles), half_width / 3002 * np.sin(angles) ** 2
    rng, omega = np.random.default_rng(0), np.pi / beta * np.arange(1, 2 * count, 2)
    delta = 1 / (1j * omega[:, None] - energies) @ weights
    delta += noise * rng.normal(size=count) + 1j * noise * rng.normal(size=count)
    lead = qif.Lead(qif.Matsubara(omega, delta), beta=beta)
    star = np.diag(np.r_[0.3, energies])
    star[1:, 0] = weights**0.5
    whole, alone = (
        np.sum(np.logaddexp(0, -x) + x * expit(-x))
        for x in (beta * np.linalg.eigvalsh(star), beta * energies)
    )
    found = qif.equilibrium(qif.ResonantLevel(0.3), [lead]).entropy(return_error=True)
    assert within(found, whole - alone, at_most)


@may_miss_tol
def test_a_fast_level_between_the_times_of_delta_tau_is_in_the_free_energy():
    beta, energies, hops = 20.0, np.array([-1, 0.2, 8.0]), np.array([0.5, 0.3, 2.0])
    tau, dot = np.linspace(0, beta, 41), qif.AndersonImpurity(U=2.0, eps=-0.8)
    delta = -np.exp(-np.outer(tau, energies)) @ (hops**2 * expit(beta * energies))
    state = qif.equilibrium(dot, [qif.Lead(qif.Matsubara.from_tau(tau, delta), beta=beta)])
    sites = [Sites(energies, np.outer(hops, spin)) for spin in np.eye(2)]
    truth = Gibbs(np.asarray(dot.hamiltonian()), sites, beta).free_energy
    assert within(state.free_energy(return_error=True), truth, 2e-3)


def test_green_functions_on_a_two_time_lead_follow_rabi_by_default():
    """The lead is one half-filled level, on a grid that is too coarse to be the steps."""
    times, constant = np.linspace(0, 8, 41), np.full((41, 41), 2.0**2 / 2)
    lead, rabi = qif.TwoTimeLead(times, -1j * constant, 1j * constant), np.hypot(0.15, 2.0)
    found = qif.green_functions(qif.ResonantLevel(0.3), [lead], "d", initial="full")
    truth = 1 - (2 / rabi * np.sin(rabi * times)) ** 2 / 2
    assert within((found.lesser.diagonal().imag, found.error), truth, 1e-3)


def cotunnelling(beta, mus):
    """The weight of spin up in a blockaded dot on Lorentzians of width 10, by the golden rule."""
    into, changes = np.linspace(-3, 3, 6001), BLOCKADE["field"] * np.array([[1], [-1]])
    out, half = into - changes, BLOCKADE["U"] / 2 + changes / 2
    amplitudes, bands = 1 / (out + half) - 1 / (into - half), 1 / (100 + into**2) / (100 + out**2)
    fillings = sum(expit(beta * (a - into)) * expit(beta * (out - b)) for a in mus for b in mus)
    rates = (amplitudes**2 * bands * fillings).sum(axis=1)
    return rates[1] / rates.sum()


def test_a_periodic_state_in_blockade_waits_for_the_spin():
    """The drive is so weak that the flips which it assists are 1e-5 of all."""
    leads = [qif.Lead(qif.Lorentzian(1e-3, 10.0), beta=10, mu=mu) for mu in (0.5, -0.5)]
    dot = qif.AndersonImpurity(eps=lambda t: -5 + 1e-4 * np.cos(2 * np.pi * t), **BLOCKADE)
    cycle = qif.periodic_state(dot, leads, period=1.0, tol=1e-2)
    assert within((cycle.populations[0, 1], cycle.error), cotunnelling(10, (0.5, -0.5)), 1e-2)


def test_a_blockaded_spin_that_is_out_of_reach_of_evolution_is_not_returned():
    dot = qif.AndersonImpurity(**BLOCKADE)
    three = qif.Impurity(["up", "down", "x"], np.kron(np.eye(2), dot.hamiltonian()))
    leads = [qif.Lead(qif.Lorentzian(0.1, 10), beta=10, mu=mu) for mu in (0.5, -0.5)]
    with pytest.raises(qif.NotConverged, match="blockaded spin"):
        qif.steady_state(three, leads, tol=1e-2)


def test_the_static_susceptibility_of_a_slow_spin_on_three_flavours_is_that_of_equilibrium():
    dot, leads = qif.AndersonImpurity(4.0), [qif.Lead(BAND, beta=2)]
    three = qif.Impurity(["up", "down", "x"], np.kron(np.eye(2), dot.hamiltonian()))
    spin = (three.n("up") - three.n("down")) / 2
    found = qif.steady_state(three, leads, tol=1e-2).susceptibility(0, spin, return_error=True)
    truth = qif.equilibrium(dot, leads).susceptibility(0, dot.sz())
    assert within(found, truth, 0.2 * abs(truth))


def test_a_slow_bath_of_bosons_gives_the_state_of_equilibrium():
    level = qif.ResonantLevel(1.2)
    bath = qif.BosonBath(qif.Drude(1.0, 0.01), beta=5.0, couples_to=level.n())
    state = qif.steady_state(level, leads := [qif.Lead(BAND, beta=5.0), bath])
    assert within((state.rho, state.error), qif.equilibrium(level, leads, tol=5e-5).rho, 1e-3)


def dephased(alpha, **options):
    """With the coherence of the independent-boson model at T = 0."""
    spin, start = qif.AndersonImpurity(U=0.0, field=1.0), np.array([0, 1, 1, 0]) / 2**0.5
    bath = qif.BosonBath(qif.Ohmic(alpha, 5.0), beta=np.inf, couples_to=2 * spin.sz())
    result = qif.evolve(spin, [bath], initial=start, t_max=300.0, **options)
    return result, (1 + (5 * result.times) ** 2) ** -alpha / 2


@may_miss_tol
def test_long_dephasing_is_within_its_error():
    result, truth = dephased(0.02)
    assert within((abs(result.rho[:, 1, 2]), result.error), truth, 2e-3)


def test_plain_runs_that_lose_the_physics_say_so():
    with pytest.warns(qif.ConvergenceWarning, match="cannot hold the bosons' memory"):
        assert dephased(0.05, max_bond=32)[0].error is None
    dot = qif.AndersonImpurity(U=6.0, field=0.05)
    lead = qif.Lead(qif.Levels([-1, 0, 1.0], [0.4, 0.3, 0.4]), beta=100.0)
    with pytest.warns(qif.ConvergenceWarning) as caught:
        qif.equilibrium(dot, [lead], max_bond=128, dt=2.0).entropy()
    for cause in ("does not resolve the impurity", "can move the entropy"):
        assert any(cause in str(each.message) for each in caught)


def test_a_very_hot_spin_follows_curies_law():
    dot, beta = qif.AndersonImpurity(U=4.0, eps=-1.0), 1e-4
    state = qif.equilibrium(dot, [qif.Lead(qif.Levels([-1, 0.5], [0.5, 0.4]), beta=beta)])
    weights = np.exp(-beta * np.array([0, -1, -1, 2]))
    curie = beta / 2 * weights[1] / weights.sum()
    found = state.susceptibility(0, dot.sz(), return_error=True)
    assert within(found, curie, 1e-3 * curie)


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


def test_a_susceptibility_below_the_kondo_scale_in_reach_is_not_returned():
    dot, lead = qif.AndersonImpurity(24.0), qif.Lead(qif.Semicircle(2.0, 14.0), beta=np.inf)
    state = qif.steady_state(dot, [lead], tol=3e-2)
    with pytest.raises(qif.NotConverged, match="1 / T_K.*raise the temperature"):
        state.susceptibility(0, dot.sz())


def gapped():
    omega = np.linspace(-3, 3, 601)
    band = qif.Tabulated(omega, np.sqrt(np.clip(1 - (abs(omega) - 1.75) ** 2, 0, None)) / 2)
    return qif.Lead(band, beta=20)


def test_levels_beside_a_gap_get_a_finite_error_and_no_warning():
    dot, leads = qif.AndersonImpurity(3.5, eps=-1.3), [gapped()]
    state = qif.steady_state(dot, leads, tol=1e-2)
    assert within((state.rho, state.error), qif.equilibrium(dot, leads).rho, 1e-2)


def test_a_normal_lead_damps_the_states_within_a_gap():
    def rests_on_a_gap(gamma):
        normal = qif.Lead(qif.Lorentzian(gamma, 5), beta=2, mu=0.6)
        leads = [normal, qif.Lead(qif.Superconductor(BAND, gap=1.0), beta=2)]
        _, setup = steady_problem(qif.AndersonImpurity(0, eps=0.2), leads, tol=1e-2)
        solution = Solution(setup, Numerics(bond=16))
        solution.generators = setup.generators(solution.numerics)
        return solution.rests_on_a_gap

    assert rests_on_a_gap(0.01) and not rests_on_a_gap(1.0)


def test_levels_within_a_gap_admit_that_their_ladder_does_not_fall():
    dot, leads = qif.AndersonImpurity(1.0), [gapped()]
    with pytest.warns(qif.ConvergenceWarning, match="not reached.*has a gap"):
        state = qif.steady_state(dot, leads, tol=1e-2, max_bond=1024)
    assert gap(state.rho, qif.equilibrium(dot, leads).rho) < state.error


def test_an_andreev_level_that_outlasts_the_horizon_has_an_error_where_the_ladders_converge():
    paired, dot = qif.Superconductor(BAND, gap=0.1), qif.AndersonImpurity(1, eps=-0.2)
    leads = [qif.Lead(x, beta=3) for x in (paired, qif.Lorentzian(0.01, 5))]
    state = qif.steady_state(dot, leads, tol=3e-2)
    assert within((state.rho, state.error), qif.equilibrium(dot, leads).rho, 3e-2)


def test_asking_for_the_error_does_not_change_the_value():
    dot, run = qif.AndersonImpurity(3, eps=-1), {"initial": "up", "t_max": 2.0}
    for result in (qif.evolve(dot, h.BIASED, **run), qif.steady_state(dot, h.BIASED)):
        for output, argument in [(result.current, 0), (result.expect, dot.n("up"))]:
            plain, (value, error) = output(argument), output(argument, return_error=True)
            assert np.array_equal(plain, value) and 0 < np.max(error) < 2e-3
    product = [(dot.n("up"), 1.0), (dot.n("down"), 0.5)]
    value, error = qif.correlator(dot, h.BIASED, product, initial="up", return_error=True)
    assert value == qif.correlator(dot, h.BIASED, product, initial="up") and 0 < error < 1e-3


def test_a_current_that_drifts_with_the_bond_meets_its_tol():
    """On this wide band it moves by 1e-3 of its size at each doubling from bond 64 to 512."""
    current, _, landauer = extremes.biased_level(np.random.default_rng(257711286), width=2390)
    assert current == pytest.approx(landauer, rel=1e-3)


ENDS = [
    extremes.Case("width, a level in equilibrium", 1e6, 0),
    extremes.Case("width, a level in equilibrium", 1e6, 2),
    extremes.Case("beta, a biased level", 1e-3, 0),
    extremes.Case("gamma, a biased level", 1e-6, 0),
    extremes.Case("gamma, a biased level", 48.2, 5076),  # a conductance that stalls for one bond
    extremes.Case("duration, a dot's quench", 1e-3, 0),
    extremes.Case("period, a shaken level", 1e-2, 0),
    extremes.Case("cutoff, Drude's dephasing", 1e-3, 0),
    extremes.Case("points, two times", 3, 0),
    extremes.Case("points, times of levels", 5, 0),
    extremes.Case("noise, frequencies of a band", 1e-2, 0),
]


@may_miss_tol
@pytest.mark.parametrize("case", ENDS, ids=lambda x: f"{x.family} = {x.value:g}")
def test_an_input_at_the_end_of_its_range_is_within_its_error(case):
    assert case.run()[0] <= 1
