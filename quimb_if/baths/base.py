"""The interface through which every kind of bath enters a problem.

    an entry of `leads`  --baths_of-->  Bath  --influence(run)-->  Influence  --site(n)-->  a matrix

A `Bath` is physics and settings, and holds for all runs. An `Influence` is its functional on the
steps of one run. A bath hangs either on the wire of one flavour, by tunnelling, or on an even
operator O of the impurity. docs/contributing.md adds a new kind.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property, singledispatch
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..accuracy.numerics import Numerics
from ..common import Array, Grid, tuned, warn
from ..impurity.frames import Frame
from ..leads.lead import Driving, Reservoir, Reservoirs, present
from ..leads.quadrature import coupling_scale
from .influence import Influence
from .options import BuildOptions
from .quanta import Quanta

_POOR_BOND = 0.2  # the share of a bath's weight that a bond may lack without a warning


class Memo:
    """Remembers the results of calls, so that runs share their fits and equal baths their work."""

    def __init__(self) -> None:
        self._found = cache(lambda function, *arguments: function(*arguments))

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()

    def __call__(self, function: Callable[..., Any], *arguments: Hashable) -> Any:
        return self._found(function, *arguments)

    def scale(self, reservoirs: Iterable[Reservoir | None]) -> float:
        """Gamma of these reservoirs together."""
        return self(coupling_scale, tuple(present(reservoirs)))


@dataclass(frozen=True, eq=False)
class Run:
    """What a bath is told about the run that it is to serve."""

    grid: Grid
    numerics: Numerics = Numerics()
    memo: Memo = field(default_factory=Memo)  # lasts as long as the problem
    shared: Memo = field(default_factory=Memo)  # lasts only as long as these steps
    duration: float = 0.0  # of all segments together, and infinite for a stationary state
    grids: tuple[Grid, ...] = ()  # of all segments
    largest_bond: int | None = None  # the user's cap under a tolerance
    segment: int = 0  # the place of `grid` among `grids`
    is_as_given: bool = False  # nothing asks for other functionals than the user has built
    # The rest differs from bath to bath.
    operator: Array = None  # O, on the levels and in the basis of this run
    driving: Driving | None = None
    counting: tuple[float, ...] | None = None  # a counting field for each of its leads
    generator: Any = None  # to be used in place of its own
    past: tuple[Any, int] | None = None  # the functional that it goes on from, and at which step


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Bath(ABC):
    """What one influence functional stands for. A subclass needs only `influence`."""

    entry: int = 0  # names its tensors in a network; baths of one entry act side by side
    first_lead: int = 0  # the number of the first lead that it stands for
    flavour: int = 0  # whose wire it hangs on; or the first that its `operator` is a matrix on
    frame: Frame | None = None  # the basis whose mode stands in for that flavour
    operator: Array = None
    reservoirs: Reservoirs = ()  # the bands and fillings of its leads, if it knows them
    options: BuildOptions = BuildOptions()
    built: Any = None  # an `Influence` that serves as long as no other is asked for

    is_stationary = False  # it has a `generator`, and so a steady state can be found
    looks_ahead = False  # its early steps depend on how long the run will last
    bond_axis = "bond"  # the name of the axis that refines its bond
    powers = tuned.POWER, tuned.WARY_POWER  # as those of a `Solution`
    mismatch = "initial had other baths than this run: pass the same ones, in the same places"

    @abstractmethod
    def influence(self, run: Run) -> Influence:
        """Build the bath's influence functional on the steps of this run."""

    def generator(self, run: Run) -> Any:
        """The matrix L whose exponential gives every step, if there is one."""
        return None

    def quanta(self, run: Run, gamma: float) -> Quanta | None:
        """Its modes, if it has any, weighed for a problem of this Gamma."""
        return None

    # Its scales.

    @property
    def gamma(self) -> float:
        """The rate of tunnelling, for a bath that has no `reservoirs` to tell it."""
        return 0.0

    @property
    def times(self) -> Array | None:
        """The times at which it is known, if it is not known at all times."""
        return None

    def require_length(self, duration: float) -> None:  # noqa: B027
        """Raise unless it is known for so long."""

    def memory_time(self, shortest: float) -> float:
        """The time by which it has forgotten, if that is beyond `shortest`."""
        return shortest

    # Its errors.

    @property
    def axes(self) -> tuple[Callable[..., Any], ...]:
        """An `Axis` for each approximation of its own."""
        return ()

    @property
    def keeps_bond(self) -> bool:
        """Whether its bond holds the same states at any step, so that a run can go on later."""
        return True

    @property
    def bond_cap(self) -> int:
        return tuned.LARGEST_BOND

    def at(self, numerics: Numerics) -> "Bath":
        """The bath as the run at these numerics sees it."""
        return self

    def refined(self, numerics: Numerics) -> BuildOptions:
        """Return the bath's options, with the bond and the horizon of one run."""
        options = self.options
        if numerics.bond:
            options = replace(options, max_bond=numerics.bond, cutoff=None)
        wider, separate = 2**numerics.doublings, options.separate or numerics.counted
        horizon = options.horizon and options.horizon * wider
        return replace(options, horizon=horizon, reach=options.reach * wider, separate=separate)

    def left_out(self, built: Any) -> float:
        """The share of its weight that the bond of its functional or generator lacks."""
        return built.discarded_weight

    def memory_beyond(self, generator: Any, memo: Memo, gamma: float) -> float:
        """The weight of its correlation after the generator's horizon, as a share of a rate."""
        return 0.0

    def check_plain(self, influence: Any, run: Run, gamma: float, energy: float) -> None:  # noqa: B027
        """Warn if a run at fixed parameters loses its physics, in a problem of these scales."""

    # Going on from an earlier result.

    @property
    def used_options(self) -> BuildOptions:
        """The options that give the functional of its last run again."""
        return replace(self.options, max_bond=len(self.built.widest_bond))

    def renewed(self, now: Any) -> "Bath | None":
        """The bath to go on with, where the user gives `now`; None if that is another one."""
        own = {x.name for x in fields(self)} - {x.name for x in fields(Bath)} | {"operator"}
        is_same = all(np.array_equal(getattr(self, x), getattr(now, x)) for x in own)
        return self if is_same else None

    @property
    def span(self) -> slice:
        """The numbers of its leads."""
        count = len(self.reservoirs) or (self.built.leads if self.built else 1)
        return slice(self.first_lead, self.first_lead + count)

    @property
    def leads(self) -> dict[int, Reservoir]:
        """The bath's reservoirs, by the numbers of their leads."""
        return {k: r for k, r in enumerate(self.reservoirs, self.first_lead) if r is not None}

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class OperatorBath(Bath):
    """A bath that couples to the Hermitian and even `operator` O."""

    near: int | None = None  # so many first states of the impurity have its oscillators at rest

    @cached_property
    def size(self) -> float:
        """The norm of O, near the vacuum of any oscillators."""
        return float(np.linalg.norm(self.operator[:, : self.near], 2))

    @cached_property
    def spread(self) -> float:
        """How far the values of O lie apart there."""
        return min(float(np.ptp(np.linalg.eigvalsh(self.operator))), 2 * self.size)

    @property
    def rate(self) -> float:
        """How fast it turns or damps a coherence between those values. The steps resolve this."""
        return 0.0


