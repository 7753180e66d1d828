"""The current and the conductance against the bias, and against a gate as well."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from itertools import groupby, product, repeat
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ..accuracy.numerics import Numerics
from ..accuracy.solution import Output, Relative, largest
from ..accuracy.study import Study
from ..baths.base import Memo
from ..baths.bosons.spectra import BosonBath
from ..baths.placement import is_paired
from ..common import Array, Note, checks, counted, held_notes, pass_on, tuned, with_progbar
from ..impurity.model import Impurity, constant_liouvillian
from ..leads.lead import Lead, with_mu
from ..results.bias_sweep import MAP_FLOOR, BiasSweep, StabilityDiagram
from ..solvers.methods.direct import steady_method
from ..solvers.methods.steady import Steady
from ..solvers.outputs import response, sizes
from ..solvers.outputs.recording import PARTICLE
from ..solvers.setup.problem import Problem
from ..solvers.setup.stationary import steady_problem
from .scan import FailedPoint, hand_over, scan


class Pixel(NamedTuple):
    """One steady state. `place` is where it lies in the map, as (gate, bias)."""

    place: tuple[int, int]
    impurity: Impurity
    bias: float


Outcome = tuple[Array, list[Note]] | BaseException  # both values, their errors and their sizes


@with_progbar
def stability_diagram(
    impurity: Callable[[float], Impurity],
    leads: list[Any],
    gates: Any,
    biases: Any,
    *,
    bias: Sequence[float] = (0.5, -0.5),
    rtol: float = 0.05,
    executor: Executor | None = None,
    progbar: bool | None = None,
) -> StabilityDiagram:
    """The steady current out of the first lead and dI/dV, over a gate and the bias.

    Parameters
    ----------
    impurity
        A function that takes a gate and returns the impurity.
    gates
        Its values, in any order.
    rtol
        The error allowed in each pixel, as a share of its value. None needs to be smaller than
        1e-4 of the map's largest value.
    leads, biases, bias, executor, progbar
        As for `bias_sweep`.

    Returns
    -------
    A record like that of `bias_sweep`, with `gates` as well. Its arrays are shaped (gates, biases),
    and `plot(log=True)` shows the cotunnelling. Failures and Ctrl-C are treated as there.

    Examples
    --------
    >>> weak = [qif.Lead(qif.Lorentzian(0.1, 20), beta=10)] * 2
    >>> found = qif.stability_diagram(lambda x: qif.AndersonImpurity(4, eps=x), weak, [-2, 0], [1])
    >>> found.current.round(3)
    array([[0.003],
           [0.054]])
    """
    if not callable(impurity):
        raise TypeError(
            "impurity must be a function of the gate, such as "
            "lambda gate: AndersonImpurity(4, eps=gate)"
        )
    gates, rtol = _axis("gates", gates), checks.positive("rtol", rtol)
    impurities = list(map(impurity, gates.tolist()))
    grid = _Map(impurities, leads, biases, bias, executor, rtol)

    def found() -> StabilityDiagram:
        settings = grid.described | {"rtol": rtol}
        return StabilityDiagram(gates, grid.biases, *grid.table[:4], settings=settings)

    with _handing_over(found):
        # The largest values are not known yet, but they are seldom far below their sizes.
        grid.solve(grid.pixels, Relative(rtol, tuned.INNER * MAP_FLOOR))
        values, errors, units = np.split(grid.table, 3)
        floors = MAP_FLOOR * np.array([largest(x) for x in values])[:, None, None]
        # What is zero all over the map, as the current without a bias is, has no scale of its own.
        floors = np.maximum(floors, MAP_FLOOR**2 * units)
        is_rough = (errors > np.maximum(rtol * abs(values), floors)).any(axis=0)
        shares = np.nanmin(floors / units, axis=(1, 2), initial=1.0)
        for index in np.argwhere(~is_rough & ~np.isnan(values[0])):  # these are good enough
            grid.notes.pop(tuple(index), None)
        grid.solve([x for x in grid.pixels if is_rough[x.place]], Relative(rtol, shares))
    grid.report(lambda gate, k: f"the gate {gates[gate]:g} and the bias {grid.biases[k]:g}")
    return found()


@with_progbar
def bias_sweep(
    impurity: Impurity,
    leads: list[Any],
    biases: Any,
    *,
    bias: Sequence[float] = (0.5, -0.5),
    tol: float = 1e-2,
    executor: Executor | None = None,
    progbar: bool | None = None,
) -> BiasSweep:
    """The steady current out of the first lead and dI/dV, at each bias V.

    Parameters
    ----------
    impurity, leads, progbar
        As for `steady_state`, with `Lead` objects and any baths of bosons.
    biases
        The values of V, in any order.
    bias
        The share of V by which the mu of each `Lead` moves. That of a superconductor must be 0.
    tol
        The error allowed in the current and in the conductance, as a share of their sizes.
    executor
        As for `scan`. Each worker takes a few neighbouring points at a time.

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
    grid = _Map([impurity], leads, biases, bias, executor, tol := checks.positive("tol", tol))

    def found() -> BiasSweep:
        return BiasSweep(grid.biases, *grid.table[:4, 0], settings=grid.described | {"tol": tol})

    with _handing_over(found):
        grid.solve(grid.pixels, tol)
    grid.report(lambda _, k: f"the bias {grid.biases[k]:g}")
    return found()


