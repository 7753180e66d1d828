"""Bands from data on the imaginary axis."""

from types import SimpleNamespace

import numpy as np
import pytest

import quimb_if as qif
from tests.helpers import gap

BETA = 10.0
OMEGA = np.pi / BETA * np.arange(1, 300, 2)
SEMICIRCLE = 0.5j * (OMEGA - np.hypot(OMEGA, 1))
ENERGIES, WEIGHTS = np.array([-0.8, 0.1, 0.9]), np.array([0.1, 0.05, 0.2])
DELTA = 1 / (1j * OMEGA[:, None] - ENERGIES) @ WEIGHTS
TAU = np.linspace(0, BETA, 401)
IN_TIME = -np.exp(-np.outer(TAU, ENERGIES)) / (1 + np.exp(-BETA * ENERGIES)) @ WEIGHTS
DOT = qif.AndersonImpurity(2, eps=-0.7)


def distance(band, delta=DELTA):
    return gap(band.delta[:20], delta[:20])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_any_matrix_bath_is_fitted_and_noise_shows_in_the_residual(seed):
    rng = np.random.default_rng(seed)
    hops = rng.normal(size=(4, 2, 2)) @ [0.3, 0.3j * (seed % 2)]
    delta = np.einsum(
        "ja,jb,zj->zab", hops.conj(), hops, 1 / (1j * OMEGA[:, None] - rng.normal(size=4))
    )
    assert qif.Matsubara(OMEGA, delta).residual < 3e-5
    assert 1e-3 < qif.Matsubara(OMEGA, delta + 1e-3 * rng.normal(size=delta.shape)).residual < 4e-3


def test_frequencies_may_be_negative_imaginary_sparse_or_rounded():
    some = [0, 1, 2, 3, 5, 8, 13, 30, 100]
    assert (
        distance(qif.Matsubara(1j * np.r_[-OMEGA[::-1], OMEGA], np.r_[DELTA[::-1].conj(), DELTA]))
        < 1e-15
    )
    assert qif.Matsubara(OMEGA[some], DELTA[some, None, None]).residual < 1e-6
    assert qif.Lead(qif.Matsubara(OMEGA.round(4), DELTA.round(6)), beta=BETA).beta == BETA


@pytest.mark.parametrize(
    ("omega", "delta", "message"),
    [
        (OMEGA, -DELTA, "wrong sign"),
        (OMEGA, DELTA.conj(), "complex conjugate"),
        (OMEGA, DELTA - 0.3, "constant of about -0.3"),
        (OMEGA, DELTA + 0.01, "constant of about 0.01"),
        (OMEGA, DELTA * (1 + np.cos(OMEGA * BETA / 2 + np.pi / 2)), "no hybridisation"),
        (OMEGA - OMEGA[0], DELTA, "1:3:5"),
        (OMEGA[1:], DELTA[1:], "from n = 0 on"),
        (np.r_[OMEGA, OMEGA], np.r_[DELTA, DELTA], "repeats"),
        (OMEGA, DELTA[1:], "shape"),
        (OMEGA, np.c_[DELTA, DELTA], "shape"),
        (OMEGA, DELTA * np.nan, "finite"),
    ],
)
def test_data_that_are_no_hybridisation_are_named(omega, delta, message):
    with pytest.raises(ValueError, match=message):
        qif.Matsubara(omega, delta)


def test_a_lead_must_fit_its_data():
    band, matrix = (
        qif.Matsubara(OMEGA, DELTA),
        qif.Matsubara(OMEGA, DELTA[:, None, None] * np.eye(2)),
    )
    for arguments in ({"beta": 30}, {"beta": np.inf}, {"occupation": np.ones_like}):
        with pytest.raises(ValueError, match="belong to beta=10"):
            qif.Lead(band, **arguments)
    for flavours in (None, ["a"], [("a", "b"), ("c",)]):
        with pytest.raises(ValueError, match="name the rows"):
            qif.Lead(matrix, beta=BETA, flavours=flavours)
    with pytest.raises(TypeError, match="real axis"):
        qif.Superconductor(band, gap=1)


