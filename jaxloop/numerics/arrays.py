"""Small array helpers."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxloop.errors import InputError
from jaxloop.numerics.devices import tuning
from jaxloop.numerics.integer_sums import sum_as_integers

# An index table: NumPy on the host, a JAX array inside a kernel.
Table = np.ndarray | Array

_SMALL_ARRAY = 2**20  # entries


def take(values: Table, index: Table) -> Array:
    """Give values[index] along the first axis, without checking that the indices are in range.

    Its gradient adds up rows as `add_rows` does, so it is repeatable on an accelerator too.
    """
    if is_traced(values) and jnp.issubdtype(values.dtype, jnp.floating) and tuning().is_accelerator:
        return _repeatable_gather(values, index)
    return _gather(values, index)


def _gather(values: Table, index: Table) -> Array:
    """Give values[index] along the first axis, as a plain gather."""
    if not values.size:
        return jnp.zeros((*np.shape(index), *values.shape[1:]), values.dtype)
    # Indexing gives the same gather, but takes several times as long to trace.
    rank, row = np.ndim(index), values.shape[1:]
    axes = lax.GatherDimensionNumbers(tuple(range(rank, rank + len(row))), (0,), (0,))
    rows = lax.expand_dims(index, [rank])
    return lax.gather(values, rows, axes, (1, *row), mode="promise_in_bounds")


def with_transpose(
    function: Callable[[Array], Array],
    transpose: Callable[[Array], Array],
    x: Array,
    shape: tuple[int, ...],
) -> Array:
    """Apply a linear `function`, whose result has this shape, and let gradients use `transpose`.

    Unlike a `custom_vjp`, it allows derivatives of any order and mode. It is stated as the linear
    solve from (x, 0) to (x, function(x)). JAX needs that system's matrix only to differentiate by
    what the functions close over, which must be integers, so the identity stands in for it.
    """

    def zero_from(values: Array) -> Array:
        """Give 0 as a linear function: JAX's rules need both halves of a pair to take part."""
        return values.ravel()[:0].sum()

    same, result = lax.custom_linear_solve(
        lambda pair: pair,
        (x, jnp.broadcast_to(zero_from(x), shape)),
        lambda _, pair: (pair[0], pair[1] + function(pair[0])),
        lambda _, pair: (pair[0] + transpose(pair[1]), pair[1]),
    )
    return result + zero_from(same)


def _sum_at(index: Table, size: int, rows: Array) -> Array:
    """Sum the rows at an index of any shape into `size` targets, in a way that is repeatable."""
    flat = rows.reshape(np.size(index), *rows.shape[np.ndim(index) :])
    return sum_as_integers(jnp.ravel(index), flat, size)


@jax.custom_jvp
def _repeatable_gather(values: Array, index: Table) -> Array:
    """Give values[index], whose gradient is no float scatter-add."""
    return _gather(values, index)


@_repeatable_gather.defjvp
def _repeatable_gather_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Give the gathered values and their tangent, whose transpose sums as integers."""
    return _repeatable_gather(*primals), transposable_take(tangents[0], primals[1])


def transposable_take(values: Array, index: Table) -> Array:
    """Give values[index] as `take` does, within a linear map that JAX transposes as it stands."""
    if not tuning().is_accelerator:
        return _gather(values, index)
    shape = (*np.shape(index), *values.shape[1:])
    sum_back = functools.partial(_sum_at, index, len(values))
    return with_transpose(lambda x: _gather(x, index), sum_back, values, shape)


def add_rows(array: Array, index: Table, rows: Array) -> Array:
    """Give array.at[index].add(rows) for indices in range, with the same bits in every run.

    A CPU adds the rows one by one. An accelerator would do so in no fixed order, so there they are
    summed as integers. If the host knows the indices, `graphs/incidence.py` is cheaper.
    """
    if not tuning().is_accelerator:
        return put(array, index, rows, "add")
    rows = jnp.broadcast_to(rows, (*np.shape(index), *array.shape[1:])).astype(array.dtype)
    add = functools.partial(_sum_at, index, len(array))
    return array + with_transpose(add, lambda x: _gather(x, index), rows, array.shape)


def put(array: Array, index: Table, rows: Any, combine: str = "set") -> Array:
    """Give array.at[index].set(rows), without checking that the indices are in range.

    `combine` may name "min", "max" or, for integers, "add" in place of "set".
    """
    update = getattr(array.at[index], combine)
    return update(rows, mode="promise_in_bounds", wrap_negative_indices=False)


def window(array: Table, first: Any, size: int, axis: int = 0) -> Array:
    """Slice `size` entries along an axis from `first`, which may be traced but not negative."""
    return lax.dynamic_slice_in_dim(array, first, size, axis, allow_negative_indices=False)


def with_window(array: Array, new: Array, first: Any, axis: int = 0) -> Array:
    """Write `new` into an array along an axis from `first`, which is not negative."""
    return lax.dynamic_update_slice_in_dim(array, new, first, axis, allow_negative_indices=False)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def tiled(values: Array, count: int, axis: int) -> Array:
    """Repeat `values` `count` times along a new, short axis at position `axis`.

    Its gradient is a sum of slices. That of a plain broadcast is a reduction, which on a CPU is
    slow, and can crash jaxlib 0.10.
    """
    single = lax.expand_dims(values, [axis])
    return jnp.broadcast_to(single, (*values.shape[:axis], count, *values.shape[axis:]))


@tiled.defjvp
def _tiled_jvp(count: int, axis: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Give the repeated values and their tangent, built so that its transpose adds slices."""
    copies = [lax.expand_dims(tangents[0], [axis])] * count
    return tiled(primals[0], count, axis), lax.concatenate(copies, axis)


