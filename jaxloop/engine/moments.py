"""ln Z, moments and flags of a problem: written once for all methods."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxloop.engine.clamps import absorb_clamps
from jaxloop.engine.evaluation import estimate_blocks, estimate_log_z
from jaxloop.engine.flags import STANDARD_ERRORS, Flags, flags_of, rounding
from jaxloop.engine.problem import Problem
from jaxloop.engine.programs import StoredProgram
from jaxloop.methods.kernel import ERRORS, Estimate
from jaxloop.numerics.curvature import with_gradient
from jaxloop.numerics.summation import sum_accurately
from jaxloop.solution import SOLUTION_FIELDS, Solution


@StoredProgram
def log_z_problem(problem: Problem) -> tuple[Array, Flags]:
    """Compute ln Z of each instance by the problem's kernel, and its flags.

    The result includes what the clamps and the offset add.
    """
    B, K, constant = absorb_clamps(problem, *problem.reduced())
    value, flags = estimate_log_z(lax.stop_gradient(problem), B, K)
    value += constant - problem.beta * problem.per_instance(problem.offset)
    return value, flags.requiring(jnp.isfinite(value))


def estimate_with_extras(problem: Problem) -> tuple[Estimate, Array]:
    """Compute the kernel's unchecked `Estimate`, and what clamps and the offset add to ln Z."""
    B, K, constant = absorb_clamps(problem, *problem.reduced())
    constant -= problem.beta * problem.per_instance(problem.offset)
    return estimate_blocks(problem, B, K, gradient=False), constant


def _model_errors(
    problem: Problem, errors: dict[str, Array], pull_back: Callable[..., Any], log_z: Array
) -> dict[str, Array]:
    """Convert a kernel's error estimates to those of the user's model, and add rounding errors.

    The kernel's are for B and K with the clamps absorbed. `pull_back` is the VJP of
    `absorb_clamps`, which maps the moments back. The energy's error is divided by beta.
    """
    moments = (errors["magnetization_error"], errors["correlation_error"], jnp.zeros_like(log_z))
    m, c = map(abs, pull_back(moments))
    eps = 4 * float(jnp.finfo(log_z.dtype).eps)
    size = jnp.abs(problem.h).sum(-1) + jnp.abs(problem.J).sum(-1) + jnp.abs(problem.offset)
    rounded = eps * problem.per_instance(size)
    temperature = 1 / jnp.where(problem.beta > 0, problem.beta, 1)
    # The errors of a sampled ln Z and energy are hardly correlated.
    add = jnp.hypot if problem.kernel.name == "mc" else jnp.add
    return {
        "entropy_error": add(errors["log_z_error"], errors["energy_error"])
        + 2 * problem.beta * rounded,
        "log_z_error": errors["log_z_error"] + problem.beta * rounded,
        "energy_error": temperature * errors["energy_error"] + rounded,
        "magnetization_error": m,
        "correlation_error": c,
    }


def _is_possible(solution: Solution, beta: Array, B: Array, K: Array) -> Array:
    """Tell for each instance whether its solution is physical, within rounding and noise.

    The moments must lie in [-1, 1], ln Z and the energy be finite, and the entropy not be negative.
    """
    m, c, tolerance = solution.magnetization, solution.correlation, rounding(solution.log_z)
    slack = tolerance * (B.shape[-1] + jnp.abs(B).sum(-1) + jnp.abs(K).sum(-1))
    log_z_error, energy_error = solution.log_z_error, solution.energy_error
    has_noise = solution.method.meets_bounds != "strictly"
    if has_noise and log_z_error is not None and energy_error is not None:
        slack += STANDARD_ERRORS * (log_z_error + beta * energy_error)
    in_range = jnp.maximum(jnp.abs(m).max(-1), jnp.abs(c).max(-1, initial=0)) <= 1 + tolerance
    return in_range & jnp.isfinite(solution.log_z + solution.energy) & ~(solution.entropy < -slack)


def solve_at(problem: Problem, B: Array, K: Array) -> tuple[Solution, Flags, dict[str, Array]]:
    """Solve a problem at the given B = beta h and K = beta J, by which it can be differentiated.

    Returns the `Solution`, its flags, and those of the kernel's extras that are no field of it.
    """
    (fields, couplings, constant), pull_back = jax.vjp(lambda *x: absorb_clamps(problem, *x), B, K)
    point, is_gradient = (fields, couplings), problem.kernel.moments != "not a gradient"
    estimate = estimate_blocks(problem, *point, is_gradient)
    estimate = problem.check(estimate, point) if problem.check else estimate
    assert estimate.moments is not None
    value = estimate.log_z
    if is_gradient:
        value = with_gradient(value, point, estimate.moments)
    m, c = pull_back((*estimate.moments, jnp.ones_like(constant)))

    flags, extras = flags_of(problem, estimate, *point), dict(estimate.extras)
    if "magnetization_error" in extras:
        extras |= lax.stop_gradient(_model_errors(problem, extras, pull_back, value))
    beta, spread = problem.beta, problem.per_instance
    value += constant
    energy = -sum_accurately(spread(problem.h) * m, -1) - sum_accurately(spread(problem.J) * c, -1)
    entropy = value + beta * energy
    value -= beta * spread(problem.offset)
    energy += spread(problem.offset)
    solution = Solution(
        log_z=value,
        free_energy=jnp.where(beta > 0, -value / jnp.where(beta > 0, beta, 1), -jnp.inf),
        energy=energy,
        entropy=entropy,
        magnetization=m,
        correlation=c,
        converged=flags.converged,
        iterations=estimate.iterations,
        residual=estimate.residual,
        physical=flags.physical,
        method=problem.kernel,
        **{name: extras.pop(name) for name in SOLUTION_FIELDS & extras.keys()},
    )
    flags = flags.requiring(_is_possible(solution, beta, B, K))
    return dataclasses.replace(solution, physical=flags.physical), flags, extras


@StoredProgram
def solve_problem(problem: Problem) -> tuple[Solution, Flags]:
    """Compute the `Solution` of each instance, with its error estimates, and its flags."""
    problem = dataclasses.replace(problem, extras=problem.extras | {ERRORS})
    return solve_at(problem, *problem.reduced())[:2]
