import errno
import json
import shutil
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.disorder.jobs.thermal import ThermalJob
from jaxloop.ensembles import Gaussian
from tests.support import DATA, ROOT, close, output_of, python, slow, slow_in_ci

ENSEMBLE = jl.Ensemble(jl.graphs.square(3), Gaussian(), 0.2)
SETTINGS = {
    "ensemble": ENSEMBLE,
    "beta": [0.5, 1.0],
    "method": "exact",
    "seed": 7,
    "keep_samples": True,
}


def average(n_samples, **changes):
    return jl.disorder_average(**SETTINGS | changes, n_samples=n_samples, chunk_size=4)


@pytest.fixture
def checkpoint(tmp_path):
    average(8, checkpoint=tmp_path / "run.npz")
    return tmp_path / "run.npz"


def test_a_version_1_checkpoint_opens_and_extends(tmp_path):
    stored = jl.Averages.load(DATA / "average_v1.npz")
    close(stored.samples["energy"], average(8).samples["energy"])
    extended = average(16, checkpoint=shutil.copy(DATA / "average_v1.npz", tmp_path))
    close(extended.error["energy"], average(16).error["energy"])
    assert jl.Averages.load(tmp_path / "average_v1.npz").n_samples == 16


def test_a_finished_run_solves_nothing(checkpoint, monkeypatch):
    monkeypatch.setattr("jaxloop.disorder.jobs.thermal.compute_for_model", None)
    assert average(8, checkpoint=checkpoint).n_samples == 8


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"seed": 8}, "seed was 7"),
        ({"beta": [0.5]}, "beta"),
        ({"method": "lbp"}, "method"),
        ({"ensemble": jl.Ensemble(ENSEMBLE.graph, Gaussian(std=2), 0.2)}, "ensemble.J.std"),
        ({"ensemble": jl.Ensemble(jl.graphs.chain(9), Gaussian(), 0.2)}, "graph"),
        ({"specific_heat": True}, "observables"),
        ({"n_samples": 4}, "holds 8 samples"),
    ],
)
def test_other_settings_are_refused(checkpoint, changes, cause):
    before = checkpoint.read_bytes()
    with pytest.raises(jl.InputError, match=cause):
        average(**{"n_samples": 16} | changes, checkpoint=checkpoint)
    assert checkpoint.read_bytes() == before


def test_a_changed_function_is_refused(tmp_path):
    average(4, checkpoint=tmp_path / "c", observables={"x": lambda s: s.energy})
    with pytest.raises(jl.InputError, match="observable 'x'"):
        average(8, checkpoint=tmp_path / "c", observables={"x": lambda s: s.entropy})


def test_a_truncated_checkpoint(checkpoint):
    half = checkpoint.read_bytes()[:3000]
    checkpoint.write_bytes(half)
    with pytest.raises(jl.InputError, match="truncated or damaged"):
        average(16, checkpoint=checkpoint)
    assert checkpoint.read_bytes() == half


