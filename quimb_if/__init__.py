"""Quantum dots and impurities in real and imaginary time, by influence functionals on quimb."""

from .baths.bosons.spectra import BosonBath, Drude, Ohmic
from .baths.given.functional import InfluenceFunctional, compress
from .baths.two_time.lead import TwoTimeLead
from .chains.model import DotChain
from .chains.result import ChainResult
from .common.convergence import ConvergenceWarning, NotConverged
from .driver import dmft
from .frontend.bias_sweep import bias_sweep, stability_diagram
from .frontend.correlators import correlator, green_functions, two_time
from .frontend.functionals import gaussian_influence, influence_functional
from .frontend.kondo import kondo_temperature
from .frontend.networks import gates, network
from .frontend.scan import FailedPoint, scan
from .frontend.states import equilibrium, evolve, periodic_state, steady_state
from .impurity.channels import Channel
from .impurity.model import Impurity
from .impurity.models import AndersonHolstein, AndersonImpurity, DoubleDot, Kanamori, ResonantLevel
from .lattice.lattices import Lattice
from .lattice.result import LatticeState
from .lattice.triqs import TriqsSolver
from .leads.bands import Band, Chain, FlatBand, Levels, Lorentzian, Semicircle, Tabulated, WideBand
from .leads.lead import Lead
from .leads.matsubara import Matsubara
from .leads.ordered import Ferromagnet, Superconductor
from .networks.drawing import draw
from .networks.order import sweep_path
from .networks.tn import contract
from .results.equilibrium import Equilibrium
from .results.evolution import PeriodicState, Result
from .results.steady import SteadyState
from .storage.archive import load, save

__version__ = "0.3.0"

__all__ = [
    "AndersonHolstein",
    "AndersonImpurity",
    "Band",
    "BosonBath",
    "Chain",
    "ChainResult",
    "Channel",
    "ConvergenceWarning",
    "DotChain",
    "DoubleDot",
    "Drude",
    "Equilibrium",
    "FailedPoint",
    "Ferromagnet",
    "FlatBand",
    "Impurity",
    "InfluenceFunctional",
    "Kanamori",
    "Lattice",
    "LatticeState",
    "Lead",
    "Levels",
    "Lorentzian",
    "Matsubara",
    "NotConverged",
    "Ohmic",
    "PeriodicState",
    "ResonantLevel",
    "Result",
    "Semicircle",
    "SteadyState",
    "Superconductor",
    "Tabulated",
    "TriqsSolver",
    "TwoTimeLead",
    "WideBand",
    "bias_sweep",
    "compress",
    "contract",
    "correlator",
    "dmft",
    "draw",
    "equilibrium",
    "evolve",
    "gates",
    "gaussian_influence",
    "green_functions",
    "influence_functional",
    "kondo_temperature",
    "load",
    "network",
    "periodic_state",
    "save",
    "scan",
    "stability_diagram",
    "steady_state",
    "sweep_path",
    "two_time",
]
