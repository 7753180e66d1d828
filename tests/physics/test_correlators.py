"""Multi-time products, open legs and channels against the exact many-body circuit."""

import numpy as np
import pytest
import quimb.tensor as qtn

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics.exact import Bath, Exact

DT, STEPS = 0.3, 5
TWO_LEVELS = Bath([-0.9, 0.6], [0.6, 0.5])
BATHS = {
    "two functionals": [TWO_LEVELS],
    "three": [h.LEFT, Bath([0.4], [0.5], flavours=(0,))],
    "four": [h.LEFT, h.RIGHT],
    "six": [h.LEFT, h.RIGHT, h.THIRD],
}
DOTS = {
    "plain": h.anderson(),
    "constant": h.MIXING,
    "driven": lambda t: h.MIXING + np.sin(3 * t) * h.N_DOWN,
}


def setting(baths, hamiltonian, method="modes", seed=0):
    rho = h.random_state(np.random.default_rng(seed))
    exact = Exact(hamiltonian, baths, rho)
    functionals = [h.exact_functional(h.lead_of(bath), DT, STEPS, method) for bath in baths]
    return h.dot_of(hamiltonian), functionals, rho, exact, exact.circuit(DT, STEPS)


def random_product(rng, size):
    pool = [h.UP, h.DOWN, h.UP.T, h.DOWN.T, h.UP @ h.N_DOWN, h.N_UP, h.UP.T @ h.DOWN]
    while sum((picks := rng.integers(len(pool), size=size)) < 5) % 2:
        pass
    steps, split = rng.integers(STEPS + 1, size=size), rng.integers(size + 1)
    steps = [*sorted(steps[:split]), *sorted(steps[split:], reverse=True)]
    return [(pool[k], m) for k, m in zip(picks, steps)]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["modes", "fishman-white"])
@pytest.mark.parametrize("baths", BATHS)
@pytest.mark.parametrize("dot", DOTS)
def test_random_products(method, baths, dot):
    dot, functionals, rho, exact, circuit = setting(BATHS[baths], DOTS[dot], method)
    rng, sizes = np.random.default_rng(len(baths)), []
    products = [random_product(rng, size) for size in (2, 3, 4) * (1 if baths == "six" else 3)]
    for pairs in [[(h.UP.T, 1), (h.UP, 4)], *products]:
        expected = exact.product([(operator, circuit[m]) for operator, m in pairs])
        operators = [(operator, m * DT) for operator, m in pairs]
        assert abs(qif.correlator(dot, functionals, operators, initial=rho) - expected) < 1e-9
        compressed = qif.correlator(dot, functionals, operators, initial=rho, state_cutoff=1e-13)
        assert abs(compressed - expected) < 1e-9
        tn = qif.network(dot, functionals, initial=rho, operators=operators)
        assert abs(tn.contract() - expected) < 1e-9
        sizes.append(abs(expected))
    assert max(sizes) > 1e-3


def test_sums_of_even_and_odd_operators_expand():
    dot, functionals, rho, exact, circuit = setting([TWO_LEVELS], h.MIXING)
    a, b = dot.d("up") + dot.n("down"), 2 - dot.ddag("down")
    expected = exact.product([(a, circuit[4]), (b, circuit[1])])
    found = qif.correlator(dot, functionals, [(a, 4 * DT), (b, DT)], initial=rho)
    assert abs(found - expected) < 1e-10
    assert qif.correlator(dot, functionals, [(dot.d("up"), DT)], initial=rho) == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", ["modes", "fishman-white"])
@pytest.mark.parametrize("baths", ["two functionals", "four"])
@pytest.mark.parametrize("dot", DOTS)
def test_two_time_grids(method, baths, dot):
    dot, functionals, rho, exact, circuit = setting(BATHS[baths], DOTS[dot], method)

    def grid(a, b):
        return np.array([[exact.product([(a, u), (b, v)]) for v in circuit] for u in circuit])

    green = qif.green_functions(dot, functionals, "up", initial=rho)
    assert gap(green.greater, -1j * grid(h.UP, h.UP.T)) < 1e-9
    assert gap(green.lesser, 1j * grid(h.UP.T, h.UP).T) < 1e-9
    assert gap(green.retarded.diagonal(), -1j) < 1e-9
    assert gap(green.keldysh, -green.keldysh.conj().T) < 1e-9
    a, b = h.DOWN + h.N_UP, h.UP.T + h.UP.T @ h.DOWN
    found = qif.two_time(dot, functionals, a, b, initial=rho, times=[0, 2 * DT, 5 * DT])
    assert gap(found.values, grid(a, b)[np.ix_([0, 2, 5], [0, 2, 5])]) < 1e-9


