"""Cumulants of the charge that a lead gives to the impurity, from a counting field."""

from math import factorial

import numpy as np

from ..common import progress
from ..common.checks import Array
from .refinement import Version

MAX_ORDER = 4
_FIELDS = 0.08 * np.arange(1, 4)


def cumulants(version: Version, lead: int, order: int) -> Array:
    """(step, order) over the last segment of its history."""
    logarithms, leads = [], max(each.lead_numbers.stop for each in version.like.attachments)
    for field in _FIELDS:
        sweep = version.last_sweep(field * (np.arange(leads) == lead))
        steps = progress.counted(sweep.walk(), "counting", sweep.timeline.grid.steps + 1)
        traces = np.array([sweep.rho().trace() for _ in steps])
        logarithms.append(np.log(abs(traces)) + 1j * np.unwrap(np.angle(traces)))
    # log Z = sum_n C_n (i x)^n / n!, whose real part holds the even orders.
    found = np.zeros((2 * len(_FIELDS), len(logarithms[0])))
    for first, part in ((1, np.imag(logarithms)), (2, np.real(logarithms))):
        orders = range(first, len(found) + 1, 2)
        powers = [(-1) ** (n // 2) * _FIELDS**n / factorial(n) for n in orders]
        found[first - 1 :: 2] = np.linalg.solve(np.transpose(powers), part)
    return found[:order].T
