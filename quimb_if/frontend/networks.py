"""The run as a dense quimb network, with or without its influence functionals."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..accuracy.numerics import Numerics
from ..common import with_progbar
from ..impurity.model import Impurity
from ..networks import assembly
from ..networks.tn import Network
from ..slices.contour import insertions, timed_channels, timed_operators
from ..solvers.methods.sweeping import Sweeping
from ..solvers.setup.lead_list import Leads
from ..solvers.setup.preparation import Request
from ..tree.layout import SweepOptions
from . import chains
from .states import start_of


@with_progbar
@chains.taken_by(chains.network)
def network(impurity: Impurity, leads: Leads, **options: Any) -> Network:
    """The whole network of gates and influence functionals.

    Parameters
    ----------
    operators
        A product from left to right of (operator, time) pairs.
    open_legs
        A list of "final" (the indices `ket`, `bra`), "initial" (`ket_in`, `bra_in`), and times at
        which to cut the impurity's line.
    impurity, leads, initial, channels, t_max, dt, max_bond, cutoff, horizon, method, merge, progbar
        As for `evolve`.

    Returns
    -------
    A quimb `TensorNetwork`. It contracts to the expectation value of `operators`, or to the trace.

    Examples
    --------
    >>> tn = qif.network(dot, [mps], initial="up", operators=[(dot.n("up"), 1.0)])
    >>> print(f"{tn.contract().real:.2f}")
    0.84
    """
    return _assemble(True, impurity, leads, **options)


@with_progbar
def gates(impurity: Impurity, leads: Leads, **options: Any) -> Network:
    """`network` without its influence functionals.

    Parameters
    ----------
    impurity, leads, **options
        As for `network`. The gates carry every fermionic sign, so they must know the functionals.

    Returns
    -------
    A quimb `TensorNetwork`, to which each functional is joined as `mps.on(flavour, lead)`;
    one of bosons as `mps.on("bosons", lead)`.

    Examples
    --------
    >>> tn = qif.gates(dot, [mps], initial="up") & mps.on("up") & mps.on("down")
    >>> print(f"{tn.contract().real:.2f}")
    1.00
    """
    if hasattr(options.get("initial"), "_earlier"):
        raise ValueError(
            "A start from a result is entangled with the functionals' first bonds, which "
            "mps.on(...) has closed: use network"
        )
    return _assemble(False, impurity, leads, **options)


def _assemble(
    with_functionals: bool,
    impurity: Impurity,
    leads: Leads,
    initial: Any = None,
    operators: Any = (),
    channels: Any = (),
    open_legs: Any = (),
    **options: Any,
) -> Network:
    """Check the arguments of `network` or `gates`, and lay out the tensors."""
    assembly.check_options(options)
    start = start_of(initial, optional=True)
    request = Request(impurity, leads, start, None, True, **options)
    request.follow_samples(np.zeros(0))
    grid = request.leads.grid(request.t_max, request.dt)
    operators = timed_operators(operators, impurity.dimension)
    labels = [impurity._name_of(operator) for operator, _ in operators]
    levels, channels = request.start.levels, timed_channels(channels, impurity)
    operators = [(levels.operators(operator), time) for operator, time in operators]
    placed = insertions(len(impurity.flavours), grid, operators, channels, labels)
    placed = {m: [x.on(levels.given, levels.now) for x in each] for m, each in placed.items()}
    if not isinstance(open_legs, str | Iterable):
        raise TypeError(
            f"open_legs must be a list such as ['final'] or [{open_legs!r}], got {open_legs!r}"
        )
    open_legs = [open_legs] if isinstance(open_legs, str) else list(open_legs)
    for leg in open_legs:
        if isinstance(leg, str) and leg not in ("initial", "final"):
            raise ValueError(f"open_legs takes 'initial', 'final' and times; got {leg!r}")
    if ("initial" in open_legs) == (initial is not None):
        raise ValueError("Give either initial=, or 'initial' in open_legs")
    cuts = {grid.index("open_legs", leg) for leg in open_legs if not isinstance(leg, str)}
    solution = Sweeping(request.prepared(np.zeros(0))[0].at(Numerics()), Numerics())
    timeline, start, functionals, given = solution.timeline(), solution.start, [], []
    for name, each in assembly.named(timeline):
        if request.earlier or (mps := request.leads.functional(each.entry, name)) is None:
            functionals.append(assembly.functional(each, name, bool(request.earlier)))
        else:
            functionals.append(mps.on(name, each.entry))
            given.append(mps)
    lengths = [each.num_tensors for each in functionals]
    timeline = replace(timeline, insertions=placed)
    line = assembly.line(timeline, start, cuts, "final" in open_legs, lengths)
    tn = Network(line, virtual=True)
    assembly.match_arrays(tn, SweepOptions().following(given))
    for functional in functionals if with_functionals else ():
        tn.add(functional, virtual=True, check_collisions=False)
    return tn
