import re

import numpy as np
import pytest

import quimb_if as qif
from quimb_if.leads import table_file
from tests.helpers import COLD, gap

OMEGA, GAMMA = np.array([-1, -0.5, 0.001, 2]), np.array([0.4, 1, 0.8, 0.2])
CLEAN = "-1 0.1 -0.2\n-0.5 0.2 -0.5\n0.001 0.3 -0.4\n2 0.4 -0.1\n"
COMMAS = CLEAN.replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "comments": "# w Re Im\n! code v1.2, run 3\n" + CLEAN.replace("\n", " # ok\n"),
    "title": "Hybridisation of 2 orbitals at U = 3.5\n\nomega Re Im\n" + CLEAN,
    "row count": "4\n" + CLEAN,
    "tabs": CLEAN.replace(" ", "\t"),
    "commas": "w,re,im\n" + CLEAN.replace(" ", ","),
    "commas and spaces": CLEAN.replace(" ", ", "),
    "semicolons": CLEAN.replace(" ", ";"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "descending": "".join(CLEAN.splitlines(True)[::-1]),
    "fortran": "-1. +0.1 -2D-1\n-.5 0.2 -0.5d0\n1D-3 0.3 -0.4\n+2. 0.4 -0.1\n",
    "python complex": "-1 (0.1-0.2j)\n-0.5 (0.2 - 0.5j)\n0.001 (0.3-4e-1j)\n(2+0j) -0.1j\n",
    "fortran complex": "-1 (0.1,-0.2)\n-0.5 (0.2, -0.5)\n0.001 (0.3,-0.4)\n2 (0.4,-1D-1)\n",
    "spreadsheet": "\ufeffω;Re;Im\r\n;;\r\n" + COMMAS.replace(" ", ";").replace("\n", "\r\n;;\r\n"),
    "decimal commas, tabs": COMMAS.replace(" ", "\t"),
    "decimal commas, spaces": COMMAS,
    "decimal commas, quoted": "".join(
        '"' + x.replace(" ", '","') + '"\n' for x in COMMAS.splitlines()
    ),
    "empty first column": "".join(f",{x.replace(' ', ',')},\n" for x in CLEAN.splitlines()),
    "title with numbers": "U = 2.0 beta = 50 mu = 0\n" + CLEAN,
    "brackets for minus": re.sub(r"-([\d.]+)", r"(\1)", CLEAN),
    "trailing minus": re.sub(r"-([\d.]+)", r"\1-", CLEAN),
    "typographic minus": CLEAN.replace("-", "\u2212"),
}


def read(tmp_path, text, encoding="utf-8", **options):
    path = tmp_path / "delta.dat"
    path.write_bytes(text.encode(encoding))
    return qif.Tabulated.from_file(path, **({"quantity": "delta"} | options))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_real_files_read_like_a_clean_one(tmp_path, form, encoding):
    assert read(tmp_path, FORMS[form], encoding)(OMEGA) == pytest.approx(GAMMA)


@pytest.mark.parametrize(("quantity", "factor"), [("gamma", 1), ("-imag", 0.5), ("imag", -0.5)])
def test_each_convention(tmp_path, quantity, factor):
    text = "".join(f"{k} {factor * g} {w}\n" for k, (w, g) in enumerate(zip(OMEGA, GAMMA)))
    assert read(tmp_path, text, quantity=quantity, columns=(2, 1))(OMEGA) == pytest.approx(GAMMA)


def test_a_title_with_as_many_numbers_as_columns(tmp_path):
    text = "U = 2.0 beta = 50\n" + "".join(f"{w} {g}\n" for w, g in zip(OMEGA, GAMMA))
    assert read(tmp_path, text, quantity="gamma")(OMEGA) == pytest.approx(GAMMA)


def test_the_advice_on_swapped_columns_tells_re_from_im(tmp_path):
    text = "".join(f"{-g / 2} {-g / 7} {w}\n" for w, g in zip(OMEGA, GAMMA))
    with pytest.raises(ValueError, match=r"\(2, 0, 1\) if Re comes before Im, or else \(2, 1, 0\)"):
        read(tmp_path, text)
    assert read(tmp_path, text, columns=(2, 1, 0))(OMEGA) == pytest.approx(GAMMA)


