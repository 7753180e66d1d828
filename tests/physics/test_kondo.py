"""The steady state as a matrix product state over the modes of wide leads."""

import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_if as qif
from quimb_if.baths.modes.edges import Resolution, fermi_edge
from quimb_if.solvers.setup import stationary
from quimb_if.solvers.stationary.mps.ladder import Ladder
from tests.helpers import gap, reference
from tests.physics import free, wide

COLD = [qif.Lead(qif.WideBand(1), beta=np.inf)] * 2


@pytest.fixture
def on_an_mps(monkeypatch):
    """Choose that solver where another one is sooner, and so can be compared with it."""
    return lambda chosen: monkeypatch.setattr(stationary, "suits_an_mps", lambda _: chosen)


def test_the_closed_form_is_the_bethe_ansatz():
    U, chi = reference("bethe_ansatz").T[:2]
    assert list(map(wide.bethe, U)) == pytest.approx(chi, rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_modes_of_an_edge_are_positive_and_meet_the_fermi_function(seed):
    rng = np.random.default_rng(seed)
    beta, slowest = 10 ** rng.uniform(-1, 7), 10 ** rng.uniform(-4, 0)
    rates, weights = fermi_edge(beta, 1.0, scales := Resolution(slowest, 5.0, 0.0, 1e-3))
    omega = np.geomspace(slowest, 50, 200)
    fitted = omega[:, None] / (omega[:, None] ** 2 + rates**2) @ weights
    allowed = np.maximum(scales.misfit(omega), 1e-3 * slowest / omega)  # either heats too little
    assert (abs(fitted - np.tanh(beta * omega / 2) / 2) < allowed).all()
    assert weights.min() > 0 and len(rates) < 40


@pytest.mark.slow
def test_the_kondo_temperature_meets_the_bethe_ansatz():
    warm = [qif.Lead(qif.WideBand(1), beta=2, mu=mu) for mu in (3.5, 2.5)]
    value, error = qif.kondo_temperature(qif.AndersonImpurity(8, eps=-1), warm, return_error=True)
    assert abs(value - 1 / (4 * wide.bethe(8))) < error < 0.03 * value


@pytest.mark.slow
def test_the_ground_state_conducts_perfectly_and_is_kept(tmp_path):
    dot = qif.AndersonImpurity(7)
    qif.save(qif.steady_state(dot, COLD, tol=1e-2), tmp_path / "kondo.npz")
    state = qif.load(tmp_path / "kondo.npz")
    value, error = state.conductance(rtol=0.05, return_error=True)
    assert state.settings["method"] == "direct-mps"
    assert abs(value - 1 / np.pi) < error < 0.02
    # Its sites, closed as the manual says, give rho.
    mps = state.mps
    assert isinstance(mps, qtn.MatrixProductState) and mps.site_tag(0) == "I0"
    rows = [[0, 1, 0, 0]] * mps.L
    rows[mps.L // 2 - 1] = rows[mps.L // 2] = [0, 0, 1, 0]
    ends = [qtn.Tensor(np.array(row), [mps.site_ind(k)]) for k, row in enumerate(rows)]
    for tensor in mps:
        tensor.modify(apply=lambda x: x.to_dense())
    assert (mps & qtn.TensorNetwork(ends)).contract().real == pytest.approx(state.populations[3])
    later = qif.evolve(dot, COLD, initial=state, times=[0.3], tol=2e-2)
    assert gap(later.rho[0], state.rho) < later.error + state.error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::quimb_if.ConvergenceWarning")
def test_quimb_finds_that_the_mpo_annihilates_the_state_as_the_bond_grows():
    dot = qif.AndersonImpurity(6, eps=-2.5, field=0.05)
    leads = [qif.Lead(qif.WideBand(1), beta=20, mu=mu) for mu in (0.1, -0.1)]
    states = [qif.steady_state(dot, leads, max_bond=bond) for bond in (16, 48)]
    assert isinstance(states[0].mpo, qtn.MatrixProductOperator)
    rough, fine = (abs(x.mpo.apply(x.mps).norm() / x.mps.norm()) for x in states)
    assert fine < rough / 10


@pytest.mark.slow
def test_a_free_dot_meets_landauer_and_lesovik(on_an_mps):
    on_an_mps(True)
    sides = (3, 0.6), (1, -0.4)
    leads = [qif.Lead(qif.WideBand(g), beta=b, mu=mu) for g, (b, mu) in zip((1, 0.5), sides)]
    state = qif.steady_state(qif.AndersonImpurity(0, eps=0.3), leads, max_bond=16)
    for kind, value in (("particle", state.current(0)), ("noise", state.noise(0))):
        truth = free.landauer(lambda w: 0.5 / ((w - 0.3) ** 2 + 0.75**2), *sides, kind)
        assert value == pytest.approx(2 * truth, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("beta", "bias"), [(1, 0.9), (30, 0.02), (np.inf, 0.0)])
def test_the_modes_read_a_current_and_its_slope_to_their_precision(on_an_mps, beta, bias):
    on_an_mps(True)
    leads = [qif.Lead(qif.WideBand(g), beta=beta, mu=mu) for g, mu in ((1, bias), (0.5, 0))]
    state = qif.steady_state(qif.AndersonImpurity(0, eps=0.3), leads, max_bond=16)
    at, above, rest = (wide.occupation(0.3, 0.75, beta, x) for x in (bias, bias + 1e-6, 0))
    assert state.current(0) == pytest.approx(2 / 3 * (at - rest), rel=1e-3)
    assert state.conductance(bias=(1, 0)) == pytest.approx(2e6 / 3 * (above - at), rel=1e-3)


@pytest.mark.slow
def test_unequal_spins_with_jumps_meet_the_product_of_bonds(on_an_mps):
    dot = qif.AndersonImpurity(3, eps=4.2, field=0.3)
    dot = dot.with_jumps([0.3 * dot.d("down"), 0.4 * dot.n("up")])
    magnet = qif.Ferromagnet(qif.WideBand(1), qif.WideBand(0.6))
    leads = [qif.Lead(magnet, beta=1, mu=5.4), qif.Lead(qif.WideBand(0.5), beta=0.7, mu=4.5)]
    found = []
    for chosen, bond in ((True, 16), (False, 128)):
        on_an_mps(chosen)
        x = qif.steady_state(dot, leads, max_bond=bond)
        values = x.populations, x.current(1, "down"), x.conductance(bias=(1, 0))
        found.append(np.r_[*values, x.green(5.2, "down"), x.susceptibility(0.3, dot.sx())])
    assert gap(*found) < 2e-3


def test_a_spectrum_is_interpolated_between_few_solves():
    def peak(z):
        return np.array([0.02 / (z + 0.02j) + 0.5 / (z - 3 + 1j), 0 * z])

    class Known(Ladder):
        def __init__(self):
            self._responses, self._rates = {}, ([1.0],)
            self.resolution = Resolution(0.02, 5.0, 0.0, 1e-3)

        def heating(self, bonds):
            return 1e-3

        def response(self, name, source, shift, bonds):
            self._responses[name][shift, bonds] = -peak(shift / 1j)
            return self._responses[name][shift, bonds]

    z, ladder = np.linspace(6, -6, 301) + 0j, Known()
    assert gap(ladder.transform("G", None, np.array, (64,), z), peak(z).T) < 1e-3
    assert len(ladder._responses["G"]) < 12


@pytest.mark.slow
def test_a_bond_that_is_too_hot_gives_no_value():
    dot = qif.AndersonImpurity(20)
    state = qif.steady_state(dot, COLD, tol=0.05, max_bond=20)
    with pytest.raises(qif.NotConverged, match="max_bond"):
        state.conductance()
    with pytest.warns(qif.ConvergenceWarning, match="slowest scale"):
        qif.steady_state(dot, COLD, max_bond=8)


@pytest.mark.slow
def test_a_slope_that_peaks_as_the_state_cools_is_within_its_error():
    """The truth is this solver's own at bond 128, where sweeps still move it by 0.006."""
    leads = [qif.Lead(qif.WideBand(1), beta=np.inf, mu=x) for x in (0.047, -0.047)]
    state = qif.steady_state(qif.AndersonImpurity(10), leads, tol=0.01)
    value, error = np.pi * np.array(state.conductance(tol=0.2, return_error=True))
    assert abs(value - 0.427) < error < 0.1


@pytest.mark.slow
def test_like_spins_need_no_cold_state_for_rho():
    assert qif.steady_state(qif.AndersonImpurity(10), COLD).settings["max_bond"] < 100


def test_other_states_have_no_mps_and_bad_input_is_named():
    dot = qif.AndersonImpurity(1)
    with pytest.raises(ValueError, match="direct-mps"):
        _ = qif.steady_state(dot, COLD, max_bond=16).mps
    paired = qif.Lead(qif.Superconductor(qif.WideBand(1), gap=1), beta=1)
    for leads, tol in (([], 0.1), (COLD[0], 0.1), ([paired], 0.1), (COLD, -1)):
        with pytest.raises((TypeError, ValueError), match="leads|tol"):
            qif.kondo_temperature(dot, leads, tol=tol)
