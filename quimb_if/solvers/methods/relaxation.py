"""Measuring the slowest relaxation of a run, by disturbing the impurity and watching it forget.

A state that hardly moves may still be far from stationary: in Coulomb blockade the spin turns a
million times more slowly than the charge. What is left of its way is its speed times that life.
"""

from collections.abc import Callable

import numpy as np

from ...common import Array, Note, progress, tuned
from ...engine.sweep import Sweep
from ...impurity.frames import Frame, nambu
from ...impurity.operators import eigenstates, occupations, without_noise
from ..setup.problem import Problem
from ..setup.scales import typical

_DEGENERATE = 1e-9
_GOLDEN = 0.6180339887


def disturbance(problem: Problem, *, symmetric: bool = True) -> Array:
    """A traceless change of the impurity's populations, which tells neighbouring states apart.

    If it is `symmetric`, it keeps every symmetry of the problem. A mode that breaks one is then
    left alone, as it is by the run itself.
    """
    liouvillian, count = typical(problem, problem.segments[0]), len(problem.flavours)
    size, plain = len(liouvillian.hamiltonian), Frame.plain(problem.flavours)
    terms = [liouvillian.hamiltonian, *problem.couplings(size)]
    terms += [sum(x.conj().T @ x for x in liouvillian.jumps)] if liouvillian.jumps else []
    numbers: dict[object, Array] = {}
    for bath, driving in zip(problem.on_wires, problem.segments[0].drivings):
        mode = nambu(count, (bath.frame or plain).modes[bath.flavour], size)
        alike = bath.reservoirs, driving
        numbers[alike] = numbers.get(alike, 0) + mode.conj().T @ mode
    terms += numbers.values()
    # Small beside the others, so that it only splits what they leave degenerate.
    splitting = np.diag(occupations(count, size) @ np.sqrt(np.arange(2, 2 + count))) / 100
    # A generic sum has just the symmetries that all its terms share.
    generic = sum(x / (np.ptp(abs(x)) or 1.0) / np.sqrt(2 + k) for k, x in enumerate(terms))
    values, states = eigenstates(without_noise(generic + splitting * (not symmetric)))
    ranks = np.cumsum(np.diff(values, prepend=values[0]) > _DEGENERATE)
    # High levels of a mode are hardly ever visited.
    visited = np.linalg.norm(states[: 2 << count], axis=0) ** 2
    weights = (-1.0) ** ranks * (1 + ranks * _GOLDEN % 1)
    weights = visited * (weights - np.average(weights, weights=visited))
    return without_noise((states * weights) @ states.conj().T) / (np.linalg.norm(weights) or 1.0)


def followed_lives(sweep: Sweep, go_on: Callable[[Sweep], float], longest: float) -> Array:
    """For each entry of rho, the time over which it forgets a `disturbance`; zero if that is soon.

    `sweep` starts from the disturbance. `go_on` advances it, and returns the time that this took.
    It ends once all that is left decays at a steady rate, or at the time `longest`.
    """
    times, sizes = [0.0], [abs(sweep.rho())]
    least = tuned.VISIBLE * sizes[0].max()
    while (is_left := sizes[-1] > least).any():
        progress.approach("slowest relaxation", sizes[-1].max(), least)
        if window := (len(times) - 1) // 3:
            marks = [-1 - 2 * window, -1 - window, -1]
            logs = np.log(np.maximum([sizes[k][is_left] for k in marks], 1e-300))
            before, rates = -np.diff(logs, axis=0) / np.diff(np.take(times, marks))[:, None]
            is_steady = (abs(rates - before) < tuned.STEADY_RATE * rates).all()
            if is_steady or times[-1] >= longest:
                lives = np.zeros(is_left.shape)
                lives[is_left] = 1 / np.maximum(abs(rates), 1e-300)
                return lives
        times.append(times[-1] + go_on(sweep))
        sizes.append(abs(sweep.rho()))
    return np.zeros(is_left.shape)


def unsettled(share: float, life: float) -> Note:
    """The note of a state that may still move by this much, through a mode of this `life`."""
    if life > 1e200:
        return Note(
            "There is no unique stationary state: a dark mode of the impurity does not couple to "
            "any lead, or too weakly to be seen, so it remembers its start. Use evolve"
        )
    text = (
        f"The state has not settled: its slowest mode, such as a blockaded spin or a level behind "
        f"a weak link, relaxes only over a time of {life:.1g}. Strengthen its coupling, or use "
        "evolve, or without a bias equilibrium"
    )
    # Beyond this the estimate itself says that nothing is known.
    return Note(text, share if share < tuned.UNSETTLED else np.inf)
