import numpy as np
import pytest

import jaxloop as jl
from tests.support import DATA, assert_same_model, close, enumerate_model, random_model

EDGES = "1 2 0.5\n2 3 -0.00125\n3 3 2\n1 4 1e-05\n"
EXPECTED = jl.Ising(
    jl.Graph(4, [(0, 1), (1, 2), (0, 3)], [1, 2, 3, 4]), [0.5, -0.00125, 1e-5], [0, 0, 2, 0]
)
MATRIX = "0 0.5 0 1e-05\n0.5 0 -0.00125 0\n0 -0.00125 2 0\n1e-05 0 0 0\n"
UAI = "MARKOV\n3\n2 2 2\n3\n1 1\n2 2 0\n2 0 1\n\n2\n0.3 0.9\n4\n1.5 2 3 5\n4\n7 1 2 4\n"
FG = "3\n\n1\n1\n2\n2\n0 0.3\n1 0.9\n\n2\n0 2\n2 2\n4\n0 1.5\n1 2\n2 3\n3 5\n\n"
FG += "2\n1 0\n2 2\n4\n0 7\n1 1\n2 2\n3 4\n"
WEIGHTS = np.einsum("b,ca,ab->abc", [0.3, 0.9], [[1.5, 2], [3, 5]], [[7, 1], [2, 4]])

AS_SAVED = {
    "clean": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "commas": lambda text: text.replace(" ", ",").encode(),
    "spaced commas": lambda text: text.replace(" ", ", ").encode(),
    "semicolons": lambda text: text.replace(" ", ";").replace(".", ",").encode(),
    "decimal commas": lambda text: text.replace(".", ",").encode(),
    "comments": lambda text: ("# façade\n" + text.replace("\n", " # x\n% y\n", 1)).encode("cp1252"),
    "blank lines": lambda text: text.replace("\n", "\n \n").encode(),
    "fortran": lambda text: text.replace("-0.00125", "-1.25D-3").replace("0.9", "9.0d-1").encode(),
}


def weights(model):
    exact = enumerate_model(model)
    return exact.probabilities * np.exp(exact.log_z)


@pytest.mark.parametrize("save", AS_SAVED.values(), ids=AS_SAVED)
def test_files_as_they_are_saved(read, save):
    assert_same_model(read(save(EDGES)), EXPECTED)
    for content in (MATRIX, "a b c d\n" + MATRIX):
        close(weights(read(save(content))), weights(EXPECTED))
    for content in (UAI, FG):
        close(weights(read(save(content))), WEIGHTS.ravel())


@pytest.mark.parametrize(
    "header", ["4 4", "4 3", "4", "i j J", "Couplings of run 7, May\nfrom to weight"]
)
def test_headers(read, header):
    assert_same_model(read(f"{header}\n{EDGES}"), EXPECTED)


def test_labels(read):
    assert read("7 3 1\n3 12 2\n").graph.labels == (3, 7, 12)
    assert read("5 1\n2 3 1\n").graph.labels == (1, 2, 3, 4, 5)
    assert read("5\n0 3 1\n").graph == jl.Graph(5, [(0, 3)])
    assert read("from,to,J\nNew York,Rome,1\nRome,Oslo,2\n").graph.labels == (
        "New York",
        "Rome",
        "Oslo",
    )
    assert read(",a,b\na,0,1\nb,1,0\n").graph.labels == ("a", "b")
    assert read(",i,j,J\n0,5,6,0.5\n1,6,7,0.5\n").graph.labels == (5, 6, 7)


def test_a_header_may_reorder_the_columns(read):
    model = read("weight,source,target\n7,1,2\n9,2,3\n")
    assert (model.graph.labels, model.J.tolist()) == ((1, 2, 3), [7, 9])


