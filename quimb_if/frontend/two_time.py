"""Correlators on a whole grid of two times."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..common.checks import Array
from ..common.memory import require_memory
from ..engine.options import SweepOptions
from ..engine.sweep import Sweep
from ..impurity.model import Impurity, check_impurity
from ..impurity.operators import as_matrix, parity_parts
from ..influence.options import BuildOptions
from ..results.two_time import GreenFunctions, TwoTime
from ..solvers import control
from ..solvers.guards import cured
from ..solvers.lead_list import Leads
from ..solvers.triangles import triangle_values
from .evolve import requested_times, started_problem


def two_time(
    impurity: Impurity, leads: Leads, A: Any, B: Any, *, initial: Any, **options: Any
) -> TwoTime:
    """<A(t) B(t')> for all t and t'.

    The options are those of `evolve`, less `tol` and `channels`. `times` picks steps of the grid.
    """
    check_impurity(impurity)
    first, second = (as_matrix(name, x, impurity.dimension) for name, x in (("A", A), ("B", B)))
    times, (values,) = _grids(impurity, leads, [(first, second)], initial, **options)
    return TwoTime(times, values)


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
    times, (particle, hole) = _grids(impurity, leads, [(d, ddag), (ddag, d)], initial, **options)
    return GreenFunctions(times, -1j * particle, 1j * hole.T)


def _grids(
    impurity: Impurity,
    leads: Leads,
    pairs: list[tuple[Array, Array]],
    initial: Any,
    *,
    t_max: float | None = None,
    dt: float | None = None,
    times: Sequence[float] | None = None,
    max_bond: int | None = None,
    cutoff: float | None = None,
    horizon: float | None = None,
    method: str = "modes",
    merge: bool | None = None,
    progbar: bool = False,
    **sweep_options: Any,
) -> tuple[Array, list[Array]]:
    if unknown := sweep_options.keys() - {
        "max_state_bond",
        "state_cutoff",
        "optimize",
        "backend",
        "dtype",
    }:
        raise TypeError(f"Two-time grids take no option {unknown.pop()}; set dt and max_bond")
    options = BuildOptions(method, max_bond, cutoff, horizon, progbar=progbar)
    problem = started_problem(impurity, leads, initial, options, merge)
    sweep, wanted = (
        SweepOptions(**sweep_options).following(problem.leads.functionals),
        requested_times(times),
    )
    grid = control.choose_grid(problem, t_max, dt, wanted, controlled=False)
    steps = (
        np.unique([grid.index("times", t) for t in wanted])
        if wanted.size
        else np.arange(grid.steps + 1)
    )
    require_memory(4.0 * len(pairs) * len(steps) ** 2, "The two-time grid", "Pick fewer times=")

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

    def run(options: BuildOptions) -> list[Array]:
        timeline, start = problem.laid_on(grid, options)
        problem.warn(timeline, start)
        return triangle_values(Sweep(timeline, start, sweep), triangles, steps, progbar)

    found, grids = (
        iter(cured(problem, options, run)),
        np.zeros((len(pairs), len(steps), len(steps)), complex),
    )
    for k, _, _, adjoint in terms:
        lower = next(found)
        grids[k] += lower + np.tril(lower.conj() if adjoint else next(found), -1).T
    return grid.times[steps], list(grids)
