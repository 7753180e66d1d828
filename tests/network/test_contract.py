"""`quimb_if.contract` against the dense contraction of the same edited network."""

import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_if as qif
from quimb_if.networks.tn import Network
from tests import helpers as h
from tests.helpers import gap
from tests.physics.exact import Bath, Exact

DOT = h.dot_of(h.anderson(flip=0.3))
PAIR = [(DOT.ddag("up"), 0.1), (DOT.d("up"), 0.4)]


def functionals(count=2, steps=5, bond=4, **options):
    return [
        qif.influence_functional(x, 0.1, steps, max_bond=bond, **options) for x in h.BIASED[:count]
    ]


def random_tensor(seed, inds, tags=()):
    shape = [4 if ix[:3] in ("ket", "bra") else 3 for ix in inds]
    return qtn.Tensor(np.random.default_rng(seed).normal(size=[*shape, 2]) @ [1, 1j], inds, tags)


def cut(m):
    return [f"{side}{m}_{way}" for way in ("in", "out") for side in ("ket", "bra")]


def network(leads, **options):
    return qif.network(DOT, leads, **({"initial": "up"} | options))


def with_a_swapped_gate(leads):
    tn = network(leads, operators=PAIR)
    tn["GATE", "LATE", "STEP2"].modify(
        data=qif.Channel.kraus([h.exact_half_step(h.MIXING, 1)]).array
    )
    return tn


def on_the_ket_alone(leads):
    tn = network(leads, open_legs=["final"])
    tn["GATE", "EARLY", "STEP2"].reindex_({"ket2": "ket_own"})
    return random_tensor(3, ["ket_own", "ket2"]) & tn


def gate_on(tn):
    site = tn["IF", "STEP1", "FLAVOUR_up", "LEAD0"]
    site.reindex_({"if_up_0_1": "own"})
    return tn & qtn.Tensor(np.diag(np.linspace(1, 2, 16)), ["own", "if_up_0_1"])


EDITS = {
    "operators": lambda leads: network(leads, operators=PAIR),
    "dynamical map": lambda leads: network(leads, initial=None, open_legs=["initial", "final"]),
    "process tensor": lambda leads: network(leads, open_legs=[0.2, "final"], operators=PAIR),
    "cut at both ends": lambda leads: (
        network(leads, open_legs=[0, 0.5, "final"]) & random_tensor(0, cut(5))
    ),
    "any tensor": lambda leads: random_tensor(0, cut(2)) & network(leads, open_legs=[0.2, "final"]),
    "a memory of one's own": lambda leads: (
        network(leads, open_legs=[0.1, 0.3])
        & random_tensor(1, [*cut(1), "memory"])
        & random_tensor(2, [*cut(3), "memory", "outcome"])
    ),
    "swapped gate": with_a_swapped_gate,
    "on the ket alone": on_the_ket_alone,
    "on a functional": lambda leads: gate_on(network(leads, open_legs=["final"], t_max=0.3)),
    "shorter": lambda leads: network(leads, t_max=0.3, operators=[(h.N_UP, 0.2)]),
    "scaled": lambda leads: (2j * network(leads, operators=PAIR)).equalize_norms(1.0),
    "zero": lambda leads: network(leads, operators=[(h.UP, 0.2), (h.UP, 0.2)], open_legs=["final"]),
}


@pytest.fixture
def never_dense(monkeypatch):
    def contract(tn, **options):
        with monkeypatch.context() as patch:
            patch.setattr(Network, "_checked_path", lambda self: pytest.fail("went dense"))
            return qif.contract(tn, **options)

    return contract


@pytest.mark.slow
@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("count", [1, 2])
def test_it_gives_what_the_dense_contraction_gives(edit, count, never_dense):
    tn = EDITS[edit](functionals(count))
    expected = tn.contract()
    for options in ({}, {"state_cutoff": 1e-13}):
        found = never_dense(tn, **options)
        assert getattr(found, "inds", None) == getattr(expected, "inds", None)
        assert gap(getattr(found, "data", found), getattr(expected, "data", expected)) < 1e-10


