"""Matsubara matrices in a lead: which flavours each serves, and its channels in real time."""

from typing import Any

from ..common import Array, checks
from .matsubara import Matsubara


def is_matrix(band: object) -> bool:
    return isinstance(band, Matsubara) and band._size > 1


def renamed_scalars(band: Any, flavours: Any) -> tuple[Any, Any]:
    """Rewrite `band` and `flavours` of a `Lead` as scalars, if all its matrices have one row."""
    bands = list(band.values()) if isinstance(band, dict) else [band]
    is_listed = isinstance(flavours, list | tuple)
    is_rows = is_listed and all(isinstance(x, list | tuple) and len(x) == 1 for x in flavours)
    if not is_rows or not flavours or any(map(is_matrix, bands)):
        return band, flavours
    names = checks.flavour_names([name for (name,) in flavours])
    if isinstance(band, dict) and len(names) != len(bands):
        raise ValueError(f"flavours lists {len(names)} blocks, but band has {len(bands)}")
    return dict(zip(names, bands)) if isinstance(band, dict) else band, names


def matrix_blocks(band: Any, flavours: Any) -> dict[tuple[str, ...], Matsubara]:
    """The flavours that each matrix serves, from the arguments of a `Lead`; or nothing."""
    bands = list(band.values()) if isinstance(band, dict) else [band]
    if not any(map(is_matrix, bands)):
        return {}
    blocks = list(flavours or (band if isinstance(band, dict) else ()))
    if not isinstance(band, dict):
        blocks = [blocks] if all(isinstance(name, str) for name in blocks) else blocks
        bands *= len(blocks)
    sizes = [getattr(each, "_size", 0) for each in bands]
    if sizes != [1 if isinstance(block, str) else len(block) for block in blocks]:
        raise ValueError(
            f"flavours must name the rows of each Matsubara matrix, of the sizes {sizes}, as in "
            f"flavours=[('a_up', 'b_up'), ('a_down', 'b_down')]; got {flavours!r}"
        )
    blocks = list(map(checks.flavour_names, blocks))
    checks.flavour_names([name for block in blocks for name in block])
    return dict(zip(blocks, bands))


def channels_of(band: Matsubara) -> list[tuple[Matsubara, Array]]:
    """A scalar band for each of a few constant projectors, as real time needs a matrix."""
    if any(space.shape[1] > 1 for space in band._spaces):
        raise ValueError(
            "No constant rotation makes this Matsubara matrix diagonal, so only equilibrium takes "
            "it. For real time give its channels as Lead(band, couples_to=...)"
        )
    return [(band._on(x), x @ x.conj().T) for x in band._spaces]
