"""A band that is known on the imaginary axis, as DMFT in equilibrium holds it."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..common import Array, checks, limits
from .bands import BandShape, Tabulated
from .blocks import common_blocks, spanning
from .matsubara_file import read_layout
from .piecewise import Feature
from .pole_fit import fit_poles
from .poles import Poles
from .rivals import fits_of
from .sampling import Frequencies, Sampling, Times
from .smooth_band import Continuations

CONTINUATION = (
    "A Matsubara band stands here as a smooth analytic continuation, and many other bands fit the "
    "same data. For exact results use equilibrium, or give Delta on the real axis"
)
ON_GRID = 2e-3  # relative; files often have only four digits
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
        rates = -np.diagonal(_as_matrices(self.delta), 0, 1, 2)[:8].imag.sum(axis=0)
        if rates.min() < -0.01 * rates.max() or not rates.any():
            raise ValueError(
                "delta has the wrong sign, or is zero: Im Delta(i omega_n) must be negative at "
                "positive omega_n. Pass -delta, or for Delta(-i omega_n) its complex conjugate"
            )
        self._fit(Frequencies(self.omega_n), self.delta)
        self._check_fit(abs(self.delta).max())

    def _fit(self, sampling: Sampling, samples: Array) -> None:
        self._sampling, self._samples, self.beta = sampling, samples, sampling.beta
        matrices = _as_matrices(samples)
        self._spaces = _spaces(sampling, matrices)
        fits = ((fit_poles(sampling, x.conj().T @ matrices @ x), x) for x in self._spaces)
        parts = [Poles(fit.energies, fit.couplings @ x.conj().T) for fit, x in fits]
        self._poles = Poles.joined(parts, self._size)
        misfit = _sampled(self._poles, sampling) - matrices
        radii = np.linalg.norm(np.diagonal(sampling.rows_of(misfit), 0, 1, 2), axis=0)
        omega, misfit = sampling.as_frequencies(misfit)
        squares = abs(misfit).max(axis=(1, 2)) ** 2
        octaves = np.unique(np.log2(omega / omega[0]).astype(int), return_inverse=True)[1]
        self.residual = float(np.sqrt((np.bincount(octaves, squares) / np.bincount(octaves)).max()))
        self._fits = fits_of(sampling, self._poles, radii, self.residual)

    @property
    def _size(self) -> int:
        return _as_matrices(self._samples).shape[1]

    @property
    def _tau(self) -> Array | None:
        return self._sampling.points if isinstance(self._sampling, Times) else None

    def _on(self, space: Array) -> "Matsubara":
        """The block of this matrix on one of its `_spaces`."""
        block = space.conj().T @ _as_matrices(self._samples) @ space
        if self._tau is None:
            return Matsubara(self.omega_n, block)
        return Matsubara.from_tau(self._tau, block, beta=self.beta)

    def _check_fit(self, largest: float) -> None:
        far = abs(self._poles.energies) > self.omega_n[-1]
        distant = Poles(self._poles.energies[far], self._poles.couplings[far])
        tail = distant(1j * self.omega_n[-1:])[0]
        constant, rest = (tail + tail.conj().T) / 2, abs(tail - tail.conj().T).max() / 2
        if abs(constant).max() > max(5 * rest, 5 * self.residual, 1e-3 * largest):
            raise ValueError(
                f"delta does not fall to zero: it holds a constant of about "
                f"{np.real_if_close(constant.flat[abs(constant).argmax()]):.2g}. Subtract that, "
                "and add it to the impurity's level"
            )
        self._check_residual(largest)

    def _check_residual(self, largest: float) -> None:
        if self.residual > _WORST_FIT * largest:
            raise ValueError(
                f"delta is no hybridisation: the best bath misses it by {self.residual:.2g}. "
                "Check that it is Delta, not a Weiss field, with Re and Im in place"
            )

    @classmethod
    def from_tau(cls, tau: Any, delta: Any, *, beta: float | None = None) -> "Matsubara":
        """Fit Delta(tau) = -sum_k |t_k|^2 exp(-omega_k tau) (1 - f(omega_k)), which is negative.

        Parameters
        ----------
        tau, delta
            Rising times from 0 to beta, and the values, of shape (n,) or (n, k, k).
        beta
            Needed where the times lack 0 or beta, as the nodes of a DLR mesh do.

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
        end = float(tau[-1]) if beta is None else checks.positive("beta", beta)
        is_inside = tau[0] >= 0 and tau[-1] <= end * (1 + 1e-9) if beta else tau[0] == 0
        if not is_inside or np.diff(tau).min() <= 0:
            raise ValueError("tau must rise from 0 to beta. If it lacks an end, give beta=")
        if np.trace(_as_matrices(delta).sum(axis=0)).real >= 0:
            raise ValueError(
                "delta has the wrong sign: Delta(tau) must be negative. If it is -Delta(tau), pass "
                "-delta. If it is F(tau) = -Delta(beta - tau), as w2dynamics' deltatau is, pass "
                "-delta[::-1]"
            )
        band = cls.__new__(cls)
        band._fit(Times(np.minimum(tau, end), end), delta)
        band.omega_n = np.pi / end * (2 * np.arange(np.clip(len(tau) // 4, 4, _FROM_TAU)) + 1)
        band.delta = band._poles(1j * band.omega_n).reshape(-1, *delta.shape[1:])
        band._check_residual(abs(band.delta).max())
        return band

    @classmethod
    def from_gf(cls, gf: Any) -> Any:
        """Fit a hybridisation that is given as a Green's function of TRIQS.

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
        return cls.from_tau(points.real, gf.data, beta=gf.mesh.beta)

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
            bands = _each(cls.from_tau if layout == "alps" else cls, points, columns)
            first, *others = bands.values()
            if beta is not None:
                first._check_beta(beta)
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}, read with layout={layout!r}: {error}") from None
        return bands if others or flavours else first

    def _check_beta(self, beta: float | None) -> None:
        if beta is None or not abs(beta / self.beta - 1) < ON_GRID:
            raise ValueError(
                f"The Matsubara frequencies belong to beta={self.beta:.6g}, and do not fit "
                f"beta={beta}: give that beta, in the units of omega_n"
            )

    @cached_property
    def _continuations(self) -> Continuations:
        if self._size > 1:
            raise TypeError("A matrix has no gamma(omega): give it to a Lead with flavours=")
        if self._tau is None:
            return Continuations(self.omega_n, self.delta, 0.0)
        # Times show higher frequencies than `omega_n` has, if only roughly.
        numbers = np.arange(np.clip(self.beta * self._sampling.highest, 4, _FROM_TAU))
        omega = np.pi / self.beta * (2 * numbers + 1)
        doubt = 3 * self.residual + self._fits[0].unseen.max()
        return Continuations(omega, self._poles(1j * omega)[:, 0, 0], doubt)

    @cached_property
    def _bands(self) -> dict[int, Tabulated]:
        return {}

    def _continued(self, rival: int = 0) -> Tabulated:
        if rival not in self._bands:
            self._bands[rival] = Tabulated(*self._continuations.points(rival))
        return self._bands[rival]

    def density(self, omega: Array) -> Array:
        return self._continued().density(omega)

    def mesh(self) -> Array:
        return self._continued().mesh()

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        return self._continued().features(resolution, tolerance)

    def about(self, mu: float) -> BandShape:
        return Continued(self, mu)

    def __eq__(self, other: object) -> bool:
        names = "omega_n", "_samples"
        alike = (np.array_equal(getattr(self, name), getattr(other, name)) for name in names)
        return isinstance(other, Matsubara) and all(alike)

    def __hash__(self) -> int:
        return hash(self._samples[:4].tobytes())

    def __repr__(self) -> str:
        shape = f"{self._size} x {self._size}, " * (self._size > 1)
        return f"<Matsubara: {shape}beta={self.beta:g}, residual {self.residual:.1g}>"


@dataclass(frozen=True)
class Continued(BandShape):
    """A Matsubara band in a lead, whose `mu` is the zero of its energies."""

    band: Matsubara
    mu: float
    rival: int = 0  # which of the bands that fit its data; the first is the smoothest
    is_piecewise_linear = True

    def density(self, omega: Array) -> Array:
        return self.band._continued(self.rival).density(omega - self.mu)

    def mesh(self) -> Array:
        return self.band._continued(self.rival).mesh() + self.mu

    def features(self, resolution: float, tolerance: float) -> list[Feature]:
        found = self.band._continued(self.rival).features(resolution, tolerance)
        return [(x + self.mu, width) for x, width in found]

    def as_rival(self, number: int) -> BandShape:
        return replace(self, rival=number)


def _as_matrices(values: Array) -> Array:
    return values if values.ndim > 1 else values[:, None, None]


def _sampled(poles: Poles, sampling: Sampling) -> Array:
    residues = poles.couplings.conj()[:, :, None] * poles.couplings[:, None]
    return np.tensordot(sampling.kernel(sampling.points, poles.energies), residues, 1)


def _spaces(sampling: Sampling, matrices: Array) -> list[Array]:
    """Columns for each block that a constant rotation gives, up to the noise of the data.

    Blocks that are zero are left out. The noise is what a fit of the trace leaves.
    """
    if matrices.shape[1] == 1:
        return [np.ones((1, 1))]
    trace = np.trace(matrices, 0, 1, 2)[:, None, None]
    noise = np.sqrt(np.mean(abs(_sampled(fit_poles(sampling, trace), sampling) - trace) ** 2))
    sizes = abs(matrices).max(axis=(1, 2))
    clear = np.flatnonzero(sizes > sizes.max() / 20)
    picks = np.geomspace(1, len(clear), 8).astype(int)
    some = spanning(matrices[picked := clear[np.unique(np.r_[picks - 1, len(clear) - picks])]])
    spaces = common_blocks(some, zero=np.clip(5 * noise / sizes[picked].min(), 1e-9, 0.03))
    kept = sum(p @ matrices @ p for p in (x @ x.conj().T for x in spaces))
    if np.sqrt(np.mean(abs(kept - matrices) ** 2)) > 2 * noise + 1e-9 * sizes.max():
        spaces = common_blocks(some)  # what was taken for noise is none
    # Noise alone is no bath, and could not be fitted.
    least = max(1e-9 * sizes.max(), min(5 * noise, sizes.max() / 10))
    return [x for x in spaces if abs(x.conj().T @ matrices @ x).max() > least]


def _each(
    read: Callable[..., Matsubara], points: Array, columns: dict[Any, Array]
) -> dict[Any, Any]:
    """A band for each function of a file. One that fails where others do not is named."""
    bands, failures = {}, {}
    for name, values in columns.items():
        try:
            bands[name] = read(points, values)
        except ValueError as error:
            failures[name] = error
    for name, failure in failures.items():
        if not bands:
            raise failure
        raise ValueError(
            f"its function {name!r} is no bath, though others are. If that is an off-diagonal "
            f"entry or an uncoupled orbital, remove its columns. Otherwise: {failure}"
        )
    return bands


def _shaped(name: str, shape: tuple[int, ...], delta: Any) -> Array:
    limits.at_most(name, int(np.prod(shape)), limits.POINTS, "points", "keep fewer of them")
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
    if not (abs(ratios / odd - 1) < ON_GRID).all():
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
