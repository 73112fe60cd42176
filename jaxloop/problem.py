"""A checked request as one pytree, and its evaluation block by block.

Everything here is shared by all methods: clamps, batching, and moments by autodiff.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from jaxloop.errors import InputError
from jaxloop.graphs.graph import Graph, GraphStack, per_graph
from jaxloop.methods.base import Block, Estimate, Method, Sample
from jaxloop.model import Ising
from jaxloop.numerics.arrays import float_dtype, is_traced, real_array
from jaxloop.numerics.batching import map_blocks

Fields = Float[Array, "*shape N"]
Couplings = Float[Array, "*shape E"]


class Tables(NamedTuple):
    """What depends on the graph alone. For a stack, every leaf has a leading sample axis."""

    plan: Any
    edges: Int[Array, "*S E 2"]
    spin_mask: Bool[Array, "S N"] | None
    edge_mask: Bool[Array, "S E"] | None


_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The graph appears only as tables, so graphs of one shape share a compilation."""

    J: Float[Array, "*batch E"]
    h: Float[Array, "*batch N"]
    offset: Float[Array, "*batch"]
    clamped: Float[Array, "*batch N"] | None
    beta: Float[Array, "*temperatures"]
    tables: Tables
    tree: Float[Array, "*batch E"] | None
    start: Float[Array, "*shape M"] | None
    method: Method = dataclasses.field(metadata=_STATIC)
    footprint: int = dataclasses.field(metadata=_STATIC)
    extras: frozenset[str] = dataclasses.field(metadata=_STATIC)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.offset.shape + self.beta.shape

    def per_instance(self, x: Array) -> Array:
        """Give a (*batch, ...) array a unit axis for each axis of beta."""
        first = self.offset.ndim
        return jnp.expand_dims(x, tuple(range(first, first + self.beta.ndim)))

    def reduced(self) -> tuple[Fields, Couplings]:
        """B = beta h and K = beta J."""
        beta = jnp.where(self.beta >= 0, self.beta, jnp.nan)[..., None]
        return beta * self.per_instance(self.h), beta * self.per_instance(self.J)


def by_sample(problem: Problem, split: Any, whole: Any) -> Problem:
    """`split` in place of each leaf whose first axis runs over the samples, and else `whole`."""
    of_tables = whole if problem.tables.spin_mask is None else split
    tables = jax.tree.map(lambda _: of_tables, problem.tables)
    return dataclasses.replace(jax.tree.map(lambda _: split, problem), beta=whole, tables=tables)


@per_graph
def _tables(graph: Graph | GraphStack, method: Method, dtype: np.dtype) -> Tables:
    masks = (graph.spin_mask, graph.edge_mask) if isinstance(graph, GraphStack) else (None, None)
    tables = Tables(method._plan(graph), graph.edges, *masks)  # type: ignore[arg-type]
    with jax.ensure_compile_time_eval():
        return jax.device_put(tables)


def checked_beta(beta: ArrayLike) -> Any:
    values = real_array("beta", beta)
    if not is_traced(values) and (np.asarray(values) < 0).any():
        raise InputError(
            f"beta must not be negative, got {np.min(values):g}. It is the inverse temperature; "
            "to reverse the energy, change the signs of J and h."
        )
    return values


def _as_floats(x: Any, shape: tuple[int, ...]) -> Array:
    """The test spares a small solve the cost of JAX's dispatch."""
    if isinstance(x, jax.Array) and (x.shape, x.dtype, x.weak_type) == (
        shape,
        float_dtype(),
        False,
    ):
        return x
    return jnp.broadcast_to(jnp.asarray(x, float_dtype()), shape)


def pose(model: Ising, beta: ArrayLike, method: Method, *extras: str) -> Problem:
    """Check a request and gather its arrays. `method` is already resolved for the graph."""
    graph, values = model.graph, checked_beta(beta)
    # Pytree operations can give the leaves any shape, so they are broadcast again.
    J, h, offset = (_as_floats(x, np.shape(x)) for x in (model.J, model.h, model.offset))
    if J.shape[-1:] != (graph.n_edges,) or h.shape[-1:] != (graph.n_spins,):
        raise InputError(f"J {J.shape} and h {h.shape} do not fit {graph}. Rebuild with jl.Ising.")
    batch = np.broadcast_shapes(J.shape[:-1], h.shape[:-1], offset.shape)
    if isinstance(graph, GraphStack) and batch != (len(graph.members),):
        raise InputError(
            f"A stack of {len(graph.members)} graphs cannot have the batch shape {batch}. "
            "Solve it whole, without vmap over its samples."
        )
    if 0 in batch + values.shape:
        raise InputError("The batch or beta is empty. Give at least one sample and one beta.")

    def full(x: Any, leading: tuple[int, ...], what: str) -> Any:
        if x is None:
            return None
        try:
            return _as_floats(x, (*leading, np.shape(x)[-1]))
        except ValueError:
            raise InputError(
                f"{what} has the batch shape {np.shape(x)[:-1]}, which does not fit {leading}."
            ) from None

    static = method._without_arrays()
    return Problem(
        full(J, batch, "J"),
        full(h, batch, "h"),
        _as_floats(offset, batch),
        full(model.clamped, batch, "clamped"),
        values,
        _tables(graph, static, float_dtype()),
        full(method._tree_weights(graph), batch, "The tree mask"),
        full(method._warm_messages(), batch + values.shape, "The warm start"),
        static,
        static._footprint(graph),
        frozenset(extras),
    )


