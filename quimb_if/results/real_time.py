"""What results of real time share: currents of three kinds, and a state that can be continued."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..accuracy import policy
from ..accuracy.solution import Estimate, Output, Tolerance
from ..accuracy.study import Study
from ..common import Array, checks, one_thread, tuned
from ..engine.sweep import Checkpoint
from ..solvers.methods.solved import Solved
from ..solvers.outputs import counting, sizes
from ..solvers.outputs.flux import energy_flow, has_flux, require_finite_energy
from ..solvers.outputs.guards import warn_if_full, warn_if_unphysical
from ..solvers.outputs.recording import ENERGY, HEAT, PARTICLE, flavour_of_flow, flow
from ..solvers.setup.continuation import Earlier, require_end
from ..solvers.setup.preparation import Request
from ..solvers.setup.problem import Problem
from .record import Variable, settings_from
from .state import ImpurityState


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class InRealTime(ImpurityState):
    """A state that holds its baths too, in `_end`, unless solving for it again is cheap."""

    _end: Checkpoint | None

    _looser = policy.OUTPUT_TOL

    @classmethod
    def _from_study(
        cls, study: Study[Problem], request: Request, cap: int | None = None, **own: Any
    ) -> Self:
        """Solve for rho and the currents, which count as one output."""
        problem, tol = study.problem, request.tol
        with one_thread():
            units = sizes.currents(problem) if tol else 1.0

        def shown(solution: Solved) -> tuple[Array, Array]:
            rho, currents = cls._observed(solution, **own)
            return solution.problem.levels.shown(rho), currents

        def read(solution: Solved) -> Array:
            rho, currents = shown(solution)
            return np.r_[rho.ravel(), (currents[PARTICLE].sum(axis=-1) / units).ravel()]

        def hidden(solution: Solved) -> dict[str, Any]:
            return solution.problem.levels.hidden(cls._observed(solution, **own)[0])

        feels = not problem.hides_slowest
        output = Output("rho and the currents", read, of_display=hidden, feels_slowest=feels)
        numerics = (estimate := study.found(output, tol, cap)).numerics
        rho = study.extrapolated(numerics, lambda x: shown(study.solution(x))[0])
        last = study.solution(numerics.made)
        if not tol:
            warn_if_unphysical(rho.reshape(-1, *rho.shape[-2:]))
            warn_if_full(last.problem.levels, cls._observed(last, **own)[0])
        used, more = cls._details(last, **own)
        result = cls(
            flavours=problem.flavours,
            rho=rho,
            error=estimate.largest_error,
            settings=request.described() | settings_from(estimate, used, tol, problem.gamma),
            _problem=last.attached and problem.ending_on(last.attached),
            _numerics=numerics,
            _currents=study.extrapolated(numerics, lambda x: shown(study.solution(x))[1]),
            _end=last.end,
            **own | more,
        )
        return estimate.vouched(result._keeping(study))

    @staticmethod
    @abstractmethod
    def _observed(solution: Any, **own: Any) -> tuple[Array, Array]:
        """rho and the currents of a run, for a result whose further fields are `own`."""

    @staticmethod
    @abstractmethod
    def _details(solution: Any, **own: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """The settings of a run, and the remaining fields of its result."""

    @abstractmethod
    def _method(self, problem: Problem) -> type[Solved]: ...

    @cached_property
    def _study(self) -> Study[Problem]:
        problem: Any = require_end(self._problem)
        ends = {(len(problem.segments), self._numerics.made): self._end}
        return Study(replace(problem, ends=ends), self._method(problem))

    def _earlier(self) -> Earlier:
        study, times = self._study, getattr(self, "times", None)
        ends = {key: x.end for key, x in list(study.solutions.items()) if x.end}
        ends |= {self._numerics.made: self._end} if self._end else {}

        def finest() -> Checkpoint:
            if self._numerics not in ends:
                study.peek(self._observe, self._numerics)
            return ends.get(self._numerics) or study.solution(self._numerics).checkpoint()

        rho = self.rho if times is None else self.rho[times.argmax()]  # only to find far states
        problem = replace(self._problem, memo=study.problem.memo)
        return Earlier(problem, self._numerics, ends, rho, finest)

    def _of_state(
        self, name: str, read: Callable[[Any], Array], size: float, tol: Tolerance
    ) -> Estimate:
        feels = not self._study.problem.hides_slowest
        return self._found(Output(name, read, size, feels_slowest=feels), tol)

    def _lead(self, lead: int) -> int:
        return checks.lead_number(lead, self._currents.shape[-2])

    def _flow(self, kind: int, lead: int, flavour: str | None) -> tuple[int, int, int | None]:
        """The checked arguments of `flow`. This refuses a current that cannot be known."""
        lead = self._lead(lead)
        found = kind, lead, flavour_of_flow(self._problem, self.flavours, lead, flavour)
        flow(self._currents, *found)
        return found

    def _current(self, lead: int, flavour: str | None, tol: Tolerance, return_error: bool) -> Any:
        which, size = self._flow(PARTICLE, lead, flavour), self.settings.get("gamma", 1.0)
        if self._problem and (tol or return_error):
            size = sizes.currents(self._problem, of_all_flavours=not flavour)[lead]
        return self._held("the current", lambda _, x, __: flow(x, *which), size, tol, return_error)

    def energy_current(
        self,
        lead: int = 0,
        flavour: str | None = None,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """Energy per unit time that particles carry out of a lead towards the impurity.

        A bath on an operator gives no particles. For it this is the energy that it loses.

        Parameters
        ----------
        lead, flavour, tol, return_error
            As for `current`.

        Returns
        -------
        The flow at each time.

        Examples
        --------
        >>> result.energy_current(0).shape
        (11,)
        """
        return self._energy_flow(ENERGY, lead, flavour, tol).returned(return_error)

    def heat_current(
        self,
        lead: int = 0,
        flavour: str | None = None,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """The energy current, less the lead's chemical potential times its particle current.

        Parameters
        ----------
        lead, flavour, tol, return_error
            As for `current`.

        Returns
        -------
        The flow at each time.

        Examples
        --------
        >>> print(f"{state.heat_current(0):.2f}")
        -0.07
        """
        return self._energy_flow(HEAT, lead, flavour, tol).returned(return_error)

    def _energy_flow(
        self, kind: int, lead: int, flavour: str | None, tol: float | None
    ) -> Estimate:
        """Refine the energy current or the heat current."""
        which = self._flow(kind, lead, flavour)
        if self._problem:
            require_finite_energy(self._problem, *which[1:])
        if tol is None and (self._problem is None or (self.rho.ndim > 2 and not self.error)):
            return Estimate(flow(self._currents, *which))
        problem = self._study.problem
        is_steady = problem.segments[-1].is_endless

        def read(solution: Solved) -> Array:
            if is_steady:
                return energy_flow(solution, *which)
            return flow(self._observe(solution)[1], *which)

        origin = problem.scales.centre + problem.voltage
        energy = sizes.energy(problem) + (kind == ENERGY) * abs(origin)
        name = "the heat current" if kind == HEAT else "the energy current"
        size = sizes.currents(problem, of_all_flavours=not flavour)[lead] * energy
        power = tuned.POWER if is_steady and has_flux(problem) else tuned.LOW_POWER
        output = Output(name, read, size, tuned.SPECTRAL_PRECISION * is_steady, power=power)
        output = replace(output, feels_slowest=not problem.hides_slowest, is_energy=True)
        return self._found(output, tol)

    def _counted(
        self, output: Output, tol: Tolerance, leads: Sequence[int], max_bond: int | None
    ) -> Estimate:
        """Refine an output that counts the charge of these leads."""
        problem = self._study.problem
        start = counting.for_counting(problem, self._numerics, leads)
        if max_bond is not None and checks.count("max_bond", max_bond) and not (tol or start.tol):
            start = replace(start, bond=max_bond)
        # On cold leads whatever the bond lacks adds noise, as heat would.
        return self._found(output.slowed(problem.scales.is_cold), tol, start, max_bond)

    def _labelled(self) -> tuple[dict[str, Variable], dict[str, Any]]:
        (variables, labels), currents = super()._labelled(), self._currents[PARTICLE].sum(axis=-1)
        size = sizes.currents(self._problem) if self._problem else self.settings.get("gamma", 1.0)
        error = None if self.error is None else self.error * size
        variables["current"] = ("time", "lead")[-currents.ndim :], currents, error
        return variables, labels | {"lead": np.arange(currents.shape[-1])}
