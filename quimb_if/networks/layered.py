"""Contracting the network of a long chain layer by layer, as a matrix product state."""

from typing import Any

from quimb.tensor import TensorNetwork, tensor_network_1d_compress

from ..baths import names
from ..common import counted
from ..tensors.paths import Paths
from ..tensors.symmetric import on_own_backend
from ..tree.layout import SweepOptions
from .recognition import ForeignNetwork

_CUTOFF = 1e-7  # no study measures it, so it is far below what a step or a lead's bond leaves


def is_layered(tn: TensorNetwork) -> bool:
    return names.line_tag(0) in tn.tag_map


@on_own_backend
def layered(tn: TensorNetwork, options: SweepOptions) -> Any:
    """Absorb one layer after another, and let quimb compress the lines after each."""
    numbered = (names.numbered(tn.tag_map, x) for x in (names.line_tag, names.layer_tag))
    lines, layers = (list(x.values()) for x in numbered)
    if any(tn.select(tags, "any").num_tensors < tn.num_tensors for tags in (lines, layers)):
        raise ForeignNetwork("a tensor lacks the tag of its line or of its layer")
    cutoff = _CUTOFF if options.state_cutoff is None else options.state_cutoff
    cut: dict[str, Any] = {
        "max_bond": options.max_state_bond,
        "cutoff": cutoff,
        "cutoff_mode": "rel",
    }
    cut["optimize"] = paths = Paths(options.optimize)
    state = TensorNetwork()
    for layer in counted(layers[:-1], "contract", len(layers) - 1):
        state.add(tn.select(layer).copy(), check_collisions=False)
        state = tensor_network_1d_compress(state, method="zipup", site_tags=lines, **cut)
        state.drop_tags([tag for tag in state.tag_map if tag not in lines])
    state.add(tn.select(layers[-1]), check_collisions=False)
    state.exponent += tn.exponent
    return state.contract(output_inds=tn.outer_inds(), optimize=paths)
