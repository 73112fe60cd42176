"""Matrices and edge lists as R, pandas and spreadsheets write them."""

import itertools

import numpy as np
import pytest

import jaxloop as jl
from tests.io.binary_files import workbook
from tests.io.test_models import EDGES, EXPECTED
from tests.support import assert_same_model, close, enumerate_model

NODEWISE = "0,0.501,0,0.499\n0.499,0,0.5,0.001\n0,0.502,0,0.5\n0.501,-0.001,0.498,0\n"


def dense(model):
    return jl.interop.to_scipy(model).toarray()


def couplings(size, whole):
    rng = np.random.default_rng(size)
    upper = np.triu(rng.integers(1, 9, (size, size)) if whole else rng.normal(size=(size, size)), 1)
    return upper + upper.T


def table(matrix, corner, names, row_names, blank, separator):
    rows = [[str(x) for x in row] for row in matrix.tolist()]
    for i, j in np.ndindex(matrix.shape):
        if {"none": False, "NA": i == j, "diagonal": i == j, "upper": i < j, "lower": i >= j}[
            blank
        ]:
            rows[i][j] = "NA" if blank == "NA" else ""
    rows = [[*row_names[k : k + 1], *row] for k, row in enumerate(rows)]
    return "".join(separator.join(row) + "\n" for row in [[*corner, *names], *rows] if row)


def header_forms(size):
    letters, numbers = [*"IJKLMNO"[:size]], [str(k) for k in range(size + 1)]
    of_r, quoted = [f'"V{k}"' for k in numbers[1:]], [f'"{k}"' for k in numbers[1:]]
    return {
        "bare": ([], [], []),
        "names": ([], letters, []),
        "write.csv": (['""'], of_r, quoted),
        "write.table": ([], of_r, quoted),
        "write.table with names": ([], letters, letters),
        "pandas": ([""], numbers[:-1], numbers[:-1]),
        "pandas with names": ([""], letters, letters),
        "pandas with an index": ([""], letters, numbers[:-1]),
        "pandas without an index": ([], numbers[:-1], []),
        "a named index": (["spin"], letters, letters),
        "row names alone": ([], [], letters),
    }


@pytest.mark.parametrize("form", header_forms(1))
def test_a_matrix_is_read_or_its_doubt_named(read, form):
    blanks = ["none", "NA", "diagonal", "upper", "lower"]
    for size, whole, blank, mark in itertools.product([2, 3, 4, 7], [False, True], blanks, ",\t;"):
        matrix = couplings(size, whole)
        content = table(matrix, *header_forms(size)[form], blank, mark)
        try:
            model = read(content)
        except jl.InputError:
            unnamed_rows = not header_forms(size)[form][2]
            unclear = (blank == "lower" and unnamed_rows) or (blank == "upper" and form == "bare")
            assert size < 4 or unclear, content
        else:
            assert dense(model).shape == matrix.shape, content
            close(dense(model), matrix)


def test_the_names_of_a_matrix(read):
    rows = '"1",0,0.5,0,0.2\n"2",0.5,0,-0.3,0\n"3",0,-0.3,0,0.4\n"4",0.2,0,0.4,0\n'
    model = read('"","V1","V2","V3","V4"\n' + rows)
    assert model.graph.labels == ("V1", "V2", "V3", "V4")
    assert model.graph.edges.tolist() == [[0, 1], [0, 3], [1, 2], [2, 3]]
    assert model.J.tolist() == [0.5, 0.2, -0.3, 0.4]
    emptied = read("a,b,c,d\n,0.5,0,0.2\n0.5,0,-0.3,0\n0,-0.3,0,0.4\n0.2,0,0.4,0.1\n")
    assert emptied.graph.labels == ("a", "b", "c", "d")
    close(dense(emptied), dense(model) + np.diag([0, 0, 0, 0.1]))
    assert read("3\n0 .5 .2\n.5 0 .1\n.2 .1 0\n").J.tolist() == [0.5, 0.2, 0.1]
    shuffled = read(",a,b,c\nc,2,3,0\na,0,1,2\nb,1,0,3\n")
    close(dense(shuffled), [[0, 1, 2], [1, 0, 3], [2, 3, 0]])


