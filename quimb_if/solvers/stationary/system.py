"""The equations (L + shift) x = source of two flavours with their bonds, and their preconditioner.

The bonds together are even in one half and odd in the other, and tunnelling leads from each to the
other. Without it, but for a mean damping, L is diagonal in the eigenstates of the impurity and of
the modes, whatever the interaction. Inverting that on one half after the other, as Gauss and Seidel
do, costs no more than on both at once, and GMRES then needs about half the iterations.
"""

from collections.abc import Callable, Container
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from autoray import do

from ...common import Array, tuned
from ...tensors.symmetric import to_numpy
from .krylov import Map, gmres_cycle, iterated
from .layout import Key, VectorLayout
from .spaces import FlavourSpace

EVEN, ODD = 0, 1


class Operator:
    """L and its rough inverse, with arrays in one library."""

    def __init__(self, layout: VectorLayout, cast: Map) -> None:
        self.layout, self.cast, self.like = layout, cast, cast(np.zeros(1))
        piece = layout.terms.piece
        self.pieces = {key: piece(x, layout.signs(key)) for key, (x, _) in layout.pieces.items()}
        self.concatenate = partial(do, "concatenate", like=self.like)

    def _cast(self, matrix: Array) -> Array:
        """Convert a matrix to this library's arrays. Only numpy keeps a sparse one sparse."""
        if not sp.issparse(matrix):
            return self.cast(matrix)
        if isinstance(self.like, np.ndarray):
            return matrix.astype(np.result_type(self.like, np.complex64))
        return self.cast(matrix.toarray())

    def _by_pieces(self, maps: dict[Key, Map]) -> Map:
        """Join maps on the pieces of a vector into one, which is zero on all other pieces."""
        places = [self.layout.pieces[key][1] for key in maps]
        order = np.concatenate([np.zeros(0, int), *(x.ravel() for x in places)])
        back = np.full(self.layout.size, len(order))
        back[order] = np.arange(len(order))
        order, back = (do("asarray", x, like=self.like) for x in (order, back))
        ends = np.cumsum([0, *(x.size for x in places)]).tolist()
        steps = list(zip(maps.values(), ends, ends[1:], (x.shape for x in places)))

        def mapped(vector: Array) -> Array:
            vector = vector[order]
            parts = [each(vector[a:b].reshape(shape)).reshape(-1) for each, a, b, shape in steps]
            return self.concatenate([*parts, self.like])[back]

        return mapped

    def symmetrised(self, vector: Array) -> Array:
        if not self.layout.is_symmetric:
            return vector
        (matrix,) = self.layout.matrices(vector)
        return (matrix + matrix.mT).reshape(-1) * 0.5

    @cached_property
    def _impurity(self) -> Map:
        matrix = self.layout.terms.matrix
        if matrix.count_nonzero() > np.count_nonzero(matrix.diagonal()):
            return self._by_pieces(
                {key: partial(_product, [self._cast(x.matrix)]) for key, x in self.pieces.items()}
            )
        energies = np.zeros(self.layout.size, complex)
        for key, (_, places) in self.layout.pieces.items():
            energies[places] = self.pieces[key].matrix.diagonal()[:, None, None]
        energies = self.cast(energies)
        return lambda vector: energies * vector

    @cached_property
    def _trace(self) -> tuple[Array, Array]:
        layout = self.layout
        return self.cast(layout.trace), self.cast(layout.terms.damping * layout.mixed)

    def _local(self, vector: Array) -> Array:
        """Apply all of L that leaves the bonds alone."""
        found = self._impurity(vector)
        if not self.layout.neutral:
            return found
        return found - (self._trace[0] @ vector) * self._trace[1]

    @cached_property
    def _sectors(self) -> list[list[tuple[Array, tuple[slice, slice]]]]:
        """For each matrix of a state and each flavour: L, and its states `by_wire_parity`."""
        pairs = (zip(self.layout.spaces, key) for key in self.layout.keys)
        return [[(self.cast(s.matrix(q)), s.by_wire_parity(q)) for s, q in x] for x in pairs]

    def _leads(self, vector: Array, half: int) -> Array:
        """The rest of L, times one half of `vector`: two of the four quarters of each matrix."""
        layout, parts = self.layout, []
        for key, x, sectors in zip(layout.keys, layout.matrices(vector), self._sectors):
            (first, rows), (second, columns) = sectors
            order = -1 if (sum(key) + half) % 2 else 1
            quarters = zip(rows[::order], columns)
            moved = self.concatenate([first[:, a] @ x[:, a, b] for a, b in quarters], 2)
            if layout.is_symmetric:
                other = moved.mT
            else:
                quarters = zip(rows, columns[::order])
                other = self.concatenate([x[:, a, b] @ second[:, b].T for a, b in quarters], 1)
            parts.append((moved + other).reshape(-1))
        return self.concatenate(parts) if parts[1:] else parts[0]

    def apply(self, vector: Array) -> Array:
        vector = self.symmetrised(vector)
        return self._leads(vector, EVEN) + self._leads(vector, ODD) + self._local(vector)

    @cached_property
    def _eigenbases(self) -> dict[Key, tuple[Array, ...]]:
        found = {}
        for key, piece in self.pieces.items():
            (first, *left), (second, *right) = (s.eigen(q) for s, q in zip(self.layout.spaces, key))
            rates = np.add.outer(piece.rates, np.add.outer(first, second))
            # A projection may leave a mode undamped.
            rates = np.minimum(rates.real, 0) - self.layout.terms.damping + 1j * rates.imag
            factors = left + right, piece.forth, piece.back
            bases = ([self._cast(x) for x in each] for each in factors)
            found[key] = self.cast(rates), *bases
        return found

    def without_tunnelling(self, shift: complex, halves: Container[int] = (EVEN, ODD)) -> Map:
        """The inverse of L + shift on these halves."""
        shift = complex(shift)  # a numpy scalar would lift single precision to double

        def inverse(rates: Array, bases: list[Array], forth: list[Array], back: list[Array]) -> Map:
            (left, left_inverse, right, right_inverse), factors = bases, 1 / (rates + shift)

            def solve(x: Array) -> Array:
                x = _product(forth, left_inverse @ x @ right_inverse.T) * factors
                return left @ _product(back, x) @ right.T

            return solve

        maps = {key: inverse(*x) for key, x in self._eigenbases.items() if sum(key) % 2 in halves}
        return self._by_pieces(maps)

    def corrector(self, shift: complex, careful: bool) -> Callable[[Array, float], Array]:
        """A function that solves for a numpy vector of norm one, to a given residual."""
        shift = complex(shift)  # as in `without_tunnelling`
        on_even, on_odd = (self.without_tunnelling(shift, [x]) for x in (EVEN, ODD))

        def step(source: Array) -> tuple[Array, Array]:
            odd = self.symmetrised(on_odd(source))
            moved = self._leads(odd, ODD)
            x = odd + self.symmetrised(on_even(source - moved))
            return x, moved + self._leads(x, EVEN) + self._local(x) + shift * x

        cycle = partial(gmres_cycle, step)
        return lambda x, rtol: np.array(to_numpy(cycle(self.cast(x), rtol, careful)), complex)


