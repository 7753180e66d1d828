"""Sweeps that solve (L + shift) x = source for a `State`, one site at a time.

A sweep goes out along an arm and back. On the way out each bond gains directions that the residual
asks for, as in Dolgov and Savostyanov's AMEn. On the way back each site is solved for, and its
bond is truncated again.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import symmray as sr

from ....baths.influence import WIRE_CHARGE, WIRE_TRACE
from ....common import Array, tuned
from ....tensors.splitting import Truncation
from ....tensors.symmetric import Symmetric, converted
from .arms import VACUUM, Operator, State, blockwise, in_blocks
from .environment import SMALLEST, Environment, solved_between, with_site

_LARGEST_CUTOFF = 1e-3
_TRACES = [in_blocks(x[:, None], [WIRE_CHARGE, [0]], "+-") for x in (WIRE_TRACE / 2**0.5, VACUUM)]


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """The equation (L + shift) x = K y, where `source` is K and y. Without one it is L x = 0."""

    operator: Operator
    rates: tuple[Array, Array]  # for each arm Gamma, and then the rate of each mode
    energy: float  # the largest of the impurity
    source: tuple[Operator, State] | None = None
    shift: complex = 0.0

    @cached_property
    def mirror(self) -> int:
        """The sign of x when its arms are swapped, if it has one. Then one sweep serves both."""
        return self.operator.mirror * (self.source[0].mirror if self.source else 1)

    def swept(self, state: State | None, bond: int) -> State:
        """The state after one more sweep along both arms."""
        charge = self.source[0].centre.charge if self.source else 0
        state = state or State.zero(list(map(len, self.operator.arms)), charge)
        level, cuts = state.cut, [SMALLEST]
        sides = self._outer_sides(state, 0)
        opposite = sides[0] if self.mirror else (others := self._outer_sides(state, 1))[0]
        for arm in range(1 if self.mirror else 2):
            way = self._outwards(state, arm, others if arm else sides, opposite, bond, level)
            state, opposite = self._inwards(state, arm, *way, bond, level)
            cuts.append(state.cut)
        return replace(state, cut=max(cuts))

    def _grown(self, side: Environment, arm: int, site: int) -> Environment:
        source = [x.arms[arm][site] for x in self.source or ()]
        tensor, is_free = self.operator.arms[arm][site], site > 0 and not side.is_inner
        return side.grown(tensor, _TRACES[site > 0], source, is_free)

    def _outer_sides(self, state: State, arm: int) -> list[Environment]:
        """For each bond of an arm, from the centre on: all that lies further out."""
        found = [Environment.end(bool(self.source))]
        for site, tensor in reversed(list(enumerate(state.arms[arm]))):
            basis = with_site(tensor, found[-1].index, tensor.indices[2])
            found.append(self._grown(found[-1], arm, site).projected(basis))
        return found[::-1]

    def _across(self, opposite: Environment, arm: int) -> Environment:
        """The other arm, as the inner side of this one's wire."""

        def joined(tensor: Symmetric, centre: Symmetric) -> Symmetric:
            return blockwise(tensor, centre, ((1,), (1 - arm,)))

        operators, source = joined(opposite.operators, self.operator.centre), opposite.source
        for each in self.source or ():
            source = joined(source, each.centre)
        return Environment(operators.transpose((0, 2, 1)), opposite.trace, source, is_inner=True)

    def _solved(
        self, outer: Environment, inner: Environment, x: Symmetric, level: float
    ) -> Symmetric:
        """Solve at one site. `x` is the guess, as (outer, site, inner)."""
        index, source = _before(outer), None
        if self.source:
            source = blockwise(outer.source, inner.source, ((2, 3), (1, 2)))
            source = with_site(source, index, inner.index)
        x = with_site(x, index, inner.index)
        goal = tuned.NEGLIGIBLE * level
        return solved_between(outer, inner, x, source, self.shift, self.rates[0][0], goal)

    def _wanted(
        self, side: Environment, x: Symmetric, source: Symmetric | None, rate: float
    ) -> list[Symmetric]:
        """How a side answers the couplings and the source, if the other side moves at `rate`."""
        moved = self.shift - rate
        resolvent = converted(side.own, lambda y: np.linalg.inv(y + moved * np.eye(len(y))))
        found = [blockwise(side.operators, x, 1).fuse((1, 2))]
        if source is not None and source.num_blocks:
            source = source.fuse((2, 3))
            found.append(with_site(source, _before(side), source.indices[2]))
        return [resolvent @ y for y in found]

    def _share(self, arm: int, site: int) -> float:
        """How much a cut inside this site heats, beside one at the centre.

        It heats as its share of the norm, times the rate of the modes that lie beyond it.
        """
        return min(self.rates[arm][site] / self.energy, 1.0) if site else 1.0

    def _truncation(self, arm: int, site: int, bond: int, level: float) -> Truncation:
        """The bonds of slow modes need keep only what would heat nearly as much as the last cut."""
        cutoff = tuned.FINE * level / self._share(arm, site)
        return Truncation(bond, float(np.clip(cutoff, SMALLEST, _LARGEST_CUTOFF)))

    def _outwards(
        self,
        state: State,
        arm: int,
        sides: list[Environment],
        opposite: Environment,
        bond: int,
        level: float,
    ) -> tuple[list[Environment], list[Symmetric], Symmetric]:
        """Enlarge an arm's bonds. Returns the inner sides, their bases, and the last tensor."""
        tensors, inner, bases = state.arms[arm], [self._across(opposite, arm)], []
        x = blockwise(tensors[0], state.centre, ((2,), (arm,)))
        x = self._solved(self._grown(sides[1], arm, 0), inner[0], x, level).unfuse(0)
        for site in range(1, len(tensors)):
            x = with_site(x.T, inner[-1].index, sides[site].index)
            grown = self._grown(inner[-1], arm, site - 1)
            wanted = self._wanted(grown, x, grown.source, self.rates[arm][site])
            basis, _ = grown.basis(x, self._truncation(arm, site, bond, level), wanted)
            bases.append(basis.unfuse(0))
            inner.append(grown.projected(basis))
            x = blockwise(tensors[site], basis.H @ x, ((2,), (1,)))
        return inner, bases, x

    def _inwards(
        self,
        state: State,
        arm: int,
        inner: list[Environment],
        bases: list[Symmetric],
        x: Symmetric,
        bond: int,
        level: float,
    ) -> tuple[State, Environment]:
        """Solve site by site. Returns the state, and this arm as the other one sees it."""
        outer, tensors, cut = Environment.end(bool(self.source)), list[Symmetric](), 0.0
        for site in reversed(range(len(inner))):
            outer, wanted = self._grown(outer, arm, site), []
            x = self._solved(outer, inner[site], x, level)
            if not site:  # the other arm will need more of this one than it does now
                source = outer.source
                if self.source:
                    source = blockwise(source, self.source[1].centre, ((3,), (arm,)))
                wanted = self._wanted(outer, x, source, self.rates[arm][0])
            basis, lost = outer.basis(x, self._truncation(arm, site, bond, level), wanted)
            tensors.insert(0, basis.unfuse(0))
            cut = max(cut, lost * self._share(arm, site))
            outer, x = outer.projected(basis), basis.H @ x
            x = blockwise(x, bases[site - 1].T, 1) if site else x
        if self.mirror:
            x = x @ _overlap(state.arms[0], tensors)
            return State((tensors, tensors), (x + self.mirror * x.T) / 2, cut), outer
        arms = (state.arms[0], tensors) if arm else (tensors, state.arms[1])
        return State(arms, x.T if arm else x, cut), outer


def _before(grown: Environment) -> sr.BlockIndex:
    """The index that a side had before it took in a site."""
    return grown.index.subinfo.indices[0]


def _overlap(old: list[Symmetric], new: list[Symmetric]) -> Symmetric:
    """The matrix that takes the basis of one arm into that of another, from the right."""
    found = in_blocks(np.ones((1, 1)), [[0]] * 2, "-+")
    for first, second in zip(old[::-1], new[::-1]):
        found = blockwise(first, blockwise(found, second.conj(), 1), ((0, 1), (0, 1)))
    return found