def test_nearly_symmetric_matrices(read):
    with pytest.raises(jl.InputError, match="repeats='mean'") as refusal:
        read(NODEWISE)
    assert "sum" not in str(refusal.value).partition("entry")[2]
    close(enumerate_model(read(NODEWISE, repeats="mean")).log_z, 3.297643, 1e-6)
    close(read("0 0.333\n0.334 0\n").J, [0.3335])
    exact = np.linalg.inv(np.cov(np.random.default_rng(0).normal(size=(9, 40))))
    noisy = (exact * (1 + 2e-7 * np.random.default_rng(1).normal(size=(9, 9)))).astype(np.float32)
    assert (noisy != noisy.T).any()
    close(dense(jl.interop.from_scipy(noisy)), exact, 1e-6)
    with pytest.raises(jl.InputError, match=r"entry \(1, 2\)"):
        jl.interop.from_scipy([[0, 1e7, 0], [1e7, 0, 1], [0, -1, 0]])
    close(read("1 2 0.5\n2 1 0.25\n2 3 1\n", repeats="mean").J, [0.375, 1])


def edge_table(header, form):
    lines = [form.format(*line.split(), k=k) for k, line in enumerate(EDGES.splitlines(), 1)]
    return "\n".join([header, *lines])


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ('"","from","to","weight"', '"{k}",{0},{1},{2}'),
        ('"from" "to" "weight"', '"{k}" {0} {1} {2}'),
        (",0,1,2", "{k},{0},{1},{2}"),
        ("i,j,J,remark", '{0},{1},{2},"strong, 2 of 3"'),
        ("i,j,J,remark", "{0},{1},{2},"),
        ("i j J remark", "{0} {1} {2} a strong bond"),
        ("a;b;c;when", "{0};{1};{2};2026-01-05 12:30"),
        ("a,b,c,when", "{0},{1},{2},2026-01-05 12:30"),
        ("Source,Target,Type,Weight", "{0},{1},Undirected,{2}"),
        ("remark,node1,node2,value", "fine,{0},{1},{2}"),
        ("# J i j", "{2} {0} {1}"),
        ("Table 1\n# a binary alloy", "{0} {1} {2}"),
        ("I,J,V", "{0},{1},{2}"),
        (",,i,j,J", ",,{0},{1},{2}"),
        ("A list of four couplings", "{0} {1} {2}"),
    ],
)
def test_the_columns_of_an_edge_list(read, header, form):
    assert_same_model(read(edge_table(header, form)), EXPECTED)


def test_named_spins_in_any_columns(read):
    model = read("remark,weight,from,to\nstrong,0.5,a,b\nweak,2,b,c\n")
    assert (model.graph.labels, model.J.tolist()) == (("a", "b", "c"), [0.5, 2])


def test_further_columns_of_numbers(read):
    content = edge_table("id,i,j,weight,p", "{k},{0},{1},{2},0.01")
    with pytest.warns(jl.JaxloopWarning, match="column 'p' was left out.*'weight'"):
        assert_same_model(read(content), EXPECTED)
    assert_same_model(read(content, columns=["i", "j", "weight"]), EXPECTED)
    assert_same_model(read(edge_table("", "{2} {0} {1} 7"), columns=[1, 2, 0]), EXPECTED)


