"""The influence functional as a citizen of quimb."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap

DOT = h.dot_of(h.anderson(flip=0.3))


@pytest.fixture(params=["modes", "fishman-white"])
def mps(request):
    return qif.influence_functional(h.WARM, 0.1, 8, max_bond=16, method=request.param)


def rho(mps, **options):
    return qif.evolve(DOT, [mps], initial="up", **options).rho


def test_it_is_a_matrix_product_state(mps):
    assert isinstance(mps, qtn.MatrixProductState)
    assert (mps.L, mps.phys_dim(), mps.dt, mps.steps) == (8, 16, 0.1, 8)
    assert 8 < mps.max_bond() <= 16
    unit = (mps / mps.norm()).view_as(qtn.MatrixProductState)
    assert unit.entropy(3) == pytest.approx(mps.temporal_entanglement()[2])
    assert unit.entropy(3) == pytest.approx(mps.entropy(3))
    assert 0 < mps.discarded_weight < 0.1
    assert (mps.circuit_depth is None) == (mps.method == "modes")


def in_place(method, **options):
    return lambda mps: (getattr(mps, method)(**options), mps)[1]


HARMLESS = {
    "copy": lambda mps: mps.copy(),
    "deep copy": copy.deepcopy,
    "pickle": lambda mps: pickle.loads(pickle.dumps(mps)),
    "twice conjugated": lambda mps: mps.H.H,
    "scaled": lambda mps: 3j * mps,
    "sum": lambda mps: mps + mps,
    "left canonical": in_place("left_canonize"),
    "mixed canonical": lambda mps: mps.canonicalize(4),
    "compress": in_place("compress", cutoff=1e-28),
    "equal norms": lambda mps: mps.equalize_norms(1.0),
    "permuted": in_place("permute_arrays", shape="prl"),
    "renamed": lambda mps: mps.reindex_sites("p{}").view_as_(type(mps), site_ind_id="p{}"),
    "1d compress": lambda mps: qtn.tensor_network_1d_compress(
        mps, max_bond=64, cutoff=0, method="direct"
    ),
    "packed": lambda mps: qtn.unpack(*qtn.pack(mps)),
    "quimb_if.compress": lambda mps: qif.compress(mps, 64),
}


@pytest.mark.slow
def test_what_quimb_returns_still_evolves_and_the_original_is_untouched(mps):
    expected, before = rho(mps), [array.copy() for array in mps.arrays]
    for name, change in HARMLESS.items():
        assert gap(rho(change(mps.copy())), expected) < 1e-9, name
        assert all(map(np.array_equal, mps.arrays, before)), name


def test_a_truncated_functional_evolves_as_its_network_contracts(mps):
    mps.compress(max_bond=10)
    whole = qif.network(DOT, [mps], initial="up", open_legs=["final"]).contract().data
    assert gap(rho(mps)[-1], (whole + whole.conj().T) / (2 * whole.trace().real)) < 1e-5


def final(leads, contract=lambda tn: tn.contract()):
    whole = contract(qif.network(DOT, leads, initial="up", open_legs=["final"])).data
    return (whole + whole.conj().T) / (2 * whole.trace().real)


def mixing_of_wire_states(first, second):
    wire = np.eye(4)
    wire[first, second] = wire[second, first] = 0.02
    return np.kron(np.eye(4), wire)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"state_cutoff": 1e-12}], ids=["whole", "comb"])
def test_an_edit_that_changes_the_charge_evolves_as_its_network_contracts(mps, options):
    edited, other = mps.copy(), qif.influence_functional(h.COLD, 0.1, 8, max_bond=3)
    for site in range(2, 6):
        edited.gate_(mixing_of_wire_states(1, 2), site, contract=True)
    assert gap(final([edited]), final([mps])) > 1e-4
    for leads in ([edited], [other, edited]):
        expected = final(leads)
        assert gap(qif.evolve(DOT, leads, initial="up", **options).rho[-1], expected) < 1e-9
        assert gap(final(leads, qif.contract), expected) < 1e-9
    assert gap(final([qif.compress(edited)]), final([edited])) < 1e-9


def test_an_edit_that_changes_the_parity_is_refused(mps):
    mps.gate_(mixing_of_wire_states(0, 1), 3, contract=True)
    with pytest.raises(ValueError, match="parity"):
        rho(mps)
    assert gap(final([mps], qif.contract), final([mps])) < 1e-12


@pytest.mark.slow
def test_solvers_normalise_a_functional_and_networks_take_it_as_it_is(mps):
    options = {"operators": [(DOT.n("up"), 0.8)], "initial": "up"}
    expected, norm = qif.correlator(DOT, [mps], **options), mps.norm()
    before = qif.network(DOT, [mps], **options).contract()
    mps.normalize()
    assert qif.correlator(DOT, [mps], **options) == pytest.approx(expected)
    tn = qif.network(DOT, [mps], **options)
    assert [tn.contract(), qif.contract(tn)] == pytest.approx([before / norm**2] * 2)


@pytest.mark.slow
def test_a_bare_compress_loses_nothing():
    mps = qif.influence_functional(h.COLD, 0.05, 30, max_bond=64)
    expected = rho(mps)
    mps.compress()
    assert gap(rho(mps), expected) < 1e-8


@pytest.mark.slow
def test_a_users_own_mps_becomes_a_functional(mps, tmp_path):
    plain = qtn.MatrixProductState([2 * x for x in mps.arrays], site_ind_id="p{}")
    plain.permute_arrays("plr")
    own = qif.InfluenceFunctional.from_mps(plain, dt=0.1)
    qif.save(own, tmp_path / "own.npz")
    for each in (own, own.copy(), qif.load(tmp_path / "own.npz"), qif.compress(own)):
        assert (each.dt, each.steps, each.method, each.flavours) == (0.1, 8, "user", None)
        assert gap(rho(each), rho(mps)) < 1e-9
        assert gap(final([each]), final([mps])) < 1e-9
    assert own.norm() == pytest.approx(plain.norm())
    for bad in (qtn.MPS_rand_state(4, 2), qtn.MPS_rand_state(4, 2, 16, cyclic=True)):
        with pytest.raises(ValueError, match="size 16"):
            qif.InfluenceFunctional.from_mps(bad, dt=0.1)


def test_the_inherited_constructors_point_to_from_mps(mps):
    cls = qif.InfluenceFunctional
    for build in (
        lambda: cls(mps.arrays),
        lambda: cls.from_dense(np.ones(256), 16),
        lambda: cls.from_fill_fn(np.ones, 3, 2, 16),
        lambda: cls.from_product([np.ones(16)] * 3),
    ):
        with pytest.raises(TypeError, match="from_mps"):
            build()


def test_a_write_touches_one_site_of_one_copy():
    mps = qif.influence_functional(h.WARM, 0.1, 8, max_bond=8)
    other, site = mps.copy(), mps[4].data.copy()
    with pytest.raises(ValueError, match="read-only"):
        other[3].data[...] = 0
    other[3].modify(apply=lambda x: 2 * x)
    assert gap(other[3].data, 2 * site) == gap(other[4].data, site) == gap(mps[3].data, site) == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda mps: mps.flip(), "flipped"),
        (lambda mps: mps[2:6], "t_max="),
        (lambda mps: mps[:4], "t_max="),
        (in_place("apply_to_arrays", fn=np.zeros_like), "zero"),
    ],
)
def test_what_means_nothing_is_refused(mps, change, message):
    with pytest.raises(ValueError, match=message):
        rho(change(mps))


@pytest.mark.slow
def test_sites_share_one_tensor():
    tracemalloc.start()
    mps = qif.influence_functional(h.COLD, 0.05, 1000, max_bond=128)
    arrays, conjugates, single = mps.arrays, mps.H.arrays, mps.astype("complex64").arrays
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * arrays[1].nbytes
    assert all(each[1] is each[500] for each in (arrays, conjugates, single))
    assert len(pickle.dumps(mps)) < arrays[1].nbytes / 8


@pytest.mark.slow
def test_compress_beats_the_plain_gauge():
    mps = qif.influence_functional(h.COLD, 0.05, 100, max_bond=128)
    plain = mps.copy()
    plain.compress(max_bond=64)
    ours = qif.compress(mps, max_bond=64)
    assert ours.max_bond() <= 64
    dot = qif.AndersonImpurity(U=8)
    whole, ours, plain = (
        qif.evolve(dot, [x], initial="up").populations for x in (mps, ours, plain)
    )
    assert gap(ours, whole) < gap(plain, whole) / 2


@pytest.mark.slow
def test_compress_survives_a_norm_that_overflows():
    mps = qif.influence_functional(h.WARM, 0.05, 1200, max_bond=4)
    assert gap(rho(qif.compress(mps), t_max=1), rho(mps, t_max=1)) < 1e-9


@pytest.mark.parametrize("method", ["modes", "fishman-white"])
@pytest.mark.parametrize(("steps", "bond"), [(1, 8), (2, 8), (5, 1)])
@pytest.mark.filterwarnings("ignore:A bond of 1")
def test_one_step_or_a_bond_of_one_gives_an_answer(method, steps, bond):
    mps = qif.influence_functional(h.WARM, 0.1, steps, max_bond=bond, method=method)
    result = qif.evolve(DOT, [mps], initial="up")
    tn = qif.network(DOT, [mps], initial="up", operators=[(DOT.n("up"), 0.1 * steps)])
    assert tn.contract() == pytest.approx(result.expect(DOT.n("up"))[-1], abs=1e-2)
    assert np.isfinite(result.current(0)).all()


def test_bands_that_differ_by_flavour_make_a_dict_entry():
    lead = qif.Lead({"up": qif.Lorentzian(1, 5), "down": qif.Lorentzian(0.2, 5)}, beta=1)
    with pytest.raises(ValueError, match="flavour="):
        qif.influence_functional(lead, 0.1, 5, max_bond=8)
    entry = {
        s: qif.influence_functional(lead, 0.1, 5, max_bond=8, flavour=s) for s in ("up", "down")
    }
    assert gap(rho(entry), rho(lead, t_max=0.5, dt=0.1, max_bond=8)) < 1e-13


@pytest.mark.parametrize("method", ["modes", "fishman-white"])
def test_a_bond_too_large_for_memory_is_refused_with_the_estimate(method):
    with pytest.raises(MemoryError, match=r"needs about .* GB.*max_bond"):
        qif.influence_functional(h.COLD, 0.05, 100, max_bond=10**6, method=method)


def test_a_cutoff_alone_sets_the_bond():
    bonds = [qif.influence_functional(h.WARM, 0.1, 20, cutoff=c).max_bond() for c in (1e-2, 1e-4)]
    assert 1 < bonds[0] < bonds[1] < 500
