"""What is read from a chain at one time: expectation values, density matrices and currents."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from quimb.tensor import MatrixProductState

from ..baths.influence import WIRE_PARITY, WIRE_TRACE
from ..common import Array
from ..engine.currents import Measurement, interpreted
from ..slices import signs
from ..slices.legs import bond_leg, operator_leg, wire_leg
from ..solvers.outputs.recording import ENERGY, add_heat
from ..tree.line import Line
from ..tree.state import TreeState
from .brickwork import Contact
from .operators import LocalOperator, reversal_sign
from .starts import as_mps


class Snapshot:
    """The chain with its baths traced out by `closings`. Its readings are not normalised."""

    def __init__(self, state: TreeState, closings: Mapping[str, Array], gauge: Array) -> None:
        self.inverse = np.linalg.inv(gauge)
        traces = dict.fromkeys(map(wire_leg, range(len(state.spine))), WIRE_TRACE @ self.inverse)
        self.line = Line(state, {**closings, **traces})
        self.wires = [self.inverse @ array for array in self.line.arrays]

    @cached_property
    def trace(self) -> complex:
        return complex(self.line.read({}))

    def reduced(self, flavours: Sequence[int]) -> Array:
        """The density matrix of these flavours, which come in rising order."""
        wires = self.line.read({f: self.wires[f] for f in flavours})
        return signs.from_wires(wires.ravel(), len(flavours))

    def expect(self, operator: LocalOperator) -> complex:
        """Tr(operator rho). On the wires, Jordan and Wigner's strings leave only one sign."""
        total = 0j
        for term, coefficient in operator.terms.items():
            rows = {f: np.array([x[0], x[2], x[1], x[3]]) @ self.wires[f] for f, x in term}
            total += coefficient * reversal_sign(term) * self.line.read(rows)
        return total

    def mps(self) -> MatrixProductState:
        """The density matrix with the trace one, in the convention of a start."""
        later = (x % 2 for x in self.line.links[1:])
        arrays = [x * (-1) ** np.outer(np.arange(4) % 2, odd) for x, odd in zip(self.wires, later)]
        return as_mps([arrays[0] / self.trace, *arrays[1:]])

    def _with_open(self, contact: Contact, flavour: int, leg: str, is_odd: bool) -> Array:
        """The wires of a site as (state of `leg`, position). That leg hangs on this `flavour`."""
        own = {f: self.wires[f] for f in contact.flavours}
        own[flavour] = np.einsum("wv,avxb->awxb", self.inverse, self.line.array(flavour, leg))
        for later in range(flavour + 1, contact.flavours.stop) if is_odd else ():
            own[later] = own[later] * (1 - 2 * WIRE_PARITY)[:, None]  # the leg moves past it
        found = np.moveaxis(self.line.read(own), flavour - contact.flavours[0] + 1, 0)
        return found.reshape(len(found), -1)

    def currents(self, contact: Contact, step: int, earlier: "Snapshot") -> Array:
        """The currents into one site, as (kind, lead, flavour), for the leads up to its last.

        The leads' fast modes are read from the `earlier` state, which has just left the baths.
        """
        timeline, first, probed, velocities = contact.timeline, contact.flavours[0], {}, {}
        for a, (number, bath) in enumerate(zip(contact.on_wires, timeline.on_wires)):
            if (probes := bath.influence.probes(step)) is not None:
                where = contact, first + bath.flavour, bond_leg(number), True
                slow, fast = probes.reshape(2, -1, probes.shape[-1])
                fast = fast @ earlier._with_open(*where) * self.trace / earlier.trace
                probed[bond_leg(a)] = np.vstack([slow @ self._with_open(*where), fast])
        for k, (number, bath) in enumerate(zip(contact.on_operators, timeline.on_operators)):
            if bath.influence.generator:
                opened = self._with_open(contact, first, operator_leg(number), False)
                velocities[k] = bath.influence.velocity(step)[0] @ opened
        wires = signs.to_wires(self.reduced(contact.flavours), len(contact.flavours))
        seen = Measurement(step, wires, probed, None, None, velocities)
        found = np.zeros((3, 1, timeline.leads, len(contact.flavours)))
        found[:2] = interpreted(timeline, [seen])[1]
        add_heat(timeline, found, np.array([step]))
        for bath in (x for x in timeline.attachments if not x.influence.generator):
            is_lead = bath.influence.operator is None and not bath.influence.basis
            found[0 if is_lead else ENERGY :, :, bath.lead_numbers] = np.nan
        return found[:, 0]
