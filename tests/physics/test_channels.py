"""Measurements that select an outcome."""

import numpy as np
import pytest

import quimb_if as qif
from tests.helpers import gap

L = qif.Lorentzian


B = qif.Lead(L(1, 5), beta=2)


DOT = qif.AndersonImpurity(U=2)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 50])
def test_an_outcome_that_tells_nothing_changes_nothing(count):
    coin = qif.Channel.kraus([np.sqrt(0.5) * DOT.identity])
    run = {"initial": "up", "t_max": 1, "dt": 0.1, "max_bond": 32}
    result = qif.evolve(DOT, [B], channels=[(coin, 0.5)] * count, **run)
    assert result.cumulants(0)[-1, 1] > 0.1
    assert gap(result.cumulants(0), qif.evolve(DOT, [B], **run).cumulants(0)) < 1e-7
    assert result.trace_drift < 1e-10
    assert qif.correlator(DOT, [B], [], channels=[(coin, 0.5)] * count, **run) == pytest.approx(
        0.5**count, rel=1e-9, abs=0
    )
    later = {"initial": result, "t_max": 0.2, "dt": 0.1}
    with pytest.warns(qif.ConvergenceWarning, match="horizon"):
        assert qif.network(DOT, [B], **later).contract() == pytest.approx(1)


def test_an_impossible_outcome_is_still_refused():
    never = [(qif.Channel.kraus([DOT.n("down")]), 0.0)]
    with pytest.raises(ValueError, match="impossible outcome"):
        qif.evolve(DOT, [B], initial="up", t_max=0.2, dt=0.1, max_bond=8, channels=never)
