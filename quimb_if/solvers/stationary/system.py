"""The generator L of two flavours with their bonds, on flat vectors.

A state is a matrix for each pair of sectors, between the wire and bond of one flavour and those
of the other, and one such for each value of the even legs. The preconditioner leaves out the
tunnelling, but for a mean damping. What remains is diagonal in the eigenstates of the impurity and
of the modes, whatever the interaction.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from itertools import product

import numpy as np
import scipy.sparse as sp
from autoray import do

from ...common.calibration import SINGLE_SIZE
from ...common.checks import Array
from ...common.memory import require_memory
from ...influence.sites import WIRE_CHARGE, WIRE_PARITY
from ...tensors.symmetric import to_numpy
from .krylov import gmres_cycle, iterated
from .spaces import FlavourSpace
from .terms import ImpurityTerms

Key = tuple[int, int]
# By the charges of the two bonds: (place, bond, bond), in that fermionic order.
Blocks = dict[Key, Array]
Cast = Callable[[Array], Array]


class System:
    """On the sectors that `seeds` lead to. `neutral` states have a trace.

    The eigenvalue of their steady state is moved from 0 to minus the damping. If the two spaces are
    one object, only states that are symmetric between them are solved for.
    """

    def __init__(
        self,
        terms: ImpurityTerms,
        spaces: tuple[FlavourSpace, FlavourSpace],
        seeds: Iterable[Key],
        neutral: bool,
    ) -> None:
        self.terms, self.spaces, self.seeds, self.neutral = terms, spaces, list(seeds), neutral
        self.keys = [key for key in self.seeds if spaces[0].size(key[0]) and spaces[1].size(key[1])]
        for key in self.keys:
            reached = ((key[0] + first, key[1] + second) for first, second in terms.moves)
            self.keys += [
                k
                for k in reached
                if k not in self.keys and spaces[0].size(k[0]) and spaces[1].size(k[1])
            ]
        self.shapes = [
            (terms.even, spaces[0].size(first), spaces[1].size(second))
            for first, second in self.keys
        ]
        self.ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        self.size = self.ends[-1]
        require_memory(40.0 * self.size, "The steady state at this bond", "Lower max_bond")
        self.is_symmetric, self._devices = spaces[0] is spaces[1], dict[str, _Operator]()

        found: dict[Key, dict[int, Array]] = {}
        for key, places in zip(self.keys, self.matrices(np.arange(self.size))):
            for (w0, rows), (w1, columns) in product(
                *(s.spans(q).items() for s, q in zip(spaces, key))
            ):
                bonds = int(key[0] - WIRE_CHARGE[w0]), int(key[1] - WIRE_CHARGE[w1])
                found.setdefault(bonds, {})[4 * w0 + w1] = places[:, rows, columns]
        # For each pair of bond charges: the places beside them, and where their entries lie.
        every = np.arange(16 * terms.even).reshape(16, -1)
        self.pieces = {
            key: (every[list(x)].ravel(), np.concatenate(list(x.values())))
            for key, x in found.items()
        }

    def on(self, spaces: tuple[FlavourSpace, FlavourSpace]) -> "System":
        return System(self.terms, spaces, self.seeds, self.neutral)

    def matrices(self, vector: Array) -> list[Array]:
        return [
            vector[a:b].reshape(shape) for a, b, shape in zip(self.ends, self.ends[1:], self.shapes)
        ]

    def signs(self, key: Key) -> Array:
        """Of moving the second wire in front of the first bond."""
        return 1 - 2 * (WIRE_PARITY[self.pieces[key][0] // self.terms.even % 4] * key[0] % 2)

    def blocks(self, vector: Array) -> Blocks:
        blocks = {}
        for key, (wires, places) in self.pieces.items():
            blocks[key] = np.zeros((16 * self.terms.even, *places.shape[1:]), complex)
            blocks[key][wires] = self.signs(key)[:, None, None] * vector[places]
        return blocks

    def vector(self, blocks: Blocks) -> Array:
        """`blocks` may be on the first states of each space only."""
        vector = np.zeros(self.size, complex)
        for key in blocks.keys() & self.pieces.keys():
            (wires, places), (_, rows, columns) = self.pieces[key], blocks[key].shape
            vector[places[:, :rows, :columns]] = self.signs(key)[:, None, None] * blocks[key][wires]
        return vector

    def uncorrelated(self, wires: Array) -> Array:
        """These values on the places, with both bonds empty."""
        vector, (present, where) = np.zeros(self.size, complex), self._vacuum
        vector[where] = wires[present]
        return vector

    @cached_property
    def _vacuum(self) -> tuple[Array, Array]:
        if (0, 0) not in self.pieces:
            return np.zeros(0, int), np.zeros(0, int)
        (present, places), (first, second) = self.pieces[0, 0], self.spaces
        return present, places[:, first.vacuum.argmax(), second.vacuum.argmax()]

    def wires(self, vector: Array) -> Array:
        """With the leads traced out."""
        wires, (present, where) = np.zeros(16 * self.terms.even, complex), self._vacuum
        wires[present] = vector[where]
        return wires

    @cached_property
    def trace(self) -> Array:
        return self.uncorrelated(self.terms.trace)

    @cached_property
    def mixed(self) -> Array:
        """The state of infinite temperature."""
        return self.trace / self.trace.sum()

    @cached_property
    def host(self) -> "_Operator":
        return _Operator(self, np.asarray)

    def _device(self, dtype: str) -> "_Operator":
        arrays = replace(self.terms.arrays, dtype=dtype)
        if dtype == "complex128" and arrays.backend in (None, "numpy"):
            return self.host
        if dtype not in self._devices:
            self._devices[dtype] = _Operator(self, arrays.cast)
        return self._devices[dtype]

    def solve(
        self, source: Array, shift: complex, goal: float, guess: Array | None = None
    ) -> tuple[Array, float]:
        """x with (L + shift) x = source, and the norm of its residual, which may miss `goal`.

        Every correction is checked in double precision, so single will do as long as it helps.
        """
        dtypes = ["complex64"] * (self.size >= SINGLE_SIZE) + ["complex128"]
        if self.terms.arrays.dtype is not None:
            dtypes = [np.dtype(self.terms.arrays.dtype).name]
        x = 0 * source if guess is None else self.host.symmetrised(guess)
        for dtype in dtypes:
            correction = self._device(dtype).corrector(shift)
            x, residual = iterated(
                lambda x: source - self.host.apply(x) - shift * x, correction, x, goal
            )
            if residual <= goal:
                break
        return x, residual


class _Operator:
    """A system's arrays in one library."""

    def __init__(self, system: System, cast: Cast) -> None:
        self.system, self.cast = system, cast
        self.like = cast(np.zeros(1))
        self.pieces = [
            system.terms.piece(x, system.signs(key)) for key, (x, _) in system.pieces.items()
        ]
        order = np.concatenate([places.ravel() for _, places in system.pieces.values()])
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        self.order, self.back = (do("asarray", x, like=self.like) for x in (order, back))
        self.shapes = [places.shape for _, places in system.pieces.values()]
        matrix = system.terms.matrix
        self.mixes = matrix.count_nonzero() > np.count_nonzero(matrix.diagonal())

    def _cast(self, matrix: Array) -> Array:
        """Only numpy takes a sparse one."""
        if not sp.issparse(matrix):
            return self.cast(matrix)
        if isinstance(self.like, np.ndarray):
            return matrix.astype(np.result_type(self.like, np.complex64))
        return self.cast(matrix.toarray())

    def _by_pieces(self, vector: Array, maps: Iterable[Callable[[Array], Array]]) -> Array:
        parts, start, vector = [], 0, vector[self.order]
        for shape, each in zip(self.shapes, maps):
            parts.append(
                each(
                    vector[start : (start := start + shape[0] * shape[1] * shape[2])].reshape(shape)
                ).reshape(-1)
            )
        return do("concatenate", parts, like=self.like)[self.back]

    @cached_property
    def _terms(self) -> tuple[list[list[Array]], Callable[[Array], Array], list[Array]]:
        system, cast = self.system, self.cast
        spaces = [
            [cast(space.matrix(q)) for space, q in zip(system.spaces, key)] for key in system.keys
        ]
        trace = (
            [cast(system.trace), cast(system.terms.damping * system.mixed)]
            if system.neutral
            else []
        )
        if self.mixes:
            maps = [partial(_product, [self._cast(x.matrix)]) for x in self.pieces]
            return spaces, lambda vector: self._by_pieces(vector, maps), trace
        energies = np.concatenate(
            [
                np.repeat(x.matrix.diagonal(), a * b)
                for x, (_, a, b) in zip(self.pieces, self.shapes)
            ]
        )
        energies = cast(energies[to_numpy(self.back)])
        return spaces, lambda vector: energies * vector, trace

    def symmetrised(self, vector: Array) -> Array:
        if not self.system.is_symmetric:
            return vector
        (matrix,) = self.system.matrices(vector)
        return (matrix + matrix.mT).reshape(-1) / 2

    def apply(self, vector: Array) -> Array:
        (spaces, impurity, trace), parts = self._terms, []
        vector = self.symmetrised(vector)
        for matrix, (first, second) in zip(self.system.matrices(vector), spaces):
            moved = first @ matrix
            parts.append(
                (moved + (moved.mT if self.system.is_symmetric else matrix @ second.T)).reshape(-1)
            )
        result = do("concatenate", parts, like=self.like) + impurity(vector)
        return result - (trace[0] @ vector) * trace[1] if trace else result

    @cached_property
    def _eigenbases(self) -> list[tuple[Array, list[Array], list[Array], list[Array]]]:
        found = []
        for key, piece in zip(self.system.pieces, self.pieces):
            (first, *left), (second, *right) = (s.eigen(q) for s, q in zip(self.system.spaces, key))
            rates = np.add.outer(piece.rates, np.add.outer(first, second))
            # A projection may leave a mode undamped.
            rates = np.minimum(rates.real, 0) - self.system.terms.damping + 1j * rates.imag
            bases = (
                [self._cast(x) for x in each] for each in (left + right, piece.forth, piece.back)
            )
            found.append((self.cast(rates), *bases))
        return found  # type: ignore[return-value]

    def corrector(self, shift: complex) -> Callable[[Array, float], Array]:
        """Solves for a unit vector of the host, to a given residual."""
        shift = complex(shift)  # a numpy scalar would lift single precision to double
        precondition = self.preconditioner(shift)

        def correction(unit: Array, rtol: float) -> Array:
            found = gmres_cycle(
                lambda x: self.apply(x) + shift * x, precondition, self.cast(unit), rtol
            )
            return self.symmetrised(np.array(to_numpy(found), complex))

        return correction

    def preconditioner(self, shift: complex) -> Callable[[Array], Array]:
        def inverse(
            rates: Array, bases: list[Array], forth: list[Array], back: list[Array]
        ) -> Callable[[Array], Array]:
            (left, left_inverse, right, right_inverse), factors = bases, 1 / (rates + shift)

            def solve(x: Array) -> Array:
                x = _product(forth, left_inverse @ x @ right_inverse.T) * factors
                return left @ _product(back, x) @ right.T

            return solve

        maps = [inverse(*each) for each in self._eigenbases]
        return lambda vector: self._by_pieces(vector, maps)


def _product(matrices: list[Array], x: Array) -> Array:
    """Of matrices that commute, with the first axis of `x`."""
    for matrix in matrices:
        x = (matrix @ x.reshape(len(x), -1)).reshape(x.shape)
    return x
