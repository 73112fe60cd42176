"""What is known to be wrong with each instance, and the warning about it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxloop.engine.problem import Problem
from jaxloop.errors import warn
from jaxloop.flag_log import is_logging, log_flags
from jaxloop.methods.built_in import BuiltIn
from jaxloop.methods.kernel import TRAPPED, Estimate
from jaxloop.model import Ising
from jaxloop.numerics.arrays import is_traced
from jaxloop.numerics.ising import log_z_range
from jaxloop.sampling.mean_field import mean_field_bound
from jaxloop.text.summaries import describe_flags

STANDARD_ERRORS = 5  # by which a sampled value may pass a bound
_BOUND_MARGIN = 0.01  # by which ln Z may be below that of mean field, besides its errors


class Flags(NamedTuple):
    """For each instance, whether it converged, is physical, and is on an unstable fixed point."""

    converged: Bool[Array, "*shape"]
    physical: Bool[Array, "*shape"]
    trapped: Bool[Array, "*shape"]  # on an unstable fixed point; False where that is not tested

    def requiring(self, condition: Bool[Array, "*shape"]) -> "Flags":
        """Give these flags with `physical` set to False wherever `condition` fails."""
        return self._replace(physical=self.physical & condition)


def rounding(like: Array) -> float:
    """Give the relative tolerance for the rounding of a long computation in `like`'s dtype."""
    return 1e-9 if jnp.finfo(like.dtype).bits == 64 else 2e-5


def flags_of(
    problem: Problem, estimate: Estimate, B: Float[Array, "... N"], K: Float[Array, "... E"]
) -> Flags:
    """Build an estimate's flags. It counts as physical if ln Z is finite and within its bounds."""
    kernel = problem.kernel
    B, K, log_z = lax.stop_gradient((B, K, estimate.log_z))
    lower, upper = log_z_range(B, K, with_aligned=kernel.meets_bounds != "partly")
    slack = rounding(log_z) * upper
    if kernel.meets_bounds != "strictly":
        slack += STANDARD_ERRORS * estimate.extras.get("log_z_error", 0)
    is_outside = (log_z < lower - slack) | (log_z > upper + slack)
    trapped = estimate.extras.get(TRAPPED, jnp.zeros_like(estimate.converged))
    converged = estimate.converged
    if kernel.is_truncated and estimate.moments is not None:
        bound = mean_field_bound(problem.tables.edges, B, K, lax.stop_gradient(estimate.moments[0]))
        error = estimate.extras.get("log_z_error", estimate.residual * math.sqrt(B.shape[-1]))
        converged &= ~(log_z + lax.stop_gradient(error) + _BOUND_MARGIN + 1e-5 * upper < bound)
    return Flags(converged, jnp.isfinite(log_z) & ~is_outside, trapped)


def report_flags(model: Ising, method: BuiltIn, flags: Flags, cut_short: str | None = None) -> None:
    """Issue one warning that counts the unconverged, unphysical and trapped instances, if any.

    Under jit it does nothing: the flags are not known yet, and are the only signal. `cut_short` is
    the rest of the warning for a call that reached its time limit. Within `average_of`, the flags
    go to its log instead.
    """
    if is_logging():
        return log_flags(model, ~flags.converged, ~flags.physical, flags.trapped)
    if is_traced(flags):
        return
    total = flags.converged.size
    converged, physical, trapped = (np.count_nonzero(np.asarray(x)) for x in flags)
    if cut_short and converged < total:
        warn(
            f"{method.name}: {total - converged} of {total} instances did not converge {cut_short}"
        )
        return
    findings = describe_flags(total, [total - converged, total - physical, trapped], method.advice)
    if findings:
        where = "The Solution's .converged and .physical tell which." if total > 1 else ""
        warn(f"{method.name}: {' '.join(findings)} {where}".rstrip())
