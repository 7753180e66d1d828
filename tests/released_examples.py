"""Files of every kind as a released version writes them, and that version's own continuations.

With a release's source first on the path, `python tests/released_examples.py <its commit>` writes
`tests/data/released/<commit>`. It uses only the public interface. No folder is written twice.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import quimb_if as qif

L = qif.Lorentzian
B = qif.Lead(L(1, 5), beta=2)
PAIR = [qif.Lead(L(0.5, 5), beta=2, mu=mu) for mu in (0.5, -0.5)]
DOT, ATOM = qif.AndersonImpurity(2, eps=-0.7), qif.Kanamori(2, 0.3)
THREE = qif.Impurity(["up", "down", "x"], np.kron(np.eye(2), DOT.hamiltonian()))
PLAIN = {"t_max": 0.4, "dt": 0.1, "max_bond": 8, "horizon": 1}
HALF = [(qif.Channel.kraus([DOT.n("up")]), 0.2)]
LEVELS = [qif.Lead(qif.Levels([0.3], [0.6]), beta=1, shift=np.sin)]
DRIVEN = qif.AndersonImpurity(2, eps=lambda t: -np.cos(2 * t))

# The impurity, the leads, and the options of `evolve`; or without a start, of `steady_state`.
CASES = {
    "two_orbitals": (
        ATOM,
        [B],
        PLAIN | {"initial": "a_up+b_up", "t_max": 1, "max_bond": 16, "horizon": 2},
    ),
    "three_flavours": (THREE, [B], PLAIN | {"initial": "up+x"}),
    "spin_flips": (
        qif.Impurity(DOT.flavours, lambda m: m.sx() + m.n() ** 2),
        PAIR,
        PLAIN | {"initial": "up", "merge": False, "max_state_bond": 8},
    ),
    "one_flavour": (qif.ResonantLevel(0.3), PAIR, PLAIN | {"initial": "d", "merge": False}),
    "selected": (DOT, [B], PLAIN | {"initial": np.eye(4) / 4, "channels": HALF}),
    "controlled": (DRIVEN, LEVELS, {"initial": "up", "times": [0.5, 1.0], "tol": 1e-3}),
    "steady": (DOT, PAIR, {"max_bond": 16}),
    "controlled_steady": (DOT, PAIR, {"tol": 1e-2, "max_bond": 32}),
    "evolved_steady": (THREE, [B], {"max_bond": 8, "dt": 0.2}),
}
if hasattr(qif, "Superconductor"):
    MAGNETS = [qif.Ferromagnet(L(1, 4), L(0.3, 4), axis=x) for x in ((0, 0, 1), (1, 0, 0))]
    BCS = qif.Superconductor(L(0.5, 5), gap=1, dynes=0.5)
    CASES |= {
        "tilted_steady": (DOT, [qif.Lead(x, beta=1) for x in MAGNETS], {"max_bond": 8, "dt": 0.2}),
        "paired_steady": (DOT, [B, qif.Lead(BCS, beta=2)], {"max_bond": 16}),
    }


if hasattr(qif, "BosonBath"):
    OMEGA = np.pi / 2 * np.arange(1, 200, 2)
    FITTED = qif.Lead(qif.Matsubara(OMEGA, 0.5 / (1j * OMEGA + 2j)), beta=2)
    MOLECULE = qif.AndersonHolstein(0, 1.5, 0.2, eps=0.2, levels=4, spin=False)
    PHONONS = qif.BosonBath(qif.Ohmic(0.05, 3), beta=2, couples_to=DOT.sz())
    CASES |= {
        "fitted_steady": (DOT, [FITTED], {"max_bond": 16}),
        "lossy": (DOT.with_jumps([0.5 * DOT.d("up")]), PAIR, PLAIN | {"initial": "up"}),
        "vibrating": (MOLECULE, [B], PLAIN | {"initial": MOLECULE.state("d", beta=2)}),
        "phonons": (DOT, [B, PHONONS], PLAIN | {"initial": "up"}),
    }


def made(name):
    dot, leads, options = CASES[name]
    return (qif.evolve if "initial" in options else qif.steady_state)(dot, leads, **options)


def functionals_and_grids():
    modes, changed = (qif.influence_functional(x, 0.1, 4, max_bond=8) for x in (PAIR, B))
    changed.left_canonize()
    found = {
        "modes": modes,
        "changed": changed,
        "driven": qif.influence_functional(LEVELS, 0.1, 4, max_bond=8),
        "circuit": qif.influence_functional(B, 0.1, 4, max_bond=8, method="fishman-white"),
        "on_a_functional": qif.evolve(DOT, [modes], initial="up", t_max=0.2),
        "two_time": qif.two_time(DOT, [modes], DOT.n("up"), DOT.sz(), initial="up"),
        "green_functions": qif.green_functions(DOT, [modes], "up", initial="up"),
    }
    if hasattr(qif, "Ferromagnet"):
        found["magnet"] = qif.influence_functional(qif.Lead(MAGNETS[1], beta=1), 0.1, 4, max_bond=8)
    return found


def model(name):
    return CASES.get(name.removesuffix("_twice").removeprefix("after_"), (DOT, PAIR))[:2]


def continued(name, start):
    """A result goes on, a functional serves a run, and a grid is read."""
    if isinstance(start, qif.Result | qif.SteadyState):
        later = qif.evolve(*model(name), initial=start, t_max=0.2, dt=0.1)
    elif isinstance(start, qif.InfluenceFunctional | dict):
        later = qif.evolve(DOT, [start], initial="up")
        return later.rho[-1].ravel().view(float)
    else:
        return np.ravel(start.keldysh if name == "green_functions" else start.values).view(float)
    return np.r_[later.rho[-1].ravel(), later.current(0)].view(float)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(__file__).parent / "data" / "released" / sys.argv[1]
    folder.mkdir(parents=True)
    things = {name: made(name) for name in CASES} | functionals_and_grids()
    things["selected_twice"] = qif.evolve(DOT, [B], initial=things["selected"], t_max=0.2, dt=0.1)
    things["after_steady"] = qif.evolve(DOT, PAIR, initial=things["steady"], t_max=0.2, dt=0.1)
    for name, thing in things.items():
        qif.save(thing, folder / f"{name}.npz")
    expected = {name: continued(name, x).round(10).tolist() for name, x in things.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
