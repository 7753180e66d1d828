"""Interferometers, spin valves and superconducting dots on continuous bands."""

import numpy as np
import pytest
from scipy.integrate import quad_vec

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap
from tests.physics import free
from tests.physics.exact_modes import PAULI

pytestmark = pytest.mark.filterwarnings("ignore:.*band has a gap")

BAND, DELTA = qif.Lorentzian(1, 5), free.lorentzian_delta(1, 5)
SIDES = (1.0, 0.6), (1.0, -0.6)
DOT, Z = qif.AndersonImpurity(U=2, eps=-0.6), np.array([-0.7, 0.2, 1.4, 0.3 + 0.5j])


def green(z, levels, couplings):
    return np.linalg.inv(z * np.eye(len(levels)) - levels - DELTA(z) * sum(couplings))


def landauer(levels, left, right):
    def transmitted(w):
        g = green(w, levels, (left, right))
        return 4 * DELTA(w).imag ** 2 * np.trace(left @ g @ right @ g.conj().T).real

    return free.landauer(transmitted, *SIDES)


def ring(flux, eps_b):
    """The two channels and their leads, and the levels."""
    rows = [np.array([1, np.exp(0.5j * s * flux)]) / np.sqrt(2) for s in (1, -1)]
    leads = [
        qif.Lead(BAND, beta=beta, mu=mu, couples_to=[dict(zip("ab", row))])
        for row, (beta, mu) in zip(rows, SIDES)
    ]
    dot = qif.DoubleDot(hopping=0, eps_a=0.8, eps_b=eps_b, spin=False)
    return dot, leads, np.diag([0.8, eps_b]), [np.outer(x.conj(), x) for x in rows]


@pytest.mark.slow
@pytest.mark.parametrize("flux, eps_b", [(0.3, -0.8), (1.5 + 2 * np.pi, -0.2)])
def test_the_ring_meets_landauer(flux, eps_b):
    dot, leads, levels, couplings = ring(flux, eps_b)
    state = qif.steady_state(dot, leads, max_bond=16)
    assert state.current(0) == pytest.approx(landauer(levels, *couplings), rel=1e-2)
    expected = np.array([green(z, levels, couplings) for z in Z])
    assert gap(state.green(Z, "a", other="b"), expected[:, 0, 1]) < 1e-3
    assert state.green(Z[-1].conj(), "a", other="b") == pytest.approx(
        expected[-1, 1, 0].conj(), abs=1e-3
    )


def valve(first, second):
    magnets = [
        qif.Ferromagnet(qif.Lorentzian(1.6, 5), qif.Lorentzian(0.4, 5), axis=x)
        for x in (first, second)
    ]
    return [qif.Lead(band, beta=beta, mu=mu) for band, (beta, mu) in zip(magnets, SIDES)]


@pytest.mark.slow
@pytest.mark.parametrize("axes", [((1, 0, 0), (-1, 0, 0)), ((0, 0, 1), (0.6, 0.8, 0))])
def test_the_spin_valve_meets_landauer(axes):
    left, right = (np.eye(2) + 0.6 * np.tensordot(axis, PAULI, 1) for axis in axes)
    state = qif.steady_state(
        qif.AndersonImpurity(U=0, eps=0.3), valve(*axes), max_bond=40 if axes[0][0] else 12
    )
    assert state.current(0) == pytest.approx(landauer(0.3 * np.eye(2), left, right), rel=5e-3)


@pytest.mark.slow
def test_a_common_rotation_of_all_axes_changes_nothing():
    run = {"initial": "empty", "t_max": 2, "dt": 0.2, "max_bond": 12}
    ours = qif.evolve(DOT, valve((0, 0, 1), (1, 0, 1)), **run)
    turned = qif.evolve(DOT, valve((1, 0, 0), (1, 1, 0)), **run)
    assert gap(ours.current(0), turned.current(0)) < 1e-8
    assert gap(ours.expect(DOT.sz()), turned.expect(DOT.sx())) < 1e-8
    assert abs(ours.expect(DOT.sy())).max() > 1e-3  # U lets the spin precess out of the plane


@pytest.mark.slow
def test_parallel_magnets_have_the_same_spectra_and_transport_along_any_axis():
    along_z, along_x = (
        qif.steady_state(DOT, valve(x, x), max_bond=64) for x in ((0, 0, 1), (1, 0, 0))
    )
    up, down = (along_z.green(Z, name) for name in DOT.flavours)
    assert gap(along_x.green(Z, "up"), (up + down) / 2) < 1e-3
    assert gap(along_x.green(Z, "up", other="down"), (up - down) / 2) < 1e-3
    assert (
        gap(along_x.lesser(0.3, "up"), sum(along_z.lesser(0.3, x) for x in DOT.flavours) / 2) < 2e-3
    )
    assert along_x.conductance() == pytest.approx(along_z.conductance(), rel=5e-3)
    assert along_x.noise(max_bond=48) == pytest.approx(along_z.noise(max_bond=48), rel=1e-6)


