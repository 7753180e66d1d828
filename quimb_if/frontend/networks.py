"""The run as a dense quimb network, with or without its influence functionals."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from ..common.progress import with_progbar
from ..engine.options import SweepOptions
from ..impurity.channels import Channel
from ..impurity.model import Impurity
from ..influence.options import BuildOptions
from ..networks import assembly
from ..networks.tn import Network
from ..slices.contour import insertions, timed_channels, timed_operators
from ..solvers.doubts import doubt_leads
from ..solvers.lead_list import Leads
from ..solvers.problem import Problem
from ..solvers.stepping import Steps


@with_progbar
def network(
    impurity: Impurity,
    leads: Leads,
    *,
    initial: Any = None,
    operators: Sequence[tuple[Any, float]] = (),
    channels: Sequence[tuple[Channel, float]] = (),
    open_legs: Sequence[str | float] = (),
    t_max: float | None = None,
    dt: float | None = None,
    max_bond: int | None = None,
    cutoff: float | None = None,
    horizon: float | None = None,
    method: str = "modes",
    merge: bool | None = None,
    progbar: bool | None = None,
) -> Network:
    """The whole network of gates and influence functionals.

    It contracts to the expectation value of `operators`, a product from left to right of
    (operator, time) pairs, or to the trace if there are none. `open_legs` lists "final" (the
    indices `ket`, `bra`), "initial" (`ket_in`, `bra_in`), and times at which to cut the
    impurity's line. The other arguments are those of `evolve`.
    """
    options = BuildOptions(method, max_bond, cutoff, horizon)
    problem = Problem(impurity, leads, initial, options, merge)
    return _assemble(problem, t_max, dt, operators, channels, open_legs, with_functionals=True)


@with_progbar
def gates(
    impurity: Impurity,
    leads: Leads,
    *,
    initial: Any = None,
    operators: Sequence[tuple[Any, float]] = (),
    channels: Sequence[tuple[Channel, float]] = (),
    open_legs: Sequence[str | float] = (),
    t_max: float | None = None,
    dt: float | None = None,
    max_bond: int | None = None,
    cutoff: float | None = None,
    horizon: float | None = None,
    method: str = "modes",
    merge: bool | None = None,
    progbar: bool | None = None,
) -> Network:
    """`network` without its influence functionals. Join each as `mps.on(flavour, lead)`.

    The gates carry every fermionic sign, which is why they need to know the functionals.
    """
    options = BuildOptions(method, max_bond, cutoff, horizon)
    problem = Problem(impurity, leads, initial, options, merge)
    if problem.continuation:
        raise ValueError(
            "A start from a result is entangled with the functionals' first bonds, which "
            "mps.on(...) has closed: use network"
        )
    return _assemble(problem, t_max, dt, operators, channels, open_legs, with_functionals=False)


def _assemble(
    problem: Problem,
    t_max: float | None,
    dt: float | None,
    operators: Any,
    channels: Any,
    open_legs: Any,
    *,
    with_functionals: bool,
) -> Network:
    grid, impurity = problem.leads.grid(t_max, dt), problem.impurity
    operators = timed_operators(operators, impurity.dimension)
    labels = [impurity._name_of(operator) for operator, _ in operators]
    placed = insertions(grid, operators, timed_channels(channels, impurity.dimension), labels)
    if not isinstance(open_legs, str | Iterable):
        raise TypeError(
            f"open_legs must be a list such as ['final'] or [{open_legs!r}], got {open_legs!r}"
        )
    open_legs = [open_legs] if isinstance(open_legs, str) else list(open_legs)
    for leg in open_legs:
        if isinstance(leg, str) and leg not in ("initial", "final"):
            raise ValueError(f"open_legs takes 'initial', 'final' and times; got {leg!r}")
    if ("initial" in open_legs) == (problem.rho is not None or problem.continuation is not None):
        raise ValueError("Give either initial=, or 'initial' in open_legs")
    cuts = {grid.index("open_legs", leg) for leg in open_legs if not isinstance(leg, str)}
    timeline, start = problem.laid_on(grid, problem.options, dense=True)
    doubt_leads(problem, timeline, start, plain=True)
    Steps(problem, grid, None)
    functionals, given = [], []
    for each in timeline.attachments:
        name = timeline.flavours[each.flavour]
        if (mps := problem.given(each)) is None:
            functionals.append(assembly.functional(each, name, bool(problem.continuation)))
        else:
            functionals.append(mps.on(name, each.entry))
            given.append(mps)
    lengths = [each.num_tensors for each in functionals]
    line = assembly.line(
        replace(timeline, insertions=placed), start, cuts, "final" in open_legs, lengths
    )
    tn = Network(line, virtual=True)
    assembly.match_arrays(tn, SweepOptions().following(given))
    for functional in functionals if with_functionals else ():
        tn.add(functional, virtual=True, check_collisions=False)
    return tn
