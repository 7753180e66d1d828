"""The records of lattices, of their solutions, and of a loop that is under way."""

from ..lattice.bands import Bethe, Listed, Periodic
from ..lattice.lattices import Lattice
from ..lattice.loop import Loop
from ..lattice.model import Model
from ..lattice.result import LatticeState
from .kind import Kind

LATTICES = {
    "lattice": Kind(Lattice, "bands=_bands levels=_levels"),
    "lattice_state": Kind(
        LatticeState, "mu states error history settings model=_model sigma=_sigma"
    ),
    "lattice_loop": Kind(
        Loop, "model sigma mu is_gapped rough inputs outputs defect missing studied history"
    ),
}
LATTICE_PARTS = {
    "periodic_bands": Kind(Periodic, "vectors hoppings points"),
    "bethe_bands": Kind(Bethe, "vectors hoppings points"),
    "listed_bands": Kind(Listed, "hk weights"),
    "lattice_model": Kind(Model, "lattice impurity beta filling mu order"),
}
