"""The public calls for a chain: a short one is solved as a whole, and a long one bond by bond."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial, wraps
from itertools import product
from typing import Any, TypeVar

import numpy as np

from ..accuracy import policy
from ..accuracy.numerics import Numerics
from ..accuracy.solution import Output
from ..accuracy.study import Study
from ..chains.method import ChainRun
from ..chains.model import DotChain
from ..chains.network import ChainNetwork
from ..chains.operators import LocalOperator, NotLocal, is_odd, of_chain
from ..chains.problem import ChainRequest
from ..chains.result import ChainResult, OnBondsOnly
from ..common import Array, NotConverged, checks, counted, limits
from ..impurity.space import MAX_FLAVOURS
from ..networks.assembly import check_options
from ..results.state import ImpurityState
from ..slices.contour import in_order, timed_pairs
from ..solvers.setup.lead_list import Leads
from ..solvers.setup.problem import JOINT
from ..solvers.setup.stationary import steady_problem
from .products import with_error, without_array

Call = TypeVar("Call", bound=Callable[..., Any])

_WHOLE = 4  # flavours, up to which a chain is always solved as a whole
_HIERARCHY = 6  # flavours, up to which the direct solver of steady states is considered


def taken_by(on_bonds: Callable[..., Any]) -> Callable[[Call], Call]:
    """Hand a public call to `on_bonds` if it is given a long chain.

    A chain that fits as a whole is also solved as one where something is not local.
    """

    def decorated(call: Call) -> Any:
        def solved(chain: DotChain, **arguments: Any) -> Any:
            try:
                if len(chain.flavours) > _WHOLE:
                    return on_bonds(chain, **arguments)
            except NotLocal:
                if len(chain.flavours) > MAX_FLAVOURS:
                    raise
            return call(chain, **arguments)

        @wraps(call)
        def either(*args: Any, **options: Any) -> Any:
            if not isinstance(args[0] if args else options.get("impurity"), DotChain):
                return call(*args, **options)
            given = inspect.signature(call).bind(*args, **options).arguments
            chain, further = given.pop("impurity"), given.pop("options", {})
            try:
                return _shown(chain, solved(chain, **given, **further))
            except NotConverged as failure:
                failure.result = _shown(chain, failure.result)
                raise

        return either

    return decorated


def _shown(chain: DotChain, found: Any) -> Any:
    """Give a state the outputs of a chain."""
    if not isinstance(found, ImpurityState):
        return found
    terms = chain._terms
    on_bonds = terms.at(found.times) if terms.signal else terms.at(np.zeros(1))[0]  # type: ignore[attr-defined]
    own = {"_sites": chain._sites, "_hamiltonians": on_bonds}
    return ChainResult(settings=found.settings, _inner=found, **own)


def _request(
    chain: DotChain, leads: Leads, initial: Any, *fixed: Any, channels: Any = (), **options: Any
) -> ChainRequest:
    if initial is None:
        raise NotLocal("initial must be a name such as 'empty', an MPS or an earlier result")
    if not isinstance(channels, Sequence) or len(channels):
        raise NotLocal("A long chain takes no channels: use with_jumps, or correlator's operators")
    if hasattr(initial, "_earlier"):
        if not getattr(initial, "_is_long", False):
            raise NotLocal(
                f"initial has the flavours {list(initial.flavours)}, and the chain others"
            )
        initial = initial._inner._earlier()
    return ChainRequest(chain, leads, initial, *fixed, **options)


def _timed(chain: DotChain, operators: Any) -> list[tuple[LocalOperator, float]]:
    pairs = timed_pairs("operators", operators, "chain.n('0')")
    return [(of_chain("an operator", x, len(chain.flavours)), time) for x, time in pairs]


def evolve(chain: DotChain, times: Any = None, **arguments: Any) -> OnBondsOnly:
    request = _request(chain, **arguments)
    problem, grid = request.prepared(wanted := request.reported(times), uneven=True)
    shown = grid.times if times is None else wanted
    return OnBondsOnly._from_study(Study(problem, ChainRun), request, times=shown)


def steady_state(chain: DotChain, leads: Leads, **options: Any) -> OnBondsOnly:
    request = ChainRequest(chain, leads, None, policy.WIDE_TOL, **options)
    problem, is_small = request.endless(), len(chain.flavours) <= _HIERARCHY
    if is_small and problem.gamma and steady_problem(chain, leads, **options)[1].solver == JOINT:
        raise NotLocal("The direct solver is faster")
    return OnBondsOnly._from_study(Study(problem, ChainRun), request, times=None)


def correlator(
    chain: DotChain, operators: Any, return_error: bool = False, **arguments: Any
) -> Any:
    """The latest operator is read from the state. Each product of the others' terms takes a run."""
    checks.choice("return_error", return_error, (True, False))
    request = _request(chain, **arguments)
    operators, place, latest = without_array(operators, partial(_timed, chain))
    operators = operators or [(chain.identity, 0.0)]
    times = [checks.non_negative("a time", time) for _, time in operators]
    if not (is_array := place is not None):
        place, latest = int(np.argmax(times)), np.array(max(times))
    request.allow_no_time(marks := np.r_[times, latest.ravel()])
    problem, reading = request.prepared(marks)[0], operators[place][0]
    factors = [
        [((), 1)] if k == place else [*x.terms.items()] for k, (x, _) in enumerate(operators)
    ]
    runs, cure = math.prod(map(len, factors)), "give the earlier operators fewer terms"
    limits.at_most("This correlator", runs, limits.RUNS_OF_A_CORRELATOR, "products", cure)
    parities = set(map(is_odd, reading.terms))
    products = [
        x for x in product(*factors) if is_odd(f for term, _ in x for f in term) in parities
    ]

    def traces(run: ChainRun, terms: Sequence[Any], reading: LocalOperator) -> Array:
        sweep, state_is_odd = run.sweep(), False
        steps, order = (
            sweep.timeline.grid.nearest(latest),
            in_order(sweep.timeline.grid, times, place),
        )
        values = np.zeros(np.max(steps) + 1, complex)
        for step in counted(range(len(values)), "correlator", len(values)):
            if step:
                sweep.advance()
            for term, on_ket in ((terms[k], x) for k, m, x in order if m == step and terms[k]):
                sweep.insert(sweep.bricks.insertion(term, on_ket, state_is_odd))
                state_is_odd ^= is_odd(term)
            if np.any(steps == step) and (snapshot := sweep.snapshot()):
                values[step] = snapshot.expect(reading)
        return values[steps]

    def read(run: ChainRun) -> Array:
        parts = (zip(*each) for each in products)
        value = sum(math.prod(scales) * traces(run, terms, reading) for terms, scales in parts)
        return value / traces(run, [()] * len(times), chain.identity)  # a cut costs some trace

    estimate = Study(problem, ChainRun).found(Output("the correlator", read), request.tol)
    return with_error(estimate, is_array, return_error)


def network(
    chain: DotChain,
    leads: Leads,
    initial: Any = None,
    operators: Any = (),
    channels: Any = (),
    open_legs: Any = (),
    **options: Any,
) -> Any:
    check_options(options)
    is_open = open_legs in ("final", ["final"], ("final",))
    if hasattr(initial, "_earlier") or not (is_open or open_legs in ((), [])):
        raise NotLocal(
            "The network of a long chain starts from a name or an MPS as initial, and takes only "
            "'final' in open_legs"
        )
    request = _request(chain, leads, initial, None, True, channels=channels, **options)
    request.follow_samples(np.zeros(0))
    grid, operators = request.leads.grid(request.t_max, request.dt), _timed(chain, operators)
    order = in_order(grid, [time for _, time in operators])
    problem: Any = request.prepared(np.zeros(0))[0].at(Numerics())
    run = ChainRun(problem, Numerics())
    tn = ChainNetwork(problem, run.timeline(run.segment, run.start))
    for step in range(grid.steps + 1):
        if step:
            tn.advance()
        for k, _, on_ket in (x for x in order if x[1] == step):
            tn.insert(operators[k][0], k, on_ket)
    return tn.closed(is_open)
