"""Whether the errors of spectra, flows, noise and grids are honest. Takes 20 minutes.

Without interaction the truth is Landauer's, or that of free fermions. With it the truth is exact
diagonalisation on discrete levels, or else this package at a bond of 1024 or more.
"""

from harness import report, run_parts, seeds  # isort: skip

from collections.abc import Callable, Iterator
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np
from error_control import summarise, watched

import quimb_if as qif
from tests import helpers as h
from tests.physics import free
from tests.physics.exact import Bath, Exact

OMEGA, TIMES = np.linspace(-4, 4, 9), [0.5, 1.5]
FLOOR = 1e-6  # of the truths themselves

Case = tuple[str, Callable[[], tuple[Any, Any]], Any]  # a name, value and error, and the truth


def method(result: Any, name: str, *arguments: Any) -> Callable[[], tuple[Any, Any]]:
    return partial(getattr(result, name), *arguments, return_error=True)


def free_level(rng: np.random.Generator) -> Iterator[Case]:
    eps, shapes = rng.uniform(-2, 2), rng.uniform([0.3, 2, -1], [1.5, 10, 1], (2, 3))
    sides = np.c_[10 ** rng.uniform(-0.5, 0.7, 2), rng.uniform([0.3, -2], [2, -0.3])]
    leads = [qif.Lead(qif.Lorentzian(*x), beta=b, mu=mu) for x, (b, mu) in zip(shapes, sides)]
    deltas = [free.lorentzian_delta(*x) for x in shapes]
    flow = partial(free.landauer, free.transmission(eps, *deltas))
    current, heat, noise = (flow(*sides, kind) for kind in ("particle", "heat", "noise"))
    nudge, state = (
        np.array([[0, 5e-4], [0, -5e-4]]),
        qif.steady_state(qif.ResonantLevel(eps), leads),
    )
    fed = sum(-2 * d(OMEGA).imag * free.fermi(OMEGA, *x) for d, x in zip(deltas, sides))
    yield (
        "lesser",
        method(state, "lesser", OMEGA),
        1j * fed / abs(OMEGA - eps - sum(d(OMEGA) for d in deltas)) ** 2,
    )
    yield (
        "conductance",
        method(state, "conductance"),
        (flow(*sides + nudge) - flow(*sides - nudge)) / 2e-3,
    )
    yield "heat_current", method(state, "heat_current"), heat
    yield "noise", method(state, "noise"), noise
    yield "fano", method(state, "fano"), noise / current


def interacting(rng: np.random.Generator) -> Iterator[Case]:
    U, beta, bias = rng.uniform(1, 6), 10 ** rng.uniform(-0.3, 1), rng.choice([0, 1.5])
    dot = qif.AndersonImpurity(U, eps=-U / 2 + rng.uniform(-1.5, 1.5))
    band = [qif.Lorentzian(1, 6), qif.Semicircle(1, 10), qif.FlatBand(1, 9, 0.5)][rng.integers(3)]
    leads = [qif.Lead(band, beta=beta, mu=mu) for mu in (bias / 2, -bias / 2)]
    state, best = qif.steady_state(dot, leads), qif.steady_state(dot, leads, max_bond=1500)
    for name in ("green", "spectral_function", "self_energy", "lesser"):
        yield name, method(state, name, OMEGA), getattr(best, name)(OMEGA)
    if bias:
        yield "energy_current", method(state, "energy_current"), best.energy_current()
    else:
        response = method(state, "linear_response")
        yield (
            "linear_response",
            lambda: tuple(map(astuple, response())),
            astuple(best.linear_response()),
        )


def few_levels(rng: np.random.Generator) -> Iterator[Case]:
    baths = [
        Bath(rng.normal(size=n), rng.uniform(0.3, 0.8, n), rng.uniform(0.5, 4), mu)
        for n, mu in ((2, 0.7), (1, -0.7))
    ]
    hamiltonian = h.anderson(rng.uniform(1, 6), rng.uniform(-3, 0))
    model, exact = (
        (h.dot_of(hamiltonian), list(map(h.lead_of, baths))),
        Exact(hamiltonian, baths, np.diag([0, 1.0, 0, 0])),
    )
    result, u = qif.evolve(*model, initial="up", times=TIMES), [exact.unitary(0, t) for t in TIMES]
    yield (
        "energy_current",
        method(result, "energy_current"),
        [exact.energy_current(0, exact.state(t)) for t in TIMES],
    )
    yield "cumulants", method(result, "cumulants"), [exact.cumulants(0, x)[:2] for x in u]

    def grid() -> tuple[Any, Any]:
        found = qif.green_functions(*model, "up", initial="up", times=TIMES, tol=1e-3)
        return found.greater, found.error

    yield (
        "green_functions",
        grid,
        [[-1j * exact.product([(h.UP, a), (h.UP.T, b)]) for b in u] for a in u],
    )


def seeded_outputs() -> None:
    ratios, alarms = [], []
    for seed in seeds(27):
        for name, work, truth in (free_level, interacting, few_levels)[seed % 3](
            np.random.default_rng(seed)
        ):
            seconds, (value, error), warned = watched(work)
            true = h.gap(value, truth)
            ratios.append(true / (np.max(error) + FLOOR))
            if true < 1e-2 * np.abs(truth).max():
                alarms.append(warned)
            report(
                f"{seed} {name}: error {np.max(error):.1e}, true {true:.1e}, "
                f"{seconds:.1f} s{', warned' * warned}"
            )
    summarise("outputs", ratios)
    report(f"of {len(alarms)} that are right to 1%, {sum(alarms)} warned")


if __name__ == "__main__":
    run_parts(seeded_outputs)
