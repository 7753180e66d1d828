"""The general impurity: named flavours and a parity-even Hamiltonian."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from ..common import Array, Drive, Grid, checks, require_memory
from ..common.grid import per_step, sampled
from .liouvillian import Jumps, Liouvillian
from .operators import Operator, annihilator, as_matrix, parity_parts
from .oscillators import Oscillators
from .space import FockSpace
from .states import density_matrix, thermal_state

Signal = Callable[[Array], Array]


class Impurity(FockSpace):
    """Fermionic flavours, and any bosonic modes, with any Hermitian, parity-even Hamiltonian.

    Parameters
    ----------
    flavours
        Their names.
    hamiltonian
        A function `m -> H` that writes H with the operators of `m`, a function `(m, t) -> H` for a
        driven impurity, a matrix, or one matrix per step. A second parameter with a default is the
        time only if it is named `t`.
    bosons
        The number of levels of each mode, by its name. In the basis the flavours count fastest,
        and then the modes in this order.

    Examples
    --------
    >>> qif.Impurity(["up", "down"], lambda m, t: np.cos(t) * m.sx())
    <driven Impurity with flavours ['up', 'down']>
    >>> qif.Impurity(["d"], lambda m: m.n("b") + m.n() @ (m.b("b") + m.bdag("b")), bosons={"b": 8})
    <constant Impurity with flavours ['d'] and bosons {'b': 8}>
    """

    _jumps: Jumps | None = None
    _may_grow = False  # whether its modes stand for ones with endless levels

    def __init__(
        self, flavours: Sequence[str], hamiltonian: Any, *, bosons: Mapping[str, int] | None = None
    ) -> None:
        super().__init__(flavours, bosons)
        if callable(hamiltonian) and not takes_time(hamiltonian):
            space = FockSpace(self.flavours, self.bosons)
            hamiltonian = checks.called("hamiltonian", hamiltonian, space)
        self._hamiltonian = hamiltonian if callable(hamiltonian) else self._checked(hamiltonian)

    @staticmethod
    def from_tensors(flavours: Sequence[str], h: Any, U: Any) -> "Impurity":
        """H = sum h_ab d_a^+ d_b + sum U_abcd d_a^+ d_b^+ d_d d_c / 2.

        Parameters
        ----------
        flavours
            Their names.
        h, U
            With an index for each flavour, spin included, on two and on four axes.

        Returns
        -------
        The impurity.

        Examples
        --------
        >>> U = 4.0 * np.einsum("ac,bd->abcd", np.eye(2), np.eye(2))
        >>> dot = qif.Impurity.from_tensors(["up", "down"], -2 * np.eye(2), U)
        >>> print(np.diag(dot.hamiltonian()).real)
        [ 0. -2. -2.  0.]
        """
        count = len(FockSpace(flavours).flavours)
        h, U = checks.finite_array("h", h, complex), checks.finite_array("U", U, complex)
        if (h.shape, U.shape) != ((count,) * 2, (count,) * 4):
            raise ValueError(
                f"h and U must have 2 and 4 axes of length {count}, one entry for each flavour "
                f"with its spin; got the shapes {h.shape} and {U.shape}"
            )
        d = np.array([annihilator(2**count, f) for f in range(count)])
        pairs = d @ d[:, None]  # d_b d_a, as [a, b]
        terms = (d.mT @ np.tensordot(h, d, 1)).sum(axis=0)
        terms += (pairs.mT @ np.tensordot(U, pairs, 2)).sum(axis=(0, 1)) / 2
        if abs(terms - terms.conj().T).max() > 1e-10 * abs(terms).max():
            raise ValueError("h and U must be Hermitian: h_ab = h_ba^*, and U_abcd = U_cdab^*")
        return Impurity(flavours, terms)

    def hamiltonian(self, t: float = 0.0) -> Operator:
        """The Hamiltonian.

        Parameters
        ----------
        t
            The time.

        Returns
        -------
        An operator.

        Examples
        --------
        >>> dot.hamiltonian().shape
        (4, 4)
        """
        if (constant := self._constant()) is not None:
            return self._operator(constant)
        return self._operator(self._on(_instant(checks.real("t", t)))[0])

    def state(self, name: str, *, beta: float = np.inf) -> Array:
        """A named state of the flavours, beside thermal modes.

        Parameters
        ----------
        name
            As for `initial`, such as "up".
        beta
            Of the modes, under the Hamiltonian that they have at t = 0 without any fermion. The
            top level of an `AndersonHolstein` holds all from there on, and a run spreads that out.

        Returns
        -------
        A density matrix.

        Examples
        --------
        >>> molecule = qif.AndersonHolstein(4.0, 1.0, 0.3)
        >>> print(f"{np.trace(molecule.state('up', beta=1.0) @ molecule.n('b')).real:.2f}")
        0.58
        """
        beta = checks.non_negative("beta", beta, infinite=True)
        hamiltonian = np.asarray(self.hamiltonian())
        return thermal_state(name, self.flavours, hamiltonian, beta, self._may_grow)

    def with_jumps(self, jumps: Sequence[Any]) -> Self:
        """A copy with the further terms L rho L^+ - {L^+ L, rho} / 2 in d rho / dt.

        Parameters
        ----------
        jumps
            The L, with the roots of their rates in them, as QuTiP's `c_ops`. Each is an even or an
            odd operator, or a function of t that returns one. Odd ones anticommute with the leads.

        Returns
        -------
        An impurity for every call in real time.

        Examples
        --------
        >>> leaky = dot.with_jumps([0.3 * dot.d("up"), lambda t: np.sin(t) * dot.sz()])
        """
        given, found = Jumps(jumps, self), copy.copy(self)
        given.given[:0] = self._jumps.given if self._jumps else []
        found._jumps = given or None
        return found

    def _described_jumps(self) -> str:
        return f".with_jumps(<{len(self._jumps)} operators>)" if self._jumps else ""

    def _start(self, initial: Any) -> Any:
        """Check what a run is given as `initial`, and return it as its problem holds it."""
        return density_matrix("initial", initial, self)

    def _constant(self) -> Array | None:
        if callable(self._hamiltonian) or self._hamiltonian.ndim == 3:
            return None
        return self._hamiltonian

    def _on(self, grid: Grid) -> Array:
        if not callable(self._hamiltonian):
            return per_step("hamiltonian", self._hamiltonian, grid)
        return self._at(grid.midpoints)

    def _at(self, times: Array) -> Array:
        space = FockSpace(self.flavours, self.bosons)
        return self._hermitian([self._shaped(self._hamiltonian(space, t)) for t in sampled(times)])

    def _signal(self) -> Signal | None:
        """What is given as a function of t, as (time, component) in units of energy."""
        if not callable(self._hamiltonian):
            return None
        one = np.eye(self.dimension)
        return entries_of(lambda times: (h := self._at(times)) - h[:, :1, :1] * one, one.size)

    def _shaped(self, hamiltonian: Any) -> Array:
        matrix = checks.finite_array("hamiltonian", hamiltonian, complex)
        if matrix.ndim == 0:
            return matrix * np.eye(self.dimension)
        is_right = matrix.shape == (self.dimension,) * 2
        return matrix if is_right else as_matrix("hamiltonian", matrix, self.dimension)

    def _checked(self, hamiltonian: Any) -> Array:
        if (matrix := checks.finite_array("hamiltonian", hamiltonian, complex)).ndim == 3:
            return self._hermitian(list(map(self._shaped, matrix)))
        return self._hermitian([self._shaped(matrix)])[0]

    def _hermitian(self, matrices: list[Array]) -> Array:
        return hermitian_and_even(np.array(matrices), len(self.flavours))

    def __repr__(self) -> str:
        kind = "driven" if self._constant() is None else "constant"
        parts = f"flavours {list(self.flavours)}" + f" and bosons {self.bosons}" * bool(self.bosons)
        return f"<{kind} Impurity with {parts}>{self._described_jumps()}"


class ParametrisedImpurity(Impurity):
    """A sum of fixed operators, each times a parameter that may be driven."""

    def __init__(
        self,
        flavours: Sequence[str],
        terms: Callable[[FockSpace], dict[str, Operator]],
        bosons: Mapping[str, int] | None = None,
        **parameters: Any,
    ) -> None:
        FockSpace.__init__(self, flavours, bosons)
        operators = terms(self)
        self._drives = {name: Drive(name, parameters[name]) for name in operators}
        self._terms = np.array([np.asarray(operator) for operator in operators.values()])

    def _constant(self) -> Array | None:
        if not all(drive.is_constant for drive in self._drives.values()):
            return None
        return self._on(_instant(0.0))[0]

    def _on(self, grid: Grid) -> Array:
        values = np.transpose([drive.on_steps(grid) for drive in self._drives.values()])
        return np.tensordot(values, self._terms, 1)

    def _signal(self) -> Signal | None:
        functions = [drive for drive in self._drives.values() if drive.is_function]
        return (lambda times: np.transpose([x.at(times) for x in functions])) if functions else None

    def __repr__(self) -> str:
        parameters = ", ".join(f"{name}={drive}" for name, drive in self._drives.items())
        parameters += "".join(f", levels={n}" for n in self.bosons.values())
        return f"{type(self).__name__}({parameters}){self._described_jumps()}"


def hermitian_and_even(stack: Array, flavours: int) -> Array:
    """Check Hamiltonians, and clean them of rounding noise."""
    noise, adjoint = 1e-10 * abs(stack).max(), stack.conj().mT
    if abs(stack - adjoint).max() > noise:
        raise ValueError("hamiltonian is not Hermitian: add the adjoint of each term (term.H)")
    even, odd = parity_parts((stack + adjoint) / 2, flavours)
    if abs(odd).max() > noise:
        raise ValueError(
            "hamiltonian changes the fermion parity: every term needs an even number of d and ddag"
        )
    return even


def check_impurity(impurity: Any) -> None:
    if not isinstance(impurity, Impurity):
        raise TypeError(
            f"impurity must be an Impurity such as AndersonImpurity(U=8), got {impurity!r}"
        )


def constant_hamiltonian(impurity: Impurity) -> Array | None:
    return impurity._constant()


def entries_of(matrices: Callable[[Array], Array], size: int) -> Signal:
    """A signal of the `size` entries of a function of t; if they are many, of a few sums."""
    rng = np.random.default_rng(0)
    mixture = rng.choice([-0.5, 0.5], (size, 8)) if size > 16 else np.eye(size)

    def signal(times: Array) -> Array:
        parts = map(matrices, np.array_split(times, 1 + len(times) * size // 2**20))
        return np.vstack([x.reshape(-1, size) @ mixture for x in parts]).view(float)

    return signal


def signals_of(impurity: Impurity) -> dict[str, Signal]:
    """What is given as a function of t, by the name that an error would give it."""
    found = {"the impurity's Hamiltonian": impurity._signal()}
    if (jumps := impurity._jumps) and not jumps.is_constant:

        def rates(times: Array) -> Array:
            return (x := jumps.at(times)) * np.linalg.norm(x, axis=(2, 3), keepdims=True)

        found["a jump"] = entries_of(rates, len(jumps) * impurity.dimension**2)
    return {name: signal for name, signal in found.items() if signal}


def with_hamiltonian(impurity: Impurity, hamiltonian: Array) -> Impurity:
    found = Impurity(impurity.flavours, hamiltonian, bosons=impurity.bosons)
    found._jumps, found._may_grow = impurity._jumps, impurity._may_grow
    return found


def oscillators_of(impurity: Impurity) -> tuple[Oscillators, bool]:
    """The impurity's oscillators, and whether a study may give them more levels."""
    return impurity._oscillators, impurity._may_grow