def test_options_settle_each_ambiguity(read):
    close(read(EDGES, "plus").J, -EXPECTED.J)
    close(read(EDGES, convention="plus").h, -EXPECTED.h)
    close(read("1 2 0.5\n2 1 0.5\n", repeats="once").J, [0.5])
    close(read("1 2 0.5\n2 1 0.25\n", repeats="sum").J, [0.75])
    close(read("1;2;1,250\n", decimal=",").J, [1.25])
    close(read("1;2;1,250\n", decimal=".").J, [1250])
    close(read("0 1 2\n1 0 3\n2 3 0\n", format="matrix").J, [1, 2, 3])
    close(read("0 1.5\n0 0\n").J, [1.5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2 0.5\n2 1 0.5\n", "Lines 1 and 2 .* both directions.*repeats="),
        ("1\t2\t1,250\n", "Line 1.*decimal="),
        ("0 1 2\n1 0 3\n2 3 0\n", "format="),
        ("0 1.5\n0.5 0\n", "neither symmetric nor triangular"),
        ("4 5\n" + EDGES, "declares 5 edges.*truncated"),
        (EDGES + "2 4\n", "Line 5 has 2 of the 3"),
        (EDGES + "2 4 nan\n", "Line 5: 'nan'"),
        (EDGES + "2 x 1\n", "Line 5: 'x'"),
        (EDGES + "2 0.5 1\n", "Line 5: '0.5' is no spin"),
        ("3 4\n" + EDGES, "Line 5: spin '4'"),
        (MATRIX + "1 2\n", "Line 1 has 4 values"),
        ("999999999999 1\n1 2 1\n", "above the limit"),
        ("MARKOV\n999999999999\n", "above the limit"),
        (UAI[:-5], "ends at line 14, within the table of factor 2"),
        (FG[:-8], "factor 2"),
        (UAI + "9\n", "Line 15"),
        (UAI.replace("2 2 2", "2 3 2"), "variable 1 has 3 states"),
        (UAI.replace("2 2 0", "3 2 0 1"), "factor 1 couples 3"),
        (UAI.replace("7 1", "7 0"), "Factor 2 has a zero"),
        (UAI.replace("7 1", "7 -1"), "Factor 2 has a negative"),
        (UAI.replace("0.3 0.9", "0 0"), "Z = 0"),
        ("a,b,n/a\nc,d,1\n", "Line 1: 'n/a'"),
        ("i,j,J\na,b,\nb,c,1\n", "Line 2 has 2 of the 3"),
        ("", "no data"),
        ("Dear diary\n", "No line"),
        (bytes(range(256)), "no text file"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(jl.InputError, match=message):
        read(content)


@pytest.mark.parametrize("evidence", ["1 2 0", "1\n1 2 0\n"])
def test_evidence(read, tmp_path, evidence):
    (tmp_path / "model.evid").write_text(evidence)
    close(weights(read(UAI)), WEIGHTS[:, :, 0].ravel())
    assert read(UAI, evidence=False).clamped is None


def test_zeros_that_fix_a_spin(read):
    model = read(UAI.replace("7 1 2 4", "0 0 2 4"))
    assert model.clamped.tolist() == [1, 0, 0]
    close(weights(model), WEIGHTS[1].ravel())


def test_uai_results(tmp_path, read):
    solution = jl.solve(read(UAI))
    for name in ("x.PR", "x.MAR"):
        jl.write(solution, tmp_path / name)
    close(float((tmp_path / "x.PR").read_text().split()[1]), np.log10(WEIGHTS.sum()))
    first = np.array((tmp_path / "x.MAR").read_text().split()[3:5], float)
    close(first, WEIGHTS.sum(axis=(1, 2)) / WEIGHTS.sum())


def stored_models():
    named = jl.Graph(3, [(2, 0), (0, 1)], ["=A1", ("row", 2), 7])
    batch = jl.Ising(named, [[0.5, -1.0], [0.25, 2.0]], [0.1, 0.2, 0.3], [1.0, 2.0]).clamp(
        {"=A1": -1}
    )
    return {"model": batch, "stack": jl.stack([batch[0], jl.Ising(jl.graphs.chain(4), 1.5)])}


@pytest.mark.parametrize("name", ["model", "stack"])
def test_the_own_format_keeps_everything(tmp_path, name):
    jl.write(stored_models()[name], tmp_path / "m.npz")
    for path in (tmp_path / "m.npz", DATA / f"{name}_v1.npz"):
        assert_same_model(jl.read(path), stored_models()[name], 0)


def test_newer_files_and_pickles_are_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("jaxloop.io.formats.native.VERSION", 99)
        jl.write(EXPECTED, tmp_path / "new.npz")
    with pytest.raises(jl.InputError, match="version 99.*Upgrade"):
        jl.read(tmp_path / "new.npz")
    np.savez(tmp_path / "pickle.npz", header=np.array([{}]))
    with pytest.raises(jl.InputError, match="pickled"):
        jl.read(tmp_path / "pickle.npz")


def test_writing_loses_nothing_silently(tmp_path):
    with pytest.raises(jl.InputError, match="offset or clamps"):
        jl.write(EXPECTED.clamp({0: 1}), tmp_path / "m.txt")
    with pytest.raises(jl.InputError, match="not a batch"):
        jl.write(random_model(EXPECTED.graph, batch=(2,)), tmp_path / "m.uai")
    with pytest.raises(jl.StorageError, match="Cannot write.*Choose another path"):
        jl.write(EXPECTED, tmp_path / "absent" / "m.npz")
    assert not list(tmp_path.iterdir())
    with pytest.warns(jl.JaxloopWarning, match="labels"):
        jl.write(EXPECTED, tmp_path / "m.uai")


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    model = jl.Ising(jl.Graph(3, [(0, 1), (1, 2)], ["=1+1", "@cmd", "007"]), [1.0, -2.0])
    jl.write(model, tmp_path / "m.csv")
    assert "'=1+1,'@cmd,1.0" in (tmp_path / "m.csv").read_text()
    assert_same_model(jl.read(tmp_path / "m.csv"), model)
