"""Steady states on one hierarchy for all baths: several dots, and the choice of the solver."""

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics import dots
from tests.physics.dots import BLOCKADED, in_series
from tests.physics.pairs.cases import Case
from tests.physics.pairs.trial import Trial

L = qif.Lorentzian
DOT = qif.AndersonImpurity(3.0, eps=-0.5, field=0.4)
WEAK = [qif.Lead(L(gamma, 10), beta=3, mu=mu) for gamma, mu in ((0.3, 0.7), (0.2, -0.5))]
VALVE = [
    qif.Lead(qif.Ferromagnet(L(0.4, 5), L(0.1, 5), axis=axis), beta=2.0, mu=mu)
    for axis, mu in (((0, 0, 1), 0.5), ((1, 0.5, 0), -0.5))
]


def joint(*model, **options):
    state = qif.steady_state(*model, **options)
    assert state.settings["method"] == "direct-joint"
    return state


@pytest.mark.parametrize(
    ("model", "options", "method"),
    [
        ((DOT, WEAK), {}, "direct-product"),
        ((DOT, WEAK), {"tol": 1e-2}, "direct-joint"),
        ((DOT, h.BIASED), {"max_bond": 8}, "direct-product"),
        ((DOT, [h.COLD]), {"tol": 0.1}, "direct-product"),
        ((DOT, VALVE), {"max_bond": 8}, "direct-joint"),
        pytest.param((DOT, VALVE), {"max_bond": 8, "dt": 0.2}, "evolving", marks=pytest.mark.slow),
    ],
)
def test_the_settings_name_the_solver(model, options, method):
    assert qif.steady_state(*model, **options).settings["method"] == method


@pytest.mark.slow
@pytest.mark.parametrize(("mu", "current"), [(1, 2.166e-3), (-1, -6.237e-2)])
def test_a_spin_blockade_rectifies(mu, current):
    """The references are from another program for the same equations, on 12,000 states."""
    state = joint(BLOCKADED, in_series(BLOCKADED, 0.2, 10, (mu, -mu)))
    value, error = state.current(0, rtol=0.02, return_error=True)
    assert abs(value - current) < error <= 0.02 * abs(value)


@pytest.mark.slow
@pytest.mark.parametrize("sites", [2, 3])
def test_a_kitaev_chain_meets_bogoliubov_and_de_gennes(sites):
    chain, ends = dots.kitaev_chain(sites, 0.1, 1, 0.8), ("a", "abc"[sites - 1])
    state = joint(chain, in_series(chain, 0.1, 200, (0.05, 0), ends))
    found = [state.conductance(k, bias=(1, 0), return_error=True) for k in (0, 1)]
    values, errors = np.transpose(found)
    missed = abs(values - dots.kitaev_conductances(sites, 0.1, 1, 0.8, 0.1, 200, 0.05))
    assert (missed < errors).all()
    assert errors.max() < 0.01 / np.pi


@pytest.mark.slow
def test_the_majorana_peak_survives_a_repulsion():
    chain = dots.kitaev_chain(2, -0.5, 1, 1.5, V=1)
    state = joint(chain, in_series(chain, 0.1, 500, (0, 0)))
    assert np.pi * state.conductance(0, bias=(1, 0)) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_free_levels_in_series_meet_landauer(seed):
    rng = np.random.default_rng(seed)
    levels, hopping, gamma = rng.uniform(-1, 1, 3), rng.uniform(0.2, 1), rng.uniform(0.05, 0.3)

    def hamiltonian(m):
        hop = hopping * (m.ddag("a") @ m.d("b") + m.ddag("b") @ m.d("c"))
        return sum(eps * m.n(x) for eps, x in zip(levels, "abc")) + hop + hop.H

    chain = qif.Impurity(list("abc"), hamiltonian)
    state = joint(chain, in_series(chain, gamma, 4, (0.6, -0.3), "ac"))
    value, error = state.current(0, rtol=0.01, return_error=True)
    assert abs(value - dots.chain_current(levels, hopping, gamma, 4, (0.6, -0.3))) < error
    assert error <= 0.01 * value


OUTPUTS = {
    "current": lambda x, **o: x.current(0, "up", **o),
    "heat": lambda x, **o: x.heat_current(1, **o),
    "conductance": lambda x, **o: x.conductance(1, bias=(0.2, -1), **o),
    "noise": lambda x, **o: x.noise(**o),
    "cross noise": lambda x, **o: x.noise(0, omega=0.7, other=1, **o),
    "green": lambda x, **o: x.green([0.4, 1j], "up", **o),
    "lesser": lambda x, **o: x.lesser(0.4, "down", **o),
    "susceptibility": lambda x, **o: x.susceptibility([0, 0.3], DOT.sx(), **o),
}


@pytest.mark.slow
@pytest.mark.parametrize("output", OUTPUTS.values(), ids=OUTPUTS)
def test_the_two_direct_solvers_agree(output):
    value, error = output(joint(DOT, WEAK, tol=1e-2), tol=3e-3, return_error=True)
    other, own = output(qif.steady_state(DOT, WEAK), tol=3e-3, return_error=True)
    assert np.all(abs(value - other) < error + own)
    assert np.max(error) < 0.02 * np.max(abs(other))


