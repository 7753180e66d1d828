"""What results of real time share: the state at their end, from which more runs can go on."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..common import checks
from ..common.calibration import COUNTING_BOND, OUTPUT_TOL
from ..common.checks import Array
from ..common.threads import one_thread
from ..engine.checkpoint import Checkpoint
from ..solvers.accuracy.solution import Estimate, Output, Solution
from ..solvers.accuracy.study import Study
from ..solvers.outputs import sizes
from ..solvers.outputs.guards import warn_if_full, warn_if_unphysical
from ..solvers.outputs.recording import PARTICLE
from ..solvers.setup.continuation import Earlier
from ..solvers.setup.setup import Numerics, Setup
from .studied import Studied, with_hidden_levels


def settings_of(used: dict[str, Any], numerics: Numerics) -> dict[str, Any]:
    """From those of the run that was `made`, with the shortest step that any run took."""
    return used | {"dt": used["dt"] / 2} if numerics.step_bond else used


def first_fields(
    study: Study[Setup],
    observe: Callable[[Any], tuple[Array, Array]],
    tol: float | None,
    cap: int | None = None,
) -> tuple[Estimate, dict[str, Any]]:
    """Solve for rho and the currents, which `observe` reads and which count as one output.

    Returns their estimate, and the fields that all results of real time share.
    """
    setup = study.setup
    with one_thread():
        units = sizes.currents(setup) if tol else 1.0

    def shown(solution: Solution) -> tuple[Array, Array]:
        rho, currents = observe(solution)
        return solution.setup.ladder.shown(rho), currents

    def read(solution: Solution) -> Array:
        rho, currents = shown(solution)
        return np.r_[rho.ravel(), (currents[PARTICLE].sum(axis=-1) / units).ravel()]

    output = Output("rho and the currents", read, feels_slowest=not setup.hides_slowest)
    estimate = study.found(output, tol, cap)
    numerics, error, settings = estimate.numerics, estimate.largest_error, {}
    rho = study.extrapolated(numerics, lambda x: shown(study.solution(x))[0])
    currents = study.extrapolated(numerics, lambda x: shown(study.solution(x))[1])
    last = study.solution(numerics.made)
    own, ladder, end = observe(last)[0], last.setup.ladder, last.end
    if error is None:
        warn_if_unphysical(rho.reshape(-1, *rho.shape[-2:]))
        warn_if_full(ladder, own)
    else:
        settings = {"tol": tol, "errors": estimate.parts, "gamma": setup.gamma or 1.0}
        error = with_hidden_levels(error, settings, ladder.hidden(own))
    return estimate, {
        "flavours": setup.flavours,
        "rho": rho,
        "error": error,
        "settings": settings,
        "_currents": currents,
        "_end": end,
        "_setup": end and setup.ending_on(end),
        "_numerics": numerics,
    }


class InRealTime(Studied):
    _end: Checkpoint | None
    _setup: Setup | None
    _looser = OUTPUT_TOL

    @abstractmethod
    def _method(self, setup: Setup) -> type[Solution]: ...

    @abstractmethod
    def _observe(self, solution: Any) -> tuple[Array, Array]:
        """rho and the currents."""

    @cached_property
    def _study(self) -> Study[Setup]:
        if self._end is None or self._setup is None:
            raise ValueError(
                "This needs the leads' state at the end of the run, which only 'modes' "
                "functionals keep, as they were built: run with the Lead objects and "
                "method='modes'. For an uncorrelated start use initial=result.rho[-1]"
            )
        ends = {(len(self._setup.segments), self._numerics.made): self._end}
        return Study(replace(self._setup, ends=ends), self._method(self._setup))

    def _keeping(self, study: Study) -> Self:
        return self if self._end is None else super()._keeping(study)

    def _earlier(self) -> Earlier:
        study, times = self._study, getattr(self, "times", None)
        assert self._setup is not None and self._end is not None
        ends = {key: x.end for key, x in list(study.solutions.items()) if x.end}
        ends[self._numerics.made] = self._end

        def finest() -> Checkpoint:
            if self._numerics not in ends:
                study.peek(self._observe, self._numerics)
            return ends.get(self._numerics) or study.solution(self._numerics).end

        rho = self.rho if times is None else self.rho[times.argmax()]  # only to find far states
        setup = replace(self._setup, builder=study.setup.builder)
        return Earlier(setup, self._numerics, ends, rho, finest)

    @property
    def _bosons(self) -> list[int]:
        """Their numbers among the leads."""
        return [each.lead for each in self._setup.bosons] if self._setup else []

    def _is_on_pairs(self, lead: int) -> bool:
        """Whether the lead's functional hangs on modes that mix particles and holes."""
        baths = self._study.setup.baths
        return any(x.frame and x.frame.paired[x.flavour] and lead in x.leads for x in baths)

    def _counted(
        self, output: Output, tol: float | None, leads: Sequence[int], max_bond: int | None
    ) -> Estimate:
        """Counting needs modes that tell merged leads apart, and a bond with room for them."""
        setup, start = self._study.setup, self._numerics
        if set(leads) & set(self._bosons):
            raise ValueError("A bath of bosons gives no charge to count: choose a lead of fermions")
        if any(map(self._is_on_pairs, leads)):
            raise ValueError(
                "Noise and cumulants cannot be counted on a superconductor, nor on a normal lead "
                "at mu=0 that is merged with one: count a normal lead at a bias"
            )
        if any(len(bath.leads) > 1 for bath in setup.baths):
            bonds = (generator.max_bond for generator in setup.generators(start))
            start = replace(start, counted=True, bond=max(COUNTING_BOND, *bonds))
        if max_bond is not None and checks.count("max_bond", max_bond) and not (tol or start.tol):
            start = replace(start, bond=max_bond)
        # On cold leads whatever the bond lacks adds noise, as heat would.
        return self._found(output.slowed(setup.scales.is_cold), tol, start, max_bond)
