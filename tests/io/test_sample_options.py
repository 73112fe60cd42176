"""Counts, levels, chosen columns, and samples in other programs' files."""

import copy
import json
import pickle

import numpy as np
import pytest
import scipy.sparse

import jaxloop as jl
from tests.io.binary_files import mat_5, mat_7_3, sample_set, workbook
from tests.io.test_observations import CSV, HEADED, NAMES, SPINS
from tests.support import close

HISTOGRAM = "40,1,1\n10,1,-1\n10,-1,1\n40,-1,-1\n"
STATES, COUNTS = [[1, 1], [1, -1], [-1, 1], [-1, -1]], [40, 10, 10, 40]
RASTER = (np.random.default_rng(0).random((5, 60)) < 0.3).astype(np.uint8)


def prefixed(text, *cells):
    return "".join(f"{x},{line}\n" for x, line in zip(cells, text.splitlines(), strict=True))


def assert_fits_histogram(samples):
    result = jl.fit(samples)
    close(np.append(result.model.h, result.model.J), [0, 0, np.log(2)], 1e-6)
    close(result.standard_errors().J, [1 / np.sqrt(100 * (1 - 0.6**2))], 1e-6)


@pytest.mark.parametrize(
    ("content", "column"),
    [
        (HISTOGRAM, 0),
        ("n,a,b\n" + HISTOGRAM, "n"),
        (prefixed("n,a,b\n" + HISTOGRAM, "", 0, 1, 2, 3), "n"),
        ("1 1 40\n1 0 10\n0 1 10\n0 0 40\n", -1),
        ("state count\n11 40\n10 10\n01 10\n00 40\n", 1),
    ],
)
def test_counts(read_samples, content, column):
    samples = read_samples(content, counts=column)
    assert (samples.tolist(), samples.counts.tolist()) == (STATES, COUNTS)
    assert_fits_histogram(samples)


def test_counts_stay_with_their_rows(read_samples):
    samples = read_samples("n,a,b\n" + HISTOGRAM, counts=0)
    copies = [samples.copy(), copy.copy(samples), copy.deepcopy(samples), samples.astype(int)]
    copies += [pickle.loads(pickle.dumps(samples, k)) for k in (2, 5)]
    for same in [*copies, -samples, (samples + 1) / 2, np.vstack([samples[:1], samples[1:]])]:
        assert (same.names, same.counts.tolist()) == (("a", "b"), COUNTS)
    part = samples[[3, 1], ::-1]
    assert (part.names, part.counts.tolist()) == (("b", "a"), [40, 10])
    weighted = jl.fit(samples, weights=[1, 4, 4, 1])
    close(weighted.model.J, [0], 1e-6)
    close(jl.fit(samples).log_likelihood(samples).value, 0.8 * np.log(0.4) + 0.2 * np.log(0.1))


def test_counts_are_never_lost_in_silence(read_samples):
    samples = read_samples(HISTOGRAM, counts=0)
    for same in (
        samples > 0,
        np.nan_to_num(samples),
        np.where(samples > 0, 1, 0),
        np.copy(samples),
    ):
        assert same.counts.tolist() == COUNTS
    losses = [lambda x: np.roll(x, 1, 0), lambda x: x.T.T, lambda x: np.array_split(x, 1)[0]]
    for lose in losses:
        with pytest.warns(jl.JaxloopWarning, match="the counts of the(ir)? rows"):
            jl.fit(lose(samples))
    with pytest.raises(ValueError, match="read-only"):
        np.random.default_rng(3).shuffle(samples)
    with pytest.warns(jl.JaxloopWarning, match="joined by position"):
        np.vstack([read_samples("a,b\n0,1\n"), read_samples("b,a\n0,1\n")])


def test_counts_are_no_header(read_samples):
    assert read_samples("0 1 2\n1 1 5\n0 0 1\n1 0 1\n", counts=2).counts.tolist() == [2, 5, 1, 1]
    assert read_samples("0,1,n\n0,1,3\n1,1,4\n", counts="n").counts.tolist() == [3, 4]
    across = read_samples("n,5,3,2\na,1,0,1\nb,0,1,1\n", transpose=True, counts="n")
    assert (across.names, across.counts.tolist()) == (("a", "b"), [5, 3, 2])


def test_an_array_of_counts(read_samples):
    content = mat_5({"samples": STATES, "counts": COUNTS})
    assert read_samples(content, counts="counts").counts.tolist() == COUNTS
    with pytest.warns(jl.JaxloopWarning, match="'counts' was left out"):
        read_samples(content)


