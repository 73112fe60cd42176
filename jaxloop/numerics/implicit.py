"""Derivatives at a fixed point, of any order, without going back through the iterations."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax
from jaxtyping import Array, Float

from jaxloop.numerics.fixed_point import Messages
from jaxloop.numerics.linear import Operator, solve_linear


def _messages_alone(tables: Any, parameters: Any, messages: Messages) -> Messages:
    return messages


class Equations(NamedTuple):
    """A method's fixed point. Each function takes (tables, parameters, state)."""

    update: Callable[[Any, Any, Messages], Messages]
    # ln Z, stationary in the state at the fixed point.
    functional: Callable[[Any, Any, Any], Float[Array, " W"]]
    # Messages -> state, for a functional with further variables in which it is stationary.
    expand: Callable[[Any, Any, Messages], Any] = _messages_alone
    # The Jacobian of `update` and its transpose, where autodiff's would be slow.
    linearize: Callable[[Any, Any, Messages], tuple[Operator, Operator]] | None = None
    # The step and the length of the relaxation that solves the linearized equations.
    step: float = 0.5
    max_steps: int = 200


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(equations: Equations, tables: Any, parameters: Any, messages: Messages) -> Messages:
    """The converged messages, as a differentiable function of the parameters."""
    return messages


@implicit.defjvp
def _implicit_jvp(equations: Equations, primals: Any, tangents: Any) -> tuple[Array, Array]:
    tables, parameters, _ = primals
    messages = implicit(equations, *primals)
    update = functools.partial(equations.update, tables)
    push = jax.jvp(lambda p: update(p, messages), (parameters,), (tangents[1],))[1]
    jacobian = jax.linearize(lambda x: update(parameters, x), messages)[1]
    solve = functools.partial(solve_linear, step=equations.step, max_steps=equations.max_steps)
    solvers: list[Any] = [solve, solve]
    if equations.linearize is not None:  # cheap enough to compile several copies of
        solvers = [
            lambda _, b, apply=apply: solve(lambda x: x - apply(x), b, burst=9)
            for apply in equations.linearize(tables, parameters, messages)
        ]
    return messages, lax.custom_linear_solve(lambda x: x - jacobian(x), push, *solvers)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def stationary_value(
    equations: Equations, tables: Any, parameters: Any, messages: Messages
) -> Float[Array, " W"]:
    """The functional at the fixed point.

    Its first derivative is the partial one. That is evaluated at implicitly differentiable
    messages, so a linear system is solved only for second derivatives.
    """
    return equations.functional(tables, parameters, equations.expand(tables, parameters, messages))


@stationary_value.defjvp
def _stationary_jvp(equations: Equations, primals: Any, tangents: Any) -> tuple[Array, Array]:
    tables, parameters, _ = primals
    state = equations.expand(tables, parameters, implicit(equations, *primals))
    return jax.jvp(lambda p: equations.functional(tables, p, state), (parameters,), (tangents[1],))
