"""Programs kept on disk."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.engine import programs
from jaxloop.numerics.compiling import release_programs
from tests.support import (
    assert_same,
    close,
    enumerate_model,
    output_of,
    python,
    random_model,
    slow_in_ci,
)

pytestmark = pytest.mark.usefixtures("no_cache_afterwards")
MODEL = random_model(jl.graphs.chain(5))


@pytest.fixture
def stored(tmp_path):
    """Lists the traced programs in a fresh cache."""
    assert jl.use_compilation_cache(tmp_path / "cache") == str(tmp_path / "cache")
    release_programs()
    return lambda: sorted((tmp_path / "cache").glob("jaxloop-traced/*"))


def test_a_second_process_neither_traces_nor_compiles(tmp_path):
    script = f"""
import jax, jaxloop as jl
from jaxloop.engine import programs
jax.numpy.ones(3) + 1  # JAX has then seen that there is no cache
jl.use_compilation_cache({str(tmp_path)!r})
events, trace = [], programs._traced
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
programs._traced = lambda *x: events.append("traced") or trace(*x)
model = jl.Ising(jl.graphs.square(5), 1.0, 0.1)
solution = jl.solve(model, 0.3, jl.BoundaryMPS(bond_dim=3))
print(events.count("traced"), events.count("cache_misses") > 0, solution.method, solution.log_z)
"""
    cold, warm = (output_of(python("-c", script)).split() for _ in range(2))
    assert (cold[:2], warm[:2]) == (["1", "True"], ["0", "False"])
    assert cold[2:] == warm[2:]
    close(float(warm[-1]), jl.log_z(jl.Ising(jl.graphs.square(5), 1.0, 0.1), 0.3, "exact"), 1e-4)


@slow_in_ci
def test_each_program_has_its_own_file(stored, request):
    for beta in (0.5, 0.9):
        assert_same(jl.solve(MODEL, beta, "lbp"), enumerate_model(MODEL, beta))
    assert len(stored()) == 1
    with pytest.warns(jl.JaxloopWarning):
        assert jl.solve(MODEL, 0.5, jl.LoopyBP(max_iter=1)).iterations == 1
    assert jl.solve(MODEL, [0.5], "lbp").log_z.shape == (1,)
    assert jl.solve(MODEL, 0.5, "lbp", stability=True).stable
    assert jl.solve(MODEL.clamp({0: 1}), 0.5, "lbp").magnetization[0] == 1
    request.getfixturevalue("float32")
    assert jl.solve(random_model(MODEL.graph), 0.5, "lbp").log_z.dtype == np.float32
    assert len(stored()) == 6


def test_a_damaged_file_is_replaced(stored):
    jl.solve(MODEL, 0.5, "exact")
    (path,) = stored()
    whole = path.read_bytes()
    for damaged in (b"", whole[:-9], whole[:99] + bytes([whole[99] ^ 1]) + whole[100:]):
        path.write_bytes(damaged)
        release_programs()
        assert_same(jl.solve(MODEL, 0.5, "exact"), enumerate_model(MODEL, 0.5))
        assert path.read_bytes() != damaged


def test_a_compiled_program_that_was_cut_short_is_replaced(stored, tmp_path, recwarn):
    def solve_as_a_new_process():
        jl.use_compilation_cache(tmp_path / "cache")
        jax.clear_caches()
        release_programs()
        assert_same(jl.solve(MODEL, 0.5, "exact"), enumerate_model(MODEL, 0.5))
        return max((tmp_path / "cache").glob("*-cache"), key=lambda path: path.stat().st_size)

    solve_as_a_new_process()
    path = solve_as_a_new_process()  # which has now been seen whole
    for size in (path.stat().st_size // 2, 0):
        path.write_bytes(path.read_bytes()[:size])
        assert solve_as_a_new_process() == path
        assert path.stat().st_size > 1.5 * size
    assert not recwarn


def test_other_files_in_the_folder_stay(tmp_path, no_cache_afterwards):
    own = tmp_path / "results-cache"
    own.write_text("not a compiled program")
    jl.use_compilation_cache(tmp_path)
    assert own.read_text() == "not a compiled program"


def test_other_source_gets_other_files(stored, monkeypatch):
    jl.solve(MODEL, 0.5, "exact")
    for digest in ("changed", None):  # the last is for files edited since the import
        release_programs()
        monkeypatch.setattr(programs, "_source_digest", lambda digest=digest: digest)
        jl.solve(MODEL, 0.5, "exact")
        assert len(stored()) == 2


def test_a_users_code_is_always_traced(stored):
    class Constant(jl.Method):
        name = "constant"

        def log_z(self, graph, B, K):
            return 4.5 + 0 * B.sum()

    @dataclasses.dataclass(frozen=True, eq=False)
    class Derived(jl.LoopyBP):
        pass

    assert jl.log_z(MODEL, 0.5, Constant()) == 4.5
    assert_same(jl.solve(MODEL, 0.5, Derived()), enumerate_model(MODEL, 0.5))
    Derived.__module__ = "builtins"  # as for a class made by exec
    close(jl.log_z(MODEL, 0.5, Derived()), enumerate_model(MODEL, 0.5).log_z)
    assert not stored()


def test_transformations_still_work(stored):
    truth = enumerate_model(MODEL, 0.5)
    close(jax.grad(jl.log_z)(MODEL, 0.5, "exact").h, 0.5 * truth.magnetization)
    close(jax.jit(lambda: jl.log_z(MODEL, 0.5, "exact"))(), truth.log_z)
    close(jl.susceptibility(MODEL, 0.5, "exact"), truth.susceptibility)
    assert len(stored()) == 1


def test_the_choice_of_the_folder(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.raises(jl.StorageError, match="Cannot keep"):
        jl.use_compilation_cache(tmp_path / "file" / "cache")
    for bad in (3, "", True):
        with pytest.raises(jl.InputError, match="must be a path"):
            jl.use_compilation_cache(bad)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert jl.use_compilation_cache() is None
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert jl.use_compilation_cache() == str(tmp_path / "jaxloop")
    assert (tmp_path / "jaxloop").stat().st_mode & 0o077 == 0
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "own"))
    assert jl.use_compilation_cache() == str(tmp_path / "own")
