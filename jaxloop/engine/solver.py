"""The entry points: solve a batch of models at a batch of temperatures."""

import dataclasses

from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxloop.engine.dispatch import compute_and_warn, compute_for_model
from jaxloop.engine.flags import warn_if_flagged
from jaxloop.engine.moments import log_z_problem, solve_problem
from jaxloop.methods import as_method, resolve
from jaxloop.methods.base import Method
from jaxloop.model import Ising, check_model
from jaxloop.solution import Solution


def solve(
    model: Ising, beta: ArrayLike = 1.0, method: str | Method = "auto", *, stability: bool = False
) -> Solution:
    """ln Z, thermodynamics and moments of every sample of `model` at every `beta`.

    `method` is a name or a method object. `stability=True` adds the leading eigenvalue of
    the fixed point, for methods that have one. Instances that fail are flagged in the result,
    and outside jit they also cause one warning.
    """
    solution = solve_quietly(model, beta, method, stability)
    warn_if_flagged(as_method(solution.method), solution.converged, solution.physical)
    return solution


def solve_quietly(
    model: Ising, beta: ArrayLike, method: str | Method, stability: bool = False
) -> Solution:
    """`solve` for callers that report the flags themselves."""
    chosen = resolve(method, check_model(model).graph)
    extras = ("leading_eigenvalue",) if stability else ()
    solution = compute_for_model(solve_problem, model, beta, chosen, *extras)
    return dataclasses.replace(solution, method=chosen.as_reported())


def log_z(
    model: Ising, beta: ArrayLike = 1.0, method: str | Method = "auto"
) -> Float[Array, "*shape"]:
    """ln Z alone: the function to put under jax.grad, jax.hessian, jit and vmap."""
    return compute_and_warn(log_z_problem, model, beta, method)
