"""The problem of a steady or a periodic state, unless there plainly is none, or more than one."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...accuracy import policy
from ...accuracy.numerics import Numerics
from ...baths.base import Memo
from ...baths.placement import is_paired
from ...common import Array, Grid, checks, held_notes, one_thread, tuned
from ...impurity.liouvillian import Liouvillian
from ...impurity.model import Impurity, constant_liouvillian, with_hamiltonian
from ...impurity.operators import eigenstates, is_odd, occupations, particle_number
from ...leads.fillings import Fermi
from ...leads.lead import Lead, drives_of, is_stationary, is_switched_off, shifted
from ...tree.layout import is_wide
from . import scales
from .kondo import suits_an_mps
from .lead_list import Leads
from .preparation import Request
from .problem import Problem, merged
from .segment import Segment
from .warnings import bound_states

_PROBES, _SAME = 256, 1e-6
_MOST_STATES = 256  # of the impurity, whose master equation is a dense matrix


@one_thread()
def steady_problem(
    impurity: Impurity, leads: Leads, memo: Memo | None = None, **options: Any
) -> tuple[Request, Problem]:
    """Superconductors at a voltage are at rest if all energies are counted from it."""
    fixed = None, stationary_tol(impurity), False, memo
    asked = request = Request(impurity, leads, *fixed, **options)
    liouvillian, voltage = _at_rest(request)
    hamiltonian, jumps = liouvillian.hamiltonian, liouvillian.jumps
    if voltage:
        number = particle_number(len(hamiltonian), liouvillian.flavours)
        hamiltonian = hamiltonian - voltage * number
        leads = [shifted(x, -voltage) if isinstance(x, Lead) else x for x in request.leads.given]
        request = Request(with_hamiltonian(impurity, hamiltonian), leads, *fixed, **options)
    problem, baths = request.start, request.start.on_wires
    request.leads.require_stationary_functionals()
    if request.leads.functionals and baths:  # only their leads and their size matter here
        bonds = (mps.max_bond() or 1 for mps in request.leads.lead_functionals)
        own = replace(request.options, max_bond=max(bonds, default=request.options.max_bond))
        baths = tuple(replace(x, options=own) for x in merged(baths))
    baths = tuple(x for x in baths if problem.memo.scale(x.reservoirs))
    request.start = problem = replace(problem, baths=baths + problem.on_operators, voltage=voltage)
    liouvillian = replace(liouvillian, hamiltonian=hamiltonian)
    unknowns = check_uniqueness(problem, liouvillian)
    if problem.is_compact and (request.dt or request.sweep.truncates):
        raise ValueError(
            "This steady state is solved directly: leave out dt, max_state_bond and state_cutoff"
        )
    drives = (None,) * len(baths), tuple(x.frame for x in baths)
    grid = Grid(np.array([request.dt or np.inf]))
    segment = Segment(grid, hamiltonian[None], *drives, request.sweep, is_endless=True)
    segment = replace(segment, jumps=np.array([jumps]) if jumps else None)
    # A step that is left open is the longer of a study's two. A plain run takes a shorter one.
    segment = replace(segment, halvings=0 if request.tol or request.dt else 2 - problem.is_apart)
    problem = request.centred(segment)
    problem = replace(problem, unknowns=problem.unknowns + unknowns)
    problem = with_first_guess(problem, liouvillian, request.tol)
    if not problem.is_compact and (request.tol or not request.dt):
        segment = scales.skipping_far_states(problem, segment, problem.rho, ())
    problem = request.completed(problem, segment)
    return asked, _with_solver(problem, request)


def _with_solver(problem: Problem, request: Request) -> Problem:
    """Choose the solver. Some options say how the product of bonds, or evolving, is to work."""
    sweep, options = request.sweep, request.options
    if request.dt or request.is_rigid or sweep.truncates or sweep.dtype or sweep.backend:
        return problem
    if options.cutoff is None and options.horizon is None and suits_an_mps(problem):
        return replace(problem, is_mps=True)
    return replace(problem, is_joint=suits_a_hierarchy(problem, request.tol))


def suits_a_hierarchy(problem: Problem, tol: float | None) -> bool:
    """Whether one hierarchy for all baths is better than a bond for each.

    It is where the modes hold few quanta at a time. How few depends on its rival: the product of
    two bonds is fast and converges far, while evolving is slow, and on many flavours rough.
    """
    if problem.scales.relaxation == np.inf:
        return False  # a dark mode makes its equations singular
    most = tuned.LOAD_WIDE if is_wide(len(problem.flavours)) else tuned.LOAD_APART
    if problem.is_compact:
        if not (tol and _product_is_wasteful(problem, tol)):
            return False
        most = tuned.LOAD_COMPACT
    run = problem.run(Numerics(bond=tuned.LEAST_BOND, tol=tol))
    with held_notes():
        baths = [x.quanta(run, problem.gamma) for x in problem.baths]
    is_small = problem.segments[0].hamiltonians.shape[-1] <= _MOST_STATES
    return is_small and sum(x.load if x else np.inf for x in baths) < most


def _product_is_wasteful(problem: Problem, tol: float) -> bool:
    """It is where the flavours mix, beside baths on operators, and for a rough answer.

    But only the product resolves a slow scale, and cold leads suit it better.
    """
    found, (hamiltonian,) = problem.scales, problem.segments[0].hamiltonians
    if found.is_slow or found.unresolved or problem.levels.given.names:
        return False
    mixing = abs(np.triu(hamiltonian, 1)).max()
    is_rough = tol >= policy.WIDE_TOL or bool(problem.on_operators)
    return tuned.NEGLIGIBLE * mixing > problem.gamma or (is_rough and not found.is_cold)


def longest_run(problem: Problem) -> float:
    return tuned.LONGEST_SETTLING * tuned.HORIZON / problem.gamma


def with_first_guess(problem: Problem, liouvillian: Liouvillian, tol: float | None) -> Problem:
    """Give the problem a start, and the levels that a mode needs at the leads' temperature."""
    levels, hamiltonian = problem.levels, liouvillian.hamiltonian
    if not (liouvillian.jumps or problem.on_operators):  # which may cool it
        coldest = max(getattr(r.filling, "beta", np.inf) for r in problem.reservoirs)
        levels = levels.at_temperature(hamiltonian, coldest, tol)
    return replace(problem, rho=first_guess(problem, hamiltonian), levels=levels)


