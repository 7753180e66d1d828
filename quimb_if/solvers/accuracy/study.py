"""Refining the runs of one setup until an output meets its tolerance."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache, partial
from typing import Any, Generic, TypeVar

import numpy as np

from ...common import checks, progress
from ...common.calibration import CORRECTION_SHARE, REFIT, THREADED_BOND
from ...common.checks import Array
from ...common.threads import one_thread
from ..setup.setup import Numerics
from .axes import Axis, Runs, Step, largest
from .solution import Estimate, Output, Problem, Solution

_PARTS = "step", "bond", "horizon", "state", "solver", "unknown"
Posed = TypeVar("Posed", bound=Problem)


class Study(Generic[Posed]):
    """All runs of `setup` by one `method`. None is made twice.

    `neighbours` are the solutions of a similar setup, from which the runs may start.
    """

    def __init__(
        self, setup: Posed, method: type[Solution], neighbours: dict[Numerics, Any] | None = None
    ) -> None:
        self.setup, self.method, self.neighbours = setup, method, neighbours or {}
        self.has_step = any(axis.name == "step" for axis in method.axes)
        self.solutions: dict[Numerics, Any] = {}
        self._warnings: dict[Numerics, list[str]] = {}

    def solution(self, numerics: Numerics) -> Any:
        """Its warnings are held back, since only those of the final run matter."""
        if numerics not in self.solutions:
            progress.stage(numerics.bond)
            near = self._nearest(numerics)
            with self._threads(numerics), checks.held_warnings() as self._warnings[numerics]:
                found = self.method(self.setup.at(numerics), numerics, near)
            self.solutions[numerics] = found
        return self.solutions[numerics]

    def _threads(self, numerics: Numerics) -> AbstractContextManager[None]:
        return one_thread(but_products=self.setup.product_size(numerics) >= THREADED_BOND)

    def _nearest(self, numerics: Numerics) -> Any:
        """The solution from which this one is soonest reached, if there is any."""

        def distance(x: Numerics) -> tuple[float, int]:
            refits = (x.doublings != numerics.doublings) + (x.counted != numerics.counted)
            refits += x.derivatives != numerics.derivatives
            refits += 10 * abs(x.more_levels - numerics.more_levels)
            refits += 10 * abs(x.boson_doublings - numerics.boson_doublings)
            cuts = abs(x.tighter - numerics.tighter) * self.solutions[x].is_compressed
            steps = abs(x.halvings - numerics.halvings) + cuts
            rungs = np.log2((numerics.bond or 1) / (x.bond or 1))
            is_same = rungs > 0 and not self.solutions[x].left_out
            return (0.0 if is_same else abs(rungs)) + REFIT * refits, steps

        alike = (x for x in list(self.solutions) if x.shows_step == numerics.shows_step)
        nearest: Any = min(alike, key=distance, default=None)
        return self.neighbours.get(numerics) or self.solutions.get(nearest)

    def read(self, output: Output, numerics: Numerics) -> Array:
        """The plain value of one run."""
        with self._threads(numerics), checks.held_warnings() as notes:
            value = np.asarray(output.read(self.solution(numerics)))
            if output.feels_slowest and self.setup.too_slow:
                checks.warn(self.setup.too_slow)
        for note in dict.fromkeys([*self.setup.unknowns, *self._warnings[numerics], *notes]):
            checks.warn(note)
        return value

    def extrapolated(self, numerics: Numerics, read: Callable[[Numerics], Array]) -> Array:
        """Richardson's, with the run at twice the step. A plain run stands as it is."""
        if not (self.has_step and numerics.halvings):
            return read(numerics)
        fine = replace(numerics, bond=numerics.step_bond or numerics.bond, step_bond=None)
        coarse = replace(fine, halvings=fine.halvings - 1)
        return read(replace(coarse, bond=numerics.bond)) + (read(fine) - read(coarse)) * 4 / 3

    def bonds(self, cap: int | None = None) -> list[int]:
        """At least three, each twice the last, where the cap leaves room for them."""
        bonds = [cap or self.setup.bond_cap]
        while bonds[0] > 1 and (bonds[0] >= 2 * self.setup.least_bond or len(bonds) < 3):
            bonds.insert(0, bonds[0] // 2)
        return bonds

    def found(self, output: Output, tol: float | None) -> tuple[Array, float | None]:
        """The value and its largest error; or without a tolerance the plain run's, and None."""
        if tol is None:
            return self.read(output, Numerics()), None
        estimate = self.estimate(output, tol)
        return estimate.value, largest(estimate.error)

    def estimate(
        self, output: Output, tol: float, start: Numerics | None = None, cap: int | None = None
    ) -> Estimate:
        """Refines the axis of the largest error, from `start` on, until all together meet `tol`.

        Whatever the final run warns of has no estimate, and makes the error infinite.
        """
        bonds, start = self.bonds(cap), start or Numerics()
        numerics = replace(
            start,
            bond=next((x for x in bonds if x >= (start.bond or 0)), bonds[-1]),
            halvings=max(start.halvings, 1),
            tol=min(start.tol or tol, tol),
            step_bond=None,
        )
        readings = _Readings(self, output)
        reads = self.solution, readings.relative, partial(self.extrapolated, read=readings.relative)
        runs = Runs(self.setup, output, tol, bonds, self.has_step, *reads)
        axes = {axis.name: axis(runs) for axis in self.method.axes}
        size, solver = output.size, 0.0
        for is_last in (False, True):  # again, if what the solver leaves has broken the budget
            numerics, errors, limits = _refine(axes, numerics, max(tol - largest(solver), tol / 2))
            if isinstance(step := axes.get("step"), Step):
                room = min(tol * CORRECTION_SHARE, tol - largest(sum(errors.values(), solver)))
                numerics, borrowed = step.corrected(numerics, room if room > 0 else tol / 10)
                errors["step"] = errors["step"] + borrowed
            readings.value(numerics.made)
            solution = self.solution(numerics.made)
            solver = max(output.precision, self.setup.precision, solution.residue)
            solver += solution.tail * output.is_spectrum
            if output.own_error:
                solver = solver + output.own_error(solution) / size
            if largest(sum(errors.values(), solver)) <= tol or largest(solver) > tol:
                break
            numerics = numerics if is_last else replace(numerics, step_bond=None)
        value, errors["solver"] = self.extrapolated(numerics, readings.value), solver
        unknowns = [*readings.warnings[numerics.made], *filter(None, [self.setup.hidden_drive])]
        errors["unknown"] = np.inf if unknowns else 0.0
        total = sum(errors.values(), np.zeros(value.shape))
        parts = {name: largest(errors.get(name, 0.0)) for name in _PARTS}
        parts |= {name: largest(x) for name, x in errors.items() if largest(x)}
        for note in unknowns:
            checks.warn(f"{note}. The error of {output.name} is therefore infinite")
        if not unknowns and largest(total) > tol:
            worst = max(parts, key=parts.__getitem__)
            limit = limits.get(worst, "that is the precision of its solver")
            amount = f"{largest(total):.2g} of its size" if largest(total) < np.inf else "infinite"
            checks.warn(
                f"tol={tol:g} was not reached for {output.name}: the estimated error is "
                f"{amount} ({limit})"
                + "".join(
                    f". It converges badly because {cause}" for cause in solution.difficulties
                )
            )
        return Estimate(value, size * total, parts, numerics)


class _Readings:
    """One output of a study's solutions, with the warnings or the failure of each."""

    def __init__(self, study: Study, output: Output) -> None:
        self.study, self.output = study, output
        self.warnings: dict[Numerics, list[str]] = {}
        self._outcome = cache(self._read)

    def _read(self, numerics: Numerics) -> Array | ArithmeticError:
        try:
            with checks.held_warnings() as self.warnings[numerics]:
                return self.study.read(self.output, numerics)
        except ArithmeticError as failure:
            return failure

    def value(self, numerics: Numerics) -> Array:
        if isinstance(outcome := self._outcome(numerics), ArithmeticError):
            raise outcome
        return outcome

    def relative(self, numerics: Numerics) -> Array:
        return self.value(numerics) / self.output.size


def _refine(
    axes: dict[str, Axis], numerics: Numerics, tol: float
) -> tuple[Numerics, dict[str, Array], dict[str, str]]:
    """The last numerics, their errors by axis, and what limits each axis."""
    failures: dict[str, str] = {}
    fallback: tuple[Numerics, str] | None = None
    while True:
        try:
            errors, worst = _measure(axes, numerics, tol, set(failures))
        except (MemoryError, ArithmeticError) as failure:
            larger = axes["bond"].finer(numerics)
            if fallback:
                cause = (
                    "does not fit in memory" if isinstance(failure, MemoryError) else "is unstable"
                )
                failures[fallback[1]] = f"a finer run, at bond {numerics.bond}, {cause}"
                numerics, fallback = fallback[0], None
            elif larger and isinstance(failure, ArithmeticError) and "bond" not in failures:
                numerics = axes["bosons"].finer(larger) or larger
            else:
                raise
            continue
        if worst is None:
            return numerics, errors, {name: axis.limit for name, axis in axes.items()} | failures
        is_known = "bond" in errors and np.isfinite(largest(errors["bond"]))
        fallback = (numerics, worst) if is_known else None
        numerics = axes[worst].finer(numerics) or numerics


def _measure(
    axes: dict[str, Axis], numerics: Numerics, tol: float, failed: set[str]
) -> tuple[dict[str, Array], str | None]:
    """Errors by axis, up to the first that breaks the budget; and then the axis to refine."""
    errors, free = dict[str, Array](), list[str]()
    for name, axis in axes.items():
        errors[name] = axis.error(numerics)
        free += [name] * bool(name not in failed and axis.finer(numerics))
        stuck = largest(sum(x for key, x in errors.items() if key not in free))
        # Beside an error that cannot be lowered, one of a quarter its size does not matter.
        budget = max(tol - stuck, tol / 2, stuck / 4) * axis.share
        if largest(sum(errors[key] for key in free)) > budget:
            return errors, max(free, key=lambda key: largest(errors[key]))
    return errors, None
