"""Several sizes, and the transition that they show."""

import json
import shutil

import numpy as np
import pytest

import jaxloop as jl
from jaxloop.cli import main
from jaxloop.disorder.averages import averages_of
from jaxloop.disorder.running_sums import RunningSums
from jaxloop.disorder.wanted import FLAGS
from tests.support import DATA, close, slow, tolerate_flags

TC, NU, SIZES = 1.5, 1.25, (4, 8, 16)
TEMPERATURES = np.linspace(1.2, 1.8, 7)
BETAS = 1 / np.array([1.9, 2.1, 2.3, 2.5])


def made_up(
    seed=0, temperatures=TEMPERATURES, count=200, noise=0.1, flagged=0.0, tc=TC, sizes=SIZES, **kind
):
    """Samples whose xi / L scales exactly. Each has a factor that its temperatures share."""
    rng, averages = np.random.default_rng(seed), {}
    for size, own_tc in zip(sizes, np.broadcast_to(tc, len(sizes)), strict=True):
        length = size * 0.6 * np.exp(-0.3 * np.log(temperatures / own_tc) * size ** (1 / NU))
        shared, own = (rng.normal(size=shape) for shape in ((count, 1), (count, len(length))))
        q2 = 0.3 * (1 + noise * (shared + 0.3 * own))
        values = dict.fromkeys(("m2", "m2_k"), np.full_like(q2, size**-3.0)) | {
            "q2": q2,
            "q2_k": 0 * q2 + 0.3 / (1 + (2 * np.sin(np.pi / size) * length) ** 2),
        }
        settings = {"beta": (1 / temperatures).tolist(), "observables": list(values)}
        settings["seed"] = size
        record = {
            "versions": {},
            "settings": settings
            | {"keep_samples": False, "method": {"type": "Exact"}, "precision": "float64"},
            "overlaps": {
                "n_spins": size**3,
                "side": size,
                "has_fields": False,
                "is_antiferromagnet": False,
            }
            | kind,
        }
        values |= dict.fromkeys(FLAGS, 0 * q2) | {"unphysical": 0 * q2 + flagged}
        averages[size] = averages_of(RunningSums(record).add(values))
    return jl.Scaling(averages)


def test_the_transition_of_a_known_scaling_function():
    study = made_up()
    found = study.transition()
    assert (found.quantity, found.doubts) == ("correlation_length", ())
    assert abs(found.temperature - TC) < 3 * found.temperature_error < 0.05
    assert abs(found.nu - NU) < 3 * found.nu_error < 0.2
    close(found.value, 0.6, 0.01)
    for temperature, error in found.crossings.values():
        assert abs(temperature - TC) < 3 * error < 0.1
    assert all("Small sizes bias" in repr(x) for x in (found, study))
    close(study.transition(window=(1.3, 1.6)).window, (1.3, 1.6))


