"""Correlators on a whole grid of two times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from autoray import to_numpy
from quimb.utils import progbar as progress

from ..common import checks
from ..common.checks import Array
from ..common.memory import fits, require_memory
from ..impurity.model import Impurity, check_impurity
from ..impurity.operators import as_matrix, parity_parts
from ..influence.options import BuildOptions
from ..network import signs
from ..network.exact_state import ExactState
from ..network.problem import Leads, Problem
from ..network.start import SweepOptions
from ..network.sweep import Sweep, unitary_gate
from ..network.timeline import Insertion, Timeline
from . import control
from .evolve import requested_times, started_problem
from .recording import cured, watch

# An operator read at the later time; one inserted at the earlier time; and whether on the ket.
Triangle = tuple[Array, Array, bool]


@dataclass(frozen=True, eq=False, repr=False)
class TwoTime:
    """`values[i, j]` belongs to t = `times[i]` and t' = `times[j]`."""

    times: Array
    values: Array

    def plot(self, *, part: str = "real", ax: Any = None) -> Any:
        """Colour the "real" or "imag" part, or the "abs" value. Returns the axes."""
        return _plot(
            self.times,
            self.values,
            r"$\langle A(t) B(t') \rangle$",
            part,
            ax,
        )

    def __repr__(self) -> str:
        return f"<TwoTime between {len(self.times)} times up to {self.times[-1]:g}>"


@dataclass(frozen=True, eq=False, repr=False)
class GreenFunctions:
    """G^>(t, t') = -i <d(t) d^+(t')> and G^<(t, t') = i <d^+(t') d(t)>, indexed [t, t']."""

    times: Array
    greater: Array
    lesser: Array

    @property
    def retarded(self) -> Array:
        """G^> - G^< for t >= t', and zero before."""
        return np.tril(self.greater - self.lesser)

    @property
    def keldysh(self) -> Array:
        return self.greater + self.lesser

    def plot(self, component: str = "retarded", *, part: str = "imag", ax: Any = None) -> Any:
        """Colour one component, as `TwoTime.plot` does."""
        symbols = {"greater": ">", "lesser": "<", "retarded": "R", "keldysh": "K"}
        checks.choice("component", component, symbols)
        return _plot(
            self.times, getattr(self, component), f"$G^{symbols[component]}(t, t')$", part, ax
        )

    def __repr__(self) -> str:
        return f"<GreenFunctions between {len(self.times)} times up to {self.times[-1]:g}>"


