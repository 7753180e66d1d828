"""Lattices and their files, checkpoints, and bad input."""

import pickle

import numpy as np
import pytest

import quimb_if as qif
from quimb_if.impurity.frames import Frame
from quimb_if.lattice import loop
from quimb_if.lattice.site import Relabelling, Site
from tests.helpers import gap
from tests.lattice import models

BETHE, DOT, FREE = qif.Lattice.bethe(0.5), qif.AndersonImpurity(2.0), qif.AndersonImpurity(0.0)
HOPPINGS = models.random_hoppings(np.random.default_rng(0), 2, dimensions=3)
LINES = models.hr_lines(HOPPINGS, lambda vector: 1 + abs(vector[0]))


@pytest.fixture(scope="module")
def solved():
    return qif.dmft(BETHE, DOT, beta=3, filling=0.9)


def read(tmp_path, lines, ending="\n", encoding="utf-8"):
    (path := tmp_path / "a_hr.dat").write_bytes(ending.join(lines).encode(encoding))
    return qif.Lattice.from_wannier90(path, points=3)


def with_line(number, text):
    return [*LINES[: number - 1], text, *LINES[number:]]


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (LINES, {}),
        (LINES, {"ending": "\r\n\r\n", "encoding": "utf-8-sig"}),
        (LINES, {"encoding": "utf-16"}),
        (LINES[1:], {}),
        (["", *LINES[1:]], {}),
        (["# 2 orbitals, édité", "2026 12 31", *LINES[1:], "# end"], {"encoding": "latin-1"}),
        ([LINES[0], *(",".join(x.split()) for x in LINES[1:])], {}),
        ([LINES[0], *("\t".join(x.split()) + "  ! note" for x in LINES[1:])], {}),
        ([*LINES[:3], *LINES[3].split(), *(x + "D+00" for x in LINES[4:])], {}),
    ],
)
def test_an_hr_file_reads_as_people_save_it(lines, options, tmp_path):
    bands = read(tmp_path, lines, **options)._bands
    assert gap(bands.mesh(bands.counts(1.0))[1], models.hk_of(HOPPINGS, 3)) < 1e-12
    assert gap(bands.at([0, 0, 2 * np.pi / 3]), models.hk_of(HOPPINGS, 3)[1]) < 1e-12


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (LINES[:-1], "line 31 after 27 rows.*cut short"),
        (LINES[:3], "cut short"),
        (["no numbers"], "number of orbitals"),
        (with_line(3, "8"), "line 5 should have the number of times"),
        (with_line(4, "1 1 1 0 1 1 1"), "line 4 should"),
        (with_line(9, "1 0 0 1 1 ************ 0.0"), "line 9 should have"),
        (with_line(9, "1 0 0 1 1 0,5 0,0"), "line 9 .*decimal point"),
        (with_line(9, "1 0 0 0 1 0.5 0.0"), "line 9 has an orbital"),
        (with_line(10, LINES[8]), "line 10 repeats"),
        (with_line(9, "1 0 0 1 1 9.0 0.0"), "line (9|13) is not the conjugate"),
    ],
)
def test_a_bad_hr_file_is_named_with_its_line(lines, message, tmp_path):
    with pytest.raises(ValueError, match=f"a_hr.dat: .*{message}"):
        read(tmp_path, lines)


@pytest.mark.slow
def test_each_lattice_has_its_own_band():
    x, k = np.pi / 400 * np.arange(400), np.meshgrid(*[np.cos(np.pi / 20 * np.arange(40))] * 3)
    z = 1j * np.pi / 4
    for lattice, energies, weights in (
        (qif.Lattice.bethe(0.5, levels=[0.3]), np.cos(x) + 0.3, np.sin(x) ** 2),
        (qif.Lattice.from_dos(np.cos(x), 1 + x, levels=-0.2), np.cos(x) - 0.2, 1 + x),
        (
            qif.Lattice.square(0.3, next_hopping=-0.1),
            -0.6 * (k[0] + k[1]) + 0.4 * k[0] * k[1],
            None,
        ),
        (qif.Lattice.cubic(0.3), -0.6 * sum(k), None),
    ):
        found = qif.dmft(lattice, FREE, beta=4, mu=0.1).green_matrix(z)[0, 0]
        assert abs(found - np.average(1 / (z + 0.1 - energies), weights=weights)) < 1e-4


@pytest.mark.slow
def test_a_listed_band_orders_as_its_lattice_does():
    energies = np.cos(x := np.pi / 40 * np.arange(41))
    lattices = BETHE, qif.Lattice.from_dos(energies, np.sin(x) ** 2)
    first, second = (qif.dmft(x, DOT, beta=14, order="neel", tol=0.05) for x in lattices)
    assert first.state.expect(DOT.sz()) > 0.3 and gap(first.state.rho, second.state.rho) < 1e-3


def test_a_relabelling_is_the_unitary_of_its_modes():
    rng, names = np.random.default_rng(0), ("a", "b", "c")
    h, U = rng.normal(size=(3, 3, 2)) @ [1, 1j], rng.normal(size=(3,) * 4)
    dot = qif.Impurity.from_tensors(names, h + h.conj().T, U + U.transpose(2, 3, 0, 1))
    matrix = np.asarray(dot.hamiltonian())
    for order, holes in (([1, 2, 0], False), ([1, 0, 2], True), ([2, 0, 1], True)):
        relabelling, frame = Relabelling(order, holes), Frame(names, np.eye(6)[3 * holes :][order])
        assert gap(image := relabelling.of_operator(matrix), frame.seen(matrix)) < 1e-12
        means = (Site(qif.Impurity(names, x)).mean_field(0.5) for x in (matrix, image))
        assert gap(relabelling.of_function(next(means)), next(means)) < 1e-12


