"""ln Z, moments and flags of a problem: written once for all methods."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxloop.engine.clamps import absorb_clamps
from jaxloop.engine.evaluation import estimate_blocks, estimate_log_z
from jaxloop.engine.problem import Problem
from jaxloop.methods.blocks import Estimate
from jaxloop.numerics.curvature import with_gradient
from jaxloop.solution import SOLUTION_FIELDS, Solution


@jax.jit
def log_z_problem(problem: Problem) -> tuple[Array, Array, Array]:
    B, K, constant = absorb_clamps(problem, *problem.reduced())
    value, converged = estimate_log_z(lax.stop_gradient(problem), B, K)
    value += constant - problem.beta * problem.per_instance(problem.offset)
    return value, converged, jnp.isfinite(value)


def estimate_with_extras(problem: Problem) -> tuple[Estimate, Array]:
    """A method's own estimate, and what clamps and the offset add to its ln Z."""
    B, K, constant = absorb_clamps(problem, *problem.reduced())
    constant -= problem.beta * problem.per_instance(problem.offset)
    return estimate_blocks(problem, B, K, gradient=False), constant


def solve_at(problem: Problem, B: Array, K: Array) -> tuple[Solution, dict[str, Array]]:
    """The solution at given reduced parameters, and the extras that are not part of it."""
    (*point, constant), pull_back = jax.vjp(lambda *x: absorb_clamps(problem, *x), B, K)
    by_autodiff = problem.method.moments_are_gradient
    estimate = estimate_blocks(problem, point[0], point[1], gradient=by_autodiff)
    assert estimate.moments is not None
    value = estimate.log_z
    if by_autodiff:
        value = with_gradient(value, (point[0], point[1]), estimate.moments)
    m, c = pull_back((*estimate.moments, jnp.ones_like(constant)))

    beta, spread = problem.beta, problem.per_instance
    extras = dict(estimate.extras)
    if "magnetization_error" in extras:
        errors = (extras["magnetization_error"], extras["correlation_error"], 0 * constant)
        extras["magnetization_error"], extras["correlation_error"] = map(abs, pull_back(errors))
        extras["energy_error"] /= jnp.where(beta > 0, beta, 1)
    value += constant
    energy = -(spread(problem.h) * m).sum(-1) - (spread(problem.J) * c).sum(-1)
    entropy = value + beta * energy
    value -= beta * spread(problem.offset)
    energy += spread(problem.offset)
    # Long chains of rounding may carry a saturated moment just past 1.
    bound = 1 + (1e-9 if jnp.finfo(m.dtype).bits == 64 else 2e-5)
    physical = jnp.maximum(jnp.abs(m).max(-1), jnp.abs(c).max(-1, initial=0)) <= bound
    solution = Solution(
        log_z=value,
        free_energy=jnp.where(beta > 0, -value / jnp.where(beta > 0, beta, 1), -jnp.inf),
        energy=energy,
        entropy=entropy,
        magnetization=m,
        correlation=c,
        converged=estimate.converged,
        iterations=estimate.iterations,
        residual=estimate.residual,
        physical=physical & jnp.isfinite(value) & jnp.isfinite(energy),
        method=problem.method,
        **{name: extras.pop(name) for name in SOLUTION_FIELDS & extras.keys()},
    )
    return solution, extras


@jax.jit
def solve_problem(problem: Problem) -> Solution:
    return solve_at(problem, *problem.reduced())[0]
