"""Fitting a sampled hybridisation by poles on the real axis, whose weights cannot be negative."""

import numpy as np
from scipy.optimize import least_squares, nnls

from ..common import Array
from .poles import Poles
from .sampling import REACH, Sampling

_UNSEEN = 1e-12  # Times that lack the ends of the circle do not show a fast pole at all.
_ROUNDS, _STEPS, _EXACT, _PROGRESS = 10, 20, 1e-7, 0.8


def _as_reals(hermitian: Array) -> Array:
    return (hermitian.real + hermitian.imag).reshape(*hermitian.shape[:-2], -1)


def fit_poles(rows: Sampling, delta: Array) -> Poles:
    """Fit poles of positive weight to `delta`, which is (sample, a, b).

    Each pole has the weight of one projector. A round offers new ones on a grid, each with the
    direction in which the misfit falls fastest, keeps those that help, and then moves them freely.
    """
    grid, size, misfit = rows.grid, delta.shape[1], np.inf
    target = rows.rows_of(delta) / (scale := np.linalg.norm(delta))
    target = target.real if abs(target.imag).max() < 1e-12 else target
    energies, vectors = np.repeat(grid, size), np.tile(np.eye(size), (len(grid), 1))
    for _ in range(_ROUNDS):
        matrix = _columns(rows.poles(energies), vectors, vectors)
        norms = np.linalg.norm(matrix, axis=0)
        norms[norms < _UNSEEN * norms.max()] = np.inf
        weights, now = nnls(matrix / norms, _as_reals(target).ravel(), maxiter=100 * len(norms))
        energies = energies[weights > 0]
        vectors = (vectors.T * (weights / norms) ** 0.5).T[weights > 0]
        if now < _EXACT or now > _PROGRESS * misfit:
            break
        energies, vectors = _polished(rows, target, energies, vectors)
        rest = target - np.einsum("rj,ja,jb->rab", rows.poles(energies), vectors, vectors.conj())
        steepest = np.linalg.eigh(np.tensordot(rows.on_grid.T, rest, 1))[1][..., -1]
        energies, vectors, misfit = np.r_[energies, grid], np.vstack([vectors, steepest]), now
    else:
        energies, vectors = energies[: -len(grid)], vectors[: -len(grid)]
    return Poles(energies, scale**0.5 * vectors.conj())


def _columns(kernel: Array, kets: Array, bras: Array) -> Array:
    """For each pole, its kernel times ket bra^+ + bra ket^+, over 2."""
    outer = kets[:, :, None] * bras.conj()[:, None]
    return (kernel[:, None] * _as_reals(outer + outer.conj().mT).T).reshape(-1, len(kets)) / 2


def _polished(
    rows: Sampling, target: Array, energies: Array, vectors: Array
) -> tuple[Array, Array]:
    """Improve each pole's asinh(beta energy) and its vector, by the Gauss-Newton method."""
    size, unit = target.shape[1], np.pi / rows.beta
    directions = np.kron([[1], [1j]] if np.iscomplexobj(target) else [[1]], np.eye(size))
    lengths = np.linalg.norm(rows.poles(energies), axis=0)[:, None] ** -0.5
    top = np.arcsinh(REACH * rows.highest / unit)

    def poles(x: Array) -> tuple[Array, Array]:
        x = x.reshape(-1, len(energies))
        return unit * np.sinh(np.clip(x[0], -top, top)), lengths * (x[1:].T @ directions)

    def misfit(x: Array) -> Array:
        at, v = poles(x)
        return _columns(rows.poles(at), v, v).sum(axis=1) - _as_reals(target).ravel()

    def slopes(x: Array) -> Array:
        at, v = poles(x)
        kernel = rows.poles(at)
        moved = _columns(rows.poles(at, slope=True) * np.hypot(at, unit), v, v)
        return np.hstack([moved, *(2 * _columns(kernel, v, lengths * d) for d in directions)])

    amplitudes = (directions.conj() @ (vectors / lengths).T).real
    start = np.r_[np.arcsinh(energies / unit), amplitudes.ravel()]
    return poles(least_squares(misfit, start, slopes, ftol=1e-2, gtol=None, max_nfev=_STEPS).x)
