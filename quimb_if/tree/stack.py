"""Many states on the same legs as one tree, whose index `k*` counts them."""

from dataclasses import replace

from quimb.tensor import Tensor

from ..common import Array
from ..tensors.splitting import Truncation
from ..tensors.symmetric import converted, direct_sum, on_own_backend, to_numpy
from .legs import FUSED, loose
from .state import TreeState
from .tensors import CHARGE_LEG, STACK_LEG, link, split, stem


def as_stack(state: TreeState) -> TreeState:
    """Give the state the indices `c*` and `k*`, if it lacks them."""
    tensor = state.spine[0]
    for name in (ix for ix in (CHARGE_LEG, STACK_LEG) if ix not in tensor.inds):
        tensor = Tensor(tensor.data.expand_dims(0, dual=False), (name, *tensor.inds))
    return state.holding(0, tensor)


@on_own_backend
def stacked(first: TreeState, second: TreeState) -> TreeState:
    """The direct sum of two stacks, on `k*` and on all indices between their tensors."""
    if first.centre != second.centre:
        # Each sweep turns the spine's links around, so both states must come from the same one.
        first = first.truncate()
    inner = {STACK_LEG, *map(link, range(len(first.spine))), *map(stem, first.leaves)}

    def summed(ours: Tensor, theirs: Tensor) -> Tensor:
        indices = (zip(t.inds, t.data.indices) for t in (ours, theirs))
        fused = [{ix: x.hashkey() for ix, x in each if FUSED in ix} for each in indices]
        if fused[0] != fused[1]:
            ours, theirs = loose(ours), loose(theirs)
        axes = [k for k, ix in enumerate(ours.inds) if ix in inner]
        array = direct_sum(ours.data, theirs.transpose(*ours.inds).data, axes)
        return Tensor(converted(array, first.workspace.cast), ours.inds)

    spine, leaves = list(map(summed, as_stack(first).spine, as_stack(second).spine)), {}
    for leg, leaf in first.leaves.items():  # side by side they are no isometry
        both, k = summed(leaf, second.leaves[leg]), first.holder(leg)
        leaf, rest = split(both, [leg], "new", Truncation(None, 1e-7), [])
        leaves[leg], spine[k] = (x.reindex({"new": stem(leg)}) for x in (leaf, rest @ spine[k]))
    return replace(first, spine=tuple(spine), leaves=leaves)


@on_own_backend
def spanned(stack: TreeState, cut: Truncation) -> tuple[TreeState, Array]:
    """A stack of the few directions that the states span, and each state's weights in those."""
    for _ in range(0 if stack.is_whole else 1 + (stack.centre == 0)):
        stack = stack.truncate()  # which brings the centre to `k*`
    isometry, rest = split(stack.spine[0], [STACK_LEG], "new", cut, [])
    weights = to_numpy(isometry.data.phase_sync().blocks[0, 0])
    return stack.holding(0, rest.reindex({"new": STACK_LEG})), weights
