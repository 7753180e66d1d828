"""What saves time must not change the result."""

from collections import Counter
from functools import partial

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import quimb_if as qif
from quimb_if.accuracy.numerics import Numerics
from quimb_if.accuracy.solution import Output
from quimb_if.baths.modes.blend import Blend
from quimb_if.solvers.outputs import counting
from quimb_if.solvers.stationary.krylov import gmres_cycle
from tests import helpers as h
from tests.helpers import gap

DOT = qif.AndersonImpurity(3.0, eps=-1.0)


@pytest.mark.slow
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


@pytest.mark.slow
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

    monkeypatch.setattr(f"{type(system).__module__}.gmres_cycle", partial(cycle, "in turn"))
    assert gap(system.solve(source, 0.0, 1e-9 * size)[0], x) < 1e-7
    assert gap(size * cycle("at once", at_once, source / size, 1e-9), x) < 1e-7
    assert counts["in turn"] < 0.65 * counts["at once"]


@pytest.mark.slow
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
