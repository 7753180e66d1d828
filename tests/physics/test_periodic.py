"""Periodic states against Floquet's Green's functions, long runs and the golden rule."""

import numpy as np
import pytest
from scipy.special import expit, jv

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics.driven_level import Contact, DrivenLevel

BAND, TIMES = qif.Lorentzian(1, 5), np.linspace(0, np.pi, 9)
DRIVES = {
    "level": (lambda t: 1.5 * np.cos(2 * t), {"shift": 0.5}, {"shift": -0.5}),
    "barriers": (
        0.3,
        {"coupling": lambda t: 1 + 0.6 * np.cos(2 * t)},
        {"coupling": lambda t: 1 + 0.6 * np.sin(2 * t)},
    ),
    "ac bias": (0.3, {"shift": lambda t: 0.6 + 1.5 * np.cos(2 * t)}, {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DRIVES)
def test_a_free_level(name):
    eps, *drives = DRIVES[name]
    leads = [qif.Lead(BAND, beta=2, **x) for x in drives]
    state = qif.periodic_state(qif.ResonantLevel(eps), leads, period=np.pi, times=TIMES)
    exact = DrivenLevel(eps, [Contact(1, 5, 2, **x) for x in drives], np.pi)
    n, current, mean = exact.at(TIMES)
    assert gap([state.populations[:, 1], state.current(0)], [n, current]) < state.error < 1e-3
    assert abs(state.mean_current(0) - mean) < state.error
    if name == "level":
        value, error = state.spectral_function(omega := np.arange(-3.0, 4), return_error=True)
        assert gap(value, exact.spectrum(omega)) < error.max() < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", DRIVES)
def test_an_interacting_dot_meets_a_long_run_and_stays(name, tmp_path):
    eps, *drives = DRIVES[name]
    dot, leads = qif.AndersonImpurity(3, eps=eps), [qif.Lead(BAND, beta=1, **x) for x in drives]
    state = qif.periodic_state(dot, leads, period=np.pi, times=TIMES, tol=3e-3)
    qif.save(state, tmp_path / "state.npz")
    loaded = qif.load(tmp_path / "state.npz")
    for start, times in (("empty", 3 * np.pi + TIMES), (loaded, TIMES)):
        run = qif.evolve(dot, leads, initial=start, times=times, tol=3e-3)
        assert gap(state.rho, run.rho) < state.error + run.error
    mean = np.trapezoid(run.heat_current(0), TIMES) / np.pi
    assert loaded.mean_heat_current(0) == pytest.approx(mean, abs=5e-3)


@pytest.mark.slow
def test_a_dot_that_relaxes_over_a_thousand_periods():
    dot = qif.AndersonImpurity(3, eps=lambda t: 0.5 + 6 * np.cos(2 * np.pi * t))
    leads = [qif.Lead(qif.Lorentzian(5e-4, 10), beta=2, shift=x) for x in (1, -1)]

    def odds(level):
        energies = level + 2 * np.pi * (photons := np.arange(-12, 13)) - np.array([[1], [-1]])
        rates = jv(photons, 3 / np.pi) ** 2 / (energies**2 + 100)
        return (rates * expit(-2 * energies)).sum() / (rates * expit(2 * energies)).sum()

    weights = np.array([1, odds(0.5), odds(0.5), odds(0.5) * odds(3.5)])
    state = qif.periodic_state(dot, leads, period=1)
    assert gap(state.populations, weights / weights.sum()) < 1e-3


@pytest.mark.slow
def test_a_state_that_is_cut_is_repeated():
    dot = qif.AndersonImpurity(3, eps=DRIVES["level"][0])
    options = {"period": np.pi, "dt": np.pi / 20, "max_bond": 16}
    whole, cut = (qif.periodic_state(dot, h.BIASED, **options, state_cutoff=x) for x in (0, 1e-6))
    assert cut.settings["state_bond"] and gap(whole.rho, cut.rho) < 1e-4


SHAKEN, GAPPED = qif.AndersonImpurity(2, eps=np.cos), qif.Superconductor(BAND, gap=1, dynes=0.2)


@pytest.mark.parametrize(
    ("dot", "leads", "options", "message"),
    [
        (SHAKEN, [h.WARM], {"period": 3}, "no period of the impurity's Hamiltonian"),
        (SHAKEN.with_jumps([lambda t: t * h.UP]), [h.WARM], {}, "no period of a jump"),
        (SHAKEN, [h.WARM, qif.Lead(BAND, beta=1, shift=np.tanh)], {}, r"shift of leads\[1\]"),
        (SHAKEN, [qif.Lead(GAPPED, beta=1, shift=0.3)], {}, "no period of a superconductor"),
        (SHAKEN, [h.WARM], {"dt": 0.1}, "does not divide the period"),
        (SHAKEN, [h.WARM], {"times": [7.0]}, "beyond the period"),
        (SHAKEN, [h.lead_of(h.LEFT)], {}, "no unique"),
        (SHAKEN, [], {}, "needs a coupled lead"),
    ],
)
def test_what_has_no_such_state_is_named(dot, leads, options, message):
    with pytest.raises(ValueError, match=message):
        qif.periodic_state(dot, leads, **{"period": 2 * np.pi, **options})


@pytest.mark.slow
def test_a_flavour_on_a_very_weak_lead_relaxes_through_its_neighbour():
    pair = qif.Impurity(
        ("a", "b"), lambda m: 0.7 * (m.ddag("a") @ m.d("b") + m.ddag("b") @ m.d("a"))
    )
    leads = [
        qif.Lead(qif.Lorentzian(gamma, 4), beta=1, mu=0.5, flavours=[name])
        for gamma, name in ((1, "a"), (1e-6, "b"))
    ]
    found, truth = (
        qif.periodic_state(pair, leads, period=1, tol=3e-2),
        qif.steady_state(pair, leads),
    )
    assert abs(found.rho - truth.rho).max() < found.error + truth.error < 4e-2
