"""Tags, edits, contraction order, backends and pictures."""

import numpy as np
import pytest
import quimb.tensor as qtn
from autoray import do

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap

DOT = qif.AndersonImpurity(U=3, eps=-1)


def functionals(steps=6, bond=8):
    return [qif.influence_functional(lead, 0.1, steps, max_bond=bond) for lead in h.BIASED]


def test_the_documented_tags_and_indices():
    operators = [(DOT.ddag("up"), 0.1), (DOT.d("up"), 0.3)]
    tn = qif.network(DOT, functionals(), initial="up", operators=operators, open_legs=["final"])
    site = tn["IF", "STEP2", "FLAVOUR_down", "LEAD1"]
    assert site.inds == ("bond_down_1_2", "bond_down_1_3", "if_down_1_2")
    assert tn["GATE", "EARLY", "STEP2"].inds == ("ket2_early", "bra2_early", "ket2", "bra2")
    assert tn["GATE", "LATE", "STEP1"].inds == ("ket2", "bra2", "ket1_late", "bra1_late")
    assert set(tn["OP0"].tags) == {"OPERATOR", "OP0", "BRA", "STEP1"}
    assert tn["INITIAL"].inds == ("ket0", "bra0")
    assert tn.outer_inds() == ("ket", "bra")


def test_a_swapped_gate_that_mixes_flavours_keeps_the_signs():
    leads = functionals()
    tn = qif.network(DOT, leads, initial="up", open_legs=["final"])
    u = h.exact_half_step(h.MIXING, 0.1)
    for tensor in tn["GATE", "STEP3"]:
        tensor.modify(data=qif.Channel.kraus([u]).array)
    driven = qif.Impurity(DOT.flavours, [h.MIXING if m == 3 else h.anderson() for m in range(6)])
    assert gap(tn.contract().data, qif.evolve(driven, leads, initial="up").rho[-1]) < 1e-12


@pytest.mark.slow
def test_the_default_order_is_a_sweep_whatever_is_done_to_the_network():
    """At this size quimb's own default costs 20,000 sweeps."""
    leads = functionals(steps=100, bond=32)
    gates = qif.gates(DOT, leads, initial="up", open_legs=[5.0])
    copies = [mps.on(s, k) for k, mps in enumerate(leads) for s in ("up", "down")]
    own = qtn.Tensor(
        qif.Channel.reset(DOT, "down").array, ["ket50_in", "bra50_in", "ket50_out", "bra50_out"]
    )
    joined = (gates & copies[0] & copies[1]) | copies[2] | copies[3] | own
    bond = leads[0].max_bond()
    sweep = 100 * 4 * 64 * bond**5
    assert joined.contraction_cost() < 3 * sweep
    assert joined.copy().contraction_width() < np.log2(64 * bond**4)
    # quimb's own classes are left as they are, so on their right a network becomes a plain one.
    assert type(own & gates) is type(own | gates) is qtn.TensorNetwork
    assert qtn.Tensor.__and__.__code__.co_filename == qtn.tensor_core.__file__
    plain = qtn.TensorNetwork(joined.tensors)
    assert plain.contraction_cost(qif.sweep_path(plain)) < 3 * sweep


def test_other_ways_to_contract_agree():
    tn = qif.network(DOT, functionals(bond=4), initial="up", operators=[(DOT.n("up"), 0.6)])
    expected = tn.contract()
    assert tn.contract(optimize="greedy") == pytest.approx(expected)
    assert tn ^ all == pytest.approx(expected)
    assert tn.contract_compressed(max_bond=64) == pytest.approx(expected)
    assert tn.contract(max_bond=64) == pytest.approx(expected)
    assert tn.copy().contract_().contract() == pytest.approx(expected)
    greedy = qif.evolve(DOT, functionals(bond=4)[:1], initial="up", optimize="greedy")
    assert gap(greedy.rho, qif.evolve(DOT, functionals(bond=4)[:1], initial="up").rho) < 1e-14


def test_a_shorter_run_closes_the_rest_of_the_functional():
    leads = [qif.influence_functional(h.WARM, 0.1, 6, max_bond=64, method="fishman-white")]
    tn = qif.network(DOT, leads, initial="up", t_max=0.3, open_legs=["final"])
    assert gap(tn.contract().data, qif.evolve(DOT, leads, initial="up").rho[3]) < 1e-6


