"""One sweep over all spins, for sparse, dense, bipartite and packed models."""

from jaxtyping import Array, Float

from jaxloop.sampling.kernels.dense import BipartiteKernel, DenseKernel
from jaxloop.sampling.kernels.listed import ListedKernel
from jaxloop.sampling.kernels.real import RealKernel, split_fields
from jaxloop.sampling.kernels.sparse import SparseKernel
from jaxloop.sampling.layout import Layout


def kernel_class(layout: Layout) -> type[RealKernel]:
    """Choose the sparse, dense or bipartite kernel class, whichever the layout was built for."""
    if layout.steps:
        return SparseKernel if layout.listed is None else ListedKernel
    return DenseKernel if layout.across is None else BipartiteKernel


def real_kernel(
    layout: Layout, B: Float[Array, " N"], K: Float[Array, " E"], has_fields: bool = True
) -> RealKernel:
    """Build the heat-bath kernel of one sample, from its B and K at the largest beta."""
    return kernel_class(layout)(layout, split_fields(layout, B, K), K, has_fields)