def test_copies_keep_the_columns_aligned(read_samples):
    samples = read_samples("c,a,b\n" + CSV.replace("NA", "0") * 3 + "0,0,0\n1,1,1\n1,0,1\n0,1,0\n")
    graph = jl.Graph(3, [(0, 1), (1, 2)], ["a", "b", "c"])
    expected = jl.fit(np.asarray(samples)[:, [1, 2, 0]], graph).model.J
    for same in (samples.copy(), pickle.loads(pickle.dumps(samples))):
        close(jl.fit(same, graph).model.J, expected)


def test_a_sample_set(read_samples):
    assert_fits_histogram(sample_set())
    for packed in (True, False):
        samples = read_samples(json.dumps(sample_set().to_serializable(pack_samples=packed)))
        assert (samples.names, samples.tolist()) == (("a", "b"), STATES)
        assert samples.counts.tolist() == COUNTS


def test_yea_and_nay(read_samples):
    samples = read_samples("north,south\n" + "Yea,Yea\nNay,Nay\n" * 2 + "Yea,Nay\nNay,Yea\n")
    result = jl.fit(samples)
    assert samples.names == ("north", "south")
    close(np.append(result.model.h, result.model.J), [0, 0, 0.346574], 1e-6)
    assert read_samples("up,down\n0,1\n1,1\n").names == ("up", "down")


@pytest.mark.parametrize("levels", [(1, 2), (2, 1), (1, 0), ("Left", "right"), (0.5, 0.25)])
@pytest.mark.parametrize("header", ["", "Anna B,José,y\n"])
def test_levels(read_samples, levels, header):
    content = header + CSV.translate({48: str(levels[0]).upper(), 49: str(levels[1])})
    np.testing.assert_array_equal(read_samples(content, levels=levels), SPINS)


def test_levels_in_doubt(read_samples):
    assert read_samples("1,2\n2,2\n", levels=(1, 2)).tolist() == [[-1, 1], [1, 1]]
    votes = read_samples("1,6,9\n3,4,2\n", levels=([4, 5, 6], range(1, 4)), missing=9)
    np.testing.assert_array_equal(votes, [[1, -1, np.nan], [1, -1, 1]])
    assert read_samples("some,none\nnone,none\n", levels=("none", "some"))[0].tolist() == [1, -1]


def test_choosing_columns(read_samples):
    content = prefixed(HEADED, "age", 31, 52, 31, 47)
    for options in [{"drop": "age"}, {"drop": [0]}, {"columns": range(1, 4)}, {"columns": "1:"}]:
        samples = read_samples(content, **options)
        np.testing.assert_array_equal(samples, SPINS)
        assert samples.names == NAMES
    np.testing.assert_array_equal(read_samples(content, columns=["y", 1]), SPINS[:, [2, 0]])


@pytest.mark.parametrize(
    "first", [("id", "p1", "p2", "p3", "p4"), ("Unnamed: 0", 0, 1, 2, 3), ('""', 7, 3, 9, 3)]
)
def test_row_names(read_samples, first):
    for options in ({}, {"drop": 0}):
        samples = read_samples(prefixed(HEADED, *first), **options)
        np.testing.assert_array_equal(samples, SPINS)
        assert samples.names == NAMES


def test_transposing(read_samples):
    text = "".join(",".join(map(str, row)) + "\n" for row in RASTER)
    with pytest.warns(jl.JaxloopWarning, match="5 observations of 60 spins.*transpose=True"):
        read_samples(text)
    assert read_samples(text, transpose=False).shape == (5, 60)
    named, times = prefixed(text, *"abcde"), ",".join(f"{k / 50}" for k in range(60))
    for content in (text, named, f"cell,{times}\n{named}"):
        samples = read_samples(content, transpose=True)
        close(samples, 2.0 * RASTER.T - 1)
        assert samples.names == (None if content == text else tuple("abcde"))
    assert read_samples(named, transpose=True, drop="b").names == tuple("acde")


def test_a_fit_hints_at_transposing():
    with pytest.raises(jl.JaxloopWarning, match="transpose"):
        jl.fit(RASTER)