@pytest.mark.parametrize("baths", ["two functionals", "four"])
def test_open_legs_give_the_dynamical_map_and_the_process_tensor(baths):
    dot, functionals, rho, exact, circuit = setting(BATHS[baths], h.MIXING)
    tensor = qif.network(dot, functionals, open_legs=["initial", "final"]).contract()
    found = np.tensordot(tensor.transpose("ket", "bra", "ket_in", "bra_in").data, rho)
    assert gap(found, exact.reduce(circuit[-1] @ exact.rho @ circuit[-1].conj().T)) < 1e-10

    tn = qif.network(dot, functionals, initial=rho, open_legs=[2 * DT, "final"])
    channel = qif.Channel.measure(dot.sx())
    own = qtn.Tensor(channel.array, ["ket2_in", "bra2_in", "ket2_out", "bra2_out"])
    expected = qif.evolve(dot, functionals, initial=rho, channels=[(channel, 2 * DT)]).rho[-1]
    assert gap((tn & own).contract(output_inds=["ket", "bra"]).data, expected) < 1e-10


@pytest.mark.parametrize("baths", ["two functionals", "four"])
def test_channels_with_odd_kraus_operators_carry_their_signs(baths):
    dot, functionals, rho, exact, circuit = setting(BATHS[baths], h.MIXING)
    lost = 0.4
    kraus = [np.sqrt(lost) * h.UP, np.eye(4) - (1 - np.sqrt(1 - lost)) * h.N_UP]
    middle, rest = circuit[2] @ exact.rho @ circuit[2].conj().T, circuit[-1] @ circuit[2].conj().T
    after = sum(exact.embed(k) @ middle @ exact.embed(k).conj().T for k in kraus)
    expected = exact.reduce(rest @ after @ rest.conj().T)
    for channel in qif.Channel.kraus(kraus), qif.Channel.lindblad([h.UP], -np.log(1 - lost)):
        options = {"initial": rho, "channels": [(channel, 2 * DT)]}
        assert gap(qif.evolve(dot, functionals, **options).rho[-1], expected) < 1e-10
        tn = qif.network(dot, functionals, open_legs=["final"], **options)
        assert gap(tn.contract().data, expected) < 1e-10


def test_a_reset_keeps_the_memory_of_the_lead():
    dot, functionals, rho, exact, circuit = setting([TWO_LEVELS], h.MIXING)
    middle, rest = circuit[2] @ exact.rho @ circuit[2].conj().T, circuit[-1] @ circuit[2].conj().T
    kraus = [exact.embed(np.outer(np.eye(4)[1], row)) for row in np.eye(4)]
    expected = exact.reduce(rest @ sum(k @ middle @ k.T for k in kraus) @ rest.conj().T)
    result = qif.evolve(
        dot, functionals, initial=rho, channels=[(qif.Channel.reset(dot, "up"), 2 * DT)]
    )
    assert gap(result.rho[-1], expected) < 1e-10
    assert result.populations[2, 1] == pytest.approx(1)


@pytest.mark.parametrize("method", ["modes", "fishman-white"])
def test_the_latest_time_may_be_an_array(method):
    dot, lead = h.dot_of(h.MIXING), h.exact_functional(h.lead_of(h.LEFT), 0.2, 6, method)
    exact, times = Exact(h.MIXING, [h.LEFT], np.eye(4) / 4), np.array([[1.2, 0.4], [0.6, 0.4]])
    circuit, options = exact.circuit(0.2, 6), {"initial": np.eye(4) / 4}

    def product(t):
        return [(h.UP, 0.2), (h.DOWN.T + h.N_UP, t), (h.N_UP + h.DOWN, t), (h.UP.T + h.N_DOWN, 0.4)]

    found = qif.correlator(dot, [lead], product(times), **options)
    expected = [
        exact.product([(x, circuit[round(t / 0.2)]) for x, t in product(s)]) for s in times.flat
    ]
    assert found.shape == (2, 2) and found.error is None and gap(found.ravel(), expected) < 1e-9
    with pytest.raises(ValueError, match="only the latest time may be an array"):
        qif.correlator(dot, [lead], product([0.2, 0.6]), **options)
    with pytest.raises(ValueError, match="selects an outcome after"):
        selection = [(qif.Channel.kraus([h.N_UP]), 0.6)]
        qif.correlator(dot, [lead], product(times), channels=selection, **options)