def test_workbooks(read):
    edges = [[None, *map(float, line.split())] for line in EDGES.splitlines()]
    sheets = {"edges": [["# of May"], [], [None, "i", "j", "J"], *edges]}
    assert_same_model(read(workbook(sheets)), EXPECTED)
    sheets["matrix"] = [[None, "a", "b"], ["a", None, 0.5], ["b", 0.5]]
    assert read(workbook(sheets), key="matrix").J.tolist() == [0.5]
    with pytest.raises(jl.InputError, match="sheets \\['edges', 'matrix'\\] with key="):
        read(workbook(sheets))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (edge_table("", "{0},{1},{2},strong"), "Line 2 has a further column 4, 'strong'"),
        (edge_table("i,j,J", "{0},{1},{2},strong"), "further column 4, 'strong'"),
        ("a,b,0.5,strong\nb,c,1,weak\n", "Line 1 has a further column 4, 'strong'"),
        ("a,b,0.5,strong\nc,d,1\n", "further column 4|could be data"),
        (edge_table("a,b,early,late", "{0},{1},{2},0.5") + "\n5,6,1,1" * 3, "'late'.*columns="),
        ("i,j,J,remark\n1,2,0,5,strong\n", "further column 5"),
        ("from,to,weight,remark\na,b,n/a,odd\nc,d,1,fine\n", "Line 2: 'n/a'"),
        ("one,other,size,remark\na,b,,odd\nb,c,1,fine\n", "Line 2 has 2 of the 3"),
        (NODEWISE.replace("\n", ",checked\n"), "column 5 is a further one"),
        ("A title\np qubo 0 1 1 0\n0 0 1\n", "starts with 'p qubo"),
        (",source,target\n0,0,1\n1,1,2\n2,2,3\n3,3,0\n", "numbers the rows"),
        ('"","V1","V2"\n"1","a","b"\n"2","b","c"\n', "numbers the rows"),
        ('"from" "to"\n"1" 1 2\n"2" 1 3\n"3" 2 4\n"4" 3 4\n', "numbers the rows"),
        ("0 1\n1 2\n2 3\n", "No line has a coupling"),
        (NODEWISE.replace("\n", ",0.1\n"), "column 5 is a further one"),
        (NODEWISE.replace("0.502", ""), "Line 3: value 2, '', is missing"),
        (NODEWISE[:-2], "Line 4: value 4"),
        (",0.5,1.5\n0.5,0,1\n1.5,1,0\n", "Line 1 starts with an empty cell"),
        (",a,b,c\nb,0,1,2\nc,1,0,3\nd,2,3,0\n", "row 'd' has no column"),
        ("0,1,1,0\n1,1,0,0\n" * 4, "read_samples"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(jl.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Carla,Ben,1\nBen,CARLA,2\n", "'Carla' and 'CARLA' differ only in case"),
        (f"N = 9\n{EDGES}", "Line 1, 'N = 9', was skipped"),
        (f"x 5 0.5 y\n{EDGES}", "could be data"),
        (f"# QUBO, upper triangle\n{EDGES}", "Line 1.*read as spins.*qubo="),
        (f"A max-cut instance\n{EDGES}", "Line 1.*physics sign"),
        (f"# offset = 2.5\n{EDGES}", "offset 2.5"),
        ("c scale : 3\np qubo 0 1 1 0\n0 0 1\n", "scale 3"),
        ("cats,dogs,1\n#owls,cats,2\n", "Line 2.*skipped as a comment"),
        ("0,1,2\n1,2,1\n2,3,-1\n3,4,1\n", "column numbers"),
        (",a,b,Total\na,0,1,1\nb,1,0,1\nTotal,1,1,2\n", "'Total', were read as a spin"),
        ("0,1,2\n5,6,0.5\n6,7,0.5\n7,8,0.5\n8,9,0.5\n", "column numbers"),
    ],
)
def test_what_could_mean_more_is_reported(read, content, message):
    with pytest.warns(jl.JaxloopWarning, match=message):
        read(content)


def test_an_option_answers_a_hint(tmp_path):
    path = tmp_path / "m.coo"
    path.write_text(EDGES)
    with pytest.warns(jl.JaxloopWarning, match="suffix.*dimod"):
        jl.read(path)
    path.write_text(f"# max-cut\n{EDGES}")
    assert_same_model(jl.read(path, "physics"), EXPECTED)
