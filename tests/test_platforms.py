"""Hosts that the tests cannot run on, imitated: one with a GPU, and Windows."""

import errno
import os

import jax
import jax.export
import numpy as np
import pytest

import jaxloop as jl
from jaxloop import paths
from jaxloop.numerics.compiling import release_programs
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.threads import map_in_threads
from tests.support import assert_same, close, enumerate_model, random_model

MODEL = random_model(jl.graphs.chain(5))


@pytest.fixture
def gpu_host(monkeypatch):
    export = jax.export.export
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(
        jax.export, "export", lambda f, platforms=None: export(f, platforms=platforms or ["cuda"])
    )
    release_programs()
    yield
    release_programs()


@pytest.mark.usefixtures("gpu_host", "no_cache_afterwards")
@pytest.mark.parametrize("by_name", [False, True])
def test_the_cpu_can_be_chosen_on_a_gpu_host(tmp_path, by_name):
    jl.use_compilation_cache(tmp_path)
    assert tuning().is_accelerator
    with jax.default_device("cpu" if by_name else jax.devices("cpu")[0]):
        assert map_in_threads(lambda _: tuning().is_accelerator, range(2), 2) == [False, False]
        assert_same(jl.solve(MODEL, 0.5, "lbp"), enumerate_model(MODEL, 0.5))
    assert list(tmp_path.glob("jaxloop-traced/*"))


def test_a_callback_without_a_cpu_backend_says_what_to_set(monkeypatch):
    devices = jax.local_devices

    def without_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return devices()

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"):
        jax.jit(lambda model: jl.ground_state(model).energy)(MODEL)
    states = 1 - 2 * (np.arange(32)[:, None] >> np.arange(5) & 1)
    close(jl.ground_state(MODEL).energy, MODEL.energy(states).min())


@pytest.mark.usefixtures("gpu_host")
def test_the_dimod_sampler_says_how_to_get_float32():
    pytest.importorskip("dimod")
    with pytest.warns(jl.JaxloopWarning, match="float64.*--float32"):
        assert jl.interop.dimod_sampler().sample_ising({"a": 1}, {}).first.sample == {"a": -1}


@pytest.fixture
def refusals(monkeypatch):
    """A list with an entry for each time that a file is still open in another program."""
    left, replace = [], os.replace

    def as_on_windows(source, target):
        if left and left.pop():
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(paths.time, "sleep", lambda _: None)
    return left


def test_a_checkpoint_that_is_open_elsewhere_is_tried_again(tmp_path, refusals):
    refusals += [True] * 5
    ensemble, path = jl.Ensemble(jl.graphs.chain(3), jl.ensembles.PlusMinus()), tmp_path / "run.npz"
    jl.disorder_average(ensemble, 0.5, 4, "exact", checkpoint=path)
    assert not refusals
    close(jl.Averages.load(path).mean["energy"], -2 / 3 * np.tanh(0.5))


def test_a_file_that_stays_open_is_kept(tmp_path, refusals):
    path = tmp_path / "kept"
    path.write_bytes(b"old")
    refusals += [True] * 100
    with pytest.raises(OSError, match="Close any program that has it open"):
        paths.write_atomically(path, b"new")
    assert [x.read_bytes() for x in tmp_path.iterdir()] == [b"old"]