class Place(NamedTuple):
    """Where an entry stands in the user's list of leads, and what the call asks of it."""

    flavours: tuple[str, ...]  # of the impurity
    options: BuildOptions
    number: int = 0  # in the list
    entry: int = 0  # the same, once leads that are merged count as one
    first_lead: int = 0
    as_built: bool = False  # a functional stands as its builder made it, edited or not

    def served(self, names: Iterable[str] | None) -> list[int]:
        """The numbers of these flavours, which by default are all."""
        names = list(self.flavours if names is None else names)
        if not (names and set(names) <= set(self.flavours)):
            raise ValueError(
                f"leads[{self.number}] serves the flavours {names}, but the impurity has "
                f"{list(self.flavours)}"
            )
        return list(map(self.flavours.index, names))

    def refuse(self, entry: Any) -> NoReturn:
        raise TypeError(
            f"leads[{self.number}] must be a Lead(band, beta=...), a TwoTimeLead, a BosonBath, an "
            f"InfluenceFunctional, or a dict of those by flavour; got {entry!r:.80}"
        )


@singledispatch
def baths_of(entry: Any, place: Place) -> list[Bath]:
    """The baths that an entry of `leads` stands for. Each kind registers its own types."""
    if not isinstance(entry, OperatorBath):
        place.refuse(entry)
    return [replace(entry, entry=place.number, first_lead=place.first_lead)]


def check_plain_bond(influence: Influence, bath: str) -> bool:
    """Warn of a bond that lacks much of a bath, and say whether it does."""
    if is_poor := influence.discarded_weight > _POOR_BOND:
        warn(
            f"A bond of {len(influence.widest_bond)} lacks {influence.discarded_weight:.0%} of the "
            f"weight of {bath}: raise max_bond, or pass tol="
        )
    return is_poor
