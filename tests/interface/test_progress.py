"""Long work shows a progress bar."""

import io
import sys

import numpy as np
import pytest

import quimb_if as qif
from quimb_if.common import progress
from tests import helpers as h

DOT = qif.AndersonImpurity(U=3, eps=-1)


RUN = {"initial": "up", "t_max": 2, "dt": 0.05, "max_bond": 32}


@pytest.mark.parametrize(
    "terminal, progbar, shown",
    [(True, None, True), (True, False, False), (False, None, False), (False, True, True)],
)
def test_long_work_shows_a_bar_on_a_terminal(monkeypatch, terminal, progbar, shown):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda _: terminal})()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    qif.evolve(DOT, [h.WARM], progbar=progbar, **RUN)
    assert ("evolve" in screen.getvalue()) == shown
    qif.steady_state(DOT, [h.WARM], max_bond=16, progbar=progbar)
    assert ("stationary" in screen.getvalue()) == shown
    monkeypatch.setattr(progress, "PATIENCE", 60.0)
    assert qif.scan(lambda _: "scan" in screen.getvalue(), [0], progbar=progbar) == [shown]


WEAK = qif.AndersonImpurity(U=2.0, eps=-0.6)


DRIVEN = qif.AndersonImpurity(U=2.0, eps=lambda t: np.cos(2 * np.pi * t) - 0.6)


@pytest.mark.slow
def test_every_bar_has_a_total(monkeypatch):
    shown = []
    monkeypatch.setattr(progress._Bar, "show", lambda _, __, *state: shown.append(state))
    qif.periodic_state(DRIVEN, h.BIASED, period=1.0, max_bond=16, dt=0.1).spectral_function(0.0)
    qif.steady_state(WEAK, h.BIASED, tol=1e-2).spectral_function(0.0)
    qif.equilibrium(WEAK, [h.WARM], tol=1e-2)
    assert len({name for name, _, _ in shown}) > 3
    assert all(0 <= done <= total for _, done, total in shown)
