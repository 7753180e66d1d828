import math
import pickle

import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import quad

import quimb_if as qif
from quimb_if.baths.modes.fit import fit_modes
from quimb_if.leads.lead import reservoir_of
from quimb_if.leads.quadrature import correlations, coupling_scale, hybridisation
from tests import helpers as h
from tests.helpers import gap
from tests.physics import free


def reservoir(band, **options):
    return reservoir_of(qif.Lead(band, **({"beta": 2.0} | options)), None)


@pytest.mark.parametrize(
    ("band", "omega", "gamma"),
    [
        (qif.FlatBand(2, 10), [0, 9.9, 10.1], [2, 2, 0]),
        (qif.FlatBand(2, 10, 0.1), [0, 10, -1e6], [2, 1, 0]),
        (qif.Lorentzian(2, 3, 1), [1, 4], [2, 1]),
        (qif.Semicircle(2, 5, 1), [1, 4, 7], [2, 1.6, 0]),
        (qif.Chain(1, 0.3162), [0, 2.5], [0.2, 0]),
        (qif.Band(lambda w: math.exp(-w), (0, 3)), [-1, 1, 4], [0, math.exp(-1), 0]),
        (qif.Tabulated([2, 1, 1, 0], [0, 4, 2, 1]), [-1, 0.5, 1.5], [0, 1.5, 2]),
    ],
    ids=repr,
)
def test_bands_follow_their_formulas(band, omega, gamma):
    assert band(omega) == pytest.approx(gamma, abs=1e-4)
    assert isinstance(band(omega[0]), float)
    assert gap(pickle.loads(pickle.dumps(band))(omega), band(omega)) == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qif.FlatBand(-1, 10), "gamma must be zero or positive"),
        (lambda: qif.FlatBand(np.nan, 10), "gamma must be a finite"),
        (lambda: qif.Lorentzian(1, 0), "width must be positive"),
        (lambda: qif.Chain(1, 0.3, 0), "length must be at least 1"),
        (lambda: qif.Levels([0, 1], [1]), "one length"),
        (lambda: qif.Band(lambda w: w, (-1, 1)), "must not be negative"),
        (lambda: qif.Band(lambda w: np.nan, (-1, 1)), "NaN"),
        (lambda: qif.Band(lambda w: 1.0, (0, np.inf)), "finite support"),
        (lambda: qif.Tabulated([0, 2, 1, 3], [1] * 4), "rise or fall"),
        (lambda: qif.Lead(qif.FlatBand(1, 1)), "needs beta="),
        (lambda: qif.Lead(qif.FlatBand(1, 1), beta=-1), "beta must be"),
        (lambda: qif.Lead(qif.FlatBand(1, 1), beta=1, occupation=abs), "not both"),
        (lambda: qif.Lead(qif.FlatBand(1, 3), occupation=abs), "between 0 and 1"),
        (lambda: qif.Lead(abs, beta=1), "Band\\(function"),
        (lambda: qif.FlatBand(np.eye(2), 1), "mixes flavours"),
        (lambda: qif.Levels([0, 1], np.ones((2, 2))), "mixes flavours"),
        (lambda: qif.Band(lambda w: np.eye(2), (-1, 1)), "mixes flavours"),
        (lambda: qif.Lead({("a", "b"): qif.FlatBand(1, 1)}, beta=1), "mixes flavours"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("seed", range(5))
def test_modes_and_quadrature_reproduce_the_correlation_function(seed):
    rng = np.random.default_rng(seed)
    omega = np.sort(rng.uniform(-6, 6, 7))
    band, beta, mu = (
        qif.Tabulated(omega, rng.uniform(0, 2, 7)),
        10 ** rng.uniform(-1, 2),
        rng.normal(),
    )
    bath, time = reservoir(band, beta=beta, mu=mu), rng.uniform(0.1, 4)

    def filled(w):
        return band(w) * free.fermi(w, beta, mu) * np.exp(-1j * w * time) / (2 * np.pi)

    expected = quad(filled, omega[0], omega[-1], points=[*omega, mu], complex_func=True, limit=200)[
        0
    ]
    assert abs(correlations(bath, np.array([time]))[1, 0] - expected) < 1e-8
    assert abs(fit_modes((bath,), 4.0).correlations(np.array([time]))[0, 1, 0] - expected) < 1e-4


def test_the_hybridisation_is_exact_on_and_off_the_axis():
    z = np.array([0, 0.37, -1.999, 2.5, 0.3 + 1e-4j, 5j])
    assert gap(hybridisation(reservoir(qif.Chain(1, 0.5)), z), free.chain_delta(1, 0.5)(z)) < 1e-7
    omega = -2 * np.cos(np.linspace(0, np.pi, 20_000))
    table = reservoir(qif.Tabulated(omega, qif.Chain(1, 0.5)(omega)))
    assert gap(hybridisation(table, z), free.chain_delta(1, 0.5)(z)) < 1e-6
    shifted = reservoir(qif.Lorentzian(1, 5), shift=0.4, coupling=2)
    assert gap(hybridisation(shifted, z), free.lorentzian_delta(4, 5, 0.4)(z)) < 1e-7


def test_the_coupling_scale_is_the_width_of_a_level():
    assert coupling_scale([reservoir(qif.FlatBand(2e-6, 10))]) == pytest.approx(1e-6, rel=0.05)
    assert coupling_scale([reservoir(qif.Levels([3.0], [0.5]))]) == pytest.approx(0.5, rel=0.05)


def test_a_needle_is_found_when_its_place_is_given():
    band = qif.Band(lambda w: np.exp(-(((w - 3.3) / 1e-6) ** 2)), (-10, 10), points=[3.3])
    weight = correlations(reservoir(band), np.zeros(1)).sum().real
    assert weight == pytest.approx(1e-6 * np.sqrt(np.pi) / (2 * np.pi), rel=1e-6)


@pytest.mark.slow
def test_a_band_too_rough_to_fit_says_so():
    omega = np.linspace(-10, 10, 1500)
    band = qif.Tabulated(omega, np.random.default_rng(0).uniform(0, 1, 1500))
    with pytest.warns(qif.ConvergenceWarning, match="sharp structure"):
        qif.influence_functional(qif.Lead(band, beta=5), 1.0, 2, max_bond=8, horizon=300.0)


DOT = qif.AndersonImpurity(U=3, eps=-1)


RUN = {"initial": "up", "t_max": 2, "dt": 0.05, "max_bond": 32}


def test_the_mode_fit_has_a_second_driver(monkeypatch):
    expected, svd = qif.evolve(DOT, [h.WARM], **RUN).rho, scipy.linalg.svd

    def failing(*args, lapack_driver="gesdd", **options):
        if lapack_driver == "gesdd":
            raise np.linalg.LinAlgError("SVD did not converge")
        return svd(*args, lapack_driver=lapack_driver, **options)

    monkeypatch.setattr(scipy.linalg, "svd", failing)
    assert gap(qif.evolve(DOT, [h.WARM], **RUN).rho, expected) < 1e-8
