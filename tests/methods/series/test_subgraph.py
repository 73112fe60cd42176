"""The subgraph of `IndependentLoops(width=...)`, and the expansion around it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxloop as jl
from jaxloop.methods.subgraph.expansion import split_graph, subgraph_log_z
from jaxloop.methods.subgraph.loops import LOOPS_IN_A_PASS, loops_log_weight
from jaxloop.methods.subgraph.selection import choose_subgraph
from jaxloop.methods.subgraph.sums import sum_subgraph
from tests.support import close, enumerate_model, random_model, slow

# Two components, one of them dense, and a lone spin.
GRAPH = jl.Graph(14, [*jl.graphs.complete(8).edges, *(8 + jl.graphs.complete(5).edges)])
ENDS, WIDTH = jnp.asarray(GRAPH.edges), 2


@jax.jit
def chosen(weight):
    subgraph = choose_subgraph(ENDS, weight, jnp.full(GRAPH.n_spins, -1, jnp.int32), WIDTH)
    return subgraph, split_graph(ENDS, subgraph)


def width_in_order(edges, step):
    later = [set() for _ in step]
    for first, second in np.sort(step[edges], axis=1):
        later[first].add(second)
    for scope in later:
        if scope:
            later[min(scope)] |= scope - {min(scope)}
    return max(map(len, later))


@pytest.mark.parametrize("seed", range(5))
def test_the_subgraph_keeps_the_width_and_takes_every_edge_that_it_can(seed):
    weight = np.abs(random_model(GRAPH, seed).J) if seed else np.ones(GRAPH.n_edges)
    step, _, is_kept = jax.device_get(chosen(weight)[0])
    assert width_in_order(GRAPH.edges[is_kept], step) == WIDTH
    for edge in np.flatnonzero(~is_kept):
        heavier = is_kept & (weight >= weight[edge])
        assert width_in_order(np.vstack([GRAPH.edges[heavier], GRAPH.edges[edge]]), step) > WIDTH


def test_the_loops_averages_equal_enumeration():
    model = random_model(GRAPH, 1)
    ends, is_loop, steps = chosen(abs(model.J))[1]
    assert is_loop.sum() > 2 * LOOPS_IN_A_PASS
    u = np.random.default_rng(2).normal(size=(2, GRAPH.n_edges))
    truth = enumerate_model(jl.Ising(GRAPH, model.J * ~is_loop, model.h))
    s, t = truth.states[:, GRAPH.edges].transpose(2, 0, 1)
    averages = truth.probabilities @ np.exp(np.asarray(model.J) * s * t - u[0] * s - u[1] * t)

    @jax.jit
    def both(B, K):
        summed = sum_subgraph(steps, B, K)
        return summed.log_z, loops_log_weight(steps, summed, ends, is_loop, K, u[..., None])

    log_z, loops = both(model.h[:, None], model.J[:, None])
    close(log_z, truth.log_z)
    close(loops, np.log(averages[np.asarray(is_loop)]).sum())


@slow
@pytest.mark.parametrize("field", [0, 1e-3])
def test_weak_fields_feed_nothing_back(field):
    """Belief propagation would order this ferromagnet."""
    model = jl.Ising(GRAPH, 0.6, field)
    division = chosen(model.J)[1]
    is_loop = np.asarray(division.is_loop)
    truth = enumerate_model(jl.Ising(GRAPH, model.J * ~is_loop, model.h))
    loops = np.log(np.cosh(0.6) + np.sinh(0.6) * truth.correlation[is_loop]).sum()
    B, K, ordered = model.h[:, None], model.J[:, None], jnp.full((2, GRAPH.n_edges, 1), 0.6)
    close(jax.jit(subgraph_log_z)(division, B, K, ordered), truth.log_z + loops, 1e-7)
