"""Models with known parameters, and their samples."""

import numpy as np

import jaxloop as jl
from tests.support import enumerate_model

GRAPH = jl.graphs.complete(4)
TRUTH = jl.Ising(GRAPH, [0.6, 0, -0.4, 0.3, 0, 0.5], [0.2, -0.3, 0, 0.4])
EXACT = enumerate_model(TRUTH)


def draw(*shape, seed=0, exact=EXACT):
    return np.random.default_rng(seed).choice(exact.states, shape, p=exact.probabilities)


def hide(samples, share, seed=1):
    return np.where(np.random.default_rng(seed).random(samples.shape) < share, np.nan, samples)


def sparse_truth(kind):
    """Twelve spins with three neighbours each, as a model of all pairs."""
    rng, graph = np.random.default_rng(3), jl.graphs.random_regular(12, 3, seed=1)
    signs = {"ferromagnet": 1, "antiferromagnet": -1, "glass": rng.choice([-1, 1], 18)}[kind]
    matrix = jl.interop.to_scipy(jl.Ising(graph, 0.45 * signs)).toarray()
    pairs, h = jl.graphs.complete(12), rng.uniform(-0.4, 0.4, 12) * (kind == "glass")
    return jl.Ising(pairs, matrix[tuple(pairs.edges.T)], h)


def vector(parameters):
    return np.concatenate([parameters.h, parameters.J], axis=-1)


SAMPLES = draw(1000)


def rare_activity(field, coupling, n_rows):
    """Six 0/1 variables, all coupled alike: their states, and how often each was seen."""
    model = jl.interop.from_qubo(np.triu(np.full((6, 6), coupling), 1) + field * np.eye(6), "max")
    exact = enumerate_model(model)
    return exact.states, np.random.default_rng(0).multinomial(n_rows, exact.probabilities)
