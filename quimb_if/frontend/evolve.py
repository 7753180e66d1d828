"""Time evolution of the impurity."""

from collections.abc import Sequence
from typing import Any

from ..accuracy.study import Study
from ..common import Array, with_progbar
from ..impurity.channels import Channel
from ..impurity.model import Impurity
from ..results.evolution import Result
from ..results.state import ImpurityState
from ..slices.contour import timed_channels
from ..solvers.methods.sweeping import Sweeping
from ..solvers.setup.lead_list import Leads
from ..solvers.setup.preparation import Request
from ..solvers.setup.stepping import requested_times

_NOT_OPTIONS = "impurity", "leads", "initial", "times", "channels"


@with_progbar
def evolve(
    impurity: Impurity,
    leads: Leads,
    *,
    initial: Any,
    t_max: float | None = None,
    dt: float | None = None,
    times: Sequence[float] | Array | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    cutoff: float | None = None,
    horizon: float | None = None,
    method: str = "modes",
    merge: bool | None = None,
    max_state_bond: int | None = None,
    state_cutoff: float | None = None,
    channels: Sequence[tuple[Channel, float]] = (),
    breakpoints: Sequence[float] | None = None,
    optimize: Any = None,
    backend: str | None = None,
    dtype: Any = None,
    progbar: bool | None = None,
) -> Result:
    """Couple `impurity` to `leads` at t = 0, and follow it.

    Parameters
    ----------
    impurity, leads
        An `Impurity`, and a list whose entries are each a `Lead`, a `TwoTimeLead`, a `BosonBath`,
        an `InfluenceFunctional`, or a dict from flavour to `InfluenceFunctional`.
    initial
        A name such as "up", a ket or a density matrix, uncorrelated with the leads; or an
        earlier result, steady state or periodic state with its correlations. The clock starts
        at 0 either way.
    t_max, dt, times
        The end, the step, and the times to report (by default every step). Influence
        functionals bring their own grid.
    tol
        The error allowed in rho, and in each current as a share of its size. It picks the step,
        the bond and the horizon; `max_bond` then is a cap, and `horizon` the least. Without
        `tol`, `max_bond` or `cutoff` it is 1e-3.
    max_bond, cutoff, horizon, method
        How to build each influence functional; see `influence_functional`.
    merge
        Whether all leads share one functional per flavour. By default they do with "modes".
    max_state_bond, state_cutoff
        Compress the state between slices to this rank, or to this relative singular value.
        By default only large states are compressed; `state_cutoff=0` never does.
    channels
        (Channel, time) pairs. The state is normalised after each.
    breakpoints
        Times at which a drive jumps, or a very brief pulse begins and ends. Each gets the edge of
        a step. Under `tol` most are found without this.
    progbar
        By default a bar appears on a terminal or in a notebook after a few seconds.
    optimize, backend, dtype
        quimb's path optimiser for a slice, the array library ("numpy", "jax", "torch", "cupy")
        and the precision. By default the last two follow the influence functionals.

    Returns
    -------
    A `Result`.

    Examples
    --------
    >>> found = qif.evolve(dot, [lead], initial="up", times=[1.0], tol=1e-2)
    >>> print(found.populations.round(2), found.error < 1e-2)
    [[0.09 0.75 0.07 0.09]] True
    """
    options = {name: x for name, x in locals().items() if name not in _NOT_OPTIONS}
    request = Request(impurity, leads, start_of(initial), **options)
    wanted, channels = requested_times("times", times), timed_channels(channels, impurity)
    if request.t_max and wanted.max(initial=0) > request.t_max * (1 + 1e-12):
        raise ValueError(f"times reaches {wanted.max():g}, beyond t_max={t_max:g}: leave t_max out")
    problem, grid = request.prepared(wanted, channels, (), uneven=True)
    return Result._from_study(
        Study(problem, Sweeping), request, times=grid.times if times is None else wanted
    )


def start_of(initial: Any, *, optional: bool = False) -> Any:
    if initial is None and not optional:
        raise TypeError("initial must be a name, a ket, a density matrix or an earlier result")
    return initial._earlier() if isinstance(initial, ImpurityState) else initial
