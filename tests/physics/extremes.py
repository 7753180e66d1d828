"""Default calls that take one input at a time to its extremes, each with an exact answer.

A family is a function of a seeded generator and of that input. It returns the value, its error and
the truth. No truth shares any code with the package.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, loggamma, psi

import quimb_if as qif
from tests import helpers as h
from tests.physics import chains, free, wide
from tests.physics.driven_level import HARMONICS, Contact, DrivenLevel
from tests.physics.exact import Bath, Exact
from tests.physics.thermal.gibbs import Gibbs, Sites

PRECISION = 1e-8  # of the truths
FAMILIES = {}


class Case(NamedTuple):
    family: str
    value: float
    seed: int

    def run(self):
        """The largest true error over the stated one, and the stated error at that entry."""
        call, *_ = FAMILIES[self.family]
        value, error, truth = call(np.random.default_rng(self.seed), self.value)
        errors = np.broadcast_to(error + PRECISION * abs(np.asarray(truth)).max(), np.shape(value))
        ratios = abs(value - np.asarray(truth)) / errors
        return float(ratios.max()), float(errors.flat[ratios.argmax()])


def seeded(count, seed=0):
    """`count` cases of each family: one at each end of its range, and the others spread between."""
    rng, cases = np.random.default_rng(seed), []
    for name, (_, low, high) in FAMILIES.items():
        shares = np.r_[0, (np.arange(count - 2) + rng.random(count - 2)) / (count - 2), 1]
        cases += [
            Case(name, float(low * (high / low) ** x), int(rng.integers(1e9))) for x in shares
        ]
    return cases


def family(name, low, high, call, *arguments):
    """The input is the keyword that `name` begins with."""
    keyword = name.split(",")[0]
    FAMILIES[name] = (lambda rng, x: call(rng, *arguments, **{keyword: x})), low, high


def nodes(*marks, reach=1e9):
    """Gauss's rule on panels that double in length away from each (place, width)."""
    ladders = [
        x + s * w * 2.0 ** np.arange(-2, np.log2(reach / w)) for x, w in marks for s in (1, -1)
    ]
    omega, roots = free.levels(np.ones_like, np.unique(np.concatenate(ladders)), 12)
    return omega, 2 * np.pi * roots**2


def poles_of_level(eps, gamma, width):
    """Those of G on a Lorentzian, and their residues."""
    poles = np.roots([1, 1j * width - eps, -1j * width * eps - gamma * width / 2])
    return poles, (poles + 1j * width) / (poles - poles[::-1])


def biased_level(rng, beta=2.0, gamma=1.0, width=5.0):
    """Landauer's and Lesovik's formulas, for two spins without interaction."""
    eps, share, bias = rng.uniform(-1, 1), rng.uniform(0.2, 0.8), rng.uniform(0.2, 2)
    gammas, mus = gamma * np.array([share, 1 - share]), (bias / 2, -bias / 2)
    leads = [qif.Lead(qif.Lorentzian(x, width), beta=beta, mu=mu) for x, mu in zip(gammas, mus)]
    state = qif.steady_state(dot := qif.AndersonImpurity(0, eps=eps), leads)
    peaks = [(x.real, -x.imag) for x in poles_of_level(eps, gamma, width)[0]]
    w, dw = nodes(*peaks, *((mu, 1 / beta) for mu in mus), (0, width))
    left, right = (free.lorentzian_delta(x, width) for x in gammas)
    t, (a, b) = free.transmission(eps, left, right)(w), (free.fermi(w, beta, mu) for mu in mus)
    spectrum = -(1 / (w - eps - left(w) - right(w))).imag / np.pi
    output, dw = rng.choice(["n", "current", "heat", "conductance", "noise"]), dw / np.pi
    if output == "n":
        truth = 2 * np.pi * dw @ (spectrum * (share * a + (1 - share) * b))
        return *state.expect(dot.n(), return_error=True), truth
    integrand, method = {
        "current": (t * (a - b), state.current),
        "heat": (t * (a - b) * (w - mus[0]), state.heat_current),
        "conductance": (t * beta * (a * (1 - a) + b * (1 - b)) / 2, state.conductance),
        "noise": (t * (a * (1 - a) + b * (1 - b)) + t * (1 - t) * (a - b) ** 2, state.noise),
    }[output]
    return *method(0, return_error=True), dw @ integrand


