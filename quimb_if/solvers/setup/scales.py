"""The energies and times of a problem: their zero, the fastest, and the slowest."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from ...common import calibration as tuned
from ...common.checks import Array
from ...common.grid import Grid
from ...common.memory import require_memory
from ...engine.charges import Grading
from ...impurity import model
from ...impurity.frames import Frame, nambu
from ...impurity.liouvillian import Liouvillian
from ...impurity.model import addition_energies, energy_scale, transition_energies
from ...impurity.operators import is_odd, occupations, particle_number
from ...influence.modes.influence import ModeInfluence
from ...leads import energies
from ...leads.derived import Paired
from ...leads.fillings import Fermi
from ...leads.lead import Reservoir
from ...slices.timeline import Attachment
from ..stationary.model import Stationary
from .far_states import followed_states
from .segment import Segment
from .setup import Scales, Setup, merged


def zero_of_energy(setup: Setup, hamiltonians: Array) -> float:
    if setup.is_paired or setup.has_two_times or not setup.conserves_number(hamiltonians):
        return 0.0
    sample, flavours = hamiltonians[:: 1 + len(hamiltonians) // 4], range(len(setup.flavours))
    levels = np.concatenate(
        [addition_energies(h, f, len(flavours)) for h in sample for f in flavours]
    )
    return energies.zero_of_energy(setup.reservoirs, levels, setup.gamma)


def centred(setup: Setup, segment: Segment) -> Array:
    number = particle_number(segment.hamiltonians.shape[-1], len(setup.flavours))
    return segment.hamiltonians - setup.scales.centre * number


def jump_rate(setup: Setup, segment: Segment) -> float:
    """Near the vacuum of any modes: their steps are exact, however fast the high levels decay."""
    if segment.jumps is None:
        return 0.0
    return model.jump_rate(segment.jumps[..., : 2 << len(setup.flavours)])


def boson_energy(setup: Setup, segment: Segment) -> float:
    """The largest that the impurity exchanges with a bath of bosons."""
    sample, count = segment.hamiltonians[:: 1 + len(segment.hamiltonians) // 4], len(setup.flavours)
    pairs = zip(setup.bosons, setup.couplings(sample.shape[-1]))
    operators = [x / bath.size for bath, x in pairs if bath.rate]
    found = (abs(transition_energies(h, x, count)).max() for x in operators for h in sample)
    return float(max(found, default=0.0))


def _reach(setup: Setup) -> float:
    if (gamma := setup.gamma) and setup.has_two_times:
        return np.inf
    return gamma and max(gamma, energies.reach(setup.reservoirs, setup.scales.centre, gamma))


def near_energy(setup: Setup, segment: Segment) -> float:
    """The largest addition energy that is not far from the leads."""
    energy = energy_scale(matrices := centred(setup, segment), len(setup.flavours))
    if energy < tuned.FAR * setup.gamma:
        return energy
    return energy_scale(matrices, len(setup.flavours), tuned.FAR * _reach(setup)) or energy


def skipping_far_states(
    setup: Setup, segment: Segment, rho: Array, operators: Sequence[Array], longest: float = np.inf
) -> Segment:
    """Let the steps ignore the phases of far states, if nothing ever populates them.

    A drive may, if the `longest` step that it allows is not far longer than their period.
    """
    energy = energy_scale(matrices := centred(setup, segment), len(setup.flavours))
    if not 0 < tuned.FAR * setup.gamma < energy or energy * longest < tuned.SKIPPED_PHASE:
        return segment
    if segment.jumps is not None or setup.has_two_times or setup.has_bosons:
        # Nothing tells how far those reach.
        return segment
    gap = tuned.UNFOLLOWED * _reach(setup)
    return replace(segment, followed=followed_states(matrices, rho, operators, gap))


def fastest_rate(setup: Setup, segment: Segment, duration: float, *, usual: bool = False) -> float:
    """The largest energy that a step must resolve; if `usual`, apart from brief pulses."""
    shifts = [x.shift for x in segment.drivings if x]
    shifts += [x.shifts for x in segment.frames if x and x.shifts is not None]
    shift = max((abs(x).max() for x in shifts), default=0.0)
    rate = 2 * setup.gamma * max((x.strength for x in segment.drivings if x), default=1.0)
    energy = energy_scale(matrices := centred(setup, segment), len(setup.flavours))
    if segment.followed:
        # The bands' tails, aliased onto a far state, must pump little into it.
        continua = [r for r in setup.reservoirs if r.band.levels() is None]
        energy = energy_scale(
            matrices, len(setup.flavours), tuned.UNFOLLOWED * (tails := _reach(setup))
        )
        aliases = (
            setup.scales.centre
            + np.array([-8.0, 8.0]) * tails * 2 ** np.arange(0, 60, 0.5)[:, None]
        )
        pumped = duration * sum((r.gamma(aliases).sum(axis=1) for r in continua), np.zeros(1))
        rate = max(rate, tails * 2 ** (np.argmax(pumped <= 0.3) / 2))
    elif usual and len(matrices) > 1:
        typical = matrices[np.argsort(abs(matrices).sum(axis=(1, 2)))[3 * len(matrices) // 4]]
        energy = min(energy, 2 * energy_scale(typical[None], len(setup.flavours)))
    bosons = boson_energy(setup, segment), setup.boson_rate
    return max(energy + shift, rate, jump_rate(setup, segment), *bosons)


def potentials(setup: Setup) -> list[float]:
    return [r.mu for r in setup.reservoirs if isinstance(r.filling, Fermi)] or [setup.scales.centre]


def _relaxing_rate(setup: Setup, reservoir: Reservoir) -> float:
    """Gamma, as far as it reaches into a superconductor's gap."""
    rate, band = setup.builder.scale([reservoir]), reservoir.band
    if isinstance(band, Paired):
        return rate * band.dynes / (band.dynes + band.gap + rate)
    return rate if band.levels() is None else 0.0


