"""From the arguments of `dmft` to its model, unless one of them is wrong."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..common import checks, limits
from ..impurity.model import constant_hamiltonian, has_jumps
from ..impurity.operators import conserves_number
from ..solvers.setup.equilibrium import checked_flavours
from .lattices import Lattice
from .model import Model

_NEARLY_EMPTY = 1e-3  # electrons or holes; the sum over frequencies is too rough for fewer


def checked_model(
    lattice: Any, impurity: Any, beta: Any, filling: Any, mu: Any, order: Any
) -> Model:
    if not isinstance(lattice, Lattice):
        raise TypeError(
            f"lattice must be a Lattice such as Lattice.bethe(0.5), got {lattice!r:.80}"
        )
    count, hamiltonian = len(checked_flavours(impurity)), constant_hamiltonian(impurity)
    if hamiltonian is None or has_jumps(impurity) or not conserves_number(hamiltonian, count):
        raise ValueError(
            "impurity must be constant and keep its particles: no drive, jump or pairing"
        )
    if filling is not None and mu is not None:
        raise ValueError("Give either filling or mu, not both")
    checks.choice("order", order, (None, "neel"))
    mu = None if mu is None else checks.real("mu", mu)
    model = Model(lattice, impurity, checks.positive("beta", beta), None, mu, order)
    _check_together(model)
    if mu is not None:
        return model
    full = model.bands.orbitals // model.orbitals * count
    filling = full / 2 if filling is None else checks.real("filling", filling)
    if not _NEARLY_EMPTY <= filling <= full - _NEARLY_EMPTY:
        raise ValueError(
            f"filling counts the electrons in a cell, between 0 and {full}; got {filling:g}"
        )
    return replace(model, filling=filling)


def _check_together(model: Model) -> None:
    """Refuse a lattice, an impurity, an order and a temperature that do not fit each other."""
    if model.order and not model.spins.any():
        raise ValueError("order='neel' needs an impurity whose flavours end in 'up' and 'down'")
    if not np.ptp(model.bands.mesh(model.bands.counts(np.inf))[1], axis=0).any():
        raise ValueError("lattice has no hopping, or only one k: give it some, or more points")
    # About a quarter of all energies is the least that a step must resolve.
    name, radians = f"The circle at beta={model.beta:g}", model.beta * model.frequencies.reach / 4
    limits.at_most(name, radians, limits.RADIANS_OF_A_CIRCLE, "radians", "lower beta")
    if model.loses_hopping:
        raise ValueError(
            "impurity has a hopping between its orbitals, which would be lost since the lattice's "
            "levels replace it: put it into H(k), with Lattice.from_hk"
        )