def occupation_in_time(eps, gamma, width, beta, mu, time):
    """Of a level that starts full, from the two poles of its G."""
    poles, residues = poles_of_level(eps, gamma, width)
    even = [x.real + np.arange(-3000, 3001, 4) / time for x in poles]
    coarse, _ = nodes(*((x.real, -x.imag) for x in poles), (mu, 1 / beta), (0, width))
    w, roots = free.levels(np.ones_like, np.unique(np.concatenate([coarse[::6], *even])), 12)
    parts = residues / (w[:, None] - poles)
    steady, fading = parts.sum(axis=1), parts @ np.exp(-1j * poles * time)
    # Far from both poles their cross term turns too fast to add anything.
    window = np.exp(-((abs(w[:, None] - poles.real).min(axis=1) * time / 1500) ** 6))
    cross = 2 * (steady * np.exp(-1j * w * time) * fading.conj()).real * window
    fed = roots**2 * gamma / (1 + (w / width) ** 2) * free.fermi(w, beta, mu)
    left = abs(residues @ np.exp(-1j * poles * time)) ** 2
    return left + fed @ (abs(steady) ** 2 + abs(fading) ** 2 - cross)


def level_quench(rng, beta=2.0, gamma=1.0, width=5.0, duration=3.0):
    eps, mu, times = *rng.uniform(-1, 1, 2), duration * np.array([0.25, 0.5, 1])
    lead = qif.Lead(qif.Lorentzian(gamma, width), beta=beta, mu=mu)
    result = qif.evolve(qif.ResonantLevel(eps), [lead], initial="full", times=times)
    truth = [occupation_in_time(eps, gamma, width, beta, mu, t) for t in times]
    return result.populations[:, 1], result.error, truth


def random_dot(rng):
    U, shift, field = rng.uniform(1, 4), rng.uniform(-0.5, 0.5), rng.uniform(0, 0.3)
    return qif.AndersonImpurity(U, eps=shift - U / 2, field=field)


def random_levels(rng, coupling=0.5):
    return np.array([-1, 0.2, 1.5]) + rng.uniform(-0.3, 0.3, 3), coupling * rng.uniform(0.6, 1.2, 3)


def dot_quench(rng, coupling=0.5, duration=2.0):
    """Diagonalisation, for rho, the current, or G^>."""
    dot, bath = random_dot(rng), Bath(*random_levels(rng, coupling), beta=2.0)
    exact = Exact(np.asarray(dot.hamiltonian()), [bath], np.diag([0, 1.0, 0, 0]))
    options, output = {"initial": "up", "times": [duration / 2, duration]}, rng.integers(3)
    if output == 2:
        found = qif.green_functions(dot, [h.lead_of(bath)], "down", **options)
        late, early = (exact.unitary(0, t) for t in options["times"][::-1])
        truth = -1j * exact.product([(h.DOWN, late), (h.DOWN.T, early)])
        return found.greater[1, 0], found.error, truth
    result, states = (
        qif.evolve(dot, [h.lead_of(bath)], **options),
        map(exact.state, options["times"]),
    )
    if output:
        return *result.current(0, return_error=True), [exact.current(0, x) for x in states]
    return result.rho, result.error, list(map(exact.reduce, states))


def thermal_output(rng, dot, band, levels, beta):
    """One output of `equilibrium` on `band`, and by diagonalisation on the `levels`."""
    sites = [Sites(levels[0], np.outer(levels[1], spin)) for spin in np.eye(2)]
    exact = Gibbs(np.asarray(dot.hamiltonian()), sites, beta)
    state, sz = qif.equilibrium(dot, [qif.Lead(band, beta=beta)]), np.asarray(dot.sz())
    z, output = 1j * np.pi / beta * np.array([1, 3]), rng.choice(["rho", "chi", "F", "S", "G"])
    if output == "rho":
        return state.rho, state.error, exact.rho
    if output == "chi":
        truth = exact.susceptibility(np.zeros(1), sz, sz)[0]
        return *state.susceptibility(0, sz, return_error=True), truth
    if output == "G":
        return *state.green(z, "up", return_error=True), exact.green(z, [0])[:, 0, 0]
    if output == "F":
        return *state.free_energy(return_error=True), exact.free_energy
    return *state.entropy(return_error=True), exact.entropy


