"""Clamps, vacancies and a stack's padding, turned into fields so that no method knows them."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxloop.engine.problem import Couplings, Fields, Problem
from jaxloop.methods.kernel import TreeInputs
from jaxloop.numerics.summation import add_accurately, sum_accurately


def _at_ends(problem: Problem, values: Float[Array, "*batch N"]) -> tuple[Array, Array]:
    """Gather values of the spins at the first and at the second spin of each edge."""
    edges = jnp.broadcast_to(problem.tables.edges, (*problem.J.shape, 2))
    first, second = (jnp.take_along_axis(values, edges[..., side], axis=-1) for side in (0, 1))
    return first, second


def _free_and_fixed(problem: Problem) -> tuple[Array, Array] | None:
    """Give a mask of the free spins and the others' values, or None if all must be free.

    A clamped spin has the value +1 or -1. A vacancy and a stack's padding have the value 0.
    """
    if problem.clamped is None and problem.vacant is None and problem.tables.spin_mask is None:
        return None
    value = jnp.zeros_like(problem.h) if problem.clamped is None else jnp.sign(problem.clamped)
    free = value == 0
    if problem.vacant is not None:
        free &= problem.vacant == 0
    if problem.tables.spin_mask is not None:
        free &= problem.tables.spin_mask
    return free, lax.stop_gradient(value)


def _free_edges(problem: Problem, free: Array) -> Array:
    """Mark the edges that join two `free` spins, and are not a stack's padding."""
    both = jnp.logical_and(*_at_ends(problem, free))
    return both if problem.tables.edge_mask is None else both & problem.tables.edge_mask


def absorb_clamps(problem: Problem, B: Fields, K: Couplings) -> tuple[Fields, Couplings, Array]:
    """Turn clamps into fields on the neighbours, and give the new B, K and a term to add to ln Z.

    Each clamped spin, vacancy and padding spin is left as a lone spin in zero field, so that no
    method has to know about them.
    """
    pins = _free_and_fixed(problem)
    if pins is None:
        return B, K, jnp.zeros(problem.shape, B.dtype)
    spread = problem.per_instance
    if problem.tables.edge_mask is not None:
        K = jnp.where(spread(problem.tables.edge_mask), K, 0)
    free, value = map(spread, pins)
    constant = sum_accurately(B * value, -1) - math.log(2) * (~free).sum(-1).astype(B.dtype)
    if problem.clamped is not None:
        first, second = map(spread, _at_ends(problem, pins[1]))
        constant += sum_accurately(K * first * second, -1)
        edges = problem.tables.edges
        add = jnp.vectorize(add_accurately, signature="(n),(e),(e)->(n)")
        for side, other in enumerate((second, first)):
            at = edges[..., side] if edges.ndim == 2 else spread(edges[..., side])
            B = add(B, at, K * other)
    return jnp.where(free, B, 0), jnp.where(spread(_free_edges(problem, pins[0])), K, 0), constant


def tree_inputs(problem: Problem) -> TreeInputs:
    """Gather the edge weights and signs from which each sample's spanning tree is chosen.

    The weights are the route's, or else |J| on the edges between free spins. The batch is flattened
    to one leading axis.
    """
    weight, pins = problem.tree, _free_and_fixed(problem)
    if weight is None:
        weight = jnp.abs(problem.J)
        weight = weight if pins is None else jnp.where(_free_edges(problem, pins[0]), weight, 0)
    is_given = jnp.full((problem.offset.size, 1), problem.tree is not None)
    rows = TreeInputs(lax.stop_gradient(weight), problem.J < 0, is_given)
    return jax.tree.map(lambda x: x.reshape(problem.offset.size, x.shape[-1]), rows)