def beside_bosons():
    pair = qif.DoubleDot(hopping=0.5, eps_a=0.5, eps_b=-0.5, V=2, spin=False)
    bath = qif.BosonBath(qif.Drude(0.1, 2), beta=2, couples_to=pair.n("a") - pair.n("b"))
    return pair, [*in_series(pair, 0.4, 2, (1, -1)), bath]


def vibrating():
    molecule = qif.AndersonHolstein(1.0, 1.5, 0.3, levels=4)
    return molecule.with_jumps([0.5 * molecule.b(*molecule.bosons)]), VALVE


CHAIN = dots.kitaev_chain(3, 0.3, 1, 0.6, V=1)
STARTS = {
    "merged": lambda: (DOT, WEAK),
    "tilted": lambda: (DOT, VALVE),
    "paired": lambda: (CHAIN, in_series(CHAIN, 0.3, 2, (1, 0), "ac")),
    "spinful": lambda: (x := qif.DoubleDot(hopping=0.7, U=1), in_series(x, 0.3, 1, (1, -1))),
    "bosons": beside_bosons,
    "vibrating": vibrating,
}


@pytest.mark.slow
@pytest.mark.parametrize("make", STARTS.values(), ids=STARTS)
def test_a_saved_state_stays_at_rest_when_it_is_evolved(make, tmp_path):
    """Every sign and scale of the handover shows in the currents, which the bonds hold."""
    impurity, leads = make()
    state = joint(impurity, leads, tol=1e-2, max_bond=64)
    qif.save(state, tmp_path / "state.npz")
    loaded = qif.load(tmp_path / "state.npz")
    bond = 64 if leads is WEAK else 32  # two leads on one bond need more modes
    later = qif.evolve(impurity, leads, initial=loaded, t_max=0.5, dt=0.05, max_bond=bond)
    assert gap(later.rho, state.rho) < 3e-3
    assert gap(later.current(0), state.current(0)) < 0.03 * abs(state.current(0))
    assert loaded.current(0, tol=1e-2) == pytest.approx(state.current(0), rel=1e-6)


@pytest.mark.slow
def test_a_continuation_under_a_tolerance_counts_the_error_of_the_hierarchy():
    later = qif.evolve(DOT, VALVE, initial=joint(DOT, VALVE, tol=0.1), times=[0, 0.3], tol=3e-3)
    assert gap(later.rho, joint(DOT, VALVE, tol=3e-4).rho) < later.error


def test_a_bath_of_bosons_may_be_switched_off():
    pair, (*leads, bath) = beside_bosons()
    idle = qif.BosonBath(qif.Drude(0.0, 2), beta=2, couples_to=bath.couples_to)
    found = joint(pair, [*leads, idle], tol=1e-2)
    assert gap(found.rho, joint(pair, leads, tol=1e-2).rho) < 1e-6
    assert found.heat_current(2) == 0


def test_rtol_is_checked_and_serves_the_noise_and_the_conductance():
    state = joint(DOT, [qif.Lead(L(g, w), beta=3) for g, w in ((0.2, 10), (0.1, 3))], tol=1e-2)
    with pytest.raises(ValueError, match="rtol"):
        state.current(rtol=-1)
    assert abs(state.current(rtol=0.1, tol=1e-3)) < 1e-4
    value, error = state.noise(rtol=0.01, return_error=True)
    assert error <= 0.01 * value
    assert value == pytest.approx(2 / 3 * state.conductance(rtol=0.01), rel=0.02)


def test_rtol_of_a_curve_in_time_is_a_share_of_its_largest_value():
    run = qif.evolve(qif.ResonantLevel(0.3), [h.WARM], initial="empty", times=[0, 1, 2], tol=0.1)
    values, errors = run.current(rtol=1e-3, return_error=True)
    assert errors.max() <= 1e-3 * values.max()


@pytest.mark.slow
@pytest.mark.parametrize("output", ["linear response", "steady heat"])
def test_the_error_of_heat_covers_the_tails_that_jumps_give_to_a_level(output):
    outcome = Trial(Case("very weak", "steady", "four", "jumps", output, "free", 8248)).run()
    assert outcome.true_error < outcome.error
    assert not outcome.warned


@pytest.mark.slow
def test_five_paired_sites_whose_blocks_are_sparse_meet_bogoliubov_and_de_gennes():
    chain = dots.kitaev_chain(5, 0.2, 1, 0.7)
    state = joint(chain, in_series(chain, 0.1, 5, (0.1, 0), "ae"))
    value, error = state.conductance(bias=(1, 0), return_error=True)
    truth = dots.kitaev_conductances(5, 0.2, 1, 0.7, 0.1, 5, 0.1)[0]
    assert abs(value - truth) < error < 0.05 * value


def test_no_weak_jumps_fill_a_level_in_a_gap_that_a_normal_lead_reaches():
    band = L(0.06, 5)
    leads = [qif.Lead(band, beta=2, mu=0.7), qif.Lead(qif.Superconductor(band, gap=4), beta=2)]
    state = joint(qif.AndersonImpurity(2.3, eps=0.4), leads, tol=0.03)
    assert "jump_rate" not in state.settings
