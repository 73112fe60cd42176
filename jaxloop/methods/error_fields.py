"""The `*_error` fields of methods without noise."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxloop.methods.blocks import Estimate
from jaxloop.numerics.curvature import Point

_ROUNDINGS = 8  # that one term suffers on its way into a sum


def rms(values: Float[Array, "... n"]) -> Float[Array, "..."]:
    return jnp.sqrt((values**2).sum(axis=-1) / max(1, values.shape[-1]))


def with_error_fields(estimate: Estimate, point: Point, log_z: Array, moments: Point) -> Estimate:
    """Spins and edges are on the last axis here."""
    energies = ((jnp.abs(x) * error).sum(axis=-1) for x, error in zip(point, moments, strict=True))
    errors = {
        "log_z_error": log_z,
        "energy_error": jnp.add(*energies),
        "magnetization_error": moments[0],
        "correlation_error": moments[1],
    }
    return estimate._replace(extras=estimate.extras | errors)


def held_to(target: float, estimate: Estimate) -> Estimate:
    errors = (rms(estimate.extras[f"{x}_error"]) for x in ("magnetization", "correlation"))
    return estimate._replace(converged=estimate.converged & (jnp.maximum(*errors) <= target))


def rounding_errors(point: Point, moments: Point) -> tuple[Array, Point]:
    """What rounding can do to ln Z and to the moments, with spins and edges on the last axis."""
    (B, K), (m, c) = point, moments
    eps = _ROUNDINGS * float(jnp.finfo(B.dtype).eps)
    log_z = eps * (B.shape[-1] + jnp.abs(B).sum(axis=-1) + jnp.abs(K).sum(axis=-1))
    # The log odds of two states gather the rounding of all terms, but for the fields that pin.
    loose = jnp.where(jnp.abs(m) < 1, B**2 * (1 - m**2), 0)
    odds = eps * jnp.sqrt(1 + (K**2).sum(axis=-1, keepdims=True) + loose.sum(-1, keepdims=True))
    of_m, of_c = (jnp.minimum(eps + jnp.expm1(odds) * (jnp.abs(1 - x**2) + eps), 2) for x in (m, c))
    return log_z, (jnp.where((B != 0).any(axis=-1, keepdims=True), of_m, jnp.abs(m) + eps), of_c)
