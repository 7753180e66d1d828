"""The bath of a `TwoTimeLead`: its functional, and the error that its samples leave open.

Its modes are those of "modes", but are balanced anew at each step. A site is the exponential of the
tunnelling in one step, and then the map that carries the modes to the next.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...accuracy.axes import Axis
from ...accuracy.numerics import Numerics
from ...common import Array, require_memory, tuned
from ..base import Bath, Place, Run, baths_of
from ..influence import Influence, Site
from ..modes.fock import FockBasis, heaviest_states
from ..modes.generator import PROBE_FACTOR, Tunnelling, coefficients, tunnelling_factors
from ..options import BuildOptions
from ..realisation import Realisation, realise
from .lead import TwoTimeLead, extends, on_steps, require_length

_COLUMNS = 32  # of the kernel, that are worked out together
_WORK_MATRICES = 12  # of bond x bond numbers


def two_time_modes(
    lead: TwoTimeLead, widths: tuple[float, ...], thinned: bool = False
) -> Realisation:
    """The modes of each step and one more: their outputs on it and at its start, inputs and move.

    A step's own inputs already reach its outputs.
    """
    edges = np.cumsum([0.0, *widths])
    require_length(lead, edges[-1])
    integrals, at_edges, from_steps = on_steps(lead, edges, thinned)
    usual, steps = edges[-1] / len(widths), len(widths)
    # As (step, on it or at its start, sample), and (sample, earlier step, empty or filled). The
    # last step has no width.
    later = np.stack([np.pad(integrals, ((0, 1), (0, 0))), at_edges * (weight := usual / 4)], 1)
    size = usual * abs(from_steps).max() or 1.0
    earlier = np.pad(from_steps.transpose(1, 2, 0) / size, ((0, 0), (0, 1), (0, 0)))

    @lru_cache(1)
    def columns(first: int) -> Array:
        # Real times complex is cheaper as one real product.
        block = np.ascontiguousarray(earlier[:, first : first + _COLUMNS]).view(float)
        return np.tensordot(later[first:], block, 1).view(complex)

    def column(n: int) -> Array:
        return columns(n - n % _COLUMNS)[n % _COLUMNS :, :, n % _COLUMNS]

    found = realise(column, steps + 1, tuned.TWO_TIME_MODES)
    outputs = np.r_[found.outputs[1:], found.last_outputs[None]] / [[1], [weight]]
    moves = np.roll(found.moves, -1, axis=0)
    root = size**0.5
    return Realisation(moves, found.inputs * root, outputs * root, found.hankel * size / usual)


def two_time_influence(
    modes: Realisation, duration: float, options: BuildOptions, steps: range, counting: Any = None
) -> "TwoTimeInfluence":
    """The functional of some `steps` of a run that lasts for `duration`."""
    hankel = modes.hankel[modes.hankel > 0]
    longest = min(tuned.TAU_CAP * duration, options.tau_cap)
    tau = min(tuned.LONG_TAU / hankel.max(initial=1e-300), longest)
    weights, cutoff = tau * hankel, options.cutoff_or(1e-3, 1e-14)
    largest = min(options.max_bond or 30 / np.sqrt(cutoff or 1e-300), 4.0 ** len(weights))
    require_memory(_WORK_MATRICES * largest**2, f"A bond of {largest:.0f}", "Lower max_bond")
    basis = FockBasis(heaviest_states(weights, int(largest), cutoff * weights.max(initial=0.0)))
    # Scaled, so that the norm of a state measures its effect.
    kept, window = slice(basis.mode_pairs), slice(steps.start, steps.stop + 1)
    scale = np.sqrt(weights[kept])
    moves = scale[:, None] * modes.moves[window, kept, kept] / scale
    inputs = scale[:, None] * modes.inputs[window, kept]
    outputs = modes.outputs[window, :, kept] / scale
    return TwoTimeInfluence(basis, moves, inputs, outputs, basis.left_out(weights), counting)


class _Site(Site):
    """One step: the exponential of its tunnelling, and then the move to the next step's modes."""

    def __init__(self, parts: tuple[Any, ...], step: int) -> None:
        self.tunnelling, moves, inputs, outputs, factors = parts
        self.basis = self.tunnelling.basis
        self.left = self.right = self.basis.bond
        terms = coefficients(outputs[step, 0], *inputs[step].T)
        self.terms = terms * factors.repeat(2)[:, None]
        self.carry = self.basis.lifted(moves[step], self.basis)
        self._blocks: dict[Any, Array] = {}

    def block(self, sector: int) -> Array:
        if sector not in self._blocks:
            rows, columns, values = self.tunnelling.entries(sector, self.terms)
            states = self.left.positions(sector) % len(self.left)
            exponent = np.zeros((len(states),) * 2, complex)
            np.add.at(exponent, (rows, columns), values)
            sparse = sp.csr_array(exponent) if len(states) > 150 else exponent
            # To third order, which keeps the trace and has the step's own order of error.
            series = exponent + sparse @ (exponent / 2 + sparse @ exponent / 6)
            series[np.diag_indices(len(states))] += 1
            starts = np.flatnonzero(np.diff(self.left.wires(sector))) + 1
            parts = np.split(np.arange(len(states)), starts)
            carried = [self.carry[states[k, None], states[k]] @ series[k] for k in parts]
            self._blocks[sector] = np.vstack(carried)
        return self._blocks[sector]

    def padded(self, dtype: Any) -> Array:
        """The real form of the neutral block, laid out as `ModeSite.padded` is."""
        if dtype not in self._blocks:
            forth, back = self.basis.padded_pair
            real = (back @ (forth @ self.block(0).T).T).real.astype(dtype)
            self._blocks[dtype] = real.reshape((4, len(real) // 4) * 2)
        return self._blocks[dtype]


class TwoTimeInfluence(Influence):
    """A functional whose modes change from step to step. `counting` is a counting field."""

    def __init__(
        self,
        basis: FockBasis,
        moves: Array,
        inputs: Array,
        outputs: Array,
        discarded_weight: float,
        counting: Any = None,
    ) -> None:
        self.basis, self.moves, self.inputs, self.outputs = basis, moves, inputs, outputs
        self.discarded_weight, self.counting = discarded_weight, counting
        self.steps, self.start, self.widest_bond = len(moves) - 1, basis.vacuum, basis.bond
        factors = tunnelling_factors(np.ones(1), np.array(counting or 0.0))[0]
        parts = Tunnelling(basis), moves, inputs, outputs, factors
        self._sites = lru_cache(2)(partial(_Site, parts))

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.basis, self.moves, self.inputs, self.outputs
        return TwoTimeInfluence, (*parts, self.discarded_weight, self.counting)

    def site(self, step: int) -> Site:
        return self._sites(step)

    def probes(self, step: int) -> Array:
        """The probe of the particle current. Nothing tells this bath's energy from its drive."""
        rows = np.zeros((2, 2, 1, len(self.start)), complex)
        rows[0, 0, 0, self.basis.single_modes] = PROBE_FACTOR * self.outputs[step, 1]
        return rows


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class TwoTimeBath(Bath):
    """A bath whose modes are made for all segments together, since a step must know its future."""

    lead: TwoTimeLead

    looks_ahead = True
    powers = tuned.WARY_POWER, tuned.WARY_POWER  # no states are folded into its bond
    mismatch = (
        "initial had another TwoTimeLead than this run. Its clock does not restart: pass the same "
        "one, or one that goes on from it on the same grid"
    )

    def influence(self, run: Run) -> Influence:
        widths = tuple(np.concatenate([x.widths for x in run.grids]).tolist())
        is_thinned = bool(run.numerics.rung(SamplesAxis.name))
        modes = run.memo(two_time_modes, self.lead, widths, is_thinned)
        first = sum(x.steps for x in run.grids[: run.segment])
        steps, options = range(first, first + run.grid.steps), self.refined(run.numerics)
        return run.shared(two_time_influence, modes, run.duration, options, steps, run.counting)

    @property
    def gamma(self) -> float:
        return self.lead._gamma

    @property
    def times(self) -> Array:
        return self.lead.times

    def require_length(self, duration: float) -> None:
        require_length(self.lead, duration)

    @property
    def axes(self) -> tuple[Callable[..., Any], ...]:
        return (SamplesAxis,)

    @property
    def bond_cap(self) -> int:
        return tuned.LARGEST_BOND // 2

    def renewed(self, now: Any) -> Bath | None:
        return replace(self, lead=now.lead) if extends(now.lead, self.lead) else None


@baths_of.register
def _of_lead(lead: TwoTimeLead, place: Place) -> list[Bath]:
    if place.options.method != "modes":
        raise ValueError("A TwoTimeLead needs method='modes'")
    bath = TwoTimeBath(lead=lead, entry=place.entry, first_lead=place.first_lead)
    return [replace(bath, flavour=f, options=place.options) for f in place.served(lead.flavours)]


class SamplesAxis(Axis):
    """A third of the change when the lead does without every other one of its times.

    Smooth data would allow a fifteenth, but a wide band has a cusp at equal times.
    """

    name, turn = "samples", 1
    limit = "The grid of a TwoTimeLead does not resolve it: give it more times"

    def error(self, numerics: Numerics) -> Array:
        cheap = self.runs.on_cheapest_bond(numerics)
        return abs(self.runs.values(cheap) - self.runs.values(cheap.moved(self.name, 1))) / 3
