"""Ready models. Every parameter is a number, a function of t, or one value per step."""

from collections.abc import Mapping
from itertools import combinations, permutations
from typing import Any

import numpy as np

from ..common import Array, Drive, DriveLike, checks, limits
from .model import ParametrisedImpurity
from .operators import Operator
from .space import MAX_FLAVOURS, FockSpace

SPINS = ("up", "down")


class AndersonImpurity(ParametrisedImpurity):
    """H = eps (n_up + n_down) + U n_up n_down - field (n_up - n_down) / 2.

    The basis is: empty, up, down, double.

    Parameters
    ----------
    U, eps, field
        Each a number, a function of t, or one value per step. `eps` is the bare level, and by
        default follows -U(t) / 2, the particle-hole symmetric point.

    Examples
    --------
    >>> print(np.diag(qif.AndersonImpurity(U=4.0).hamiltonian()).real)
    [ 0. -2. -2.  0.]
    """

    def __init__(
        self, U: DriveLike, *, eps: DriveLike | None = None, field: DriveLike = 0.0
    ) -> None:
        def terms(m: FockSpace) -> dict[str, Operator]:
            repulsion = m.n("up") @ m.n("down")
            if eps is None:
                return {"U": repulsion - m.n() / 2, "field": -m.sz()}
            return {"U": repulsion, "eps": m.n(), "field": -m.sz()}

        super().__init__(SPINS, terms, U=U, eps=eps, field=field)


class AndersonHolstein(ParametrisedImpurity):
    """H = H_Anderson + omega0 b^+ b + coupling n (b + b^+), where n is the total charge.

    The mode is "b". There is no counter-term, so it lowers the energy by (coupling n)^2 / omega0.

    Parameters
    ----------
    U, omega0, coupling, eps
        Each a number, a function of t, or one value per step. `eps` is the bare level, and by
        default follows -U(t) / 2.
    levels
        Of the mode, in `rho` and in operators; by default as `coupling / omega0` asks. Under a
        tolerance the runs take as many as they need, and the top one of `rho` holds all above it.
    spin
        Without it there is the one flavour "d".

    Examples
    --------
    >>> qif.AndersonHolstein(0.0, 0.2, 0.12, eps=0.3, spin=False).bosons
    {'b': 18}
    """

    _may_grow = True

    def __init__(
        self,
        U: DriveLike,
        omega0: DriveLike,
        coupling: DriveLike,
        *,
        eps: DriveLike | None = None,
        levels: int | None = None,
        spin: bool = True,
    ) -> None:
        if not spin and _samples("U", U).any():
            raise ValueError("U needs spin=True: give U=0 for a spinless level")
        if (slowest := _samples("omega0", omega0).min()) <= 0:
            raise ValueError(f"omega0 must be positive, got {slowest:g}")
        if levels is None:  # a sudden charge swings the mode out to twice its displacement
            swing = 2 * (1 + spin) * abs(_samples("coupling", coupling)).max() / slowest
            levels = int(np.ceil(12 + 4 * swing + swing**2 / 2))

        def terms(m: FockSpace) -> dict[str, Operator]:
            repulsion = m.n() @ (m.n() - 1) / 2
            mode = {"omega0": m.n("b"), "coupling": m.n() @ (m.b("b") + m.bdag("b"))}
            if eps is None:
                return {"U": repulsion - m.n() / 2, **mode}
            return {"U": repulsion, **mode, "eps": m.n()}

        bosons = {"b": checks.count("levels", levels, least=2)}
        cure = "give fewer levels=, or a smaller coupling / omega0"
        limits.at_most("The mode", bosons["b"], limits.LEVELS, "levels", cure)
        parameters = {"U": U, "omega0": omega0, "coupling": coupling, "eps": eps}
        super().__init__(SPINS if spin else ["d"], terms, bosons, **parameters)


def _samples(name: str, value: DriveLike) -> Array:
    """The values of a parameter; a function is read at early times, since no run is known yet."""
    drive = Drive(name, value)
    return drive.at(np.linspace(0, 10, 41)) if drive.is_function else np.atleast_1d(drive.value)


class ResonantLevel(ParametrisedImpurity):
    """One spinless level, the flavour "d": H = eps n.

    Parameters
    ----------
    eps
        A number, a function of t, or one value per step.

    Examples
    --------
    >>> qif.ResonantLevel(np.cos).flavours
    ('d',)
    """

    def __init__(self, eps: DriveLike = 0.0) -> None:
        super().__init__(["d"], lambda m: {"eps": m.n()}, eps=eps)


