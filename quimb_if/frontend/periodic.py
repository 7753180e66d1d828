"""The state that repeats under a periodic drive."""

from collections.abc import Sequence
from typing import Any

from ..accuracy.study import Study
from ..common import Array, with_progbar
from ..impurity.model import Impurity
from ..results.periodic import PeriodicState
from ..solvers.methods.periodic import Periodic
from ..solvers.setup.lead_list import Leads
from ..solvers.setup.periodic import periodic_problem
from ..solvers.setup.stepping import requested_times


@with_progbar
def periodic_state(
    impurity: Impurity,
    leads: Leads,
    *,
    period: float,
    tol: float | None = None,
    times: Sequence[float] | Array | None = None,
    dt: float | None = None,
    max_bond: int | None = None,
    cutoff: float | None = None,
    horizon: float | None = None,
    max_state_bond: int | None = None,
    state_cutoff: float | None = None,
    breakpoints: Sequence[float] | None = None,
    backend: str | None = None,
    dtype: Any = None,
    progbar: bool | None = None,
) -> PeriodicState:
    """The state that a driven `impurity` on `leads` repeats at long times.

    Parameters
    ----------
    period
        Of every drive. A lead's `shift` may have a mean, which acts as a bias.
    times
        Those to report, from 0 to `period`; by default every step.
    impurity, leads, tol, max_bond, cutoff, horizon, backend, dtype, progbar
        As for `steady_state`.
    dt, max_state_bond, state_cutoff, breakpoints
        As for `evolve`.

    Returns
    -------
    A `PeriodicState`.

    Examples
    --------
    >>> found = qif.periodic_state(shaken, [left, right], period=1.0, tol=1e-2)
    >>> print(f"{found.mean_current():.2f}")
    0.14
    """
    options = locals()
    options["times"] = wanted = requested_times("times", times)
    request, problem, grid = periodic_problem(**options)
    return PeriodicState._from_study(
        Study(problem, Periodic), request, times=grid.times if times is None else wanted
    )
