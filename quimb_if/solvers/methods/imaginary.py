"""The method of equilibrium: one sweep that takes the identity to exp(-beta H)."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from ...common import progress
from ...common.calibration import (
    CUT_RATIO,
    IMAGINARY_POWER,
    RIDGE_OF_BOND,
    RIDGE_OF_CUTOFF,
    WARY_POWER,
)
from ...common.convergence import warn
from ...engine.sweep import Sweep
from ..accuracy.boson_axes import Levels
from ..accuracy.data_axes import Residual
from ..accuracy.imaginary_axes import (
    ImaginaryBond,
    ImaginaryBosonBond,
    ImaginaryState,
    ImaginaryStep,
)
from ..accuracy.solution import Solution
from ..outputs.arcs import Arcs, ArcsBesideModes, Visitor
from ..outputs.guards import warn_if_full
from ..outputs.matsubara import MatsubaraFunctions
from ..outputs.recording import boson_settings
from ..setup.setup import Numerics
from ..setup.stepping import check_plain_phase
from ..setup.thermal import Thermal
from ..setup.warnings import check_plain_bond

_PLAIN_BOND = 128
_OF_STEP, _RUINED = (
    0.02,
    0.3,
)  # an energy's error over Gamma, at one radian; an entropy's to warn of
_MOST_OPEN = 40  # The correlators of all operators are kept up to this dimension of the impurity.


class Imaginary(Solution):
    """The states after m and after M - m steps close the circle, which gives all correlators."""

    axes = Levels, ImaginaryBosonBond, ImaginaryBond, ImaginaryStep, ImaginaryState, Residual
    # The bond is cut after each step, so a shorter one costs more than is seen.
    powers = WARY_POWER, IMAGINARY_POWER
    setup: Thermal

    def __init__(self, setup: Thermal, numerics: Numerics, near: Any = None) -> None:
        super().__init__(setup, numerics)
        blocks, steps, count = setup.blocks, setup.steps(numerics), len(setup.flavours)
        near = setup.beta / steps * np.array(sorted(_cuts(steps // 2)))
        self.times = np.r_[near, setup.beta - near[-2::-1]]  # of its correlators
        if len(blocks.rest) > max(_MOST_OPEN, 2**count):
            self.arcs: Arcs = ArcsBesideModes(setup.beta, count, partial(_swept, setup, numerics))
            sweep, state_bond = _swept(setup, numerics, None)
        else:
            self.arcs = Arcs(setup.beta, count)
            sweep, state_bond = _swept(setup, numerics, self.arcs.add)
        timeline: Any = sweep.timeline
        rho, unitary = sweep.rho(), blocks.frame.unitary(len(blocks.rest))
        logarithm = sweep.log_probability + np.log(trace := rho.trace().real)
        self.rho = unitary @ (rho + rho.conj().T) @ unitary.conj().T / (2 * trace)
        influences: list[Any] = timeline.influences
        logarithm += sum(each.kernel.log_factor for each in influences)
        self.free_energy = blocks.offset - logarithm / setup.beta
        self._left_out = max((each.discarded_weight for each in influences), default=0.0)
        self.is_compressed = bool(sweep.state.discarded_weight)
        self._cutoff = comb.truncation.cutoff if (comb := sweep.boundary.comb) else 0.0
        bond = max((len(each.widest_bond) for each in influences), default=1)
        self.settings = {"dt": timeline.dt, "max_bond": bond, "state_bond": state_bond or None}
        self.settings |= boson_settings(timeline)
        self.bosons = [each.influence for each in timeline.bosons]
        if numerics.tol is None:
            warn_if_full(setup.ladder, self.rho)
            check_plain_phase(timeline.dt, setup.energy)
            for each in influences:
                check_plain_bond(each, "the leads")
            for each in self.bosons:
                check_plain_bond(each, "a bath of bosons")

    def entropy(self) -> float:
        """It is beta times a difference of energies, so that small errors in those ruin it."""
        setup = self.setup
        share = self.left_out + _OF_STEP * (self.settings["dt"] * setup.energy) ** 2
        if self.numerics.tol is None and (doubt := setup.beta * setup.gamma * share) > _RUINED:
            warn(
                f"At beta={setup.beta:g} this step and bond can move the entropy by about "
                f"{doubt:.1g}: shorten dt and raise max_bond, or pass tol="
            )
        return setup.beta * (self.functions.energy() - self.free_energy)

    @property
    def left_out(self) -> float:
        return self._left_out if self._left_out > 1e-13 else 0.0

    @cached_property
    def difficulties(self) -> list[str]:
        return []

    @cached_property
    def functions(self) -> MatsubaraFunctions:
        noise = RIDGE_OF_CUTOFF * self._cutoff + RIDGE_OF_BOND * self.left_out
        return MatsubaraFunctions(self.setup, self.rho, self.arcs, self.times, noise)


def _swept(setup: Thermal, numerics: Numerics, visit: Visitor | None) -> tuple[Sweep, int]:
    """Go round the circle. Returns the sweep at its end, and the largest bond of its state."""
    blocks, steps = setup.blocks, setup.steps(numerics)
    bond = numerics.bond or setup.largest_bond or _PLAIN_BOND
    timeline = setup.timeline(steps, bond, setup.boson_bond(numerics))
    sweep = Sweep(timeline, np.eye(len(blocks.rest)), setup.sweep_options(numerics))
    cuts, waiting, state_bond = _cuts(steps // 2), {}, 0
    for site in progress.counted(sweep.walk(), "equilibrium", timeline.grid.steps + 1):
        m, turn = divmod(site, blocks.turns)
        state_bond = max(state_bond, 0 if sweep.state.is_whole else sweep.state.max_bond)
        if site % 4 == 0:
            sweep.normalise()
        if visit and not turn and m in cuts:
            waiting[m] = sweep.fork()
        if visit and not turn and steps - m in cuts:
            visit(1 - m / steps, waiting.pop(steps - m), sweep)
    return sweep, state_bond


def _cuts(middle: int) -> set[int]:
    """Correlators are sums of exponentials, so they need few points far from both ends."""
    count = int(np.log(middle) / np.log(CUT_RATIO)) + 2
    return {0, *np.geomspace(1, middle, count).round().astype(int).tolist()}