def test_steps_and_a_noise_floor(tmp_path):
    text = "-2 -1e-7\n-1 0\n-0.99999999999999999 1\n0 1\n1e-17 3\n1 3\n"
    band = read(tmp_path, text, quantity="gamma")
    assert band([-1.5, -0.5, 0.5]) == pytest.approx([0, 1, 3])
    exact = qif.Band(lambda w: 1.0 if w < 0 else 3.0, (-1, 1))
    runs = [
        qif.evolve(
            qif.ResonantLevel(), [qif.Lead(x, beta=5)], initial="d", t_max=1, dt=0.1, max_bond=64
        )
        for x in (band, exact)
    ]
    assert gap(runs[0].rho, runs[1].rho) < 1e-6


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CLEAN, {"quantity": None}, "'gamma'.*'-imag'.*'imag'.*'delta'"),
        (CLEAN, {"quantity": "imag"}, "3 columns.*columns="),
        (CLEAN, {"quantity": "-imag", "columns": (0, 2)}, "sign convention"),
        (CLEAN, {"columns": (0, 1, 5)}, "0 to 2"),
        (CLEAN, {"columns": (0, 2)}, "quantity='imag'"),
        (CLEAN.replace("-0.4", "nan"), {}, "line 3"),
        (CLEAN.replace("-0.4", "****"), {}, "line 3"),
        (CLEAN.replace("-0.2", "****"), {}, "line 1"),
        (CLEAN.replace("-1", "n/a"), {}, "line 1"),
        (CLEAN.replace("-1", "#DIV/0!"), {}, "line 1"),
        (CLEAN.replace("-1", "").replace(" ", ","), {}, "line 1"),
        (CLEAN.replace("\n2 ", "\n2,000 ").replace(" ", "\t"), {}, "thousands"),
        (CLEAN + CLEAN, {}, "one table"),
        ("0.0628 0 -1\n0.1885 0 -0.8\n0.3142 0 -0.5\n", {}, "Matsubara.*beta = 50"),
        ("nothing here\n", {}, "no rows"),
        ("PK\x03\x04\x00\x00", {}, "binary"),
    ],
)
def test_a_bad_file_names_the_cause(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, **options)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(table_file.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="100 MB"):
        qif.Tabulated.from_file(tmp_path / "huge", quantity="gamma")


def test_ten_thousand_rows_on_a_geometric_mesh_give_the_band_they_sample(tmp_path):
    half = np.geomspace(1e-6, 14, 5000)
    omega = np.r_[-half[::-1], half]
    text = "".join(f"{w:.12e} {g:.12e}\n" for w, g in zip(omega, COLD.band(omega)))
    resaved = "\ufeff" + text.replace(" ", ";").replace(".", ",").replace("\n", "\r\n;\r\n")
    table, other = (read(tmp_path, each, quantity="gamma") for each in (text, resaved))
    assert gap(table(omega), other(omega)) == 0
    runs = [
        qif.evolve(qif.AndersonImpurity(U=8), [lead], initial="up", t_max=5, dt=0.1, max_bond=64)
        for lead in (qif.Lead(table, beta=50), COLD)
    ]
    assert gap(runs[0].populations, runs[1].populations) < 1e-4


def _written(tmp_path, *columns):
    np.savetxt(path := tmp_path / "table.dat", np.transpose(columns))
    return path


def test_matsubara_data_is_recognised_on_both_half_axes_and_as_arrays(tmp_path):
    omega = np.pi * (2 * np.arange(-100, 100) + 1) / 20
    imag = -(np.sign(omega) * np.hypot(omega, 1) - omega) / 2
    with pytest.raises(ValueError, match="Matsubara"):
        qif.Tabulated.from_file(_written(tmp_path, omega, imag), quantity="imag")
    with pytest.raises(ValueError, match="Matsubara"):
        qif.Tabulated(omega, -2 * imag)
    for part in (slice(100, None), slice(None)):
        with pytest.warns(qif.ConvergenceWarning, match="Matsubara"):
            qif.Tabulated(omega[part], 2 * abs(imag[part]))


@pytest.mark.parametrize("gamma", [np.ones_like, lambda w: 1 / (1 + w**2), lambda w: 9.1 - w**2])
def test_a_band_on_an_even_grid_without_zero_is_no_matsubara_data(gamma):
    omega = np.linspace(-3, 3, 100)
    assert qif.Tabulated(omega, gamma(omega))(omega[7]) == pytest.approx(gamma(omega)[7])


def test_imaginary_time_is_recognised(tmp_path):
    tau = np.linspace(0, 10, 201)
    delta = -np.cosh(0.7 * (tau - 5)) / np.cosh(3.5) / 8
    with pytest.warns(qif.ConvergenceWarning, match=r"Delta\(tau\)"):
        qif.Tabulated.from_file(_written(tmp_path, tau, delta), quantity="imag")
    with pytest.raises(ValueError, match=r"Delta\(tau\)"):
        qif.Tabulated.from_file(_written(tmp_path, tau, delta), quantity="gamma")


def test_swapped_columns_are_named(tmp_path):
    omega = np.linspace(-3, 3, 31)
    with pytest.raises(ValueError, match=r"swapped: pass columns=\(1, 0\)"):
        qif.Tabulated.from_file(_written(tmp_path, 1 / (1 + omega**2), omega), quantity="gamma")


@pytest.mark.parametrize("first", ["2.0x,0.1", ",0.1"])
def test_a_damaged_first_frequency_is_no_title(tmp_path, first):
    (path := tmp_path / "table.csv").write_text(f"omega,gamma\n{first}\n0,1\n1,0.6\n2,0.2\n")
    with pytest.raises(ValueError, match="line 2"):
        qif.Tabulated.from_file(path, quantity="gamma")
