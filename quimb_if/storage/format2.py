"""Reading format 2, whose results held the runs that led to them, and no `Problem`."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import zip_longest
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..accuracy.numerics import Numerics
from ..baths.base import Bath
from ..baths.modes.bath import ModeBath
from ..common import Array, Grid
from ..engine.sweep import Checkpoint, Sweep
from ..leads.lead import Driving
from ..results.evolution import Result
from ..results.steady import SteadyState
from ..slices.timeline import Attachment
from ..solvers.setup.problem import Problem, Scales
from ..solvers.setup.scales import hot_relaxation_time, near_energy
from ..solvers.setup.segment import Segment
from ..solvers.setup.stationary import first_guess
from ..tree.layout import SweepOptions
from .format4 import READERS_4
from .format5 import old_result, tree_state


def _thirds(coarse: Array, fine: Array) -> Array:
    """Three even samples in each step, on the parabola through its middle and its quarters."""
    early, late = fine[::2] - coarse, fine[1::2] - coarse
    samples = [coarse + x * (late - early) + 2 * x**2 * (late + early) for x in (-2 / 3, 0, 2 / 3)]
    return np.stack(samples, axis=1).reshape(-1, *coarse.shape[1:])


def _segment(old: Any, coarse: Any, is_controlled: bool) -> Segment:
    """A segment from the run at the finest step, and any at twice that step."""
    options = SweepOptions(old.max_state_bond, None if is_controlled else old.state_cutoff)
    frames = getattr(old, "frames", ()) or (None,) * len(old.drivings)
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


def _segments(history: Any, control: Any, steady: Array, baths: tuple[Bath, ...]) -> list[Segment]:
    """The segments of an old history. `steady` is the Hamiltonian, if this is a steady state."""
    has_coarse = control.coarse and not control.skips_far_states
    pairs = zip_longest(history.segments, control.coarse.segments if has_coarse else ())
    segments = [_segment(*pair, bool(control.tol)) for pair in pairs]
    if (hamiltonian := history.hamiltonian if steady is None else steady) is None:
        return segments
    drives = (None,) * len(baths), tuple(x.frame for x in baths)
    rest = Segment(Grid(np.full(1, np.inf)), hamiltonian[None], *drives, is_endless=True)
    if history.hamiltonian is not None:
        return [rest, *segments]
    step = history.segments[0].grid.widths[:1] * (2 if control.tol else 1)
    return [replace(rest, grid=Grid(step), options=segments[0].options)]


def _bath(x: Attachment) -> Bath:
    place = {"flavour": x.flavour, "entry": x.entry, "first_lead": x.first_lead}
    return ModeBath.around(x.influence, frame=x.frame and x.frame.at_rest, **place)


def _converted(settings: Any, end: Any, history: Any, steady: Array, control: Any = None) -> tuple:
    """The end, the setup and the numerics."""
    if end is None:
        return None, None, Numerics()
    old, baths = control or _PLAIN, tuple(map(_bath, end.attachments))
    segments = tuple(_segments(history, old, steady, baths))
    scales = replace(old.slowest, centre=end.generators[0].centre if baths else 0.0)
    setup = Problem(end.flavours, baths, history.rho, segments, scales, old.largest_bond or None)
    scales = replace(scales, energy=near_energy(setup, segments[-1]))
    if segments[0].is_endless:
        hamiltonian = segments[0].hamiltonians[0]
        life = hot_relaxation_time(setup, setup.liouvillian(segments[0]))
        scales = replace(scales, relaxation=life)
        setup = replace(setup, rho=first_guess(setup, hamiltonian))
    if any(gate.selects for x in segments for gates in x.insertions.values() for gate in gates):
        trace = Sweep.standing_at(end, segments[-1].hamiltonians[-1]).rho().trace()
        end = replace(end, state=end.state.scaled(1 / abs(trace)))
    bond = max((generator.max_bond for generator in end.generators), default=1)
    numerics = Numerics(bond, 1, tol=old.tol) if old.tol else Numerics()
    setup = replace(setup, scales=scales, voltage=settings.get("rotation", 0.0))
    return end, setup, numerics


def _result(
    cls: type, end: Any, history: Any, hamiltonian: Array = None, control: Any = None, **own: Any
) -> Any:
    end, setup, numerics = _converted(own["settings"], end, history, hamiltonian, control)
    kept = {name: x for name, x in own.items() if name not in ("steps", "end_error")}
    return old_result(cls, setup, numerics, end=end, **kept)


def _checkpoint(owed: Array, facing: Array, **own: Any) -> Checkpoint:
    return Checkpoint(pending=owed, to_flavours=facing, **own)


_PLAIN = SimpleNamespace(tol=None, largest_bond=0, coarse=None, slowest=Scales())
READERS_2: dict[str, Callable[..., Any]] = READERS_4 | {
    "state": lambda homes, **own: tree_state(flavour_of=homes, **own),
    "checkpoint": _checkpoint,
    "segment": SimpleNamespace,
    "history": SimpleNamespace,
    "control": SimpleNamespace,
    "slowest": lambda outlasts_horizon, **own: Scales(is_cold=outlasts_horizon, **own),
    "result": partial(_result, Result),
    "steady_state": partial(_result, SteadyState),
}
