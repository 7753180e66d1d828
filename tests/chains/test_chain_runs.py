"""Long chains in time and at rest, against diagonalisation, free fermions and the whole solver."""

import pickle

import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_if as qif
from tests.helpers import exact_functional, gap, reference
from tests.physics import chains, free
from tests.physics.exact import annihilators

slow = pytest.mark.slow
PLAIN = {"dt": 0.1, "max_bond": 16}


def on_levels(chain):
    return chains.between(chain, 1.5, band=qif.Levels([0.3], [0.6]))


@slow
@pytest.mark.parametrize(
    "case",
    [
        (4, False, 0.4, False, 3e-3),
        (5, False, 0, False, 1e-2),
        (6, False, 0.4j, True, 1e-2, (0, 3)),
    ],
)
def test_interacting_sites_meet_diagonalisation(case):
    for name, (distance, error) in chains.against_diagonalisation(*case).items():
        assert distance < error < 0.05, name


@slow
@pytest.mark.parametrize(("k", "name"), list(enumerate(chains.FEATURES)))
def test_a_chain_meets_the_whole_solver_beside_each_feature(k, name):
    distance, error = chains.with_feature(name, k % 2, 2e-2, end=0.4)
    assert distance < error < 0.02


@slow
def test_dephased_sites_meet_their_one_particle_equations():
    chain = qif.DotChain(7)
    chain = chain.with_jumps([0.8**0.5 * chain.n(f) for f in chain.flavours])
    result = qif.evolve(chain, chains.between(chain, 1), initial="mixed", times=[1, 2], tol=5e-3)
    truth = chains.between_chains(7, [1, 2], 1, (0.5, -0.5), 0.5, 0.8)
    profile, currents = chains.flows(truth)
    assert gap(result.profile(), profile) < result.error < 5e-3
    assert gap(chains.to_the_right(result), currents) < result.error
    value, error = result.expect(chain.ddag("2") @ chain.d("0"), return_error=True)
    assert gap(value, truth[:, 1, 3]) < min(error.max(), abs(value).max() / 3)


@slow
def test_the_zero_of_energy_does_not_matter():
    found = []
    for shift in (0.0, 300.0):
        chain = qif.DotChain(5, V=1.0, eps=shift - 0.5)
        leads = chains.between(chain, 2, (shift + 0.5, shift - 0.5), qif.Lorentzian(1, 3, shift))
        result = qif.evolve(chain, leads, initial="1+2", t_max=1.0, **PLAIN)
        product = [(chain.d("1"), 1.0), (chain.ddag("3"), 0.0)]
        green = qif.correlator(chain, leads, product, initial="1+2", **PLAIN) * np.exp(1j * shift)
        found.append(np.r_[result.profile()[-1], result.current(1)[-1], green])
    assert gap(*found) < 1e-5


@slow
def test_a_steady_state_meets_landauer_and_stays(tmp_path):
    chain, band = qif.DotChain(7, hopping=[1, 0, 0, 0, 0, 0]), qif.Lorentzian(1.5, 4.0)
    rest = [x(f) for f in chain.flavours[2:] for x in (chain.d, lambda f: 2 * chain.ddag(f))]
    leads = [qif.Lead(band, beta=1, mu=mu, flavours=[f]) for f, mu in (("0", 1), ("1", -1))]
    qif.save(qif.steady_state(chain.with_jumps(rest), leads, tol=2e-2), tmp_path / "steady.npz")
    state, delta = qif.load(tmp_path / "steady.npz"), free.lorentzian_delta(1.5, 4.0)
    truth = free.landauer(
        lambda w: 4 * delta(w).imag ** 2 / abs((w - delta(w)) ** 2 - 1) ** 2, (1, 1), (1, -1)
    )
    assert state.settings["method"] == "evolving" and gap(state.profile()[2:], 0.8) < state.error
    assert gap([state.current(0), state.bond_current(0)], truth) < state.error < 2e-2
    assert len(state.plot().lines) == 1 and state.to_xarray().profile.dims == ("site",)
    later = qif.evolve(
        chain.with_jumps(rest), leads, initial=state, t_max=0.5, dt=state.settings["dt"]
    )
    assert gap(later.current(0), truth) < state.error


