"""The self-consistency loop.

Most iterations use one rough run of the solver. Once those have settled, a study solves the same
impurity to the tolerance. The difference between the two, the *defect*, hardly depends on the bath.
So it is added to the rough runs from then on, and they find out how far the studied self-energy is
from the fixed point. If that is too far, another study is made where they have led.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..accuracy.numerics import Numerics
from ..accuracy.solution import Output, largest
from ..accuracy.study import Study
from ..common import Array, NotConverged, held_notes, progress, tuned, warn
from ..impurity.model import Impurity
from ..impurity.operators import particle_number
from ..leads.lead import Lead
from ..results.equilibrium import Equilibrium
from ..solvers.methods.thermal import Thermal
from ..solvers.setup.equilibrium import thermal_problem
from .mixing import accelerated
from .model import Model
from .result import LatticeState
from .site import Symmetry


@dataclass(eq=False)
class Loop:
    """All that the next iteration depends on. Each self-energy here includes the field."""

    model: Model
    sigma: Array  # the next input
    mu: float
    is_gapped: bool = False  # then no filling can tell where mu is, and it stays
    rough: tuple[Numerics, float] | None = None  # with its step, fixed so that the map is smooth
    inputs: list[Array] = field(default_factory=list)  # of the last few rough runs
    outputs: list[Array] = field(default_factory=list)
    defect: Array = 0.0
    studied: LatticeState | None = None  # whose error is still the solver's alone
    history: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def started(cls, model: Model, guess: LatticeState | None) -> "Loop":
        """Begin at Hartree's self-energy, or at the bath of an earlier result."""
        sigma, mu = model.hartree()
        neel = np.multiply.outer(model.signs, np.diag(model.spins))[:, None]
        seed = -neel * min(abs(model.site.centre[0, 0]), model.half_width) / 2
        if guess is None:
            return cls(model, sigma + seed, mu)
        _, levels, delta = model.surroundings(sigma + seed, mu)
        earlier = guess._between(model.frequencies.omega) + (mu - guess.mu) * np.eye(
            len(neel[0, 0])
        )
        symmetry = Symmetry(model.site, levels[:, None] + delta, model.half_width)
        sigma = symmetry.imposed(np.resize(earlier, sigma.shape), model.site.centre)
        # An order that the guess has lost could never come back by itself.
        is_lost = abs(np.vdot(seed, sigma[:, :1].real)) < tuned.ALIKE * np.vdot(seed, seed)
        return cls(model, sigma + is_lost * seed, mu)

    def iterate(self, tol: float) -> LatticeState | None:
        """Make one iteration. Returns the result, if that is now good enough."""
        model = self.model
        self.mu = self.mu if self.is_gapped else model.chemical_potential(self.sigma, self.mu)
        green, levels, delta = model.surroundings(self.sigma, self.mu)
        sites = _Sites(model, levels, delta)
        with progress.showing(False):
            self.rough = self.rough or sites.rough_numerics(_of_solver(tol))
            output, filling = sites.roughly(*self.rough)
        self.inputs = [*self.inputs, self.sigma][-tuned.MIXED :]
        self.outputs = [*self.outputs, output][-tuned.MIXED :]
        size = model.sizes(self.sigma, green)
        aim = self._fixed_point(self.defect, size)
        change, distance = (largest((x - self.sigma) / size) for x in (output + self.defect, aim))
        self.history.append(
            {"mu": self.mu, "change": change, "distance": distance, "studied": False}
        )
        progress.stage(None)
        progress.approach("dmft", distance, tuned.NEGLIGIBLE * tol)

        gain, is_due = 1.0, distance < tuned.NEGLIGIBLE * tol
        if self.studied is None:
            # Near a transition the rough runs might lead to the wrong phase, if they went on.
            is_due |= change < tuned.INNER * min(tuned.VISIBLE, distance)
        else:
            # The solver's error moves the fixed point about as a defect of its size does.
            moved = largest((self._fixed_point(2 * self.defect, size) - aim) / size)
            gain = max(gain, moved / (largest(self.defect / size) + 1e-12))
            left = largest((aim - self.studied._sigma) / size)
            if result := self._finished(tol, gain, left + distance):
                return result
            is_due |= distance < tuned.NEGLIGIBLE * left or left - distance > tuned.ALIKE
        recent = [x["studied"] for x in self.history[-tuned.PATIENT_SOLVES :]]
        has_stalled = recent.count(False) == tuned.PATIENT_SOLVES
        if len(self.inputs) > 2 and (is_due or has_stalled and change < tuned.VISIBLE):
            earlier, self.studied = self.studied and self.studied.state._numerics, None
            self.studied = sites.studied(self.mu, size, _of_solver(tol) / gain, earlier)
            if not self.is_gapped:
                mu = model.chemical_potential(self.studied._sigma, self.mu)
                self.studied = replace(self.studied, mu=mu)
            self.defect, self.history[-1]["studied"] = self.studied._sigma - output, True
            aim = self._fixed_point(self.defect, size)
        if model.is_gapped(filling, tol) != self.is_gapped:  # the map changes, and its slope too
            self.is_gapped, self.inputs, self.outputs = not self.is_gapped, [], []
        self.sigma = _safe(aim, output + self.defect, size, model.frequencies.omega)
        return None

    def _fixed_point(self, defect: Array, size: Array) -> Array:
        return accelerated(self.inputs, [x + defect for x in self.outputs], size)

    def _finished(self, tol: float, gain: float, left: float) -> LatticeState | None:
        """The result if it meets `tol`, or if the solver cannot and the loop does not matter."""
        assert self.studied is not None
        solver, cause = gain * self.studied.error, self.studied.settings.get("missed")
        if solver + left > tol and not (cause and left < tuned.INNER * max(tol, solver)):
            return None
        result = self.studied._with_errors({"solver": solver, "loop": left}, tol, self.history)
        if result.error > tol:
            mesh = "The finest mesh of k is too coarse at this temperature: lower beta"
            warn(f"tol={tol:g} was not reached: the error is {result.error:.2g}. {cause or mesh}")
        return result

    def failure(self, tol: float) -> NotConverged:
        """The exception for a loop that has run out of iterations."""
        errors = {"loop": np.inf}
        return NotConverged(
            f"The loop has not converged in {len(self.history)} iterations: its last one still "
            f"changed Sigma by {self.history[-1]['change']:.2g} of its size. Near a phase "
            "transition raise max_iterations or tol, or start from a nearby result as guess",
            self.studied and self.studied._with_errors(errors, tol, self.history),
        )


