"""Laplace transforms of a steady state after a kick: the heart of every Green's function.

Both classes map complex frequencies z to int_0^inf dt exp(i z t) Tr_leads exp(L t) kicked.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from ...common.checks import Array, warn
from ...common.memory import require_memory
from ...engine.state import Sectors
from ...engine.sweep import Sweep
from .stationary import Stationary, System

_RESIDUAL = 1e-4  # the Green's function comes out about ten times better
_MOST_SOLVES = 120
_CANDIDATES = 400


class RationalKrylov:
    """A few exact solves span the answers at all other frequencies. More are added on demand."""

    def __init__(self, model: Stationary, kicked: Sectors) -> None:
        self.model, self.system = model, System(model, list(kicked))
        self.source = self.system.vector(kicked)
        self.scale = np.linalg.norm(self.source)
        self.source /= self.scale or 1.0
        self.basis: list[Array] = []
        self.images: list[Array] = []
        self.impurity_parts: list[Array] = []
        # Overlaps among the source, and each basis vector followed by its image.
        self.gram = np.ones((1, 1), complex)

    def __call__(self, z: Array) -> Array:
        if not self.scale or not z.size:
            return np.zeros((len(z), *self.model.hamiltonian.shape), complex)
        if not self.basis:
            self._extend(z[abs(z).argmin()])
        for points in (z[:: 1 + len(z) // _CANDIDATES], z):
            while (fit := self._fit(points))[1].max() > _RESIDUAL:
                if len(self.basis) == _MOST_SOLVES or not self._extend(points[fit[1].argmax()]):
                    if points is z:
                        warn(f"The Green's function has not converged: residual {fit[1].max():.1g}")
                    break
        return self.scale * np.tensordot(fit[0], self.impurity_parts, 1)

    def _extend(self, z: complex) -> bool:
        require_memory(4.0 * self.source.size, "The Green's function", "Lower max_bond")
        guess = None
        if self.basis:
            guess = sum(c * v for c, v in zip(self._fit(np.array([z]))[0][0], self.basis))
        vector = self.system.solve(-self.source, 1j * z, _RESIDUAL / 3, guess)
        length = np.linalg.norm(vector)
        for known in 2 * self.basis:
            vector -= np.vdot(known, vector) * known
        if (left := np.linalg.norm(vector)) < 1e-12 * length:
            return False
        self.basis.append(vector / left)
        self.images.append(self.system.apply(self.basis[-1]))
        self.impurity_parts.append(self.model.impurity_part(self.system.state(self.basis[-1])))
        known = [self.source, *(v for pair in zip(self.basis, self.images) for v in pair)]
        self.gram = np.pad(self.gram, (0, 2))
        self.gram[:, -2:] = [[np.vdot(v, new) for new in known[-2:]] for v in known]
        self.gram[-2:] = self.gram[:, -2:].conj().T
        return True

    def _fit(self, z: Array) -> tuple[Array, Array]:
        """The coefficients of least residual at each z, and that residual."""
        gram, shift = self.gram, 1j * z[:, None, None]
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
    """Follows the kicked state until it has decayed. For more than two flavours."""

    def __init__(self, sweep: Sweep) -> None:
        samples = [sweep.rho()]
        while sweep.step < sweep.timeline.grid.steps:
            sweep.advance()
            samples.append(sweep.rho())
            tail = abs(np.array(samples[-1 - len(samples) // 5 :])).max()
            if tail <= 1e-3 * abs(samples[0]).max():
                break
        else:
            warn("The Green's function has not decayed in time, so its sharp features are lost")
        values = np.array(samples).reshape(len(samples), -1)
        self.shape, self.used = samples[0].shape, np.flatnonzero(values.any(axis=0))
        times = sweep.timeline.grid.times[: len(samples)]
        self.times = np.linspace(0, times[-1], 8 * len(times))
        self.values = CubicSpline(times, values[:, self.used])(self.times)

    def __call__(self, z: Array) -> Array:
        """Exact for straight lines between the samples, so that no frequency aliases."""
        result, dt = np.zeros((len(z), np.prod(self.shape)), complex), self.times[1]
        for row, x in zip(result, 1j * z * dt):
            small = abs(x) < 1e-3
            first = 0.5 + x / 6 if small else (np.exp(x) - 1 - x) / x**2
            second = 0.5 + x / 3 if small else (np.exp(x) * (x - 1) + 1) / x**2
            phases = np.exp(x * np.arange(len(self.times) - 1))
            row[self.used] = dt * (
                first * (phases @ self.values[:-1]) + second * (phases @ self.values[1:])
            )
        return result.reshape(-1, *self.shape)
