"""The kernel of "planar": ln Z as a determinant, with its gradient and rounding errors."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.graphs.embedding import embedding_of
from jaxloop.graphs.graph import Graph, GraphStack, find_edges, per_graph, union_of
from jaxloop.methods.checks import rounding_errors, with_error_fields
from jaxloop.methods.kernel import (
    CRUDER,
    ERRORS,
    VALUE_ONLY,
    Block,
    Estimate,
    Kernel,
    Plan,
    direct_estimate,
)
from jaxloop.methods.planar.dissection import Level, dissect
from jaxloop.methods.planar.network import network_of
from jaxloop.methods.planar.rounding import (
    PROBE_SIZE,
    Errors,
    LeastPivots,
    Run,
    Watch,
    with_doubts,
    with_rounding_errors,
)
from jaxloop.methods.planar.scattering import close_links, node_matrices
from jaxloop.methods.planar.torus import Twists, close_torus, twists_of
from jaxloop.numerics.arrays import Table, take
from jaxloop.numerics.batching import map_in_groups
from jaxloop.numerics.curvature import Point, with_curvature
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.summation import sum_accurately

_FLOATS_PER_ENTRY = 6  # of the levels' matrices, with what the gradient keeps
_ENTRIES_OF_SIGNS = 8  # on a torus, for each entry of the last level
_ENTRIES_IN_CACHE = 2**19  # a CPU solves only so much side by side
_CRUDER_NOISE = 64  # in units of eps
_PFAFFIAN_STEPS_PER_FLOAT = 8  # that take as long as one float of the footprint


class _Tables(NamedTuple):
    """A graph's network, and the plan to close its links."""

    edge: Int[Table, " M"]
    signs: Int[Table, "M 2 2"]
    levels: tuple[Level, ...]
    twists: Twists | None
    n_outside: Int[Table, ""]  # the spins that have no links


@per_graph
def _tables_of(graph: Graph, is_reversed: bool) -> _Tables:
    """Draw the graph, and dissect its network."""
    if is_reversed:
        graph = Graph(graph.n_spins, graph.n_spins - 1 - graph.edges)
    embedding = embedding_of(graph)
    network = network_of(embedding)
    n_outside = np.array(graph.n_spins - len(np.unique(embedding.spin)), np.int32)
    edge, signs = network.edge.astype(np.int32), network.signs.astype(np.int8)
    return _Tables(edge, signs, dissect(network), twists_of(network), n_outside)


def _count_entries(tables: _Tables) -> int:
    """Count the entries of the matrices of all levels, and those that a torus adds."""
    sizes = [len(x.forth.rows) * x.forth.rows.shape[1] ** 2 for x in tables.levels]
    return 1 + sum(sizes) + _ENTRIES_OF_SIGNS * sizes[-1]


def _log_z(tables: _Tables, n_spins: int, noise: Array, K: Array, probe: Array) -> tuple:
    """Compute ln Z of one instance, and its least pivots. `noise` and `probe` are as in `Watch`."""
    watch = Watch(probe, noise)
    nodes = node_matrices(tables.signs, take(jnp.pad(K, (0, 1)), tables.edge))
    pivots, between_open = close_links(tables.levels, nodes, watch)
    log_det = sum_accurately(jnp.log(pivots))
    log_cosh = sum_accurately(jnp.logaddexp(2 * K, -2 * K) - math.log(2))
    value = (log_det + log_cosh + (n_spins + tables.n_outside).astype(K.dtype) * math.log(2)) / 2
    least = LeastPivots(lax.stop_gradient(pivots).min(initial=1), jnp.ones_like(value))
    if tables.twists is not None:
        term, of_torus = close_torus(tables.twists, between_open, watch)
        value, least = value + term, jax.tree.map(jnp.minimum, least, of_torus)
    return value, lax.stop_gradient(least)


def _unknown(tables: None, point: Point, moments: Point, *directions: Point) -> Point:
    """Give NaN for the moments' change with the fields, which the determinant does not know."""
    return jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), directions[-1])


def _at_zero_field(B: Float[Array, "N W"], c: Float[Array, "E W"]) -> Point:
    """Give the moments (0, c), with NaN for each derivative that needs the susceptibility."""
    m = with_curvature(_unknown, 0, None, (B, B[:0]), (jnp.zeros_like(B), B[:0]))[0]
    return m, c + (B * m).sum(axis=0)


