"""Exact answers for chains, which share no code with the package; and the cases that use them."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply

import quimb_if as qif
from tests.physics.exact import annihilators
from tests.physics.free import fermi, levels


def hamiltonian(c, sites, spin, hopping=1, eps=0, V=0, U=0, pairing=0):
    """The chain's H from the annihilators `c`, site by site and up before down."""
    width = 1 + spin
    d = [c[width * k : width * (k + 1)] for k in range(sites)]
    n = [sum(x.T @ x for x in own) for own in d]
    terms = [e * x for e, x in zip(np.broadcast_to(eps, sites), n)]
    terms += [u * (x @ x - x) / 2 for u, x in zip(np.broadcast_to(U, sites), n)]
    for k, (t, v, p) in enumerate(
        zip(*(np.broadcast_to(x, sites - 1) for x in (hopping, V, pairing)))
    ):
        link = sum(t * a.T @ b + p * a @ b for a, b in zip(d[k], d[k + 1]))
        terms += [link, link.conj().T, v * n[k] @ n[k + 1]]
    return sum(terms)


class OnLevels:
    """A chain on discrete levels, as one ket for each way in which these can begin.

    A level is (lead, flavour, energy, amplitude, filling), and `chain` is a function (c, t) -> H.
    """

    def __init__(self, flavours, chain, levels, ket):
        self.flavours, self.levels, self.chain = flavours, levels, chain
        self.c = c = annihilators(flavours + len(levels))
        self.hops = [x[3] * c[x[1]].T @ own for x, own in zip(levels, c[flavours:])]
        rest = sum(x[2] * own.T @ own for x, own in zip(levels, c[flavours:]))
        self.rest = rest + sum(x + x.conj().T for x in self.hops)
        roots = np.ones((1, 1))
        for *_, filling in levels:
            roots = np.kron(np.diag(np.sqrt([1 - filling, filling])), roots)
        self.start = np.kron(roots[:, roots.any(axis=0)], np.reshape(ket, (2**flavours, -1))) + 0j

    def moved(self, kets, start, end, steps=1):
        """Fourth-order steps without commutators; one is exact for a constant Hamiltonian."""
        dt, root = (end - start) / steps, 3**0.5 / 6
        for middle in start + dt * (np.arange(steps) + 0.5):
            a, b = (self.chain(self.c, middle + s * root * dt) + self.rest for s in (-1, 1))
            for x, y in ((a, b), (b, a)):
                kets = expm_multiply(
                    sp.csc_array(-1j * dt * ((0.25 + root) * x + (0.25 - root) * y)), kets
                )
        return kets

    def reduced(self, kets, flavours):
        """rho of these flavours, entry by entry as the mean of |bra><ket|."""
        own, states = [self.c[f] for f in flavours], []
        for state in range(2 ** len(own)):
            moved = kets
            for k, d in enumerate(own):
                moved = d @ moved if state >> k & 1 else moved
            for d in own:
                moved = d @ (d.T @ moved)
            states.append(moved.ravel())
        return np.array(states) @ np.array(states).conj().T

    def current(self, kets, lead):
        hop = sum(hop for x, hop in zip(self.levels, self.hops) if x[0] == lead)
        return 2 * np.vdot(kets, hop @ kets).imag


def _end_of_a_lead(length, beta, mu):
    """The correlations of the first sites of an endless lead, whose modes are sin(j k)."""
    near = np.arccos(np.clip(mu / 2, -1, 1)) + np.outer([-1, 0, 1], 2.0 ** -np.arange(20)).ravel()
    edges = np.union1d(np.linspace(0, np.pi, length), near.clip(0, np.pi))
    k, roots = levels(np.ones_like, edges, 12)
    modes = 2 * roots * np.sin(np.outer(1 + np.arange(length), k))
    return (modes * fermi(2 * np.cos(k), beta, mu)) @ modes.T


