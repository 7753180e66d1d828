"""Operators of a chain, as sums of products of operators on single flavours."""

import numbers
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache, reduce
from itertools import product
from typing import Any

import numpy as np

from ..common import Array, checks, limits
from ..impurity.operators import Operator, annihilator
from ..impurity.space import MAX_FLAVOURS

# A flavour, and a 2 x 2 matrix on it by rows. It is even or odd, and its largest entry is one.
Factor = tuple[int, tuple[complex, ...]]
Term = tuple[Factor, ...]  # a product, in the order of the flavours
_ONE, _EVEN = (1, 0, 0, 1), np.eye(2, dtype=bool)


class NotLocal(ValueError):
    """This needs the whole Fock space, which only a short chain has room for."""


def require_short(flavours: int) -> None:
    if flavours > MAX_FLAVOURS:
        raise NotLocal(
            f"This needs the whole Fock space of the chain, which has {flavours} flavours, beyond "
            f"the limit of {MAX_FLAVOURS}. A longer chain works in evolve, correlator, "
            "steady_state and network, with its own operators"
        )


def as_array(factor: Factor) -> Array:
    return np.reshape(factor[1], (2, 2))


def is_odd(term: Iterable[Factor]) -> bool:
    return sum(bool(x[1] or x[2]) for _, x in term) % 2 == 1


