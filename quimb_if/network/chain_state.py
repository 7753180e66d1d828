"""The state between two slices, compressed: one site per flavour, in charge blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
from autoray import do, to_numpy

from ..common.checks import Array
from ..common.memory import require_memory
from ..impurity.operators import occupations
from ..influence import blocks
from ..influence.blocks import Blocks, Truncation, cut, join
from ..influence.sites import WIRE_CHARGE, Bond
from . import signs
from .baths import BathStep, Cast, as_is
from .exact_state import ExactState
from .gate import Gate, GateSite, Label
from .readout import Readout

# [label, sector][key of the rest] is an array over (left, state, the rest's axes).
Pieces = dict[tuple[int, int], dict[Any, Array]]

_WIRE_CHARGES = WIRE_CHARGE.tolist()
_LABEL_BASE = 256  # above the range of any one charge


def conserved_weights(hamiltonians: Array) -> tuple[int, ...]:
    """A weight per flavour, such that the weighted charge encodes every conserved number.

    Any weights give correct results; these give the smallest blocks.
    """
    filled = occupations(hamiltonians.shape[-1].bit_length() - 1)
    rows, columns = np.nonzero(hamiltonians.any(axis=0))
    changes = np.unique(filled[rows] - filled[columns], axis=0)
    candidates = np.array(list(product((0, 1, -1), repeat=filled.shape[1]))[1:])
    found: list[list[int]] = []
    for candidate in candidates[~(candidates @ changes.T).any(axis=1)].tolist():
        if len(found) < len(candidate) and np.linalg.matrix_rank([*found, candidate]) > len(found):
            found.append(candidate)
    return tuple(
        sum(vector[f] * _LABEL_BASE**k for k, vector in enumerate(found))
        for f in range(filled.shape[1])
    )


@dataclass(frozen=True, eq=False)
class ChainState:
    """`sites[f][label, sector]` is a (left, wire and fused bond, right) array.

    The label is the weighted charge of the flavours to the left.
    """

    bonds: tuple[Bond, ...]
    sites: list[Blocks]
    weights: tuple[int, ...]
    truncation: Truncation
    cast: Cast = as_is
    discarded_weight: float = 0.0

    @classmethod
    def of(
        cls, state: ExactState, weights: tuple[int, ...], truncation: Truncation
    ) -> "ChainState":
        # By label and by the sectors still to come: the array over (left, those flavours).
        rests = {(0, sectors): to_numpy(block)[None] for sectors, block in state.blocks.items()}
        sites = []
        for weight in weights[:-1]:
            pieces: Pieces = {}
            for (label, sectors), rest in rests.items():
                pieces.setdefault((label, sectors[0]), {})[sectors[1:]] = rest
            site, rests, _ = _peel(pieces, weight, Truncation(None, 1e-14), as_is)
            sites.append(site)
        sites.append({(label, last): rest[..., None] for (label, (last,)), rest in rests.items()})
        return cls(state.bonds, sites, weights, truncation)._truncated_from_right()

    def with_bonds(self, bonds: Sequence[Bond], vectors: Sequence[Array]) -> "ChainState":
        """The product of this state of the wires alone with a neutral vector on each bond."""
        sites: list[Blocks] = []
        for site, bond, vector in zip(self.sites, bonds, vectors):
            closing = Readout.of(bond, [(0, vector)]).parts
            sites.append({})
            for (label, sector), block in site.items():
                _, states, matrix = closing[sector]
                wide = np.zeros((len(block), bond.sector_size(sector), block.shape[2]), complex)
                wide[:, states] = np.einsum("awb,ws->asb", block, matrix)
                sites[-1][label, sector] = wide
        return replace(self, bonds=tuple(bonds), sites=sites)

    def converted(self, cast: Cast, optimize: Any = None) -> "ChainState":
        sites = [
            {k: cast(to_numpy(x).astype(complex)) for k, x in site.items()} for site in self.sites
        ]
        return replace(self, sites=sites, cast=cast)

    def exact(self) -> ExactState:
        found: dict[tuple[int, ...], tuple[int, Array]] = {(): (0, np.ones(1, complex))}
        for site, weight in zip(self.sites, self.weights):
            found = {
                (*sectors, sector): (q + weight * sector, np.tensordot(array, to_numpy(block), 1))
                for sectors, (label, array) in found.items()
                for (q, sector), block in site.items()
                if q == label
            }
        return ExactState(self.bonds, {sectors: x[..., 0] for sectors, (_, x) in found.items()})

    @property
    def max_bond(self) -> int:
        return max(
            sum({q: x.shape[0] for (q, _), x in site.items()}.values()) for site in self.sites
        )

    def norm(self) -> float:
        """Close to the norm, since the first site holds the centre until the baths act."""
        return float(np.sqrt(sum(float((abs(x) ** 2).sum()) for x in self.sites[0].values())))

    def read(self, readouts: Sequence[Readout]) -> Array:
        carried = {0: np.ones((1, 1), complex)}
        for site, weight, readout in zip(self.sites, self.weights, readouts):
            following: dict[int, Array] = {}
            for (label, sector), block in site.items():
                if label in carried and sector in readout.parts:
                    outputs, states, matrix = readout.parts[sector]
                    block = to_numpy(block[:, states])
                    part = np.tensordot(
                        carried[label], block if matrix is None else matrix @ block, 1
                    )
                    if (right := label + weight * sector) not in following:
                        following[right] = np.zeros(
                            (len(part), readout.size, part.shape[2]), complex
                        )
                    following[right][:, outputs] += part
            carried = {label: x.reshape(-1, x.shape[2]) for label, x in following.items()}
        shape = [readout.size for readout in readouts]
        return sum((x.reshape(shape) for x in carried.values()), np.zeros(shape, complex))

    def after_baths(self, steps: Sequence[BathStep]) -> "ChainState":
        sites: list[Blocks] = []
        for site, step in zip(self.sites, steps):
            sites.append({})
            for sector, keys in blocks.grouped({key: key[1] for key in site}).items():
                if not (size := step.right.sector_size(sector)):
                    continue
                parts = [site[key].swapaxes(0, 1).reshape(site[key].shape[1], -1) for key in keys]
                advanced = cut(step.apply(sector, join(parts, 1)).T, [x.shape[1] for x in parts])
                for key, part in zip(keys, advanced):
                    sites[-1][key] = part.reshape(site[key].shape[0], -1, size).swapaxes(1, 2)
        return replace(self, bonds=tuple(step.right for step in steps), sites=sites)

    def after_gate(self, gate: Gate) -> "ChainState":
        if len(self.sites) == 2 and gate.is_diagonal:
            return self._after_pair_phases(gate.diagonal)
        state = self
        for factor in gate.factors or (gate,):
            state = state._zipped(factor)._truncated_from_right()
        return state

    def _after_pair_phases(self, phases: Array) -> "ChainState":
        """Two flavours and a diagonal gate: only a small core needs a decomposition."""
        cores = {}
        sides: dict[int, tuple[Blocks, Blocks]] = {}
        for (label, sector), block in self.sites[0].items():
            sides.setdefault(self.weights[0] * sector, ({}, {}))[0][label, sector] = block[0]
        for (label, sector), block in self.sites[1].items():
            if label in sides:
                sides[label][1][label, sector] = block[..., 0].T
        factors = {
            label: [_by_wire(side, bond) for side, bond in zip(pair, self.bonds)]
            for label, pair in sides.items()
            if pair[1]
        }
        for label, ((_, left, left_wires), (_, right, right_wires)) in factors.items():
            cores[label] = (left @ right.T) * self.cast(phases[np.ix_(left_wires, right_wires)])
        # The transpose puts the centre on the first site.
        isometries, rests, lost = blocks.split({k: x.T for k, x in cores.items()}, self.truncation)
        sites: list[Blocks] = [{}, {}]
        for label, isometry in isometries.items():
            (left, _, _), (right, _, _) = factors[label]
            sites[0] |= {key: x[None] for key, x in _expanded(left, rests[label].T).items()}
            sites[1] |= {key: x.T[..., None] for key, x in _expanded(right, isometry).items()}
        return replace(self, sites=sites, discarded_weight=self.discarded_weight + lost)

    def _zipped(self, gate: Gate) -> "ChainState":
        """Apply a gate from left to right, cutting loosely: the gauge is only nearly right."""
        bond, cutoff = self.truncation.max_bond, self.truncation.cutoff
        loose = Truncation(None if bond is None else 2 * bond, cutoff / 4)
        carried = {(0, (0, 0)): self.cast(np.ones((1, 1, 1), complex))}
        sites, lost = [], 0.0
        for f, gate_site in enumerate(gate.split(self.weights, max(1e-14, 1e-2 * cutoff))):
            pieces = self._absorbed(f, carried, gate_site, int(gate.is_odd))
            if f == len(self.sites) - 1:
                ends = {key: [x[:, :, 0] for x in parts.values()] for key, parts in pieces.items()}
                sites.append({key: sum(parts) for key, parts in ends.items()})
                break
            site, carried, discarded = _peel(pieces, self.weights[f], loose, self.cast)
            sites.append(site)
            lost += discarded
        return replace(self, sites=sites, discarded_weight=self.discarded_weight + lost)

    def _absorbed(
        self, f: int, carried: dict[tuple[int, Label], Array], gate_site: GateSite, odd: int
    ) -> Pieces:
        """Carry times site times gate, by the gate's label, as (left, state, gate, right)."""
        bond, weight, site = self.bonds[f], self.weights[f], self.sites[f]
        by_label = blocks.grouped({key: key[0] for key in site})
        parts: Pieces = {}
        widest = max((x.shape[0] * x.shape[1] for x in carried.values()), default=0)
        entries = 8.0 * widest * sum(x.shape[1] * x.shape[2] for x in site.values())
        if entries > 1e7:
            require_memory(entries, "The state between slices", "Set or lower max_state_bond")
        for (label, gate_label), carry in carried.items():
            for key in by_label.get(label - gate_label[0], ()):
                merged, sector = do("tensordot", carry, site[key], 1), key[1]
                for (wire_out, wire_in), added, matrix in _entries(gate_site, gate_label):
                    where = bond.wire_slices(sector)[wire_in]
                    if where.start == where.stop:
                        continue
                    right = gate_label[0] + weight * added, (gate_label[1] + added) % 2
                    sign = signs.carried_past(odd - right[1], sector - _WIRE_CHARGES[wire_in])
                    piece = merged[:, :, where]
                    term = self.cast(sign * matrix) @ piece.reshape(*piece.shape[:2], -1)
                    term = term.reshape(*term.shape[:2], *piece.shape[2:])
                    found = parts.setdefault((label, sector + added), {}).setdefault(right, {})
                    found[wire_out] = found[wire_out] + term if wire_out in found else term
        for (_, sector), by_gate_label in parts.items():
            for right, found in by_gate_label.items():
                a, d, _, r = next(iter(found.values())).shape
                wires = [
                    found[w]
                    if w in found
                    else self.cast(np.zeros((a, d, bond.size(sector - q), r), complex))
                    for w, q in enumerate(_WIRE_CHARGES)
                ]
                by_gate_label[right] = join(wires, 2).swapaxes(1, 2)
        return parts

    def _truncated_from_right(self) -> "ChainState":
        sites, lost = list(self.sites), 0.0
        for f in range(len(sites) - 1, 0, -1):
            sites[f], rests, discarded = blocks.right_isometry(sites[f], self.truncation)
            sites[f - 1] = blocks.times_right(sites[f - 1], rests, self.weights[f - 1])
            lost += discarded
        return replace(self, sites=sites, discarded_weight=self.discarded_weight + lost)


