"""Laplace transforms of a steady state after a kick: the heart of every Green's function.

Both classes map complex frequencies z to int_0^inf dt exp(i z t) Tr_leads exp(L t) kicked.
"""

import math
from bisect import bisect
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from ...common import calibration as tuned
from ...common import progress
from ...common.checks import Array, warn
from ...common.memory import require_memory
from ...engine.sweep import Sweep
from .adaptive import solved
from .layout import Blocks
from .model import Stationary
from .system import System

_MOST_SOLVES = 120
_CANDIDATES = 400
_FLOOR = 3e-7  # of a residual that is found from its square


class RationalKrylov:
    """A few exact solves span the answers at all other frequencies. More are added on demand."""

    def __init__(
        self,
        model: Stationary,
        system: System,
        blocks: Blocks,
        read: Callable[[System, Array], Array] | None = None,
        share: float = 1.0,
    ) -> None:
        """`blocks` is the kicked state. `read` takes rows of states, by default to their rho.

        If the reading rests on a small `share` of the state, the residual must be as much smaller.
        """
        self.share = share
        self.model, self.read = model, read or model.density_matrices
        self.centre = 0.0 if system.neutral else model.centre
        self.scale = float(np.linalg.norm(system.vector(blocks)))
        self.source = {key: block / (self.scale or 1.0) for key, block in blocks.items()}
        self._hold(system, [])

    @property
    def goal(self) -> float:
        """The residual: near what the bond leaves out, and looser for a spectrum of many peaks.

        G comes out about ten times better, except on a sharp peak.
        """
        relaxed = 8 ** min(len(self.basis) / tuned.PATIENT_SOLVES, 1.0)
        return max(self.share * max(tuned.FINEST_RESIDUAL, relaxed * self.model.accuracy), _FLOOR)

    def _hold(self, system: System, basis: list[Array]) -> None:
        self.system, self.basis = system, np.array(basis).reshape(len(basis), system.size)
        # The source, and each basis vector followed by its image; then their overlaps.
        self.known = np.array(
            [system.vector(self.source), *(v for x in basis for v in (x, self._image(x)))]
        )
        self.gram = self.known.conj() @ self.known.T

    def _image(self, x: Array) -> Array:
        return self.system.host.apply(x) + 1j * self.centre * x

    def __call__(self, z: Array) -> Array:
        if not self.scale or not z.size:
            return np.zeros((len(z), *self.read(self.system, self.known[:1]).shape[1:]), complex)
        if not len(self.basis):
            self._extend(z[abs(z - self.centre).argmin()])
        for points in (z[:: 1 + len(z) // _CANDIDATES], z):
            while (fit := self._fit(points))[1].max() > self.goal:
                if len(self.basis) == _MOST_SOLVES or not self._extend(points[fit[1].argmax()]):
                    if points is z:
                        warn(f"A spectrum has not converged: residual {fit[1].max():.1g}")
                    fit = self._fit(points)
                    break
        return self.scale * np.tensordot(fit[0], self.read(self.system, self.basis), 1)

    def _extend(self, z: complex) -> bool:
        require_memory(8.0 * self.known.size, "This spectrum", "Lower max_bond")
        old, accuracy = self.system, self.model.accuracy
        guess = old.blocks(self._fit(np.array([z]))[0][0] @ self.basis) if len(self.basis) else None
        system, vector, _ = solved(
            old,
            self.source,
            1j * z,
            self.goal / 2,
            min(tuned.LOOSER_PART * accuracy, tuned.LOOSEST_PART),
            guess,
        )
        if system is not old:
            self._hold(system, [system.vector(old.blocks(x)) for x in self.basis])
        length = np.linalg.norm(vector)
        for _ in range(2):
            vector -= (self.basis @ vector.conj()).conj() @ self.basis
        if (left := np.linalg.norm(vector)) < 1e-12 * length:
            return False
        new = np.array([vector / left, self._image(vector / left)])
        self.basis, self.known = np.vstack([self.basis, new[0]]), np.vstack([self.known, new])
        self.gram = np.pad(self.gram, (0, 2))
        self.gram[-2:] = new.conj() @ self.known.T
        self.gram[:, -2:] = self.gram[-2:].conj().T
        return True

    def _fit(self, z: Array) -> tuple[Array, Array]:
        """The coefficients of least residual at each z, and that residual."""
        gram, shift = self.gram, 1j * (z - self.centre)[:, None, None]
        normal = (
            gram[2::2, 2::2]
            + shift * gram[2::2, 1::2]
            + shift.conj() * (gram[1::2, 2::2] + shift * gram[1::2, 1::2])
        )
        right = gram[2::2, :1] + shift.conj() * gram[1::2, :1]
        coefficients = -np.linalg.solve(normal, right)
        return coefficients[..., 0], np.sqrt(
            abs(1 + (right.conj() * coefficients).sum(axis=(1, 2)))
        )


class TimeDomain:
    """Follows the kicked state until what is `read` has `decayed`, or Im z has damped it.

    That is a share of its peak, or of `unit` if that is less. It must hold over the last fifth of
    the run, and at least for the time `quiet`. The kick lies the time `first` back. No run lasts
    beyond `longest`.
    """

    def __init__(
        self,
        sweep: Sweep,
        decayed: float,
        longest: float,
        read: Callable[[Sweep], Array] = Sweep.rho,
        first: float = 0.0,
        unit: float = np.inf,
        quiet: float = 0.0,
    ) -> None:
        self.sweep, self.decayed, self.longest, self.read = sweep, decayed, longest, read
        self.samples, self.times, self.norm = [read(sweep)], [first], sweep.norm()
        self.peak, self.unit, self.quiet = np.abs(self.samples[0]).max(), unit, quiet

    def _advance(self) -> None:
        """What has decayed needs fewer digits, so the cutoff stays a share of the first norm."""
        sweep, comb = self.sweep, self.sweep.boundary.comb
        if comb and (norm := sweep.norm()):
            cutoff = comb.truncation.cutoff * np.clip(self.norm / norm, 1, tuned.MOST_LOOSENED)
            sweep.boundary.comb = replace(comb, truncation=replace(comb.truncation, cutoff=cutoff))
        progress.tick("spectrum")
        try:
            sweep.advance()
        finally:
            sweep.boundary.comb = comb
        self.samples.append(self.read(sweep))
        self.times.append(self.times[-1] + sweep.timeline.grid.widths[sweep.step - 1])
        self.peak = max(self.peak, np.abs(self.samples[-1]).max())

    def _follow(self, damping: float) -> Array:
        """The times of the samples, which then reach far enough for this `damping`."""
        samples, times = self.samples, self.times
        while True:
            first = max(min(4 * len(times) // 5, bisect(times, times[-1] - self.quiet)) - 1, 0)
            tail = abs(np.array(samples[first:])).max() * np.exp(-damping * times[-1])
            if len(times) > 4 and tail <= self.decayed * min(self.peak, self.unit):
                break
            if len(times) > 4 and times[-1] >= self.longest:
                warn("A correlation has not decayed in time, so its sharp features are lost")
                break
            for _ in range(1 + len(times) // 100):
                self._advance()
        return np.array(times)

    def __call__(self, z: Array) -> Array:
        """Exact for straight lines between finer samples, so that no frequency aliases."""
        times, shape = self._follow(z.imag.min(initial=1e300)), np.shape(self.samples[0])
        values = np.array(self.samples).reshape(len(times), -1)
        used, fine = np.flatnonzero(values.any(axis=0)), np.linspace(0, times[-1], 8 * len(times))
        values, dt = CubicSpline(times, values[:, used])(fine), fine[1]
        result = np.zeros((len(z), math.prod(shape)), complex)
        for row, x in zip(result, 1j * z * dt):
            small = abs(x) < 1e-3
            first = 0.5 + x / 6 if small else (np.exp(x) - 1 - x) / x**2
            second = 0.5 + x / 3 if small else (np.exp(x) * (x - 1) + 1) / x**2
            phases = np.exp(x * np.arange(len(fine) - 1))
            row[used] = dt * (first * (phases @ values[:-1]) + second * (phases @ values[1:]))
        return result.reshape(len(z), *shape)
