"""Models with exact answers on which the default's errors are hard to get right."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxloop as jl
from jaxloop.numerics.arrays import precision


def kinds_of_model(graph: jl.Graph, seed: int) -> Iterator[tuple[str, jl.Ising]]:
    """Yield uniform, +-J and Gaussian models, in zero, uniform and random fields, as float32."""
    rng = np.random.default_rng(seed)
    J, h = rng.normal(size=graph.n_edges), rng.normal(size=graph.n_spins)
    halves = np.where(np.arange(graph.n_spins) < graph.n_spins // 2, 0.03, -0.03)
    scale = min(1, 2 * np.sqrt(graph.n_spins / (2 * graph.n_edges)))
    for name, couplings, fields in (
        ("ferromagnet", 0.5 * scale**2, 0),
        ("ferromagnet in opposed fields", 0.5 * scale**2, halves + 0.1 / graph.n_spins),
        ("antiferromagnet in a field", -0.5 * scale, 0.3),
        ("+-J", scale * np.sign(J), 0),
        ("Gaussian in fields", scale * J, 0.5 * h),
    ):
        yield name, jl.Ising(graph, np.float32(couplings), np.float32(fields))


def exact_in_float64(function: Any, model: jl.Ising, beta: Any) -> Any:
    """Give function(model, beta, "exact") on the host, whatever the working precision."""
    with precision(is_double=True):
        double = jl.Ising(model.graph, *(np.asarray(x, float) for x in (model.J, model.h)))
        return jax.device_get(function(double, np.asarray(beta, float), "exact"))


def hidden_phase(core=26, magnet=6):
    """Cooling orders the core along its own field, but its leaves make the other phase stable."""
    first = 4 * core
    parts = [
        (np.c_[np.triu_indices(core, 1)], 0.12),
        (np.c_[np.repeat(np.arange(core), 3), core + np.arange(3 * core)], 1.0),
        (first + np.c_[np.triu_indices(magnet, 1)], 5.0),
    ]
    graph = jl.Graph(first + magnet, np.concatenate([pairs for pairs, _ in parts]))
    J = np.concatenate([np.full(len(pairs), value) for pairs, value in parts])
    return jl.Ising(graph, J, np.repeat([2.7, -1.0, 5.0], [core, 3 * core, magnet]))


def balanced_star(leaves, J, h):
    """Give a star in float32 whose centre's field nearly cancels its leaves', and its true m."""
    J, h = float(np.float32(J)), float(np.float32(h))
    from_leaves = leaves * np.log(np.cosh(h + J) / np.cosh(h - J)) / 2
    own = float(np.float32(0.5 - from_leaves))
    graph = jl.Graph(leaves + 1, np.c_[np.zeros(leaves, int), 1 + np.arange(leaves)])
    return jl.Ising(graph, J, np.r_[own, np.full(leaves, h)]), np.tanh(from_leaves + own)
