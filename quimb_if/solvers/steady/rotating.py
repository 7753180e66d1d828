"""Superconductors at a voltage: at rest in the frame that turns with their condensate."""

import numpy as np

from ...impurity.model import Impurity, constant_hamiltonian
from ...impurity.operators import conserves_number, particle_number
from ...influence.placement import is_paired
from ...leads.lead import drives_of, is_stationary, shifted
from ..problem import Problem


def voltage(problem: Problem) -> float:
    """The constant shift that all superconductors share."""
    leads, hamiltonian = problem.leads.leads, constant_hamiltonian(problem.impurity)
    if hamiltonian is None or problem.leads.functionals or not all(map(is_stationary, leads)):
        return 0.0  # which is refused for another reason
    shifts = {float(drives_of(lead)[1].value) for lead in leads if is_paired(lead)}
    if len(shifts if conserves_number(hamiltonian) else shifts | {0.0}) > 1:
        raise ValueError(
            "A biased junction has no stationary state: the phase across it runs, and drives an "
            "alternating current. Use evolve"
        )
    return max(shifts, default=0.0)


def at_rest(problem: Problem, voltage: float) -> Problem:
    """With every energy counted from `voltage`. At t = 0 the two frames coincide."""
    number = particle_number(problem.impurity.dimension)
    hamiltonian = np.asarray(constant_hamiltonian(problem.impurity)) - voltage * number
    leads = [shifted(lead, -voltage) for lead in problem.leads.leads]
    return Problem(Impurity(problem.flavours, hamiltonian), leads, None, problem.options)
