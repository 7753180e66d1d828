"""Cheap checks on a run's settings, which is all that a run without a tolerance has."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import scipy.linalg

from ...common.checks import Array
from ...common.convergence import warn
from ...impurity.model import addition_energies
from ...influence.bosons.generator import BosonGenerator
from ...influence.influence import Influence
from ...influence.modes.build import is_complete, warn_of_memory
from ...influence.modes.generator import Generator
from ...leads.bosons import dephasing_exponent
from ...leads.matsubara import CONTINUATION
from ...leads.weak_spots import bound_state
from ...slices.timeline import Timeline
from .setup import Setup

_LONG_TAU = 50.0  # radians of the impurity
_POOR_BOND = 0.2  # of a bath's weight, that a bond lacks
_FAIR_SHARE = 0.1  # of Gamma
_FALSE_DEPHASING = 0.05  # of a coherence, by which a bond of bosons is off
_COHERENT = 5.0  # over Gamma: for so long the leads leave a coherence alone


def bound_states(setup: Setup, hamiltonian: Array) -> list[str]:
    """Outside the band. An interaction lets them decay, by several particles at once."""
    if setup.has_bosons:  # and so do they
        return []
    single, found = 1 << np.arange(len(setup.flavours)), []
    empty = np.linalg.eigvalsh(hamiltonian[single[:, None], single]) - hamiltonian[0, 0].real
    for f in range(len(setup.flavours)):
        energies = addition_energies(hamiltonian, f, len(setup.flavours))
        if abs(energies[:, None] - empty).min(axis=1).max() < setup.gamma / 2:
            found.append(bound_state(list(setup.on_flavour(f).values()), energies))
    return list(filter(None, found))


def slow_convergence(setup: Setup, generators: Sequence[Generator]) -> list[str]:
    """Reasons why the bond converges badly."""
    reasons, last = setup.builder.lasting_memories(generators), setup.segments[-1]
    if setup.is_paired and setup.scales.unresolved:
        reasons.append("an Andreev level rings for longer than the horizon, unless it is damped")
    if not (
        all(map(is_complete, generators))
        or setup.is_turned
        or setup.has_two_times
        or last.is_endless
    ):
        reasons += bound_states(setup, last.hamiltonians[-1])
    return list(dict.fromkeys(reasons))


def is_damped(setup: Setup, generators: Sequence[Generator]) -> bool:
    """Whether each flavour has a fair share of its coupling to a bath whose memory fades."""
    builder = setup.builder
    damped = {
        bath.flavour
        for bath, generator in zip(setup.baths, generators)
        if not (is_complete(generator) or builder.lasting_memories([generator]))
        and builder.scale(generator.reservoirs) > _FAIR_SHARE * setup.gamma
    }
    return len(damped) == len(setup.flavours) and not setup.scales.unresolved


def check_plain_run(setup: Setup, timeline: Timeline) -> None:
    """Where the bond converges badly, or cannot hold the lead at all."""
    warn_of_memory(slow_convergence(setup, timeline.generators))
    if setup.is_fitted:
        warn(CONTINUATION)
    for each in filter(None, timeline.influences):
        if len(each.widest_bond) < 3 and each.discarded_weight > 1e-9:
            warn(
                f"A bond of {len(each.widest_bond)} cannot hold one exchange with the lead, so "
                "the lead is gone: raise max_bond to 16 or more, or lower cutoff"
            )
    for each in (x.influence for x in timeline.bosons):
        if check_plain_bond(each, "a bath of bosons") or not each.generator:
            continue
        time = min(setup.duration, _COHERENT / (setup.gamma or 1e-300))
        if (miss := _false_dephasing(each.generator, each.values, time)) > _FALSE_DEPHASING:
            warn(
                f"A bond of {len(each.widest_bond)} cannot hold the bosons' memory for this long: "
                f"a coherence is off by {miss:.1g} at t={time:g}. Raise max_bond, or pass tol="
            )
        elif 2 * each.generator.horizon < setup.duration < np.inf:
            warn(
                f"This run lasts {setup.duration:g} in all, but the bosons' memory was fitted only "
                f"up to {each.generator.horizon:g}: give the first run a longer horizon=, or "
                "pass tol="
            )
    for generator in timeline.generators:
        if scale := setup.builder.scale(generator.reservoirs):
            _check_modes(setup, generator, scale)


def check_plain_bond(influence: Influence, bath: str) -> bool:
    """Warn of a bond that lacks much of a bath, and say whether it does."""
    if is_poor := influence.discarded_weight > _POOR_BOND:
        warn(
            f"A bond of {len(influence.widest_bond)} lacks {influence.discarded_weight:.0%} of the "
            f"weight of {bath}: raise max_bond, or pass tol="
        )
    return is_poor


def _false_dephasing(generator: BosonGenerator, values: Array, time: float) -> float:
    """How far the bond misses pure dephasing between O's outer values, which is known exactly."""
    times, step = time * 2.0 ** np.arange(-4, 1), time / 16 * generator.matrix(*values[[0, -1]])
    flows = accumulate(times[1:], lambda x, _: x @ x, initial=scipy.linalg.expm(step))
    exact = np.exp(-(np.ptp(values) ** 2) * dephasing_exponent(generator.reservoir, times))
    return float(abs(abs(np.array([x[0, 0] for x in flows])) - exact).max())


def _check_modes(setup: Setup, generator: Generator, scale: float) -> None:
    horizon, duration = generator.horizon, setup.duration
    if len(setup.segments) > 1:
        if horizon < min(10 / scale, duration / 1.001) and not is_complete(generator):
            warn(
                f"This continuation runs to {duration:g} in all, but the leads' memory was fitted "
                f"only up to {horizon:g}: give the first run horizon={duration:g}, or pass tol="
            )
    elif horizon < 0.1 * min(duration, 1 / scale):
        warn(
            f"horizon={horizon:g} is so short that the lead has lost its memory, and with it its "
            f"effect: leave it out, or give at least {min(duration, 5 / scale):.2g}"
        )
    elif generator.tau * setup.scales.energy > _LONG_TAU and not is_complete(generator):
        warn(
            f"This influence functional was built for exchanges that last tau={generator.tau:.2g}, "
            "too long for this impurity's energies, so its bond holds the wrong states: pass the "
            "Lead itself, or build it with a much larger max_bond"
        )