@pytest.mark.slow
def test_single_precision_a_correlated_start_and_the_other_builder(never_dense):
    state = qif.steady_state(DOT, h.BIASED, max_bond=8)
    for tn, bound in (
        (network([x.astype("complex64") for x in functionals()], operators=PAIR), 1e-5),
        (network(h.BIASED, initial=state, operators=PAIR, t_max=0.5, dt=0.1), 1e-10),
        (network(functionals(method="fishman-white"), operators=PAIR, t_max=0.4), 1e-10),
    ):
        assert abs(never_dense(tn) - tn.contract()) < bound


@pytest.mark.slow
def test_what_has_been_rewired_is_contracted_densely():
    tn = network(functionals(), operators=PAIR)
    sign = tn["SIGN", "STEP2"][0]
    sign.modify(data=abs(sign.data))
    assert qif.contract(tn) == pytest.approx(tn.contract(), abs=1e-14)
    large = network(functionals(bond=256), operators=PAIR)
    large["PORT", "STEP2"][0].modify(apply=lambda x: x.swapaxes(1, 2))
    with pytest.raises(MemoryError, match="PORT.*has been changed"):
        qif.contract(large)
    with pytest.raises(ValueError, match="STEP tags"):
        qif.contract(qtn.MPS_rand_state(3, 2))


@pytest.mark.slow
@pytest.mark.parametrize("rank", [4, 8])
def test_a_truncated_contraction_is_as_good_as_evolve(rank):
    leads = functionals(steps=20, bond=8)
    tn = network(leads, open_legs=["final"])
    exact = qif.evolve(DOT, leads, initial="up").rho[-1]
    allowed = gap(qif.evolve(DOT, leads, initial="up", max_state_bond=rank).rho[-1], exact)
    for found in (qif.contract(tn, max_state_bond=rank), tn.contract_compressed(max_bond=rank)):
        assert 1e-9 < gap(found.data / found.data.trace(), exact) < 2 * allowed


@pytest.mark.slow
def test_four_functionals_of_bond_64_with_a_tensor_of_ones_own():
    dot, leads = qif.AndersonImpurity(U=3, eps=-1), functionals(steps=12, bond=64)
    pair, channel = [(dot.d("up"), 1.1), (dot.ddag("up"), 0.2)], qif.Channel.measure(dot.sx())
    tn = qif.network(dot, leads, initial="up", operators=pair, open_legs=[0.6])
    expected = qif.correlator(dot, leads, pair, initial="up", channels=[(channel, 0.6)])
    assert (
        abs(qif.contract(qtn.Tensor(channel.array, cut(6)) & tn) - expected) < 1e-4 < abs(expected)
    )


@pytest.mark.slow
def test_three_orbitals_meet_the_exact_circuit(never_dense):
    atom, bath = (
        qif.Kanamori(2.0, 0.4, orbitals=3, eps=-1.5),
        Bath([0.3], [0.6], flavours=(0, 3, 4)),
    )
    exact = Exact(np.asarray(atom.hamiltonian()), [bath], np.diag(np.eye(64)[0b100001]))
    circuit, pairs = exact.circuit(0.1, 3), [(atom.ddag("a_up"), 3), (atom.d("a_up"), 1)]
    options = {"initial": "a_up+c_down", "t_max": 0.3, "dt": 0.1, "max_bond": 4}
    tn = qif.network(
        atom,
        [h.lead_of(bath, atom.flavours)],
        operators=[(x, 0.1 * m) for x, m in pairs],
        **options,
    )
    expected = exact.product([(x, circuit[m]) for x, m in pairs])
    assert abs(never_dense(tn, state_cutoff=1e-7) - expected) < 1e-5 < abs(expected)
