"""The format. A file names these kinds and their fields, and nothing else can be built from it.

A field may be added, with a default for files that lack it. Any other change needs a new version,
and readers for the old one. docs/files.md describes the records.
"""

from collections.abc import Callable
from typing import Any

from ..baths.given.functional import InfluenceFunctional
from .chains import CHAIN_PARTS, CHAINS
from .functionals import FUNCTIONALS
from .inputs import DERIVED, GIVEN
from .lattices import LATTICE_PARTS, LATTICES
from .results import PARTS, RESULTS

VERSION = 6
SCHEMA = GIVEN | DERIVED | FUNCTIONALS | PARTS | RESULTS | LATTICES | LATTICE_PARTS
SCHEMA |= CHAINS | CHAIN_PARTS
NAMES = {kind.cls: name for name, kind in SCHEMA.items()}
READERS: dict[str, Callable[..., Any]] = {name: kind.read for name, kind in SCHEMA.items()}
_WHOLE = (
    *(kind.cls for kind in (GIVEN | RESULTS | LATTICES | CHAINS).values()),
    InfluenceFunctional,
)


def is_storable(thing: Any) -> bool:
    """Whether it can be all that a file holds: one of the user's own objects, or several."""
    if isinstance(thing, dict | list | tuple):
        return all(map(is_storable, thing.values() if isinstance(thing, dict) else thing))
    return isinstance(thing, _WHOLE)
