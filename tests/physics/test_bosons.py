"""Modes and baths of bosons, against diagonalisation, closed forms and conservation laws."""

import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import quad

import quimb_if as qif
from tests import helpers as h
from tests.physics.exact import annihilators, propagator

TIMES = np.array([0.5, 1.0, 2.0])
LEVEL = qif.Lead(qif.Levels([0.3], [0.6]), beta=2.0)


def dephased(J, beta, times):
    """The factor on a coherence between O = 1 on the ket and O = 0 on the bra."""

    def exponent(t):
        def integrand(root):
            w = root**2
            noise = 2 * np.sin(w * t / 2) ** 2 / np.tanh(beta * w / 2)
            return 2 * root * J(w) / w**2 * (noise + 1j * (np.sin(w * t) - w * t))

        return quad(integrand, 0, 15, complex_func=True, limit=1000)[0]

    return np.exp([-exponent(t) for t in times])


class Molecule:
    """An Anderson dot on `LEVEL`, and one mode that couples to `operator`, as whole matrices."""

    def __init__(self, operator, omega, g, levels=16):
        up, down, *bath = (np.kron(np.eye(levels), x.toarray()) for x in annihilators(4))
        self.up, self.levels = up, levels
        self.b = np.kron(np.diag(np.sqrt(np.arange(1, levels)), 1), np.eye(16))
        self.hop = 0.6 * (up.T @ bath[0] + down.T @ bath[1])
        self.lead, self.mode = 0.3 * sum(c.T @ c for c in bath), omega * self.b.T @ self.b
        self.H = self.lifted(h.anderson()) + self.lead + self.hop + self.hop.T + self.mode
        self.H = self.H + g * self.lifted(operator) @ (self.b + self.b.T)

    def lifted(self, operator):
        return np.kron(np.eye(4 * self.levels), operator)

    def start(self, beta_of_mode):
        rho = scipy.linalg.expm(-2 * self.lead - beta_of_mode * self.mode)
        rho = rho @ self.lifted(np.diag([0, 1, 0, 0]))
        return rho / rho.trace()

    def states(self, beta_of_mode):
        turns = [propagator(self.H, t) for t in TIMES]
        return np.array([u @ self.start(beta_of_mode) @ u.conj().T for u in turns])

    def of_dot(self, rho):
        return np.einsum("...iaib->...ab", rho.reshape(*rho.shape[:-2], *(4 * self.levels, 4) * 2))

    def of_both(self, rho, levels):
        parts = rho.reshape(*rho.shape[:-2], *(self.levels, 4, 4) * 2)
        both = np.einsum("...miaNib->...maNb", parts).reshape(*rho.shape[:-2], -1, 4 * self.levels)
        return both[..., : 4 * levels, : 4 * levels]

    def loss(self, held, states):
        return np.einsum("ij,tji->t", -1j * (self.H @ held - held @ self.H), states).real

    def gibbs(self, beta=2.0):
        energies, states = np.linalg.eigh(self.H)
        return energies, states, np.exp(-beta * energies) / np.exp(-beta * energies).sum()

    def green(self, z):
        energies, states, weights = self.gibbs()
        residues = abs(states.conj().T @ self.up @ states) ** 2 * (weights + weights[:, None])
        return np.array([(residues / (x + energies[:, None] - energies)).sum() for x in z])


def within(found, expected, tol):
    value, error = found
    return np.all(abs(value - expected) <= error) and np.max(error) <= tol


@pytest.mark.slow
@pytest.mark.parametrize(
    "s, beta", [(0.5, 2), (0.5, np.inf), (1, 2), (1, np.inf), (3, 2), (3, np.inf)]
)
def test_pure_dephasing_meets_its_closed_form(s, beta):
    qubit, J = qif.Impurity(["a", "b"], 0), qif.Ohmic(0.1, 5, s=s)
    bath = qif.BosonBath(J, beta=beta, couples_to=qubit.n("a"))
    run = qif.evolve(qubit, [bath], initial=np.array([0, 1, 1, 0]) / 2**0.5, times=TIMES)
    assert h.gap(run.rho[:, 1, 2], dephased(J, beta, TIMES) / 2) <= run.error <= 1e-3


