"""Two states on the same bonds, joined there, with all their wires left open."""

import numpy as np
from quimb.tensor import Tensor

from ..slices.gate import Entries
from ..tensors.symmetric import on_own_backend, to_entries
from .boundary import Boundary
from .operators import OUT
from .state import State, loose


@on_own_backend
def overlap(boundary: Boundary, bra: State, ket: State) -> Entries:
    """The sum of conj(bra[i, bonds]) ket[j, bonds] over the bonds, for all wires i and j."""
    tensors = [loose(each) for each in (*ket.spine, *ket.leaves.values())]
    for each in map(loose, (*bra.spine, *bra.leaves.values())):
        inds = [ix if ix[0] == "b" else ix + OUT for ix in each.inds]
        tensors.append(Tensor(each.data.conj(), inds))
    wires = [f"w{f}" for f in range(ket.flavours)]
    joined = boundary.contract(tensors).transpose(*(ix + OUT for ix in wires[::-1]), *wires)
    legs = [ket.space(ix).charges[0] for ix in wires]
    places, values = to_entries(joined.data, [*legs[::-1], *legs])
    digits = 4 ** np.arange(len(wires))
    return Entries(digits @ places[: len(wires)], digits[::-1] @ places[len(wires) :], values)
