"""The default pads lone models, so that similar graphs share their programs."""

import jax
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.engine.padding import in_size_class
from jaxloop.graphs.graph import GraphStack
from jaxloop.request import checked_request
from jaxloop.sampling.kernels import real_kernel
from jaxloop.sampling.padded_layout import lay_out_padded, padded_sizes
from tests.support import assert_same, close, enumerate_model, random_model, rms, slow, slow_in_ci


def wheel(n_spins):
    rim = np.arange(1, n_spins)
    return jl.Graph(n_spins, np.r_[np.c_[0 * rim, rim], np.c_[rim, np.roll(rim, 1)]])


def bipartite(first, second):
    sides = np.meshgrid(np.arange(first), first + np.arange(second))
    return jl.Graph(first + second, np.stack(sides, axis=-1).reshape(-1, 2)[3:])


@pytest.mark.parametrize(
    "graphs",
    [
        [jl.graphs.chain(n) for n in (5, 9, 12)],
        [jl.graphs.square((2, 3)), wheel(7), jl.graphs.square(3)],
        [jl.graphs.complete(11), jl.Graph(11, jl.graphs.complete(11).edges[2:])],
    ],
    ids=["forests", "sweeps", "all states"],
)
def test_exact_routes_compile_once_for_a_size_class(graphs, compilations):
    for k, graph in enumerate(graphs):
        model, count = random_model(graph, seed=k), len(compilations)
        model = jl.Ising(graph, model.J, model.h, 0.7, clamped=np.eye(graph.n_spins)[1] * (k % 2))
        solution = jl.solve(model, [[0.5], [2.0]])
        assert k == 0 or len(compilations) == count
        assert solution.correlation_error.shape == (2, 1, graph.n_edges)
        truth = enumerate_model(model, 2.0)
        assert_same(solution, truth, index=(1, 0))
        close([solution.entropy[1, 0], solution.energy[1, 0]], [truth.entropy, truth.energy])


def test_derivatives_pass_through_the_padding():
    model = random_model(wheel(7))
    truth = enumerate_model(model, 0.8)
    by_model, by_beta = jax.grad(jl.log_z, (0, 1))(model, 0.8)
    close(by_model.J, 0.8 * truth.correlation)
    close(by_beta, -truth.energy)


def test_batches_and_traced_models_are_not_padded():
    def size_class(model):
        request = checked_request(model, 1.0)
        return in_size_class(jl.Auto().route(request), request).size_class

    model, seen = random_model(wheel(7)), []
    jax.eval_shape(lambda x: seen.append(size_class(x)), model)
    assert size_class(model).n_spins == 16
    assert seen == [size_class(random_model(wheel(7), batch=(2,)))] == [None]


@pytest.mark.parametrize(
    "graph",
    [wheel(100), jl.graphs.erdos_renyi(90, 7.0), jl.graphs.complete(30), bipartite(20, 35)],
    ids=repr,
)
def test_padded_layouts_give_the_local_fields(graph):
    n_spins, n_edges = padded_sizes(graph)
    layout = jax.device_put(lay_out_padded(GraphStack([graph], n_spins, n_edges)))
    K, spins = np.zeros(n_edges), np.random.default_rng(0).choice([-1, 1], (n_spins + 1, 3))
    K[: graph.n_edges] = random_model(graph).J
    matrix = np.zeros((n_spins + 1,) * 2)
    matrix[tuple(graph.edges.T)] = K[: graph.n_edges]
    kernel = real_kernel(layout, jax.numpy.zeros(n_spins), jax.numpy.asarray(K))
    fields = kernel.neighbour_fields(jax.numpy.asarray(spins[layout.spin], kernel.spin_type))
    close(fields[layout.row], ((matrix + matrix.T) @ spins)[:-1], 1e-5)


def assert_within_errors(model, betas):
    solution, exact = jl.solve(model, betas), jl.solve(model, betas, "exact")
    assert solution.method.name == "mc"
    assert (abs(solution.log_z - exact.log_z) < 4 * solution.log_z_error + 1e-9).all()
    for name in ("magnetization", "correlation"):
        gap = rms(getattr(solution, name), getattr(exact, name))
        assert (gap < 3 * rms(getattr(solution, f"{name}_error"), 0) + 1e-9).all()


@slow_in_ci
def test_sampled_graphs_compile_once_for_a_size_class(always_samples, compilations):
    assert_within_errors(random_model(wheel(30)), [0.9, 0.3])
    others = [jl.graphs.triangular(5), jl.graphs.erdos_renyi(26, 7.0), wheel(60)]
    models, count = [random_model(x, field=k) for k, x in enumerate(others)], len(compilations)
    for model in models:
        jl.solve(model, [0.6, 0.2])
    assert len(compilations) == count
    for model, betas in zip(models, ([0.5, 0, 0.5], [0.1, 0.2, 0.3, 0.6], [0.7, 1.0]), strict=True):
        assert_within_errors(model, betas)


@slow
@pytest.mark.parametrize("graph", [jl.graphs.complete(20), bipartite(12, 14)], ids=repr)
def test_padded_dense_graphs(always_samples, graph):
    assert_within_errors(random_model(graph), [0.2, 0.7, 0.4])
