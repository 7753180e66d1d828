"""Seeded problems in equilibrium, in which every kind of lead meets every kind of impurity."""

import warnings
from itertools import cycle, product

import numpy as np

import quimb_if as qif
from tests.helpers import DATA, gap
from tests.physics.pairs.trial import reloaded
from tests.physics.thermal.gibbs import Gibbs, Sites

LEADS = "plain", "unlike", "very weak", "shared", "tilted", "superconducting", "data", "matrix"
IMPURITIES = "Anderson", "paired", "Kanamori", "spin-orbit", "three orbitals", "three, spin-orbit"
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def seeded(seed=0):
    pairs = [*product(IMPURITIES[:4], LEADS), *zip(cycle(IMPURITIES[4:]), LEADS)]
    return [(*pair, 1000 * seed + k) for k, pair in enumerate(pairs)]


def seeded_with_bosons(seed=0):
    triples = product(IMPURITIES[:2], LEADS, ("mode", "bath"))
    return [(*x[:2], 1000 * seed + 100 + k, x[2]) for k, x in enumerate(triples)]


def complex_normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def impurity_of(rng, kind):
    U, field = rng.uniform(1, 3), rng.uniform(0, 0.3)
    if kind in ("Anderson", "paired"):
        dot = qif.AndersonImpurity(U, eps=-U * rng.uniform(0.2, 0.8), field=field)
        added = (kind == "paired") * 0.4 * complex_normal(rng) * dot.d("up") @ dot.d("down")
    else:
        dot = qif.Kanamori(U, U / 6, orbitals=3 if "three" in kind else 2, field=field)
        added = rng.uniform(-0.3, 0.3) * dot.n("a_up") + rng.uniform(-0.3, 0.3) * dot.n()
        if "spin-orbit" in kind:  # l . s among the orbitals y z, z x and x y
            coupling = rng.uniform(0.1, 0.3)
            for (a, b), pauli in zip(
                ("ab", "bc", "ca")[: 3 if "three" in kind else 1], PAULI[[2, 0, 1]]
            ):
                for (s, r), x in np.ndenumerate(pauli):
                    hop = dot.ddag(f"{a}_{('up', 'down')[s]}") @ dot.d(f"{b}_{('up', 'down')[r]}")
                    added = added + 1j * coupling * x * hop
    return qif.Impurity(dot.flavours, dot.hamiltonian() + added + added.H)


