"""An input at either end of its range gives a value within its error."""

import numpy as np
import pytest

import quimb_if as qif
from tests.physics import extremes

may_miss_tol = pytest.mark.filterwarnings("ignore:tol=.* was not reached")


def within(found, truth, at_most):
    value, error = found
    return np.all(abs(value - truth) <= error) and np.max(error) < at_most


def test_a_very_hot_spin_follows_curies_law():
    dot, beta = qif.AndersonImpurity(U=4.0, eps=-1.0), 1e-4
    state = qif.equilibrium(dot, [qif.Lead(qif.Levels([-1, 0.5], [0.5, 0.4]), beta=beta)])
    weights = np.exp(-beta * np.array([0, -1, -1, 2]))
    curie = beta / 2 * weights[1] / weights.sum()
    found = state.susceptibility(0, dot.sz(), return_error=True)
    assert within(found, curie, 1e-3 * curie)


ENDS = [
    extremes.Case("width, a level in equilibrium", 1e6, 0),
    extremes.Case("width, a level in equilibrium", 1e6, 2),
    extremes.Case("beta, a biased level", 1e-3, 0),
    extremes.Case("gamma, a biased level", 1e-6, 0),
    extremes.Case("gamma, a biased level", 48.2, 5076),  # a conductance that stalls for one bond
    extremes.Case("duration, a dot's quench", 1e-3, 0),
    extremes.Case("duration, a free chain", 1e-3, 0),
    extremes.Case("U, a wide Kondo dot", 2.8, 288421214),  # cold, but with no slow scale
    extremes.Case("U, a wide Kondo dot", 3.3, 0),
    extremes.Case("period, a shaken level", 1e-2, 0),
    extremes.Case("cutoff, Drude's dephasing", 1e-3, 0),
    extremes.Case("points, two times", 3, 0),
    extremes.Case("points, times of levels", 5, 0),
    extremes.Case("noise, frequencies of a band", 1e-2, 0),
]


@pytest.mark.slow
@may_miss_tol
@pytest.mark.parametrize("case", ENDS, ids=lambda x: f"{x.family} = {x.value:g}")
def test_an_input_at_the_end_of_its_range_is_within_its_error(case):
    assert case.run()[0] <= 1