def has_jumps(impurity: Impurity) -> bool:
    return bool(impurity._jumps)


def constant_liouvillian(impurity: Impurity) -> Liouvillian | None:
    jumps = impurity._jumps or Jumps([], impurity)
    if (hamiltonian := impurity._constant()) is None or not jumps.is_constant:
        return None
    return Liouvillian(len(impurity.flavours), hamiltonian, tuple(jumps.given))


def sampled_jumps(impurity: Impurity, grid: Grid) -> Array | None:
    """The jumps as (step, jump, row, column), with a single step if they are constant."""
    if not (jumps := impurity._jumps):
        return None
    return jumps.at(grid.midpoints[: 1 if jumps.is_constant else None])


def hamiltonians(impurity: Impurity, grid: Grid) -> Array:
    """H in the middle of each step; a single entry if it is constant."""
    if (constant := impurity._constant()) is not None:
        return constant[None]
    require_memory(3.0 * grid.steps * impurity.dimension**2, "The driven Hamiltonian", "Raise dt")
    matrices = impurity._on(grid)
    return matrices[:1] if (matrices == matrices[0]).all() else matrices


def jump_rate(jumps: Array | None) -> float:
    """The most that sampled jumps can empty a state by, per unit time."""
    return 0.0 if jumps is None else float((abs(jumps) ** 2).sum(axis=(1, 2)).max())


