"""Continuous Lindblad terms against the full master equation, and against leads that act alike."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics.exact import Exact, annihilators
from tests.physics.pairs.cases import Case
from tests.physics.pairs.trial import Trial

DOT, BATHS = qif.AndersonImpurity(3.0, eps=-1.0), [h.LEFT, h.RIGHT]
LEADS, START = list(map(h.lead_of, BATHS)), np.diag([0, 1.0, 0, 0])
# As (amplitude, operator, is odd).
JUMPS = [
    (lambda t: 0.6, h.UP, True),
    (lambda t: 0.5 * np.sin(2 * t), h.DOWN.T, True),
    (lambda t: 0.7, h.N_UP - h.N_DOWN + 0.5 * h.UP.T @ h.DOWN, False),
]
OPEN = DOT.with_jumps([0.6 * h.UP]).with_jumps([lambda t, x=x: x[0](t) * x[1] for x in JUMPS[1:]])
EXACT = Exact(h.anderson(), BATHS, START)


def advanced(rho, start, end, is_odd=False):
    """An odd jump anticommutes with an odd operator that has acted before."""
    hamiltonian, jumps = EXACT.hamiltonian(0), [EXACT.embed(x) for _, x, _ in JUMPS]

    def slope(t, flat):
        x = flat.reshape(rho.shape)
        found = -1j * (hamiltonian @ x - x @ hamiltonian)
        for (amplitude, _, odd), k in zip(JUMPS, jumps):
            jumped = (-1) ** (odd and is_odd) * k @ x @ k.T - (k.T @ k @ x + x @ k.T @ k) / 2
            found += amplitude(t) ** 2 * jumped
        return found.ravel()

    found = solve_ivp(slope, (start, end), rho.ravel() + 0j, "DOP853", rtol=1e-8, atol=1e-10)
    return found.y[:, -1].reshape(rho.shape)


@pytest.mark.slow
def test_loss_gain_and_dephasing_meet_the_full_equation():
    result = qif.evolve(OPEN, LEADS, initial="up", times=[0.6, 1.2], tol=1e-4)
    early = advanced(EXACT.rho, 0, 0.6)
    late, d = advanced(early, 0.6, 1.2), annihilators(6)[0].toarray()
    assert gap(result.rho, [EXACT.reduce(early), EXACT.reduce(late)]) < result.error < 1e-4
    assert abs(result.current(1)[1] - EXACT.current(1, late)) < result.error
    found = qif.green_functions(OPEN, LEADS, "up", initial="up", times=[0.6, 1.2], tol=1e-4)
    greater, lesser = (
        np.trace(d @ advanced(x, 0.6, 1.2, True)) for x in (d.T @ early, early @ d.T)
    )
    assert (
        gap([found.greater[1, 0], found.lesser[1, 0]], [-1j * greater, 1j * lesser]) < found.error
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["modes", "fishman-white"])
def test_a_network_holds_the_jumps(method):
    functionals = [h.exact_functional(lead, 0.05, 12, method) for lead in LEADS]
    product = [(DOT.ddag("up"), 0.6), (DOT.d("up"), 0.2)]
    kicked = EXACT.embed(h.UP) @ advanced(EXACT.rho, 0, 0.2)
    expected = np.trace(EXACT.embed(h.UP.T) @ advanced(kicked, 0.2, 0.6, True))
    tn = qif.network(OPEN, functionals, initial="up", operators=product)
    swept = qif.correlator(OPEN, functionals, product, initial="up")
    assert abs(swept - expected) < 1e-3
    assert gap([tn.contract(), qif.contract(tn)], swept) < 1e-9


@pytest.mark.slow
def test_loss_is_an_empty_and_very_wide_lead():
    lossy = qif.steady_state(DOT.with_jumps([0.6 * h.UP, 0.6 * h.DOWN]), h.BIASED)
    drain = qif.Lead(qif.Lorentzian(0.36, 1e4), occupation=lambda w: 0 * w)
    drained, omega = qif.steady_state(DOT, [*h.BIASED, drain]), np.linspace(-4, 4, 9)
    assert gap(lossy.rho, drained.rho) < lossy.error + drained.error
    assert lossy.current(0) + lossy.current(1) == pytest.approx(0.36 * lossy.expect(DOT.n()), 1e-3)
    for name in ("spectral_function", "lesser"):
        assert gap(*(getattr(x, name)(omega) for x in (lossy, drained))) < 2e-3
    assert abs(lossy.heat_current(0) - drained.heat_current(0)) < 2e-3


def test_jumps_relax_what_no_continuous_band_reaches():
    dot = qif.DoubleDot(hopping=0.0, V=0.0, spin=False)
    pumped = dot.with_jumps([0.3 * dot.d("b"), 0.6 * dot.ddag("b")])
    state = qif.steady_state(pumped, [qif.Lead(h.WARM.band, beta=2, flavours=["a"])])
    assert state.expect(dot.n("b")) == pytest.approx(0.8)
    assert state.green(0.2, "b") == pytest.approx(1 / (0.2 + 0.5j * (0.3**2 + 0.6**2)), abs=1e-4)


def test_unlike_jumps_tell_the_spins_apart():
    state = qif.steady_state(DOT.with_jumps([0.6 * h.UP]), [h.WARM], max_bond=32)
    assert state.expect(DOT.sz()) < -0.05
    with pytest.raises(ValueError, match="pass flavour="):
        state.spectral_function(0.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DOT.with_jumps([h.UP + h.N_UP]), r"jumps\[0\] mixes even and odd"),
        (lambda: DOT.with_jumps([h.UP, lambda t: h.UP + h.N_UP]), r"jumps\[1\] mixes"),
        (lambda: DOT.with_jumps(h.UP), "must be a list"),
        (lambda: DOT.with_jumps([np.eye(3)]), r"jumps\[0\]"),
        (lambda: qif.equilibrium(DOT.with_jumps([h.UP]), [h.WARM]), "no thermal equilibrium"),
        (lambda: qif.steady_state(OPEN, [h.WARM]), "no steady state"),
        (lambda: qif.steady_state(DOT.with_jumps([h.UP]), []), "at least one lead"),
    ],
)
def test_bad_jumps_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
    assert "jumps" not in repr(DOT)


def test_the_thermal_conductance_beside_jumps_counts_the_current_at_rest():
    outcome = Trial(Case("plain", "steady", "one", "jumps", "linear response", "free", 3)).run()
    assert outcome.true_error < outcome.error
