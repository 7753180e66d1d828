"""Correlators on a whole grid of two times."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..common.checks import Array
from ..common.memory import require_memory
from ..common.progress import with_progbar
from ..engine.options import SweepOptions
from ..engine.sweep import Sweep
from ..impurity.model import Impurity, check_impurity
from ..impurity.operators import as_matrix, parity_parts
from ..influence.options import BuildOptions
from ..results.two_time import GreenFunctions, TwoTime
from ..solvers import control
from ..solvers.doubts import doubt_cutoff, doubt_leads
from ..solvers.guards import cured
from ..solvers.ladder import Sample, extrapolated
from ..solvers.lead_list import Leads
from ..solvers.stepping import Steps, choose_grid, requested_times
from ..solvers.triangles import triangle_values
from .evolve import started_problem


@with_progbar
def two_time(
    impurity: Impurity, leads: Leads, A: Any, B: Any, *, initial: Any, **options: Any
) -> TwoTime:
    """<A(t) B(t')> for all t and t'.

    The options are those of `evolve`, less `channels`. `times` picks steps of the grid. Only
    `tol=` brings an `error`: without it the run is plain, whether a bond is given or not.
    """
    check_impurity(impurity)
    first, second = (as_matrix(name, x, impurity.dimension) for name, x in (("A", A), ("B", B)))
    times, (values,), error = _grids(impurity, leads, [(first, second)], initial, **options)
    return TwoTime(times, values, error)


@with_progbar
def green_functions(
    impurity: Impurity,
    leads: Leads,
    flavour: str,
    *,
    initial: Any,
    other: str | None = None,
    **options: Any,
) -> GreenFunctions:
    """The Green's functions of `flavour` at t, and of `other` (by default the same) at t'.

    The options are those of `two_time`.
    """
    check_impurity(impurity)
    d, ddag = np.asarray(impurity.d(flavour)), np.asarray(impurity.ddag(other or flavour))
    times, (particle, hole), error = _grids(
        impurity, leads, [(d, ddag), (ddag, d)], initial, **options
    )
    return GreenFunctions(times, -1j * particle, 1j * hole.T, error)


def _grids(
    impurity: Impurity,
    leads: Leads,
    pairs: list[tuple[Array, Array]],
    initial: Any,
    *,
    t_max: float | None = None,
    dt: float | None = None,
    times: Sequence[float] | None = None,
    tol: float | None = None,
    breakpoints: Sequence[float] | None = None,
    max_bond: int | None = None,
    cutoff: float | None = None,
    horizon: float | None = None,
    method: str = "modes",
    merge: bool | None = None,
    progbar: bool | None = None,
    **sweep_options: Any,
) -> tuple[Array, Array, float | None]:
    if unknown := sweep_options.keys() - {
        "max_state_bond",
        "state_cutoff",
        "optimize",
        "backend",
        "dtype",
    }:
        raise TypeError(f"Two-time grids take no option {unknown.pop()}")
    options = BuildOptions(method, max_bond, cutoff, horizon)
    problem = started_problem(impurity, leads, initial, options, merge)
    sweep = SweepOptions(**sweep_options).following(problem.leads.functionals)
    wanted = requested_times("times", times)
    tol = None if tol is None else control.tolerance(problem, tol, dt)
    if t_max is None and times is not None and not wanted.any() and not problem.leads.functionals:
        raise ValueError("t_max is needed, or times= with a time later than 0")
    grid = choose_grid(problem, t_max, dt, wanted, tol is not None)
    wanted = grid.times[np.unique(grid.indices("times", wanted))] if wanted.size else grid.times
    steps = Steps(problem, grid, tol, breakpoints)
    require_memory(
        4.0 * len(pairs) * len(wanted) ** 2 * (8 if tol else 1),
        "The two-time grid",
        "Pick fewer times=",
    )

    # Only terms that are even in all survive. If B is the adjoint of A, one triangle gives both.
    terms = [
        (k, a, b, np.array_equal(a, b.conj().T))
        for k, pair in enumerate(pairs)
        for a, b in zip(*map(parity_parts, pair))
        if a.any() and b.any()
    ]
    triangles = [
        t for _, a, b, adjoint in terms for t in [(a, b, True), (b, a, False)][: 2 - adjoint]
    ]

    def solve(options: BuildOptions, sweep: SweepOptions, level: int) -> Sample[Array]:
        def run(options: BuildOptions) -> tuple[Sweep, list[Array]]:
            walker = Sweep(*problem.laid_on(fine := steps.level(level), options), sweep)
            return walker, triangle_values(walker, triangles, fine.nearest(wanted))

        walker, values = cured(problem, options, run)
        doubt_leads(problem, walker.timeline, walker.start, plain=not tol)
        doubt_cutoff(walker)
        found, grids = iter(values), np.zeros((len(pairs), len(wanted), len(wanted)), complex)
        for k, _, _, adjoint in terms:
            lower = next(found)
            grids[k] += lower + np.tril(lower.conj() if adjoint else next(found), -1).T
        return Sample(grids, grids, walker.timeline.left_out, not walker.state.is_whole)

    if tol is None:
        return wanted, solve(options, sweep, 0).payload, None
    settled = control.converge(problem, solve, sweep, tol, steps.level(0))
    return wanted, extrapolated(settled.fine, settled.coarse), settled.error