def _axis(name: str, given: Any) -> Array:
    values = np.atleast_1d(checks.finite_array(name, given))
    if values.ndim != 1 or not values.size:
        raise ValueError(f"{name} must be a list of numbers, got {given!r:.80}")
    return values


@contextmanager
def _handing_over(found: Callable[[], Any]) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interrupt:
        hand_over(interrupt, found())
        raise


class _Map:
    """The pixels of a map, and a `table` of what is known of them, as (quantity, gate, bias)."""

    def __init__(
        self,
        impurities: list[Impurity],
        leads: Any,
        biases: Any,
        bias: Sequence[float],
        executor: Executor | None,
        tol: float,
    ) -> None:
        self.biases, self.executor = _axis("biases", biases), executor
        listed = leads if isinstance(leads, list | tuple) else [None]
        if not all(isinstance(x, Lead | BosonBath) for x in listed):
            raise TypeError(f"leads must list Lead objects and any BosonBath, got {leads!r:.80}")
        own = [x for x in listed if isinstance(x, Lead)]
        # A normal lead at mu=0 would otherwise share the functional of a superconductor.
        options: dict[str, Any] = {"tol": tol, "merge": not any(map(is_paired, own))}
        shares = response.checked_shares(bias, len(own))
        if any(share and (is_paired(x) or x.mu is None) for x, share in zip(own, shares)):
            raise ValueError(
                "bias moves the mu of a lead, and a superconductor or a lead with occupation= has "
                "none: give it the share 0"
            )
        with held_notes():  # what is wrong at every bias is refused at once
            request, problem = steady_problem(impurities[0], leads, **options)
        self.described = request.described() | {"method": problem.solver, "bias": shares.tolist()}
        self._stretch = partial(_stretch, leads, shares, options)
        self.images = _images(self.biases) if _is_odd(problem, impurities, shares) else {}
        rising = np.argsort(self.biases).tolist()
        pairs = product((k for k in rising if k not in self.images.values()), enumerate(impurities))
        self.pixels = [Pixel((gate, k), x, self.biases[k]) for k, (gate, x) in pairs]
        self.table = np.full((6, len(impurities), len(rising)), np.nan)
        self.notes: dict[Any, list[Note] | BaseException] = {}

    def solve(self, pixels: list[Pixel], tol: float | Relative) -> None:
        """Enter these pixels. Those that are done stay entered after an interrupt."""
        if self.executor is None or not pixels:
            outcomes = self._stretch(tol, counted(pixels, "pixels", len(pixels)))
            return self._enter(pixels, outcomes)
        length, found = math.isqrt(len(pixels)), []
        stretches = [pixels[k : k + length] for k in range(0, len(pixels), length)]
        try:
            found = scan(partial(_listed, self._stretch, tol), stretches, executor=self.executor)
        except KeyboardInterrupt as interrupt:
            found = getattr(interrupt, "results", [])
            raise
        finally:
            for stretch, each in zip(stretches, found):
                self._enter(stretch, repeat(each.error) if isinstance(each, FailedPoint) else each)

    def _enter(self, pixels: list[Pixel], outcomes: Iterable[Outcome]) -> None:
        for outcome, (index, *_) in zip(outcomes, pixels):
            if isinstance(outcome, BaseException):
                self.table[:, *index], self.notes[index] = np.nan, outcome
            else:
                self.table[:, *index], self.notes[index] = outcome
            if (image := self.images.get(index[1])) is not None:
                self.table[:, index[0], image] = self.table[:, *index] * [-1, 1, 1, 1, 1, 1]
                self.notes[index[0], image] = self.notes[index]

    def report(self, place: Callable[[int, int], str]) -> None:
        """Warn once of the pixels that failed, and once of those that missed their tolerance."""
        failed = [(k, x) for k, x in self.notes.items() if isinstance(x, BaseException)]
        missed = [(k, x) for k, x in self.notes.items() if isinstance(x, list) and x]
        for index, error in failed[:1]:
            text = f"{len(failed)} points failed, and stand as NaN. At {place(*index)}: {error!r}"
            warnings.warn(text, stacklevel=4)
        for index, notes in missed[:1]:
            pass_on(notes, f"At {place(*index)}, the first of {len(missed)} such points: ")