def test_imaginary_time_gives_the_same_band():
    assert distance(qif.Matsubara.from_tau(TAU, IN_TIME)) < 1e-6
    noisy = IN_TIME + 1e-4 * np.random.default_rng(0).normal(size=len(TAU))
    assert 3e-5 < (band := qif.Matsubara.from_tau(TAU, noisy)).residual > distance(band) / 5
    for tau, delta, message in (
        (TAU, -IN_TIME, "must be negative"),
        (TAU[1:], IN_TIME[1:], "from 0"),
    ):
        with pytest.raises(ValueError, match=message):
            qif.Matsubara.from_tau(tau, delta)


class Mesh(list):
    beta = BETA


class Blocks(dict):
    indices = property(iter)


def test_greens_functions_of_triqs_are_read_by_their_attributes():
    def gf(points, values):
        mesh = Mesh(SimpleNamespace(value=x) for x in points)
        return SimpleNamespace(mesh=mesh, data=values[:, None, None])

    up = gf(1j * np.r_[-OMEGA[::-1], OMEGA], np.r_[DELTA[::-1].conj(), DELTA])
    bands = qif.Matsubara.from_gf(Blocks(up=up, down=gf(TAU, IN_TIME)))
    assert list(bands) == ["up", "down"] and max(map(distance, bands.values())) < 1e-6
    with pytest.raises(ValueError, match="Tabulated"):
        qif.Matsubara.from_gf(SimpleNamespace(mesh=[-1.0, 1.0], data=np.ones(2)))


def block(orbital, delta):
    return np.c_[0 * OMEGA + orbital, OMEGA, delta.real, delta.imag, 0 * OMEGA, 0 * OMEGA]


FILES = {  # the table, and the factor on DELTA for each flavour
    "columns": (np.c_[OMEGA, DELTA.real, DELTA.imag, 2 * DELTA.real, 2 * DELTA.imag], {0: 1, 1: 2}),
    "iqist": (
        np.vstack([block(k, k * DELTA) for k in (1, 2, 3, 4)]),
        {"a_up": 1, "b_up": 2, "a_down": 3, "b_down": 4},
    ),
    "w2dynamics": (
        np.c_[OMEGA, DELTA.real, -DELTA.imag, 2 * DELTA.real, -2 * DELTA.imag],
        {"down": 1, "up": 2},
    ),
    "edipack": (np.c_[OMEGA, DELTA.imag, DELTA.imag / 2, DELTA.real, DELTA.real / 2], None),
    "alps": (np.c_[range(len(TAU)), IN_TIME, 2 * IN_TIME], {"up": 1, "down": 2}),
}


@pytest.mark.parametrize(
    "style", [{}, {"delimiter": ";", "header": "w;Re;Im", "comments": "", "newline": "\r\n\r\n"}]
)
@pytest.mark.parametrize("layout", FILES)
def test_each_layout_is_read(layout, style, tmp_path):
    table, factors = FILES[layout]
    np.savetxt(path := tmp_path / "delta.dat", table, **style)
    found = qif.Matsubara.from_file(path, layout=layout, beta=BETA)
    if factors is None:
        assert distance(found) < 1e-12
    else:
        assert list(found) == list(factors)
        assert max(distance(found[name], x * DELTA) for name, x in factors.items()) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("written", "options", "message"),
    [
        ("alps", {"layout": "alps"}, "beta= is needed"),
        ("columns", {"layout": "columns", "beta": 20}, "belong to beta=10"),
        ("columns", {"layout": "triqs"}, "layout must be one of"),
        ("columns", {"layout": "columns", "flavours": ["a"]}, "1 names, for 2"),
        ("columns", {"layout": "w2dynamics"}, "wrong sign"),
        ("columns", {"layout": "alps", "beta": BETA}, "does not count evenly"),
        ("iqist", {"layout": "columns"}, "6 columns"),
        ("edipack", {"layout": "iqist"}, "5 columns"),
    ],
)
def test_a_file_of_another_layout_is_named(written, options, message, tmp_path):
    np.savetxt(path := tmp_path / "delta.dat", FILES[written][0])
    with pytest.raises(ValueError, match=f"delta.dat.*{message}"):
        qif.Matsubara.from_file(path, **options)


