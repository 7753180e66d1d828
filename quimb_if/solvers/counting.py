"""Cumulants of the charge that a lead gives to the impurity, from a counting field."""

from functools import cache
from math import factorial

import numpy as np

from ..common.checks import Array
from ..engine.checkpoint import Checkpoint
from ..influence.modes.build import ModeBuilder
from ..influence.modes.generator import Generator
from ..influence.options import BuildOptions
from .history import History, Rebuild

MAX_ORDER = 4
_LEAST_BOND = 256  # below it the counting field's own modes are missing
_FIELDS = 0.08 * np.arange(1, 4)


def counting_bond(max_bond: int | None) -> Rebuild:
    """Rebuilds generators so that each merged lead can be counted by itself."""
    builder = ModeBuilder()

    @cache
    def rebuild(generator: Generator) -> Generator:
        merged = sum(reservoir is not None for reservoir in generator.reservoirs) > 1
        bond = max(generator.max_bond, _LEAST_BOND * merged) if max_bond is None else max_bond
        return builder.rebuilt(generator, BuildOptions(max_bond=bond), separate=True)

    return rebuild


def cumulants(
    history: History, end: Checkpoint, lead: int, order: int, max_bond: int | None
) -> Array:
    """(step, order) over the last segment of `history`."""
    rebuild = counting_bond(max_bond)
    start, generators = (
        history.replay(end, rebuild, skip_last=True),
        list(map(rebuild, end.generators)),
    )
    logarithms = []
    for field in _FIELDS:
        fields = field * (
            np.arange(max(each.lead_numbers.stop for each in end.attachments)) == lead
        )
        sweep = history.segments[-1].sweep(end, generators, start, fields)
        traces = np.array([sweep.rho().trace() for _ in sweep.walk()])
        logarithms.append(np.log(abs(traces)) + 1j * np.unwrap(np.angle(traces)))
    # log Z = sum_n C_n (i x)^n / n!, whose real part holds the even orders.
    found = np.zeros((2 * len(_FIELDS), len(logarithms[0])))
    for first, part in ((1, np.imag(logarithms)), (2, np.real(logarithms))):
        orders = range(first, len(found) + 1, 2)
        powers = [(-1) ** (n // 2) * _FIELDS**n / factorial(n) for n in orders]
        found[first - 1 :: 2] = np.linalg.solve(np.transpose(powers), part)
    return found[:order].T
