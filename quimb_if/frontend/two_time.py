"""Correlators on a whole grid of two times."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..accuracy.solution import Estimate, Output
from ..accuracy.study import Study
from ..common import Array, require_memory, with_progbar
from ..impurity.model import Impurity, check_impurity
from ..impurity.operators import as_matrix, parity_parts
from ..results.record import settings_from
from ..results.two_time import GreenFunctions, TwoTime
from ..solvers.methods.sweeping import Sweeping
from ..solvers.outputs.triangles import triangle_values
from ..solvers.setup.lead_list import Leads
from ..solvers.setup.preparation import Request
from ..solvers.setup.stepping import requested_times
from .evolve import start_of


@with_progbar
def two_time(
    impurity: Impurity, leads: Leads, A: Any, B: Any, *, initial: Any, **options: Any
) -> TwoTime:
    """<A(t) B(t')> for all t and t'.

    Parameters
    ----------
    A, B
        Operators of the impurity, even or odd.
    impurity, leads, initial, **options
        As for `evolve`, less `channels`. `times` picks steps of the grid, which by default is that
        of any `TwoTimeLead`.

    Returns
    -------
    A record of `times`, `values[t, t']` and `error`, with `plot()`.

    Examples
    --------
    >>> print(qif.two_time(dot, [mps], dot.sz(), dot.sz(), initial="up").values[0, 0].real)
    0.25
    """
    check_impurity(impurity)
    first, second = (as_matrix(name, x, impurity.dimension) for name, x in (("A", A), ("B", B)))
    times, found, settings = _grids(impurity, leads, [(first, second)], initial, **options)
    return found.vouched(TwoTime(times, found.value[0], found.largest_error, settings=settings))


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
    """The Green's functions on a grid of two times.

    Parameters
    ----------
    flavour, other
        That at t, and that at t'; by default the same.
    impurity, leads, initial, **options
        As for `two_time`.

    Returns
    -------
    A record of `times`, `greater`, `lesser`, `retarded`, `keldysh` and `error`, with `plot()`.

    Examples
    --------
    >>> qif.green_functions(dot, [mps], "up", initial="up").lesser.shape
    (11, 11)
    """
    check_impurity(impurity)
    d, ddag = np.asarray(impurity.d(flavour)), np.asarray(impurity.ddag(other or flavour))
    times, found, settings = _grids(impurity, leads, [(d, ddag), (ddag, d)], initial, **options)
    particle, hole = found.value
    parts = -1j * particle, 1j * hole.T
    return found.vouched(GreenFunctions(times, *parts, found.largest_error, settings=settings))


def _grids(
    impurity: Impurity,
    leads: Leads,
    pairs: list[tuple[Array, Array]],
    initial: Any,
    *,
    times: Sequence[float] | None = None,
    **options: Any,
) -> tuple[Array, Estimate, dict[str, Any]]:
    """The times, the estimate of <A(t) B(t')> for each pair (A, B), and the settings."""
    request = Request(impurity, leads, start_of(initial), **options)
    request.keeps_lead_times = True
    problem, grid = request.prepared(wanted := requested_times("times", times))
    wanted = grid.times[np.unique(grid.nearest(wanted))] if wanted.size else grid.times
    require_memory(
        4.0 * len(pairs) * len(wanted) ** 2 * (8 if request.tol else 1),
        "The two-time grid",
        "Pick fewer times=",
    )

    # Only terms that are even in all survive. If B is the adjoint of A, one triangle gives both.
    terms = [
        (k, a, b, np.array_equal(a, b.conj().T))
        for k, pair in enumerate(pairs)
        for a, b in zip(*(parity_parts(x, len(problem.flavours)) for x in pair))
        if a.any() and b.any()
    ]
    triangles, sides = [], []
    for k, a, b, adjoint in terms:  # triangles that read the same operator share their sweeps
        for is_lower in [not np.array_equal(b, terms[0][1])] if adjoint else [True, False]:
            triangles.append((a, b, True) if is_lower else (b, a, False))
            sides.append((k, is_lower, adjoint))

    def read(solution: Sweeping) -> Array:
        sweep = solution.sweep(solution.timeline())
        solution.check_levels()
        lift = solution.problem.levels.operators
        lifted = [(lift(a), lift(b), on_ket) for a, b, on_ket in triangles]
        found = triangle_values(sweep, lifted, sweep.timeline.grid.nearest(wanted))
        grids = np.zeros((len(pairs), len(wanted), len(wanted)), complex)
        for values, (k, is_lower, adjoint) in zip(found, sides):
            if adjoint:
                values = values + np.tril(values.conj(), -1).T
            grids[k] += values if is_lower else (values if adjoint else np.tril(values, -1)).T
        return grids

    study = Study(problem, Sweeping)
    found = study.found(Output("the two-time grid", read), request.tol)
    used = settings_from(
        found, study.solution(found.numerics.made).settings, request.tol, problem.gamma
    )
    return wanted, found, request.described() | used
