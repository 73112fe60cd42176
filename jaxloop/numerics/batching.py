"""Cut a batch into blocks that fit the device, with the instances on the last axis."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxloop.numerics.devices import tuning


def ceil_div(a: int, b: int) -> int:
    """Divide a by b, and round up."""
    return -(-a // b)


def even_split(count: int, limit: int) -> int:
    """Give the part size that cuts `count` into the fewest equal parts of at most `limit`."""
    return ceil_div(count, ceil_div(count, max(1, limit)))


def pad_with_last(array: jax.Array, size: int, axis: int = 0) -> jax.Array:
    """Pad an axis at its end to `size` entries, by repeating its last entry.

    The padding is then as well-behaved as the data.
    """
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return jnp.pad(array, widths, mode="edge") if widths[axis][1] else array


def padded_groups(count: int, size: int) -> Int[np.ndarray, "groups size"]:
    """Cut the indices below `count` into rows of `size`. The last index fills the last row.

    Groups of one size share a compiled program, and a repeated entry is always valid input.
    """
    return np.minimum(np.arange(ceil_div(count, size) * size), count - 1).reshape(-1, size)


def vmap_unless_single(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.vmap` over the first axis, but a batch of one runs without it, which is faster."""

    def mapped(*batched: Any) -> Any:
        if len(jax.tree.leaves(batched)[0]) > 1:
            return jax.vmap(function)(*batched)
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], batched)))

    return mapped


def map_in_groups(
    function: Callable[..., Any], limit: int, *batched: Any, takes_groups: bool = False
) -> Any:
    """Map `function` over the first axis of its arguments, in groups of at most `limit` entries.

    The groups are padded to one size, and run one after another. Within a group, `function` is
    vmapped, unless it `takes_groups` itself.
    """
    of_group = function if takes_groups else vmap_unless_single(function)
    count = len(jax.tree.leaves(batched)[0])
    size = even_split(count, limit)
    if size == count:
        return of_group(*batched)
    n_groups = ceil_div(count, size)
    groups = jax.tree.map(
        lambda x: pad_with_last(x, n_groups * size).reshape(n_groups, size, *x.shape[1:]), batched
    )
    results = lax.map(lambda group: of_group(*group), groups)
    return jax.tree.map(lambda x: x.reshape(n_groups * size, *x.shape[2:])[:count], results)


@jax.custom_batching.custom_vmap
def any_under_vmap(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Return `flag`, or under vmap one unbatched flag that tells whether it is set for any member.

    A `lax.cond` on a batched flag would always run both its branches.
    """
    return flag


@any_under_vmap.def_vmap
def _any_under_vmap_rule(size: int, is_batched: Any, flag: Array) -> tuple[Array, bool]:
    """Reduce a vmapped flag by `any`, and tell vmap that the result is not batched."""
    return any_under_vmap(flag.any()), False


def _lane_count(n_instances: int, footprint: int) -> int:
    """Choose how many lanes a block has, given that one instance needs `footprint` floats.

    The instances are split evenly into blocks that fit in memory. Unless the lanes are very few,
    they are padded to a multiple of the device's vector width.
    """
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
    """Apply kernel(one sample's data, a block of its instances) to a whole batch, block by block.

    Leaves of `per_sample` are (S, ...). Leaves of `per_instance` and of the result are (S, T, ...),
    and the kernel sees them as (..., W). `footprint` is the number of floats that the kernel needs
    for one instance. If it `branches` much on its data, a CPU compiles and runs it faster without
    vmap.
    """
    leaves = jax.tree.leaves(per_instance)
    n_samples, n_instances = leaves[0].shape[:2]
    lanes = _lane_count(n_instances, footprint)
    n_parts = ceil_div(n_instances, lanes)
    n_blocks = n_samples * n_parts
    inputs = lanes * sum(leaf[0, 0].size for leaf in leaves)
    room = min(tuning().block_floats // (footprint * lanes), tuning().group_floats // inputs)
    group = 1 if branches and not tuning().is_accelerator else even_split(n_blocks, room)

    def run_block(block: Any) -> Any:
        sample, instances = block
        result = kernel(sample, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), instances))
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), result)

    def split(x: jax.Array) -> jax.Array:
        return pad_with_last(x, n_parts * lanes, axis=1).reshape(n_blocks, lanes, *x.shape[2:])

    def merge(x: jax.Array) -> jax.Array:
        return x.reshape(n_samples, n_parts * lanes, *x.shape[2:])[:, :n_instances]

    run_group = vmap_unless_single(run_block)
    if group < n_blocks:  # recomputing each group keeps a second derivative to the memory of one
        run_group = jax.checkpoint(run_group, prevent_cse=False)
    samples = jax.tree.map(lambda x: jnp.repeat(x, n_parts, axis=0), per_sample)
    blocks = (samples, jax.tree.map(split, per_instance))
    return jax.tree.map(merge, map_in_groups(run_group, group, blocks, takes_groups=True))