@pytest.mark.slow
def test_a_dense_contraction_too_large_for_memory_is_refused():
    with pytest.raises(MemoryError, match="evolve or correlator"):
        qif.network(DOT, functionals(bond=256), initial="up").contract()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"operators": [(h.N_UP, 0.25)]}, "off the grid"),
        ({"operators": [(h.N_UP, 0.9)]}, "outside the run"),
        ({"operators": [(h.N_UP, t) for t in (0.5, 0.1, 0.4)]}, "Keldysh contour"),
        ({"operators": (h.N_UP, 0.2)}, "list of pairs"),
        ({"operators": [(np.eye(2), 0.2)]}, "4x4"),
        ({"operators": [(h.N_UP + h.UP, 0.2)]}, "correlator"),
        ({"open_legs": ["last"]}, "'final'"),
        ({"open_legs": ["initial"]}, "either initial="),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qif.network(DOT, functionals(), initial="up", **options)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["numpy", "jax", "torch", "cupy"])
@pytest.mark.parametrize(("count", "options"), [(1, {}), (2, {}), (2, {"max_state_bond": 64})])
def test_other_arrays_and_single_precision(backend, count, options):
    pytest.importorskip(backend)
    dot = DOT if options else h.dot_of(h.anderson(flip=0.4))
    leads = functionals(steps=2, bond=4)[:count]
    expected, cast = (
        qif.evolve(dot, leads, initial="up"),
        [mps.astype("complex64") for mps in leads],
    )
    for mps in cast:
        mps.apply_to_arrays(lambda x: do("asarray", np.array(x), like=backend))
    found = qif.evolve(dot, cast, initial="up", **options)
    assert 1e-12 < gap(found.rho, expected.rho) < 1e-5
    assert gap(found.current(0), expected.current(0)) < 1e-5
    whole = qif.network(dot, cast, initial="up", open_legs=["final"]).contract()
    assert (whole.backend, whole.dtype_name) == (backend, "complex64")
    assert gap(do("to_numpy", whole.data), expected.rho[-1]) < 1e-5


@pytest.mark.slow
def test_a_jax_gradient_matches_finite_differences():
    import jax
    import jax.numpy as jnp

    mps = qif.influence_functional(h.WARM, 0.1, 5, max_bond=8)
    tn = qif.network(DOT, [mps], initial="up", operators=[(DOT.n("up"), 0.5)])

    def occupation(eps):
        edited = tn.copy()
        u = jnp.diag(
            jnp.exp(-0.05j * (3 * np.diag(h.N_UP @ h.N_DOWN) + eps * np.diag(h.N_UP + h.N_DOWN)))
        )
        for tensor in edited["GATE"]:
            tensor.modify(data=jnp.einsum("ac,bd->abcd", u, u.conj()))
        return edited.contract(backend="jax").real

    def evolved(eps):
        return qif.evolve(qif.AndersonImpurity(U=3, eps=eps), [mps], initial="up").expect(h.N_UP)[
            -1
        ]

    with jax.enable_x64(True):
        gradient = float(jax.grad(occupation)(-1.0))
    assert abs(gradient) > 1e-3
    assert gradient == pytest.approx((evolved(-1 + 1e-4) - evolved(-1 - 1e-4)) / 2e-4, rel=1e-6)


def test_draw_has_a_row_for_each_functional_and_marks_insertions():
    operators, channels = (
        [(DOT.ddag("up"), 0.1), (DOT.d("up"), 0.3)],
        [(qif.Channel.reset(DOT, "up"), 0.2)],
    )
    tn = qif.network(
        DOT,
        functionals(),
        initial="up",
        operators=operators,
        channels=channels,
        open_legs=["final"],
    )
    ax = qif.draw(tn, dt=0.1)
    rows = ["up, lead 0", "up, lead 1", "down, lead 0", "down, lead 1", "impurity"]
    assert [label.get_text() for label in ax.get_yticklabels()] == rows
    marks = {round(text.xy[0], 6): text.get_text() for text in ax.texts}
    assert marks == {
        0: r"$\rho_0$",
        0.1: "d↑† bra",
        0.2: "channel",
        0.3: "d↑ ket",
        0.6: "open",
    }


@pytest.mark.slow
def test_everything_else_draws():
    mps = qif.influence_functional(h.WARM, 0.1, 4, max_bond=8)
    assert qif.network(DOT, [mps], initial="up").draw(color=["IF", "GATE"], return_fig=True).axes
    assert mps.draw(return_fig=True).axes
    assert qif.gaussian_influence(h.WARM, 0.1, 2).circuit().draw(return_fig=True).axes
    assert qif.gaussian_influence(h.WARM, 0.1, 2).circuit().draw().patches
    assert len(mps.plot_entanglement().lines[0].get_xdata()) == 3
    result = qif.evolve(DOT, [mps], initial="up")
    assert [line.get_label() for line in result.plot().lines] == ["empty", "up", "down", "double"]
    assert len(result.plot(currents=True).lines) == 1
    assert qif.green_functions(DOT, [mps], "up", initial="up").plot("lesser").collections
    assert qif.two_time(DOT, [mps], h.N_UP, h.N_UP, initial="up").plot(part="abs").collections
    assert len(qif.steady_state(DOT, [h.WARM], max_bond=8).plot().lines) == 1
