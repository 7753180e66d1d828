"""The Green's functions and susceptibilities of a steady state, and the mean G^R of a period.

They are matrices on (d, d^+), whose *components* count from 0 to twice the flavours. Only the
block that the leads tie to the components asked for is worked out: one number, for plain leads.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...baths.modes.generator import Generator
from ...common import Array, Note, held_notes, pass_on
from ...engine.sweep import Sweep
from ...impurity.frames import Frame, nambu
from ...impurity.liouvillian import Liouvillian
from ...impurity.model import energy_scale
from ...impurity.operators import annihilator
from ...leads.lead import present
from ...leads.quadrature import hybridisation
from ...slices import signs
from ...slices.gate import Gate, MapGate
from ...slices.timeline import Attached
from ..stationary.symmetry import has_particle_hole_symmetry, twin_of
from ..stationary.time_domain import Goal, TimeDomain

_FAR = 1e6  # times the largest energy

# Kicks: by d^+ on both branches, by d^+ on one, and by its commutator on that one.
_RETARDED, _LESSER, _DRESSED = "retarded", "lesser", "dressed"

Block = list[int]
Transform = Callable[[Array], Array]
_FEWEST_KICKS = 4


@dataclass(eq=False)
class Spectra:
    """The spectra of one run. `resolvent` gives the Laplace transform of what follows a kick.

    All frequencies have Im z >= 0.
    """

    attached: Attached
    liouvillian: Liouvillian
    resolvent: Callable[[Gate], Callable[[Array], Array]]
    _transforms: dict[tuple[int, str], Callable[[Array], Array]] = field(default_factory=dict)
    _latest: dict[tuple[int, str], tuple[bytes, Array, list[Note]]] = field(default_factory=dict)

    @property
    def hamiltonian(self) -> Array:
        return self.liouvillian.hamiltonian

    def retarded(self, z: Array, row: int, column: int | None = None) -> Array:
        """G^R, from the self-energy and the exact hybridisation.

        That removes the error which the modes make in the hybridisation itself, the largest one
        at a sharp Fermi edge.
        """
        block, place = self._block(row, column)
        return self._dyson(z, block, _causal(self._ratio(z, block)))[place]

    def occupied(self, omega: Array, row: int) -> Array:
        """-i G^< / 2 pi, the occupied part of the spectral function, improved as `retarded` is.

        It is G^R G^A around what the leads and the interaction feed in. The latter's share
        follows from F^< = Sigma^R G^< + Sigma^< G^A.
        """
        block, place = self._block(row)
        return self._occupied(omega.real, block)[place].real

    def of_bath(self, omega: Array, bath: int, *, occupied: bool = False) -> Array:
        """G^R of the mode that a bath on a wire hangs on, or else its `occupied` spectrum."""
        each = self.attached.on_wires[bath]
        if not each.frame:
            return (self.occupied if occupied else self.retarded)(omega, self.twin_of(each.flavour))
        mode = each.frame.modes[each.flavour]
        block = self._block(int(abs(mode).argmax()))[0]
        if occupied:
            return (mode[block] @ self._occupied(omega, block) @ mode[block].conj()).real
        green = self._dyson(omega, block, _causal(self._ratio(omega, block)))
        return mode[block] @ green @ mode[block].conj()

    def _occupied(self, wanted: Array, block: Block) -> Array:
        omega = self._within_reach(wanted).real
        d = self._operators[block]
        q = self._slopes[block]
        half = self._probe(d, omega, block, _LESSER)
        if self.attached.on_operators:  # F^< would need their X at both times
            return (half + _adjoint(half)) / (2 * np.pi) * (omega == wanted)[:, None, None]
        dressed = self._probe(d, omega, block, _DRESSED)
        mixed = self._probe(q, omega, block, _LESSER) + _adjoint(dressed)
        fed = mixed - self._ratio(omega, block) @ (half + _adjoint(half))
        fed = fed @ np.linalg.inv(_adjoint(self._direct(omega, block)))
        fed = (fed + _adjoint(fed)) / (4 * np.pi)
        for generator, is_hole, projector in self._projected_baths(block):
            own = -omega if is_hole else omega
            for r in (r for r in present(generator.reservoirs) if r.band.levels() is None):
                rate = r.gamma(own) * abs(is_hole - r.occupation(own)) / (2 * np.pi)
                fed += rate[:, None, None] * projector
        green = self._dyson(wanted, block, _causal(self._ratio(omega, block)))
        return green @ fed @ _adjoint(green)

    def self_energy(self, z: Array, row: int) -> Array:
        block, place = self._block(row)
        return _causal(self._ratio(z, block))[place]

    def mirrored(self, z: Array, row: int, column: int | None = None) -> tuple[Array, Array]:
        """How far making it causal has moved Sigma, and G with it."""
        block, place = self._block(row, column)
        causal = _causal(sigma := self._ratio(z, block))
        if causal is sigma:
            return np.zeros(len(z)), np.zeros(len(z))
        moved = self._dyson(z, block, causal) - self._dyson(z, block, sigma)
        return abs(causal - sigma)[place], abs(moved)[place]

    def twin_of(self, flavour: int) -> int:
        """The first flavour that a symmetry makes equal to this one."""
        return twin_of(self.attached, self.liouvillian, flavour)

    @cached_property
    def _operators(self) -> Array:
        count = len(self.attached.flavours)
        return nambu(count, np.eye(2 * count), len(self.hamiltonian))

    @cached_property
    def _levels(self) -> Array:
        single = 1 << np.arange(len(self.attached.flavours))
        levels = (self.hamiltonian[single, single] - self.hamiltonian[0, 0]).real
        return np.r_[levels, -levels]

    @cached_property
    def _commutators(self) -> Array:
        """The commutator of each component with all of H but its own bare level."""
        d, h = self._operators, self.hamiltonian
        return d @ h - h @ d - self._levels[:, None, None] * d

    @cached_property
    def _slopes(self) -> Array:
        """The terms of i d/dt of each component: from H and the jumps, and from each boson bath."""
        d, couplings = self._operators, (x.influence.operator for x in self.attached.on_operators)
        own = self._commutators + 1j * self.liouvillian.dissipator.adjoint(d)
        return np.stack([own, *(d @ x - x @ d for x in couplings)], axis=1)

    def _projected_baths(self, block: Block | slice) -> Iterator[tuple[Generator, bool, Array]]:
        """Each bath, as it acts on its mode and on that mode's hole, with the projector on it."""
        for each, generator in zip(self.attached.on_wires, self.attached.generators):
            mode = (each.frame or Frame.plain(self.attached.flavours)).modes[each.flavour]
            for is_hole, row in enumerate((mode, np.roll(mode.conj(), len(mode) // 2))):
                if row[block].any():
                    yield generator, bool(is_hole), np.outer(row[block].conj(), row[block])

    @cached_property
    def _families(self) -> Array:
        ties = sum(abs(x) for *_, x in self._projected_baths(slice(None)))
        return connected_components(ties > 0)[1]

    def _block(self, row: int, column: int | None = None) -> tuple[Block, tuple[Any, ...]]:
        """The components that are needed, and the place of the wanted entry among them."""
        pair = [row, row if column is None else column]
        block = np.flatnonzero(np.isin(self._families, self._families[pair])).tolist()
        return block, (slice(None), *map(block.index, pair))

    def _dyson(self, z: Array, block: Block, sigma: Array) -> Array:
        inverse = (z[:, None] - self._levels[block])[..., None] * np.eye(len(block)) - sigma
        near = self._within_reach(z)
        for generator, is_hole, projector in self._projected_baths(block):
            own = -near.conj() if is_hole else near
            reservoirs = Counter(present(generator.reservoirs))
            delta = sum(n * hybridisation(r, own) for r, n in reservoirs.items())
            inverse -= np.multiply.outer(-np.conj(delta) if is_hole else delta, projector)
        return np.linalg.inv(inverse)

    def _ratio(self, z: Array, block: Block) -> Array:
        """F / G, where F has the commutator in place of d."""
        commutators, (z, is_image) = self._slopes[block], self._folded(z, block)
        sigma = -1j * self._probe(commutators, z, block) @ np.linalg.inv(self._direct(z, block))
        hartree = self._reach[0] - self._levels[block[0]]
        return np.where(is_image, 2 * hartree - sigma.conj(), sigma)

    def _direct(self, z: Array, block: Block) -> Array:
        z, is_image = self._folded(z, block)
        green = -1j * self._probe(self._operators[block], z, block)
        return np.where(is_image, -green.conj(), green)

    def _folded(self, z: Array, block: Block) -> tuple[Array, Array]:
        """Mirror frequencies into one half of the axis, where particles and holes are alike."""
        centre = self._reach[0]
        is_image = (z.real < centre) & (len(block) == 1 and self._is_half_filled)
        return np.where(is_image, 2 * centre - z.conj(), z), is_image[:, None, None]

    @cached_property
    def _is_half_filled(self) -> bool:
        is_plain = not (self.liouvillian.jumps or any(x.frame for x in self.attached.on_wires))
        has_modes = len(self.hamiltonian) > 2**self.liouvillian.flavours
        is_plain &= not (has_modes or self.attached.on_operators)
        return is_plain and has_particle_hole_symmetry(self.hamiltonian, self.attached.generators)

    def _probe(self, operators: Array, z: Array, block: Block, kick: str = _RETARDED) -> Array:
        """The transforms as (z, operator, the component whose adjoint has kicked the state)."""
        z, columns = self._within_reach(z), []
        operators = operators.reshape(len(operators), -1, *operators.shape[-2:])
        for key in ((component, kick) for component in block):
            if key not in self._transforms:
                self._transforms[key] = self._transform(*key)
            if key not in self._latest or self._latest[key][0] != z.tobytes():
                with held_notes() as notes:  # they hold for each reader of these values
                    self._latest[key] = z.tobytes(), self._transforms[key](z), notes
            pass_on(self._latest[key][2])
            states = self._latest[key][1][:, : operators.shape[1]]
            columns.append(np.einsum("asij,zsji->za", operators, states))
        return np.stack(columns, axis=-1)

    @cached_property
    def _reach(self) -> tuple[float, float]:
        """The zero of energy, and the distance from it beyond which Sigma is constant."""
        centre = self.attached.generators[0].centre
        modes = max(abs(g.modes.omega).max(initial=0) for g in self.attached.generators)
        return centre, _FAR * (
            modes + energy_scale(self.hamiltonian[None], len(self.attached.flavours))
        )

    def _within_reach(self, z: Array) -> Array:
        centre, far = self._reach
        return np.where(abs(z - centre) > far, centre + far * np.exp(1j * np.angle(z - centre)), z)

    def _transform(self, component: int, kind: str) -> Callable[[Array], Array]:
        def kick(operators: Array) -> Gate:
            creator, flavours = _adjoint(operators[component]), len(self.attached.flavours)
            sides = [signs.insertion(creator, flavours, on_ket) for on_ket in (False, True)]
            return Gate(flavours, tuple(sides[: 1 + (kind == _RETARDED)]))

        gate = kick(self._commutators if kind == _DRESSED else self._operators)
        if kind == _DRESSED and self.liouvillian.jumps:  # its commutator with those is no operator
            plain = kick(self._operators)
            jumps = Gate(plain.flavours, self.liouvillian.dissipator.sandwiches)
            flat = gate.flat - 1j * (plain.after(jumps).flat - jumps.after(plain).flat)
            gate = MapGate(gate.flavours, array=flat * (abs(flat) > 1e-14 * abs(flat).max()))
        return self.resolvent(gate)


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def _causal(sigma: Array) -> Array:
    """A positive Im Sigma is mirrored, which takes it nearer to any causal value."""
    rates, vectors = np.linalg.eigh((sigma - _adjoint(sigma)) / 2j)
    if not (rates > 0).any():
        return sigma
    return sigma - 2j * (vectors * np.maximum(rates, 0)[:, None]) @ _adjoint(vectors)


class Susceptibilities:
    """The susceptibilities of one run, from the `resolvent` of the traceless rho after a kick."""

    def __init__(self, flavours: int, resolvent: Callable[[Gate], Transform]) -> None:
        self.flavours, self.resolvent = flavours, resolvent
        self._transforms: dict[bytes, Transform] = {}

    def __call__(self, z: Array, A: Array, B: Array) -> Array:
        """Evaluate chi_AB(z), which below the real axis is chi_{B^+ A^+}(z*)*."""
        values, below = np.zeros(len(z), complex), z.imag < 0
        values[~below] = self._above(z[~below], A, B)
        values[below] = self._above(z[below].conj(), B.conj().T, A.conj().T).conj()
        return values

    def _above(self, z: Array, A: Array, B: Array) -> Array:
        one = np.eye(len(B))
        if not (len(z) and (B := B - B[0, 0] * one).any()):
            return np.zeros(len(z), complex)
        # After a Hermitian kick the state stays Hermitian, so half of the axis tells the rest.
        is_hermitian = np.array_equal(B, B.conj().T)
        mirrored = np.heaviside(-z.real, 0.5) * is_hermitian
        if (key := B.tobytes()) not in self._transforms:
            kick = Gate(self.flavours, ((1j * B, one), (one, -1j * B)))
            self._transforms[key] = self.resolvent(kick)
        rho = self._transforms[key](np.where(mirrored > 0, -z.conj(), z))[:, 0]
        direct, image = np.einsum("ij,zji->z", A, rho), np.einsum("ij,zij->z", A, rho.conj())
        return direct + mirrored * (image - direct)


class AveragedSpectra:
    """G^R averaged over a period. `sweep` is at its start, and kicks fall on `starts`."""

    def __init__(self, sweep: Sweep, starts: Array, goal: Goal) -> None:
        self.sweep, self.starts, self.goal = sweep, starts, goal
        self._transforms: dict[tuple[int, int], TimeDomain] = {}

    def retarded(self, z: Array, flavour: int, goal: float) -> tuple[Array, Array]:
        """G^R and its error. The kicks are doubled until that meets `goal`, or all are used."""
        count, values = _FEWEST_KICKS // 2, None
        while True:
            cruder, values = values, self._mean(z, flavour, count)
            if count >= 2 * len(self.starts) and cruder is not None:
                return values, np.zeros(len(z))
            if cruder is not None and (error := abs(values - cruder)).max(initial=0) <= goal:
                return values, error
            count *= 2

    def _mean(self, z: Array, flavour: int, count: int) -> Array:
        """The mean over so many kicks. The trapezoidal rule is exact for few harmonics."""
        times = self.sweep.timeline.grid.times[self.starts]
        middles = times[:-1] + np.diff(times) / 2
        places = np.searchsorted(middles, times[-1] * np.arange(count) / count)
        places = np.unique(places % (len(times) - 1))
        gaps = np.diff(np.r_[times[places], times[-1]])
        timeline, steps = self.sweep.timeline, self.starts[places]
        d, flavours = annihilator(timeline.dimension, flavour), len(timeline.flavours)
        sides = tuple(signs.insertion(d.T, flavours, on_ket) for on_ket in (False, True))
        kick, walker = Gate(flavours, sides), self.sweep.fork()
        for step in (m for m in steps.tolist() if (flavour, m) not in self._transforms):
            while walker.step < step:
                walker.advance()
            (kicked := walker.fork()).apply(kick)
            transform = TimeDomain(kicked, self.goal, lambda x: -1j * np.trace(d @ x.rho()))
            self._transforms[flavour, step] = transform
        weights = (gaps + np.roll(gaps, 1)) / (2 * times[-1])
        return weights @ np.array([self._transforms[flavour, m](z) for m in steps.tolist()])
