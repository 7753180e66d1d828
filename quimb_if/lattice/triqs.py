"""A solver that stands where `triqs_cthyb.Solver` does. TRIQS is imported only at use."""

import importlib
import warnings
from functools import reduce
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.linalg
from scipy.special import eval_legendre

from ..accuracy import policy
from ..common import Array, checks
from ..frontend.states import equilibrium
from ..impurity.model import Impurity, energy_scale
from ..impurity.space import FockSpace
from ..leads.matsubara import Matsubara
from ..leads.measure import gauss_legendre
from ..leads.poles import in_time
from ..results.equilibrium import Equilibrium
from ..tree.layout import is_wide
from .frequencies import Sparse
from .site import Site, Symmetry


class TriqsSolver:
    """`equilibrium` behind the interface of TRIQS's CT-HYB solver.

    Parameters
    ----------
    beta, gf_struct
        The inverse temperature, and the blocks as (name, size): at most six flavours in all.
    n_iw, n_tau, n_l
        The positive frequencies, the times, and the Legendre coefficients.
    delta_interface
        Take `Delta_tau` and the `h_loc0` of `solve`, in place of `G0_iw`.

    Attributes
    ----------
    G0_iw, Delta_tau
        The input, which the caller fills with `<<`.
    G_iw, G_tau, G_l, Sigma_iw, G_iw_raw, Sigma_iw_raw
        What `solve` has found. Their tails are exact, and need no fit.
    orbital_occupations, Sigma_Hartree, Delta_infty
        A matrix for each block.
    density_matrix, h_loc_diagonalization
        For TRIQS's `trace_rho_op`, after `measure_density_matrix=True`.
    state, error
        The `Equilibrium`, with flavours such as "up_0"; and the error of `G_iw` over its size.

    Examples
    --------
    >>> solver = qif.TriqsSolver(beta=10.0, gf_struct=[("up", 1), ("down", 1)])
    """

    average_sign, auto_corr_time, solve_status = 1.0, 0.0, 0  # which scripts like to print

    def __init__(
        self,
        beta: float,
        gf_struct: Any,
        n_iw: int = 1025,
        n_tau: int = 10001,
        n_l: int = 30,
        delta_interface: bool = False,
    ) -> None:
        if not find_spec("triqs"):
            raise ImportError("TriqsSolver needs TRIQS, which conda-forge has as `triqs`")
        gf = importlib.import_module("triqs.gf" if find_spec("triqs.gf") else "triqs.gfs")
        self.beta, self.delta_interface = checks.positive("beta", beta), delta_interface
        # Older scripts give a dict, and list the indices of a block in place of its size.
        sizes = ((name, np.size(x) if np.ndim(x) else x) for name, x in dict(gf_struct).items())
        self.gf_struct = [(name, checks.count("gf_struct's size", n)) for name, n in sizes]
        self.n_iw, self.n_tau = checks.count("n_iw", n_iw, least=8), checks.count("n_tau", n_tau)
        self.n_l = checks.count("n_l", n_l)
        self._indices = [(name, k) for name, size in self.gf_struct for k in range(size)]
        self._space = FockSpace([f"{name}_{k}" for name, k in self._indices])

        def zero(mesh: Any, size: int) -> Any:
            return gf.BlockGf(mesh=mesh(self.beta, "Fermion", size), gf_struct=self.gf_struct)

        self.G0_iw, self.G_iw, self.Sigma_iw = (zero(gf.MeshImFreq, n_iw) for _ in range(3))
        self.Delta_tau, self.G_tau = (zero(gf.MeshImTime, n_tau) for _ in range(2))
        self.G_l = zero(gf.MeshLegendre, n_l)
        self.state: Equilibrium | None = None

    def solve(
        self, *, h_int: Any, h_loc0: Any = None, tol: float | None = None, **options: Any
    ) -> int:
        """Solve the impurity on the present `G0_iw`, or on `Delta_tau`.

        Parameters
        ----------
        h_int, h_loc0
            The interaction and, with `delta_interface`, the levels: operators of TRIQS.
        tol
            As for `equilibrium`. By default it is 1e-3, or beyond two flavours 1e-2.
        options
            Any keywords of the Monte Carlo solver. The first call says that they have no effect.
            Those that ask for two-particle functions are refused.

        Returns
        -------
        0, as CT-HYB does after a whole run.

        Examples
        --------
        >>> solver.G0_iw << weiss_field
        >>> solver.solve(h_int=2.0 * n("up", 0) * n("down", 0), tol=1e-3)
        """
        self._check(h_loc0, options)
        site = Site(Impurity(self._space.flavours, self._matrix("h_int", h_int)))
        omega = np.pi / self.beta * np.arange(1, 2 * self.n_iw, 2)
        levels, delta = (
            self._from_delta(h_loc0, omega) if self.delta_interface else self._from_g0(omega)
        )
        symmetry = Symmetry(site, levels[None], delta[None], abs(delta).max())
        impurity, lead = symmetry.posed(0, omega)
        default = policy.WIDE_TOL if is_wide(len(levels)) else policy.DEFAULT_TOL
        tol = default if tol is None else tol
        self.state = state = equilibrium(impurity, [lead], tol=tol, guess=self.state)
        reach = energy_scale(np.asarray(impurity.hamiltonian())[None], len(levels))
        sparse = Sparse(self.beta, reach + abs(omega[:, None, None] * delta).max() ** 0.5)
        found, error = state.self_energy_matrix(1j * sparse.omega, return_error=True)
        found = symmetry.imposed([found + site.mean_field(0.0)], site.centre)[0]

        def green(z: Array) -> Array:
            bath = state._circle.bath(z)[:, : len(levels), : len(levels)]
            one = z[:, None, None] * np.eye(len(levels))
            return np.linalg.inv(one - levels - bath - sparse.between(found, z.imag))

        self.error = float(abs(error * green(1j * sparse.omega)).max())
        sigma = sparse.between(found, omega)
        one = 1j * omega[:, None, None] * np.eye(len(levels))
        for gf, x in (
            (self.Sigma_iw, sigma),
            (self.G_iw, np.linalg.inv(one - levels - delta - sigma)),
        ):
            self._fill(gf, np.concatenate([x[::-1].conj().mT, x]))
        self.G_iw_raw, self.Sigma_iw_raw = self.G_iw.copy(), self.Sigma_iw.copy()
        self._fill_times(lambda tau: in_time(green, tau, self.beta, sparse.reach))
        self._measure(site, symmetry.levels[0], h_int, options)
        return 0

    def _check(self, h_loc0: Any, options: dict[str, Any]) -> None:
        if (h_loc0 is None) == self.delta_interface:
            raise ValueError("Give h_loc0 if the solver has delta_interface=True, and only then")
        for name in (x for x in options if x.startswith(("measure_G2", "measure_O_tau"))):
            if (
                options[name]
                and "_n_" not in name
                and "blocks" not in name
                and "min_ins" not in name
            ):
                raise ValueError(
                    f"{name} is not supported: leave it out. For the correlator of two even "
                    "operators use solver.state.susceptibility"
                )
        idle = sorted(set(options) - {"measure_density_matrix", "measure_G_l", "measure_G_tau"})
        if idle and self.state is None:
            warnings.warn(f"This is no Monte Carlo: {', '.join(idle)} have no effect", stacklevel=3)

    def _matrix(self, name: str, operator: Any) -> Array:
        """An operator of TRIQS as a matrix on the flavours."""
        space, total = self._space, 0 * self._space.identity
        flavours = dict(zip(self._indices, space.flavours))
        for monomial, coefficient in operator:
            if unknown := [index for _, index in monomial if tuple(index) not in flavours]:
                raise ValueError(f"{name} acts on {unknown[0]}, which gf_struct does not have")
            factors = ((space.ddag if x else space.d)(flavours[tuple(k)]) for x, k in monomial)
            total += complex(coefficient) * reduce(lambda x, y: x @ y, factors, space.identity)
        return np.asarray(total)

    def _from_g0(self, omega: Array) -> tuple[Array, Array]:
        """The levels and Delta in 1 / G_0 = z - levels - Delta. The levels come from the tail."""
        blocks = [self.G0_iw[name].data[self.n_iw :] for name, _ in self.gf_struct]
        if not all(np.isfinite(x).all() and x.diagonal(0, 1, 2).all() for x in blocks):
            raise ValueError("G0_iw is empty or not finite: fill each of its blocks before solve")
        inverse = scipy.linalg.block_diag(*map(np.linalg.inv, blocks))
        weiss, tail = (
            1j * omega[:, None, None] * np.eye(inverse.shape[1]) - inverse,
            slice(self.n_iw // 2, None),
        )
        powers = np.vander((omega[-1] / omega[tail]) ** 2, 3, increasing=True)
        levels = np.tensordot(np.linalg.pinv(powers)[0], (weiss + weiss.conj().mT)[tail] / 2, 1)
        return levels, weiss - levels

    def _from_delta(self, h_loc0: Any, omega: Array) -> tuple[Array, Array]:
        levels = Site(Impurity(self._space.flavours, self._matrix("h_loc0", h_loc0))).mean_field(0)
        tau = np.linspace(0, self.beta, self.n_tau)
        bands = (Matsubara.from_tau(tau, self.Delta_tau[name].data) for name, _ in self.gf_struct)
        return levels, scipy.linalg.block_diag(*(band._poles(1j * omega) for band in bands))

    def _blocks(self, matrices: Array) -> dict[str, Array]:
        ends = np.cumsum([size for _, size in self.gf_struct])
        spans = (slice(end - size, end) for end, (_, size) in zip(ends, self.gf_struct))
        return {name: matrices[..., x, x] for x, (name, _) in zip(spans, self.gf_struct)}

    def _fill(self, gf: Any, values: Array) -> None:
        for name, block in self._blocks(values).items():
            gf[name].data[:] = block

    def _fill_times(self, green: Any) -> None:
        """G_l is the root of 2 l + 1, times the integral of P_l(2 tau / beta - 1) G(tau)."""
        self._fill(self.G_tau, green(np.linspace(0, self.beta, self.n_tau)))
        (x, weights), orders = gauss_legendre(self.n_l + 200), np.arange(self.n_l)[:, None]
        rows = np.sqrt(2 * orders + 1) * eval_legendre(orders, x) * weights * self.beta / 2
        self._fill(self.G_l, np.tensordot(rows, green(self.beta * (x + 1) / 2), 1))

    def _measure(self, site: Site, levels: Array, h_int: Any, options: dict[str, Any]) -> None:
        """Set what CT-HYB knows from the density matrix."""
        assert self.state is not None
        rho, self.last_solve_parameters = self.state.rho, options | {"h_int": h_int}
        self.Delta_infty = list(self._blocks(levels).values())
        self.orbital_occupations = self._blocks(np.real_if_close(site.occupations(rho)))
        self.Sigma_Hartree = self._blocks(site.mean_field_in(rho))
        if options.get("measure_density_matrix"):
            c, atomic = (importlib.import_module(f"triqs.{x}") for x in ("operators", "atom_diag"))
            hops = zip(np.ndindex(levels.shape), levels.ravel().tolist())
            terms = (x * c.c_dag(*self._indices[a]) * c.c(*self._indices[b]) for (a, b), x in hops)
            self.h_loc = sum(terms, h_int)
            self.h_loc_diagonalization = atom = atomic.AtomDiag(self.h_loc, self._indices)
            blocks = list(zip(atom.fock_states, atom.unitary_matrices))
            rho = rho if np.iscomplexobj(blocks[0][1]) else rho.real
            self.density_matrix = [u.conj().T @ rho[np.ix_(x, x)] @ u for x, u in blocks]
