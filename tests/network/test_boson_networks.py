"""A bath of bosons and a mode in the user's own networks."""

import pickle

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap

DOT, MOLECULE = h.dot_of(h.MIXING), qif.AndersonHolstein(0, 2, 0.1, eps=0.3, spin=False, levels=4)
BATH = qif.BosonBath(qif.Ohmic(0.3, 3), beta=2, couples_to=DOT.sx())
OTHER = qif.BosonBath(qif.Drude(0.2, 2), beta=np.inf, couples_to=DOT.n("up"))
ON_MODE = qif.BosonBath(qif.Ohmic(0.05, 3), beta=2, couples_to=MOLECULE.b("b") + MOLECULE.bdag("b"))
MPS = qif.influence_functional(BATH, 0.1, 4, max_bond=8)
RUN = {"initial": "empty", "t_max": 0.4, "dt": 0.1, "max_bond": 6}


@pytest.mark.slow
@pytest.mark.parametrize(
    "dot, leads",
    [
        (DOT, [BATH]),
        (DOT, [BATH, h.WARM, OTHER]),
        (MOLECULE, [h.WARM]),
        (MOLECULE, [h.WARM, ON_MODE]),
    ],
)
def test_the_network_gives_what_evolve_does(dot, leads):
    tn, expected = (
        qif.network(dot, leads, open_legs=["final"], **RUN),
        qif.evolve(dot, leads, **RUN),
    )
    for rho in (tn.contract().data, qif.contract(tn).data):
        assert gap(rho / np.trace(rho), expected.rho[-1]) < 1e-6


def test_a_functional_is_an_mps_like_any_other(tmp_path):
    qif.save(MPS, tmp_path / "bath")
    expected = qif.evolve(DOT, [BATH], **RUN | {"max_bond": 8}).rho
    for mps in (
        MPS,
        MPS.canonicalize(1),
        qif.compress(MPS, 8),
        pickle.loads(pickle.dumps(MPS)),
        qif.load(tmp_path / "bath"),
    ):
        assert gap(qif.evolve(DOT, [mps], initial="empty").rho, expected) < 1e-6
        gates = qif.gates(DOT, [mps], initial="empty", open_legs=["final"])
        assert gap((gates & mps.on("bosons", 0)).contract().data, expected[-1]) < 1e-6


def test_a_drawing_gives_the_bath_a_row():
    without, beside = (
        qif.draw(qif.network(DOT, [h.WARM, *baths], **RUN)).get_yticklabels()
        for baths in ([], [BATH])
    )
    assert len(beside) == len(without) + 1 and any("bosons" in x.get_text() for x in beside)


def test_a_mode_of_the_impurity_carries_over_into_a_continued_network():
    first = qif.evolve(MOLECULE, [h.WARM, ON_MODE], horizon=1, **RUN)
    later = {"initial": first, "t_max": 0.2, "dt": 0.1}
    tn = qif.network(MOLECULE, [h.WARM, ON_MODE], open_legs=["final"], **later)
    assert (
        gap(qif.contract(tn).data, qif.evolve(MOLECULE, [h.WARM, ON_MODE], **later).rho[-1]) < 1e-6
    )
