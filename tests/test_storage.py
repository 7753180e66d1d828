import json
import os

import numpy as np
import pytest

import quimb_if as qif
from tests import helpers as h
from tests import released_examples as released
from tests.helpers import gap
from tests.physics.exact import Bath, Exact
from tests.stored_examples import DOT, LEADS, examples, inputs, numbers

MPS = qif.influence_functional(h.WARM, 0.1, 4, max_bond=8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A Matsubara band stands here")
def test_everything_comes_back(tmp_path):
    for name, thing in examples().items():
        qif.save(thing, tmp_path / name)
        loaded = qif.load(tmp_path / name)
        assert type(loaded) is type(thing)
        assert gap(numbers(loaded), numbers(thing)) < 1e-12, name
        for attribute in ("settings", "description", "method", "circuit_depth", "error"):
            assert getattr(loaded, attribute, None) == getattr(thing, attribute, None)


@pytest.mark.filterwarnings("ignore:A Matsubara band stands here")
@pytest.mark.parametrize(
    "path", sorted(h.DATA.glob("format*/*.npz")), ids=lambda p: f"{p.parent.name}/{p.stem}"
)
def test_files_of_every_released_format_open_whole(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    version = int(path.parent.name[-1])
    differences = abs(numbers(qif.load(path), version) - expected)
    if path.stem.endswith("equilibrium"):
        # G and the free energy are not stored. Today's solver finds them again, to a tol of 0.05.
        assert differences[-6:].max() < 1e-6
        differences[-6:] = 0
    assert differences.max() < 1e-8


@pytest.mark.parametrize("name", inputs())
def test_impurities_leads_and_bands_come_back(name, tmp_path):
    qif.save(given := inputs()[name], tmp_path / "model.npz")
    loaded = qif.load(tmp_path / "model.npz")
    assert list(map(repr, loaded)) == list(map(repr, given))
    assert gap(numbers(loaded), numbers(given)) < 1e-12


def test_a_loaded_lead_continues_a_loaded_result(tmp_path):
    leads = [*LEADS, inputs()["model_holstein"][-1]]
    start = qif.evolve(DOT, leads, initial="up", t_max=0.2, dt=0.1, max_bond=8, horizon=1)
    qif.save({"dot": DOT, "leads": leads, "start": start}, tmp_path / "all.npz")
    ours, loaded = (
        qif.evolve(x["dot"], x["leads"], initial=x["start"], t_max=0.2, dt=0.1)
        for x in ({"dot": DOT, "leads": leads, "start": start}, qif.load(tmp_path / "all.npz"))
    )
    assert gap(ours.rho, loaded.rho) < 1e-12


@pytest.mark.parametrize(
    "thing",
    [
        qif.AndersonImpurity(U=np.cos),
        qif.Impurity(["d"], lambda m, t: t * m.n()),
        qif.Lead(h.WARM.band, beta=1, shift=np.sin),
        DOT.with_jumps([lambda t: t * h.UP]),
    ],
)
def test_a_function_of_time_is_refused_and_leaves_no_file(thing, tmp_path):
    with pytest.raises(TypeError, match="function of t cannot be saved"):
        qif.save(thing, tmp_path / "model.npz")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_an_old_state_on_matsubara_data_gets_the_error_of_its_continuation():
    state = qif.load(h.DATA / "released/0c04083/fitted_steady.npz")
    exact = qif.equilibrium(released.DOT, [released.FITTED]).expect(released.DOT.n())
    value, error = state.expect(released.DOT.n(), tol=0.05, return_error=True)
    assert abs(value - exact) < error < 0.1


RELEASED = sorted(h.DATA.glob("released/*/*.npz"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*band has a gap", "ignore:A Matsubara band stands here")
@pytest.mark.parametrize("path", RELEASED, ids=lambda p: f"{p.parent.name}/{p.stem}")
def test_files_of_every_release_continue_as_they_did_there(path, tmp_path):
    expected, start = json.loads((path.parent / "expected.json").read_text()), qif.load(path)
    found = released.continued(path.stem, start)
    differences = abs(found - expected[path.stem])
    if path.parent.name == "5b2bfa9" and isinstance(start, qif.Result | qif.SteadyState):
        differences[-6] = 0  # it read the current at t = 0 as if no step had been made
    # The two releases cut a state in different places.
    assert differences.max() < (2e-4 if path.stem in ("two_orbitals", "spin_flips") else 1e-8)
    qif.save(start, tmp_path / "again")
    assert gap(released.continued(path.stem, qif.load(tmp_path / "again")), found) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("release", ["5b2bfa9", "78352c4", "0c04083"])
@pytest.mark.parametrize("name", ["selected_twice", "after_steady", "controlled_steady"])
def test_an_old_file_continues_under_a_tolerance_as_a_new_result_does(release, name):
    dot, leads = released.model(name)
    start = qif.load(h.DATA / "released" / release / f"{name}.npz")
    found = qif.evolve(dot, leads, initial=start, times=[0.4], tol=3e-3)
    if name == "selected_twice":
        whole = qif.evolve(dot, leads, initial=np.eye(4) / 4, times=[1.0], channels=released.HALF)
        assert qif.correlator(dot, leads, [], initial=start, dt=0.1) == pytest.approx(1)
    else:
        whole = qif.steady_state(dot, leads)
    assert gap(found.rho, whole.rho) < found.error + whole.error < 4e-3


def test_an_old_driven_result_still_has_outputs_with_errors():
    bath = Bath([0.3], [0.6], beta=1, shift=np.sin)
    exact = Exact(lambda t: h.anderson(2, -np.cos(2 * t)), [bath], np.diag([0, 1.0, 0, 0]))
    old = qif.load(h.DATA / "released" / "78352c4" / "controlled.npz")
    value, error = old.energy_current(tol=1e-4, return_error=True)
    assert (
        abs(value[1] - exact.energy_current(0, exact.state(1, 40), 1)) < error.max() + 1e-5 < 1e-3
    )


@pytest.mark.slow
def test_a_loaded_result_can_be_solved_again_for_a_bias_step(tmp_path):
    start = examples()["result"]
    qif.save(start, tmp_path / "start.npz")
    leads = [qif.Lead(x.band, beta=x.beta, mu=x.mu, shift=v) for x, v in zip(LEADS, (1, -1))]
    ours, loaded = (
        qif.evolve(DOT, leads, initial=x, t_max=0.2, dt=0.1)
        for x in (start, qif.load(tmp_path / "start.npz"))
    )
    assert gap(ours.rho, loaded.rho) < 1e-12


def test_a_shared_site_is_stored_once(tmp_path):
    mps = qif.influence_functional(h.COLD, 0.05, 500, max_bond=64)
    for thing, sites in ((mps, 0.2), (mps.astype("complex64"), 1)):
        qif.save(thing, tmp_path / "lead.npz")
        assert (tmp_path / "lead.npz").stat().st_size < sites * mps[1].data.nbytes


def test_a_failed_write_keeps_the_earlier_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    (tmp_path / "lead.npz").write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        qif.save(MPS, tmp_path / "lead.npz")
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [("lead.npz", b"earlier")]


def test_damage_is_reported_or_harmless(tmp_path):
    path, rng = tmp_path / "lead.npz", np.random.default_rng(0)
    qif.save(MPS, path)
    whole, refused = path.read_bytes(), 0
    flips = [
        whole[:k] + bytes([whole[k] ^ 0x5A]) + whole[k + 1 :]
        for k in rng.integers(len(whole), size=60)
    ]
    for data in [b"", b"omega gamma\n", whole[: len(whole) // 2], *flips]:
        path.write_bytes(data)
        try:
            assert gap(qif.load(path)[1].data, MPS[1].data) == 0
        except ValueError as error:
            assert "damaged" in str(error)
            refused += 1
    assert refused > 40


def test_foreign_pickled_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "other.npz"
    for arrays in ({"x": np.eye(2)}, {"header": np.array([{"a": 1}], object)}):
        np.savez(path, **arrays)
        with pytest.raises(ValueError, match="not written by quimb_if.save"):
            qif.load(path)
    np.savez(path, header=np.frombuffer(b'{"format": "quimb-if", "version": 99}', np.uint8))
    with pytest.raises(ValueError, match="version 99.*upgrade"):
        qif.load(path)
    with pytest.raises(TypeError, match="save\\(obj, path\\)"):
        qif.save(path, MPS)


def test_saving_keeps_the_mode_of_a_file(tmp_path):
    (path := tmp_path / "private.npz").touch(0o600)
    qif.save(qif.influence_functional(h.WARM, 0.1, 4, max_bond=8), path)
    assert os.stat(path).st_mode & 0o777 == 0o600
