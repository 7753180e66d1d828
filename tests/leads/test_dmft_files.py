"""Hybridisations as other codes write them: each is read rightly, or refused with its cause."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import expit

import quimb_if as qif
from tests.helpers import gap

BETA, DOT = 10.0, qif.AndersonImpurity(U=2.0, eps=-0.7)
OMEGA, TAU = np.pi / BETA * np.arange(1, 400, 2), np.linspace(0, BETA, 201)
Z = 1j * OMEGA


def bethe(z):
    return (z - np.sqrt(z - 1) * np.sqrt(z + 1)) / 2


def level(tau):
    """Delta(tau) of 0.25 / (z - 0.3)."""
    return -0.25 * np.exp(-0.3 * tau) * expit(0.3 * BETA)


UP, DOWN = bethe(Z - 0.3), bethe(Z + 0.2) / 2


@pytest.fixture
def read(tmp_path):
    def read(table, layout, name="delta.dat", digits="%.12f", **options):
        np.savetxt(tmp_path / name, table, digits)
        return qif.Matsubara.from_file(tmp_path / name, layout=layout, **options)

    return read


def test_edipacks_weiss_field_is_refused_by_its_name(read):
    weiss = 1 / (Z - 0.2 - UP)
    table = np.c_[OMEGA, weiss.imag, weiss.imag, weiss.real, weiss.real]
    with pytest.raises(ValueError, match="Weiss"):
        read(table, "edipack", "fit_weiss_orb1_s1.ed")


def test_the_advice_for_w2dynamics_deltatau_gives_the_bath_and_not_its_mirror_image():
    deltatau = -level(BETA - TAU)
    with pytest.raises(ValueError, match=r"w2dynamics.*-delta\[::-1\]"):
        qif.Matsubara.from_tau(TAU, deltatau)
    assert gap(qif.Matsubara.from_tau(TAU, -deltatau[::-1]).delta[:9], 0.25 / (Z[:9] - 0.3)) < 1e-6


@pytest.mark.filterwarnings("ignore:tol=.* was not reached")
@pytest.mark.parametrize("digits", ["%g", "%.4f"])
def test_outputs_take_the_rounded_frequencies_of_a_file(read, digits):
    band = read(np.c_[OMEGA, UP.real, UP.imag], "columns", digits=digits, beta=BETA)
    state = qif.equilibrium(qif.ResonantLevel(0.2), [qif.Lead(band, beta=BETA)])
    assert gap(state.green(1j * band.omega_n), 1 / (Z - 0.2 - UP)) < 1e-3
    assert state.green(1j * OMEGA[0].round(4)) == state.green(Z[0])


def test_an_old_file_of_iqist_has_spin_down_in_its_last_columns(read):
    bands = read(np.c_[np.ones(len(Z)), OMEGA, UP.real, UP.imag, DOWN.real, DOWN.imag], "iqist")
    assert gap([x.delta for x in bands.values()], [UP, DOWN]) < 1e-10


@pytest.mark.slow
def test_a_matrix_is_diagonal_if_it_is_so_to_its_last_digit():
    turn = np.array([[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]])
    delta = np.einsum("ak,zk,bk->zab", turn, np.c_[UP, DOWN], turn)
    pair = qif.Impurity(["a", "b"], lambda m: 1.5 * m.n("a") @ m.n("b") - 0.7 * m.n())
    leads = (
        qif.Lead(qif.Matsubara(OMEGA, x), beta=BETA, flavours=["a", "b"])
        for x in (delta, delta.round(8))
    )
    with pytest.warns(qif.ConvergenceWarning, match="analytic continuation"):
        exact, rounded = (
            qif.evolve(pair, [x], initial="a", t_max=0.2, dt=0.1, max_bond=16) for x in leads
        )
    assert gap(exact.rho, rounded.rho) < 1e-5


def test_the_times_of_a_dlr_mesh_lack_both_ends():
    class Mesh(list):
        beta = BETA

    half = np.geomspace(0.003, 4.0, 10)
    tau = np.r_[half, BETA - half[::-1]]
    band = qif.Matsubara.from_gf(SimpleNamespace(mesh=Mesh(tau), data=level(tau)))
    assert band.beta == BETA and abs(band.delta[0] - 0.25 / (Z[0] - 0.3)) < 1e-4


def test_a_file_of_matrices_is_called_one(read):
    entries = list(np.ndindex(2, 2))
    rows = [[k, a, b, x * (a == b), 0] for k, x in enumerate(level(TAU)) for a, b in entries]
    with pytest.raises(ValueError, match="layout=.*matri"):
        read(rows, "alps", beta=BETA)
    omega = np.r_[-OMEGA[::-1], OMEGA]
    values = zip(omega, bethe(-1j * omega - 0.3))
    rows = [[a, b, w, x.real * (a == b), x.imag * (a == b)] for w, x in values for a, b in entries]
    with pytest.raises(ValueError, match="layout=.*matri"):
        read(sorted(rows), "w2dynamics")


def test_an_off_diagonal_column_is_named(read):
    functions = np.c_[UP, DOWN, 0.3 * (DOWN - UP)]
    with pytest.raises(ValueError, match="its function .* off-diagonal"):
        read(np.c_[OMEGA, functions.view(float)], "columns")


def test_noise_is_blamed_on_the_data():
    noise = 1e-3 * np.random.default_rng(0).normal(size=(len(Z), 2)) @ [1, 1j]
    lead = qif.Lead(qif.Matsubara(OMEGA, UP + noise), beta=BETA)
    with pytest.warns(qif.ConvergenceWarning, match="Matsubara data leave that much open"):
        errors = qif.equilibrium(qif.ResonantLevel(0.2), [lead]).settings["errors"]
    assert errors["data"] > 10 * errors["solver"]


@pytest.mark.slow
def test_blocks_of_one_row_can_be_renamed():
    blocks = {"up": UP[:, None, None], "dn": DOWN[:, None, None]}
    blocks = {name: qif.Matsubara(OMEGA, x) for name, x in blocks.items()}
    renamed = qif.Lead(blocks, beta=BETA, flavours=[("up",), ("down",)])
    named = qif.Lead(dict(zip(DOT.flavours, blocks.values())), beta=BETA)
    assert gap(*(qif.equilibrium(DOT, [x], tol=1e-2).rho for x in (renamed, named))) < 1e-12


@pytest.mark.slow
def test_a_density_of_ones_own_may_have_drudes_tail():
    drude, spin = qif.Drude(0.05, 2.0), qif.AndersonImpurity(0, field=1.0)
    own, start = qif.Band(drude.density, support=(0, np.inf)), np.array([0, 1, 1, 0]) / 2**0.5
    baths = (qif.BosonBath(x, beta=1.0, couples_to=spin.sz()) for x in (own, drude))
    found, expected = (qif.evolve(spin, [x], initial=start, times=[1.0, 3.0]) for x in baths)
    assert gap(found.rho, expected.rho) < found.error + expected.error
    assert abs(found.rho[-1, 1, 2]) < 0.49