def weakest_hop(hamiltonians: Array, least: float) -> float:
    """The smallest entry off the diagonal that ever exceeds `least`; infinite if there is none."""
    hops = np.triu(abs(hamiltonians).max(axis=0), 1)
    return float(hops.min(where=hops > least, initial=np.inf))


def transition_energies(
    hamiltonian: Array, operator: Array, flavours: int, window: float = np.inf
) -> Array:
    """The energies that an operator of norm one adds to the isolated impurity, near the vacuum.

    One of the two states must lie within `window` of the lowest.
    """
    energies, states = np.linalg.eigh(hamiltonian)
    near, is_low = np.linalg.norm(states[: 2**flavours], axis=0), energies - energies[0] <= window
    amplitudes = abs(states.conj().T @ operator @ states) * np.maximum.outer(near, near)
    amplitudes *= is_low[:, None] | is_low
    return np.unique((energies[:, None] - energies)[amplitudes >= min(0.1, amplitudes.max())])


def addition_energies(
    hamiltonian: Array, flavour: int, flavours: int, window: float = np.inf
) -> Array:
    """The energies at which the isolated impurity takes up a particle of `flavour`."""
    creator = annihilator(len(hamiltonian), flavour).T
    return transition_energies(hamiltonian, creator, flavours, window)


def energy_scale(
    matrices: Array, flavours: int, below: float = np.inf, window: float = np.inf
) -> float:
    """The largest addition energy in a sample of a run's Hamiltonians."""
    largest = abs(matrices).sum(axis=(1, 2)).argmax()
    sample = matrices[np.unique(np.r_[largest, np.linspace(0, len(matrices) - 1, 4).astype(int)])]
    found = [addition_energies(h, f, flavours, window) for h in sample for f in range(flavours)]
    energies = abs(np.concatenate(found))
    return float(energies[energies < below].max(initial=0))


def _instant(t: float) -> Grid:
    return Grid(np.array([2 * t]))


def takes_time(function: Callable[..., Any]) -> bool:
    parameters = inspect.signature(function).parameters.values()
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    # A default marks a constant, as in `lambda m, U=U:`, unless the parameter is named t.
    return any(p.default is p.empty or p.name == "t" for p in positional[1:2])
