"""Bad input about bosons is refused by name."""

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h

DOT, J = qif.AndersonImpurity(2), qif.Ohmic(0.1, 3)


def bath(J=J, beta=2, operator=h.N_UP):
    return qif.BosonBath(J, beta=beta, couples_to=operator)


def quench(*leads):
    return qif.evolve(DOT, leads, initial="up", t_max=1)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: qif.Ohmic(-1, 3), "alpha must be zero or positive"),
        (lambda: qif.Ohmic(0.1, 3, s=0), "s must be positive"),
        (lambda: qif.Drude(0.1, 0), "cutoff must be positive"),
        (lambda: bath(beta=0), "no infinite temperature"),
        (lambda: bath(np.exp), "wrap a function as Band"),
        (lambda: bath(qif.Lorentzian(1, 1)), "thermal noise is infinite"),
        (lambda: bath(qif.Levels([-1], [1])), "positive frequencies"),
        (lambda: bath(operator=h.UP.T @ h.DOWN), "not Hermitian"),
        (lambda: quench(h.WARM, bath(operator=h.UP + h.UP.T)), r"leads\[1\] must be even"),
        (lambda: quench(bath(operator=np.eye(2))), "must be a 4x4 matrix"),
        (lambda: qif.steady_state(DOT, [bath()]), "needs a lead of fermions"),
        (lambda: qif.equilibrium(DOT, [bath(beta=1), h.WARM]), "differ in beta"),
        (lambda: qif.steady_state(DOT, [bath(), h.WARM], max_bond=8).noise(0), "no charge"),
        (lambda: qif.Impurity(["b"], 0, bosons={"b": 3}), "named like the flavour"),
        (lambda: qif.Impurity(["a"], 0, bosons={"b": 1}), "at least 2"),
        (lambda: qif.AndersonHolstein(0, 0, 1), "omega0 must be positive"),
        (lambda: DOT.b("b"), "gets modes by bosons="),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_too_many_baths_are_refused_before_they_start():
    baths = [bath(operator=np.diag(x)) for x in np.random.default_rng(0).normal(size=(7, 4))]
    with pytest.raises(MemoryError, match="fewer levels or baths"):
        qif.steady_state(DOT, [h.WARM, *baths], max_bond=64)


def test_an_operator_that_is_not_finite_is_refused_at_once():
    with pytest.raises(ValueError, match="couples_to must be finite"):
        qif.BosonBath(qif.Ohmic(0.1, 3), beta=1, couples_to=qif.ResonantLevel().n() * float("nan"))
