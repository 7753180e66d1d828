"""Cumulants of the charge that a lead gives to the impurity, from a counting field."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import factorial

import numpy as np

from ...accuracy.numerics import Numerics
from ...common import Array, progress, tuned
from ...engine.sweep import Sweep
from ..setup.problem import Problem

MAX_ORDER = 4
_FIELDS = 0.08 * np.arange(1, 4)


def cumulants(sweep_with: Callable[[Array], Sweep], problem: Problem, lead: int) -> Array:
    """The cumulants as (step, order). `sweep_with` takes a counting field for each lead."""

    def logarithm(field: float) -> tuple[Array, bool]:
        sweep = sweep_with(field * (np.arange(problem.leads) == lead))
        steps = progress.counted(sweep.walk(), "counting", sweep.timeline.grid.steps + 1)
        traces, lost = np.array([(sweep.rho().trace(), sweep.log_probability) for _ in steps]).T
        keeps_trace = sweep.truncation is None and not lost.any()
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


def for_counting(problem: Problem, numerics: Numerics, leads: Sequence[int]) -> Numerics:
    """Return numerics whose modes tell merged leads apart, on a bond with room for that."""
    if any(x.first_lead in leads for x in problem.on_operators):
        raise ValueError("A bath of bosons gives no charge to count: choose a lead of fermions")
    if any(map(problem.is_on_pairs, leads)):
        raise ValueError(
            "Noise and cumulants cannot be counted on a superconductor, nor on a normal lead at "
            "mu=0 that is merged with one: count a normal lead at a bias"
        )
    if not (bonds := [g.max_bond for x, g in problem.generators(numerics).items() if x.leads]):
        return numerics
    if problem.is_mps:
        return replace(numerics, counted=True)
    is_merged = any(len(bath.leads) > 1 for bath in problem.baths)
    counted = replace(numerics, counted=True, bond=max(tuned.LARGE_BOND, *bonds))
    return counted if is_merged else numerics
