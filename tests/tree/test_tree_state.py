"""The tree state by itself, on sites that stand for no physics, against plain arrays."""

import numpy as np
import pytest

from quimb_if.tensors.splitting import Truncation
from quimb_if.tree.layout import Layout
from quimb_if.tree.legs import Leg
from quimb_if.tree.operators import ControlledOp, Moves, SparseOp
from quimb_if.tree.sectors import product_state
from quimb_if.tree.workspace import Workspace
from tests.helpers import gap

SITES = 6
# Two states are neutral, and two carry an even charge, so that no fermionic sign arises.
CHARGES = np.array([0, 2, -2, 0])
LEGS = {f"x{k}": Leg(k, tuple((q, 1) for q in CHARGES.tolist()), 1) for k in range(SITES)}
LAYOUTS = {"one tensor": Layout(), "tree": Layout(Truncation(None, 1e-13))}


def start(layout, legs=LEGS):
    vectors = {name: np.eye(4 if leg.weight else 3)[0] for name, leg in legs.items()}
    state = product_state(64, legs, vectors, layout).adopted_by(Workspace(layout=layout))
    plain = np.zeros([len(x) for x in vectors.values()], complex)
    plain.flat[0] = 1
    return state, plain


def random_gate(rng, sites):
    """A unitary that keeps the charge of these sites, as an operator and as an array."""
    shape = (4,) * len(sites)
    total = sum(np.meshgrid(*[CHARGES] * len(sites), indexing="ij")).ravel()
    matrix = np.zeros((len(total),) * 2, complex)
    for mine in (np.flatnonzero(total == q) for q in set(total)):
        block = rng.normal(size=(len(mine), 2 * len(mine))).view(complex)
        matrix[np.ix_(mine, mine)] = np.linalg.qr(block)[0]
    where = np.nonzero(array := matrix.reshape(shape * 2))
    moves = {f"x{k}": Moves(where[n], where[n + len(sites)], (4, 4)) for n, k in enumerate(sites)}
    return SparseOp(array[where], moves), array


def applied(array, sites, plain):
    moved = np.tensordot(array, plain, (range(len(sites), array.ndim), sites))
    return np.moveaxis(moved, range(len(sites)), sites)


def circuit(rng, state, plain, places):
    for sites in places:
        operator, array = random_gate(rng, sites)
        state, plain = state.apply([operator]), applied(array, sites, plain)
    return state, plain


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", range(3))
def test_gates_on_any_sites_act_as_on_a_plain_array(layout, seed):
    rng = np.random.default_rng(seed)
    neighbours = [(k, k + 1) for k in rng.integers(SITES - 1, size=8).tolist()]
    state, plain = circuit(rng, *start(LAYOUTS[layout]), [*neighbours, (3,), (1, 4), (0, 2, 5)])
    assert gap(state.measure({})[0], plain.ravel()) < 1e-11
    assert state.norm() == pytest.approx(1)


def test_a_truncation_keeps_its_rank_and_counts_what_it_drops():
    rng, layout = np.random.default_rng(0), Layout(Truncation(None, 1e-13))
    state, plain = circuit(rng, *start(layout), [(0, 1), (2, 3), (4, 5), (1, 2), (3, 4), (2, 3)])
    rank = state.max_bond - 2
    smaller = state.adopted_by(Workspace(layout=Layout(Truncation(rank, 0.0)))).truncate()
    lost = np.linalg.norm(smaller.measure({})[0] - plain.ravel()) ** 2
    assert smaller.max_bond <= rank
    assert 0 < lost == pytest.approx(smaller.discarded_weight, rel=0.05)


def test_a_state_moves_between_layouts_unchanged():
    rng = np.random.default_rng(1)
    state, plain = circuit(rng, *start(Layout()), [(0, 1), (1, 2), (2, 5), (3, 4)])
    for layout in (LAYOUTS["tree"], Layout()):
        state = state.adopted_by(Workspace(layout=layout))
        assert state.is_whole == (layout.truncation is None)
        assert gap(state.measure({})[0], plain.ravel()) < 1e-11


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("control", [0, 3])
def test_a_neutral_leg_follows_the_leg_that_controls_it(layout, control):
    rng = np.random.default_rng(2)
    state, plain = circuit(rng, *start(LAYOUTS[layout], LEGS | {"n": Leg(0)}), [(0, 1), (1, 3)])
    matrices, row = rng.normal(size=(4, 3, 3)) + 0j, rng.normal(size=3)
    state = state.apply([ControlledOp("n", (f"x{control}",), np.arange(4), matrices)])
    array = np.einsum("xy,xab->xayb", np.eye(4), matrices)
    expected = applied(array, (control, SITES), plain) @ row
    assert gap(state.measure({}, {"n": row})[0], expected.ravel()) < 1e-11
