"""Carrying a state from one bond to another, as the first guess of a solver."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ...common import Array
from ..influence import Site, StoredSite
from .generator import Generator


def transfer(old: Generator, new: Generator) -> sp.csr_array:
    """The map from the states of `old` to those of `new` that act most alike on the impurity."""
    shape, shared = (len(new.bond), len(old.bond)), min(len(x.modes.hankel) for x in (old, new))
    if np.array_equal(old.modes.omega[:shared, :shared], new.modes.omega[:shared, :shared]):
        kept = np.flatnonzero((places := old.basis.places_in(new.basis)) >= 0)
        return sp.csr_array((np.ones(len(kept)), (places[kept], kept)), shape)
    modes = np.linalg.lstsq(_overlaps(new, new), _overlaps(new, old), rcond=1e-10)[0]
    return sp.csr_array(new.basis.lifted(modes, old.basis))


def _overlaps(first: Generator, second: Generator) -> Array:
    """The overlaps of two sets of modes' outputs, with late times discounted as in the fit."""
    ours, theirs = (
        1j * x.modes.omega + np.eye(len(x.modes.omega)) / first.horizon for x in (first, second)
    )
    outputs = first.modes.outputs[0].conj().T @ second.modes.outputs[0]
    return scipy.linalg.solve_sylvester(ours.conj().T, theirs, outputs)


def transfer_site(old: Generator, new: Generator) -> Site:
    """The map of `transfer` as a step that takes no time."""
    matrix = sp.kron(sp.eye_array(4), transfer(old, new), "csr")
    sectors = np.intersect1d(old.bond.sectors, new.bond.sectors).tolist()
    blocks = {q: matrix[new.bond.positions(q)][:, old.bond.positions(q)].toarray() for q in sectors}
    return StoredSite(old.bond, new.bond, blocks)
