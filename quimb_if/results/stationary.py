"""What a steady state and a Gibbs state share: functions of one frequency."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from ..accuracy.solution import Estimate
from ..common import Array, checks
from ..impurity.operators import even_pair, flavour_index
from .record import draw_band
from .state import ImpurityState


class StationaryState(ImpurityState):
    """A state that does not change in time. Green's functions are matrices on (d, d^+)."""

    @abstractmethod
    def _distinct(self) -> list[str]:
        """The flavours that no symmetry is known to make equal to an earlier one."""

    @abstractmethod
    def _green(self, z: Any, row: int, column: int, tol: float | None) -> Estimate: ...

    @abstractmethod
    def _self_energy(self, z: Any, row: int, tol: float | None) -> Estimate: ...

    @abstractmethod
    def _susceptibility(self, z: Any, pair: list[Array], tol: float | None) -> Estimate: ...

    def _components(self, flavour: str | None, other: str | None = None) -> tuple[int, int]:
        """The row and the column that the user means."""
        if flavour is None and (other is not None or self._distinct()[1:]):
            raise ValueError(
                f"These flavours may differ: pass flavour=, one of {list(self.flavours)}"
            )
        row = 0 if flavour is None else flavour_index(self.flavours, flavour)
        return row, row if other is None else flavour_index(self.flavours, other)

    def green(
        self,
        z: Any,
        flavour: str | None = None,
        *,
        other: str | None = None,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """The Green's function G(z) = <<d_flavour; d_other^+>>.

        Parameters
        ----------
        z
            For a steady state any complex frequencies: G is retarded on the real axis, and
            Matsubara's at i omega_n. In equilibrium only the frequencies mu + i omega_n.
        flavour, other
            `flavour` may be left out where all are alike. By default `other` is the same.
        tol, return_error
            As for `current`.

        Returns
        -------
        An array like `z`.

        Examples
        --------
        >>> print(f"{state.green(1j).imag:.2f}")
        -0.37
        >>> print(f"{thermal.green(1j * np.pi / 2).imag:.2f}")
        -0.30
        """
        return self._green(z, *self._components(flavour, other), tol).returned(return_error)

    def anomalous_green(
        self,
        z: Any,
        flavour: str,
        other: str,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """<<d_flavour; d_other>>(z), which pairing makes nonzero.

        Parameters
        ----------
        z, flavour, other, tol, return_error
            As for `green`.

        Returns
        -------
        An array like `z`.

        Examples
        --------
        >>> print(abs(state.anomalous_green(1j, "up", "down")))
        0.0
        """
        row, column = (flavour_index(self.flavours, name) for name in (flavour, other))
        return self._green(z, row, column + len(self.flavours), tol).returned(return_error)

    def self_energy(
        self,
        z: Any,
        flavour: str | None = None,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """Sigma in G = 1 / (z - eps - Delta - Sigma), Hartree term included.

        Where the leads tie flavours together, this is a matrix equation. Where the bond of a steady
        state leaves Im Sigma positive, its sign is turned. That change is part of the error, and a
        run at fixed parameters warns once it moves G by 0.001 / Gamma.

        Parameters
        ----------
        z, flavour, tol, return_error
            As for `green`.

        Returns
        -------
        An array like `z`.

        Examples
        --------
        >>> print(f"{state.self_energy(1j).real:.2f}")
        2.00
        """
        return self._self_energy(z, self._components(flavour)[0], tol).returned(return_error)

    def susceptibility(
        self, z: Any, A: Any, B: Any = None, *, tol: float | None = None, return_error: bool = False
    ) -> Any:
        """chi(z) = i times the integral of exp(i z t) <[A(t), B]> from t = 0 on.

        At z = i nu_n that is the integral of exp(z tau) (<A(tau) B> - <A> <B>) from 0 to beta, and
        at 0 it is d<A>/dh under the term -h B.

        Parameters
        ----------
        z
            For a steady state any complex frequencies. In equilibrium only i nu_n, 0 included.
        A, B
            Even operators of the impurity. By default `B` is `A`.
        tol, return_error
            As for `current`. The size is that of chi itself; see docs/errors.md.

        Returns
        -------
        A complex array like `z`. In equilibrium it is real for one Hermitian operator.

        Examples
        --------
        >>> print(f"{state.susceptibility(0, dot.sz()).real:.1f}")
        0.3
        >>> print(f"{thermal.susceptibility(0, dot.sz()):.2f}")
        0.38
        """
        pair = even_pair(A, B, len(self.rho), len(self.flavours))
        return self._susceptibility(z, pair, tol).returned(return_error)

    def _plot(self, ax: Any, x: Array, function: Callable[..., Any], flavour: str | None) -> Any:
        """Plot a function of one flavour, or of all that differ, with its error as a band."""
        ax, names = checks.axes(ax), self._distinct()
        for name in [flavour] if flavour else names:
            draw_band(ax, x, *function(x, name, return_error=True), label=name)
        if names[1:]:
            ax.legend(frameon=False)
        return ax
