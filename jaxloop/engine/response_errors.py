"""The specific heat and the susceptibility with their errors, held to the route's target."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxloop.elimination.states import MOST_SPINS
from jaxloop.engine.clamps import absorb_clamps
from jaxloop.engine.evaluation import batch_of, estimate_blocks
from jaxloop.engine.flags import Flags
from jaxloop.engine.moments import solve_at
from jaxloop.engine.problem import Problem
from jaxloop.engine.programs import LIGHT_OPTIMIZATION, StoredProgram
from jaxloop.engine.second_derivatives import (
    linear_response,
    map_over_spins,
    map_susceptibility_columns,
    specific_heat_of,
)
from jaxloop.methods.checks import OwnErrors, RoundingErrors, UnknownErrors, rms, rounding_errors
from jaxloop.methods.kernel import CRUDER, ERRORS
from jaxloop.methods.sampling.cumulants import Cumulant
from jaxloop.methods.sampling.sampler import Sampler
from jaxloop.numerics.curvature import Point

# The largest errors that count as converged, in multiples of the target: the RMS over the entries
# of the susceptibility, and the specific heat's over the larger of itself and sqrt(N).
_SUSCEPTIBILITY_TARGETS, _HEAT_TARGETS = 4, 10
# The error is this multiple of the gap to a cruder approximation.
_SAFETY = 3
_LONGEST_PATH = 10_000  # beyond, the errors of the moments grow as fast
_HEAT_ROUNDINGS = 64  # of the whole log weight, whose variance is a small difference


class WithError(NamedTuple):
    """A second derivative, and its error or None."""

    value: Array
    error: Array | None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(plain: Callable[[Problem], Array], problem: Problem, value: Array) -> Array:
    """Return `value`, with the derivatives of plain(problem), which runs only if they are taken."""
    return value


@_with_derivatives.defjvp
def _with_derivatives_jvp(plain: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Give the value, and the tangent of the plain function."""
    return _with_derivatives(plain, *primals), jax.jvp(plain, primals[:1], tangents[:1])[1]


def _absorbed(problem: Problem) -> Point:
    """Give B and K as the kernel sees them, with the clamps turned into fields."""
    return absorb_clamps(problem, *problem.reduced())[:2]


def _sampled_responses(problem: Problem) -> tuple[Callable[[Point], Cumulant], Flags]:
    """Give the function that samples the moments' change along a direction, and the flags."""
    sampler, point = problem.kernel, _absorbed(problem)
    assert isinstance(sampler, Sampler)
    if problem.finished is None:  # so that the moments and the flags come from one run
        sets = sampler.build_chain_sets(problem.tables.of_kernel, batch_of(problem, *point))
        problem = dataclasses.replace(problem, finished=sets.run_all())
    batch, moments = batch_of(problem, *point), estimate_blocks(problem, *point, True).moments

    def along(direction: Point) -> Cumulant:
        vectors = jax.tree.map(lambda x: x.reshape(*batch.B.shape[:2], -1), (moments, direction))
        found = sampler.sample_cumulant(problem.tables.of_kernel, batch, *vectors)
        return jax.tree.map(lambda x: x.reshape(problem.shape + x.shape[2:]), found)

    return along, solve_at(problem, *problem.reduced())[1]


def _cruder(problem: Problem) -> Problem | None:
    """Give the problem whose derivatives check those of this one, if its kernel has such."""
    has_one = isinstance(problem.check, OwnErrors) or problem.kernel.has_cruder_run
    return dataclasses.replace(problem, extras=frozenset([ERRORS, CRUDER])) if has_one else None


def _states_errors(problem: Problem) -> bool:
    """Tell whether errors are to be estimated for a kernel without noise."""
    return bool(problem.check or (ERRORS in problem.extras and _cruder(problem)))


def _rounding(problem: Problem) -> tuple[Float[Array, "*shape N"], float]:
    """Give the error of each spin's moments by rounding, and the relative one of a derivative.

    A derivative is a product along paths of up to N spins or, for `mps`, a difference quotient.
    """
    solution, eps = solve_at(problem, *problem.reduced())[0], float(jnp.finfo(problem.h.dtype).eps)
    errors: Any = solution.magnetization_error, solution.correlation_error
    if not isinstance(problem.check, RoundingErrors):
        moments = solution.magnetization, solution.correlation
        errors = rounding_errors(_absorbed(problem), moments)[1]
    relative = 8 * eps * min(problem.h.shape[-1], _LONGEST_PATH)
    relative += 2 * eps ** (1 / 3) * (problem.kernel.name == "mps")
    return jnp.maximum(errors[0], rms(errors[1])[..., None]), relative


def _held_to_target(problem: Problem, flags: Flags, value: Array, error: Array | None) -> Flags:
    """Flag the instances whose `value` is not finite, or whose scaled `error` misses the target."""
    flags = flags.requiring(jnp.isfinite(value))
    target = getattr(problem.check, "target", None)
    if isinstance(problem.kernel, Sampler) and problem.kernel.design.has_target:
        target = problem.constants.target
    if target is None or error is None:
        return flags
    return flags._replace(converged=flags.converged & (error <= target))