def _plot(times: Array, values: Array, title: str, part: str, ax: Any) -> Any:
    checks.choice("part", part, ("real", "imag", "abs"))
    ax = ax or checks.plotting().subplots(layout="constrained")[1]
    values = getattr(np, part)(values)
    top = abs(values).max() or 1.0
    colours = (
        {"cmap": "viridis"} if part == "abs" else {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
    )
    mesh = ax.pcolormesh(times, times, values.T, shading="nearest", rasterized=True, **colours)
    ax.set(xlabel="t", ylabel="t'", aspect="equal", title=f"{part} {title}")
    ax.figure.colorbar(mesh, ax=ax)
    return ax


def two_time(
    impurity: Impurity, leads: Leads, A: Any, B: Any, *, initial: Any, **options: Any
) -> TwoTime:
    """<A(t) B(t')> for all t and t'.

    The options are those of `evolve`, less `tol` and `channels`. `times` picks steps of the grid.
    """
    check_impurity(impurity)
    first, second = (as_matrix(name, x, impurity.dimension) for name, x in (("A", A), ("B", B)))
    times, (values,) = _grids(impurity, leads, [(first, second)], initial, **options)
    return TwoTime(times, values)


def green_functions(
    impurity: Impurity,
    leads: Leads,
    flavour: str,
    *,
    initial: Any,
    other: str | None = None,
    **options: Any,
) -> GreenFunctions:
    """The Green's functions of `flavour` at t, and of `other` (by default the same) at t'.

    The options are those of `two_time`.
    """
    check_impurity(impurity)
    d, ddag = np.asarray(impurity.d(flavour)), np.asarray(impurity.ddag(other or flavour))
    times, (particle, hole) = _grids(impurity, leads, [(d, ddag), (ddag, d)], initial, **options)
    return GreenFunctions(times, -1j * particle, 1j * hole.T)


def _grids(
    impurity: Impurity,
    leads: Leads,
    pairs: list[tuple[Array, Array]],
    initial: Any,
    *,
    t_max: float | None = None,
    dt: float | None = None,
    times: Sequence[float] | None = None,
    max_bond: int | None = None,
    cutoff: float | None = None,
    horizon: float | None = None,
    method: str = "modes",
    merge: bool | None = None,
    progbar: bool = False,
    **sweep_options: Any,
) -> tuple[Array, list[Array]]:
    if unknown := sweep_options.keys() - {
        "max_state_bond",
        "state_cutoff",
        "optimize",
        "backend",
        "dtype",
    }:
        raise TypeError(f"Two-time grids take no option {unknown.pop()}; set dt and max_bond")
    options = BuildOptions(method, max_bond, cutoff, horizon, progbar=progbar)
    problem: Problem = started_problem(impurity, leads, initial, options, merge)
    sweep, wanted = SweepOptions(**sweep_options), requested_times(times)
    grid = control.choose_grid(problem, t_max, dt, wanted, controlled=False)
    steps = (
        np.unique([grid.index("times", t) for t in wanted])
        if wanted.size
        else np.arange(grid.steps + 1)
    )
    require_memory(4.0 * len(pairs) * len(steps) ** 2, "The two-time grid", "Pick fewer times=")

    # Only terms that are even in all survive. If B is the adjoint of A, one triangle gives both.
    terms = [
        (k, a, b, np.array_equal(a, b.conj().T))
        for k, pair in enumerate(pairs)
        for a, b in zip(*map(parity_parts, pair))
        if a.any() and b.any()
    ]
    triangles = [
        t for _, a, b, adjoint in terms for t in [(a, b, True), (b, a, False)][: 2 - adjoint]
    ]

    def run(options: BuildOptions) -> list[Array]:
        timeline = problem.timeline(grid, options)
        problem.warn(timeline)
        return _triangles(timeline, sweep, triangles, steps, progbar)

    found, grids = (
        iter(cured(problem, options, run)),
        np.zeros((len(pairs), len(steps), len(steps)), complex),
    )
    for k, _, _, adjoint in terms:
        lower = next(found)
        grids[k] += lower + np.tril(lower.conj() if adjoint else next(found), -1).T
    return grid.times[steps], list(grids)


def _triangles(
    timeline: Timeline,
    options: SweepOptions,
    triangles: list[Triangle],
    steps: Array,
    progbar: bool,
) -> list[Array]:
    """For each triangle, [i, j] with the insertion at `steps[j]` and the reading at `steps[i]`."""
    sweep, place = Sweep(timeline, options), {int(step): j for j, step in enumerate(steps)}
    values = [np.zeros((len(steps),) * 2, complex) for _ in triangles]
    futures = [
        _futures(sweep, reading, int(np.ptp(steps)), len(triangles)) for reading, _, _ in triangles
    ]
    kicks = [
        Insertion(
            None, *signs.insertion(operator, on_ket, parity_parts(operator)[1].any(), False)
        ).gate()
        for _, operator, on_ket in triangles
    ]
    traces = np.ones(len(steps), complex)
    for m in progress(
        sweep.walk(steps[-1]), total=steps[-1] + 1, disable=not progbar, desc="two times"
    ):
        watch(sweep)
        if (j := place.get(m)) is None:
            continue
        traces[j], settled = sweep.rho().trace(), sweep.fork()
        settled.settle()
        for (reading, _, _), kick, future, result in zip(triangles, kicks, futures, values):
            row = settled.fork()
            row.state = row.state.after_gate(kick)
            if future is not None and isinstance(row.state, ExactState):
                for key in future.keys() & row.state.blocks.keys():
                    overlaps = (
                        future[key][: steps[-1] - m + 1] @ to_numpy(row.state.blocks[key]).ravel()
                    )
                    result[j:, j] += overlaps[steps[j:] - m]
                continue
            for i in range(j, len(steps)):
                while row.step < steps[i]:
                    row.advance()
                result[i, j] = np.trace(reading @ row.rho())
    return [result / traces[:, None] for result in values]


def _futures(sweep: Sweep, reading: Array, lags: int, copies: int) -> dict[Any, Array] | None:
    """The backward environments of Tr[reading rho], as one row per lag for each block.

    None unless every step is alike, so that they depend on the lag alone.
    """
    timeline, state = sweep.timeline, sweep.state
    alike = timeline.is_constant and sweep.is_uniform and max(map(len, timeline.baths_on)) < 2
    if not (alike and isinstance(state, ExactState)):
        return None
    sectors = 3 ** (len(state.bonds) // 2) if np.triu(timeline.hamiltonians[0], 1).any() else 1
    if not fits(
        2.0
        * copies
        * sectors
        * lags
        * np.prod([b.sector_size(0) for b in state.bonds], dtype=float)
    ):
        return None
    closings = [
        fusion.product(v, [0] * len(v)) for fusion, v in map(sweep.closing, range(len(state.bonds)))
    ]
    future = ExactState.product(signs.to_wires(reading.T), state.bonds, closings)
    future = future.converted(state.cast, state.optimize)
    half, baths = unitary_gate(timeline.half_step(0)).transposed, sweep.bath_steps(0)
    rows: dict[Any, Array] = {}
    for lag in range(lags + 1):
        if lag:
            future = future.after_gate(half).after_baths(baths, backwards=True).after_gate(half)
        for key, block in future.blocks.items():
            block = to_numpy(block).ravel()
            if key not in rows:
                rows[key] = np.zeros((lags + 1, block.size), complex)
            rows[key][lag] = block
    return rows
