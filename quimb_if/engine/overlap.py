"""Two states on the same bonds, joined there, with all their wires left open."""

import numpy as np
from quimb.tensor import Tensor

from ..slices.gate import Entries
from ..tensors.symmetric import on_own_backend, to_entries
from .boundary import Boundary
from .operators import OUT
from .state import State, even_legs, loose


@on_own_backend
def overlap(boundary: Boundary, bra: State, ket: State, *, open_modes: bool = True) -> Entries:
    """The sum of conj(bra[i, bonds]) ket[j, bonds] over the bonds, for all positions i and j.

    Unless `open_modes`, the levels of the impurity's modes are summed over too.
    """
    summed, levels = ("be", ket.levels) if open_modes else ("bem", 1)
    tensors = [loose(each) for each in (*ket.spine, *ket.leaves.values())]
    for each in map(loose, (*bra.spine, *bra.leaves.values())):
        inds = [ix if ix[0] in summed else ix + OUT for ix in each.inds]
        tensors.append(Tensor(each.data.conj(), inds))
    wires = [f"w{f}" for f in range(ket.flavours)]
    legs = {ix: ket.space(ix).charges[0] for ix in wires}
    legs |= {ix: np.zeros(levels, int) for ix in even_legs(levels, 0)}
    joined = boundary.contract(tensors).transpose(*(ix + OUT for ix in reversed(legs)), *legs)
    places, values = to_entries(joined.data, [*reversed(legs.values()), *legs.values()])
    shape, (rows, columns) = list(map(len, legs.values())), np.split(places, 2)
    rows, columns = (np.ravel_multi_index(tuple(x), shape) for x in (rows[::-1], columns))
    return Entries(rows, columns, values)
