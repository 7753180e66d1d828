"""The energies and times of a problem: their zero, the fastest, and the slowest."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from ...baths.modes.bath import built_generator, default_horizon
from ...baths.modes.influence import ModeInfluence
from ...common import Array, Grid, require_memory, tuned
from ...impurity.frames import Frame, nambu
from ...impurity.liouvillian import Liouvillian
from ...impurity.model import energy_scale
from ...impurity.operators import is_odd, occupations, particle_number
from ...leads import energies
from ...leads.derived import Paired
from ...leads.fillings import Fermi
from ...leads.lead import Reservoir
from ...slices.legs import Grading
from ...slices.timeline import Attachment
from ..stationary.product import ProductEquations
from .problem import Problem, Scales, merged
from .segment import Segment, followed_states


def zero_of_energy(problem: Problem, hamiltonians: Array) -> float:
    if problem.is_paired or not problem.knows_bands or not problem.conserves_number(hamiltonians):
        return 0.0
    levels = problem.addition_energies(hamiltonians[:: 1 + len(hamiltonians) // 4])
    return energies.zero_of_energy(problem.reservoirs, levels, problem.gamma)


def _reach(problem: Problem) -> float:
    if (gamma := problem.gamma) and not problem.knows_bands:
        return np.inf
    return gamma and max(gamma, energies.reach(problem.reservoirs, problem.scales.centre, gamma))


def near_energy(problem: Problem, segment: Segment) -> float:
    """The largest addition energy that is not far from the leads."""
    if (energy := problem.energy_in(segment)) < tuned.FAR * problem.gamma:
        return energy
    return problem.energy_in(segment, tuned.FAR * _reach(problem)) or energy


def skipping_far_states(
    problem: Problem,
    segment: Segment,
    rho: Array,
    operators: Sequence[Array],
    longest: float = np.inf,
) -> Segment:
    """Let the steps ignore the phases of far states, if nothing ever populates them.

    A drive may, if the `longest` step that it allows is not far longer than their period.
    """
    energy = energy_scale(matrices := problem.centred(segment), len(problem.flavours))
    if not 0 < tuned.FAR * problem.gamma < energy or energy * longest < tuned.SKIPPED_PHASE:
        return segment
    if segment.jumps is not None or problem.has_neutral_legs or not problem.knows_bands:
        # Nothing tells how far those reach.
        return segment
    gap = tuned.UNFOLLOWED * _reach(problem)
    return replace(segment, followed=followed_states(matrices, rho, operators, gap))


def fastest_rate(
    problem: Problem, segment: Segment, duration: float, *, usual: bool = False
) -> float:
    """The largest energy that a step must resolve; if `usual`, apart from brief pulses."""
    shifts = [x.shift for x in segment.drivings if x]
    shifts += [x.shifts for x in segment.frames if x and x.shifts is not None]
    shift = max((abs(x).max() for x in shifts), default=0.0)
    rate = 2 * problem.gamma * max((x.strength for x in segment.drivings if x), default=1.0)
    energy = problem.energy_in(segment)
    if segment.followed:
        # The bands' tails, aliased onto a far state, must pump little into it.
        continua = [r for r in problem.reservoirs if r.band.levels() is None]
        tails = _reach(problem)
        energy = problem.energy_in(segment, tuned.UNFOLLOWED * tails)
        octaves = 2 ** np.arange(0, 60, 0.5)[:, None]
        aliases = problem.scales.centre + np.array([-8.0, 8.0]) * tails * octaves
        pumped = duration * sum((r.gamma(aliases).sum(axis=1) for r in continua), np.zeros(1))
        rate = max(rate, tails * 2 ** (np.argmax(pumped <= 0.3) / 2))
    elif usual and len(matrices := problem.centred(segment)) > 1:
        sizes = abs(matrices).reshape(len(matrices), -1).sum(axis=1)
        typical = segment.hamiltonians[np.argsort(sizes)[3 * len(matrices) // 4]]
        energy = min(energy, 2 * problem.energy_in(replace(segment, hamiltonians=typical[None])))
    bosons = problem.exchanged_energy(segment), problem.operator_rate
    return max(energy + shift, rate, problem.jump_rate(segment), *bosons)


def potentials(problem: Problem) -> list[float]:
    found = [r.mu for r in problem.reservoirs if isinstance(r.filling, Fermi)]
    return found or [problem.scales.centre]


def _relaxing_rate(problem: Problem, reservoir: Reservoir) -> float:
    """Gamma, as far as it reaches into a superconductor's gap."""
    rate, band = problem.memo.scale([reservoir]), reservoir.band
    if isinstance(band, Paired):
        return rate * band.dynes / (band.dynes + band.gap + rate)
    return rate if band.levels() is None else 0.0


