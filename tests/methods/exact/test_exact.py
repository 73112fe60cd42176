import numpy as np
import pytest

import jaxloop as jl
from jaxloop.elimination.buckets import bucket_log_z, plan_buckets
from jaxloop.graphs.elimination import candidate_orders
from tests.support import assert_same, close, enumerate_model, random_model, slow

GRAPHS = {
    "dense": jl.graphs.complete(9),
    "cubic": jl.graphs.cubic((2, 2, 3), periodic=True),
    "scattered": jl.Graph(10, [(8, 0), (0, 3), (3, 8), (5, 6), (6, 1)]),
    "no edges": jl.Graph(3, []),
}


@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
def test_equals_enumeration(graph):
    model = random_model(graph)
    assert_same(jl.solve(model, 1.7, "exact"), enumerate_model(model, 1.7))


@slow
def test_buckets_equal_enumeration():
    graph = jl.graphs.square((3, 4), periodic=True)
    model = random_model(graph)
    order = next(order for order in candidate_orders(graph, 12) if not order.sweep)
    value = bucket_log_z(plan_buckets(graph, order), model.h[:, None], model.J[:, None])
    close(value[0], enumerate_model(model).log_z)


@slow
def test_recomputed_tables_give_the_same_answer():
    """Large enough that the gradient keeps only some of its tables."""
    beta = 0.4
    solution = jl.solve(jl.Ising(jl.graphs.square((8, 19), periodic=True), 1.0), beta, "exact")
    step = 1e-5 * np.array([0, 1, -1])
    value, above, below = jl.closed_forms.kaufman_log_z((8, 19), beta + step)
    close(solution.log_z, value)
    close(solution.energy, (below - above) / 2e-5, 1e-7)


@pytest.mark.parametrize("graph", [jl.graphs.complete(60), jl.graphs.square(40)], ids=repr)
def test_a_wide_graph_is_refused(graph):
    with pytest.raises(jl.InputError, match="too wide.*width \\d+"):
        jl.solve(jl.Ising(graph, 1.0), 1.0, "exact")
