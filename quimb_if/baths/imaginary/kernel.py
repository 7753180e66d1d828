"""The influence functional of a bath in imaginary time.

The circle of length beta is folded like Keldysh's contour: step m takes the ket from tau = m dt
onwards, and the bra from beta - m dt backwards. After it the state is exp(-2 (m + 1) dt H), with
the bath's part on the bond. The second half of the steps are the adjoints of the first, so that
the state after M - m steps is also the environment of the state after m.

A bath that several modes of the impurity share meets them in turn, one in each site.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...common import Array, tuned
from ...leads.poles import Poles, matsubara_sum
from ..influence import Influence, Reversed, Site
from ..modes.fock import FockBasis, heaviest_states
from ..realisation import Realisation, realise, weighted
from .gaussian import GaussianSteps, require_blocks

_KEPT_ENTRIES = 2**25  # in the sites of the first half, which the second uses again
_FAR = 1e7  # times the energies that matter


@dataclass(frozen=True, eq=False)
class Star:
    """Modes d at the energies `levels`, and a bath c coupled by c_j^+ couplings[j] d + h.c.

    `scale` is the largest energy of the impurity alone, or the temperature.
    """

    levels: Array
    energies: Array
    couplings: Array
    scale: float

    def equals(self, other: "Star") -> bool:
        """Whether two stars are the same up to rounding."""
        scale = abs(self.levels).max() + abs(self.couplings).min()
        return self.couplings.shape == other.couplings.shape and all(
            np.allclose(getattr(self, name), getattr(other, name), 1e-11, 1e-11 * scale)
            for name in ("levels", "energies", "couplings")
        )

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The poles of the modes' G, and its residues."""
        # A far level only shifts the modes. Brought nearer it shifts them alike, and rounds less.
        sizes, distances = np.linalg.norm(self.couplings, axis=1), abs(self.energies)
        reach = _FAR * (self.scale + sizes @ (sizes / (distances + sizes)))
        nearer = reach / np.maximum(distances, reach)
        whole = np.diag(np.r_[self.levels, nearer * self.energies]).astype(self.couplings.dtype)
        whole[(own := len(self.levels)) :, :own] = np.sqrt(nearer)[:, None] * self.couplings
        energies, states = np.linalg.eigh(whole)
        return energies, states[:own].T[:, :, None] * states[:own].T.conj()[:, None]

    def log_partition(self, beta: float) -> float:
        """The logarithm of its partition function, less that of the bath alone.

        It is a sum over frequencies, since the two spectra of a wide band would cancel to rounding.
        """
        omega, weights = matsubara_sum(beta, float(abs(self.energies).max()) + self.scale)
        delta = Poles(self.energies, self.couplings)(1j * omega)
        x = np.linalg.eigvals(delta / (1j * omega[:, None] - self.levels)[..., None])
        coupled = weights @ np.log1p(abs(x) ** 2 - 2 * x.real).sum(axis=1)
        return float(np.logaddexp(0, -beta * self.levels).sum() + beta * coupled)


def turn_of(site: int, turns: int) -> int:
    """Which mode a site serves. The order alternates, as the mirror image needs."""
    return turns - 1 - site % turns if site // turns % 2 else site % turns


