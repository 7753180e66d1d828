"""The shapes of the state, the optimiser, and what stays on the device."""

import cotengra as ctg
import numpy as np
import pytest

import quimb_if as qif
from quimb_if.common import tuned
from quimb_if.tree import measure
from tests import helpers as h
from tests.helpers import gap
from tests.physics.exact import Bath, Exact

DOT = qif.AndersonImpurity(U=3, eps=-1)
RUN = {"initial": "up", "t_max": 0.3, "dt": 0.1, "max_bond": 8}
PAIR = [(DOT.d("up"), 0.3), (DOT.ddag("up"), 0.1)]
ROUTES = {
    "one flavour": lambda **k: (
        qif.evolve(qif.ResonantLevel(), h.WARM, **RUN | {"initial": "d"}, **k).rho
    ),
    "two functionals": lambda **k: qif.evolve(DOT, h.BIASED, **RUN, **k).rho,
    "four": lambda **k: qif.evolve(DOT, h.BIASED, merge=False, **RUN, **k).rho,
    "comb": lambda **k: qif.evolve(DOT, h.BIASED, merge=False, state_cutoff=1e-12, **RUN, **k).rho,
    "two orbitals": lambda **k: (
        qif.evolve(
            qif.Kanamori(2, 0.3),
            h.WARM,
            **RUN | {"initial": "a_up", "max_bond": 4},
            state_cutoff=1e-12,
            **k,
        ).rho
    ),
    "correlator": lambda **k: qif.correlator(DOT, h.BIASED, PAIR, **RUN, **k),
    "two times": lambda **k: qif.green_functions(DOT, h.BIASED, "up", **RUN, **k).lesser,
    "contract": lambda **k: qif.contract(qif.network(DOT, h.BIASED, operators=PAIR, **RUN), **k),
}


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_a_users_optimiser_is_called_on_each_route(route):
    calls = []

    def optimiser(inputs, output, sizes, **options):
        calls.append(len(inputs))
        return [(0, 1)] * (len(inputs) - 1)

    assert gap(ROUTES[route](optimize=optimiser), ROUTES[route]()) < 1e-10
    assert calls


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Couldn't .*")
@pytest.mark.parametrize("route", ["two functionals", "comb"])
def test_optimize_takes_what_quimb_takes(route):
    searching = ctg.HyperOptimizer(["greedy"], max_repeats=2, parallel=False, optlib="random")
    for optimize in ("auto-hq", [(0, 2), (0, 1)], searching, ctg.GreedyOptimizer()):
        assert gap(ROUTES[route](optimize=optimize), ROUTES[route]()) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore:dt=0.3 does not resolve")
def test_leaves_keep_every_sign(seed, monkeypatch):
    """One to three flavours, a random even Hamiltonian, and a leaf on every bond."""
    monkeypatch.setattr(tuned, "LEAF_LIMIT", 0)
    monkeypatch.setattr(tuned, "LEAF_LIMIT_MANY_FLAVOURS", 0)
    monkeypatch.setattr(tuned, "WHOLE_LIMIT", 0)
    rng, names = np.random.default_rng(seed), "xyz"[: 1 + seed % 3]
    hamiltonian, rho = (h.random_state(rng, 2 ** len(names)) for _ in range(2))
    baths = [
        Bath([rng.normal()], [0.7], mu=rng.normal(), flavours=range(len(names))) for _ in range(2)
    ]
    exact, dot = Exact(8 * hamiltonian, baths, rho), qif.Impurity(list(names), 8 * hamiltonian)
    circuit, leads = exact.circuit(0.3, 4), [h.lead_of(bath, names) for bath in baths]
    options = {"dt": 0.3, "max_bond": 4, "merge": False}
    first = qif.evolve(dot, leads, initial=rho, t_max=0.3, state_cutoff=0, **options)
    result = qif.evolve(dot, leads, initial=first, t_max=0.9, state_cutoff=1e-13, **options)
    assert result._end.state.leaves
    assert gap(result.rho[-1], exact.reduce(circuit[-1] @ exact.rho @ circuit[-1].conj().T)) < 1e-10
    pairs = [(dot.ddag(names[-1]), 1), (dot.d(names[0]), 4)]
    found = qif.correlator(
        dot, leads, [(x, 0.3 * m) for x, m in pairs], initial=rho, state_cutoff=1e-13, **options
    )
    assert abs(found - exact.product([(x, circuit[m]) for x, m in pairs])) < 1e-10


def test_a_large_bond_in_real_arithmetic_follows_the_whole_state():
    options = {"initial": "up", "t_max": 1, "dt": 0.1, "max_bond": 420}
    comb, whole = (qif.evolve(DOT, [h.COLD], **options, state_cutoff=x) for x in (1e-9, 0))
    assert comb.settings["state_bond"] and gap(comb.rho, whole.rho) < 1e-7


@pytest.mark.slow
def test_the_state_is_read_only_at_the_times_asked_for(monkeypatch):
    reads = []
    monkeypatch.setattr(measure, "to_numpy", lambda x: reads.append(type(x)) or np.asarray(x))
    mps = qif.influence_functional(h.WARM, 0.1, 20, max_bond=8)
    found = qif.evolve(DOT, [mps], initial="up", times=[2.0, 0.5], backend="jax")
    assert len(reads) == 2 and np.ndarray not in reads
    assert gap(found.rho, qif.evolve(DOT, [mps], initial="up").rho[[20, 5]]) < 1e-5


def test_operators_that_annihilate_the_state_give_zero():
    for cutoff in (0, 1e-8):
        twice = [(DOT.ddag("up"), 0.3)] * 2 + [(DOT.d("up"), 0.1)] * 2
        assert abs(qif.correlator(DOT, h.BIASED, twice, state_cutoff=cutoff, **RUN)) < 1e-14
