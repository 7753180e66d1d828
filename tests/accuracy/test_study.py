"""The study on a toy problem, whose value is exact but for errors that are put in by hand."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import quimb_if as qif
from quimb_if.accuracy.axes import Axis, BondAxis, StepAxis
from quimb_if.accuracy.numerics import Numerics, Traits
from quimb_if.accuracy.solution import Output, Solution
from quimb_if.accuracy.study import Study
from quimb_if.common import report, warn

EXACT = np.array([1.0, -0.5])
VALUE = Output("the value", lambda solution: solution.value)


@dataclass(frozen=True)
class Toy:
    step_error: float = 0.1  # at no halvings; it has a second and a fourth order
    bond_error: float = 4.0  # times bond ** -2
    series_error: float = 0.0  # along an axis of its own, on which it halves
    stable_from: int = 0
    largest: float = np.inf  # bond that fits in memory
    leftover: float = 0.0
    traits: Traits = Traits()

    @property
    def axes(self):
        return [Series] * bool(self.series_error)

    def at(self, numerics):
        return self

    def product_size(self, numerics):
        return 0


class Series(Axis):
    name, limit = "series", "The series has no more terms"

    def error(self, numerics):
        return abs(self.runs.values(numerics) - self.runs.values(numerics.moved(self.name, -1)))

    def finer(self, numerics):
        return numerics.moved(self.name, 1) if numerics.rung(self.name) < 12 else None


class Formula(Solution):
    axes = StepAxis, BondAxis

    def __init__(self, problem, numerics, near=None):
        super().__init__(problem, numerics)
        bond, dt = numerics.bond or 8, 0.5**numerics.halvings
        if bond < problem.stable_from:
            raise ArithmeticError("unstable")
        if bond > problem.largest:
            raise MemoryError
        if problem.leftover:
            report(problem.leftover, "An iteration has stopped early")
        self.left_out = bond**-1.5
        error = problem.step_error * (dt**2 + dt**4 / 4) + problem.bond_error / bond**2
        self.value = EXACT * (1 + error + problem.series_error / 2 ** numerics.rung("series"))


def estimate(tol, cap=None, **toy):
    found = Study(Toy(**toy), Formula).estimate(VALUE, tol, cap=cap)
    return found, abs(found.value - EXACT)


@pytest.mark.parametrize("seed", range(20))
def test_the_error_covers_the_truth_and_meets_the_tolerance(seed):
    tol, step, bond = 10 ** np.random.default_rng(seed).uniform([-5, -3, -1], [-2, 0, 1])
    found, truth = estimate(tol, step_error=step, bond_error=bond)
    assert (truth <= found.error).all() and found.largest_error <= tol


def test_an_error_that_follows_the_model_is_not_much_overrated():
    found, truth = estimate(1e-4, step_error=0.0)
    assert found.largest_error < 1.5 * truth.max()
    assert found.numerics.bond == 256  # the first on which 4 / bond ** 2 meets the tolerance


def test_an_error_of_second_order_in_the_step_is_extrapolated_away():
    found, truth = estimate(1e-4, bond_error=0.0)
    assert truth.max() < 0.1 * 0.25**found.numerics.halvings / 10


def test_only_the_axis_that_is_off_is_refined():
    assert estimate(1e-5, step_error=0.0)[0].numerics.halvings == 1
    assert estimate(1e-5, bond_error=0.0)[0].numerics.bond == 64  # the first with two below it


def test_a_problem_brings_an_axis_of_its_own():
    found, truth = estimate(1e-3, series_error=0.1)
    assert (truth <= found.error).all() and found.largest_error <= 1e-3
    assert found.parts["series"] == pytest.approx(0.1 / 2 ** found.numerics.rung("series"))


def test_no_run_is_made_twice():
    made = []

    class Counted(Formula):
        def __init__(self, problem, numerics, near=None):
            super().__init__(problem, numerics)
            made.append(numerics)

    study = Study(Toy(), Counted)
    first = study.estimate(VALUE, 1e-4)
    count = len(made)
    assert study.estimate(VALUE, 1e-4).largest_error == first.largest_error
    assert count == len(made) == len(set(made))


def test_an_unstable_small_bond_is_passed_over():
    found, truth = estimate(1e-2, stable_from=64)
    assert found.numerics.bond == 256 and (truth <= found.error).all()


@pytest.mark.parametrize(
    "options, cause", [({"cap": 64}, "raise max_bond"), ({"largest": 64}, "not fit in memory")]
)
def test_a_tolerance_out_of_reach_warns_with_its_cause(options, cause):
    with pytest.warns(qif.ConvergenceWarning, match=cause):
        found, truth = estimate(1e-5, **options)
    assert 1e-5 < truth.max() <= found.largest_error < 2e-3


def test_a_ladder_too_short_to_show_its_error_is_not_returned():
    found, _ = estimate(1e-3, cap=2)
    with pytest.raises(qif.NotConverged) as failure:
        found.returned(False)
    assert np.array_equal(failure.value.result, found.value)


def test_what_an_iteration_reports_joins_the_error():
    found, _ = estimate(1e-3, leftover=4e-4)
    assert found.parts["solver"] == pytest.approx(4e-4) and 4e-4 < found.largest_error <= 1e-3


def test_a_note_without_a_size_leaves_the_error_unbounded():
    doubtful = replace(VALUE, read=lambda solution: warn("Who knows") or solution.value)
    assert "Who knows" in Study(Toy(), Formula).estimate(doubtful, 1e-3).failure


def test_the_tolerance_is_a_share_of_the_size():
    large = replace(VALUE, read=lambda solution: 1e6 * solution.value, size=1e6)
    found, usual = Study(Toy(), Formula).estimate(large, 1e-3), estimate(1e-3)[0]
    assert found.numerics == usual.numerics and np.allclose(found.error, 1e6 * usual.error)


def test_a_plain_run_has_no_error_and_warns_of_its_notes():
    with pytest.warns(qif.ConvergenceWarning, match="stopped early"):
        found = Study(Toy(leftover=0.1), Formula).read(VALUE, Numerics())
    assert found.error is None and found.value[0] == 1 + 0.125 + 4 / 64
