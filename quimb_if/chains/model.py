"""The chain as a user builds it, and as a run on its bonds sees it."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from quimb.tensor import MatrixProductState

from ..common import Array, Grid, checks, limits, require_memory
from ..impurity.liouvillian import Jumps
from ..impurity.model import Impurity, Signal, takes_time
from ..impurity.operators import flavour_index
from . import starts
from .operators import LocalOperator, NotLocal, of_chain, require_short
from .sites import Sites
from .terms import LocalJumps, Parameters, Written


class DotChain(Impurity):
    """A row of interacting sites. Its operators stay local, so it may be long.

    H = sum eps n + hopping (d^+ d' + h.c.) + V n n' + U n_up n_down + pairing (d d' + h.c.), where
    the prime marks the next site. Hopping and pairing join equal spins. A complex one multiplies
    the term that is written out, and its conjugate the other.

    Parameters
    ----------
    sites
        How many there are.
    hopping, eps, V, U, pairing
        Each is a number, one for each site or bond, or a function of t that gives either.
    spin
        The flavours are "0", "1", ... without it, and "0_up", "0_down", "1_up", ... with it.

    Examples
    --------
    >>> qif.DotChain(20, V=1.0, eps=np.linspace(-1, 1, 20))
    DotChain(20, hopping=1, eps=<20 values>, V=1, U=0, pairing=0, spin=False)
    """

    _terms: Parameters | Written
    _local_jumps: LocalJumps | None = None

    def __init__(
        self,
        sites: int,
        *,
        hopping: Any = 1,
        eps: Any = 0,
        V: Any = 0,
        U: Any = 0,
        pairing: Any = 0,
        spin: bool = False,
    ) -> None:
        checks.choice("spin", spin, (True, False))
        self._sites = Sites(checks.count("sites", sites), spin)
        count, cure = sites * self._sites.width, "use fewer sites"
        limits.at_most("This chain", count, limits.FLAVOURS_OF_A_CHAIN, "flavours", cure)
        self.flavours = self._sites.flavours
        values = {"hopping": hopping, "eps": eps, "V": V, "U": U, "pairing": pairing}
        self._terms = Parameters(self._sites, values)

    @classmethod
    def from_terms(cls, sites: int, hamiltonian: Any, *, spin: bool = False) -> Self:
        """A chain with any terms on one site or on two neighbours.

        Parameters
        ----------
        sites, spin
            As for `DotChain`.
        hamiltonian
            A function `m -> H` that writes H with the operators of the chain `m`, or `(m, t) -> H`
            for a driven one. H is one operator or a list of terms, and may also be given directly.

        Returns
        -------
        The chain.

        Examples
        --------
        >>> def spin_orbit(m):
        ...     hops = [0.3 * m.ddag(f"{k}_up") @ m.d(f"{k + 1}_down") for k in range(9)]
        ...     return [x + x.H for x in hops]
        >>> qif.DotChain.from_terms(10, spin_orbit, spin=True)
        DotChain(10, <terms>, spin=True)
        """
        bare = cls(sites, hopping=0, spin=spin)

        def written(*time: float) -> LocalOperator:
            given = hamiltonian
            if callable(given):
                given = checks.called("hamiltonian", given, bare, *time)
            parts = given if isinstance(given, list | tuple) else [given]
            parts = [x * bare.identity if np.isscalar(x) else x for x in parts]
            checked = (of_chain("hamiltonian", x, len(bare.flavours)) for x in parts)
            return LocalOperator(
                (x for op in checked for x in op.terms.items()), len(bare.flavours)
            )

        is_driven, chain = callable(hamiltonian) and takes_time(hamiltonian), copy.copy(bare)
        chain._terms = Written(bare._sites, written if is_driven else written())
        return chain

    @property
    def sites(self) -> int:
        """How many sites it has."""
        return self._sites.count

    def flavours_of(self, k: int) -> list[str]:
        """The flavours of one site, as a `Lead` takes them.

        Parameters
        ----------
        k
            The site, counted from 0. The last one is also -1.

        Returns
        -------
        A list of one name, or with spin of two.

        Examples
        --------
        >>> qif.DotChain(6, spin=True).flavours_of(-1)
        ['5_up', '5_down']
        """
        k = self._sites.checked("k", k)
        return [self.flavours[f] for f in self._sites.on_sites(k, k)]

    @property
    def identity(self) -> LocalOperator:
        return LocalOperator([((), 1 + 0j)], len(self.flavours))

    def d(self, flavour: str) -> LocalOperator:
        return self._sites.operator(flavour_index(self.flavours, flavour), (0, 1, 0, 0))

    def n(self, flavour: str | None = None) -> Any:
        names = self.flavours if flavour is None else [flavour]
        number = partial(self._sites.operator, matrix=(0, 0, 0, 1))
        return sum(number(flavour_index(self.flavours, name)) for name in names)

    def with_jumps(self, jumps: Sequence[Any]) -> Self:
        if not isinstance(jumps, list | tuple):
            raise TypeError(f"jumps must be a list such as [0.3 * chain.n('0')], got {jumps!r:.60}")
        found, earlier = copy.copy(self), self._local_jumps.given if self._local_jumps else []
        LocalJumps(self._sites, jumps)  # so that an error counts them as this call does
        found._local_jumps = LocalJumps(self._sites, [*earlier, *jumps]) or None
        return found

    def __repr__(self) -> str:
        jumps = self._local_jumps and f".with_jumps(<{len(self._local_jumps.given)} operators>)"
        return f"DotChain({self.sites}, {self._terms!r}, spin={self._sites.spin}){jumps or ''}"

    # A short chain is also an impurity like any other.

    @property
    def dimension(self) -> int:
        require_short(len(self.flavours))
        return super().dimension

    @property
    def _jumps(self) -> Jumps | None:  # type: ignore[override]
        return Jumps(self._local_jumps.given, self) if self._local_jumps else None

    def _constant(self) -> Array | None:
        require_short(len(self.flavours))
        return None if self._signal() else self._at(np.zeros(1))[0]

    def _on(self, grid: Grid) -> Array:
        return self._at(grid.midpoints)

    def _at(self, times: Array) -> Array:
        require_memory(3.0 * len(times) * self.dimension**2, "The driven Hamiltonian", "Raise dt")
        return self._sites.whole(self._terms.at(times))

    def _signal(self) -> Signal | None:
        return self._terms.signal

    def _start(self, initial: Any) -> Any:
        require_short(len(self.flavours))
        start = self._on_a_line(initial)
        return super()._start(initial if start is None else starts.as_matrix(start))

    def _on_a_line(self, initial: Any) -> starts.Start | None:
        """A start that is given by its name, or as an MPS."""
        if isinstance(initial, MatrixProductState):
            return starts.from_mps(initial, len(self.flavours))
        return starts.from_name(initial, self.flavours) if isinstance(initial, str) else None


class OnBonds(Impurity):
    """A chain whose Hamiltonian and jumps each have one small matrix for every bond."""

    def __init__(self, chain: DotChain) -> None:
        self.chain, self.sites, self.flavours = chain, chain._sites, chain.flavours
        self._jumps: Any = chain._local_jumps

    @property
    def dimension(self) -> int:
        return self.sites.dimension

    def _constant(self) -> Array | None:
        return None if self._signal() else self.chain._terms.at(np.zeros(1))[0]

    def _on(self, grid: Grid) -> Array:
        return self.chain._terms.at(grid.midpoints)

    def _signal(self) -> Signal | None:
        return self.chain._signal()

    def _start(self, initial: Any) -> starts.Start:
        return self.chain._on_a_line(initial) or starts.from_matrix(self.chain._start(initial))

    def _placed(self, name: str, operator: Any) -> tuple[range, Array]:
        local = of_chain(name, operator, len(self.flavours))
        if len(sites := {f // self.sites.width for f in local.support} or {0}) > 1:
            raise NotLocal(
                f"{name} acts on the sites {sorted(sites)}, but on a long chain each bath hangs "
                "on one site"
            )
        own = self.sites.on_sites(min(sites), min(sites))
        return own, local.matrix(own)

    def __repr__(self) -> str:
        return repr(self.chain)