def test_a_full_disk(checkpoint, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(jl.StorageError, match="No space left.*untouched. Free some space"):
        average(16, checkpoint=checkpoint)
    assert jl.Averages.load(checkpoint).n_samples == 8
    assert list(checkpoint.parent.iterdir()) == [checkpoint]


@slow
def test_a_killed_sweep_resumes(tmp_path):
    path = tmp_path / "run.npz"
    command = ["-m", "jaxloop", "sweep", "-L", 3, "-n", 3000, "--json", "-c", path]
    process = python(*command, "--chunk-size", 1, "--checkpoint-every", 0)
    while not path.exists() and process.poll() is None:
        time.sleep(0.01)
    time.sleep(0.1)
    process.kill()
    process.communicate()
    assert 0 < jl.Averages.load(path).n_samples < 3000
    resumed = json.loads(output_of(python(*command)))
    whole = jl.disorder_average(jl.Ensemble(ENSEMBLE.graph), np.linspace(0.2, 1, 5), 3000)
    close(resumed["mean"]["energy"], whole.mean["energy"], 1e-12)
    close(resumed["error"]["energy"], whole.error["energy"], 1e-12)


def rare(p):
    return lambda key, shape: jnp.where(jax.random.uniform(key, shape) < p, -1.0, 1.0)


@slow
@pytest.mark.parametrize("other_versions", [False, True])
@pytest.mark.parametrize(
    ("settings", "before", "after"),
    [
        (lambda x: {"observables": {"low": lambda s: s.energy < x}}, -5, -9),
        (lambda p: {"ensemble": jl.Ensemble(ENSEMBLE.graph, rare(p), 0.2)}, 0.01, 0.03),
        (
            lambda p: {"ensemble": lambda key: jl.Ising(ENSEMBLE.graph, rare(p)(key, (12,)))},
            0.01,
            0.03,
        ),
    ],
    ids=["observable", "couplings", "model"],
)
def test_a_change_that_rarely_shows(tmp_path, monkeypatch, settings, before, after, other_versions):
    average(4, checkpoint=tmp_path / "c", **settings(before))
    if other_versions:
        monkeypatch.setattr("jaxloop.disorder.fingerprints.THESE_VERSIONS", " (later)")
    with pytest.raises(jl.InputError, match="gives other values"):
        average(8, checkpoint=tmp_path / "c", **settings(after))
    assert average(4, checkpoint=tmp_path / "c", **settings(before)).n_samples == 4


def test_a_change_that_no_input_shows(tmp_path):
    average(4, checkpoint=tmp_path / "c", ensemble=jl.Ensemble(ENSEMBLE.graph, rare(1e-8)))
    with pytest.raises(jl.InputError, match="ensemble's J has other code"):
        average(8, checkpoint=tmp_path / "c", ensemble=jl.Ensemble(ENSEMBLE.graph, rare(2e-8)))


@slow_in_ci
def test_sigterm_saves_and_exits(tmp_path):
    """The interval lets only the first chunk be saved in the usual way."""
    path = tmp_path / "run.npz"
    command = ["-m", "jaxloop", "sweep", "-L", 3, "-n", 10**8, "-c", path, "--chunk-size", 1]
    process = python(*command, "--checkpoint-every", 1000)
    try:
        while not path.exists() and process.poll() is None:
            time.sleep(0.01)
        time.sleep(2)
        process.terminate()
        process.communicate(timeout=60)
    finally:
        process.kill()
    assert process.returncode == -signal.SIGTERM
    assert jl.Averages.load(path).n_samples > 1
    assert list(tmp_path.iterdir()) == [path]


def test_a_second_job_on_one_checkpoint_is_refused_at_its_start(tmp_path, monkeypatch):
    path, solve, refusals = tmp_path / "run.npz", ThermalJob.solve, []
    sizes = {2: ENSEMBLE, 3: ENSEMBLE}

    def solve_beside_other_jobs(job, models, indices):
        for other in (
            lambda: average(8, seed=8, checkpoint=path),
            lambda: jl.finite_size_scaling(sizes, 1.0, 2, "exact", checkpoint=path),
        ):
            with pytest.raises(jl.StorageError, match="Another job is using") as refusal:
                other()
            refusals.append(refusal)
        return solve(job, models, indices)

    monkeypatch.setattr(ThermalJob, "solve", solve_beside_other_jobs)
    assert average(8, checkpoint=path).n_samples == 8
    assert refusals
    assert jl.Averages.load(path).settings["seed"] == 7
    assert list(tmp_path.iterdir()) == [path]


@slow_in_ci
def test_a_killed_job_leaves_no_lock_behind(tmp_path):
    path = tmp_path / "run.npz"
    script = (
        "import sys, jaxloop.paths\n"
        "with jaxloop.paths.exclusive_use(sys.argv[1]): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, path], cwd=ROOT, **pipes) as first:
        first.stdout.readline()
        with pytest.raises(jl.StorageError, match="Another job is using"):
            average(8, checkpoint=path)
        first.kill()
    assert average(8, checkpoint=path).n_samples == 8
    assert list(tmp_path.iterdir()) == [path]
