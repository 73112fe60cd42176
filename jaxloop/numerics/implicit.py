"""Derivatives at a fixed point, of any order, without going back through the iterations."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax
from jaxtyping import Array, Float

from jaxloop.numerics.fixed_point import Messages
from jaxloop.numerics.linear import Operator, solve_linear


def _messages_as_state(tables: Any, parameters: Any, messages: Messages) -> Messages:
    """Return the messages unchanged, as the state of a functional that has no further variables."""
    return messages


class Equations(NamedTuple):
    """The equations that define a fixed-point method: its update, and its functional for ln Z.

    Each function takes (tables, parameters, messages), except that `functional` takes the state.
    """

    update: Callable[[Any, Any, Messages], Messages]
    # ln Z, stationary in the state at the fixed point.
    functional: Callable[[Any, Any, Any], Float[Array, " W"]]
    # Messages -> state, for a functional with further variables in which it is stationary.
    expand: Callable[[Any, Any, Messages], Any] = _messages_as_state
    # The Jacobian of `update` and its transpose, where autodiff's would be slow.
    linearize: Callable[[Any, Any, Messages], tuple[Operator, Operator]] | None = None
    # The step size and the most steps of the relaxation that solves the linearized equations.
    step: float = 0.5
    max_steps: int = 200


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(equations: Equations, tables: Any, parameters: Any, messages: Messages) -> Messages:
    """Return the converged messages unchanged, but differentiable with respect to the parameters.

    The derivative comes from the implicit function theorem, and not from the iterations.
    """
    return messages


@implicit.defjvp
def _implicit_jvp(equations: Equations, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Give the converged messages and their tangent, from the linearized fixed-point equations."""
    tables, parameters, _ = primals
    messages = implicit(equations, *primals)
    update = functools.partial(equations.update, tables)
    update_tangent = jax.jvp(lambda p: update(p, messages), (parameters,), (tangents[1],))[1]
    jacobian = jax.linearize(lambda x: update(parameters, x), messages)[1]
    solve = functools.partial(solve_linear, step=equations.step, max_steps=equations.max_steps)
    solvers: list[Any] = [solve, solve]
    if equations.linearize is not None:  # cheap enough to compile several copies of
        solvers = [
            lambda _, b, apply=apply: solve(lambda x: x - apply(x), b, burst=9)
            for apply in equations.linearize(tables, parameters, messages)
        ]
    return messages, lax.custom_linear_solve(lambda x: x - jacobian(x), update_tangent, *solvers)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def stationary_value(
    equations: Equations, tables: Any, parameters: Any, messages: Messages
) -> Float[Array, " W"]:
    """Evaluate the method's functional, ln Z, at the converged messages.

    It is stationary there, so its first derivative is the partial one. That is evaluated at
    implicitly differentiable messages, so a linear system is solved only for second derivatives.
    """
    return equations.functional(tables, parameters, equations.expand(tables, parameters, messages))


@stationary_value.defjvp
def _stationary_jvp(equations: Equations, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Give ln Z at the fixed point and its tangent, the partial derivative in the parameters."""
    tables, parameters, _ = primals
    state = equations.expand(tables, parameters, implicit(equations, *primals))
    return jax.jvp(lambda p: equations.functional(tables, p, state), (parameters,), (tangents[1],))
