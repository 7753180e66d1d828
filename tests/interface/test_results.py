"""What all results share: like methods, settings, a short repr, and labelled arrays."""

import inspect
import json
from functools import cache

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap

DOT = qif.AndersonImpurity(U=2.0, eps=-0.6)
SHAKEN = qif.AndersonImpurity(U=2.0, eps=lambda t: np.cos(2 * np.pi * t) - 0.6)
MOLECULE = qif.AndersonHolstein(0.0, 2.0, 0.1, eps=0.2, levels=4, spin=False)
PLAIN = {"initial": "up", "t_max": 0.4, "dt": 0.1, "max_bond": 16}
STATES = {
    "evolve": lambda: qif.evolve(DOT, h.BIASED, initial="up", times=[0.5, 0.2], tol=0.05),
    "plain": lambda: qif.evolve(DOT, h.BIASED, **PLAIN),
    "levels": lambda: qif.evolve(MOLECULE, [h.WARM], **PLAIN | {"initial": "d"}),
    "steady": lambda: qif.steady_state(DOT, h.BIASED, tol=0.05),
    "periodic": lambda: qif.periodic_state(SHAKEN, h.BIASED, period=1.0, dt=0.1, max_bond=16),
    "thermal": lambda: qif.equilibrium(DOT, [h.WARM], tol=0.05),
}
OTHERS = {
    "sweep": lambda: qif.bias_sweep(qif.ResonantLevel(), [h.WARM] * 2, [0.5, 0.0], tol=0.1),
    "grid": lambda: qif.two_time(DOT, [h.WARM], h.UP, h.UP.T, **PLAIN),
    "green": lambda: qif.green_functions(DOT, [h.WARM], "up", **PLAIN),
}


@cache
def made(name):
    return (STATES | OTHERS)[name]()


@pytest.mark.parametrize("method", ["current", "expect", "susceptibility", "green", "self_energy"])
def test_like_methods_have_like_arguments_and_defaults(method):
    classes = qif.Result, qif.PeriodicState, qif.SteadyState, qif.Equilibrium
    found = [inspect.signature(getattr(x, method)) for x in classes if hasattr(x, method)]
    assert len(found) >= 2 and len(set(found)) == 1


@pytest.mark.parametrize("name", STATES)
def test_every_state_has_the_same_settings(name):
    shared = {"impurity", "leads", "method", "dt", "max_bond", "horizon", "state_bond"}
    assert shared <= made(name).settings.keys()
    assert ("errors" in made(name).settings) == (made(name).error is not None)


def test_tol_and_max_bond_mean_the_same_in_equilibrium():
    plain, capped = (qif.equilibrium(DOT, [h.WARM], max_bond=32, tol=x) for x in (None, 0.05))
    assert plain.error is None and 16 < plain.settings["max_bond"] <= 32
    assert capped.error <= 0.05 and capped.settings["max_bond"] <= 32
    assert qif.equilibrium(DOT, [h.WARM], tol=None).settings["tol"] == 1e-3


def test_the_supercurrent_of_each_spin_is_half_of_it():
    band = qif.Levels([0.0], [0.5])
    leads = [qif.Lead(qif.Superconductor(band, 1.0, phase=x), beta=2.0) for x in (0.0, 1.0)]
    state = qif.equilibrium(qif.AndersonImpurity(U=0.5), leads, max_bond=64)
    assert state.current(0, "up") == pytest.approx(state.current(0) / 2)
    assert abs(state.current(0)) > 1e-3


@pytest.mark.parametrize("name", STATES | OTHERS)
def test_the_repr_is_one_short_line(name):
    text = repr(made(name))
    assert type(made(name)).__name__ in text and "\n" not in text and len(text) < 160


@pytest.mark.parametrize("name", STATES | OTHERS)
def test_labelled_arrays_survive_netcdf(name, tmp_path):
    xarray, data = pytest.importorskip("xarray"), made(name).to_xarray()
    data.to_netcdf(tmp_path / "result.nc")
    xarray.testing.assert_equal(loaded := xarray.load_dataset(tmp_path / "result.nc"), data)
    assert json.loads(loaded.attrs["leads"]) == made(name).settings["leads"]
    stems = {x.removesuffix("_real").removesuffix("_imag").removesuffix("_error") for x in data}
    assert all(f"{stem}_error" in data for stem in stems)


def test_labels_and_errors_belong_to_their_values():
    pytest.importorskip("xarray")
    data = (result := made("evolve")).to_xarray()
    assert data.populations.sel(time=0.2, state="up") == result.populations[1, 1]
    assert gap(data.current.sel(lead=1), result.current(1)) == 0
    assert gap(data.rho_real + 1j * data.rho_imag, result.rho) == 0
    assert (data.populations_error == result.error).all() and (data.current_error > 0).all()
    assert data.current.to_pandas().shape == (2, 2)
    assert made("plain").to_xarray().current_error.isnull().all()
    assert made("sweep").to_xarray().current.sel(bias=0.5) == made("sweep").current[0]
    lesser = made("green").to_xarray().lesser_imag
    assert lesser.isel(time=3, time_prime=1) == made("green").lesser[3, 1].imag