@slow
def test_a_site_that_nothing_reaches_has_no_steady_state(monkeypatch):
    monkeypatch.setattr("quimb_if.common.tuned.LONGEST_SETTLING", 0.2)
    chain = qif.DotChain(7, hopping=0)
    with pytest.raises(qif.NotConverged, match="stationary|settled") as failure:
        qif.steady_state(chain, chains.between(chain, 1), max_bond=8, tol=0.5)
    assert isinstance(failure.value.result, qif.ChainResult)


@slow
def test_the_resonant_level_has_its_exact_current():
    (ratio, truth), scale = reference("resonant_level")[1], 3.2 * 0.3 ** (4 / 3)
    chain = qif.DotChain(3, hopping=0.3, V=2, eps=[-1, -2, -1])
    leads = chains.between(chain, np.inf, np.array([0.5, -0.5]) * ratio * scale)
    state = qif.steady_state(chain, leads, tol=1e-2)
    assert 2 * np.pi * state.bond_current(0) / scale == pytest.approx(truth, rel=0.03)


@slow
@pytest.mark.parametrize("pairing", [0.0, 0.5])
def test_a_ket_is_the_same_start_as_an_mps_a_vector_and_a_density_matrix(pairing):
    c, chain = annihilators(5), qif.DotChain(5, V=1.0)
    before = chains.hamiltonian(c, 5, False, V=-1, eps=np.arange(5) / 5, pairing=pairing)
    ket = np.linalg.eigh(before.toarray())[1][:, 0]
    mps = 3 * qtn.MatrixProductState.from_dense(ket.reshape((2,) * 5).T.ravel())
    exact = chains.OnLevels(5, lambda c, t: chains.hamiltonian(c, 5, False, V=1), [], ket)
    truth = exact.reduced(exact.moved(exact.start, 0, 0.4), range(5))
    options = {"dt": 0.05, "max_bond": 4, "state_cutoff": 1e-8}
    halfway = qif.evolve(chain, [], initial=mps, t_max=0.2, **options).mps
    for start, time in ((mps, 0.4), (ket, 0.4), (halfway, 0.2)):
        result = qif.evolve(chain, [], initial=start, times=[time], **options)
        assert gap(result.reduced(range(5)), truth) < 3e-4


def test_a_short_chain_takes_an_mps_and_gives_one():
    chain, ket = qif.DotChain(3), np.array([0, 0.6, 0.8j, 0, 0, 0, 0, 0])
    mps = qtn.MatrixProductState.from_dense(ket.reshape(2, 2, 2).T.ravel())
    result = qif.evolve(chain, [], initial=mps, times=[0, 0.5], dt=0.5, max_bond=4)
    assert gap(result.rho[0], np.outer(ket, ket.conj())) < 1e-12
    again = qif.evolve(chain, [], initial=result.mps, times=[0, 0.5], dt=0.5, max_bond=4)
    assert gap(again.rho[0], result.rho[1]) < 1e-12
    with pytest.raises(ValueError, match="superposes even and odd"):
        qif.evolve(chain, [], initial=qtn.MPS_product_state([np.ones(2)] * 3), t_max=1)
    with pytest.raises(ValueError, match="one site for each of the 3"):
        qif.evolve(chain, [], initial=qtn.MPS_computational_state("01"), t_max=1)


@slow
def test_a_saved_result_goes_on_as_one_run(tmp_path):
    chain = qif.DotChain(5, V=1.0)
    leads = [
        *chains.between(chain, 2),
        qif.BosonBath(qif.Ohmic(0.1, 3), beta=2, couples_to=chain.n("2")),
    ]
    options = {"dt": 0.1, "max_bond": 12, "horizon": 0.6}
    whole = qif.evolve(chain, leads, initial="0+3", t_max=0.6, **options)
    first = qif.evolve(chain, leads, initial="0+3", t_max=0.3, **options)
    qif.save([chain.with_jumps([]), leads, first], tmp_path / "chain.npz")
    chain, leads, loaded = pickle.loads(pickle.dumps(qif.load(tmp_path / "chain.npz")))
    assert gap(loaded.reduced([0, 4]), first.reduced([0, 4])) < 1e-9
    second = qif.evolve(chain, leads, initial=loaded, t_max=0.3, dt=0.1)
    assert gap(second.profile(), whole.profile()[3:]) < 1e-3
    assert gap(second.current(1), whole.current(1)[3:]) < 1e-3
    assert gap(second.heat_current(2), whole.heat_current(2)[3:]) < 1e-3
    with pytest.raises(AttributeError, match="long chain has no rho"):
        _ = second.rho


