"""Reading format 2, whose results held the runs that led to them, and no `Setup`."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..common.checks import Array
from ..common.grid import Grid
from ..engine.checkpoint import Checkpoint
from ..engine.options import SweepOptions
from ..engine.state import State
from ..engine.sweep import Sweep
from ..leads.lead import Driving
from ..results.evolution import Result
from ..results.steady import SteadyState
from ..solvers.setup.scales import near_energy
from ..solvers.setup.segment import Segment
from ..solvers.setup.setup import Bath, Numerics, Scales, Setup
from ..solvers.setup.steady import first_guess
from .kinds import KINDS as CURRENT
from .kinds import Kind


def record(fields: str, **defaults: Any) -> Kind:
    names = fields.split()
    return Kind(object, fields, lambda *x: SimpleNamespace(**defaults, **dict(zip(names, x))))


def _thirds(coarse: Array, fine: Array) -> Array:
    """Three even samples in each step, on the parabola through its middle and its quarters."""
    early, late = fine[::2] - coarse, fine[1::2] - coarse
    samples = [coarse + x * (late - early) + 2 * x**2 * (late + early) for x in (-2 / 3, 0, 2 / 3)]
    return np.stack(samples, axis=1).reshape(-1, *coarse.shape[1:])


def _segment(old: Any, coarse: Any, is_controlled: bool) -> Segment:
    """From the run at the finest step, and the one at twice that step if there was one."""
    options = SweepOptions(old.max_state_bond, None if is_controlled else old.state_cutoff)
    frames = old.frames or (None,) * len(old.drivings)
    segment = Segment(old.grid, old.hamiltonians, old.drivings, frames, options, old.insertions)
    if coarse is None or 2 * coarse.grid.steps != old.grid.steps:
        return segment

    @cache
    def driving(a: Driving, b: Driving) -> Driving:
        return replace(b, coupling=_thirds(a.coupling, b.coupling), shift=_thirds(a.shift, b.shift))

    hamiltonians = old.hamiltonians
    if len(coarse.hamiltonians) > 1:
        hamiltonians = _thirds(coarse.hamiltonians, hamiltonians)
    drivings = tuple(b and driving(a, b) for a, b in zip(coarse.drivings, old.drivings))
    return Segment(coarse.grid, hamiltonians, drivings, frames, options, coarse.insertions, 3)


def _converted(
    settings: dict[str, Any],
    end: Checkpoint | None,
    history: Any,
    control: Any,
    steady: Array = None,
) -> tuple[Any, ...]:
    """The end, the setup and the numerics. `steady` is the Hamiltonian of a steady state."""
    if end is None:
        return None, None, Numerics()
    tol, baths = control and control.tol, tuple(map(Bath.around, end.attachments))
    coarse = (
        control.coarse.segments if tol and control.coarse and not control.skips_far_states else ()
    )
    pairs = zip(history.segments, coarse or [None] * len(history.segments))
    segments = [_segment(*pair, bool(tol)) for pair in pairs]
    if (hamiltonian := history.hamiltonian if steady is None else steady) is not None:
        drives = (None,) * len(baths), tuple(x.frame for x in baths)
        rest = Segment(Grid(np.full(1, np.inf)), hamiltonian[None], *drives, is_endless=True)
        if history.hamiltonian is None:  # it was reached by evolving
            grid = Grid(history.segments[0].grid.widths[:1] * (2 if tol else 1))
            rest, segments = replace(rest, grid=grid, options=segments[0].options), []
        segments.insert(0, rest)
    scales = Scales(end.generators[0].centre if baths else 0.0)
    if slow := control and control.slowest:
        scales = Scales(
            scales.centre, 0.0, slow.horizon, slow.unresolved, slow.is_slow, slow.outlasts_horizon
        )
    setup = Setup(
        end.flavours,
        baths,
        history.rho,
        tuple(segments),
        scales,
        tol and control.largest_bond,
        settings.get("rotation", 0.0),
    )
    setup = replace(setup, scales=replace(scales, energy=near_energy(setup, segments[-1])))
    if history.rho is None:
        setup = replace(setup, rho=first_guess(setup, hamiltonian))
    if any(gate.selects for x in segments for gates in x.insertions.values() for gate in gates):
        trace = Sweep.resting(end, segments[-1].hamiltonians[-1]).rho().trace()
        end = replace(end, state=end.state.scaled(1 / abs(trace)))
    bond = max((g.max_bond for g in end.generators), default=1)
    return end, setup, control and (Numerics(bond, 1, tol=tol) if tol else Numerics())


def result(*fields: Any) -> Result:
    end, history, control = *fields[8:10], fields[12] if fields[12:] else None
    return Result(*fields[:8], *_converted(fields[6], end, history, control))  # type: ignore[call-arg]


def steady_state(*fields: Any) -> SteadyState:
    end, history, hamiltonian, control = (*fields[5:], None)[:4]
    return SteadyState(*fields[:5], *_converted(fields[3], end, history, control, hamiltonian))  # type: ignore[call-arg]


RESULT = "flavours times rho error trace_drift discarded_weight settings currents end history steps end_error"
STEADY_STATE = "flavours rho error settings currents end history hamiltonian"
SEGMENT = "grid hamiltonians drivings insertions max_state_bond state_cutoff"

KINDS = CURRENT | {
    "state": Kind(State, "grading homes bonds spine leaves centre_is_first"),
    "checkpoint": Kind(
        Checkpoint, "flavours attachments state owed steps steps_before elapsed facing"
    ),
    "segment": record(f"{SEGMENT} frames"),
    "history": record("rho hamiltonian segments"),
    "slowest": record("horizon outlasts_horizon unresolved is_slow"),
    "control": record("tol largest_bond coarse slowest skips_far_states loosens_state"),
    "result": Kind(Result, f"{RESULT} control", result),
    "steady_state": Kind(SteadyState, f"{STEADY_STATE} control", steady_state),
}
