"""The stationary state: solved for directly where that is possible, or else reached by evolving."""

from typing import Any

from ..accuracy.study import Study
from ..common import tuned, with_progbar
from ..impurity.model import Impurity
from ..results.steady import SteadyState
from ..solvers.methods.steady import steady_method
from ..solvers.setup.lead_list import Leads
from ..solvers.setup.steady import steady_problem


@with_progbar
def steady_state(
    impurity: Impurity,
    leads: Leads,
    *,
    tol: float | None = None,
    max_bond: int | None = None,
    cutoff: float | None = None,
    horizon: float | None = None,
    dt: float | None = None,
    max_state_bond: int | None = None,
    state_cutoff: float | None = None,
    backend: str | None = None,
    dtype: Any = None,
    progbar: bool | None = None,
) -> SteadyState:
    """The state that `impurity` reaches on `leads` at long times.

    One or two flavours are solved directly, with no time step, if all leads hang on one set of
    modes. Otherwise the state is evolved until it settles.

    Parameters
    ----------
    impurity, leads, tol, max_bond, cutoff, backend, dtype, progbar
        As for `evolve`. From four flavours on, `tol` is 1e-2 by default.
    horizon
        By default 20 / Gamma, or longer where the problem has a slower scale such as 1 / T_K.
    dt, max_state_bond, state_cutoff
        Only for a state that is evolved.

    Returns
    -------
    A `SteadyState`.

    Examples
    --------
    >>> print(qif.steady_state(dot, [lead], tol=1e-2).populations.round(2))
    [0.07 0.43 0.43 0.07]
    """
    request, problem = steady_problem(**locals())
    cap = max_bond or 2 * tuned.LARGEST_BOND * problem.is_direct
    return SteadyState._from_study(Study(problem, steady_method(problem)), request, cap)
