"""The folded circle of imaginary time, as the one segment of a problem in equilibrium.

Where a bath serves several modes, a step has a slice for each, and the gates swap that mode onto
the wire on which the functional hangs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, permutations, product
from typing import Any

import numpy as np

from ...accuracy import policy
from ...accuracy.numerics import Numerics
from ...baths.imaginary.bath import BathBlocks, ImaginaryBath, in_blocks
from ...baths.imaginary.kernel import turn_of
from ...baths.influence import values_of
from ...baths.options import BuildOptions
from ...common import Array, Grid, tuned
from ...impurity.frames import Frame
from ...impurity.model import energy_scale
from ...impurity.operators import eigenstates, without_noise
from ...leads.poles import Poles
from ...leads.rivals import Fit
from ...slices.coupling import Exchange
from ...slices.gate import Gate
from ...slices.timeline import Attachment, Slice, Timeline
from ...tree.layout import SweepOptions
from .problem import Problem, Scales
from .segment import Segment

_QUADRATURE = 1e-8  # what the poles of a band, and the fits to correlators, leave


@dataclass(frozen=True, eq=False, kw_only=True)
class ImaginaryTimeline(Timeline):
    """The slices of the circle. `hamiltonians` holds all that the functionals do not."""

    swaps: Array  # a unitary for each slice of a step
    rate: float  # the largest energy that a step must resolve
    offset: float  # the energy that was taken out of `hamiltonians`

    @property
    def dt(self) -> float:
        return len(self.swaps) * float(self.grid.widths[0])

    @property
    def angle(self) -> float:
        return self.rate * self.dt

    @cached_property
    def conserving(self) -> tuple[Array, list[Array]]:
        return np.concatenate([self.linking, self.swaps]), []

    def slice(self, step: int) -> Slice:
        return self._slices(step % (2 * len(self.swaps)))

    def exchanges(self, step: int) -> tuple[list[Exchange], list[Exchange]]:
        """Baths on operators act once in a whole step, beside the slice of the last mode."""
        whole, turns = step // len(self.swaps), len(self.swaps)
        if turn_of(step, turns) != turns - 1:
            return [], []
        if not self._couplings:
            self._couplings[0] = self._coupled(self.swaps[-1].conj().T)
        sites = (x.influence.site(whole) for x in self.on_operators)
        found = list(map(Exchange, count(), self._couplings[0], sites))
        return (found[::-1], []) if whole % 2 else ([], found)

    @cached_property
    def _slices(self) -> Callable[[int], Slice]:
        energies, states = eigenstates(self.hamiltonians[0])
        half = without_noise((states * np.exp(-self.dt * energies / 2)) @ states.conj().T)
        found, turns, one = [], len(self.swaps), np.eye(len(half))
        for step in range(2 * turns):
            swap = self.swaps[turn_of(step, turns)]
            early = Gate.unitary(len(self.flavours), swap @ (one if step % turns else half))
            after = one if (step + 1) % turns else half
            late = Gate.unitary(len(self.flavours), after @ swap.conj().T)
            found.append(Slice(early, self._layers, late, (None,) * len(self._layers), None))
        return (found if turns > 1 else found[:1] * 2).__getitem__


@dataclass(frozen=True, eq=False, kw_only=True)
class Circle(Segment):
    """The contour that takes the identity to exp(-beta H), by beta / 2 on both ket and bra.

    All energies are counted from `mu`. The poles of the leads act on (d, d^+).
    """

    beta: float
    mu: float
    energy: float  # the largest that a step must resolve
    leads: tuple[Poles, ...]
    fits: tuple[tuple[Fit, ...], ...]  # for each lead that is given by Matsubara data
    blocks: BathBlocks
    dt: float | None  # the longest step that the user allows
    has_plateau: bool = False  # a band is endless, and its poles stop only at a far energy
    fixed_steps: int = 0  # up to beta / 2, in place of those that the numerics ask for

    @cached_property
    def bath(self) -> Poles:
        """The hybridisation of all leads together."""
        return Poles.joined(self.leads, 2 * len(self.blocks.frame.flavours))

    @property
    def precision(self) -> float:
        return max(self.options.precision, _QUADRATURE)

    def steps_of(self, dt: float) -> int:
        """The least even number of steps up to beta / 2, none longer than `dt`."""
        return 2 * int(np.ceil(self.beta / dt / 4 - 1e-6))

    def steps(self, numerics: Numerics) -> Grid:
        """The steps up to beta / 2, an even number. A study begins with -1, 0 and 1 halvings."""
        if numerics.tol is None:
            steps = self.steps_of(self.dt or policy.phase_per_step(False) / self.energy)
        else:
            # The extrapolation leaves an error of fourth order.
            looser = np.clip(numerics.tol / policy.DEFAULT_TOL, 1, 8)
            phase = 2 * tuned.PHASE_PER_STEP * looser**0.25
            longest = np.ceil(self.beta / (self.dt or phase / self.energy) / 8 - 1e-6)
            steps = max(int(longest), 2) * 2 ** (numerics.halvings + 2)
        steps = self.fixed_steps or steps
        return Grid.uniform(self.beta / (2 * steps), steps)

    def laid(self, numerics: Numerics) -> Segment:
        return replace(self, grid=self.steps(numerics))

    def couplings(self, problem: Any) -> Array:
        return self.blocks.frame.seen(_centred(super().couplings(problem)))

    def _rest(self, problem: Any) -> Array:
        """All of the Hamiltonian that the functionals do not hold."""
        shifted = _displaced(self.hamiltonians[0], problem.on_operators, super().couplings(problem))
        return self.blocks.rest(shifted)

    def sweep_options(self, problem: Any) -> SweepOptions:
        arrays = self._rest(problem), *(star.couplings for star in self.blocks.stars.values())
        is_real = not (any(map(np.iscomplexobj, arrays)) or self.couplings(problem).imag.any())
        return replace(self.options, is_thermal=True, is_real=is_real)

    def timeline(self, problem: Any, attachments: tuple[Attachment, ...], before: int) -> Timeline:
        offset = np.linalg.eigvalsh(rest := self._rest(problem))[0]
        grid, shifted = self.grid.refined(self.blocks.turns), rest - offset * np.eye(len(rest))
        own: Any = {"swaps": self.blocks.swaps(len(rest)), "rate": self.energy, "offset": offset}
        return ImaginaryTimeline(problem.flavours, attachments, grid, shifted[None], **own)


def _centred(operators: Array) -> Array:
    """Each operator, less the middle of its values."""
    middles = [values_of(x)[[0, -1]].mean() for x in operators]
    return operators - np.multiply.outer(middles, np.eye(operators.shape[-1]))


def _displaced(hamiltonian: Array, baths: Sequence[Any], operators: Array) -> Array:
    """Bosons are displaced as by the middle of O's values, and the bond holds only the rest."""
    shifts = operators @ operators - np.linalg.matrix_power(_centred(operators), 2)
    return hamiltonian - sum(bath.reorganisation * x for bath, x in zip(baths, shifts))