def _at_ends(problem: Problem, values: Float[Array, "*batch N"]) -> tuple[Array, Array]:
    edges = jnp.broadcast_to(problem.tables.edges, (*problem.J.shape, 2))
    first, second = (jnp.take_along_axis(values, edges[..., side], axis=-1) for side in (0, 1))
    return first, second


def _pins(problem: Problem) -> tuple[Array, Array] | None:
    """Which spins are free, and the values of the others. A stack's padding has the value 0."""
    if problem.clamped is None and problem.tables.spin_mask is None:
        return None
    value = jnp.zeros_like(problem.h) if problem.clamped is None else jnp.sign(problem.clamped)
    free = value == 0
    if problem.tables.spin_mask is not None:
        free &= problem.tables.spin_mask
    return free, lax.stop_gradient(value)


def _free_edges(problem: Problem, free: Array) -> Array:
    both = jnp.logical_and(*_at_ends(problem, free))
    return both if problem.tables.edge_mask is None else both & problem.tables.edge_mask


def condition(problem: Problem, B: Fields, K: Couplings) -> tuple[Fields, Couplings, Array]:
    """Turn clamped spins into fields on their neighbours, and return the constant in ln Z.

    Each is left as a lone spin in zero field, so that no method has to know about clamps.
    """
    pins = _pins(problem)
    if pins is None:
        return B, K, jnp.zeros(problem.shape, B.dtype)
    spread = problem.per_instance
    if problem.tables.edge_mask is not None:
        K = jnp.where(spread(problem.tables.edge_mask), K, 0)
    free, value = map(spread, pins)
    constant = (B * value).sum(-1) - math.log(2) * (~free).sum(-1).astype(B.dtype)
    if problem.clamped is not None:
        first, second = map(spread, _at_ends(problem, pins[1]))
        constant += (K * first * second).sum(-1)
        edges = problem.tables.edges
        add = jnp.vectorize(lambda b, at, k: b.at[at].add(k), signature="(n),(e),(e)->(n)")
        for side, other in enumerate((second, first)):
            at = edges[..., side] if edges.ndim == 2 else spread(edges[..., side])
            B = add(B, at, K * other)
    return jnp.where(free, B, 0), jnp.where(spread(_free_edges(problem, pins[0])), K, 0), constant


def samples_of(problem: Problem) -> Sample:
    """What the tree of each sample is made from, with one leading axis."""
    weight, pins = problem.tree, _pins(problem)
    if weight is None:
        weight = jnp.abs(problem.J)
        weight = weight if pins is None else jnp.where(_free_edges(problem, pins[0]), weight, 0)
    rows = Sample(lax.stop_gradient(weight), problem.J < 0)
    return jax.tree.map(lambda x: x.reshape(problem.offset.size, x.shape[-1]), rows)


def evaluate(problem: Problem, B: Fields, K: Couplings, gradient: bool) -> Estimate:
    """Run the method on conditioned parameters; with `gradient`, differentiate its ln Z."""
    method, stacked = problem.method, problem.tables.spin_mask is not None
    n_samples = math.prod(problem.offset.shape) if method._per_sample or stacked else 1
    leading = (n_samples, math.prod(problem.shape) // n_samples)

    def kernel(per_sample: Any, instances: Any) -> Estimate:
        own_plan, sample = per_sample
        plan = own_plan if stacked else problem.tables.plan

        def total(fields: Array, couplings: Array) -> tuple[Array, Estimate]:
            block = Block(fields, couplings, instances[2], sample, problem.extras)
            estimate = method._estimate(plan, block)
            return estimate.log_z.sum(), estimate

        if not gradient or method._supplies_gradient:
            return total(*instances[:2])[1]
        moments, estimate = jax.grad(total, argnums=(0, 1), has_aux=True)(*instances[:2])
        return lax.stop_gradient(estimate)._replace(moments=moments)

    sample = samples_of(problem) if method._per_sample else None
    result = map_blocks(
        kernel,
        (problem.tables.plan if stacked else None, sample),
        jax.tree.map(lambda x: x.reshape(*leading, x.shape[-1]), (B, K, problem.start)),
        problem.footprint,
    )
    return jax.tree.map(lambda x: x.reshape(problem.shape + x.shape[2:]), result)


@jax.custom_jvp
def with_gradient(value: Array, point: tuple[Array, Array], slope: tuple[Array, Array]) -> Array:
    """`value`, whose derivative at `point` is known to be `slope`."""
    return value


@with_gradient.defjvp
def _with_gradient_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    slope, change = primals[2], tangents[1]
    return with_gradient(*primals), (slope[0] * change[0]).sum(-1) + (slope[1] * change[1]).sum(-1)


@jax.custom_jvp
def evaluate_value(problem: Problem, B: Fields, K: Couplings) -> tuple[Array, Array]:
    """ln Z and the convergence flags. A gradient keeps only the moments of each block."""
    estimate = evaluate(problem, B, K, gradient=False)
    return estimate.log_z, estimate.converged


@evaluate_value.defjvp
def _evaluate_value_jvp(primals: Any, tangents: Any) -> Any:
    estimate = evaluate(primals[0], primals[1], primals[2], gradient=True)
    value, change = jax.jvp(
        lambda point: with_gradient(estimate.log_z, point, estimate.moments),
        (tuple(primals[1:]),),
        (tuple(tangents[1:]),),
    )
    return (value, estimate.converged), (change, np.zeros(value.shape, jax.dtypes.float0))
