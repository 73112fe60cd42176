import jax
import pytest

import jaxloop as jl
from tests.support import assert_same, close, enumerate_model, random_model, slow


@pytest.fixture
def optimizer():
    """Without it, no compiler options are passed."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def test_a_batch_that_jit_closes_over_stays_in_its_thread(monkeypatch):
    monkeypatch.setattr("jaxloop.engine.parts.count_cores", lambda: 2)
    model = random_model(jl.graphs.square(16), batch=(512,))
    assert jax.eval_shape(lambda: jl.solve(model, 1.0, "lbp")).log_z.shape == (512,)


@pytest.mark.parametrize("stacked", [False, pytest.param(True, marks=slow)])
def test_a_batch_solved_in_threads_equals_one_solved_whole(monkeypatch, optimizer, stacked):
    graphs = [jl.graphs.chain(4 + k * stacked, periodic=True) for k in range(5)]
    model = jl.stack([random_model(graph, k) for k, graph in enumerate(graphs)])
    whole = jax.device_get(jl.solve(model, [0.3, 0.8], "lbp"))
    monkeypatch.setattr("jaxloop.engine.parts._count_threads", lambda problem, effort: 3)
    assert_same(jl.solve(model, [0.3, 0.8], "lbp"), whole, 1e-12)


def test_a_program_with_compiler_options_also_runs_inside_another(optimizer):
    model = random_model(jl.graphs.chain(4))
    truth = enumerate_model(model, 0.5).susceptibility

    def matrix(model=model):
        return jl.susceptibility(model, 0.5, "exact")

    for value in (matrix(), jax.jit(matrix)(), jax.jit(matrix)(model)):
        close(value, truth)
