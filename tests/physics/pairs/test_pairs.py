"""A quick slice of benchmarks/pairs.py, with each value of each feature at least once."""

import pytest

from tests.physics.pairs import bosons
from tests.physics.pairs.cases import FEATURES, Case
from tests.physics.pairs.trial import Trial

SLICE = [
    ("driven", "product", "one", "lossy", "energy", "levels"),
    ("very weak", "loaded", "paired", "selected", "rho", "damped"),
    ("plain", "selected", "driven", "measured", "current", "levels"),
    ("unlike", "result", "one", "selected", "cumulants", "levels"),
    ("shared", "steady", "one", "reset", "correlator", "damped"),
    ("tilted", "product", "two", "none", "two times", "damped"),
    ("superconducting", "product", "two", "none", "heat", "levels"),
    ("plain", "product", "three", "none", "rho", "damped"),
    ("unlike", "product", "four", "none", "current", "levels"),
    ("unlike", "steady", "two", "none", "steady rho", "free"),
    ("very weak", "loaded", "one", "none", "steady current", "free"),
    ("plain", "steady", "one", "none", "steady heat", "free"),
    ("shared", "steady", "two", "none", "green", "damped"),
    ("plain", "loaded", "paired", "none", "lesser", "damped"),
    ("very weak", "steady", "one", "none", "conductance", "free"),
    ("unlike", "steady", "one", "none", "linear response", "free"),
    ("unlike", "steady", "two", "none", "noise", "damped"),
    ("driven", "steady", "two", "none", "noise", "damped"),
    ("tilted", "product", "one", "none", "rho", "levels"),
    ("junction", "loaded", "two", "jumps", "many times", "levels"),
    ("two-time", "loaded", "one", "measured", "current", "levels"),
    ("junction", "steady", "two", "none", "steady current", "free"),
    ("shared", "periodic", "two", "jumps", "current", "damped"),
    ("plain", "steady", "two", "jumps", "lesser", "damped"),
    ("plain", "steady", "one", "jumps", "noise spectrum", "free"),
    ("unlike", "steady", "two", "none", "cross noise", "damped"),
    ("tilted", "loaded", "two", "jumps", "susceptibility", "damped"),
    ("plain", "loaded", "one", "none", "bias sweep", "free"),
    ("driven", "loaded", "one", "none", "mean current", "damped"),
    ("plain", "periodic", "one", "jumps", "mean heat", "free"),
    ("plain", "periodic", "one", "none", "mean spectrum", "damped"),
]


def test_the_slice_has_every_feature():
    assert [set(values) for values in zip(*SLICE)][:-1] == list(map(set, FEATURES.values()))


@pytest.mark.slow
@pytest.mark.parametrize("features", SLICE, ids=", ".join)
def test_a_case_is_right_within_its_error_or_is_refused_by_name(features):
    case = Case(*features, seed=SLICE.index(features))
    if (outcome := Trial(case).run()) is None:
        assert case.refusal
    else:
        assert outcome.true_error <= 2 * outcome.error and not outcome.warned


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, features",
    [
        ("mode", ("very weak", "loaded", "one", "jumps", "steady rho", "damped")),
        ("bath", ("plain", "loaded", "one", "jumps", "susceptibility", "damped")),
        ("bath on n", ("plain", "steady", "one", "jumps", "steady rho", "damped")),
        ("bath", ("plain", "result", "one", "none", "current", "damped")),
    ],
    ids=str,
)
def test_a_case_with_bosons_is_right_within_its_error(kind, features):
    outcome = bosons.Trial(bosons.Case(kind, Case(*features, seed=0))).run()
    assert outcome.true_error <= outcome.error and not outcome.warned
