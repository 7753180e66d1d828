"""The self-consistency loop.

Most iterations use one rough run of the solver. Once those have settled, finer runs solve the same
impurity. The difference, the *defect*, hardly depends on the bath, so it is added to the rough runs
from then on. Where they settle next, a study solves the impurity to the tolerance and renews the
defect. The rough runs then find out how far its self-energy is from the fixed point, and if that
is too far, they lead on to another study.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..accuracy import policy
from ..accuracy.numerics import Numerics
from ..accuracy.solution import largest
from ..common import Array, NotConverged, progress, tuned, warn
from .mixing import accelerated
from .model import Model
from .result import LatticeState
from .site import Symmetry
from .sites import Sites

ROUGH, FINER, STUDY = "rough", "finer", "study"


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
    missing: float = 0.0  # the defect of the filling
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
        earlier = guess._between(model.frequencies.omega) + (mu - guess.mu) * model.one
        symmetry = Symmetry(model.site, levels, delta, model.half_width)
        sigma = symmetry.imposed(np.resize(earlier, sigma.shape), model.site.centre)
        # An order that the guess has lost could never come back by itself.
        is_lost = abs(np.vdot(seed, sigma[:, :1].real)) < tuned.ALIKE * np.vdot(seed, seed)
        return cls(model, sigma + is_lost * seed, mu)

    def iterate(self, tol: float) -> LatticeState | None:
        """Make one iteration. Returns the result, if that is now good enough."""
        model = self.model
        try:
            green, sites = self._posed()
        except ValueError:  # Mixing may lead to a Sigma for which no bath fits Delta.
            if not self.outputs:
                raise
            self.sigma = self.outputs[-1]
            green, sites = self._posed()
        size = model.sizes(self.sigma, green)
        self.rough = self.rough or sites.rough_numerics(tol)
        with progress.showing(False):
            output, filling = sites.plainly(*self.rough)
        self.inputs = [*self.inputs, self.sigma][-tuned.MIXED :]
        self.outputs = [*self.outputs, output][-tuned.MIXED :]
        aim = self._fixed_point(self.defect, size)
        change, distance = (largest((x - self.sigma) / size) for x in (output + self.defect, aim))
        self.history.append({"mu": self.mu, "change": change, "distance": distance, "run": ROUGH})
        progress.stage(None)
        progress.approach("dmft", distance, policy.negligible(tol))

        gain, left = self._gain(aim, size), self._left(aim, green, size)
        if result := self._finished(tol, gain, left + distance):
            # The last iteration is nearer to the fixed point than the study was.
            return self._with_mu(replace(result, _sigma=output + self.defect))
        if self.inputs[2:] and self._has_settled(tol, left):
            better, filled = self._refined(sites, size, (1 - tuned.NEGLIGIBLE) * tol / gain)
            self.defect, self.missing = better - output, filled - filling
            aim = self._fixed_point(self.defect, size)
        if model.is_gapped(green, filling + self.missing, tol) != self.is_gapped:
            # With mu held or let go, the earlier iterations tell nothing of the slope.
            self.is_gapped, self.inputs, self.outputs = not self.is_gapped, [], []
            aim = output + self.defect
        self.sigma = _safe(self.sigma, output + self.defect, aim, size, model.frequencies.omega)
        return None

    def _posed(self) -> tuple[Array, Sites]:
        """Find mu for the next input. Returns the local G, and the impurity problems."""
        self.mu = self.mu if self.is_gapped else self.model.chemical_potential(self.sigma, self.mu)
        green, levels, delta = self.model.surroundings(self.sigma, self.mu)
        return green, Sites(self.model, levels, delta)

    def _gain(self, aim: Array, size: Array) -> float:
        """By how much the loop amplifies the solver's error, which acts as a defect does."""
        model, moved = self.model, self._fixed_point(2 * self.defect, size) - aim
        # At a fixed filling mu follows Sigma at the Fermi level, so G does not feel that shift.
        follows = model.filling is not None and not self.is_gapped
        shift = follows * moved[:, 0].diagonal(0, 1, 2).real.mean() * model.one
        most = max(largest(moved / model.sizes(self.sigma)), largest((moved - shift) / size))
        return max(1.0, most / (largest(self.defect / size) + 1e-12))

    def _left(self, aim: Array, green: Array, size: Array) -> float:
        """How far the last study is from the fixed point, in Sigma or in G."""
        if self.studied is None:
            return 0.0
        own = abs(green.diagonal(0, 2, 3))
        of_green = (green - self.studied._green) / np.sqrt(own[..., None] * own[..., None, :])
        return max(largest((aim - self.studied._sigma) / size), largest(of_green))

    def _has_settled(self, tol: float, left: float) -> bool:
        """Whether rough runs can tell no more, now that the last study is off by `left`."""
        runs, last = [x["run"] for x in self.history], self.history[-1]
        if FINER not in runs:
            # They are off by about this much. Near a transition they might go on to a wrong phase.
            return last["change"] < tuned.ROUGH_ERROR
        has_stalled = runs[-tuned.PATIENT_SOLVES :].count(ROUGH) == tuned.PATIENT_SOLVES
        is_near = last["distance"] < policy.negligible(max(tol, left))
        return is_near or has_stalled or left - last["distance"] > tuned.ALIKE

    def _refined(self, sites: Sites, size: Array, tol: float) -> tuple[Array, float]:
        """A better Sigma and filling than the rough ones: from two runs, and later from a study."""
        assert self.rough is not None
        # Sigma needs a shorter step and a gentler cut than rho, for which the defaults are made.
        start = replace(self.rough[0], halvings=1, tol=policy.negligible(self.rough[0].tol))
        if all(x["run"] == ROUGH for x in self.history):
            self.history[-1]["run"] = FINER
            return sites.plainly(replace(start, bond=2 * (start.bond or 0)))
        start = self.studied.state._numerics if self.studied else replace(start, bond=None)
        self.studied, self.history[-1]["run"] = None, STUDY  # its runs take much memory
        self.studied = found = self._with_mu(sites.studied(self.mu, size, tol, start))
        return found._sigma, found._on_sites

    def _with_mu(self, found: LatticeState) -> LatticeState:
        """Give a result the mu at which its own Sigma meets the filling."""
        mu = self.mu if self.is_gapped else self.model.chemical_potential(found._sigma, self.mu)
        return replace(found, mu=mu)

    def _fixed_point(self, defect: Array, size: Array) -> Array:
        return accelerated(self.inputs, [x + defect for x in self.outputs], size)

    def _finished(self, tol: float, gain: float, left: float) -> LatticeState | None:
        """The result if it meets `tol`, or if it cannot and the loop is not the cause."""
        if self.studied is None or len(self.inputs) < 3:
            return None
        errors = {"solver": gain * self.studied.error, "loop": left}
        result = self.studied._with_errors(errors, tol, self.history)
        if result.error <= tol:
            return result
        cause = self.studied.settings.get("missed")
        if result.settings["errors"]["mesh"] > policy.negligible(tol):
            cause = cause or "The finest mesh of k is too coarse at this temperature: lower beta"
        if not cause or left > tuned.INNER * result.error:
            return None
        warn(f"tol={tol:g} was not reached: the estimated error is {result.error:.2g}. {cause}")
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


def _safe(last: Array, plain: Array, aim: Array, size: Array, omega: Array) -> Array:
    """Go towards the aim, but not much further than the plain iteration, and keep Sigma causal."""
    reach, wanted = largest((plain - last) / size) + tuned.ALIKE, largest((aim - last) / size)
    found = last + (aim - last) * reach / max(wanted, reach)
    gains = np.linalg.eigvalsh((found - found.conj().mT) / 2j)[..., -1]
    return found if (gains < omega / 2).all() else (last + plain) / 2