def first_guess(problem: Problem, hamiltonian: Array) -> Array:
    """A Gibbs state, in which the modes that relax slowly are already nearly right."""
    betas = (r.filling.beta for r in problem.reservoirs if isinstance(r.filling, Fermi))
    mus = scales.potentials(problem)
    beta = min(min(betas, default=0.0), 4 / max(problem.gamma, np.ptp(mus)))
    number = particle_number(len(hamiltonian), len(problem.flavours))
    energies, states = eigenstates(hamiltonian - np.mean(mus) * number)
    weights = np.exp(-beta * (energies - energies[0]))
    return (states * weights / weights.sum()) @ states.conj().T


def _at_rest(request: Request) -> tuple[Liouvillian, float]:
    """The impurity's terms, and the constant shift that all superconductors share."""
    found, leads = constant_liouvillian(request.impurity), request.leads.leads
    if found is None or request.is_sampled or not all(map(is_stationary, leads)):
        raise ValueError(
            "A driven impurity or lead has no steady state: give constants, or use "
            "periodic_state or evolve"
        )
    for bath in (x for x in request.start.baths if not (x.is_stationary or x.built)):
        name = type(bath).__name__
        raise ValueError(f"A {name} has no generator, which a steady state needs: use evolve")
    if any(map(is_switched_off, leads)):
        raise ValueError(
            "A lead has coupling=0, so there may be no unique steady state: leave it out"
        )
    shifts = {float(drives_of(lead)[1].value) for lead in leads if is_paired(lead)}
    number = particle_number(len(found.hamiltonian), found.flavours).diagonal()
    added = (np.unique((number[:, None] - number)[x != 0]) for x in found.jumps)
    has_no_phase = all(len(x) < 2 for x in added)
    has_no_phase &= request.start.conserves_number(found.hamiltonian)
    if len(shifts if has_no_phase else shifts | {0.0}) > 1:
        raise ValueError(
            "A biased junction has no stationary state: the phase across it runs, and drives an "
            "alternating current. Use evolve"
        )
    return found, 0.0 if request.leads.functionals else max(shifts, default=0.0)


