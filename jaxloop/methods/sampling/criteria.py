"""What a sampled estimate must meet to count as converged, and for its run to stop."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxloop.methods.kernel import Estimate

# A run stops at this share of its target, since the estimate of an error has noise too.
_TARGET_SHARE = 0.75
# It also aims at these shares of it per spin: in ln Z, and in the energy over its natural scale.
_LOG_Z_SHARE, _ENERGY_SHARE = 0.05, 0.2
_LOG_Z_SHARE_IN_AVERAGES = 0.2
_FEWEST_SPINS, _LEAST_FIELD = 64, 0.1  # smaller and weaker models count as having these
# By how much ln Z may be below a bound: in standard errors, relative to the terms, and at least.
_BOUND_ERRORS, _BOUND_ROUNDING, _BOUND_MARGIN = 5, 1e-5, 0.01
_UNSEEN_PHASE_SHARE = 0.1  # of the target: the weight of a phase that a run may have missed


def hold_to_bound(
    estimate: Estimate,
    bound: Float[Array, " T"],
    constant: Float[Array, "S T"],
    size: Float[Array, " T"],
) -> Estimate:
    """Flag the instances whose ln Z is clearly below mean field's `bound` plus `constant`.

    `size` is the sum of the sizes of the bound's terms, which sets its rounding.
    """
    slack = _BOUND_ERRORS * estimate.extras["log_z_error"] + _BOUND_ROUNDING * (size + bound)
    is_below = estimate.log_z + slack + _BOUND_MARGIN < bound + constant
    return estimate._replace(converged=estimate.converged & ~is_below)


def hold_to_hotter(estimate: Estimate, scales: Float[Array, " T"]) -> Estimate:
    """Flag the instances that are colder than one whose chains are not in equilibrium.

    Their states and their ln Z come down the same ladder, so they may agree and still be wrong.
    """
    is_hotter = scales[:, None] >= scales
    fails = (~estimate.converged[:, None, :] & is_hotter).any(axis=-1)
    return estimate._replace(converged=~fails)


def allow_for_unseen_phase(estimate: Estimate, target: Any, has_phases: Array) -> Estimate:
    """Raise the errors to the effect of a rare phase that no chain has visited, if phases compete.

    Where jumps fail and the ladder crosses a first-order transition, chains seldom change their
    phase. A rare phase can then be absent from all of them, which no spread between them shows.
    """
    weight = _UNSEEN_PHASE_SHARE * jnp.minimum(target, 1)
    effects = {
        "magnetization_error": weight,
        "correlation_error": weight,
        "energy_error": -weight * jnp.log(weight),
    }
    extras = dict(estimate.extras)
    for name, effect in effects.items():
        error = extras[name]
        least = jnp.where(has_phases & (error > 0), effect, 0)  # what is exact stays so
        extras[name] = jnp.maximum(error, least.astype(error.dtype))
    return estimate._replace(extras=extras)


def totals_error(
    estimate: Estimate,
    K: Float[Array, "S E"],
    scales: Float[Array, " T"],
    n_spins: Int[Array, ""],
    in_average: bool,
) -> Float[Array, "S T"]:
    """Give the larger of the errors of ln Z and the energy, scaled to compare with the target.

    Near a critical point the moments err together, and so can meet the target long before these do.
    """
    count = n_spins.astype(K.dtype)
    field = jnp.sqrt(2 * (K**2).sum(axis=1, keepdims=True) / count)
    if not in_average:  # many weak couplings that act together far exceed their RMS field
        field = jnp.maximum(field, jnp.abs(K).sum(axis=1, keepdims=True) / count)
    share = _LOG_Z_SHARE_IN_AVERAGES if in_average else _LOG_Z_SHARE
    of_energy = _ENERGY_SHARE * jnp.maximum(field * scales, _LEAST_FIELD)
    scaled = estimate.extras["log_z_error"] / share, estimate.extras["energy_error"] / of_energy
    return jnp.maximum(*scaled) / jnp.maximum(count, _FEWEST_SPINS)


def hold_to_target(
    estimate: Estimate,
    error: Float[Array, "S T"],
    of_totals: Float[Array, "S T"],
    target: Any,
    in_average: bool,
) -> tuple[Estimate, Bool[Array, "S T"]]:
    """Flag the instances whose `error`, or in an average that `of_totals`, exceeds the target.

    It also tells which need no more sweeps: they are well below the target in both, or are NaN.
    """
    worst = jnp.maximum(error, of_totals)
    is_met = estimate.converged & (worst <= _TARGET_SHARE * target)
    converged = estimate.converged & ((worst if in_average else error) <= target)
    return estimate._replace(converged=converged), is_met | ~jnp.isfinite(estimate.log_z)
