"""Finding where a network's Klein string has only one possible value.

A network always carries the string, since the user may add a gate that mixes flavours. Where
none does, the string is fixed while the functionals act, and dropping it halves the state.
"""

import re

import numpy as np
from quimb.tensor import Tensor, TensorNetwork, tensor_contract

_BESIDE_SITES = re.compile(r"string(\d+)_([1-9]\d*)")
_LARGEST_REGION = 16


def fixed_string_values(tn: TensorNetwork) -> dict[str, int]:
    """The string's indices that the zeros of the gates before them confine to one value."""
    places = {ix: (int(m[1]), int(m[2])) for ix in tn.ind_map if (m := _BESIDE_SITES.fullmatch(ix))}
    fixed: dict[str, int] = {}
    for index in sorted(places, key=places.__getitem__):
        # A sign tensor ends with its input. The wrong owner would give a true but weaker answer.
        owners = [tn.tensor_map[tid] for tid in tn.ind_map[index]]
        earlier = min(owners, key=lambda tensor: tensor.inds[-1] == index)
        region = _region(tn, earlier, places)
        if region is None or any(tensor.backend != "numpy" for tensor in region):
            continue
        patterns = [Tensor(1.0 * (t.data != 0), t.inds).isel(fixed) for t in region]
        possible = np.flatnonzero(tensor_contract(*patterns, output_inds=[index]).data)
        if len(possible) == 1:
            fixed[index] = int(possible[0])
    return fixed


def _region(
    tn: TensorNetwork, seed: Tensor, places: dict[str, tuple[int, int]]
) -> list[Tensor] | None:
    """The tensors between two layers of sites; None if edits have made them too many."""
    region = [seed]
    for tensor in region:
        for index in tensor.inds:
            if index not in places and not index.startswith("wire_"):
                others = (tn.tensor_map[tid] for tid in tn.ind_map[index])
                region += [other for other in others if all(other is not t for t in region)]
        if len(region) > _LARGEST_REGION:
            return None
    return region
