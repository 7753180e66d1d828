"""The steady state and its responses after each of a sequence of sweeps, on ever larger bonds.

A *schedule* lists the bond of each sweep. Each state is one sweep beyond that of its schedule less
the last entry, so the runs of a study share all their work.
"""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
from scipy.interpolate import AAA

from ....baths.influence import WIRE_PARITY
from ....baths.modes.edges import Edges, Resolution, Terms
from ....common import Array, progress, report, require_memory, tuned
from .arms import ADDED, Operator, State
from .sweeps import LinearProblem

Schedule = tuple[int, ...]
Source = Callable[[Schedule], Operator]  # K, which may depend on the steady state
_FEWEST_SWEEPS = 5  # so that the last four, which tell the error, have forgotten their start
_FEWEST_NODES = 5  # frequencies, from which on others are interpolated


class Ladder:
    """All sweeps on one set of modes. `impurity` is its own part of L, on the two wires."""

    def __init__(self, impurity: Array, edges: Sequence[Edges], resolution: Resolution) -> None:
        self.edges, self.resolution = edges, resolution
        self.operator = Operator.of(impurity, [x.generator for x in edges])
        first, second = (np.r_[x.gamma / 2, abs(x.rates)] for x in edges)
        self._rates, self._states = (first, second), dict[Schedule, State]()
        self._responses: dict[Hashable, dict[tuple[complex, Schedule], State]] = {}

    def _swept(self, problem: LinearProblem, start: State | None, bond: int) -> State:
        entries = 100.0 * bond**2 * sum(map(len, self._rates))
        require_memory(entries, f"A matrix product state of bond {bond}", "Lower max_bond")
        progress.stage(bond)
        return problem.swept(start, bond)

    def state(self, bonds: Schedule) -> State:
        """The steady state."""
        if bonds not in self._states:
            start = self.state(bonds[:-1]) if bonds[1:] else None
            problem = LinearProblem(self.operator, self._rates, self.resolution.energy)
            self._states[bonds] = self._swept(problem, start, bonds[-1])
        return self._states[bonds]

    def response(self, name: Hashable, source: Source, shift: complex, bonds: Schedule) -> State:
        """Solve (L + shift) y = K x, for the steady state x and the `source` K of this `name`.

        A new frequency takes only the last few sweeps, from the nearest one that has come so far.
        """
        known = self._responses.setdefault(name, {})
        done = max(
            (len(own) for x, own in known if x == shift and own == bonds[: len(own)]), default=0
        )
        state, before = known.get((shift, bonds[:done])), bonds[:-_FEWEST_SWEEPS]
        if done < len(before) and (others := [x for x, own in known if own == before]):
            done, state = len(before), known[min(others, key=lambda x: abs(x - shift)), before]
        for own in (bonds[: k + 1] for k in range(done, len(bonds))):
            given = source(own), self.state(own)
            problem = LinearProblem(
                self.operator, self._rates, self.resolution.energy, given, shift
            )
            known[shift, own] = state = self._swept(problem, state, own[-1])
        return known[shift, bonds]

    def heating(self, bonds: Schedule) -> float:
        """The temperature that the truncation acts as, over the slowest scale."""
        return self.state(bonds).cut * self.resolution.energy / self.resolution.slowest

    def transform(
        self,
        name: Hashable,
        source: Source,
        read: Callable[[State], Array],
        bonds: Schedule,
        z: Array,
    ) -> Array:
        """Read the Laplace transform of exp(L t) K x at each z, which is counted from the centre.

        Many frequencies are interpolated by rational functions, and solved for where that matters.
        """
        known, width = self._responses.setdefault(name, {}), self._rates[0][0]

        def value(point: complex) -> Array:
            return -read(self.response(name, source, 1j * point, bonds))

        if len(points := np.unique(z)) < 2 * _FEWEST_NODES:
            return np.array(list(map(value, z)))
        nodes = list(dict.fromkeys(x / 1j for x, own in known if own in (bonds, bonds[:-1])))
        places = np.arcsinh(points / self.resolution.slowest)
        goal = np.clip(tuned.INNER * self.heating(bonds), tuned.SPECTRAL_PRECISION, tuned.FINE)
        while True:
            marks = np.arcsinh(np.array(nodes, complex) / self.resolution.slowest)
            gaps = abs(places[:, None] - marks).min(axis=1, initial=1e3)
            if len(nodes) < _FEWEST_NODES and gaps.any():
                nodes.append(points[gaps.argmax()] if nodes else points[abs(points).argmin()])
                continue
            # With this factor the values are of one size, out to their tails.
            values = np.array([(x + 1j * width) * value(x) for x in nodes])
            fine, rough = (_rational(nodes[:k], values[:k], points, goal) for k in (None, -1))
            misses = abs(fine - rough).reshape(len(points), -1).max(axis=1) * (gaps > 0)
            misses /= abs(values).max() or 1.0
            # More nodes than this would follow the noise of the truncation.
            if misses.max() <= goal or len(nodes) >= bonds[-1] / 5:
                report(
                    misses.max(), "A spectrum has too much structure to converge: raise max_bond"
                )
                return (fine.T / (points + 1j * width)).T[points.searchsorted(z)]
            nodes.append(points[(misses * np.minimum(gaps, 1)).argmax()])

    def kicks(self, matrix: Array) -> dict[int, Operator]:
        """A gate on the two wires as operators, by the charge that each adds."""
        entries = matrix.reshape(4, 4, 4, 4)
        # Wire 1 has passed the modes of flavour 0, which in a steady state have its wire's parity.
        entries = entries * (1 - 2 * (ADDED[:, None] * WIRE_PARITY[:, None] % 2))
        added, idle = ADDED[:, None, :, None] + ADDED[:, None], [x.terms() for x in self.edges]
        charges = np.unique(added[entries != 0]).tolist()
        return {q: Operator.of(entries * (added == q), idle) for q in charges}

    def change(self, terms: Sequence[Terms], constant: complex = 0.0) -> Operator:
        """The operator of these terms of the two flavours' leads, plus a `constant`."""
        return Operator.of(constant * np.eye(16), terms)


def _rational(nodes: list[complex], values: Array, points: Array, goal: float) -> Array:
    """Interpolate each entry of the values. What is far below the `goal` counts as noise."""
    found, size = np.zeros((len(points), values[0].size), complex), abs(values).max()
    for k, column in enumerate(values.reshape(len(values), -1).T):
        if (own := abs(column).max()) > 1e-12 * size:
            fit = AAA(nodes, column, rtol=tuned.NEGLIGIBLE * goal * size / own, clean_up=False)
            found[:, k] = fit(points)
    return found.reshape(len(points), *values.shape[1:])
