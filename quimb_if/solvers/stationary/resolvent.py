"""The Laplace transform of a steady state after a kick, which gives every Green's function.

It maps complex frequencies z to int_0^inf dt exp(i z t) Tr_leads exp(L t) kicked, by linear solves.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...accuracy import policy
from ...common import Array, in_batches, report, require_memory
from .adaptive import solved
from .equations import Blocks, Equations

_MOST_SOLVES = 120
_CANDIDATES = 400
_FLOOR = 3e-7  # of a residual that is found from its square


class RationalKrylov:
    """A few exact solves span the answers at all other frequencies. More are added on demand."""

    def __init__(
        self,
        model: Equations,
        system: Any,
        blocks: Blocks,
        read: Callable[[Any, Array], Array] | None = None,
        share: float = 1.0,
        slow_share: float = 1.0,
    ) -> None:
        """`blocks` is the kicked state. `read` takes rows of states, by default to their rho.

        If the reading rests on a small `share` of the state, the residual must be as much smaller.
        A slow mode has only a `slow_share` of the state, and the first solve must still find it.
        """
        self.share, self.slow_share = share, slow_share
        self.model, self.read = model, read or model.density_matrices
        self.centre = 0.0 if system.neutral else model.centre
        self.scale = float(np.linalg.norm(system.vector(blocks)))
        self.source = {key: block / (self.scale or 1.0) for key, block in blocks.items()}
        self._hold(system, [])

    @property
    def goal(self) -> float:
        """The residual that is aimed at."""
        residual = policy.spectral_residual(self.model.accuracy, len(self.basis))
        return max(self.share * residual, _FLOOR)

    def _hold(self, system: Any, basis: list[Array]) -> None:
        self.system, self.basis = system, np.array(basis).reshape(len(basis), system.size)
        # The source, and each basis vector followed by its image; then their overlaps.
        with_images = (v for x in basis for v in (x, self._image(x)))
        self.known = np.array([system.vector(self.source), *with_images])
        self.gram = self.known.conj() @ self.known.T

    def _image(self, x: Array) -> Array:
        return self.system.apply(x) + 1j * self.centre * x

    def __call__(self, z: Array) -> Array:
        if not self.scale or not z.size:
            return np.zeros((len(z), *self.read(self.system, self.known[:1]).shape[1:]), complex)
        if not len(self.basis):
            self._extend(z[abs(z - self.centre).argmin()])
        for points in (z[:: 1 + len(z) // _CANDIDATES], z):
            while (fit := self._fit(points))[1].max() > self.goal:
                if len(self.basis) == _MOST_SOLVES or not self._extend(points[fit[1].argmax()]):
                    fit = self._fit(points)
                    break
        if fit[1].max() > self.goal:
            report(fit[1].max() / self.share, "A spectrum has too many sharp peaks to converge")
        return self.scale * np.tensordot(fit[0], self.read(self.system, self.basis), 1)

    def _extend(self, z: complex) -> bool:
        """Solve at this frequency, and extend the basis. Returns whether that grew."""
        require_memory(8.0 * self.known.size, "This spectrum", "Lower max_bond")
        old, accuracy = self.system, self.model.accuracy
        guess = old.blocks(self._fit(np.array([z]))[0][0] @ self.basis) if len(self.basis) else None
        part = policy.spectral_part(accuracy)
        goal = self.goal / 2 * (1.0 if len(self.basis) else self.slow_share)
        system, vector, _ = solved(old, self.source, 1j * z, goal, part, guess)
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
        found = in_batches(self._least_squares, z, 4 * len(self.basis) ** 2)
        return found[:, :-1], found[:, -1].real

    def _least_squares(self, z: Array) -> Array:
        gram, shift = self.gram, 1j * (z - self.centre)[:, None, None]
        normal = gram[2::2, 2::2] + shift * gram[2::2, 1::2]
        normal += shift.conj() * (gram[1::2, 2::2] + shift * gram[1::2, 1::2])
        right = gram[2::2, :1] + shift.conj() * gram[1::2, :1]
        coefficients = -np.linalg.solve(normal, right)
        squares = abs(1 + (right.conj() * coefficients).sum(axis=(1, 2)))
        return np.c_[coefficients[..., 0], np.sqrt(squares)]
