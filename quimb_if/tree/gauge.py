"""Moving the centre of a tree, and splitting its tensors. quimb does both."""

from dataclasses import replace
from itertools import pairwise

from quimb.tensor import Tensor, TensorNetwork

from ..tensors.splitting import Cut, Truncation
from .tensors import AnyTree, Tree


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
