"""The tags and index names that join an influence functional to the gates. They are public."""

import re
from collections.abc import Callable, Iterable

IF_TAG = "IF"
BOSONS = "bosons"  # in place of a flavour, for a bath of them


def step_tag(step: int) -> str:
    return f"STEP{step}"


def flavour_tag(flavour: str) -> str:
    return f"FLAVOUR_{flavour}"


def lead_tag(lead: int) -> str:
    return f"LEAD{lead}"


def line_tag(flavour: int) -> str:
    """The tag of all that belongs to this flavour of a long chain."""
    return f"LINE{flavour}"


def layer_tag(layer: int) -> str:
    """The tag of all that acts on a long chain at once."""
    return f"LAYER{layer}"


def numbered(tags: Iterable[str], kind: Callable[[int], str]) -> dict[int, str]:
    """The tags of one kind, by their rising numbers."""
    found = filter(None, map(re.compile(rf"{kind(0)[:-1]}(\d+)").fullmatch, tags))
    return dict(sorted((int(x[1]), x[0]) for x in found))


def site_tags(flavour: str, lead: int, step: int) -> tuple[str, ...]:
    return step_tag(step), flavour_tag(flavour), lead_tag(lead)


def physical_index(flavour: str, lead: int, step: int) -> str:
    return f"if_{flavour}_{lead}_{step}"


def bond_index(flavour: str, lead: int, step: int) -> str:
    """The bond that enters `step`."""
    return f"bond_{flavour}_{lead}_{step}"


def wire_index(flavour: str, step: int, layer: int) -> str:
    """The private name of the wire that enters one layer of sites."""
    return f"wire_{flavour}_{step}_{layer}"


def modes_index(step: int, layer: int) -> str:
    """The private name of the ket and bra of the oscillators, which pass beside the wires."""
    return f"modes_{step}_{layer}"
