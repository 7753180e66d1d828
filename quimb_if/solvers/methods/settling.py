"""Telling when an evolved state has stopped moving, from its speed and its slowest relaxation.

A state that hardly moves may still be far from stationary: in Coulomb blockade the spin turns a
million times more slowly than the charge. What is left of its way is its speed times that life.
"""

from collections.abc import Callable

import numpy as np

from ...accuracy import policy
from ...accuracy.numerics import Numerics
from ...common import Array, Note, progress, tuned
from ...engine.sweep import Sweep
from ...impurity.frames import Frame, nambu
from ...impurity.operators import eigenstates, occupations, without_noise
from ...tensors.splitting import Truncation
from ..setup.problem import Problem
from ..setup.scales import typical
from ..setup.stationary import longest_run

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


def reachable_life(problem: Problem) -> float:
    """The longest life of a mode that a run can wait out."""
    return longest_run(problem) * tuned.LIFETIMES / tuned.HORIZON


def patience(problem: Problem, numerics: Numerics, life: float) -> float:
    """The longest time to wait. A small bond may drift for ever, and gets less.

    Where no run would outlast the `life` of the slowest mode, only the others are waited for.
    """
    longest, bond = longest_run(problem), numerics.bond
    if life > reachable_life(problem):
        return tuned.HORIZON / problem.gamma
    if numerics.tol and bond and bond != problem.largest_bond:
        return min(longest, max(longest * bond / tuned.LARGE_BOND, life / tuned.NEGLIGIBLE))
    return longest


class Settling:
    """Judges rho and the currents of a run, which it is shown after each `interval` of steps `dt`.

    `lives` has that of the slowest mode in each entry of rho. A run may start from one that took
    the time `before` to settle under other numerics.
    """

    def __init__(
        self,
        problem: Problem,
        numerics: Numerics,
        cut: Truncation | None,
        dt: float,
        interval: float,
        lives: Array,
        before: float = 0.0,
    ) -> None:
        self.unit, self.tol = problem.gamma, (tol := numerics.tol)
        self.reach = reachable_life(problem)
        self.least_life = problem.scales.relaxation
        self.lives = np.maximum(lives, self.least_life)
        self.life = float(self.lives.max())
        self.interval, self.patience = interval, patience(problem, numerics, self.life)
        self.marks: list[Array] = []
        self.goal = policy.drift(tol)
        if cut:  # a state that is truncated in every step never comes to rest
            noise, traits = cut.cutoff * max(1, tuned.INNER / (dt * self.unit)), problem.traits
            is_rung = (numerics.bond or 0) < min(4 * traits.least_bond, traits.bond_cap / 2)
            self.goal = policy.drift(tol, noise, is_rung)
        fewest = 1 if interval * self.unit > 4 else 2
        self.least = max(fewest, round(tuned.WARM_WINDOW * before / interval))
        self.spare = 0 if before or fewest == 1 else 2

    def is_over(self, rho: Array, currents: Array) -> bool:
        """Whether the run has settled, or must end all the same."""
        (marks := self.marks).append(np.r_[rho.ravel(), currents.ravel() / self.unit])
        # The change over the last third of the run exceeds what is left of a fast decay.
        window, time = max(-(-len(marks) // 3), self.least), (len(marks) - 1) * self.interval
        changes = abs(np.array(marks[-window - 1 :]) - marks[-1]).max(axis=0)
        lives = np.r_[(self.lives + 0 * rho.real).ravel(), np.full(currents.size, self.least_life)]
        moved = changes > 0
        factors = np.maximum(1, lives[moved] / (window * self.interval))
        self.change = float((changes[moved] * factors).max(initial=0.0))
        if marks[1:]:
            progress.approach("settling", self.change, self.goal)
        self.has_settled = len(marks) > window + self.spare and self.change < self.goal
        is_populated = abs(rho) > policy.decayed(self.tol)
        # The errors of the run outweigh so slow a mode, so its drift does not tell where it ends.
        self.is_hopeless = ((self.lives > self.reach) & is_populated).any()
        return self.has_settled or time >= max(self.patience, 3 * self.interval)

    def notes(self, rounding: float) -> tuple[Note, ...]:
        """What the run has left of the way. At fixed parameters, the noise of a cut is no news."""
        if self.is_hopeless:
            return (unsettled(np.inf, self.life),)
        if self.has_settled and not self.tol:
            return ()
        return (unsettled(self.change + rounding, self.life),)
