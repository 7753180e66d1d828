"""From a solution on a `Hierarchy` to a `Checkpoint`, on the bonds of the baths' functionals."""

from itertools import pairwise

import numpy as np

from ...baths.influence import WIRE_PARITY
from ...common import Array
from ...engine.sweep import Checkpoint
from ...slices import signs
from ...slices.timeline import Attached
from ...tree.sectors import from_sparse
from .joint import JointEquations


def as_checkpoint(model: JointEquations, attached: Attached, cutoff: float) -> Checkpoint:
    """The steady state, less the Fock states that the bonds lack, cut at a relative `cutoff`."""
    (system, x), couplings = model.solution, model.terms.couplings
    layout, count, size = system.layout, len(attached.flavours), model.terms.size
    levels = size >> count
    states = np.repeat(np.arange(len(layout.sector)), np.diff(layout.starts))
    entries = np.concatenate([layout.entries[q] for q in layout.sector])
    position, sign = (y.ravel()[entries] for y in signs.wire_map(count, levels))
    wires, of_modes = np.divmod(position, levels**2)
    wires, values, places = signs.wire_values(count)[wires], x * sign, list[Array]()
    listed = zip(couplings.baths, attached.attachments, pairwise(model.hierarchy.firsts))
    for bath, each, (first, end) in listed:
        own = [tuple(k - first for k in y if first <= k < end) for y in model.hierarchy.states]
        place, factor = (y[states] for y in bath.on_bond(own, each.influence.generator))
        values, places = values * factor, [*places, place]
    # A site has its wire and then its bonds, which have passed the wires of all later flavours.
    sites, bonds = list(wires.T), [each.bond(0) for each in attached.influences]
    for each, bond, place in zip(attached.on_wires, bonds, places):
        passed = WIRE_PARITY[wires[:, each.flavour + 1 :]].sum(axis=1)
        values *= 1 - 2 * (passed * bond.charges[place] % 2)
        sites[each.flavour] = sites[each.flavour] * len(bond) + place
    neutral = [*np.divmod(of_modes, levels)] * (levels > 1) + places[len(bonds) :]
    shape = [levels] * 2 * (levels > 1) + [len(y.influence.start) for y in attached.on_operators]
    flavour_of, grading = [each.flavour for each in attached.on_wires], couplings.grading
    legs = grading.legs(flavour_of, bonds, levels, len(attached.on_operators))
    table = np.transpose([*neutral, *sites])[values != 0]
    state = from_sparse(grading.modulus, legs, shape, table, values[values != 0], cutoff)
    turn = model.to_flavours and model.to_flavours.sandwiches[0][0]
    return Checkpoint(attached.flavours, attached.attachments, state, turn, 0, 0, 0.0, turn)
