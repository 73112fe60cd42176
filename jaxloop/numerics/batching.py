"""Cut a batch into blocks that fit the device, with the instances on the last axis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool


class Tuning(NamedTuple):
    block_floats: int  # working memory of one block
    window_floats: int  # messages that the fixed-point loop sweeps at a time
    group_floats: int  # samples are vmapped together until their inputs reach this size
    vector: int  # lanes are padded to a multiple of this
    is_accelerator: bool  # where the host waits for each test of a loop, and SVDs are not batched


# XLA's CPU code is vectorized from 16 lanes up, and is fastest while messages stay in cache.
_CPU = Tuning(
    block_floats=2**25, window_floats=2**16, group_floats=2**13, vector=16, is_accelerator=False
)
_ACCELERATOR = Tuning(
    block_floats=2**28, window_floats=2**23, group_floats=2**28, vector=1, is_accelerator=True
)


def tuning() -> Tuning:
    return _CPU if jax.default_backend() == "cpu" else _ACCELERATOR


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def even_split(count: int, limit: int) -> int:
    """The size of the fewest equal parts of at most `limit` that cover `count`."""
    return ceil_div(count, ceil_div(count, max(1, limit)))


def pad_leading(array: jax.Array, size: int, axis: int = 0) -> jax.Array:
    """Repeat the last entry up to `size`: padding is then as well-behaved as the data."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return jnp.pad(array, widths, mode="edge") if widths[axis][1] else array


def map_in_groups(function: Callable[..., Any], group: int, *batched: Any) -> Any:
    """Map `function` over the first axis of its arguments, with vmap over `group` at a time."""
    count = len(jax.tree.leaves(batched)[0])
    if count == 1:  # which is faster without vmap
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], batched)))
    group = even_split(count, group)
    if group == count:
        return jax.vmap(function)(*batched)
    # A last group of another size would compile again.
    padded = jax.tree.map(lambda x: pad_leading(x, ceil_div(count, group) * group), batched)
    results = lax.map(lambda rows: function(*rows), padded, batch_size=group if group > 1 else None)
    return jax.tree.map(lambda x: x[:count], results)


@jax.custom_batching.custom_vmap
def any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Under vmap, a condition on a batched flag would run both its branches."""
    return flag


@any_lane.def_vmap
def _any_lane_batched(size: int, is_batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_lane(flag.any()), False


def _lane_count(n_instances: int, footprint: int) -> int:
    limits = tuning()
    room = max(1, limits.block_floats // footprint)
    if room < limits.vector or 3 * n_instances < limits.vector:
        return even_split(n_instances, room)
    vectors = even_split(ceil_div(n_instances, limits.vector), room // limits.vector)
    # Rows a large power of two apart share their cache sets, which slows each transpose.
    return limits.vector * (vectors + (limits.vector > 1 and vectors % 16 == 0))


def map_blocks(
    kernel: Callable[[Any, Any], Any],
    per_sample: Any,
    per_instance: Any,
    footprint: int,
    branches: bool = False,
) -> Any:
    """Apply kernel(one sample's data, its instances) to a whole batch.

    Leaves of `per_sample` are (S, ...). Leaves of `per_instance` and of the result are
    (S, T, ...), and the kernel sees them as (..., W). `footprint` is the number of floats
    that the kernel needs for one instance. If it `branches` much on its data, a CPU compiles and
    runs it faster without vmap.
    """
    leaves = jax.tree.leaves(per_instance)
    n_samples, n_instances = leaves[0].shape[:2]
    lanes = _lane_count(n_instances, footprint)
    n_parts = ceil_div(n_instances, lanes)
    n_blocks = n_samples * n_parts
    inputs = lanes * sum(leaf[0, 0].size for leaf in leaves)
    room = min(tuning().block_floats // (footprint * lanes), tuning().group_floats // inputs)
    group = 1 if branches and not tuning().is_accelerator else even_split(n_blocks, room)
    n_steps = ceil_div(n_blocks, group)

    def run_block(block: Any) -> Any:
        sample, instances = block
        result = kernel(sample, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), instances))
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), result)

    def split(x: jax.Array) -> jax.Array:
        return pad_leading(x, n_parts * lanes, axis=1).reshape(n_blocks, lanes, *x.shape[2:])

    def to_steps(x: jax.Array) -> jax.Array:
        leading = [size for size in (n_steps, group) if size > 1]
        return pad_leading(x, n_steps * group).reshape((*leading, *x.shape[1:]))

    def merge(x: jax.Array) -> jax.Array:
        trailing = x.shape[1 + (n_steps > 1) + (group > 1) :]
        blocks = x.reshape(n_steps * group, lanes, *trailing)[:n_blocks]
        return blocks.reshape(n_samples, n_parts * lanes, *trailing)[:, :n_instances]

    samples = jax.tree.map(lambda x: jnp.repeat(x, n_parts, axis=0), per_sample)
    steps = jax.tree.map(to_steps, (samples, jax.tree.map(split, per_instance)))
    run_step = jax.vmap(run_block) if group > 1 else run_block
    if n_steps == 1:
        return jax.tree.map(merge, run_step(steps))
    # Recomputing each block keeps the memory of a second derivative at that of one block.
    return jax.tree.map(merge, lax.map(jax.checkpoint(run_step, prevent_cse=False), steps))
