"""Lay the messages of an earlier solution along the samples and temperatures of a new call."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxloop.solution import Solution


def _broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Tell whether an array of this shape broadcasts to the shape `target`."""
    sizes = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, full) for size, full in sizes)


def aligned_messages(
    earlier: Solution, batch: tuple[int, ...], temperatures: tuple[int, ...]
) -> Float[Array, "... M"]:
    """Reshape an earlier solution's messages so that they can start a call with another shape.

    Its sample axes broadcast against `batch`, and its temperature axes against `temperatures`, the
    shape of beta. Two samples at one beta have the same shape as one sample at two betas. Where
    both readings fit, an axis holds samples if beta is the same all along it.
    """
    assert earlier.messages is not None
    messages = jnp.asarray(earlier.messages)
    shape, aligned = messages.shape[:-1], None
    for rank in range(max(0, len(shape) - len(temperatures)), len(shape) + 1):
        if not (_broadcasts_to(shape[:rank], batch) and _broadcasts_to(shape[rank:], temperatures)):
            continue
        missing = len(temperatures) - len(shape[rank:])
        reading = jnp.expand_dims(messages, tuple(range(rank, rank + missing)))
        if aligned is not None and np.shape(earlier.log_z) == shape:
            beta, axes = -earlier.log_z / earlier.free_energy, tuple(range(rank))
            low, high = jnp.nanmin(beta, axes), jnp.nanmax(beta, axes)
            reading = jnp.where((high - low > 1e-5 * high).any(), aligned, reading)
        aligned = reading
    return messages if aligned is None else aligned
