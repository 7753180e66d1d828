"""The records of results: their values, the problem, the numerics, and the state on named legs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import symmray as sr
from quimb.tensor import Tensor

from ..accuracy.numerics import Numerics
from ..baths.bosons.bath import BosonModes
from ..baths.bosons.imaginary import ThermalBosons
from ..baths.modes.bath import ModeBath
from ..baths.options import BuildOptions
from ..baths.two_time.bath import TwoTimeBath
from ..common import Array, Grid, Note
from ..engine.sweep import Checkpoint
from ..impurity.oscillators import Oscillators
from ..leads.measure import Measure
from ..results.bias_sweep import BiasSweep, StabilityDiagram
from ..results.equilibrium import Equilibrium
from ..results.evolution import PeriodicState, Result
from ..results.steady import SteadyState
from ..results.two_time import GreenFunctions, TwoTime
from ..slices.gate import Gate
from ..solvers.setup.circle import on_circle
from ..solvers.setup.levels import ModeLevels
from ..solvers.setup.problem import Problem, Scales
from ..solvers.setup.segment import Segment
from ..tree.layout import SweepOptions
from ..tree.legs import Leg, loose
from ..tree.state import TreeState
from .kind import Kind

_PLACE = "entry lead=first_lead options"
PROBLEM = "flavours baths start=rho contour=segments scales cap=largest_bond unknowns"
_VALUES = "flavours rho error settings numerics=_numerics"
_IN_REAL_TIME = f"{_VALUES} currents=_currents problem=_problem state=_end"
_AT_BIASES = "biases current conductance current_error conductance_error settings"
IN_TIME = f"{_IN_REAL_TIME} times trace_drift discarded_weight"


def _sparse(data: Array, indices: Array, indptr: Array, shape: Any) -> sp.csr_array:
    (matrix := sp.csr_array((data, indices, indptr), shape)).check_format(full_check=True)
    return matrix


def _blocks_of(tensor: Tensor) -> dict[str, Any]:
    array = (tensor := loose(tensor)).data.phase_sync()
    return {
        "inds": tensor.inds,
        "duals": array.duals,
        "symmetry": str(array.symmetry),
        "sectors": np.array(array.sectors),
        "shapes": np.array([block.shape for block in array.blocks.values()]),
        "entries": np.concatenate([block.ravel() for block in array.blocks.values()]),
    }


def _tensor(
    inds: Any, duals: Any, symmetry: str, sectors: Array, shapes: Array, entries: Array
) -> Tensor:
    parts = np.split(entries, np.cumsum(shapes.prod(axis=1))[:-1])
    listed = zip(sectors.tolist(), shapes, parts)
    blocks = {tuple(key): x.reshape(shape) for key, shape, x in listed}
    return Tensor(sr.FermionicArray.from_blocks(blocks, duals, 0, symmetry), inds)


def _legs_and_notes(end: Checkpoint) -> dict[str, Any]:
    legs = {name: (x.site, x.runs, x.weight) for name, x in end.state.legs.items()}
    return {"legs": legs, "notes": [(x.text, x.share) for x in end.notes]}


def _state(legs: Any, notes: Any, **record: Any) -> Callable[[Problem], Checkpoint]:
    """The functionals that its legs belong to are those of the problem."""
    tree = {x: record.pop(x) for x in ("modulus", "spine", "leaves", "centre", "discarded_weight")}
    state = TreeState(legs={name: Leg(*x) for name, x in legs.items()}, **tree)
    own: dict[str, Any] = {"state": state, "notes": tuple(Note(*x) for x in notes)} | record

    def checkpoint(problem: Problem) -> Checkpoint:
        return Checkpoint(problem.flavours, problem.attached.attachments, **own)

    return checkpoint


def in_real_time(cls: type, fields: str) -> Kind:
    def build(problem: Any, state: Any, **record: Any) -> Any:
        return Kind(cls, fields).read(problem=problem, state=state and state(problem), **record)

    return Kind(cls, fields, build)


def _circle_of(state: Equilibrium) -> dict[str, Any]:
    problem, circle = state._problem, state._circle
    bond = next((x.options.max_bond for x in problem.on_wires), None)
    own = {"hamiltonian": circle.hamiltonians[0], "max_bond": bond, "sweep": circle.options}
    names = "beta", "mu", "leads", "fits", "dt", "has_plateau"
    return own | {name: getattr(circle, name) for name in names}


def stored_circle(
    flavours: Any,
    baths: Any,
    oscillators: Any,
    cap: Any,
    hamiltonian: Array,
    max_bond: Any,
    **circle: Any,
) -> Problem:
    """The problem of an equilibrium, whose baths on wires are found again from its poles."""
    bare = Problem(flavours, baths, None, largest_bond=cap, levels=oscillators)
    return on_circle(bare, hamiltonian, BuildOptions(max_bond=max_bond), **circle)


def _equilibrium(
    rho: Array, error: Any, settings: Any, numerics: Numerics, **record: Any
) -> Equilibrium:
    own = {"rho": rho, "error": error, "settings": settings, "_numerics": numerics}
    return Equilibrium(flavours=record["flavours"], _problem=stored_circle(**record), **own)


PARTS = {
    "lead_bath": Kind(ModeBath, f"{_PLACE} flavour frame reservoirs functional=built"),
    "two_time_bath": Kind(TwoTimeBath, f"{_PLACE} flavour given=lead functional=built"),
    "operator_bath": Kind(BosonModes, f"{_PLACE} flavour operator near reservoir functional=built"),
    "thermal_bath": Kind(ThermalBosons, f"{_PLACE} operator near spectrum beta rate=dephasing"),
    "measure": Kind(Measure, "energies weights"),
    "bond_options": Kind(
        BuildOptions, "max_bond cutoff horizon tau_cap centre strength separate reach"
    ),
    "sweep_options": Kind(SweepOptions, "max_state_bond state_cutoff"),
    "oscillator_levels": Kind(
        ModeLevels,
        "names=given.names levels=given.levels may_grow rung",
        lambda names, levels, **rest: ModeLevels(Oscillators(names, levels), **rest),
    ),
    "channel": Kind(
        Gate,
        "flavours",
        lambda channel, flavours=None: Gate.of_channel(channel, flavours),
        lambda x: {"channel": x.dense()},
    ),
    "stretch_of_time": Kind(
        Segment,
        "steps=grid.widths samples halvings hamiltonians jumps drivings frames insertions options "
        "followed is_endless is_periodic",
        lambda steps, **rest: Segment(Grid(steps), **rest),
    ),
    "scales": Kind(Scales, "centre energy horizon unresolved is_slow is_cold relaxation"),
    "problem": Kind(
        Problem,
        f"{PROBLEM} oscillators=levels voltage is_joint is_mps",
    ),
    "refinement": Kind(Numerics, "tol bond halvings doublings tighter step_bond finer_parts rungs"),
    "sparse": Kind(sp.csr_array, "data indices indptr shape", _sparse),
    "tensor": Kind(Tensor, "", _tensor, _blocks_of),
    "tree": Kind(
        Checkpoint,
        "modulus=state.modulus spine=state.spine leaves=state.leaves centre=state.centre "
        "discarded_weight=state.discarded_weight pending to_flavours steps steps_before elapsed "
        "part_accuracy life left_out",
        _state,
        _legs_and_notes,
    ),
}
RESULTS = {
    "result": in_real_time(Result, IN_TIME),
    "periodic_state": in_real_time(PeriodicState, IN_TIME),
    "steady_state": in_real_time(SteadyState, _IN_REAL_TIME),
    "equilibrium": Kind(
        Equilibrium,
        f"{_VALUES} baths=_problem.on_operators oscillators=_problem.levels "
        "cap=_problem.largest_bond",
        _equilibrium,
        _circle_of,
    ),
    "bias_sweep": Kind(BiasSweep, _AT_BIASES),
    "stability_diagram": Kind(StabilityDiagram, f"gates {_AT_BIASES}"),
    "two_time": Kind(TwoTime, "times values error settings"),
    "green_functions": Kind(GreenFunctions, "times greater lesser error settings"),
}
