"""The bath of leads in imaginary time: their poles, split into the smallest blocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from ...common import Array, require_memory, tuned
from ...impurity.frames import Frame, mean_field, nambu
from ...impurity.operators import eigenstates, occupations
from ...leads.blocks import common_blocks
from ...leads.derived import Scaled
from ...leads.lead import (
    Lead,
    Reservoir,
    Reservoirs,
    blocks_of,
    drives_of,
    is_switched_off,
    reservoir_of,
)
from ...leads.matsubara import Continued
from ...leads.piecewise import graded
from ...leads.poles import Poles
from ...leads.quadrature import whole_bath
from ..base import Bath, Run, check_plain_bond
from ..influence import Influence
from ..placement import placed
from .kernel import ImaginaryInfluence, Kernel, Star

OCTAVE_NODES = 6  # poles in an octave of energies, which is good to 1e-9 on the imaginary axis
_KERNEL_ENTRIES = 2e4  # for each site: a dozen matrices between its modes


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
    flavours: tuple[str, ...], hamiltonian: Array, warmth: float, bath: Poles, beta: float
) -> BathBlocks:
    """Split a bath on (d, d^+) into blocks, within which the mean one-particle H is diagonal.

    The mean is that of the isolated impurity at the temperature `warmth`. Any other gives the same
    limit, but the error of a step grows as the square of what it leaves of each addition energy.
    """
    count, spaces = len(flavours), common_blocks(bath.samples(beta), nambu=True)
    if sum(space.shape[1] for space in spaces) != count:
        raise ValueError(
            "These leads pair the electrons and conserve no component of their spin, which "
            "equilibrium cannot solve: give the magnets one axis, or use steady_state"
        )
    d = nambu(count, np.eye(2 * count))
    bare = hamiltonian[: 2**count, : 2**count]  # in the vacuum of any bosonic modes
    energies, states = eigenstates(bare)
    rho = (states * softmax(-energies / warmth)) @ states.conj().T
    mean = mean_field(bare, rho, d)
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


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ImaginaryBath(Bath):
    """All leads, as far as they act on one block of the impurity's modes. See `Kernel`."""

    star: Star
    beta: float
    turns: int  # the most modes that any block has
    rate: float  # the largest energy of the problem
    strength: float  # Gamma of all leads

    # The bond is truncated after each step, so a shorter one costs more than is seen.
    powers = tuned.WARY_POWER, tuned.LOW_POWER

    def influence(self, run: Run) -> Influence:
        steps = run.grid.steps
        entries = steps * self.turns * (_KERNEL_ENTRIES + len(self.star.energies))
        require_memory(entries, f"A circle of {2 * steps} steps", "Lower beta, or raise tol")
        kernel = run.memo(Kernel, self.star, self.beta, steps, self.turns, self.rate)
        return run.shared(ImaginaryInfluence, kernel, self.refined(run.numerics).max_bond)

    @property
    def gamma(self) -> float:
        return self.strength

    @property
    def keeps_bond(self) -> bool:
        """A shared bath has further modes within a step, whose weights fall with its length."""
        return self.turns == 1

    @property
    def bond_cap(self) -> int:
        """A shared bath has the whole state on its bond."""
        return tuned.LARGEST_BOND // 2 if self.keeps_bond else 2 * tuned.LARGEST_BOND

    def check_plain(self, influence: Any, run: Run, gamma: float, energy: float) -> None:
        check_plain_bond(influence, "the leads")


def reservoirs_of(lead: Lead, flavours: tuple[str, ...]) -> tuple[Reservoirs, Frame | None]:
    """What a lead offers to each of its own modes, and those. A Matsubara matrix has none."""
    if blocks_of(lead):
        return (), None
    own, frame, _ = placed([lead], flavours)[0]
    return tuple(reservoir_of(own, name) for name in flavours), frame


def poles_of(lead: Lead, flavours: tuple[str, ...], beta: float) -> Poles:
    """The hybridisation of a lead on (d, d^+), with energies counted from its mu."""
    plain, parts = Frame.plain(flavours), list[Poles]()
    if blocks := blocks_of(lead):
        strength = abs(drives_of(lead)[0].value)
        for names, band in blocks.items():
            served = plain.modes[list(map(flavours.index, names))]
            parts.append(band._poles.in_nambu(strength * served))
    elif not is_switched_off(lead):
        reservoirs, frame = reservoirs_of(lead, flavours)
        poles = {r: _scalar_poles(r, beta) for r in set(reservoirs) if r}
        modes = (frame or plain).modes
        parts = [poles[r].in_nambu(mode[None]) for r, mode in zip(reservoirs, modes) if r]
    return Poles.joined(parts, 2 * len(flavours))


def _scalar_poles(reservoir: Reservoir, beta: float) -> Poles:
    """The band as the few poles that Matsubara frequencies need, with energies counted from mu."""
    band, mu = reservoir.band, reservoir.mu
    band, weight = (band.band, band.weight) if isinstance(band, Scaled) else (band, 1.0)
    if isinstance(band, Continued):
        fitted = band.band._poles
        return Poles(fitted.energies, fitted.couplings * abs(reservoir.coupling) * weight**0.5)
    mesh = band.mesh() + reservoir.shift
    edges = graded(mu, 1 / beta, min(mesh[0], mu), max(mesh[-1], mu))
    levels = whole_bath([reservoir], edges).reduced(edges, OCTAVE_NODES)
    return Poles(levels.energies - mu, np.sqrt(levels.weights)[:, None])
