"""A band that is known on the imaginary axis, as DMFT in equilibrium holds it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..common import checks
from ..common.checks import Array
from .bands import BandShape, Tabulated
from .blocks import common_blocks, spanning
from .lehmann import decays, spread, tikhonov
from .matsubara_file import read_layout
from .piecewise import Feature
from .pole_fit import fit_poles, smooth_band
from .poles import Poles

CONTINUATION = (
    "A Matsubara band stands here as a smooth analytic continuation, and many other bands fit the "
    "same data. For exact results use equilibrium, or give Delta on the real axis"
)
_ON_GRID = 2e-3  # relative; files often have only four digits
_WORST_FIT = 0.1  # of the largest value
_FROM_TAU = 500  # frequencies


class Matsubara(BandShape):
    """Delta(i omega_n) = sum_k |t_k|^2 / (i omega_n - omega_k), with energies from the lead's mu.

    It is fitted by poles, which `equilibrium` takes as they are. The real-time solvers, and
    calling it, take a smooth gamma(omega) that fits it, which is only one of many.

    Parameters
    ----------
    omega_n
        (2 n + 1) pi / beta, from n = 0 on. Higher ones may be missing, and negative ones present.
    delta
        Of shape (n,), or (n, k, k) for a bath that mixes k flavours. Noise is fine.

    Attributes
    ----------
    omega_n, delta, beta
        The data at positive frequencies, and their inverse temperature.
    residual
        The misfit: the largest root mean square within an octave of frequencies.

    Examples
    --------
    >>> omega_n = np.pi / 10 * np.arange(1, 200, 2)
    >>> qif.Matsubara(omega_n, 0.25 / (1j * omega_n - 0.3)).residual < 1e-4
    True
    """

    def __init__(self, omega_n: Any, delta: Any) -> None:
        self.omega_n, self.delta = _at_positive_frequencies(omega_n, delta)
        self.beta = float(np.pi / self.omega_n[0])
        omega, matrices = self.omega_n, self.delta.reshape(len(self.delta), self._size, -1)
        rates = -np.diagonal(matrices, 0, 1, 2)[:8].imag.sum(axis=0)
        if rates.min() < -0.01 * rates.max() or not rates.any():
            raise ValueError(
                "delta has the wrong sign, or is zero: Im Delta(i omega_n) must be negative at "
                "positive omega_n. Pass -delta, or for Delta(-i omega_n) its complex conjugate"
            )
        parts = [(fit_poles(omega, block), space) for space, block in self._blocks()]
        parts = [Poles(x.energies, x.couplings @ space.conj().T) for x, space in parts]  # type: ignore[misc]
        self._poles = Poles.joined(parts, self._size)  # type: ignore[arg-type]
        squares = abs(self._poles(1j * omega) - matrices).max(axis=(1, 2)) ** 2
        octaves = np.unique(np.log2(omega / omega[0]).astype(int), return_inverse=True)[1]
        self.residual = float(np.sqrt((np.bincount(octaves, squares) / np.bincount(octaves)).max()))
        self._check_fit(abs(matrices).max())

    @property
    def _size(self) -> int:
        return self.delta.shape[1] if self.delta.ndim > 1 else 1

    def _blocks(self) -> list[tuple[Array, Array]]:
        """Those that a constant rotation gives, and that are not zero: columns and data."""
        matrices = self.delta.reshape(len(self.delta), self._size, -1)
        some = np.geomspace(1, len(matrices), 12).astype(int) - 1
        blocks = [(x, x.conj().T @ matrices @ x) for x in common_blocks(spanning(matrices[some]))]
        return [(x, block) for x, block in blocks if abs(block).max() > 1e-9 * abs(matrices).max()]

    def _check_fit(self, largest: float) -> None:
        far = abs(self._poles.energies) > self.omega_n[-1]
        tail = Poles(self._poles.energies[far], self._poles.couplings[far])(1j * self.omega_n[-1:])[
            0
        ]
        constant, rest = (tail + tail.conj().T) / 2, abs(tail - tail.conj().T).max() / 2
        if abs(constant).max() > max(5 * rest, 5 * self.residual, 1e-3 * largest):
            raise ValueError(
                f"delta does not fall to zero: it holds a constant of about "
                f"{np.real_if_close(constant.flat[abs(constant).argmax()]):.2g}. Subtract that, "
                "and add it to the impurity's level"
            )
        if self.residual > _WORST_FIT * largest:
            raise ValueError(
                f"delta is no hybridisation: the best bath misses it by {self.residual:.2g}. "
                "Check that it is Delta(i omega_n), not a Weiss field, with Re and Im in place"
            )

    @classmethod
    def from_tau(cls, tau: Any, delta: Any) -> "Matsubara":
        """From Delta(tau) = -sum_k |t_k|^2 exp(-omega_k tau) (1 - f(omega_k)), which is negative.

        Parameters
        ----------
        tau, delta
            Rising times from 0 to beta, and the values, of shape (n,) or (n, k, k).

        Returns
        -------
        The band.

        Examples
        --------
        >>> tau = np.linspace(0, 10, 201)
        >>> print(qif.Matsubara.from_tau(tau, -np.exp(-tau) / (1 + np.exp(-10))).beta)
        10.0
        """
        tau, delta = checks.finite_array("tau", tau), _shaped("tau", np.shape(tau), delta)
        if tau[0] != 0 or np.diff(tau).min() <= 0:
            raise ValueError("tau must rise from 0 to beta, with both ends")
        if np.trace(delta.reshape(len(tau), *delta.shape[1:] or (1, 1)).sum(axis=0)).real >= 0:
            raise ValueError("delta has the wrong sign: Delta(tau) must be negative. Pass -delta")
        beta, flat = tau[-1], delta.reshape(len(tau), -1)
        poles, gaps = spread(beta, 2 / np.diff(tau).min()), np.gradient(tau)
        z = 1j * np.pi / beta * (2 * np.arange(np.clip(len(tau) // 4, 4, _FROM_TAU)) + 1)
        kernel = -decays(tau, poles, beta)
        weights = tikhonov(kernel, 1e-7) @ flat
        # What the poles leave is noise, and counts for the residual.
        rest = np.exp(np.outer(z, tau)) * gaps @ (flat - kernel @ weights)
        return cls(
            z.imag, (1 / (z[:, None] - poles) @ weights + rest).reshape(-1, *delta.shape[1:])
        )

    @classmethod
    def from_gf(cls, gf: Any) -> Any:
        """From a Green's function of TRIQS.

        Parameters
        ----------
        gf
            A `Gf` or a `BlockGf` that holds Delta, on Matsubara frequencies or in imaginary time.

        Returns
        -------
        The band; for a `BlockGf` a dict of them by the blocks' names.

        Examples
        --------
        >>> from types import SimpleNamespace
        >>> mesh = 1j * np.pi / 10 * np.arange(-199, 200, 2)
        >>> print(qif.Matsubara.from_gf(SimpleNamespace(mesh=mesh, data=1 / mesh)).beta)
        10.0
        """
        if not hasattr(gf, "data"):
            if not hasattr(gf, "indices"):
                raise TypeError(f"gf must be a Gf or a BlockGf of TRIQS, got {gf!r:.80}")
            return {name: cls.from_gf(gf[name]) for name in gf.indices}
        points = np.array([getattr(point, "value", point) for point in gf.mesh], complex)
        if np.isnan(points).any():
            raise ValueError("gf must be on a mesh of Matsubara frequencies or imaginary times")
        if points.imag.any():
            return cls(points.imag, gf.data)
        if not hasattr(gf.mesh, "beta"):
            raise ValueError("gf is on the real axis: use Tabulated(omega, -2 * Im Delta)")
        return cls.from_tau(points.real, gf.data)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        layout: str,
        beta: float | None = None,
        flavours: Sequence[str] | None = None,
    ) -> Any:
        """Read a hybridisation as a DMFT code writes it.

        Parameters
        ----------
        path, layout
            A text file, and "columns", "iqist", "w2dynamics", "edipack" or "alps".
        beta
            Needed for "alps"; for the others it is checked.
        flavours
            Names for the functions in the file, in its order. By default they are those of
            `AndersonImpurity` or `Kanamori`, or for "columns" the numbers from 0.

        Returns
        -------
        The band, or a dict of them if the file has several.

        Examples
        --------
        >>> omega_n = np.pi / 10 * np.arange(1, 200, 2)
        >>> np.savetxt("Delta.inp", np.c_[omega_n, 0 * omega_n, -0.25 / omega_n])
        >>> print(qif.Matsubara.from_file("Delta.inp", layout="columns").beta)
        10.0
        """
        try:
            points, columns = read_layout(path, layout, beta, flavours)
            bands = {
                k: (cls.from_tau if layout == "alps" else cls)(points, x)
                for k, x in columns.items()
            }
            first, *others = bands.values()
            if beta is not None:
                first._check_beta(beta)
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}, read with layout={layout!r}: {error}") from None
        return bands if others or flavours else first

    def _check_beta(self, beta: float | None) -> None:
        if beta is None or not abs(beta / self.beta - 1) < _ON_GRID:
            raise ValueError(
                f"The Matsubara frequencies belong to beta={self.beta:.6g}, and do not fit "
                f"beta={beta}: give that beta, in the units of omega_n"
            )

    @cached_property
    def _smooth(self) -> Tabulated:
        if self._size > 1:
            raise TypeError("A matrix has no gamma(omega): give it to a Lead with flavours=")
        return Tabulated(*smooth_band(self.omega_n, self.delta))

    def density(self, omega: Array) -> Array:
        return self._smooth.density(omega)

    def mesh(self) -> Array:
        return self._smooth.mesh()

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        return self._smooth.features(resolution, tolerance)

    def about(self, mu: float) -> BandShape:
        return Continued(self, mu)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Matsubara) and all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("omega_n", "delta")
        )

    def __hash__(self) -> int:
        return hash(self.delta[:4].tobytes())

    def __repr__(self) -> str:
        shape = f"{self._size} x {self._size}, " * (self._size > 1)
        return f"<Matsubara: {shape}beta={self.beta:g}, residual {self.residual:.1g}>"


@dataclass(frozen=True)
class Continued(BandShape):
    """A Matsubara band in a lead, whose `mu` is the zero of its energies."""

    band: Matsubara
    mu: float

    is_piecewise_linear = True

    def density(self, omega: Array) -> Array:
        return self.band.density(omega - self.mu)

    def mesh(self) -> Array:
        return self.band.mesh() + self.mu

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        return [(x + self.mu, width) for x, width in self.band.features(resolution, tolerance)]


def _shaped(name: str, shape: tuple[int, ...], delta: Any) -> Array:
    delta = checks.finite_array("delta", delta, complex)
    is_square = delta.ndim == 1 or (delta.ndim == 3 and delta.shape[1] == delta.shape[2] > 0)
    if not is_square or shape != delta.shape[:1] or len(delta) < 4:
        raise ValueError(
            f"{name} must be a list of at least 4 points, and delta of shape (n,) or (n, k, k) "
            f"with one entry for each; got the shapes {shape} and {delta.shape}"
        )
    return delta.ravel() if delta.size == len(delta) else delta


def _at_positive_frequencies(omega_n: Any, delta: Any) -> tuple[Array, Array]:
    """Rising. Delta(-i omega) is the adjoint of Delta(i omega), and the two are averaged."""
    omega = checks.finite_array("omega_n", omega_n, complex)
    omega = checks.finite_array("omega_n", omega if omega.real.any() else omega.imag)
    delta = _shaped("omega_n", omega.shape, delta)
    ratios = abs(omega) / (abs(omega).min() or np.nan)
    odd = 2 * np.round((ratios - 1) / 2) + 1
    if not (abs(ratios / odd - 1) < _ON_GRID).all():
        raise ValueError(
            "omega_n must be (2 n + 1) pi / beta from n = 0 on, in the ratio 1:3:5, but its lowest "
            f"are {np.unique(abs(omega))[:3].tolist()}. For the real axis use Tabulated, and for "
            "imaginary time Matsubara.from_tau"
        )
    if len(np.unique(omega)) < len(omega):
        raise ValueError("omega_n repeats a frequency: give the data of one flavour at a time")
    delta[omega < 0] = delta[omega < 0].conj().swapaxes(*(1, 2) if delta.ndim > 1 else (0, 0))
    _, first, owner, counts = np.unique(abs(omega), True, True, True)
    sums = np.zeros((len(first), *delta.shape[1:]), complex)
    np.add.at(sums, owner, delta)
    return abs(omega[first]), (sums.T / counts).T