def andreev_rate(setup: Setup) -> float:
    """How fast the leads empty a level within the gap."""
    offers = (setup.on_flavour(f).values() for f in range(len(setup.flavours)))
    return max(sum(_relaxing_rate(setup, r) for r in each) for each in offers)


def _loss(liouvillian: Liouvillian) -> float:
    """How fast the jumps damp the mode of the impurity that they damp least."""
    count = liouvillian.flavours
    modes = nambu(count, np.eye(2 * count), len(liouvillian.hamiltonian))
    damping = np.einsum("aij,bij->ab", modes.conj(), liouvillian.dissipator.adjoint(modes))
    rates = -np.linalg.eigvalsh(damping + damping.conj().T) / len(liouvillian.hamiltonian)
    return max(float(rates.min()), 0.0) if any(is_odd(x, count) for x in liouvillian.jumps) else 0.0


def diagnose(setup: Setup, horizon: float | None) -> Scales:
    """With the slowest scale, which the leads must remember. `horizon` is the user's.

    The run's end, the temperature, the bias and a splitting each cut slow dynamics off.
    """
    scales, last = setup.scales, setup.segments[-1]
    hamiltonian = last.hamiltonians[-1]
    if last.duration == np.inf:
        scales = replace(scales, relaxation=hot_relaxation_time(setup, typical(setup, last)))
    if not setup.gamma or all(r.band.levels() is not None for r in setup.reservoirs):
        return scales
    default = horizon or tuned.HORIZON / setup.gamma
    longest = default * (2 if horizon else tuned.LONGEST_HORIZON)
    if setup.is_paired:  # an Andreev level rings at any temperature
        rate, longest = andreev_rate(setup), horizon or longest
        rate += _loss(setup.liouvillian(last))
        wanted = min(setup.duration, 2 * tuned.LIFETIMES / rate if rate else np.inf)
        scales = replace(scales, horizon=min(wanted, longest), is_cold=setup.duration > default)
        return replace(scales, unresolved=wanted if wanted > 2 * longest else 0.0)
    coldest = max(getattr(r.filling, "beta", np.inf) for r in setup.reservoirs)
    if (wanted := min(setup.duration, 2 * coldest)) <= default:
        return scales
    scales, mus = replace(scales, is_cold=True), potentials(setup)
    number = particle_number(len(hamiltonian), len(setup.flavours))
    levels = np.linalg.eigvalsh(hamiltonian - np.mean(mus) * number)
    splitting = max(np.ptp(mus), levels[1] - levels[0])
    is_one_orbital = len(setup.flavours) == 2 and not (
        setup.is_apart and (setup.is_turned or setup.has_two_times)
    )
    if not is_one_orbital or splitting * default >= tuned.LIFETIMES:
        return scales
    wanted = min(
        wanted,
        tuned.LIFETIMES / max(1 / _spin_life(setup, setup.liouvillian(last)), splitting, 1e-300),
    )
    if wanted > longest:
        return replace(scales, unresolved=wanted if wanted < 1e200 else np.inf)
    # In steps, so that a scan does not pick up the probe's noise.
    stepped = default * 2 ** float(np.ceil(4 * np.log2(max(wanted / default, 1))) / 4)
    is_slow = scales.is_slow or wanted > default / 2
    return replace(scales, horizon=max(scales.horizon, stepped), is_slow=is_slow)


