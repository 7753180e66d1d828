"""Any functional on an operator O, and its canonical form, in which all paths count alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from quimb.tensor import MatrixProductState

from ...common import Array
from ...tensors.splitting import Truncation
from ..influence import Bond, OperatorInfluence, OperatorSite


def _canonical(influence: OperatorInfluence) -> MatrixProductState:
    """The functional as an MPS of norm one, with its centre on the first site."""
    arrays = [influence.dense(m) for m in range(influence.steps)]
    arrays[0], arrays[-1] = arrays[0][0], arrays[-1][:, 0]
    mps = MatrixProductState(arrays, shape="lrp")
    for m in range(influence.steps - 1, 0, -1):  # the norm of a long chain would overflow
        mps.right_canonize_site(m)
        mps[m - 1].normalize_()
    return mps


def entanglement(influence: OperatorInfluence) -> Array:
    if influence.steps == 1:
        return np.zeros(0)
    mps, centre = _canonical(influence), {"cur_orthog": (0, 0)}
    return np.array([mps.entropy(m, info=centre) for m in range(1, influence.steps)])


def compressed(influence: OperatorInfluence, truncation: Truncation) -> OperatorInfluence:
    if influence.steps == 1:
        return influence
    mps = _canonical(influence)
    mps.left_compress(max_bond=truncation.max_bond, cutoff=truncation.cutoff, cutoff_mode="rel")
    mps.permute_arrays("lrp")
    arrays, lost = list(mps.arrays), max(1 - mps[-1].norm() ** 2, 0.0)
    arrays[0], arrays[-1] = arrays[0][None], arrays[-1][:, None]
    return StoredOperatorInfluence(arrays, influence.operator, influence.discarded_weight + lost)


class StoredOperatorInfluence(OperatorInfluence):
    """A functional from any (left, right, physical) arrays, scaled so that it keeps the trace.

    It is closed early by the mean over equal values on ket and bra.
    """

    def __init__(self, arrays: Sequence[Array], operator: Array, discarded_weight: float) -> None:
        self.operator, self.discarded_weight = operator, discarded_weight
        self.arrays, self.steps, self.start = list(arrays), len(arrays), np.ones(1, complex)
        self.widest_bond = Bond.neutral(max(map(len, arrays)))
        self._closings, count = [self.start] * (self.steps + 1), len(self.values)
        for step, array in reversed(list(enumerate(arrays))):
            closing = array[..., :: count + 1].mean(axis=-1) @ self._closings[step + 1]
            if not 0 < abs(scale := np.linalg.norm(closing) if step else closing[0]) < np.inf:
                raise ValueError("This influence functional has lost its trace: keep a larger bond")
            self._closings[step], self.arrays[step] = closing / scale, array / scale

    def site(self, step: int) -> Any:
        array, count = self.arrays[step].T, len(self.values)
        return OperatorSite(array.reshape(count, count, *array.shape[1:]))

    def closing(self, step: int) -> Array:
        return self._closings[step]

    def bond(self, step: int) -> Bond:
        return Bond.neutral(len(self._closings[step]))