def leads_of(rng, kind, names, beta, mu):
    """Pairs of the package's lead and the oracle's."""
    count, one, z = len(names), np.eye(len(names)), 1j * np.pi / beta * np.arange(1, 400, 2)
    shift = rng.uniform(-0.5, 0.5)
    filling = {"beta": beta, "mu": mu - shift, "shift": shift}

    def levels(number, scale=1.0):
        energies, hops = rng.uniform(-1.2, 1.2, number), scale * rng.uniform(0.3, 0.7, number)
        return qif.Levels(energies + mu - shift, hops), energies, hops

    def on_each(band, energies, hops, served, **more):
        sites = Sites(np.tile(energies, len(served)), np.kron(one[served], hops[:, None]))
        return qif.Lead(band, flavours=[names[f] for f in served], **filling, **more), sites

    every, number, last = list(range(count))[:4], 3 if count == 2 else 1, [count - 2, count - 1]
    if kind == "plain":
        return [on_each(*levels(number), every)]
    if kind == "very weak":
        return [
            on_each(*levels(1, 1e-3), last),
            on_each(*levels(1), every[: 4 if count == 4 else 2]),
        ]
    if kind == "unlike":
        return [on_each(*levels(number), [f]) for f in every]
    if kind == "data":
        _, energies, hops = levels(number)
        band = qif.Matsubara(z.imag, 1 / (z[:, None] - energies) @ (hops / 2) ** 2)
        return [on_each(band, energies, hops, every, coupling=2j)]
    if kind == "shared":  # two of them enclose a flux
        found = []
        for _ in range(2):
            (band, energies, hops), row = levels(1), complex_normal(rng, 2)
            served = [0, count // 2]
            lead = qif.Lead(
                band, couples_to=[dict(zip((names[f] for f in served), row))], **filling
            )
            found.append((lead, Sites(energies, np.outer(hops, row @ one[served]))))
        return [*found, on_each(*levels(1), last)]
    if kind == "matrix":
        energies, hops = rng.uniform(-1.2, 1.2, 2), 0.5 * complex_normal(rng, 2, 2)
        delta = np.einsum("ja,jb,zj->zab", hops.conj(), hops, 1 / (z[:, None] - energies))
        blocks = [[0, 1]] if count == 2 else [[0, 2], [1, 3]]
        served = [[names[f] for f in block] for block in blocks]
        sites = Sites(np.tile(energies, len(blocks)), np.vstack([hops @ one[x] for x in blocks]))
        return [(qif.Lead(qif.Matsubara(z.imag, delta), flavours=served, **filling), sites)]
    found, pair = [], names[:2]
    for _ in range(2):
        if kind == "tilted":
            (up, *first), (down, *second), axis = levels(1), levels(1), rng.normal(size=3)
            spinors = np.linalg.eigh(-np.tensordot(axis, PAULI, 1))[1].conj().T
            energies, hops = np.hstack([first, second])
            lead = qif.Lead(qif.Ferromagnet(up, down, axis=axis), flavours=pair, **filling)
            found.append((lead, Sites(energies, hops[:, None] * spinors @ one[:2])))
        else:
            hop, gap, phase = rng.uniform(0.3, 0.7), rng.uniform(0.4, 1.2), rng.uniform(-2, 2)
            order = qif.Superconductor(qif.Levels([0.0], [hop]), gap, phase=phase)
            sites = Sites(np.zeros(2), hop * one[:2], -gap * np.exp(1j * phase))
            found.append((qif.Lead(order, beta=beta, shift=mu, flavours=pair), sites))
    return found


def with_bosons(kind, dot, leads, beta, omega, force):
    """The impurity and its leads, with one mode in the former or among the latter."""
    if kind == "bath":
        return dot, [*leads, qif.BosonBath(qif.Levels([omega], [1]), beta=beta, couples_to=force)]

    def hamiltonian(m):
        own, moved = (np.kron(np.eye(8), x) for x in (dot.hamiltonian(), force))
        return own + omega * m.n("b") + moved @ (m.b("b") + m.bdag("b"))

    return qif.Impurity(dot.flavours, hamiltonian, bosons={"b": 8}), leads


def trial(impurity, lead, seed, bosons=None, tol=1e-3):
    """For each output the largest true error of an entry over its error; and the warnings."""
    rng = np.random.default_rng(seed)
    dot, beta = (
        impurity_of(rng, impurity),
        rng.uniform(*(2, 20) if impurity in IMPURITIES[:2] else (2, 6)),
    )
    mu, names = rng.uniform(-0.3, 0.3) * (impurity != "paired"), dot.flavours
    leads, sites = zip(*leads_of(rng, lead, names, beta, mu))
    force = np.asarray(0.25 * dot.n() + 0.3 * dot.n(names[0]) @ dot.n(names[1]))
    force = force + (seed % 4 > 1) * 0.4 * np.asarray(dot.sy())
    mode = (rng.uniform(2, 3), force) if bosons else None
    exact = Gibbs(np.asarray(dot.hamiltonian() - mu * dot.n()), sites, beta, mode)
    z, nu = 1j * np.pi / beta * np.array([1, -3, 21]), 2j * np.pi / beta * np.array([0, 1, -4])
    tau, other, own = beta * np.array([0, 0.013, 0.4, 1]), len(names) // 2, {"return_error": True}
    first, hop, spin = names[0], dot.ddag(names[0]) @ dot.d(names[other]), dot.sz()
    greens = exact.green(z, [0], [0, other, len(names) + 1])[:, 0].T
    size, truths = (
        dot.dimension,
        [exact.susceptibility(nu, *x) for x in ((spin, spin), (hop, hop.H + spin))],
    )
    free_energy, entropy = exact.free_energy, exact.entropy
    if bosons:
        dot, leads = with_bosons(bosons, dot, leads, beta, *mode)
        hop, spin = dot.ddag(names[0]) @ dot.d(names[other]), dot.sz()
    if bosons == "mode":  # which belongs to the impurity, and so is not taken off
        x = beta * mode[0]
        free_energy += np.log1p(-np.exp(-x)) / beta
        entropy += x / np.expm1(x) - np.log1p(-np.exp(-x))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qif.ConvergenceWarning)
        state = qif.equilibrium(dot, leads, tol=tol)
        state = reloaded(state) if seed % 3 == 0 else state
        rho = np.einsum("mimj->ij", state.rho.reshape((dot.dimension // size, size) * 2))
        found = {
            "rho": ((rho, state.error), exact.rho),
            "G": (state.green(mu + z, first, **own), greens[0]),
            "G across": (state.green(mu + z, first, other=names[other], **own), greens[1]),
            "anomalous G": (state.anomalous_green(mu + z, first, names[1], **own), greens[2]),
            "Sigma": (state.self_energy(mu + z, first, **own), exact.self_energy(z, 0)),
            "G(tau)": (state.green_tau(tau, first, **own), exact.green_tau(tau, 0, 0)),
            "chi": (state.susceptibility(nu, spin, **own), truths[0]),
            "chi across": (state.susceptibility(nu, hop, hop.H + spin, **own), truths[1]),
            "free energy": (state.free_energy(**own), free_energy),
            "entropy": (state.entropy(**own), entropy),
            "current": (state.current(0, **own), exact.current(0)),
        }
        if len(names) < 6:  # beyond that the truth is too dear
            green, sigma = exact.matrices(z)
            found["G matrix"] = state.green_matrix(mu + z, **own), green
            found["Sigma matrix"] = state.self_energy_matrix(mu + z, **own), sigma
    outcomes = {
        name: np.max(abs(value - np.array(truth)) / error)
        for name, ((value, error), truth) in found.items()
    }
    return outcomes, [str(x.message) for x in caught]


def la2cuo4(noise=0.0, tol=1e-3):
    """The largest distance from the values in the header of la2cuo4_bath.csv, and the state."""
    energies, weights = np.loadtxt(DATA / "la2cuo4_bath.csv", delimiter=",").T
    z = 1j * np.pi / 25 * np.arange(1, 400, 2)
    delta = 1 / (z[:, None] - energies) @ weights
    delta += noise * np.sqrt(2) * complex_normal(np.random.default_rng(0), len(z))
    dot = qif.AndersonImpurity(U=3.6, eps=0.105622)
    state = qif.equilibrium(dot, [qif.Lead(qif.Matsubara(z.imag, delta), beta=25)], tol=tol)
    found = [state.expect(dot.n("up")), state.populations[3], *state.green(z[[0, 1, 5]])]
    known = [0.25166, 0.01313, -0.5757 - 1.1778j, -0.3558 - 0.8468j, -0.1270 - 0.4632j]
    return gap(found, known), state


def junction(gaps=(1, 1), width=1000, beta=30, dynes=0.0):
    sides = zip((1, 0.5), gaps, (np.pi / 4, -np.pi / 4))
    return [
        qif.Lead(
            qif.Superconductor(qif.FlatBand(gamma, width), x, phase=phase, dynes=dynes), beta=beta
        )
        for gamma, x, phase in sides
    ]


def free_supercurrent(eps, gaps, width=1000, beta=30, dynes=0.0):
    """Through `junction` at U = 0: twice the slope of the free energy in the phase."""
    omega = np.pi / beta * np.arange(1, 400_000, 2)

    def free_energy(phase):
        normal, paired = omega, 0
        for gamma, x, own in zip((1, 0.5), gaps, (phase, 0)):
            root = np.hypot(omega + dynes, x)
            share = gamma / np.pi * np.arctan(width / root) / root
            normal, paired = normal + share * (omega + dynes), paired + share * x * np.exp(1j * own)
        return -2 / beta * np.log1p((eps**2 + abs(paired) ** 2) / normal**2).sum()

    return -2 * (free_energy(np.pi / 2 + 1e-4) - free_energy(np.pi / 2 - 1e-4)) / 2e-4