class DoubleDot(ParametrisedImpurity):
    """Two dots, "a" and "b": serial with one lead on each, or parallel with two.

    H = eps_a n_a + eps_b n_b + V n_a n_b + U (n_a_up n_a_down + n_b_up n_b_down)
        + hopping sum_s (a_s^+ b_s + h.c.)

    Parameters
    ----------
    hopping, eps_a, eps_b, U, V
        Each a number, a function of t, or one value per step.
    spin
        With it the flavours are "a_up", "a_down", "b_up", "b_down"; without it "a" and "b".

    Examples
    --------
    >>> qif.DoubleDot(hopping=1.0, V=3.0, spin=False).dimension
    4
    """

    def __init__(
        self,
        *,
        hopping: DriveLike = 0.0,
        eps_a: DriveLike = 0.0,
        eps_b: DriveLike = 0.0,
        U: DriveLike = 0.0,
        V: DriveLike = 0.0,
        spin: bool = True,
    ) -> None:
        a, b = ([f"{dot}_{s}" for s in SPINS] if spin else [dot] for dot in "ab")
        if not spin and (callable(U) or checks.finite_array("U", U).any()):
            raise ValueError("U needs spin=True; the repulsion between two spinless dots is V")

        def terms(m: FockSpace) -> dict[str, Operator]:
            zero = 0 * m.identity
            n_a, n_b = (sum(map(m.n, dot), zero) for dot in (a, b))
            hop = sum((m.ddag(x) @ m.d(y) for x, y in zip(a, b)), zero)
            found = {"hopping": hop + hop.H, "eps_a": n_a, "eps_b": n_b, "V": n_a @ n_b}
            return found | ({"U": (n_a @ (n_a - 1) + n_b @ (n_b - 1)) / 2} if spin else {})

        super().__init__(a + b, terms, hopping=hopping, eps_a=eps_a, eps_b=eps_b, U=U, V=V)

    def flavours_of(self, dot: str) -> list[str]:
        """The flavours of one dot, as a `Lead` takes them.

        Parameters
        ----------
        dot
            "a" or "b".

        Returns
        -------
        A list of names.

        Examples
        --------
        >>> qif.DoubleDot().flavours_of("a")
        ['a_up', 'a_down']
        """
        checks.choice("dot", dot, "ab")
        return [flavour for flavour in self.flavours if flavour.startswith(dot)]


class Kanamori(ParametrisedImpurity):
    """Orbitals "a", "b", ... with flavours "a_up", "a_down", "b_up", ...

    Two electrons repel by U in one orbital. In two orbitals they repel by U - 2J with opposite
    spins and by U - 3J with equal spins. Spin flip and pair hopping have the amplitude J.

    Parameters
    ----------
    U, J, eps, field
        Each a number, a function of t, or one value per step. `eps` is the bare level, and by
        default follows half filling. For a crystal field it is a dict of those by orbital, as in
        `eps={"a": -2.0, "b": -2.5}`.
    orbitals
        At most 4.

    Examples
    --------
    >>> qif.Kanamori(4.0, 0.6).dimension
    16
    """

    def __init__(
        self,
        U: DriveLike,
        J: DriveLike,
        *,
        orbitals: int = 2,
        eps: DriveLike | Mapping[str, DriveLike] | None = None,
        field: DriveLike = 0.0,
    ) -> None:
        if checks.count("orbitals", orbitals) > MAX_FLAVOURS // 2:
            raise ValueError(f"orbitals must be at most {MAX_FLAVOURS // 2}, got {orbitals}")
        names = "abcd"[:orbitals]
        levels = _levels(eps, names)

        def terms(m: FockSpace) -> dict[str, Operator]:
            repulsion, hund = m.n() @ (m.n() - 1) / 2, 0 * m.identity
            for x, y in combinations(names, 2):
                for s in SPINS:
                    for r in SPINS:
                        hund -= (3 if s == r else 2) * m.n(f"{x}_{s}") @ m.n(f"{y}_{r}")
            for x, y in permutations(names, 2):
                up, down = (m.ddag(f"{x}_{s}") @ m.d(f"{y}_{s}") for s in SPINS)
                hund += up @ (down + down.H)  # pair hopping and spin flip
            if eps is not None:
                numbers = {f"eps[{x!r}]": m.n(f"{x}_up") + m.n(f"{x}_down") for x in names}
                own = {"eps": m.n()} if "eps" in levels else numbers
                return {"U": repulsion, "J": hund, **own, "field": -m.sz()}
            charge = repulsion - (orbitals - 0.5) * m.n()
            return {"U": charge, "J": hund + 2.5 * (orbitals - 1) * m.n(), "field": -m.sz()}

        flavours = [f"{name}_{s}" for name in names for s in SPINS]
        super().__init__(flavours, terms, U=U, J=J, field=field, **levels)


def _levels(eps: Any, orbitals: str) -> dict[str, Any]:
    """Kanamori's parameters for `eps`: one for all orbitals, or one for each."""
    if isinstance(eps, Mapping):
        if set(eps) != set(orbitals):
            raise ValueError(f"eps must have the keys {list(orbitals)}, got {list(eps)}")
        return {f"eps[{name!r}]": eps[name] for name in orbitals}
    if len(orbitals) > 1 and np.shape(eps) == (len(orbitals),):
        by_orbital = dict(zip(orbitals, np.asarray(eps).tolist()))
        raise ValueError(
            f"eps is a list, which would be one value for each step of a drive. For a level on "
            f"each orbital give eps={by_orbital}, and for a drive of so few steps a function of t"
        )
    return {"eps": eps}