def sum_short_axis(values: Array, axis: int) -> Array:
    """Sum over a short axis by adding its slices, which avoids XLA's slow reduction."""
    return functools.reduce(lax.add, jnp.unstack(values, axis=axis))


def materialize(values: Array) -> Array:
    """Return `values` unchanged, but make XLA on a CPU write them to memory.

    It would otherwise recompute them for each use in a gather. XLA drops optimization barriers
    before it fuses, but no fusion crosses a scatter, so this one adds zero.
    """
    if tuning().is_accelerator or not values.size:
        return values
    first_entry = values.at[(np.zeros(2, np.int32),) * values.ndim]
    return first_entry.add(0, mode="promise_in_bounds", wrap_negative_indices=False)


def weighted_sum(weights: Array, rows: Array) -> Array:
    """Give weights @ rows, for a vector of weights.

    A CPU is fastest at a matrix product. An accelerator fuses a plain sum with what computes the
    rows, which then need no memory.
    """
    if tuning().is_accelerator:
        return (weights[:, None] * rows).sum(axis=0)
    return jnp.matmul(weights, rows, precision="highest")


def over_rows(reduce: Any, values: Array, **options: Any) -> Array:
    """Apply a reduction, such as jnp.sum, over all axes but the last: one value per lane."""
    return reduce(values, axis=tuple(range(values.ndim - 1)), **options)


def blank_like(results: Any) -> Any:
    """Make a pytree like `results` that holds only NaN, False or 0, for results not computed."""
    return jax.tree.map(
        lambda x: np.full(x.shape, np.nan if x.dtype.kind == "f" else 0, x.dtype), results
    )


def float_dtype() -> np.dtype:
    """Give the working float type: float64 under JAX's x64 setting, and float32 otherwise."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def precision(is_double: bool) -> Any:
    """Give a context manager that turns JAX's x64 setting on or off for this thread alone."""
    return vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"](is_double)


def is_traced(tree: Any) -> bool:
    """Tell whether any leaf of a pytree is a JAX tracer, as under jit, grad or vmap."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing() -> bool:
    """Tell whether a caller's `jit` is tracing, so that concrete inputs give traced results."""
    return is_traced(jnp.zeros(()) + 0)


def broadcast_copy(values: Table, shape: tuple[int, ...]) -> Array:
    """Broadcast an array to `shape` on the device. A NumPy array is copied.

    A small one is broadcast on the host, since JAX would compile and keep a program for each shape.
    Zeros stay concrete inside `jit`, where the default can then see that a model has no fields.
    """
    if not isinstance(values, np.ndarray):
        return jnp.broadcast_to(values, shape)
    if is_tracing() and not values.any():
        with jax.ensure_compile_time_eval():
            return jnp.zeros(shape, values.dtype)
    if math.prod(shape) > _SMALL_ARRAY or is_tracing():
        return jnp.broadcast_to(jnp.array(values), shape)
    return jax.device_put(np.broadcast_to(values, shape).copy())


def real_array(name: str, value: Any) -> Table:
    """Convert a user's value to an array of the working float type, or raise InputError.

    It must be real and, unless traced, finite. `name` is the argument's name in error messages.
    """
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
    """Convert a user's beta to a float array. Unless traced, it must be finite and not negative."""
    values = real_array("beta", beta)
    if not is_traced(values) and (np.asarray(values) < 0).any():
        raise InputError(
            f"beta must not be negative, got {np.min(values):g}. It is the inverse temperature; "
            "to reverse the energy, change the signs of J and h."
        )
    return values