def _entries(gate_site: GateSite, label: Label) -> list[tuple[tuple[int, int], int, Array]]:
    """Each nonzero (wire out, wire in), the charge it adds, and its (right, left) matrix."""
    return [
        ((out, into), added, array[:, out, into].T)
        for added in range(-2, 3)
        if (array := gate_site.get((label, added))) is not None
        for out, into in np.argwhere(abs(array).max(axis=(0, 3)) > 1e-15).tolist()
        if _WIRE_CHARGES[out] - _WIRE_CHARGES[into] == added
    ]


def _peel(
    pieces: Pieces, weight: int, truncation: Truncation, cast: Cast
) -> tuple[Blocks, dict[tuple[int, Any], Array], float]:
    """Split a site off to the left: it, the rests by (label, their key), and the weight lost."""
    matrices, rows, columns = {}, {}, {}
    for label, keys in blocks.grouped({k: k[0] + weight * k[1] for k in pieces}).items():
        rows[label] = {k: next(iter(pieces[k].values())).shape[:2] for k in keys}
        columns[label] = {rest: x.shape[2:] for k in keys for rest, x in pieces[k].items()}
        strips = []
        for key, height in rows[label].items():
            found = pieces.pop(key)
            parts = [
                found[rest] if rest in found else cast(np.zeros((*height, *width), complex))
                for rest, width in columns[label].items()
            ]
            strips.append(join([part.reshape(prod(height), -1) for part in parts], 1))
        matrices[label] = join(strips)
    isometries, remainders, lost = blocks.split(matrices, truncation)
    site, rests = {}, {}
    for label, isometry in isometries.items():
        heights, widths = (list(map(prod, x[label].values())) for x in (rows, columns))
        for (key, shape), part in zip(rows[label].items(), cut(isometry, heights)):
            site[key] = part.reshape(*shape, -1)
        for (rest, shape), part in zip(columns[label].items(), cut(remainders[label].T, widths)):
            rests[label, rest] = part.T.reshape(-1, *shape)
    return site, rests, lost


def _by_wire(side: Blocks, bond: Bond) -> tuple[list[tuple[Any, Array]], Array, Array]:
    """Factor the rows of each wire apart: the isometries, their stacked rests, and its wires."""
    isometries, rests, wires = [], [], []
    for key, matrix in side.items():
        for wire, where in enumerate(bond.wire_slices(key[1])):
            if where.stop > where.start:
                isometry, rest = blocks.qr(matrix[where])
                isometries.append((key, isometry))
                rests.append(rest)
                wires += [wire] * rest.shape[0]
    return isometries, join(rests), np.array(wires)


def _expanded(isometries: list[tuple[Any, Array]], core: Array) -> Blocks:
    parts: dict[Any, list[Array]] = {}
    for (key, isometry), part in zip(isometries, cut(core, [x.shape[1] for _, x in isometries])):
        parts.setdefault(key, []).append(isometry @ part)
    return {key: join(found) for key, found in parts.items()}
