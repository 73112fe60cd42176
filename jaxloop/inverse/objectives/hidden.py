"""The weight of a row of visible spins, summed over the hidden ones."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.engine.moments import log_z_problem
from jaxloop.engine.problem import Problem, build_problem
from jaxloop.graphs.graph import Graph, find_edges, per_graph
from jaxloop.inverse.datasets.dataset import Dataset
from jaxloop.inverse.objectives.pairs import Pairs, list_pairs, local_field_function
from jaxloop.methods.auto.costs import is_instantly_summed
from jaxloop.methods.belief.mean_field import MeanField
from jaxloop.methods.exact.elimination import Exact
from jaxloop.model import Ising
from jaxloop.numerics.arrays import float_dtype, take
from jaxloop.numerics.compiling import bounded_jit
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.ising import log_2cosh


class HiddenSpins(NamedTuple):
    """The edges of a graph with V visible and then H hidden spins, by the kinds of their ends."""

    across: Int[Array, "V H"]  # the edge between a visible and a hidden spin, or E for none
    among_visible: Int[Array, " edges"]
    among_hidden: Int[Array, " edges"]
    visible_pairs: Pairs
    problem: Problem | None  # the hidden spins' own graph; None if it has no edge


def hidden_graph(graph: Graph, n_hidden: int) -> tuple[Graph, Int[np.ndarray, " edges"]]:
    """Give the graph of the last `n_hidden` spins alone, and the indices of its edges."""
    n_visible = graph.n_spins - n_hidden
    among = np.flatnonzero(graph.edges.min(axis=1, initial=graph.n_spins) >= n_visible)
    return Graph(n_hidden, graph.edges[among] - n_visible), among


@per_graph
def _tables(graph: Graph, n_hidden: int, *settings: Hashable) -> HiddenSpins:
    """Build the tables by which the last `n_hidden` spins are summed over.

    Coupled hidden spins are eliminated if that is quick. Otherwise mean field stands in, which
    bounds their sum from below. `settings` are only further keys of the cache.
    """
    n_visible, (inner, among_hidden) = graph.n_spins - n_hidden, hidden_graph(graph, n_hidden)
    ends = np.meshgrid(np.arange(n_visible), n_visible + np.arange(n_hidden), indexing="ij")
    across, problem = find_edges(graph, *ends), None
    if inner.n_edges:
        method = Exact() if is_instantly_summed(inner) else MeanField()
        problem = build_problem(Ising(inner, 0.0), 1.0, method)
    among_visible = np.flatnonzero(graph.edges.max(axis=1, initial=0) < n_visible)
    pairs = list_pairs(graph.edges[among_visible], n_visible)
    tables = (np.where(across < 0, graph.n_edges, across), among_visible, among_hidden)
    across, among_visible, among_hidden = (jax.device_put(x.astype(np.int32)) for x in tables)
    return HiddenSpins(across, among_visible, among_hidden, pairs, problem)


def hidden_spins(graph: Graph, n_hidden: int) -> HiddenSpins:
    """Give the tables by which the last `n_hidden` spins are summed over."""
    return _tables(graph, n_hidden, float_dtype(), tuning())


def row_log_weights(
    hidden: HiddenSpins, parameters: Float[Array, " N+E"], rows: Float[Array, "n V"]
) -> Float[Array, " n"]:
    """Compute ln P + ln Z of each row of visible spins.

    A row acts on the hidden spins as a field, so their sum is ln Z of a model of their own.
    """
    n_visible, n_hidden = hidden.across.shape
    h, J = jnp.split(parameters, [n_visible + n_hidden])
    matmul = functools.partial(jnp.matmul, precision="highest")
    of_visible = matmul(rows, h[:n_visible])
    if len(hidden.among_visible):
        fields_of = local_field_function(hidden.visible_pairs, take(J, hidden.among_visible))
        of_visible += (rows * fields_of(rows)).sum(1) / 2
    fields = h[n_visible:] + matmul(rows, take(jnp.pad(J, (0, 1)), hidden.across))
    if hidden.problem is None:
        return of_visible + log_2cosh(fields).sum(axis=1)
    problem = dataclasses.replace(hidden.problem, J=take(J, hidden.among_hidden))

    def log_z(field: Array) -> Array:
        return log_z_problem(dataclasses.replace(problem, h=field))[0]

    at_once = max(1, tuning().block_floats // (4 * problem.footprint))
    return of_visible + lax.map(log_z, fields, batch_size=min(at_once, len(rows)))


@bounded_jit
def _moments(hidden: HiddenSpins, parameters: Array, rows: Array, weights: Array) -> Array:
    """Compute the moments of weighted rows, as the gradient of their mean log weight."""
    return jax.grad(lambda x: (row_log_weights(hidden, x, rows) * weights).sum())(parameters)


def moments_with_hidden(
    data: Dataset, parameters: Float[np.ndarray, "D N+E"]
) -> Float[np.ndarray, "D N+E"]:
    """Give the moments of data without missing cells, with the hidden spins' expectations."""
    if not data.n_hidden:
        return data.moments
    hidden, moments = hidden_spins(data.graph, data.n_hidden), []
    for index, x in enumerate(parameters):
        spins, weights = data.rows(index)
        inputs = (np.asarray(y, float_dtype()) for y in (x, spins[:, : data.n_visible], weights))
        moments.append(_moments(hidden, *inputs))
    return np.array(moments, float)
