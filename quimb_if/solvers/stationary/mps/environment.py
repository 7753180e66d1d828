"""One side of a bond, in the basis that the state has there, and the equations between two sides.

The state is then a matrix x, whose rows and columns count the two bases. With a sum over the
channels, L x = own x + x own'^T + sum factor x factor'^T.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import symmray as sr
from quimb.tensor.decomp import array_split

from ....baths.influence import WIRE_CHARGE
from ....common import Array, tuned
from ....tensors.splitting import Cut, Truncation
from ....tensors.symmetric import Symmetric, converted
from ..krylov import gmres_cycle
from .arms import IDLE, OWN, SITE, blockwise, in_blocks

_END = sr.BlockIndex({0: 1})
_ONE = in_blocks(np.eye(4), [WIRE_CHARGE] * 2, "+-")
SMALLEST = 1e-7  # singular value that is kept, as a share of the largest


def with_site(array: Symmetric, first: sr.BlockIndex, last: sr.BlockIndex) -> Symmetric:
    """Fuse (first, site, last) into a matrix. All its blocks are filled in, so that rows agree."""
    array = array.copy_with(indices=(first, SITE, last))
    array.fill_missing_blocks()
    return array.fuse((0, 1))


class Eigenbasis(NamedTuple):
    """The right and the left eigenvectors of what L does within one side."""

    right: Symmetric
    left: Symmetric


@dataclass(frozen=True, eq=False)
class Environment:
    """The operators of one side, as (out, channel, in). An `is_inner` side holds the centre.

    Its basis always holds the `trace`, where the charges allow that, which keeps the trace exact.
    `source` leads from the bond of the source's state, which is its last leg, into this basis.
    """

    operators: Symmetric
    trace: Symmetric | None
    source: Symmetric | None
    is_inner: bool = False
    parent: "Environment | None" = None  # the side that it has grown from, by a free mode

    @classmethod
    def end(cls, has_source: bool) -> "Environment":
        """The side beyond the slowest mode, which is empty."""
        idle = in_blocks(np.eye(2)[None, :, IDLE, None], [[0], [0, 0], [0]], "+--")
        return cls(idle, idle.isel(1, IDLE), idle if has_source else None)

    @property
    def index(self) -> sr.BlockIndex:
        return self.operators.indices[0]

    def grown(
        self, tensor: Symmetric, trace: Symmetric, source: Sequence[Symmetric], is_free: bool
    ) -> "Environment":
        """Take in a site, with its tensor of L, its `trace`, and any two tensors of the source.

        The basis is then the product with the site's. `source` keeps the site as a leg apart.
        """
        near, far = (2, 4) if self.is_inner else (3, 2)
        both = sr.tensordot(self.operators, tensor, ((1,), (0 if self.is_inner else 3,)))
        operators, traces, moved = both.fuse((0, near), (far,), (1, near + 1)), None, None
        if self.trace is not None:
            traces = with_site(blockwise(self.trace.isel(1, 0), trace, 0), self.index, _END.conj())
        if source:
            moved = blockwise(self.source, source[1].T if self.is_inner else source[1], 1)
            turned = source[0] if self.is_inner else source[0].transpose((3, 1, 2, 0))
            moved = blockwise(moved, turned, ((1, 2), (0, 2))).transpose((0, 2, 3, 1))
        return Environment(operators, traces, moved, self.is_inner, self if is_free else None)

    def projected(self, basis: Symmetric) -> "Environment":
        """This grown side, on the orthonormal columns of `basis`."""
        adjoint, trace, source = basis.H, None, None
        operators = blockwise(blockwise(adjoint, self.operators, 1), basis, 1)
        if self.trace is not None:
            trace = adjoint @ self.trace
        if self.source is not None:
            source = blockwise(basis.unfuse(0).conj(), self.source, ((0, 1), (0, 1)))
        trace = trace if trace is not None and trace.num_blocks else None
        return Environment(operators, trace, source, self.is_inner)

    def _channel(self, charge: int, number: int) -> Symmetric:
        return self.operators.select_charge(1, charge, subselect=(number,)).squeeze(1)

    @cached_property
    def own(self) -> Symmetric:
        """What L does within this side."""
        return self._channel(0, IDLE if self.is_inner else OWN)

    @cached_property
    def eigenbasis(self) -> Eigenbasis:
        if self.parent is None:
            right = converted(self.own, lambda block: np.linalg.eig(block)[1])
            return Eigenbasis(right, converted(right, np.linalg.inv))
        factors = (blockwise(x, _ONE, 0).fuse((0, 2), (1, 3)) for x in self.parent.eigenbasis)
        return Eigenbasis(*factors)

    @cached_property
    def rates(self) -> dict[int, Array]:
        """The eigenvalues of `own`, by charge."""
        right, left = self.eigenbasis
        pairs = ((key, left.blocks[key], x) for key, x in (self.own @ right).blocks.items())
        return {key[0]: np.einsum("ij,ji->i", x, y) for key, x, y in pairs}

    @cached_property
    def factors(self) -> dict[tuple[int, int], Symmetric]:
        """Its factor of each coupling to the other side, in the eigenbasis."""
        sizes, (right, left) = self.operators.indices[1].chargemap, self.eigenbasis
        channels = ((q, k) for q, size in sizes.items() for k in range(2 * (not q), size))
        return {x: left @ self._channel(*x) @ right for x in channels}

    def basis(
        self, x: Symmetric, truncation: Truncation, more: Sequence[Symmetric]
    ) -> tuple[Symmetric, float]:
        """Columns for the trace and for most of x, and as many again for each of `more`.

        Returns them with the share of the norm of x that its own columns leave out.
        """
        log: list[Cut] = []
        found = self._extended(self.trace, x, truncation, log)
        lost = sum(cut.discarded * (cut.values**2).sum() for cut in log) ** 0.5
        count = max(sum(len(cut.values) for cut in log), tuned.LEAST_BOND)
        for columns in more:
            found = self._extended(found, columns, Truncation(count, 1e-4), [])
        return found, float(lost and lost / x.norm())

    def _extended(
        self, basis: Symmetric | None, columns: Symmetric, truncation: Truncation, log: list[Cut]
    ) -> Symmetric | None:
        rest = columns if basis is None else columns + basis @ (basis.H @ columns) * -1
        if not (rest.num_blocks and rest.norm() > SMALLEST * columns.norm()):
            return basis
        new = array_split(rest, absorb="right", **truncation.options(log))[0]
        stacks: dict[int, list[Array]] = {}
        for part in [new] if basis is None else [basis, new]:
            for (charge, _), block in part.blocks.items():
                stacks.setdefault(charge, []).append(block)
        blocks = {(q, q): np.linalg.qr(np.hstack(stack))[0] for q, stack in stacks.items()}
        index = sr.BlockIndex({q: block.shape[1] for (q, _), block in blocks.items()}, dual=True)
        return sr.U1Array((self.index, index), 0, blocks)


def solved_between(
    outer: Environment,
    inner: Environment,
    guess: Symmetric,
    source: Symmetric | None,
    shift: complex,
    lifting: float,
    goal: float,
) -> Symmetric:
    """Solve (L + shift) x = source by GMRES in the eigenbases, to the relative accuracy `goal`.

    The eigenvalue 0 of L is moved to minus `lifting`. Without a source, x is the steady state.
    """
    (right, left), (back, forth) = outer.eigenbasis, (x.T for x in inner.eigenbasis)
    terms = [(x, inner.factors[k].T) for k, x in outer.factors.items() if k in inner.factors]
    sectors = [(q, guess.charge - q) for q in outer.rates if guess.charge - q in inner.rates]
    blocks = {(p, q): np.add.outer(outer.rates[p], inner.rates[q]) for p, q in sectors}
    like = sr.U1Array((outer.index, inner.index), guess.charge, blocks)
    ends = np.cumsum([0, *(x.size for x in blocks.values())]).tolist()
    places = dict(zip(sectors, map(slice, ends, ends[1:])))

    def flat(matrix: Symmetric) -> Array:
        vector = np.zeros(ends[-1], complex)
        for sector, block in matrix.blocks.items():
            vector[places[sector]] = block.ravel()
        return vector

    def shaped(vector: Array) -> Symmetric:
        parts = {key: vector[at].reshape(blocks[key].shape) for key, at in places.items()}
        return like.copy_with(blocks=parts)

    rates = flat(like) + shift
    column = row = 0 * rates
    if not guess.charge and outer.trace is not None and inner.trace is not None:
        column = -lifting * flat((left @ outer.trace) @ (inner.trace.T @ forth))
        row = flat((outer.trace.H @ right).T @ (inner.trace.H @ back.T))
    # The unit columns of the two traces read half of Tr rho.
    wanted = column / 2 if source is None else flat(left @ source @ forth)
    lifted = rates + column * row
    # A projection may leave a mode growing, which the preconditioner takes as a damped one.
    inverse = 1 / (1j * lifted.imag - abs(lifted.real) - 1e-12 * lifting)

    def step(vector: Array) -> tuple[Array, Array]:
        matrix = shaped(vector)
        coupled = sum(flat(first @ matrix @ second) for first, second in terms)
        return vector, inverse * (rates * vector + row @ vector * column + coupled)

    x = flat(left @ guess @ forth)
    size = float(np.linalg.norm(residual := inverse * wanted - step(x)[1]))
    if size > (goal := goal * float(np.linalg.norm(x))):
        x += size * gmres_cycle(step, residual / size, max(goal / size, tuned.FINE), is_quick=True)
    return right @ shaped(x) @ back
