"""The direct method whose state is a matrix product state over the modes, and its axes."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...accuracy import policy
from ...accuracy.axes import Axis
from ...accuracy.numerics import Numerics
from ...accuracy.solution import largest
from ...baths.modes.edges import COUNTED, PLAIN, SLOPES, Edges, Terms
from ...common import Array, held_notes, report, tuned
from ...impurity.operators import particle_number
from ...slices import signs
from ...slices.gate import Gate
from ...slices.timeline import Attached
from ..outputs.recording import PARTICLE
from ..outputs.spectra import Transform
from ..setup.kondo import resolution
from ..setup.problem import Problem
from ..setup.scales import potentials
from ..stationary.mps.arms import Operator, State
from ..stationary.mps.ladder import Ladder, Schedule
from .steady import Steady

_MOST_FINER_EDGES, _COOLING_SLOPE = 4, 5.0


class SweepAxis(Axis):
    """One more sweep, on a larger bond. The distances from the last three tell the error.

    So a sweep that has not settled counts in full, as does one that a growing mode has spoiled.
    """

    name, turn = "bond", 4

    @property
    def limit(self) -> str:
        return f"The bond has reached the largest allowed, {self.runs.bonds[-1]}: raise max_bond"

    def error(self, numerics: Numerics) -> Array:
        runs, solution = self.runs, self.runs.solution(numerics)
        assert isinstance(solution, ModeMPS)
        # Truncation heats, and small bonds may agree only since all of them are far above T_K.
        # So may a value that is itself as small as T_K, such as the current at that bias.
        value, slowest = runs.values(numerics), solution.ladder.resolution.slowest
        is_small = max(runs.tol, largest(value) / 2) * solution.problem.gamma < slowest
        heating = solution.ladder.heating(solution.bonds) * (runs.output.feels_slowest or is_small)
        if heating > tuned.UNSETTLED:
            return np.inf
        earlier = (runs.values(numerics.moved(self.name, -k)) for k in (1, 2, 3))
        moved = tuned.MARGIN * np.max(
            [abs(value - x) / 2**k for k, x in enumerate(earlier)], axis=0
        )
        # As the state cools a value may pass through a peak, where the sweeps agree by chance.
        # In dI/dV under a bias two parts also cancel, which do not cool at the same pace.
        is_biased = numerics.derivatives and np.ptp(potentials(solution.problem))
        return np.fmax(moved, heating * abs(value) * (_COOLING_SLOPE if is_biased else 1.0))

    def finer(self, numerics: Numerics) -> Numerics | None:
        more = numerics.moved(self.name, 1)
        return more if _schedule(more)[-1] <= self.runs.bonds[-1] else None


def _schedule(numerics: Numerics) -> Schedule:
    """The bond of each sweep. Three fill the first bond, and any three more double it."""
    first, count = numerics.bond or tuned.LEAST_BOND, 3 + numerics.rung(SweepAxis.name)
    return first, first, *(round(first * 2 ** (k / 3)) for k in range(count + 1))


def _plain_schedule(bond: int) -> Schedule:
    """The sweeps of a run at fixed parameters, whose last ones stay on its `bond`."""
    steps = max(round(3 * np.log2(bond / tuned.LEAST_BOND)), 0)
    rising = [round(bond * 2 ** (-k / 3)) for k in range(steps, -1, -1)]
    return rising[0], rising[0], *rising, bond, bond


class EdgeAxis(Axis):
    """What the modes miss of the Fermi edges. They are built for a given share of any value."""

    name, turn = "fit", 3
    limit = "That is the precision of the leads' modes"

    def error(self, numerics: Numerics) -> Array:
        solution: Any = self.runs.solution(numerics)
        share = max(solution.ladder.resolution.error, *(x.missed for x in solution.ladder.edges))
        return share * largest(self.runs.values(numerics))

    def finer(self, numerics: Numerics) -> Numerics | None:
        return (
            numerics.moved(self.name, 1) if numerics.rung(self.name) < _MOST_FINER_EDGES else None
        )


def _ladder(problem: Problem, error: float, purpose: str) -> Ladder:
    scales, liouvillian = resolution(problem, error), problem.liouvillian(problem.segments[0])
    centred = liouvillian.hamiltonian - scales.centre * particle_number(4, 2)
    impurity = Gate(2, replace(liouvillian, hamiltonian=centred).sandwiches).matrix
    leads = (tuple(problem.on_flavour(f).items()) for f in (0, 1))
    return Ladder(impurity, [problem.memo(Edges, x, scales, purpose) for x in leads], scales)


class ModeMPS(Steady):
    """Two flavours on flat, endless bands. What is truncated follows the interacting state."""

    axes = EdgeAxis, SweepAxis
    follows_tol, precision = False, 0.0

    def __init__(self, problem: Problem, numerics: Numerics, near: Any = None) -> None:
        # The usual functionals only describe the leads to the outputs, so their bond is small.
        with held_notes():
            super().__init__(problem, Numerics(bond=tuned.LEAST_BOND, tol=numerics.tol))
        self.numerics, given = numerics, numerics.bond or problem.on_wires[0].options.max_bond
        error = policy.edge_error(numerics.tol, numerics.rung(EdgeAxis.name))
        purpose = COUNTED if numerics.counted else SLOPES if numerics.derivatives else PLAIN
        self.ladder: Ladder = problem.memo(_ladder, problem, error, purpose)
        self.bonds = _schedule(numerics) if numerics.tol else _plain_schedule(given or 0)
        self.state = self.ladder.state(self.bonds)
        if numerics.tol is None:
            self._report_plain()

    def _report_plain(self) -> None:
        """Tell of a run at fixed parameters that is too hot, or whose last sweep has moved it."""
        # Each mode's amplitude is Gamma G at its own frequency.
        ours, earlier = (self.ladder.state(x).amplitudes for x in (self.bonds, self.bonds[:-1]))
        units = (np.r_[1, x.gamma / 2 / x.inputs.repeat(2)] for x in self.ladder.edges)
        moved = max(largest((x - y).T * unit) for x, y, unit in zip(ours, earlier, units))
        if max(moved, self.ladder.heating(self.bonds) / 2) > tuned.VISIBLE:
            report(
                moved + tuned.VISIBLE,
                "This bond misses the slowest scale, such as T_K: raise max_bond, or pass tol=",
            )

    @property
    def attached(self) -> Attached:
        return self.at_rest

    @property
    def settings(self) -> dict[str, Any]:
        slowest = min(x.rates.real.min() for x in self.ladder.edges)
        return super().settings | {"max_bond": self.bonds[-1], "horizon": float(1 / slowest)}

    @cached_property
    def observed(self) -> tuple[Array, Array]:
        currents = np.zeros((3, self.problem.leads, 2))
        for lead in range(self.problem.leads):
            currents[PARTICLE, lead] = _traces(self.state, self._current(lead)).real
        rho = _rho(self.state)[0]
        return (rho + rho.conj().T) / (2 * rho.trace().real), currents

    def _current(self, lead: int, by_mu: dict[int, float] | None = None) -> list[Terms]:
        return [x.current(lead, not self.liouvillian.jumps, by_mu) for x in self.ladder.edges]

    def difference(self, derivative: int, amount: float) -> Array:
        return amount * self.response(derivative)

    def response(self, derivative: int) -> Array:
        by_mu = {k: x for k, (x, _) in enumerate(self.numerics.derivatives[derivative])}
        found, ladder = np.zeros((3, self.problem.leads, 2)), self.ladder
        moved, name = [x.moved(by_mu) for x in ladder.edges], tuple(by_mu.values())
        for lead in range(self.problem.leads):
            terms = self._current(lead)
            found[PARTICLE, lead] = _traces(self.state, self._current(lead, by_mu)).real
            # Without a bias a lead feels only its own filling change, and not the state's.
            if all(any(x.coefficients.any() for x in each) for each in (moved, terms)):
                slope = ladder.response(name, lambda _: ladder.change(moved), 0.0, self.bonds)
                found[PARTICLE, lead] -= _traces(slope, terms).real
        return found

    def resolvent(self, kick: Gate) -> Transform:
        ladder, matrix = self.ladder, kick.matrix
        kicks = ladder.kicks(matrix)

        def part(z: Array, charge: int, operator: Operator) -> Array:
            centred, name = z - charge * ladder.resolution.centre, (matrix.tobytes(), charge)
            return ladder.transform(name, lambda _: operator, _rho, self.bonds, centred)

        def transform(z: Array) -> Array:
            parts = (part(z, *x) for x in kicks.items() if len(z))
            return sum(parts, np.zeros((len(z), 1, 4, 4), complex))

        return transform

    def _counting(self, lead: int, order: int = 1) -> list[Terms]:
        return [x.counting(lead, order) for x in self.ladder.edges]

    def _fluctuation(self, lead: int, bonds: Schedule) -> Operator:
        """The current of a lead, less its mean after these sweeps."""
        terms = self._counting(lead)
        return self.ladder.change(terms, -_traces(self.ladder.state(bonds), terms).sum())

    def current_and_noise(self, lead: int) -> tuple[float, float]:
        later = self._later_noise(lead, lead)(np.zeros(1, complex))[0].real
        return self.observed[1][PARTICLE, lead].sum(), self._instant_noise(lead, lead) + 2 * later

    def _later_noise(self, lead: int, other: int) -> Callable[[Array], Array]:
        def read(state: State) -> Array:
            return _traces(state, self._counting(lead)).sum()

        source = partial(self._fluctuation, other)
        return partial(self.ladder.transform, ("noise", other), source, read, self.bonds)

    def _instant_noise(self, lead: int, other: int) -> float:
        return float(_traces(self.state, self._counting(lead, 2)).sum().real) * (lead == other)


def _rho(state: State) -> Array:
    """rho, with a first axis on which no bath on an operator follows."""
    return signs.from_wires(state.amplitudes[0][:1].reshape(1, 16), 2)


def _traces(state: State, terms: list[Terms]) -> Array:
    """The trace of a state under the terms of each flavour."""
    return np.array([state.traced(x, flavour) for flavour, x in enumerate(terms)])
