"""Many states on the same bonds, carried along as the few directions that they span."""

from contextlib import suppress

import numpy as np

from ..common import Array
from ..slices import signs
from ..tensors.splitting import Truncation, ZeroTensorError
from ..tensors.symmetric import on_own_backend
from ..tree.measure import by_charge_leg, closed
from ..tree.stack import as_stack, spanned, stacked
from .sweep import Sweep

_CUT_EVERY = 8  # new directions


class Span:
    """State j is the sum of `weights[j, k]` times direction k. The weights are an isometry.

    The directions are one stack of states, so a step moves all of them at once.
    """

    def __init__(self, cutoff: float) -> None:
        self.truncation, self.weights = Truncation(None, cutoff), np.zeros((0, 0), complex)
        self.sweep: Sweep | None = None
        self._uncut = 0

    def advance(self) -> None:
        if self.sweep:
            self.sweep.advance()

    def add(self, sweep: Sweep) -> None:
        """Add the state of a sweep that has just made the span's step. That uses the sweep up."""
        self.weights = np.pad(self.weights, ((0, 1), (0, 0)))
        if sweep.state.is_zero:
            return
        self.weights = np.c_[self.weights, np.eye(1, len(self.weights), len(self.weights) - 1).T]
        if self.sweep is None:
            self.sweep, sweep.state, sweep.dense_path = sweep, as_stack(sweep.state), None
            return
        self.sweep.state = stacked(self.sweep.state, sweep.state)
        self._uncut = (self._uncut + 1) % _CUT_EVERY
        if not self._uncut:
            with suppress(ZeroTensorError):
                self.sweep.state, weights = spanned(self.sweep.state, self.truncation)
                self.weights = self.weights @ weights

    @on_own_backend
    def traces(self, reading: Array) -> Array:
        """Tr(reading rho) in each state."""
        if (sweep := self.sweep) is None:
            return np.zeros(len(self.weights), complex)
        state = closed(sweep.state, sweep.closings())
        wires = by_charge_leg(state, sweep.ends(False))[0].sum(axis=0)
        rho = signs.from_wires(wires.reshape(len(wires), -1).T, len(state.groups))
        rho = sweep.pending(rho) if sweep.pending else rho
        return self.weights @ np.einsum("ij,kji->k", reading, rho)