def between_chains(sites, times, beta, mus, start=0.0, dephasing=0.0, coupling=1.0):
    """<d_j^+ d_i> as [time, i, j] of free sites of hopping 1, with one more on either side.

    The leads are chains of that hopping, too long for anything to come back.
    """
    length = int(1.2 * max(times)) + 25
    hops = np.ones(sites + 2 * length - 1)
    hops[[length - 1, length + sites - 1]] = coupling
    h = np.diag(hops, 1) + np.diag(hops, -1)
    left, right = (_end_of_a_lead(length, beta, mu) for mu in mus)
    first = (
        scipy.linalg.block_diag(left[::-1, ::-1], np.diag(np.broadcast_to(start, sites)), right)
        + 0j
    )
    rates = np.pad(np.full(sites, dephasing), length)
    damping, h = np.add.outer(rates, rates) / 2 - np.diag(rates), sp.csr_array(h)

    def slope(_, flat):
        moved = -1j * h @ (now := flat.reshape(first.shape))
        return (moved + moved.conj().T - damping * now).ravel()

    found = solve_ivp(slope, (0, max(times)), first.ravel(), "DOP853", times, rtol=1e-8, atol=1e-10)
    own = slice(length - 1, length + sites + 1)
    return found.y.T.reshape(-1, *first.shape)[:, own, own]


def flows(correlations, coupling=1.0):
    """The profile, and the currents to the right on all bonds, those to the leads included."""
    currents = 2 * np.diagonal(correlations, 1, 1, 2).imag
    currents[:, [0, -1]] *= coupling
    return np.diagonal(correlations, 0, 1, 2).real[:, 1:-1], currents


def between(chain, beta, mus=(0.5, -0.5), band=None):
    """A lead at either end of a chain; by default those of `between_chains`."""
    band, ends = band or qif.Chain(1, 1), map(chain.flavours_of, (0, -1))
    return [qif.Lead(band, beta=beta, mu=mu, flavours=own) for mu, own in zip(mus, ends)]


def to_the_right(result):
    """The currents of a result, as `flows` has them."""
    inner = [result.bond_current(k) for k in range(result.profile().shape[-1] - 1)]
    return np.transpose([result.current(0), *inner, -result.current(1)])


def against_diagonalisation(sites, spin, pairing, driven, tol, places=(0, -1), end=1.0):
    """An interacting chain on two discrete leads: each output's distance and error, by name."""
    shape = np.cos(1 + 2 * np.arange(sites))
    terms = {"hopping": 1 + 0.3j * shape[1:], "V": 1.0, "U": 2.0 * spin, "pairing": pairing}
    eps = (lambda t: shape * np.cos(3 * t)) if driven else (lambda t: shape)
    chain = qif.DotChain(sites, eps=eps if driven else shape, spin=spin, **terms)
    count, leads, listed = len(chain.flavours), [], []
    for lead, (k, energy, g, beta) in enumerate(zip(places, (-0.6, 0.4), (0.7, 0.5), (1.5, 2.0))):
        own, band = chain.flavours_of(k), qif.Levels([energy], [g])
        leads.append(qif.Lead(band, beta=beta, mu=0.3, flavours=own))
        listed += [
            (lead, chain.flavours.index(x), energy, g, fermi(energy, beta, 0.3)) for x in own
        ]
    filled = [f for f in range(count) if f % 4 in (0, 3)]
    ket = np.eye(1, 2**count, sum(1 << f for f in filled))
    exact = OnLevels(
        count, lambda c, t: hamiltonian(c, sites, spin, eps=eps(t), **terms), listed, ket
    )
    steps, width = 1 + int(16 * end * driven), 1 + spin
    halfway = exact.moved(exact.start, 0, end / 2, steps)
    last = exact.moved(halfway, end / 2, end, steps)
    options = {"initial": "+".join(chain.flavours[f] for f in filled), "tol": tol}
    result, found = qif.evolve(chain, leads, times=[end], **options), {}
    for name, pair in (("rho of neighbours", (1, 2)), ("rho of the ends", (0, sites - 1))):
        truth = exact.reduced(last, [width * k + s for k in pair for s in range(width)])
        found[name] = *result.reduced(pair, return_error=True), truth
    for lead in (0, 1):
        found[f"lead {lead}"] = *result.current(lead, return_error=True), exact.current(last, lead)
    hop = sum(exact.c[width + s].T @ exact.c[2 * width + s] for s in range(width))
    truth = -2 * np.vdot(last, terms["hopping"][1] * hop @ last).imag
    found["bond 1"] = *result.bond_current(1, return_error=True), truth
    near, far = width, count - width
    product = [(chain.d(chain.flavours[near]), end), (chain.ddag(chain.flavours[far]), end / 2)]
    truth = np.vdot(
        last, exact.c[near] @ exact.moved(exact.c[far].T @ halfway, end / 2, end, steps)
    )
    found["correlator"] = (
        *qif.correlator(chain, leads, product, return_error=True, **options),
        truth,
    )
    return {k: (np.max(abs(x - truth)), np.max(error)) for k, (x, error, truth) in found.items()}


