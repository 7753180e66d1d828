"""Beside the last release, which it takes from git, in the same run. Takes 15 minutes.

Each case runs in a fresh process. Where it has a bond, the new code is also timed at the least
bond that is as accurate as the old one was; the truth is then the new code at a large bond.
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
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

sys.path.insert(0, os.environ.get("QUIMB_IF_TREE", str(ROOT)))

import quimb_if as qif

RELEASE = "5b2bfa9"
DOT, MILD = qif.AndersonImpurity(U=8), qif.AndersonImpurity(U=3, eps=-1)
COLD = qif.Lead(qif.FlatBand(2, 10, 0.1), beta=50)
BIASED = [qif.Lead(qif.Lorentzian(0.5, 5, mu), beta=1, mu=mu) for mu in (1.5, -1.5)]
PAIR = [qif.Lead(qif.FlatBand(1, 10, 0.1), beta=10, mu=mu) for mu in (1, -1)]
BOX = [qif.Lead(qif.FlatBand(1, 10), beta=10)] * 2


class Case(NamedTuple):
    run: Callable[..., Any]
    bond: int | None = None
    true_bond: int | None = None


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


KANAMORI = qif.Kanamori(4, 4 / 6), [qif.Lead(COLD.band, beta=10)], "a_up+b_up"
CASES = {
    "four functionals, bond 256": Case(quench(DOT, PAIR, merge=False), 256, 512),
    "four functionals, bond 48": Case(quench(DOT, PAIR, merge=False), 48, 256),
    "four functionals, bond 16": Case(quench(MILD, BIASED, merge=False), 16, 128),
    "one functional, bond 32": Case(quench(qif.ResonantLevel(0.3), [COLD], "d", t_max=50), 32, 512),
    "two functionals, bond 64": Case(quench(DOT, [COLD], t_max=50), 64, 512),
    "two functionals, bond 256": Case(quench(DOT, [COLD]), 256, 1400),
    "two functionals, bond 1024": Case(quench(DOT, [COLD]), 1024),
    "driven lead": Case(quench(DOT, [qif.Lead(COLD.band, beta=50, shift=np.sin)]), 64, 256),
    "two orbitals": Case(quench(*KANAMORI), 384),
    "fishman-white": Case(quench(DOT, [COLD], method="fishman-white", t_max=3, dt=0.1), 48),
    "grid": Case(partial(lesser, DOT, 5), 128, 512),
    "driven grid": Case(partial(lesser, qif.AndersonImpurity(lambda t: 8 + np.sin(t)), 2), 64, 256),
    "default steady, box band": Case(lambda _: qif.steady_state(qif.AndersonImpurity(4), BOX).rho),
    "default steady, biased": Case(lambda _: qif.steady_state(MILD, PAIR).rho),
    "default steady, warm": Case(lambda _: qif.steady_state(MILD, BIASED).rho),
    "default conductance": Case(lambda _: qif.steady_state(MILD, BOX).conductance()),
    "self-energy, semicircle": Case(bethe_sigma, 256),
    "self-energy, three peaks": Case(hubbard_sigma, 256),
}


@cache
def released() -> tempfile.TemporaryDirectory[str]:
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def measured(name: str, bond: int | None) -> tuple[float, Any]:
    warnings.simplefilter("ignore")
    quench(MILD, BIASED, merge=False, max_state_bond=8, t_max=0.2)(8)  # loads quimb's kernels
    seconds, result = timed(work := partial(CASES[name].run, bond))
    return (min(seconds, timed(work, 2)[0]) if seconds < 3 else seconds), result


def in_tree(tree: Any, *command: Any) -> bytes:
    environment = os.environ | {"QUIMB_IF_TREE": str(tree), "PYTHONPATH": str(tree)}
    with tempfile.TemporaryDirectory() as folder:
        return subprocess.check_output([sys.executable, *command], env=environment, cwd=folder)


def compare(*words: str) -> None:
    for name, case in CASES.items():
        if not any(word in name for word in words):
            continue
        (old, theirs), (new, ours) = (
            pickle.loads(in_tree(tree, __file__, "--case", name))
            for tree in (released().name, ROOT)
        )
        line = f"{name}: {new:.2f} s for {old:.2f} s, ratio {new / old:.2f}"
        if case.bond and case.true_bond:
            truth = case.run(case.true_bond)
            wanted = abs(theirs - truth).max()
            line += f"; off by {abs(ours - truth).max():.1e} for {wanted:.1e}"
            for bond in (np.array([6, 8, 12, 16, 24]) * case.bond // 16).tolist():
                seconds, found = measured(name, bond)
                if abs(found - truth).max() <= wanted:
                    line += f"; as accurate at bond {bond}, ratio {seconds / old:.2f}"
                    break
        else:
            line += f"; apart by {np.abs(ours - theirs).max():.1e}"
        report(line)


def sweeps() -> None:
    compare("functional", "driven", "orbitals", "fishman", "grid")


def steady_states() -> None:
    compare("default")


def self_energies() -> None:
    compare("self-energy")


def first_example() -> None:
    for tree in (released().name, ROOT):
        seconds, _ = timed(partial(in_tree, tree, f"{tree}/examples/quench.py"), 2)
        report(f"{'this tree' if tree is ROOT else RELEASE}: {seconds:.1f} s")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        sys.stdout.buffer.write(pickle.dumps(measured(sys.argv[2], CASES[sys.argv[2]].bond)))
    else:
        run_parts(sweeps, steady_states, self_energies, first_example)
