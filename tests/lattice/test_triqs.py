"""`TriqsSolver` on a small stand-in for TRIQS, against diagonalisation."""

import copy
import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import eval_legendre

import quimb_if as qif
from tests.helpers import gap
from tests.physics.thermal.gibbs import Gibbs, Sites

BETA, POINTS, U = 4.0, 200, 1.5
Z = 1j * np.pi / BETA * np.arange(1 - 2 * POINTS, 2 * POINTS, 2)
LEVELS = np.array([[-0.6, 0.2 + 0.1j], [0.2 - 0.1j, -0.3]])
BATH = Sites(np.array([-0.5, 0.7]), np.array([[0.5, 0.1], [0.2j, 0.4]]))
REPULSION = [([(True, ["s", 0]), (False, ["s", 0]), (True, ["s", 1]), (False, ["s", 1])], U)]
HOPS = [([(True, ["s", a]), (False, ["s", b])], x) for (a, b), x in np.ndenumerate(LEVELS)]


class BlockGf(dict):
    def __init__(self, mesh, gf_struct):
        super().__init__(
            {x: SimpleNamespace(data=np.zeros((mesh, n, n), complex)) for x, n in gf_struct}
        )

    def copy(self):
        return copy.deepcopy(self)


@pytest.fixture(autouse=True)
def triqs(monkeypatch):
    """A mesh is only its number of points here."""
    for name in ("triqs", "triqs.gf"):
        monkeypatch.setitem(sys.modules, name, gf := module_from_spec(ModuleSpec(name, None)))
    gf.BlockGf, gf.MeshImFreq = BlockGf, lambda beta, statistic, n: 2 * n
    gf.MeshImTime = gf.MeshLegendre = lambda beta, statistic, n: n


def filled(delta_interface):
    solver = qif.TriqsSolver(BETA, [("s", 2)], POINTS, 401, delta_interface=delta_interface)
    inverse = np.array([z * np.eye(2) - LEVELS - BATH.nambu(z)[:2, :2] for z in Z])
    solver.G0_iw["s"].data[:] = np.linalg.inv(inverse)
    decays = np.exp(-np.outer(np.linspace(0, BETA, 401), BATH.energies))
    weights = -decays / (1 + np.exp(-BETA * BATH.energies))
    solver.Delta_tau["s"].data[:] = np.einsum("tj,ja,jb->tab", weights, BATH.hops.conj(), BATH.hops)
    return solver, inverse


@pytest.mark.parametrize("delta_interface", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_matrix_block_meets_diagonalisation(delta_interface):
    (solver, inverse), shift = filled(delta_interface), [(HOPS[0][0], 0.25)]
    levels = {"h_loc0": HOPS} if delta_interface else {}
    assert solver.solve(h_int=REPULSION + shift, **levels) == 0
    hamiltonian = np.diag([0, 0.25, 0, 0.25 + U + LEVELS.trace()])
    hamiltonian[1:3, 1:3] += LEVELS
    exact, some = Gibbs(hamiltonian, [BATH], BETA), np.r_[POINTS - 2 : POINTS + 5, -1]
    green = exact.green(Z[some], [0, 1])
    assert gap(solver.G_iw["s"].data[some], green) < 1e-3 and solver.error < 1e-3
    assert gap(solver.Sigma_iw["s"].data[some], inverse[some] - np.linalg.inv(green)) < 2e-3
    tau = np.linspace(0, BETA, 401)
    assert gap(solver.G_tau["s"].data[:, 0, 1], expected := exact.green_tau(tau, 0, 1)) < 1e-3
    orders = np.arange(30)[:, None]
    basis = np.sqrt(2 * orders + 1) / BETA * eval_legendre(orders, 2 * tau / BETA - 1)
    assert gap(solver.G_l["s"].data[:, 0, 1] @ basis, expected) < 1e-3
    hop = exact.mean(exact.d[0].T @ exact.d[1])
    assert abs(solver.orbital_occupations["s"][0, 1] - hop) < 1e-3
    assert gap(solver.Sigma_Hartree["s"], solver.Sigma_iw["s"].data[-1]) < 1e-2


@pytest.mark.slow
def test_monte_carlo_keywords_are_named_once():
    solver, _ = filled(False)
    with pytest.warns(UserWarning, match="length_cycle, n_cycles have no effect") as caught:
        for _ in range(2):
            solver.solve(h_int=REPULSION, n_cycles=100, length_cycle=5, tol=0.05)
    assert len(caught) == 1


def test_bad_input_is_named():
    solver, _ = filled(False)
    for options, message in (
        ({"h_int": [([(True, ["up", 0])], 1.0)]}, "gf_struct does not have"),
        ({"h_int": REPULSION, "h_loc0": HOPS}, "delta_interface"),
        ({"h_int": REPULSION, "measure_G2_iw": True}, "measure_G2_iw is not supported"),
    ):
        with pytest.raises(ValueError, match=message):
            solver.solve(**options)
    with pytest.raises(ValueError, match="G0_iw is empty"):
        qif.TriqsSolver(BETA, {"s": [0, 1]}).solve(h_int=REPULSION)