@slow
def test_pairing_may_be_switched_on_in_a_continuation():
    def chain(pairing):
        return qif.DotChain(5, V=1.0, pairing=pairing)

    leads, options = on_levels(chain(0)), {"tol": 1e-2, "initial": "1+2"}
    first = qif.evolve(chain(0), leads, times=[0.4], **options)
    second = qif.evolve(chain(0.7), leads, initial=first, times=[0.4], tol=1e-2)
    whole = qif.evolve(chain(lambda t: 0.7 * (t > 0.4)), leads, times=[0.8], **options)
    assert gap(second.reduced([1, 2]), whole.reduced([1, 2])) < second.error + whole.error < 0.02


@slow
def test_the_network_has_the_value_of_the_correlator():
    chain = qif.DotChain(5, V=1.0, pairing=0.3j)
    band, options = qif.Levels([0.3], [0.6]), {"dt": 0.2, "max_bond": 4, "initial": "0+3"}
    leads = [qif.Lead(band, beta=1, mu=k, flavours=[f]) for k, f in enumerate("011")]
    leads.append(qif.BosonBath(qif.Levels([1.0], [0.1]), beta=np.inf, couples_to=chain.n("3")))
    hop, options["merge"] = chain.ddag("4") @ chain.d("3"), False
    product = [
        (chain.ddag("3") + 0.5 * chain.d("1"), 0.2),
        (hop + chain.n(), 0.4),
        (chain.d("0"), 0),
    ]
    value = qif.correlator(chain, leads, product, state_cutoff=1e-9, **options)
    tn = qif.network(chain, leads, operators=product, t_max=0.4, **options)
    assert abs(value) > 0.01 and qif.contract(tn) == pytest.approx(value, abs=1e-5)
    assert qif.draw(tn).get_ylabel() == "flavour"


@slow
def test_the_open_end_of_a_network_is_the_density_matrix():
    chain = qif.DotChain(5, V=1.0)
    options = {"initial": "0+3", "t_max": 0.3, "dt": 0.1, "max_bond": 4}
    tn = qif.network(chain, on_levels(chain), open_legs=["final"], **options)
    inds = [f"{side}_{f}" for side in ("ket", "bra") for f in chain.flavours[::-1]]
    truth = qif.evolve(chain, on_levels(chain), state_cutoff=1e-10, **options).reduced(range(5))[-1]
    for rho in (tn.contract(), qif.contract(tn)):
        assert gap(rho.transpose(*inds).data.reshape(32, 32), truth) < 1e-6


@pytest.mark.parametrize("method", ["modes", "fishman-white"])
def test_the_functional_for_spins_needs_no_sign(method):
    lead, dt, steps = qif.Lead(qif.Levels([0.3, -0.5], [0.6, 0.8]), beta=1.0), 0.3, 5
    mps = exact_functional(lead, dt, steps, method)
    chain, spins = qif.DotChain(2, V=1.0, pairing=0.4), mps.for_spins()
    truth = qif.evolve(chain, [{"0": mps}], initial="1").rho[-1]
    values, states = np.linalg.eigh(chain.hamiltonian())
    half = (states * np.exp(-0.5j * dt * values)) @ states.conj().T
    rho = np.diag([0, 0, 1.0, 0])[None]
    for m in range(steps):
        site = spins[m].data.reshape(len(rho), -1, 2, 2, 2, 2)
        rho = (half @ rho @ half.conj().T).reshape(-1, 2, 2, 2, 2)  # site 0 is the fastest bit
        rho = half @ np.einsum("lakcb,lrkbxy->raxcy", rho, site).reshape(-1, 4, 4) @ half.conj().T
    assert type(spins) is qtn.MatrixProductState and gap(rho[0], truth) < 1e-10


def test_a_start_may_have_its_own_tags_and_indices():
    mps = qtn.MPS_computational_state("10100", site_tag_id="S{}", site_ind_id="p{}")
    result = qif.evolve(qif.DotChain(5, hopping=0), [], initial=mps, times=[0.2])
    assert gap(result.profile()[0], np.array([1, 0, 1, 0, 0])) < 1e-10