def check_uniqueness(problem: Problem, liouvillian: Liouvillian) -> tuple[str, ...]:
    """Raise where there cannot be a single steady state, and list why there may not be one."""
    hamiltonian = liouvillian.hamiltonian
    if liouvillian.jumps and not problem.on_wires:
        raise ValueError("A stationary state needs at least one lead beside the jumps: use evolve")
    couplings = problem.couplings(len(hamiltonian))[[x.rate > 0 for x in problem.on_operators]]
    if problem.on_operators and not problem.on_wires:
        raise ValueError(
            "A stationary state needs a lead of fermions beside its other baths: use evolve"
        )
    _check_modes(problem, np.array([hamiltonian, *liouvillian.jumps, *couplings]))
    if any(is_odd(x, liouvillian.flavours) for x in liouvillian.jumps):
        return ()  # they relax what the leads do not, or else `diagnose` finds a dark mode
    if problem.is_paired and not scales.andreev_rate(problem):
        raise ValueError(
            "Nothing relaxes an Andreev level between superconductors alone, so there is no unique "
            "steady state: add a normal lead, give dynes=, or use evolve"
        )
    if problem.is_apart:  # `diagnose` finds what is isolated there
        return ()
    frame = next((x.frame for x in problem.on_wires), None)
    seen, flavours = frame.seen(hamiltonian) if frame else hamiltonian, range(len(problem.flavours))
    linking = replace(liouvillian, jumps=(*liouvillian.jumps, *couplings))
    offers = (problem.on_flavour(f).values() for f in flavours)
    continua = [[r for r in each if not r.band.levels()] for each in offers]
    isolated = [not problem.memo.scale(reservoirs) for reservoirs in continua]
    filled = occupations(len(flavours), len(seen))[:, isolated]
    (rows, columns) = np.nonzero(abs(seen) + sum(map(abs, linking.seen(frame).jumps)))
    changes = np.vstack([filled[rows] - filled[columns], np.zeros(sum(isolated))])
    if all(isolated) or (any(isolated) and np.linalg.matrix_rank(changes) < sum(isolated)):
        names = np.compress(isolated, problem.flavours).tolist()
        raise ValueError(
            f"There is no unique steady state: the {'dark modes nearest ' * bool(frame)}flavours "
            f"{names} have zero coupling to any continuous band, so they remember their start. "
            "Use evolve"
        )
    return tuple(
        f"There may be no unique steady state, because {reason}. Its occupation depends on the "
        "start, so this result cannot be trusted: use evolve"
        for reason in ([] if problem.is_paired else bound_states(problem, seen)[:1])
    )


def _check_modes(problem: Problem, matrices: Array) -> None:
    given = problem.levels.given
    linked = np.argwhere(matrices.any(axis=0)) >> len(problem.flavours)
    levels = np.unravel_index(linked, given.levels[::-1])[::-1] if given.names else ()
    if idle := [name for name, x in zip(given.names, levels) if (x[:, 0] == x[:, 1]).all()]:
        raise ValueError(
            f"There is no unique steady state: nothing changes the quanta of the modes {idle}, so "
            "they remember their start. Couple them, damp them by with_jumps, or use evolve"
        )


