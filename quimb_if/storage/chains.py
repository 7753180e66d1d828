"""The records of chains: the model, its operators, and its results."""

from typing import Any

from ..chains.model import DotChain
from ..chains.operators import LocalOperator
from ..chains.problem import ChainProblem
from ..chains.result import ChainResult, OnBondsOnly
from ..chains.sites import Sites
from ..chains.terms import Parameters
from .kind import Kind
from .results import IN_TIME, PROBLEM, in_real_time


def _terms_of(chain: DotChain) -> dict[str, Any]:
    terms, jumps = chain._terms, chain._local_jumps
    given = terms.values if isinstance(terms, Parameters) else terms.hamiltonian
    return {"terms": given, "jumps": jumps.given if jumps else []}


def _chain(sites: Sites, terms: Any, jumps: list[LocalOperator]) -> DotChain:
    if isinstance(terms, dict):
        return DotChain(sites.count, spin=sites.spin, **terms).with_jumps(jumps)
    return DotChain.from_terms(sites.count, terms, spin=sites.spin).with_jumps(jumps)


CHAINS = {
    "dot_chain": Kind(DotChain, "sites=_sites", _chain, _terms_of),
    "chain_result": Kind(
        ChainResult, "settings solved=_inner sites=_sites hamiltonians=_hamiltonians"
    ),
}
CHAIN_PARTS = {
    "sites": Kind(Sites, "count spin"),
    "local_operator": Kind(
        LocalOperator,
        "terms flavours=_flavours",
        lambda terms, flavours: LocalOperator(terms.items(), flavours),
    ),
    "chain_problem": Kind(ChainProblem, f"{PROBLEM} sites"),
    "result_on_bonds": in_real_time(OnBondsOnly, IN_TIME),
}
