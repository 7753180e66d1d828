"""States and operators on two arms, each of which is a flavour's wire and then its leads' modes.

    slow ... fast - wire 0 - centre - wire 1 - fast ... slow

A site of an arm holds one mode and its partner, and has the same charges as a wire. Each mode
couples to the wire alone, with a Jordan-Wigner string between the two. Each flavour keeps its own
charge under L, so no string crosses the centre.

The values of an operator's bond are its *channels*. In `IDLE` nothing acts further out, and in
`OWN` nothing acts further in. In each of the others one factor of a coupling acts on either side.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import symmray as sr
from quimb.tensor import MatrixProductOperator, MatrixProductState

from ....baths.influence import TRANSFER, WIRE_CHARGE, WIRE_TRACE
from ....baths.modes.edges import Terms
from ....baths.modes.generator import STRING, WIRE_OPERATORS
from ....common import Array
from ....tensors.symmetric import Symmetric, charges_of, index_of, to_plain

IDLE, OWN = 0, 1
ADDED = TRANSFER.reshape(4, 4)  # the charge that each entry on a wire adds
SITE = index_of(WIRE_CHARGE)
VACUUM, _ONE = np.eye(4)[0], np.eye(4)
_LOWER = np.array([[0, 1.0], [0, 0]])
_REMOVE = np.array([np.kron(_LOWER, np.eye(2)), np.kron(np.diag([1, -1]), _LOWER)])  # b and p
# Most tensors here have few blocks, so fusing them into matrices costs more than it saves.
blockwise = partial(sr.tensordot, mode="blockwise")


def in_blocks(array: Array, legs: Sequence[Array], duals: str, charge: int = 0) -> Symmetric:
    """A plain array as symmray's. `duals` has a "-" for each leg that is dual, and else a "+"."""
    maps, flags = [np.asarray(leg).tolist() for leg in legs], [x == "-" for x in duals]
    return sr.U1Array.from_dense(array + 0j, maps, flags, charge, invalid_sectors="ignore")


@dataclass(frozen=True, eq=False)
class State:
    """Each arm has isometries (outer, site, inner), from its wire outwards. `centre` joins them."""

    arms: tuple[list[Symmetric], list[Symmetric]]
    centre: Symmetric
    cut: float = 1e-2  # the largest share of its norm that its last sweep has discarded at a bond

    @classmethod
    def zero(cls, lengths: Sequence[int], charge: int) -> "State":
        """The state from which sweeps start. It has room for all of rho, but for no quantum."""
        wire = in_blocks(_ONE[None], [[0], WIRE_CHARGE, WIRE_CHARGE], "++-")
        empty = in_blocks(VACUUM[None, :, None], [[0], WIRE_CHARGE, [0]], "++-")
        first, second = ([wire, *[empty] * (length - 1)] for length in lengths)
        return cls((first, second), in_blocks(0 * _ONE, [WIRE_CHARGE] * 2, "++", charge))

    @cached_property
    def amplitudes(self) -> tuple[Array, Array]:
        """For each arm the wires beside the vacuum, and beside each single b and p in turn."""
        (first, rows), (second, columns) = map(_single_quanta, self.arms)
        centre = to_plain(self.centre, [rows, columns])
        return first @ (centre @ second[0].T), first[0] @ centre @ second.mT

    def traced(self, terms: Terms, flavour: int) -> complex:
        """The trace of this state under the terms of one flavour. Those that emit have none."""
        wires = np.tensordot(self.amplitudes[flavour], WIRE_TRACE, (2 - flavour, 0))
        rows, singles = WIRE_TRACE @ WIRE_OPERATORS @ STRING, wires[1:].reshape(-1, 2, 4)
        absorbed = (terms.coefficients[2 * k] @ singles[:, k % 2] @ rows[k] for k in range(4))
        return complex(WIRE_TRACE @ terms.white @ wires[0] + sum(absorbed))

    def as_mps(self) -> MatrixProductState:
        """The state as one line, from the slowest mode of flavour 0 to that of flavour 1."""
        first, second = self.arms
        joined = sr.tensordot(first[0], self.centre, 1)
        turned = (x.transpose((2, 1, 0)) for x in second)
        return MatrixProductState(_in_line([*first[:0:-1], joined, *turned]), shape="lpr")


def _in_line(arrays: list[Symmetric]) -> list[Symmetric]:
    """Tensors (left, sites, right) as quimb takes them. Each outer bond is closed as `IDLE`."""
    for k in range(len(arrays) - 1):  # so that a bond has one size, even as a plain array
        arrays[k], arrays[k + 1] = arrays[k].align_axes(arrays[k + 1], ((-1,), (0,)))
    whole = SITE, SITE.conj()
    found = [
        x.copy_with(indices=(x.indices[0], *whole[: x.ndim - 2], x.indices[-1])) for x in arrays
    ]
    for k in (0, -1):
        axis = k % found[k].ndim
        found[k] = found[k].select_charge(axis, 0, subselect=(IDLE,)).squeeze(axis)
    return found


def _single_quanta(arm: list[Symmetric]) -> tuple[Array, Array]:
    """An arm's states of at most one quantum as (state, wire, inner), and the inner charges."""
    rows, charges = np.ones((1, 1)), np.zeros(1, int)
    for tensor in arm[::-1]:
        plain = to_plain(tensor, [charges, WIRE_CHARGE, charges := charges_of(tensor.indices[2])])
        found = np.tensordot(rows, plain, 1)
        rows = np.vstack([found[0, [0, 2, 1]], found[1:, 0]])
    return found, charges