def _heat_error(problem: Problem, heat: Array) -> Array:
    """Estimate the error of a specific heat without noise: from rounding, and from a cruder run."""
    if isinstance(problem.check, UnknownErrors):
        return jnp.full_like(heat, jnp.inf)
    (B, K), (of_spins, relative) = _absorbed(problem), _rounding(problem)
    weight = jnp.abs(K).sum(axis=-1)
    # Fields that pin their spins add no rounding, however large they are.
    weight += jnp.minimum(jnp.abs(B).sum(axis=-1), weight + B.shape[-1])
    # A sum over all states subtracts whole log weights, and the other kernels only local ones.
    roundings = _HEAT_ROUNDINGS + 2 * weight * (B.shape[-1] <= MOST_SPINS)
    error = roundings * float(jnp.finfo(B.dtype).eps) * weight
    error += 4 * of_spins.max(axis=-1) * jnp.abs(heat)
    if cruder := _cruder(problem):
        terms = problem.reduced()
        own, other = (linear_response(x, *terms)[0] for x in (problem, cruder))
        changes = own.magnetization - other.magnetization, own.correlation - other.correlation
        gaps = jnp.concatenate([x * y for x, y in zip(terms, changes, strict=True)], axis=-1)
        # The sum of the gaps may vanish by chance.
        error += _SAFETY * jnp.maximum(jnp.abs(gaps.sum(-1)), jnp.linalg.norm(gaps, axis=-1))
    return error + relative * jnp.abs(heat)


def _specific_heat(problem: Problem) -> tuple[WithError, Flags]:
    """Compute each instance's specific heat, its error if the route states one, and its flags."""
    fixed, error = lax.stop_gradient(problem), None
    if isinstance(problem.kernel, Sampler):
        along, flags = _sampled_responses(fixed)
        found = along(_absorbed(fixed))
        heat = _with_derivatives(lambda x: specific_heat_of(x)[0], problem, found.along)
        error = found.along_error
    else:
        heat, flags = specific_heat_of(problem)
        error = _heat_error(fixed, lax.stop_gradient(heat)) if _states_errors(problem) else None
    scale = _HEAT_TARGETS * jnp.maximum(lax.stop_gradient(heat), math.sqrt(problem.h.shape[-1]))
    flags = _held_to_target(problem, flags, heat, None if error is None else error / scale)
    return WithError(heat, error), flags


def _matrix(problem: Problem) -> tuple[Float[Array, "*shape N N"], Flags]:
    """Compute each instance's matrix d m_i / d B_j, and its flags."""
    columns, flags = map_susceptibility_columns(problem, lambda _, column: column)
    return jnp.moveaxis(columns, 0, -1), flags


def _sampled_matrix(problem: Problem) -> tuple[Array, Array, Flags]:
    """Sample each instance's susceptibility, and give it with its errors and flags."""
    (along, flags), (B, K) = _sampled_responses(problem), problem.reduced()
    is_free = jax.jvp(lambda x: absorb_clamps(problem, x, K)[0], (B,), (jnp.ones_like(B),))[1]

    def column(spin: Array, one_hot: Array) -> tuple[Array, ...]:
        found = along((one_hot * is_free, jnp.zeros_like(K)))
        return tuple(is_free * x[..., : B.shape[-1]] for x in (found.value, found.error))

    matrix, error = (jnp.moveaxis(x, 0, -1) for x in map_over_spins(problem, column))
    return matrix, error, flags


def _matrix_error(problem: Problem, matrix: Array) -> Array:
    """Estimate the errors of a susceptibility without noise: from rounding, and a cruder run."""
    if isinstance(problem.check, UnknownErrors):
        return 1 + jnp.abs(matrix)
    of_spin, relative = _rounding(problem)
    error = of_spin[..., None] + of_spin[..., None, :]
    if cruder := _cruder(problem):
        gap = jnp.abs(matrix - _matrix(cruder)[0])
        error += _SAFETY * jnp.maximum(gap, rms(rms(gap))[..., None, None])
    return error + relative * jnp.abs(matrix)


def _susceptibility(problem: Problem) -> tuple[WithError, Flags]:
    """Compute each instance's susceptibility, its errors if the route states any, and its flags."""
    fixed, error = lax.stop_gradient(problem), None
    if isinstance(problem.kernel, Sampler):
        matrix, error, flags = _sampled_matrix(fixed)
        matrix = _with_derivatives(lambda x: _matrix(x)[0], problem, matrix)
    else:
        matrix, flags = _matrix(problem)
        error = _matrix_error(fixed, lax.stop_gradient(matrix)) if _states_errors(problem) else None
    scaled = None if error is None else rms(rms(error)) / _SUSCEPTIBILITY_TARGETS
    flags = _held_to_target(problem, flags, jnp.abs(matrix).max(axis=(-2, -1)), scaled)
    return WithError(matrix, error), flags


checked_specific_heat = StoredProgram(_specific_heat, LIGHT_OPTIMIZATION)
checked_susceptibility = StoredProgram(_susceptibility, LIGHT_OPTIMIZATION)