def reversal_sign(term: Term) -> int:
    """The sign that a product gains when the order of its factors is reversed."""
    return (-1) ** (sum(is_odd([x]) for x in term) // 2)


def _normalised(
    matrices: Iterable[tuple[int, Array]], coefficient: complex
) -> tuple[Term, complex]:
    """A product of matrices as a term, with their scales in its coefficient."""
    factors = []
    for flavour, matrix in matrices:
        coefficient *= (scale := complex(matrix.flat[abs(matrix).argmax()]))
        factors.append((flavour, tuple((matrix / (scale or 1)).ravel().tolist())))
    return tuple(x for x in factors if x[1] != _ONE), coefficient


@lru_cache(maxsize=4096)
def _product(first: Term, second: Term) -> tuple[Term, complex]:
    """Bring the product of two terms into order. Odd factors anticommute."""
    ours, theirs = ([x[0] for x in term if is_odd([x])] for term in (first, second))
    sign = (-1) ** int(np.searchsorted(theirs, ours).sum())
    matrices = {x[0]: as_array(x) for x in first}
    for factor in second:
        matrices[factor[0]] = matrices.get(factor[0], np.eye(2)) @ as_array(factor)
    return _normalised(sorted(matrices.items()), sign)


def _matrix_of(term: Term, flavours: int) -> Array:
    """The matrix of a term on so many flavours, counted from 0."""
    found = np.eye(2**flavours, dtype=complex)
    for flavour, entries in term:
        d = annihilator(2**flavours, flavour)
        found = found @ np.tensordot(entries, [d @ d.T, d, d.T, d.T @ d], 1)
    return found


# Drives ask for the same terms on a bond again and again. Larger matrices would fill the memory.
_kept_matrix_of, _KEPT_FLAVOURS = lru_cache(maxsize=4096)(_matrix_of), 4


def term_matrix(term: Term, flavours: Sequence[int]) -> Array:
    """The matrix of a term on these flavours, which include its own."""
    make = _kept_matrix_of if len(flavours) <= _KEPT_FLAVOURS else _matrix_of
    return make(tuple((flavours.index(f), x) for f, x in term), len(flavours))


class LocalOperator(Operator):
    """An operator of a `DotChain`. It has the algebra of any operator, but holds no large matrix.

    `terms` has the coefficient of each product. `np.asarray` gives the matrix of a short chain.
    """

    _flavours: int

    def __init__(self, terms: Iterable[tuple[Term, complex]], flavours: int) -> None:
        self.terms, self._flavours = dict[Term, complex](), flavours
        for term, coefficient in terms:
            if term not in self.terms:
                self.terms[term] = coefficient  # even a zero, which tells where a drive acts
            elif total := self.terms.pop(term) + coefficient:
                self.terms[term] = total

    @cached_property
    def _matrix(self) -> Array:  # type: ignore[override]
        require_short(self._flavours)
        return self.matrix(range(self._flavours))

    def matrix(self, flavours: Sequence[int]) -> Array:
        """Its matrix on these flavours, which include its `support`."""
        parts = (x * term_matrix(term, flavours) for term, x in self.terms.items())
        return sum(parts, np.zeros((2 ** len(flavours),) * 2, complex))

    @property
    def support(self) -> list[int]:
        """The numbers of the flavours that it acts on."""
        return sorted({flavour for term in self.terms for flavour, _ in term})

    @property
    def size(self) -> float:
        """A bound on its norm."""
        return sum(map(abs, self.terms.values()))

    @property
    def is_hermitian(self) -> bool:
        return (self - self.H).size <= 1e-13 * self.size

    @property
    def H(self) -> "LocalOperator":
        """The adjoint."""

        def adjoint(term: Term, coefficient: complex) -> tuple[Term, complex]:
            matrices = ((x[0], as_array(x).conj().T) for x in term)
            return _normalised(matrices, reversal_sign(term) * coefficient.conjugate())

        return self._with(adjoint(*x) for x in self.terms.items())

    def _with(self, terms: Iterable[tuple[Term, complex]]) -> "LocalOperator":
        return LocalOperator(terms, self._flavours)

    def _local(self, other: Any) -> "LocalOperator | None":
        """The other operand, unless it is a plain array."""
        if isinstance(other, numbers.Number):
            return self._with([((), _finite(other))] if other else [])
        if isinstance(other, LocalOperator):
            return of_chain("the other operand", other, self._flavours)
        return None

    def __add__(self, other: Any) -> Any:
        if (local := self._local(other)) is None:
            return super().__add__(other)
        return self._with([*self.terms.items(), *local.terms.items()])

    __radd__ = __add__

    def __neg__(self) -> "LocalOperator":
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return -(-self + other)

    def __mul__(self, number: Any) -> "LocalOperator":
        if isinstance(number, Operator) or np.ndim(number):
            raise TypeError("* scales an operator by a number; multiply operators with @")
        number = _finite(number)
        return self._with((term, number * x) for term, x in self.terms.items())

    __rmul__ = __mul__

    def __pow__(self, power: int) -> Any:
        factors = [self] * checks.count("the power", power, least=0)
        return reduce(LocalOperator.__matmul__, factors, self._with([((), 1 + 0j)]))

    def __matmul__(self, other: Any) -> Any:
        if (local := self._local(other)) is None:
            return super().__matmul__(other)
        ours, theirs = self._gathered(), local._gathered()
        cure = "ask for its parts one by one"
        limits.at_most("This product", len(ours) * len(theirs), limits.TERMS, "terms", cure)
        products = ((*_product(a, b), x * y) for (a, x), (b, y) in product(ours, theirs))
        return self._with((term, scale * x) for term, scale, x in products if scale)

    def _gathered(self) -> list[tuple[Term, complex]]:
        """Its terms. A sum on one flavour, such as 1 - 2 n, is one, so that strings stay one."""
        if len(support := self.support) != 1 or len(self.terms) < 2 or not self.size:
            return list(self.terms.items())
        matrix = self.matrix(support)
        parts = (matrix * mask for mask in (_EVEN, ~_EVEN))
        return [_normalised([(support[0], x)], 1) for x in parts if x.any()]

    def _as_coupling(self) -> Any:
        """It stays local, and is checked once a run has placed it."""
        return self

    def __repr__(self) -> str:
        return f"<operator of {len(self.terms)} terms on {len(self.support)} flavours of a chain>"


def _finite(number: Any) -> complex:
    if not np.isfinite(number := complex(number)):
        raise ValueError(f"An operator's coefficient must be finite, got {number}")
    return number


def of_chain(name: str, operator: Any, flavours: int) -> LocalOperator:
    """Check that this is an operator of a chain of so many flavours."""
    if not isinstance(operator, LocalOperator):
        raise NotLocal(
            f"{name} must be made of the chain's own operators, such as chain.n('0'); got "
            f"{operator!r:.60}"
        )
    if operator._flavours != flavours:
        raise ValueError(
            f"{name} belongs to a chain of {operator._flavours} flavours, but this one has "
            f"{flavours}: use this chain's own operators"
        )
    return operator
