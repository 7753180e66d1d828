"""Small models that many tests share."""

from pathlib import Path

import numpy as np

import quimb_if as qif
from tests.physics.exact import Bath, annihilators, propagator

DATA = Path(__file__).parent / "data"

UP, DOWN = (c.toarray() for c in annihilators(2))
N_UP, N_DOWN = UP.T @ UP, DOWN.T @ DOWN

THREE_LEVELS = Bath([-1.1, 0.3, 1.4], [0.5, 0.4, 0.6])
LEFT = Bath([-0.8], [0.55], beta=1.5, mu=0.6)
RIGHT = Bath([0.4], [0.45j], beta=0.7, mu=-0.5)
THIRD = Bath([1.2], [0.35], beta=3.0, mu=1.0)

COLD = qif.Lead(qif.FlatBand(2.0, 10.0, 0.1), beta=50.0)
WARM = qif.Lead(qif.Lorentzian(1.0, 5.0), beta=2.0)
BIASED = [qif.Lead(qif.Lorentzian(0.5, 5.0, mu), beta=1.0, mu=mu) for mu in (1.5, -1.5)]


def reference(name):
    lines = (DATA / f"{name}.csv").read_text().splitlines()
    return np.loadtxt([line for line in lines if line[0] != "#"][1:], delimiter=",")


def lead_of(bath, names=("up", "down"), driven=False):
    drive = {"coupling": bath.coupling, "shift": bath.shift} if driven else {}
    band, flavours = qif.Levels(bath.energies, bath.couplings), [names[f] for f in bath.flavours]
    return qif.Lead(band, beta=bath.beta, mu=bath.mu, flavours=flavours, **drive)


def anderson(U=3.0, eps=-1.0, flip=0.0, pair=0.0):
    mixing = flip * UP.T @ DOWN + pair * UP @ DOWN
    return eps * (N_UP + N_DOWN) + U * N_UP @ N_DOWN + mixing + mixing.conj().T


MIXING = anderson(flip=0.7 + 0.4j, pair=0.5 - 0.3j) + 0.3 * N_UP


def dot_of(hamiltonian, names=("up", "down")):
    if callable(hamiltonian):
        return qif.Impurity(names, lambda m, t: hamiltonian(t))
    return qif.Impurity(names, hamiltonian)


def random_state(rng, dimension=4):
    """Every coherence that parity allows."""
    root = rng.normal(size=(dimension, dimension)) + 1j * rng.normal(size=(dimension, dimension))
    parity = np.array([k.bit_count() % 2 for k in range(dimension)])
    rho = root @ root.conj().T * (parity[:, None] == parity)
    return rho / rho.trace()


def exact_functional(lead, dt, steps, method="modes"):
    options = {"epsilon": 0.0, "cutoff": 1e-13} if method == "fishman-white" else {}
    return qif.influence_functional(lead, dt, steps, max_bond=256, method=method, **options)


def gap(first, second):
    return abs(np.asarray(first) - np.asarray(second)).max()


def exact_half_step(hamiltonian, dt):
    return propagator(hamiltonian, dt / 2)