class Kernel:
    """The action sum_jl psi_j^* kappa(j - l) psi_l of a star, on 2 `steps` steps round the circle.

    It is the inverse of the free G(tau) on the grid. So it is exact without interaction, and the
    band may be far wider than 1 / dt. Modes that the star lacks, up to `turns`, stay idle.
    The impurity follows at about half of `rate`, its largest energy, and that weighs the modes.
    """

    def __init__(self, star: Star, beta: float, steps: int, turns: int, rate: float) -> None:
        self.memory = np.exp(-rate / 2 * beta / (2 * steps * turns))
        self.beta, self.steps, self.turns, own = beta, steps, turns, len(star.levels)
        energies, residues = star.spectrum
        logs, places = np.logaddexp(0, -beta * energies), np.arange(2 * steps) / (2 * steps)
        green = np.tensordot(np.exp(-np.outer(beta * places, energies) - logs), residues, 1)
        twist = np.exp(-1j * np.pi * places)[:, None, None]  # for antiperiodic functions
        green = np.fft.fft(green * twist, axis=0)
        links = np.fft.ifft(np.eye(own) - np.linalg.inv(green), axis=0) / twist
        self.kappa = np.zeros((2 * steps + 1, turns, turns), residues.dtype)
        self.kappa[0] = np.eye(turns)
        links = np.concatenate([links[1:], -links[:2]])
        self.kappa[:, :own, :own] = links if np.iscomplexobj(residues) else links.real
        # The factor in front of the action, less the bath's own partition function.
        self.log_factor = star.log_partition(beta) + float(np.linalg.slogdet(green)[1].sum())

    @cached_property
    def realisation(self) -> Realisation:
        """The modes from d on the ket and the bra to d^+ on the ket and -d^+ on the bra."""
        sites, circle = np.arange(self.steps * self.turns), 2 * self.steps
        step = sites // self.turns
        mode = np.array([turn_of(site, self.turns) for site in sites.tolist()])

        def column(n: int) -> Array:
            near, far = step[n + 1 :] - step[n], step[n + 1 :] + step[n] + 1
            distances = np.array([[near, far], [circle - far, circle - near]])
            return self.kappa[distances, mode[n + 1 :], mode[n]].transpose(2, 0, 1)

        return weighted(realise(column, half := len(sites) // 2), mode[:half], self.memory)

    @cached_property
    def weights(self) -> Array:
        """Each mode's Hankel value, times the time for which the impurity remembers an exchange."""
        rates = self.realisation.hankel * 2 * self.steps / self.beta
        tau = min(2 * tuned.LONG_TAU / rates.max(initial=1e-300), tuned.TAU_CAP * self.beta)
        return rates * tau

    def matrices(self, site: int, size: int) -> tuple[Array, Array, Array]:
        """`moves`, `made` and `taken` in the first half, on the wire and `size` - 1 modes."""
        found, modes, far = self.realisation, slice(size - 1), 2 * (site // self.turns) + 1
        own = self.kappa[:, (mode := turn_of(site, self.turns)), mode].real
        inputs, outputs = found.inputs[site, modes], found.outputs[site, :, modes]
        moves, made, taken = matrices = np.zeros((3, size, size), self.kappa.dtype)
        matrices[:, 0, 0] = own[0], own[far], own[2 * self.steps - far]
        moves[0, 1:] = outputs[0]
        moves[1:, 0] = inputs[:, 0]
        moves[1:, 1:] = found.moves[site, modes, modes]
        made[1:, 0], made[0, 1:] = inputs[:, 1], inputs[:, 1].conj()
        taken[0, 1:], taken[1:, 0] = outputs[1], outputs[1].conj()
        return moves, made, taken


@dataclass(eq=False)
class _Site(Site):
    """A site of the first half of the circle, whose blocks are made when they are needed."""

    steps: GaussianSteps
    minors: Array
    made: Array
    taken: Array
    has_factors = True

    def __post_init__(self) -> None:
        self.left = self.right = self.steps.bond
        self._blocks: dict[int, Array] = {}

    def block(self, sector: int) -> Array:
        if sector not in self._blocks:
            self._blocks[sector] = self.steps.block(sector, self.minors, self.made, self.taken)
        return self._blocks[sector]

    def block_times(self, sector: int, vectors: Array) -> Array:
        return self.steps.times(sector, self.minors, self.made, self.taken, vectors)


class _Mirrored(Reversed):
    """A site of the second half, which is the adjoint of one of the first."""

    has_factors = True

    def __init__(self, site: _Site) -> None:
        super().__init__(site, np.conj)
        self._adjoint = _Site(site.steps, site.minors.conj().T, site.taken, site.made)

    def block_times(self, sector: int, vectors: Array) -> Array:
        return self._adjoint.block_times(sector, vectors)


class ImaginaryInfluence(Influence):
    """The functional of a `Kernel`, on the `max_bond` heaviest Fock states of its modes."""

    def __init__(self, kernel: Kernel, max_bond: int) -> None:
        self.kernel, self.max_bond, self.steps = kernel, max_bond, kernel.steps * kernel.turns
        largest = min(max_bond, 4 ** len(kernel.weights))
        # A bath that all flavours share never needs its blocks, but only the far smaller minors.
        require_blocks(largest if kernel.turns == 1 else largest // 8)
        # What is left out counts as a share of the whole, however faint a hot bath makes that.
        cutoff = 1e-14 * min(kernel.weights.max(initial=0.0), 1.0)
        basis = FockBasis(heaviest_states(kernel.weights, max_bond, cutoff))
        self.discarded_weight, self.start = basis.left_out(kernel.weights), basis.vacuum.real
        self.widest_bond, self._steps = basis.bond, GaussianSteps(basis)
        self._sites: dict[int, _Site] = {}
        self._latest: tuple[int, Any] = -1, None

    def __reduce__(self) -> tuple[Any, ...]:
        return ImaginaryInfluence, (self.kernel, self.max_bond)

    def site(self, step: int) -> Site:
        if self._latest[0] != step:  # flavours with equal baths ask for it in a row
            first = min(step, self.steps - 1 - step)
            site = self._sites.pop(first, None)
            if site is None:
                moves, *pairs = self.kernel.matrices(first, self._steps.size)
                site = _Site(self._steps, self._steps.minors(moves), *pairs)
            if first == step and (self.steps // 2 - step) * 4 * len(site.left) ** 2 < _KEPT_ENTRIES:
                self._sites[step] = site
            self._latest = step, site if first == step else _Mirrored(site)
        return self._latest[1]
