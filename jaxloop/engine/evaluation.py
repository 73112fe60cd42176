"""Run a method block by block, and differentiate its ln Z."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxloop.engine.clamps import tree_inputs
from jaxloop.engine.flags import Flags, flags_of
from jaxloop.engine.problem import Couplings, Fields, Problem
from jaxloop.methods.blocks import VALUE_ONLY, Batch, Block, Estimate
from jaxloop.numerics.arrays import materialize
from jaxloop.numerics.batching import map_blocks
from jaxloop.numerics.curvature import with_gradient
from jaxloop.numerics.hashing import digest


def batch_of(problem: Problem, B: Fields, K: Couplings) -> Batch:
    """A sample's noise depends on its place, values and betas, so that other calls differ."""
    clamps = () if problem.clamped is None else (problem.clamped,)
    numbers = digest(problem.index, problem.beta.ravel(), problem.J, problem.h, *clamps).ravel()
    B, K = (x.reshape(problem.offset.size, problem.beta.size, x.shape[-1]) for x in (B, K))
    return Batch(B, K, problem.beta.ravel(), numbers, problem.constants, problem.finished)


def _estimate_whole_batch(problem: Problem, B: Fields, K: Couplings) -> Estimate:
    result = problem.method.estimate_batch(problem.tables.plan, batch_of(problem, B, K))
    return jax.tree.map(lambda x: x.reshape(problem.shape + x.shape[2:]), result)


def estimate_blocks(problem: Problem, B: Fields, K: Couplings, gradient: bool) -> Estimate:
    """Run the method on conditioned parameters; with `gradient`, differentiate its ln Z."""
    method, stacked = problem.method, problem.tables.spin_mask is not None
    if method.takes_whole_batch:
        return _estimate_whole_batch(problem, B, K)
    n_samples = math.prod(problem.offset.shape) if method.works_per_sample or stacked else 1
    leading = (n_samples, math.prod(problem.shape) // n_samples)

    def kernel(per_sample: Any, instances: Any) -> Estimate:
        own_plan, sample = per_sample
        plan = own_plan if stacked else problem.tables.plan

        def total(fields: Array, couplings: Array) -> tuple[Array, Estimate]:
            block = Block(
                fields, couplings, instances[2], sample, problem.extras, problem.constants
            )
            estimate = method.estimate(plan, block)
            return estimate.log_z.sum(), estimate

        if not gradient or method.supplies_gradient:
            return total(*instances[:2])[1]
        moments, estimate = jax.grad(total, argnums=(0, 1), has_aux=True)(*instances[:2])
        if len(estimate.log_z) > 1:  # fused with the transpose that follows, they would be slow
            moments = jax.tree.map(materialize, moments)
        return lax.stop_gradient(estimate)._replace(moments=moments)

    sample = tree_inputs(problem) if method.works_per_sample else None
    per_sample = (problem.tables.plan if stacked else None, sample)
    if method.works_per_instance:
        per_sample = jax.tree.map(lambda x: jnp.repeat(x, leading[1], axis=0), per_sample)
        leading = (math.prod(leading), 1)
    result = map_blocks(
        kernel,
        per_sample,
        jax.tree.map(lambda x: x.reshape(*leading, x.shape[-1]), (B, K, problem.start)),
        problem.footprint,
        branches=method.works_per_instance,
    )
    return jax.tree.map(lambda x: x.reshape(problem.shape + x.shape[2:]), result)


@jax.custom_jvp
def estimate_log_z(problem: Problem, B: Fields, K: Couplings) -> tuple[Array, Flags]:
    """ln Z and its flags. A gradient keeps only the moments of each block."""
    problem = dataclasses.replace(problem, extras=problem.extras | {VALUE_ONLY})
    estimate = estimate_blocks(problem, B, K, gradient=False)
    return estimate.log_z, flags_of(problem.method, estimate, B, K)


@estimate_log_z.defjvp
def _estimate_log_z_jvp(primals: Any, tangents: Any) -> Any:
    estimate = estimate_blocks(primals[0], primals[1], primals[2], gradient=True)
    value, change = jax.jvp(
        lambda point: with_gradient(estimate.log_z, point, estimate.moments),
        (tuple(primals[1:]),),
        (tuple(tangents[1:]),),
    )
    flags = flags_of(primals[0].method, estimate, primals[1], primals[2])
    return (value, flags), (
        change,
        jax.tree.map(lambda x: np.zeros(x.shape, jax.dtypes.float0), flags),
    )
