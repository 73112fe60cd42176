import numpy as np
import pytest

import jaxloop as jl

CSV = "0,1,1\n1,0,NA\n1,1,0\n0,0,1\n"
SPINS = np.array([[-1, 1, 1], [1, -1, np.nan], [1, 1, -1], [-1, -1, 1]])
NAMES = ("Anna B", "José", "y")
HEADED = "Anna B,José,y\n" + CSV


@pytest.fixture
def read(read_samples):
    return read_samples


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        CSV.replace("0", "-1"),
        CSV.replace("0", "FALSE").replace("1", "True"),
        CSV.replace("0", "no").replace("1", "Yes").replace("NA", ""),
        CSV.replace("1", "1.0").replace("NA", "#N/A"),
        CSV.replace(",", ";").replace("1", "1,0"),
        CSV.replace(",", "\t").replace("NA", ""),
        CSV.replace(",", "  "),
        CSV.replace(",", "").replace("NA", "?"),
        "Votes of 1994\n" + CSV.replace(",", "").replace("NA", "?").replace("\n", "\r\n"),
        "Survey\n" + CSV.replace("\n", ",\n,,,\n\n"),
    ],
)
def test_spellings(read, content):
    np.testing.assert_array_equal(read(content), SPINS)


@pytest.mark.parametrize(
    "content",
    [
        HEADED,
        HEADED.encode("utf-8-sig"),
        HEADED.replace(",", "\t").encode("utf-16"),
        "Survey, wave 1\n\n" + HEADED,
        "Survey;;\n" + HEADED.replace(",", ";"),
        '"Anna B" José y\n' + CSV.replace(",", " "),
        "".join(f"{k or ''},{line}\n" for k, line in enumerate(HEADED.splitlines())),
    ],
)
def test_headers(read, content):
    samples = read(content)
    np.testing.assert_array_equal(samples, SPINS)
    assert samples.names == samples[:2].names == NAMES
    assert not hasattr(samples[:, ::-1], "names")


def test_numbered_columns_are_a_header(read):
    np.testing.assert_array_equal(read("0,1,2\n" + CSV), SPINS)


def test_a_guessed_code_page_is_reported(read):
    with pytest.warns(jl.JaxloopWarning, match="Windows-1252"):
        assert read(HEADED.encode("cp1252")).names == NAMES
    assert read(HEADED.replace("é", "ř").encode("cp1250"), encoding="cp1250").names[1] == "Josř"


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(SPINS))
    np.savez_compressed(tmp_path / "b.npz", votes=(SPINS + 1) / 2, names=NAMES)
    np.testing.assert_array_equal(jl.read_samples(tmp_path / "a.npy"), SPINS)
    np.testing.assert_array_equal(jl.read_samples(tmp_path / "b.npz"), SPINS)
    assert jl.read_samples(tmp_path / "b.npz").names == NAMES


def test_frequencies(read):
    moments = read(" 5.0e-01\n 2.5e-01\n 2.0e-01\n")
    np.testing.assert_allclose(moments.magnetization, [0, -0.5])
    np.testing.assert_allclose(moments.correlation[0, 1], 0.2 + 0.45 - 0.3 - 0.05)


def test_further_marks_of_missing_cells(read):
    np.testing.assert_array_equal(read(CSV.replace("NA", "-1"), missing=[-1]), SPINS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADED.replace("NA", "2"), "'2' in row 2 \\(line 3\\), column 3 \\('y'\\)"),
        ("0,maybe,1\n" + CSV, "'maybe' in row 1 \\(line 1\\), column 2"),
        ("0.5,0.3\n0.2,0.9\n0.7,0.1\n", "not binary"),
        (CSV.replace("NA", "-1"), "two codings"),
        (CSV + "1,0\n", "Line 5 has 2 cells"),
        ("011\n021\n101\n", "row 2 \\(line 2\\), column 2"),
        ("a,b,a\n" + CSV, "'a' is repeated"),
        ("0.5\n0.25\n", "truncated"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(jl.InputError, match=message):
        read(content)
