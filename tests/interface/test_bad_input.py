"""Bad arguments get an error that names them."""

import pytest

import quimb_if as qif
from tests import helpers as h

L = qif.Lorentzian


B = qif.Lead(L(1, 5), beta=2)


DOT = qif.AndersonImpurity(U=2)


def test_input_that_would_fail_deep_inside_is_named():
    with pytest.raises(ValueError, match="raise max_bond"):
        qif.steady_state(DOT, [B, B], max_bond=16).noise(0, max_bond=1)
    lead = qif.Lead(B.band, beta=2, coupling=lambda t: 1e200)
    with pytest.raises(ValueError, match=r"coupling\(t\).*other units"):
        qif.evolve(DOT, [lead], initial="up", t_max=1)


DOPED = qif.AndersonImpurity(U=3, eps=-1)


RUN = {"initial": "up", "t_max": 2, "dt": 0.05, "max_bond": 32}


@pytest.mark.parametrize(
    "call, name",
    [
        (lambda: qif.Lead(h.WARM.band, beta=1, coupling=1e200), "coupling"),
        (lambda: qif.Chain(1, 1, 10**9), "length"),
        (lambda: qif.network(DOPED, [h.WARM], open_legs=3, **RUN), "open_legs"),
        (lambda: qif.sweep_path(None), "network"),
        (lambda: qif.evolve(DOPED, [h.WARM], backend="x", **RUN), "backend"),
        (lambda: qif.evolve(DOPED, [h.WARM], initial="up", times=[0]), "t_max"),
    ],
)
def test_bad_arguments_are_named(call, name):
    with pytest.raises((TypeError, ValueError), match=name):
        call()
