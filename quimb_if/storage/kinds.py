"""The format: a file names these kinds and their fields, never Python classes, and nothing else
can be built from it. Changing a field needs a new version, and a reader for the old one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import symmray as sr
from quimb.tensor import Tensor

from ..common.checks import Array
from ..common.convergence import Note
from ..common.grid import Grid
from ..engine.charges import Grading
from ..engine.checkpoint import Checkpoint
from ..engine.options import SweepOptions
from ..engine.state import State, loose
from ..impurity.frames import Frame
from ..impurity.oscillators import Oscillators
from ..influence.bosons.fock import BosonBasis
from ..influence.bosons.generator import BosonGenerator
from ..influence.bosons.influence import BosonModeInfluence, StoredBosonInfluence
from ..influence.functional import InfluenceFunctional, assembled, lazy_arrays, written_arrays
from ..influence.influence import Influence, StoredInfluence
from ..influence.kernel.two_time import TwoTimeInfluence
from ..influence.modes.fit import Modes
from ..influence.modes.fock import FockBasis
from ..influence.modes.generator import Generator
from ..influence.modes.influence import ModeInfluence
from ..influence.options import BuildOptions
from ..influence.sites import Bond, StoredSite
from ..leads import bands
from ..leads.bosons import Drude, Fluctuations, Ohmic
from ..leads.derived import Paired, Scaled
from ..leads.fillings import Fermi, SampledFilling
from ..leads.lead import Driving, Reservoir
from ..leads.matsubara import Continued, Matsubara
from ..leads.measure import Measure
from ..leads.piecewise import Piecewise
from ..leads.poles import Poles
from ..leads.rivals import Fit
from ..leads.sampling import Frequencies, Times
from ..leads.two_time import TwoTimeLead
from ..results.bias_sweep import BiasSweep
from ..results.equilibrium import Equilibrium
from ..results.evolution import Result
from ..results.periodic import PeriodicState
from ..results.steady import SteadyState
from ..results.two_time import GreenFunctions, TwoTime
from ..slices.bosons import BosonAttachment
from ..slices.gate import Gate
from ..slices.timeline import Attachment
from ..solvers.setup.bosons import Bosons, Ladder
from ..solvers.setup.segment import Segment
from ..solvers.setup.setup import Bath, Numerics, Scales, Setup
from ..solvers.setup.thermal import Thermal, ThermalBosons


@dataclass(frozen=True)
class Kind:
    cls: type
    attributes: str  # in the file they lose a leading underscore
    build: Callable[..., Any] | None = None  # from the fields in order; by default the class
    read: Callable[[Any], list[Any]] | None = None  # by default the attributes

    @property
    def fields(self) -> list[str]:
        return [name.lstrip("_") for name in self.attributes.split()]


def _sampled(cls: type[bands.SampledBand]) -> Kind:
    def build(curve: Piecewise) -> bands.SampledBand:
        band = object.__new__(cls)
        bands.SampledBand.__init__(band, curve)
        return band

    return Kind(cls, "curve", build)


def _read_functional(mps: InfluenceFunctional) -> list[Any]:
    built = mps.built, mps.dt, mps.method, mps.flavours, mps.description
    return [*built, written_arrays(mps), float(mps.exponent), mps.frame]


def functional(built: Influence | None, *fields: Any) -> InfluenceFunctional:
    *described, written, exponent, frame = fields
    arrays = dict(enumerate(lazy_arrays(built) if built else ())) | written
    for array in written.values():
        array.flags.writeable = False
    mps = assembled([arrays[m] for m in range(len(arrays))], *described, built, frame)  # type: ignore[call-arg]
    mps.exponent = exponent
    return mps


def _matsubara(omega_n: Array, samples: Array, tau: Array | None, beta: float) -> Matsubara:
    return (
        Matsubara(omega_n, samples) if tau is None else Matsubara.from_tau(tau, samples, beta=beta)
    )


def _two_time_lead(times: Array, greater: Array, lesser: Array, flavours: Any) -> TwoTimeLead:
    return TwoTimeLead(times, greater, lesser, flavours=flavours)


def _sparse(data: Array, indices: Array, indptr: Array, shape: Any) -> sp.csr_array:
    (matrix := sp.csr_array((data, indices, indptr), shape)).check_format(full_check=True)
    return matrix


def _read_tensor(tensor: Tensor) -> list[Any]:
    array = (tensor := loose(tensor)).data.phase_sync()
    tables = np.array(array.sectors), np.array([block.shape for block in array.blocks.values()])
    entries = np.concatenate([block.ravel() for block in array.blocks.values()])
    return [tensor.inds, array.duals, str(array.symmetry), *tables, entries]


def _tensor(
    inds: Any, duals: Any, symmetry: str, sectors: Array, shapes: Array, entries: Array
) -> Tensor:
    parts = np.split(entries, np.cumsum(shapes.prod(axis=1))[:-1])
    blocks = {
        tuple(key): x.reshape(shape) for key, shape, x in zip(sectors.tolist(), shapes, parts)
    }
    return Tensor(sr.FermionicArray.from_blocks(blocks, duals, 0, symmetry), inds)


_IN_TIME = (
    "flavours times rho error trace_drift discarded_weight settings _currents _end _setup _numerics"
)

KINDS = {
    "flat_band": Kind(bands.FlatBand, "gamma half_width edge"),
    "lorentzian": Kind(bands.Lorentzian, "gamma width center"),
    "semicircle": Kind(bands.Semicircle, "gamma half_width center"),
    "chain": Kind(bands.Chain, "hopping coupling length"),
    "levels": Kind(bands.Levels, "energies couplings"),
    "band": _sampled(bands.Band),
    "tabulated": _sampled(bands.Tabulated),
    "matsubara": Kind(Matsubara, "omega_n _samples _tau beta", _matsubara),
    "continued": Kind(Continued, "band mu"),
    "frequencies": Kind(Frequencies, "points"),
    "times": Kind(Times, "points beta"),
    "fit": Kind(Fit, "sampling poles radius residual weight"),
    "poles": Kind(Poles, "energies couplings"),
    "scaled": Kind(Scaled, "band weight"),
    "paired": Kind(Paired, "band gap dynes angle"),
    "frame": Kind(Frame, "flavours modes angles shifts gained"),
    "piecewise": Kind(Piecewise, "edges powers"),
    "fermi": Kind(Fermi, "beta mu"),
    "occupation": Kind(SampledFilling, "curve"),
    "reservoir": Kind(Reservoir, "band filling coupling shift"),
    "driving": Kind(Driving, "coupling shift coupling_at_times shift_at_times"),
    "grid": Kind(Grid, "widths"),
    "bond": Kind(Bond, "sizes modulus"),
    "modes": Kind(Modes, "omega inputs outputs hankel misfit"),
    "fock_basis": Kind(FockBasis, "table", FockBasis.from_table),
    "generator": Kind(
        Generator,
        "reservoirs modes basis horizon tau max_bond cutoff discarded_weight "
        "folded fold_rate centre boosts",
    ),
    "mode_influence": Kind(ModeInfluence, "generator grid driving first_phases"),
    "two_time_lead": Kind(TwoTimeLead, "times greater lesser flavours", _two_time_lead),
    "two_time_influence": Kind(TwoTimeInfluence, "basis moves inputs outputs discarded_weight"),
    "site": Kind(StoredSite, "left right matrices"),
    "stored_influence": Kind(StoredInfluence, "sites leads discarded_weight circuit_depth"),
    "influence_functional": Kind(
        InfluenceFunctional,
        "built dt method flavours description written exponent frame",
        functional,
        _read_functional,
    ),
    "attachment": Kind(Attachment, "flavour entry first_lead influence frame"),
    "grading": Kind(Grading, "weights modulus"),
    "tensor": Kind(Tensor, "inds duals symmetry sectors shapes entries", _tensor, _read_tensor),
    "state": Kind(State, "grading flavour_of bonds spine leaves centre_is_first"),
    "checkpoint": Kind(
        Checkpoint,
        "flavours attachments state pending steps steps_before elapsed to_flavours bosons "
        "notes part_accuracy",
    ),
    "note": Kind(Note, "text share"),
    "channel": Kind(Gate, "channel flavours", Gate.of_channel, lambda x: [x.dense(), x.flavours]),
    "build_options": Kind(
        BuildOptions,
        "method max_bond cutoff horizon epsilon kernel boost tau_cap centre strength separate",
    ),
    "sweep_options": Kind(SweepOptions, "max_state_bond state_cutoff"),
    "bath": Kind(Bath, "flavour entry first_lead frame reservoirs options built two_time"),
    "segment": Kind(
        Segment,
        "grid hamiltonians drivings frames options insertions samples halvings followed is_endless "
        "jumps is_periodic",
    ),
    "scales": Kind(Scales, "centre energy horizon unresolved is_slow is_cold relaxation"),
    "setup": Kind(
        Setup, "flavours baths rho segments scales largest_bond voltage unknowns bosons ladder"
    ),
    "numerics": Kind(
        Numerics,
        "bond halvings doublings tighter tol step_bond boson_doublings more_levels finer_parts",
    ),
    "result": Kind(Result, _IN_TIME),
    "periodic_state": Kind(PeriodicState, _IN_TIME),
    "steady_state": Kind(
        SteadyState, "flavours rho error settings _currents _end _setup _numerics"
    ),
    "thermal": Kind(
        Thermal,
        "flavours beta mu hamiltonian leads fits dt largest_bond options bosons ladder",
    ),
    "equilibrium": Kind(Equilibrium, "flavours rho error settings _setup _numerics"),
    "ohmic": Kind(Ohmic, "alpha cutoff s", lambda alpha, cutoff, s: Ohmic(alpha, cutoff, s=s)),
    "drude": Kind(Drude, "reorganisation cutoff"),
    "fluctuations": Kind(Fluctuations, "band beta"),
    "measure": Kind(Measure, "energies weights"),
    "oscillators": Kind(Oscillators, "names levels"),
    "ladder": Kind(Ladder, "given may_grow rung"),
    "boson_basis": Kind(BosonBasis, "table"),
    "boson_generator": Kind(
        BosonGenerator, "reservoir modes folded size fold_rate horizon max_bond discarded_weight"
    ),
    "boson_influence": Kind(BosonModeInfluence, "generator operator grid dt_before"),
    "stored_boson_influence": Kind(StoredBosonInfluence, "arrays operator discarded_weight"),
    "boson_attachment": Kind(BosonAttachment, "entry lead influence"),
    "bosons": Kind(Bosons, "entry lead flavours operator reservoir options built"),
    "thermal_bosons": Kind(ThermalBosons, "lead operator bath rate"),
    "sparse": Kind(sp.csr_array, "data indices indptr shape", _sparse),
    "bias_sweep": Kind(BiasSweep, "biases current conductance current_error conductance_error"),
    "two_time": Kind(TwoTime, "times values error"),
    "green_functions": Kind(GreenFunctions, "times greater lesser error"),
}
NAMES = {kind.cls: name for name, kind in KINDS.items()}
