"""From what a sweep reads off its state, to density matrices and currents, many times at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..common import Array
from ..impurity.operators import without_modes
from ..slices import signs
from ..slices.gate import Gate
from ..slices.legs import bond_leg
from ..slices.timeline import Timeline


class Measurement(NamedTuple):
    """The wires with all bonds closed, and for each attachment with each of its probes."""

    step: int
    wires: Array
    probed: dict[str, Array]
    pending: Gate | None
    to_flavours: Gate | None
    velocities: dict[int, Array]  # the wires under dX/dt, for the baths on operators that have one


def _after(flavours: int, gates: Sequence[Gate | None], wires: Array) -> Array:
    matrices = signs.from_wires(wires, flavours)
    if all(gate is gates[0] for gate in gates):
        return gates[0](matrices) if gates[0] else matrices
    return np.array([gate(x) if gate else x for gate, x in zip(gates, matrices)])


def _white_probes(white: Array, strengths: Array, carriers: Array, rho: Array) -> Array:
    """What the Lindblad term of each endless band adds to its probe, as (time, lead, ket, bra)."""
    d = carriers[:, 1].sum(axis=1).conj().mT  # the mode that the band hangs on
    exchanged = np.stack([-d @ rho, rho @ d], axis=1) / 2
    return np.einsum("tl,lx,txij->tlij", strengths, white, exchanged)


def interpreted(timeline: Timeline, measurements: Sequence[Measurement]) -> tuple[Array, Array]:
    """rho, and the currents as (particle or energy, time, lead, flavour). Neither is normalised.

    Slow modes are read after the half step that is pending, and fast ones before it. A current is
    zero where its functional has no probe.
    """
    listed, wires, probed, pending, to_flavours, velocities = zip(*measurements)
    flavours = len(timeline.flavours)
    steps, rho = np.array(listed), _after(flavours, pending, np.array(wires))
    currents = np.zeros((2, len(steps), timeline.leads, flavours))
    for k in velocities[0]:  # such a bath loses the energy <O dX/dt>, in even shares by flavour
        bath = timeline.on_operators[k]
        moved = _after(flavours, pending, np.array([x[k] for x in velocities]))
        operator, factors = bath.influence.operator, [bath.influence.velocity(m)[1] for m in listed]
        moved += np.reshape(factors, (-1, 1, 1)) * (operator @ rho)
        loss = np.einsum("ij,tji->t", operator, moved).real
        currents[1, :, bath.first_lead] = loss[:, None] / flavours
    for leg, each in ((bond_leg(a), x) for a, x in enumerate(timeline.on_wires)):
        if leg not in probed[0]:
            continue
        frame, influence = each.frame or timeline.plain_frame, each.influence
        rows = np.array([x[leg] for x in probed])
        rows = rows.reshape(len(steps), 2, -1, influence.leads, rows.shape[-1])
        factors, shifts = influence.probe_factors(steps)
        rows[:, :, 1] += shifts[:, None, :, None] * rows[:, :, 0]
        rows *= factors[:, :, None, :, None]
        for is_fast, gates in enumerate((pending, to_flavours)):
            moments = np.maximum(2 * steps - is_fast, 0)[: 1 if frame.angles is None else None]
            carriers = np.array([frame.carriers(each.flavour, moment) for moment in moments])
            if rows.shape[2] > 2:  # the part that leads across swaps the signs of the holes
                carriers = np.concatenate([carriers, 1j * carriers[:, ::-1]], axis=1)
            moved = without_modes(_after(flavours, gates, rows[:, is_fast]), flavours)
            generator = influence.generator
            if generator and not is_fast and np.any(white := generator.modes.white):
                own = without_modes(rho, flavours)
                moved[:, 0] += _white_probes(white, abs(factors[:, 0]) ** 2, carriers, own)
            flows = np.einsum("tklij,tkfji->ktlf", moved, carriers).real
            currents[:, :, each.lead_numbers] += 2 * flows.reshape(-1, 2, *flows.shape[1:]).sum(0)
    return rho, currents
