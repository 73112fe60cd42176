"""Scans along a parameter, and finite-size scaling of any quantity."""

import json
import shutil

import numpy as np
import pytest

import jaxloop as jl
from jaxloop.cli import main
from jaxloop.ensembles import Gaussian, PlusMinus
from tests.support import DATA, close, slow, tolerate_flags

NOISE = jl.Ensemble(jl.graphs.chain(2), Gaussian())
POINTS = np.linspace(-0.4, -0.2, 7)


@pytest.fixture(autouse=True)
def few_resamples(monkeypatch):
    monkeypatch.setattr("jaxloop.disorder.scaling.curves.N_RESAMPLES", 100)


def shifted(a, count=50, **options):
    return jl.average_of(lambda m, _: {"x": a + np.asarray(m.J[:, 0])}, NOISE, count, **options)


def synthetic(size, seed, sign=1, scale=1.0, count=200):
    """A quantity that is critical at -0.3 with nu = 1.5, and one that scales with the size."""

    def average(p):
        def function(models, key):
            y = np.tanh((p + 0.3) * size ** (1 / 1.5)) + 0.3 * np.asarray(models.J[:, 0])
            return {"y": scale * (2 + sign * y), "extensive": size * (2 + y)}

        return jl.average_of(function, NOISE, count, seed=seed)

    return jl.scan(average, p=POINTS)


def test_the_errors_of_a_scan_allow_for_its_common_random_numbers():
    result = jl.scan(shifted, a=[3, 1])
    assert result.values.tolist() == [3, 1]
    close(result.derive(lambda mean: mean["x"][0] - mean["x"][1]), (2, 0))
    close(result.derive(lambda mean: mean["x"].sum())[1], 2 * result.error["x"][0])
    apart = jl.scan(lambda a: shifted(a, 1000 * a, seed=a), a=[3, 1])
    close(apart.derive(lambda mean: mean["x"].sum())[1] / np.hypot(*apart.error["x"]), 1, 0.15)


def test_one_checkpoint_holds_all_points(tmp_path):
    path = tmp_path / "scan.npz"
    jl.scan(shifted, a=[0.1 + 0.2, 1], checkpoint=path)
    result = jl.scan(lambda a: shifted(a, 80), a=[0, 0.3, 1], checkpoint=path)
    close(result.mean["x"], jl.scan(lambda a: shifted(a, 80), a=[0, 0.3, 1]).mean["x"])
    assert [x.n_samples for x in jl.Scan.load(path).averages] == [80] * 3
    before = path.read_bytes()
    for function, values, message in [
        (shifted, {"a": [0, 1]}, "Ask for all"),
        (shifted, {"b": [0, 0.3, 1]}, "a scan of a"),
        (lambda a: shifted(-a, 80), {"a": [5, 0, 0.3, 1]}, "another function"),
        (lambda a: shifted(a, checkpoint=tmp_path / "own.npz"), {"a": [0, 0.3, 1]}, "not to both"),
    ]:
        with pytest.raises(jl.InputError, match=message):
            jl.scan(function, checkpoint=path, **values)
    assert path.read_bytes() == before


def test_stored_scans_open_and_extend(tmp_path):
    path = shutil.copy(DATA / "scan_v1.npz", tmp_path)
    close(jl.Scan.load(path).mean["x"], jl.scan(shifted, a=[3, 1]).mean["x"])
    assert len(jl.scan(shifted, a=[3, 1, 2], checkpoint=path).averages) == 3
    study = jl.Scaling.load(DATA / "scaling_v3.npz")
    close(study.averages[8].mean["y"], synthetic(8, 8, count=20).mean["y"])


@pytest.mark.parametrize(
    ("function", "values"),
    [
        (shifted, {}),
        (shifted, {"a": [1], "b": [2]}),
        (shifted, {"a": [1, 1]}),
        (shifted, {"a": [np.nan]}),
        (shifted, {"a": ["one"]}),
        (shifted, {"a": 1}),
        (shifted, {"x": [1]}),
        (lambda a: a, {"a": [1]}),
    ],
)
def test_bad_scans_are_refused(function, values):
    with pytest.raises(jl.InputError):
        jl.scan(function, **values)


def test_a_scan_with_temperatures_has_tables_and_plots(tmp_path):
    def average(p):
        return jl.disorder_average(
            jl.Ensemble(jl.graphs.square(2), PlusMinus(p)), [0.5, 1], 20, "exact"
        )

    result = jl.scan(average, p=[0.5, 0.8, 1.0])
    assert result.mean["energy"].shape == result.unconverged.shape == (3, 2)
    assert len(repr(result).splitlines()) == 8
    pytest.importorskip("pandas")
    close(result.to_pandas().loc[0.8, "energy"], average(0.8).mean["energy"])
    pytest.importorskip("matplotlib")
    close(result.plot("energy")[0].lines[2].get_ydata(), result.mean["energy"][:, 1])
    moving = jl.scan(lambda b: jl.disorder_average(NOISE, [b, 3], 2, "exact"), b=[2, 1])
    assert moving.plot("energy")[0].get_legend_handles_labels()[1] == ["β = 1 to 2", "β = 3"]


def test_a_warning_names_its_point():
    with pytest.warns(jl.JaxloopWarning, match="At a = 0, average_of: of 50 samples"):
        result = jl.scan(lambda a: shifted(a or np.nan), a=[0, 1])
    assert result.unphysical.tolist() == [1, 0]


