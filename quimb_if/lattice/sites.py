"""The impurities' half of the loop: from the Weiss fields of a cell to its self-energies."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..accuracy.numerics import Numerics
from ..accuracy.solution import Output, largest
from ..accuracy.study import Study
from ..common import Array, held_notes, tuned
from ..impurity.model import Impurity
from ..impurity.operators import particle_number
from ..leads.lead import Lead
from ..results.equilibrium import Equilibrium
from ..solvers.methods.thermal import Thermal
from ..solvers.setup.circle import circle_of
from ..solvers.setup.equilibrium import thermal_problem
from .model import Model
from .result import LatticeState
from .site import Symmetry


class Sites:
    """The impurity problems of one iteration. Of those that a symmetry relates, one is solved."""

    def __init__(self, model: Model, levels: Array, delta: Array) -> None:
        self.model, self.z = model, 1j * model.frequencies.omega
        self.symmetry = Symmetry(model.site, levels, delta, model.half_width)
        self.posed = {k: self.symmetry.posed(k, self.z.imag) for k in self.symmetry.sources}

    def _study(self, posed: tuple[Impurity, Lead], tol: float | None, dt: float | None) -> Study:
        return Study(thermal_problem(posed[0], [posed[1]], tol, dt), Thermal)

    def _read(self, solution: Thermal) -> Array:
        return solution.functions.self_energy_matrix(self.z) + self.model.field

    def _of_run(self, study: Study, numerics: Numerics) -> Array:
        return study.peek(self._read, numerics)[0]

    def rough_numerics(self, tol: float) -> tuple[Numerics, float]:
        """A bond that holds nearly all of each bath, and the step with which a study begins."""
        bond, steps = 2 * tuned.LEAST_BOND, []
        for problem in (self._study(x, tol, None).problem for x in self.posed.values()):
            while True:
                timeline = problem.timeline(circle_of(problem), Numerics(bond=bond, tol=tol))
                left_out = max(x.discarded_weight for x in timeline.influences)
                if left_out < tuned.VISIBLE or bond == tuned.LARGE_BOND:
                    break
                bond *= 2
            steps.append(timeline.dt)
        return Numerics(bond=bond, tol=tol), min(steps)

    def plainly(self, numerics: Numerics, dt: float | None = None) -> tuple[Array, float]:
        """Sigma and the electrons in a cell, at fixed numerics."""
        sigma, rho, count = {}, {}, len(self.model.spins)
        for k, posed in self.posed.items():
            study = self._study(posed, numerics.tol, dt)
            sigma[k] = study.extrapolated(numerics, partial(self._of_run, study))
            rho[k] = study.solution(numerics).rho
        filling = 0.0
        for source, maps in self.symmetry.links:
            own = np.trace(rho[source] @ particle_number(len(rho[source]), count)).real
            filling += np.mean([count - own if x.holes else own for x in maps]) / self.model.cells
        return self.symmetry.imposed(sigma, self.model.site.centre), filling

    def studied(self, mu: float, size: Array, tol: float, start: Numerics) -> LatticeState:
        """Refine Sigma from `start` on, until its error is the share `tol` of `size`."""
        found, states = {}, {}
        with held_notes() as notes:
            for k, (impurity, lead) in self.posed.items():
                study = self._study(self.posed[k], tol, None)
                output = Output("Sigma", self._read, size[k], of_data=_of_data)
                found[k] = (estimate := study.estimate(output, tol, start)).vouched(estimate)
                states[k] = Equilibrium._from_study(study, tol, impurity, [lead], estimate.numerics)
        for k, (source, (relabelling, *_)) in enumerate(self.symmetry.links):
            if k != source:
                problem = self._study(self.symmetry.posed(k, self.z.imag), tol, None).problem
                rho = relabelling.of_operator(states[source].rho)
                states[k] = replace(states[source], rho=rho, _problem=problem)
        values = {k: x.value for k, x in found.items()}
        return LatticeState(
            mu=mu,
            states=[states[k] for k in sorted(states)],
            error=max(largest(x.error / size[k]) for k, x in found.items()),
            settings={"missed": notes[0].text} if notes else {},
            _model=self.model,
            _sigma=self.symmetry.imposed(values, self.model.site.centre),
        )


def _of_data(solution: Thermal) -> float:
    return solution.functions.state_doubt()
