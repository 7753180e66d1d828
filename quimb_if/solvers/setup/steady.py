"""The setup of a steady state, unless it is plain that there is none, or more than one."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...common import calibration as tuned
from ...common.checks import Array
from ...common.grid import Grid
from ...common.threads import one_thread
from ...impurity.liouvillian import Liouvillian
from ...impurity.model import Impurity, constant_liouvillian, with_hamiltonian
from ...impurity.operators import (
    eigenstates,
    is_odd,
    occupations,
    particle_number,
)
from ...influence.bosons.influence import BosonInfluence
from ...influence.placement import is_paired
from ...leads.fillings import Fermi
from ...leads.lead import Lead, drives_of, is_stationary, is_switched_off, shifted
from . import scales
from .lead_list import Leads
from .preparation import DEFAULT_TOL, Request
from .segment import Segment
from .setup import Setup, merged
from .warnings import bound_states


@one_thread()
def steady_setup(impurity: Impurity, leads: Leads, **options: Any) -> tuple[Request, Setup]:
    """Superconductors at a voltage are at rest if all energies are counted from it."""
    default = tuned.MANY_FLAVOURS_TOL if len(getattr(impurity, "flavours", ())) > 3 else DEFAULT_TOL
    asked = request = Request(impurity, leads, None, default, **options)
    liouvillian, voltage = _at_rest(request)
    hamiltonian, jumps = liouvillian.hamiltonian, liouvillian.jumps
    if voltage:
        hamiltonian = hamiltonian - voltage * particle_number(
            len(hamiltonian), liouvillian.flavours
        )
        leads = [shifted(x, -voltage) if isinstance(x, Lead) else x for x in request.leads.given]
        request = Request(with_hamiltonian(impurity, hamiltonian), leads, None, default, **options)
    setup, baths = request.start, request.start.baths
    request.leads.require_stationary_functionals()
    given = [x for x in request.leads.functionals if not isinstance(x.built, BosonInfluence)]
    if request.leads.functionals and baths:  # only their leads and their size matter here
        bond = max((mps.max_bond() or 1 for mps in given), default=request.options.max_bond)
        own = replace(request.options, max_bond=bond)
        baths = tuple(replace(x, options=own) for x in merged(baths))
    baths = tuple(x for x in baths if setup.builder.scale(x.reservoirs))
    request.start = setup = replace(setup, baths=baths, voltage=voltage)
    unknowns = check_uniqueness(setup, liouvillian := replace(liouvillian, hamiltonian=hamiltonian))
    if setup.is_direct and (request.dt or request.sweep.truncates):
        raise ValueError(
            "This steady state is solved directly: leave out dt, max_state_bond and state_cutoff"
        )
    drives = (None,) * len(baths), tuple(x.frame for x in baths)
    grid = Grid(np.array([request.dt or np.inf]))
    segment = Segment(grid, hamiltonian[None], *drives, request.sweep, is_endless=True)
    segment = replace(segment, jumps=np.array([jumps]) if jumps else None)
    # A step that is left open is the longer of a study's two. A plain run takes a shorter one.
    segment = replace(segment, halvings=0 if request.tol or request.dt else 2 - setup.is_apart)
    setup = request.centred(segment)
    setup = with_first_guess(
        replace(setup, unknowns=setup.unknowns + unknowns), liouvillian, request.tol
    )
    if not setup.is_direct and (request.tol or not request.dt):
        segment = scales.skipping_far_states(setup, segment, setup.rho, ())
    return asked, request.completed(setup, segment)


def longest_run(setup: Setup) -> float:
    return tuned.LONGEST_SETTLING * tuned.HORIZON / setup.gamma


def with_first_guess(setup: Setup, liouvillian: Liouvillian, tol: float | None) -> Setup:
    """With a start, and with the levels that a mode needs at the temperature of the leads."""
    ladder, hamiltonian = setup.ladder, liouvillian.hamiltonian
    if not (liouvillian.jumps or setup.bosons):  # which may cool it
        coldest = max(getattr(r.filling, "beta", np.inf) for r in setup.reservoirs)
        ladder = ladder.at_temperature(hamiltonian, coldest, tol)
    return replace(setup, rho=first_guess(setup, hamiltonian), ladder=ladder)


def first_guess(setup: Setup, hamiltonian: Array) -> Array:
    """A Gibbs state, in which the modes that relax slowly are already nearly right."""
    betas = (r.filling.beta for r in setup.reservoirs if isinstance(r.filling, Fermi))
    mus = scales.potentials(setup)
    beta = min(min(betas, default=0.0), 4 / max(setup.gamma, np.ptp(mus)))
    number = particle_number(len(hamiltonian), len(setup.flavours))
    energies, states = eigenstates(hamiltonian - np.mean(mus) * number)
    weights = np.exp(-beta * (energies - energies[0]))
    return (states * weights / weights.sum()) @ states.conj().T


def _at_rest(request: Request) -> tuple[Liouvillian, float]:
    """The impurity's terms, and the constant shift that all superconductors share."""
    found, leads = constant_liouvillian(request.impurity), request.leads.leads
    if found is None or request.leads.two_times or not all(map(is_stationary, leads)):
        raise ValueError(
            "A driven impurity or lead has no steady state: give constants, or use "
            "periodic_state or evolve"
        )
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


