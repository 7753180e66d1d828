"""Shared leads, tilted magnets and superconductors on discrete levels, against diagonalisation."""

from functools import cache

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics.exact_modes import ExactModes, Magnet, Paired, Shared

HAMILTONIAN = h.anderson(U=3, eps=-1) + 0.3 * h.N_UP
DOT, RHO = h.dot_of(HAMILTONIAN), h.random_state(np.random.default_rng(1))
NORMAL = [[1, 0], [0, 1]]
DEVICES = {
    "one channel": [Shared(0.4, 0.6, [[1, 0.5j]])],
    "oblique channels": [Shared(0.4, 0.5j, [[1, 0.6j], [0.3 - 0.2j, 1]])],
    "flux": [Shared(0.4, 0.5, [[1, 1j]]), Shared(-0.6, 0.4, [[1, np.exp(-1j)]], mu=-0.5)],
    "driven channel": [
        Shared(0.4, 0.6, [[1, 0.5j]], coupling=lambda t: np.exp(1j * t) * (1 - t / 4), shift=0.3)
    ],
    "magnet": [Magnet([-0.3, 0.5], [0.7, 0.3], (1, 2, -1))],
    "magnet and normal": [Magnet([-0.3, 0.5], [0.7, 0.3], (1, 2, -1)), Shared(0.2, 0.4, NORMAL)],
    "two magnets": [
        Magnet([-0.3, 0.5], [0.7, 0.3], (0, 0, 1)),
        Magnet([0.1, -0.4], [0.5, 0.2j], (1, 1, 0.5), mu=-0.6),
    ],
    "superconductor": [Paired([-0.6, 0.6], 0.4, 0.8, 0.7, coupling=0.9j)],
    "normal and superconductor": [Shared(0.3, 0.5, NORMAL), Paired([0.0], 0.6, 0.8, -0.4)],
    "biased junction": [
        Paired([0.0], 0.6, 0.8, 0.5, shift=0.4),
        Paired(
            [0.0], 0.5, 1.1, -0.6, shift=-0.3, coupling=lambda t: np.exp(0.7j * t) * (1 - t / 4)
        ),
    ],
    "magnet and superconductor": [
        Magnet([-0.3, 0.5], [0.7, 0.3], (1, 1, 0)),
        Paired([0.0], 0.6, 0.8, 1.0),
    ],
}
RUN = {"initial": RHO, "t_max": 1.2, "dt": 0.02, "max_bond": 16}


def leads_of(name):
    return [bath.lead for bath in DEVICES[name]]


@cache
def exact(name):
    model = ExactModes(HAMILTONIAN, DEVICES[name], RHO)
    early, late = model.unitary(0.4, 4), model.unitary(1.2, 12)
    rho = late @ model.rho @ late.conj().T
    currents = [[model.current(k, f, rho, 1.2) for f in (0, 1)] for k in range(len(DEVICES[name]))]

    def product(first, second):
        a, b = (u.conj().T @ model.embed(x) @ u for x, u in ((first, late), (second, early)))
        return np.trace(a @ b @ model.rho)

    return model.reduced(rho), currents, model.heat(0, rho, 1.2), product


def currents_of(result, leads):
    return [[result.current(k, name)[-1] for name in DOT.flavours] for k in range(len(leads))]


@pytest.mark.slow
@pytest.mark.parametrize("name", DEVICES)
def test_rho_currents_and_correlators(name):
    (rho, currents, heat, product), leads = exact(name), leads_of(name)
    result = qif.evolve(DOT, leads, **RUN)
    assert gap(result.rho[-1], rho) < 3e-4
    assert gap(currents_of(result, leads), currents) < 6e-4
    if not DEVICES[name][0].shift:
        assert result.heat_current(0)[-1] == pytest.approx(heat, abs=6e-4)
    for first, second in ((h.UP, h.DOWN.T), (h.UP, h.DOWN)):
        found = qif.correlator(DOT, leads, [(first, 1.2), (second, 0.4)], **RUN)
        assert found == pytest.approx(product(first, second), abs=3e-4)
    grid = qif.two_time(DOT, leads, h.UP, h.UP.T + h.DOWN, times=[0.4, 1.2], **RUN)
    assert grid.values[1, 0] == pytest.approx(product(h.UP, h.UP.T + h.DOWN), abs=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flux", "two magnets", "superconductor", "biased junction"])
def test_a_tolerance_removes_the_error_of_the_step(name):
    (rho, currents, *_), leads = exact(name), leads_of(name)
    result = qif.evolve(DOT, leads, initial=RHO, times=[1.2], tol=1e-4)
    assert gap(result.rho[-1], rho) < 2 * result.error + 1e-6 < 3e-4
    assert gap(currents_of(result, leads), currents) < 2 * result.error + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["oblique channels", "two magnets", "normal and superconductor", "biased junction"]
)
def test_networks_functionals_files_and_continuations_agree(name, tmp_path):
    leads, run = leads_of(name), RUN | {"t_max": 0.6, "dt": 0.1}
    whole = qif.evolve(DOT, leads, **run)
    operators = [(h.UP, 0.5), (h.UP.T + h.DOWN, 0.2)]
    expected = qif.correlator(DOT, leads, operators, **run)
    tn = qif.network(DOT, leads, operators=operators, **run)
    assert tn.contract() == pytest.approx(expected, abs=1e-8)
    assert qif.contract(tn) == pytest.approx(expected, abs=1e-8)
    assert qif.draw(tn) is not None

    built = []
    for k, lead in enumerate(leads):
        qif.save(qif.influence_functional(lead, 0.1, 6, max_bond=16), tmp_path / f"{k}")
        built.append(qif.load(tmp_path / f"{k}"))
    again = qif.evolve(DOT, built, initial=RHO)
    assert gap(again.rho, whole.rho) < 1e-6
    assert gap(again.current(0), whole.current(0)) < 1e-6

    if name != "biased junction":  # whose coupling would start anew with the clock
        qif.save(qif.evolve(DOT, leads, **run | {"t_max": 0.3, "horizon": 0.6}), tmp_path / "start")
        later = qif.evolve(DOT, leads, initial=qif.load(tmp_path / "start"), t_max=0.3, dt=0.1)
        assert gap(later.rho, whole.rho[3:]) < 1e-6
        assert gap(later.current(0), whole.current(0)[3:]) < 1e-6