def dot_in_equilibrium(rng, beta=5.0, coupling=0.5):
    levels = random_levels(rng, coupling)
    return thermal_output(rng, random_dot(rng), qif.Levels(*levels), levels, beta)


def level_in_equilibrium(rng, width, beta=2.0):
    """Sums over Matsubara frequencies, which the two poles of G turn into Gamma functions."""
    eps, gamma = rng.uniform(-1, 1), rng.uniform(0.3, 2)
    level = qif.ResonantLevel(eps)
    state = qif.equilibrium(level, [qif.Lead(qif.Lorentzian(gamma, width), beta=beta)])
    poles, residues = poles_of_level(eps, gamma, width)
    x = 0.5 + beta / (2 * np.pi) * np.r_[1j * poles, 1j * eps, width]
    if rng.integers(2):
        truth = 0.5 - (residues @ psi(x[:2])).imag / np.pi
        return *state.expect(level.n(), return_error=True), truth
    coupled = 2 * (loggamma(x[2:]) - loggamma(x[:2])).sum().real
    return *state.free_energy(return_error=True), -(np.logaddexp(0, -beta * eps) + coupled) / beta


def sampled(rng, energies, weights, beta, in_time, points, noise):
    """Delta of these levels as Matsubara data."""
    if in_time:
        tau = np.linspace(0, beta, round(points))
        delta = -np.exp(-np.outer(tau, energies) - np.logaddexp(0, -beta * energies)) @ weights
        return qif.Matsubara.from_tau(tau, delta + noise * rng.normal(size=len(tau)))
    omega = np.pi / beta * (2 * np.arange(round(points)) + 1)
    delta = 1 / (1j * omega[:, None] - energies) @ weights
    return qif.Matsubara(omega, delta + noise * rng.normal(size=(len(omega), 2)) @ [1, 1j])


def dot_on_data(rng, in_time, points=200, noise=0.0, beta=10.0):
    energies, couplings = random_levels(rng)
    energies[-1], couplings[-1] = rng.uniform(1, 8), rng.uniform(0.5, 1.5)  # one may be fast
    band = sampled(rng, energies, couplings**2, beta, in_time, points, noise)
    return thermal_output(rng, random_dot(rng), band, (energies, couplings), beta)


def level_on_data(rng, in_time, points=200, noise=0.0, beta=10.0):
    """Free fermions on a semicircle, which is a Gauss rule of 400 levels here."""
    angles, half_width, eps = np.pi * np.arange(1, 401) / 401, rng.uniform(1, 6), rng.uniform(-1, 1)
    energies, weights = half_width * np.cos(angles), half_width / 802 * np.sin(angles) ** 2
    lead = qif.Lead(sampled(rng, energies, weights, beta, in_time, points, noise), beta=beta)
    level, output = qif.ResonantLevel(eps), rng.choice(["n", "F", "S", "quench"])
    if output == "quench":
        result = qif.evolve(level, [lead], initial="full", times=[1.0, 4.0])
        truth = free.occupation(eps, energies, weights**0.5, expit(-beta * energies), result.times)
        return result.populations[:, 1], result.error, truth
    star = np.diag(np.r_[eps, energies])
    star[1:, 0] = weights**0.5
    (values, vectors), state = np.linalg.eigh(star), qif.equilibrium(level, [lead])
    if output == "n":
        return state.populations[1], state.error, vectors[0] ** 2 @ expit(-beta * values)

    def change(of_level):
        return of_level(beta * values).sum() - of_level(beta * energies).sum()

    if output == "F":
        return *state.free_energy(return_error=True), -change(lambda x: np.logaddexp(0, -x)) / beta
    return *state.entropy(return_error=True), change(lambda x: np.logaddexp(0, -x) + x * expit(-x))


def level_on_two_times(rng, points):
    eps, (energies, couplings) = rng.uniform(-1, 1), random_levels(rng)
    times, filled = np.linspace(0, 3, round(points)), expit(-2 * energies)
    waves = couplings * np.exp(-1j * np.outer(times, energies))
    greater, lesser = (waves * x @ waves.conj().T for x in (-1j * (1 - filled), 1j * filled))
    lead = qif.TwoTimeLead(times, greater, lesser)
    found = qif.green_functions(qif.ResonantLevel(eps), [lead], "d", initial="full", times=[1.5, 3])
    truth = free.occupation(eps, energies, couplings, filled, found.times)
    return found.lesser.diagonal().imag, found.error, truth


