"""The modes of an impurity on which its bath falls into the smallest blocks."""

from dataclasses import dataclass

import numpy as np

from ...common import Array
from ...impurity.frames import Frame, nambu
from ...impurity.operators import occupations
from ...leads.blocks import common_blocks
from ...leads.poles import Poles
from .kernel import Star


@dataclass(frozen=True, eq=False)
class BathBlocks:
    """The impurity on the modes of `frame`, in which each bath serves a few neighbouring ones."""

    frame: Frame
    stars: dict[int, Star]  # by their first mode; equal ones are one object

    @property
    def turns(self) -> int:
        return max((len(star.levels) for star in self.stars.values()), default=1)

    def swaps(self, dimension: int) -> Array:
        """For each turn, the unitary that brings that mode of every block to its first place."""
        count = len(self.frame.flavours)
        orders = np.tile(np.arange(count), (self.turns, 1))
        for first, star in self.stars.items():
            for turn in range(len(star.levels)):
                orders[turn, [first, first + turn]] = first + turn, first
        frames = (Frame(self.frame.flavours, np.eye(count, 2 * count)[x]) for x in orders)
        return np.array([frame.unitary(dimension).conj().T for frame in frames])

    def rest(self, hamiltonian: Array) -> Array:
        """The Hamiltonian on these modes, less the levels that the stars hold."""
        levels = np.zeros(count := len(self.frame.flavours))
        for first, star in self.stars.items():
            levels[first : first + len(star.levels)] = star.levels
        held = occupations(count, len(hamiltonian)) @ levels
        return _cleaned(self.frame.seen(hamiltonian)) - np.diag(held)


def in_blocks(
    flavours: tuple[str, ...], hamiltonian: Array, bath: Poles, beta: float
) -> BathBlocks:
    """Split a bath on (d, d^+) into blocks, within which the mean one-particle H is diagonal."""
    count, spaces = len(flavours), common_blocks(bath.samples(beta), nambu=True)
    if sum(space.shape[1] for space in spaces) != count:
        raise ValueError(
            "These leads pair the electrons and conserve no component of their spin, which "
            "equilibrium cannot solve: give the magnets one axis, or use steady_state"
        )
    d = nambu(count, np.eye(2 * count))
    bare = hamiltonian[: 2**count, : 2**count]  # in the vacuum of any bosonic modes
    mean = 2 * np.einsum("aij,bij->ab", d @ bare - bare @ d, d) / len(bare)
    scale = float(np.linalg.norm(bare, 2)) + 1 / beta
    stars, columns = dict[int, Star](), list[Array]()
    for space in sorted(spaces, key=lambda x: (np.flatnonzero(x.any(axis=1)) % count).min()):
        own, vectors = np.linalg.eigh(_cleaned(space.conj().T @ mean @ space))
        space = _cleaned(space @ vectors)
        leading = space[(space != 0).argmax(axis=0), range(len(own))]
        space = _cleaned(space * abs(leading) / leading)  # so that a real problem stays real
        if len((part := bath.on(space)).energies):
            star, first = Star(own, part.energies, part.couplings, scale), len(columns)
            stars[first] = next((x for x in stars.values() if x.equals(star)), star)
        columns += list(space.T)
    return BathBlocks(Frame(flavours, np.conj(columns) + 0j), stars)


def _cleaned(matrix: Array) -> Array:
    """Drop the rounding noise of a rotation, and make the matrix real if it can be."""
    noise = 1e-12 * abs(matrix).max()
    real, imag = (np.where(abs(x) > noise, x, 0.0) for x in (matrix.real, matrix.imag))
    return real + 1j * imag if imag.any() else real