@pytest.mark.slow
def test_real_time_takes_a_continuation_and_says_so(tmp_path):
    dot, band = qif.AndersonImpurity(2, eps=-0.3), qif.Matsubara(OMEGA, SEMICIRCLE)
    lead, true = (
        qif.Lead(band, beta=BETA, mu=0.4),
        qif.Lead(qif.Semicircle(1, 1, 0.4), beta=BETA, mu=0.4),
    )
    with pytest.warns(qif.ConvergenceWarning, match="Many bands fit the same"):
        state = qif.steady_state(dot, [lead], tol=1e-2)
    qif.save(state, tmp_path / "state.npz")
    with pytest.warns(qif.ConvergenceWarning, match="analytic continuation"):
        later = qif.evolve(dot, [lead], initial=qif.load(tmp_path / "state.npz"), t_max=0.2, dt=0.1)
    assert state.error < 0.2 and gap(later.rho[-1], state.rho) < 1e-3
    assert gap(state.rho, qif.equilibrium(dot, [true]).rho) < 5e-3
    with pytest.warns(qif.ConvergenceWarning, match="analytic continuation"):
        qif.influence_functional(lead, 0.1, 4, max_bond=8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*analytic continuation")
def test_real_time_takes_a_matrix_only_if_a_rotation_makes_it_diagonal():
    def rho(band, **where):
        lead = qif.Lead(band, beta=BETA, **where)
        return qif.evolve(DOT, [lead], initial="up", t_max=1, dt=0.1, max_bond=16).rho

    row, flavours = np.array([0.6, 0.8j]), {"flavours": DOT.flavours}
    matrix = SEMICIRCLE[:, None, None] * np.outer(row.conj(), row)
    shared = rho(qif.Matsubara(OMEGA, SEMICIRCLE), couples_to=[dict(zip(DOT.flavours, row))])
    assert gap(rho(qif.Matsubara(OMEGA, matrix), **flavours), shared) < 1e-6
    with pytest.raises(ValueError, match="only equilibrium"):
        rho(qif.Matsubara(OMEGA, matrix + DELTA[:, None, None] * np.diag([1, 0])), **flavours)


def real_time_outputs(make):
    """Every kind of output, on two leads that `make` builds for each mu."""
    run, leads = {"initial": "up", "t_max": 0.6, "dt": 0.1, "max_bond": 16}, [make(0.2), make(-0.2)]
    result, state = qif.evolve(DOT, leads, **run), qif.steady_state(DOT, leads, max_bond=32)
    found = [
        result.rho,
        np.isfinite(result.heat_current(0)),  # it hangs on tails that no data show
        result.cumulants(0, max_bond=32),
        qif.evolve(DOT, leads, **run | {"initial": result}).rho,
        qif.green_functions(DOT, leads, "up", **run).lesser,
        qif.network(DOT, leads, **run, operators=[(DOT.n("up"), 0.6)]).contract(),
        qif.evolve(DOT, leads, method="fishman-white", **run | {"max_bond": 8}).rho,
        [state.current(0), state.heat_current(0), state.conductance(), state.green(1j, "up")],
    ]
    return np.concatenate(list(map(np.ravel, found)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::quimb_if.ConvergenceWarning")
@pytest.mark.parametrize(
    "lead",
    [
        lambda band, **filling: qif.Lead(band, shift=0.1, coupling=0.8, **filling),
        lambda band, **filling: qif.Lead(qif.Ferromagnet(band, band, axis=(1, 0, 0)), **filling),
        lambda band, **filling: qif.Lead(band, couples_to=[{"up": 0.9}, {"down": 1j}], **filling),
    ],
    ids=["plain", "magnet", "shared"],
)
def test_the_continuation_meets_every_output_of_real_time(lead):
    band = qif.Matsubara(OMEGA, 1 / (1j * OMEGA + 2j))
    fitted = real_time_outputs(lambda mu: lead(band, beta=BETA, mu=mu))
    known = real_time_outputs(lambda mu: lead(qif.Lorentzian(1, 2, mu), beta=BETA, mu=mu))
    assert gap(fitted, known) < 0.02
