"""The four calls that find the impurity's state: in time, steady, periodic and thermal."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..accuracy import policy
from ..accuracy.study import Study
from ..baths.bosons.spectra import BosonBath
from ..common import Array, checks, tuned, with_progbar
from ..impurity.channels import Channel
from ..impurity.model import Impurity
from ..leads.lead import Lead
from ..results.equilibrium import Equilibrium
from ..results.evolution import PeriodicState, Result
from ..results.steady import SteadyState
from ..slices.contour import timed_channels
from ..solvers.methods.direct import steady_method
from ..solvers.methods.periodic import Periodic
from ..solvers.methods.sweeping import Sweeping
from ..solvers.methods.thermal import Thermal
from ..solvers.setup.equilibrium import listed_leads, thermal_problem
from ..solvers.setup.lead_list import Leads
from ..solvers.setup.preparation import Request
from ..solvers.setup.problem import JOINT, PRODUCT
from ..solvers.setup.stationary import periodic_problem, steady_problem
from ..solvers.setup.stepping import requested_times
from ..tree.layout import SweepOptions
from . import chains

_NOT_OPTIONS = "impurity", "leads", "initial", "times", "channels"


@with_progbar
@chains.taken_by(chains.evolve)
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
    A `Result`, or for a `DotChain` a `ChainResult`.

    Examples
    --------
    >>> found = qif.evolve(dot, [lead], initial="up", times=[1.0], tol=1e-2)
    >>> print(found.populations.round(2), found.error < 1e-2)
    [[0.09 0.75 0.07 0.09]] True
    """
    options = {name: x for name, x in locals().items() if name not in _NOT_OPTIONS}
    request = Request(impurity, leads, start_of(initial), **options)
    wanted, channels = request.reported(times), timed_channels(channels, impurity)
    problem, grid = request.prepared(wanted, channels, (), uneven=True)
    shown = grid.times if times is None else wanted
    return Result._from_study(Study(problem, Sweeping), request, times=shown)


def start_of(initial: Any, *, optional: bool = False) -> Any:
    if initial is None and not optional:
        raise TypeError("initial must be a name, a ket, a density matrix or an earlier result")
    return initial._earlier() if hasattr(initial, "_earlier") else initial


@with_progbar
@chains.taken_by(chains.steady_state)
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

    It is solved for directly, with no time step, except at strong coupling on several orbitals or
    on leads of different axes. There it is evolved until it settles. `settings["method"]` tells.

    Parameters
    ----------
    impurity, leads, tol, max_bond, cutoff, backend, dtype, progbar
        As for `evolve`. From four flavours on, `tol` is 1e-2 by default.
    horizon
        By default 20 / Gamma, or longer where the problem has a slower scale such as 1 / T_K.
    dt, max_state_bond, state_cutoff
        Each of these has the state evolved. They are refused for one or two flavours whose leads
        hang on one set of modes.

    Returns
    -------
    A `SteadyState`, or for a `DotChain` a `ChainResult`.

    Examples
    --------
    >>> print(qif.steady_state(dot, [lead], tol=1e-2).populations.round(2))
    [0.07 0.43 0.43 0.07]
    """
    request, problem = steady_problem(**locals())
    cap = max_bond or tuned.LARGEST_BOND * {PRODUCT: 2, JOINT: 1}.get(problem.solver, 0)
    return SteadyState._from_study(Study(problem, steady_method(problem)), request, cap)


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
    shown = grid.times if times is None else wanted
    return PeriodicState._from_study(Study(problem, Periodic), request, times=shown)


@with_progbar
def equilibrium(
    impurity: Impurity,
    leads: Sequence[Lead | BosonBath] | Lead | BosonBath,
    *,
    tol: float | None = None,
    max_bond: int | None = None,
    dt: float | None = None,
    guess: Equilibrium | None = None,
    max_state_bond: int | None = None,
    state_cutoff: float | None = None,
    backend: str | None = None,
    dtype: Any = None,
    progbar: bool | None = None,
) -> Equilibrium:
    """The Gibbs state exp(-beta (H - mu N)) of `impurity` together with `leads`.

    Parameters
    ----------
    impurity, leads
        Up to six flavours, and undriven leads with one finite `beta` and one `mu` + `shift`.
        Baths of bosons have that `beta` too.
    tol
        The error allowed in rho, and by default in every other output. It picks the step and the
        bond; `max_bond` then is a cap. Without `tol` or `max_bond` it is 1e-3.
    max_bond, dt
        The bond, and the longest step in imaginary time. With `max_bond` and no `tol` there is one
        run at these parameters, which has no error.
    guess
        The `Equilibrium` of a similar problem. The search for the step and the bond starts where
        that one has got to, with all of its outputs so far. The error is measured anew.
    max_state_bond, state_cutoff, backend, dtype, progbar
        As for `evolve`. A real problem runs in the real type of that precision.

    Returns
    -------
    An `Equilibrium`.

    Examples
    --------
    >>> print(qif.equilibrium(dot, [lead]).populations.round(2))
    [0.07 0.43 0.43 0.07]
    """
    if guess is not None and not isinstance(guess, Equilibrium):
        raise TypeError(f"guess must be the result of an earlier equilibrium, got {guess!r:.80}")
    leads, default = listed_leads(leads), policy.DEFAULT_TOL if max_bond is None else None
    tol = default if tol is None else checks.positive("tol", tol)
    options = SweepOptions(max_state_bond, state_cutoff, backend=backend, dtype=dtype)
    problem = thermal_problem(impurity, leads, tol, dt, max_bond, options)
    start = replace(guess._refined, tol=None) if guess else None
    return Equilibrium._from_study(Study(problem, Thermal), tol, impurity, leads, start)
