"""The entry points: solve a batch of models at a batch of temperatures."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxloop.graphs.graph import GraphStack
from jaxloop.methods import resolve
from jaxloop.methods.base import Estimate, Method
from jaxloop.model import Ising, check_model
from jaxloop.problem import Problem, condition, evaluate, evaluate_value, pose, with_gradient
from jaxloop.solution import Solution, warn_if_flagged
from jaxloop.threads import in_threads

_SOLUTION_FIELDS = frozenset(field.name for field in dataclasses.fields(Solution))


def solve(
    model: Ising, beta: ArrayLike = 1.0, method: str | Method = "auto", *, stability: bool = False
) -> Solution:
    """ln Z, thermodynamics and moments of every sample of `model` at every `beta`.

    `method` is a name or a method object. `stability=True` adds the leading eigenvalue of
    the fixed point, for methods that have one. Instances that fail are flagged in the result,
    and outside jit they also cause one warning.
    """
    solution = solve_quietly(model, beta, method, stability)
    warn_if_flagged(solution.method, solution.converged, solution.physical)
    return solution


def solve_quietly(
    model: Ising, beta: ArrayLike, method: str | Method, stability: bool = False
) -> Solution:
    """`solve` for callers that report the flags themselves."""
    chosen = resolve(method, check_model(model).graph)
    extras = ["leading_eigenvalue"] * bool(stability)
    solution = run(solve_problem, model, beta, chosen, *extras)
    return dataclasses.replace(solution, method=chosen._reported())


def log_z(
    model: Ising, beta: ArrayLike = 1.0, method: str | Method = "auto"
) -> Float[Array, "*shape"]:
    """ln Z alone: the function to put under jax.grad, jax.hessian, jit and vmap."""
    return run_and_warn(log_z_problem, model, beta, method)


def run(
    compute: Callable[[Problem], Any], model: Ising, beta: ArrayLike, method: Method, *extras: str
) -> Any:
    """compute(problem) for a model; member by member for a stack that `method` cannot pad."""
    graph = model.graph
    if not isinstance(graph, GraphStack) or method._takes_stacks:
        return in_threads(compute, pose(model, beta, method, *extras))
    results = [
        compute(pose(model[index], beta, method._for_member(index, member), *extras))
        for index, member in enumerate(graph.members)
    ]

    def join(path: Any, *parts: Array) -> Array:
        name = getattr(path[-1], "name", "") if path else ""
        shape = [max(sizes) for sizes in zip(*(part.shape for part in parts), strict=True)]
        if name.startswith(("magnetization", "correlation")):
            shape[-1] = graph.n_spins if name.startswith("magnetization") else graph.n_edges
        return jnp.stack([pad_to(part, shape) for part in parts])

    if isinstance(results[0], Solution):
        # Members may have run different methods, each with fields of its own.
        lacking = {
            name: None for name in _SOLUTION_FIELDS for x in results if getattr(x, name) is None
        }
        results = [dataclasses.replace(x, method=results[0].method, **lacking) for x in results]
    return jax.tree.map_with_path(join, *results)


def pad_to(array: Array, shape: list[int]) -> Array:
    widths = [(0, size - now) for size, now in zip(shape, array.shape, strict=True)]
    return jnp.pad(array, widths) if widths else array


def run_and_warn(
    compute: Callable[[Problem], tuple[Array, Array, Array]],
    model: Ising,
    beta: ArrayLike,
    method: str | Method,
    *extras: str,
) -> Array:
    """For a `compute` that returns (value, converged, physical)."""
    chosen = resolve(method, check_model(model).graph)
    value, converged, physical = run(compute, model, beta, chosen, *extras)
    warn_if_flagged(chosen, converged, physical)
    return value


@jax.jit
def log_z_problem(problem: Problem) -> tuple[Array, Array, Array]:
    B, K, constant = condition(problem, *problem.reduced())
    value, converged = evaluate_value(lax.stop_gradient(problem), B, K)
    value += constant - problem.beta * problem.per_instance(problem.offset)
    return value, converged, jnp.isfinite(value)


def evaluate_with_extras(problem: Problem) -> tuple[Estimate, Array]:
    """A method's own estimate, and what clamps and the offset add to its ln Z."""
    B, K, constant = condition(problem, *problem.reduced())
    constant -= problem.beta * problem.per_instance(problem.offset)
    return evaluate(problem, B, K, gradient=False), constant


def solve_at(problem: Problem, B: Array, K: Array) -> tuple[Solution, dict[str, Array]]:
    """The solution at given reduced parameters, and the extras that are not part of it."""
    (*point, constant), pull_back = jax.vjp(lambda *x: condition(problem, *x), B, K)
    by_autodiff = problem.method._moments_are_gradient
    estimate = evaluate(problem, point[0], point[1], gradient=by_autodiff)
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
        extras["energy_error"] /= jnp.where(beta > 0, beta, jnp.nan)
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
        **{name: extras.pop(name) for name in _SOLUTION_FIELDS & extras.keys()},
    )
    return solution, extras


@jax.jit
def solve_problem(problem: Problem) -> Solution:
    return solve_at(problem, *problem.reduced())[0]
