"""Expectation values of operators at several times, one by one or on a whole grid."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ..accuracy.solution import Estimate, Output
from ..accuracy.study import Study
from ..common import Array, checks, counted, require_memory, with_progbar
from ..engine.sweep import Sweep
from ..impurity.channels import Channel
from ..impurity.model import Impurity, check_impurity
from ..impurity.operators import as_matrix, parity_parts
from ..results.record import settings_from
from ..results.two_time import GreenFunctions, TwoTime
from ..slices.contour import insertions, timed_channels, timed_operators
from ..slices.gate import Gate
from ..solvers.methods.sweeping import Sweeping
from ..solvers.outputs.guards import watch
from ..solvers.outputs.triangles import triangle_values
from ..solvers.setup.lead_list import Leads
from ..solvers.setup.preparation import Request
from ..solvers.setup.stepping import requested_times
from . import chains
from .products import with_error, without_array
from .states import start_of


@with_progbar
@chains.taken_by(chains.correlator)
def correlator(
    impurity: Impurity,
    leads: Leads,
    operators: Sequence[tuple[Any, Any]],
    *,
    initial: Any,
    channels: Sequence[tuple[Channel, float]] = (),
    return_error: bool = False,
    **options: Any,
) -> Any:
    """The expectation value of a product of operators at several times.

    Parameters
    ----------
    operators
        (operator, time) pairs from left to right: `[(A, 2.0), (B, 0.5)]` gives <A(2) B(0.5)>. They
        may be even or odd. Their times must first rise and then fall, to fit on one contour.
        The latest may be an array of times, which costs one sweep.
    return_error
        Return `(value, error)`, with an error for each entry. It is None at fixed parameters.
    impurity, leads, initial, channels, **options
        As for `evolve`, less `times`. A selected outcome keeps its probability.

    Returns
    -------
    A complex number, or an array like those times, with the attribute `error`.

    Examples
    --------
    >>> product = [(dot.ddag("up"), 1.0), (dot.d("up"), 0.0)]
    >>> print(f"{qif.correlator(dot, [mps], product, initial='up'):.2f}")
    -0.17-0.39j
    """
    checks.choice("return_error", return_error, (True, False))
    request = Request(impurity, leads, start_of(initial), **options)
    operators, place, latest = without_array(
        operators, partial(timed_operators, dimension=impurity.dimension)
    )
    channels = timed_channels(channels, impurity)
    flavours = len(impurity.flavours)
    fixed = [x for k, x in enumerate(operators) if k != place] + channels
    times = np.r_[[checks.non_negative("a time", time) for _, time in fixed], latest.ravel()]
    later = (x for x, time in channels if place is not None and time > latest.min())
    if any(Gate.of_channel(x.array, flavours).selects for x in later):
        raise ValueError(
            "channels selects an outcome after some of the times in the array, which one sweep "
            "cannot hold: ask for those times one by one"
        )
    request.allow_no_time(times)
    problem, _ = request.prepared(times, channels, [operator for operator, _ in operators])
    products = _definite_products(operators, flavours)

    def read(solution: Sweeping) -> Array:
        timeline, levels = solution.timeline(), solution.problem.levels
        solution.check_levels()
        steps = timeline.grid.nearest(times.max(initial=0.0) if place is None else latest)

        def traces(product: list[tuple[Array, float]], channels: Any = ()) -> Array:
            reading = np.eye(timeline.dimension)
            product = [(levels.operators(x), t) for x, t in product]
            if product and place is not None:
                reading, product = product[place][0], product[:place] + product[place + 1 :]
            on_bra = place if product else None
            placed = insertions(flavours, timeline.grid, product, channels, (), on_bra)
            placed = {m: [x.on(levels.given, levels.now) for x in xs] for m, xs in placed.items()}
            sweep = solution.sweep(replace(timeline, insertions=placed), conditional=False)
            return _traces(sweep, reading, steps)

        value = sum((traces(each, channels) for each in products), 0j * steps)
        # Truncation has cost some trace.
        is_lossy = solution.is_compressed or not problem.traits.keeps_bond
        return value / traces([]) if is_lossy else value

    estimate = Study(problem, Sweeping).found(Output("the correlator", read), request.tol)
    return with_error(estimate, place is not None, return_error)


def _definite_products(
    operators: Sequence[tuple[Array, float]], flavours: int
) -> list[list[tuple[Array, float]]]:
    """Expand into products of even and odd factors. Those that are odd in all vanish."""
    parts = [parity_parts(matrix, flavours) for matrix, _ in operators]
    choices = ([odd for odd in (0, 1) if each[odd].any()] for each in parts)
    even = (odds for odds in product(*choices) if sum(odds) % 2 == 0)
    return [[(x[odd], t) for x, odd, (_, t) in zip(parts, odds, operators)] for odds in even]


def _traces(sweep: Sweep, reading: Array, steps: Array) -> Array:
    """Tr(reading rho) after each of `steps`."""
    allowance, last, wanted = 1.0, int(np.max(steps)), set(np.ravel(steps).tolist())
    values = np.zeros(last + 1, complex)
    for m in counted(sweep.walk(last), "correlator", last + 1):
        allowance *= math.prod(gate.size for gate in sweep.timeline.insertions.get(m, ()))
        watch(sweep, allowance, last=m == last)
        if m in wanted:
            values[m] = np.trace(reading @ sweep.rho())
    return values[steps]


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
    entries = 4.0 * len(pairs) * len(wanted) ** 2 * (8 if request.tol else 1)
    require_memory(entries, "The two-time grid", "Pick fewer times=")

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
    settings = study.solution(found.numerics.made).settings
    used = settings_from(found, settings, request.tol, problem.gamma)
    return wanted, found, request.described() | used
