"""Fitting Delta(i omega_n) by poles on the real axis, whose weights cannot be negative."""

import numpy as np
import scipy.sparse as sp
from numpy.polynomial.legendre import leggauss
from scipy.optimize import least_squares, nnls

from ..common.calibration import POLE_DENSITY, SMOOTH_MISFIT
from ..common.checks import Array
from .lehmann import spread
from .poles import Poles

_REACH = 100.0  # times the largest frequency: a band may be that much wider than the data
_ROUNDS, _STEPS, _EXACT, _PROGRESS = 10, 20, 1e-7, 0.8
_BIN = 0.05  # frequencies this near to each other, relatively, tell nothing apart


class _Rows:
    """Turns functions of i omega_n into as few real numbers as can tell any two baths apart."""

    def __init__(self, omega: Array, energies: Array) -> None:
        _, owner, counts = np.unique(np.log(omega) // _BIN, return_inverse=True, return_counts=True)
        self.z, self.bins = (
            1j * omega,
            sp.csr_array((counts[owner] ** -0.5, (owner, range(len(omega))))),
        )
        kernel = self.bins @ (1 / (self.z[:, None] - energies))
        kernel /= np.linalg.norm(kernel, axis=0)
        u, values, _ = np.linalg.svd(np.vstack([kernel.real, kernel.imag]), full_matrices=False)
        self.rows = u.T[values > 1e-10 * values[0]]

    def of(self, functions: Array) -> Array:
        """Of matrices, both parts of which are Hermitian."""
        binned = (self.bins @ functions.reshape(len(self.z), -1)).reshape(-1, *functions.shape[1:])
        adjoint = binned.conj().swapaxes(1, 2)
        return (
            np.tensordot(self.rows, np.concatenate([binned + adjoint, (binned - adjoint) / 1j]), 1)
            / 2
        )

    def of_scalars(self, functions: Array) -> Array:
        binned = self.bins @ functions
        return self.rows @ np.vstack([binned.real, binned.imag])

    def poles(self, energies: Array, power: int = 1) -> Array:
        return self.of_scalars((self.z[:, None] - energies) ** -power)


def _as_reals(hermitian: Array) -> Array:
    return (hermitian.real + hermitian.imag).reshape(*hermitian.shape[:-2], -1)


def fit_poles(omega: Array, delta: Array) -> Poles:
    """`delta` is (frequency, a, b).

    Each pole has the weight of one projector. A round offers new ones on a grid, each with the
    direction in which the misfit falls fastest, keeps those that help, and then moves them freely.
    """
    grid = spread(np.pi / omega[0], _REACH * omega[-1], POLE_DENSITY)
    rows, size, misfit = _Rows(omega, grid), delta.shape[1], np.inf
    target = rows.of(delta) / (scale := np.linalg.norm(delta))
    target = target.real if abs(target.imag).max() < 1e-12 else target
    energies, vectors = np.repeat(grid, size), np.tile(np.eye(size), (len(grid), 1))
    for _ in range(_ROUNDS):
        norms = np.linalg.norm(matrix := _columns(rows.poles(energies), vectors, vectors), axis=0)
        weights, now = nnls(matrix / norms, _as_reals(target).ravel(), maxiter=100 * len(norms))
        energies, vectors = (
            energies[weights > 0],
            (vectors.T * (weights / norms) ** 0.5).T[weights > 0],
        )
        if now < _EXACT or now > _PROGRESS * misfit:
            break
        energies, vectors = _polished(rows, target, energies, vectors)
        rest = target - np.einsum("rj,ja,jb->rab", rows.poles(energies), vectors, vectors.conj())
        steepest = np.linalg.eigh(np.tensordot(rows.poles(grid).T, rest, 1))[1][..., -1]
        energies, vectors, misfit = np.r_[energies, grid], np.vstack([vectors, steepest]), now
    else:
        energies, vectors = energies[: -len(grid)], vectors[: -len(grid)]
    return Poles(energies, scale**0.5 * vectors.conj())


def _columns(kernel: Array, kets: Array, bras: Array) -> Array:
    """For each pole, its kernel times ket bra^+ + bra ket^+, over 2."""
    outer = kets[:, :, None] * bras.conj()[:, None]
    return (kernel[:, None] * _as_reals(outer + outer.conj().mT).T).reshape(-1, len(kets)) / 2


def _polished(rows: _Rows, target: Array, energies: Array, vectors: Array) -> tuple[Array, Array]:
    """By Gauss and Newton, on each pole's asinh(beta energy) and its vector."""
    size, unit = target.shape[1], rows.z[0].imag
    directions = np.kron([[1], [1j]] if np.iscomplexobj(target) else [[1]], np.eye(size))
    lengths = np.linalg.norm(rows.poles(energies), axis=0)[:, None] ** -0.5
    top = np.arcsinh(_REACH * rows.z[-1].imag / unit)

    def poles(x: Array) -> tuple[Array, Array]:
        x = x.reshape(-1, len(energies))
        return unit * np.sinh(np.clip(x[0], -top, top)), lengths * (x[1:].T @ directions)

    def misfit(x: Array) -> Array:
        at, v = poles(x)
        return _columns(rows.poles(at), v, v).sum(axis=1) - _as_reals(target).ravel()

    def slopes(x: Array) -> Array:
        at, v = poles(x)
        kernel, moved = rows.poles(at), _columns(rows.poles(at, 2) * np.hypot(at, unit), v, v)
        return np.hstack([moved, *(2 * _columns(kernel, v, lengths * d) for d in directions)])

    start = np.r_[
        np.arcsinh(energies / unit), (directions.conj() @ (vectors / lengths).T).real.ravel()
    ]
    return poles(least_squares(misfit, start, slopes, ftol=1e-2, gtol=None, max_nfev=_STEPS).x)


def smooth_band(omega: Array, delta: Array) -> tuple[Array, Array]:
    """Points of the smoothest gamma that fits a scalar `delta` nearly as well as any does."""
    nodes, (x, dx) = spread(np.pi / omega[0], 10 * omega[-1], 1.5 * POLE_DENSITY), leggauss(4)
    half = np.diff(nodes)[:, None] / 2
    panels = (
        half * dx / (2 * np.pi) / (1j * omega[:, None, None] - nodes[:-1, None] - half * (1 + x))
    )
    hats = (panels @ (1 + x))[:, :-1] / 2 + (panels @ (1 - x))[:, 1:] / 2
    rows = _Rows(omega, nodes)
    kernel, target = rows.of_scalars(hats), rows.of_scalars(delta[:, None])[:, 0]
    # Curvature counts evenly within the band's own width, and less in its tails.
    moments = -omega * delta.imag
    width, goal = omega[np.argmax(moments > moments.max() / 2)], None
    bends = np.diff(np.diff(np.eye(len(nodes)), axis=0) / (2 * half), axis=0)[:, 1:-1]
    bends *= np.hypot(nodes[1:-1, None], width) ** 1.5 / np.sqrt(half[1:] + half[:-1])
    for stiffness in (1e-8, *np.logspace(0, -8, 25)):
        matrix = np.vstack([kernel, stiffness * bends])
        gamma = nnls(matrix, np.r_[target, 0 * bends[:, 0]], maxiter=10**5)[0]
        misfit = np.linalg.norm(hats @ gamma - delta)
        if goal is None:
            goal = 1.02 * misfit + SMOOTH_MISFIT * abs(delta).max()
        elif misfit < goal:
            break
    used = np.flatnonzero(gamma > 1e-6 * gamma.max())
    return nodes[used[0] : used[-1] + 3], np.r_[0, gamma[used[0] : used[-1] + 1], 0]
