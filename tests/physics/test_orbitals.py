"""More than one orbital."""

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics import free
from tests.physics.exact import Bath, Exact, annihilators

A_UP, A_DOWN, B_UP, B_DOWN = C = [c.toarray() for c in annihilators(4)]
N = [c.T @ c for c in C]


def kanamori(U, J, eps):
    flips = -A_UP.T @ A_DOWN @ B_DOWN.T @ B_UP + A_UP.T @ A_DOWN.T @ B_DOWN @ B_UP
    same_orbital, opposite = N[0] @ N[1] + N[2] @ N[3], N[0] @ N[3] + N[1] @ N[2]
    parallel = N[0] @ N[2] + N[1] @ N[3]
    return (
        U * same_orbital
        + (U - 2 * J) * opposite
        + (U - 3 * J) * parallel
        + J * (flips + flips.T)
        + eps * sum(N)
    )


def double_dot(hopping, eps_a, U, V):
    hop, n_a, n_b = A_UP.T @ B_UP + A_DOWN.T @ B_DOWN, N[0] + N[1], N[2] + N[3]
    return hopping * (hop + hop.T) + eps_a * n_a + U * (N[0] @ N[1] + N[2] @ N[3]) + V * n_a @ n_b


MODELS = {
    "kanamori": (
        qif.Kanamori(2.0, 0.4, eps=-1.5),
        kanamori(2.0, 0.4, -1.5),
        [Bath([0.3], [0.6], flavours=(0, 1, 2, 3))],
    ),
    "serial": (
        qif.DoubleDot(hopping=0.7, eps_a=-0.5, U=2.0, V=0.6),
        double_dot(0.7, -0.5, 2.0, 0.6),
        [
            Bath([-0.4], [0.6], mu=0.5, flavours=(0, 1)),
            Bath([0.5], [0.5], mu=-0.5, flavours=(2, 3)),
        ],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("state_cutoff", [0.0, 1e-7], ids=["whole", "compressed"])
def test_four_flavours_meet_exact_diagonalisation(model, state_cutoff):
    dot, hamiltonian, baths = MODELS[model]
    leads, rho = [h.lead_of(bath, dot.flavours) for bath in baths], np.diag(np.eye(16)[0b1001])
    options = {"initial": "a_up+b_down", "dt": 0.02, "max_bond": 4, "state_cutoff": state_cutoff}
    exact, result = Exact(hamiltonian, baths, rho), qif.evolve(dot, leads, t_max=0.6, **options)
    state = exact.state(0.6)
    assert gap(result.rho[-1], exact.reduce(state)) < 1e-4
    for k in range(len(baths)):
        assert result.current(k)[-1] == pytest.approx(exact.current(k, state), abs=1e-4)
    for a, b in ((B_UP, B_UP.T), (A_UP.T, A_UP)):
        expected = exact.product([(a, exact.unitary(0, 0.1)), (b, exact.unitary(0, 0.3))])
        assert abs(qif.correlator(dot, leads, [(a, 0.1), (b, 0.3)], **options) - expected) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_signs_hold_for_any_hamiltonian_and_any_attachment(seed):
    """Three flavours, a random even Hamiltonian, and leads on random flavours."""
    rng, names, c = np.random.default_rng(seed), ("x", "y", "z"), annihilators(3)
    hamiltonian, rho = 8 * h.random_state(rng, 8), h.random_state(rng, 8)
    served = [tuple(sorted(rng.choice(3, size, replace=False))) for size in (2, 2, 1)]
    baths = [Bath([rng.normal()], [0.7], mu=rng.normal(), flavours=each) for each in served]
    exact, dot = Exact(hamiltonian, baths, rho), qif.Impurity(names, hamiltonian)
    circuit = exact.circuit(0.3, 3)
    functionals = [h.exact_functional(h.lead_of(bath, names), 0.3, 3) for bath in baths]
    pairs = [(c[2].T.toarray(), 1), (c[0].toarray(), 3)]
    expected = exact.product([(operator, circuit[m]) for operator, m in pairs])
    options = {"initial": rho, "operators": [(operator, 0.3 * m) for operator, m in pairs]}
    assert abs(qif.network(dot, functionals, **options).contract() - expected) < 1e-10
    for state_cutoff in (0.0, 1e-13):
        assert (
            abs(qif.correlator(dot, functionals, state_cutoff=state_cutoff, **options) - expected)
            < 1e-10
        )


def test_kanamori_has_hunds_multiplets_and_half_filling():
    atom = qif.Kanamori(4.0, 0.5, orbitals=3)
    energies = np.linalg.eigvalsh(atom.hamiltonian())
    assert np.isclose(energies, energies[0]).sum() == 4  # spin 3/2
    diagonal = np.diag(atom.hamiltonian())
    assert gap(diagonal, diagonal[::-1]) < 1e-12  # particle-hole symmetry
    for spin in (atom.sx(), atom.sz()):
        assert gap(atom.hamiltonian() @ spin, spin @ atom.hamiltonian()) < 1e-12


@pytest.mark.slow
def test_three_orbitals_run_and_draw():
    atom = qif.Kanamori(2.0, 0.4, orbitals=3, eps=-1.5)
    bath = Bath([0.3], [0.6], flavours=(0, 3))
    exact = Exact(np.asarray(atom.hamiltonian()), [bath], np.diag(np.eye(64)[0b100001]))
    options = {"initial": "a_up+c_down", "t_max": 0.3, "dt": 0.1, "max_bond": 4}
    u, lead = exact.circuit(0.1, 3)[-1], h.lead_of(bath, atom.flavours)
    result = qif.evolve(atom, [lead], state_cutoff=1e-7, **options)
    assert gap(result.rho[-1], exact.reduce(u @ exact.rho @ u.conj().T)) < 1e-5
    assert len(qif.draw(qif.network(atom, [lead], **options)).get_yticks()) == 3


@pytest.mark.slow
def test_the_serial_double_dot_meets_landauer():
    dots, delta = qif.DoubleDot(hopping=0.6, eps_a=0.2, spin=False), free.lorentzian_delta(1, 5)
    leads = [
        qif.Lead(h.WARM.band, beta=4, mu=mu, flavours=dots.flavours_of(x))
        for x, mu in (("a", 1), ("b", -1))
    ]

    def transmitted(w):
        across = 0.6 / ((w - 0.2 - delta(w)) * (w - delta(w)) - 0.6**2)
        return (2 * delta(w).imag * abs(across)) ** 2

    expected = free.landauer(transmitted, (4, 1), (4, -1))
    state = qif.steady_state(dots, leads, max_bond=64)
    assert state.current(0) == pytest.approx(expected, rel=0.01)
    late = qif.evolve(dots, leads, initial="empty", t_max=15, dt=0.1, max_bond=64)
    assert late.current(1)[-1] == pytest.approx(-expected, rel=0.01)


def test_the_steady_state_of_three_flavours_is_reached_by_evolving():
    """A dot beside a free level, so that the direct solver knows the answer."""
    dot, lead = qif.AndersonImpurity(U=1, eps=-0.2), qif.Lead(qif.Lorentzian(2, 4), beta=0.5)
    larger = qif.Impurity(["up", "x", "down"], lambda m: m.n("up") @ m.n("down") - 0.2 * m.n())
    found, expected = (qif.steady_state(x, [lead], max_bond=16) for x in (larger, dot))
    assert found.expect(larger.n("up") @ larger.n("down")) == pytest.approx(
        expected.populations[3], abs=1e-3
    )
    omega = np.linspace(-3, 3, 7)
    assert gap(found.spectral_function(omega, "down"), expected.spectral_function(omega)) < 3e-3


def test_tol_works_beyond_two_flavours():
    dot, hamiltonian, baths = MODELS["kanamori"]
    exact = Exact(hamiltonian, baths, np.diag(np.eye(16)[0b1001]))
    result = qif.evolve(
        dot, [h.lead_of(baths[0], dot.flavours)], initial="a_up+b_down", times=[0.5], tol=2e-3
    )
    assert gap(result.rho[0], exact.reduce(exact.state(0.5))) < result.error < 2e-3


@pytest.mark.slow
def test_the_steady_state_of_two_orbitals_meets_cthyb():
    (double, *green), atom = h.reference("cthyb_kanamori"), qif.Kanamori(2, 0.3)
    lead = qif.Lead(qif.Semicircle(1, 1), beta=20)
    state = qif.steady_state(atom, [lead], max_bond=128, dt=0.2, state_cutoff=1e-3)
    assert state.expect(N[0] @ N[1]) == pytest.approx(double, abs=1e-2)
    assert (
        gap(state.green(1j * np.pi * np.arange(1, 12, 2) / 20, "a_up"), 1j * np.array(green)) < 0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [None, "complex128"], ids=["joint", "evolving"])
def test_a_steady_state_of_three_flavours_lies_within_its_error(dtype):
    """One is a spectator, and the other two can be solved on the product of their bonds."""
    leads, dot = h.BIASED, qif.AndersonImpurity(U=3, eps=-1)
    three = qif.Impurity(
        ["up", "down", "x"], lambda m: 3 * m.n("up") @ m.n("down") - m.n() + 1.4 * m.n("x")
    )
    state, expected = (
        qif.steady_state(three, leads, tol=5e-3, dtype=dtype),
        qif.steady_state(dot, leads, tol=1e-4),
    )
    assert (
        gap(state.populations.reshape(2, 4).sum(axis=0), expected.populations) < state.error < 5e-3
    )
    for z in ([1j, 0.5 + 2j], [-1.0, 0.3]):  # the real axis takes up the same run, and goes further
        found, error = state.green(z, "up", return_error=True)
        assert (abs(found - expected.green(z)) < 2 * error).all()