def andreev_rate(problem: Problem) -> float:
    """How fast the leads empty a level within the gap."""
    offers = (problem.on_flavour(f).values() for f in range(len(problem.flavours)))
    return max(sum(_relaxing_rate(problem, r) for r in each) for each in offers)


def _loss(liouvillian: Liouvillian) -> float:
    """How fast the jumps damp the mode of the impurity that they damp least."""
    count = liouvillian.flavours
    modes = nambu(count, np.eye(2 * count), len(liouvillian.hamiltonian))
    damping = np.einsum("aij,bij->ab", modes.conj(), liouvillian.dissipator.adjoint(modes))
    rates = -np.linalg.eigvalsh(damping + damping.conj().T) / len(liouvillian.hamiltonian)
    return max(float(rates.min()), 0.0) if any(is_odd(x, count) for x in liouvillian.jumps) else 0.0


def diagnose(problem: Problem, horizon: float | None) -> Scales:
    """Find the slowest scale, which the leads must remember. `horizon` is the user's.

    The run's end, the temperature, the bias and a splitting each cut slow dynamics off.
    """
    scales, last = problem.scales, problem.segments[-1]
    hamiltonian = last.hamiltonians[-1]
    if last.duration == np.inf:
        scales = replace(scales, relaxation=hot_relaxation_time(problem, typical(problem, last)))
    if not problem.gamma or all(r.band.levels() is not None for r in problem.reservoirs):
        return scales
    default = horizon or tuned.HORIZON / problem.gamma
    longest = default * (2 if horizon else tuned.LONGEST_HORIZON)
    if problem.is_paired:  # an Andreev level rings at any temperature
        rate, longest = andreev_rate(problem), horizon or longest
        rate += _loss(problem.liouvillian(last))
        wanted = min(problem.duration, 2 * tuned.LIFETIMES / rate if rate else np.inf)
        scales = replace(scales, horizon=min(wanted, longest), is_cold=problem.duration > default)
        return replace(scales, unresolved=wanted if wanted > 2 * longest else 0.0)
    coldest = max(getattr(r.filling, "beta", np.inf) for r in problem.reservoirs)
    if (wanted := min(problem.duration, 2 * coldest)) <= default:
        return scales
    scales, mus = replace(scales, is_cold=True), potentials(problem)
    number = particle_number(len(hamiltonian), len(problem.flavours))
    levels = np.linalg.eigvalsh(hamiltonian - np.mean(mus) * number)
    splitting = max(np.ptp(mus), levels[1] - levels[0])
    can_merge = not problem.is_apart or (problem.knows_bands and not problem.is_turned)
    is_one_orbital = len(problem.flavours) == 2 and can_merge
    if not is_one_orbital or splitting * default >= tuned.LIFETIMES:
        return scales
    slowest = max(1 / _spin_life(problem, problem.liouvillian(last)), splitting, 1e-300)
    wanted = min(wanted, tuned.LIFETIMES / slowest)
    if wanted > longest:
        return replace(scales, unresolved=wanted if wanted < 1e200 else np.inf)
    # In steps, so that a scan does not pick up the probe's noise.
    stepped = default * 2 ** float(np.ceil(4 * np.log2(max(wanted / default, 1))) / 4)
    is_slow = scales.is_slow or wanted > default / 2
    return replace(scales, horizon=max(scales.horizon, stepped), is_slow=is_slow)


