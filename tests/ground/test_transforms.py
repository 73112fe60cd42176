"""Ground states under grad, jit and vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxloop as jl
from tests.ground.cases import draw, glass, lowest
from tests.support import close, slow

GRAPH = jl.graphs.triangular(3, periodic=True)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_the_gradient_equals_differences(transform):
    model = draw(GRAPH, "gaussian", clamps=True)
    value, gradient = transform(jax.value_and_grad(lambda m: jl.ground_state(m).energy))(model)
    close(value, lowest(model).energy)
    rng = np.random.default_rng(1)
    dJ, dh = rng.normal(size=GRAPH.n_edges), rng.normal(size=GRAPH.n_spins)
    moved = jl.Ising(
        GRAPH, model.J + 1e-7 * dJ, model.h + 1e-7 * dh, model.offset + 1e-7, clamped=model.clamped
    )
    close(
        gradient.J @ dJ + gradient.h @ dh + gradient.offset,
        (lowest(moved).energy - value) / 1e-7,
        1e-6,
    )


def test_the_gradient_of_a_stack_is_zero_on_its_padding():
    models = jl.stack([jl.Ising(jl.graphs.chain(n), -1.0, 0.1 * np.eye(n)[0]) for n in (2, 3)])
    gradient = jax.grad(lambda m: jl.ground_state(m).energy.sum())(models)
    assert gradient.J.tolist() == [[1, 0], [1, 1]]
    assert gradient.h.tolist() == [[-1, 1, 0], [-1, 1, -1]]


@slow
@pytest.mark.usefixtures("float32")
def test_vmap_and_hessian_in_float32():
    models = glass(GRAPH, batch=(3,))
    found = jax.vmap(jl.ground_state)(models)
    truth = [lowest(models[k]).energy for k in range(3)]
    close(found.energy, truth, 1e-6)
    assert (np.asarray(found.lower_bound, float) <= truth).all()
    assert found.count.tolist() == [2, 2, 2]
    assert not jax.hessian(lambda J: jl.ground_state(jl.Ising(GRAPH, J)).energy)(models.J[0]).any()


@pytest.mark.parametrize("method", ["search", "max_product"])
def test_heuristics_inside_jit(method):
    graph = jl.graphs.chain(9, periodic=method == "search")
    models = jl.stack([draw(graph, "gaussian", seed, clamps=seed == 1) for seed in range(2)])
    found = jax.jit(lambda m: jl.ground_state(m, method, max_sweeps=100))(models)
    close(found.energy, [lowest(models[k]).energy for k in range(2)])
    assert found.converged.all()


@slow
@pytest.mark.usefixtures("bits")
def test_the_default_inside_jit_searches_only_where_it_must():
    graphs = [jl.graphs.random_regular(60, 10, seed) for seed in range(2)]
    models = jl.stack([glass(graphs[0]), jl.Ising(graphs[1], 1.0, 0.5)])
    found = jax.jit(jl.ground_state)(models)
    close(found.energy, [jl.ground_state(models[0]).energy, -330], 1e-6)
    assert (found.runs.tolist(), found.proven.tolist()) == ([12, 0], [False, True])


def test_what_cannot_work_inside_jit():
    def solve(J, **options):
        return jl.ground_state(jl.Ising(GRAPH, J), **options)

    found = jax.jit(solve)(jnp.full(GRAPH.n_edges, jnp.nan))
    assert np.isnan(found.energy) and not found.proven and not found.converged
    with pytest.raises(jl.InputError, match="clock"):
        jax.jit(lambda J: solve(J, time_limit=1))(jnp.ones(GRAPH.n_edges))


@pytest.mark.usefixtures("float32")
def test_max_product_inside_jit_sees_weak_fields():
    rng, graph = np.random.default_rng(0), jl.graphs.chain(200)
    models = jl.Ising(graph, rng.normal(size=(20, 199)), 1e-4 * rng.normal(size=(20, 200)))
    found = jax.jit(lambda m: jl.ground_state(m, "max_product"))(models)
    assert np.array_equal(found.spins, jl.ground_state(models, "exact").spins)
