import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap

DOT = qif.AndersonImpurity(U=3)


def run(dot=DOT, initial="up", **options):
    return qif.evolve(
        dot, [h.WARM], initial=initial, **({"t_max": 0.4, "dt": 0.1, "max_bond": 8} | options)
    )


def test_the_basis_is_empty_up_down_double():
    assert gap(DOT.ddag("up") @ DOT.ddag("down") @ np.eye(4)[0], np.eye(4)[3]) == 0
    dot = qif.AndersonImpurity(U=3, eps=0.5, field=0.4)
    assert gap(dot.hamiltonian(), np.diag([0, 0.3, 0.7, 4])) < 1e-15


def test_eps_follows_a_driven_repulsion():
    assert (
        gap(qif.AndersonImpurity(U=lambda t: 4 * t).hamiltonian(0.5), np.diag([0, -1, -1, 0])) == 0
    )


def test_operators_anticommute_and_spins_rotate():
    m = qif.Kanamori(1, 0.1)
    for a in m.flavours:
        for b in m.flavours:
            assert gap(m.d(a) @ m.ddag(b) + m.ddag(b) @ m.d(a), (a == b) * np.eye(16)) == 0
    assert gap(m.sx("b") @ m.sy("b") - m.sy("b") @ m.sx("b"), 1j * m.sz("b")) == 0


def test_a_number_is_a_multiple_of_the_identity():
    n = DOT.n("up")
    assert gap((n - 0.5) @ (0.5 - n), -np.eye(4) / 4) == 0
    assert gap(np.eye(4) @ n + np.float64(2) * n / 4 - np.eye(4), 1.5 * h.N_UP - np.eye(4)) == 0
    with pytest.raises(TypeError, match="with @"):
        n * n


def test_a_drive_may_be_a_function_a_list_or_matrices():
    values = 3 + np.sin(0.1 * (np.arange(4) + 0.5))
    expected = run(qif.AndersonImpurity(U=lambda t: 3 + np.sin(t), eps=-1)).rho
    assert gap(run(qif.AndersonImpurity(U=values, eps=-1)).rho, expected) < 1e-14
    assert (
        gap(run(qif.Impurity(DOT.flavours, [h.anderson(u) for u in values])).rho, expected) < 1e-14
    )


def test_a_name_a_ket_and_a_matrix_are_one_state():
    for state in ([0, 0, 0, 1j], np.diag([0, 0, 0, 1]), "down+up", "full"):
        assert gap(run(initial=state).rho, run(initial="double").rho) == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qif.Impurity(["a", "b"], lambda m: m.ddag("a") @ m.d("b")), "not Hermitian"),
        (lambda: qif.Impurity(["a"], lambda m: m.d("a") + m.ddag("a")), "parity"),
        (lambda: qif.Impurity(["a", "a"], 0), "repeat"),
        (lambda: qif.Impurity(["a"], np.eye(4)), "2x2"),
        (lambda: qif.AndersonImpurity(U=np.nan), "U must be finite"),
        (lambda: qif.AndersonImpurity(U=1j), "U must be real"),
        (lambda: run(qif.AndersonImpurity(U=lambda t: np.nan)), "U\\(t\\) must be finite"),
        (lambda: run(qif.AndersonImpurity(U=[1, 2])), "2 values.*4 steps"),
        (lambda: DOT.n("left"), "one of \\['up', 'down'\\]"),
        (lambda: qif.ResonantLevel().sx(), "named 'up'"),
        (lambda: qif.DoubleDot(U=1, spin=False), "is V"),
        (lambda: run(initial="sideways"), "names no state"),
        (lambda: run(initial=[1, 1, 0, 0]), "normalise"),
        (lambda: run(initial=np.array([1, 1, 0, 0]) / np.sqrt(2)), "parity"),
        (lambda: run(initial=np.diag([1.5, -0.5, 0, 0])), "negative eigenvalue"),
        (lambda: run(initial=np.eye(4, k=3) + np.eye(4) / 4), "not Hermitian"),
        (lambda: qif.Channel.kraus([DOT.d("up") + 1]), "even or odd"),
        (lambda: qif.Channel.kraus(DOT.n("up")), "list of operators"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_parameter_with_a_default_is_the_time_only_if_it_is_named_t():
    driven = qif.Impurity(["up", "down"], lambda m, t=0.0: 2 * np.cos(t) * m.sx())
    found = qif.evolve(driven, [], initial="up", times=[2.0], tol=1e-5)
    assert found.expect(driven.sz())[0] == pytest.approx(np.cos(2 * np.sin(2)) / 2, abs=1e-4)
    fixed = qif.Impurity(["up", "down"], lambda m, U=3.0: U * m.n("up") @ m.n("down"))
    assert np.asarray(fixed.hamiltonian(7.0))[3, 3] == 3


def test_tensors_give_the_kanamori_interaction():
    U, J, orbital = 3.0, 0.4, np.zeros((2,) * 4)
    for a, b in np.ndindex(2, 2):
        orbital[a, b, b, a] = orbital[a, a, b, b] = J
        orbital[a, b, a, b] = U if a == b else U - 2 * J
    spins = np.einsum("ac,bd->abcd", np.eye(2), np.eye(2))
    expected, h = qif.Kanamori(U, J, eps=0.0), np.zeros((4, 4), complex)
    h[0, 2], h[2, 0] = 0.3j, -0.3j
    hop = 0.3j * expected.ddag("a_up") @ expected.d("b_up")
    found = qif.Impurity.from_tensors(expected.flavours, h, np.kron(orbital, spins))
    assert abs(np.asarray(found.hamiltonian() - expected.hamiltonian() - hop - hop.H)).max() < 1e-12
    for given, message in (
        ((h, orbital), "axes of length 4"),
        ((1j * h, 0 * np.kron(orbital, spins)), "Hermitian"),
    ):
        with pytest.raises(ValueError, match=message):
            qif.Impurity.from_tensors(expected.flavours, *given)
