"""Beside the last release, which it takes from git, in the same run. Takes half an hour.

Each case runs in a fresh process, and the two releases take turns. The environment variable
QUIMB_IF_BASE names any other commit to compare with.
"""

from harness import ROOT, report, run_parts, timed  # isort: skip

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import numpy as np

sys.path.insert(0, os.environ.get("QUIMB_IF_TREE", str(ROOT)))

import quimb_if as qif

RELEASE = os.environ.get("QUIMB_IF_BASE", "0c04083")
DOT, MILD = qif.AndersonImpurity(U=8), qif.AndersonImpurity(U=3, eps=-1)
COLD = qif.Lead(qif.FlatBand(2, 10, 0.1), beta=50)
BIASED = [qif.Lead(qif.Lorentzian(0.5, 5, mu), beta=1, mu=mu) for mu in (1.5, -1.5)]
PAIR = [qif.Lead(qif.FlatBand(1, 10, 0.1), beta=10, mu=mu) for mu in (1, -1)]
BOX = [qif.Lead(qif.FlatBand(1, 10), beta=10)] * 2


def quench(dot: Any, leads: list[Any], initial: str = "up", **options: Any) -> Callable[..., Any]:
    options = {"initial": initial, "t_max": 5, "dt": 0.05} | options
    return lambda max_bond: qif.evolve(dot, leads, max_bond=max_bond, **options).rho


def lesser(dot: Any, t_max: float, max_bond: int) -> Any:
    options = {"initial": "up", "t_max": t_max, "dt": 0.05, "max_bond": max_bond}
    return qif.green_functions(dot, [COLD], "up", **options).lesser


def bethe_sigma(max_bond: int) -> Any:
    lead = qif.Lead(qif.Semicircle(1, 1), beta=50)
    state = qif.steady_state(qif.AndersonImpurity(U=2), [lead], max_bond=max_bond)
    return state.self_energy(np.linspace(-4, 4, 401))


def hubbard_sigma(max_bond: int) -> Any:
    """On a bath with the three peaks of a correlated metal."""
    omega = np.linspace(-3, 3, 301)
    gamma = np.exp(-((omega / 0.3) ** 2)) + 0.45 * np.exp(-(((abs(omega) - 1.1) / 0.6) ** 2))
    lead = qif.Lead(qif.Tabulated(omega, gamma), beta=50)
    state = qif.steady_state(qif.AndersonImpurity(U=2), [lead], max_bond=max_bond)
    return state.self_energy(np.linspace(-4, 4, 401))


def populations(dot: Any, leads: list[Any], initial: str = "up", **options: Any) -> Any:
    return qif.evolve(dot, leads, initial=initial, **options).populations


def steady(dot: Any, leads: list[Any], then: Any = lambda state: state.rho, **options: Any) -> Any:
    return lambda: then(qif.steady_state(dot, leads, **options))


def thermal(dot: Any, band: Any, **options: Any) -> Any:
    state = qif.equilibrium(dot, [qif.Lead(band, beta=20)], **options)
    return state.green(MATSUBARA, dot.flavours[0])


KANAMORI = qif.Kanamori(4, 4 / 6), [qif.Lead(COLD.band, beta=10)], "a_up+b_up"
SWEEPS = {
    "four functionals, bond 256": partial(quench(DOT, PAIR, merge=False), 256),
    "four functionals, bond 16": partial(quench(MILD, BIASED, merge=False), 16),
    "one functional, bond 32": partial(quench(qif.ResonantLevel(0.3), [COLD], "d", t_max=50), 32),
    "two functionals, bond 256": partial(quench(DOT, [COLD]), 256),
    "driven lead": partial(quench(DOT, [qif.Lead(COLD.band, beta=50, shift=np.sin)]), 64),
    "two orbitals, bond 384": partial(quench(*KANAMORI), 384),
    "grid": partial(lesser, DOT, 5, 128),
    "self-energy, semicircle": partial(bethe_sigma, 256),
    "self-energy, three peaks": partial(hubbard_sigma, 256),
}

