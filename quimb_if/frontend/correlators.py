"""Expectation values of operators at several times."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ..common import checks
from ..common.checks import Array
from ..common.progress import counted, with_progbar
from ..engine.sweep import Sweep
from ..impurity.channels import Channel
from ..impurity.model import Impurity
from ..impurity.operators import parity_parts
from ..slices.contour import insertions, timed_channels, timed_operators
from ..slices.gate import Gate
from ..solvers.accuracy.solution import Output
from ..solvers.accuracy.study import Study
from ..solvers.methods.sweeping import Sweeping
from ..solvers.outputs.guards import watch
from ..solvers.setup.lead_list import Leads
from ..solvers.setup.preparation import Request
from .evolve import start_of


class ComplexWithError(complex):
    """A complex number with an `error`, which is None unless a tolerance applied."""

    error: float | None = None


@with_progbar
def correlator(
    impurity: Impurity,
    leads: Leads,
    operators: Sequence[tuple[Any, float]],
    *,
    initial: Any,
    channels: Sequence[tuple[Channel, float]] = (),
    **options: Any,
) -> ComplexWithError:
    """The expectation value of a product of operators at several times.

    Parameters
    ----------
    operators
        (operator, time) pairs from left to right: `[(A, 2.0), (B, 0.5)]` gives <A(2) B(0.5)>. They
        may be even or odd. Their times must first rise and then fall, to fit on one contour.
    impurity, leads, initial, channels, **options
        As for `evolve`, less `times`. A selected outcome keeps its probability.

    Returns
    -------
    A complex number with the attribute `error`.

    Examples
    --------
    >>> product = [(dot.ddag("up"), 1.0), (dot.d("up"), 0.0)]
    >>> print(f"{qif.correlator(dot, [mps], product, initial='up'):.2f}")
    -0.17-0.39j
    """
    request = Request(impurity, leads, start_of(initial), **options)
    operators = timed_operators(operators, impurity.dimension)
    channels = timed_channels(channels, impurity.dimension)
    times = np.array([checks.non_negative("a time", time) for _, time in (*operators, *channels)])
    if not (times.any() or request.t_max or request.leads.functionals):
        request.t_max = request.dt or 1 / (request.start.gamma or 1)
    setup, _ = request.prepared(times, channels, [operator for operator, _ in operators])
    products = _definite_products(operators)

    def read(solution: Sweeping) -> complex:
        timeline = solution.timeline()
        last = int(timeline.grid.nearest(times.max(initial=0.0)))

        def trace(placed: dict[int, list[Gate]]) -> complex:
            return _trace(
                solution.sweep(replace(timeline, insertions=placed), conditional=False), last
            )

        value = sum((trace(insertions(timeline.grid, each, channels)) for each in products), 0j)
        # Truncation has cost some trace.
        return value / trace({}) if solution.is_compressed or not setup.is_on_modes else value

    value, error = Study(setup, Sweeping).found(Output("the correlator", read), request.tol)
    found = ComplexWithError(value)
    found.error = error
    return found


def _definite_products(operators: Sequence[tuple[Array, float]]) -> list[list[tuple[Array, float]]]:
    """Expand into products of even and odd factors. Those that are odd in all vanish."""
    choices = [
        [(odd, (part, time)) for odd, part in enumerate(parity_parts(matrix)) if part.any()]
        for matrix, time in operators
    ]
    return [
        [pair for _, pair in each]
        for each in product(*choices)
        if sum(odd for odd, _ in each) % 2 == 0
    ]


def _trace(sweep: Sweep, last: int) -> complex:
    allowance = 1.0
    for m in counted(sweep.walk(last), "correlator", last + 1):
        allowance *= math.prod(gate.size for gate in sweep.timeline.insertions.get(m, ()))
        watch(sweep, allowance, last=m == last)
    return complex(sweep.rho().trace())