@pytest.mark.slow
def test_a_mode_in_the_impurity_meets_diagonalisation_in_time():
    molecule, exact = (
        qif.AndersonHolstein(3, 1.5, 0.4, eps=-1),
        Molecule(h.N_UP + h.N_DOWN, 1.5, 0.4, 20),
    )
    start = molecule.state("up", beta=2.0)
    run, states = qif.evolve(molecule, [LEVEL], initial=start, times=TIMES), exact.states(2.0)
    assert h.gap(run.rho, exact.of_both(states, molecule.bosons["b"])) <= run.error <= 1e-3
    assert h.gap(run.current(0), exact.loss(exact.lead / 0.3, states)) <= run.error
    quanta = np.einsum("ij,tji->t", exact.mode / 1.5, states).real
    assert within(run.expect(molecule.n("b"), tol=1e-4, return_error=True), quanta, 2e-3)
    found = qif.correlator(
        molecule,
        [LEVEL],
        [(molecule.ddag("up") @ molecule.b("b"), 1.0), (molecule.d("up"), 0.0)],
        initial=start,
    )
    u = propagator(exact.H, 1.0)
    expected = np.trace(u.conj().T @ exact.up.T @ exact.b @ u @ exact.up @ exact.start(2.0))
    assert abs(found - expected) <= found.error <= 1e-3


@pytest.mark.slow
def test_a_study_gives_a_mode_more_levels_than_rho_shows_and_says_so():
    molecule, exact = (
        qif.AndersonHolstein(3, 1, 0.6, eps=-1, levels=3),
        Molecule(h.N_UP + h.N_DOWN, 1, 0.6, 24),
    )
    with pytest.warns(qif.ConvergenceWarning, match="top level"):
        run = qif.evolve(molecule, [LEVEL], initial="up", times=TIMES)
    states = exact.states(50.0)
    assert run.rho.shape == (3, 12, 12) and run.settings["levels"] > 2 * 3
    assert h.gap(run.rho, exact.of_both(states, 3)) <= run.error
    assert (
        h.gap(run.expect(molecule.n("up")), exact.of_dot(states).diagonal(0, 1, 2)[:, 1::2].sum(1))
        < 1e-3
    )


@pytest.mark.parametrize("options", [{}, {"dt": 0.1, "max_bond": 16}])
def test_a_top_level_that_fills_warns_and_enters_the_error(options):
    def hamiltonian(m):
        return np.kron(np.eye(4), h.anderson()) + m.n("x") + 0.6 * m.n() @ (m.b("x") + m.bdag("x"))

    molecule = qif.Impurity(["up", "down"], hamiltonian, bosons={"x": 4})
    with pytest.warns(qif.ConvergenceWarning, match="top level"):
        run = qif.evolve(molecule, [LEVEL], initial="up", times=TIMES, **options)
    exact = Molecule(h.N_UP + h.N_DOWN, 1, 0.6)
    assert options or h.gap(run.rho, exact.of_both(exact.states(50.0), 4)) <= run.error


