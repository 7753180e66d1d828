"""The problem of a steady state, unless it is plain that there is none, or more than one."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...accuracy import policy
from ...baths.placement import is_paired
from ...common import Array, Grid, one_thread, tuned
from ...impurity.liouvillian import Liouvillian
from ...impurity.model import Impurity, constant_liouvillian, with_hamiltonian
from ...impurity.operators import eigenstates, is_odd, occupations, particle_number
from ...leads.fillings import Fermi
from ...leads.lead import Lead, drives_of, is_stationary, is_switched_off, shifted
from . import scales
from .lead_list import Leads
from .preparation import Request
from .problem import Problem, merged
from .segment import Segment
from .warnings import bound_states


@one_thread()
def steady_problem(impurity: Impurity, leads: Leads, **options: Any) -> tuple[Request, Problem]:
    """Superconductors at a voltage are at rest if all energies are counted from it."""
    default = stationary_tol(impurity)
    asked = request = Request(impurity, leads, None, default, **options)
    liouvillian, voltage = _at_rest(request)
    hamiltonian, jumps = liouvillian.hamiltonian, liouvillian.jumps
    if voltage:
        hamiltonian = hamiltonian - voltage * particle_number(
            len(hamiltonian), liouvillian.flavours
        )
        leads = [shifted(x, -voltage) if isinstance(x, Lead) else x for x in request.leads.given]
        request = Request(with_hamiltonian(impurity, hamiltonian), leads, None, default, **options)
    problem, baths = request.start, request.start.on_wires
    request.leads.require_stationary_functionals()
    if request.leads.functionals and baths:  # only their leads and their size matter here
        bonds = (mps.max_bond() or 1 for mps in request.leads.lead_functionals)
        own = replace(request.options, max_bond=max(bonds, default=request.options.max_bond))
        baths = tuple(replace(x, options=own) for x in merged(baths))
    baths = tuple(x for x in baths if problem.memo.scale(x.reservoirs))
    request.start = problem = replace(problem, baths=baths + problem.on_operators, voltage=voltage)
    unknowns = check_uniqueness(
        problem, liouvillian := replace(liouvillian, hamiltonian=hamiltonian)
    )
    if problem.is_direct and (request.dt or request.sweep.truncates):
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
    problem = with_first_guess(
        replace(problem, unknowns=problem.unknowns + unknowns), liouvillian, request.tol
    )
    if not problem.is_direct and (request.tol or not request.dt):
        segment = scales.skipping_far_states(problem, segment, problem.rho, ())
    return asked, request.completed(problem, segment)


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
        raise ValueError(f"{bath!r} has no generator, which a steady state needs: use evolve")
    if any(map(is_switched_off, leads)):
        raise ValueError(
            "A lead has coupling=0, so there may be no unique steady state: leave it out"
        )
    shifts = {float(drives_of(lead)[1].value) for lead in leads if is_paired(lead)}
    number = particle_number(len(found.hamiltonian), found.flavours).diagonal()
    added = (np.unique((number[:, None] - number)[x != 0]) for x in found.jumps)
    has_no_phase = request.start.conserves_number(found.hamiltonian) and all(
        len(x) < 2 for x in added
    )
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
    continua = [
        [r for r in problem.on_flavour(f).values() if not r.band.levels()] for f in flavours
    ]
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
