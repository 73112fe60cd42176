"""An average inside jit or grad, whose samples all stay on the device."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxloop.disorder.averages import Averages
from jaxloop.disorder.chunk_job import ChunkJob
from jaxloop.disorder.job import Study
from jaxloop.disorder.order import with_ratios
from jaxloop.disorder.sources import user_functions_of
from jaxloop.disorder.wanted import FLAGS
from jaxloop.errors import warn
from jaxloop.numerics.arrays import float_dtype, is_traced
from jaxloop.numerics.discrete_choices import parameters_of_choices
from jaxloop.numerics.seeds import random_key


@jax.custom_jvp
def _zero_that_warns(parameters: list[Array]) -> Array:
    """Give 0, and warn if it is differentiated with respect to any of the `parameters`."""
    return jnp.zeros((), float_dtype())


@_zero_that_warns.defjvp
def _warn_of_missing_derivative(primals: Any, _: Any) -> tuple[Array, Array]:
    """Give the value and derivative 0, and the warning."""
    warn(
        "The ensemble's function makes discrete random choices, such as signs or vacancies, that "
        "depend on a parameter which is differentiated. The derivative leaves out the change of "
        "their probabilities, and may be far off. Use PlusMinus(p), dilution= or vacancies=."
    )
    return _zero_that_warns(*primals), jnp.zeros((), float_dtype())


def _unknown_score(study: Study) -> Array | float:
    """Stand in for the score of the discrete choices in a user's functions, which is not known."""
    functions = user_functions_of(study.ensemble, study.first).values()
    parameters = [x for f in functions for x in parameters_of_choices(f, random_key(0))]
    return _zero_that_warns(parameters) if parameters else 0.0


def differentiable_averages(job: ChunkJob, limit: int, keep_samples: bool) -> Averages:
    """Compute a job's `Averages` inside jit or grad, so that the means have correct derivatives.

    The samples are solved `limit` at a time. Discrete choices, such as the signs of +-J, enter the
    derivative by the score function, with a baseline.
    """
    traced: Any = (job.study.beta, *job.traced_values(limit))  # `Averages` is typed for NumPy
    beta, values, score = traced
    count, mean, score = len(score), {}, score + _unknown_score(job.study)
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
    shares, own = (unconverged, unphysical, unstable), {x: values[x] for x in job.observables}
    return Averages(beta, count, mean, error, *shares, samples, _traced=(own, job.scales))
