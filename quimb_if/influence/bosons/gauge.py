"""A functional of bosons in canonical form, where every path of O's values counts alike."""

import numpy as np
from quimb.tensor import MatrixProductState

from ...common.checks import Array
from ...tensors.splitting import Truncation
from .influence import BosonInfluence, StoredBosonInfluence


def _canonical(influence: BosonInfluence) -> MatrixProductState:
    """With its centre on the first site, and the norm one."""
    arrays = [influence.dense(m) for m in range(influence.steps)]
    arrays[0], arrays[-1] = arrays[0][0], arrays[-1][:, 0]
    mps = MatrixProductState(arrays, shape="lrp")
    for m in range(influence.steps - 1, 0, -1):  # the norm of a long chain would overflow
        mps.right_canonize_site(m)
        mps[m - 1].normalize_()
    return mps


def entanglement(influence: BosonInfluence) -> Array:
    if influence.steps == 1:
        return np.zeros(0)
    mps, centre = _canonical(influence), {"cur_orthog": (0, 0)}
    return np.array([mps.entropy(m, info=centre) for m in range(1, influence.steps)])


def compressed(influence: BosonInfluence, truncation: Truncation) -> BosonInfluence:
    if influence.steps == 1:
        return influence
    (mps := _canonical(influence)).left_compress(
        max_bond=truncation.max_bond, cutoff=truncation.cutoff, cutoff_mode="rel"
    )
    mps.permute_arrays("lrp")
    arrays, lost = list(mps.arrays), max(1 - mps[-1].norm() ** 2, 0.0)
    arrays[0], arrays[-1] = arrays[0][None], arrays[-1][:, None]
    return StoredBosonInfluence(arrays, influence.operator, influence.discarded_weight + lost)