def test_the_symmetries_of_kanamori_are_found():
    assert len(Site(qif.Kanamori(3, 0.5, orbitals=3)).relabellings) == 6 * 2 * 2
    assert len(Site(qif.Kanamori(3, 0.5, field=1e-9)).relabellings) == 2 * 2


def test_a_result_is_saved_labelled_and_drawn(solved, tmp_path):
    qif.save({"lattice": BETHE, "found": solved}, tmp_path / "a.npz")
    loaded = qif.load(tmp_path / "a.npz")
    assert (repr(loaded["lattice"]), repr(loaded["found"])) == (repr(BETHE), repr(solved))
    assert isinstance(loaded["found"], qif.LatticeState)
    assert (data := loaded["found"].to_xarray()).identical(solved.to_xarray())
    assert data.self_energy_imag.dims == ("omega_n", "row", "column")
    assert pickle.loads(pickle.dumps(solved)).energy == solved.energy  # as a scan sends it back
    assert len(solved.plot().lines) == 1 and loaded["found"].history == solved.history


@pytest.mark.slow
@pytest.mark.parametrize("before_the_end", [1, 2, 4])
def test_a_killed_loop_ends_where_an_unbroken_one_does(
    solved, before_the_end, tmp_path, monkeypatch
):
    iterate, path, calls = loop.Loop.iterate, tmp_path / "loop.npz", []

    def killed(self, tol):
        calls.append(result := iterate(self, tol))
        if len(calls) == len(solved.history) + 1 - before_the_end:
            raise KeyboardInterrupt
        return result

    monkeypatch.setattr(loop.Loop, "iterate", killed)
    with pytest.raises(KeyboardInterrupt):
        qif.dmft(BETHE, DOT, beta=3, filling=0.9, checkpoint=path)
    for _ in range(2):  # the second call finds the result there
        found = qif.dmft(BETHE, DOT, beta=3, filling=0.9, checkpoint=path)
        assert len(calls) == len(solved.history) + 1
        assert gap(*(x.self_energy_matrix(1j * x.omega_n) for x in (found, solved))) < 1e-9
    assert qif.load(path).mu == pytest.approx(solved.mu, abs=1e-9)


def test_a_checkpoint_of_something_else_is_left_alone(solved, tmp_path):
    for k, thing in enumerate((solved, DOT)):
        qif.save(thing, path := tmp_path / f"{k}.npz")
        before = path.read_bytes()
        with pytest.raises(ValueError, match="belongs to another calculation"):
            qif.dmft(BETHE, qif.AndersonImpurity(2.1), beta=3, filling=0.9, checkpoint=path)
        assert path.read_bytes() == before


def test_a_loop_that_does_not_converge_raises(capsys):
    with pytest.raises(qif.NotConverged, match="2 iterations.*max_iterations"):
        qif.dmft(BETHE, DOT, beta=3, max_iterations=2, progbar=True)
    assert "dmft" in capsys.readouterr().err


TRIANGULAR = {
    x: [[-1.0]] for y in ((1, 0, 0), (0, 1, 0), (1, 1, 0)) for x in (y, tuple(-np.array(y)))
}


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"lattice": qif.Semicircle(1, 1)}, "lattice must be"),
        ({"lattice": qif.Lattice.bethe(0.0)}, "no hopping"),
        ({"lattice": qif.Lattice.bethe(0.5, levels=[0, 1])}, "2 orbitals in a cell"),
        ({"lattice": qif.Lattice.from_dos([-1, 0, 3], [1, 1, 1]), "order": "neel"}, "sublattices"),
        ({"impurity": qif.AndersonImpurity(np.sin)}, "impurity must be constant"),
        ({"impurity": qif.DoubleDot(hopping=0.3)}, "would be lost"),
        ({"impurity": qif.ResonantLevel(), "order": "neel"}, "'up' and 'down'"),
        ({"impurity": qif.Kanamori(2, 0.3, orbitals=4)}, "at most 6"),
        ({"filling": 1, "mu": 1}, "either filling or mu"),
        ({"filling": 2}, "between 0 and 2"),
        ({"beta": np.inf}, "beta"),
        ({"beta": 1e7}, "lower beta"),
        ({"order": "ferro"}, "order must be"),
        ({"guess": 1.0}, "guess must be"),
        ({"tol": 0}, "tol must be"),
    ],
)
def test_bad_arguments_are_named(changed, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qif.dmft(**{"lattice": BETHE, "impurity": DOT, "beta": 5} | changed)


def test_bad_lattices_and_frequencies_are_named(solved, tmp_path):
    for call, message in (
        (lambda: qif.Lattice.cubic(1.0, points=1000), "fewer points"),
        (lambda: qif.Lattice.square(1.0, points=0), "points must be"),
        (lambda: qif.Lattice.from_hk(np.ones((4, 2))), "shape"),
        (lambda: qif.Lattice.from_hk([np.eye(2), np.tri(2)]), r"hk\[1\] is not"),
        (lambda: qif.Lattice.from_dos([0, 1], [1, -1]), "weights must"),
        (
            lambda: qif.dmft(models.from_hoppings(tmp_path, TRIANGULAR), DOT, beta=5, order="neel"),
            "sublattices",
        ),
        (lambda: solved.green_matrix(0.3), "spectral_function"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
