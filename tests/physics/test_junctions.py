"""Superconductors that share one functional, and broadened ones."""

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap

L = qif.Lorentzian


B = qif.Lead(L(1, 5), beta=2)


def test_a_plain_run_on_broadened_superconductors_warns():
    bands = (qif.Superconductor(L(0.5, 10), gap=1, phase=x * np.pi / 4, dynes=0.1) for x in (1, -1))
    dot, junction = qif.AndersonImpurity(0), [qif.Lead(band, beta=20) for band in bands]
    with pytest.warns(qif.ConvergenceWarning, match="converges badly.*gap"):
        qif.evolve(dot, junction, initial="up", t_max=4, dt=0.5, max_bond=8)
    with pytest.warns(qif.ConvergenceWarning, match="converges badly.*gap"):
        qif.steady_state(dot, junction[:1], max_bond=32)


def test_a_steady_state_at_a_common_shift_goes_on_with_its_own_leads():
    paired = qif.Superconductor(L(1, 5), gap=1.0)
    dot, leads = (
        qif.AndersonImpurity(2, eps=-0.2),
        [qif.Lead(x, beta=2, shift=0.4) for x in (B.band, paired)],
    )
    state = qif.steady_state(dot, leads, max_bond=32)
    later = qif.evolve(dot, leads, initial=state, t_max=1, dt=0.02)
    assert gap(later.populations, state.populations) < 1e-4
    pair = state.expect(h.DOWN @ h.UP)
    assert abs(pair) > 0.01
    assert gap(later.expect(h.DOWN @ h.UP), pair * np.exp(-0.8j * later.times)) < 1e-4
    assert gap(later.energy_current(0), state.energy_current(0)) < 1e-3


DOT = qif.AndersonImpurity(3.0, eps=-1.0)


def junction(shift=0.0, coupling=1.0):
    left, right = (
        qif.Superconductor(qif.Levels([0.0], [t]), gap=1, phase=x)
        for t, x in ((0.5, 0.9), (0.3, -2))
    )
    return [qif.Lead(left, beta=2, coupling=0.9j * coupling), qif.Lead(right, beta=2, shift=shift)]


@pytest.mark.slow
@pytest.mark.parametrize("later", [{}, {"shift": 0.7}, {"coupling": 0.5}], ids=str)
def test_a_merged_junction_has_its_supercurrent_and_can_be_biased(later):
    options, found = {"t_max": 0.6, "dt": 0.01, "max_bond": 16}, []
    for merge in (None, False):
        first = qif.evolve(DOT, junction(), initial="empty", merge=merge, **options)
        found.append(qif.evolve(DOT, junction(**later), initial=first, **options))
        assert len(first._end.attachments) == (2 if merge is None else 4)
    assert gap(found[0].rho, found[1].rho) < 2e-5 and gap(*(x._currents for x in found)) < 1e-4


@pytest.mark.slow
def test_a_junction_that_merges_is_solved_directly():
    order = (qif.Superconductor(h.WARM.band, gap=0.5, phase=x, dynes=1.0) for x in (0, 1))
    leads = [qif.Lead(x, beta=1) for x in order]
    with pytest.raises(ValueError, match="leave out dt"):
        qif.steady_state(DOT, leads, max_bond=8, dt=0.1)
    evolved = qif.evolve(DOT, leads, initial="empty", times=[12], dt=0.1, max_bond=8, merge=False)
    solved = qif.steady_state(DOT, leads, max_bond=32)
    assert solved.settings["dt"] is None and gap(evolved.rho[0], solved.rho) < 1e-2