def check_uniqueness(setup: Setup, liouvillian: Liouvillian) -> tuple[str, ...]:
    """Raises where there cannot be a single steady state, and lists why there may not be one."""
    hamiltonian = liouvillian.hamiltonian
    if liouvillian.jumps and not setup.baths:
        raise ValueError("A stationary state needs at least one lead beside the jumps: use evolve")
    couplings = setup.couplings(len(hamiltonian))[[x.rate > 0 for x in setup.bosons]]
    if setup.bosons and not setup.baths:
        raise ValueError(
            "A stationary state needs a lead of fermions beside the bosons: use evolve"
        )
    _check_modes(setup, np.array([hamiltonian, *liouvillian.jumps, *couplings]))
    if any(is_odd(x, liouvillian.flavours) for x in liouvillian.jumps):
        return ()  # they relax what the leads do not, or else `diagnose` finds a dark mode
    if setup.is_paired and not scales.andreev_rate(setup):
        raise ValueError(
            "Nothing relaxes an Andreev level between superconductors alone, so there is no unique "
            "steady state: add a normal lead, give dynes=, or use evolve"
        )
    if setup.is_apart:  # `diagnose` finds what is isolated there
        return ()
    frame = next((x.frame for x in setup.baths), None)
    seen, flavours = frame.seen(hamiltonian) if frame else hamiltonian, range(len(setup.flavours))
    linking = replace(liouvillian, jumps=(*liouvillian.jumps, *couplings))
    continua = [[r for r in setup.on_flavour(f).values() if not r.band.levels()] for f in flavours]
    isolated = [not setup.builder.scale(reservoirs) for reservoirs in continua]
    filled, (rows, columns) = (
        occupations(len(flavours), len(seen))[:, isolated],
        np.nonzero(abs(seen) + sum(map(abs, linking.seen(frame).jumps))),
    )
    changes = np.vstack([filled[rows] - filled[columns], np.zeros(sum(isolated))])
    if all(isolated) or (any(isolated) and np.linalg.matrix_rank(changes) < sum(isolated)):
        names = np.compress(isolated, setup.flavours).tolist()
        raise ValueError(
            f"There is no unique steady state: the {'dark modes nearest ' * bool(frame)}flavours "
            f"{names} have zero coupling to any continuous band, so they remember their start. "
            "Use evolve"
        )
    return tuple(
        f"There may be no unique steady state, because {reason}. Its occupation depends on the "
        "start, so this result cannot be trusted: use evolve"
        for reason in ([] if setup.is_paired else bound_states(setup, seen)[:1])
    )


def _check_modes(setup: Setup, matrices: Array) -> None:
    given = setup.ladder.given
    linked = np.argwhere(matrices.any(axis=0)) >> len(setup.flavours)
    levels = np.unravel_index(linked, given.levels[::-1])[::-1] if given.names else ()
    if idle := [name for name, x in zip(given.names, levels) if (x[:, 0] == x[:, 1]).all()]:
        raise ValueError(
            f"There is no unique steady state: nothing changes the quanta of the modes {idle}, so "
            "they remember their start. Couple them, damp them by with_jumps, or use evolve"
        )