def _of_solver(tol: float) -> float:
    return (1 - tuned.INNER) * tol


def _safe(aim: Array, plain: Array, size: Array, omega: Array) -> Array:
    """Go from the plain iteration towards the aim, but not far, and only while Sigma is causal."""
    step = (aim - plain) * min(1.0, tuned.ALIKE / (largest((aim - plain) / size) + 1e-300))
    gains = np.linalg.eigvalsh((plain + step - (plain + step).conj().mT) / 2j)[..., -1]
    return plain + step if (gains < omega / 2).all() else plain


class _Sites:
    """The impurity problems of one iteration."""

    def __init__(self, model: Model, levels: Array, delta: Array) -> None:
        self.model, self.z = model, 1j * model.frequencies.omega
        self.symmetry = symmetry = Symmetry(model.site, levels[:, None] + delta, model.half_width)
        self.levels, self.delta = (
            symmetry.imposed(levels, -model.site.centre),
            symmetry.imposed(delta),
        )
        self.posed = {k: self._posed(k) for k in symmetry.sources}

    def _posed(self, site: int) -> tuple[Impurity, Lead]:
        return self.model.site.posed(self.levels[site], self.z.imag, self.delta[site])

    def _study(self, site: int, tol: float | None, dt: float | None = None) -> Study:
        impurity, lead = self.posed.get(site) or self._posed(site)
        return Study(thermal_problem(impurity, [lead], tol, dt), Thermal)

    def _read(self, solution: Thermal) -> Array:
        return solution.functions.self_energy_matrix(self.z) + self.model.field

    def rough_numerics(self, tol: float) -> tuple[Numerics, float]:
        """The longest step of a study, on a bond that holds nearly all of each bath."""
        numerics, steps = Numerics(bond=2 * tuned.LEAST_BOND, tol=tol), []
        for study in (self._study(k, tol) for k in self.posed):
            while (run := study.solution(numerics)).left_out > tuned.VISIBLE:
                if (bond := 2 * (numerics.bond or 0)) > tuned.LARGE_BOND:
                    break
                numerics = replace(numerics, bond=bond)
            steps.append(run.settings["dt"])
        return numerics, min(steps)

    def roughly(self, numerics: Numerics, dt: float) -> tuple[Array, float]:
        """Sigma from one run for each distinct site, and the electrons in a cell."""
        model, studies = self.model, {k: self._study(k, numerics.tol, dt) for k in self.posed}
        found = {k: study.peek(self._read, numerics)[0] for k, study in studies.items()}
        filling, count = 0.0, len(model.spins)
        for source, (relabelling, *_) in self.symmetry.links:
            rho = relabelling.of_operator(studies[source].solution(numerics).rho)
            filling += np.trace(rho @ particle_number(len(rho), count)).real / model.cells
        return self.symmetry.imposed(found, model.site.centre), filling

    def studied(self, mu: float, size: Array, tol: float, start: Numerics | None) -> LatticeState:
        """Solve each distinct site to `tol`, from the numerics of the last such solution on."""
        found, states = {}, {}
        with held_notes() as notes:
            for k, (impurity, lead) in self.posed.items():
                study, doubt = self._study(k, tol), lambda x: x.functions.state_doubt()
                output = Output("Sigma", self._read, size[k], of_data=doubt)
                found[k] = study.estimate(output, tol, start and replace(start, tol=tol))
                found[k].vouched(None)
                states[k] = Equilibrium._from_study(study, tol, impurity, [lead], found[k].numerics)
        for k, (source, (relabelling, *_)) in enumerate(self.symmetry.links):
            if k != source:
                own = {"rho": relabelling.of_operator(states[source].rho)}
                states[k] = replace(states[source], _problem=self._study(k, tol).problem, **own)
        sigma = self.symmetry.imposed(
            {k: x.value for k, x in found.items()}, self.model.site.centre
        )
        return LatticeState(
            mu=mu,
            states=[states[k] for k in sorted(states)],
            error=max(largest(x.error / size[k]) for k, x in found.items()),
            settings={"missed": notes[0].text} if notes else {},
            _model=self.model,
            _sigma=sigma,
        )
