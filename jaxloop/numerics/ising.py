"""Sums over one spin that neither overflow nor cancel, whatever the fields and couplings.

Each formula is an identity on both sides of its `where`, so that derivatives of every order
are right at zero and at ties, where those of `abs` and `minimum` are not.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Values = Float[Array, "*shape"]


def sign(x: Values) -> Values:
    """Give +1 where x >= 0, and -1 elsewhere."""
    return jnp.where(x >= 0, jnp.ones_like(x), -1)


def magnitude(x: Values) -> Values:
    """Give |x|, with a derivative of +1 at zero."""
    return jnp.where(x >= 0, x, -x)


def log_2cosh(x: Values) -> Values:
    """Compute ln(2 cosh x), the ln Z of one spin in the field x, without overflow."""
    size = magnitude(x)
    return size + jnp.log(1 + jnp.exp(-2 * size))


def log_z_range(
    B: Float[Array, "... N"], K: Float[Array, "... E"], with_aligned: bool = True
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Give cheap, rigorous (lower, upper) bounds on ln Z.

    The lower bound is N ln 2 or, `with_aligned` and if larger, the log weight of all spins up or
    all down. The upper bound lets every state satisfy every term.
    """
    entropy = B.shape[-1] * math.log(2)
    upper = entropy + jnp.abs(B).sum(axis=-1) + jnp.abs(K).sum(axis=-1)
    aligned = K.sum(axis=-1) + jnp.abs(B.sum(axis=-1)) if with_aligned else jnp.zeros_like(upper)
    return jnp.maximum(entropy, aligned), upper


@jax.custom_jvp
def _log1p_of_unit(x: Values) -> Values:
    """Compute ln(1 + x) for x in [0, 1].

    In float64 it sums a series, since XLA's CPU logarithm is much slower.
    """
    if jnp.finfo(x.dtype).bits < 64:
        return jnp.log(1 + x)
    z, total = x / (2 + x), jnp.zeros_like(x)
    for power in range(33, 0, -2):
        total = total * (z * z) + 2 / power
    return z * total


_log1p_of_unit.defjvps(lambda change, _, x: change / (1 + x))


def log_add(a: Values, b: Values) -> Values:
    """Compute ln(e^a + e^b) without overflow.

    Unlike that of jnp.logaddexp, its derivative does not lose digits as a and b grow.
    """
    return jnp.where(a >= b, a, b) + _log1p_of_unit(jnp.exp(-magnitude(a - b)))


@jax.custom_jvp
def _tanh(x: Values) -> Values:
    """Compute tanh(x), with a derivative that stays accurate for large |x|.

    There 1 - tanh^2 would cancel, as in the specific heat at low temperature.
    """
    return jnp.tanh(x)


@_tanh.defjvp
def _tanh_jvp(primals: Any, tangents: Any) -> tuple[Values, Values]:
    """Give tanh(x) and its tangent, with sech^2(x) computed from exp(-2|x|) for accuracy."""
    small = jnp.exp(-2 * magnitude(primals[0]))
    return _tanh(*primals), 4 * small / (1 + small) ** 2 * tangents[0]


@jax.custom_jvp
def sum_out(coupling: Values, field: Values) -> tuple[Values, Values]:
    """Sum out a spin s coupled to t, and give (the field u that t gains, the constant c of ln Z).

    They satisfy sum_s exp(field s + coupling s t) = exp(u t + c).
    """
    strength, size = magnitude(coupling), magnitude(field)
    low, high = (
        jnp.where(size < strength, size, strength),
        jnp.where(size < strength, strength, size),
    )
    far, near = 1 + jnp.exp(-2 * (high + low)), 1 + jnp.exp(-2 * (high - low))
    passed = low + 0.5 * jnp.log(far / near)
    return jnp.where((coupling >= 0) == (field >= 0), passed, -passed), high + 0.5 * jnp.log(
        far * near
    )


@sum_out.defjvp
def _sum_out_jvp(
    primals: Any, tangents: Any
) -> tuple[tuple[Values, Values], tuple[Values, Values]]:
    """Give the field u and constant c from summing out a spin, and their tangents.

    It differentiates c +- u = ln 2cosh(field +- coupling), which compiles much faster than
    differentiating the branches of `sum_out`.
    """
    (coupling, field), (d_coupling, d_field) = primals, tangents
    up = _tanh(field + coupling) / 2 * (d_field + d_coupling)
    down = _tanh(field - coupling) / 2 * (d_field - d_coupling)
    return sum_out(coupling, field), (up - down, up + down)


def message(coupling: Values, field: Values) -> Values:
    """Compute atanh(tanh(coupling) tanh(field)), the field that a spin passes along an edge."""
    return sum_out(coupling, field)[0]


def precise_message(coupling: Values, field: Values) -> Values:
    """Compute `message` to the precision of its own size, for sums of very many small ones."""
    plain = message(coupling, field)
    product = lax.stop_gradient(jnp.tanh(coupling) * jnp.tanh(field))
    precise = jnp.where(jnp.abs(product) < 0.5, jnp.arctanh(product), lax.stop_gradient(plain))
    return precise + (plain - lax.stop_gradient(plain))  # which has the derivatives of `message`


def log_pair(coupling: Values, first: Values, second: Values) -> Values:
    """Compute ln Z of two coupled spins in the fields `first` and `second`."""
    passed, constant = sum_out(coupling, first)
    return constant + log_2cosh(second + passed)


def decimate(
    left: Values, field: Values, right: Values, message: Callable[..., Values] = message
) -> tuple[Values, Values, Values]:
    """Sum out a spin in `field` that has the couplings `left` and `right` to two others.

    The result is (their new coupling, the field that the left one gains, that of the right one).
    """
    up, down = message(right, field + left), message(right, field - left)
    on_left = message(left, field + right) + message(left, field - right)
    return (up - down) / 2, on_left / 2, (up + down) / 2


def log_or_nan(weight: Values) -> Values:
    """Give ln(weight), or NaN where the weight is so small that underflow may have dropped a term.

    `weight` is a sum of probabilities.
    """
    floor = 1e4 * float(jnp.finfo(weight.dtype).tiny) ** 0.5
    return jnp.log(weight * jnp.where(weight > floor, jnp.ones_like(weight), jnp.nan))
