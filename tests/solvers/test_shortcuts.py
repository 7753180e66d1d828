"""What saves time must not change the result."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import quimb_if as qif
from quimb_if.accuracy.numerics import Numerics
from quimb_if.accuracy.solution import Output
from quimb_if.baths.modes.blend import Blend
from quimb_if.solvers.outputs import counting
from quimb_if.solvers.stationary import halves
from quimb_if.solvers.stationary.krylov import gmres_cycle
from tests import helpers as h
from tests.helpers import gap
from tests.physics import free

DOT = qif.AndersonImpurity(3.0, eps=-1.0)


@pytest.mark.parametrize("seed", range(4))
def test_a_real_stretch_meets_the_symmetric_arrays(seed):
    rng = np.random.default_rng(seed)
    a, b, c = rng.uniform(0.3, 1.5, 3)
    dot = qif.AndersonImpurity(3 * a, eps=lambda t: 2 + np.cos(b * t), field=c)
    dot = dot.with_jumps([a * h.UP, c * h.UP.T @ h.DOWN][: seed % 3])
    drive = {"coupling": lambda t: 1 + 0.5j * np.sin(c * t), "shift": np.sin} if seed % 2 else {}
    leads = [qif.Lead(qif.Lorentzian(a, 4, 2), beta=2, mu=2.5, **drive), h.WARM]
    options = {"initial": np.diag(rng.dirichlet(np.ones(4))), "t_max": 2, "dt": 0.1, "max_bond": 24}
    whole, cut = (qif.evolve(dot, leads, **options, state_cutoff=x) for x in (None, 1e-13))
    assert gap(whole.rho, cut.rho) < 1e-10 and gap(whole._currents, cut._currents) < 1e-9


@pytest.mark.parametrize(("dimensions", "scatter"), [(2, 0), (12, 0), (12, 1)])
def test_a_blend_is_exact_or_gives_way(dimensions, scatter):
    rng, calls = np.random.default_rng(0), []
    points = 0.2 * np.cos(np.outer(np.linspace(0, 9, 300), rng.uniform(1, 3, dimensions)))
    points += 0.1 * scatter * rng.normal(size=points.shape)
    slopes = rng.normal(size=(dimensions, 5, 5))

    def exact(step):
        calls.append(step)
        return np.exp(np.tensordot(points[step], slopes, 1) / 2)

    blend = Blend(points)
    found = [blend.at(step, "key", exact, float) for step in range(300)]
    assert (len(calls) < 100) != scatter
    assert gap(found, list(map(exact, range(300)))) < 1e-10


def test_a_borrowed_correction_is_honest_and_a_continuation_gets_the_fine_run(tmp_path):
    dot, times = qif.AndersonImpurity(8), h.reference("cold_quench")
    result = qif.evolve(dot, [h.COLD], initial="up", times=times[:, 0])
    assert result._numerics.step_bond
    assert gap(result.populations, times[:, 1:]) < result.error
    qif.save(result, tmp_path / "result.npz")
    dt, bond, horizon = (result.settings[name] for name in ("dt", "max_bond", "horizon"))
    plain = qif.evolve(dot, [h.COLD], initial="up", t_max=5, dt=dt, max_bond=bond, horizon=horizon)
    for start in (result, qif.load(tmp_path / "result.npz")):
        with pytest.warns(qif.ConvergenceWarning, match="memory was fitted"):
            assert (
                gap(qif.evolve(dot, [h.COLD], initial=start, t_max=dt, dt=dt).rho[0], plain.rho[-1])
                < 1e-5
            )


def junction(shift=0.0, coupling=1.0):
    left, right = (
        qif.Superconductor(qif.Levels([0.0], [t]), gap=1, phase=x)
        for t, x in ((0.5, 0.9), (0.3, -2))
    )
    return [qif.Lead(left, beta=2, coupling=0.9j * coupling), qif.Lead(right, beta=2, shift=shift)]


@pytest.mark.parametrize("later", [{}, {"shift": 0.7}, {"coupling": 0.5}], ids=str)
def test_a_merged_junction_has_its_supercurrent_and_can_be_biased(later):
    options, found = {"t_max": 0.6, "dt": 0.01, "max_bond": 16}, []
    for merge in (None, False):
        first = qif.evolve(DOT, junction(), initial="empty", merge=merge, **options)
        found.append(qif.evolve(DOT, junction(**later), initial=first, **options))
        assert len(first._end.attachments) == (2 if merge is None else 4)
    assert gap(found[0].rho, found[1].rho) < 2e-5 and gap(*(x._currents for x in found)) < 1e-4


def test_a_junction_that_merges_is_solved_directly():
    order = (qif.Superconductor(h.WARM.band, gap=0.5, phase=x, dynes=1.0) for x in (0, 1))
    leads = [qif.Lead(x, beta=1) for x in order]
    with pytest.raises(ValueError, match="leave out dt"):
        qif.steady_state(DOT, leads, max_bond=8, dt=0.1)
    evolved = qif.evolve(DOT, leads, initial="empty", times=[12], dt=0.1, max_bond=8, merge=False)
    solved = qif.steady_state(DOT, leads, max_bond=32)
    assert solved.settings["dt"] is None and gap(evolved.rho[0], solved.rho) < 1e-2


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
        ([h.WARM], [1], "two Lead objects"),
        ([h.WARM] * 2, [], "biases must be a list"),
        (junction(), [1], "a superconductor"),
        ([h.WARM, qif.Lead(h.WARM.band, beta=1, shift=np.sin)], [1], "no steady state"),
    ],
)
def test_a_bad_bias_sweep_is_named(leads, biases, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qif.bias_sweep(DOT, leads, biases)


@pytest.mark.parametrize("field", [0.0, 0.5])
def test_one_half_after_the_other_saves_iterations_and_changes_nothing(field, monkeypatch):
    state = qif.steady_state(qif.AndersonImpurity(4, field=field), h.BIASED, max_bond=32)
    ((system, x),) = (each.model.solution for each in state._study.solutions.values())
    host, source = system.host, system.host.apply(x)
    both, counts, size = host.without_tunnelling(0.0), Counter(), np.linalg.norm(source)

    def at_once(vector):
        rough = host.symmetrised(both(vector))
        return rough, host.apply(rough)

    def cycle(name, step, unit, *options):
        def counted(vector):
            counts[name] += 1
            return step(vector)

        return gmres_cycle(counted, unit, *options)

    monkeypatch.setattr(halves, "gmres_cycle", partial(cycle, "in turn"))
    assert gap(system.solve(source, 0.0, 1e-9 * size)[0], x) < 1e-7
    assert gap(size * cycle("at once", at_once, source / size, 1e-9), x) < 1e-7
    assert counts["in turn"] < 0.65 * counts["at once"]


def test_cumulants_keep_their_digits_after_a_run_in_single_precision():
    """The cumulants of so weak a lead are in proportion to its coupling."""

    def per_coupling(gamma):
        leads = [h.WARM, qif.Lead(qif.Lorentzian(gamma, 5), beta=2, mu=1)]
        first = qif.evolve(DOT, leads, initial="up", times=[1.0], tol=1e-2)
        study = qif.evolve(DOT, leads, initial=first, times=[1.0], tol=1e-2)._study
        run = study.solution(Numerics(bond=128, tol=1e-2, counted=True))
        assert run.rounding  # that of single precision
        found = counting.cumulants(lambda x: run.sweep(run.timeline(x)), study.problem, 1)
        return found[-1, :2] / gamma

    assert per_coupling(1e-6) == pytest.approx(per_coupling(1e-3), rel=1e-2)


def test_a_small_run_holds_one_thread_and_gives_the_others_back():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    state, seen = qif.steady_state(DOT, [h.WARM], max_bond=8), []
    with threadpool_limits(2, "blas"):
        before = threads()
        state._found(Output("", lambda _: seen.append(threads())), None)
        assert (seen, threads()) == ([{1}], before)
