"""The bath that a user gives as a finished functional, whose steps and bond are fixed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ...impurity.frames import same_modes
from ..base import Bath, OperatorBath, Place, Run, baths_of
from ..influence import Influence, OperatorInfluence
from .functional import InfluenceFunctional, influence_of, require_real_time


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class GivenBath(Bath):
    """A bath of which nothing is known but its functional, `built`."""

    def influence(self, run: Run) -> Influence:
        return self.built

    @property
    def keeps_bond(self) -> bool:
        return False


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class GivenOperatorBath(GivenBath, OperatorBath):
    """A bath on an operator, of which nothing is known but its functional."""


@baths_of.register
def _of_built(built: Influence, place: Place) -> list[Bath]:
    """A kind that can say more of its own functionals registers their type."""
    kind = GivenBath if built.operator is None else GivenOperatorBath
    return [kind(built=built, operator=built.operator)]


@baths_of.register
def _of_functional(mps: InfluenceFunctional, place: Place) -> list[Bath]:
    if not is_on_operator(mps):
        return _by_flavour(dict.fromkeys(mps.flavours or place.flavours, mps), place)
    bath = _around(mps, place)
    return [replace(bath, entry=place.number, first_lead=place.first_lead)]


@baths_of.register(Mapping)
def _by_flavour(given: Mapping[str, InfluenceFunctional], place: Place) -> list[Bath]:
    """The baths of a dict of functionals, which must all hang on the same modes."""
    values = given.values()
    if not all(isinstance(x, InfluenceFunctional) and not is_on_operator(x) for x in values):
        place.refuse(given)
    flavours, frames = place.served(given), [mps.frame for mps in given.values()]
    if any(frames):
        if not same_modes(frames) or any(name not in mps.flavours for name, mps in given.items()):
            raise ValueError(
                f"leads[{place.number}] mixes influence functionals that hang on different modes: "
                "keep each under the name that it was built for, and each lead in its own entry"
            )
        if missing := set(frames[0].flavours) - set(place.flavours):
            raise ValueError(
                f"leads[{place.number}] couples to {sorted(missing)}, which the impurity lacks"
            )
    own: dict[str, Any] = {"entry": place.entry, "first_lead": place.first_lead}
    own["frame"] = frames[0] and frames[0].within(place.flavours)
    made = {key: _around(mps, place) for key, mps in {id(x): x for x in given.values()}.items()}
    return [replace(made[id(mps)], flavour=f, **own) for f, mps in zip(flavours, given.values())]


def _around(mps: InfluenceFunctional, place: Place) -> Bath:
    require_real_time(mps, "This call")
    built = mps.built if place.as_built and mps.built else influence_of(mps)
    return baths_of(built, place)[0]


def is_on_operator(mps: InfluenceFunctional) -> bool:
    return isinstance(mps.built, OperatorInfluence)