@pytest.mark.parametrize(("sign", "scale"), [(1, 1.0), (-1, 1e-9)])
def test_the_transition_of_any_quantity(sign, scale):
    study = jl.Scaling({L: synthetic(L, L, sign, scale, 2000) for L in (32, 8, 16)})
    found = study.transition("y")
    assert abs(found.critical + 0.3) < 3 * found.critical_error < 0.01
    assert abs(found.nu - 1.5) < 3 * found.nu_error < 0.15
    close(found.value / scale, 2, 0.02)
    assert list(found.crossings) == [(8, 16), (16, 32)]
    assert "critical p = -0." in repr(found)


@tolerate_flags
def test_points_that_are_not_finite_at_the_crossing_are_a_doubt():
    def average(L, p):
        return shifted(np.nan if (L, p) == (4, 0) else 10 * L * p, seed=L)

    scans = {L: jl.scan(lambda p, L=L: average(L, p), p=np.arange(-2, 3)) for L in (1, 2, 4)}
    assert "flagged" in " ".join(jl.Scaling(scans).transition("x").doubts)


def test_a_quantity_may_be_a_function_and_sizes_may_share_their_seed(tmp_path):
    def per_size(mean):
        return mean["extensive"] / mean["size"]

    study = jl.Scaling({L: synthetic(L, 0) for L in (8, 16, 32)})
    crossing, error = study.transition(per_size, window=(-0.34, -0.26)).crossings[8, 16]
    assert abs(crossing + 0.3) < 1e-6 > error  # the common noise cancels
    close(study.curves(per_size)[16], study.curves("y")[16])
    close(study.derive(lambda means: means[32]["y"][3] - means[8]["y"][3]), (0, 0))
    assert "means: y, extensive" in repr(study)
    with pytest.raises(jl.InputError, match="one number at each of the 7 points"):
        study.transition(lambda mean: mean["y"].sum())
    with pytest.raises(jl.InputError, match="Name a quantity"):
        study.transition()
    pytest.importorskip("pandas")
    assert study.to_pandas().index.names == ["size", "p"]
    pytest.importorskip("matplotlib")
    close(study.plot(per_size)[0].lines[0].get_ydata(), study.averages[8].mean["y"])


@slow
@tolerate_flags
def test_two_errors_cover_the_critical_point():
    found = [
        jl.Scaling({L: synthetic(L, 100 * k + L) for L in (8, 16, 32)}).transition("y")
        for k in range(100)
    ]
    assert np.mean([abs(x.critical + 0.3) < 2 * x.critical_error for x in found]) > 0.9


def test_sizes_without_an_axis_give_an_exponent():
    study = jl.Scaling({L: shifted(100 * L**-0.5, seed=L) for L in (4, 16)})
    exponent, error = study.derive(lambda means: np.log(means[16]["x"] / means[4]["x"]) / np.log(4))
    assert abs(exponent + 0.5) < 4 * error < 0.03
    with pytest.raises(jl.InputError, match="no temperatures"):
        study.transition("x")
    with pytest.raises(jl.InputError, match="one parameter"):
        jl.Scaling({4: shifted(1), 8: jl.scan(shifted, a=[1])})


def test_the_command_scans_a_parameter(tmp_path, capsys, no_cache_afterwards):
    command = "sweep -L 2 -b 1 -n 20 -m exact --vacancies 0.1 --scan J.p=0.5,0.8:1:2 --json"
    assert main([*command.split(), "-c", str(tmp_path / "scan.npz")]) == 0
    printed = json.loads(capsys.readouterr().out)
    ensemble = jl.Ensemble(jl.graphs.square(2), PlusMinus(0.8), vacancies=0.1)
    assert printed["values"] == jl.Scan.load(tmp_path / "scan.npz").values.tolist() == [0.5, 0.8, 1]
    close(
        printed["averages"][1]["mean"]["energy"],
        jl.disorder_average(ensemble, [1], 20).mean["energy"],
    )


@slow
def test_the_command_finds_onsagers_coupling(tmp_path, capsys, no_cache_afterwards):
    command = [
        "sweep",
        "-p",
        "--sizes",
        "4",
        "5",
        "6",
        "-J",
        "1",
        "-b",
        "1",
        "-n",
        "16",
        "-m",
        "exact",
        "--scan",
        "J=0.4:0.5:6",
        "--json",
    ]
    files = ["-c", str(tmp_path / "study.npz"), "--plot", str(tmp_path / "study.png")]
    for _ in range(2):
        assert main([*command, *files]) == 0
        (found,) = json.loads(capsys.readouterr().out)["transitions"].values()
        assert abs(found["critical"] - 0.4407) < 0.01
    assert "critical J = 0.44" in repr(jl.Scaling.load(tmp_path / "study.npz"))


@pytest.mark.parametrize(
    "flags",
    [
        "--scan p=1",
        "--scan J.std=1,2",
        "--scan J.p",
        "--scan J.p=0.5,1 --scan h=1,2",
        "--scan J.p=0.5,2",
        "--scan h.std=1,2",
        "--scan degree=3,4",
        "--scan h=1,2 --sizes 3 4",
        "--quantity m2",
        "-g sk --decay 1",
    ],
)
def test_bad_flags_are_refused(flags, capsys, no_cache_afterwards):
    assert main(["sweep", *flags.split()]) == 2
    assert "Traceback" not in capsys.readouterr().err
