"""What `equilibrium` refuses, and how its result composes with quimb and the other solvers."""

import pickle

import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics.thermal.gibbs import Gibbs, Sites

DOT, BAND = qif.AndersonImpurity(U=2, eps=-0.7), qif.Lorentzian(1, 5)
PAIRS = qif.Lead(qif.Superconductor(BAND, gap=1), beta=2)
MAGNETS = [
    qif.Lead(qif.Ferromagnet(BAND, qif.Lorentzian(0.2, width), axis=axis), beta=2)
    for width, axis in ((3, (1, 0, 0)), (6, (0, 1, 0)))
]


@pytest.fixture(scope="module")
def state():
    return qif.equilibrium(DOT, [h.WARM], tol=1e-2)


@pytest.mark.parametrize(
    ("dot", "leads", "message"),
    [
        (DOT, [h.WARM, qif.Lead(BAND, beta=3)], "differ in beta.*steady_state"),
        (DOT, [h.WARM, qif.Lead(BAND, beta=2, shift=0.1)], "mu \\+ shift.*steady_state"),
        (DOT, [qif.Lead(BAND, occupation=lambda w: 0.5)], "occupation=.*steady_state"),
        (DOT, [qif.Lead(BAND, beta=np.inf)], "finite, positive beta.*steady_state"),
        (DOT, [qif.Lead(BAND, beta=0)], "finite, positive beta"),
        (DOT, [qif.Lead(BAND, beta=2, shift=np.sin)], "driven.*evolve"),
        (qif.AndersonImpurity(np.cos), [h.WARM], "driven.*evolve"),
        (h.dot_of(h.MIXING), [qif.Lead(BAND, beta=2, mu=0.2)], "pairing.*steady_state"),
        (DOT, [PAIRS, *MAGNETS], "no component of their spin"),
        (DOT, [qif.Lead(BAND, beta=2, flavours=["a"])], "serves the flavours"),
        (qif.Kanamori(1, 0.1, orbitals=4), [h.WARM], "at most 6"),
        (DOT, [], "at least one Lead"),
        (DOT, [qif.influence_functional(h.WARM, 0.1, 2, max_bond=4)], "at least one Lead"),
    ],
)
def test_what_has_no_equilibrium_is_named(dot, leads, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qif.equilibrium(dot, leads)


@pytest.mark.parametrize("option", [{"tol": 0}, {"max_bond": 1}, {"dt": -1}, {"dtype": "int"}])
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        qif.equilibrium(DOT, [h.WARM], **option)


def test_a_job_too_large_is_refused():
    with pytest.raises(ValueError, match="beyond the limit"):
        qif.equilibrium(DOT, [qif.Lead(BAND, beta=1e12)])


def test_bad_arguments_of_outputs_are_named(state):
    for call, message in [
        (lambda: state.green(0.3), "steady_state"),
        (lambda: state.self_energy([1j * np.pi / 2, 1j * np.pi]), "steady_state"),
        (lambda: state.susceptibility(1j * np.pi / 2, DOT.sz()), "2 pi i n / beta"),
        (lambda: state.susceptibility(0, DOT.d("up")), "even"),
        (lambda: state.green_tau(2.1), "between 0 and beta"),
        (lambda: state.current(1), "1 leads"),
        (lambda: qif.evolve(DOT, [h.WARM], initial=state, t_max=1), "steady_state"),
        (lambda: state.network([(DOT.n(), 0.5), (DOT.n(), 1)]), "fall"),
        (lambda: state.network([(DOT.n(), 2**-0.5)]), "fractions of beta"),
    ]:
        with pytest.raises((ValueError, TypeError, IndexError), match=message):
            call()


@pytest.mark.slow
def test_a_flavour_may_be_left_out_only_where_all_are_alike(state):
    assert state.green_tau(0.3) == state.green_tau(0.3, "up")
    split = qif.equilibrium(qif.AndersonImpurity(2, field=0.1), [h.WARM], tol=1e-1)
    with pytest.raises(ValueError, match="flavour="):
        split.green_tau(0.3)
    assert len(split.plot().lines) == 2


def test_outputs_have_the_shape_of_their_argument(state):
    z = 1j * np.pi / 2 * np.array([[1, 3], [-1, 5]])
    value, error = state.green(z, return_error=True)
    assert value.shape == error.shape == z.shape and value[0, 0] == pytest.approx(
        value[1, 0].conj()
    )
    assert state.green(z[:0]).shape == (0, 2)
    assert isinstance(state.entropy(), float) and isinstance(
        state.susceptibility(0, DOT.n()), float
    )


@pytest.mark.slow
def test_a_result_survives_a_file_and_a_pickle(state, tmp_path):
    qif.save(state, tmp_path / "state.npz")
    for copy in (qif.load(tmp_path / "state.npz"), pickle.loads(pickle.dumps(state))):
        assert copy.settings == state.settings and copy.error == state.error
        assert abs(copy.entropy() - state.entropy()) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"dtype": "complex64"}, {"backend": "jax"}, {"backend": "torch"}, {"state_cutoff": 1e-5}],
)
def test_other_arrays_and_a_cut_state_agree(options):
    pytest.importorskip(options.get("backend", "numpy"))
    plain = {"tol": None, "dt": 0.25, "max_bond": 8}
    ours, theirs = (qif.equilibrium(DOT, [h.WARM], **plain, **x) for x in ({}, options))
    assert gap(ours.rho, theirs.rho) < 1e-4
    assert abs(ours.green_tau(1.0) - theirs.green_tau(1.0)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_the_network_holds_any_time_ordered_product(shared):
    dot, rows = (
        h.dot_of(h.MIXING),
        np.array([[0.6, 0.3j], [0.2, 0.5]]) if shared else 0.5 * np.eye(2),
    )
    energies = np.array([0.3, -0.4])
    leads = [
        qif.Lead(qif.Levels([energy], [1]), beta=2, couples_to=[dict(zip(dot.flavours, row))])
        for energy, row in zip(energies, rows)
    ]
    state, exact = qif.equilibrium(dot, leads, tol=0.1), Gibbs(h.MIXING, [Sites(energies, rows)], 2)
    product = [(h.UP, 1.7), (h.DOWN, 1.2), (h.N_UP, 0.9), (h.DOWN.T, 0.5), (h.UP.T, 0.0)]
    known, last = np.eye(16), 2.0
    for operator, time in product:
        known, last = (
            known * np.exp((time - last) * exact.energies) @ exact.seen(exact.lifted(operator)),
            time,
        )
    tn, known = state.network(product, dt=0.05, max_bond=32), known.trace() / np.exp(exact.log_z)
    assert abs(tn.contract() / known - 1) < 5e-3
    assert abs(qif.contract(tn) - tn.contract()) < 1e-10
    assert abs(state.network(dt=0.25, max_bond=16).contract() - 1) < 1e-10
    assert qif.draw(tn).lines


def test_the_functionals_are_quimbs_and_stay_out_of_real_time(state, tmp_path):
    mps = state.functionals(dt=0.25, max_bond=16)["up"]
    assert isinstance(mps, qtn.MatrixProductState) and (mps.L, mps.phys_dim(0)) == (4, 16)
    tn = state.network(dt=0.25, max_bond=16)
    assert gap(tn.select(["IF", "FLAVOUR_up"]).norm(), mps.on("up").norm()) < 1e-12
    assert (mps.temporal_entanglement() > 0).all()
    qif.save(mps, tmp_path / "mps.npz")
    assert gap(qif.load(tmp_path / "mps.npz").to_dense(), mps.to_dense()) < 1e-12
    for call in (lambda: qif.evolve(DOT, [mps], initial="up"), lambda: qif.compress(mps, 4)):
        with pytest.raises(ValueError, match="imaginary time"):
            call()
