"""Reading format 5, whose records were the classes of its time."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

from ..accuracy.numerics import Numerics
from ..baths.base import Bath
from ..baths.bosons.bath import AXIS, BosonModes
from ..baths.bosons.fock import BosonBasis
from ..baths.bosons.generator import BosonGenerator, BosonModeInfluence
from ..baths.bosons.imaginary import ThermalBosons
from ..baths.given.on_operator import StoredOperatorInfluence
from ..baths.influence import Bond, StoredInfluence, StoredSite
from ..baths.modes.bath import ModeBath
from ..baths.modes.fit import Modes
from ..baths.modes.fock import FockBasis
from ..baths.modes.generator import Generator
from ..baths.modes.influence import ModeInfluence
from ..baths.options import BuildOptions
from ..baths.two_time.bath import TwoTimeBath, TwoTimeInfluence
from ..common import Grid, Note
from ..engine.sweep import Checkpoint
from ..impurity.oscillators import Oscillators
from ..results.equilibrium import Equilibrium
from ..results.evolution import PeriodicState, Result
from ..results.steady import SteadyState
from ..slices.legs import MODE_LEGS, Grading, bond_leg
from ..slices.timeline import Attachment
from ..solvers.setup.levels import LevelsAxis, ModeLevels
from ..solvers.setup.problem import Problem
from ..solvers.setup.segment import Segment
from ..tree.state import TreeState
from ..tree.tensors import stem
from .results import stored_circle
from .schema import READERS

_BOND, _BOSON_BOND = 128, 48  # which an equilibrium without a tolerance took by default


def tree_state(
    grading: Grading, flavour_of: Any, bonds: Any, spine: Any, leaves: Any, centre_is_first: bool
) -> TreeState:
    """The names of its indices told what they were."""
    first, stems = spine[0], {f"r{a}": stem(bond_leg(a)) for a in leaves}
    levels = first.ind_size(MODE_LEGS[0]) if MODE_LEGS[0] in first.inds else 1
    legs = grading.legs(flavour_of, bonds, levels, sum(ix[0] == "e" for ix in first.inds))
    spine = tuple(x.reindex(stems) for x in spine)
    leaves = {bond_leg(a): x.reindex(stems) for a, x in leaves.items()}
    return TreeState(grading.modulus, legs, spine, leaves, 0 if centre_is_first else len(spine) - 1)


def _bath(two_time: Any = None, **own: Any) -> Bath:
    return ModeBath(**own) if two_time is None else TwoTimeBath(lead=two_time, **own)


def _bosons(lead: int, flavours: int, **own: Any) -> Bath:
    return BosonModes(first_lead=lead, near=2**flavours, **own)


def _problem(baths: Any, bosons: Any = (), ladder: Any = None, **own: Any) -> Problem:
    return Problem(baths=(*baths, *bosons), levels=ladder or ModeLevels(), **own)


def _numerics(boson_doublings: int = 0, more_levels: int = 0, **own: Any) -> Numerics:
    return Numerics(**own).moved(AXIS, boson_doublings).moved(LevelsAxis.name, more_levels)


def _thermal(
    largest_bond: Any, options: Any, bosons: Any = (), ladder: Any = None, **own: Any
) -> Problem:
    shared = {"beta": own["beta"], "options": BuildOptions(max_bond=largest_bond or _BOSON_BOND)}
    baths = []
    for k, x, y, rate in map(itemgetter("lead", "operator", "bath", "rate"), bosons):
        place = {"entry": k, "first_lead": k, "operator": x}
        baths.append(ThermalBosons(spectrum=y, dephasing=rate, **place, **shared))
    levels, bond = ladder or ModeLevels(), largest_bond or _BOND
    own |= {"cap": largest_bond, "max_bond": bond, "sweep": options}
    return stored_circle(baths=tuple(baths), oscillators=levels, **own)


def old_result(cls: type, setup: Any, numerics: Any, **own: Any) -> Any:
    """A result that had come from format 1 had no numerics, since it could not be refined."""
    hidden = {f"_{name}": own.pop(name) for name in ("currents", "end") if name in own}
    return cls(_problem=setup, _numerics=numerics or Numerics(), **hidden, **own)


READERS_5: dict[str, Callable[..., Any]] = READERS | {
    "grid": Grid,
    "bond": Bond,
    "modes": Modes,
    "fock_basis": FockBasis.from_table,
    "generator": Generator,
    "mode_influence": lambda first_phases, **own: ModeInfluence(phases=first_phases, **own),
    "two_time_influence": TwoTimeInfluence,
    "site": StoredSite,
    "stored_influence": StoredInfluence,
    "boson_basis": BosonBasis,
    "boson_generator": BosonGenerator,
    "boson_influence": BosonModeInfluence,
    "stored_boson_influence": StoredOperatorInfluence,
    "attachment": Attachment,
    "boson_attachment": lambda entry, lead, influence: Attachment(0, entry, lead, influence),
    "grading": Grading,
    "state": tree_state,
    "note": Note,
    "checkpoint": lambda attachments, bosons=(), **own: Checkpoint(
        attachments=(*attachments, *bosons), **own
    ),
    "build_options": BuildOptions,
    "bath": _bath,
    "bosons": _bosons,
    "oscillators": Oscillators,
    "ladder": ModeLevels,
    "segment": Segment,
    "setup": _problem,
    "numerics": _numerics,
    "thermal_bosons": dict,
    "thermal": _thermal,
    "result": partial(old_result, Result),
    "periodic_state": partial(old_result, PeriodicState),
    "steady_state": partial(old_result, SteadyState),
    "equilibrium": partial(old_result, Equilibrium),
}