@tolerate_flags
def test_the_picture_shows_the_collapse_and_its_doubts(monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr("jaxloop.disorder.scaling.curves.N_RESAMPLES", 50)
    x, y = made_up().plot()[-1].lines[0].get_data()
    close(y, 0.6 * np.exp(-0.3 * x), 0.03)
    assert "doubtful" in made_up(flagged=0.5).plot()[-1].get_title()
    assert made_up(temperatures=TEMPERATURES + 0.5).plot()[-1].get_title() == "no collapse"


@slow
def test_the_errors_of_the_transition_cover():
    gaps = []
    for found in (made_up(seed).transition() for seed in range(100)):
        crossing, error = found.crossings[8, 16]
        of_tc = (found.temperature - TC) / found.temperature_error
        gaps.append([of_tc, (found.nu - NU) / found.nu_error, (crossing - TC) / error])
    assert (np.mean(np.abs(gaps) < 2, axis=0) >= 0.9).all()
    assert (np.std(gaps, axis=0) > 0.7).all()


@pytest.mark.parametrize(
    ("options", "doubt", "is_nan"),
    [
        ({"temperatures": TEMPERATURES + 0.5}, "do not cross", True),
        ({"temperatures": np.array([0.5, 1.0, 2.0, 3.0])}, "more temperatures", True),
        ({"temperatures": np.linspace(1.495, 1.7, 4)}, "resamples cross", False),
        ({"flagged": 0.5}, "flagged", False),
        ({"has_fields": True}, "in these fields", False),
        ({"sizes": (4, 8)}, "two sizes", False),
        ({"sizes": (4, 9, 16), "is_antiferromagnet": True}, "odd side", False),
        ({"tc": (1.5, 1.6, 1.45), "temperatures": np.linspace(1, 2, 11)}, "drift", False),
        ({"count": 8}, "at least 16", False),
    ],
)
def test_a_doubtful_transition_says_why(options, doubt, is_nan, monkeypatch):
    monkeypatch.setattr("jaxloop.disorder.scaling.curves.N_RESAMPLES", 50)
    study = made_up(**options)
    with pytest.warns(jl.JaxloopWarning, match=doubt):
        assert np.isnan(study.transition().temperature) == is_nan
    assert "DOUBTFUL" in repr(study)


def magnets(*sizes):
    return {size: jl.Ensemble(jl.graphs.square(size, periodic=True), 1.0) for size in sizes}


@pytest.mark.parametrize("name", ["scaling_v1.npz", "scaling_v2.npz"])
def test_one_checkpoint_gains_samples_and_refuses_other_settings(name, tmp_path):
    path = shutil.copy(DATA / name, tmp_path)
    stored = jl.Scaling.load(path)
    assert {size: x.n_samples for size, x in stored.averages.items()} == {3: 4, 4: 4}
    for changes, cause in [
        ({"ensembles": magnets(4, 5)}, r"holds the sizes \[3, 4\]"),
        ({"ensembles": magnets(2, 3, 4), "seed": 1}, "seed was"),
        ({"n_samples": {3: 4}}, "n_samples has the sizes"),
        ({"ensembles": magnets(3)}, "at least two"),
    ]:
        with pytest.raises(jl.InputError, match=cause):
            settings = {"ensembles": magnets(3, 4), "n_samples": 4, "method": "exact"} | changes
            jl.finite_size_scaling(beta=BETAS, checkpoint=path, **settings)
    assert (tmp_path / name).read_bytes() == (DATA / name).read_bytes()
    study = jl.finite_size_scaling(magnets(3, 4), BETAS, {3: 16, 4: 4}, "exact", checkpoint=path)
    assert jl.Scaling.load(path).averages[3].n_samples == 16
    close(study.averages[3].mean["m2"], stored.averages[3].mean["m2"])
    assert study.quantities == ("magnetic_correlation_length",)
    assert len({x.settings["seed"] for x in study.averages.values()}) == 2
    with pytest.raises(jl.InputError, match="but a jaxloop scaling one"):
        jl.Averages.load(path)


@slow
@pytest.mark.parametrize(
    ("lattice", "sizes", "J", "h", "doubt"),
    [
        (jl.graphs.chain, (4, 6, 8), 1.0, 0.5, "in these fields"),
        (jl.graphs.square, (3, 4, 5), -1.0, 0.0, "odd side"),
    ],
)
def test_crossings_without_a_transition(lattice, sizes, J, h, doubt):
    ensembles = {size: jl.Ensemble(lattice(size, True), J, h) for size in sizes}
    study = jl.finite_size_scaling(ensembles, 1 / np.geomspace(0.5, 10, 16), 16, "exact")
    with pytest.warns(jl.JaxloopWarning, match=doubt):
        study.transition()


@slow
def test_frozen_temperatures_do_not_hide_the_transition():
    study = jl.finite_size_scaling(magnets(4, 6, 8), 1 / np.linspace(0.25, 4, 16), 128)
    for found in map(study.transition, study.quantities):
        close(found.temperature, 2.269, 0.02)


def test_the_data_frame():
    pytest.importorskip("pandas")
    study = jl.Scaling.load(DATA / "scaling_v1.npz")
    close(study.to_pandas().loc[4]["m2"], study.averages[4].mean["m2"])


def sweep(capsys, command):
    assert main(["sweep", *command.split(), "--json", "--no-cache"]) == 0
    return json.loads(capsys.readouterr().out)


@slow
@tolerate_flags
def test_the_command_for_several_sizes(capsys, tmp_path):
    pytest.importorskip("matplotlib")
    files = f"-o {tmp_path}/run.csv --plot {tmp_path}/run.png"
    result = sweep(capsys, f"-p -J 1 --sizes 3 4 -T 1.9:2.5:4 -n 16 -m exact {files}")
    found = result["transitions"]["magnetic_correlation_length"]
    close(found["temperature"], 2.269, 0.03)
    assert found["crossings"][0]["sizes"] == [3, 4]
    assert len((tmp_path / "run.csv").read_text().splitlines()) == 9
    assert (tmp_path / "run.png").exists()


@slow
def test_the_square_ferromagnet():
    study = jl.finite_size_scaling(magnets(8, 16, 32), 1 / np.linspace(2.1, 2.5, 9), 256)
    for found in map(study.transition, ("magnetic_correlation_length", "magnetic_binder")):
        assert abs(found.temperature / 2.26919 - 1) < 0.005
        assert abs(found.nu - 1) < 0.1


@slow
@tolerate_flags
def test_the_cubic_glass_against_published_values(capsys):
    """From the validation run of PeaBrane/peapods, at T = 1.0, 1.2 and 1.6."""
    published = {
        "4": ([0.6852, 0.5627, 0.3792], [1.4277, 1.5642, 1.9405]),
        "6": ([0.7128, 0.5665, 0.3413], [1.4165, 1.5681, 2.0744]),
    }
    result = sweep(capsys, "-g cubic -p --sizes 4 6 -T 1 1.2 1.6 -n 4096")
    for size, (length, u4) in published.items():
        mean, error = (result["averages"][size][x] for x in ("mean", "error"))
        own, own_error = (np.array(x["correlation_length"]) / int(size) for x in (mean, error))
        assert (abs(own - length) < 3 * np.hypot(own_error, [0.0044, 0.0033, 0.002])).all()
        own, own_error = 3 - 2 * np.array(mean["binder"]), 2 * np.array(error["binder"])
        assert (abs(own - u4) < 3 * np.hypot(own_error, 0.0063)).all()
        assert all(result["averages"][size]["equilibration"]["passed"])
