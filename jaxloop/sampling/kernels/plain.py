"""The kernels for dynamics without tempering, where beta may be infinite."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxloop.numerics.arrays import take
from jaxloop.numerics.devices import tuning
from jaxloop.sampling.kernels import kernel_class
from jaxloop.sampling.kernels.base import LaneScales
from jaxloop.sampling.kernels.dense import BipartiteKernel, DenseKernel
from jaxloop.sampling.kernels.real import RealKernel
from jaxloop.sampling.kernels.sparse import SparseKernel
from jaxloop.sampling.layout import Layout

_CACHED_SPINS = 2**18  # this many spins fit in a CPU's cache even as floats


class _FairTies(RealKernel):
    """A mixin for kernels that treats a local field within its rounding error as exactly 0.

    At low temperature, the rounding of a sum such as 0.1 + 0.1 + 0.1 - 0.3 would otherwise decide a
    tie.
    """

    def local_fields(
        self, from_neighbours: Array, fields: Sequence[Array], scales: LaneScales
    ) -> Array:
        """Compute beta times each local field, or 0 where the field is within rounding of 0.

        `from_neighbours` is sum_j J_ij s_j, and `fields` holds h and the rounding error.
        """
        total = from_neighbours + fields[0][:, None]
        return jnp.where(jnp.abs(total) > fields[1][:, None], scales[0] * total, 0)


_WITH_FAIR_TIES: dict[type, type[RealKernel]] = {
    kind: type(kind.__name__, (_FairTies, kind), {})
    for kind in (SparseKernel, DenseKernel, BipartiteKernel)
}


def plain_kernel(
    layout: Layout,
    h: Float[Array, " N"],
    clamps: Float[Array, " N"],
    J: Float[Array, " E"],
    n_lanes: int,
) -> RealKernel:
    """Build the kernel for heat-bath dynamics without tempering, where beta may be infinite.

    It holds h and J without beta, so its lanes' scales are the betas themselves. `clamps` are
    further, huge fields that fix the clamped spins.
    """
    kind, all_up = kernel_class(layout), jnp.ones((len(layout.spin), 1), jnp.float32)
    coupling_sum = take(
        kind(layout, (h, h), jnp.abs(J), False).neighbour_fields(all_up)[:, 0], layout.row
    )
    n_terms = max((steps.edge.shape[1] for steps in layout.steps), default=len(h))
    rounding = 2.0**-23 * math.sqrt(n_terms + 1) * (coupling_sum + jnp.abs(h))
    kernel = _WITH_FAIR_TIES[kind](layout, (h + clamps, rounding), J, True)
    if len(h) * n_lanes <= _CACHED_SPINS and not tuning().is_accelerator:
        kernel.spin_type = jnp.float32  # which saves a conversion of each neighbour
    return kernel