def _is_odd(problem: Problem, impurities: list[Impurity], shares: Array) -> bool:
    """Whether I(-V) = -I(V), since -V only swaps two equal leads and no particle is lost."""
    baths = [tuple(x.leads.values()) for x in problem.on_wires]
    if len(shares) != 2 or shares.sum() or not all(len(x) == 2 and x[0] == x[1] for x in baths):
        return False
    terms = (constant_liouvillian(x) if isinstance(x, Impurity) else None for x in impurities)
    return all(x and not x.jumps and problem.conserves_number(x.hamiltonian) for x in terms)


def _images(biases: Array) -> dict[int, int]:
    """For the place of each positive bias, that of its negative, if the list has it."""
    order, rounding = np.argsort(biases), 1e-12 * abs(biases).max()
    nearest = order[np.searchsorted(biases[order], -biases - rounding).clip(max=len(order) - 1)]
    has_image = (biases > rounding) & (abs(biases[nearest] + biases) <= rounding)
    return {k: int(nearest[k]) for k in np.flatnonzero(has_image).tolist()}


def _listed(stretch: Callable[..., Iterator[Outcome]], *arguments: Any) -> list[Outcome]:
    return list(stretch(*arguments))


def _stretch(
    leads: list[Any], shares: Array, options: Any, tol: float | Relative, pixels: Iterable[Pixel]
) -> Iterator[Outcome]:
    """Solve neighbouring pixels. Those of one bias share the fit, and each may start the next."""
    neighbours: dict[Numerics, Any] = {}
    for bias, column in groupby(pixels, attrgetter("bias")):
        moves, memo = iter(bias * shares), Memo()
        moved = [_moved(x, next(moves)) if isinstance(x, Lead) else x for x in leads]
        for pixel in column:
            try:
                with held_notes() as notes:
                    problem = steady_problem(pixel.impurity, moved, memo, **options)[1]
                    study = Study(problem, steady_method(problem), neighbours)
                    outcome: Outcome = _solved(study, shares, tol), notes
                neighbours = {} if problem.is_joint else study.solutions
            except (ArithmeticError, MemoryError, ValueError) as error:
                outcome = error.with_traceback(None)
            yield outcome


def _moved(lead: Lead, by: float) -> Lead:
    return with_mu(lead, (lead.mu or 0.0) + by) if by else lead


def _solved(study: Study, shares: Array, tol: float | Relative) -> Array:
    """The current and dI/dV, from runs whose modes know how the fillings move."""
    problem = study.problem
    lead, change = response.fermionic(problem)[0], response.by_bias(problem, shares)

    def read(solution: Steady) -> Array:
        slope = response.response(solution, lead, change)[0]
        return np.array([solution.observed[1][PARTICLE, lead].sum(), slope])

    size = np.array([sizes.currents(problem)[lead], sizes.conductance(problem, lead, shares)])
    output = Output("the current and the conductance", read, size, study.method.precision)
    found = study.refined(output, tol, response.for_response(problem, Numerics(), change))
    return found.vouched(np.r_[found.value, found.error, size])