@pytest.mark.parametrize("save", [mat_5, lambda x: mat_5(x, do_compression=True), mat_7_3])
def test_matlab_files(read_samples, save):
    names = [*"abcde"] if save is mat_7_3 else np.array([*"abcde"], object)
    for raster in (RASTER, scipy.sparse.csc_array(RASTER.astype(float))):
        content = save({"raster": raster, "dt": 0.02, "times": np.arange(60.0), "names": names})
        samples = read_samples(content, transpose=True)
        close(samples, 2.0 * RASTER.T - 1)
        assert samples.names == tuple("abcde")
    with pytest.raises(jl.InputError, match="names fit the rows"):
        read_samples(content)
    both = save({"x": SPINS, "y": RASTER})
    np.testing.assert_array_equal(read_samples(both, key="x"), SPINS)
    with pytest.raises(jl.InputError, match=r"key=.*x \(4, 3\), y \(5, 60\)"):
        read_samples(both)
    huge = scipy.sparse.csc_array(([1.0], ([0], [0])), (10**9, 3))
    with pytest.raises(jl.InputError, match="max_bytes"):
        read_samples(save({"x": huge}))


def test_matlab_structs_and_limits(read_samples):
    np.testing.assert_array_equal(read_samples(mat_5({"data": {"x": SPINS, "n": 4}})), SPINS)
    zeros = {"x": np.zeros((100, 100))}
    for content in (mat_5(zeros, do_compression=True), mat_7_3(zeros)):
        with pytest.raises(jl.InputError, match="max_bytes"):
            read_samples(content, max_bytes=10**4)


def test_workbooks(read_samples):
    rows = [["Survey"], [], list(NAMES), [0, 1, True], [1.0, "0"], ["yes", 1, 0], [False, 0, 1]]
    samples = read_samples(workbook({"votes": rows}))
    np.testing.assert_array_equal(samples, SPINS)
    assert samples.names == NAMES
    with pytest.raises(jl.InputError, match="formula in cell B8"):
        read_samples(workbook({"votes": [*rows, [0, "=1-A8", 1]]}))
    with pytest.raises(jl.InputError, match="max_bytes"):
        read_samples(workbook({"votes": rows}), max_bytes=1000)
    with pytest.raises(jl.InputError, match="max_bytes"):
        read_samples(workbook({"votes": [{16000: 1}] * 9}), max_bytes=10**6)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (HISTOGRAM, {}, "'40' in row 1 \\(line 1\\).*counts=0"),
        ("a,b,n\n1,0,1\n1,1,7\n0,0,5\n", {}, "counts=2"),
        ("a,b\nleft,right\nright,right\nleft,left\n", {}, "line 2.*levels=\\('left', 'right'\\)"),
        ("2,2\n1,2\n2,1\n1,1\n", {}, "line 1.*levels=\\(1, 2\\)"),
        (prefixed(HEADED, "party", *"DRDR"), {}, "drop=0"),
        (CSV, {"levels": (1, 2)}, "'0' in row 1.*neither of the levels"),
        (CSV, {"levels": (1, 1.0)}, "must differ"),
        (CSV, {"levels": "01"}, "is a pair"),
        (HISTOGRAM, {"counts": 1}, "'-1' in row 3.*no count"),
        (HISTOGRAM.replace(",", ";").replace("40", "1,040"), {"counts": 0}, "no count"),
        (HISTOGRAM.replace("40", "1.040"), {"counts": 0}, "no count"),
        (HISTOGRAM, {"counts": 3}, "at most 2"),
        (HISTOGRAM, {"counts": True}, "integer"),
        (HEADED, {"drop": "Jose"}, "Is it 'José'"),
        (HEADED, {"drop": range(3)}, "leave some spins"),
        ("0.5\n0.25\n0.2\n", {"transpose": True}, "frequencies"),
        ("%%MatrixMarket matrix coordinate pattern general\n2 2 1\n1 1\n", {}, "Matrix Market"),
    ],
)
def test_refusals(read_samples, content, options, message):
    with pytest.raises(jl.InputError, match=message):
        read_samples(content, **options)


def test_a_skipped_row_that_could_be_data_is_reported(read_samples):
    with pytest.warns(jl.JaxloopWarning, match="4 words for 3 columns"):
        read_samples("a,b,c,d\n" + CSV)
    with pytest.warns(jl.JaxloopWarning, match="Line 1.*could be data"):
        read_samples("0 1 1\n" + HEADED)
    with pytest.warns(jl.JaxloopWarning, match="Line 3.*skipped as a comment"):
        read_samples(prefixed(HEADED.replace("NA", "1"), "", "p1", "#2", "p3", "p4"))