@dataclasses.dataclass(frozen=True)
class Determinant(Kernel):
    """The kernel of "planar". An instance in a field gets NaN."""

    tol: float | None  # of the correlations' error. With None, its route's check sets the flags
    is_reversed: bool = False  # whether the spins are numbered backwards, for another dissection

    name = "planar"
    moments = "own gradient"
    has_cruder_run = True

    def plan(self, graph: Graph | GraphStack) -> Plan:
        """Build the tables of the nested dissection. A stack gets that of its members' union."""
        tables = _tables_of(union_of(graph), self.is_reversed)
        footprint = _FLOATS_PER_ENTRY * _count_entries(tables) + graph.n_spins
        effort = footprint + tables.levels[-1].forth.rows.shape[1] ** 3 / _PFAFFIAN_STEPS_PER_FLOAT
        if isinstance(graph, GraphStack):
            union = union_of(graph)
            index = np.full((len(graph.members), union.n_edges + 1), graph.n_edges, np.int32)
            for own, member in zip(index, graph.members, strict=True):
                own[find_edges(union, *member.edges.T)] = np.arange(member.n_edges)
            shared = jax.tree.map(lambda x: np.broadcast_to(x, (len(index), *x.shape)), tables)
            tables = shared._replace(edge=index[:, tables.edge])
        return Plan(tables, footprint, effort)

    def estimate(self, tables: Any, block: Block) -> Estimate:
        """Compute ln Z of each instance, its gradient, and the errors from rounding."""
        room = tuning().block_floats if tuning().is_accelerator else _ENTRIES_IN_CACHE
        size, probe = room // _count_entries(tables), jnp.zeros(PROBE_SIZE, block.K.dtype)

        def of_all(function: Callable[..., Any], noise: Array) -> Any:
            noise += _CRUDER_NOISE if CRUDER in block.wanted else 0
            return map_in_groups(
                lambda K: function(tables, len(block.B), noise, K, probe), size, block.K.T
            )

        def with_gradients(noise: Array) -> Run:
            values, gradients = of_all(jax.value_and_grad(_log_z, (3, 4), has_aux=True), noise)
            return Run(*values, *gradients)

        def full_error() -> Float[Array, " W"]:
            return with_rounding_errors(with_gradients, block.K.T)[1].correlation

        in_field = jnp.where((block.B != 0).any(axis=0), jnp.nan, jnp.zeros_like(block.B[0]))
        if VALUE_ONLY in block.wanted and ERRORS not in block.wanted and self.tol is not None:
            log_z, error = with_doubts(lambda noise: of_all(_log_z, noise), probe.dtype)
            is_clear = error <= self.tol
            error = lax.cond(
                is_clear.all(), lambda: error, lambda: jnp.where(is_clear, error, full_error())
            )
            return self._flagged(log_z + in_field, error)
        (log_z, _, c, _), errors = with_rounding_errors(with_gradients, block.K.T)
        estimate = self._flagged(log_z + in_field, errors.correlation)
        estimate = estimate._replace(moments=_at_zero_field(block.B, c.T + in_field))
        return _with_errors(estimate, lax.stop_gradient((block.B.T, block.K.T)), errors)

    def _flagged(self, log_z: Float[Array, " W"], error: Float[Array, " W"]) -> Estimate:
        """Give the estimate that has converged where the correlations' `error` is small enough."""
        converged = jnp.isfinite(log_z + error) & (self.tol is None or error <= self.tol)
        return direct_estimate(lax.stop_gradient(log_z))._replace(converged=converged)


def _with_errors(estimate: Estimate, point: Point, errors: Errors) -> Estimate:
    """Add the `*_error` fields: the determinant's own errors, and the rounding of the sums."""
    B, K = point
    moments = (jnp.zeros_like(B), jnp.broadcast_to(errors.correlation[:, None], K.shape))
    of_sums = rounding_errors(point, (0 * B, 0 * K))[0]
    estimate = with_error_fields(estimate, point, errors.log_z + of_sums, moments)
    extras = estimate.extras
    extras["energy_error"] = jnp.minimum(extras["energy_error"], errors.energy + of_sums)
    return estimate._replace(extras=jax.tree.map(jnp.transpose, extras))
