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
from jaxloop.methods.exact.reduced import AroundParts
from jaxloop.methods.kernel import ERRORS, VALUE_ONLY, Block, Estimate
from jaxloop.methods.sampling.sampler import Batch, Sampler
from jaxloop.numerics.arrays import materialize
from jaxloop.numerics.batching import map_blocks
from jaxloop.numerics.curvature import with_gradient
from jaxloop.numerics.hashing import digest


def batch_of(problem: Problem, B: Fields, K: Couplings) -> Batch:
    """Arrange B and K as the sampler's `Batch`, with a hash that selects each sample's noise.

    The hash covers the sample's index, values and betas, so that different calls get different
    noise.
    """
    clamps = () if problem.clamped is None else (problem.clamped,)
    numbers = digest(problem.index, problem.beta.ravel(), problem.J, problem.h, *clamps).ravel()
    B, K = (x.reshape(problem.offset.size, problem.beta.size, x.shape[-1]) for x in (B, K))
    return Batch(B, K, problem.beta.ravel(), numbers, problem.constants, problem.finished)


def estimate_blocks(problem: Problem, B: Fields, K: Couplings, gradient: bool) -> Estimate:
    """Run the kernel on all instances, and give its `Estimate` with the problem's leading axes.

    Clamps must already be absorbed in B and K. With `gradient`, the estimate's moments are the
    gradient of ln Z.
    """
    if isinstance(problem.kernel, Sampler):
        result = problem.kernel.estimate_batch(problem.tables.of_kernel, batch_of(problem, B, K))
    elif isinstance(problem.kernel, AroundParts):
        point = (B.reshape(-1, B.shape[-1]), K.reshape(-1, K.shape[-1]))
        result = problem.kernel.complete(problem.tables.of_kernel, point, problem.finished)
        result = jax.tree.map(lambda x: x[None], result)
    else:
        result = _in_blocks(problem, B, K, gradient and problem.kernel.moments != "own gradient")
    return jax.tree.map(lambda x: x.reshape(problem.shape + x.shape[2:]), result)


def _in_blocks(problem: Problem, B: Fields, K: Couplings, autodiff: bool) -> Estimate:
    """Cut the instances into blocks as the kernel's `lanes` allows, and run it on each.

    The `Estimate` has two leading axes, which together run over all instances. With `autodiff`, its
    moments come from differentiating ln Z.
    """
    lanes, stacked = problem.kernel.lanes, problem.tables.spin_mask is not None
    wanted = problem.extras | ({ERRORS} if problem.check else set())
    n_samples = problem.offset.size if lanes != "any" or stacked else 1
    leading = (n_samples, math.prod(problem.shape) // n_samples)

    def run_block(per_sample: Any, instances: Any) -> Estimate:
        own_tables, sample = per_sample
        tables = own_tables if stacked else problem.tables.of_kernel

        def total(fields: Array, couplings: Array) -> tuple[Array, Estimate]:
            block = Block(fields, couplings, instances[2], sample, wanted, problem.constants)
            estimate = problem.kernel.estimate(tables, block)
            return estimate.log_z.sum(), estimate

        if not autodiff:
            return total(*instances[:2])[1]
        moments, estimate = jax.grad(total, argnums=(0, 1), has_aux=True)(*instances[:2])
        if len(estimate.log_z) > 1:  # fused with the transpose that follows, they would be slow
            moments = jax.tree.map(materialize, moments)
        return lax.stop_gradient(estimate)._replace(moments=moments)

    sample = tree_inputs(problem) if lanes != "any" else None
    per_sample = (problem.tables.of_kernel if stacked else None, sample)
    if lanes == "one instance":
        per_sample = jax.tree.map(lambda x: jnp.repeat(x, leading[1], axis=0), per_sample)
        leading = (math.prod(leading), 1)
    return map_blocks(
        run_block,
        per_sample,
        jax.tree.map(lambda x: x.reshape(*leading, x.shape[-1]), (B, K, problem.start)),
        problem.footprint,
        branches=lanes == "one instance",
    )


def _checked_log_z(
    problem: Problem, B: Fields, K: Couplings, gradient: bool
) -> tuple[Estimate, Flags]:
    """Estimate ln Z, apply the route's check, and give the estimate and its flags.

    With `gradient`, the estimate also holds the moments. The flags are the same either way.
    """
    estimate = estimate_blocks(problem, B, K, gradient)
    if problem.check and problem.kernel.moments == "own gradient":
        estimate = problem.check(estimate, (B, K))
    elif problem.check:
        checked = problem.check(estimate._replace(moments=None), (B, K))
        estimate = checked._replace(moments=estimate.moments)
    return estimate, flags_of(problem, estimate, B, K)


@jax.custom_jvp
def estimate_log_z(problem: Problem, B: Fields, K: Couplings) -> tuple[Array, Flags]:
    """Compute ln Z and its flags. A gradient keeps only the moments of each block in memory."""
    problem = dataclasses.replace(problem, extras=problem.extras | {VALUE_ONLY})
    estimate, flags = _checked_log_z(problem, B, K, gradient=False)
    return estimate.log_z, flags


@estimate_log_z.defjvp
def _estimate_log_z_jvp(primals: Any, tangents: Any) -> Any:
    """Give ln Z, its flags and their tangents, using the moments as the gradient by B and K."""
    estimate, flags = _checked_log_z(primals[0], primals[1], primals[2], gradient=True)
    value, change = jax.jvp(
        lambda point: with_gradient(estimate.log_z, point, estimate.moments),
        (tuple(primals[1:]),),
        (tuple(tangents[1:]),),
    )
    no_change = jax.tree.map(lambda x: np.zeros(x.shape, jax.dtypes.float0), flags)
    return (value, flags), (change, no_change)