def test_a_running_phase_carries_over_into_a_continuation():
    leads = [Paired([0.0], 0.6, 0.8, 0.5, shift=0.4).lead, Paired([0.0], 0.5, 1.1, 0.0).lead]
    whole, first = (qif.evolve(DOT, leads, **RUN | {"t_max": t, "dt": 0.1}) for t in (0.8, 0.3))
    later = qif.evolve(DOT, leads, initial=first, t_max=0.5, dt=0.1)
    assert gap(later.rho, whole.rho[3:]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"merge": False}, {"max_state_bond": 64}, {"method": "fishman-white", "dt": 0.04}]
)
@pytest.mark.parametrize("name", ["magnet and normal", "normal and superconductor"])
def test_other_routes(name, options):
    result = qif.evolve(DOT, leads_of(name), **RUN | options)
    assert gap(result.rho[-1], exact(name)[0]) < 1e-3


@pytest.mark.slow
def test_a_neutral_lead_is_merged_with_a_superconductor():
    class Neutral(Paired):
        def __init__(self):
            super().__init__([-0.5, 0.5], 0.4j, 0.0, 0.0)
            self.lead = qif.Lead(qif.Levels([-0.5, 0.5], [0.4j, 0.4j]), beta=2.0)

    DEVICES["neutral"] = [Neutral(), Paired([0.0], 0.6, 0.8, -0.4)]
    (rho, currents, *_), leads = exact("neutral"), leads_of("neutral")
    del DEVICES["neutral"]
    result = qif.evolve(DOT, leads, **RUN | {"max_bond": 64})
    assert qif.network(DOT, leads, **RUN | {"t_max": 0.02}).select("IF").num_tensors == 2
    assert gap(result.rho[-1], rho) < 3e-4
    assert gap(currents_of(result, leads), currents) < 6e-4


BAND = qif.FlatBand(1, 5)
BCS = qif.Superconductor(BAND, gap=1.0)


@pytest.mark.parametrize(
    "call, cure",
    [
        (lambda: qif.Lead(BCS, beta=1, mu=0.2), "shift="),
        (lambda: qif.Superconductor(qif.Lorentzian(1, 2, 0.5), gap=1), "symmetric"),
        (lambda: qif.Superconductor(qif.Levels([-1, 1], [1, 2]), gap=1), "symmetric"),
        (lambda: qif.Superconductor(BAND, gap=-1), "gap"),
        (lambda: qif.Ferromagnet(BAND, BAND, axis=(0, 0, 0)), "axis"),
        (lambda: qif.Ferromagnet(BAND, 1.0), "minority_band"),
        (lambda: qif.Lead(BCS, beta=1, flavours=["up"]), "pair"),
        (lambda: qif.Lead(BCS, beta=1, couples_to=[{"up": 1}]), "plain band"),
        (lambda: qif.Lead(BAND, beta=1, couples_to=[{"up": 1}], flavours=["up"]), "only one"),
        (lambda: qif.Lead(BAND, beta=1, couples_to=["up"]), "list of channels"),
        (lambda: qif.Lead(BAND, beta=1, couples_to=[{"up": 0}]), "not all zero"),
        (
            lambda: qif.evolve(DOT, [qif.Lead(BAND, beta=1, couples_to=[{"a": 1}])], **RUN),
            "flavours",
        ),
        (lambda: qif.influence_functional(leads_of("two magnets"), 0.1, 3), "different modes"),
        (lambda: qif.evolve(DOT, leads_of("superconductor"), **RUN).cumulants(), "superconductor"),
        (lambda: qif.steady_state(DOT, [qif.Lead(BCS, beta=1)]), "Andreev level"),
        (
            lambda: qif.steady_state(DOT, [qif.Lead(BCS, beta=1, shift=v) for v in (0, 1)]),
            "biased junction",
        ),
        (
            lambda: qif.steady_state(
                qif.AndersonImpurity(1), [qif.Lead(BAND, beta=1, couples_to=[{"up": 1, "down": 1}])]
            ),
            "dark",
        ),
        (
            lambda: qif.evolve(
                DOT,
                [Magnet([-0.3, 0.5], [0.7, 0.3], (1, 0, 0)).lead],
                initial=qif.evolve(DOT, leads_of("magnet"), **RUN),
                t_max=1,
                dt=0.1,
            ),
            "other modes",
        ),
    ],
)
def test_what_cannot_be_offered_is_refused_by_name(call, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        call()
