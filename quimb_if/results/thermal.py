"""The Green's functions and susceptibilities of a Gibbs state, and how each gets its error."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..common import checks
from ..common.calibration import POWER
from ..common.checks import Array
from ..impurity.operators import even_pair, flavour_index
from ..leads.matsubara import ON_GRID
from ..solvers.accuracy.solution import Estimate, Output
from ..solvers.accuracy.study import Study
from ..solvers.methods.imaginary import Imaginary
from ..solvers.outputs import circle
from ..solvers.outputs.matsubara import MatsubaraFunctions
from ..solvers.setup.bosons import Ladder
from ..solvers.setup.setup import Numerics
from ..solvers.setup.thermal import Thermal
from .studied import Pick, Studied, draw_band

_POOLED = 0.5  # of the largest relative error among an output's entries and those of rho


Doubt = Callable[[MatsubaraFunctions], float]


def thermal_output(
    name: str, read: Callable[[Imaginary], Array], doubt: Doubt = MatsubaraFunctions.state_doubt
) -> Output:
    """An output of size 1, which Matsubara data leave open by `doubt`."""
    return Output(name, read, of_data=lambda solution: doubt(solution.functions))


class ThermalCorrelators(Studied):
    _setup: Thermal
    _numerics: Numerics

    @cached_property
    def _study(self) -> Study[Thermal]:
        return Study(self._setup, Imaginary)

    @property
    def _finest(self) -> Any:
        return self._peek(lambda solution: solution.functions)

    def _output(
        self,
        name: str,
        read: Callable[[Any], Array],
        size: Array,
        tol: float | None,
        doubt: Doubt = MatsubaraFunctions.state_doubt,
        power: float = POWER,
    ) -> Estimate:
        """The error of one number may vanish by chance, so it is judged beside the rest and rho."""
        size = np.asarray(size)

        def beside_rho(solution: Imaginary) -> Array:
            return np.r_[
                np.ravel(read(solution) / size), solution.setup.ladder.shown(solution.rho).ravel()
            ]

        like = np.asarray(self._peek(read))

        def value_of(values: Array) -> Array:
            value = size * values[: like.size].reshape(like.shape)
            return value if np.iscomplexobj(like) else value.real

        def error_of(errors: Array) -> Array:
            return size * np.fmax(errors[: like.size], _POOLED * errors.max()).reshape(like.shape)

        found = self._found(replace(thermal_output(name, beside_rho, doubt), power=power), tol)
        return found.mapped(value_of, error_of)

    def _of_rho(self, name: str, pick: Pick, size: float, tol: Any, return_error: bool) -> Any:
        def studied() -> Estimate:
            return self._output(name, lambda x: pick(x.rho, x.setup.ladder), size, tol)

        if tol is not None or self._hides_levels:
            return studied().returned(return_error)
        return self._stored(pick(self.rho, Ladder()), studied, return_error)

    def _frequencies(self, z: Any, *, bosonic: bool = False) -> Array:
        """i omega, from z = mu + i omega_n or from z = i nu_n."""
        beta, mu = self._setup.beta, 0.0 if bosonic else self._setup.mu
        units = (checks.points("z", z, complex) - mu) * beta / np.pi
        nearest = 1j * (2 * np.round((units.imag - (not bosonic)) / 2) + (not bosonic))
        if (wrong := np.asarray(abs(units - nearest) > 1e-6 + ON_GRID * abs(nearest))).any():
            allowed = (
                "2 pi i n / beta" if bosonic else f"mu + (2 n + 1) pi i / beta with mu={mu:g},"
            )
            raise ValueError(
                f"z must be {allowed} at beta={beta:g}; got {np.asarray(z)[wrong][0]:g}. For any "
                "other frequency, the real axis included, use steady_state"
            )
        return np.asarray(nearest * np.pi / beta)

    def _components(self, flavour: str | None, other: str | None = None) -> tuple[int, int]:
        if flavour is None and (other is not None or not self._setup.has_like_flavours):
            raise ValueError(
                f"These flavours may differ: pass flavour=, one of {list(self.flavours)}"
            )
        row = 0 if flavour is None else flavour_index(self.flavours, flavour)
        return row, row if other is None else flavour_index(self.flavours, other)

    def _green(self, z: Any, row: int, column: int, tol: float | None, return_error: bool) -> Any:
        flat = (z := self._frequencies(z)).ravel()
        own = abs(self._finest.green(flat)[:, [row, column], [row, column]]).max(axis=1)

        def read(solution: Imaginary) -> Array:
            return solution.functions.green(flat)[:, row, column].reshape(z.shape)

        return self._output("G", read, own.reshape(z.shape), tol).returned(return_error)

    def green(
        self,
        z: Any,
        flavour: str | None = None,
        *,
        other: str | None = None,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """G(z) = <<d_flavour; d_other^+>>.

        Parameters
        ----------
        z
            Matsubara frequencies mu + i omega_n.
        flavour, other
            `flavour` may be left out where all are alike. By default `other` is the same.
        tol
            The error allowed, as a share of a size that the problem sets; here that of G. By
            default it is the result's own.
        return_error
            Return `(value, error)`.

        Returns
        -------
        An array like `z`.

        Examples
        --------
        >>> print(f"{thermal.green(1j * np.pi / 2).imag:.2f}")
        -0.30
        """
        return self._green(z, *self._components(flavour, other), tol, return_error)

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
        >>> print(abs(thermal.anomalous_green(1j * np.pi / 2, "up", "down")))
        0.0
        """
        row, column = (flavour_index(self.flavours, name) for name in (flavour, other))
        return self._green(z, row, column + len(self.flavours), tol, return_error)

    def self_energy(
        self,
        z: Any,
        flavour: str | None = None,
        *,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """Sigma in G = 1 / (z - eps - Delta - Sigma), Hartree term included.

        Parameters
        ----------
        z, flavour, tol, return_error
            As for `green`. Where the leads tie flavours together, this is a matrix equation.

        Returns
        -------
        An array like `z`.

        Examples
        --------
        >>> print(f"{thermal.self_energy(1j * np.pi / 2).real:.2f}")
        2.00
        """
        flat, (row, _) = (z := self._frequencies(z)).ravel(), self._components(flavour)

        def read(solution: Imaginary) -> Array:
            return solution.functions.self_energy(flat, row).reshape(z.shape)

        sigma, green = self._finest.self_energy(flat, row), self._finest.green(flat)[:, row, row]
        # The change that moves G by tol; at high frequencies a share of the problem's energy.
        size = np.minimum(1 / abs(green), abs(sigma) + self._setup.energy)
        return self._output("Sigma", read, size.reshape(z.shape), tol).returned(return_error)

    def green_tau(
        self,
        tau: Any,
        flavour: str | None = None,
        *,
        other: str | None = None,
        tol: float | None = None,
        return_error: bool = False,
    ) -> Any:
        """G(tau) = -<d_flavour(tau) d_other^+>.

        Parameters
        ----------
        tau
            Any times from 0 to beta. The two ends are the limits from inside.
        flavour, other, tol, return_error
            As for `green`. The size is 1.

        Returns
        -------
        An array like `tau`; real unless `other` differs.

        Examples
        --------
        >>> print(thermal.green_tau([0.0, 2.0]).round(2))
        [-0.5 -0.5]
        """
        tau, (row, column) = (
            circle.checked_times("tau", tau, self._setup),
            self._components(flavour, other),
        )

        def read(solution: Imaginary) -> Array:
            values = solution.functions.green_tau(tau.ravel(), row, column).reshape(tau.shape)
            return values.real if row == column else values

        return self._output("G(tau)", read, 1.0, tol).returned(return_error)

    def susceptibility(
        self, z: Any, A: Any, B: Any = None, *, tol: float | None = None, return_error: bool = False
    ) -> Any:
        """The integral from 0 to beta of exp(z tau) (<A(tau) B> - <A> <B>).

        Parameters
        ----------
        z
            0, or bosonic frequencies i nu_n.
        A, B
            Even operators of the impurity. By default `B` is `A`.
        tol, return_error
            As for `green`. The size is that of the static susceptibilities of A and B.

        Returns
        -------
        An array like `z`; real for one Hermitian operator.

        Examples
        --------
        >>> print(f"{thermal.susceptibility(0, dot.sz()):.2f}")
        0.38
        """
        flat = (z := self._frequencies(z, bosonic=True)).ravel()
        pair = even_pair(A, B, len(self.rho), len(self.flavours))
        is_real = np.array_equal(*pair) and np.allclose(pair[0], pair[0].conj().T, 0, 1e-13)

        def read(solution: Imaginary) -> Array:
            lifted = map(solution.setup.ladder.operators, pair)
            values = solution.functions.susceptibility(flat, *lifted).reshape(z.shape)
            return values.real if is_real else values

        # What cannot move, such as a multiple of the identity, still has the size of a kick.
        static = (
            abs(self._finest.susceptibility(np.zeros(1), x, x.conj().T)[0])
            + np.linalg.norm(x, 2) ** 2 * min(self._setup.beta, 1 / self._setup.energy) / 4
            for x in map(self._finest.setup.ladder.operators, pair)
        )
        size = np.sqrt(np.prod(list(static))) or 1.0
        return self._output("the susceptibility", read, size, tol).returned(return_error)

    def plot(self, tau: Any = None, *, flavour: str | None = None, ax: Any = None) -> Any:
        """Plot G(tau), with its error as a band.

        Parameters
        ----------
        tau, flavour, ax
            By default from 0 to beta, of all flavours that may differ, and on new axes.

        Returns
        -------
        The axes.

        Examples
        --------
        >>> ax = thermal.plot()
        """
        ax = ax or checks.plotting().subplots(layout="constrained")[1]
        tau = np.linspace(0, self._setup.beta, 401) if tau is None else np.asarray(tau)
        names = self.flavours[:1] if self._setup.has_like_flavours else self.flavours
        for name in [flavour] if flavour else names:
            draw_band(ax, tau, *self.green_tau(tau, name, return_error=True), label=name)
        ax.set(xlabel=r"$\tau$", ylabel=r"$G(\tau)$")
        if names[1:]:
            ax.legend(frameon=False)
        return ax
