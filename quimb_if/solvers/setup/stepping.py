"""Laying down the steps of a run, so that they resolve the impurity and its drives."""

from typing import Any

import numpy as np

from ...accuracy import policy
from ...common import Array, Grid, checks, tuned, warn
from ...impurity.model import Signal
from .drives import DriveProbe

_PROBES, _PLAIN_PROBES = 2048, 128
_NEGLIGIBLE = 1e-3  # of the tolerance, in each step
_WORST_PLAIN_PHASE, _MISSED_PHASE = 1.5, 0.03
_TOO_FAST = (
    "A drive jumps or varies too fast for these steps. Smooth it, or with method='fishman-white' "
    "put each jump on a step's edge"
)
_EVEN_STEPS = "an influence functional, or method='fishman-white', needs equal steps"


def requested_times(name: str, times: Any) -> Array:
    if times is None:
        return np.zeros(0)
    wanted = np.atleast_1d(checks.finite_array(name, times))
    if wanted.ndim != 1 or (not wanted.size and name == "times") or wanted.min(initial=0) < 0:
        raise ValueError(f"{name} must be a list of times from 0 on, got {times!r:.80}")
    return wanted


def grid_through(times: Array, widest: float, is_rigid: bool) -> Grid:
    if not (grid := Grid.through(times, widest)).is_uniform and is_rigid:
        raise ValueError(f"Give a dt that divides all times, since {_EVEN_STEPS}")
    return grid


def widest_step(
    t_max: float, rate: float, has_times: bool, controlled: bool, is_dear: bool
) -> float:
    """The widest step that gives a round number. A run that reports all has enough to be plotted.

    Fewer have to do for that where each step `is_dear`.
    """
    steps = t_max * rate / policy.phase_per_step(controlled) * (1 - 1e-9)
    if controlled and has_times and steps < 20:
        return t_max / max(np.ceil(steps), 4)
    return t_max / (10 * np.ceil(max(steps, 20 if has_times or is_dear else 50) / 10))


def with_breakpoints(grid: Grid, breakpoints: Any, is_rigid: bool) -> Grid:
    if (cut := grid.cut_at(requested_times("breakpoints", breakpoints))) is not grid and is_rigid:
        raise ValueError(f"breakpoints must be multiples of dt, since {_EVEN_STEPS}")
    return cut


def longest_step(t_max: float, signal: Signal | None) -> float:
    """The longest step that the drives allow everywhere."""
    grid = Grid(np.array([t_max]))
    found = DriveProbe(signal, t_max, _PLAIN_PROBES).resolved(grid, 1e-4) if signal else grid
    return found.widths.min() if found else 0.0


def resolved(
    grid: Grid, rate: float, signal: Signal | None, tol: float, is_rigid: bool
) -> tuple[Grid, tuple[str, ...]]:
    """Cut until the steps follow `rate` and the drives; and a warning if they cannot."""
    phase = max(rate * grid.widths.max() / tuned.PHASE_PER_STEP, 1)
    grid = grid.refined(2 ** int(np.ceil(np.log2(phase) - 1e-9)))
    if signal is None:
        return grid, ()
    probe, even = DriveProbe(signal, grid.t_max, _PROBES), map(grid.refined, (1, 2, 4, 8))
    if is_rigid:
        found = next((x for x in even if probe.resolved(x, tol) is x), None)
    else:
        found = probe.resolved(grid, _NEGLIGIBLE * tol)
    return (found, ()) if found else (grid, (_TOO_FAST,))


def check_plain_phase(dt: float, energy: float) -> bool:
    """Warn of a step that is too long for the impurity's `energy`, and say whether it is."""
    if is_long := energy * dt > _WORST_PLAIN_PHASE:
        warn(
            f"dt={dt:g} does not resolve the impurity, which turns by {energy * dt:.2g} radians in "
            f"a step: use dt={tuned.PHASE_PER_STEP / energy:.1g} or less, or pass tol="
        )
    return is_long


def check_plain_steps(grid: Grid, energy: float, signal: Signal | None) -> None:
    dt = grid.widths.max()
    if (
        not check_plain_phase(dt, energy)
        and signal
        and (phase := DriveProbe(signal, grid.t_max, _PLAIN_PROBES).missed_phase(grid))
        > _MISSED_PHASE
    ):
        warn(
            f"dt={dt:g} does not resolve a drive, and misses a phase of {phase:.2g}: shorten it, "
            "list the jumps in breakpoints=, or pass tol="
        )
