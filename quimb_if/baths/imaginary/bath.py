"""The bath of leads in imaginary time, and their hybridisation as poles."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common import require_memory, tuned
from ...impurity.frames import Frame
from ...leads.derived import Scaled
from ...leads.lead import Lead, Reservoir, blocks_of, drives_of, is_switched_off, reservoir_of
from ...leads.matsubara import Continued
from ...leads.piecewise import graded
from ...leads.poles import Poles
from ...leads.quadrature import whole_bath
from ..base import Bath, Run, check_plain_bond
from ..influence import Influence
from ..placement import placed
from .kernel import ImaginaryInfluence, Kernel, Star

OCTAVE_NODES = 6  # poles in an octave of energies, which is good to 1e-9 on the imaginary axis
_KERNEL_ENTRIES = 2e4  # for each site: a dozen matrices between its modes


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ImaginaryBath(Bath):
    """All leads, as far as they act on one block of the impurity's modes. See `Kernel`."""

    star: Star
    beta: float
    turns: int  # the most modes that any block has
    rate: float  # the largest energy of the problem
    strength: float  # Gamma of all leads

    # The bond is truncated after each step, so a shorter one costs more than is seen.
    powers = tuned.WARY_POWER, tuned.LOW_POWER

    def influence(self, run: Run) -> Influence:
        steps = run.grid.steps
        entries = steps * self.turns * (_KERNEL_ENTRIES + len(self.star.energies))
        require_memory(entries, f"A circle of {2 * steps} steps", "Lower beta, or raise tol")
        kernel = run.memo(Kernel, self.star, self.beta, steps, self.turns, self.rate)
        return run.shared(ImaginaryInfluence, kernel, self.refined(run.numerics).max_bond)

    @property
    def gamma(self) -> float:
        return self.strength

    @property
    def keeps_bond(self) -> bool:
        """A shared bath has further modes within a step, whose weights fall with its length."""
        return self.turns == 1

    @property
    def bond_cap(self) -> int:
        """A shared bath has the whole state on its bond."""
        return tuned.LARGEST_BOND // (1 + self.keeps_bond)

    def check_plain(self, influence: Any, run: Run, gamma: float, energy: float) -> None:
        check_plain_bond(influence, "the leads")


def poles_of(lead: Lead, flavours: tuple[str, ...], beta: float) -> Poles:
    """The hybridisation of a lead on (d, d^+), with energies counted from its mu."""
    plain, parts = Frame.plain(flavours), list[Poles]()
    if blocks := blocks_of(lead):
        strength = abs(drives_of(lead)[0].value)
        for names, band in blocks.items():
            parts.append(
                band._poles.in_nambu(strength * plain.modes[list(map(flavours.index, names))])
            )
    elif not is_switched_off(lead):
        own, frame, _ = placed([lead], flavours)[0]
        reservoirs = [reservoir_of(own, name) for name in flavours]
        poles = {r: _scalar_poles(r, beta) for r in set(reservoirs) if r}
        modes = (frame or plain).modes
        parts = [poles[r].in_nambu(mode[None]) for r, mode in zip(reservoirs, modes) if r]
    return Poles.joined(parts, 2 * len(flavours))


def _scalar_poles(reservoir: Reservoir, beta: float) -> Poles:
    """The band as the few poles that Matsubara frequencies need, with energies counted from mu."""
    band, mu = reservoir.band, reservoir.mu
    band, weight = (band.band, band.weight) if isinstance(band, Scaled) else (band, 1.0)
    if isinstance(band, Continued):
        fitted = band.band._poles
        return Poles(fitted.energies, fitted.couplings * abs(reservoir.coupling) * weight**0.5)
    mesh = band.mesh() + reservoir.shift
    edges = graded(mu, 1 / beta, min(mesh[0], mu), max(mesh[-1], mu))
    levels = whole_bath([reservoir], edges).reduced(edges, OCTAVE_NODES)
    return Poles(levels.energies - mu, np.sqrt(levels.weights)[:, None])