# Pairs of a chain and another feature. Each gives the leads, and any jumps, for the operators `m`
# of two sites with these flavours. Its truth is this package's solver of a whole impurity.


def _plain(m, a, b, band=None, **drive):
    band = band or qif.Lorentzian(0.8, 3.0)
    sides = zip((a, b), (0.5, -0.5), (drive, {}))
    return [qif.Lead(band, beta=1.5, mu=mu, flavours=own, **more) for own, mu, more in sides]


def _level(own, band=None, **more):
    return qif.Lead(band or qif.Levels([0.3], [0.6]), beta=1.5, flavours=own, **more)


def _magnet(axis):
    return qif.Ferromagnet(qif.Levels([0.2], [0.7]), qif.Levels([-0.3], [0.3]), axis=axis)


def _phonons(operator):
    return qif.BosonBath(qif.Ohmic(0.3, 3.0), beta=2.0, couples_to=operator)


def _paired(own, **more):
    return _level(
        own, qif.Superconductor(qif.Levels([-0.2, 0.2], [0.4, 0.4]), 0.8, phase=0.7), **more
    )


FEATURES = {
    "smooth bands": (False, lambda m, a, b: (_plain(m, a, b), [])),
    "wide bands": (False, lambda m, a, b: (_plain(m, a, b, qif.WideBand(0.8)), [])),
    "driven leads": (False, lambda m, a, b: (_plain(m, a, b, shift=np.sin, coupling=np.cos), [])),
    "two leads on a site": (False, lambda m, a, b: (_plain(m, b, b), [])),
    "bosons": (False, lambda m, a, b: ([_level(a), _phonons(m.n(b[0]))], [])),
    "two baths of bosons": (False, lambda m, a, b: ([_phonons(m.n(x[0])) for x in (a, b)], [])),
    "odd jumps": (False, lambda m, a, b: ([_level(a)], [m.d(a[0]) + 0.5j * m.ddag(b[0])])),
    "driven jumps": (
        False,
        lambda m, a, b: ([_level(b)], [lambda t: t * m.ddag(a[0]) @ m.d(b[0]), 0.7 * m.d(b[0])]),
    ),
    "tilted magnets": (
        True,
        lambda m, a, b: ([_level(b, _magnet((1, 0, 1))), _level(b, _magnet((0, 1, 0)))], []),
    ),
    "a superconductor": (True, lambda m, a, b: ([_paired(a), _level(b)], [])),
    "a biased superconductor": (True, lambda m, a, b: ([_paired(b, shift=0.7)], [])),
    "bosons on a spin": (True, lambda m, a, b: ([_level(a), _phonons(m.sx(b[0][0]))], [])),
}


def with_feature(name, first, tol, end=1.0):
    """Two sites from `first` on that the rest of a long chain leaves alone, against those two.

    The largest distance of rho and of the currents, and the sum of the two errors.
    """
    (spin, given), results = FEATURES[name], []
    for sites, k in ((3 if spin else 5, first), (2, 0)):
        own = 1.0 * (np.arange(sites - 1) == k)
        chain = qif.DotChain(sites, hopping=0.9 * own, V=own, eps=0.2, U=1.0 * spin, spin=spin)
        a, b = map(chain.flavours_of, (k, k + 1))
        leads, jumps = given(chain, a, b)
        found = qif.evolve(
            chain.with_jumps(jumps), leads, initial=a[0], times=[end / 2, end], tol=tol
        )
        currents = [found.current(lead) for lead in range(len(leads))]
        results.append((np.r_[found.reduced([k, k + 1]).ravel(), *currents], found.error))
    (ours, error), (truth, doubt) = results
    return abs(ours - truth).max(), error + doubt
