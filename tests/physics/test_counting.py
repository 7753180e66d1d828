"""Cumulants of the transferred charge."""

from dataclasses import replace

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics.exact import Exact

DOT = qif.AndersonImpurity(U=3, eps=-1)


UP_STATE = np.diag([0, 1.0, 0, 0])


DRIVEN = [
    replace(h.LEFT, coupling=lambda t: 1 + 0.5j * np.sin(2 * t), shift=lambda t: np.cos(t)),
    replace(h.RIGHT, shift=lambda t: -0.7 * t),
]


@pytest.mark.slow
@pytest.mark.parametrize("merge", [True, False])
@pytest.mark.parametrize("driven", [True, False])
def test_cumulants_meet_the_two_point_measurement(merge, driven):
    baths = DRIVEN if driven else [h.LEFT, h.RIGHT]
    exact, leads = (
        Exact(h.anderson(), baths, UP_STATE),
        [h.lead_of(b, driven=driven) for b in baths],
    )
    result = qif.evolve(DOT, leads, initial="up", t_max=1, dt=0.01, max_bond=16, merge=merge)
    for k in (0, 1):
        assert (
            gap(result.cumulants(k, order=4)[-1], exact.cumulants(k, exact.unitary(0, 1, 40)))
            < 1e-4
        )


@pytest.mark.slow
def test_the_variance_grows_at_the_rate_of_the_steady_noise():
    state = qif.steady_state(DOT, h.BIASED, max_bond=64)
    result = qif.evolve(DOT, h.BIASED, initial=state, t_max=12, dt=0.05)
    slopes = np.diff(result.cumulants(0, max_bond=64)[[-41, -1]], axis=0)[0] / 2
    assert slopes == pytest.approx([state.current(0), state.noise(0, max_bond=64)], rel=1e-2)
