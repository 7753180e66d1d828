"""One call's stretch of time, as samples from which it can be laid on any finer grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy.interpolate import PchipInterpolator, make_interp_spline

from ...accuracy.axes import Axis
from ...accuracy.numerics import Numerics
from ...common import Array, Grid, require_memory
from ...impurity.frames import Frame
from ...impurity.operators import eigenstates, particle_number
from ...impurity.oscillators import Oscillators
from ...leads.lead import Driving
from ...slices.gate import Gate
from ...slices.timeline import Attachment, Timeline
from ...tree.layout import SweepOptions

SAMPLES = 7  # in each step of a run under a tolerance; an odd number includes the midpoint


def followed_states(
    hamiltonians: Array, rho: Array, operators: Sequence[Array], gap: float
) -> tuple[int, int] | None:
    """The range of eigenstates that `rho` and `operators` keep to, with a `gap` to all others."""
    energies, states = eigenstates(hamiltonians)
    labels = np.cumsum(np.diff(energies, prepend=energies[:, :1]) > gap, axis=1)
    weights = np.bincount(labels[0], (states[0].conj().T @ rho @ states[0]).diagonal().real)
    inside = labels[0] == weights.argmax()
    moved = [x.conj().T @ y @ x for x in states[:: 1 + len(states) // 8] for y in operators]
    leaks = max((abs(x[inside != inside[:, None]]).max(initial=0) for x in moved), default=0.0)
    if inside.all() or (labels != labels[0]).any() or weights.max() < 1 - 1e-4 or leaks > 1e-4:
        return None
    return int(inside.argmax()), int(inside.argmax() + inside.sum())


def softened(hamiltonians: Array, offset: Array, widths: Array, followed: tuple[int, int]) -> Array:
    """One Hamiltonian for each step. States that are not `followed` turn by Cayley's phase, which
    keeps their virtual effect exact. `offset` is the zero of energy times the particle number.

    The sudden start would leave an amplitude in them that flips its sign from step to step. Other
    phases in the first two steps put it at the fixed point a = exp(-i phase) a + 1 at once.
    """
    require_memory(4.0 * len(widths) * hamiltonians[0].size, "The Hamiltonians", "Shorten the run")
    near = slice(*followed)
    energies, states = eigenstates(hamiltonians - offset)
    middle = energies[:, near].mean(axis=1, keepdims=True)
    phases = 2 * np.arctan((energies - middle) * widths[:, None] / 2)
    if len(widths) > 2:
        far = abs(phase := phases[2]) > 0.6
        fixed = 1 / (1 - np.exp(-1j * phase[far]))
        first = 2 * np.arccos(abs(fixed) / 2) * np.sign(phase[far])
        phases[1, far] = phase[far] - first - 2 * np.angle(fixed)
        phases[0, far] = 2 * first - phases[1, far]
    soft = middle + phases / widths[:, None]
    soft[:, near] = energies[:, near]
    return (states * soft[:, None]) @ states.conj().swapaxes(1, 2) + offset


@dataclass(frozen=True, eq=False)
class Segment:
    """The drives are sampled on `grid` with each step cut into `samples`, and are smooth in a step.

    An endless segment lasts until the state is steady. Its one step is infinite if none was given.
    A periodic one is repeated until the state repeats too.
    """

    grid: Grid
    hamiltonians: Array  # one for each sample, or one for all
    drivings: tuple[Driving | None, ...]  # for each bath on a wire
    frames: tuple[Frame | None, ...]  # the same
    options: SweepOptions = SweepOptions()
    insertions: dict[int, list[Gate]] = field(default_factory=dict)
    samples: int = 1
    halvings: int = 0  # of `grid`, before a study makes its own
    followed: tuple[int, int] | None = None  # the range of eigenstates, if the steps skip the rest
    is_endless: bool = False
    jumps: Array | None = None  # as (sample or one for all, jump, row, column)
    is_periodic: bool = False

    def on(self, ours: Oscillators, other: Oscillators) -> "Segment":
        """The same segment for other numbers of levels."""
        if other == ours:
            return self
        jumps = self.jumps
        if jumps is not None:
            jumps = np.stack([ours.operators_on(other, x) for x in jumps.swapaxes(0, 1)], axis=1)
        placed = {m: [x.on(ours, other) for x in gates] for m, gates in self.insertions.items()}
        hamiltonians = ours.operators_on(other, self.hamiltonians)
        return replace(self, hamiltonians=hamiltonians, jumps=jumps, insertions=placed)

    @property
    def duration(self) -> float:
        return np.inf if self.is_endless or self.is_periodic else self.grid.t_max

    @property
    def hides_drive(self) -> bool:
        """Whether a drive is known only in the middle of each step."""
        series = [x for each in self.drivings if each for x in (each.coupling, each.shift)]
        series += [np.diff(x.angles, 2) for x in self.frames if x and x.angles is not None]
        varies = any(abs(np.diff(x, axis=0)).max(initial=0) > 1e-12 for x in series)
        varies |= self.jumps is not None and len(self.jumps) > 1
        return self.samples == 1 and (varies or len(self.hamiltonians) > 1)

    @property
    def precision(self) -> float:
        return self.options.precision

    def steps(self, numerics: Numerics) -> Grid:
        """The steps that the run at these numerics takes."""
        return self.grid.refined(2 ** (self.halvings + numerics.halvings))

    def couplings(self, problem: Any) -> Array:
        """The operators that baths hang on, as its steps see them."""
        return problem.couplings(self.hamiltonians.shape[-1])

    def sweep_options(self, problem: Any) -> SweepOptions:
        return self.options

    def timeline(self, problem: Any, attachments: tuple[Attachment, ...], before: int) -> Timeline:
        """The slices of a segment that has been `laid`, after so many steps `before` it."""
        hamiltonians, flavours = self.hamiltonians, problem.flavours
        if self.followed:
            offset = problem.scales.centre * particle_number(hamiltonians.shape[-1], len(flavours))
            hamiltonians = softened(hamiltonians, offset, self.grid.widths, self.followed)
        more = before, self.insertions, self.jumps, self.is_periodic
        return Timeline(flavours, attachments, self.grid, hamiltonians, *more)

    def laid(self, numerics: Numerics) -> "Segment":
        """The segment on the steps of one run, with one sample in each.

        A drive that had only one sample in a step is constant in it, or for `DriveAxis` a spline.
        """
        smoothed, halvings = numerics.rung(DriveAxis.name), numerics.halvings
        if (parts := 2 ** (self.halvings + halvings)) == self.samples == 1:
            return self
        grid, hamiltonians = self.grid.refined(parts), self.hamiltonians
        old, new = ((np.arange(n) + 0.5) / n - 0.5 for n in (self.samples, parts))
        weights = polyvander(new, len(old) - 1) @ np.linalg.inv(polyvander(old, len(old) - 1))

        def on_steps(values: Array) -> Array:
            steps = values.reshape(self.grid.steps, self.samples, -1)
            if smoothed and self.samples == 1:
                curve = make_interp_spline(self.grid.midpoints, values, min(3, len(values) - 1))
                return curve(grid.midpoints)
            found = steps[:, :1] + weights @ (steps - steps[:, :1])  # which keeps constants exact
            return found.reshape(-1, *values.shape[1:])

        def on_times(values: Array) -> Array:
            line = make_interp_spline(np.linspace(0, 1, len(values)), values, 1)
            return line(np.linspace(0, 1, grid.steps + 1))

        @cache
        def driving(x: Driving) -> Driving:
            at_times = on_times(x.coupling_at_times), on_times(x.shift_at_times)
            return Driving(on_steps(x.coupling), on_steps(x.shift), *at_times)

        @cache
        def frame(x: Frame) -> Frame:
            if x.angles is None:
                return x
            curve = PchipInterpolator(np.linspace(0, 1, len(x.angles)), np.unwrap(x.angles))
            angles = curve(np.linspace(0, 1, 2 * grid.steps + 1))
            return replace(x, angles=angles, shifts=on_times(x.shifts))

        if len(hamiltonians) > 1:
            entries = 3.0 * grid.steps * hamiltonians[0].size
            require_memory(entries, "The driven Hamiltonian", "Raise tol, or shorten the run")
            hamiltonians = on_steps(hamiltonians)
        jumps = self.jumps if self.jumps is None or len(self.jumps) == 1 else on_steps(self.jumps)
        drivings = tuple(x and driving(x) for x in self.drivings)
        frames = tuple(x and frame(x) for x in self.frames)
        placed = {parts * step: gates for step, gates in self.insertions.items()}
        laid = replace(self, grid=grid, samples=1, halvings=0, insertions=placed, jumps=jumps)
        return replace(laid, hamiltonians=hamiltonians, drivings=drivings, frames=frames)


class DriveAxis(Axis):
    """What is left open by an earlier run at fixed parameters, which saw its drive once in a step.

    The change to a spline through those samples is the error itself, so twice it counts.
    """

    name, turn = "samples", 1
    limit = "A run without tol= saw its drive only once in each step: give that run a tol"

    def error(self, numerics: Numerics) -> Array:
        cheap = self.runs.on_cheapest_bond(numerics)
        # The two differ only between the samples, which the shorter step meets.
        steps, spline = map(self.runs.extrapolated, (cheap, cheap.moved(self.name, 1)))
        return 2 * abs(steps - spline)
