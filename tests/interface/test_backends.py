"""Other array libraries, and single precision."""

import pytest

import quimb_if as qif
from quimb_if.solvers.stationary import system
from tests import helpers as h
from tests.helpers import gap

DOT = qif.AndersonImpurity(U=3, eps=-1)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numpy", "jax", "torch", "cupy"])
def test_steady_states_on_other_arrays(backend):
    pytest.importorskip(backend)
    expected = qif.steady_state(DOT, h.BIASED, max_bond=16)
    found = qif.steady_state(DOT, h.BIASED, max_bond=16, backend=backend, dtype="complex64")
    assert gap(found.rho, expected.rho) < 1e-7
    assert found.green(0.3) == pytest.approx(expected.green(0.3), abs=1e-3)
    controlled = qif.steady_state(DOT, h.BIASED, tol=1e-2, backend=backend)
    controlled.conductance()
    assert {x.model.arrays.backend for x in controlled._study.solutions.values()} == {backend}


def test_single_precision_stays_single(monkeypatch):
    cycle, seen = system.gmres_cycle, set()

    def watched(step, unit, *options):
        seen.update(x.dtype.name for x in step(unit))
        return cycle(step, unit, *options)

    expected = qif.steady_state(DOT, h.BIASED, max_bond=96).green(0.3)
    monkeypatch.setattr(system, "gmres_cycle", watched)
    found = qif.steady_state(DOT, h.BIASED, max_bond=96, dtype="complex64").green(0.3)
    assert seen == {"complex64"}
    assert found == pytest.approx(expected, abs=1e-4)