def typical(problem: Problem, segment: Segment) -> Liouvillian:
    """A constant Liouvillian that links all the states that a driven one does at any time."""
    found = []
    for samples in (segment.hamiltonians, *([] if segment.jumps is None else [segment.jumps])):
        moved = abs(samples - samples.mean(axis=0)).reshape(len(samples), -1)
        extremes = np.unique(moved.argmax(axis=0))
        weights = np.sqrt(np.arange(2, 2 + len(extremes)))
        found.append(np.tensordot(weights / weights.sum(), samples[extremes], 1))
    return Liouvillian(len(problem.flavours), found[0], tuple(*found[1:]))


def _on_few_levels(problem: Problem, liouvillian: Liouvillian) -> tuple[Liouvillian, Array]:
    """The Liouvillian and the baths' operators on few levels, enough to tell a slow scale."""
    given, couplings = problem.levels.given, problem.couplings(len(liouvillian.hamiltonian))
    cropped = partial(given.operators_on, given.at_most(tuned.PROBE_LEVELS))
    return liouvillian.mapped(cropped), cropped(couplings)


def _spin_life(problem: Problem, liouvillian: Liouvillian) -> float:
    """The slowest relaxation time on a small bond, which shows 1 / T_K."""
    attachments, grid = [], Grid(np.ones(1))
    for bath in (x for x in merged(problem.on_wires) if problem.memo.scale(x.reservoirs)):
        options = replace(bath.options, max_bond=tuned.PROBE_BOND, cutoff=None, strength=1.0)
        horizon = default_horizon(problem.memo, bath.reservoirs, options)
        options = replace(options, horizon=horizon, separate=False)
        influence = ModeInfluence(built_generator(problem.memo, bath.reservoirs, options), grid)
        attachments.append(Attachment(bath.flavour, 0, 0, influence, bath.frame))
    if len(attachments) < 2:
        return 1e-300
    cropped = _on_few_levels(problem, liouvillian)[0]
    return ProductEquations(
        problem.flavours, cropped, tuple(attachments), problem.memo
    ).relaxation_time()


def hot_relaxation_time(problem: Problem, liouvillian: Liouvillian) -> float:
    """The life of a weak link or a dark mode on wide, hot leads, by Lindblad's equation."""
    liouvillian, couplings = _on_few_levels(problem, liouvillian)
    size, count = len(liouvillian.hamiltonian), len(problem.flavours)
    plain, jumps = Frame.plain(problem.flavours), list(liouvillian.jumps)
    rates = [problem.memo.scale(problem.on_flavour(f).values()) for f in range(count)]
    is_damped = any(r.band.levels() is None for r in problem.reservoirs)
    is_damped &= size == 2**count
    if is_damped and min(rates) > max(rates) / 2 and (problem.is_compact or not problem.is_turned):
        return 0.0
    for bath in problem.on_wires:
        rate = sum(_relaxing_rate(problem, r) for r in bath.leads.values())
        mode = np.sqrt(rate) * nambu(count, (bath.frame or plain).modes[bath.flavour], size)
        jumps += [mode, mode.conj().T]
    pairs = zip(couplings, problem.on_operators)
    jumps += [x * np.sqrt(y.rate) / y.spread for x, y in pairs if y.rate]
    grading = Grading.conserved_by(count, liouvillian.hamiltonian[None], jumps)
    charges = occupations(count, size) @ np.array(grading.weights) % grading.modulus
    ket, bra = np.nonzero(charges[:, None] == charges)
    require_memory(4.0 * len(ket) ** 2, "The search for dark modes", "Use evolve")
    sides = replace(liouvillian, jumps=tuple(jumps)).sandwiches
    matrix: Array = sum(x[ket[:, None], ket] * y.T[bra[:, None], bra] for x, y in sides)
    rate = np.sort(-scipy.linalg.eigvals(matrix).real)[1]
    return 1 / rate if rate > 1e-14 * abs(matrix).max() else np.inf
