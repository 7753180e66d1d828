"""The state that all runs carry: it takes local operators, is truncated, and is measured."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any, Self

import numpy as np

from ..common import Array
from ..tensors.splitting import ZeroTensorError
from ..tensors.symmetric import on_own_backend, to_numpy
from .blocks import after_blocks
from .legs import FUSED, loose, regrouped
from .measure import Ends, closed, measured
from .operators import BlockOp, ControlledOp, LocalOp, SparseOp
from .sparse import after_controlled, after_sparse
from .tensors import CHARGE_LEG, Tree, link, split
from .workspace import Workspace


class TreeState(Tree):
    """A vector on named legs, as a tree of quimb tensors. Each method returns a new state."""

    @on_own_backend
    def apply(self, operators: Iterable[LocalOp]) -> Self:
        """Apply the operators in their order, and truncate as the layout says."""
        state = self
        try:
            for are_blocks, run in groupby(operators, lambda op: isinstance(op, BlockOp)):
                for op in [list(run)] if are_blocks else run:  # blocks in a row share one sweep
                    state = state if state.is_zero else state._after(op)
        except ZeroTensorError:
            return replace(state, is_zero=True)
        return state

    def _after(self, op: Any) -> Self:
        if isinstance(op, SparseOp):
            return after_sparse(self.truncate() if op.truncates_first else self, op)
        if isinstance(op, ControlledOp):
            return after_controlled(self, op)
        return after_blocks(self, op)

    @on_own_backend
    def truncate(self) -> Self:
        """Truncate every link of the spine, in one sweep from one end to the other."""
        return self if self.is_zero else after_blocks(self, ())

    @on_own_backend
    def measure(
        self, ends: Ends, rows: Mapping[str, Array] | None = None
    ) -> tuple[Array, dict[str, Array]]:
        """Close the charged legs by `ends` and some neutral ones by `rows`; see `measured`."""
        return measured(closed(self, rows) if rows else self, ends)

    @on_own_backend
    def adopted_by(self, workspace: Workspace) -> Self:
        """Return this state in the arrays and the layout of a workspace."""
        state = self.converted(lambda block: workspace.cast(to_numpy(block)), workspace)
        cut, leaves, groups = workspace.layout.truncation, workspace.layout.leaves, self.groups
        if cut is None:
            if state.is_whole:
                return state
            whole = workspace.contract(list(map(loose, state.tensors)))
            return replace(state, spine=(whole,), leaves={}, centre=0)
        if len(state.spine) == len(groups) and (state.leaves or not leaves):
            # An operator needs each first leg as an index of its own.
            spine = [regrouped(site, group[:1]) for site, group in zip(state.spine, groups)]
            return replace(state, spine=tuple(spine))
        if state.is_whole:
            spine, rest = [], state.spine[0]
            for k, group in enumerate(groups[:-1]):
                rest = regrouped(rest, *groups[k:])
                own = [FUSED.join(group), link(k - 1), CHARGE_LEG]
                own += [name for name, leg in self.legs.items() if leg.site == k]
                site, rest = split(rest, [ix for ix in rest.inds if ix in own], link(k), cut, [])
                spine.append(site)
            state = replace(state, spine=(*spine, rest), centre=len(spine))
        state = replace(state, spine=tuple(map(loose, state.spine)))
        return state if state.is_zero else after_blocks(state, (), leaves)

    def detached(self) -> Self:
        """Return a copy in numpy's double precision, which keeps no workspace alive."""
        return self.converted(lambda block: np.array(to_numpy(block), complex), Workspace())
