"""Leads on two times against diagonalisation and the leads that they were made from; the span."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import cumulative_simpson
from scipy.linalg import toeplitz

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics import free
from tests.physics.exact import Bath, Exact

DOT, START, TIMES = (
    qif.AndersonImpurity(3, eps=-1),
    np.diag([0, 1.0, 0, 0]),
    np.linspace(0, 1.5, 61),
)
DRIVEN = Bath([-0.9, 0.7], [0.5, 0.6], coupling=lambda t: 1 + 0.5j * np.sin(2 * t), shift=np.cos)


def two_time_lead(bath, times=TIMES, **options):
    phase = cumulative_simpson([bath.shift(t) for t in times], x=times, initial=0)
    drive = np.array([bath.coupling(t) for t in times]) * np.exp(-1j * phase)
    waves = drive[:, None] * bath.couplings * np.exp(-1j * np.outer(times, bath.energies))
    empty, filled = (waves * x @ waves.conj().T for x in (1 - bath.fillings, bath.fillings))
    return qif.TwoTimeLead(times, -1j * empty, 1j * filled, **options)


@pytest.mark.slow
@pytest.mark.parametrize("beside", [[], [replace(h.RIGHT, flavours=(1,))]], ids=["alone", "beside"])
def test_driven_levels_meet_diagonalisation(beside):
    leads, exact = (
        [*map(h.lead_of, beside), two_time_lead(DRIVEN)],
        Exact(h.anderson(), [*beside, DRIVEN], START),
    )
    early = exact.unitary(0, 0.5, 10)
    late = exact.unitary(0.5, 1.5, 20) @ early
    result, rho = qif.evolve(DOT, leads, initial="up"), late @ exact.rho @ late.conj().T
    assert gap(result.rho[-1], exact.reduce(rho)) < result.error < 1e-3
    for k in range(len(leads)):
        assert abs(result.current(k)[-1] - exact.current(k, rho, 1.5)) < result.error
    assert result.cumulants(len(beside))[-1] == pytest.approx(
        exact.cumulants(len(beside), late)[:2], abs=3e-3
    )
    found = qif.green_functions(DOT, leads, "up", initial="up", times=[0.5, 1.0, 1.5], tol=1e-3)
    expected = -1j * exact.product([(h.UP, late), (h.UP.T, early)])
    assert abs(found.greater[2, 0] - expected) < found.error < 1e-3
    expected = 1j * exact.product([(h.UP.T, late), (h.UP, early)])
    assert abs(found.lesser[0, 2] - expected) < found.error


def sampled(band, times, beta=2.0):
    energies, amplitudes = free.levels(band, np.linspace(-4, 4, 17))
    waves, filled = (
        np.exp(-1j * np.outer(times, energies)) * amplitudes**2,
        free.fermi(energies, beta, 0.3),
    )
    return qif.TwoTimeLead(
        times, -1j * toeplitz(waves @ (1 - filled)), 1j * toeplitz(waves @ filled)
    )


@pytest.mark.slow
def test_a_continuous_band_meets_its_lead_and_a_coarse_grid_says_so():
    band, options = qif.FlatBand(1.5, 4), {"initial": "up", "times": [1.0, 3.0]}
    expected = qif.evolve(DOT, [qif.Lead(band, beta=2, mu=0.3)], tol=2e-4, **options)
    found = qif.evolve(DOT, [sampled(band, np.linspace(0, 3, 61))], **options)
    assert gap(found.rho, expected.rho) < found.error < 1e-3
    assert gap(found.current(0), expected.current(0)) < found.error
    with pytest.warns(qif.ConvergenceWarning, match="grid of a TwoTimeLead"):
        coarse = qif.evolve(DOT, [sampled(band, np.linspace(0, 3, 7))], **options)
    assert 1e-3 < gap(coarse.rho, expected.rho) < coarse.error


def test_it_is_saved_continued_and_contracted(tmp_path):
    lead, options = two_time_lead(DRIVEN), {"dt": 0.1, "max_bond": 16}
    whole = qif.evolve(DOT, [lead, h.WARM], initial="up", t_max=1, horizon=1, **options)
    first = qif.evolve(
        DOT,
        [two_time_lead(DRIVEN, TIMES[:31]), h.WARM],
        initial="up",
        t_max=0.6,
        horizon=1,
        **options,
    )
    mps = qif.influence_functional(lead, 0.1, 10, max_bond=16)
    for name, thing in (("first", first), ("mps", mps)):
        qif.save(thing, tmp_path / name)
    later = qif.evolve(DOT, [lead, h.WARM], initial=qif.load(tmp_path / "first"), t_max=0.4, dt=0.1)
    assert (
        gap(later.rho, whole.rho[6:]) < 1e-8 and gap(later.current(0), whole.current(0)[6:]) < 1e-8
    )
    alone, built = (
        qif.evolve(DOT, [x], initial="up", t_max=1, **more)
        for x, more in ((lead, options), (qif.load(tmp_path / "mps"), {}))
    )
    assert gap(alone.rho, built.rho) < 1e-12 and gap(alone.current(0), built.current(0)) < 1e-12
    product = [(DOT.d("up"), 1.0), (DOT.ddag("up"), 0.3)]
    value = qif.correlator(DOT, [lead], product, initial="down", **options)
    for leads, more in (([lead], {"t_max": 1, **options}), ([mps], {})):
        tn = qif.network(DOT, leads, initial="down", operators=product, **more)
        assert gap([tn.contract(), qif.contract(tn)], value) < 1e-10


LEAD = two_time_lead(DRIVEN)
NOISE = 1e-3 * np.random.default_rng(0).normal(size=LEAD.greater.shape)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: qif.TwoTimeLead(TIMES, np.tril(LEAD.greater), LEAD.lesser),
            "greater is not Hermitian",
        ),
        (lambda: qif.TwoTimeLead(TIMES, LEAD.greater, -LEAD.lesser), "lesser is not positive"),
        (lambda: qif.TwoTimeLead(TIMES**2, LEAD.greater, LEAD.lesser), "times is uneven"),
        (lambda: qif.TwoTimeLead(TIMES + 1, LEAD.greater, LEAD.lesser), "times starts at 1"),
        (
            lambda: qif.TwoTimeLead(TIMES, LEAD.greater[1:], LEAD.lesser),
            "greater must have the shape",
        ),
        (lambda: qif.evolve(DOT, [LEAD], initial="up", t_max=2), "ends at t=1.5"),
        (lambda: qif.influence_functional(LEAD, 0.1, 20), "ends at t=1.5"),
        (lambda: qif.influence_functional([LEAD, h.WARM], 0.1, 5), "merges with nothing"),
        (lambda: qif.evolve(DOT, [LEAD], initial="up", method="fishman-white"), "method='modes'"),
        (lambda: qif.evolve(DOT, [LEAD], initial="up", max_bond=8).heat_current(), "TwoTimeLead"),
        (lambda: qif.steady_state(DOT, [LEAD]), "no steady state"),
        (lambda: qif.periodic_state(DOT, [LEAD], period=1), "TwoTimeLead"),
        (lambda: qif.equilibrium(DOT, [LEAD]), "Lead"),
    ],
)
def test_what_it_cannot_be_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_noise_and_an_empty_bath_are_fine():
    noisy, clean, empty = (
        qif.evolve(DOT, [qif.TwoTimeLead(TIMES, *x)], initial="up", max_bond=32)
        for x in (
            (LEAD.greater + NOISE, LEAD.lesser),
            (LEAD.greater, LEAD.lesser),
            (0 * NOISE,) * 2,
        )
    )
    assert gap(noisy.rho, clean.rho) < 1e-3 and gap(empty.rho, START) < 1e-12


MAGNET = qif.Lead(qif.Ferromagnet(h.WARM.band, qif.Lorentzian(0.3, 5), axis=(1, 0, 1)), beta=1)
PAIRED = qif.Lead(qif.Superconductor(qif.Levels([0.0], [0.5]), gap=1), beta=2, shift=0.4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("leads", "options"),
    [
        ([h.WARM], {"max_bond": 16}),
        ([MAGNET, PAIRED], {"max_bond": 4}),
        (h.BIASED, {"max_bond": 8, "merge": False, "state_cutoff": 1e-8}),
        ([h.WARM, h.WARM], {"max_bond": 60, "merge": False, "state_cutoff": 1e-6}),
        ([h.lead_of(h.LEFT)], {"max_bond": 64, "method": "fishman-white"}),
    ],
    ids=["stretch", "frames", "comb", "leaves", "circuit"],
)
def test_a_span_gives_what_one_sweep_for_each_kick_does(leads, options):
    dot = qif.AndersonImpurity(3, eps=np.cos).with_jumps([0.3 * h.DOWN])
    options = {"initial": "up", "dt": 0.1, "t_max": 1.2, **options}
    A, B = h.UP + h.N_DOWN, h.UP.T + h.N_UP
    grid = qif.two_time(dot, leads, A, B, **options)
    for j in (0, 5):
        later = qif.correlator(dot, leads, [(A, grid.times[j:]), (B, grid.times[j])], **options)
        earlier = qif.correlator(dot, leads, [(A, grid.times[j]), (B, grid.times[j:])], **options)
        assert gap([grid.values[j:, j], grid.values[j, j:]], [later, earlier]) < 5e-5


@pytest.mark.slow
def test_the_dmft_ramp_meets_diagonalisation():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "dmft_quench.py"))
    found = example["ramp"](4, 1.0, 0.025, 32)
    assert found.has_converged and np.ptp(found.total[10:]) < 1e-3
    assert gap(found.double[10::10], h.reference("ramp_dmft")[:4, 2]) < 5e-4


def within(found, truth, at_most):
    value, error = found
    return np.all(abs(value - truth) <= error) and np.max(error) < at_most


@pytest.mark.slow
def test_green_functions_on_a_two_time_lead_follow_rabi_by_default():
    """The lead is one half-filled level, on a grid that is too coarse to be the steps."""
    times, constant = np.linspace(0, 8, 41), np.full((41, 41), 2.0**2 / 2)
    lead, rabi = qif.TwoTimeLead(times, -1j * constant, 1j * constant), np.hypot(0.15, 2.0)
    found = qif.green_functions(qif.ResonantLevel(0.3), [lead], "d", initial="full")
    truth = 1 - (2 / rabi * np.sin(rabi * times)) ** 2 / 2
    assert within((found.lesser.diagonal().imag, found.error), truth, 1e-3)