BAND, TIMES = qif.Lorentzian(1, 5), np.linspace(0, 5, 51)
GROUND, OMEGA = [qif.Lead(qif.FlatBand(2, 10), beta=np.inf)], np.linspace(-6, 6, 41)
RING = [
    qif.Lead(
        BAND, beta=1, mu=0.6 * s, couples_to=[{"a": 0.5**0.5, "b": 0.5**0.5 * np.exp(0.5j * s)}]
    )
    for s in (1, -1)
]
MATSUBARA, DATA = (1j * np.pi * np.arange(1, n, 2) / 20 for n in (12, 400))
BETHE = qif.Semicircle(1, 1)
FITTED = qif.Matsubara(DATA.imag, (DATA - np.sqrt(DATA - 1) * np.sqrt(DATA + 1)) / 2)
SHAKEN = qif.AndersonImpurity(U=3, eps=np.cos)
PHONONS = qif.BosonBath(qif.Ohmic(0.1, 3), beta=1, couples_to=MILD.n())
DEFAULT_CALLS = {
    "HEOM's quench": partial(
        populations, DOT, [qif.Lead(qif.Lorentzian(2, 10), beta=50)], times=TIMES
    ),
    "HEOM's spectrum": steady(
        qif.AndersonImpurity(4, eps=-1.5),
        [qif.Lead(BAND, beta=2)],
        lambda x: x.spectral_function(OMEGA),
    ),
    "cold quench": partial(populations, DOT, [COLD], times=TIMES),
    "biased quench": partial(populations, MILD, PAIR, times=[0.5, 1, 2, 3]),
    "steady, box band": steady(qif.AndersonImpurity(4), BOX),
    "steady, biased": steady(MILD, PAIR),
    "steady, warm": steady(MILD, BIASED),
    "conductance": steady(MILD, BOX, lambda x: x.conductance()),
    "conductance at a bias": steady(MILD, PAIR, lambda x: x.conductance()),
    "noise": steady(MILD, BIASED, lambda x: x.noise()),
    "Kondo, U = 8": steady(DOT, GROUND, tol=5e-4),
    "Kondo, U = 4 with G": steady(
        qif.AndersonImpurity(4), GROUND, lambda x: x.green([0.02j, 0.1j, 0.5j]), tol=5e-4
    ),
    "Kondo, U = 8 in a field": steady(qif.AndersonImpurity(8, field=0.01), GROUND, tol=4e-3),
    "ring": steady(qif.DoubleDot(eps_a=0.8, eps_b=-0.8, spin=False), RING, lambda x: x.current(0)),
    "equilibrium with G": partial(thermal, qif.AndersonImpurity(2), BETHE),
    "equilibrium on data": partial(thermal, qif.AndersonImpurity(2), FITTED),
    "equilibrium, two orbitals": partial(thermal, qif.Kanamori(2, 0.3), BETHE, tol=1e-2),
    "periodic": lambda: qif.periodic_state(SHAKEN, BIASED, period=2 * np.pi).mean_current(0),
    "susceptibility": steady(MILD, BIASED, lambda x: x.susceptibility(OMEGA, MILD.sz())),
    "noise spectrum": steady(MILD, BIASED, lambda x: x.noise(omega=OMEGA)),
    "vibrating level": steady(qif.AndersonHolstein(0, 1, 0.5, eps=0.3, spin=False), BIASED),
    "phonons": partial(populations, MILD, [*BIASED, PHONONS], times=TIMES),
}
PAIRED = [
    qif.Lead(qif.Superconductor(qif.FlatBand(0.5, 6), gap=1, phase=x), beta=20) for x in (0.6, -0.6)
]
ANDREEV = [qif.Lead(BAND, beta=2, mu=0.6), qif.Lead(qif.Superconductor(BAND, gap=1.0), beta=2)]
LONG_CALLS = {
    "Andreev current": steady(
        qif.AndersonImpurity(0, eps=0.2), ANDREEV, lambda x: x.current(0), tol=1e-2
    ),
}


@cache
def released() -> tempfile.TemporaryDirectory[str]:
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def measured(name: str) -> tuple[float, Any]:
    warnings.simplefilter("ignore")
    quench(MILD, BIASED, merge=False, max_state_bond=8, t_max=0.2)(8)  # loads quimb's kernels
    seconds, result = timed(work := (SWEEPS | DEFAULT_CALLS | LONG_CALLS)[name])
    return (min(seconds, timed(work, 3)[0]) if seconds < 3 else seconds), result


def in_tree(tree: Any, *command: Any) -> bytes:
    environment = os.environ | {"QUIMB_IF_TREE": str(tree), "PYTHONPATH": str(tree)}
    with tempfile.TemporaryDirectory() as folder:
        return subprocess.check_output([sys.executable, *command], env=environment, cwd=folder)


def compare(names: Iterable[str]) -> None:
    for name in names:
        (old, theirs), (new, ours) = (
            pickle.loads(in_tree(tree, __file__, "--case", name))
            for tree in (released().name, ROOT)
        )
        apart = np.abs(ours - theirs).max()
        report(f"{name}: {new:.2f} s for {old:.2f} s, ratio {new / old:.2f}; apart by {apart:.1e}")


def sweeps() -> None:
    compare(SWEEPS)


def default_calls() -> None:
    compare(DEFAULT_CALLS)


def long_calls() -> None:
    compare(LONG_CALLS)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        sys.stdout.buffer.write(pickle.dumps(measured(sys.argv[2])))
    else:
        run_parts(default_calls, long_calls, sweeps)
