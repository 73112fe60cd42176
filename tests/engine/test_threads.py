import jax
import pytest

import jaxloop as jl
from tests.support import assert_same, random_model


def test_a_batch_that_jit_closes_over_stays_in_its_thread(monkeypatch):
    monkeypatch.setattr("jaxloop.engine.threads.count_cores", lambda: 2)
    model = random_model(jl.graphs.square(16), batch=(512,))
    assert jax.eval_shape(lambda: jl.solve(model, 1.0, "lbp")).log_z.shape == (512,)


@pytest.mark.parametrize("stacked", [False, True])
def test_a_batch_solved_in_threads_equals_one_solved_whole(monkeypatch, stacked):
    graphs = [jl.graphs.chain(4 + k * stacked, periodic=True) for k in range(5)]
    model = jl.stack([random_model(graph, k) for k, graph in enumerate(graphs)])
    whole = jax.device_get(jl.solve(model, [0.3, 0.8], "lbp"))
    monkeypatch.setattr("jaxloop.engine.threads._count_threads", lambda problem, effort: 3)
    assert_same(jl.solve(model, [0.3, 0.8], "lbp"), whole, 1e-12)
