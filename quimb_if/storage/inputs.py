"""The records of what a user gives: bands, leads, baths and impurities."""

from typing import Any

from ..baths.bosons.spectra import BosonBath, Drude, Fluctuations, Ohmic
from ..baths.two_time.lead import TwoTimeLead
from ..common import Array
from ..impurity.frames import Frame
from ..impurity.model import Impurity, ParametrisedImpurity
from ..impurity.models import AndersonHolstein, AndersonImpurity, DoubleDot, Kanamori, ResonantLevel
from ..leads import bands
from ..leads.derived import Paired, Scaled
from ..leads.fillings import Fermi, SampledFilling
from ..leads.lead import Driving, Lead, Reservoir
from ..leads.matsubara import Continued, Matsubara
from ..leads.ordered import Ferromagnet, Superconductor
from ..leads.piecewise import Piecewise
from ..leads.poles import Poles
from ..leads.rivals import Fit
from ..leads.sampling import Frequencies, Times
from .kind import Kind

_MODELS = {
    "anderson": AndersonImpurity,
    "anderson_holstein": AndersonHolstein,
    "resonant_level": ResonantLevel,
    "double_dot": DoubleDot,
    "kanamori": Kanamori,
}


def _sampled(cls: type[bands.SampledBand]) -> Kind:
    def build(curve: Piecewise) -> bands.SampledBand:
        band = object.__new__(cls)
        bands.SampledBand.__init__(band, curve)
        return band

    return Kind(cls, "curve", build)


def _matsubara(omega_n: Array, samples: Array, tau: Array | None, beta: float) -> Matsubara:
    if tau is None:
        return Matsubara(omega_n, samples)
    return Matsubara.from_tau(tau, samples, beta=beta)


def _lead(filling: Any, blocks: Any, flavours: Any, **given: Any) -> Lead:
    own = {"occupation": filling}
    if isinstance(filling, Fermi):
        own = {"beta": filling.beta, "mu": filling.mu or None}
    lead = Lead(flavours=None if given["couples_to"] else list(blocks) or flavours, **own, **given)
    lead._filling = filling  # the same samples
    return lead


def _jumps(impurity: Impurity) -> dict[str, Any]:
    return {"jumps": impurity._jumps.given if impurity._jumps else []}


def _impurity(jumps: list[Array], **given: Any) -> Impurity:
    return Impurity(**given).with_jumps(jumps)


def _model(cls: type[ParametrisedImpurity]) -> Kind:
    """A ready model is its operators, each with the value of its parameter."""

    def write(model: ParametrisedImpurity) -> dict[str, Any]:
        return _jumps(model) | {"parameters": {name: x.value for name, x in model._drives.items()}}

    def build(flavours: Any, bosons: Any, terms: Array, parameters: Any, jumps: Any) -> Impurity:
        model, operators = object.__new__(cls), dict(zip(parameters, terms))
        ParametrisedImpurity.__init__(model, flavours, lambda _: operators, bosons, **parameters)
        return model.with_jumps(jumps)

    return Kind(cls, "flavours bosons terms=_terms", build, write)


GIVEN = {
    "flat_band": Kind(bands.FlatBand, "gamma half_width edge"),
    "wide_band": Kind(bands.WideBand, "gamma"),
    "lorentzian": Kind(bands.Lorentzian, "gamma width center"),
    "semicircle": Kind(bands.Semicircle, "gamma half_width center"),
    "chain": Kind(bands.Chain, "hopping coupling length"),
    "levels": Kind(bands.Levels, "energies couplings"),
    "band": _sampled(bands.Band),
    "tabulated": _sampled(bands.Tabulated),
    "matsubara": Kind(Matsubara, "omega_n samples=_samples tau=_tau beta", _matsubara),
    "ferromagnet": Kind(Ferromagnet, "majority_band minority_band axis"),
    "superconductor": Kind(Superconductor, "band gap phase dynes"),
    "ohmic": Kind(Ohmic, "alpha cutoff s"),
    "drude": Kind(Drude, "reorganisation cutoff"),
    "lead": Kind(
        Lead,
        "band filling=_filling flavours blocks=_blocks couples_to coupling=_coupling.value "
        "shift=_shift.value",
        _lead,
    ),
    "two_time_lead": Kind(TwoTimeLead, "times greater lesser flavours"),
    "boson_bath": Kind(BosonBath, "J beta couples_to"),
    "impurity": Kind(Impurity, "flavours hamiltonian=_hamiltonian bosons", _impurity, _jumps),
    **{name: _model(cls) for name, cls in _MODELS.items()},
}
# What a calculation makes of a lead: gamma(omega) and a filling for one mode, or poles.
DERIVED = {
    "piecewise": Kind(Piecewise, "edges powers"),
    "fermi": Kind(Fermi, "beta mu"),
    "occupation": Kind(SampledFilling, "curve"),
    "continued": Kind(Continued, "band mu"),
    "scaled": Kind(Scaled, "band weight"),
    "paired": Kind(Paired, "band gap dynes angle"),
    "fluctuations": Kind(Fluctuations, "band beta"),
    "reservoir": Kind(Reservoir, "band filling coupling shift"),
    "driving": Kind(Driving, "coupling shift coupling_at_times shift_at_times"),
    "frame": Kind(Frame, "flavours modes angles shifts gained"),
    "poles": Kind(Poles, "energies couplings"),
    "frequencies": Kind(Frequencies, "points", lambda points: Frequencies(points)),
    "times": Kind(Times, "points beta", lambda points, beta: Times(points, beta)),
    "fit": Kind(Fit, "sampling poles radius residual weight"),
}
