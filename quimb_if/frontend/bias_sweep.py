"""The current and the conductance between two leads, against the bias."""

import math
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from ..accuracy.numerics import Numerics
from ..accuracy.solution import Output
from ..accuracy.study import Study
from ..baths.bosons.spectra import BosonBath
from ..baths.placement import is_paired
from ..common import Array, Note, checks, counted, held_notes, pass_on, tuned, with_progbar
from ..impurity.model import Impurity
from ..leads.lead import Lead, with_mu
from ..results.bias_sweep import BiasSweep
from ..solvers.methods.steady import Steady, steady_method
from ..solvers.outputs import response, sizes
from ..solvers.outputs.recording import PARTICLE
from ..solvers.setup.stationary import steady_problem
from .scan import FailedPoint, hand_over, scan

Point = tuple[Array, list[Note]] | BaseException  # the values with their errors, and the warnings


@with_progbar
def bias_sweep(
    impurity: Impurity,
    leads: list[Any],
    biases: Any,
    *,
    tol: float = 1e-2,
    executor: Executor | None = None,
    progbar: bool | None = None,
) -> BiasSweep:
    """The steady current and dI/dV between two leads, whose mu move by +V/2 and -V/2.

    Each point starts from the solution at the next lower bias.

    Parameters
    ----------
    impurity, leads, progbar
        As for `steady_state`, with two normal leads, and any baths of bosons.
    biases
        The values of V, in any order.
    tol
        The error allowed in the current and in the conductance, as a share of their sizes.
    executor
        As for `scan`. Each worker takes a few neighbouring biases at a time.

    Returns
    -------
    A record of `biases`, `current`, `conductance`, `current_error` and `conductance_error`, with
    `plot()`. A point that fails is NaN, with a warning. After Ctrl-C, the `KeyboardInterrupt`
    carries such a record as `results`, with NaN for what is missing.

    Examples
    --------
    >>> qif.bias_sweep(dot, [lead, lead], [0.0, 1.0], tol=0.05).conductance.round(2)
    array([0.15, 0.13])
    """
    values, tol = np.atleast_1d(checks.finite_array("biases", biases)), checks.positive("tol", tol)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"biases must be a list of numbers, got {biases!r:.80}")
    _check_leads(leads)
    with held_notes():  # what is wrong at every bias is refused at once
        settings = steady_problem(impurity, leads, tol=tol)[0].described() | {"tol": tol}
    rising, order = np.unique(values, return_inverse=True)
    points: list[Point] = []

    def found() -> BiasSweep:
        return BiasSweep(values, *_table(points, len(rising))[order].T, settings=settings)

    try:
        if executor is None:
            points.extend(_stretch(impurity, leads, tol, rising))  # which keeps those that are done
        else:
            _scanned(partial(_listed, impurity, leads, tol), rising, executor, points)
    except KeyboardInterrupt as interrupt:
        hand_over(interrupt, found())
        raise
    for bias, point in zip(rising, points):
        if isinstance(point, BaseException):
            warnings.warn(f"The bias {bias:g} failed, and stands as NaN: {point!r}", stacklevel=3)
        else:
            pass_on(point[1], f"At the bias {bias:g}: ")
    return found()


def _scanned(
    solve: Callable[..., Any], biases: Array, executor: Executor, points: list[Point]
) -> None:
    """Add a point for each bias to `points`, even after an interrupt."""
    stretches, found = np.array_split(biases, math.isqrt(len(biases))), []
    try:
        found = scan(solve, stretches, executor=executor)
    except KeyboardInterrupt as interrupt:
        found = getattr(interrupt, "results", [])
        raise
    finally:
        for stretch, each in zip(stretches, found):
            points += [each.error] * len(stretch) if isinstance(each, FailedPoint) else each


def _table(points: list[Point], count: int) -> Array:
    """A row for each bias, which is NaN where the point has failed or is missing."""
    table = np.full((count, 4), np.nan)
    for row, point in zip(table, points):
        if not isinstance(point, BaseException):
            row[:] = point[0]
    return table


def _check_leads(leads: Any) -> None:
    listed = leads if isinstance(leads, list | tuple) else []
    own = [x for x in listed if not isinstance(x, BosonBath)]
    if [isinstance(x, Lead) for x in own] != [True] * 2:
        raise TypeError(f"leads must be two Lead objects and any BosonBath, got {leads!r:.80}")
    if any(is_paired(lead) or lead.mu is None for lead in own):
        raise ValueError(
            "bias_sweep moves the mu of both leads, and a superconductor or a lead with "
            "occupation= has none: use scan over steady_state"
        )


def _listed(impurity: Impurity, leads: list[Any], tol: float, biases: Array) -> list[Point]:
    return list(_stretch(impurity, leads, tol, biases))


def _stretch(impurity: Impurity, leads: list[Any], tol: float, biases: Array) -> Iterator[Point]:
    """Solve neighbouring biases, each from the solutions of the one before."""
    neighbours: dict[Numerics, Any] = {}
    for bias in counted(biases, "bias sweep", len(biases)):
        moves = iter((bias / 2, -bias / 2))
        moved = [
            with_mu(x, (x.mu or 0.0) + next(moves)) if isinstance(x, Lead) else x for x in leads
        ]
        try:
            with held_notes() as notes:
                _, problem = steady_problem(impurity, moved, tol=tol)
                study = Study(problem, steady_method(problem), neighbours)
                point: Point = _solved(study, tol), notes
            neighbours = study.solutions
        except (ArithmeticError, MemoryError) as error:
            point = error
        yield point


def _solved(study: Study, tol: float) -> Array:
    """The current, dI/dV and their errors, from runs whose modes know how the fillings move."""
    problem = study.problem
    lead, change = response.fermionic(problem)[0], response.of_all_leads(problem, response.BY_BIAS)

    def read(solution: Steady) -> Array:
        slope = response.response(solution, lead, change)[0]
        return np.array([solution.observed[1][PARTICLE, lead].sum(), slope])

    size = np.array([sizes.currents(problem)[lead], sizes.conductance(problem, lead, (0.5, -0.5))])
    output = Output("the current and the conductance", read, size, tuned.SPECTRAL_PRECISION)
    start = Numerics(derivatives=response.fitted_for(problem, change))
    estimate = study.estimate(output, tol, start)
    return estimate.vouched(np.r_[estimate.value, estimate.error])
