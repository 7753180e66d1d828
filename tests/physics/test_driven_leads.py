"""Leads whose coupling and shift change in time."""

from dataclasses import replace

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics import free
from tests.physics.exact import Exact

DOT = qif.AndersonImpurity(U=3, eps=-1)


UP_STATE = np.diag([0, 1.0, 0, 0])


DRIVEN = [
    replace(h.LEFT, coupling=lambda t: 1 + 0.5j * np.sin(2 * t), shift=lambda t: np.cos(t)),
    replace(h.RIGHT, shift=lambda t: -0.7 * t),
]


@pytest.mark.slow
@pytest.mark.parametrize("merge", [True, False])
def test_driven_leads_and_their_currents_meet_exact_diagonalisation(merge):
    exact = Exact(h.MIXING, DRIVEN, UP_STATE)
    leads = [h.lead_of(bath, driven=True) for bath in DRIVEN]
    result = qif.evolve(
        h.dot_of(h.MIXING), leads, initial="up", t_max=1, dt=0.01, max_bond=16, merge=merge
    )
    state = exact.state(1, 40)
    assert gap(result.rho[-1], exact.reduce(state)) < 1e-4
    for k, bath in enumerate(DRIVEN):
        particles, energy = exact.current(k, state, 1), exact.energy_current(k, state, 1)
        assert result.current(k)[-1] == pytest.approx(particles, abs=1e-4)
        assert result.energy_current(k)[-1] == pytest.approx(energy, abs=1e-4)
        heat = energy - (bath.mu + bath.shift(1)) * particles
        assert result.heat_current(k)[-1] == pytest.approx(heat, abs=1e-4)


@pytest.mark.slow
def test_a_driven_continuum_meets_free_fermions_and_the_other_builder():
    band, coupling = qif.FlatBand(2, 6), lambda t: np.tanh(2 * t)
    lead = qif.Lead(band, beta=5, coupling=coupling, shift=lambda t: 1.5 * np.sin(2 * t))
    omega, t = free.levels(band, np.linspace(-6, 6, 13))
    expected = free.driven_occupation(
        0.3,
        lambda s: omega + 1.5 * np.sin(2 * s),
        lambda s: coupling(s) * t,
        free.fermi(omega, 5, 0),
        3,
    )
    result = qif.evolve(
        qif.ResonantLevel(0.3), [lead], initial="d", t_max=3, dt=0.025, max_bond=128
    )
    assert result.populations[-1, 1] == pytest.approx(expected, abs=1e-3)
    fast, paper = (
        qif.evolve(DOT, [lead], initial="up", t_max=2, dt=0.05, max_bond=64, method=method)
        for method in ("modes", "fishman-white")
    )
    assert gap(fast.rho, paper.rho) < 5e-3
