"""The tags and index names that join an influence functional to the gates. They are public."""

IF_TAG = "IF"
BOSONS = "bosons"  # in place of a flavour, for a bath of them


def step_tag(step: int) -> str:
    return f"STEP{step}"


def flavour_tag(flavour: str) -> str:
    return f"FLAVOUR_{flavour}"


def lead_tag(lead: int) -> str:
    return f"LEAD{lead}"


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