def _product(matrices: list[Array], x: Array) -> Array:
    """Apply matrices that commute to the first axis of `x`."""
    for matrix in matrices:
        x = (matrix @ x.reshape(len(x), -1)).reshape(x.shape)
    return x


class System(VectorLayout):
    """The linear system. Among `neutral` states the eigenvalue 0 is moved to minus the damping."""

    def on(self, spaces: tuple[FlavourSpace, FlavourSpace]) -> "System":
        return System(self.terms, spaces, self.seeds, self.neutral)

    @cached_property
    def _devices(self) -> dict[str, Operator]:
        return {}

    @cached_property
    def host(self) -> Operator:
        return Operator(self, np.asarray)

    def _device(self, dtype: str) -> Operator:
        arrays = replace(self.terms.arrays, dtype=dtype)
        if dtype == "complex128" and arrays.is_on_host:
            return self.host
        if dtype not in self._devices:
            self._devices[dtype] = Operator(self, arrays.cast)
        return self._devices[dtype]

    def apply(self, vector: Array) -> Array:
        return self.host.apply(vector)

    def roughly(self, source: Array, shift: complex) -> Array:
        """Solve without any tunnelling, for which single precision will do."""
        cast = partial(np.asarray, dtype=np.complex64)
        return Operator(self, cast).without_tunnelling(shift)(cast(source)).astype(complex)

    def solve(
        self, source: Array, shift: complex, goal: float, guess: Array | None = None
    ) -> tuple[Array, float]:
        """x with (L + shift) x = source, and the norm of its residual, which may miss `goal`.

        Every correction is checked in double precision, so single will do as long as it helps.
        """
        dtypes = ["complex64"] * (self.size >= tuned.SINGLE_SIZE) + ["complex128"]
        if self.terms.arrays.dtype is not None:
            dtypes = [np.dtype(self.terms.arrays.dtype).name]
        x = 0 * source if guess is None else self.host.symmetrised(guess)
        for dtype, careful in [*((x, False) for x in dtypes), (dtypes[-1], True)]:
            correction = self._device(dtype).corrector(shift, careful)
            x, residual = iterated(
                lambda x: source - self.host.apply(x) - shift * x, correction, x, goal
            )
            if residual <= goal:
                break
        return x, residual
