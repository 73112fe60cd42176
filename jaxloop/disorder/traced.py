"""An average inside jit or grad, whose samples all stay on the device."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxloop.disorder.averages import Averages
from jaxloop.disorder.chunk_job import ChunkJob
from jaxloop.disorder.order import with_ratios
from jaxloop.disorder.wanted import FLAGS
from jaxloop.numerics.arrays import is_traced


def differentiable_averages(job: ChunkJob, limit: int, keep_samples: bool) -> Averages:
    """Compute a job's `Averages` inside jit or grad, so that the means have correct derivatives.

    The samples are solved `limit` at a time. Discrete choices, such as the signs of +-J, enter the
    derivative by the score function, with a baseline.
    """
    traced: Any = (job.study.beta, *job.traced_values(limit))  # `Averages` is typed for NumPy
    beta, values, score = traced
    count, mean = len(score), {}
    for name in job.observables:
        deviation = values[name] - lax.stop_gradient(values[name].mean(axis=0))
        mean[name] = values[name].mean(axis=0)
        if is_traced(score):
            correction = jnp.tensordot(
                jnp.expm1(score), jnp.nan_to_num(deviation), 1, precision="highest"
            )
            mean[name] += correction / max(1, count - 1)
    error = {name: values[name].std(axis=0, ddof=1) / math.sqrt(count) for name in mean}
    if job.scales:
        mean, error = with_ratios(mean, error, values, np.ones(count, np.float32), job.scales)
    unconverged, unphysical, unstable = (values[name].mean(axis=0) for name in FLAGS)
    samples = values if keep_samples else None
    return Averages(beta, count, mean, error, unconverged, unphysical, unstable, samples)
