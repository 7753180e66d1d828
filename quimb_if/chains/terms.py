"""The Hamiltonian and the jumps of a chain, sampled at any times as matrices on its bonds."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..common import Array, checks, require_memory
from ..common.grid import sampled
from ..impurity.liouvillian import even_or_odd
from ..impurity.model import Signal, entries_of, hermitian_and_even
from ..impurity.operators import annihilator
from .operators import of_chain
from .sites import Sites

_ON_SITES, _COMPLEX = ("eps", "U"), ("hopping", "pairing")


def _require_room(sites: Sites, matrices: int) -> None:
    entries = 4.0 * matrices * sites.dimension**2
    require_memory(entries, "The driven terms of this chain", "Raise dt or tol, or shorten the run")


class Parameters:
    """The usual terms. Each value is a number, one for each site or bond, or a function of t."""

    def __init__(self, sites: Sites, values: dict[str, Any]) -> None:
        self.sites = sites
        self.values = {k: x if callable(x) else self._checked(k, x) for k, x in values.items()}
        self.driven = [name for name, x in values.items() if callable(x)]
        self.at(np.zeros(1))

    def _checked(self, name: str, value: Any) -> Array:
        count, unit = self.sites.count, "site"
        if name not in _ON_SITES:
            count, unit = count - 1, "bond"
        array = checks.finite_array(name, value, complex if name in _COMPLEX else float)
        if array.shape not in ((), (count,)):
            raise ValueError(
                f"{name} must be a number, or {count} of them, one for each {unit}; got the shape "
                f"{array.shape}. For a drive give a function of t"
            )
        if name == "U" and array.any() and not self.sites.spin:
            raise ValueError("U acts between the two spins of a site: give spin=True, or use V")
        return array

    def _sampled(self, name: str, times: Array) -> Array:
        """One parameter as (time, site or bond)."""
        count, value = self.sites.count - (name not in _ON_SITES), self.values[name]
        if name not in self.driven:
            return np.broadcast_to(value, (len(times), count))
        found = (self._checked(name, checks.called(name, value, t)) for t in sampled(times))
        return np.array([np.broadcast_to(x, count) for x in found])

    def at(self, times: Array) -> Array:
        """The Hamiltonian as (time, bond, row, column)."""
        sites, given = self.sites, partial(self._sampled, times=times)
        _require_room(sites, len(times) * sites.bonds)
        diagonal = np.zeros((len(times), sites.bonds, sites.dimension))
        on_site = np.stack([given("eps"), given("U")], axis=-1)
        for side, n in enumerate(sites.numbers[: sites.count]):
            own = on_site[:, side : side + sites.bonds] @ [n, n * (n - 1) / 2]
            diagonal += sites.shares[:, side, None] * own
        found = diagonal[..., None] * np.eye(sites.dimension) + 0j
        if sites.count == 1:
            return found
        d = np.array([annihilator(sites.dimension, f) for f in range(2 * sites.width)])
        here, there = np.split(d, 2)
        links = np.multiply.outer(given("hopping"), (here.mT @ there).sum(axis=0))
        links += np.multiply.outer(given("pairing"), (here @ there).sum(axis=0))
        repulsion = np.multiply.outer(given("V"), np.diag(sites.numbers.prod(axis=0)))
        return found + links + links.conj().mT + repulsion

    @property
    def signal(self) -> Signal | None:
        """What is given as a function of t, if anything is."""

        def values(times: Array) -> Array:
            return (np.hstack([self._sampled(x, times) for x in self.driven]) + 0j).view(float)

        return values if self.driven else None

    def __repr__(self) -> str:
        def shown(x: Any) -> str:
            if callable(x):
                return "<function of t>"
            return f"<{len(x)} values>" if x.ndim else f"{np.real_if_close(x).item():g}"

        return ", ".join(f"{name}={shown(x)}" for name, x in self.values.items())


class Written:
    """A Hamiltonian that the user has written: an operator, or a function of t that gives one."""

    def __init__(self, sites: Sites, hamiltonian: Any) -> None:
        self.sites, self.hamiltonian = sites, hamiltonian
        self.at(np.zeros(1))

    def at(self, times: Array) -> Array:
        """The Hamiltonian as (time, bond, row, column)."""
        _require_room(self.sites, len(times) * self.sites.bonds)
        given, flavours = self.hamiltonian, len(self.sites.on_bond(0))
        operators = map(given, sampled(times)) if callable(given) else [given] * len(times)
        found = np.array([self.sites.spread("hamiltonian", x) for x in operators])
        return hermitian_and_even(found, flavours)

    @property
    def signal(self) -> Signal | None:
        """What is given as a function of t, if anything is."""
        size = self.sites.bonds * self.sites.dimension**2
        return entries_of(self.at, size) if callable(self.hamiltonian) else None

    def __repr__(self) -> str:
        return "<driven terms>" if callable(self.hamiltonian) else "<terms>"


class LocalJumps:
    """The jumps of a chain, each of which is an operator or a function of t that gives one.

    They are laid out in `slots` places on each bond. One on a single site is shared by two bonds.
    """

    def __init__(self, sites: Sites, given: Sequence[Any]) -> None:
        self.sites, self.given, used = sites, list(given), np.zeros(sites.bonds, int)
        self.places: list[list[tuple[int, int, float]]] = []  # as (bond, slot, share)
        for k in range(len(given)):
            homes = sites.homes(f"jumps[{k}]", self._operator(k, 0.0).support)
            self.places.append([(bond, used[bond], share) for bond, share in homes])
            used[[bond for bond, _ in homes]] += 1
        self.slots = int(used.max())
        self.at(np.zeros(1))

    def _operator(self, k: int, time: float) -> Any:
        jump: Callable[[float], Any] = self.given[k]
        found = checks.called(f"jumps[{k}]", jump, time) if callable(jump) else jump
        return of_chain(f"jumps[{k}]", found, len(self.sites.flavours))

    def __len__(self) -> int:
        return self.sites.bonds * self.slots

    @property
    def is_constant(self) -> bool:
        return not any(map(callable, self.given))

    def at(self, times: Array) -> Array:
        """The jumps as (time, bond and slot, row, column)."""
        sites, shape = self.sites, (self.sites.dimension,) * 2
        _require_room(sites, len(times) * len(self))
        found = np.zeros((len(times), sites.bonds, self.slots, *shape), complex)
        for k, places in enumerate(self.places):
            operators = [self._operator(k, t) for t in (times if callable(self.given[k]) else [0])]
            for bond, slot, share in places:
                if not {f for x in operators for f in x.support} <= set(own := sites.on_bond(bond)):
                    raise ValueError(
                        f"jumps[{k}] acts on other sites than at t=0: keep it on the same ones, "
                        "and switch it off as 0 * operator"
                    )
                stack = np.array([x.matrix(own) for x in operators])
                found[:, bond, slot] = share**0.5 * even_or_odd(k, stack, len(own))
        return found.reshape(len(times), -1, *shape)
