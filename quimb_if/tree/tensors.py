"""The tensors of a state, the indices between them, and their gauge.

Each site has a tensor on the spine. A large leg hangs on it by a leaf, an isometry that maps the
leg to the few of its states that are in use. All tensors but the centre are isometries too.

      x0          x1          x2        first legs, on which any operator can act
      |           |           |
    [ 0 ]--s0---[ 1 ]--s1---[ 2 ]       the spine
     | |          |
    c* y0        ry1
                  |
                (leaf)
                  |
                  y1

A small state is the tree of one tensor, which holds all legs. symmray keeps the blocks and the
fermionic signs. The index `c*` makes up for the charge of all the rest, so that no array is ever
odd; it also counts the values of open legs. Beside it, `k*` counts the states of a stack.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self, TypeVar

import numpy as np
from quimb.tensor import Tensor, TensorNetwork

from ..common import Array
from ..tensors.splitting import Cut, Truncation
from ..tensors.symmetric import converted
from .legs import FUSED, Leg, Space, grouped, space_of
from .operators import Cast
from .workspace import Workspace

CHARGE_LEG, STACK_LEG = "c*", "k*"


def link(site: int) -> str:
    """The name of the index between this site and the next."""
    return f"s{site}"


def stem(leg: str) -> str:
    """The name of the index that ties the leaf of this leg to the spine."""
    return f"r{leg}"


@dataclass(frozen=True, eq=False)
class Tree:
    """The data of a `TreeState`. Its charges count modulo `modulus`."""

    modulus: int
    legs: dict[str, Leg]
    spine: tuple[Tensor, ...] = ()
    leaves: dict[str, Tensor] = field(default_factory=dict)  # by their legs
    centre: int = 0
    open_legs: dict[str, Array] = field(default_factory=dict)  # their values in each state of `c*`
    discarded_weight: float = 0.0
    has_slack: bool = True  # some link may hold more than the layout's truncation would leave
    is_zero: bool = False  # an operator has annihilated it; the tensors then mean nothing
    workspace: Workspace = field(default_factory=Workspace)

    @cached_property
    def groups(self) -> list[list[str]]:
        """The charged legs of each site."""
        return grouped(self.legs)

    @property
    def neutral(self) -> dict[str, int]:
        """The size of each neutral leg."""
        names = (name for name, leg in self.legs.items() if not leg.weight)
        return {name: self.spine[self.holder(name)].ind_size(name) for name in names}

    @property
    def tensors(self) -> list[Tensor]:
        return [*self.spine, *self.leaves.values()]

    @property
    def is_whole(self) -> bool:
        """Whether it is one tensor."""
        return len(self.spine) == 1 and not self.leaves

    @property
    def max_bond(self) -> int:
        """The largest index along the spine; or if that has one site, the largest stem."""
        sizes = [tensor.ind_size(link(k)) for k, tensor in enumerate(self.spine[:-1])]
        return max(sizes or [self.spine[0].ind_size(stem(x)) for x in self.leaves], default=0)

    def holder(self, leg: str) -> int:
        """The place on the spine of the tensor that this leg belongs to."""
        return self.legs[leg].site if self.spine[1:] else 0

    def parts(self, index: str) -> list[str]:
        """The charged legs that an index holds. There are none in one between tensors."""
        return [x for x in index.split(FUSED) if x in self.legs and self.legs[x].weight]

    def is_first(self, leg: str) -> bool:
        return self.groups[self.legs[leg].site][0] == leg

    def space(self, index: str) -> Space:
        return space_of(self.modulus, tuple(self.legs[x] for x in index.split(FUSED)))

    def charges(self, leg: str) -> Array:
        """The charge of each state of a leg, as symmray sees it."""
        if self.legs[leg].weight:
            return self.space(leg).charges[0]
        return np.zeros(self.neutral[leg], int)

    def norm(self) -> Any:
        return self.spine[self.centre].data.norm()

    def scaled(self, factor: float) -> Self:
        return self.holding(self.centre, self.spine[self.centre] * factor)

    def holding(self, place: int, tensor: Tensor) -> Self:
        """Return a copy with another tensor at this place on the spine."""
        return replace(self, spine=(*self.spine[:place], tensor, *self.spine[place + 1 :]))

    def converted(self, convert: Cast, workspace: Workspace) -> Self:
        """Return a copy for another workspace, after `convert` has acted on each block."""

        def cast(tensor: Tensor) -> Tensor:
            return Tensor(converted(tensor.data, convert), tensor.inds)

        spine, leaves = tuple(map(cast, self.spine)), {x: cast(t) for x, t in self.leaves.items()}
        return replace(self, spine=spine, leaves=leaves, workspace=workspace)


AnyTree = TypeVar("AnyTree", bound=Tree)


@dataclass(frozen=True, eq=False)
class ChargeLeg:
    """The states of the index `c*`, in symmray's order."""

    charges: Array
    open_legs: dict[str, Array]
    is_leg: bool

    @classmethod
    def of(cls, state: Tree) -> "ChargeLeg":
        if CHARGE_LEG not in (first := state.spine[0]).inds:
            return cls(np.zeros(1, int), {}, False)
        index = first.data.indices[first.inds.index(CHARGE_LEG)]
        if not state.open_legs:
            return cls(np.array(list(index.charges)), {}, True)
        # symmray drops a charge once its blocks are gone.
        legs = dict(state.open_legs)
        kept = np.isin(charges := legs.pop(CHARGE_LEG), list(index.charges))
        return cls(charges[kept], {name: values[kept] for name, values in legs.items()}, True)


def without_idle_charge_leg(tensor: Tensor) -> Tensor:
    """Drop `c*` if its only state is neutral."""
    axis = tensor.inds.index(CHARGE_LEG)
    if tensor.data.indices[axis].chargemap != {0: 1}:
        return tensor
    return Tensor(tensor.data.squeeze(axis), [ix for ix in tensor.inds if ix != CHARGE_LEG])


def split(
    tensor: Tensor, left: list[str], bond: str, cut: Truncation, log: list[Cut]
) -> tuple[Tensor, Tensor]:
    """Split off an isometry on the indices `left`, by a truncated singular value decomposition."""
    return tensor.split(left, absorb="right", bond_ind=bond, get="tensors", **cut.options(log))


def from_the_centre(state: Tree, first: int, last: int) -> range:
    """The sites from `first` to `last`, beginning at the end that is nearer to the centre."""
    return range(first, last + 1)[:: 1 if 2 * state.centre <= first + last else -1]


def centred(state: AnyTree, site: int) -> AnyTree:
    """Move the centre to this site, without any truncation."""
    if site == state.centre:
        return state
    path = from_the_centre(state, *sorted((site, state.centre)))
    tn = TensorNetwork([Tensor(state.spine[k].data, state.spine[k].inds, f"S{k}") for k in path])
    for here, there in pairwise(path):
        tn.canonize_between(f"S{here}", f"S{there}")
    spine = list(state.spine)
    for k in path:
        spine[k] = Tensor(tn[f"S{k}"].data, tn[f"S{k}"].inds)
    return replace(state, spine=tuple(spine), centre=site)