@pytest.mark.slow
def test_a_bath_of_one_mode_meets_diagonalisation_in_time():
    operator = np.asarray(qif.AndersonImpurity(0).sy()) + 0.5 * h.N_UP
    bath, exact = (
        qif.BosonBath(qif.Levels([1.5], [0.5]), beta=1, couples_to=operator),
        Molecule(operator, 1.5, 0.5),
    )
    run, states = (
        qif.evolve(h.dot_of(h.anderson()), [bath, LEVEL], initial="up", times=TIMES),
        exact.states(1.0),
    )
    assert h.gap(run.rho, exact.of_dot(states)) <= run.error <= 1e-3
    assert h.gap(run.current(1), exact.loss(exact.lead / 0.3, states)) <= run.error
    assert not run.current(0).any()
    assert within(
        run.heat_current(0, tol=1e-3, return_error=True), exact.loss(exact.mode, states), 3e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("as_bath", [False, True])
def test_one_mode_meets_diagonalisation_in_equilibrium(as_bath):
    operator = (
        h.N_UP + h.N_DOWN + as_bath * (h.UP.T @ h.DOWN + h.DOWN.T @ h.UP + h.N_UP @ h.N_DOWN) / 3
    )
    exact, z = Molecule(operator, 1.5, 0.4, 20), 1j * np.pi / 2 * np.array([1, 3, 21])
    if as_bath:
        dot, bath = (
            h.dot_of(h.anderson()),
            [qif.BosonBath(qif.Levels([1.5], [0.4]), beta=2, couples_to=operator)],
        )
    else:
        dot, bath = qif.AndersonHolstein(3, 1.5, 0.4, eps=-1), []
    state, (energies, states, weights) = qif.equilibrium(dot, [LEVEL, *bath]), exact.gibbs()
    rho = (states * weights) @ states.conj().T
    expected = exact.of_dot(rho) if as_bath else exact.of_both(rho, dot.bosons["b"])
    assert h.gap(state.rho, expected) <= state.error <= 1e-3
    assert within(state.green(z, "up", return_error=True), exact.green(z), 1e-3)
    logarithm = np.log(np.exp(-2 * energies).sum()) - 2 * np.log1p(np.exp(-0.6))
    logarithm += as_bath * np.log1p(-np.exp(-3))
    alone = 0.6 / (np.exp(0.6) + 1) + as_bath * 1.5 / np.expm1(3)
    assert within(state.free_energy(return_error=True), -logarithm / 2, 5e-3)
    assert within(
        state.entropy(return_error=True), 2 * (weights @ energies - alone) + logarithm, 3e-3
    )


def test_the_vibrating_level_carries_its_published_current():
    """HEOM at depth 2, for the model of Schinabeck et al., Phys. Rev. B 94, 201407 (2016)."""
    molecule = qif.AndersonHolstein(0, 0.2, 0.12, eps=0.3, spin=False)
    leads = [qif.Lead(qif.Lorentzian(0.01, 10), beta=1 / 0.025852, mu=x / 29) for x in (10, -10)]
    assert qif.steady_state(molecule, leads).current(0) == pytest.approx(3.543e-3, rel=0.02)


def test_an_ohmic_bath_meets_monte_carlo():
    """CT-QMC from arXiv:2507.05580."""
    level = qif.ResonantLevel(0.0)
    bath = qif.BosonBath(qif.Ohmic(0.1, 5), beta=10, couples_to=level.n())
    state = qif.equilibrium(level, [qif.Lead(qif.Semicircle(4, 1), beta=10), bath])
    assert state.expect(level.n()) == pytest.approx(0.580, abs=2e-3)
    assert state.green_tau(5.0) == pytest.approx(-0.0516, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("with_mode", [False, True])
def test_the_steady_state_in_equilibrium_is_the_gibbs_state(with_mode):
    dot = (
        qif.AndersonHolstein(0, 2, 0.5, eps=0.4, spin=False)
        if with_mode
        else qif.ResonantLevel(0.4)
    )
    operator = dot.b("b") + dot.bdag("b") if with_mode else dot.n()
    leads = [
        qif.BosonBath(qif.Ohmic(0.02 if with_mode else 0.3, 3), beta=2, couples_to=operator),
        h.WARM,
    ]
    rest, gibbs = qif.steady_state(dot, leads, tol=3e-3), qif.equilibrium(dot, leads, tol=3e-3)
    assert h.gap(rest.rho, gibbs.rho) <= rest.error + gibbs.error
    z, omega = 1j * np.pi / 2 * np.array([1, 5]), np.array([-1.0, 0.5])
    for name in ("green", "self_energy"):
        (ours, error), (theirs, more) = (
            getattr(x, name)(z, return_error=True) for x in (rest, gibbs)
        )
        assert np.all(abs(ours - theirs) <= error + more)
    filled = 2j * np.pi * rest.spectral_function(omega) / (1 + np.exp(2 * omega))
    assert h.gap(rest.lesser(omega), filled) < 0.02
    assert within(rest.heat_current(0, return_error=True), 0, 0.03)


@pytest.mark.slow
def test_the_heat_of_all_baths_balances_the_work_of_the_bias():
    dots = qif.DoubleDot(hopping=0.4, eps_a=0.6, eps_b=-0.6, V=1, spin=False)
    leads = [
        qif.BosonBath(qif.Ohmic(0.1, 3), beta=4, couples_to=dots.n("a") - dots.n("b")),
        *(qif.Lead(h.WARM.band, beta=1, mu=mu, flavours=x) for mu, x in ((1.5, "a"), (-1.5, "b"))),
    ]
    state = qif.steady_state(dots, leads, tol=3e-3)
    heats, errors = np.transpose(
        [state.heat_current(k, tol=3e-3, return_error=True) for k in range(3)]
    )
    assert abs(heats.sum() + 3 * state.current(1)) <= errors.sum() < -heats[0] / 2


def test_a_weak_bath_relaxes_a_spin_at_the_golden_rule_rate():
    spin, J = qif.AndersonImpurity(0, field=1.0), qif.Ohmic(0.004, 4)
    run = qif.evolve(
        spin, qif.BosonBath(J, beta=1, couples_to=2 * spin.sx()), initial="down", times=[40.0]
    )
    rate, final = 2 * np.pi * J(1.0) / np.tanh(0.5), np.tanh(0.5) / 2
    assert run.expect(spin.sz())[0] == pytest.approx(
        final - (final + 0.5) * np.exp(-40 * rate), abs=0.01
    )


@pytest.mark.slow
def test_a_bath_of_two_sharp_modes_stays_stable_beside_a_continuous_lead():
    """The reference has both modes in the impurity."""
    level, modes = qif.ResonantLevel(0.3), {"x": (1.0, 0.2), "y": (2.0, 0.3)}

    def hamiltonian(m):
        own = (w * m.n(x) + g * m.n() @ (m.b(x) + m.bdag(x)) for x, (w, g) in modes.items())
        return 0.3 * m.n() + sum(own)

    whole = qif.Impurity(["d"], hamiltonian, bosons={"x": 6, "y": 4})
    bath = qif.BosonBath(qif.Levels(*zip(*modes.values())), beta=2, couples_to=level.n())
    options = {"times": [3.0], "tol": 3e-3}
    ours = qif.evolve(level, [h.WARM, bath], initial="empty", **options)
    theirs = qif.evolve(whole, [h.WARM], initial=whole.state("empty", beta=2), **options)
    assert h.gap(ours.expect(level.n()), theirs.expect(whole.n())) <= ours.error + theirs.error


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_constant_in_the_operator_only_pushes_the_bath(seed):
    """O + c acts as O does beside the force -2 c O int J (1 - cos omega t) / omega."""
    rng = np.random.default_rng(seed)
    operator, start = h.random_state(rng), h.random_state(rng)
    c, strength, cutoff, beta = rng.uniform([-1, 0.1, 1, 0.5], [1, 0.4, 3, 5])
    operator = np.diag(np.diag(operator).round(1)) if seed % 2 else h.N_UP + h.N_DOWN

    def pushed(t):
        return h.MIXING - 2 * c * strength * (1 - np.exp(-cutoff * t)) * operator

    first, second = (
        qif.evolve(
            h.dot_of(hamiltonian),
            [qif.BosonBath(qif.Drude(strength, cutoff), beta=beta, couples_to=x)],
            initial=start,
            times=[0.5, 1.0],
        )
        for hamiltonian, x in ((h.MIXING, operator + c * np.eye(4)), (pushed, operator))
    )
    assert h.gap(first.rho, second.rho) <= first.error + second.error <= 2e-3


def polaron_green(J, beta, eps, z):
    """A lone level whose charge displaces the bath, in closed form."""

    def panels(edges):
        x, dx = np.polynomial.legendre.leggauss(24)
        halves = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + halves * (x + 1)).ravel(), (halves * dx).ravel()

    w, dw = panels(np.r_[0, np.geomspace(1e-3, 1e8, 60)])
    t, dt = panels(beta / 2 * np.union1d(np.geomspace(1e-9, 1, 30), np.linspace(0, 1, 80)))
    t, dt, level = np.r_[t, beta - t], np.r_[dt, dt], eps - dw @ (J(w) / w)
    kernel = -np.expm1(-np.outer(t, w)) * np.expm1(-np.outer(beta - t, w)) / np.expm1(-beta * w)
    green = -np.exp(-level * t - kernel @ (dw * J(w) / w**2)) / (1 + np.exp(-beta * level))
    return np.exp(np.outer(z, t)) @ (dt * green)


@pytest.mark.slow
@pytest.mark.parametrize("J", [qif.Ohmic(0.2, 5), qif.Drude(0.3, 2)], ids=str)
def test_sigma_beside_a_bath_is_right_far_into_its_tail(J):
    level, z = qif.ResonantLevel(0.4), 1j * np.pi / 5 * np.array([1, 3, 9, 21, 61, 201])
    state = qif.equilibrium(level, [qif.BosonBath(J, beta=5, couples_to=level.n())], tol=5e-3)
    expected = z - 0.4 - 1 / polaron_green(J, 5, 0.4, z)
    assert within(state.self_energy(z, return_error=True), expected, 5e-3)
