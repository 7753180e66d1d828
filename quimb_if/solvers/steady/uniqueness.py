"""Whether there is a steady state, only one, and one that the solver can find."""

from dataclasses import replace

import numpy as np

from ...common.checks import Array, warn
from ...impurity.frames import Frame, nambu
from ...impurity.model import constant_hamiltonian
from ...impurity.operators import occupations
from ...influence.modes.build import present
from ...leads.lead import is_stationary, is_switched_off
from ..doubts import free_bound_state
from ..horizon import andreev_rate, relaxing_rate
from ..problem import Problem
from .slow import hot_relaxation_time, relaxation_time
from .stationary import Stationary

_PROBE_BOND, _PLAIN_TOL = 16, 1e-3


def checked_hamiltonian(problem: Problem) -> Array:
    """The Hamiltonian, unless it is plain that there is no single steady state."""
    hamiltonian, leads = constant_hamiltonian(problem.impurity), problem.leads.leads
    if hamiltonian is None or not all(map(is_stationary, leads)):
        raise ValueError(
            "A driven impurity or lead has no steady state: give constants, or use evolve"
        )
    if any(map(is_switched_off, leads)):
        raise ValueError(
            "A lead has coupling=0, so there may be no unique steady state: leave it out"
        )
    if problem.is_paired and not andreev_rate(problem):
        raise ValueError(
            "Nothing relaxes an Andreev level between superconductors alone, so there is no unique "
            "steady state: add a normal lead, give dynes=, or use evolve"
        )
    if problem.has_several_frames:  # `slowest_time` finds what is isolated there
        return hamiltonian
    seen = (
        frame.seen(hamiltonian)
        if (frame := next(filter(None, problem.leads.frames), None))
        else hamiltonian
    )
    continua = [
        tuple(r for r in present(problem.leads.reservoirs(name)) if r.band.levels() is None)
        for name in problem.flavours
    ]
    isolated = [not problem.builder.scale(reservoirs) for reservoirs in continua]
    filled = occupations(len(problem.flavours))[:, isolated]
    rows, columns = np.nonzero(seen)
    changes = np.vstack([filled[rows] - filled[columns], np.zeros(sum(isolated))])
    if all(isolated) or (any(isolated) and np.linalg.matrix_rank(changes) < sum(isolated)):
        names = np.compress(isolated, problem.flavours).tolist()
        raise ValueError(
            f"There is no unique steady state: the {'dark modes nearest ' * bool(frame)}flavours "
            f"{names} have zero coupling to any continuous band, so they remember their start. "
            "Use evolve"
        )
    for f, reservoirs in enumerate(() if problem.is_paired else continua):
        if reason := free_bound_state(list(reservoirs), seen, f, problem.coupling_scale()):
            warn(
                f"There may be no unique steady state, because {reason}. Its occupation depends "
                "on the start, so this result cannot be trusted: use evolve"
            )
            break
    return hamiltonian


def slowest_time(problem: Problem, hamiltonian: Array, evolves: bool) -> float:
    """Of a weak link or a dark mode; zero where there can be none."""
    rates = [problem.builder.scale(problem.leads.reservoirs(name)) for name in problem.flavours]
    if problem.is_turned and evolves:
        plain, modes, rates = Frame.plain(problem.flavours), [], []
        for f, name in enumerate(problem.flavours):
            for frame, reservoir in zip(problem.leads.frames, problem.leads.reservoirs(name)):
                modes.append(nambu(len(problem.flavours), (frame or plain).modes[f]))
                rates.append(relaxing_rate(problem, reservoir))
        return hot_relaxation_time(hamiltonian, modes, rates)
    if min(rates) > max(rates) / 2:
        return 0.0
    if evolves:
        modes = list(nambu(len(rates), np.eye(len(rates), 2 * len(rates))))
        return hot_relaxation_time(hamiltonian, modes, rates)
    probe = replace(problem.options, max_bond=_PROBE_BOND, cutoff=None)
    return relaxation_time(problem.stationary(hamiltonian, probe), symmetric=True, rtol=1e-7)


def doubt_solution(problem: Problem, model: Stationary, slowest: float, tol: float | None) -> None:
    if slowest * max(model.residual, 1e-16 * model.setting.damping) > (tol or _PLAIN_TOL):
        warn(slow_mode(slowest, "beyond what rounding errors let the solver see"))
    if not model.has_twins or problem.is_paired:  # symmetry fixes the slow spin of twins
        problem.slowest.warn()


def slow_mode(time: float, reach: str) -> str:
    if time == np.inf:
        return (
            "There is no unique steady state: a dark mode of the impurity does not couple to any "
            "lead, so it remembers its start. Use evolve"
        )
    return (
        f"A slow mode, such as a level behind a weak link, relaxes only over a time of {time:.1g}, "
        f"{reach}. Its occupation cannot be trusted: strengthen the link, or use evolve"
    )