def on_circle(bare: Problem, hamiltonian: Array, options: BuildOptions, **given: Any) -> Problem:
    """Add the circle and the baths of the leads to a problem that has only those on operators.

    `given` are the fields of the `Circle` that the user's arguments fix.
    """
    flavours, beta = bare.flavours, given["beta"]
    poles = Poles.joined(given["leads"], 2 * len(flavours))
    gamma, operators = poles.scale(beta), bare.couplings(len(hamiltonian))
    rate = gamma + bare.operator_rate
    # The baths stir the impurity about as a temperature of their rate would.
    displaced, warmth = _displaced(hamiltonian, bare.baths, operators), rate + 1 / beta
    window = -np.log(tuned.VISIBLE) * warmth
    energy = energy_scale(hamiltonian[None], len(flavours), window=window) + rate or 1 / beta
    blocks = in_blocks(flavours, displaced, warmth, poles, beta)
    shared = {"beta": beta, "turns": blocks.turns, "rate": energy, "strength": gamma}
    stars = blocks.stars.items()
    baths = [ImaginaryBath(flavour=f, star=x, options=options, **shared) for f, x in stars]
    given["options"] = given.pop("sweep")
    half = Grid(np.array([beta / 2]))
    circle = Circle(half, hamiltonian[None], (), (), energy=energy, blocks=blocks, **given)
    problem = replace(bare, baths=(*baths, *bare.baths), segments=(circle,))
    return replace(problem, scales=Scales(energy=energy))


def circle_of(problem: Problem) -> Circle:
    (circle,) = problem.segments
    assert isinstance(circle, Circle)
    return circle


def has_like_flavours(problem: Problem) -> bool:
    """Whether for each flavour some exchange of flavours with the first changes nothing."""
    circle, count, images = circle_of(problem), len(problem.flavours), set[int]()
    samples, own = circle.bath.samples(circle.beta), [(circle.hamiltonians[0], circle.energy)]
    own += [(x.operator, abs(x.operator).max()) for x in problem.on_operators]
    # Pairing needs a sign beside the exchange of the spins.
    for order, sign in product(permutations(range(count)), (1, -1)):
        modes = np.eye(count, 2 * count)[list(order)] * sign ** np.arange(count)[:, None]
        turn = np.vstack([modes, np.roll(modes, count, axis=1)])
        frame = Frame(problem.flavours, modes)
        if order[0] in images or not np.allclose(turn @ samples @ turn.T, samples, 0, 1e-9):
            continue
        if all(np.allclose(frame.seen(x), x, 0, 1e-12 * size) for x, size in own):
            images.add(order[0])
    return len(images) == count
