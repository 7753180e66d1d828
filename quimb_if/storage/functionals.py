"""The records of influence functionals. One that has modes is stored as those, and not as sites."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

from ..baths.bosons.fock import BosonBasis
from ..baths.bosons.generator import BosonGenerator, BosonModeInfluence
from ..baths.given.functional import InfluenceFunctional, assembled, lazy_arrays, written_arrays
from ..baths.given.on_operator import StoredOperatorInfluence
from ..baths.influence import Bond, Influence, StoredInfluence, StoredSite
from ..baths.modes.fit import Modes
from ..baths.modes.fock import FockBasis
from ..baths.modes.generator import Generator
from ..baths.modes.influence import ModeInfluence
from ..baths.two_time.bath import TwoTimeInfluence
from ..common import Array, Grid
from .kind import Kind

_MODES = " ".join(f"{x}=modes.{x}" for x in ("omega", "inputs", "outputs", "hankel", "misfit"))


def _modes(record: dict[str, Any]) -> Modes:
    own = [record.pop(x.partition("=")[0]) for x in _MODES.split()]
    return replace(Modes(*own), white=record.pop("white", 0.0), reach=record.pop("reach", 0.0))


def _fermion_modes(states: Array, folded: Array | None, **record: Any) -> Generator:
    wider = None if folded is None else FockBasis.from_table(folded)
    basis = FockBasis.from_table(states)
    return Generator(modes=_modes(record), basis=basis, folded=wider, **record)


def _boson_modes(states: Array, **record: Any) -> BosonGenerator:
    return BosonGenerator(modes=_modes(record), folded=BosonBasis(states), **record)


def _on_steps(cls: type, fields: str) -> Kind:
    def build(modes: Any, steps: Array, **rest: Any) -> Any:
        return cls(generator=modes, grid=Grid(steps), **rest)

    return Kind(cls, f"modes=generator steps=grid.widths {fields}", build)


def _blocks_of(influence: StoredInfluence) -> dict[str, Any]:
    bonds = list(map(influence.bond, range(influence.steps + 1)))
    blocks = [site.matrices for site in influence.sites]
    return {"bonds": [x.sizes for x in bonds], "modulus": bonds[0].modulus, "blocks": blocks}


def _from_blocks(bonds: Any, modulus: int, blocks: Any, **rest: Any) -> StoredInfluence:
    pairs = pairwise(Bond(sizes, modulus) for sizes in bonds)
    return StoredInfluence([StoredSite(*pair, x) for pair, x in zip(pairs, blocks)], **rest)


def _mps(
    built: Influence | None, written: Any, exponent: float, frame: Any = None, **about: Any
) -> InfluenceFunctional:
    """Assemble the MPS. `written` has the arrays that quimb has changed, by step."""
    arrays = dict(enumerate(lazy_arrays(built) if built else ())) | written
    for array in written.values():
        array.flags.writeable = False
    mps = assembled([arrays[m] for m in range(len(arrays))], built=built, frame=frame, **about)
    mps.exponent = exponent
    return mps


FUNCTIONALS = {
    "fermion_modes": Kind(
        Generator,
        f"{_MODES} states=basis.table reservoirs horizon tau max_bond cutoff discarded_weight "
        "fold_rate centre boosts white=modes.white reach=modes.reach",
        _fermion_modes,
        lambda x: {"folded": x.folded and x.folded.table},
    ),
    "boson_modes": Kind(
        BosonGenerator,
        f"{_MODES} states=folded.table size reservoir horizon max_bond discarded_weight fold_rate",
        _boson_modes,
    ),
    "fermion_steps": _on_steps(ModeInfluence, "driving phases=first_phases dt_before"),
    "boson_steps": _on_steps(BosonModeInfluence, "operator dt_before"),
    "changing_modes": Kind(
        TwoTimeInfluence,
        "states=basis.table moves inputs outputs discarded_weight",
        lambda states, **rest: TwoTimeInfluence(FockBasis.from_table(states), **rest),
    ),
    "charge_blocks": Kind(
        StoredInfluence, "leads discarded_weight circuit_depth", _from_blocks, _blocks_of
    ),
    "dense_sites": Kind(StoredOperatorInfluence, "arrays operator discarded_weight"),
    "influence_functional": Kind(
        InfluenceFunctional,
        "built dt method flavours description frame",
        _mps,
        lambda mps: {"written": written_arrays(mps), "exponent": float(mps.exponent)},
    ),
}
