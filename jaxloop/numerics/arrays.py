"""Small array helpers."""

import functools
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxloop.errors import InputError

# An index table: NumPy on the host, a JAX array inside a kernel.
Table = np.ndarray | Array


def take(values: Table, index: Table) -> Array:
    """values[index] for indices known to be in range, without the checks."""
    if not values.size:
        return jnp.zeros((*np.shape(index), *values.shape[1:]), values.dtype)
    # Indexing gives the same gather, but takes several times as long to trace.
    rank, row = np.ndim(index), values.shape[1:]
    axes = lax.GatherDimensionNumbers(tuple(range(rank, rank + len(row))), (0,), (0,))
    rows = lax.expand_dims(index, [rank])
    return lax.gather(values, rows, axes, (1, *row), mode="promise_in_bounds")


def put(array: Array, index: Table, rows: Any, combine: str = "set") -> Array:
    """array.at[index].set(rows), or its "add", "min" or "max", for indices known to be in range."""
    update = getattr(array.at[index], combine)
    return update(rows, mode="promise_in_bounds", wrap_negative_indices=False)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def tiled(values: Array, count: int, axis: int) -> Array:
    """A broadcast along a new, short axis, whose gradient is a sum of slices.

    That of a plain broadcast is a reduction, which on a CPU is slow, and can crash jaxlib 0.10.
    """
    single = lax.expand_dims(values, [axis])
    return jnp.broadcast_to(single, (*values.shape[:axis], count, *values.shape[axis:]))


@tiled.defjvp
def _tiled_jvp(count: int, axis: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    copies = [lax.expand_dims(tangents[0], [axis])] * count
    return tiled(primals[0], count, axis), lax.concatenate(copies, axis)


def summed(values: Array, axis: int) -> Array:
    """The sum over a short axis, without a reduction."""
    return functools.reduce(lax.add, jnp.unstack(values, axis=axis))


def materialize(values: Array) -> Array:
    """`values`, written to memory. On a CPU, XLA would recompute them for each use in a gather.

    It drops optimization barriers before it fuses, but no fusion crosses a scatter.
    """
    if jax.default_backend() != "cpu" or not values.size:
        return values
    return values.at[np.zeros(2, np.int32)].add(0, mode="promise_in_bounds")


def over_rows(reduce: Any, values: Array, **options: Any) -> Array:
    """Reduce every axis but the lanes."""
    return reduce(values, axis=tuple(range(values.ndim - 1)), **options)


def blank_like(results: Any) -> Any:
    """What stands for results that were not computed: NaN, False or 0."""
    return jax.tree.map(
        lambda x: np.full(x.shape, np.nan if x.dtype.kind == "f" else 0, x.dtype), results
    )


def float_dtype() -> np.dtype:
    """float64 under JAX's x64 setting, and float32 otherwise."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def precision(is_double: bool) -> Any:
    """A context that sets JAX's x64 setting for the calling thread alone."""
    return vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"](is_double)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing() -> bool:
    """Whether a caller's `jit` is recording, so that even concrete inputs give traced results."""
    return is_traced(jnp.zeros(()) + 0)


def real_array(name: str, value: Any) -> Table:
    """`value` in the working precision. Concrete values are checked to be finite."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if not jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.kind not in "iub":
        raise InputError(f"{name} must be a real number or a rectangular array of them.")
    with np.errstate(over="ignore"):
        array = array.astype(float_dtype(), copy=False)
    if isinstance(array, np.ndarray) and not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(
            f"{name}{place or ''} is NaN or infinite in {array.dtype}. Give finite values; "
            "to fix a spin use model.clamp, and for T = 0 use jl.ground_state."
        )
    return value if isinstance(value, jax.Array) and value.dtype == array.dtype else array


def checked_beta(beta: ArrayLike) -> Any:
    values = real_array("beta", beta)
    if not is_traced(values) and (np.asarray(values) < 0).any():
        raise InputError(
            f"beta must not be negative, got {np.min(values):g}. It is the inverse temperature; "
            "to reverse the energy, change the signs of J and h."
        )
    return values