def bcs(z, gap_, phase=0.0, dynes=0.0):
    """The hybridisation on (d_up, d_down^+)."""
    z = z + 1j * (dynes + 1e-12)
    xi = np.sqrt(z - gap_) * np.sqrt(z + gap_)
    pairing = gap_ * np.exp(1j * phase)
    return DELTA(xi) / xi * np.array([[z, pairing], [np.conj(pairing), z]])


def andreev_current(eps, gap_, beta, mu):
    """Out of the normal lead, by Meir and Wingreen's formula in Nambu space."""

    def density(w):
        paired, gamma = bcs(w, gap_), -2 * DELTA(w).imag
        g = np.linalg.inv(w * np.eye(2) - np.diag([eps, -eps]) - DELTA(w) * np.eye(2) - paired)
        fillings = free.fermi(w, beta, np.array([mu, -mu]))
        fed = gamma * np.diag(fillings) + 1j * (paired - paired.conj().T) * free.fermi(w, beta, 0)
        return gamma * (-2 * fillings[0] * g[0, 0].imag - (g @ fed @ g.conj().T)[0, 0].real) / np.pi

    return quad_vec(density, -40, 40, points=[-gap_, 0, gap_], epsabs=1e-7)[0]


@pytest.mark.slow
def test_the_andreev_current_meets_free_fermions_wherever_the_condensate_lies():
    voltage = 0.5
    paired = qif.Lead(qif.Superconductor(BAND, gap=1.0), beta=2, shift=voltage)
    leads = [qif.Lead(BAND, beta=2, mu=0.6, shift=voltage), paired]
    state = qif.steady_state(
        qif.AndersonImpurity(U=0, eps=0.2 + voltage), leads, max_bond=64, dt=0.15
    )
    expected = andreev_current(0.2, 1.0, 2, 0.6)
    assert [state.current(0), -state.current(1)] == pytest.approx([expected] * 2, rel=2e-2)


@pytest.mark.slow
def test_normal_and_anomalous_spectra_meet_free_fermions():
    paired = qif.Superconductor(BAND, gap=1.0, phase=0.4, dynes=0.05)
    leads = [qif.Lead(BAND, beta=2), qif.Lead(paired, beta=2)]
    state = qif.steady_state(qif.AndersonImpurity(U=0, eps=0.2), leads, max_bond=96)
    assert state.settings["dt"] is None
    expected = np.linalg.inv(
        [(z - DELTA(z)) * np.eye(2) - np.diag([0.2, -0.2]) - bcs(z, 1.0, 0.4, 0.05) for z in Z]
    )
    assert gap(state.green(Z), expected[:, 0, 0]) < 1e-4
    assert gap(state.anomalous_green(Z, "up", "down"), expected[:, 0, 1]) < 1e-4
    thermal = -2j * free.fermi(Z[:3].real, 2, 0) * expected[:3, 0, 0].imag
    assert gap(state.lesser(Z[:3].real), thermal) < 3e-2


def junction(*phases, gap_=1.0):
    return [qif.Lead(qif.Superconductor(BAND, gap=gap_, phase=x), beta=2) for x in phases]


def test_a_common_phase_turns_only_the_pair_amplitude():
    run = {"initial": "empty", "t_max": 1.0, "dt": 0.1, "max_bond": 16}
    ours, turned = (qif.evolve(DOT, junction(x + 0.6, x - 0.6), **run) for x in (0.0, 0.9))
    assert gap(ours.populations, turned.populations) < 1e-8
    assert (
        gap(ours.current(0), turned.current(0))
        < 1e-8
        < abs(ours.current(0) - ours.current(1)).max()
    )
    assert gap(ours.expect(h.DOWN @ h.UP) * np.exp(0.9j), turned.expect(h.DOWN @ h.UP)) < 1e-8


@pytest.mark.parametrize("gap_", [0.0, 1e-4])
def test_no_gap_is_the_normal_lead(gap_):
    run = {"initial": "up", "t_max": 2, "dt": 0.05, "max_bond": 128}
    normal = qif.evolve(DOT, [qif.Lead(BAND, beta=2)], **run)
    found = qif.evolve(DOT, junction(0.3, gap_=gap_), **run)
    assert gap(found.rho, normal.rho) < 2e-4
    assert gap(found.current(0), normal.current(0)) < 5e-4


@pytest.mark.slow
def test_a_large_gap_tends_to_pairing_on_the_dot():
    errors = []
    for size in (20, 80):
        lead = qif.Lead(
            qif.Superconductor(qif.Lorentzian(1, 1e3 * size), gap=size, phase=0.5), beta=2
        )
        result = qif.evolve(DOT, [lead], initial="empty", t_max=2, dt=0.05, max_bond=256)
        pairing = -0.5 * np.exp(0.5j) * h.UP.T @ h.DOWN.T
        u = h.propagator(np.asarray(DOT.hamiltonian()) + pairing + pairing.conj().T, 2.0)
        errors.append(gap(result.rho[-1], np.outer(u[:, 0], u[:, 0].conj())))
    assert errors[1] < errors[0] / 2.5 < 0.03
