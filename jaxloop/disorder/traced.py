"""An average inside jit or grad, whose samples all stay on the device."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxloop.disorder.averages import Averages
from jaxloop.disorder.chunks import plain_chunks
from jaxloop.disorder.order import Scales, with_ratios
from jaxloop.disorder.wanted import FLAGS, Wanted
from jaxloop.numerics.arrays import float_dtype, is_traced


def all_values(
    solve: Callable[[np.ndarray], Any], n_samples: int, limit: int, n_devices: int
) -> tuple[dict[str, Array], Array]:
    """Those of each sample, and the scores."""
    chunks = plain_chunks(range(n_samples), limit, n_devices, 1)
    parts = [solve(chunk.calls[0, 0]) for chunk in chunks]
    return jax.tree.map(lambda *x: jnp.concatenate(x)[:n_samples], *parts)


def differentiable_averages(
    values: dict[str, Any], score: Array, wanted: Wanted, beta: Any, keep_samples: bool
) -> Averages:
    """Discrete choices, such as the signs of +-J, enter by the score function, with a baseline."""
    count, mean = len(score), {}
    for name in wanted.names:
        deviation = values[name] - lax.stop_gradient(values[name].mean(axis=0))
        mean[name] = values[name].mean(axis=0)
        if is_traced(score):
            correction = jnp.tensordot(
                jnp.expm1(score), jnp.nan_to_num(deviation), 1, precision="highest"
            )
            mean[name] += correction / max(1, count - 1)
    error = {name: values[name].std(axis=0, ddof=1) / math.sqrt(count) for name in mean}
    if wanted.overlaps:
        scales = Scales.of(wanted.side, False, float_dtype().name)
        mean, error = with_ratios(mean, error, values, np.ones(count, np.float32), scales)
    unconverged, unphysical, unstable = (values[name].mean(axis=0) for name in FLAGS)
    samples = values if keep_samples else None
    return Averages(beta, count, mean, error, unconverged, unphysical, unstable, samples)
