"""The problem of a periodic state, unless some drive does not have that period."""

from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from ...accuracy.numerics import Numerics
from ...common import Array, Grid, checks, one_thread
from ...impurity.model import Impurity
from . import scales
from .lead_list import Leads
from .preparation import Request
from .problem import Problem
from .steady import check_uniqueness, stationary_tol, with_first_guess

_PROBES, _SAME = 256, 1e-6


@one_thread()
def periodic_problem(
    impurity: Impurity, leads: Leads, period: float, times: Array, **options: Any
) -> tuple[Request, Problem, Grid]:
    """The request, the problem and the user's own grid, for the arguments of `periodic_state`.

    The mean of a lead's shift is moved into its reservoir, so that its phase repeats.
    """
    period = checks.positive("period", period)
    default = stationary_tol(impurity)
    request = Request(impurity, leads, None, default, t_max=period, **options)
    if request.leads.functionals or request.is_sampled:
        raise ValueError(
            "A periodic state needs Lead objects, not influence functionals or a TwoTimeLead"
        )
    if times.max(initial=0) > period * (1 + 1e-12):
        raise ValueError(f"times reaches {times.max():g}, beyond the period, {period:g}")
    if not request.start.gamma:
        raise ValueError("A periodic state needs a coupled lead of fermions: use evolve")
    if request.dt and abs(period / request.dt - round(period / request.dt)) > 1e-6:
        steps = max(round(period / request.dt), 1)
        raise ValueError(f"dt={request.dt:g} does not divide the period: use {period / steps:.12g}")
    _check_drives(request, period)
    request.is_periodic = True
    problem, grid = request.prepared(times, uneven=True)
    segment = problem.segments[0].laid(Numerics(halvings=3 * bool(request.tol)))
    if any(x and x.shift.any() for x in segment.drivings):
        baths = [
            replace(
                bath, reservoirs=_moved(bath.reservoirs, segment.grid.widths @ x.shift / period)
            )
            if x
            else bath
            for bath, x in zip_longest(request.start.baths, segment.drivings)
        ]
        request.start = replace(request.start, baths=tuple(baths))
        problem, grid = request.prepared(times, uneven=True)
    (segment,) = problem.segments
    _check_phases(segment.frames, period)
    if problem.takes_turns and segment.grid.steps % 2:
        raise ValueError("These leads act by turns, so the period needs an even number of steps dt")
    typical = scales.typical(problem, segment)
    unknowns = problem.unknowns + check_uniqueness(problem, typical)
    return (
        request,
        with_first_guess(replace(problem, unknowns=unknowns), typical, request.tol),
        grid,
    )


def _moved(reservoirs: Any, shifts: Array) -> tuple[Any, ...]:
    return tuple(r and replace(r, shift=r.shift + x) for r, x in zip(reservoirs, shifts.tolist()))


def _check_drives(request: Request, period: float) -> None:
    cells = np.arange(_PROBES)
    times = (cells + 0.1 + cells * 0.6180339887 % 0.8) * period / _PROBES
    for name, signal in request.leads.signals(request.impurity, request.start.memo).items():
        now, later = signal(times), signal(times + period)
        if (change := abs(later - now).max(axis=1)).max() > _SAME * max(
            np.ptp(now, axis=0).max(), 1 / period
        ):
            raise ValueError(
                f"period={period:g} is no period of {name}, which differs between "
                f"t={times[change.argmax()]:.4g} and one period later: give a common period of "
                "all drives, or use evolve"
            )


def _check_phases(frames: Any, period: float) -> None:
    for frame in (x for x in frames if x and x.angles is not None):
        turns = (frame.angles[-1] - frame.angles[0]) / (2 * np.pi)
        if abs(turns - round(turns)) > _SAME:
            raise ValueError(
                f"period={period:g} is no period of a superconductor, whose shift turns its modes "
                f"{turns:.6g} times in it: give a period in which they turn a whole number of "
                "times, such as 2 pi / shift, or count all energies from it"
            )
