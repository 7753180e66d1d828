"""Refining the runs of one problem until an output meets its tolerance."""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache, partial
from operator import attrgetter
from threading import RLock
from typing import Any, Generic, TypeVar

import numpy as np

from ..common import Array, Note, held_notes, one_thread, pass_on, progress, tuned, warn
from . import policy
from .axes import Axis, Runs, StepAxis
from .numerics import Numerics, Refinable
from .solution import Estimate, Output, Relative, Solution, largest

_PARTS = "step", "bond", "horizon", "state", "solver", "unknown"
Posed = TypeVar("Posed", bound=Refinable)


class _Resized(Exception):
    """A finer run has shown another size of an output. It carries that output, and the numerics."""


class Study(Generic[Posed]):
    """All runs of `problem` by one `method`. None is made twice.

    `neighbours` are the solutions of a similar problem, from which the runs may start.
    """

    def __init__(
        self, problem: Posed, method: type[Solution], neighbours: dict[Numerics, Any] | None = None
    ) -> None:
        self.problem, self.traits = problem, problem.traits
        self.method, self.neighbours = method, neighbours or {}
        self.has_step = any(axis.name == "step" for axis in method.axes)
        self.solutions: dict[Numerics, Any] = {}
        self._notes: dict[Numerics, list[Note]] = {}
        self._unread: dict[Numerics, Any] = {}  # each solution as its constructor left it
        self._lock = RLock()  # a solution grows as it is read, so threads take turns

    def solution(self, numerics: Numerics) -> Any:
        """The run at these numerics. Its notes are held back, since only the final run's matter."""
        with self._lock:
            if numerics not in self.solutions:
                progress.stage(numerics.bond)
                near = self._nearest(numerics)
                with self._threads(numerics), held_notes() as self._notes[numerics]:
                    found = self.method(self.problem.at(numerics), numerics, near)
                self._unread[numerics], self.solutions[numerics] = copy.copy(found), found
            return self.solutions[numerics]

    def _threads(self, numerics: Numerics) -> AbstractContextManager[None]:
        return one_thread(but_products=self.problem.product_size(numerics) >= tuned.LARGE_BOND)

    def _nearest(self, numerics: Numerics) -> Any:
        """The solution from which this one is soonest reached, if there is any."""

        def distance(x: Numerics) -> tuple[float, int]:
            refits = (x.doublings != numerics.doublings) + (x.counted != numerics.counted)
            refits += x.derivatives != numerics.derivatives
            moved = {axis for axis, _ in set(x.rungs) ^ set(numerics.rungs)}
            refits += 10 * len(moved)  # such a run is hardly ever of use as a guess
            cuts = abs(x.tighter - numerics.tighter) * self.solutions[x].is_compressed
            cuts += abs(x.finer_parts - numerics.finer_parts)
            steps = abs(x.halvings - numerics.halvings) + cuts
            rungs = np.log2((numerics.bond or 1) / (x.bond or 1))
            is_same = rungs > 0 and not self.solutions[x].left_out
            return (0.0 if is_same else abs(rungs)) + tuned.REFIT * refits, steps

        alike = (x for x in list(self.solutions) if x.shows_step == numerics.shows_step)
        nearest: Any = min(alike, key=distance, default=None)
        return self.neighbours.get(numerics) or self.solutions.get(nearest)

    def peek(self, read: Callable[[Any], Any], numerics: Numerics) -> tuple[Any, list[Note]]:
        """Read something from one run. Returns it with the notes of the run and of the reading."""
        with self._lock, self._threads(numerics), held_notes() as notes:
            solution = self.solution(numerics)
            try:
                return read(solution), [*self._notes[numerics], *notes]
            except BaseException:  # an interrupt may have left what the solution keeps half done
                self.solutions[numerics] = copy.copy(self._unread[numerics])
                raise

    def read(self, output: Output, numerics: Numerics) -> Estimate:
        """The value of one run at fixed parameters. It has no error, and warns of its notes."""
        value, notes = self.peek(output.read, numerics)
        pass_on([*map(Note, self._unknowns(output)), *notes])
        return Estimate(np.asarray(value), numerics=numerics)

    def _unknowns(self, output: Output) -> list[str]:
        """What the problem itself tells of errors that no run would show."""
        too_slow = self.traits.too_slow if output.feels_slowest else None
        return [*self.traits.unknowns, *filter(None, [too_slow])]

    def extrapolated(self, numerics: Numerics, read: Callable[[Numerics], Array]) -> Array:
        """Richardson's, with the run at twice the step. A plain run stands as it is."""
        if not (self.has_step and numerics.halvings):
            return read(numerics)
        fine = replace(numerics, bond=numerics.step_bond or numerics.bond, step_bond=None)
        coarse = replace(fine, halvings=fine.halvings - 1)
        return read(replace(coarse, bond=numerics.bond)) + (read(fine) - read(coarse)) * 4 / 3

    def bonds(self, cap: int | None = None) -> list[int]:
        """The ladder of bonds: at least three if the cap allows, each twice the one before."""
        bonds = [cap or self.traits.bond_cap]
        while bonds[0] > 1 and (bonds[0] >= 2 * self.traits.least_bond or len(bonds) < 3):
            bonds.insert(0, bonds[0] // 2)
        return bonds

    def found(
        self,
        output: Output,
        tol: float | None,
        cap: int | None = None,
        start: Numerics | None = None,
    ) -> Estimate:
        """The first output of a call: refined to `tol`, or without one from a single run."""
        return self.estimate(output, tol, start, cap) if tol else self.read(output, Numerics())

    def estimate(
        self, output: Output, tol: float, start: Numerics | None = None, cap: int | None = None
    ) -> Estimate:
        """Refine the axis of the largest error, from `start` on, until all together meet `tol`.

        The notes of the final run add to the error, as the part "solver". A missed `tol` warns.
        """
        while True:
            try:
                return self._estimate(output, tol, start or Numerics(), cap)
            except _Resized as found:
                output, start = found.args

    def _estimate(self, output: Output, tol: float, start: Numerics, cap: int | None) -> Estimate:
        bonds = self.bonds(cap)
        bond = next((x for x in bonds if x >= (start.bond or 0)), bonds[-1])
        inner, halvings = start.tol or tol, max(start.halvings, 1)
        inner = min(inner, tol) if self.method.follows_tol else inner
        numerics = replace(start, bond=bond, halvings=halvings, tol=inner, step_bond=None)
        readings = _Readings(self, output)
        reads = self.solution, readings.relative, partial(self.extrapolated, read=readings.relative)
        runs = Runs(self.traits, output, tol, bonds, self.has_step, *reads)
        made = (axis(runs) for axis in (*self.method.axes, *self.problem.axes))
        axes = {axis.name: axis for axis in sorted(made, key=attrgetter("turn"))}
        solver = 0.0

        def goal(numerics: Numerics) -> float:
            """For the axes. Where a run itself leaves more than `tol`, they need not be better."""
            shares, _, unknowns = readings.leftovers(runs.coarse(numerics))
            size = max(largest(readings.value(runs.coarse(numerics))), output.least_size)
            if output.least_size and abs(size / output.size - 1) > tuned.VISIBLE:
                raise _Resized(replace(output, size=size), numerics)
            left = np.inf if unknowns else largest(shares)
            return max(tol - largest(solver), tol / 2, left / 2 * (left > tol))

        for is_last in (False, True):  # again, if what the solver leaves has broken the budget
            numerics, errors, limits = _refine(axes, numerics, goal)
            if isinstance(step := axes.get("step"), StepAxis):
                room = min(tol * tuned.INNER, tol - largest(sum(errors.values(), solver)))
                room = room if room > 0 else policy.negligible(tol)
                numerics, errors["step"] = step.corrected(numerics, room)
            solver, limits["solver"], unknowns = readings.leftovers(numerics.made)
            if largest(sum(errors.values(), solver)) <= tol or largest(solver) > tol:
                break
            numerics = numerics if is_last else replace(numerics, step_bond=None)

        value = self.extrapolated(numerics, readings.value)
        unknowns = self._unknowns(output) + unknowns
        total = sum(errors.values(), np.zeros(value.shape))
        total = np.fmax(total, output.pooled * largest(total)) + solver
        total = total + (np.inf if unknowns else 0.0)
        errors |= {"solver": solver, "unknown": np.inf if unknowns else 0.0}
        parts = {name: largest(errors.get(name, 0.0)) for name in _PARTS}
        parts |= {name: largest(x) for name, x in errors.items() if largest(x)}
        shown = self.peek(output.of_display, numerics.made)[0]
        parts |= {name: parts.get(name, 0.0) + note.share for name, note in shown.items()}
        pass_on(Note(note.text) for note in shown.values() if note.share > tol)
        error = output.size * (total + sum(note.share for note in shown.values()))
        found = Estimate(value, error, parts, numerics)
        if largest(total) <= tol:
            return found
        cause = unknowns[0] if unknowns else limits[max(parts, key=parts.__getitem__)]
        difficulties = self.solution(numerics.made).difficulties()
        cause += "".join(f". It converges badly because {each}" for each in difficulties)
        if largest(total) == np.inf:
            return replace(found, failure=f"Nothing bounds the error of {output.name}. {cause}")
        warn(
            f"tol={tol:g} was not reached for {output.name}: the estimated error is "
            f"{largest(total):.2g} of its size. {cause}"
        )
        return found

    def refined(
        self, output: Output, tol: float | Relative, start: Numerics, cap: int | None = None
    ) -> Estimate:
        """Call `estimate`; for a `Relative` tolerance again and again, as the value gets known."""
        if not isinstance(tol, Relative):
            return self.estimate(output, tol, start, cap)
        shares = np.asarray(tol.rtol)
        while True:
            aim = replace(output, size=output.size * shares / shares.min())
            with held_notes() as notes:
                found = self.estimate(aim, float(shares.min()), start, cap)
            allowed = np.maximum(tol.rtol * tol.magnitude(found.value), tol.tol * output.size)
            if found.failure or np.all((error := np.asarray(found.error)) <= allowed):
                return found
            if notes:
                pass_on(notes, f"rtol={tol.rtol:g} needs a tighter tol than is in reach. ")
                return found
            # A rough value may be small by chance, so the error comes down a rung at a time.
            aimed = np.maximum(allowed * (1 - tuned.NEGLIGIBLE), np.multiply(tuned.INNER, error))
            shares, start = np.maximum(aimed / output.size, 1e-15), found.numerics


class _Readings:
    """One output of a study's solutions, with the notes or the failure of each."""

    def __init__(self, study: Study, output: Output) -> None:
        self.study, self.output = study, output
        self._notes: dict[Numerics, list[Note]] = {}
        self._outcome = cache(self._read)

    def _read(self, numerics: Numerics) -> Array | ArithmeticError:
        try:
            value, self._notes[numerics] = self.study.peek(self.output.read, numerics)
        except ArithmeticError as failure:
            return failure
        return np.asarray(value)

    def leftovers(self, numerics: Numerics) -> tuple[Array, str, list[str]]:
        """What one run itself leaves of the error, its chief cause, and what cannot be told."""
        self.value(numerics)
        output, rounding = self.output, self.study.solution(numerics).rounding
        # A cause that was noted several times, such as once for each flavour, counts once.
        shares = {x.text: x.share for x in sorted(self._notes[numerics], key=lambda x: x.share)}
        unknowns = [text for text, share in shares.items() if share == np.inf]
        shares = {text: share for text, share in shares.items() if text not in unknowns}
        precision = max(output.precision, self.study.traits.precision, rounding)
        shares["That is the precision of its solver"] = precision
        own = self.study.peek(output.own_error, numerics)[0] if output.own_error else 0.0
        chief = max(shares, key=shares.__getitem__)
        return sum(shares.values()) + own / output.size, chief, unknowns

    def value(self, numerics: Numerics) -> Array:
        if isinstance(outcome := self._outcome(numerics), ArithmeticError):
            raise outcome
        return outcome

    def relative(self, numerics: Numerics) -> Array:
        return self.value(numerics) / self.output.size


def _refine(
    axes: dict[str, Axis], numerics: Numerics, goal: Callable[[Numerics], float]
) -> tuple[Numerics, dict[str, Array], dict[str, str]]:
    """The last numerics, their errors by axis, and what limits each axis."""
    failures: dict[str, str] = {}
    fallback: tuple[Numerics, str] | None = None
    while True:
        try:
            errors, worst = _measure(axes, numerics, goal(numerics), set(failures))
        except (MemoryError, ArithmeticError) as failure:
            larger = axes["bond"].finer(numerics) if "bond" in axes else None
            if fallback:
                is_large = isinstance(failure, MemoryError)
                cause = "does not fit in memory" if is_large else "is unstable"
                failures[fallback[1]] = f"A finer run, at bond {numerics.bond}, {cause}"
                numerics, fallback = fallback[0], None
            elif larger and isinstance(failure, ArithmeticError) and "bond" not in failures:
                numerics = larger
                for axis in (x for x in axes.values() if x.steadies):
                    numerics = axis.finer(numerics) or numerics
            else:
                raise
            continue
        if worst is None:
            return numerics, errors, {name: axis.limit for name, axis in axes.items()} | failures
        is_known = "bond" not in axes or np.isfinite(largest(errors.get("bond", np.inf)))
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
        budget = (tol - stuck if stuck < 0.8 * tol else max(tol / 2, stuck / 4)) * axis.share
        if largest(sum(errors[key] for key in free)) > budget:
            return errors, max(free, key=lambda key: largest(errors[key]))
    return errors, None
