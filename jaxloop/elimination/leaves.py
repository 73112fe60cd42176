"""Sum out leaves and the spins of chains, which leaves fields and couplings on the other spins."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxloop.graphs.reduction import Reduction
from jaxloop.graphs.wiring import round_up
from jaxloop.numerics.arrays import Table, take
from jaxloop.numerics.ising import decimate, precise_message, sum_out
from jaxloop.numerics.summation import add_accurately

_FEWEST_STEPS, _LEAST_STEP_SIZE, _STEPS_FOR_ALL_SPINS = 16, 32, 16


def plan_steps(
    reduction: Reduction, n_spins: int, n_edges: int, n_old: int
) -> Int[np.ndarray, "S 6 n"]:
    """Cut the rounds of a reduction into steps of one size, for a model with these padded sizes.

    `n_old` is its number of edges without the padding. Padding spins are summed out too. What is
    missing is read from the last but one row of B and K, and is written to the last.
    """
    size = max(_LEAST_STEP_SIZE, n_spins // _STEPS_FOR_ALL_SPINS)
    n_real = sum(map(len, reduction.rounds)) + sum(part.spins.size for part in reduction.parts)
    lone = np.pad(np.arange(n_real, n_spins)[:, None], ((0, 0), (0, 5)), constant_values=-1)
    rounds = [
        np.pad(x, ((0, -len(x) % size), (0, 0)), constant_values=-1)
        for x in (*reduction.rounds, lone)
    ]
    steps = np.concatenate(rounds).reshape(-1, size, 6)
    n_steps = round_up(max(len(steps), _FEWEST_STEPS), steps=1)
    steps = np.pad(steps, ((0, n_steps - len(steps)), (0, 0), (0, 0)), constant_values=-1)
    steps[..., 3:] = edge_rows(steps[..., 3:], n_edges, n_old)
    spare = np.repeat([n_spins, n_edges + n_spins], 3) + np.array([0, 1, 1, 0, 0, 1])
    return np.where(steps < 0, spare, steps).mT.astype(np.int32)


def edge_rows(numbers: np.ndarray, n_edges: int, n_old: int) -> np.ndarray:
    """Give the rows of K for a reduction's edges, of which the new ones follow the padding."""
    return np.where(numbers < n_old, numbers, numbers + n_edges - n_old)


def _passed_on(left: Array, field: Array, right: Array) -> Float[Array, "3 ..."]:
    """Give the coupling and the two fields that a spin leaves on its neighbours."""
    return jnp.stack(decimate(left, field, right, precise_message))


@jax.custom_jvp
def _with_absolute_slopes(left: Array, field: Array, right: Array) -> Array:
    """Give `_passed_on`, with the size of each partial derivative in place of that derivative."""
    return _passed_on(left, field, right)


@_with_absolute_slopes.defjvp
def _with_absolute_slopes_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Give the value, and the tangents times the sizes of the partial derivatives."""
    value, linear = jax.linearize(_passed_on, *primals)
    slopes = jax.vmap(lambda x: linear(*(x[k] + 0 * primals[k] for k in range(3))))(
        jnp.eye(3, dtype=value.dtype)
    )
    return value, functools.reduce(jnp.add, map(jnp.multiply, jnp.abs(slopes), tangents))


def sum_out_leaves(
    steps: Int[Table, "S 6 n"],
    B: Float[Array, "N W"],
    K: Float[Array, "E W"],
    for_errors: bool = False,
) -> tuple[Float[Array, "N+2 W"], Float[Array, "E+N+2 W"], Float[Array, " W"]]:
    """Sum out the spins of these steps, and give the new B and K, and the term to add to ln Z.

    With `for_errors`, the derivatives of B and K are bounds, through which errors can be passed.
    """
    passed_on: Callable[..., Array] = _with_absolute_slopes if for_errors else _passed_on
    n_spins = len(B)

    def sum_out_step(terms: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], Array]:
        B, K = terms
        field, (left, right) = take(B, step[0]), take(K, step[3:5])
        passed = passed_on(left, field, right)
        B = add_accurately(B, step[1:3].ravel(), passed[1:].reshape(-1, B.shape[1]))
        constants = sum_out(right, jnp.stack([field + left, field - left]))[1]
        constant = jnp.where(step[0, :, None] < n_spins, (constants[0] + constants[1]) / 2, 0)
        return (B, add_accurately(K, step[5], passed[0])), constant.sum(axis=0)

    padded = jnp.pad(B, ((0, 2), (0, 0))), jnp.pad(K, ((0, n_spins + 2), (0, 0)))
    terms, constants = lax.scan(sum_out_step, padded, jnp.asarray(steps))
    return *terms, constants.sum(axis=0)
