"""The white noise of the contributing guide, against the jump that acts alike."""

import importlib.util
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests.helpers import gap

GUIDE = Path(__file__).parents[2] / "docs" / "contributing.md"
SOURCE = re.findall(r"```python\n(.*?)```", GUIDE.read_text(encoding="utf-8"), re.DOTALL)[0]
DOT = qif.AndersonImpurity(U=2.0, eps=-0.4, field=1.0)
OPERATORS = {"spin": DOT.sx(), "charge": DOT.n()}


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    (path := tmp_path_factory.mktemp("bath") / "white_noise.py").write_text(SOURCE)
    spec = importlib.util.spec_from_file_location("white_noise", path)
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    yield lambda operator: module.WhiteNoise(operator=operator, strength=0.64)
    del sys.modules[spec.name]


def test_it_is_one_short_file():
    assert "class WhiteNoise" in SOURCE and len(SOURCE.splitlines()) <= 60


def test_alone_it_dephases_at_the_known_rate(noise):
    plus = np.array([0, 1, 1, 0]) / np.sqrt(2)
    result = qif.evolve(DOT, [noise(DOT.sz())], initial=plus, t_max=2.0)
    assert gap(result.rho[:, 1, 2], np.exp((1j - 0.32) * result.times) / 2) < 1e-12


@pytest.mark.parametrize("name", OPERATORS)
def test_in_evolve_it_meets_the_jump(noise, name):
    options = {"initial": "up", "times": [0.5, 1.0], "tol": 3e-4}
    ours = qif.evolve(DOT, [noise(OPERATORS[name]), h.WARM], **options)
    theirs = qif.evolve(DOT.with_jumps([0.8 * OPERATORS[name]]), [h.WARM], **options)
    assert gap(ours.rho, theirs.rho) < ours.error + theirs.error < 6e-4
    assert gap(ours.current(1), theirs.current(0)) < ours.error + theirs.error
    assert gap(ours.rho, qif.evolve(DOT, [h.WARM], **options).rho) > 2e-3


def test_in_a_correlator_it_meets_the_jump(noise):
    product = [(DOT.d("up"), 1.0), (DOT.ddag("up"), 0.25)]
    ours = qif.correlator(DOT, [h.WARM, noise(DOT.sx())], product, initial="down")
    theirs = qif.correlator(DOT.with_jumps([0.8 * DOT.sx()]), [h.WARM], product, initial="down")
    assert abs(ours - theirs) < ours.error + theirs.error < 2e-3


def test_in_a_network_it_meets_the_jump_to_the_order_of_the_step(noise):
    product, leads = [(DOT.d("up"), 0.5), (DOT.ddag("up"), 0.25)], [h.WARM, noise(DOT.sx())]
    options = {"initial": "down", "t_max": 0.5, "dt": 0.025, "max_bond": 8}
    tn = qif.network(DOT, leads, operators=product, **options)
    assert tn.contract() == pytest.approx(qif.correlator(DOT, leads, product, **options), abs=1e-11)
    assert qif.contract(tn) == pytest.approx(tn.contract(), abs=1e-11)
    jumping = qif.network(DOT.with_jumps([0.8 * DOT.sx()]), [h.WARM], operators=product, **options)
    assert tn.contract() == pytest.approx(jumping.contract(), abs=0.025**2)


def test_a_run_on_it_can_be_continued(noise):
    leads, options = [h.WARM, noise(DOT.sx())], {"dt": 0.1, "max_bond": 16, "horizon": 1.0}
    first, whole = (qif.evolve(DOT, leads, initial="up", t_max=t, **options) for t in (0.4, 1.0))
    later = qif.evolve(DOT, leads, initial=first, t_max=0.6, dt=0.1)
    assert gap(later.rho[-1], whole.rho[-1]) < 1e-11


def test_what_it_has_not_implemented_is_refused_by_name(noise):
    with pytest.raises(ValueError, match="WhiteNoise.*no generator"):
        qif.steady_state(DOT, [h.WARM, noise(DOT.sx())])
