"""What quimb's users have set up, or pass along, does no harm."""

import cotengra as ctg
import pytest
import quimb.tensor as qtn

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap

DOT = qif.AndersonImpurity(U=3, eps=-1)
MPS = qif.influence_functional(h.WARM, 0.1, 4, max_bond=8)
FOUR = {"initial": "up", "t_max": 0.4, "dt": 0.1, "max_bond": 8, "merge": False}


def everything():
    result = qif.evolve(DOT, h.BIASED, max_state_bond=8, horizon=1, **FOUR)
    later = qif.network(DOT, h.BIASED, initial=result, t_max=0.1, dt=0.1, open_legs=["final"])
    paper = qif.influence_functional(h.WARM, 0.1, 3, max_bond=8, method="fishman-white")
    edited = (qif.compress(MPS, 6), MPS.canonicalize(1), paper)
    return [
        result.rho[-1],
        later.contract().data,
        qif.contract(later).data,
        qif.steady_state(DOT, h.BIASED, max_bond=8).rho,
        *(qif.evolve(DOT, [mps], initial="up").rho[-1] for mps in edited),
    ]


@pytest.mark.slow
def test_a_contraction_backend_of_the_users():
    expected = everything()
    with qtn.contract_backend("numpy"):
        assert gap(everything(), expected) < 1e-10
        assert qtn.get_contract_backend() == "numpy"


def test_an_optimiser_that_is_given_orders_a_compressed_contraction():
    tn, asked = qif.network(DOT, [MPS], initial="up"), []

    def optimize(inputs, *_, **__):
        asked.append(len(inputs))
        return qif.sweep_path(tn)

    assert tn.contract_compressed(optimize, max_bond=256) == pytest.approx(1, abs=1e-6)
    assert asked == [tn.num_tensors]
    with pytest.raises(KeyError, match="nonsense"):
        tn.contract_compressed("nonsense", max_bond=8)


def test_an_optimiser_with_a_memory_serves_every_contraction():
    optimize = ctg.RandomGreedyOptimizer(seed=0, parallel=False)
    found, expected = (
        qif.evolve(DOT, h.BIASED, max_state_bond=8, optimize=x, **FOUR) for x in (optimize, None)
    )
    assert gap(found.rho, expected.rho) < 1e-10
    assert optimize.best_ssa_path is None


def test_torch_conjugates_and_its_own_dtypes(tmp_path):
    torch = pytest.importorskip("torch")
    ours = MPS.copy()
    ours.apply_to_arrays(lambda x: torch.tensor(x.copy()))
    qif.save(ours.H, tmp_path / "conjugate")
    assert gap(qif.load(tmp_path / "conjugate")[1].data, MPS[1].data.conj()) == 0
    assert complex(qif.contract(qif.network(DOT, [ours.H], initial="up"))) == pytest.approx(1)
    found = qif.evolve(DOT, [ours], initial="up", dtype=torch.complex64)
    assert 1e-9 < gap(found.rho, qif.evolve(DOT, [MPS], initial="up").rho) < 1e-5
