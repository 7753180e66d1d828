"""Input that is too large, or that means something else than it seems to, is refused at once."""

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap

DOT, MILLION = qif.AndersonImpurity(U=2.0, eps=-0.7), np.linspace(-1, 1, 10**6)
TOO_LARGE = {
    "beta": lambda: qif.equilibrium(DOT, [qif.Lead(h.WARM.band, beta=1e4)]),
    "period": lambda: qif.periodic_state(qif.ResonantLevel(0.3), [h.WARM], period=1e6),
    "run": lambda: qif.evolve(DOT, [h.WARM], initial="up", t_max=1e8),
    "levels": lambda: qif.AndersonHolstein(0, 1.0, 0.1, levels=300),
    "omega": lambda: qif.steady_state(DOT, [h.WARM], max_bond=8).spectral_function(MILLION),
    "tau": lambda: qif.equilibrium(DOT, [h.WARM], tol=0.1).green_tau(1 + MILLION),
    "omega_n": lambda: qif.Matsubara(np.arange(1.0, 2e6, 2), MILLION - 1j),
    "points": lambda: qif.Tabulated(MILLION, 1 + MILLION),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_what_passes_a_limit_is_refused_with_its_name_and_a_cure(name):
    with pytest.raises(ValueError, match=f"{name}.*beyond the limit of [0-9,]+: [a-z]"):
        TOO_LARGE[name]()


def test_a_file_of_a_million_rows_is_refused(tmp_path):
    (tmp_path / "gamma.dat").write_text("0.1 0.2\n" * 10**6)
    with pytest.raises(ValueError, match="gamma.dat.*beyond the limit"):
        qif.Tabulated.from_file(tmp_path / "gamma.dat", quantity="gamma")


def test_kanamoris_levels_may_be_given_by_orbital():
    split, even = qif.Kanamori(2, 0.3, eps={"a": -2, "b": -2.5}), qif.Kanamori(2, 0.3, eps=-2)
    expected = even.hamiltonian() - 0.5 * (even.n("b_up") + even.n("b_down"))
    assert gap(split.hamiltonian(), expected) < 1e-12
    with pytest.raises(ValueError, match="eps is a list.*eps={'a': -2.0"):
        qif.Kanamori(2, 0.3, eps=[-2, -2.5])


@pytest.mark.parametrize("name", ["x.h5", "x.json", "x.pkl"])
def test_a_suffix_that_promises_another_format_is_refused(name, tmp_path):
    with pytest.raises(ValueError, match=r"\.npz"):
        qif.save(qif.influence_functional(h.WARM, 0.1, 2, max_bond=4), tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_jumps_alone_are_not_said_to_have_no_unique_state():
    level = qif.ResonantLevel(np.cos)
    leaky = level.with_jumps([level.d("d"), 0.5 * level.ddag("d")])
    with pytest.raises(ValueError, match="needs a coupled lead of fermions: use evolve"):
        qif.periodic_state(leaky, [], period=2 * np.pi)


def test_an_operator_of_qutip_is_not_taken_for_a_function_of_time():
    class Qobj:
        def full(self):
            return h.UP

        def __call__(self, other):
            raise TypeError("It acts on states only.")

    with pytest.raises((TypeError, ValueError), match=r"jumps\[0\].*full"):
        DOT.with_jumps([Qobj()])


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_a_damped_mode_uses_nothing_that_scipy_has_deprecated():
    molecule = qif.AndersonHolstein(0.0, 1.0, 0.3, spin=False, levels=5)
    damped = molecule.with_jumps([0.3 * molecule.b("b")])
    result = qif.evolve(damped, [], initial="empty", t_max=0.2, dt=0.1)
    assert result.populations[-1, 0] == pytest.approx(1)