def stationary_tol(impurity: Any) -> float:
    """The default tolerance of a steady or a periodic state."""
    return policy.WIDE_TOL if len(getattr(impurity, "flavours", ())) > 3 else policy.DEFAULT_TOL


@one_thread()
def periodic_problem(
    impurity: Impurity, leads: Leads, period: float, times: Array, **options: Any
) -> tuple[Request, Problem, Grid]:
    """The request, the problem and the user's own grid, for the arguments of `periodic_state`.

    The mean of a lead's shift is moved into its reservoir, so that its phase repeats.
    """
    period = checks.positive("period", period)
    default = stationary_tol(impurity)
    request = Request(impurity, leads, None, default, t_max=period, **options)
    if request.leads.functionals or request.is_sampled:
        raise ValueError(
            "A periodic state needs Lead objects, not influence functionals or a TwoTimeLead"
        )
    if times.max(initial=0) > period * (1 + 1e-12):
        raise ValueError(f"times reaches {times.max():g}, beyond the period, {period:g}")
    if not request.start.gamma:
        raise ValueError("A periodic state needs a coupled lead of fermions: use evolve")
    if request.dt and abs(period / request.dt - round(period / request.dt)) > 1e-6:
        steps = max(round(period / request.dt), 1)
        raise ValueError(f"dt={request.dt:g} does not divide the period: use {period / steps:.12g}")
    _check_drives(request, period)
    request.is_periodic = True
    problem, grid = request.prepared(times, uneven=True)
    segment = problem.segments[0].laid(Numerics(halvings=3 * bool(request.tol)))
    if any(x and x.shift.any() for x in segment.drivings):
        baths = list(request.start.baths)
        for a, driving in ((a, x) for a, x in enumerate(segment.drivings) if x):
            means = segment.grid.widths @ driving.shift / period
            baths[a] = replace(baths[a], reservoirs=_moved(baths[a].reservoirs, means))
        request.start = replace(request.start, baths=tuple(baths))
        problem, grid = request.prepared(times, uneven=True)
    (segment,) = problem.segments
    _check_phases(segment.frames, period)
    if problem.takes_turns and segment.grid.steps % 2:
        raise ValueError("These leads act by turns, so the period needs an even number of steps dt")
    typical = scales.typical(problem, segment)
    unknowns = problem.unknowns + check_uniqueness(problem, typical)
    problem = with_first_guess(replace(problem, unknowns=unknowns), typical, request.tol)
    return request, problem, grid


def _moved(reservoirs: Any, shifts: Array) -> tuple[Any, ...]:
    return tuple(r and replace(r, shift=r.shift + x) for r, x in zip(reservoirs, shifts.tolist()))


def _check_drives(request: Request, period: float) -> None:
    cells = np.arange(_PROBES)
    times = (cells + 0.1 + cells * 0.6180339887 % 0.8) * period / _PROBES
    for name, signal in request.leads.signals(request.impurity, request.start.memo).items():
        now, later = signal(times), signal(times + period)
        change, size = abs(later - now).max(axis=1), np.ptp(now, axis=0).max()
        if change.max() > _SAME * max(size, 1 / period):
            raise ValueError(
                f"period={period:g} is no period of {name}, which differs between "
                f"t={times[change.argmax()]:.4g} and one period later: give a common period of "
                "all drives, or use evolve"
            )


def _check_phases(frames: Any, period: float) -> None:
    for frame in (x for x in frames if x and x.angles is not None):
        turns = (frame.angles[-1] - frame.angles[0]) / (2 * np.pi)
        if abs(turns - round(turns)) > _SAME:
            raise ValueError(
                f"period={period:g} is no period of a superconductor, whose shift turns its modes "
                f"{turns:.6g} times in it: give a period in which they turn a whole number of "
                "times, such as 2 pi / shift, or count all energies from it"
            )
