"""DMFT out of equilibrium, for the half-filled Hubbard model on the Bethe lattice.

By default the hopping is switched on in the atomic limit. With --beta the hopping is 1 throughout,
and U is switched on in the free state of that temperature. Saves dmft_quench.png.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import toeplitz
from scipy.special import expit

import quimb_if as qif

# G is kept as one array, (i G^>, -i G^<) at [t, t']. Both are positive.
Solve = Callable[[np.ndarray], np.ndarray]  # from G to the new G
WINDOW = 0.5  # the time that is added to the square in each turn: about what a turn settles


class Quench(NamedTuple):
    times: np.ndarray
    double: np.ndarray
    kinetic: np.ndarray
    total: np.ndarray
    has_converged: bool


class Site(NamedTuple):
    """The impurity problem, for a hybridisation in the form of G."""

    dot: qif.Impurity
    initial: np.ndarray
    dt: float
    bond: int

    def run(self, solver: Callable[..., Any], delta: np.ndarray, *arguments: str) -> Any:
        lead = qif.TwoTimeLead(self.dt * np.arange(len(delta[0])), -1j * delta[0], 1j * delta[1])
        return solver(self.dot, [lead], *arguments, initial=self.initial, max_bond=self.bond)

    def green(self, delta: np.ndarray) -> np.ndarray:
        """Particles and holes are alike, and the loop must not amplify what a cut bond breaks."""
        found = self.run(qif.green_functions, delta, "up")
        both = np.array([1j * found.greater, -1j * found.lesser])
        return (both + both[::-1].conj()) / 2

    def double(self, delta: np.ndarray) -> np.ndarray:
        return self.run(qif.evolve, delta).populations[:, 3]


def extended(green: np.ndarray, count: int) -> np.ndarray:
    """A first guess for later times: each new row repeats the last, one step on."""
    known = len(green[0])
    wider = np.pad(green, ((0, 0), (0, count - known), (0, count - known)))
    for row in range(known, count):
        wider[:, row, 1 : row + 1] = wider[:, row - 1, :row]
        wider[:, :row, row] = wider[:, row, :row].conj()
    values, vectors = np.linalg.eigh(wider)
    positive = (vectors * np.maximum(values, 0)[:, None]) @ vectors.conj().swapaxes(1, 2)
    positive[:, :known, :known] = green
    return positive


def self_consistent(
    solve: Solve, green: np.ndarray, count: int, dt: float, tol: float, seconds: float = np.inf
) -> tuple[np.ndarray, bool]:
    """G up to t needs no later time, so the square grows window by window.

    After `seconds` it grows no further.
    """
    start = time.perf_counter()
    for turn in range(1, 1000):
        if (size := len(green[0])) < count and time.perf_counter() - start < seconds:
            green, last = extended(green, min(count, size + round(WINDOW / dt))), turn + 15
        before, green = green, solve(green)
        change = abs(green - before).max()
        print(f"turn {turn}: {len(green[0]) - 1} steps, G moved by {change:.1e}", flush=True)
        if len(green[0]) == size and (change < tol or turn >= last):
            break
    return green, bool(change < tol)


def kinetic_energy(delta: np.ndarray, green: np.ndarray, dt: float) -> np.ndarray:
    """Of both spins: the lesser part of -2i Delta * G, at equal times."""
    terms = np.tril(delta[0] * green[1].conj() - delta[1] * green[0].conj())
    return 2 * dt * (terms.sum(axis=1) - (terms[:, 0] + terms.diagonal()) / 2).imag


def ramp(
    U: float,
    t_max: float,
    dt: float = 0.05,
    bond: int = 64,
    tol: float = 3e-3,
    seconds: float = np.inf,
) -> Quench:
    """From one electron of either spin on each site. The hopping rises to 1 by t = 0.25."""
    times = dt * np.arange(round(t_max / dt) + 1)
    hopping = np.where(times < 0.25, np.sin(2 * np.pi * times) ** 2, 1.0)
    site = Site(qif.AndersonImpurity(U), np.diag([0, 0.5, 0.5, 0]), dt, bond)

    def delta(green: np.ndarray) -> np.ndarray:
        return np.outer(*[hopping[: len(green[0])]] * 2) * green

    first = np.full((2, 1, 1), 0.5 + 0j)
    green, done = self_consistent(
        lambda x: site.green(delta(x)), first, len(times), dt, tol, seconds
    )
    double, kinetic = site.double(delta(green)), kinetic_energy(delta(green), green, dt)
    return Quench(times[: len(double)], double, kinetic, kinetic + U * (double - 0.25), done)


def interaction_quench(
    U: float,
    beta: float,
    t_max: float,
    dt: float = 0.05,
    bond: int = 64,
    tol: float = 2e-3,
    past: float = 5.0,
) -> Quench:
    """The start is correlated with its bath, so the run begins the time `past` earlier, at U = 0.

    That start and the bond leave the same errors in a run that stays at U = 0, where G is known.
    So only the difference between the two runs is added to the known G.
    """
    before, count = round(past / dt), round((past + t_max) / dt) + 1
    angles = np.pi * (np.arange(2000) + 0.5) / 2000
    omega, weights = 2 * np.cos(angles), np.sin(angles) ** 2 / 1000
    phases = np.exp(-1j * np.outer(dt * np.arange(count), omega)) * weights
    filled = expit(-beta * omega)
    free = np.array([toeplitz(phases @ x) for x in (1 - filled, filled)])
    site = Site(qif.AndersonImpurity(lambda t: U * (t > before * dt)), np.eye(4) / 4, dt, bond)
    idle = site._replace(dot=qif.AndersonImpurity(0.0))
    missing, known = free - idle.green(free), slice(before + 1)

    def solve(green: np.ndarray) -> np.ndarray:
        found = site.green(green) + missing[:, : len(green[0]), : len(green[0])]
        found[:, known, known] = free[:, known, known]
        return found

    green, done = self_consistent(solve, free[:, known, known], count, dt, tol)
    double = (site.double(green) - idle.double(free))[before:] + 0.25
    kinetic = (kinetic_energy(green, green, dt) - kinetic_energy(free, free, dt))[before:]
    kinetic += 2 * weights @ (omega * filled)
    return Quench(dt * np.arange(len(double)), double, kinetic, kinetic + U * (double - 0.25), done)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--U", type=float, default=4.0)
    parser.add_argument("--t-max", type=float, default=3.0)
    parser.add_argument("--beta", type=float, help="of the free state; inf for its ground state")
    given = parser.parse_args()
    if given.beta is None:
        found = ramp(given.U, given.t_max)
    else:
        found = interaction_quench(given.U, given.beta, given.t_max)
    print(f"The total energy varies by {np.ptp(found.total[found.times >= 0.25]):.3f}")
    if not found.has_converged:
        print("The loop has not converged: shorten --t-max")
    _, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
    top.plot(found.times, found.double)
    bottom.plot(found.times, found.kinetic, label="kinetic")
    bottom.plot(found.times, found.total, label="total")
    top.set(ylabel="double occupancy")
    bottom.set(xlabel="time", ylabel="energy")
    bottom.legend(frameon=False)
    plt.savefig("dmft_quench.png", dpi=150)
