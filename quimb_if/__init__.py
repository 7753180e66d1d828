"""Real-time dynamics of quantum dots and impurities with influence functionals, on quimb."""

from .common.checks import ConvergenceWarning
from .impurity.channels import Channel
from .impurity.model import Impurity
from .impurity.models import AndersonImpurity, DoubleDot, Kanamori, ResonantLevel
from .influence.build import gaussian_influence, influence_functional
from .influence.functional import InfluenceFunctional, compress
from .leads.bands import Band, Chain, FlatBand, Levels, Lorentzian, Semicircle, Tabulated
from .leads.lead import Lead
from .network.assembly import gates, network
from .network.drawing import draw
from .network.path import sweep_path
from .solvers.correlators import correlator
from .solvers.evolve import evolve
from .solvers.result import Result
from .solvers.scan import FailedPoint, scan
from .solvers.steady import steady_state
from .solvers.steady_result import SteadyState
from .solvers.two_time import green_functions, two_time
from .storage import load, save

__version__ = "0.1.0"

__all__ = [
    "AndersonImpurity",
    "Band",
    "Chain",
    "Channel",
    "ConvergenceWarning",
    "DoubleDot",
    "FailedPoint",
    "FlatBand",
    "Impurity",
    "InfluenceFunctional",
    "Kanamori",
    "Lead",
    "Levels",
    "Lorentzian",
    "ResonantLevel",
    "Result",
    "Semicircle",
    "SteadyState",
    "Tabulated",
    "compress",
    "correlator",
    "draw",
    "evolve",
    "gates",
    "gaussian_influence",
    "green_functions",
    "influence_functional",
    "load",
    "network",
    "save",
    "scan",
    "steady_state",
    "sweep_path",
    "two_time",
]