class Operator(NamedTuple):
    """Each arm has tensors (inner, out, in, outer). `centre` joins the channels of the two."""

    arms: tuple[list[Symmetric], list[Symmetric]]
    centre: Symmetric
    mirror: int  # 1 if it treats the two arms alike, -1 if oppositely, and otherwise 0

    @classmethod
    def of(cls, impurity: Array, terms: Sequence[Terms]) -> "Operator":
        """Build it from a matrix on the two wires, which adds a definite charge, and the leads."""
        rest = impurity.reshape(4, 4, 4, 4).transpose(0, 2, 1, 3).reshape(16, 16) + 0j
        charge, one = int(np.add.outer(ADDED, ADDED).flat[abs(rest).argmax()]), _ONE.ravel()
        rounding, has_leads = (
            1e-13 * abs(rest).max(),
            any(x.coefficients.any() or x.white.any() for x in terms),
        )
        are_alike = all(map(np.array_equal, *terms))
        signs = (x for x in (1, -1)[: 2 - has_leads] if abs(rest - x * rest.T).max() <= rounding)
        mirror = next(signs, 0) * are_alike
        # What acts on one wire alone goes into that arm, where the preconditioner sees it.
        own = (np.array([rest @ one, one @ rest]) / 4 - one @ rest @ one / 32 * one) * has_leads
        rest -= np.outer(own[0], one) + np.outer(one, own[1])
        factors, charges = _factors(np.hstack([rest, rest.T]), rounding)
        between, labels = factors.conj() @ rest @ factors.conj().T, [0, 0, *charges]
        centre = scipy.linalg.block_diag(has_leads * np.eye(2)[::-1], between)
        first, second = (_arm(x.reshape(4, 4), factors, labels, y) for x, y in zip(own, terms))
        return cls((first, second), in_blocks(centre, [labels] * 2, "++", charge), mirror)

    def as_mpo(self) -> MatrixProductOperator:
        """The operator as one line, on the sites of `State.as_mps`."""
        (wire, *modes), second = ([x.transpose((3, 1, 2, 0)) for x in self.arms[0]], self.arms[1])
        arrays = [*modes[::-1], sr.tensordot(wire, self.centre, 1), *second]
        return MatrixProductOperator(_in_line(arrays), shape="ludr")


def _factors(columns: Array, rounding: float) -> tuple[Array, list[int]]:
    """Orthonormal rows that span these operators on a wire, and the charge that each adds."""
    found, charges = [], []
    for charge in np.unique(ADDED).tolist():
        vectors, values, _ = np.linalg.svd(columns * (ADDED.reshape(-1, 1) == charge))
        found.append(vectors.T[values > rounding])
        charges += [charge] * len(found[-1])
    return np.vstack(found), charges


def _arm(own: Array, factors: Array, labels: list[int], terms: Terms) -> list[Symmetric]:
    """The tensors of one arm. Its wire has the term `own`, and `factors` towards the centre."""
    wires, couplings, charges = _couplings(terms.coefficients)
    size, channels, numbers = 2 + len(charges), [0, 0, *charges], _REMOVE.mT @ _REMOVE
    wire = np.zeros((len(labels), 4, 4, size), complex)
    wire[IDLE, ..., IDLE] = wire[OWN, ..., OWN] = _ONE
    wire[OWN, ..., IDLE], wire[2:, ..., IDLE] = own + terms.white, factors.reshape(-1, 4, 4)
    wire[OWN, ..., 2:] = np.moveaxis(wires @ STRING, 0, -1)
    found = [in_blocks(wire, [labels, WIRE_CHARGE, WIRE_CHARGE, channels], "-+-+")]
    for k, rate in enumerate(terms.rates):
        mode = np.einsum("ab,aij->aijb", np.eye(size), [_ONE, _ONE, *[STRING] * len(charges)]) + 0j
        mode[OWN, ..., IDLE] = rate * numbers[0] + np.conj(rate) * numbers[1]
        mode[2:, ..., IDLE] = couplings[:, k]
        found.append(in_blocks(mode, [channels, WIRE_CHARGE, WIRE_CHARGE, channels], "-+-+"))
    return found


def _couplings(coefficients: Array) -> tuple[Array, Array, list[int]]:
    """The fewest channels: their operators on the wire and on each mode, and their charges.

    L needs only two, since a Fermi edge couples only to the sum of d on the ket and on the bra.
    """
    wires, couplings, charges = [], [], []
    for kind, charge in enumerate((-1, 1)):  # with d^+ on the wire, and with d
        absorbed, emitted = (coefficients[2 * kind + x :: 4] for x in (0, 1))
        left, values, right = np.linalg.svd(np.hstack([absorbed, -emitted]), full_matrices=False)
        count = int((values > 1e-13 * values[0]).sum())
        wires.append(np.tensordot(left.T[:count], WIRE_OPERATORS[kind::2], 1))
        amplitudes = (values[:, None] * right).reshape(2, 2, -1)[:count]
        ladder = _REMOVE[kind], _REMOVE[1 - kind].T
        couplings.append(np.einsum("cxk,xij->ckij", amplitudes, ladder))
        charges += [charge] * count
    return np.concatenate(wires), np.concatenate(couplings), charges
