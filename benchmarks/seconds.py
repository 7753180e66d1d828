"""Default calls one step away from the plain quench, beside the last release. Takes half an hour.

Each call runs in a fresh process. Its true error is against the reference in `truth`.
"""

from harness import ROOT, peak_megabytes, report, run_parts, timed  # isort: skip

import os
import pickle
import subprocess
import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
from baseline import COLD, DOT, MATSUBARA, PAIRED, TIMES, in_tree, qif, released

L = qif.Lorentzian
FIELD = qif.AndersonImpurity(6, field=1)


def quench(lead: Any, **options: Any) -> tuple[Any, Any]:
    result = qif.evolve(DOT, [lead], initial="up", times=TIMES, **options)
    return result.rho, result.error


def pump(**options: Any) -> tuple[Any, Any]:
    rate = 2 * np.pi / 12
    dot = qif.AndersonImpurity(U=8.0, eps=lambda t: 3 * np.cos(rate * t))
    leads = [
        qif.Lead(L(1.5, 8.0), beta=2.0, coupling=lambda t, s=s: (1 + s * np.sin(rate * t)) / 2)
        for s in (1, -1)
    ]
    result = qif.evolve(dot, leads, initial="empty", t_max=24, **options)
    return result.rho[:: len(result.rho) // 10], result.error


def conductance() -> tuple[Any, Any]:
    leads = [qif.Lead(L(1, 10), beta=20, mu=mu) for mu in (0.5, -0.5)]
    return qif.steady_state(FIELD, leads).conductance(return_error=True)


def differences() -> float:
    def current(bias: float) -> float:
        leads = [qif.Lead(L(1, 10), beta=20, mu=s * bias / 2) for s in (1, -1)]
        return qif.steady_state(FIELD, leads, max_bond=1024).current(0)

    wide, narrow = ((current(1 + x) - current(1 - x)) / (2 * x) for x in (0.2, 0.1))
    return (4 * narrow - wide) / 3


def valve(**options: Any) -> tuple[Any, Any]:
    leads = [
        qif.Lead(qif.Ferromagnet(L(1, 5), L(0.3, 5), axis=axis), beta=2.0, mu=mu)
        for axis, mu in (((0, 0, 1), 0.5), ((1, 0, 0), -0.5))
    ]
    state = qif.steady_state(qif.AndersonImpurity(U=2.0), leads, **options)
    return state.rho, state.error


def junction() -> tuple[Any, Any]:
    dot = qif.AndersonImpurity(U=0, eps=0.3)
    result = qif.evolve(dot, PAIRED, initial="empty", times=np.linspace(0, 10, 21), tol=1e-2)
    return [result.expect(x) for x in (dot.n("up"), dot.d("down") @ dot.d("up"))], result.error


def orbitals() -> tuple[Any, Any]:
    atom = qif.Kanamori(2, 0.3)
    state = qif.steady_state(atom, [qif.Lead(qif.Semicircle(1, 1), beta=20)])
    green, error = state.green(MATSUBARA, "a_up", return_error=True)
    double = state.expect(atom.n("a_up") @ atom.n("a_down"))
    return np.r_[double, green.imag], np.r_[state.error, error]


def kondo(U: float, tol: float) -> tuple[Any, Any]:
    leads = [qif.Lead(qif.FlatBand(2, 10), beta=np.inf)]
    state = qif.steady_state(qif.AndersonImpurity(U), leads, tol=tol)
    green, error = state.green([0.02j, 0.1j, 0.5j], return_error=True)
    return green.imag, error


def paper() -> tuple[Any, Any]:
    options = {"method": "fishman-white", "max_bond": 256, "epsilon": 5e-13}
    mps = qif.influence_functional(COLD, 0.02, 250, **options)
    return qif.evolve(DOT, [mps], initial="up").populations[::5], None


CALLS = {
    "HEOM's quench": partial(quench, qif.Lead(L(2, 10), beta=50)),
    "cold quench": partial(quench, COLD),
    "pump": pump,
    "conductance": conductance,
    "spin valve": valve,
    "junction": junction,
    "two orbitals": orbitals,
    "Kondo, U = 8": partial(kondo, 8, 5e-4),
    "Kondo, U = 12": partial(kondo, 12, 2e-3),
    "paper's builder": paper,
}


def truth(name: str) -> Any:
    from devices import bogoliubov_de_gennes

    from tests.helpers import reference

    known = {
        "conductance": differences,
        "junction": bogoliubov_de_gennes,
        "two orbitals": partial(reference, "cthyb_kanamori"),
        "Kondo, U = 8": lambda: reference("nrg_ground_state")[1, -3:],
        "Kondo, U = 12": lambda: reference("nrg_ground_state")[2, -3:],
        "paper's builder": lambda: reference("cold_quench")[:, 1:],
    }
    return known[name]() if name in known else CALLS[name](tol=1e-4)[0]  # this package's own


def measured(name: str) -> tuple[Any, ...]:
    with warnings.catch_warnings(action="ignore"):  # loads quimb's kernels
        options = {"initial": "up", "t_max": 0.2, "dt": 0.05, "max_bond": 8}
        qif.evolve(DOT, [COLD] * 2, merge=False, max_state_bond=8, **options)
    with warnings.catch_warnings(record=True) as warned:
        seconds, found = timed(CALLS[name])
        seconds = min(seconds, timed(CALLS[name], 5)[0]) if seconds < 3 else seconds
    return seconds, peak_megabytes(), bool(warned), *found


def beside_the_release() -> None:
    names = os.environ["CALLS"].split(";") if "CALLS" in os.environ else list(CALLS)
    # All before any truth, since a new process inherits this one's peak of memory.
    runs = [
        [pickle.loads(in_tree(tree, __file__, "--case", name)) for tree in (released().name, ROOT)]
        for name in names
    ]
    for name, (old, new) in zip(names, runs):
        (seconds, memory, warned, _, error), missed = new, abs(new[3] - np.array(truth(name)))
        share = "" if error is None else f", at most {np.max(missed / error):.2f} of its error"
        report(
            f"{name}: {seconds:.2f} s, {old[0] / seconds:.1f} times sooner, {memory / old[1]:.2f} "
            f"times the memory; off by {missed.max():.1e}{share}{', warned' * warned}"
        )


def sweep_of_biases() -> None:
    leads, biases = [qif.Lead(L(1, 10), beta=20)] * 2, np.linspace(0, 2, 41)
    seconds, found = timed(lambda: qif.bias_sweep(FIELD, leads, biases, tol=1e-2))
    # Simpson's rule ties the two outputs to each other.
    slopes = found.conductance
    rises = np.cumsum(slopes[:-2:2] + 4 * slopes[1::2] + slopes[2::2]) * biases[1] / 3
    report(
        f"41 biases in {seconds:.0f} s; dI/dV at 1 is {slopes[20]:.4f} +- "
        f"{found.conductance_error[20]:.4f}; its integral misses I by "
        f"{abs(rises - found.current[2::2]).max():.1e}, for an error of "
        f"{found.current_error.max():.1e}"
    )


def on_all_cores() -> None:
    """Needs a machine that is otherwise idle."""
    for name in list(CALLS)[:6] + ["Kondo, U = 8"]:
        one, every = (
            pickle.loads(
                subprocess.check_output(
                    [sys.executable, __file__, "--case", name],
                    env=os.environ | {"QUIMB_IF_THREADS": str(threads)},
                )
            )[0]
            for threads in (1, os.cpu_count())
        )
        report(f"{name}: {every:.2f} s on {os.cpu_count()} cores, {every / one:.2f} of one's time")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        sys.stdout.buffer.write(pickle.dumps(measured(sys.argv[2])))
    else:
        run_parts(beside_the_release, sweep_of_biases, on_all_cores)
