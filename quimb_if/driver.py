"""The public call `dmft`. It stands above all folders, since it drives the loop and saves it."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from .common import checks, one_thread
from .common.progress import with_progbar
from .impurity.model import Impurity
from .lattice.arguments import checked_model
from .lattice.lattices import Lattice
from .lattice.loop import Loop
from .lattice.model import Model
from .lattice.result import LatticeState
from .storage.archive import load, save


@with_progbar
def dmft(
    lattice: Lattice,
    impurity: Impurity,
    *,
    beta: float,
    filling: float | None = None,
    mu: float | None = None,
    order: str | None = None,
    tol: float = 1e-2,
    guess: LatticeState | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_iterations: int = 100,
    progbar: bool | None = None,
) -> LatticeState:
    """Solve a lattice of interacting sites in dynamical mean-field theory.

    Parameters
    ----------
    lattice
        Its orbitals are the impurity's flavours less the spin, in their order, site after site.
    impurity
        The interaction on each site. Its levels are replaced by the lattice's and mu, and a field
        stays. Flavours that end in "up" and "down" are the two spins of one orbital.
    beta
        The inverse temperature.
    filling, mu
        The electrons in one cell, or the chemical potential. By default the cell is half filled.
    order
        "neel" allows an antiferromagnet. Otherwise all symmetries of the model are kept.
    tol
        The error allowed: a share of |G| for G, and of the bands' half-width for Sigma and mu.
    guess
        An earlier result to start from, whose parameters may differ. Where two phases coexist, the
        loop stays in that one. By default it starts from a metal.
    checkpoint
        A file that is written after each iteration, and from which the same call resumes. In the
        end it holds the result.
    max_iterations
        After so many in this call it raises `NotConverged`.

    Returns
    -------
    A `LatticeState`.

    Examples
    --------
    >>> metal = qif.dmft(qif.Lattice.bethe(0.5), qif.AndersonImpurity(2.0), beta=10)
    >>> print(f"{metal.mu:.2f} {metal.quasiparticle_weight:.1f}")
    1.00 0.3
    """
    model, tol = (
        checked_model(lattice, impurity, beta, filling, mu, order),
        checks.positive("tol", tol),
    )
    stored = None if checkpoint is None else _stored(Path(checkpoint), model)
    if isinstance(stored, LatticeState) and stored.settings["tol"] <= tol:
        return stored
    with one_thread():
        if isinstance(stored, Loop):
            loop = replace(stored, model=model)
        else:
            loop = Loop.started(model, stored or _checked_guess(guess, model))
        if checkpoint is not None and stored is None:
            save(loop, checkpoint)  # so that a path that cannot be written shows at once
        for _ in range(checks.count("max_iterations", max_iterations)):
            result = loop.iterate(tol)
            if checkpoint is not None:
                save(result or loop, checkpoint)
            if result:
                return result
        raise loop.failure(tol)


def _stored(path: Path, model: Model) -> Loop | LatticeState | None:
    """What a checkpoint holds. Any other file is refused, and so is never overwritten."""
    if not path.exists():
        return None
    found = load(path)
    theirs = found._model if isinstance(found, LatticeState) else getattr(found, "model", None)
    if not (theirs and theirs.is_like(model)):
        raise ValueError(
            f"checkpoint={os.fspath(path)!r} belongs to another calculation: give another path. To "
            "start from an earlier result, pass guess=qif.load(path)"
        )
    return found


def _checked_guess(guess: LatticeState | None, model: Model) -> LatticeState | None:
    if guess is not None and not isinstance(guess, LatticeState):
        raise TypeError(f"guess must be a result of dmft, got {guess!r:.80}")
    if guess and not (
        np.array_equal(guess._model.spins, model.spins)
        and guess._model.bands.orbitals == model.bands.orbitals
    ):
        raise ValueError("guess must have the same flavours, and as many sites in a cell")
    return guess