def shaken_level(rng, period):
    """Floquet's Green's functions."""
    mean, amplitude = rng.uniform(-0.5, 0.5), rng.uniform(0.2, 0.5)

    def eps(t):
        return mean + amplitude * np.cos(2 * np.pi * t / period)

    lead, times = qif.Lead(qif.Lorentzian(1.0, 3.0), beta=2.0), period * np.array([0.25, 0.5, 1])
    cycle = qif.periodic_state(qif.ResonantLevel(eps), [lead], period=period, times=times)
    exact = DrivenLevel(eps, [Contact(1.0, 3.0, 2.0)], period)
    w, dw = nodes(*((k * exact.rate, 0.5) for k in range(-3, 4)), reach=1e6)  # each sideband
    harmonics = dw @ exact.parts(w)[1][:, :, len(HARMONICS) // 2] / (2 * np.pi)
    truth = (np.exp(-1j * exact.rate * np.outer(times, HARMONICS)) @ harmonics).real
    return cycle.populations[:, 1], cycle.error, truth


def dephasing(rng, is_drude, cutoff=5.0, duration=3.0, beta=2.0):
    """A spin that the bath only dephases: the independent-boson formula."""
    strength, spin = rng.uniform(0.02, 0.08), qif.AndersonImpurity(0.0, field=1.0)
    J = qif.Drude(strength, cutoff) if is_drude else qif.Ohmic(strength, cutoff)
    bath, times = qif.BosonBath(J, beta=beta, couples_to=2 * spin.sz()), duration * np.r_[0.25, 1]
    result = qif.evolve(spin, [bath], initial=np.array([0, 1, 1, 0]) / 2**0.5, times=times)
    edges = np.r_[0, np.geomspace(1e-9, 1e9, 200), np.arange(1, 3000) * 4 / duration]
    w, roots = free.levels(np.ones_like, np.unique(edges), 12)
    x = w / cutoff
    density = strength * (2 / np.pi * x / (1 + x**2) if is_drude else w / 2 * np.exp(-x))
    noise = 2 * np.pi * roots**2 * density / np.tanh(beta * w / 2) / w**2
    turns = 2 * np.sin(np.outer(times, w) / 2) ** 2
    turns += (1 - turns) * -np.expm1(-((w * duration / 6000) ** 6))  # many turns average to one
    return abs(result.rho[:, 1, 2]), result.error, np.exp(-4 * turns @ noise) / 2


def thermal_mode(rng, beta):
    """A level beside a mode of frequency 1: its G in time, or the mode's quanta in equilibrium."""
    g, eps, time = rng.uniform(0.05, 0.3), rng.uniform(-0.5, 0.5), rng.uniform(1, 4)
    molecule = qif.AndersonHolstein(0.0, 1.0, g, eps=eps, spin=False)
    if rng.integers(2):
        product = [(molecule.d("d"), time), (molecule.ddag("d"), 0.0)]
        start = molecule.state("empty", beta=beta)
        phase = (1 - np.cos(time)) / np.tanh(beta / 2) + 1j * np.sin(time)
        truth = np.exp(-1j * (eps - g**2) * time - g**2 * phase)
        return *qif.correlator(molecule, [], product, initial=start, return_error=True), truth
    faint = qif.Lead(qif.Levels([2.0], [1e-6]), beta=beta)
    truth = 1 / np.expm1(beta) + g**2 * expit(-beta * (eps - g**2))
    return *qif.equilibrium(molecule, [faint]).expect(molecule.n("b"), return_error=True), truth


def free_lattice(rng, beta=5.0, hopping=1.0, filling=0.8):
    """G of a free square lattice, whose sum over one direction has a closed form."""
    beta, cosine = beta / hopping, np.cos(2 * np.pi * np.arange(40_000) / 40_000)
    ratio, level = rng.uniform(-0.3, 0.3), hopping * rng.uniform(-10, 10)
    lattice = qif.Lattice.square(hopping, next_hopping=ratio * hopping, levels=[level])
    found = qif.dmft(lattice, qif.AndersonImpurity(0.0), beta=beta, filling=filling)
    z = 1j * found.omega_n[[0, 1, 30]]
    centre = (z + found.mu - level)[:, None] + 2 * hopping * cosine
    half = 2 * hopping * abs(1 + 2 * ratio * cosine)
    value, error = found.green_matrix(z, return_error=True)
    truth = np.mean(1 / (np.sqrt(centre - half) * np.sqrt(centre + half)), axis=1)
    return value[:, 0, 0], error[:, 0, 0], truth


def wide_level(rng, beta=2.0, gamma=1.0, bias=1.0, mu=1e-9):
    """Landauer's and Lesovik's formulas on wide bands, all of whose energies lie around `mu`."""
    eps, share, width = rng.uniform(-1, 1), rng.uniform(0.2, 0.8), gamma / 2
    sides = (gamma * share, bias / 2), (gamma * (1 - share), -bias / 2)
    leads = [qif.Lead(qif.WideBand(x), beta=beta, mu=mu + own) for x, own in sides]
    state = qif.steady_state(dot := qif.AndersonImpurity(0, eps=mu + eps), leads)
    output = rng.choice(["n", "current", "heat", "conductance", "noise"])
    if output == "n":
        truth = sum(2 * x / gamma * wide.occupation(eps, width, beta, own) for x, own in sides)
        return *state.expect(dot.n(), return_error=True), truth
    w, dw = nodes((eps, width), *((own, 1 / beta) for _, own in sides), reach=1e12)
    t = sides[0][0] * sides[1][0] / ((w - eps) ** 2 + width**2)
    a, b = (free.fermi(w, beta, own) for _, own in sides)
    integrand, method = {
        "current": (t * (a - b), state.current),
        "heat": (t * (a - b) * (w - bias / 2), state.heat_current),
        "conductance": (t * beta * (a * (1 - a) + b * (1 - b)) / 2, state.conductance),
        "noise": (t * (a * (1 - a) + b * (1 - b)) + t * (1 - t) * (a - b) ** 2, state.noise),
    }[output]
    return *method(0, return_error=True), dw @ integrand / np.pi


def wide_quench(rng, beta=2.0, gamma=1.0, duration=3.0):
    eps, mu, times = *rng.uniform(-1, 1, 2), duration * np.array([0.25, 0.5, 1])
    lead = qif.Lead(qif.WideBand(gamma), beta=beta, mu=mu)
    result = qif.evolve(qif.ResonantLevel(eps), [lead], initial="full", times=times)
    n, flow = np.transpose([wide.quench(eps, [gamma], beta, [mu], t, 1.0) for t in times])
    if rng.integers(2):
        return *result.current(0, return_error=True), flow
    return result.populations[:, 1], result.error, n


def wide_equilibrium(rng, beta=2.0, gamma=1.0):
    """The free energy is -2 T Re log Gamma(x) and a constant, whose slope gives the entropy."""
    eps = rng.uniform(-1, 1)
    state = qif.equilibrium(qif.ResonantLevel(eps), [qif.Lead(qif.WideBand(gamma), beta=beta)])
    if rng.integers(2):
        return state.populations[1], state.error, wide.occupation(eps, gamma / 2, beta, 0.0)
    x = beta * (gamma / 2 + 1j * eps) / (2 * np.pi)
    truth = np.log(2 * np.pi) + 2 * (x * psi(0.5 + x) - x - loggamma(0.5 + x)).real
    return *state.entropy(return_error=True), truth


def kondo_dot(rng, U):
    """The Bethe ansatz, in any unit of energy and at any mu."""
    unit, mu = 10 ** rng.uniform(-3, 3), rng.uniform(-20, 20)
    dot = qif.AndersonImpurity(unit * U, eps=unit * (mu - U / 2))
    leads = [qif.Lead(qif.WideBand(2 * unit), beta=np.inf, mu=unit * mu)]
    return *qif.kondo_temperature(dot, leads, return_error=True), unit / (4 * wide.bethe(U))


def free_chain(rng, sites=6, duration=1.5, coupling=0.8, beta=2.0, dephasing=0.0, mu=0.0):
    """The profile, in any unit of energy. `mu` moves the sites and the leads together."""
    sites, unit, mus = round(sites), 10 ** rng.uniform(-3, 3), rng.uniform(-1, 1, 2)
    chain, start = qif.DotChain(sites, hopping=unit, eps=unit * mu), rng.random(sites) < 0.4
    jumps = [(unit * dephasing) ** 0.5 * chain.n(f) for f in chain.flavours if dephasing]
    band = qif.Semicircle(2 * unit * coupling**2, 2 * unit, unit * mu)
    leads = chains.between(chain, beta / unit, unit * (mu + mus), band)
    name = "+".join(np.compress(start, chain.flavours)) or "empty"
    result = qif.evolve(chain.with_jumps(jumps), leads, initial=name, times=[duration / unit])
    exact = chains.between_chains(sites, [duration], beta, mus, 1.0 * start, dephasing, coupling)
    return result.profile(), result.error, chains.flows(exact)[0]


family("sites, a free chain", 2, 60, free_chain)
family("duration, a free chain", 1e-3, 1e1, free_chain)
family("coupling, a free chain", 1e-3, 3, free_chain)
family("beta, a free chain", 1e-3, 1e4, free_chain)
family("dephasing, a free chain", 1e-3, 3e1, free_chain)
family("mu, a free chain", 1e-1, 1e5, free_chain)
family("beta, a wide level", 1e-3, 1e5, wide_level)
family("gamma, a wide level", 1e-6, 1e2, wide_level)
family("bias, a wide level", 1e-4, 1e4, wide_level)
family("mu, a wide level", 1e-1, 1e5, wide_level)
family("beta, a wide quench", 1e-4, 1e5, wide_quench)
family("gamma, a wide quench", 1e-4, 1e2, wide_quench)
family("duration, a wide quench", 1e-3, 1e3, wide_quench)
family("beta, a wide equilibrium", 1e-4, 1e2, wide_equilibrium)
family("gamma, a wide equilibrium", 1e-6, 1e2, wide_equilibrium)
family("U, a wide Kondo dot", 1e-2, 13, kondo_dot)
family("beta, a free lattice", 1e-2, 3e2, free_lattice)
family("hopping, a free lattice", 1e-6, 1e6, free_lattice)
family("filling, a free lattice", 2e-3, 1.99, free_lattice)
family("beta, a biased level", 1e-3, 1e3, biased_level)
family("beta, a level's quench", 1e-3, 1e4, level_quench)
family("beta, a dot in equilibrium", 1e-4, 1e2, dot_in_equilibrium)
family("beta, dephasing", 1e-2, 1e3, dephasing, False)
family("gamma, a biased level", 1e-6, 1e2, biased_level)
family("gamma, a level's quench", 1e-4, 1e2, level_quench)
family("coupling, a dot's quench", 1e-3, 1e1, dot_quench)
family("coupling, a dot in equilibrium", 1e-3, 1e1, dot_in_equilibrium)
family("duration, a level's quench", 1e-3, 1e3, level_quench)
family("duration, a dot's quench", 1e-3, 1e2, dot_quench)
family("duration, dephasing", 1e-2, 1e3, dephasing, False)
family("period, a shaken level", 1e-2, 1e2, shaken_level)
family("width, a biased level", 1e-2, 1e4, biased_level)
family("width, a level's quench", 1e-2, 1e4, level_quench)
family("width, a level in equilibrium", 1e-2, 1e6, level_in_equilibrium)
family("cutoff, Ohmic dephasing", 1e-2, 1e3, dephasing, False)
family("cutoff, Drude's dephasing", 1e-3, 1e2, dephasing, True)
family("beta, a thermal mode", 5e-2, 5e2, thermal_mode)
family("points, frequencies of levels", 4, 4e4, dot_on_data, False)
family("points, times of levels", 5, 5e4, dot_on_data, True)
family("points, frequencies of a band", 4, 4e4, level_on_data, False)
family("points, times of a band", 5, 5e4, level_on_data, True)
family("points, two times", 3, 2e3, level_on_two_times)
family("noise, frequencies of levels", 1e-8, 1e-2, dot_on_data, False)
family("noise, times of levels", 1e-8, 1e-2, dot_on_data, True)
family("noise, frequencies of a band", 1e-8, 1e-2, level_on_data, False)
family("noise, times of a band", 1e-8, 1e-2, level_on_data, True)
