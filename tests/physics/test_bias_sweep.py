"""The current and the conductance against the bias."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.physics import free

DOT = qif.AndersonImpurity(3.0, eps=-1.0)


def junction(shift=0.0, coupling=1.0):
    left, right = (
        qif.Superconductor(qif.Levels([0.0], [t]), gap=1, phase=x)
        for t, x in ((0.5, 0.9), (0.3, -2))
    )
    return [qif.Lead(left, beta=2, coupling=0.9j * coupling), qif.Lead(right, beta=2, shift=shift)]


def test_a_bias_sweep_meets_landauer(tmp_path):
    leads, biases = [qif.Lead(h.WARM.band, beta=2, mu=0.1)] * 2, np.array([1.0, -0.5, 0.0, 1.0])
    transmitted = free.transmission(0.3, *[free.lorentzian_delta(1, 5)] * 2)

    def currents(biases):
        pairs = (((2, 0.1 + x / 2), (2, 0.1 - x / 2)) for x in biases)
        return np.array([free.landauer(transmitted, *pair) for pair in pairs])

    with ThreadPoolExecutor(2) as pool:
        found = qif.bias_sweep(qif.ResonantLevel(0.3), leads, biases, executor=pool)
    qif.save(found, tmp_path / "sweep.npz")
    found, slopes = (
        qif.load(tmp_path / "sweep.npz"),
        currents(biases + 5e-3) - currents(biases - 5e-3),
    )
    assert (abs(found.current - currents(biases)) < found.current_error).all()
    assert (abs(found.conductance - 100 * slopes) < found.conductance_error).all()
    assert found.plot("current").lines[0].get_xdata()[0] == -0.5


@pytest.mark.parametrize(
    ("leads", "biases", "message"),
    [
        ([h.WARM], [1], "for each of the 1 leads"),
        (h.WARM, [1], "must list Lead objects"),
        ([h.WARM] * 2, [], "biases must be a list"),
        (junction(), [1], "a superconductor"),
        ([h.WARM, qif.Lead(h.WARM.band, beta=1, shift=np.sin)], [1], "no steady state"),
    ],
)
def test_a_bad_bias_sweep_is_named(leads, biases, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qif.bias_sweep(DOT, leads, biases)


@pytest.mark.parametrize("kind", ["equal", "unequal", "lossy"])
def test_only_equal_leads_and_a_closed_dot_make_the_current_odd(kind):
    level = qif.ResonantLevel(0.3)
    level = level.with_jumps([0.4 * level.d(level.flavours[0])]) if kind == "lossy" else level
    bands = [qif.Lorentzian(0.2, 5), qif.Lorentzian(0.2, 1 if kind == "unequal" else 5)]
    biases = [-1.0, 0.1 * 3, 1.0, -0.3]
    found = qif.bias_sweep(level, [qif.Lead(x, beta=2, mu=0.2) for x in bands], biases)
    for k in (0, 3):
        leads = [qif.Lead(x, beta=2, mu=0.2 + s * biases[k]) for x, s in zip(bands, (0.5, -0.5))]
        state = qif.steady_state(level, leads, tol=1e-4)
        assert abs(found.current[k] - state.current(0)) < found.current_error[k] + 2e-5
    assert (found.current[1] == -found.current[3]) == (kind == "equal")


def test_a_bias_on_one_of_three_leads_meets_landauer():
    leads = [qif.Lead(qif.Lorentzian(0.2, 5), beta=2)] * 3
    found = qif.bias_sweep(qif.ResonantLevel(0.3), leads, [0.8], bias=(1, 0, 0))
    transmitted = free.transmission(0.3, *(free.lorentzian_delta(g, 5) for g in (0.2, 0.4)))
    assert abs(found.current - free.landauer(transmitted, (2, 0.8), (2, 0))) < found.current_error


@pytest.mark.slow
def test_a_superconductor_may_stay_behind_while_the_bias_passes_zero():
    band = qif.Lorentzian(0.5, 5)
    leads = [qif.Lead(band, beta=2), qif.Lead(qif.Superconductor(band, gap=2), beta=2)]
    found = qif.bias_sweep(DOT, leads, [-0.2, 0, 0.2], bias=(1, 0), tol=0.05)
    slope = (found.current[2] - found.current[0]) / 0.4
    assert abs(found.conductance[1] - slope) < found.conductance_error[1] + 0.05 * slope


def test_a_stability_diagram_meets_landauer_down_to_its_tails(tmp_path):
    gates, biases = np.array([4.0, 0.0, -1.0]), np.array([1.0, 0.0])
    leads, delta = [qif.Lead(qif.Lorentzian(0.1, 20), beta=10)] * 2, free.lorentzian_delta(0.1, 20)

    def currents(biases):
        odds = [free.transmission(gate, delta, delta) for gate in gates]
        return np.array(
            [[free.landauer(x, (10, v / 2), (10, -v / 2)) for v in biases] for x in odds]
        )

    with ThreadPoolExecutor(2) as pool:
        found = qif.stability_diagram(qif.ResonantLevel, leads, gates, biases, executor=pool)
    qif.save(found, tmp_path / "map.npz")
    found = qif.load(tmp_path / "map.npz")
    slopes = 100 * (currents(biases + 5e-3) - currents(biases - 5e-3))
    for name, truth in (("current", currents(biases)), ("conductance", slopes)):
        values, errors = getattr(found, name), getattr(found, f"{name}_error")
        assert (abs(values - truth) <= errors).all()
        assert (errors <= np.maximum(0.05 * abs(values), 1e-4 * abs(values).max())).all()
    assert found.to_xarray().conductance.dims == ("gate", "bias")
    assert found.plot(log=True).collections[0].get_array().min() > 0
    assert found.plot("current").get_xlabel() == "gate"


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"impurity": DOT}, "a function of the gate"),
        ({"impurity": float}, "impurity"),
        ({"gates": [[1, 2]]}, "gates must be a list"),
        ({"biases": [np.nan]}, "biases"),
        ({"bias": (0, 0)}, "bias must list"),
        ({"rtol": 0}, "rtol"),
    ],
)
def test_a_bad_stability_diagram_is_named(changed, message):
    given = {"impurity": qif.ResonantLevel, "leads": [h.WARM] * 2, "gates": [0], "biases": [1]}
    with pytest.raises((TypeError, ValueError), match=message):
        qif.stability_diagram(**given | changed)


def test_a_pixel_that_is_refused_loses_no_other():
    def level(gate):
        return qif.ResonantLevel(np.sin if gate else 0.0)

    with pytest.warns(UserWarning, match="1 points failed.*the gate 1.*no steady state"):
        found = qif.stability_diagram(level, [h.WARM] * 2, [0, 1], [1], rtol=0.1)
    assert np.isnan(found.current).tolist() == [[False], [True]]