def typical(setup: Setup, segment: Segment) -> Liouvillian:
    """One that links all the states that a driven one does at any time."""
    found = []
    for samples in (segment.hamiltonians, *([] if segment.jumps is None else [segment.jumps])):
        moved = abs(samples - samples.mean(axis=0)).reshape(len(samples), -1)
        extremes = np.unique(moved.argmax(axis=0))
        weights = np.sqrt(np.arange(2, 2 + len(extremes)))
        found.append(np.tensordot(weights / weights.sum(), samples[extremes], 1))
    return Liouvillian(len(setup.flavours), found[0], tuple(*found[1:]))


def _on_few_levels(setup: Setup, liouvillian: Liouvillian) -> tuple[Liouvillian, Array]:
    """With the operators that bosons hang on. That is enough to tell a slow scale."""
    given, couplings = setup.ladder.given, setup.couplings(len(liouvillian.hamiltonian))
    cropped = partial(given.operators_on, given.at_most(tuned.PROBE_LEVELS))
    return liouvillian.mapped(cropped), cropped(couplings)


def _spin_life(setup: Setup, liouvillian: Liouvillian) -> float:
    """The slowest relaxation time on a small bond, which shows 1 / T_K."""
    attachments, grid = [], Grid(np.ones(1))
    for bath in (x for x in merged(setup.baths) if setup.builder.scale(x.reservoirs)):
        options = replace(bath.options, max_bond=tuned.PROBE_BOND, cutoff=None, strength=1.0)
        horizon = setup.builder.default_horizon(bath.reservoirs, options)
        options = replace(options, horizon=horizon, separate=False)
        influence = ModeInfluence(setup.builder.generator(bath.reservoirs, options), grid)
        attachments.append(Attachment(bath.flavour, 0, 0, influence, bath.frame))
    if len(attachments) < 2:
        return 1e-300
    return Stationary(
        setup.flavours, _on_few_levels(setup, liouvillian)[0], tuple(attachments), setup.builder
    ).relaxation_time()


def hot_relaxation_time(setup: Setup, liouvillian: Liouvillian) -> float:
    """Of a weak link or a dark mode, on wide and hot leads, where Lindblad's equation is exact."""
    liouvillian, couplings = _on_few_levels(setup, liouvillian)
    size = len(liouvillian.hamiltonian)
    count, plain, jumps = len(setup.flavours), Frame.plain(setup.flavours), list(liouvillian.jumps)
    rates = [setup.builder.scale(setup.on_flavour(f).values()) for f in range(count)]
    is_damped = any(r.band.levels() is None for r in setup.reservoirs)
    is_damped &= size == 2**count
    if is_damped and min(rates) > max(rates) / 2 and (setup.is_direct or not setup.is_turned):
        return 0.0
    for bath in setup.baths:
        rate = sum(_relaxing_rate(setup, r) for r in bath.leads.values())
        mode = np.sqrt(rate) * nambu(count, (bath.frame or plain).modes[bath.flavour], size)
        jumps += [mode, mode.conj().T]
    jumps += [x * np.sqrt(y.rate) / y.spread for x, y in zip(couplings, setup.bosons) if y.rate]
    grading = Grading.conserved_by(count, liouvillian.hamiltonian[None], jumps)
    charges = occupations(count, size) @ np.array(grading.weights) % grading.modulus
    ket, bra = np.nonzero(charges[:, None] == charges)
    require_memory(4.0 * len(ket) ** 2, "The search for dark modes", "Use evolve")
    matrix: Array = sum(
        left[ket[:, None], ket] * right.T[bra[:, None], bra]
        for left, right in replace(liouvillian, jumps=tuple(jumps)).sandwiches
    )
    rate = np.sort(-scipy.linalg.eigvals(matrix).real)[1]
    return 1 / rate if rate > 1e-14 * abs(matrix).max() else np.inf
