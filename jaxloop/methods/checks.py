"""Checks, which give an estimate its errors and hold it to a target.

In this file, spins and edges lie on the last axis, and any instances before them.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxloop.methods.kernel import COHERENT_WEIGHT, Estimate
from jaxloop.numerics.curvature import Point
from jaxloop.numerics.ising import log_z_range

_ROUNDINGS = 8  # that one term suffers on its way into a sum
_SHARED_ROUNDINGS = 2  # that equal terms can all suffer in the same direction
_LOG_Z_SHARE = 0.1  # of the target: what ln Z may be off per spin

# (estimate, (B, K)) -> estimate. A check is static, like a kernel, and so is a frozen dataclass.
# Where only ln Z is computed, the estimate has moments only if its kernel returns them.
Check = Callable[[Estimate, Point], Estimate]


def rms(values: Float[Array, "... n"]) -> Float[Array, "..."]:
    """Compute the root mean square over the last axis, or 0 if that is empty."""
    return jnp.sqrt((values**2).sum(axis=-1) / max(1, values.shape[-1]))


def with_error_fields(estimate: Estimate, point: Point, log_z: Array, moments: Point) -> Estimate:
    """Add the four `*_error` fields to `estimate`, given the errors of ln Z and of the moments."""
    energies = ((jnp.abs(x) * error).sum(axis=-1) for x, error in zip(point, moments, strict=True))
    errors = {
        "log_z_error": log_z,
        "energy_error": jnp.add(*energies),
        "magnetization_error": moments[0],
        "correlation_error": moments[1],
    }
    return estimate._replace(extras=estimate.extras | errors)


def rounding_errors(point: Point, moments: Point, coherent: Any = 0.0) -> tuple[Array, Point]:
    """Estimate from above how far rounding can move ln Z and the moments at `point` = (B, K).

    Errors add in squares, but for those of couplings whose sizes sum to `coherent`.
    """
    (B, K), (m, c) = point, moments
    eps = _ROUNDINGS * float(jnp.finfo(B.dtype).eps)
    log_z = eps * (B.shape[-1] + jnp.abs(B).sum(axis=-1) + jnp.abs(K).sum(axis=-1))
    # The log odds of two states gather the rounding of all terms, but for the fields that pin.
    loose = jnp.where(jnp.abs(m) < 1, B**2 * (1 - m**2), 0)
    odds = eps * jnp.sqrt(1 + (K**2).sum(axis=-1, keepdims=True) + loose.sum(-1, keepdims=True))
    odds += _SHARED_ROUNDINGS / _ROUNDINGS * eps * jnp.asarray(coherent, B.dtype)[..., None]
    # The probabilities' sum strays from 1 on its way through all spins.
    floor = eps * (1 + math.sqrt(B.shape[-1]) / _ROUNDINGS)
    of_m, of_c = (
        jnp.minimum(floor + jnp.expm1(odds) * (jnp.abs(1 - x**2) + eps), 2) for x in (m, c)
    )
    return log_z, (jnp.where((B != 0).any(axis=-1, keepdims=True), of_m, jnp.abs(m) + eps), of_c)


def _meets(target: float, estimate: Estimate) -> Bool[Array, "..."]:
    """Tell where an estimate has converged with RMS errors of its moments within `target`."""
    errors = (rms(estimate.extras[f"{x}_error"]) for x in ("magnetization", "correlation"))
    return estimate.converged & (jnp.maximum(*errors) <= target)


@dataclasses.dataclass(frozen=True)
class RoundingErrors:
    """The check of an exact kernel: it adds the errors of rounding, and holds them to `target`.

    All couplings count as rounding the same way, unless the kernel gives a `COHERENT_WEIGHT`.
    """

    target: float | None = None
    hub_degree: int = 0  # a sweep rounds once for each neighbour of a hub, however weak

    def __call__(self, estimate: Estimate, point: Point) -> Estimate:
        """Add the rounding errors to any others, and flag where they alone exceed the target."""
        if estimate.moments is None:
            return estimate
        point, moments, own = lax.stop_gradient((point, estimate.moments, estimate.extras))
        weight = own.get(COHERENT_WEIGHT, jnp.abs(point[1]).sum(axis=-1)) + self.hub_degree / 2
        checked = with_error_fields(estimate, point, *rounding_errors(point, moments, weight))
        # The moments' worst cases do not all come true at once.
        apart = with_error_fields(estimate, point, *rounding_errors(point, moments))
        checked.extras["energy_error"] = apart.extras["energy_error"]
        if self.target is not None:
            checked = checked._replace(converged=_meets(self.target, checked))
        errors = {k: x + checked.extras[k] for k, x in own.items() if k.endswith("_error")}
        return checked._replace(extras=checked.extras | errors)


def _finite_unless(is_kept: Bool[Array, "... 1"], values: Float[Array, "... n"]) -> Array:
    """Put 0 for what is not finite, in `values` and in their derivatives, except where `is_kept`.

    Declared as a solve with the identity matrix, the replacement acts on derivatives too.
    """
    return lax.custom_linear_solve(
        lambda x: x, values, lambda _, x: jnp.where(is_kept | jnp.isfinite(x), x, 0), symmetric=True
    )


@dataclasses.dataclass(frozen=True)
class OwnErrors:
    """The check of a kernel that fills the four `*_error` fields itself: they meet `target`."""

    target: float

    def __call__(self, estimate: Estimate, point: Point) -> Estimate:
        """Flag instances whose own errors exceed the target, and zero their non-finite values."""
        log_z_limit = _LOG_Z_SHARE * self.target * point[0].shape[-1]
        converged = _meets(self.target, estimate) & (estimate.extras["log_z_error"] <= log_z_limit)
        # The fallback replaces what failed, but a NaN among it would spoil the derivatives.
        log_z = jnp.where(converged | jnp.isfinite(estimate.log_z), estimate.log_z, 0)
        moments = jax.tree.map(lambda x: _finite_unless(converged[..., None], x), estimate.moments)
        return estimate._replace(log_z=log_z, converged=converged, moments=moments)


@dataclasses.dataclass(frozen=True)
class UnknownErrors:
    """The check of a kernel of unknown accuracy: nothing converges, and errors are worst cases."""

    def __call__(self, estimate: Estimate, point: Point) -> Estimate:
        """Flag every instance, and add the largest errors that its ln Z and moments could have."""
        estimate = estimate._replace(converged=jnp.zeros_like(estimate.converged))
        if estimate.moments is None:
            return estimate
        point, value, (m, c) = lax.stop_gradient((point, estimate.log_z, estimate.moments))
        lower, upper = log_z_range(*point)
        log_z = jnp.maximum(jnp.abs(value - lower), jnp.abs(upper - value))
        in_field = (point[0] != 0).any(axis=-1, keepdims=True).astype(m.dtype)
        return with_error_fields(estimate, point, log_z, (jnp.abs(m) + in_field, jnp.abs(c) + 1))
