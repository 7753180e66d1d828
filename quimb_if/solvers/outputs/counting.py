"""Cumulants of the charge that a lead gives to the impurity, from a counting field."""

from collections.abc import Callable
from math import factorial

import numpy as np

from ...common import progress
from ...common.checks import Array
from ...engine.sweep import Sweep
from ..setup.setup import Setup

MAX_ORDER = 4
_FIELDS = 0.08 * np.arange(1, 4)


def cumulants(sweep_with: Callable[[Array], Sweep], setup: Setup, lead: int) -> Array:
    """(step, order). `sweep_with` takes a counting field for each lead."""

    def logarithm(field: float) -> tuple[Array, bool]:
        sweep = sweep_with(field * (np.arange(setup.leads) == lead))
        steps = progress.counted(sweep.walk(), "counting", sweep.timeline.grid.steps + 1)
        traces, lost = np.array([(sweep.rho().trace(), sweep.log_probability) for _ in steps]).T
        keeps_trace = sweep.boundary.comb is None and not lost.any()
        traces /= traces[0]  # a start from single precision is off by more than a weak lead counts
        return np.log(abs(traces)) + lost + 1j * np.unwrap(np.angle(traces)), keeps_trace

    found, keeps_trace = zip(*map(logarithm, _FIELDS))
    logarithms = np.array(found) - (0 if all(keeps_trace) else logarithm(0.0)[0])
    # log Z = sum_n C_n (i x)^n / n!, whose real part holds the even orders.
    series = np.zeros((2 * len(_FIELDS), len(found[0])))
    for first, part in ((1, logarithms.imag), (2, logarithms.real)):
        powers = [(-1) ** (n // 2) * _FIELDS**n / factorial(n) for n in range(first, 7, 2)]
        series[first - 1 :: 2] = np.linalg.solve(np.transpose(powers), part)
    return series[:MAX_ORDER].T
